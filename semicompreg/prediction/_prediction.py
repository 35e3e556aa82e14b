"""Estimates with their errors, and intervals that stay in range."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha
from semicompreg._util._reference import Reference
from semicompreg._util._types import ArrayLike, Floats
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._labels import LabelMap, Labels
from semicompreg.reporting._notebook import as_html
from semicompreg.reporting._noted import with_notes
from semicompreg.reporting._over_time import Quantities, plot_estimates


class Prediction:
    """Estimated quantities with their standard errors.

    Intervals are formed on the logit scale for a quantity with an upper limit, such as a
    probability, and on the log scale otherwise, so they never leave its range.

    Attributes
    ----------
    predicted, se : DataFrame
        A column for each quantity.
    notes : sequence of str
        With a life table or a discount: how the times were read, and any end of the table that
        the estimates pass. They are shown with the estimates.
    """

    notes: Sequence[str] = ()
    _captions = Captions()
    #: For a posterior: draws x rows x quantities.
    _draws: Floats | None = None

    def __init__(
        self,
        predicted: pd.DataFrame,
        se: ArrayLike,
        ceiling: ArrayLike,
        df: ArrayLike | None = None,
    ) -> None:
        self.predicted = predicted
        self.se = pd.DataFrame(se, predicted.index, predicted.columns)
        self._ceiling = np.reshape(ceiling, (-1, 1))
        self._reference = Reference(df)

    def conf_int(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and the upper limits, each shaped like ``predicted``."""
        check_alpha(alpha)
        frame = self.predicted
        margin = self.se.to_numpy() * self._reference.critical(alpha)
        if self._draws is None:
            limits: Iterable[Floats] = self._limits(margin)
        else:
            limits = np.quantile(self._draws, [alpha / 2, 1 - alpha / 2], axis=0)
        lower, upper = (pd.DataFrame(limit, frame.index, frame.columns) for limit in limits)
        return lower, upper

    def _limits(self, margin: Floats) -> tuple[Floats, Floats]:
        return interval(self.predicted.to_numpy(), margin, self._ceiling)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A long frame with the columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        frames = self.predicted, self.se, *self.conf_int(alpha)
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        columns = {
            name: frame.to_numpy().ravel() for name, frame in zip(names, frames, strict=True)
        }
        index = with_level(self.predicted.index, self.predicted.columns, "quantity")
        return with_notes(pd.DataFrame(columns, index), self.notes)

    def plot(
        self,
        quantities: Quantities = None,
        *,
        alpha: float = 0.05,
        ax: AxesLike = None,
        at_risk: bool = True,
        labels: LabelMap | None = None,
        time: str | None = None,
        label: str | None = None,
        **line_options: object,
    ) -> Figure:
        """The estimates over time, with pointwise bands, or error bars if the times are few.

        With several rows or groups, each quantity has a panel with a curve for each of them.

        Parameters
        ----------
        quantities : label or list of labels, optional
            Columns of ``predicted``; by default all.
        alpha : float
            One minus the bands' coverage.
        ax : Axes or a sequence of them, optional
            One for each quantity, or one for all.
        at_risk : bool
            Below a non-parametric estimate, give the numbers at risk. For a hazard they count those
            in the state that it leaves. For the states' probabilities they count all who are still
            followed and can make a transition. Sampling weights do not enter them.
        labels : dict, optional
            Names for states, transitions and grouping variables, beside those of the fit.
        time : str, optional
            The label of the time axis.
        label : str, optional
            Names these curves, and gives them styles that `ax` does not have yet.
        **line_options
            For matplotlib's lines, such as ``color`` or ``linestyle``.
        """
        frames = self.predicted, *self.conf_int(alpha)
        captions = self._captions.relabelled(labels, time)
        captions = replace(captions, note=" ".join([captions.note, *self.notes]).strip())
        return plot_estimates(
            frames,
            captions,
            quantities=quantities,
            alpha=alpha,
            ax=ax,
            at_risk=at_risk,
            label=label,
            options=line_options,
        )

    def _from_draws(self, draws: Floats) -> Self:
        self.predicted[:] = np.median(draws, axis=0)
        self.se[:] = draws.std(axis=0, ddof=1)
        self._draws = draws
        return self

    def _labelled(self, labels: Labels) -> Self:
        self._captions = replace(self._captions, labels=labels)
        return self

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        captions = self._captions
        title = f"{captions.with_unit(captions.measure)}, with 95% intervals"
        notes = [captions.note] if captions.note else []
        return as_html(title, self.summary_frame(), [*notes, *self.notes])


def with_level(index: pd.Index, values: ArrayLike, name: str) -> pd.MultiIndex:
    """Each label of the index, followed by each of the values."""
    outer = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
    inner = pd.MultiIndex.from_arrays([values])
    codes = [level_codes.repeat(len(inner)) for level_codes in outer.codes]
    codes.append(np.tile(inner.codes[0], len(outer)))
    levels = [*outer.levels, *inner.levels]
    names = [*outer.names, name]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def room(value: Floats, ceiling: Floats) -> Floats:
    """The change in a value per unit of its logit or logarithm."""
    with np.errstate(all="ignore"):
        return value * np.maximum(1 - np.nan_to_num(value / ceiling), 0.0)


def interval(value: Floats, margin: Floats, ceiling: Floats) -> tuple[Floats, Floats]:
    """Limits formed on the logit scale below a finite ceiling, and else on the log scale."""
    with np.errstate(all="ignore"):
        share = np.nan_to_num(value / ceiling)
        slope = room(value, ceiling)
        # Within rounding of the ceiling, the logit's error is a ratio of two rounding errors.
        certain = (slope <= 0) | ((share > 1 - 1e-9) & (margin < 1e-6 * value))
        spread = np.exp(np.where(certain, 0 * margin, margin / slope).clip(max=700))
        return value / (share + (1 - share) * spread), value / (share + (1 - share) / spread)
