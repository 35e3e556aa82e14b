"""The solver for a floor of mortality. It chooses how fine its flow must be."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import OccupationSolver, StateSums
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._mesh import TARGETS
from semicompreg.prediction.graph._occupancy import hazard_ahead
from semicompreg.prediction.lifetime._course import Kind
from semicompreg.prediction.lifetime._few_frailties import gaussian_rule
from semicompreg.prediction.lifetime._floored_flow import Floor, FlooredFlow

#: The most rows on which the fineness is chosen.
_PROBES = 12
#: Up to so many rows, differences are quick with a long rule for the frailty.
_FEW_ROWS = 4
#: The numbers of nodes for the frailty that are tried. A floor puts a kink in the answers, so that
#: two short rules can agree by chance, and each is tested against the last.
_FRAILTIES = (16, 24, 36, 54, 120, 180, 360)
#: About the nodes of the trapezoid rule at a fineness of 1. More than that are taken from it.
_TRAPEZOID = 60
_FINEST = 32


class _Fineness(NamedTuple):
    cells: float = 1.0
    cohorts: float = 1.0
    frailties: int = _FRAILTIES[0]


class FlooredSolver(OccupationSolver):
    """It gives the one measure that its ``Floor`` asks for."""

    def __init__(self, floor: Floor, probes: list[Curve], theta: float) -> None:
        self.graph, self.state = floor.graph, floor.history.state
        self._floor, self._probes = floor, _few(probes)
        self._has_few_rows = len(probes[0].linear) <= _FEW_ROWS
        self._flows: dict[tuple[float, float], FlooredFlow] = {}
        self._error = 0.0
        self._fineness = _Fineness()
        self._choose_frailties(theta)
        self._refine("cells", theta)
        self._refine("cohorts", theta)

    def _excess(self, values: Floats, better: Floats) -> float:
        """The largest difference, as a multiple of the error that is promised."""
        allowed = TARGETS[PROBABILITIES]
        if self._floor.force is not None:
            alive = better[..., self.graph.living].sum(axis=2)
            allowed = TARGETS[EXPECTED_TIMES] * alive.clip(1e-300)
        return float((np.abs(better - values).max(axis=2) / allowed).max())

    def _choose_frailties(self, theta: float) -> None:
        def values_with(count: int) -> Floats:
            self._fineness = _Fineness(frailties=count)
            return self._values(self._fineness, self._probes, theta)

        best = values_with(_FRAILTIES[-1])
        for count in _FRAILTIES:
            if self._excess(values_with(count), best) <= 1 / 2:
                return

    def _refine(self, name: str, theta: float) -> None:
        """Double one fineness until doing so again hardly changes the probes' values."""
        trial = self._fineness._replace(frailties=_FRAILTIES[0])
        values = self._values(trial, self._probes, theta)
        while (level := 2 * getattr(trial, name)) <= _FINEST:
            trial = trial._replace(**{name: level})
            coarse, values = values, self._values(trial, self._probes, theta)
            if self._excess(coarse, values) <= 1 / 3:
                return
            self._fineness = trial._replace(frailties=self._fineness.frailties)
        if self._excess(coarse, values) > 1:
            self._error += float(np.abs(values - coarse).max())

    def _values(self, fineness: _Fineness, curves: list[Curve], theta: float) -> Floats:
        floor, key = self._floor, (fineness.cells, fineness.cohorts)
        if key not in self._flows:
            self._flows[key] = FlooredFlow(floor, self._probes, *key)
        flow, kinds = self._flows[key], floor.course.kinds(curves, theta)
        bases = flow.bases(curves)
        mixtures = self._mixtures(kinds, curves, theta, fineness.frailties)
        values = np.zeros(1)
        for kind, mixture in zip(kinds, mixtures, strict=True):
            values = values + kind.share[:, None, None] * flow(curves, bases, mixture, kind.spared)
        if floor.force is None:
            values /= values[..., : self.graph.size].sum(axis=2, keepdims=True)
        return values

    def _mixtures(
        self, kinds: list[Kind], curves: list[Curve], theta: float, count: int
    ) -> list[Mixture]:
        """Each kind's rule for the frailty. Kinds with the same past, as at time 0, share one."""
        end = min(self._floor.times[-1], self._floor.horizon)
        if self._floor.history.person.is_certain(theta):
            return [kind.person.mixture(curves, theta, end) for kind in kinds]
        ahead = hazard_ahead(curves, end)
        by_past: dict[bytes, Mixture] = {}
        mixtures = []
        for kind in kinds:
            past = kind.person.past.cumulative(curves)
            if past.tobytes() not in by_past:
                mixture = kind.person.nodes(theta, past, ahead, 1 + count // _TRAPEZOID)
                if count < _TRAPEZOID:
                    mixture = gaussian_rule(mixture, ahead, count)
                by_past[past.tobytes()] = mixture
            mixtures.append(by_past[past.tobytes()])
        return mixtures

    @property
    def error(self) -> float:
        return self._error

    def for_differences(self) -> Self:
        rough = copy.copy(self)
        cells, cohorts, frailties = self._fineness
        rough._fineness = _Fineness(
            cells=max(cells / 4, 0.5),
            cohorts=max(cohorts / 2, 1.0),
            frailties=max(frailties, _FRAILTIES[-2]) if self._has_few_rows else _FRAILTIES[0],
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
