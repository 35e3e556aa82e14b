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
_ROUGH, _FOR_HESSIAN = _Accuracy(3e-3, 1e-5, 1e4), _Accuracy(1e-7, 1e-11, 1e3)
_FOR_SCORES = _Accuracy(1e-7, 1e-18, 1e3)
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


class _Known(NamedTuple):
    """A solution, from which those nearby are started."""

    params: Floats
    logs: Floats
    slopes: Floats


class _Jumps:
    """The problem of the jumps alone, at one value of the other parameters."""

    def __init__(self, block: "FrailJumpBlock", params: Floats) -> None:
        self.stack = stack = block.stack
        self.params, self._frailty, self._scale = params, block.members.frailty, block.scale
        self.state = Evaluated(block.terms, params)
        self.risks = [own.pool.risks(params[own.where]) for own in stack.baselines]
        self.exposure = stack.exposure(self.risks)
        self._others = np.bincount(stack.term, stack.copies * self.state.cumulative)

    def at(self, logs: Floats) -> _Trial:
        stack, sizes = self.stack, np.exp(logs)
        assert self._frailty is not None
        cumulative = np.maximum(self._others + self.exposure.of_terms(sizes), 0.0)
        moment, theta = LogMoment(*np.empty((6, len(cumulative)))), np.expm1(self.params[-1])
        for first in range(0, len(cumulative), BLOCK):
            own = slice(first, first + BLOCK)
            part = self._frailty.log_moment(stack.count[own], cumulative[own], theta)
            for whole, values in zip(moment, part, strict=True):
                whole[own] = values
        expected = -sizes * self.exposure.at_jumps(stack.weights * moment.by_a)
        value = float(stack.mass @ logs + stack.weights @ moment.value)
        # The two are equal at the maximum. Away from it, the larger keeps K positive.
        root = np.sqrt(np.maximum(expected, stack.mass))
        return _Trial(logs, sizes, moment, value, stack.mass - expected, root)

    def cold(self) -> _Trial:
        """Breslow's estimate, which is the best at theta = 0."""
        return self.at(np.log(self.stack.mass / self.exposure.at_jumps(self.stack.weights)))

    def solve(
        self,
        here: _Trial,
        known: Floats,
        share: float,
        start: Floats | None = None,
        largest: float = 1e3,
    ) -> tuple[Floats, Floats]:
        """K^-1 times the columns of ``known``, and the residuals."""
        root, exposure = here.root[:, None], self.exposure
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
            own = np.s_[:, first : first + width]
            scaled = known[own] / root
            allowed = share * np.minimum(column_products(scaled, scaled), largest * self._scale)
            begin = None if start is None else start[own] * root
            x, rest = solve_conjugate(product, scaled, allowed + 1e-22 * self._scale, begin)
            solution[own], residual[own] = x / root, rest * root
        return solution, residual

    def climb(self, here: _Trial, settled: float) -> _Trial | None:
        for _ in range(_MAXITER):
            distance = float(np.sum((here.score / here.root) ** 2)) / self._scale
            if not distance > settled:
                return here if np.isfinite(here.value + distance) else None
            share = max(min(distance / 1e3, 1e-3), 0.01 * settled / distance)
            step = self.solve(here, here.score[:, None], share)[0][:, 0]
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
    """At the best jumps."""

    #: With the jumps held fixed.
    partial: Quadratic
    #: Parameters x terms: the derivatives of A.
    slopes: Floats
    #: Jumps x parameters: B.
    cross: Floats


class FrailJumpBlock(JumpBlock):
    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members)
        self.stack = Stack(members)
        self.terms = Terms(self.stack.others, members.intensities)
        self._paths = Link(self.stack.term)
        self.scale = float(np.abs(self.stack.weights).mean())
        self._known: list[_Known] = []

    def _best(self, params: Floats, settled: float) -> tuple[_Jumps, _Trial, Floats | None]:
        """With the slopes to start from. Everything is NaN where there are no best jumps."""
        jumps, found, slopes = _Jumps(self, params), None, None
        if self._known and params[-1] > 0:
            near, logs, slopes = min(self._known, key=lambda k: np.abs(k.params - params).sum())
            found = jumps.climb(jumps.at(logs + slopes @ (params - near)), settled)
        if found is None:
            found, slopes = jumps.climb(jumps.cold(), settled), None
        return jumps, found or jumps.at(np.full(len(self.stack.mass), np.nan)), slopes

    def _remember(self, known: _Known) -> None:
        if np.isfinite(known.logs).all():
            room = min(_CELLS // known.slopes.size, 30)
            self._known = [known, *self._known[:room]]

    def _derivatives(self, jumps: _Jumps, here: _Trial) -> _Derivatives:
        stack, moment, stretch = self.stack, here.moment, np.exp(jumps.params[-1])
        by_a, by_a_a = stack.weights * moment.by_a, stack.weights * moment.by_a_a
        value, gradient, hessian, _ = jumps.state.combine(
            stack.weights[stack.term] * stack.copies, by_a[stack.term] * stack.copies
        )
        slopes = np.zeros((len(gradient), len(by_a)))
        if self.terms.spells:
            self._paths.add(slopes, jumps.state.cumulative_slopes() * stack.copies)
        cross = np.zeros((len(stack.mass), len(gradient)))
        for own, risk in zip(stack.baselines, jumps.risks, strict=True):
            sizes, weights = here.sizes[own.jumps], by_a[own.term] * own.copies
            for j, doses in zip(own.where, risk.slopes_over(sizes), strict=True):
                own.terms.add(slopes[j], doses * own.copies)
                gradient[j] += doses @ weights
            cross[own.jumps, own.where] = risk.slopes_at_risk(weights)
            hessian[np.ix_(own.where, own.where)] += risk.curvature(weights, sizes)
        by_a_theta = stretch * stack.weights * moment.by_a_theta
        hessian += weighted_square(slopes, by_a_a)
        hessian[-1] = slopes @ by_a_theta
        for j, slope in enumerate(slopes):
            cross[:, j] += jumps.exposure.at_jumps(
                slope * by_a_a if j < len(slopes) - 1 else by_a_theta
            )
        cross *= here.sizes[:, None]
        hessian[:, -1] = hessian[-1]
        gradient[-1] = stretch * (moment.by_theta @ stack.weights)
        hessian[-1, -1] = stretch**2 * (moment.by_theta_theta @ stack.weights) + gradient[-1]
        value += here.value - stack.mass @ (np.log(stack.mass) - 1)
        return _Derivatives(Quadratic(value, gradient, hessian), slopes, cross)

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        settled, share, largest = _ROUGH if rough else _FOR_HESSIAN
        jumps, here, start = self._best(params, settled)
        (value, gradient, hessian, _), cross = self._derivatives(jumps, here)[::2]
        slopes, residual = jumps.solve(here, cross, share, start, largest)
        step = jumps.solve(here, here.score[:, None], 0.03 if rough else 1e-3)[0][:, 0]
        self._remember(_Known(params.copy(), here.logs + step, slopes))
        # With the residuals, the error is of the second order in them.
        hessian += cross.T @ slopes + slopes.T @ residual
        return Quadratic(value + here.score @ step / 2, gradient + here.score @ slopes, hessian)

    def _exact(self, params: Floats) -> tuple[_Jumps, _Trial, Floats | None]:
        """One more step, for what is not corrected to first order."""
        jumps, here, start = self._best(params, _FOR_SCORES.settled)
        step = jumps.solve(here, here.score[:, None], 1e-10)[0][:, 0]
        return jumps, jumps.at(here.logs + step), start

    def _scores_of_jumps(self, jumps: _Jumps, here: _Trial, moves: Floats) -> Floats:
        """Units x columns: each unit's score along these moves of the log jumps."""
        stack, size = self.stack, len(self.members.weights)
        terms = jumps.exposure.of_terms(moves * here.sizes[:, None])
        terms *= (stack.sign * here.moment.by_a)[:, None]
        events = moves[stack.events.jump] * stack.events.copies[:, None]
        return sum_by(stack.unit, terms, size) + sum_by(stack.events.unit, events, size)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        (jumps, here, start), stack = self._exact(params), self.stack
        _, slopes, cross = self._derivatives(jumps, here)
        moves = jumps.solve(here, cross, _FOR_SCORES.share, start)[0]
        size = len(self.members.weights)
        values, scores = here.moment.value.copy(), slopes * here.moment.by_a
        self._paths.add(values, jumps.state.log_w() * stack.copies)
        self._paths.add(scores, jumps.state.log_w_slopes() * stack.copies)
        scores[-1] = np.exp(params[-1]) * here.moment.by_theta
        at_events = (here.logs - np.log(stack.mass) + 1)[stack.events.jump] * stack.events.copies
        values = sum_by(stack.unit, values * stack.sign, size)
        scores = sum_by(stack.unit, (scores * stack.sign).T, size)
        values += sum_by(stack.events.unit, at_events, size)
        return values, (scores + self._scores_of_jumps(jumps, here, moves)).T

    def frailty_moments(self, params: Floats) -> Floats:
        moment, stack = self._exact(params)[1].moment, self.stack
        moments, own = np.zeros((2, len(self.members.weights))), stack.sign > 0
        mean = -moment.by_a[own]
        moments[:, stack.unit[own]] = mean, moment.by_a_a[own] + mean**2
        return moments

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        sizes = self._exact(params)[1].sizes
        parts = (b.pool.sets.steps(b.transition, sizes[b.jumps]) for b in self.stack.baselines)
        return {key: own for part in parts for key, own in part.items()}

    def influence(self, params: Floats) -> JumpInfluence:
        jumps, here, start = self._exact(params)
        stack, cross = self.stack, self._derivatives(jumps, here).cross

        def by_jump(changes: Floats) -> Floats:
            terms = changes[stack.unit] * (stack.sign * here.moment.by_a)[:, None]
            events = changes[stack.events.unit] * stack.events.copies[:, None]
            scores = jumps.exposure.at_jumps(terms) * here.sizes[:, None]
            scores += sum_by(stack.events.jump, events, len(stack.mass))
            return jumps.solve(here, scores, 1e-13)[0]

        return JumpInfluence(
            jumps.solve(here, cross, _FOR_SCORES.share, start)[0],
            1 / self.stack.mass,
            self.stack.events,
            lambda combinations: jumps.solve(here, combinations, 1e-13)[0],
            lambda combinations, moves: self._scores_of_jumps(jumps, here, moves),
            by_jump,
        )
