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
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._shared import Action, Members, SharedFactor
from semicompreg.likelihood._terms import Evaluated, Terms

#: Far down the tail, a negative loading would overflow. No mass is left there.
_LARGEST = 200.0


class _Slopes(NamedTuple):
    """Some paths' log-likelihoods at the nodes, with their derivatives in the parameters."""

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

    def in_params(self, z: Floats) -> _Slopes:
        """The value, with its derivatives in the parameters."""


class _Mixed:
    """The factor of some members, each of whom is a sum over paths."""

    def __init__(self, members: Members, paths: _GivenZ) -> None:
        self._members, self._paths = members, paths

    def log_value(self, z: Floats) -> Floats:
        members = self._members
        of_members, _ = members.siblings.mix(self._paths.value(members.of_path.spread(z)))
        return members.by_group(of_members)

    def expected(self, z: Floats) -> Floats:
        """The m and the A at which u^m exp(-u A) has this factor's slope and curvature at z."""
        members = self._members
        value, slope, bend = self._paths.in_z(members.of_path.spread(z))
        share = members.siblings.mix(value)[1]
        slope, bend = members.by_group(members.siblings.sum(np.array([slope, bend]) * share))
        return np.array([slope + bend, bend * np.exp(-z)])

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        members, siblings = self._members, self._members.siblings
        paths = self._paths.in_params(members.of_path.spread(z))
        share = siblings.mix(paths.value)[1]
        weights = share * members.of_path.spread(mass) * siblings.spread(members.power)
        hessian = paths.hessian(weights)
        scores = np.empty((len(z), len(hessian), members.groups))
        for node in range(len(z)):
            path_scores = paths.scores(node)
            scores[node] = members.by_group(siblings.sum(path_scores * share[node]))
            if siblings.several:
                hessian += siblings.scatter(path_scores, share[node], weights[node])
        return scores, hessian


class _Loaded:
    """The paths' log-likelihoods given z, where each transition has a loading on z."""

    def __init__(self, terms: Sequence[Terms], moves: Floats, params: Floats) -> None:
        """``terms`` and the numbers of events in ``moves`` are by transition."""
        self._parts = [Evaluated(transition, params) for transition in terms]
        self._moves = moves
        self._loadings = np.append(1.0, params[-len(terms) : THETA])
        self._log_w = sum(part.log_w() for part in self._parts)

    def _factors(self, z: Floats) -> list[Floats]:
        """What the frailty multiplies each transition's hazard by."""
        return [np.exp(np.minimum(loading * z, _LARGEST)) for loading in self._loadings]

    def _value(self, z: Floats, factors: list[Floats]) -> Floats:
        value = self._log_w + self._loadings @ self._moves * z
        for part, factor in zip(self._parts, factors, strict=True):
            value -= part.cumulative * factor
        return value

    def value(self, z: Floats) -> Floats:
        return self._value(z, self._factors(z))

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        factors = self._factors(z)
        cumulative = np.array([part.cumulative for part in self._parts]) * factors
        slope = self._loadings @ (self._moves - cumulative)
        bend = self._loadings**2 @ cumulative
        return self._value(z, factors), slope, bend

    def in_params(self, z: Floats) -> _Slopes:
        parts = self._parts
        factors = self._factors(z)
        events = np.sum([part.log_w_slopes() for part in parts], axis=0)
        slopes = [part.cumulative_slopes() for part in parts]
        # A transition's cumulative hazard depends on few of the parameters.
        used = [np.flatnonzero(jacobian.any(axis=1)) for jacobian in slopes]
        dense = [jacobian[rows] for jacobian, rows in zip(slopes, used, strict=True)]
        # Counted from the end. The first transition's loading is 1, and is no parameter.
        place_of_loading = {k: k - 1 - len(parts) for k in range(1, len(parts))}

        def scores(node: int) -> Floats:
            path_scores = events.copy()
            for k, part in enumerate(parts):
                path_scores[used[k]] -= dense[k] * factors[k][node]
                if k in place_of_loading:
                    expected = part.cumulative * factors[k][node]
                    path_scores[place_of_loading[k]] = z[node] * (self._moves[k] - expected)
            return path_scores

        def hessian(weights: Floats) -> Floats:
            total = np.zeros((len(events), len(events)))
            for k, part in enumerate(parts):
                tilted = weights * factors[k]
                total += part.combine(weights.sum(axis=0), -tilted.sum(axis=0)).hessian
                if k in place_of_loading:
                    place = place_of_loading[k]
                    cross = slopes[k] @ (tilted * z).sum(axis=0)
                    total[place] -= cross
                    total[:, place] -= cross
                    total[place, place] -= part.cumulative @ (tilted * z * z).sum(axis=0)
            return total

        return _Slopes(self._value(z, factors), scores, hessian)


def with_loadings(
    paths: Paths, intensities: Sequence[Intensity], members: Members
) -> Callable[[Floats], SharedFactor]:
    """The ``Action`` in which each transition raises the frailty to a power of its own."""
    transitions = set(range(len(intensities)))
    unweighted = replace(paths, log_weight=None)
    terms = []
    for k in range(len(intensities)):
        # The paths' weights must count once, so they go with the first transition.
        source = paths if k == 0 else unweighted
        terms.append(Terms(source.without(transitions - {k}, events=True), intensities))
    moves = np.array(
        [np.bincount(events.path, minlength=len(paths.unit)) for events in paths.events]
    )
    moves[0] = paths.count - moves[1:].sum(axis=0)  # with an onset before entry
    return lambda params: _Mixed(members, _Loaded(terms, moves, params))


class _Nested:
    """The paths' log-likelihoods given a group's z, with each subject's frailty integrated out."""

    def __init__(self, distribution: Frailty, terms: Terms, params: Floats) -> None:
        self._distribution = distribution
        self._theta = float(np.expm1(params[THETA - 1]))
        self._state = Evaluated(terms, params)
        self._count = terms.count
        self._log_w = self._state.log_w()

    def _moment(self, z: Floats) -> tuple[Floats, Floats, LogMoment]:
        """At z: the paths' log-likelihoods, their cumulative hazards, and the subjects' log M."""
        cumulative = self._state.cumulative * np.exp(z)
        count = np.broadcast_to(self._count, z.shape)
        flat = self._distribution.log_moment(count.ravel(), cumulative.ravel(), self._theta)
        moment = LogMoment._make(values.reshape(z.shape) for values in flat)
        return self._log_w + self._count * z + moment.value, cumulative, moment

    def value(self, z: Floats) -> Floats:
        return self._moment(z)[0]

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value, cumulative, moment = self._moment(z)
        expected = -cumulative * moment.by_a
        return value, self._count - expected, expected - cumulative**2 * moment.by_a_a

    def in_params(self, z: Floats) -> _Slopes:
        value, _, moment = self._moment(z)
        u = np.exp(z)
        theta_slope = 1 + self._theta
        events, slopes = self._state.log_w_slopes(), self._state.cumulative_slopes()

        def scores(node: int) -> Floats:
            path_scores = events + slopes * (u[node] * moment.by_a[node])
            path_scores[-2] = theta_slope * moment.by_theta[node]
            return path_scores

        def hessian(weights: Floats) -> Floats:
            def summed(values: Floats) -> Floats:
                return np.einsum("qi,qi->i", weights, values)

            total = self._state.combine(weights.sum(axis=0), summed(u * moment.by_a)).hessian
            total += (slopes * summed(u * u * moment.by_a_a)) @ slopes.T
            total[-2] = total[:, -2] = theta_slope * slopes @ summed(u * moment.by_a_theta)
            total[-2, -2] = (
                theta_slope * summed(theta_slope * moment.by_theta_theta + moment.by_theta).sum()
            )
            return total

        return _Slopes(value, scores, hessian)


def beside_subjects(distribution: Frailty) -> Action:
    """The ``Action`` in which each subject also has a frailty, with this distribution."""

    def action(
        paths: Paths, intensities: Sequence[Intensity], members: Members
    ) -> Callable[[Floats], SharedFactor]:
        terms = Terms(paths, intensities)
        return lambda params: _Mixed(members, _Nested(distribution, terms, params))

    return action
