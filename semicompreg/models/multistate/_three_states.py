"""Predictions on a graph of illness and death, by the solvers that are made for those states.

They integrate over the frailty in closed form, and so are many times as fast as a graph's.
"""

from typing import NamedTuple, Self

from semicompreg._states import DEAD_AFTER_ILLNESS, HEALTHY, ILL, StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._renamed import RenamedSolver
from semicompreg.prediction._solver import Solver, StateSum
from semicompreg.prediction.graph._question import GraphQuestion
from semicompreg.prediction.three_states._choice import three_state_solver
from semicompreg.prediction.three_states._process import History, Process


class IllnessRoles(NamedTuple):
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


class MultiStateQuestion(GraphQuestion):
    """A question on any graph, which goes to the solvers of illness and death where they apply."""

    def _roles(self) -> IllnessRoles | None:
        roles = IllnessRoles.of(self._graph)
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
        # Without a frailty, constant rates have an exact flow, which needs no quadrature.
        is_exact = (
            self._spec.distribution is None
            and not (self.by_cells or any(self._curve_graph.resets))
            and all(curve.hazard.stepwise for curve in probes)
        )
        if roles is None or is_exact:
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
        probes = [probes[k] for k in roles.transitions]
        distribution = self._spec.distribution

        def process_of(curves: list[Curve], theta: float) -> Process:
            return Process(
                curves,
                distribution=distribution,
                theta=theta,
                markov=markov,
                history=history,
                last_time=self._last_time,
            )

        solver = three_state_solver(
            probes,
            theta,
            times,
            estimand=self.estimand,
            process_of=process_of,
            has_jumps=self._spec.has_jumps,
            distribution=distribution,
            markov=markov,
            history=history,
        )
        return RenamedSolver(
            solver,
            self._graph,
            self._history.state,
            transitions=roles.transitions,
            translate=roles.in_four_states,
        )
