"""The probability of one outcome if treated and of another if not, for the same person.

Given the two frailties, the arms' histories are independent. So the model's own solver gives each
arm's probabilities at a few values of the frailty, and a ``PairRule`` joins them.
"""

import copy
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from semicompreg._states import H1, H2, H3, HEALTHY, StateGraph
from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Floats
from semicompreg.counterfactual._frailty_pairs import FrailtyPairs, PairRule, log_laplace
from semicompreg.counterfactual._jobs import Ask, ColumnSolver, FurtherQuestion
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._request import Request
from semicompreg.prediction._solver import Solver, StateSum, StateSums

#: How many times the probes' largest cumulative hazard the rule of the frailties allows for.
_MARGIN = 8
#: A lifetime ends at the first of these multiples of the follow-up at which few are still healthy.
_LIFETIMES = 4.0 ** np.arange(1, 19)
#: The share of the healthy that is sought then, and the most that is allowed.
_FEW, _TOO_MANY = 1e-8, 1e-4
#: Rows times frailties times times, in one call for derivatives.
_CELLS = 5_000


class ArmOutcome(NamedTuple):
    """Being in any of some states, at each time asked for or else at the horizon."""

    states: tuple[int, ...]
    at_horizon: bool = False


class JointOutcomes(NamedTuple):
    """What is asked of the two arms."""

    #: By name: the outcome if treated, and that in the reference arm.
    pairs: Mapping[str, tuple[ArmOutcome, ArmOutcome]]
    correlations: Sequence[float]
    distribution: Frailty | None
    #: The end of the data.
    last_time: float
    horizon: float | None = None

    def question(self, ask: Ask, request: Request) -> FurtherQuestion:
        return _JointQuestion(self, ask, request)

    def by_name(self, means: Floats) -> dict[str, Floats]:
        """A job's columns, with the correlations on the last axis."""
        return dict(zip(self.pairs, np.split(means, len(self.pairs), axis=-1), strict=True))


class _JointQuestion(FurtherQuestion):
    # The rule of the frailties has an error of about this, however small the probability.
    negligible = 1e-7

    def __init__(self, outcomes: JointOutcomes, ask: Ask, request: Request) -> None:
        times = np.asarray(request.times, dtype=float)
        if outcomes.horizon is not None:
            request = request._replace(times=np.append(times, outcomes.horizon))
        super().__init__(ask(request), times)
        self._outcomes = outcomes
        with quietly():
            self._given_frailty = ask(request._replace(frailty=1.0))

    @property
    def ceiling(self) -> Floats:
        return np.ones(len(self.times))

    def solver(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        outcomes = self._outcomes
        by_arm = _by_arm(probes)
        for curves in by_arm:  # for its warnings of extrapolation
            self.usual.solver(curves, theta, times)
        end = times[-1] if outcomes.horizon is None else outcomes.horizon
        if np.isinf(end):
            end = max(self._end_of_life(curves, theta, times[-1]) for curves in by_arm)
        all_times = np.union1d(times, [end])
        most = _MARGIN * max(self._most_hazard(curves, end) for curves in by_arm)
        pairs = FrailtyPairs(outcomes.distribution, theta, outcomes.correlations, most)
        # A rule of integration that suits these frailties also suits those between them.
        some = np.sort(pairs.rule(theta).frailties)[::-3]
        with quietly():
            arms = [
                self._given_frailty.solver(_at_each(curves, some), 0.0, all_times)
                for curves in by_arm
            ]
        return _JointSolver(outcomes, pairs, arms, len(times), theta)

    def _while_healthy(self, curves: list[Curve], times: Floats) -> Floats:
        """Rows x times: the cumulative hazard of leaving the healthy state."""
        first, second = (
            curve.coefficients @ curve.cumulative(self.start, times)
            for curve in (curves[H1], curves[H2])
        )
        return first + second

    def _most_hazard(self, curves: list[Curve], end: float) -> float:
        """A bound on the cumulative hazard of a life, on either clock."""
        onsets = np.linspace(self.start, end, 9)
        ill = curves[H3].coefficients @ curves[H3].cumulative(0.0, end, onsets)
        return float(self._while_healthy(curves, np.array([end])).max() + ill.max())

    def _end_of_life(self, curves: list[Curve], theta: float, last: float) -> float:
        ends = max(self._outcomes.last_time, last) * _LIFETIMES
        least = self._while_healthy(curves, ends).min(axis=0)
        healthy = np.exp(log_laplace(self._outcomes.distribution, theta, least))
        if healthy[-1] > _TOO_MANY:
            raise ValueError(
                "horizon=inf needs everyone to fall ill or die in the end, but the fitted hazards "
                "fall too fast or the frailty leaves some people with almost none. Give a horizon "
                "within the follow-up."
            )
        return float(ends[np.argmax(healthy <= max(_FEW, healthy[-1]))])


def _by_arm(curves: list[Curve]) -> list[list[Curve]]:
    half = len(curves) // 2
    return [curves[:half], curves[half:]]


def _at_each(curves: list[Curve], frailties: Floats) -> list[Curve]:
    """The curves with a row for each row and frailty."""
    size = len(curves[0].linear)
    rows, factors = np.repeat(np.arange(size), len(frailties)), np.tile(frailties, size)
    return [curve.take(rows).scaled(factors) for curve in curves]


#: For each outcome: rows x times x any derivatives x the coordinates of a rule.
_Given = dict[ArmOutcome, Floats]


class _JointSolver(ColumnSolver):
    """It takes the treated arm's curves and then the other's. A column is (name, correlation)."""

    graph, state = StateGraph.of_illness_and_death(), HEALTHY

    def __init__(
        self,
        outcomes: JointOutcomes,
        pairs: FrailtyPairs,
        arms: Sequence[Solver],
        count: int,
        theta: float,
    ) -> None:
        """Each arm's solver has ``count`` times, and then any horizon that is later."""
        self._outcomes, self._pairs, self._arms, self._count = outcomes, pairs, arms, count
        self._error_of_pairs = pairs.rule(theta).error
        self._of_derivatives: list[Solver] = []
        # A difference moves one arm at a time, and the other is then found here.
        self._known: dict[int, tuple[list[object], _Given]] = {}

    @property
    def error(self) -> float:
        error = max(self._error_of_pairs, *(solver.error for solver in self._arms))
        return error if error > 1e-6 else 0.0

    def for_derivatives(self) -> Self | None:
        solvers = [solver for arm in self._arms if (solver := arm.for_derivatives())]
        if not solvers:
            return None
        twin = copy.copy(self)
        twin._of_derivatives = solvers
        return twin

    def columns(self, curves: list[Curve], theta: float) -> Columns:
        rule = self._pairs.rule(theta)
        if self._of_derivatives:
            return self._derivatives(curves, rule)
        treated, reference = self._of_both(curves, rule)
        columns: Columns = {}
        for name, (first, second) in self._outcomes.pairs.items():
            for j, weights in enumerate(rule.weights):
                chance = np.einsum("itk,itk->it", treated[first], reference[second] @ weights)
                columns[name, j] = chance.clip(0, 1)
        return columns

    def _derivatives(self, curves: list[Curve], rule: PairRule) -> Columns:
        size = max(_CELLS // (len(rule.frailties) * self._count), 1)
        parts = [
            self._by_product_rule([curve.take(slice(row, row + size)) for curve in curves], rule)
            for row in range(0, len(curves[0].linear), size)
        ]
        return {label: np.concatenate([part[label] for part in parts]) for label in parts[0]}

    def _by_product_rule(self, curves: list[Curve], rule: PairRule) -> Columns:
        values = self._of_both(curves, rule)
        slopes = [
            self._given(arm, self._of_derivatives[arm], its_curves, rule)
            for arm, its_curves in enumerate(_by_arm(curves))
        ]
        columns: Columns = {}
        for name, pair in self._outcomes.pairs.items():
            for j, weights in enumerate(rule.weights):
                by_arm = [
                    slopes[arm][pair[arm]] @ (values[other][pair[other]] @ weights)[..., None]
                    for arm, other in ((0, 1), (1, 0))
                ]
                columns[name, j] = np.concatenate(by_arm, axis=2)[..., 0]
        return columns

    def _of_both(self, curves: list[Curve], rule: PairRule) -> list[_Given]:
        for arm, its_curves in enumerate(_by_arm(curves)):
            key: list[object] = [*its_curves, rule.frailties]
            if arm not in self._known or not all(map(operator.is_, key, self._known[arm][0])):
                self._known[arm] = key, self._given(arm, self._arms[arm], its_curves, rule)
        return [self._known[0][1], self._known[1][1]]

    def _given(self, arm: int, solver: Solver, curves: list[Curve], rule: PairRule) -> _Given:
        wanted = dict.fromkeys(pair[arm] for pair in self._outcomes.pairs.values())
        sums: StateSums = {outcome.states: StateSum(outcome.states) for outcome in wanted}
        columns = solver.probabilities(sums, _at_each(curves, rule.frailties), 0.0)
        given = {}
        for outcome in wanted:
            values = columns[outcome.states]
            values = values.reshape(-1, len(rule.frailties), *values.shape[1:])
            times = np.full(self._count, -1) if outcome.at_horizon else np.arange(self._count)
            given[outcome] = (np.moveaxis(values, 1, -1) @ rule.coordinates)[:, times]
        return given
