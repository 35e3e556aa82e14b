"""Estimates without a model, for a sample or for groups within it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import length_hint
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, check_choice, read_flag
from semicompreg._util._types import Floats, Times
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._text import Names
from semicompreg.nonparametric._increments import Increments
from semicompreg.nonparametric._observed import Observed, Stays, check_several, groups_of
from semicompreg.nonparametric._occupation import AtTime, Occupation
from semicompreg.nonparametric._unseen import refuse_unknown_mix, while_known, with_onset_weights
from semicompreg.prediction._contrasts import contrast_columns
from semicompreg.prediction._estimands import (
    CumulativeHazard,
    ExpectedTime,
    TransitionHazard,
    estimand_named,
)
from semicompreg.prediction._prediction import Prediction, with_level
from semicompreg.prediction._request import read_grid, read_time
from semicompreg.reporting._captions import Captions, RiskSet

MAX_DEFAULT_TIMES = 500
#: The most rows of a result, which has one for each time in each group.
MAX_ROWS = 100_000

Occupied = Literal["state_probabilities", "time_in_state"]


class GroupEstimates(NamedTuple):
    """One group's estimates and errors, as times x quantities, and who is at risk of each."""

    key: Hashable
    values: Floats
    errors: Floats
    at_risk: Mapping[Hashable, RiskSet]


def _prediction(
    seen: Observed,
    groups: Sequence[GroupEstimates],
    times: Floats,
    ceiling: Floats,
    captions: Captions,
) -> Prediction:
    index = pd.Index(times, name="time")
    if not seen.by.columns.empty:
        index = with_level(_keys(seen, [group.key for group in groups]), times, "time")
    predicted = pd.DataFrame(
        np.vstack([group.values for group in groups]), index, list(groups[0].at_risk)
    )
    errors = np.vstack([group.errors for group in groups])
    df = seen.units.reference.df
    prediction = Prediction(predicted, errors, np.tile(ceiling, len(groups)), df)
    prediction._captions = replace(captions, at_risk=[group.at_risk for group in groups])
    return prediction


def _keys(seen: Observed, keys: Sequence[Hashable]) -> pd.MultiIndex:
    several = seen.by.shape[1] > 1
    return pd.MultiIndex.from_tuples([k if several else (k,) for k in keys], names=list(seen.by))


def _split(seen: Observed, stays: Stays) -> dict[Hashable, Stays]:
    return {key: stays.take(rows[stays.subject]) for key, rows in groups_of(seen.by)}


def _risk_set(seen: Observed, stays: Stays, origin: float) -> RiskSet:
    return RiskSet(stays.start, stays.stop, seen.units.counts[stays.subject], origin)


def _times_or_events(times: Times | None, seen: Observed, stays: Stays, start: float) -> Floats:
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
        check_choice("which", which, get_args(Occupied))
        self._estimand = estimand_named(which)
        self._gives_times = isinstance(self._estimand, ExpectedTime)
        self._start = read_time(start, "start")
        self._initial = initial
        seen.require_fixed_groups()
        seen = while_known(seen)
        if initial is None:
            refuse_unknown_mix(seen, self._start)
        seen = with_onset_weights(seen)
        if read_flag("landmark", landmark):
            stays, person = seen.stays, seen.person[seen.stays.subject]
            there = (stays.start <= start) & (start < stays.stop)
            if initial is not None:
                there &= initial[stays.source] > 0
            seen = seen.take(np.isin(person, person[there]))
        self._seen = seen
        self._stays = seen.on_clocks([], self._start)
        if not len(self._stays.stop):
            where = " in that state" if landmark and initial is not None else ""
            raise ValueError(
                f"No one is at risk{where} {'at' if landmark else 'after'} start={start:g}."
            )
        self._grid = _times_or_events(times, seen, self._stays, self._start)
        self._every_step = times is None
        self._times, self._order = np.unique(self._grid, return_inverse=True)
        self._ceiling = self._estimand.ceiling(self._grid, self._start)

    def _estimate(self, stays: Stays) -> tuple[Occupation, Iterator[AtTime]]:
        seen = self._seen
        occupation = Occupation(stays, len(seen.states), self._initial, self._start, seen.units)
        return occupation, occupation.at(self._times, self._gives_times, seen.graph.moves)

    def estimates(self) -> Prediction:
        seen = self._seen
        groups = []
        # Only those in a state that the curves can reach bear on them.
        reached = np.ones(len(seen.states), bool) if self._initial is None else self._initial > 0
        for _ in seen.states:
            reached = reached | reached @ seen.graph.moves
        for key, stays in _split(seen, self._stays).items():
            _, curve = self._estimate(stays)
            by_time = np.array([(at.values, np.sqrt(_squares(at.influence))) for at in curve])
            risk = _risk_set(seen, stays.take(reached[stays.source]), self._start)
            values, errors = by_time[self._order].swapaxes(0, 1)
            groups.append(GroupEstimates(key, values, errors, dict.fromkeys(seen.states, risk)))
        captions = replace(
            self._estimand.captioned(seen.captions), routes={}, every_step=self._every_step
        )
        if not self._gives_times:
            heading = "Number at risk of any transition"
            captions = replace(captions, shape="step", risk_heading=heading)
        return _prediction(seen, groups, self._grid, self._ceiling, captions)

    def contrasts(self, reference: Hashable, alpha: float) -> pd.DataFrame:
        """Each group against the reference. A cluster may have members in both."""
        check_alpha(alpha)
        seen = self._seen
        groups = _split(seen, self._stays)
        check_several(len(groups))
        key = next(iter(groups)) if reference is None else Names(groups).as_given(reference)
        if key not in groups:
            raise ValueError(f"reference must be one of {list(groups)}; got {reference!r}.")
        base = groups.pop(key)
        frames = [self._contrast(stays, base, alpha) for stays in groups.values()]
        index = with_level(_keys(seen, list(groups)), self._grid, "time")
        index = with_level(index, pd.Index(seen.states, tupleize_cols=False), "quantity")
        return pd.concat(frames).set_axis(index).rename(columns={"scenario": "estimate"})

    def _contrast(self, stays: Stays, base: Stays, alpha: float) -> pd.DataFrame:
        """One group against the reference, with a row for each time and state."""
        occupation, curve = self._estimate(stays)
        base_occupation, base_curve = self._estimate(base)
        # Only the units that are in both groups give a covariance.
        _, here, there = np.intersect1d(
            occupation.units, base_occupation.units, return_indices=True
        )
        moments = [
            (
                at.values,
                base_at.values,
                _squares(at.influence),
                _squares(base_at.influence),
                (at.influence[:, here] * base_at.influence[:, there]).sum(axis=1),
            )
            for at, base_at in zip(curve, base_curve, strict=True)
        ]
        value, reference, variance, base_variance, covariance = np.array(moments)[
            self._order
        ].swapaxes(0, 1)
        with np.errstate(all="ignore"):
            of_difference = variance + base_variance - 2 * covariance
            of_log_ratio = (
                variance / value**2
                + base_variance / reference**2
                - 2 * covariance / (value * reference)
            )
        error, relative = np.sqrt(np.maximum([of_difference, of_log_ratio], 0.0))
        columns = contrast_columns(
            value, reference, error, relative, self._ceiling, self._seen.units.reference, alpha
        )
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def _squares(influence: Floats) -> Floats:
    """Each row's sum of squares, which is a variance."""
    return np.array([row @ row for row in influence])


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
    grid = _times_or_events(times, seen, on_clocks, 0.0)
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
    return _prediction(seen, groups, grid, np.full(len(grid), np.inf), captions)
