"""Any solver's answers, discounted, or with a population's mortality added to its hazards of death.

A rate that is the same in every living state, whatever the frailty, acts as an independent time of
death. So the chance of a living state is the solver's times the population's survival, and the dead
gain those who were alive in the solver's answer at that time.
"""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ExpectedTime, Probability
from semicompreg.prediction._predictor import Columns, stack
from semicompreg.prediction._solver import OccupationSolver, Solver, StateSum, StateSums
from semicompreg.prediction.lifetime._weights import FineCells, TimePanels, Weights

#: What a panel's roughness may be of an integral. The error is a tenth of that or less.
_ROUGHNESS = 1e-4
#: A column is held to the accuracy of one with this share of the largest, if it is smaller.
_SMALL = 1e-3
#: The most panels for a smooth solver, and for one that sums over cells.
_MOST, _MOST_BY_CELLS = 300, 24


class TimeWeighting(NamedTuple):
    start: float
    #: The time since the start beyond which nothing counts.
    horizon: float
    #: The discount, as a rate in the unit of time.
    force: float
    #: With a life table: for each living state, the state of those who die in it.
    deaths: Mapping[int, int]
    #: Whether the solver's probabilities have steps.
    by_cells: bool


class _Killed(NamedTuple):
    """The label of those who join a column if the population's rate kills them."""

    label: Hashable


class WeightedSolver(OccupationSolver):
    def __init__(
        self,
        solver_at: Callable[[Floats], Solver],
        weighting: TimeWeighting,
        estimand: Probability | ExpectedTime,
        *,
        probes: list[Curve],
        theta: Any,
        times: Floats,
    ) -> None:
        """``solver_at`` gives the solver for some times. Panels are fitted to the ``probes``."""
        self._weighting = weighting
        self._whole_spans = times - weighting.start
        self._spans = np.minimum(self._whole_spans, weighting.horizon)
        # Expected times have no steps, so the discount is applied to them by parts.
        self._by_parts = weighting.by_cells and not weighting.deaths
        self._panels = self._first_panels(probes)
        self._use(solver_at)
        self.graph, self.state = self._solver.graph, self._solver.state
        sums = self._with_the_killed(estimand.sums(self.graph, self.state))
        most = _MOST_BY_CELLS if weighting.by_cells else _MOST
        while (excess := self._excess(sums, probes, theta)).max() > 1 and len(excess) < most:
            self._panels = self._panels.halved(excess > max(excess.max() / 100, 1))
            with quietly():
                self._use(solver_at)
        self._error = float(excess.sum() * _ROUGHNESS / 10)
        population = probes[0].population
        year = None if population is None else 1 / population.unit
        self._cells = FineCells(self._panels, self._spans, year)
        self._latest: dict[bytes, Weights] = {}

    def _first_panels(self, probes: list[Curve]) -> TimePanels:
        """Panels that shrink towards the start, and end where a hazard leaps."""
        last = self._spans[-1]
        edges = [np.array([0.0]), last * 3.0 ** -np.arange(5)]
        for curve in probes:
            if curve.hazard.stepwise and len(curve.hazard.breaks) < _MOST_BY_CELLS:
                edges.append(curve.hazard.breaks - self._weighting.start)
        return TimePanels(np.unique(np.concatenate(edges).clip(0.0, last)))

    def _use(self, solver_at: Callable[[Floats], Solver]) -> None:
        """Make the solver for the panels' nodes, and for the spans where those are needed."""
        nodes = self._panels.nodes
        needs_spans = self._by_parts or self._weighting.deaths
        spans = np.append(nodes, self._spans) if needs_spans else nodes
        times, places = np.unique(self._weighting.start + spans, return_inverse=True)
        self._at_nodes, self._at_spans = np.split(places, [len(nodes)])
        self._solver = solver_at(times)

    def _solved(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        if self._by_parts:
            return self._solver.expected_times(sums, curves, theta)
        return self._solver.probabilities(sums, curves, theta)

    def _excess(self, sums: StateSums, probes: list[Curve], theta: Any) -> Floats:
        """Each panel's roughness, as a multiple of what is allowed."""
        start, force, edges = self._weighting.start, self._weighting.force, self._panels.edges
        values = stack(self._solved(sums, probes, theta)).transpose(2, 0, 1)[..., self._at_nodes]
        weights = np.exp(-force * edges[None])
        if (population := probes[0].population) is not None:
            weights = weights * np.exp(-population.cumulative(start, start + edges[None]))
        areas = np.diff(edges) * (weights[:, :-1] + weights[:, 1:]) / 2
        means = self._panels.means(values)
        errors = self._panels.roughness(values) * areas
        if self._by_parts:
            errors *= force
            totals = np.maximum.accumulate(means * weights[:, 1:], axis=2)
        else:
            totals = np.cumsum(means * areas, axis=2)
        # A panel first counts in the answer at the next of the spans.
        following = self._spans[np.searchsorted(self._spans, edges[:-1], side="right")]
        totals = totals[..., np.searchsorted(edges[1:-1], following)]
        allowed = _ROUGHNESS * np.maximum(totals, _SMALL * totals.max(axis=0)) + 1e-12 * edges[1:]
        return np.nan_to_num(errors / allowed).max(axis=(0, 1))

    @property
    def error(self) -> float:
        return max(self._solver.error, self._error if self._error > 1e-3 else 0.0)

    def for_derivatives(self) -> Self | None:
        solver = self._solver.for_derivatives()
        if solver is None:
            return None
        twin = copy.copy(self)
        twin._solver = solver
        return twin

    def _weights(self, curves: list[Curve]) -> Weights:
        """The rows' weights, which are kept while only their parameters change."""
        population = curves[0].population
        key = b"" if population is None else np.array([*population.state().values()]).tobytes()
        if key not in self._latest:
            start, force = self._weighting.start, self._weighting.force
            self._latest = {key: Weights(self._cells, start, force, population)}
        return self._latest[key]

    def _with_the_killed(self, sums: StateSums) -> StateSums:
        """The columns, and for each that holds the dead, the states that the table moves to it."""
        deaths = self._weighting.deaths
        if not deaths:
            return sums
        killed: dict[Hashable, StateSum] = {}
        for label, column in sums.items():
            if column.absorbing in deaths:  # a state that has been reached stays so
                killed[_Killed(label)] = column
                continue
            states = [j for j in range(self.graph.size) if deaths.get(j, j) in column.states]
            if states and not column.first_stay_only:
                killed[_Killed(label)] = StateSum(tuple(states))
        return {**sums, **killed}

    def _integral(self, weights: Floats, values: Floats) -> Floats:
        """Rows x spans, and any axis of derivatives."""
        at_nodes = values[:, self._at_nodes]
        if at_nodes.ndim == 3:
            return weights @ at_nodes
        if len(weights) == 1:
            return np.maximum(at_nodes @ weights[0].T, 0.0)
        return np.maximum((weights @ at_nodes[..., None])[..., 0], 0.0)

    def _scaled(self, factors: Floats, values: Floats) -> Floats:
        """The values at the spans, times factors that are rows x spans."""
        return (values[:, self._at_spans].T * factors.T).T

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        solved = self._solved(self._with_the_killed(sums), curves, theta)
        weights = self._weights(curves)
        columns: Columns = {}
        for label in sums:
            total = self._scaled(weights.survival, solved[label])
            if _Killed(label) in solved:
                total += self._integral(weights.of_deaths, solved[_Killed(label)])
            columns[label] = np.minimum(total, 1.0) if total.ndim == 2 else total
        return columns

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        solved = self._solved(self._with_the_killed(sums), curves, theta)
        weights, force = self._weights(curves), self._weighting.force
        columns: Columns = {}
        for label in sums:
            total = self._integral(weights.of_time, solved[label])
            if self._by_parts:
                at_end = self._scaled(np.exp(-force * self._spans[None]), solved[label])
                total = at_end + force * total
            if _Killed(label) in solved:
                of_time_dead = weights.of_time_dead(self._whole_spans)
                total += self._integral(of_time_dead, solved[_Killed(label)])
            columns[label] = total
        return columns
