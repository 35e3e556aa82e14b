"""Groups of subjects who are censored alike, found from their covariates.

The subjects are cut in two where a log-rank test finds the largest difference in censoring, and so
is each part, for as long as the difference is beyond chance. A Kaplan-Meier estimate within each
group then assumes no form for the dependence. Few subjects, or censoring that ignores the
covariates, leave one group. The tests cover all of the time and each half of it, since hazards may
cross. A cut is of one covariate, or of the sum of them all that best predicts censoring.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric._risk_sets import RiskSets

_SMALLEST = 30
_BINS = 64
_CELLS = 4096
#: The fewest events, expected on each side of a cut, for which its test is trusted.
_EXPECTED = 3


class Cut(NamedTuple):
    #: How far its test is beyond what chance would give.
    excess: float
    left: Mask


class LogRankTerms(NamedTuple):
    """Each subject's part in a log-rank test, over some stretch of time."""

    values: Floats
    variances: Floats
    expected: Floats


def binned(values: Floats, counts: Floats) -> Ints:
    """Ranks from 0 to below ``_BINS``. Equal values share one, and so do the missing."""
    known = np.isfinite(values)
    scale = np.abs(values[known]).max(initial=0.0) or 1.0
    keys = np.where(known, values / scale, -2.0).round(11)
    if (counts == 1).all():  # a plain sort is several times as fast as one that keeps the order
        distinct, mass = np.unique(keys, return_counts=True)
    else:
        distinct, rank = np.unique(keys, return_inverse=True)
        mass = np.bincount(rank, counts)
    bins = np.arange(len(mass))
    if len(mass) > _BINS:
        bins = (_BINS * (np.cumsum(mass) - mass / 2) / mass.sum()).astype(np.intp)
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    return bins[firsts][_edges_reached(distinct[firsts], keys) - 1]


def _edges_reached(edges: Floats, keys: Floats) -> Ints:
    """How many of the edges are at or below each key. All lie from -2 to 1.

    A search for unsorted keys is slow, so it is made only in the cells of a grid that hold an edge.
    """
    of_edges, of_keys = (((values + 2) * _CELLS).astype(np.intp) for values in (edges, keys))
    in_cell = np.bincount(of_edges, minlength=3 * _CELLS + 1)
    reached = np.cumsum(in_cell)[of_keys]
    close = np.flatnonzero(in_cell[of_keys])
    reached[close] = np.searchsorted(edges, keys[close], side="right")
    return reached


def bins_of(covariates: Sequence[Floats], counts: Floats) -> Ints:
    """Covariates x subjects, each ``binned``, less those that are constant or repeat another."""
    distinct = {values.tobytes(): values for values in covariates}
    varying = {}
    for values in distinct.values():
        bins = binned(values, counts)
        if bins.any():
            varying[bins.tobytes()] = bins
    return np.array(list(varying.values()), dtype=np.intp).reshape(-1, len(counts))


@dataclass(frozen=True)
class CensoringGroups:
    #: Of the same subjects: one whose event is censoring, and any other that the groups share.
    processes: Sequence[RiskSets]
    #: From ``bins_of``.
    bins: Ints
    #: With the frequencies multiplied in; and the frequencies.
    weights: Floats
    counts: Floats
    #: Kinds of subject, each with how many of them a group needs; and any further test of a group.
    needs: Sequence[tuple[Mask, int]] = ()
    allows: Callable[[Ints], bool] | None = None
    #: The most times that the subjects are cut in two.
    deepest: int = 7

    def groups(self, rows: Ints) -> list[Ints]:
        """These subjects, divided into groups that are censored alike."""
        groups = []
        waiting = [(rows, 0)]
        while waiting:
            part, depth = waiting.pop()
            cut = self.best_cut(part) if depth < self.deepest else None
            if cut is None:
                groups.append(part)
            else:
                waiting += [(part[cut.left], depth + 1), (part[~cut.left], depth + 1)]
        return groups

    def best_cut(self, rows: Ints) -> Cut | None:
        """The allowed cut of these subjects that is furthest beyond chance, if any is beyond it."""
        counts = self.counts[rows]
        if counts.sum() < 2 * _SMALLEST:
            return None
        bins = [ranks for ranks in self.bins.take(rows, axis=1) if np.ptp(ranks)]
        tests = [halves for sets in self.processes if (halves := self._halves(sets, rows))]
        if not bins or not tests:
            return None
        # Neighbouring cuts are much alike, so a covariate counts as at most eight tries.
        tries = sum(min(int((np.bincount(ranks) > 0).sum()) - 1, 8) for ranks in bins)
        chance = 4 + 2 * np.log(tries)
        candidates = [(ranks, chance) for ranks in bins]
        if 1 < len(bins) < counts.sum() / _SMALLEST:
            # The sum was fitted to these residuals, which is worth about one for each covariate.
            residuals = np.sum([half.values for half in tests[0]], axis=0)
            combined = _best_sum(np.array(bins, dtype=float), residuals, self.weights[rows])
            candidates.append((binned(combined, counts), chance + 1.5 * len(bins)))
        limits = [
            (counts, _SMALLEST),
            *((counts * kind[rows], least) for kind, least in self.needs),
        ]
        cuts = [_best_of(ranks, tests, limits, threshold) for ranks, threshold in candidates]
        for cut in sorted(cuts, key=lambda cut: -round(cut.excess, 6)):
            if cut.excess <= 0:
                break
            if self.allows is None or all(map(self.allows, (rows[cut.left], rows[~cut.left]))):
                return cut
        return None

    def _halves(self, process: RiskSets, rows: Ints) -> list[LogRankTerms]:
        """For each half of the time, every subject's residual, its variance, and expected count."""
        sets = process.among(rows)
        weights, counts = self.weights[rows], self.counts[rows]
        events = sets.at_events(weights)
        if counts[sets.event].sum() < 2 * _EXPECTED:
            return []
        hazard = np.divide(events, sets.at_risk(weights), where=events > 0, out=0.0 * events)
        hazard = np.minimum(hazard, 1.0)
        early = np.cumsum(events) - events / 2 < events.sum() / 2 * (1 - 1e-9)
        stretches = [np.ones(len(events), dtype=bool)]
        if events[early].any() and events[~early].any():
            stretches = [early, ~early]
        halves = []
        for within in stretches:
            seen = np.zeros(len(rows))
            seen[sets.event] = within[sets.slot]
            expected = sets.over_spells(hazard * within)
            variance = sets.over_spells(hazard * (1 - hazard) * within) * weights**2 / counts
            halves.append(LogRankTerms(weights * (seen - expected), variance, counts * expected))
        return halves


def _best_sum(covariates: Floats, residuals: Floats, weights: Floats) -> Floats:
    """The linear combination of the covariates that best predicts the residuals."""
    centred = covariates - (covariates @ weights / weights.sum())[:, None]
    slopes = np.linalg.lstsq((centred * weights) @ centred.T, centred @ residuals, rcond=1e-10)[0]
    return slopes @ centred


def _best_of(
    bins: Ints,
    tests: list[list[LogRankTerms]],
    limits: list[tuple[Floats, int]],
    threshold: float,
) -> Cut:
    """The cut of one covariate with the largest log-rank statistic.

    Each of the ``limits`` is some values, and the least that they must sum to on each side.
    """

    def running(values: Floats) -> Floats:
        return np.cumsum(np.bincount(bins, values, _BINS))

    def lesser_side(sums: Floats) -> Floats:
        return np.minimum(sums, sums[-1] - sums)

    statistic = np.zeros(_BINS)
    for halves in tests:
        by_half = np.array([list(map(running, half)) for half in halves])
        for residuals, left, expected in [by_half.sum(axis=0), *by_half]:
            right = left[-1] - left
            trusted = (lesser_side(expected) >= _EXPECTED - 1e-9) & (left * right > 0)
            square = residuals**2 * (left + right)
            chi_square = np.divide(square, left * right, where=trusted, out=np.zeros(_BINS))
            statistic = np.maximum(statistic, chi_square)
    for values, least in limits:
        statistic[lesser_side(running(values)) < least] = 0.0
    best = statistic.round(6).argmax()
    return Cut(statistic[best] - threshold, bins <= best)
