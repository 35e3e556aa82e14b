"""The mean of f(u0) g(u1), where u0 and u1 are a person's frailties in the two arms.

The frailties are sums of a part that they share and a part that each has alone. If L is the
Laplace transform of either, their joint one is L(s0 + s1)**rho (L(s0) L(s1))**(1 - rho), and rho is
their correlation. That holds for each of our distributions, as all are infinitely divisible.

Given the frailty, every probability is a weighted sum of exp(-u s) over cumulative hazards s. So a
rule on a few values of u that gives the joint transform at all s0 and s1 gives every such mean.
Those values are the pivots of a QR factorisation, and one set of them serves all correlations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty

#: The error that is sought in the joint transform, and that at which the values are chosen anew.
_TOLERANCE, _TOO_ROUGH = 2e-8, 2e-6
#: The values are chosen for a variance of at least this, so that they also serve its differences.
_LEAST_THETA = 0.02
_LARGEST_HAZARD = 1e30
#: The cumulative hazards at which the rule is fitted, for each unit of their logarithm.
_DENSITY = 6


class PairRule(NamedTuple):
    """The mean is ``(f(frailties) @ coordinates) @ weights[j] @ (g(frailties) @ coordinates)``.

    The product of those matrices would lose half the digits.
    """

    frailties: Floats
    coordinates: Floats
    #: For each correlation, a symmetric matrix.
    weights: Floats
    error: float


def log_laplace(distribution: Frailty | None, theta: float, cumulative: Floats) -> Floats:
    if distribution is None or not theta:
        return -cumulative
    return distribution.log_value(0, cumulative.copy(), theta)


class FrailtyPairs:
    """Rules for cumulative hazards up to ``most``. Variances near ``theta`` share their values."""

    def __init__(
        self, distribution: Frailty | None, theta: float, correlations: Sequence[float], most: float
    ) -> None:
        self._distribution, self._correlations = distribution, np.array(correlations)
        self._most = float(np.clip(most, 1.0, _LARGEST_HAZARD))
        self._frailties = np.ones(1)
        self._hazards = np.zeros(1)
        self._basis, self._coordinates = np.ones((1, 1)), np.ones((1, 1))
        self._last: tuple[float, PairRule] | None = None
        if distribution is not None and theta:
            self._choose(distribution, theta)

    def rule(self, theta: float) -> PairRule:
        if self._last is None or self._last[0] != theta:
            self._last = theta, self._rule(theta)
        return self._last[1]

    def _rule(self, theta: float) -> PairRule:
        if self._distribution is None or not theta:
            weights = np.ones((len(self._correlations), 1, 1))
            return PairRule(np.ones(1), np.ones((1, 1)), weights, error=0.0)
        rule = self._on_these_frailties(theta)
        if rule.error > _TOO_ROUGH or len(self._hazards) == 1:
            self._choose(self._distribution, theta)
            return self._on_these_frailties(theta)
        return rule

    def _on_these_frailties(self, theta: float) -> PairRule:
        joint = self._joint(theta, self._correlations)
        weights = self._basis.T @ joint @ self._basis
        error = float(np.abs(self._basis @ weights @ self._basis.T - joint).max())
        return PairRule(self._frailties, self._coordinates, weights, error)

    def _joint(self, theta: float, correlations: Floats) -> Floats:
        """The joint transform, as correlations x cumulative hazards x cumulative hazards."""
        alone = log_laplace(self._distribution, theta, self._hazards)
        shared = log_laplace(self._distribution, theta, np.add.outer(self._hazards, self._hazards))
        rho = correlations[:, None, None]
        return np.exp(rho * shared + (1 - rho) * np.add.outer(alone, alone))

    def _choose(self, distribution: Frailty, theta: float) -> None:
        wider = max(1.2 * theta, _LEAST_THETA)
        logs = np.arange(np.log(1e-9 / self._most), 80, min(0.1, np.sqrt(wider) / 5))
        log_density = distribution.log_density(logs, wider).value
        log_density = log_density - log_density.max()
        likely = log_density > -28
        candidates, importance = np.exp(logs[likely]), np.exp(log_density[likely] / 2)

        least, most = min(0.1 / candidates[-1], 0.01), min(self._most, 30 / candidates[0])
        count = int(_DENSITY * np.log(most / least)) + 2
        self._hazards = np.append(0.0, np.geomspace(least, most, count))
        columns = np.exp(-np.outer(self._hazards, candidates)) * importance
        basis, triangle, order = qr(columns, mode="economic", pivoting=True)

        # The correlations asked for are left out of it, so that no answer depends on the others.
        missed = np.hstack([*self._joint(wider, np.array([0.5, 1.0]))])
        size = 0
        while size < basis.shape[1] and np.abs(missed).max() > _TOLERANCE:
            if abs(triangle[size, size]) < 1e-13 * abs(triangle[0, 0]):
                break
            missed -= np.outer(basis[:, size], basis[:, size] @ missed)
            size += 1
        chosen = order[:size]
        self._frailties, self._basis = candidates[chosen], basis[:, :size]
        inverse = solve_triangular(triangle[:size, :size], np.eye(size))
        self._coordinates = importance[chosen, None] * inverse
