"""The usual values of the variables, which plots take where the user gives none."""

from collections.abc import Collection, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._plain import label
from semicompreg._util._types import Floats

#: Up to so many values of a variable are taken one by one.
_FEW = 6
_MOST_LEVELS = 50
#: Rounding may carry an end of the range, and the median, past at most these shares of the rows.
_PAST_END = 0.01
_PAST_MEDIAN = 0.05


class VariableSummary(NamedTuple):
    """A variable's distribution in brief. A measurement's figures are rounded, for privacy."""

    #: The median of a measurement, or else the first level.
    centre: Hashable
    #: Every value, if it is no measurement; else the ends of its central 95%.
    values: list[Hashable]
    is_measured: bool
    #: Whether 0 lies within its range.
    reaches_zero: bool = False
    #: Text that the formula only computes with, which may be a name or an identifier.
    is_private: bool = False

    @property
    def baseline(self) -> Hashable:
        """The value for a baseline hazard: 0, or the centre if no one could have 0."""
        return 0 if self.reaches_zero else self.centre

    def grid(self, reference: Hashable) -> list[Hashable]:
        """Values to draw an effect at. They include the reference."""
        if not self.is_measured:
            return list(dict.fromkeys([*self.values, reference]))
        low, high, included = np.array([*self.values, reference], dtype=float)
        spaced = np.linspace(min(low, included), max(high, included), 101)
        if spaced[0] < included < spaced[-1]:  # it takes the place of a point, but never of an end
            spaced[1 + np.abs(spaced[1:-1] - included).argmin()] = included
        return spaced.tolist()


def usual_values(
    column: pd.Series, counts: Floats | None, levels: Collection[Hashable] | None
) -> VariableSummary:
    """The summary of a column, each of whose rows stands for its ``counts``.

    ``levels`` has the reference first, where the formula takes the variable as a factor.
    """
    if levels is not None:
        return VariableSummary(centre=next(iter(levels)), values=list(levels), is_measured=False)
    known = (column.notna() & ~column.isin([-np.inf, np.inf])).to_numpy()
    if not known.any():
        return VariableSummary(centre=np.nan, values=[np.nan], is_measured=False)
    frequencies = pd.Series(1.0 if counts is None else counts[known], range(known.sum()))
    totals = frequencies.groupby(column[known].reset_index(drop=True), observed=True).sum()
    values = [label(value) for value in totals.index]
    if pd.api.types.infer_dtype(values) == "boolean":
        return VariableSummary(centre=False, values=[False, True], is_measured=False)
    if totals.index.dtype.kind not in "iuf":
        commonest = label(totals.idxmax())
        listed = values if len(values) <= _MOST_LEVELS else [commonest]
        return VariableSummary(centre=commonest, values=listed, is_measured=False, is_private=True)
    shares = totals.cumsum().to_numpy() / totals.sum()
    at_low, at_median, at_high = np.searchsorted(shares, [0.025, 0.5, 0.975])
    if len(values) <= _FEW:
        # Of two values the lower is the reference, as it is for an indicator.
        centre = values[at_median] if len(values) > 2 else values[0]
        return VariableSummary(
            centre=centre, values=values, is_measured=False, reaches_zero=0 in values
        )
    numbers = totals.index.to_numpy(float)
    low, median, high = numbers[[at_low, at_median, at_high]]
    if low == high:
        low, high = numbers[[0, -1]]
    digits = int(1 - np.floor(np.log10(high - low)))
    rounded = partial(_rounded, digits=digits, numbers=numbers, counts=totals.to_numpy(float))
    # Inwards, since a spline may be undefined beyond the data.
    first = rounded(low, direction=+1)
    last = rounded(high, direction=-1)
    slack = (high - low) / 200  # a sample falls just short of a bound at 0
    return VariableSummary(
        centre=min(max(rounded(median, direction=0), first), last),
        values=[first, last],
        is_measured=True,
        reaches_zero=bool(numbers[0] - slack <= 0 <= numbers[-1] + slack),
    )


def _rounded(value: float, digits: int, direction: int, numbers: Floats, counts: Floats) -> float:
    """A quantile rounded up (+1), down (-1) or to the nearest (0), to ``digits`` decimals or more.

    A skewed measurement has most of its rows in a small part of its range. It gets further decimals
    until the rounding passes over only a small share of the rows, or three of them.
    """
    allowed = max((_PAST_END if direction else _PAST_MEDIAN) * counts.sum(), 3)
    for decimals in range(digits, digits + 15):
        rounded = round(float(value), decimals)
        if direction * (rounded - value) < 0:
            rounded = round(rounded + direction * 10.0**-decimals, decimals)
        passed = (numbers >= min(value, rounded)) & (numbers <= max(value, rounded))
        if counts[passed & ~np.isclose(numbers, rounded, rtol=1e-6, atol=0)].sum() <= allowed:
            break
    return rounded
