"""The chance of being under observation at each time, up to a factor, and its derivatives.

It is the number at risk over the Kaplan-Meier estimate of not yet having left by an event. Without
late entry that is the Kaplan-Meier estimate of censoring in which events leave first. Each group of
subjects has its own, which is constant in the cells between its entries and exits.
"""

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric._risk_sets import Ranks


def sums_before(values: Floats) -> Floats:
    """0, and then the running sums."""
    running = np.zeros(len(values) + 1)
    np.cumsum(values, out=running[1:])
    return running


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and the place of each. Few possible keys need no sort."""
    if keys.max() > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.bincount(keys) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


class ChanceFollowed:
    def __init__(self, ranks: Ranks, leaves: Mask, group: Ints, weights: Floats) -> None:
        """Each spell has its ``ranks``, and either ``leaves`` by an event or is censored."""
        self._width = ranks.size + 1
        starts = np.minimum(ranks.start, ranks.stop - 1)
        self._ends, place = _distinct(
            np.concatenate([self._key(group, starts), self._key(group, ranks.stop)])
        )
        #: A spell is in the cells ``first <= c <= last``. Cell c ends at the c-th of the ends.
        self._first, self._last = place[: len(group)] + 1, place[len(group) :]
        self._leaves = leaves
        present = self._in_cells(np.ones(len(group)))
        leaving = self._leaving(np.ones(len(group)))
        self._at_risk = np.where(present > 0, self._in_cells(weights), np.inf)
        left = self._leaving(weights)
        self._staying = np.where(present > leaving, self._at_risk - left, np.inf)
        self._hazard = np.where(present > leaving, left / self._at_risk, 0.0)

        of_cell = np.append(self._ends // self._width, group.max())
        log_survival = sums_before(np.log1p(-self._hazard))[:-1]
        log_survival -= log_survival[np.searchsorted(of_cell, of_cell)]
        #: The chance in each cell.
        self.values = np.where(present > 0, self._at_risk, 0.0) / np.exp(log_survival)
        # Once all have left by events, no censoring is seen, so the chance stays as it was.
        emptied = np.flatnonzero((present == leaving) & (leaving > 0))
        self._emptied = np.full(group.max() + 1, len(present))
        np.minimum.at(self._emptied, of_cell[emptied], emptied)

    def _key(self, group: Ints, rank: Ints) -> Ints:
        return group * self._width + rank + 1

    def _in_cells(self, values: Floats) -> Floats:
        size = len(self._ends) + 2
        change = np.bincount(self._last + 1, values, size) - np.bincount(self._first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def _leaving(self, values: Floats) -> Floats:
        return np.bincount(self._last, values * self._leaves, len(self._ends) + 1)

    def cell_at(self, group: Ints, rank: Ints) -> Ints:
        """The cell whose value holds for each group just before the time of each rank."""
        cell = np.searchsorted(self._ends, self._key(group, rank))
        return np.minimum(cell, self._emptied[group])

    def cell_of_exit(self, spells: Ints, group: Ints) -> Ints:
        """The cell in which each of these spells, of these groups, ends."""
        return np.minimum(self._last[spells], self._emptied[group])

    def by_cell(self, changes: Floats) -> Floats:
        """How each log chance moves with the spells' weights, up to a constant in its group."""
        at_risk = self._in_cells(changes)
        steps = (self._leaving(changes) - at_risk * self._hazard) / self._staying
        return at_risk / self._at_risk + sums_before(steps)[:-1]

    def by_spell(self, coefficients: Floats) -> Floats:
        """The transpose: how a sum of log chances moves with each spell's weight.

        The ``coefficients`` of a group's cells add up to 0, as they do for ratios.
        """
        later = sums_before(coefficients[::-1])[-2::-1] / self._staying
        running = sums_before(coefficients / self._at_risk - later * self._hazard)
        return running[self._last + 1] - running[self._first] + self._leaves * later[self._last]
