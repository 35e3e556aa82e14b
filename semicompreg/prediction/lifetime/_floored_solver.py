"""The solver for a floor of mortality. It chooses how fine its flow must be."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import OccupationSolver, StateSums
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES
from semicompreg.prediction.graph._mesh import TARGETS
from semicompreg.prediction.graph._occupancy import hazard_ahead
from semicompreg.prediction.lifetime._few_frailties import gaussian_rule
from semicompreg.prediction.lifetime._floored_flow import Floor, FlooredFlow

#: The most rows on which the fineness is chosen.
_PROBES = 12
#: At a fineness of 1, the nodes for the frailty.
_FRAILTIES = 16


class _Fineness(NamedTuple):
    cells: float = 1.0
    cohorts: float = 1.0
    frailties: float = 1.0


#: What each is multiplied by in a step, and the most that it can be.
_STEPS, _FINEST = _Fineness(2, 2, 1.5), _Fineness(32, 32, 7)


class FlooredSolver(OccupationSolver):
    """It gives the one measure that its ``Floor`` asks for."""

    def __init__(self, floor: Floor, probes: list[Curve], theta: float) -> None:
        self.graph, self.state = floor.graph, floor.history.state
        self._floor, self._probes = floor, _few(probes)
        self._flows: dict[tuple[float, float], FlooredFlow] = {}
        self._fineness = _Fineness()
        self._error = 0.0
        values = self._values(self._fineness, self._probes, theta)
        for name in _Fineness._fields:
            values = self._refine(name, values, theta)

    def _refine(self, name: str, values: Floats, theta: float) -> Floats:
        """Raise one fineness until a further step hardly changes the probes' values."""
        while True:
            level = getattr(self._fineness, name) * getattr(_STEPS, name)
            finer = self._fineness._replace(**{name: level})
            better = self._values(finer, self._probes, theta)
            change = np.abs(better - values).max(axis=2)
            allowed = TARGETS[PROBABILITIES]
            if self._floor.force is not None:
                allowed = TARGETS[EXPECTED_TIMES] * better[..., self.graph.living].sum(axis=2)
            if (change <= allowed / 3).all():
                return values
            self._fineness, values = finer, better
            if level >= getattr(_FINEST, name):
                if not (change <= allowed).all():
                    self._error += float(change.max())
                return values

    def _values(self, fineness: _Fineness, curves: list[Curve], theta: float) -> Floats:
        floor, key = self._floor, (fineness.cells, fineness.cohorts)
        if key not in self._flows:
            self._flows[key] = FlooredFlow(floor, self._probes, *key)
        end = min(floor.times[-1], floor.horizon)
        mixture = floor.history.person.mixture(curves, theta, end, 1 + int(fineness.frailties / 3))
        count = round(_FRAILTIES * fineness.frailties)
        values = self._flows[key](curves, gaussian_rule(mixture, hazard_ahead(curves, end), count))
        if floor.force is None:
            values /= values[..., : self.graph.size].sum(axis=2, keepdims=True)
        return values

    @property
    def error(self) -> float:
        return self._error

    def for_differences(self) -> Self:
        rough = copy.copy(self)
        rough._fineness = _Fineness(
            *np.maximum(np.divide(self._fineness, [4, 2, 2]), [0.5, 1, 0.75])
        )
        return rough

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        columns = self._columns(sums, curves, theta)
        return {label: np.minimum(values, 1.0) for label, values in columns.items()}

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        return self._columns(sums, curves, theta)

    def _columns(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        """No state can be entered twice, so every stay is a first one."""
        values = self._values(self._fineness, curves, theta)
        columns: Columns = {}
        for label, column in sums.items():
            if column.absorbing is None:
                columns[label] = values[..., list(column.states)].sum(axis=2)
            else:
                columns[label] = values[..., self.graph.size + column.absorbing]
        return columns


def _few(probes: list[Curve]) -> list[Curve]:
    """The youngest and the oldest, the extremes of each hazard, and some others."""
    population = probes[0].population
    assert population is not None
    if len(population) <= _PROBES:
        return probes
    scores = np.column_stack([population.age, *(curve.linear for curve in probes)])
    extremes = np.union1d(scores.argmin(axis=0), scores.argmax(axis=0))
    others = np.linspace(0, len(population) - 1, max(_PROBES - len(extremes), 2)).astype(int)
    return [curve.take(np.union1d(extremes, others)) for curve in probes]
