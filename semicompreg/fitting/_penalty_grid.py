"""Choosing penalties from a grid, by the AIC."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.fitting._problem import Problem
from semicompreg.likelihood._penalty import Penalty, share_of

#: Half powers of ten.
GRID = 10.0 ** np.arange(-2, 6.1, 0.5)
#: For each penalty, its position in the grid.
GridChoice = tuple[int, ...]


class PenaltySearch:
    """One value for all the penalties searched first, and then each on its own until none improves.

    The default grid is tried at every other value, and then beside the best.
    """

    def __init__(
        self,
        problem: Problem,
        penalties: Sequence[Penalty],
        values: Floats,
        units: float,
        grid: Floats | None = None,
        cost: float = 1.0,
    ) -> None:
        """The penalties whose ``values`` are NaN are searched, and the others keep them.

        ``cost`` is what a parameter gains in log-likelihood by chance, against its usual gain.
        """
        self._cost = cost
        self._problem, self._penalties, self._units = problem, penalties, units
        self._values, self._free = values, np.isnan(values)
        self._grid: Floats = GRID if grid is None else grid
        self._stride = 2 if grid is None else 1
        #: For each choice: log-likelihood, edf, AIC and convergence; and the maximum.
        self._rows: dict[GridChoice, tuple[float, float, float, bool]] = {}
        self._points: dict[GridChoice, Floats] = {}

    def run(self) -> tuple[Floats, pd.DataFrame, Floats]:
        """The penalties tried and a table of their fits, best first; and the best parameters."""
        coarse, count = range(0, len(self._grid), self._stride), int(self._free.sum())
        best = min(((place,) * count for place in coarse[::-1]), key=self._aic)
        for places, reach in ((coarse, np.inf), (range(len(self._grid)), 1)):
            before = None
            while best != before:
                before = best
                for j in range(count):
                    near = sorted(places, key=lambda place: abs(place - best[j]))
                    others = [
                        (*best[:j], p, *best[j + 1 :]) for p in near if abs(p - best[j]) <= reach
                    ]
                    best = min([best, *others], key=self._aic)
        order = sorted(self._rows, key=self._aic)
        table = pd.DataFrame(
            [self._rows[key] for key in order], columns=["llf", "edf", "aic", "converged"]
        )
        start = self._points.get(order[0], self._problem.coordinates.start())
        return np.array([self._tried(key) for key in order]), table, start

    def _tried(self, choice: GridChoice) -> Floats:
        values = self._values.copy()
        values[self._free] = self._grid[list(choice)]
        return values

    def _aic(self, choice: GridChoice) -> float:
        if choice not in self._rows:
            self._fit(choice)
        *_, aic, converged = self._rows[choice]
        return aic if converged else np.inf

    def _fit(self, choice: GridChoice) -> None:
        problem = self._problem.penalised(
            share_of(self._penalties, self._tried(choice), self._units)
        )
        near = min(self._points, key=lambda k: np.abs(np.subtract(k, choice)).sum(), default=None)
        found = problem.climb(
            problem.coordinates.start() if near is None else self._points[near], 200
        )
        llf = found.at.value * problem.scale + problem.penalty_at(found.x)
        held = len(problem.held.rows) if problem.held else 0
        edf = len(found.x) - problem.shrinkage(found) - held
        self._rows[choice] = llf, edf, 2 * (self._cost * edf - llf), found.converged
        if found.converged and not found.flat.size:  # a point near infinity is a poor start
            self._points[choice] = found.x
