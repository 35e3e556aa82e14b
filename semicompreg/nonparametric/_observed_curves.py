"""The result of ``aalen_johansen``."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, read_flag
from semicompreg._util._types import ArrayLike, Floats, Times
from semicompreg.nonparametric._bands import arcsine_limits, is_steady, pointwise_levels
from semicompreg.nonparametric._curve_quantiles import log_log_limits, quantiles_of
from semicompreg.nonparametric._group_curves import GroupCurves
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._quantiles import read_shares
from semicompreg.prediction._request import read_grid
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._over_time import Quantities, plot_estimates


class CurveSource(NamedTuple):
    """What the estimates were made from."""

    which: str
    #: By each group's labels, its curves in the order of the columns.
    groups: Mapping[tuple[Hashable, ...], Sequence[GroupCurves]]
    variables: list[str]
    #: The times of each group's rows.
    times: Floats
    time_unit: str | None


class ObservedCurves(Prediction):
    """Aalen-Johansen or Kaplan-Meier estimates, with their quantiles, bands and numbers at risk.

    The intervals of survival and of cumulative incidences are on the log-log scale. Those of the
    states' probabilities and times are on the logit scale.

    Attributes
    ----------
    predicted, se : DataFrame
        A column for each quantity.
    """

    _source: CurveSource

    def _limits(self, margin: Floats) -> tuple[Floats, Floats]:
        values = self.predicted.to_numpy()
        if self._source.which == "cumulative_incidence":
            lower, upper = log_log_limits(1 - values, margin)
            return 1 - upper, 1 - lower
        if self._source.which in ("survival", "event_free_survival"):
            return log_log_limits(values, margin)
        return super()._limits(margin)

    def _columns(self) -> Iterator[tuple[tuple[Hashable, ...], GroupCurves, int]]:
        """Each group's labels, with each of its curves and columns."""
        for key, parts in self._source.groups.items():
            for curves in parts:
                for column in range(len(curves.labels)):
                    yield key, curves, column

    def _frame(self, rows: dict[tuple[Hashable, ...], ArrayLike], level: str) -> pd.DataFrame:
        names = [*self._source.variables, "quantity", level]
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=names))

    def quantiles(self, q: ArrayLike = 0.5, alpha: float = 0.05) -> pd.DataFrame:
        """The time by which a share ``q`` have had the event; by default the median.

        It uses every step of the curve, whatever ``times`` were asked for. The limits are the times
        at which the pointwise band on the log-log scale reaches that share (Brookmeyer and
        Crowley). Among the states' probabilities, only those that never turn have quantiles.

        Returns
        -------
        DataFrame
            By any groups, the quantity and q, with ``estimate``, ``ci_lower`` and ``ci_upper``.
            Times count from the origin, and one that is not reached is NaN.
        """
        check_alpha(alpha)
        shares = read_shares(q)
        if self._source.which == "time_in_state":
            raise ValueError("A mean time has no quantiles. Use which='survival'.")
        rows: dict[tuple[Hashable, ...], ArrayLike] = {}
        for key, curves, column in self._columns():
            if curves.can_rise(column) != curves.can_fall(column):
                found = quantiles_of(curves, column, shares, curves.reference.critical(alpha))
                labels = [(*key, curves.labels[column], share) for share in shares.tolist()]
                rows |= zip(labels, found, strict=True)
        if not rows:
            raise ValueError(
                "These probabilities can rise and fall, so they have no quantiles. Use "
                "which='cumulative_incidence' or 'event_free_survival'."
            )
        return self._frame(rows, "q").set_axis(["estimate", "ci_lower", "ci_upper"], axis=1)

    def conf_band(self, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Limits that hold each curve at all of its times together, shaped like ``predicted``.

        They are pointwise intervals at a higher level, which a simulation with a fixed seed finds.
        For survival and cumulative incidences they are on the arcsine scale. They are NaN at the
        ends, where fewer than about five subjects have had the event, or have not.
        """
        check_alpha(alpha)
        frame, errors = self.predicted, self.se.to_numpy()
        steady = is_steady(frame.to_numpy(), errors, self._ceiling)
        times, firsts = np.unique(self._source.times, return_index=True)
        size = len(self._source.times)
        levels = np.empty(frame.shape)
        for j, parts in enumerate(self._source.groups.values()):
            for curves in parts:
                columns = [list(frame).index(label) for label in curves.labels]
                of_group = steady[j * size + firsts][:, columns]
                found = pointwise_levels(curves, times, of_group, alpha)
                levels[j * size : (j + 1) * size, columns] = found
        critical = self._reference.critical(levels)  # type: ignore[arg-type]
        if self._source.which in ("state_probabilities", "time_in_state"):
            limits = self._limits(errors * critical)
        else:
            limits = arcsine_limits(frame.to_numpy(), errors * critical)
        lower, upper = (
            pd.DataFrame(np.where(steady, limit, np.nan), frame.index, frame.columns)
            for limit in limits
        )
        return lower, upper

    def risk_table(self, times: Times | None = None) -> pd.DataFrame:
        """The numbers at risk at each time, and the events and the censored up to and at it.

        By default the times are those of the estimates. The events of a quantity are the moves
        into it, or for survival those out of it. Sampling weights do not enter the counts.

        Returns
        -------
        DataFrame
            By any groups, the quantity and time, with ``at_risk``, ``events`` and ``censored``.
        """
        rows: dict[tuple[Hashable, ...], ArrayLike] = {}
        for key, curves, column in self._columns():
            grid = self._source.times
            if times is not None:
                grid = read_grid(times, curves.start, False, self._source.time_unit)
            counts = [
                curves.risk_set(grid),
                curves.count_until(curves.is_event(column), grid),
                curves.count_until(curves.is_censored, grid),
            ]
            labels = [(*key, curves.labels[column], time) for time in grid.tolist()]
            rows |= zip(labels, np.round(counts).astype(int).T, strict=True)
        return self._frame(rows, "time").set_axis(["at_risk", "events", "censored"], axis=1)

    def plot(  # type: ignore[override]
        self,
        quantities: Quantities = None,
        *,
        alpha: float = 0.05,
        ax: AxesLike = None,
        at_risk: bool = True,
        labels: LabelMap | None = None,
        time: str | None = None,
        label: str | None = None,
        censored: bool = False,
        simultaneous: bool = False,
        **line_options: object,
    ) -> Figure:
        """The estimates over time, with their bands and the numbers at risk.

        The other arguments are those of :meth:`Prediction.plot`.

        Parameters
        ----------
        censored : bool
            Mark each time at which someone was censored.
        simultaneous : bool
            Draw the band of ``conf_band``, and not the pointwise one.
        """
        captions = self._captions.relabelled(labels, time)
        if read_flag("censored", censored):
            marks = [
                {
                    name: curves.stays.stop[curves.is_censored]
                    for curves in parts
                    for name in curves.labels
                }
                for parts in self._source.groups.values()
            ]
            captions = replace(captions, censored=marks)
        if read_flag("simultaneous", simultaneous):
            limits = self.conf_band(alpha)
            captions = replace(captions, interval="simultaneous band")
        else:
            limits = self.conf_int(alpha)
        return plot_estimates(
            (self.predicted, *limits),
            captions,
            quantities=quantities,
            alpha=alpha,
            ax=ax,
            at_risk=at_risk,
            label=label,
            options=line_options,
        )
