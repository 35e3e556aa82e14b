"""The ways for an integrated frailty to act: alike on all hazards, with loadings, or nested.

Given z = log u, a path's log-likelihood is

    alike:                   log w + m z - A exp(z),
    with loadings:           log w + sum_k (m_k l_k z - A_k exp(l_k z)),
    with a subject frailty:  log w + m z + log M(m, A exp(z)).

The loadings l_2 and l_3, or log(1 + theta) of the subjects' M, come just before the last parameter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._util._products import inner_products
from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._factors import FactorProduct, TwoPeakedProduct
from semicompreg.likelihood._frailty_integral import Integrand
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._members import Members
from semicompreg.likelihood._powers import Layers, Powered, PoweredIntegrand, PoweredTerms
from semicompreg.likelihood._terms import Evaluated, Terms

#: Modes are sought from where the frailty changes a log hazard by this much.
_FAR = 5.0
#: How the frailty acts: from the members in each factor of some groups' likelihoods, to the
#: product of those factors as a function of the parameters.
Action = Callable[[Sequence[Members], Sequence[Intensity]], Callable[[Floats], Integrand]]


def multiplying(
    sets: Sequence[Members], intensities: Sequence[Intensity]
) -> Callable[[Floats], Integrand]:
    """The usual ``Action``, in which the frailty multiplies every hazard."""
    return _with_powers(sets, intensities, alike=[list(range(len(intensities)))])


def with_loadings(
    sets: Sequence[Members], intensities: Sequence[Intensity]
) -> Callable[[Floats], Integrand]:
    """The ``Action`` in which each transition raises the frailty to a power of its own."""
    return _with_powers(sets, intensities, alike=[[k] for k in range(len(intensities))])


def _with_powers(
    sets: Sequence[Members], intensities: Sequence[Intensity], alike: list[list[int]]
) -> Callable[[Floats], Integrand]:
    terms = [PoweredTerms.of(members.paths, intensities, alike) for members in sets]
    if len(sets) == 1 and (layers := Layers.of(sets[0])) is not None:
        return lambda params: PoweredIntegrand(Powered(terms[0], params), layers)

    def integrand(params: Floats) -> Integrand:
        powered = [Powered(of_set, params) for of_set in terms]
        factors = [
            _Mixed(members, _Loaded(members, paths))
            for members, paths in zip(sets, powered, strict=True)
        ]
        if len(alike) == 1:
            return FactorProduct(factors, sets[0].groups)
        # Deaths may be direct or follow unseen illnesses. With unlike loadings, each account can
        # give a group a peak of its own, and a deep valley between them would hide the other.
        reach = _FAR / np.abs(powered[0].loadings).max()
        return TwoPeakedProduct(factors, sets[0].groups, reach)

    return integrand


def beside_subjects(distribution: Frailty) -> Action:
    """The ``Action`` in which each subject also has a frailty, with this distribution."""

    def action(
        sets: Sequence[Members], intensities: Sequence[Intensity]
    ) -> Callable[[Floats], Integrand]:
        terms = [Terms(members.paths, intensities) for members in sets]

        def integrand(params: Floats) -> Integrand:
            factors = [
                _Mixed(members, _Nested(members, distribution, of_set, params))
                for members, of_set in zip(sets, terms, strict=True)
            ]
            return FactorProduct(factors, sets[0].groups)

        return integrand

    return action


class _ScorePart(NamedTuple):
    """A part of the paths' scores in some parameters: ``rows`` times ``at_nodes``."""

    places: Ints
    #: Those parameters x paths, and nodes x paths.
    rows: Floats
    at_nodes: Floats


class _Slopes(NamedTuple):
    """Some paths' log-likelihoods at the nodes, with their derivatives in the parameters."""

    value: Floats
    #: Parameters x paths: the part of the scores that is the same at every node.
    events: Floats
    parts: list[_ScorePart]
    #: From weights, as nodes x paths, to the sum of the paths' Hessians.
    hessian: Callable[[Floats], Floats]


class _GivenZ(Protocol):
    """Some paths' log-likelihoods. z is nodes x groups, or one value for each group."""

    def value(self, z: Floats) -> Floats: ...

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The value, its slope, and minus its second derivative."""

    def in_params(self, z: Floats) -> _Slopes:
        """The value, with its derivatives in the parameters."""


def _over_nodes(first: Floats, second: Floats) -> Floats:
    return np.einsum("qi,qi->i", first, second)


class _Mixed:
    """The factor of some members, each of whom is a sum over paths."""

    def __init__(self, members: Members, paths: _GivenZ) -> None:
        self._members, self._paths = members, paths

    def log_value(self, z: Floats) -> Floats:
        of_members, _ = self._members.siblings.mix(self._paths.value(z))
        return self._members.by_group(of_members)

    def expected(self, z: Floats) -> Floats:
        """The m and the A at which u^m exp(-u A) has this factor's slope and curvature at z."""
        members = self._members
        value, slope, bend = self._paths.in_z(z)
        share = members.siblings.mix(value)[1]
        slope, bend = members.by_group(members.siblings.sum(np.array([slope, bend]) * share))
        return np.array([slope + bend, bend * np.exp(-z)])

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        members, siblings = self._members, self._members.siblings
        paths = self._paths.in_params(z)
        member_mass = members.to_group.spread(mass) * members.power
        if not siblings.several:
            scores = np.repeat(members.by_group(paths.events).T[:, :, None], len(z), axis=2)
            for places, rows, at_nodes in paths.parts:
                scores[:, places] += members.members_of_groups.products(
                    rows * members.power, at_nodes
                )
            return scores.T, paths.hessian(member_mass)

        share = siblings.mix(paths.value)[1]
        weights = share * siblings.spread(member_mass)
        # Members x parameters x nodes: the mean of each member's path scores.
        means = members.paths_of_members.products(paths.events, share)
        for places, rows, at_nodes in paths.parts:
            means[:, places] += members.paths_of_members.products(rows, share * at_nodes)
        # The Hessian of a log of a sum has the covariance of the paths' scores too.
        hessian = paths.hessian(weights) + _squared_scores(paths, weights)
        hessian -= ((means * member_mass.T[:, None]) @ means.transpose(0, 2, 1)).sum(axis=0)
        return members.by_group(means.T), hessian


def _squared_scores(paths: _Slopes, weights: Floats) -> Floats:
    """The sum over nodes and paths of the weights times the outer squares of the scores."""
    total = inner_products(paths.events * weights.sum(axis=0), paths.events)
    for j, (places, rows, at_nodes) in enumerate(paths.parts):
        tilted = weights * at_nodes
        total[places[:, None], places] += inner_products(rows * _over_nodes(tilted, at_nodes), rows)
        between = np.zeros((len(places), len(total)))
        between += inner_products(rows * tilted.sum(axis=0), paths.events)
        for other in paths.parts[:j]:
            weighted = rows * _over_nodes(tilted, other.at_nodes)
            between[:, other.places] += inner_products(weighted, other.rows)
        total[places] += between
        total[:, places] += between.T
    return total


class _Loaded:
    """The paths' log-likelihoods given z, where the hazards have powers of the frailty."""

    def __init__(self, members: Members, paths: Powered) -> None:
        self._paths = paths
        self._spread = members.of_path.spread
        self._count = paths.loadings @ paths.moves

    def _value(self, z: Floats, factors: Floats) -> Floats:
        """The value, from z and the powers of the frailty on each path."""
        value = self._count * z
        value += self._paths.log_w
        value -= np.einsum("k...i,ki->...i", factors, self._paths.cumulative)
        return value

    def value(self, z: Floats) -> Floats:
        return self._value(self._spread(z), self._spread(self._paths.factors(z)))

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        loadings = self._paths.loadings
        factors = self._spread(self._paths.factors(z))
        cumulative = self._paths.cumulative * factors
        slope = self._count - loadings @ cumulative
        return self._value(self._spread(z), factors), slope, loadings**2 @ cumulative

    def in_params(self, z: Floats) -> _Slopes:
        paths = self._paths
        z, factors = self._spread(z), self._spread(paths.factors(z))
        slopes = paths.slopes()
        parts = [
            _ScorePart(places, rows=-of_power, at_nodes=factor)
            for places, of_power, factor in zip(paths.places, slopes, factors, strict=True)
        ]
        for k, place in paths.free.items():
            at_nodes = z * (paths.moves[k] - paths.cumulative[k] * factors[k])
            parts.append(_ScorePart(np.array([place]), np.ones((1, z.shape[1])), at_nodes))

        def hessian(weights: Floats) -> Floats:
            times_z = weights * z
            return paths.hessian(
                slopes,
                weights=weights.sum(axis=0),
                tilted=np.einsum("kqi,qi->ki", factors, weights),
                by_z=np.einsum("kqi,qi->ki", factors[1:], times_z),
                by_z_z=np.einsum("kqi,qi->ki", factors[1:], times_z * z),
            )

        return _Slopes(self._value(z, factors), paths.events.log_w_slopes(), parts, hessian)


class _Nested:
    """The paths' log-likelihoods given a group's z, with each subject's frailty integrated out."""

    def __init__(
        self, members: Members, distribution: Frailty, terms: Terms, params: Floats
    ) -> None:
        self._spread = members.of_path.spread
        self._distribution = distribution
        self._theta = float(np.expm1(params[THETA - 1]))
        self._state = Evaluated(terms, params)
        self._count = terms.count
        self._log_w = self._state.log_w()

    def _moment(self, z: Floats) -> tuple[Floats, Floats, LogMoment]:
        """At z: the paths' log-likelihoods, their frailties, and the subjects' log M."""
        u = self._spread(np.exp(z))
        cumulative = self._state.cumulative * u
        count = np.broadcast_to(self._count, u.shape)
        flat = self._distribution.log_moment(count.ravel(), cumulative.ravel(), self._theta)
        moment = LogMoment._make(values.reshape(u.shape) for values in flat)
        return self._log_w + self._count * self._spread(z) + moment.value, u, moment

    def value(self, z: Floats) -> Floats:
        return self._moment(z)[0]

    def in_z(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value, u, moment = self._moment(z)
        cumulative = self._state.cumulative * u
        expected = -cumulative * moment.by_a
        return value, self._count - expected, expected - cumulative**2 * moment.by_a_a

    def in_params(self, z: Floats) -> _Slopes:
        value, u, moment = self._moment(z)
        theta_slope = 1 + self._theta
        slopes = self._state.cumulative_slopes()
        size, count = slopes.shape
        by_a = u * moment.by_a
        parts = [
            _ScorePart(np.arange(size), rows=slopes, at_nodes=by_a),
            _ScorePart(np.array([size - 2]), np.full((1, count), theta_slope), moment.by_theta),
        ]

        def hessian(weights: Floats) -> Floats:
            total = self._state.combine(weights.sum(axis=0), _over_nodes(weights, by_a)).hessian
            tilted = weights * u
            total += inner_products(slopes * _over_nodes(tilted * u, moment.by_a_a), slopes)
            cross = slopes @ _over_nodes(tilted, moment.by_a_theta)
            total[-2] = total[:, -2] = theta_slope * cross
            total[-2, -2] = theta_slope * (
                theta_slope * np.vdot(weights, moment.by_theta_theta)
                + np.vdot(weights, moment.by_theta)
            )
            return total

        return _Slopes(value, self._state.log_w_slopes(), parts, hessian)
