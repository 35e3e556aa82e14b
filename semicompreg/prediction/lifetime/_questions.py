"""Any question, with a discount, with a life table's rates added, or with those as a floor."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.data.life_tables._matching import death_transitions
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ExpectedTime, Probability, Rate
from semicompreg.prediction._question import Question
from semicompreg.prediction._solver import Solver
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES
from semicompreg.prediction.graph._mesh import TARGETS
from semicompreg.prediction.lifetime._added_rates import AddedRates
from semicompreg.prediction.lifetime._course import HasCourse
from semicompreg.prediction.lifetime._floored_flow import EXTINCT, Floor
from semicompreg.prediction.lifetime._floored_solver import FlooredSolver
from semicompreg.prediction.lifetime._weighted_solver import TimeWeighting, WeightedSolver

#: Nothing counts once the discount has fallen to exp of minus this.
_WORTHLESS = 21.0


class _Wrapped(Question):
    """A question that has another's history, times and warnings."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self.estimand, self.start, self.times = question.estimand, question.start, question.times
        self.tolerance, self.by_cells = question.tolerance, question.by_cells
        self.negligible = max(question.negligible, 1e-8)
        self._force = self.estimand.force
        self._discounted_for = _WORTHLESS / self._force if self._force else np.inf

    @property
    def marks(self) -> Sequence[Floats]:
        return self._question.marks

    @property
    def ranges(self) -> Sequence[tuple[float, float]]:
        return self._question.ranges

    def _weighted(
        self,
        probes: list[Curve],
        theta: Any,
        times: Floats,
        horizon: float,
        deaths: Mapping[int, int],
    ) -> Solver:
        solver_at = partial(self._question.solver, probes, theta)
        if times[-1] == self.start:
            return solver_at(times)
        weighting = TimeWeighting(
            start=self.start,
            horizon=horizon,
            force=self._force,
            deaths=deaths,
            by_cells=self.by_cells,
        )
        estimand = cast(Probability | ExpectedTime, self.estimand)
        return WeightedSolver(
            solver_at, weighting, estimand, probes=probes, theta=theta, times=times
        )


class DiscountedQuestion(_Wrapped):
    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        return self._weighted(probes, theta, times, self._discounted_for, deaths={})


class _UnderTable(_Wrapped):
    def __init__(self, question: Question, population: PopulationRates) -> None:
        super().__init__(question)
        has_no_end = np.isinf(self.times).any() and not self._force
        if has_no_end and isinstance(self.estimand, ExpectedTime) and not self.estimand.lifelong:
            raise ValueError(
                f"Under a life table, which={self.estimand.name!r} needs finite times=, since the "
                "time dead has no end. Use which='life_expectancy'."
            )
        # Of the youngest in each of the table's groups, the last born are taken to live longest.
        order = np.lexsort((-population.year, population.age, population.group))
        firsts = order[np.unique(population.group[order], return_index=True)[1]]
        extinct = population.take(firsts).time_of(self.start, np.full(len(firsts), EXTINCT + 2))
        #: The time by which the table leaves no one alive.
        self._horizon = float(extinct.max())
        if np.isinf(self._horizon) and np.isinf(self.times).any():
            raise ValueError(
                "The life table's last rates are too low for a life to end. Extend it to the "
                "oldest ages, or give finite times=."
            )

    @property
    def is_quick(self) -> bool:
        """A table's rates are too rough in age for the values to be interpolated."""
        return True


class ExcessQuestion(_UnderTable):
    """The hazards of death are an excess over the population's rate."""

    def __init__(
        self,
        question: Question,
        population: PopulationRates,
        graph: StateGraph,
        deaths: Sequence[str],
        onset: float,
    ) -> None:
        """``deaths`` are the transitions that have the population's rate.

        The hazards of a later state are given for an entry to it at ``onset``.
        """
        super().__init__(question, population)
        self._deaths = dict(graph.transitions[name] for name in deaths)
        self._at_risk_from = dict.fromkeys(deaths, self.start)
        for name in deaths:
            if graph.sources(graph.transitions[name][0]):
                self._at_risk_from[name] = max(onset, self.start)

    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        if isinstance(self.estimand, Rate):
            excess = self._question.solver(probes, theta, times)
            return AddedRates(excess, times, self._at_risk_from)
        return self._weighted(probes, theta, times, self._horizon - self.start, self._deaths)


class FlooredQuestion(_UnderTable):
    """Each person's hazard of death is the model's or the population's, whichever is higher."""

    slope_tolerance = 1e-2

    def __init__(self, question: Question, population: PopulationRates, graph: StateGraph) -> None:
        super().__init__(question, population)
        is_time = isinstance(self.estimand, ExpectedTime)
        self.tolerance = float(TARGETS[EXPECTED_TIMES if is_time else PROBABILITIES])
        if isinstance(self.estimand, Rate):
            raise ValueError(
                f"expected= does not go with which={self.estimand.name!r}, since a floor acts on "
                "each person's own hazard. Leave it out for the model's hazards, or use "
                "which='survival'."
            )
        self._course = cast(HasCourse, question).course()
        history = self._course.history
        if history.person.past.route is not None:
            raise ValueError(
                "expected= does not go with a frailty that depends on an unknown way into the "
                "state. Pass frailty=, such as frailty=1.0, or predict from the first state."
            )
        self._deaths = _deaths_ahead(graph, history.state)

    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        plain = self._question.solver(probes, theta, times)  # which also gives the warnings
        if times[-1] == self.start:
            return plain
        if not self._deaths:  # the dead stay so
            is_time = isinstance(self.estimand, ExpectedTime) and self._force
            return (
                self._weighted(probes, theta, times, self._discounted_for, {}) if is_time else plain
            )
        lifetime = max(self._horizon, times[np.isfinite(times)].max(initial=0.0))
        if self._force and not self.estimand.lifelong:
            lifetime = max(lifetime, self.start + self._discounted_for)
        floor = Floor(
            course=self._course,
            deaths=self._deaths,
            times=np.minimum(times, lifetime),
            horizon=self._horizon,
            force=self._force if isinstance(self.estimand, ExpectedTime) else None,
        )
        return FlooredSolver(floor, probes, theta)


def _deaths_ahead(graph: StateGraph, first: int) -> dict[int, int]:
    """For each living state that can be reached, the state of those who die in it."""
    reached = graph.reachable(first)
    for source, target in graph.pairs:
        if source in reached and source in graph.reachable(target):
            raise ValueError(
                "expected= as a floor of mortality does not go with a state that can be entered "
                f"twice, as {graph.states[source]!r} can. Give finite times=, or build the model "
                "with expected=."
            )
    deaths = dict(graph.transitions[name] for name in death_transitions(graph))
    return {source: target for source, target in deaths.items() if source in reached}
