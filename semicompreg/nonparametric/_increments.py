"""The jumps of the Nelson-Aalen estimate of one transition, and sums of them."""

from collections.abc import Callable

import numpy as np

from semicompreg._util._times import just_after
from semicompreg._util._types import Floats
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Stays
from semicompreg.nonparametric._occupation import is_one_cluster
from semicompreg.nonparametric._risk_sets import RiskSets

_CELLS = 4_000_000


class Increments:
    """The jumps of a Nelson-Aalen estimate for stays in one state, and their range of time."""

    def __init__(self, stays: Stays, target: int, units: Units, scale: float) -> None:
        self.subject, self.units = stays.subject, units
        self.sets = RiskSets(stays.start, stays.stop, stays.target == target, scale)
        weight = units.weights[stays.subject]
        self.at_risk = self.sets.at_risk(weight)
        self.jump = self.sets.at_events(weight) / self.at_risk
        self.first = stays.start.min(initial=np.inf)
        self.last = stays.stop.max(initial=-np.inf)

    def _sums(self, kernel: Callable[[slice], Floats], size: int) -> tuple[Floats, Floats]:
        """Weighted sums of the jumps, with their errors. ``kernel`` gives event times x sums.

        With weights or clusters the errors are the infinitesimal jackknife's. The usual ones
        count only the events, and leave out the noise of a weighted risk set.
        """
        sets = self.sets
        value, variance = np.zeros((2, size))
        by_unit = self.units.totals(self.subject) if self.units.robust else None
        chunk = max(_CELLS // max(len(self.subject), 1), 1)
        for first in range(0, size, chunk):
            block = slice(first, first + chunk)
            weights = kernel(block)
            value[block] = self.jump @ weights
            if by_unit is None:
                variance[block] = self.jump / self.at_risk @ weights**2
                continue
            weights = weights / self.at_risk[:, None]
            influence = -sets.over_spells(weights * self.jump[:, None])
            influence[sets.event] += weights[sets.slot]
            variance[block] = ((by_unit @ influence) ** 2).sum(axis=0)
        if is_one_cluster(self.units, self.subject):
            variance[:] = np.nan
        return value, np.sqrt(variance)

    def cumulative(self, times: Floats) -> tuple[Floats, Floats]:
        reached = self.sets.reached(times)
        events = np.arange(len(self.jump))[:, None]
        value, error = self._sums(lambda block: 1.0 * (events < reached[block]), len(times))
        beyond = times > just_after(self.last)
        return np.where(beyond, np.nan, value), np.where(beyond, np.nan, error)

    def smoothed(self, times: Floats, bandwidth: float | None) -> tuple[Floats, Floats]:
        """The hazard and its error, by Epanechnikov's kernel.

        Near the ends, the kernel is rescaled to the part that has data.
        """
        events = self.sets.times
        if bandwidth is None:
            if len(events) < 2:
                return np.full(len(times), np.nan), np.full(len(times), np.nan)
            counts = self.sets.at_events(self.units.counts[self.subject])
            spread = np.sqrt(np.cov(events, fweights=counts.astype(int)))
            bandwidth = float(2.34 * spread * counts.sum() ** -0.2)
        inside = (times >= self.first) & (times <= self.last)
        at = times[inside]
        ends = np.clip((np.array([[self.first], [self.last]]) - at) / bandwidth, -1, 1)
        mass = bandwidth * np.diff(ends - ends**3 / 3, axis=0)[0]

        def kernel(block: slice) -> Floats:
            return np.maximum(1 - ((events[:, None] - at[block]) / bandwidth) ** 2, 0) / mass[block]

        value, error = np.full((2, len(times)), np.nan)
        value[inside], error[inside] = self._sums(kernel, len(at))
        return value, error
