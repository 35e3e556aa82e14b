"""Weights for the person-intervals, where some subjects are censored inside an interval.

Such a subject's outcome in that interval is unknown, so it gets no weight. Early deaths are then
too many among the rest, who are weighted by the inverse of their chance of staying uncensored. That
chance is a Kaplan-Meier estimate within the interval: apart for the healthy, the newly ill and
those who began it ill, and within groups of covariates that are censored alike.

Each weight is then multiplied by that group's chance of reaching the interval's end. This factor
depends only on what the model is conditional on, so it biases nothing, and it keeps a few survivors
from carrying great weight. A group in which nobody could reach the end has no weight at all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import band_labels, counted
from semicompreg.data.responses._response import SINGLE_PRECISION_NOISE
from semicompreg.models.longitudinal._partition import position
from semicompreg.models.longitudinal._sample import IntervalSample
from semicompreg.nonparametric._censoring_groups import CensoringGroups, bins_of
from semicompreg.nonparametric._risk_sets import RiskSets

#: An event comes this much before a censoring at the same time, in intervals.
_SOONER = 1e-9
_HEALTHY, _NEWLY_ILL, _ILL = range(3)


def seen_shares(sample: IntervalSample, edges: Floats) -> tuple[Floats, Floats, Mask]:
    """Each person-interval's shares before illness and before exit, and whether it is cut short."""
    rows = sample.intervals

    def share_before(times: Floats) -> Floats:
        in_intervals = position(edges, times, SINGLE_PRECISION_NOISE)
        return (in_intervals[rows.subject] - rows.interval).clip(0, 1).round(8)

    onset = share_before(sample.histories.onset)
    end = share_before(sample.histories.exit)
    return onset, end, (end < 1) & ~rows.death


def with_censoring_weights(sample: IntervalSample, edges: Floats) -> IntervalSample:
    """The sample, with inverse probability of censoring weights on its person-intervals."""
    rows = sample.intervals
    onset, end, censored = seen_shares(sample, edges)
    stop = end - _SOONER * rows.death
    onset = onset - 2 * _SOONER
    weight = np.ones(len(end))
    unknown = censored.copy()
    for interval in np.unique(rows.interval[censored]):
        # Everyone has a stay in their first state, and those who fall ill have a second one.
        present = np.flatnonzero(rows.interval == interval)
        falls_ill = rows.illness[present]
        newly_ill = present[falls_ill]
        first_state = np.where(rows.ill[present], _ILL, _HEALTHY)
        first_stop = np.where(falls_ill, onset[present], stop[present])
        stays = _Stays(
            rows=np.append(present, newly_ill),
            state=np.append(first_state, np.full(len(newly_ill), _NEWLY_ILL)),
            start=np.append(np.full(len(present), -1.0), onset[newly_ill]),
            stop=np.append(first_stop, stop[newly_ill]),
            censored=np.append(censored[present] & ~falls_ill, censored[newly_ill]),
        )
        uncensored = _uncensored(sample, stays)
        count = len(present)
        weight[present] = uncensored.through_interval[:count] / uncensored.through_stay[:count]
        weight[newly_ill] /= uncensored.through_stay[count:]
        # Their illness is known. With no one left to stand for them, they count as alive.
        unknown[newly_ill[uncensored.last[count:]]] = False
    weight[unknown] = 0.0
    return replace(sample, intervals=rows._replace(weight=weight))


def with_partial_weights(sample: IntervalSample, edges: Floats) -> IntervalSample:
    """The sample, in which an interval censored before any event counts for the share seen.

    This gives nearly each subject's own likelihood.
    """
    rows = sample.intervals
    _, end, censored = seen_shares(sample, edges)
    weight = np.where(censored & ~rows.illness, end, 1.0)
    return replace(sample, intervals=rows._replace(weight=weight))


def describe_unreached(sample: IntervalSample, edges: Floats) -> list[str]:
    """A sentence on the intervals that hold deaths and yet have no weight."""
    rows = sample.intervals
    lost = rows.death & (rows.weight == 0)
    if not lost.any():
        return []
    labels = np.array(band_labels(edges))[np.unique(rows.interval[lost])]
    where = ", ".join(labels[:5])
    if len(labels) > 5:
        where += " and later"
    deaths = counted(sample.counts[rows.subject[lost]].sum(), "death")
    return [
        f"The fit does not use {deaths} in {where}, since no one in a like state "
        "and with like covariates is followed to the interval's end. Shorter intervals would use "
        "more of them."
    ]


class _Stays(NamedTuple):
    """Stays in one state within one interval, timed in shares of the interval."""

    rows: Ints
    state: Ints
    start: Floats
    stop: Floats
    censored: Mask


class _Uncensored(NamedTuple):
    """For each stay, the probabilities of not being censored."""

    through_stay: Floats
    through_interval: Floats
    #: Whether it was censored together with all who were then at risk.
    last: Mask


def _uncensored(sample: IntervalSample, stays: _Stays) -> _Uncensored:
    """Kaplan-Meier estimates of censoring, by state and by group of covariates."""
    size = len(stays.rows)
    through_stay = np.ones(size)
    through_interval = np.ones(size)
    last = np.zeros(size, dtype=bool)
    rows = sample.intervals.take(stays.rows)
    weights = sample.total_weights[rows.subject]
    counts = sample.counts[rows.subject]
    # Each state has a stretch of the time axis to itself, and so risk sets of its own.
    shift = 1 + 3 * stays.state
    everyone = RiskSets(stays.start + shift, stays.stop + shift, stays.censored)
    bins = bins_of(_covariates(sample, rows.record, stays.state != _HEALTHY), counts)
    for group in _groups(CensoringGroups([everyone], bins, weights, counts), stays.state):
        sets = everyone.among(group)
        ones = np.ones(len(group))
        leaving = sets.at_events(ones)
        emptied = (leaving > 0) & (leaving == sets.at_risk(ones))
        hazard = np.divide(
            sets.at_events(weights[group]),
            sets.at_risk(weights[group]),
            where=(leaving > 0) & ~emptied,
            out=np.zeros(len(leaving)),
        )
        logs = np.log1p(-np.minimum(hazard, 1 - 1e-12))
        through_stay[group] = np.exp(sets.over_spells(logs))
        through_interval[group] = 0.0 if emptied.any() else np.exp(logs.sum())
        last[group[sets.event]] = emptied[sets.slot]
    return _Uncensored(through_stay=through_stay, through_interval=through_interval, last=last)


def _groups(grouping: CensoringGroups, state: Ints) -> Iterator[Ints]:
    """The positions of the stays in each group that is censored alike.

    The ill are often too few to show a dependence, so the states are first divided together.
    """
    for shared in grouping.groups(np.arange(len(state))):
        for code in np.unique(state[shared]):
            yield from grouping.groups(shared[state[shared] == code])


def _covariates(sample: IntervalSample, records: Ints, ill: Mask) -> list[Floats]:
    """The columns of all three parts, with those of death as they are in this state."""
    illness, death, local = (part.matrix for part in sample.parts)
    return [*illness[records].T, *death[records + ill * len(illness)].T, *local[records].T]
