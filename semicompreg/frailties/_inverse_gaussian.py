"""Inverse Gaussian frailty, with mean 1 and variance theta."""

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty, LogDensity, LogMoment


class InverseGaussian(Frailty):
    """M(m, A) = exp(-2 A / (1 + s)) s**-m P_m(theta / s), with s = sqrt(1 + 2 theta A).

    The first factor is the Laplace transform, written without a division by theta. The rest is
    the m-th moment of the tilted distribution, which is inverse Gaussian with mean 1 / s.
    """

    _name = "inverse-gaussian"
    title = "inverse Gaussian"

    def log_density(self, z: Floats, theta: float) -> LogDensity:
        core = LogDensity.of_deviance(2 * np.sinh(z / 2) ** 2, np.sinh(z), np.cosh(z), theta)
        return core._replace(value=core.value - z / 2, by_z=core.by_z - 0.5)

    def log_moment(self, count: Ints, cumulative: Floats, theta: float) -> LogMoment:
        a, m = cumulative, count
        s = np.sqrt(1 + 2 * theta * a)
        r = 1 / s
        r2 = r * r
        r3, r4 = r2 * r, r2 * r2
        r5 = r4 * r
        damped = a / (1 + s)
        log_p, p1, p2 = _log_bessel_polynomial(m, theta * r)
        # The derivatives of the polynomial's argument, z = theta / s, in A and in theta.
        z_a = -(theta**2) * r3
        z_t = (1 + theta * a) * r3
        z_aa = 3 * theta**3 * r5
        z_at = -theta * (2 + theta * a) * r5
        z_tt = -a * (2 + theta * a) * r5
        return LogMoment(
            value=-2 * damped - m * np.log(s) + log_p,
            by_a=-r - m * theta * r2 + p1 * z_a,
            by_a_a=theta * r3 + 2 * m * theta**2 * r4 + p2 * z_a**2 + p1 * z_aa,
            by_theta=2 * damped**2 * r - m * a * r2 + p1 * z_t,
            by_a_theta=a * r3 - m * r4 + p2 * z_a * z_t + p1 * z_at,
            by_theta_theta=(
                -2 * damped**2 * damped * (1 + 3 * s) * r3
                + 2 * m * a**2 * r4
                + p2 * z_t**2
                + p1 * z_tt
            ),
        )

    def log_value(self, count: int, cumulative: Floats, theta: float) -> Floats:
        s = np.sqrt(1 + 2 * theta * cumulative)
        value = -2 * cumulative / (1 + s) - count * np.log(s)
        if count > 1:
            counts = np.full(s.size, count)
            value += _log_bessel_polynomial(counts, theta / s.ravel())[0].reshape(s.shape)
        return value


def _log_bessel_polynomial(count: Ints, z: Floats) -> Floats:
    """log P_m(z) and two derivatives, where P_0 = P_1 = 1 and P_(j+1) = (2j - 1) z P_j + P_(j-1).

    The recurrence runs on the ratio of neighbours, which cannot overflow when m is large.
    """
    out = np.zeros((3, len(z)))
    rows = np.flatnonzero(count > 1)
    z, count = z[rows], count[rows]
    # P_j / P_(j-1), and its first two derivatives.
    ratio = np.ones(len(z))
    first, second = np.zeros(len(z)), np.zeros(len(z))
    for j in range(1, count.max(initial=0)):
        inverse = 1 / ratio
        ratio = (2 * j - 1) * z + inverse
        second = (2 * first**2 * inverse - second) * inverse**2
        first = (2 * j - 1) - first * inverse**2
        slope = first / ratio
        out[:, rows] += (count > j) * np.array([np.log(ratio), slope, second / ratio - slope**2])
    return out
