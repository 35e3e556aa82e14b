"""What each value of ``which=`` means, for every solver.

A new estimand is a class here, with its name in ``Quantity`` and an instance in ``ESTIMANDS``. It
then has errors, means, contrasts, plots and draws in every model of hazards and every kind of
results. In discrete time there are only the probabilities.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.special import exprel

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSum, StateSums
from semicompreg.prediction._valuation import Utilities
from semicompreg.reporting._captions import Captions, Dimension

#: The estimands that models in discrete time give too.
Chance = Literal["state_probabilities", "cumulative_incidence", "survival", "event_free_survival"]
Quantity = Literal[
    Chance,
    "relative_survival",
    "time_in_state",
    "life_expectancy",
    "stay",
    "hazard",
    "cumulative_hazard",
    "explanatory_hazard_ratio",
]


class Estimand(ABC):
    name: ClassVar[str]
    #: The label of its axis, and whether that is followed by the unit of time.
    title: ClassVar[str]
    dimension: ClassVar[Dimension] = None
    #: Whether ``times`` may be left out, for a whole lifetime.
    lifelong: ClassVar[bool] = False
    #: Whether it needs the hazards themselves, which a step function lacks.
    needs_hazards: ClassVar[bool] = False
    #: Whether it is a weighted sum of what the solver gives, and so takes its exact derivatives.
    is_linear: ClassVar[bool] = True
    #: The discount of an expected time, as a continuous rate in the unit of time.
    force: float = 0.0

    @abstractmethod
    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        """Each column of the estimand, as rows x times."""

    def ceiling(self, times: Floats, start: float) -> Floats:
        """The most that the estimand can be at each time. Intervals keep below that."""
        return np.full(len(times), np.inf)

    def captioned(self, captions: Captions) -> Captions:
        return replace(captions, measure=self.title, dimension=self.dimension)


# Probabilities


class Probability(Estimand):
    title = "Probability"

    @abstractmethod
    def sums(self, graph: StateGraph, state: int) -> StateSums:
        """The states of each column, for someone who starts in ``state``."""

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        return solver.probabilities(self.sums(solver.graph, solver.state), curves, theta)

    def ceiling(self, times: Floats, start: float) -> Floats:
        return np.ones(len(times))


def _each_state(graph: StateGraph) -> StateSums:
    return {label: StateSum((j,)) for j, label in enumerate(graph.states)}


class StateProbabilities(Probability):
    name = "state_probabilities"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return _each_state(graph)


class CumulativeIncidence(Probability):
    """The probability of each named event, or else of having reached each other state."""

    name = "cumulative_incidence"
    title = "Cumulative incidence"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        if graph.events:
            return {event: StateSum(tuple(states)) for event, states in graph.events.items()}
        return {
            label: StateSum((j,), absorbing=j) for j, label in enumerate(graph.states) if j != state
        }


class Survival(Probability):
    """The probability of being in a state that has an exit."""

    name = "survival"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return {"alive": StateSum(tuple(graph.living))}


class RelativeSurvival(Survival):
    """Survival under the excess hazards alone, in a model that has a life table."""

    name = "relative_survival"
    title = "Relative survival"


class EventFreeSurvival(Probability):
    """The probability of not yet having left the starting state."""

    name = "event_free_survival"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return {"event_free": StateSum((state,), first_stay_only=True)}


# Expected times


def annuity(spans: Floats, force: float) -> Floats:
    """The length of each span of time, which may be infinite, at this rate of discount."""
    if not force:
        return spans
    finite = np.where(np.isinf(spans), 0.0, spans)
    return np.where(np.isinf(spans), 1 / force, finite * exprel(-force * finite))


class ExpectedTime(Estimand):
    """The solver that it is given applies its discount."""

    dimension = "time"

    def __init__(self, force: float = 0.0) -> None:
        self.force = force

    @abstractmethod
    def sums(self, graph: StateGraph, state: int) -> StateSums:
        """The states of each column, for someone who starts in ``state``."""

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        return solver.expected_times(self.sums(solver.graph, solver.state), curves, theta)

    def ceiling(self, times: Floats, start: float) -> Floats:
        return annuity(times - start, self.force)


class TimeInState(ExpectedTime):
    name = "time_in_state"
    title = "Expected time"

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return _each_state(graph)


class LifeExpectancy(ExpectedTime):
    name = "life_expectancy"
    title = "Life expectancy"
    lifelong = True

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        sums: dict[Hashable, StateSum] = {graph.states[j]: StateSum((j,)) for j in graph.living}
        total = "total of all states" if "total" in graph.states else "total"
        sums[total] = StateSum(tuple(graph.living))
        return sums


class QualityAdjusted(LifeExpectancy):
    """Life expectancy, and its sum with a weight for each state."""

    def __init__(self, utilities: Utilities, force: float) -> None:
        super().__init__(force)
        self._utilities = utilities

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        graph = solver.graph
        weights = self._utilities.by_state([graph.states[j] for j in graph.living])
        columns = super().evaluate(solver, curves, theta)
        total = np.sum([weight * columns[label] for label, weight in weights.items()], axis=0)
        return {**columns, "qaly of all states" if "qaly" in columns else "qaly": total}


class Stay(ExpectedTime):
    """The time still to be spent in the starting state before leaving it."""

    name = "stay"
    title = "Expected stay"
    lifelong = True

    def sums(self, graph: StateGraph, state: int) -> StateSums:
        return {"stay": StateSum((state,), first_stay_only=True)}


# Rates


class Rate(Estimand):
    """An estimand that belongs to transitions and not to states. It needs finite times."""


class TransitionHazard(Rate):
    name = "hazard"
    title = "Hazard"
    dimension = "rate"
    needs_hazards = True

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        return solver.hazards(curves, theta)


class CumulativeHazard(Rate):
    name = "cumulative_hazard"
    title = "Cumulative hazard"

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        return solver.cumulative_hazards(curves, theta)


class ExplanatoryHazardRatio(Rate):
    """The hazard of death for someone who has fallen ill, over that for someone who has not."""

    name = "explanatory_hazard_ratio"
    title = "Hazard ratio"
    needs_hazards = True
    is_linear = False

    def transitions(self, graph: StateGraph, first: int) -> tuple[int, int]:
        """The numbers of death after illness and of death from the ``first`` state."""
        deaths = [k for k, (_, target) in enumerate(graph.pairs) if graph.final[target]]
        without = [k for k in deaths if graph.pairs[k][0] == first]
        after = [k for k in deaths if graph.moves[first, graph.pairs[k][0]]]
        if len(graph.living) != 2 or len(without) != 1 or len(after) != 1:
            raise ValueError(
                "explanatory_hazard_ratio needs a first state and an illness that it leads to, "
                "each with one way to die. For other states, use predict(which='hazard')."
            )
        return after[0], without[0]

    def evaluate(self, solver: Solver, curves: list[Curve], theta: Any) -> Columns:
        after, without = (
            solver.graph.names[k] for k in self.transitions(solver.graph, solver.state)
        )
        hazards = solver.hazards(curves, theta)
        return {f"{after}/{without}": hazards[after] / hazards[without]}


ESTIMANDS: dict[str, Estimand] = {
    estimand.name: estimand
    for estimand in (
        StateProbabilities(),
        CumulativeIncidence(),
        Survival(),
        RelativeSurvival(),
        EventFreeSurvival(),
        TimeInState(),
        LifeExpectancy(),
        Stay(),
        TransitionHazard(),
        CumulativeHazard(),
        ExplanatoryHazardRatio(),
    )
}


def estimand_named(which: str) -> Estimand:
    check_choice("which", which, ESTIMANDS)
    return ESTIMANDS[which]
