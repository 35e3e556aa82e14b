"""Weights that make those whose outcome is known at some time stand for the whole cohort.

They are the jumps of a Kaplan-Meier estimate. Without late entry those are the usual inverse
probabilities of being uncensored. With it they allow for late entry too, however that is related
to censoring.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._arrays import RowArrays
from semicompreg.nonparametric._risk_sets import RiskSets

_ROUNDING = 1e-12
_BANDS = 12


@dataclass(frozen=True)
class Followed(RowArrays):
    """Subjects from a common start, in time since then. What is not seen to happen is infinite."""

    entry: Floats
    #: When they left their first state, and when their outcome could no longer change.
    leaves: Floats
    settles: Floats
    end: Floats
    censored: Mask
    stratum: Ints
    #: Until when leaving the first state would have been seen. It is ``end``, unless follow-up for
    #: an illness stops before that for death.
    watched: Floats

    @property
    def has_late_entry(self) -> bool:
        return bool(self.entry.any())

    @property
    def in_two_steps(self) -> bool:
        """Whether the chance of being seen depends on when the first state was left."""
        return self.has_late_entry or bool((self.watched < self.end).any())


def _survival(sets: RiskSets, weights: Floats) -> tuple[Floats, Floats]:
    """Before each event time and after the last, and the sum of the weights at risk at each."""
    at_risk = sets.at_risk(weights)
    return np.append(1.0, np.cumprod(1 - np.minimum(sets.at_events(weights) / at_risk, 1))), at_risk


class _Stratum:
    """A late entrant is seen only while in the first state, so leaving it is weighted first.

    Censoring after that is estimated among those who were in that state at about the same time,
    since they entered as early. The same serves where the first state is watched for less long.
    """

    def __init__(self, seen: Followed, times: Floats, in_two_steps: bool) -> None:
        self._seen, self._times = seen, times
        self._first = seen.leaves if in_two_steps else seen.settles
        stop = np.minimum(self._first, seen.watched)
        self.sets = RiskSets(seen.entry, stop, np.isfinite(self._first))
        later = (seen.settles > self._first) & (self._first <= times.max())
        self._bands: list[tuple[Ints, Ints, RiskSets]] = []
        if not later.any():
            return
        edges = np.unique(np.quantile(self._first[later], np.linspace(0, 1, _BANDS + 1)))
        for low, high in pairwise([*edges, np.inf]):
            own = np.flatnonzero(later & (low <= self._first) & (self._first < high))
            last = self._first[own].max(initial=low)
            there = (self._first >= low) & (seen.watched >= low)
            peers = np.flatnonzero((seen.entry < last) & there)
            entry = np.maximum(seen.entry[peers], low * (1 - 1e-9))
            self._bands.append((own, peers, RiskSets(entry, seen.end[peers], seen.censored[peers])))

    @cached_property
    def _groups(self) -> list[tuple[Mask, Mask, Mask]]:
        """At each time: the settled, those between, and those still in their first state."""
        seen, found = self._seen, []
        for time in self._times:
            left, settled = (own <= time * (1 + _ROUNDING) for own in (self._first, seen.settles))
            followed = (seen.entry < time) & (seen.end >= time * (1 - _ROUNDING))
            watched = followed & (seen.watched >= time * (1 - _ROUNDING))
            found.append((settled, left & ~settled & followed, ~left & watched))
        return found

    def size(self, weights: Floats) -> float:
        """At the start, with those who did not reach their entry."""
        survival = _survival(self.sets, weights)[0]
        return np.sum(weights / survival[self.sets.reached(self._seen.entry)])

    def shares(self, weights: Floats) -> Iterator[Floats]:
        """At each time. They sum to 1, or are NaN if no one is followed that far."""
        seen, (survival, at_risk) = self._seen, _survival(self.sets, weights)
        jump = np.zeros(len(weights))
        jump[self.sets.event] = (survival[:-1] / at_risk)[self.sets.slot] * weights[self.sets.event]
        final, band = jump.copy(), np.zeros(len(jump), dtype=int)
        later = np.ones((len(self._bands) + 1, len(self._times)))
        for j, (own, peers, sets) in enumerate(self._bands, 1):
            staying = _survival(sets, weights[peers])[0]
            before = [
                staying[np.searchsorted(sets.times, t * (1 - _ROUNDING))]
                for t in (self._first[own], seen.settles[own], self._times)
            ]
            jump[own] *= before[0]
            final[own], band[own], later[j] = jump[own] / before[1], j, before[2]
        for j, (settled, between, waiting) in enumerate(self._groups):
            remaining, stayed = survival[self.sets.reached(self._times[j])], weights @ waiting
            own = weights * waiting * (remaining / stayed if remaining > 1e-12 else 0.0)
            own[settled] = final[settled]
            own[between] = jump[between] / later[band[between], j]
            yield own / own.sum()


class Horizons:
    def __init__(self, seen: Followed, times: Floats) -> None:
        self.seen, self.times = seen, times
        self._rows = [np.flatnonzero(seen.stratum == code) for code in np.unique(seen.stratum)]
        self._strata = [_Stratum(seen.take(own), times, seen.in_two_steps) for own in self._rows]

    @property
    def fewest_at_risk(self) -> float:
        """At an exit from the first state, while more have yet to enter than are there."""
        fewest = np.inf
        for rows, own in zip(self._rows, self._strata, strict=True):
            at_risk, entries = own.sets.at_risk(np.ones(len(rows))), np.sort(self.seen.entry[rows])
            to_come = len(rows) - np.searchsorted(entries, own.sets.times)
            fewest = min(fewest, at_risk[to_come > at_risk].min(initial=np.inf))
        return fewest

    def is_determined(self, weights: Floats) -> bool:
        """Whether each stratum has a size, and shares at every time."""
        with np.errstate(all="ignore"):
            return all(
                np.isfinite(own.size(weights[rows]) + sum(own.shares(weights[rows]))).all()
                for rows, own in zip(self._rows, self._strata, strict=True)
            )

    def shares(self, weights: Floats) -> Iterator[Floats]:
        """Each subject's share of the cohort at each time. It is 0 if their outcome is unknown."""
        if len(self._strata) == 1:
            yield from self._strata[0].shares(weights)
            return
        strata = list(zip(self._rows, self._strata, strict=True))
        each = [own.shares(weights[rows]) for rows, own in strata]
        sizes = np.array([own.size(weights[rows]) for rows, own in strata])
        sizes /= sizes.sum()
        for parts in zip(*each, strict=True):
            found = np.empty(len(weights))
            for rows, size, part in zip(self._rows, sizes, parts, strict=True):
                found[rows] = size * part
            yield found
