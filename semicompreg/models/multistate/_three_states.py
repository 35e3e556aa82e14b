"""Predictions on a graph of illness and death, by the solvers that are made for those states.

They integrate over the frailty in closed form, and so are many times as fast as a graph's.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._states import DEAD_AFTER_ILLNESS, HEALTHY, ILL, StateGraph
from semicompreg._util._types import Floats
from semicompreg.models.illness_death._process import History, Process
from semicompreg.models.illness_death._question import three_state_solver
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSum, StateSums
from semicompreg.prediction.graph._question import GraphQuestion


class Roles(NamedTuple):
    """The parts that a graph's transitions and states play in illness and death."""

    #: The numbers of h1, h2 and h3.
    transitions: list[int]
    #: The graph's state for each of the four. The two deaths may be one state.
    states: list[int]

    @classmethod
    def of(cls, graph: StateGraph) -> Self | None:
        """The roles, or None if the graph has another shape."""
        if len(graph.pairs) != 3 or len(graph.living) != 2:
            return None
        for illness, (healthy, ill) in enumerate(graph.pairs):
            deaths = [k for k in [*graph.exits(healthy), *graph.exits(ill)] if k != illness]
            dead = [graph.pairs[k][1] for k in deaths]
            if len(graph.exits(ill)) == 1 and graph.final[dead].all() and len(dead) == 2:
                return cls(transitions=[illness, *deaths], states=[healthy, ill, *dead])
        return None

    def in_four_states(self, column: StateSum) -> StateSum:
        states = [j for j, state in enumerate(self.states) if state in column.states]
        if ILL in states and column.absorbing == self.states[ILL]:
            states.append(DEAD_AFTER_ILLNESS)
        return StateSum(tuple(states))


class RenamedSolver(Solver):
    """A solver of illness and death, in the terms of a graph."""

    def __init__(self, solver: Solver, graph: StateGraph, roles: Roles) -> None:
        self._solver, self._roles = solver, roles
        self.graph, self.state = graph, roles.states[solver.state]

    def _arguments(self, sums: StateSums, curves: list[Curve]) -> tuple[StateSums, list[Curve]]:
        renamed = {label: self._roles.in_four_states(column) for label, column in sums.items()}
        return renamed, [curves[k] for k in self._roles.transitions]

    def _in_the_graphs_order(self, columns: Columns, curves: list[Curve]) -> Columns:
        """The columns, with any derivatives in the order of the graph's transitions."""
        if all(values.ndim == 2 for values in columns.values()):
            return columns
        numbers = self._roles.transitions
        owners = np.repeat(numbers, [len(curves[k].params) for k in numbers])
        order = np.argsort(owners, kind="stable")
        return {label: values[..., order] for label, values in columns.items()}

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        columns = self._solver.probabilities(*self._arguments(sums, curves), theta)
        return self._in_the_graphs_order(columns, curves)

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        columns = self._solver.expected_times(*self._arguments(sums, curves), theta)
        return self._in_the_graphs_order(columns, curves)

    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("A graph's own solver gives its hazards.")

    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("A graph's own solver gives its hazards.")

    @property
    def error(self) -> float:
        return self._solver.error

    def for_derivatives(self) -> Self | None:
        solver = self._solver.for_derivatives()
        return None if solver is None else type(self)(solver, self.graph, self._roles)


class MultiStateQuestion(GraphQuestion):
    """A question on any graph, which goes to the solvers of illness and death where they apply."""

    def _roles(self) -> Roles | None:
        roles = Roles.of(self._graph)
        has_path = len(self._curve_graph.pairs) > len(self._graph.pairs)
        if roles is None or has_path or self._is_rate:
            return None
        state, since = self._history.state, self._history.since
        from_the_origin = state == roles.states[HEALTHY] and since == 0
        has_onsets = any(self._spec.transitions[k].design.onsets for k in roles.transitions[:2])
        if has_onsets or not (from_the_origin or state == roles.states[ILL]):
            return None
        return roles if len(set(roles.states)) == self._graph.size else None

    def _solver_of_occupation(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        roles = self._roles()
        if roles is None:
            return super()._solver_of_occupation(probes, theta, times)
        ill = self._history.state == roles.states[ILL]
        history = History(
            start=self.start,
            ill=ill,
            onset=self._history.since if ill else self.start,
            entry=self._entry,
            frailty=self._history.person.frailty,
        )
        markov = not self._graph.resets[roles.transitions[-1]]
        solver = three_state_solver(
            self._spec,
            Process,
            [probes[k] for k in roles.transitions],
            theta,
            markov=markov,
            history=history,
            last_time=self._last_time,
            times=times,
            estimand=self.estimand,
        )
        return RenamedSolver(solver, self._graph, roles)
