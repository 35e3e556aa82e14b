"""The mean number of events in each group, with survival beside it, and their contrasts."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Floats, Times
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.nonparametric._by_group import GroupEstimates, joined_groups, times_or_events
from semicompreg.nonparametric._curve_quantiles import log_log_limits
from semicompreg.nonparametric._group_contrasts import contrast_table
from semicompreg.nonparametric._group_curves import squares
from semicompreg.nonparametric._observed import Observed, groups_of
from semicompreg.nonparametric._quantities import from_start
from semicompreg.nonparametric.recurrent._count_curves import QUANTITIES, CountCurves
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import read_time
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._over_time import Quantities

_CAPTIONS = Captions(
    measure="Events and survival",
    shape="step",
    measures={
        "events": ("Mean number of events", None, "step"),
        "alive": ("Survival", None, "step"),
        "time_alive": ("Mean time alive", "time", "line"),
        "while_alive_rate": ("Rate while alive", "rate", "line"),
    },
)


class ObservedCounts(Prediction):
    """The mean number of events, survival, the mean time alive and the rate while alive.

    The intervals of the count and the rate are on the log scale, those of survival on the log-log
    scale, and those of the time alive on the logit scale.

    Attributes
    ----------
    predicted, se : DataFrame
        With the columns ``events``, ``alive``, ``time_alive`` and ``while_alive_rate``.
    """

    def _limits(self, margin: Floats) -> tuple[Floats, Floats]:
        lower, upper = super()._limits(margin)
        j = QUANTITIES.index("alive")
        lower[:, j], upper[:, j] = log_log_limits(self.predicted.to_numpy()[:, j], margin[:, j])
        return lower, upper

    def plot(
        self,
        quantities: Quantities = ("events", "alive"),
        *,
        alpha: float = 0.05,
        ax: AxesLike = None,
        at_risk: bool = True,
        labels: LabelMap | None = None,
        time: str | None = None,
        label: str | None = None,
        **line_options: object,
    ) -> Figure:
        """The mean number of events with survival beside it, or a panel for each of `quantities`.

        The other arguments are those of :meth:`Prediction.plot`.
        """
        return super().plot(
            quantities,
            alpha=alpha,
            ax=ax,
            at_risk=at_risk,
            labels=labels,
            time=time,
            label=label,
            **line_options,
        )


class Counts:
    """A request for the mean numbers of events, which has been checked."""

    def __init__(self, seen: Observed, times: Times | None, start: float) -> None:
        start = read_time(in_time_unit(start, "start", seen.time_unit), "start")
        seen.require_fixed_groups()
        self._seen = seen = from_start(seen, start, initial=None, landmark=False)
        self._groups: dict[Hashable, CountCurves] = {}
        for key, rows in groups_of(seen.by):
            stays = seen.stays.take(rows[seen.stays.subject])
            if not len(stays.stop):
                raise ValueError(f"No one of the group {key!r} is at risk after start={start:g}.")
            self._groups[key] = CountCurves(stays, seen.person, seen.units, start)
        self._every_step = times is None
        self._grid = times_or_events(times, seen, seen.stays, start)
        #: Times x quantities.
        self._ceiling = np.full((len(self._grid), len(QUANTITIES)), np.inf)
        self._ceiling[:, QUANTITIES.index("alive")] = 1.0
        self._ceiling[:, QUANTITIES.index("time_alive")] = self._grid - start
        self._warn_if_unwatched(self._grid[-1:] if times is None else self._grid)

    def _warn_if_unwatched(self, times: Floats) -> None:
        ends = [c.watched_from for c in self._groups.values() if c.is_unwatched(times).any()]
        if ends:
            warn(
                f"Some estimates are NaN, since no one in a group is at risk for a while before "
                f"{max(ends):g}, and events then would be missed. Set start= to that or later.",
                DataWarning,
            )

    def estimates(self) -> ObservedCounts:
        times, order = np.unique(self._grid, return_inverse=True)
        groups = []
        for key, curves in self._groups.items():
            both = np.array(
                [(at.values, np.sqrt(squares(at.influence))) for at in curves.at(times)]
            )
            at_risk = dict.fromkeys(QUANTITIES, curves.risk_set)
            groups.append(GroupEstimates(key, both[order, 0], both[order, 1], at_risk))  # type: ignore[arg-type]
        captions = replace(_CAPTIONS, every_step=self._every_step)
        result = joined_groups(ObservedCounts, self._seen, groups, self._grid, self._grid, captions)
        result._ceiling = np.tile(self._ceiling, (len(groups), 1))
        return result

    def contrasts(self, reference: Hashable, alpha: float) -> pd.DataFrame:
        return contrast_table(
            self._seen,
            {key: [curves] for key, curves in self._groups.items()},
            labels=QUANTITIES,
            times=self._grid,
            ceiling=self._ceiling,
            reference=reference,
            alpha=alpha,
        )
