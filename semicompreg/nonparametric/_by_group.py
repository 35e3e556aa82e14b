"""Estimates without a model, for a sample or for groups within it."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from operator import length_hint
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    DataError,
    DataWarning,
    WarnOnce,
    read_flag,
    warn,
)
from semicompreg._util._types import Floats, Mask, Times
from semicompreg.data.frames._rows import counted
from semicompreg.nonparametric._group_contrasts import contrast_table, index_of_groups
from semicompreg.nonparametric._group_curves import GroupCurves
from semicompreg.nonparametric._increments import Increments
from semicompreg.nonparametric._late_groups import describe_head_start
from semicompreg.nonparametric._observed import Observed, Stays, groups_of
from semicompreg.nonparametric._observed_curves import CurveSource, ObservedCurves
from semicompreg.nonparametric._quantities import Occupied, read_quantities
from semicompreg.nonparametric._unseen import while_known
from semicompreg.prediction._estimands import (
    CumulativeHazard,
    ExpectedTime,
    StateProbabilities,
    TransitionHazard,
    estimand_named,
)
from semicompreg.prediction._prediction import Prediction, with_level
from semicompreg.prediction._request import read_grid, read_time
from semicompreg.reporting._captions import Captions, RiskSet

MAX_DEFAULT_TIMES = 500
#: The most rows of a result, which has one for each time in each group.
MAX_ROWS = 100_000

P = TypeVar("P", bound=Prediction)


class GroupEstimates(NamedTuple):
    """One group's estimates and errors, as times x quantities, and who is at risk of each."""

    key: Hashable
    values: Floats
    errors: Floats
    at_risk: Mapping[Hashable, RiskSet]


def joined_groups(
    kind: type[P],
    seen: Observed,
    groups: Sequence[GroupEstimates],
    times: Floats,
    ceiling: Floats,
    captions: Captions,
) -> P:
    index = pd.Index(times, name="time")
    if not seen.by.columns.empty:
        index = with_level(index_of_groups(seen, [group.key for group in groups]), times, "time")
    predicted = pd.DataFrame(
        np.vstack([group.values for group in groups]), index, list(groups[0].at_risk)
    )
    errors = np.vstack([group.errors for group in groups])
    df = seen.units.reference.df
    if seen.units.corrects_groups:
        degrees = [seen.units.among(rows).reference.degrees for _, rows in groups_of(seen.by)]
        df = np.repeat(degrees, len(times))[:, None]
    prediction = kind(predicted, errors, np.tile(ceiling, len(groups)), df)
    prediction._captions = replace(captions, at_risk=[group.at_risk for group in groups])
    return prediction


def _split(seen: Observed, stays: Stays) -> dict[Hashable, Stays]:
    return {key: stays.take(rows[stays.subject]) for key, rows in groups_of(seen.by)}


def _risk_set(seen: Observed, stays: Stays, origin: float) -> RiskSet:
    return RiskSet(stays.start, stays.stop, seen.units.counts[stays.subject], origin)


def times_or_events(times: Times | None, seen: Observed, stays: Stays, start: float) -> Floats:
    """The given times; or the start, the events, and each group's end of follow-up by state."""
    groups = _split(seen, stays)
    if times is not None:
        count = length_hint(times)
        if count * len(groups) > MAX_ROWS:
            raise ValueError(
                f"times has {count:,} values, for {counted(len(groups), 'group')}; the limit is "
                f"{MAX_ROWS:,} in all groups together. Give fewer, or leave times out."
            )
        return read_grid(times, start, unlimited=False, time_unit=seen.time_unit)
    events = np.unique(np.append(stays.stop[stays.target >= 0], start))
    kept = np.linspace(0, len(events) - 1, MAX_DEFAULT_TIMES).round().astype(int)
    ends = [
        group.stop[group.source == state].max()
        for group in groups.values()
        for state in np.unique(group.source)
    ]
    return np.union1d(events[kept], ends)


class States:
    """A request for the states' probabilities or expected times, which has been checked."""

    def __init__(
        self,
        seen: Observed,
        times: Times | None,
        start: float,
        initial: Floats | None,
        which: Occupied = "state_probabilities",
        landmark: bool = False,
    ) -> None:
        self._start = read_time(start, "start")
        parts = read_quantities(seen, which, self._start, initial, read_flag("landmark", landmark))
        self._estimand = estimand_named(which)
        self._gives_times = isinstance(self._estimand, ExpectedTime)
        self._seen = seen
        self._labels = [label for part in parts for label in part.columns]
        grids = [times_or_events(times, part.seen, part.seen.stays, self._start) for part in parts]
        self._grid = grids[0] if times is not None else np.unique(np.concatenate(grids))
        self._every_step = times is None
        self._times, self._order = np.unique(self._grid, return_inverse=True)
        self._ceiling = self._estimand.ceiling(self._grid, self._start)
        self._groups: dict[Hashable, list[GroupCurves]] = {}
        once: defaultdict[Hashable, WarnOnce] = defaultdict(WarnOnce)
        for part in parts:
            for key, rows in groups_of(part.seen.by):
                with once[key]:
                    curves = GroupCurves(part, rows, self._start, self._gives_times)
                self._groups.setdefault(key, []).append(curves)

    def _head_start(self) -> str | None:
        return describe_head_start({key: parts[0] for key, parts in self._groups.items()})

    def compared_estimates(self) -> ObservedCurves:
        """The estimates, with a warning if the groups' curves start at different times."""
        if problem := self._head_start():
            warn(problem, DataWarning)
        return self.estimates()

    def estimates(self) -> ObservedCurves:
        seen = self._seen
        groups = []
        for key, parts in self._groups.items():
            by_part = [curves.with_errors(self._times) for curves in parts]
            values, errors = np.concatenate(by_part, axis=-1)[:, self._order]
            at_risk = {label: curves.risk_set for curves in parts for label in curves.labels}
            groups.append(GroupEstimates(key, values, errors, at_risk))
        captions = replace(
            self._estimand.captioned(seen.captions), routes={}, every_step=self._every_step
        )
        if not self._gives_times:
            captions = replace(captions, shape="step")
        if isinstance(self._estimand, StateProbabilities) and len(seen.graph.living) > 1:
            captions = replace(captions, risk_heading="Number at risk of any transition")
        result = joined_groups(ObservedCurves, seen, groups, self._grid, self._ceiling, captions)
        result._source = CurveSource(
            which=self._estimand.name,
            groups={seen.labels_of(key): parts for key, parts in self._groups.items()},
            variables=list(seen.by),
            times=self._grid,
            time_unit=seen.time_unit,
        )
        return result

    def contrasts(self, reference: Hashable, alpha: float) -> pd.DataFrame:
        if problem := self._head_start():
            raise DataError(problem)
        return contrast_table(
            self._seen,
            self._groups,
            labels=self._labels,
            times=self._grid,
            ceiling=self._ceiling,
            reference=reference,
            alpha=alpha,
        )


def starting_points(
    seen: Observed, start: float, initial: Floats | None
) -> list[tuple[Mask, Floats]]:
    """Each group's rows, and the probabilities that its curves start from."""
    groups = [rows for _, rows in groups_of(seen.by)]
    if initial is not None:
        return [(rows, initial) for rows in groups]
    mixes = States(seen, times=start, start=start, initial=None).estimates().predicted
    return list(zip(groups, mixes.to_numpy(), strict=True))


def hazards_of(
    seen: Observed,
    times: Times | None,
    resetting: Sequence[str],
    *,
    start: float = 0,
    smooth: bool = False,
    bandwidth: float | None = None,
) -> Prediction:
    """Nelson-Aalen estimates, or their jumps smoothed."""
    if bandwidth is not None and read_time(bandwidth, "bandwidth") == 0:
        raise ValueError("bandwidth must be above 0.")
    seen = while_known(seen)
    start = read_time(start, "start")
    scale = seen.stays.stop.max()
    from_origin = seen.on_clocks([], start)
    on_clocks = seen.on_clocks(resetting, start)
    if smooth and times is None:
        times = np.linspace(on_clocks.start.min(), on_clocks.stop.max(), 101)
    grid = times_or_events(times, seen, on_clocks, 0.0)
    groups = []
    for key, rows in groups_of(seen.by):
        curves = []
        at_risk: dict[tuple[int, bool], RiskSet] = {}
        for name, (source, target) in seen.transitions.items():
            stays = on_clocks if name in resetting else from_origin
            stays = stays.take(rows[stays.subject] & (stays.source == source))
            jumps = Increments(stays, target, seen.units_of_events, scale)
            curves.append(jumps.smoothed(grid, bandwidth) if smooth else jumps.cumulative(grid))
            risk = _risk_set(seen, stays, 0.0 if name in resetting else start)
            at_risk.setdefault((source, name in resetting), risk)
        risks = {
            name: at_risk[source, name in resetting]
            for name, (source, _) in seen.transitions.items()
        }
        values, errors = np.transpose(curves, (1, 2, 0))
        groups.append(GroupEstimates(key, values, errors, risks))  # type: ignore[arg-type]
    estimand = TransitionHazard() if smooth else CumulativeHazard()
    captions = replace(
        estimand.captioned(seen.captions),
        shape="line" if smooth else "step",
        resets=resetting,
        every_step=times is None,
    )
    return joined_groups(Prediction, seen, groups, grid, np.full(len(grid), np.inf), captions)
