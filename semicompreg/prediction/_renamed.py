"""A solver for one graph of states, made to answer for another."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import OccupationSolver, Solver, StateSum, StateSums


class RenamedSolver(OccupationSolver):
    def __init__(
        self,
        solver: Solver,
        graph: StateGraph,
        state: int,
        *,
        transitions: Sequence[int],
        translate: Callable[[StateSum], StateSum],
    ) -> None:
        """``transitions`` has the number of the curve for each of the ``solver``'s transitions.

        ``translate`` takes a set of the ``graph``'s states to the solver's.
        """
        self.graph, self.state = graph, state
        self._solver, self._transitions, self._translate = solver, transitions, translate

    def _answers(
        self, method: Callable[..., Columns], sums: StateSums, curves: list[Curve], theta: Any
    ) -> Columns:
        translated = {label: self._translate(column) for label, column in sums.items()}
        columns = method(translated, [curves[k] for k in self._transitions], theta)
        if all(values.ndim == 2 for values in columns.values()):
            return columns
        # These are derivatives, each of which is added to that in the parameter behind it.
        starts = np.cumsum([0, *(len(curve.params) for curve in curves)])
        behind = np.concatenate([np.arange(starts[k], starts[k + 1]) for k in self._transitions])
        return {label: slopes @ np.eye(starts[-1])[behind] for label, slopes in columns.items()}

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        return self._answers(self._solver.probabilities, sums, curves, theta)

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        return self._answers(self._solver.expected_times, sums, curves, theta)

    @property
    def error(self) -> float:
        return self._solver.error

    def for_derivatives(self) -> Self | None:
        solver = self._solver.for_derivatives()
        if solver is None:
            return None
        twin = copy.copy(self)
        twin._solver = solver
        return twin
