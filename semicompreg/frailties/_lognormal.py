"""Log-normal frailty: log u is normal with mean 0 and variance theta."""

import numpy as np
from scipy.special import wrightomega

from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty, LogDensity, LogMoment

#: The integral stops where the log integrand has fallen this far below its peak.
_DEPTH = 32.0
#: Nodes times paths in one block, which fits the cache.
_CELLS = 1 << 15


class LogNormal(Frailty):
    """M(m, A) by a trapezoid rule that is centred and scaled for each path.

    The integrand in log u is Gaussian on the left but falls as exp(-A u) on the right. Real data
    reach theta = 10, where Gauss-Hermite rules converge slowly on that shape. The trapezoid rule
    converges geometrically in the number of nodes, which theta sets.
    """

    _name = "lognormal"
    title = "log-normal"
    meaning = "variance of the log frailty, whose mean is 0"
    max_theta = 400.0

    def log_density(self, z: Floats, theta: float) -> LogDensity:
        return LogDensity.of_deviance(z**2 / 2, z, np.ones_like(z), theta)

    def log_moment(self, count: Ints, cumulative: Floats, theta: float) -> LogMoment:
        # At the integrand's peak, log u = mode and A u = b, with mode = theta (m - b).
        with np.errstate(divide="ignore"):
            mode = theta * count - wrightomega(
                np.log(np.maximum(theta * cumulative, 0.0)) + theta * count
            )
        u = np.exp(mode)
        # An additive hazard can round below 0. Beyond that the integral diverges.
        b = np.where(theta * cumulative < -1e-8, np.nan, np.maximum(cumulative, 0.0) * u)
        mass, y, yy, ye, yee, yeee = _integrals(b, theta)

        # With y = (frailty / u) - 1 and e = b y, the names above are posterior means of
        # products. Derivatives in theta come from the heat equation: for
        # g = exp(m z - A e^z), dE[g]/dtheta = E[g''] / 2. This has no division by theta.
        c = count - b
        e1, e2, e3, e4 = b * y, b * ye, b * yee, b * yeee
        tilt = 2 * c + 1
        second = c**2 - b - tilt * e1 + e2
        fourth = (
            (c**4 - 6 * c**2 * b - 4 * c * b + 3 * b**2 - b)
            + e1 * (-4 * c**3 - 6 * c**2 + 12 * c * b - 4 * c + 10 * b - 1)
            + e2 * (6 * c**2 + 12 * c - 6 * b + 7)
            - e3 * (4 * c + 6)
            + e4
        )
        covariance = yee - y * e2 - tilt * (ye - y * e1)
        return LogMoment(
            value=count * mode - b - mode * c / 2 + np.log(mass),
            by_a=-u * (1 + y),
            by_a_a=u**2 * (yy - y**2),
            by_theta=second / 2,
            by_a_theta=u * (2 * (e1 + ye) - tilt * (1 + y) - covariance) / 2,
            by_theta_theta=(fourth - second**2) / 4,
        )


def _integrals(b: Floats, theta: float) -> Floats:
    """The mass of phi(t) exp(-b (y - sigma t)), then the means of y, y y, y e, y e^2 and y e^3.

    Here y = exp(sigma t) - 1 and e = b y.
    """
    sigma = np.sqrt(theta)
    lower, upper, nodes = _range(b, sigma)
    grid = np.linspace(0, 1, nodes)[:, None]
    out = np.empty((6, len(b)))
    size = _CELLS // nodes + 1
    for first in range(0, len(b), size):
        rows = slice(first, first + size)
        t = lower[rows] + (upper[rows] - lower[rows]) * grid
        shift = sigma * t
        y = np.expm1(shift)
        e = b[rows] * y
        term = np.exp(b[rows] * shift - e - t * t / 2)
        out[0, rows] = term.sum(axis=0)
        term *= y
        out[1, rows] = term.sum(axis=0)
        out[2, rows] = np.einsum("ij,ij->j", term, y)
        for power in (3, 4, 5):
            term *= e
            out[power, rows] = term.sum(axis=0)
    out[1:] /= out[0]
    out[0] *= (upper - lower) / ((nodes - 1) * np.sqrt(2 * np.pi))
    return out


def _range(b: Floats, sigma: float) -> tuple[Floats, Floats, int]:
    """The ends of the integral in t, and a number of nodes that resolves every row."""
    reach = np.sqrt(2 * _DEPTH)
    sharpness = 1 + b * sigma**2
    lower = np.full(len(b), -reach)
    for _ in range(3):  # Newton's method on a convex function stays outside the root
        y = np.expm1(sigma * lower)
        lower -= (b * (y - sigma * lower) + lower**2 / 2 - _DEPTH) / (b * sigma * y + lower)
    # The moments of y push mass to the right, by up to 2 sigma.
    with np.errstate(divide="ignore"):
        cliff = np.maximum(np.log(2.5 * _DEPTH / np.abs(b)), 1.7) / sigma
    upper = np.minimum((reach + min(2 * sigma, 4)) / np.sqrt(sharpness), cliff)
    density = np.sqrt(1.7 * sharpness + 11 * sigma**2)
    needed = np.nan_to_num((upper - lower) * density, posinf=0).max(initial=0.0)
    return lower, upper, int(needed) + 3
