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
        index = with_level(_keys(seen, [own.key for own in groups]), times, "time")
    predicted = pd.DataFrame(np.vstack([g.values for g in groups]), index, list(groups[0].at_risk))
    errors, df = np.vstack([own.errors for own in groups]), seen.units.reference.df
    prediction = Prediction(predicted, errors, np.tile(ceiling, len(groups)), df)
    prediction._captions = replace(captions, at_risk=[own.at_risk for own in groups])
    return prediction


def _keys(seen: Observed, keys: Sequence[Hashable]) -> pd.MultiIndex:
    several = seen.by.shape[1] > 1
    return pd.MultiIndex.from_tuples([k if several else (k,) for k in keys], names=list(seen.by))


def _split(seen: Observed, stays: Stays) -> dict[Hashable, Stays]:
    return {key: stays.take(rows[stays.subject]) for key, rows in groups_of(seen.by)}


def _risk_set(seen: Observed, stays: Stays, origin: float) -> RiskSet:
    return RiskSet(stays.start, stays.stop, seen.units.counts[stays.subject], origin)


def _times_or_events(times: Times | None, seen: Observed, stays: Stays, start: float) -> Floats:
    """By default the start, the events, and the end of follow-up in each state of each group."""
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
        self._start, self._initial = read_time(start, "start"), initial
        seen.require_fixed_groups()
        seen = while_known(seen)
        if initial is None:
            refuse_unknown_mix(seen, self._start)
        seen = with_onset_weights(seen)
        if read_flag("landmark", landmark):
            stays, person = seen.stays, seen.person[seen.stays.subject]
            there = (stays.start <= start) & (start < stays.stop)
            there &= initial is None or initial[stays.source] > 0
            seen = seen.take(np.isin(person, person[there]))
        self._seen, self._stays = seen, seen.on_clocks([], self._start)
        if not len(self._stays.stop):
            where = " in that state" * (landmark and initial is not None)
            raise ValueError(
                f"No one is at risk{where} {'at' if landmark else 'after'} start={start:g}."
            )
        self._grid = _times_or_events(times, seen, self._stays, self._start)
        self._every_step = times is None
        self._times, self._order = np.unique(self._grid, return_inverse=True)
        self._ceiling = self._estimand.ceiling(self._grid, self._start)

    def _estimate(self, stays: Stays) -> tuple[Occupation, Iterator[AtTime]]:
        seen = self._seen
        own = Occupation(stays, len(seen.states), self._initial, self._start, seen.units)
        return own, own.at(self._times, self._gives_times, seen.graph.moves)

    def estimates(self) -> Prediction:
        seen, groups = self._seen, []
        # Only those in a state that the curves can reach bear on them.
        reached = np.ones(len(seen.states), bool) if self._initial is None else self._initial > 0
        for _ in seen.states:
            reached = reached | reached @ seen.graph.moves
        for key, stays in _split(seen, self._stays).items():
            found = np.array([(v, np.sqrt(_squares(u))) for v, u in self._estimate(stays)[1]])
            risk = _risk_set(seen, stays.take(reached[stays.source]), self._start)
            values, errors = found[self._order].swapaxes(0, 1)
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
        seen, groups = self._seen, _split(self._seen, self._stays)
        check_several(len(groups))
        key = next(iter(groups)) if reference is None else Names(groups).as_given(reference)
        if key not in groups:
            raise ValueError(f"reference must be one of {list(groups)}; got {reference!r}.")
        base, frames = groups.pop(key), []
        for stays in groups.values():
            (one, firsts), (other, seconds) = self._estimate(stays), self._estimate(base)
            _, here, there = np.intersect1d(one.units, other.units, return_indices=True)
            found = [
                (a, b, _squares(u), _squares(v), (u[:, here] * v[:, there]).sum(axis=1))
                for (a, u), (b, v) in zip(firsts, seconds, strict=True)
            ]
            a, b, of_a, of_b, both = np.array(found)[self._order].swapaxes(0, 1)
            with np.errstate(all="ignore"):
                variances = of_a + of_b - 2 * both, of_a / a**2 + of_b / b**2 - 2 * both / (a * b)
            error, relative = np.sqrt(np.maximum(variances, 0.0))
            columns = contrast_columns(
                a, b, error, relative, self._ceiling, seen.units.reference, alpha
            )
            frames.append(pd.DataFrame({name: own.ravel() for name, own in columns.items()}))
        index = with_level(_keys(seen, list(groups)), self._grid, "time")
        index = with_level(index, pd.Index(seen.states, tupleize_cols=False), "quantity")
        return pd.concat(frames).set_axis(index).rename(columns={"scenario": "estimate"})


def _squares(influence: Floats) -> Floats:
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
    start, scale = read_time(start, "start"), seen.stays.stop.max()
    clocks = {False: seen.on_clocks([], start), True: seen.on_clocks(resetting, start)}
    if smooth and times is None:
        times = np.linspace(clocks[True].start.min(), clocks[True].stop.max(), 101)
    grid, groups = _times_or_events(times, seen, clocks[True], 0.0), []
    for key, rows in groups_of(seen.by):
        curves = []
        at_risk: dict[tuple[int, bool], RiskSet] = {}
        for name, (source, target) in seen.transitions.items():
            stays = clocks[name in resetting]
            stays = stays.take(rows[stays.subject] & (stays.source == source))
            jumps = Increments(stays, target, seen.units_of_events, scale)
            curves.append(jumps.smoothed(grid, bandwidth) if smooth else jumps.cumulative(grid))
            risk = _risk_set(seen, stays, 0.0 if name in resetting else start)
            at_risk.setdefault((source, name in resetting), risk)
        risks = {n: at_risk[a, n in resetting] for n, (a, _) in seen.transitions.items()}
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
