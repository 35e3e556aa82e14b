"""Unspecified baselines with a frailty: the likelihood, maximised over their jumps.

With f the logarithms of the jumps, the log-likelihood is sum(d f) + sum(w log M(m, A)) + ..., where
each A is linear in exp(f). Minus its Hessian in f, K, is a diagonal less a product of sums over
risk sets. So Newton's steps come from conjugate gradients, at a cost that is linear in the data,
and few are needed however many jumps there are. With B the derivative of the score of f in the
other parameters, the best f moves with them as X = K^-1 B, and the profile's Hessian gains B'X.
With very many jumps, ``_bands.py`` finds that gain in one pass.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Quadratic
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood._terms import Evaluated, Terms
from semicompreg.likelihood.cox._banded_pass import BandedPass
from semicompreg.likelihood.cox._bands import BandedSystem, Bands, JumpSlopes
from semicompreg.likelihood.cox._jump_problem import JumpProblem, Trial
from semicompreg.likelihood.cox._jumps import JumpInfluence, JumpMembers, MemberBlock
from semicompreg.likelihood.cox._risk_sets import sum_by
from semicompreg.likelihood.cox._risks import weighted_square
from semicompreg.likelihood.cox._stack import Stack

#: A first guess at some columns of X.
_Start = Callable[[slice], Floats] | None


class _Accuracy(NamedTuple):
    #: The jumps are found once their squared standardised scores sum to less than this. What is
    #: left is allowed for to first order.
    settled: float
    #: The share of its squared size that a column's residual may keep, and the size that counts.
    share: float
    largest: float


#: A Hessian's error is of the order of the squared residuals, and that of scores is their root.
_ROUGH = _Accuracy(settled=3e-3, share=1e-5, largest=1e4)
_FOR_HESSIAN = _Accuracy(settled=1e-7, share=1e-11, largest=1e3)
_FOR_SCORES = _Accuracy(settled=1e-7, share=1e-18, largest=1e3)
#: The ``distance`` that is left for results which are not corrected.
_EXACT = 1e-18
#: The numbers that are kept of solutions before the last.
_REMEMBERED = 1_000_000


class _Solution(NamedTuple):
    """A solution, from which those nearby are started."""

    params: Floats
    logs: Floats
    slopes: JumpSlopes


class _Derivatives(NamedTuple):
    """The derivatives in the other parameters, at the best jumps."""

    #: With the jumps held fixed.
    partial: Quadratic
    #: Parameters x terms: the derivatives of A.
    slopes: Floats
    #: Jumps x parameters: B.
    cross: Floats


class FrailJumpBlock(MemberBlock):
    """The profile likelihood of a model with a frailty, in which the jumps are maximised out."""

    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members)
        self.stack = Stack(members)
        others = self.stack.others.without(members.unspecified, events=True)
        self._others = Terms(others, members.intensities)
        self._bands = Bands.of(self.stack.baselines)
        self._solutions: list[_Solution] = []

    @cached_property
    def _paths(self) -> Link:
        return Link(self.stack.term)

    @cached_property
    def _with_every_event(self) -> Terms:
        return Terms(self.stack.others, self.members.intensities)

    def _best(self, params: Floats, settled: float) -> tuple[JumpProblem, Trial, _Start]:
        """The problem of the jumps at these parameters, its maximum, and any starting value for X.

        Where there are no best jumps, the maximum is all NaN.
        """
        assert self.members.frailty is not None
        jumps = JumpProblem(self.stack, self._others, self.members.frailty, params)
        if self._solutions and params[THETA] > 0:
            nearest = min(self._solutions, key=lambda known: np.abs(known.params - params).sum())
            predicted = nearest.logs + nearest.slopes.times(params - nearest.params)
            best = jumps.maximize(predicted, settled)
            if best is not None:
                return jumps, best, nearest.slopes.of_jumps
        best = jumps.maximize(jumps.breslow(), settled)
        if best is None:
            best = jumps.at(np.full(len(self.stack.mass), np.nan))
        return jumps, best, None

    def _remember(self, solution: _Solution) -> None:
        if np.isfinite(solution.logs).all():
            room = min(_REMEMBERED // (solution.slopes.of_bands.size + len(solution.logs)), 30)
            self._solutions = [solution, *self._solutions[:room]]

    def _without_slopes(self, jumps: JumpProblem, here: Trial) -> Quadratic:
        """The value at fixed jumps, and the parts of its derivatives that need no slopes of A."""
        stack = self.stack
        size = len(jumps.params)
        value, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        if self._others.spells or self._others.events:
            weights = stack.weights[stack.term] * stack.copies
            by_a = weights * here.by_a[stack.term]
            value, gradient, hessian, _ = jumps.state.combine(weights, by_a)
        for baseline in stack.baselines:
            value += baseline.observed @ jumps.params[baseline.where] + baseline.offset
            gradient[baseline.where] += baseline.observed
        theta_slope = np.exp(jumps.params[THETA])
        gradient[THETA] = theta_slope * here.by_theta
        hessian[THETA, THETA] = theta_slope**2 * here.by_theta_theta + gradient[THETA]
        value += here.value - stack.mass @ (np.log(stack.mass) - 1)
        return Quadratic(value, gradient, hessian)

    def _other_slopes(self, jumps: JumpProblem) -> Floats | None:
        """Parameters x terms: the derivatives of A in any baselines that have parameters."""
        if not self._others.spells:
            return None
        of_paths = jumps.state.cumulative_slopes() * self.stack.copies
        return self._paths.totals(of_paths, len(self.stack.unit))

    def _derivatives(self, jumps: JumpProblem, here: Trial) -> _Derivatives:
        stack = self.stack
        by_a, by_a_a = stack.weights * here.by_a, stack.weights * here.by_a_a
        value, gradient, hessian, _ = self._without_slopes(jumps, here)
        slopes = self._other_slopes(jumps)
        if slopes is None:
            slopes = np.zeros((len(gradient), len(by_a)))
        cross = np.zeros((len(stack.mass), len(gradient)), order="F")
        for baseline, risk in zip(stack.baselines, jumps.risks, strict=True):
            sizes = here.sizes[baseline.jumps]
            weights = by_a[baseline.term] * baseline.copies
            terms = baseline.terms
            for j, of_spells in zip(baseline.where, risk.slopes_over(sizes), strict=True):
                terms.add(slopes[j], of_spells * baseline.copies)
                gradient[j] += of_spells @ weights
            cross[baseline.jumps, baseline.where] = risk.slopes_at_risk(weights)
            hessian[np.ix_(baseline.where, baseline.where)] += risk.curvature(weights, sizes)
        by_a_theta = np.exp(jumps.params[THETA]) * stack.weights * here.by_a_theta
        hessian += weighted_square(slopes, by_a_a)
        hessian[THETA] += slopes @ by_a_theta
        hessian[:, THETA] = hessian[THETA]
        for j, slope in enumerate(slopes[:-1]):
            cross[:, j] += jumps.exposure.at_jumps(slope * by_a_a)
        cross[:, -1] += jumps.exposure.at_jumps(by_a_theta)
        cross *= here.sizes[:, None]
        return _Derivatives(Quadratic(value, gradient, hessian), slopes, cross)

    def _by_jump(
        self, jumps: JumpProblem, here: Trial, start: _Start, accuracy: _Accuracy
    ) -> tuple[Quadratic, JumpSlopes]:
        """The value and gradient at fixed jumps with the profile's Hessian, and X."""
        derivatives = self._derivatives(jumps, here)
        value, gradient, hessian, _ = derivatives.partial
        cross = derivatives.cross
        del derivatives  # its slopes are parameters x terms, and would outlive the solves below
        slopes, residual = jumps.solve(here, cross, accuracy.share, start, accuracy.largest)
        # With the residuals, the error is of the second order in them.
        hessian += cross.T @ slopes + slopes.T @ residual
        return Quadratic(value, gradient, hessian), JumpSlopes(slopes, np.ones(len(slopes), int))

    def _by_band(
        self, jumps: JumpProblem, here: Trial, rough: bool
    ) -> tuple[Quadratic, JumpSlopes] | None:
        """As ``_by_jump``, or None where bands would not save time or are not exact enough."""
        if self._bands is None:
            return None
        value, gradient, hessian, _ = self._without_slopes(jumps, here)
        system = BandedSystem(self._bands, self.stack.baselines, here.sizes)
        sums = BandedPass(jumps, here, system).sums(self._other_slopes(jumps))
        profiled = system.profiled(
            hessian + sums.hessian,
            diagonal=here.root**2,
            coupling=sums.coupling,
            cross=sums.cross,
            rough=rough,
        )
        if profiled is None:
            return None
        hessian, slopes = profiled
        return Quadratic(value, gradient + sums.gradient, hessian), slopes

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        accuracy = _ROUGH if rough else _FOR_HESSIAN
        jumps, here, start = self._best(params, accuracy.settled)
        at, slopes = self._by_band(jumps, here, rough) or self._by_jump(
            jumps, here, start, accuracy
        )
        # The step corrects the value, which it need not do beyond the value's own rounding.
        rounding = 1e-15 * abs(at.value) / self.stack.scale / max(here.distance, _EXACT)
        step = jumps.newton_step(here, share=max(0.03 if rough else 1e-3, rounding))
        self._remember(_Solution(params.copy(), here.logs + step, slopes))
        value = at.value + here.score @ step / 2
        return Quadratic(value, at.gradient + slopes.against(here.score), at.hessian)

    def _exact_logs(self, params: Floats) -> tuple[JumpProblem, Floats, _Start]:
        """``_best`` after one more step, for results that are not corrected to first order."""
        jumps, here, start = self._best(params, _FOR_SCORES.settled)
        step = jumps.newton_step(here, share=_EXACT / max(here.distance, _EXACT))
        return jumps, here.logs + step, start

    def _exact(self, params: Floats) -> tuple[JumpProblem, Trial, _Start]:
        jumps, logs, start = self._exact_logs(params)
        return jumps, jumps.at(logs), start

    def _scores_of_jumps(self, jumps: JumpProblem, here: Trial, moves: Floats) -> Floats:
        """Units x columns: each unit's score along these moves of the log jumps."""
        stack = self.stack
        size = len(self.members.weights)
        terms = jumps.exposure.of_terms(moves * here.sizes[:, None])
        terms *= (stack.sign * here.by_a)[:, None]
        events = moves[stack.events.jump] * stack.events.copies[:, None]
        return sum_by(stack.unit, terms, size) + sum_by(stack.events.unit, events, size)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        stack = self.stack
        jumps, here, start = self._exact(params)
        _, slopes, cross = self._derivatives(jumps, here)
        moves = jumps.solve(here, cross, _FOR_SCORES.share, start)[0]
        size = len(self.members.weights)
        moment = jumps.moment(jumps.cumulative(here.sizes), slice(None))
        values = moment.value.copy()
        scores = slopes * here.by_a
        state = Evaluated(self._with_every_event, params)
        self._paths.add(values, state.log_w() * stack.copies)
        self._paths.add(scores, state.log_w_slopes() * stack.copies)
        scores[THETA] = np.exp(params[THETA]) * moment.by_theta
        at_events = (here.logs - np.log(stack.mass) + 1)[stack.events.jump] * stack.events.copies
        values = sum_by(stack.unit, values * stack.sign, size)
        scores = sum_by(stack.unit, (scores * stack.sign).T, size)
        values += sum_by(stack.events.unit, at_events, size)
        return values, (scores + self._scores_of_jumps(jumps, here, moves)).T

    def frailty_moments(self, params: Floats) -> Floats:
        _, here, _ = self._exact(params)
        is_whole_history = self.stack.sign > 0
        mean = -here.by_a[is_whole_history]
        variance = here.by_a_a[is_whole_history]
        moments = np.zeros((2, len(self.members.weights)))
        moments[:, self.stack.unit[is_whole_history]] = mean, variance + mean**2
        return moments

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        sizes = np.exp(self._exact_logs(params)[1])
        steps: dict[StepsKey, Steps] = {}
        for baseline in self.stack.baselines:
            steps |= baseline.pool.sets.steps(baseline.transition, sizes[baseline.jumps])
        return steps

    def influence(self, params: Floats) -> JumpInfluence:
        jumps, here, start = self._exact(params)
        stack = self.stack
        cross = self._derivatives(jumps, here).cross

        def by_jump(changes: Floats) -> Floats:
            terms = changes[stack.unit] * (stack.sign * here.by_a)[:, None]
            events = changes[stack.events.unit] * stack.events.copies[:, None]
            scores = jumps.exposure.at_jumps(terms) * here.sizes[:, None]
            scores += sum_by(stack.events.jump, events, len(stack.mass))
            return jumps.solve(here, scores, 1e-13)[0]

        return JumpInfluence(
            slopes=jumps.solve(here, cross, _FOR_SCORES.share, start)[0],
            variances=1 / stack.mass,
            events=stack.events,
            covariance=lambda combinations: jumps.solve(here, combinations, share=1e-13)[0],
            by_unit=lambda combinations, moves: self._scores_of_jumps(jumps, here, moves),
            by_jump=by_jump,
        )
