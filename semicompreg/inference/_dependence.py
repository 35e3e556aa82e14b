"""Kendall's tau of a frailty distribution."""

import numpy as np
from scipy.integrate import quad

from semicompreg.frailties._base import Frailty


def kendall_tau(distribution: Frailty, theta: float) -> float:
    """Kendall's tau of two times that are independent given a frailty that multiplies hazards.

    With L the Laplace transform, tau = 4 * integral of s L(s) L''(s) ds - 1, which by parts is
    1 - 4 * integral of (s L'(s))**2 d(log s).
    """
    if not theta > 0:
        return float(theta)
    theta = min(theta, distribution.max_theta)

    def integrand(log_s: float) -> float:
        log_slope = distribution.log_moment(np.ones(1, dtype=int), np.exp([log_s]), theta).value[0]
        return float(np.exp(2 * (log_s + log_slope)))

    edges = np.sinh(np.linspace(-6.3, 6.3, 25))
    with np.errstate(all="ignore"):
        body = sum(quad(integrand, *edges[j : j + 2])[0] for j in range(len(edges) - 1))
        # Under gamma frailty the rest decays slowly, but exactly exponentially.
        end, before = integrand(edges[-1]), integrand(edges[-1] - 1)
        tail = end / np.log(before / end) if 0 < end < before else 0.0
    return float(np.clip(1 - 4 * (body + tail), 0.0, 1.0))
