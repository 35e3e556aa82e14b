"""An integrand that is a product of factors, whose scores are formed at each node."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import LogDensity
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._frailty_integral import Integrated
from semicompreg.likelihood._frailty_rule import Quadrature, Rule
from semicompreg.likelihood._terms import Siblings


class SharedFactor(Protocol):
    """A factor of some units' likelihoods, given z = log u. Arrays over z are nodes x units."""

    def log_value(self, z: Floats) -> Floats: ...

    def expected(self, z: Floats) -> Floats:
        """Each unit's expected m and A, at one value of its frailty."""

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The scores as nodes x parameters x units, and the Hessians summed with ``mass``."""


class FactorProduct:
    """The ``Integrand`` of ``size`` units, each of which has nodes of its own."""

    def __init__(self, factors: Sequence[SharedFactor], size: int) -> None:
        self._factors, self._size = factors, size

    def expected(self, z: Floats) -> Floats:
        return np.sum([factor.expected(z) for factor in self._factors], axis=0)

    def largest(self) -> float:
        return np.abs(self._factors[0].expected(np.zeros(self._size))).max()

    def _log_integrand(self, z: Floats, log_weight: Floats) -> Floats:
        return sum((factor.log_value(z) for factor in self._factors), start=log_weight)

    def rule(self, log_prior: Callable[[Floats], Floats], mode: Floats, curvature: Floats) -> Rule:
        units = Siblings(np.arange(self._size))
        return Quadrature(self._log_integrand, log_prior, units).on_own_nodes(mode, curvature)

    def at_zero(self) -> Rule:
        z = np.zeros((1, self._size))
        value = self._log_integrand(z[0], log_weight=z[0])
        return Rule(z=z, density=np.ones_like(z), total=np.ones(self._size), value=value)

    def mass(self, rule: Rule) -> Floats:
        return rule.density / rule.total

    def derivatives(self, rule: Rule, prior: LogDensity, weights: Floats) -> Integrated:
        mass = self.mass(rule)
        weighted = mass * weights
        of_factors = [factor.derivatives(rule.z, weighted) for factor in self._factors]
        node_scores, hessian = (reduce(np.add, parts) for parts in zip(*of_factors, strict=True))
        node_scores[:, THETA] = prior.by_theta
        score = np.einsum("qpg,qg->pg", node_scores, mass)
        node_scores -= score
        by_theta_theta = ((prior.by_theta_theta + node_scores[:, THETA] ** 2) * mass).sum(axis=0)
        node_scores *= np.sqrt(weighted)[:, None]
        for of_node in node_scores:
            hessian += of_node @ of_node.T
        return Integrated(score=score, hessian=hessian, by_theta_theta=by_theta_theta)


class TwoPeakedProduct(FactorProduct):
    """A product that may have ``SeveralPeaks``, which are sought from z = -reach and z = reach."""

    def __init__(self, factors: Sequence[SharedFactor], size: int, reach: float) -> None:
        super().__init__(factors, size)
        self.starts = (-reach, reach)
