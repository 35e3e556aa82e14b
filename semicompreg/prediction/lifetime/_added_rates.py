"""The hazards of a fit in which death is a population's rate plus an excess."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSums


class AddedRates(Solver):
    """It gives hazards, and no occupation of states."""

    def __init__(self, excess: Solver, times: Floats, at_risk_from: Mapping[str, float]) -> None:
        """``at_risk_from`` has each hazard of death, and the time from which it accumulates."""
        self.graph, self.state = excess.graph, excess.state
        self._excess, self._times, self._at_risk_from = excess, times, at_risk_from

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("The occupation of states comes from a WeightedSolver.")

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("The occupation of states comes from a WeightedSolver.")

    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        population = curves[0].population
        assert population is not None
        columns = self._excess.hazards(curves, theta)
        for name in columns.keys() & self._at_risk_from.keys():
            columns[name] = columns[name] + population.rate(self._times[None])
        return columns

    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        population = curves[0].population
        assert population is not None
        columns = self._excess.cumulative_hazards(curves, theta)
        for name, first in self._at_risk_from.items():
            if name in columns:
                stops = np.maximum(self._times, first)[None]
                columns[name] = columns[name] + population.cumulative(first, stops)
        return columns

    @property
    def error(self) -> float:
        return self._excess.error

    def for_derivatives(self) -> Solver | None:
        """The population's rate has no parameters."""
        return self._excess.for_derivatives()
