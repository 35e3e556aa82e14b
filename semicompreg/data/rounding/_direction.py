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


class ExitTable(NamedTuple):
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
        previous = np.append(np.inf, self.censored[:-1])
        following = np.append(self.censored[1:], 0)
        first = int(np.argmax(self.events + self.censored > 0))
        if 0 < first < len(following) - 1:
            # No unit comes before this one, so it is held to the next one's rate of censoring.
            previous[first] = following[first] * self.at_risk[first] / self.at_risk[first + 1]
        neighbours = np.maximum(previous, following)
        return self.censored > 1.5 * neighbours + 3 * np.sqrt(neighbours + 1)

    @property
    def last_ratio_at_risk(self) -> float:
        """The number at risk in the last unit, over that in the one before."""
        return self.at_risk[-1] / self.at_risk[-2]


def log_odds_of_down(table: ExitTable, from_origin: bool) -> float:
    """The log odds that times were rounded down, and not to the nearest unit."""
    if len(table.events) < 3:
        return 0.0
    # A hazard may be steep at the origin, but has no reason to be so at a late entry.
    shape_sd = 0.5 if from_origin else 0.1
    if_down = _best_log_posterior(table, BEFORE["down"], shape_sd)
    if_nearest = _best_log_posterior(table, BEFORE["nearest"], shape_sd)
    log_odds = if_down - if_nearest
    if table.planned_ends[-1]:
        # An end at a whole number leaves the last unit no events if times were rounded down, and
        # half a unit of them otherwise. Any other end may leave it any number.
        previous, last = table.events[-2:]
        ratio = table.last_ratio_at_risk
        anywhere = (1 - _WHOLE_END) * min(2 / (last + previous + 1), 1)
        chance_if_down = _WHOLE_END + anywhere if last == 0 else anywhere
        half_a_unit = binom.pmf(last, last + previous, ratio / (2 + ratio))
        log_odds += np.log(chance_if_down / (_WHOLE_END * half_a_unit + anywhere))
    return float(log_odds)


def _best_log_posterior(table: ExitTable, before: float, shape_sd: float) -> float:
    """The highest log posterior of a Weibull hazard that may bend, in all units but the last.

    ``shape_sd`` is the standard deviation of the prior for the logarithm of its shape.
    """
    events = table.events[:-1]
    survivors = (table.at_risk - table.censored * ~table.planned_ends / 2)[:-1] - events
    edges = np.maximum(np.arange(len(events) + 1) - before, 0)
    middle = (edges[1:] + edges[:-1]) / 2
    bends = np.column_stack([np.log1p(middle / 4), middle / edges[-1]])
    log_crude_rate = np.log(events.sum() / (survivors + events).sum())

    def loss(point: Floats) -> float:
        point = np.clip(point, -5, 5)
        widths = np.diff(edges ** np.exp(min(point[1], 2)))
        hazard = widths * np.exp(log_crude_rate + point[0] + bends @ point[2:])
        loglike = events @ np.log(-np.expm1(-hazard)) - survivors @ hazard
        penalty = ((point[1] / shape_sd) ** 2 + point[2:] @ point[2:]) / 2
        return float(penalty - loglike) / events.sum()

    return -float(minimize(loss, np.zeros(4), method="BFGS", tol=1e-7).fun) * events.sum()
