"""The block of some units whose frailty is integrated out numerically."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.frailties._base import Frailty, LogDensity
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._frailty_rule import Rule
from semicompreg.likelihood._paths import Link


class Integrated(NamedTuple):
    """The derivatives of some units' log-likelihoods. The last parameter is theta itself."""

    #: Parameters x units.
    score: Floats
    #: The weighted sum over the units.
    hessian: Floats
    #: Each unit's second derivative in theta.
    by_theta_theta: Floats


class Integrand(Protocol):
    """Some units' likelihoods given z = log u, at one value of the parameters."""

    def expected(self, z: Floats) -> Floats:
        """Roughly each unit's m and A, at one value of its frailty."""

    def largest(self) -> float:
        """The largest m or A that any unit has at z = 0."""

    def rule(self, log_prior: Callable[[Floats], Floats], mode: Floats, curvature: Floats) -> Rule:
        """The posterior of z, from each unit's rough mode and minus the second derivative."""

    def at_zero(self) -> Rule:
        """The rule whose one node is z = 0."""

    def mass(self, rule: Rule) -> Floats:
        """Nodes x units: the posterior probabilities."""

    def derivatives(self, rule: Rule, prior: LogDensity, weights: Floats) -> Integrated:
        """The derivatives of the integrals. ``prior`` is the density at the rule's nodes."""


@runtime_checkable
class SeveralPeaks(Protocol):
    """An integrand whose ``rule`` takes the modes from several starts, as starts x units."""

    starts: Sequence[float]


class _Posterior(NamedTuple):
    integrand: Integrand
    #: The variance that the rule was made for, which is raised if the model's is negligible.
    theta: float
    rule: Rule


class FrailtyIntegral:
    """The units that are ``present``, whose likelihoods given the frailty are the integrand."""

    def __init__(
        self,
        present: Ints,
        frailty: Frailty,
        integrand: Callable[[Floats], Integrand],
        noise: Callable[[Floats, Floats], float] = lambda params, weights: 0.0,
    ) -> None:
        """``noise`` gives the integrand's rounding, at some parameters and weights."""
        self._noise = noise
        self.units = Link(present)
        self._size = len(present)
        self._frailty, self._integrand = frailty, integrand

    def _mode(self, integrand: Integrand, theta: float, start: float) -> tuple[Floats, Floats]:
        """Roughly a posterior mode of each unit's z, and minus the second derivative there."""
        mode = np.full(self._size, start)
        for _ in range(60):
            count, cumulative = integrand.expected(mode)
            prior = self._frailty.log_density(mode, theta)
            expected = np.abs(cumulative) * np.exp(mode)
            curvature = expected - prior.by_z_z
            step = np.clip((count - expected + prior.by_z) / curvature, -2, 1)
            mode += step
            if not (np.abs(step) * np.sqrt(curvature) > 0.05).any():
                break
        return mode, curvature

    def _posterior(self, params: Floats) -> _Posterior:
        integrand = self._integrand(params)
        # A density's derivatives in theta cancel as it narrows. So where theta is negligible
        # beside the groups' counts and hazards, the result is taken from a larger one.
        largest = np.nan_to_num(integrand.largest(), nan=1.0, posinf=1.0)
        theta = max(float(np.expm1(params[THETA])), 5e-4 / max(largest, 5.0))
        if isinstance(integrand, SeveralPeaks):
            peaks = np.array([self._mode(integrand, theta, start) for start in integrand.starts])
            mode, curvature = peaks[:, 0], peaks[:, 1].max(axis=0)
        else:
            mode, curvature = self._mode(integrand, theta, start=0.0)
        rule = integrand.rule(
            lambda z: self._frailty.log_density(z, theta).value,
            mode=mode,
            curvature=curvature,
        )
        return _Posterior(integrand=integrand, theta=theta, rule=rule)

    def _derivatives(self, params: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's log-likelihood and score, and the weighted sum of their Hessians."""
        integrand, theta, rule = self._posterior(params)
        value = rule.value
        score, hessian, by_theta_theta = integrand.derivatives(
            rule, self._frailty.log_density(rule.z, theta), weights
        )
        hessian[THETA, THETA] = by_theta_theta @ weights
        share = np.expm1(params[THETA]) / theta
        if share < 1:  # interpolate from theta = 0, where u is 1
            zero = integrand.at_zero()
            at_zero = integrand.derivatives(zero, self._frailty.log_density(zero.z, theta), weights)
            rise = share * theta * (score[THETA] + (share / 2 - 1) * theta * by_theta_theta)
            value = zero.value + rise
            score[THETA] += (share - 1) * theta * by_theta_theta
            score[:THETA] = share * score[:THETA] + (1 - share) * at_zero.score[:THETA]
            hessian[:THETA, :THETA] = (
                share * hessian[:THETA, :THETA] + (1 - share) * at_zero.hessian[:THETA, :THETA]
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
        integrand, theta, rule = self._posterior(params)
        mass = integrand.mass(rule)
        moments = np.array([(np.exp(k * rule.z) * mass).sum(axis=0) for k in (1, 2)])
        return 1 + (moments - 1) * np.expm1(params[THETA]) / theta

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        """Posterior quantiles of each unit's log frailty, at its column of ``shares``."""
        integrand, theta, rule = self._posterior(params)
        mass = integrand.mass(rule)
        if not np.isfinite(rule.z + mass).all():
            return np.nan * shares
        nodes = np.arange(len(mass))
        fine = np.linspace(0, nodes[-1], 8 * nodes[-1] + 1)
        log_mass = CubicSpline(nodes, np.log(np.maximum(mass, 1e-30)))(fine)
        z = np.broadcast_to(CubicSpline(nodes, rule.z)(fine), log_mass.shape)
        below = cumulative_trapezoid(np.exp(log_mass), axis=0, initial=0)
        below = below / below[-1]
        quantiles = [np.interp(shares[:, j], below[:, j], z[:, j]) for j in range(self._size)]
        return np.transpose(quantiles) * np.sqrt(np.expm1(params[THETA]) / theta)
