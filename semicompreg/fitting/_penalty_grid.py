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
    """Tries one value for all the penalties, and then changes each in turn until none improves.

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
        self._problem = problem
        self._penalties = penalties
        self._units = units
        self._values = values
        self._free = np.isnan(values)
        self._grid: Floats = GRID if grid is None else grid
        self._stride = 2 if grid is None else 1
        #: For each choice: log-likelihood, edf, AIC and convergence; and the maximum.
        self._rows: dict[GridChoice, tuple[float, float, float, bool]] = {}
        self._points: dict[GridChoice, Floats] = {}

    def run(self) -> tuple[Floats, pd.DataFrame, Floats]:
        """The penalties tried and a table of their fits, best first; and the best parameters."""
        every = range(len(self._grid))
        coarse = every[:: self._stride]
        count = int(self._free.sum())
        best = min(((place,) * count for place in reversed(coarse)), key=self._aic)
        best = self._improved(best, coarse, reach=np.inf)
        self._improved(best, every, reach=1)
        order = sorted(self._rows, key=self._aic)
        table = pd.DataFrame(
            [self._rows[key] for key in order], columns=["llf", "edf", "aic", "converged"]
        )
        start = self._points.get(order[0], self._problem.coordinates.start())
        return np.array([self._tried(key) for key in order]), table, start

    def _improved(self, best: GridChoice, places: range, reach: float) -> GridChoice:
        """Move one penalty at a time to the best of the places within reach, until none moves."""
        before = None
        while best != before:
            before = best
            for j in range(len(best)):
                near = [place for place in places if abs(place - best[j]) <= reach]
                near.sort(key=lambda place: abs(place - best[j]))
                others = [(*best[:j], place, *best[j + 1 :]) for place in near]
                best = min([best, *others], key=self._aic)
        return best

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
        if self._points:
            nearest = min(self._points, key=lambda other: np.abs(np.subtract(other, choice)).sum())
            start = self._points[nearest]
        else:
            start = problem.coordinates.start()
        maximum = problem.maximize_from(start, maxiter=200)
        llf = maximum.at.value * problem.scale + problem.penalty_at(maximum.x)
        n_constraints = len(problem.user_constraints.rows) if problem.user_constraints else 0
        edf = len(maximum.x) - problem.shrinkage(maximum) - n_constraints
        self._rows[choice] = llf, edf, 2 * (self._cost * edf - llf), maximum.converged
        if maximum.converged and not maximum.flat.size:  # a point near infinity is a poor start
            self._points[choice] = maximum.x
