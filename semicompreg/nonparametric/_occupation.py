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
from semicompreg._util._times import just_after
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
            self._present = stays.start <= just_after(start)
            if not self._present.any():
                self._present = sets.first == 0
            self._mass = weight[self._present].sum()
            self._first = np.bincount(stays.source, weight * self._present, states) / self._mass
        warn_if_thin(sets, (self._first[stays.source] > 0) * units.counts[stays.subject])

        source, target = stays.source[sets.event], stays.target[sets.event]
        self._moving = np.flatnonzero(np.bincount(source, minlength=states))
        #: Event times x states: one over the weight at risk, where anyone leaves the state then.
        self._shares = np.zeros((len(sets.times), states))
        for state in self._moving:
            slots = sets.slot[source == state]
            self._shares[slots, state] = 1 / sets.at_risk(weight * (stays.source == state))[slots]
        self._steps = np.zeros((len(sets.times), states, states))
        diagonal = np.arange(states)
        flows = weight[sets.event] * self._shares[sets.slot, source]
        np.add.at(self._steps, (sets.slot, source, target), flows)
        self._steps[:, diagonal, diagonal] = np.maximum(1 - self._steps.sum(axis=2), 0.0)

    def _ends(self, moves: Mask) -> Floats:
        """For each state, the time after which nothing is known of those who are in it.

        That is the end of all follow-up, since a state can be empty for a while by chance. But one
        that cannot be entered has its own end, and a final state has none.
        """
        stays = self._stays
        ends = np.full(self._states, self._start)
        np.maximum.at(ends, stays.source, stays.stop)
        ends[moves.any(axis=0)] = ends.max()
        return np.where(moves.any(axis=1), ends, np.inf)

    def at(self, times: Floats, durations: bool, moves: Mask) -> Iterator[AtTime]:
        """The estimates and influences at each of some increasing times.

        They are NaN past the end of follow-up, if anyone is left, and from a state in which no
        one was seen. ``moves`` says which states lead to which.
        """
        absorbing = ~moves.any(axis=1)
        ends = self._ends(moves)
        stays, sets, moving = self._stays, self._sets, self._moving
        size = self._states
        width = 2 * size if durations else size
        count = len(self.units)
        # The influences, and then each unit's weight at risk in each state that can be left.
        running = np.zeros((width + len(moving), count))
        scratch = np.empty((width, count))
        if self._present.any():
            rows = np.flatnonzero(self._present)
            self._add(running, rows, (np.eye(size)[stays.source[rows]] - self._first) / self._mass)
        seen = np.flatnonzero((sets.last > sets.first) & np.isin(stays.source, moving))
        edges = np.append(0, sets.reached(times))
        opening = by_interval(seen, sets.first, edges)
        closing = by_interval(seen, sets.last - 1, edges)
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
            running[:width] = np.matmul(
                np.vstack([carry, -onward[0, moving]]).T, running, out=scratch
            )
            values = values @ carry

            rows = opening[k]
            sources = stays.source[rows]
            change = -onward[sets.first[rows] - low, sources]
            self._add(running, rows, np.hstack([change, sources[:, None] == moving]))
            rows = closing[k]
            sources = stays.source[rows]
            after = sets.last[rows] - low
            targets = stays.target[rows]
            jumps = ahead[after, np.where(targets < 0, sources, targets)] - ahead[after, sources]
            change = onward[after, sources] + leverage[after - 1, sources, None] * jumps
            self._add(running, rows, np.hstack([change, -1.0 * (sources[:, None] == moving)]))

            estimates = values[-size:] if durations else np.minimum(values, 1.0)
            if unseen or values[:size] @ (time > just_after(ends)) > 1e-12:
                yield AtTime(estimates * np.nan, np.full((size, max(count, 1)), np.nan))
            else:
                yield AtTime(estimates, running[width - size : width])

    def _add(self, running: Floats, stays: Ints, changes: Floats) -> None:
        """Add each stay's weighted changes to the column of its unit."""
        units = self._unit[stays]
        changes = changes.T * self._scaled[stays]
        for row, change in zip(running, changes, strict=False):
            np.add.at(row, units, change)

    def _before(self, probabilities: Floats, low: int, high: int) -> Floats:
        """The probabilities before each of these steps."""
        before = np.tile(probabilities, (high - low, 1))
        for now, step, following in zip(before, self._steps[low:high], before[1:], strict=False):
            np.dot(now, step, out=following)
        return before

    def _ahead(self, low: int, high: int, begins: float, ends: float, durations: bool) -> Floats:
        """The linear maps to the results at ``ends``.

        There is one from the probabilities before each of these steps, and one from after the last.
        """
        size = self._states
        spans = np.diff([begins, *self._sets.times[low:high], ends])
        ahead = np.zeros((high - low + 1, size, 2 * size if durations else size))
        ahead[-1, :, :size] = np.eye(size)
        if durations:
            ahead[:, :, size:] = spans[:, None, None] * np.eye(size)
        backwards, steps = ahead[::-1], self._steps[low:high][::-1]
        for later, step, now in zip(backwards, steps, backwards[1:], strict=False):
            now += np.dot(step, later)
        return ahead


def by_interval(stays: Ints, steps: Ints, edges: Ints) -> list[Ints]:
    """These stays, by the interval between the edges that holds their step."""
    interval = np.searchsorted(edges, steps[stays], side="right") - 1
    order = np.argsort(interval.astype(np.min_scalar_type(len(edges))), kind="stable")
    return np.split(stays[order], np.cumsum(np.bincount(interval, minlength=len(edges))))


def is_one_cluster(units: Units, rows: Ints) -> bool:
    """Whether these rows are all in one cluster, and so have no robust error. It warns if so."""
    if units.clusters is None or not len(rows) or np.ptp(units.unit[rows]):
        return False
    warn(
        "Some standard errors are NaN, since all who are at risk in a group are in one cluster, "
        "and it takes several to show a scatter. Merge groups, or leave out cluster=.",
        DataWarning,
    )
    return True


def warn_if_thin(sets: RiskSets, counts: Floats) -> None:
    at_risk, leaving = sets.at_risk(counts), sets.at_events(counts)
    later = np.maximum.accumulate(at_risk[::-1])[::-1]
    thin = np.flatnonzero((leaving > 0) & (at_risk < 10) & (later > 5 * at_risk))
    if len(thin):
        warn(
            f"Only {at_risk[thin[0]]:.0f} are at risk of the event at {sets.times[thin[0]]:g}, "
            "before most have entered, and that step carries into every later estimate. "
            f"Set start= beyond {sets.times[thin[-1]]:g}.",
            DataWarning,
        )
