"""Unspecified baselines with a frailty: the likelihood, maximised over their jumps.

With f the logarithms of the jumps, the log-likelihood is sum(d f) + sum(w log M(m, A)) + ..., where
each A is linear in exp(f). Minus its Hessian in f, K, is a diagonal less a product of sums over
risk sets. So Newton's steps come from conjugate gradients, at a cost that is linear in the data,
and few are needed however many jumps there are. With B the derivative of the score of f in the
other parameters, the best f moves with them as X = K^-1 B, and the profile's Hessian gains B'X.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Quadratic
from semicompreg.frailties._base import LogMoment
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._engine import BLOCK
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood._terms import Evaluated, Terms
from semicompreg.likelihood.cox._jumps import JumpBlock, JumpInfluence, JumpMembers
from semicompreg.likelihood.cox._risk_sets import sum_by
from semicompreg.likelihood.cox._risks import weighted_square
from semicompreg.likelihood.cox._stack import Stack
from semicompreg.optimize._conjugate import column_products, solve_conjugate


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
#: Jumps times columns in one solve.
_CELLS = 1_000_000
_MAXITER = 100


class _Trial(NamedTuple):
    """The likelihood at some jumps."""

    logs: Floats
    sizes: Floats
    moment: LogMoment
    value: float
    score: Floats
    #: The root of K's diagonal part.
    root: Floats


class _Solution(NamedTuple):
    """A solution, from which those nearby are started."""

    params: Floats
    logs: Floats
    slopes: Floats


class _Jumps:
    """The problem of the jumps alone, at one value of the other parameters."""

    def __init__(self, block: "FrailJumpBlock", params: Floats) -> None:
        self.stack = stack = block.stack
        self.params = params
        self._frailty = block.members.frailty
        self._scale = block.scale
        self.state = Evaluated(block.terms, params)
        self.risks = [baseline.pool.risks(params[baseline.where]) for baseline in stack.baselines]
        self.exposure = stack.exposure(self.risks)
        self._others = np.bincount(stack.term, stack.copies * self.state.cumulative)

    def at(self, logs: Floats) -> _Trial:
        """The likelihood where the jumps have these logarithms."""
        stack = self.stack
        sizes = np.exp(logs)
        assert self._frailty is not None
        cumulative = np.maximum(self._others + self.exposure.of_terms(sizes), 0.0)
        moment = LogMoment(*np.empty((6, len(cumulative))))
        theta = np.expm1(self.params[THETA])
        for first in range(0, len(cumulative), BLOCK):
            terms = slice(first, first + BLOCK)
            part = self._frailty.log_moment(stack.count[terms], cumulative[terms], theta)
            for whole, values in zip(moment, part, strict=True):
                whole[terms] = values
        expected = -sizes * self.exposure.at_jumps(stack.weights * moment.by_a)
        value = float(stack.mass @ logs + stack.weights @ moment.value)
        # The two are equal at the maximum. Away from it, the larger keeps K positive.
        root = np.sqrt(np.maximum(expected, stack.mass))
        return _Trial(
            logs=logs,
            sizes=sizes,
            moment=moment,
            value=value,
            score=stack.mass - expected,
            root=root,
        )

    def breslow(self) -> _Trial:
        """The likelihood at Breslow's estimate, which is the best at theta = 0."""
        return self.at(np.log(self.stack.mass / self.exposure.at_jumps(self.stack.weights)))

    def solve(
        self,
        here: _Trial,
        known: Floats,
        share: float,
        start: Floats | None = None,
        largest: float = 1e3,
    ) -> tuple[Floats, Floats]:
        """K^-1 times the columns of ``known``, and the residuals.

        ``share`` and ``largest`` are as in ``_Accuracy``.
        """
        root = here.root[:, None]
        exposure = self.exposure
        factor = here.sizes[:, None] / root
        variances = (self.stack.weights * here.moment.by_a_a)[:, None]

        def product(x: Floats) -> Floats:
            terms = exposure.of_terms(x * factor)
            terms *= variances
            coupled = exposure.at_jumps(terms)
            coupled *= factor
            return np.subtract(x, coupled, out=coupled)

        solution, residual = np.empty_like(known), np.empty_like(known)
        width = max(_CELLS // max(len(known), len(variances)), 1)
        for first in range(0, known.shape[1], width):
            columns = np.s_[:, first : first + width]
            scaled = known[columns] / root
            allowed = share * np.minimum(column_products(scaled, scaled), largest * self._scale)
            scaled_start = None if start is None else start[columns] * root
            x, scaled_residual = solve_conjugate(
                product, scaled, allowed + 1e-22 * self._scale, scaled_start
            )
            solution[columns] = x / root
            residual[columns] = scaled_residual * root
        return solution, residual

    def newton_step(self, here: _Trial, share: float) -> Floats:
        """Newton's step in the log jumps, whose residual keeps at most that ``share``."""
        solution, _ = self.solve(here, here.score[:, None], share)
        return solution[:, 0]

    def maximize(self, here: _Trial, settled: float) -> _Trial | None:
        """The best jumps, by Newton's method from ``here``; None if that fails."""
        for _ in range(_MAXITER):
            distance = float(np.sum((here.score / here.root) ** 2)) / self._scale
            if not distance > settled:
                return here if np.isfinite(here.value + distance) else None
            share = max(min(distance / 1e3, 1e-3), 0.01 * settled / distance)
            step = self.newton_step(here, share)
            step *= min(1.0, 5 / np.abs(step).max())
            for _ in range(20):
                trial = self.at(here.logs + step)
                if trial.value >= here.value - 1e-13 * abs(here.value):
                    break
                step /= 3
            else:
                return None
            here = trial
        return None


class _Derivatives(NamedTuple):
    """The derivatives in the other parameters, at the best jumps."""

    #: With the jumps held fixed.
    partial: Quadratic
    #: Parameters x terms: the derivatives of A.
    slopes: Floats
    #: Jumps x parameters: B.
    cross: Floats


class FrailJumpBlock(JumpBlock):
    """The profile likelihood of a model with a frailty, in which the jumps are maximised out."""

    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members)
        self.stack = Stack(members)
        self.terms = Terms(self.stack.others, members.intensities)
        self._paths = Link(self.stack.term)
        self.scale = float(np.abs(self.stack.weights).mean())
        self._solutions: list[_Solution] = []

    def _best(self, params: Floats, settled: float) -> tuple[_Jumps, _Trial, Floats | None]:
        """The problem of the jumps at these parameters, its maximum, and any starting value for X.

        Where there are no best jumps, the maximum is all NaN.
        """
        jumps = _Jumps(self, params)
        if self._solutions and params[THETA] > 0:
            nearest = min(self._solutions, key=lambda known: np.abs(known.params - params).sum())
            predicted = nearest.logs + nearest.slopes @ (params - nearest.params)
            best = jumps.maximize(jumps.at(predicted), settled)
            if best is not None:
                return jumps, best, nearest.slopes
        best = jumps.maximize(jumps.breslow(), settled)
        if best is None:
            best = jumps.at(np.full(len(self.stack.mass), np.nan))
        return jumps, best, None

    def _remember(self, solution: _Solution) -> None:
        if np.isfinite(solution.logs).all():
            room = min(_CELLS // solution.slopes.size, 30)
            self._solutions = [solution, *self._solutions[:room]]

    def _derivatives(self, jumps: _Jumps, here: _Trial) -> _Derivatives:
        stack = self.stack
        moment = here.moment
        theta_slope = np.exp(jumps.params[THETA])
        by_a, by_a_a = stack.weights * moment.by_a, stack.weights * moment.by_a_a
        value, gradient, hessian, _ = jumps.state.combine(
            stack.weights[stack.term] * stack.copies, by_a[stack.term] * stack.copies
        )
        slopes = np.zeros((len(gradient), len(by_a)))
        if self.terms.spells:
            self._paths.add(slopes, jumps.state.cumulative_slopes() * stack.copies)
        cross = np.zeros((len(stack.mass), len(gradient)))
        for baseline, risk in zip(stack.baselines, jumps.risks, strict=True):
            sizes = here.sizes[baseline.jumps]
            weights = by_a[baseline.term] * baseline.copies
            for j, of_spells in zip(baseline.where, risk.slopes_over(sizes), strict=True):
                baseline.terms.add(slopes[j], of_spells * baseline.copies)
                gradient[j] += of_spells @ weights
            cross[baseline.jumps, baseline.where] = risk.slopes_at_risk(weights)
            hessian[np.ix_(baseline.where, baseline.where)] += risk.curvature(weights, sizes)
        by_a_theta = theta_slope * stack.weights * moment.by_a_theta
        hessian += weighted_square(slopes, by_a_a)
        hessian[THETA] = slopes @ by_a_theta
        for j, slope in enumerate(slopes[:-1]):
            cross[:, j] += jumps.exposure.at_jumps(slope * by_a_a)
        cross[:, -1] += jumps.exposure.at_jumps(by_a_theta)
        cross *= here.sizes[:, None]
        hessian[:, THETA] = hessian[THETA]
        gradient[THETA] = theta_slope * (moment.by_theta @ stack.weights)
        hessian[THETA, THETA] = (
            theta_slope**2 * (moment.by_theta_theta @ stack.weights) + gradient[THETA]
        )
        value += here.value - stack.mass @ (np.log(stack.mass) - 1)
        return _Derivatives(Quadratic(value, gradient, hessian), slopes, cross)

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        settled, share, largest = _ROUGH if rough else _FOR_HESSIAN
        jumps, here, start = self._best(params, settled)
        derivatives = self._derivatives(jumps, here)
        value, gradient, hessian, _ = derivatives.partial
        cross = derivatives.cross
        del derivatives  # its slopes are parameters x terms, and would outlive the solves below
        slopes, residual = jumps.solve(here, cross, share, start=start, largest=largest)
        step = jumps.newton_step(here, share=0.03 if rough else 1e-3)
        self._remember(_Solution(params.copy(), here.logs + step, slopes))
        # With the residuals, the error is of the second order in them.
        hessian += cross.T @ slopes + slopes.T @ residual
        return Quadratic(value + here.score @ step / 2, gradient + here.score @ slopes, hessian)

    def _exact(self, params: Floats) -> tuple[_Jumps, _Trial, Floats | None]:
        """``_best`` after one more step, for results that are not corrected to first order."""
        jumps, here, start = self._best(params, _FOR_SCORES.settled)
        step = jumps.newton_step(here, share=1e-10)
        return jumps, jumps.at(here.logs + step), start

    def _scores_of_jumps(self, jumps: _Jumps, here: _Trial, moves: Floats) -> Floats:
        """Units x columns: each unit's score along these moves of the log jumps."""
        stack = self.stack
        size = len(self.members.weights)
        terms = jumps.exposure.of_terms(moves * here.sizes[:, None])
        terms *= (stack.sign * here.moment.by_a)[:, None]
        events = moves[stack.events.jump] * stack.events.copies[:, None]
        return sum_by(stack.unit, terms, size) + sum_by(stack.events.unit, events, size)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        stack = self.stack
        jumps, here, start = self._exact(params)
        _, slopes, cross = self._derivatives(jumps, here)
        moves = jumps.solve(here, cross, _FOR_SCORES.share, start)[0]
        size = len(self.members.weights)
        values = here.moment.value.copy()
        scores = slopes * here.moment.by_a
        self._paths.add(values, jumps.state.log_w() * stack.copies)
        self._paths.add(scores, jumps.state.log_w_slopes() * stack.copies)
        scores[THETA] = np.exp(params[THETA]) * here.moment.by_theta
        at_events = (here.logs - np.log(stack.mass) + 1)[stack.events.jump] * stack.events.copies
        values = sum_by(stack.unit, values * stack.sign, size)
        scores = sum_by(stack.unit, (scores * stack.sign).T, size)
        values += sum_by(stack.events.unit, at_events, size)
        return values, (scores + self._scores_of_jumps(jumps, here, moves)).T

    def frailty_moments(self, params: Floats) -> Floats:
        moment = self._exact(params)[1].moment
        is_whole_history = self.stack.sign > 0
        mean = -moment.by_a[is_whole_history]
        variance = moment.by_a_a[is_whole_history]
        moments = np.zeros((2, len(self.members.weights)))
        moments[:, self.stack.unit[is_whole_history]] = mean, variance + mean**2
        return moments

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        sizes = self._exact(params)[1].sizes
        steps: dict[StepsKey, Steps] = {}
        for baseline in self.stack.baselines:
            steps |= baseline.pool.sets.steps(baseline.transition, sizes[baseline.jumps])
        return steps

    def influence(self, params: Floats) -> JumpInfluence:
        jumps, here, start = self._exact(params)
        stack = self.stack
        cross = self._derivatives(jumps, here).cross

        def by_jump(changes: Floats) -> Floats:
            terms = changes[stack.unit] * (stack.sign * here.moment.by_a)[:, None]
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
