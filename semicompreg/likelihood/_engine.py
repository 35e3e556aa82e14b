"""The log-likelihood of a set of paths, with its exact score and Hessian in one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._types import Derivatives, Evaluator, Floats, Mask, Quadratic
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Link, Paths

#: Paths in a block: few enough for the cache, and enough to hide the cost of a NumPy call.
BLOCK = 17_000


class Likelihood:
    """sum over units of weight * log(P(observed) / P(given)).

    The parameters are those of each intensity in turn and then, with a frailty, log(1 + theta).
    That scale has the boundary theta = 0 at a finite point, and is logarithmic for large theta.
    """

    def __init__(
        self,
        intensities: Sequence[Intensity],
        frailty: Frailty | None,
        observed: Paths,
        given: Paths | None = None,
    ) -> None:
        self.size = sum(intensity.size for intensity in intensities) + (frailty is not None)
        self._intensities, self._frailty, self._paths = intensities, frailty, (observed, given)
        self._blocks = [
            (sign, _Block(block, intensities, frailty))
            for sign, paths in ((1.0, observed), (-1.0, given))
            if paths is not None
            for block in paths.split(BLOCK)
        ]

    def restricted(self, keep: Mask) -> "Likelihood":
        """The terms of the units that the mask keeps."""
        observed, given = self._paths
        return Likelihood(
            self._intensities,
            self._frailty,
            observed.of_units(keep),
            given and given.of_units(keep),
        )

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        value, gradient, hessian = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        magnitude = 0.0
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                part = block.total(params, block.units.spread(weights))
                value += sign * part.value
                magnitude += abs(part.value)
                gradient += sign * part.gradient
                hessian += sign * part.hessian
            # Where few would survive to entry, the result is a small difference of large sums.
            return Quadratic(value, gradient, (hessian + hessian.T) / 2, 1e-15 * magnitude)

    def by_unit(self, params: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each unit's weighted log-likelihood, and its score as units x parameters."""
        values, scores = np.zeros(len(weights)), np.zeros((self.size, len(weights)))
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                value, score = block.by_unit(params)
                block.units.add(values, sign * value)
                block.units.add(scores, sign * score)
            return values * weights, (scores * weights).T

    def posterior_frailty(self, params: Floats, units: int) -> tuple[Floats, Floats]:
        """The mean and the variance of each unit's frailty, given all that was observed."""
        moments = np.zeros((2, units))
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                if sign > 0:
                    block.units.add(moments, block.frailty_moments(params))
        return moments[0], np.maximum(moments[1] - moments[0] ** 2, 0.0)


class _Term(NamedTuple):
    """One transition's events or spells in a block."""

    params: slice
    paths: Link
    evaluate: Evaluator


class _State(NamedTuple):
    """A block at one value of the parameters."""

    events: list[tuple[_Term, Derivatives]]
    spells: list[tuple[_Term, Derivatives]]
    moment: LogMoment
    stretch: float  # the derivative of theta in log(1 + theta), and also the second


class _Block:
    def __init__(
        self, paths: Paths, intensities: Sequence[Intensity], frailty: Frailty | None
    ) -> None:
        self._count = paths.count
        self._log_weight = paths.log_weight
        self._frailty = frailty
        self._events, self._spells = [], []
        first = 0
        for intensity, events, spells in zip(intensities, paths.events, paths.spells, strict=True):
            params = slice(first, first + intensity.size)
            first = params.stop
            if len(events.path):
                self._events.append(_Term(params, Link(events.path), intensity.at(*events[1:])))
            if len(spells.path):
                self._spells.append(_Term(params, Link(spells.path), intensity.over(*spells[1:])))
        units, position = paths.unit, Link(paths.unit)
        self._starts = position.starts
        if self._starts is not None:
            units, inverse = np.unique(paths.unit, return_inverse=True)
            self._siblings = Link(inverse)
        self.units = Link(units)

    def _state(self, params: Floats) -> _State:
        events = [(term, term.evaluate(params[term.params])) for term in self._events]
        spells = [(term, term.evaluate(params[term.params])) for term in self._spells]
        cumulative = np.zeros(len(self._count))
        for term, part in spells:
            term.paths.add(cumulative, part.value)
        if self._frailty is None:
            zero = np.zeros(len(cumulative))
            return _State(events, spells, LogMoment(-cumulative, zero - 1, *[zero] * 4), 1.0)
        theta = np.expm1(params[-1])
        moment = self._frailty.log_moment(self._count, cumulative, theta)
        return _State(events, spells, moment, 1 + theta)

    def _by_path(self, state: _State, size: int) -> tuple[Floats, Floats]:
        values = state.moment.value + (0.0 if self._log_weight is None else self._log_weight)
        scores = np.zeros((size, len(values)))
        for term, part in state.spells:
            term.paths.add(scores[term.params], part.jacobian)
        scores *= state.moment.by_a
        for term, part in state.events:
            term.paths.add(values, part.value)
            term.paths.add(scores[term.params], part.jacobian)
        if self._frailty is not None:
            scores[-1] = state.stretch * state.moment.by_theta
        return values, scores

    def _mix(self, values: Floats, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's log-likelihood and score, and each path's share of its unit."""
        assert self._starts is not None
        peak = np.maximum.reduceat(values, self._starts)
        share = np.exp(values - self._siblings.spread(peak))
        mass = np.add.reduceat(share, self._starts)
        share /= self._siblings.spread(mass)
        return peak + np.log(mass), np.add.reduceat(scores * share, self._starts, axis=1), share

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = self._by_path(self._state(params), len(params))
        if self._starts is not None:
            values, scores, _ = self._mix(values, scores)
        return values, scores

    def frailty_moments(self, params: Floats) -> Floats:
        state = self._state(params)
        moments = np.array([-state.moment.by_a, state.moment.by_a_a + state.moment.by_a**2])
        if self._starts is None:
            return moments
        return self._mix(self._by_path(state, len(params))[0], moments)[1]

    def total(self, params: Floats, unit_weights: Floats) -> Quadratic:
        state = self._state(params)
        if self._starts is None:
            return self._weighted_sum(state, unit_weights, len(params))
        # The Hessian of a log of a sum: the mean Hessian plus the covariance of the scores.
        values, scores = self._by_path(state, len(params))
        unit_values, unit_scores, share = self._mix(values, scores)
        weights = share * self._siblings.spread(unit_weights)
        mean = self._weighted_sum(state, weights, len(params))
        scores -= self._siblings.spread(unit_scores)
        hessian = mean.hessian + (scores * weights) @ scores.T
        return Quadratic(float(unit_values @ unit_weights), mean.gradient, hessian)

    def _weighted_sum(self, state: _State, weights: Floats, size: int) -> Quadratic:
        """The weighted sum of the paths' log-likelihoods."""
        moment = state.moment
        value = moment.value @ weights
        if self._log_weight is not None:
            value += self._log_weight @ weights
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for term, part in state.events:
            value += part.value @ term.paths.spread(weights)
        for parts, outer in ((state.events, weights), (state.spells, weights * moment.by_a)):
            for term, part in parts:
                inner = term.paths.spread(outer)
                gradient[term.params] += part.jacobian @ inner
                hessian[term.params, term.params] += part.curvature(inner)
        if self._frailty is not None:
            slopes = np.zeros((size - 1, len(weights)))
            for term, part in state.spells:
                term.paths.add(slopes[term.params], part.jacobian)
            hessian[:-1, :-1] += (slopes * (weights * moment.by_a_a)) @ slopes.T
            cross = state.stretch * (slopes @ (weights * moment.by_a_theta))
            hessian[-1, :-1] = hessian[:-1, -1] = cross
            gradient[-1] = state.stretch * (moment.by_theta @ weights)
            hessian[-1, -1] = state.stretch**2 * (moment.by_theta_theta @ weights) + gradient[-1]
        return Quadratic(float(value), gradient, hessian)
