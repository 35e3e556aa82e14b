"""The Aalen-Johansen and Nelson-Aalen estimators, on left-truncated stays in any states."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._exceptions import DataWarning, warn
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data._histories import Histories
from semicompreg.inference._risk_sets import RiskSets

_CELLS = 4_000_000


class Stays(NamedTuple):
    """Spells in a state. ``target`` is the state entered at the stop, or -1 for censoring."""

    subject: Ints
    start: Floats
    stop: Floats
    source: Ints
    target: Ints

    def take(self, rows: Mask) -> "Stays":
        return Stays(*(values[rows] for values in self))


def illness_death_stays(seen: Histories, markov: bool = True) -> Stays:
    """The states are 0 healthy, 1 ill, 2 dead without illness and 3 dead after it."""
    subject, reset = np.arange(len(seen.entry)), 0.0 if markov else seen.onset
    first = np.where(seen.ill, 1, np.where(seen.dead, 2, -1))
    healthy = subject, seen.entry, seen.onset, 0 * subject, first
    since = np.maximum(seen.entry, seen.onset) - reset
    ill = subject, since, seen.exit - reset, 0 * subject + 1, np.where(seen.dead, 3, -1)
    stays = Stays(*(np.concatenate(pair) for pair in zip(healthy, ill, strict=True)))
    return stays.take(stays.stop > stays.start)


def occupation(
    stays: Stays, states: int, initial: int, times: Floats, weights: Floats, counts: Floats
) -> tuple[Floats, Floats]:
    """Aalen-Johansen probabilities as times x states, and their errors.

    The errors are the infinitesimal jackknife's, which do not assume a Markov process.
    ``weights`` are those of the subjects, with their frequencies ``counts`` multiplied in.
    """
    sets = RiskSets(stays.start, stays.stop, stays.target >= 0)
    size, weight = len(sets.times), weights[stays.subject]
    source, target = stays.source[sets.event], stays.target[sets.event]
    at_risk = np.column_stack([sets.at_risk(weight * (stays.source == s)) for s in range(states)])
    _warn_if_thin(sets, stays.source == initial, counts[stays.subject])
    steps = np.zeros((size, states, states))
    np.add.at(steps, (sets.slot, source, target), weight[sets.event] / at_risk[sets.slot, source])
    diagonal = np.arange(states)
    steps[:, diagonal, diagonal] = np.maximum(1 - steps.sum(axis=2), 0.0)
    before = np.zeros((size + 1, states))
    before[0, initial] = 1.0
    for j in range(size):
        before[j + 1] = before[j] @ steps[j]
    moving = np.flatnonzero(np.bincount(source, minlength=states))
    leverage = np.zeros((size, states))
    leverage[sets.slot, source] = before[sets.slot, source] / at_risk[sets.slot, source]
    by_subject = sparse.csr_array(
        (weight / np.sqrt(counts[stays.subject]), (stays.subject, np.arange(len(weight)))),
        shape=(len(weights), len(weight)),
    )

    reached, back = np.unique(sets.reached(times), return_inverse=True)
    errors = np.zeros((len(reached), states))
    chunk = max(_CELLS // (max(size * states, len(weight), 1) * states), 1)
    for first in range(0, len(reached), chunk):
        ends = reached[first : first + chunk]
        # ahead[j]: the steps from j to each end, multiplied; states x (ends, states).
        ahead = np.zeros((size + 1, states, len(ends) * states))
        restart = dict(zip(ends.tolist(), range(0, len(ends) * states, states), strict=True))
        for j in range(ends[-1], -1, -1):
            if j < ends[-1]:
                np.matmul(steps[j], ahead[j + 1], out=ahead[j])
            if j in restart:
                ahead[j, diagonal, restart[j] + diagonal] = 1.0
        counted = np.arange(size)[:, None] < np.repeat(ends, states)
        influence = np.zeros((len(weight), ahead.shape[2]))
        for s in moving:
            drift = leverage[:, s, None] * (ahead[:-1, s] - ahead[1:, s]) * counted
            influence -= sets.over_spells(drift) * (stays.source == s)[:, None]
        jump = (ahead[sets.slot + 1, target] - ahead[sets.slot + 1, source]) * counted[sets.slot]
        influence[sets.event] += leverage[sets.slot, source, None] * jump
        errors[first : first + chunk] = np.linalg.norm(by_subject @ influence, axis=0).reshape(
            -1, states
        )
    return np.minimum(before[reached[back]], 1.0), errors[back]


def _warn_if_thin(sets: RiskSets, initial: Mask, counts: Floats) -> None:
    at_risk, leaving = sets.at_risk(counts * initial), sets.at_events(counts * initial)
    later = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = np.flatnonzero((leaving > 0) & (at_risk < 10) & (later > 5 * at_risk))
    if len(thin):
        warn(
            f"Only {at_risk[thin[0]]:.0f} are at risk of the event at {sets.times[thin[0]]:g}, "
            "before most have entered, and that step carries into every later estimate. "
            f"Set start= beyond {sets.times[thin[-1]]:g}.",
            DataWarning,
        )


class Increments(NamedTuple):
    """The jumps of a Nelson-Aalen estimate, and the range of time at risk."""

    sets: RiskSets
    jump: Floats
    variance: Floats
    counts: Floats
    first: float
    last: float

    @classmethod
    def of(
        cls, stays: Stays, target: int, weights: Floats, counts: Floats, scale: float
    ) -> "Increments":
        """For stays in one state."""
        sets = RiskSets(stays.start, stays.stop, stays.target == target, scale)
        weight, count = weights[stays.subject], counts[stays.subject]
        at_risk = sets.at_risk(weight)
        return cls(
            sets,
            sets.at_events(weight) / at_risk,
            sets.at_events(weight**2 / count) / at_risk**2,
            sets.at_events(count),
            stays.start.min(initial=np.inf),
            stays.stop.max(initial=-np.inf),
        )

    def cumulative(self, times: Floats) -> tuple[Floats, Floats]:
        value, variance = (
            np.where(
                times > self.last * (1 + 1e-12),
                np.nan,
                np.append(0.0, np.cumsum(v))[self.sets.reached(times)],
            )
            for v in (self.jump, self.variance)
        )
        return value, np.sqrt(variance)

    def smoothed(self, times: Floats, bandwidth: float | None) -> tuple[Floats, Floats]:
        """By Epanechnikov's kernel, rescaled near the ends to the part that has data."""
        events = self.sets.times
        if bandwidth is None:
            if len(events) < 2:
                return np.full(len(times), np.nan), np.full(len(times), np.nan)
            spread = np.sqrt(np.cov(events, fweights=self.counts.astype(int)))
            bandwidth = float(2.34 * spread * self.counts.sum() ** -0.2)
        value, variance = np.full((2, len(times)), np.nan)
        for j in np.flatnonzero((times >= self.first) & (times <= self.last)):
            near = slice(*np.searchsorted(events, times[j] + np.array([-bandwidth, bandwidth])))
            ends = np.clip((np.array([self.first, self.last]) - times[j]) / bandwidth, -1, 1)
            mass = bandwidth * np.diff(ends - ends**3 / 3)[0]
            kernel = (1 - ((events[near] - times[j]) / bandwidth) ** 2) / mass
            value[j], variance[j] = kernel @ self.jump[near], kernel**2 @ self.variance[near]
        return value, np.sqrt(variance)
