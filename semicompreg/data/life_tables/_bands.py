"""A life table's bands of age or of calendar time, from their first years or their labels."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints
from semicompreg.data.frames._rows import refuse_rows

#: Such as 85, 1-4, [60, 65), 60 to 64 or 1990-1994.
_BAND = re.compile(r"[\[(]?\s*(\d+(?:\.\d+)?)(?:\s*(?:[-\u2013,]|to)\s*(\d+))?")
_OPEN = re.compile(r"\+|over|older|above|inf", re.IGNORECASE)
#: In years. Without a label that says so, no band after the first is wider.
_WIDEST = 10


class YearBands(NamedTuple):
    #: The whole year at which each begins, in order.
    starts: Ints
    #: The last number in each one's label: NaN if it has none, and infinite for such as 85+.
    stated_ends: Floats
    #: The band of each of the table's rows.
    of_row: Ints

    @property
    def widths(self) -> Ints:
        """The last band is taken to be as wide as the one before it, unless its label says."""
        widths = np.diff(self.starts)
        last = widths[-1] if len(widths) else 1
        if np.isfinite(self.stated_ends[-1]):
            share_their_ends = (self.stated_ends[:-1] == self.starts[1:]).any()
            last = int(self.stated_ends[-1] - self.starts[-1]) + (0 if share_their_ends else 1)
        return np.append(widths, last)

    @property
    def end(self) -> float:
        if self.stated_ends[-1] == np.inf:
            return np.inf
        return float(self.starts[-1] + self.widths[-1])


def read_bands(
    codes: Ints, words: list[str], index: pd.Index, name: str, limits: tuple[int, int]
) -> YearBands:
    """The bands of the rows whose labels have these ``codes`` among the ``words``."""
    starts, ends = np.array([*map(_limits_of, words), (np.nan, np.nan)])[codes].T
    is_valid = (starts == np.round(starts)) & (limits[0] <= starts) & (starts <= limits[1])
    refuse_rows(
        ~is_valid,
        index,
        f"The life table's {name} is not a whole number of years from {limits[0]} to {limits[1]}",
        "Give the year at which each band begins, as a number or as a label such as 60-64 or 85+.",
    )
    distinct, firsts, of_row = np.unique(starts, return_index=True, return_inverse=True)
    bands = YearBands(distinct.astype(int), ends[firsts], of_row)
    _refuse_gaps(bands, name)
    return bands


def _limits_of(word: str) -> tuple[float, float]:
    if word.startswith("<"):
        return 0.0, np.nan
    match = _BAND.match(word)
    if not match:
        return np.nan, np.nan
    start = float(match[1])
    if _OPEN.search(word):
        return start, np.inf
    # A shortened end, as in 1990-94 or a date, is not taken for one.
    return start, float(match[2]) if match[2] and float(match[2]) >= start else np.nan


def _refuse_gaps(bands: YearBands, name: str) -> None:
    """A band that is missing would get the rate of the one before it."""
    starts, ends = bands.starts[:-1], bands.stated_ends[:-1]
    widths = np.diff(bands.starts)
    after = np.append(widths[1:], np.inf)
    # The first band of age may hold all the young.
    before = np.append(np.inf if name == "age" else 0, widths[:-1])
    is_odd = (widths > before) & ((widths > after) | (widths > _WIDEST))
    is_gap = np.where(np.isnan(ends), is_odd[: len(ends)], ends + 1 < bands.starts[1:])
    if is_gap.any():
        start, following = starts[is_gap][0], bands.starts[1:][is_gap][0]
        raise DataError(
            f"The life table's {name} jumps from {start} to {following}, so some rows seem to be "
            f"missing. Add them, or if one rate holds for all that time, label its band "
            f"'{start}-{following - 1}'."
        )
