"""The Aalen-Johansen estimate, its integral over time, and each unit's influence on them.

The errors are the infinitesimal jackknife's, which do not assume a Markov process. Influences are
carried from each time that is asked for to the next, so the work is the units times those times,
and not the units times the events.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Stays
from semicompreg.nonparametric._risk_sets import RiskSets


class AtTime(NamedTuple):
    #: Each state's probability, or the expected time in it.
    values: Floats
    #: States x units, whose squares sum to variances. The next time overwrites it.
    influence: Floats


class Occupation:
    def __init__(
        self, stays: Stays, states: int, initial: Floats | None, start: float, units: Units
    ) -> None:
        """No stay begins before ``start``. An ``initial`` of None is the mix that was observed."""
        self._stays, self._start, self._states = stays, start, states
        self._sets = sets = RiskSets(stays.start, stays.stop, stays.target >= 0)
        weight = units.weights[stays.subject]
        self._scaled = units.scaled_weights(stays.subject)
        #: The independent units that have stays here.
        self.units: Ints
        self._unit, self.units = pd.factorize(units.unit[stays.subject])

        self._present = np.zeros(len(weight), dtype=bool)
        self._first = np.eye(states)[0] if initial is None else initial
        if initial is None and len(weight):
            self._present = stays.start <= start * (1 + 1e-12)
            self._present = self._present if self._present.any() else sets.first == 0
            self._mass = weight[self._present].sum()
            self._first = np.bincount(stays.source, weight * self._present, states) / self._mass
        _warn_if_thin(sets, self._first[stays.source] > 0, units.counts[stays.subject])

        source, target = stays.source[sets.event], stays.target[sets.event]
        self._moving = np.flatnonzero(np.bincount(source, minlength=states))
        #: Event times x states: one over the weight at risk, where anyone leaves the state then.
        self._shares = np.zeros((len(sets.times), states))
        for state in self._moving:
            slots = sets.slot[source == state]
            self._shares[slots, state] = 1 / sets.at_risk(weight * (stays.source == state))[slots]
        self._steps, diagonal = np.zeros((len(sets.times), states, states)), np.arange(states)
        flows = weight[sets.event] * self._shares[sets.slot, source]
        np.add.at(self._steps, (sets.slot, source, target), flows)
        self._steps[:, diagonal, diagonal] = np.maximum(1 - self._steps.sum(axis=2), 0.0)

    def _ends(self, moves: Mask) -> Floats:
        """For each state, the time after which nothing is known of those who are in it.

        That is the end of all follow-up, since a state can be empty for a while by chance. But one
        that cannot be entered has its own end, and a final state has none.
        """
        stays, ends = self._stays, np.full(self._states, self._start)
        np.maximum.at(ends, stays.source, stays.stop)
        ends[moves.any(axis=0)] = ends.max()
        return np.where(moves.any(axis=1), ends, np.inf)

    def at(self, times: Floats, durations: bool, moves: Mask) -> Iterator[AtTime]:
        """At increasing times. Past the end of follow-up nothing is known, if anyone is left.

        Nor is anything known from a state in which no one was seen. ``moves`` says which states
        lead to which.
        """
        absorbing, ends = ~moves.any(axis=1), self._ends(moves)
        size, stays, sets, moving = self._states, self._stays, self._sets, self._moving
        width, count = size * (1 + durations), len(self.units)
        # The influences, and then each unit's weight at risk in each state that can be left.
        held, fresh = np.zeros((width + len(moving), count)), np.empty((width, count))
        if self._present.any():
            own = np.flatnonzero(self._present)
            self._add(held, own, (np.eye(size)[stays.source[own]] - self._first) / self._mass)
        seen = np.flatnonzero((sets.last > sets.first) & np.isin(stays.source, moving))
        edges = np.append(0, sets.reached(times))
        opening, closing = (_by_interval(seen, own, edges) for own in (sets.first, sets.last - 1))
        values = np.pad(self._first, (0, width - size))
        unseen = self._first @ (~absorbing & (np.bincount(stays.source, minlength=size) == 0)) > 0
        for k, time in enumerate(times):
            low, high = edges[k : k + 2]
            ahead = self._ahead(low, high, times[k - 1] if k else self._start, time, durations)
            leverage = self._before(values[:size], low, high) * self._shares[low:high]
            drift = leverage[..., None] * (self._steps[low:high] @ ahead[1:] - ahead[1:])
            # What one who is at risk from each step on, and never moves, takes from the estimate.
            onward = np.cumsum(np.pad(drift, ((0, 1), (0, 0), (0, 0)))[::-1], axis=0)[::-1]
            carry = np.vstack([ahead[0], np.eye(width)[size:]])
            held[:width] = np.matmul(np.vstack([carry, -onward[0, moving]]).T, held, out=fresh)
            values = values @ carry

            own, sources = opening[k], stays.source[opening[k]]
            change = -onward[sets.first[own] - low, sources]
            self._add(held, own, np.hstack([change, sources[:, None] == moving]))
            own, sources = closing[k], stays.source[closing[k]]
            after, targets = sets.last[own] - low, stays.target[own]
            jumps = ahead[after, np.where(targets < 0, sources, targets)] - ahead[after, sources]
            change = onward[after, sources] + leverage[after - 1, sources, None] * jumps
            self._add(held, own, np.hstack([change, -1.0 * (sources[:, None] == moving)]))

            found = values[-size:] if durations else np.minimum(values, 1.0)
            if unseen or values[:size] @ (time > ends * (1 + 1e-12)) > 1e-12:
                yield AtTime(found * np.nan, np.full((size, max(count, 1)), np.nan))
            else:
                yield AtTime(found, held[width - size : width])

    def _add(self, held: Floats, stays: Ints, changes: Floats) -> None:
        units, changes = self._unit[stays], changes.T * self._scaled[stays]
        for row, own in zip(held, changes, strict=False):
            np.add.at(row, units, own)

    def _before(self, probabilities: Floats, low: int, high: int) -> Floats:
        """The probabilities before each of these steps."""
        found = np.tile(probabilities, (high - low, 1))
        for now, step, following in zip(found, self._steps[low:high], found[1:], strict=False):
            np.dot(now, step, out=following)
        return found

    def _ahead(self, low: int, high: int, begins: float, ends: float, durations: bool) -> Floats:
        """From the probabilities before each of these steps, and after the last, to the results."""
        size, spans = self._states, np.diff([begins, *self._sets.times[low:high], ends])
        found = np.zeros((high - low + 1, size, size * (1 + durations)))
        found[-1, :, :size] = np.eye(size)
        if durations:
            found[:, :, size:] = spans[:, None, None] * np.eye(size)
        backwards, steps = found[::-1], self._steps[low:high][::-1]
        for later, step, now in zip(backwards, steps, backwards[1:], strict=False):
            now += np.dot(step, later)
        return found


def _by_interval(stays: Ints, steps: Ints, edges: Ints) -> list[Ints]:
    """These stays, by the interval between the edges that holds their step."""
    interval = np.searchsorted(edges, steps[stays], side="right") - 1
    order = np.argsort(interval.astype(np.min_scalar_type(len(edges))), kind="stable")
    return np.split(stays[order], np.cumsum(np.bincount(interval, minlength=len(edges))))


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
