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


class SharedFactor(Protocol):
    """Of some units' likelihoods given z = log u. Arrays over the frailty are nodes x units."""

    def log_value(self, z: Floats) -> Floats: ...

    def expected(self, z: Floats) -> Floats:
        """Each unit's expected m and A, at one value of its frailty."""

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The scores as nodes x parameters x units, and the Hessians summed with ``mass``."""


class Members:
    """Whose one set of paths are, with their groups numbered within the block."""

    def __init__(self, paths: Paths, group: Ints, power: Floats, groups: int) -> None:
        self.siblings, self.groups = Siblings(paths.unit), groups
        self.power = power[self.siblings.units]
        self.to_group = Link(group[self.siblings.units])
        self.of_path = Link(group[paths.unit])

    def by_group(self, values: Floats) -> Floats:
        totals = np.zeros((*values.shape[:-1], self.groups))
        self.to_group.add(totals, values * self.power)
        return totals


#: How the frailty acts: from some paths to their factor, as a function of the parameters.
Action = Callable[[Paths, Sequence[Intensity], Members], Callable[[Floats], SharedFactor]]


def multiplying(
    paths: Paths, intensities: Sequence[Intensity], members: Members
) -> Callable[[Floats], SharedFactor]:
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
    """``groups`` has each subject's group, in order, and its frequency."""
    group = groups[0]

    def blocks(sets: list[tuple[float, Paths]]) -> list[Block]:
        subjects = sets[0][1].unit
        cuts = np.unique(np.searchsorted(group, group[subjects[::_BLOCK]]))
        made: list[Block] = []
        for first, last in zip(cuts, [*cuts[1:], len(group)], strict=False):
            parts = [(sign, paths.of_unit_range(first, last)) for sign, paths in sets]
            parts = [own for own in parts if len(own[1].unit)]
            made.append(_of_groups(parts, intensities, frailty, groups, action))
        return made

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        def kept(*sets: tuple[float, Paths | None]) -> list[tuple[float, Paths]]:
            return [(s, p if keep is None else p.of_units(keep[group])) for s, p in sets if p]

        above = blocks(kept((1.0, observed), (-1.0, divisor)))
        below = blocks(kept((1.0, given))) if given else []
        return [(1.0, block) for block in above] + [(-1.0, block) for block in below]

    return layout


class _Factor:
    """Members at one value of the parameters."""

    def __init__(self, members: Members, terms: Terms, params: Floats) -> None:
        self._members, self._by_group = members, members.by_group
        self.state = Evaluated(terms, params)
        self._power = members.siblings.spread(members.power)
        self._paths = np.array([self.state.log_w(), terms.count, self.state.cumulative])
        # With one path each, the members multiply out to one path for the group.
        self._merged = None if members.siblings.several else self._by_group(self._paths)

    def _mix(self, z: Floats) -> tuple[Floats, Floats]:
        log_w, count, cumulative = self._paths
        spread = self._members.of_path.spread
        return self._members.siblings.mix(
            log_w + count * spread(z) - cumulative * spread(np.exp(z))
        )

    def log_value(self, z: Floats) -> Floats:
        if self._merged is not None:
            return self._merged[0] + self._merged[1] * z - self._merged[2] * np.exp(z)
        return self._by_group(self._mix(z)[0])

    def expected(self, z: Floats) -> Floats:
        if self._merged is not None:
            return self._merged[1:]
        return self._by_group(self._members.siblings.sum(self._paths[1:] * self._mix(z)[1]))

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        members, u = self._members, np.exp(z)
        events, slopes = self.state.log_w_slopes(), self.state.cumulative_slopes()
        if self._merged is not None:
            scores = self._by_group(events) - u[:, None] * self._by_group(slopes)
            weights = members.of_path.spread(np.array([mass.sum(axis=0), (mass * u).sum(axis=0)]))
            whole = self.state.combine(weights[0] * self._power, -weights[1] * self._power)
            return scores, whole.hessian
        share, path_u = self._mix(z)[1], members.of_path.spread(u)
        weighted = share * members.of_path.spread(mass) * self._power
        plain, once, twice = ((weighted * path_u**k).sum(axis=0) for k in range(3))
        hessian = self.state.combine(plain, -once).hessian
        # Add the covariance of each member's path scores, events - u * slopes.
        cross = (events * once) @ slopes.T
        hessian += (events * plain) @ events.T - cross - cross.T + (slopes * twice) @ slopes.T
        scores = np.zeros((len(z), len(events), members.groups))
        member_mass = members.to_group.spread(mass) * members.power
        for q in range(len(z)):
            mean = members.siblings.sum((events - path_u[q] * slopes) * share[q])
            hessian -= (mean * member_mass[q]) @ mean.T
            scores[q] = self._by_group(mean)
        return scores, hessian


def _of_groups(
    sets: list[tuple[float, Paths]],
    intensities: Sequence[Intensity],
    frailty: Frailty,
    groups: tuple[Ints, Floats],
    action: Action,
) -> Block:
    present = np.unique(groups[0][sets[0][1].unit])
    local = np.searchsorted(present, groups[0])
    factors = [
        action(paths, intensities, Members(paths, local, sign * groups[1], len(present)))
        for sign, paths in sets
    ]
    return IntegratedBlock(present, frailty, lambda params: [own(params) for own in factors])


class _Posterior(NamedTuple):
    factors: Sequence[SharedFactor]
    theta: float
    z: Floats
    mass: Floats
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
        self.units, self._size = Link(present), len(present)
        self._frailty, self._factors = frailty, factors

    def _posterior(self, params: Floats) -> _Posterior:
        factors = self._factors(params)
        mode = np.zeros(self._size)
        # A density's derivatives in theta cancel as it narrows. So where theta is negligible
        # beside the groups' counts and hazards, the result is taken from a larger one.
        largest = np.nan_to_num(np.abs(factors[0].expected(mode)).max(), nan=1.0, posinf=1.0)
        theta = max(float(np.expm1(params[-1])), 5e-4 / max(largest, 5.0))
        for _ in range(60):
            count, cumulative = np.sum([factor.expected(mode) for factor in factors], axis=0)
            prior, load = self._frailty.log_density(mode, theta), np.abs(cumulative) * np.exp(mode)
            curvature = load - prior.by_z_z
            step = np.clip((count - load + prior.by_z) / curvature, -2, 1)
            mode += step
            if not (np.abs(step) * np.sqrt(curvature) > 0.05).any():
                break
        width = 1 / np.sqrt(2 * curvature + 11)

        def rule(t: Floats) -> Floats:
            """Even steps near the mode, and ever longer ones down the slow tail towards u = 0."""
            stretch = np.exp(-(t[:, None] + 12) / 5)
            z = mode + width * (t[:, None] - 5 * stretch)
            log = self._frailty.log_density(z, theta).value + np.log(width * (1 + stretch))
            return np.array([z, log + sum(factor.log_value(z) for factor in factors)])

        t, step_size = np.arange(-10.0, 14.0), 1.0
        nodes = rule(t)
        for end, side in ((0, -1), (-1, 1)):
            while (nodes[1, end] > nodes[1].max(axis=0) - _DEPTH).any() and len(t) < 300:
                more = t[end] + side * np.arange(1.0, 5.0)
                t, nodes = _merged(t, nodes, more, rule(more))
        for _ in range(4):
            value = logsumexp(nodes[1], axis=0)
            coarse = logsumexp(nodes[1, ::2], axis=0) + np.log(2)
            settled = len(t) < 300 / step_size and not (np.abs(coarse - value) > _AGREEMENT).any()
            if settled:
                break
            step_size /= 2
            t, nodes = _merged(t, nodes, t[1:] - step_size, rule(t[1:] - step_size))
        value = logsumexp(nodes[1], axis=0)
        mass = np.exp(nodes[1] - value)
        # A rule that will not settle gives no value, so the fit cannot end there.
        return _Posterior(
            factors, theta, nodes[0], mass, value + (np.log(step_size) if settled else np.nan)
        )

    def _derivatives(self, params: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        factors, theta, z, mass, value = self._posterior(params)
        scores, hessian = _summed(factors, z, mass * weights)
        prior = self._frailty.log_density(z, theta)
        scores[:, -1] = prior.by_theta
        mean = np.einsum("qpg,qg->pg", scores, mass)
        scores -= mean
        second = ((prior.by_theta_theta + scores[:, -1] ** 2) * mass).sum(axis=0)
        scores *= np.sqrt(mass * weights)[:, None]
        hessian += np.tensordot(scores, scores, ((0, 2), (0, 2)))
        hessian[-1, -1] = second @ weights
        share = np.expm1(params[-1]) / theta
        if share < 1:  # interpolate from theta = 0, where u is 1
            z = np.zeros((1, self._size))
            scores, at_zero = _summed(factors, z, weights[None])
            value = np.sum([factor.log_value(z[0]) for factor in factors], axis=0)
            value += share * theta * (mean[-1] + (share / 2 - 1) * theta * second)
            mean[-1] += (share - 1) * theta * second
            mean[:-1] = share * mean[:-1] + (1 - share) * scores[0, :-1]
            hessian[:-1, :-1] = share * hessian[:-1, :-1] + (1 - share) * at_zero[:-1, :-1]
        stretch = np.exp(params[-1])
        mean[-1] *= stretch
        hessian[-1] *= stretch
        hessian[:, -1] *= stretch
        hessian[-1, -1] += mean[-1] @ weights
        return value, mean, hessian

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
        return 1 + (moments - 1) * np.expm1(params[-1]) / posterior.theta

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        """Of each unit's log frailty, at its own column of ``shares``."""
        _, theta, z, mass, _ = self._posterior(params)
        if not np.isfinite(z + mass).all():
            return np.nan * shares
        nodes = np.arange(len(z))
        fine = np.linspace(0, nodes[-1], 8 * nodes[-1] + 1)
        z, log = (CubicSpline(nodes, own)(fine) for own in (z, np.log(np.maximum(mass, 1e-30))))
        below = cumulative_trapezoid(np.exp(log), axis=0, initial=0)
        each = [np.interp(*own) for own in zip(shares.T, (below / below[-1]).T, z.T, strict=True)]
        return np.transpose(each) * np.sqrt(np.expm1(params[-1]) / theta)


def _summed(factors: Sequence[SharedFactor], z: Floats, mass: Floats) -> tuple[Floats, Floats]:
    scores, hessians = zip(*(factor.derivatives(z, mass) for factor in factors), strict=True)
    return np.sum(scores, axis=0), np.sum(hessians, axis=0)


def _merged(t: Floats, nodes: Floats, more: Floats, extra: Floats) -> tuple[Floats, Floats]:
    t = np.append(t, more)
    order = np.argsort(t)
    return t[order], np.concatenate([nodes, extra], axis=1)[:, order]
