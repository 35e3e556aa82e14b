"""Which way the times were rounded, from the events in the first and the last unit.

Rounding up leaves no event at time 0. Rounding down gives that time a whole unit of events, and
rounding to the nearest gives it half of one. At a common end of follow-up it is the reverse.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.stats import binom

from semicompreg._util._types import Floats, Ints, Mask

#: For each direction, how far before its recorded value the unit of a time begins.
BEFORE = {"up": 1.0, "nearest": 0.5, "down": 0.0}
#: The prior chance that a common end of follow-up is itself a whole number of units.
_WHOLE_END = 0.7


class LifeTable(NamedTuple):
    """Counts for each whole number of units."""

    events: Floats
    censored: Floats

    @classmethod
    def of(cls, units: Ints, event: Mask) -> Self:
        return cls(np.bincount(units, event), np.bincount(units, ~event))

    @property
    def at_risk(self) -> Floats:
        return np.cumsum((self.events + self.censored)[::-1])[::-1]

    @property
    def planned_ends(self) -> Mask:
        """Where so many more are censored than on either side that it was by design."""
        beside = np.maximum(np.append(np.inf, self.censored[:-1]), np.append(self.censored[1:], 0))
        return self.censored > 1.5 * beside + 3 * np.sqrt(beside + 1)

    @property
    def last_two(self) -> tuple[float, float, float]:
        """The events of the last unit and of the one before, and the ratio of those at risk."""
        return self.events[-1], self.events[-2], self.at_risk[-1] / self.at_risk[-2]


def odds_of_down(table: LifeTable, from_origin: bool) -> float:
    """The log odds that times were rounded down, and not to the nearest unit."""
    if len(table.events) < 3:
        return 0.0
    # A hazard may be steep at the origin, but has no reason to be so at a late entry.
    spread = 0.5 if from_origin else 0.1
    odds = _best_fit(table, BEFORE["down"], spread) - _best_fit(table, BEFORE["nearest"], spread)
    if table.planned_ends[-1]:
        last, previous, ratio = table.last_two
        anywhere = (1 - _WHOLE_END) * min(2 / (last + previous + 1), 1)
        half = binom.pmf(last, last + previous, ratio / (2 + ratio))
        odds += np.log((_WHOLE_END * (last == 0) + anywhere) / (_WHOLE_END * half + anywhere))
    return float(odds)


def _best_fit(table: LifeTable, before: float, spread: float) -> float:
    """The highest log posterior of a Weibull hazard that may bend, in all units but the last."""
    events = table.events[:-1]
    spared = (table.at_risk - table.censored * ~table.planned_ends / 2)[:-1] - events
    edges = np.maximum(np.arange(len(events) + 1) - before, 0)
    middle = (edges[1:] + edges[:-1]) / 2
    bends = np.column_stack([np.log1p(middle / 4), middle / edges[-1]])
    crude = np.log(events.sum() / (spared + events).sum())

    def loss(point: Floats) -> float:
        point = np.clip(point, -5, 5)
        widths = np.diff(edges ** np.exp(min(point[1], 2)))
        hazard = widths * np.exp(crude + point[0] + bends @ point[2:])
        fit = events @ np.log(-np.expm1(-hazard)) - spared @ hazard
        return float(((point[1] / spread) ** 2 + point[2:] @ point[2:]) / 2 - fit) / events.sum()

    return -float(minimize(loss, np.zeros(4), method="BFGS", tol=1e-7).fun) * events.sum()
