"""Predictions for the healthy, who may be lost on the way, as a flow through five states."""

from semicompreg._compatibility import Feature, check_together
from semicompreg._states import (
    DEAD_AFTER_ILLNESS,
    DEAD_WITHOUT_ILLNESS,
    H1,
    H2,
    H3,
    HEALTHY,
    ILL,
    StateGraph,
)
from semicompreg._util._types import Floats
from semicompreg.models.illness_death._question import ThreeStateQuestion
from semicompreg.models.illness_death._transitions import H4, H5
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Rate
from semicompreg.prediction._renamed import RenamedSolver
from semicompreg.prediction._solver import Solver, StateSum
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge
from semicompreg.prediction.graph._past import read_past
from semicompreg.prediction.graph._solvers import GraphHistory, GraphSolver
from semicompreg.prediction.lifetime._course import Course

LOST = 4
#: The moves among the five states, each with its hazard. The lost fall ill as the healthy do.
_MOVES = {
    (HEALTHY, ILL): H1,
    (HEALTHY, DEAD_WITHOUT_ILLNESS): H2,
    (ILL, DEAD_AFTER_ILLNESS): H3,
    (HEALTHY, LOST): H4,
    (LOST, DEAD_WITHOUT_ILLNESS): H5,
    (LOST, ILL): H1,
}
_GRAPH = StateGraph.of(range(5), list(_MOVES))


def _with_the_lost(column: StateSum) -> StateSum:
    """The lost count as healthy."""
    return StateSum((*column.states, LOST) if HEALTHY in column.states else column.states)


class DropoutQuestion(ThreeStateQuestion):
    """The flow takes one pass over time, where ``DropoutProcess`` nests two or three integrals."""

    def course(self) -> Course:
        check_together({Feature.FLOOR, Feature.DROPOUT})
        return super().course()

    def _solver_of(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        history = self._history
        has_onsets = any(curve.onset is not None for curve in probes)
        if history.ill or has_onsets or isinstance(self.estimand, Rate):
            return super()._solver_of(probes, theta, times)
        self._process(probes, theta).check_past()
        past = read_past(_GRAPH, HEALTHY, start=history.start, onset=None, entry=history.entry)
        transitions = list(_MOVES.values())
        solver = GraphSolver(
            _GRAPH,
            _GRAPH,
            GraphHistory(
                state=HEALTHY,
                start=history.start,
                since=0.0,
                entered=[0.0] * len(_MOVES),
                person=FrailtyKnowledge(history.frailty, self._spec.distribution, past),
            ),
            times=times,
            last_time=self._last_time,
            probes=[probes[k] for k in transitions],
            theta=theta,
        )
        return RenamedSolver(
            solver,
            StateGraph.of_illness_and_death(),
            HEALTHY,
            transitions=transitions,
            translate=_with_the_lost,
        )
