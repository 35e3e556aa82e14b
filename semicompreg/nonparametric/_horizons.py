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
    """The Kaplan-Meier curve before each event time and after the last; and the risk sets."""
    at_risk = sets.at_risk(weights)
    return np.append(1.0, np.cumprod(1 - np.minimum(sets.at_events(weights) / at_risk, 1))), at_risk


class _Stratum:
    """The weights of subjects who are censored alike.

    A late entrant is seen only while in the first state, so leaving it is weighted first.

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
            members = np.flatnonzero(later & (low <= self._first) & (self._first < high))
            last = self._first[members].max(initial=low)
            there = (self._first >= low) & (seen.watched >= low)
            peers = np.flatnonzero((seen.entry < last) & there)
            entry = np.maximum(seen.entry[peers], low * (1 - 1e-9))
            self._bands.append(
                (members, peers, RiskSets(entry, seen.end[peers], seen.censored[peers]))
            )

    @cached_property
    def _groups(self) -> list[tuple[Mask, Mask, Mask]]:
        """At each time: the settled, those between, and those still in their first state."""
        seen = self._seen
        groups = []
        for time in self._times:
            left = self._first <= time * (1 + _ROUNDING)
            settled = seen.settles <= time * (1 + _ROUNDING)
            followed = (seen.entry < time) & (seen.end >= time * (1 - _ROUNDING))
            watched = followed & (seen.watched >= time * (1 - _ROUNDING))
            groups.append((settled, left & ~settled & followed, ~left & watched))
        return groups

    def size(self, weights: Floats) -> float:
        """The stratum's weight at the start, with those who did not reach their entry."""
        survival = _survival(self.sets, weights)[0]
        return np.sum(weights / survival[self.sets.reached(self._seen.entry)])

    def shares(self, weights: Floats) -> Iterator[Floats]:
        """The subjects' shares at each time. They sum to 1, or are NaN past all follow-up."""
        seen = self._seen
        survival, at_risk = _survival(self.sets, weights)
        jump = np.zeros(len(weights))
        jump[self.sets.event] = (survival[:-1] / at_risk)[self.sets.slot] * weights[self.sets.event]
        final = jump.copy()
        band = np.zeros(len(jump), dtype=int)
        later = np.ones((len(self._bands) + 1, len(self._times)))
        for j, (members, peers, sets) in enumerate(self._bands, 1):
            uncensored = _survival(sets, weights[peers])[0]
            on_leaving, on_settling, at_times = (
                uncensored[np.searchsorted(sets.times, times * (1 - _ROUNDING))]
                for times in (self._first[members], seen.settles[members], self._times)
            )
            jump[members] *= on_leaving
            final[members] = jump[members] / on_settling
            band[members] = j
            later[j] = at_times
        for j, (settled, between, waiting) in enumerate(self._groups):
            remaining = survival[self.sets.reached(self._times[j])]
            stayed = weights @ waiting
            shares = weights * waiting * (remaining / stayed if remaining > 1e-12 else 0.0)
            shares[settled] = final[settled]
            shares[between] = jump[between] / later[band[between], j]
            yield shares / shares.sum()


class Horizons:
    def __init__(self, seen: Followed, times: Floats) -> None:
        self.seen, self.times = seen, times
        self._rows = [np.flatnonzero(seen.stratum == code) for code in np.unique(seen.stratum)]
        self._strata = [_Stratum(seen.take(rows), times, seen.in_two_steps) for rows in self._rows]

    @property
    def fewest_at_risk(self) -> float:
        """The fewest at risk at an exit from the first state, while more have yet to enter."""
        fewest = np.inf
        for rows, stratum in zip(self._rows, self._strata, strict=True):
            at_risk = stratum.sets.at_risk(np.ones(len(rows)))
            entries = np.sort(self.seen.entry[rows])
            to_come = len(rows) - np.searchsorted(entries, stratum.sets.times)
            fewest = min(fewest, at_risk[to_come > at_risk].min(initial=np.inf))
        return fewest

    def is_determined(self, weights: Floats) -> bool:
        """Whether each stratum has a size, and shares at every time."""
        with np.errstate(all="ignore"):
            return all(
                np.isfinite(stratum.size(weights[rows]) + sum(stratum.shares(weights[rows]))).all()
                for rows, stratum in zip(self._rows, self._strata, strict=True)
            )

    def shares(self, weights: Floats) -> Iterator[Floats]:
        """Each subject's share of the cohort at each time. It is 0 if their outcome is unknown."""
        if len(self._strata) == 1:
            yield from self._strata[0].shares(weights)
            return
        strata = list(zip(self._rows, self._strata, strict=True))
        by_stratum = [stratum.shares(weights[rows]) for rows, stratum in strata]
        sizes = np.array([stratum.size(weights[rows]) for rows, stratum in strata])
        sizes /= sizes.sum()
        for parts in zip(*by_stratum, strict=True):
            shares = np.empty(len(weights))
            for rows, size, part in zip(self._rows, sizes, parts, strict=True):
                shares[rows] = size * part
            yield shares
