"""What ``which=`` means in a model of recurrent events."""

from typing import Any, cast

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import Default, check_choice
from semicompreg.models.recurrent._transitions import ALIVE
from semicompreg.models.recurrent.prediction._solver import RecurrentSolver
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ESTIMANDS, Estimand, LifeExpectancy
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSum, StateSums


class MeanEvents(Estimand):
    """The mean number of events since the start. The dead have no more."""

    name = "events"
    title = "Mean number of events"

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        return {"events": cast(RecurrentSolver, solver).mean_events(curves, theta)}


class TimeAlive(LifeExpectancy):
    title = "Mean time alive"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return {"time_alive": StateSum((ALIVE,))}


class WhileAliveRate(Estimand):
    """The mean number of events, and the mean time alive. A ``RatioJob`` divides them."""

    name = "while_alive_rate"
    title = "Rate while alive"
    dimension = "rate"

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        events = MeanEvents().evaluate(solver, curves, theta)
        return events | TimeAlive().evaluate(solver, curves, theta)


_SHARED = ["survival", "event_free_survival", "state_probabilities", "hazard", "cumulative_hazard"]
_ALL = [MeanEvents(), WhileAliveRate(), TimeAlive(), *(ESTIMANDS[name] for name in _SHARED)]
_ESTIMANDS = {estimand.name: estimand for estimand in _ALL}


def recurrent_estimand(which: str) -> Estimand:
    if isinstance(which, Default):
        which = MeanEvents.name
    check_choice("which", which, _ESTIMANDS)
    return _ESTIMANDS[which]
