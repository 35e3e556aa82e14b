"""Any question, with a discount, with a life table's rates added, or with those as a floor."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ExpectedTime, Probability, Rate
from semicompreg.prediction._question import Question
from semicompreg.prediction._solver import Solver
from semicompreg.prediction.graph._question import HasCourse
from semicompreg.prediction.lifetime._added_rates import AddedRates
from semicompreg.prediction.lifetime._floored_flow import EXTINCT, Floor
from semicompreg.prediction.lifetime._floored_solver import FlooredSolver
from semicompreg.prediction.lifetime._weighted_solver import WeightedSolver, Weighting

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
        weighting = Weighting(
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
        deaths: Sequence[int],
        onset: float,
    ) -> None:
        """``deaths`` are the transitions that have the population's rate.

        The hazards of a later state are given for an entry to it at ``onset``.
        """
        super().__init__(question, population)
        self._deaths = dict(graph.pairs[k] for k in deaths)
        self._at_risk_from = {
            graph.names[k]: max(onset, self.start)
            if graph.sources(graph.pairs[k][0])
            else self.start
            for k in deaths
        }

    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        if isinstance(self.estimand, Rate):
            excess = self._question.solver(probes, theta, times)
            return AddedRates(excess, times, self._at_risk_from)
        return self._weighted(probes, theta, times, self._horizon - self.start, self._deaths)


class FlooredQuestion(_UnderTable):
    """Each person's hazard of death is the model's or the population's, whichever is higher."""

    slope_tolerance = 1e-2

    def __init__(self, question: Question, population: PopulationRates) -> None:
        super().__init__(question, population)
        if isinstance(self.estimand, Rate):
            raise ValueError(
                f"expected= does not go with which={self.estimand.name!r}, since a floor acts on "
                "each person's own hazard. Leave it out for the model's hazards, or use "
                "which='survival'."
            )
        self._course = cast(HasCourse, question).course()
        graph, history = self._course
        if history.person.past.route is not None:
            raise ValueError(
                "expected= does not go with a frailty that depends on an unknown way into the "
                "state. Pass frailty=, such as frailty=1.0, or predict from the first state."
            )
        self._deaths = _deaths_ahead(graph, history.state)

    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        plain = self._question.solver(probes, theta, times)  # which also gives the warnings
        graph, history = self._course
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
            graph=graph,
            history=history,
            deaths=self._deaths,
            times=np.minimum(times, lifetime),
            horizon=self._horizon,
            force=self._force if isinstance(self.estimand, ExpectedTime) else None,
        )
        return FlooredSolver(floor, probes, theta)


def _deaths_ahead(graph: StateGraph, first: int) -> dict[int, int]:
    """For each living state that can be reached, the one final state that it leads to."""
    deaths = {}
    for state in sorted(graph.reachable(first) & set(graph.living)):
        targets = {graph.pairs[k][1] for k in graph.exits(state)}
        if any(state in graph.reachable(target) for target in targets):
            raise ValueError(
                f"expected= does not go with a state that can be entered twice, as "
                f"{graph.states[state]!r} can. Give finite times=, or fit with expected=."
            )
        final = [target for target in targets if graph.final[target]]
        if len(final) != 1:
            raise ValueError(
                "expected= is the floor of the hazard of death, so each state needs one move to a "
                f"state that no one leaves. {graph.states[state]!r} has {len(final)}. Merge the "
                "causes of death, or give finite times=."
            )
        deaths[state] = final[0]
    return deaths
