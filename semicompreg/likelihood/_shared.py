"""The likelihood where a product over subjects stands inside the expectation over the frailty.

A group's likelihood is E[prod_i (sum_j w_j u^m_j exp(-u A_j))^c_i], with c_i the member's
frequency, or minus it for a divisor. Multiplied out it has too many paths, so the expectation is
taken by a trapezoid rule in log u, which is centred, scaled, extended and refined for the data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._engine import Block, Layout
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Link, Paths
from semicompreg.likelihood._terms import Evaluated, Siblings, Terms

#: Paths in a block, each of which is needed at some 30 values of the frailty.
_BLOCK = 4000
#: The rule reaches out until the log integrand is this far below its peak.
_DEPTH = 30.0
#: Halving the step at least squares the error, so a rule with every other node must be this good.
_AGREEMENT = 3e-4
#: The most nodes that the rule may have before its step is halved.
_MOST_NODES = 300


class SharedFactor(Protocol):
    """A factor of some units' likelihoods, given z = log u. Arrays over z are nodes x units."""

    def log_value(self, z: Floats) -> Floats: ...

    def expected(self, z: Floats) -> Floats:
        """Each unit's expected m and A, at one value of its frailty."""

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The scores as nodes x parameters x units, and the Hessians summed with ``mass``."""


class Members:
    """The subjects of one set of paths, and their groups, which are numbered within the block.

    A member's likelihood enters that of its group raised to its ``power``.
    """

    def __init__(self, paths: Paths, group: Ints, power: Floats, groups: int) -> None:
        self.siblings = Siblings(paths.unit)
        self.groups = groups
        self.power = power[self.siblings.units]
        self.to_group = Link(group[self.siblings.units])
        self.of_path = Link(group[paths.unit])

    def by_group(self, values: Floats) -> Floats:
        """Each group's sum of its members' values times their powers, along the last axis."""
        totals = np.zeros((*values.shape[:-1], self.groups))
        self.to_group.add(totals, values * self.power)
        return totals


#: How the frailty acts: from some paths to their factor, as a function of the parameters.
Action = Callable[[Paths, Sequence[Intensity], Members], Callable[[Floats], SharedFactor]]


def multiplying(
    paths: Paths, intensities: Sequence[Intensity], members: Members
) -> Callable[[Floats], SharedFactor]:
    """The usual ``Action``, in which the frailty multiplies every hazard."""
    return partial(_Factor, members, Terms(paths, intensities))


def shared(
    intensities: Sequence[Intensity],
    frailty: Frailty,
    observed: Paths,
    given: Paths | None,
    divisor: Paths | None,
    groups: tuple[Ints, Floats],
    action: Action = multiplying,
) -> Layout:
    """The layout in which the members of each group share a frailty.

    ``groups`` has each subject's group, in order, and its frequency.
    """
    group = groups[0]

    def blocks(sets: list[tuple[float, Paths]]) -> list[Block]:
        subjects = sets[0][1].unit
        cuts = np.unique(np.searchsorted(group, group[subjects[::_BLOCK]]))
        made: list[Block] = []
        for first, last in zip(cuts, [*cuts[1:], len(group)], strict=False):
            in_range = [(sign, paths.of_unit_range(first, last)) for sign, paths in sets]
            parts = [(sign, paths) for sign, paths in in_range if len(paths.unit)]
            made.append(_of_groups(parts, intensities, frailty, groups, action))
        return made

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        def kept(paths: Paths) -> Paths:
            return paths if keep is None else paths.of_units(keep[group])

        numerator = [(1.0, kept(observed))]
        if divisor is not None:
            numerator.append((-1.0, kept(divisor)))
        signed = [(1.0, block) for block in blocks(numerator)]
        if given is not None:
            signed += [(-1.0, block) for block in blocks([(1.0, kept(given))])]
        return signed

    return layout


class _Factor:
    """The ``SharedFactor`` of some members whose hazards the frailty multiplies."""

    def __init__(self, members: Members, terms: Terms, params: Floats) -> None:
        self._members = members
        self._by_group = members.by_group
        self.state = Evaluated(terms, params)
        self._power = members.siblings.spread(members.power)
        self._paths = np.array([self.state.log_w(), terms.count, self.state.cumulative])
        # With one path each, the members multiply out to one path for the group.
        self._merged = None if members.siblings.several else self._by_group(self._paths)

    def _mix(self, z: Floats) -> tuple[Floats, Floats]:
        """Given z: each member's log-likelihood, and each path's share of it."""
        log_w, count, cumulative = self._paths
        spread = self._members.of_path.spread
        return self._members.siblings.mix(
            log_w + count * spread(z) - cumulative * spread(np.exp(z))
        )

    def log_value(self, z: Floats) -> Floats:
        if self._merged is not None:
            log_w, count, cumulative = self._merged
            return log_w + count * z - cumulative * np.exp(z)
        return self._by_group(self._mix(z)[0])

    def expected(self, z: Floats) -> Floats:
        if self._merged is not None:
            return self._merged[1:]
        return self._by_group(self._members.siblings.sum(self._paths[1:] * self._mix(z)[1]))

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        members = self._members
        u = np.exp(z)
        events, slopes = self.state.log_w_slopes(), self.state.cumulative_slopes()
        if self._merged is not None:
            scores = self._by_group(events) - u[:, None] * self._by_group(slopes)
            weights = members.of_path.spread(np.array([mass.sum(axis=0), (mass * u).sum(axis=0)]))
            whole = self.state.combine(weights[0] * self._power, -weights[1] * self._power)
            return scores, whole.hessian
        share = self._mix(z)[1]
        path_u = members.of_path.spread(u)
        weighted = share * members.of_path.spread(mass) * self._power
        plain, once, twice = ((weighted * path_u**k).sum(axis=0) for k in range(3))
        hessian = self.state.combine(plain, -once).hessian
        # Add the covariance of each member's path scores, events - u * slopes.
        cross = (events * once) @ slopes.T
        hessian += (events * plain) @ events.T - cross - cross.T + (slopes * twice) @ slopes.T
        scores = np.zeros((len(z), len(events), members.groups))
        member_mass = members.to_group.spread(mass) * members.power
        for node in range(len(z)):
            mean = members.siblings.sum((events - path_u[node] * slopes) * share[node])
            hessian -= (mean * member_mass[node]) @ mean.T
            scores[node] = self._by_group(mean)
        return scores, hessian


def _of_groups(
    sets: list[tuple[float, Paths]],
    intensities: Sequence[Intensity],
    frailty: Frailty,
    groups: tuple[Ints, Floats],
    action: Action,
) -> Block:
    """The block of the groups that have these paths. Each set comes with its sign."""
    group, frequency = groups
    _, first_set = sets[0]
    present = np.unique(group[first_set.unit])
    local = np.searchsorted(present, group)
    factors = []
    for sign, paths in sets:
        members = Members(paths, group=local, power=sign * frequency, groups=len(present))
        factors.append(action(paths, intensities, members))
    return IntegratedBlock(present, frailty, lambda params: [factor(params) for factor in factors])


class _Posterior(NamedTuple):
    """The distribution of each unit's z = log u, given its data."""

    factors: Sequence[SharedFactor]
    #: The variance that the rule was made for, which is raised if the model's is negligible.
    theta: float
    #: Nodes x units.
    z: Floats
    mass: Floats
    #: Each unit's log-likelihood.
    value: Floats


class IntegratedBlock:
    """The units that are ``present``, whose likelihoods given the frailty have these factors."""

    def __init__(
        self,
        present: Ints,
        frailty: Frailty,
        factors: Callable[[Floats], Sequence[SharedFactor]],
        noise: Callable[[Floats, Floats], float] = lambda params, weights: 0.0,
    ) -> None:
        """``noise`` gives the factors' rounding, at some parameters and weights."""
        self._noise = noise
        self.units = Link(present)
        self._size = len(present)
        self._frailty, self._factors = frailty, factors

    def _mode(self, factors: Sequence[SharedFactor], theta: float) -> tuple[Floats, Floats]:
        """Roughly each unit's posterior mode of z, and minus the second derivative there."""
        mode = np.zeros(self._size)
        for _ in range(60):
            count, cumulative = np.sum([factor.expected(mode) for factor in factors], axis=0)
            prior = self._frailty.log_density(mode, theta)
            expected = np.abs(cumulative) * np.exp(mode)
            curvature = expected - prior.by_z_z
            step = np.clip((count - expected + prior.by_z) / curvature, -2, 1)
            mode += step
            if not (np.abs(step) * np.sqrt(curvature) > 0.05).any():
                break
        return mode, curvature

    def _posterior(self, params: Floats) -> _Posterior:
        factors = self._factors(params)
        # A density's derivatives in theta cancel as it narrows. So where theta is negligible
        # beside the groups' counts and hazards, the result is taken from a larger one.
        largest = np.abs(factors[0].expected(np.zeros(self._size))).max()
        largest = np.nan_to_num(largest, nan=1.0, posinf=1.0)
        theta = max(float(np.expm1(params[THETA])), 5e-4 / max(largest, 5.0))
        mode, curvature = self._mode(factors, theta)
        width = 1 / np.sqrt(2 * curvature + 11)

        def rule(t: Floats) -> Floats:
            """z and the log integrand at these points of the rule, as 2 x nodes x units.

            Steps in z are even near the mode, and ever longer down the slow tail towards u = 0.
            """
            stretch = np.exp(-(t[:, None] + 12) / 5)
            z = mode + width * (t[:, None] - 5 * stretch)
            log = self._frailty.log_density(z, theta).value + np.log(width * (1 + stretch))
            return np.array([z, log + sum(factor.log_value(z) for factor in factors)])

        t = np.arange(-10.0, 14.0)
        nodes = rule(t)
        # Extend the rule at each end until the integrand is negligible there.
        for end, side in ((0, -1), (-1, 1)):
            while (nodes[1, end] > nodes[1].max(axis=0) - _DEPTH).any() and len(t) < _MOST_NODES:
                more = t[end] + side * np.arange(1.0, 5.0)
                t, nodes = _merged(t, nodes, more, rule(more))
        # Halve its step until every other node gives the same integral and the same mean.
        step_size = 1.0
        for _ in range(4):
            converged = len(t) < _MOST_NODES / step_size and not _halves_disagree(*nodes)
            if converged:
                break
            step_size /= 2
            midpoints = t[1:] - step_size
            t, nodes = _merged(t, nodes, midpoints, rule(midpoints))
        z, log_integrand = nodes
        value = logsumexp(log_integrand, axis=0)
        mass = np.exp(log_integrand - value)
        # A rule that does not converge gives no value, so the fit cannot end there.
        value += np.log(step_size) if converged else np.nan
        return _Posterior(factors=factors, theta=theta, z=z, mass=mass, value=value)

    def _derivatives(self, params: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's log-likelihood and score, and the weighted sum of their Hessians."""
        factors, theta, z, mass, value = self._posterior(params)
        node_scores, hessian = _summed(factors, z, mass * weights)
        prior = self._frailty.log_density(z, theta)
        node_scores[:, THETA] = prior.by_theta
        score = np.einsum("qpg,qg->pg", node_scores, mass)
        node_scores -= score
        by_theta_theta = ((prior.by_theta_theta + node_scores[:, THETA] ** 2) * mass).sum(axis=0)
        node_scores *= np.sqrt(mass * weights)[:, None]
        hessian += np.tensordot(node_scores, node_scores, ((0, 2), (0, 2)))
        hessian[THETA, THETA] = by_theta_theta @ weights
        share = np.expm1(params[THETA]) / theta
        if share < 1:  # interpolate from theta = 0, where u is 1
            z = np.zeros((1, self._size))
            node_scores, at_zero = _summed(factors, z, weights[None])
            value = np.sum([factor.log_value(z[0]) for factor in factors], axis=0)
            value += share * theta * (score[THETA] + (share / 2 - 1) * theta * by_theta_theta)
            score[THETA] += (share - 1) * theta * by_theta_theta
            score[:THETA] = share * score[:THETA] + (1 - share) * node_scores[0, :THETA]
            hessian[:THETA, :THETA] = (
                share * hessian[:THETA, :THETA] + (1 - share) * at_zero[:THETA, :THETA]
            )
        theta_slope = np.exp(params[THETA])
        score[THETA] *= theta_slope
        hessian[THETA] *= theta_slope
        hessian[:, THETA] *= theta_slope
        hessian[THETA, THETA] += score[THETA] @ weights
        return value, score, hessian

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        values, scores, hessian = self._derivatives(params, weights)
        return Quadratic(
            float(values @ weights), scores @ weights, hessian, self._noise(params, weights)
        )

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        return self._derivatives(params, np.ones(self._size))[:2]

    def frailty_moments(self, params: Floats) -> Floats:
        posterior = self._posterior(params)
        moments = np.array([(np.exp(k * posterior.z) * posterior.mass).sum(axis=0) for k in (1, 2)])
        return 1 + (moments - 1) * np.expm1(params[THETA]) / posterior.theta

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        """Posterior quantiles of each unit's log frailty, at its column of ``shares``."""
        _, theta, z, mass, _ = self._posterior(params)
        if not np.isfinite(z + mass).all():
            return np.nan * shares
        nodes = np.arange(len(z))
        fine = np.linspace(0, nodes[-1], 8 * nodes[-1] + 1)
        z = CubicSpline(nodes, z)(fine)
        log_mass = CubicSpline(nodes, np.log(np.maximum(mass, 1e-30)))(fine)
        below = cumulative_trapezoid(np.exp(log_mass), axis=0, initial=0)
        below = below / below[-1]
        quantiles = [np.interp(shares[:, j], below[:, j], z[:, j]) for j in range(self._size)]
        return np.transpose(quantiles) * np.sqrt(np.expm1(params[THETA]) / theta)


def _summed(factors: Sequence[SharedFactor], z: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """The ``derivatives`` of the product of the factors."""
    scores, hessians = zip(*(factor.derivatives(z, mass) for factor in factors), strict=True)
    return np.sum(scores, axis=0), np.sum(hessians, axis=0)


def _halves_disagree(z: Floats, log_integrand: Floats) -> bool:
    """Whether a rule's odd and even nodes give any unit different integrals, or different means.

    The integrals alone can agree by chance, where the integrand has a cliff between two nodes.
    """
    value = logsumexp(log_integrand, axis=0)
    coarse = logsumexp(log_integrand[::2], axis=0) + np.log(2)
    mass = np.exp(log_integrand - value)
    moments = mass * (z - (mass * z).sum(axis=0))
    tilt = moments[::2].sum(axis=0) - moments[1::2].sum(axis=0)
    return bool(((np.abs(coarse - value) > _AGREEMENT) | (np.abs(tilt) > 10 * _AGREEMENT)).any())


def _merged(t: Floats, nodes: Floats, more: Floats, extra: Floats) -> tuple[Floats, Floats]:
    """The points and the nodes of a rule with ``more`` points, whose nodes are ``extra``."""
    t = np.append(t, more)
    order = np.argsort(t)
    return t[order], np.concatenate([nodes, extra], axis=1)[:, order]
