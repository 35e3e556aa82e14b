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
    rows, seen = sample.intervals, sample.histories
    onset, end = (
        (position(edges, times, SINGLE_PRECISION_NOISE)[rows.subject] - rows.interval)
        .clip(0, 1)
        .round(8)
        for times in (seen.onset, seen.exit)
    )
    return onset, end, (end < 1) & ~rows.death


def with_censoring_weights(sample: IntervalSample, edges: Floats) -> IntervalSample:
    rows = sample.intervals
    onset, end, censored = seen_shares(sample, edges)
    stop, onset = end - _SOONER * rows.death, onset - 2 * _SOONER
    weight, unknown = np.ones(len(end)), censored.copy()
    for interval in np.unique(rows.interval[censored]):
        own = np.flatnonzero(rows.interval == interval)
        leaves = rows.illness[own]
        new = own[leaves]
        stays = _Stays(
            rows=np.append(own, new),
            state=np.append(np.where(rows.ill[own], _ILL, _HEALTHY), np.full(len(new), _NEWLY_ILL)),
            start=np.append(np.full(len(own), -1.0), onset[new]),
            stop=np.append(np.where(leaves, onset[own], stop[own]), stop[new]),
            censored=np.append(censored[own] & ~leaves, censored[new]),
        )
        chances, count = _chances(sample, stays), len(own)
        weight[own] = chances.whole[:count] / chances.own[:count]
        weight[new] /= chances.own[count:]
        # Their illness is known. With no one left to stand for them, they count as alive.
        unknown[new[chances.last[count:]]] = False
    weight[unknown] = 0.0
    return replace(sample, intervals=rows._replace(weight=weight))


def with_partial_weights(sample: IntervalSample, edges: Floats) -> IntervalSample:
    """Nearly each subject's own likelihood: part of an interval without events counts in part."""
    rows, (_, end, censored) = sample.intervals, seen_shares(sample, edges)
    weight = np.where(censored & ~rows.illness, end, 1.0)
    return replace(sample, intervals=rows._replace(weight=weight))


def describe_unreached(sample: IntervalSample, edges: Floats) -> list[str]:
    """A sentence on the intervals that hold deaths and yet have no weight."""
    rows = sample.intervals
    lost = rows.death & (rows.weight == 0)
    if not lost.any():
        return []
    labels = np.array(band_labels(edges))[np.unique(rows.interval[lost])]
    return [
        f"The fit does not use {counted(sample.counts[rows.subject[lost]].sum(), 'death')} in "
        f"{', '.join(labels[:5])}{' and later' * (len(labels) > 5)}, since no one in a like state "
        "and with like covariates is followed to the interval's end. Shorter intervals would use "
        "more of them."
    ]


class _Stays(NamedTuple):
    """In one state within one interval, timed in shares of it."""

    rows: Ints
    state: Ints
    start: Floats
    stop: Floats
    censored: Mask


class _Chances(NamedTuple):
    """Of not being censored: before each stay ends, and in the whole interval."""

    own: Floats
    whole: Floats
    #: Censored together with all who were then at risk.
    last: Mask


def _chances(sample: IntervalSample, stays: _Stays) -> _Chances:
    size = len(stays.rows)
    found = _Chances(np.ones(size), np.ones(size), np.zeros(size, dtype=bool))
    rows = sample.intervals.take(stays.rows)
    weights, counts = sample.total_weights[rows.subject], sample.counts[rows.subject]
    # Each state has a stretch of the time axis to itself, and so risk sets of its own.
    shift = 1 + 3 * stays.state
    everyone = RiskSets(stays.start + shift, stays.stop + shift, stays.censored)
    bins = bins_of(_covariates(sample, rows.record, stays.state != _HEALTHY), counts)
    for group in _groups(CensoringGroups([everyone], bins, weights, counts), stays.state):
        sets, ones = everyone.among(group), np.ones(len(group))
        leaving = sets.at_events(ones)
        emptied = (leaving > 0) & (leaving == sets.at_risk(ones))
        hazard = np.divide(
            sets.at_events(weights[group]),
            sets.at_risk(weights[group]),
            where=(leaving > 0) & ~emptied,
            out=np.zeros(len(leaving)),
        )
        logs = np.log1p(-np.minimum(hazard, 1 - 1e-12))
        found.own[group] = np.exp(sets.over_spells(logs))
        found.whole[group] = 0.0 if emptied.any() else np.exp(logs.sum())
        found.last[group[sets.event]] = emptied[sets.slot]
    return found


def _groups(grouping: CensoringGroups, state: Ints) -> Iterator[Ints]:
    """The ill are often too few to show a dependence, so the states are first divided together."""
    for shared in grouping.groups(np.arange(len(state))):
        for code in np.unique(state[shared]):
            yield from grouping.groups(shared[state[shared] == code])


def _covariates(sample: IntervalSample, records: Ints, ill: Mask) -> list[Floats]:
    """The columns of all three parts, with those of death as they are in this state."""
    illness, death, local = (part.matrix for part in sample.parts)
    return [*illness[records].T, *death[records + ill * len(illness)].T, *local[records].T]
