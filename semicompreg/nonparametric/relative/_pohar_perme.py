"""Net survival by the estimator of Pohar Perme, Stare and Esteve.

Each subject at risk has the weight w(t), one over their survival in the life table. With W the sum
of those weights, the curve falls at a death by the share of W that dies. Between exits it grows as
W does, which is the exact integral of the population's weighted hazard.

The weights are exact at some nodes, and linear between them. So a step between two nodes costs one
pass over those at risk, however many of them leave within it.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric.relative._cohort import FollowedRows
from semicompreg.nonparametric.relative._expected import Curves

#: The estimate is unknown once no one was at risk for this share of the time.
_UNOBSERVED = 0.01


class _AtRisk(NamedTuple):
    """Those at risk at any time in one step, whose time is rescaled to run from 0 to 1."""

    #: Their weights at its start, and the growth of those by its end.
    level: Floats
    growth: Floats
    sampling: Floats
    #: Those who enter or leave within it: their positions, when they do so, and whether they die.
    moving: Ints
    entry: Floats
    exit: Floats
    dies: Mask


class _Step:
    """The totals between the entries and exits of one step."""

    def __init__(self, rows: _AtRisk) -> None:
        self._rows = rows
        moving = rows.moving
        moments = np.concatenate([rows.entry, rows.exit, [0.0, 1.0]])
        self._points, place = np.unique(moments, return_inverse=True)
        self._first, self._last = place[: len(moving)], place[len(moving) : -2]
        staying = rows.sampling.copy()
        staying[moving] = 0.0

        def totals(values: Floats) -> Floats:
            return staying @ values + self._of_moving(rows.sampling[moving] * values[moving])

        level, growth = totals(rows.level), totals(rows.growth)
        is_empty = len(staying) - len(moving) + self._of_moving(np.ones(len(moving))) < 0.5
        #: W at the two ends of each interval between the points.
        self._opening = np.where(is_empty, np.inf, level + growth * self._points[:-1])
        self._closing = np.where(is_empty, np.inf, level + growth * self._points[1:])
        self._rise = growth * np.diff(self._points) / self._opening
        dead = moving[rows.dies]
        at_death = rows.level[dead] + rows.growth[dead] * rows.exit[rows.dies]
        self._slot = self._last[rows.dies] - 1
        #: Each death's weight over W.
        self._share = at_death / self._closing[self._slot]
        self._fall = np.bincount(self._slot, rows.sampling[dead] * self._share, len(level))
        self._fall[self._fall > 1 - 1e-10] = 1.0
        #: What the curve is multiplied by, the variance of its logarithm, and the time unobserved.
        self.factor = np.prod((1 + self._rise) * (1 - self._fall))
        self.variance = rows.sampling[dead] @ self._share**2
        self.unobserved = np.diff(self._points) @ is_empty

    def _of_moving(self, values: Floats) -> Floats:
        """In each interval, the sum of these values over those of the moving who are at risk."""
        size = len(self._points)
        change = np.bincount(self._last, values, size) - np.bincount(self._first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def influences(self) -> Floats:
        """The derivative of the net cumulative hazard in each one's sampling weight."""
        rows, begins, ends = self._rows, self._points[:-1], self._points[1:]
        per_survivor = 1 / np.where(self._fall < 1, 1 - self._fall, np.inf)
        at_end = per_survivor / self._closing
        parts = np.zeros(len(rows.level))
        for values, by_interval in (
            (rows.level, 1 / self._opening - at_end),
            (rows.growth, begins / self._opening - ends * at_end),
        ):
            running = np.append(0.0, np.cumsum(by_interval))
            sums = np.full(len(values), running[-1])
            sums[rows.moving] = running[self._last] - running[self._first]
            parts += values * sums
        parts[rows.moving[rows.dies]] += self._share * per_survivor[self._slot]
        return parts


def pohar_perme(cohort: FollowedRows, start: float, times: Floats) -> Curves:
    """The estimate at the increasing times. The cohort is in the order of its exits."""
    last = cohort.exit[-1]
    nodes = cohort.nodes(start, np.minimum(times, last))
    at_start = cohort.rates.since_birth(start)
    opens = nodes[np.searchsorted(nodes, cohort.entry, "right") - 1]
    level = np.exp(cohort.rates.since_birth(opens) - at_start)
    sampling, robust = cohort.weights, cohort.units.robust
    totals = cohort.units.totals(cohort.row) if robust else None
    is_late = (cohort.entry > start).any()
    is_wanted = np.isin(nodes, np.minimum(times, last))
    everyone, influence = np.arange(len(level)), np.zeros(len(level))
    survival, variance, unobserved = np.ones(len(nodes)), *np.zeros((2, len(nodes)))
    for j in range(1, len(nodes)):
        left, right = nodes[j - 1], nodes[j]
        rows: Ints | slice = slice(np.searchsorted(cohort.exit, left, "right"), None)
        if is_late:
            rows = everyone[rows][cohort.entry[rows] < right]
        entry, exit_ = cohort.entry[rows], cohort.exit[rows]
        moving = np.flatnonzero((entry > left) | (exit_ <= right))
        grown = np.exp(cohort.rates.take(rows).since_birth(right) - at_start[rows])
        at_risk = _AtRisk(
            level=level[rows],
            growth=grown - level[rows],
            sampling=sampling[rows],
            moving=moving,
            entry=np.maximum((entry[moving] - left) / (right - left), 0.0),
            exit=np.minimum((exit_[moving] - left) / (right - left), 1.0),
            dies=cohort.dead[rows][moving] & (exit_[moving] <= right),
        )
        step = _Step(at_risk)
        survival[j] = survival[j - 1] * step.factor
        unobserved[j] = unobserved[j - 1] + step.unobserved * (right - left)
        if totals is None:
            variance[j] = variance[j - 1] + step.variance
        else:
            influence[rows] += step.influences()
            variance[j] = np.sum((totals @ influence) ** 2) if is_wanted[j] else np.nan
        level[rows] = grown
    # A curve that reaches 0 before others enter has only run out of subjects.
    is_lost = (survival == 0) & (nodes < last)
    survival[np.maximum.accumulate(is_lost) | (unobserved > _UNOBSERVED * (nodes - start))] = np.nan
    place = np.searchsorted(nodes, np.minimum(times, last))
    values = np.where(times > last, np.nan, survival[place])
    return values[:, None], (values * np.sqrt(variance[place]))[:, None]
