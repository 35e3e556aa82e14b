"""Two further ways for an integrated frailty to act: with loadings, and beside a subject's own.

Given z = log u, a path's log-likelihood is

    with loadings:           log w + sum_k (m_k l_k z - A_k exp(l_k z)),
    with a subject frailty:  log w + m z + log M(m, A exp(z)).

The loadings l_2 and l_3, or log(1 + theta) of the subjects' M, come just before the last parameter.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._shared import Action, Members, SharedFactor
from semicompreg.likelihood._terms import Evaluated, Terms

#: Far down the tail, a negative loading would overflow. No mass is left there.
_LARGEST = 200.0


class _Slopes(NamedTuple):
    value: Floats
    #: From a node's number to the paths' scores there.
    scores: Callable[[int], Floats]
    #: From weights, as nodes x paths, to the sum of the paths' Hessians.
    hessian: Callable[[Floats], Floats]


class _GivenZ(Protocol):
    """Some paths' log-likelihoods. z is nodes x paths, or one value for each path."""

    def value(self, z: Floats) -> Floats: ...

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The value, its slope, and minus its second derivative."""

    def in_params(self, z: Floats) -> _Slopes: ...


class _Mixed:
    """The factor of some members, each of whom is a sum over paths."""

    def __init__(self, members: Members, paths: _GivenZ) -> None:
        self._members, self._paths = members, paths

    def log_value(self, z: Floats) -> Floats:
        members = self._members
        return members.by_group(
            members.siblings.mix(self._paths.value(members.of_path.spread(z)))[0]
        )

    def expected(self, z: Floats) -> Floats:
        """The m and A of a plain frailty whose likelihood has the same slope and bend at z."""
        members = self._members
        value, slope, bend = self._paths.in_z(members.of_path.spread(z))
        share = members.siblings.mix(value)[1]
        slope, bend = members.by_group(members.siblings.sum(np.array([slope, bend]) * share))
        return np.array([slope + bend, bend * np.exp(-z)])

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        members, siblings = self._members, self._members.siblings
        own = self._paths.in_params(members.of_path.spread(z))
        share = siblings.mix(own.value)[1]
        weights = share * members.of_path.spread(mass) * siblings.spread(members.power)
        hessian = own.hessian(weights)
        scores = np.empty((len(z), len(hessian), members.groups))
        for node in range(len(z)):
            each = own.scores(node)
            scores[node] = members.by_group(siblings.sum(each * share[node]))
            if siblings.several:
                hessian += siblings.scatter(each, share[node], weights[node])
        return scores, hessian


class _Loaded:
    def __init__(self, terms: Sequence[Terms], moves: Floats, params: Floats) -> None:
        self._parts, self._moves = [Evaluated(own, params) for own in terms], moves
        self._loadings = np.append(1.0, params[-len(terms) : -1])
        self._log_w = sum(part.log_w() for part in self._parts)

    def _factors(self, z: Floats) -> list[Floats]:
        return [np.exp(np.minimum(loading * z, _LARGEST)) for loading in self._loadings]

    def _value(self, z: Floats, factors: list[Floats]) -> Floats:
        value = self._log_w + self._loadings @ self._moves * z
        for part, factor in zip(self._parts, factors, strict=True):
            value -= part.cumulative * factor
        return value

    def value(self, z: Floats) -> Floats:
        return self._value(z, self._factors(z))

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        factors, loadings = self._factors(z), self._loadings
        doses = np.array([part.cumulative for part in self._parts]) * factors
        return self._value(z, factors), loadings @ (self._moves - doses), loadings**2 @ doses

    def in_params(self, z: Floats) -> _Slopes:
        parts, factors = self._parts, self._factors(z)
        events = np.sum([part.log_w_slopes() for part in parts], axis=0)
        slopes = [part.cumulative_slopes() for part in parts]
        used = [np.flatnonzero(own.any(axis=1)) for own in slopes]
        dense = [own[rows] for own, rows in zip(slopes, used, strict=True)]

        def scores(node: int) -> Floats:
            each = events.copy()
            for k, part in enumerate(parts):
                each[used[k]] -= dense[k] * factors[k][node]
                if k:
                    expected = part.cumulative * factors[k][node]
                    each[k - 1 - len(parts)] = z[node] * (self._moves[k] - expected)
            return each

        def hessian(weights: Floats) -> Floats:
            total = np.zeros((len(events),) * 2)
            for k, part in enumerate(parts):
                tilted, place = weights * factors[k], k - 1 - len(parts)
                total += part.combine(weights.sum(axis=0), -tilted.sum(axis=0)).hessian
                if k:
                    cross = slopes[k] @ (tilted * z).sum(axis=0)
                    total[place] -= cross
                    total[:, place] -= cross
                    total[place, place] -= part.cumulative @ (tilted * z * z).sum(axis=0)
            return total

        return _Slopes(self._value(z, factors), scores, hessian)


def with_loadings(
    paths: Paths, intensities: Sequence[Intensity], members: Members
) -> Callable[[Floats], SharedFactor]:
    every, unweighted = set(range(len(intensities))), replace(paths, log_weight=None)
    terms = [
        Terms((unweighted if k else paths).without(every - {k}, True), intensities) for k in every
    ]
    moves = np.array([np.bincount(own.path, minlength=len(paths.unit)) for own in paths.events])
    moves[0] = paths.count - moves[1:].sum(axis=0)  # with an onset before entry
    return lambda params: _Mixed(members, _Loaded(terms, moves, params))


class _Nested:
    def __init__(self, distribution: Frailty, terms: Terms, params: Floats) -> None:
        self._distribution, self._theta = distribution, float(np.expm1(params[-2]))
        self._state, self._count = Evaluated(terms, params), terms.count
        self._log_w = self._state.log_w()

    def _moment(self, z: Floats) -> tuple[Floats, Floats, LogMoment]:
        """With the paths' values, and their cumulative hazards at z."""
        dose, count = self._state.cumulative * np.exp(z), np.broadcast_to(self._count, z.shape)
        flat = self._distribution.log_moment(count.ravel(), dose.ravel(), self._theta)
        moment = LogMoment._make(own.reshape(z.shape) for own in flat)
        return self._log_w + self._count * z + moment.value, dose, moment

    def value(self, z: Floats) -> Floats:
        return self._moment(z)[0]

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value, dose, moment = self._moment(z)
        expected = -dose * moment.by_a
        return value, self._count - expected, expected - dose**2 * moment.by_a_a

    def in_params(self, z: Floats) -> _Slopes:
        (value, _, moment), u, stretch = self._moment(z), np.exp(z), 1 + self._theta
        events, slopes = self._state.log_w_slopes(), self._state.cumulative_slopes()

        def scores(node: int) -> Floats:
            each = events + slopes * (u[node] * moment.by_a[node])
            each[-2] = stretch * moment.by_theta[node]
            return each

        def hessian(weights: Floats) -> Floats:
            def summed(values: Floats) -> Floats:
                return np.einsum("qi,qi->i", weights, values)

            total = self._state.combine(weights.sum(axis=0), summed(u * moment.by_a)).hessian
            total += (slopes * summed(u * u * moment.by_a_a)) @ slopes.T
            total[-2] = total[:, -2] = stretch * slopes @ summed(u * moment.by_a_theta)
            total[-2, -2] = (
                stretch * summed(stretch * moment.by_theta_theta + moment.by_theta).sum()
            )
            return total

        return _Slopes(value, scores, hessian)


def beside_subjects(distribution: Frailty) -> Action:
    def action(
        paths: Paths, intensities: Sequence[Intensity], members: Members
    ) -> Callable[[Floats], SharedFactor]:
        terms = Terms(paths, intensities)
        return lambda params: _Mixed(members, _Nested(distribution, terms, params))

    return action
