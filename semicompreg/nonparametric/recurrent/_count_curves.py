"""The mean number of events in one group, its survival, and each unit's influence on them.

The mean is the sum of S(s-) dN(s) / Y(s). Every influence is a combination of three sums over a
unit's rows: of its events' residuals, and of its deaths' residuals with and without a weight. A
row adds to those only as it opens and closes, so the work is the rows, plus the units times the
times that are asked for.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semicompreg._util._reference import Reference
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Stays
from semicompreg.nonparametric._occupation import AtTime, by_interval, is_one_cluster, warn_if_thin
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric.recurrent._observed import has_death, has_event
from semicompreg.reporting._captions import RiskSet

QUANTITIES = ["events", "alive", "time_alive", "while_alive_rate"]
#: A count has no estimate if no one was at risk for more than this share of the time alive.
UNWATCHED = 0.02


class CountCurves:
    def __init__(self, stays: Stays, person: Ints, units: Units, start: float) -> None:
        """``person`` and ``units`` are by row of the sample. No stay begins before ``start``."""
        self._start = start
        rows = stays.subject
        weights, counts = units.weights[rows], units.counts[rows]
        self.risk_set = RiskSet(stays.start, stays.stop, counts, start)
        self.reference: Reference = units.among(rows).reference
        self._has_errors = not is_one_cluster(units, rows)
        #: The independent units that have stays here.
        self.units: Ints
        self._unit, self.units = pd.factorize(units.unit[rows])
        # A cluster's size is that in people, since their rows are as many as their events.
        _, firsts, whose = np.unique(person[rows], return_index=True, return_inverse=True)
        self._scaled = weights * (units.scaled_weights(rows[firsts]) / weights[firsts])[whose]

        self._sets = sets = RiskSets(stays.start, stays.stop, stays.target >= 0)
        warn_if_thin(sets, counts)
        event, death = has_event(stays), has_death(stays)
        at_risk, dying = sets.at_risk(weights), sets.at_events(weights * death)
        anyone_left = sets.at_risk(np.ones(len(rows))) > sets.at_events(1.0 * death)
        hazard = np.where(anyone_left, dying / at_risk, 1.0)
        #: These are at the start, and then after each event time.
        self._times = np.append(start, sets.times)
        self._alive = np.append(1.0, np.cumprod(1 - hazard))
        jumps = self._alive[:-1] * sets.at_events(weights * event) / at_risk
        self._mean = np.append(0.0, np.cumsum(jumps))
        self._lived = np.append(0.0, np.cumsum(self._alive[:-1] * np.diff(self._times)))

        # A death at u lowers log S from then on, and so each quantity by what it gains after u.
        share = np.divide(1, at_risk - dying, out=np.zeros(len(dying)), where=anyone_left)
        of_death = share * np.array([self._mean[1:], np.ones(len(share)), self._lived[1:]])
        expected = of_death * hazard
        expected[0] += jumps / at_risk
        #: Sums x times: what someone who was always at risk would be expected to add up.
        self._expected = np.pad(np.cumsum(expected, axis=1), ((0, 0), (1, 0)))
        #: Sums x stays: what the way that each ends adds.
        self._ending = np.zeros((3, len(rows)))
        self._ending[:, sets.event] = of_death[:, sets.slot] * death[sets.event]
        self._ending[0, sets.event] += (self._alive[:-1] / at_risk)[sets.slot] * event[sets.event]

        order = np.argsort(stays.start)
        ends = np.append(start, np.maximum.accumulate(stays.stop[order]))
        is_empty = stays.start[order] > just_after(ends[:-1])
        #: The stretches before the end of follow-up in which no one was at risk.
        self._empty = ends[:-1][is_empty], stays.start[order][is_empty]
        self._end = ends[-1]

    def _time_alive(self, times: Floats) -> Floats:
        step = self._sets.reached(times)
        return self._lived[step] + self._alive[step] * np.maximum(times - self._times[step], 0)

    def is_unwatched(self, times: Floats) -> Mask:
        """Whether each time rests on a material stretch in which no one was at risk."""
        if not len(self._empty[0]):
            return np.zeros(len(times), dtype=bool)
        edges = np.column_stack([self._time_alive(ends) for ends in self._empty])
        lengths = edges[:, 1] - edges[:, 0]
        totals = np.cumsum(lengths)
        lived = self._time_alive(times)
        unwatched = np.interp(lived, edges.ravel(), np.ravel([totals - lengths, totals], "F"))
        return unwatched > UNWATCHED * lived

    @property
    def watched_from(self) -> float:
        """The end of the longest stretch with no one at risk."""
        return float(self._empty[1][np.argmax(self._empty[1] - self._empty[0])])

    def at(self, times: Floats) -> Iterator[AtTime]:
        """The quantities and their influences, at each of some increasing times."""
        sets = self._sets
        steps = sets.reached(times)
        edges = np.append(0, steps)
        seen = np.flatnonzero(sets.last > sets.first)
        opening = by_interval(seen, sets.first, edges)
        closing = by_interval(seen, sets.last - 1, edges)
        is_beyond = (times > just_after(self._end)) & (self._alive[steps] > 0)
        is_unknown = is_beyond | self.is_unwatched(times)
        # The three sums but for what is expected of the open rows, and then the weight of those.
        running = np.zeros((4, len(self.units)))
        influence = np.empty((len(QUANTITIES), len(self.units)))
        for k, (step, lived) in enumerate(zip(steps, self._time_alive(times), strict=True)):
            rows = opening[k]
            self._add(running, rows, self._expected[:, sets.first[rows]], at_risk=1.0)
            rows = closing[k]
            changes = self._ending[:, rows] - self._expected[:, sets.last[rows]]
            self._add(running, rows, changes, at_risk=-1.0)

            mean, alive = self._mean[step], self._alive[step]
            rate = mean / lived if lived > 0 else np.nan
            of_sums = np.array([[1, -mean, 0], [0, -alive, 0], [0, -lived, 1], [0, 0, 0]])
            of_sums[3] = (of_sums[0] - rate * of_sums[2]) / (lived or np.nan)
            if is_unknown[k] or not self._has_errors:
                of_sums[:] = np.nan
            values = np.array([mean, alive, lived, rate])
            slopes = np.column_stack([of_sums, -of_sums @ self._expected[:, step]])
            np.matmul(slopes, running, out=influence)
            yield AtTime(values * np.nan if is_unknown[k] else values, influence)

    def _add(self, running: Floats, stays: Ints, changes: Floats, at_risk: float) -> None:
        units, scaled = self._unit[stays], self._scaled[stays]
        for row, change in zip(running, [*changes, at_risk], strict=True):
            np.add.at(row, units, change * scaled)
