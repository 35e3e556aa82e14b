"""Gamma frailty, with mean 1 and variance theta."""

import numpy as np
from numpy.polynomial.polynomial import Polynomial
from scipy.special import digamma, gammaln, polygamma

from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty, LogDensity, LogMoment


class Gamma(Frailty):
    """M(m, A) = (1)(1 + theta)...(1 + (m - 1) theta) (1 + theta A)**(-1 / theta - m)."""

    _name = "gamma"
    title = "gamma"

    def log_density(self, z: Floats, theta: float) -> LogDensity:
        core = LogDensity.of_deviance(np.expm1(z) - z, np.expm1(z), np.exp(z), theta)
        error, first, second = _stirling_error(theta)
        return core._replace(
            value=core.value - error,
            by_theta=core.by_theta - first,
            by_theta_theta=core.by_theta_theta - second,
        )

    def log_moment(self, count: Ints, cumulative: Floats, theta: float) -> LogMoment:
        # The arithmetic is in place, since this is the innermost loop of most fits.
        x = theta * cumulative
        k = 1 / max(theta, 1e-50)
        log = np.log1p(x)
        shrink = x + 1
        np.reciprocal(shrink, out=shrink)
        share = cumulative * shrink
        square = share * share
        # First as if there were no events, which is all that a history up to entry may have.
        value = log * -k
        by_theta = value + share
        by_theta *= -k
        by_theta_theta = square - 2 * by_theta
        by_theta_theta *= k
        # Those cancel where x is small. That loses up to 1e-16 k**2 A, which only a large k shows.
        if theta == 0:
            value, by_theta, by_theta_theta = _SERIES[:, :1] * -np.cumprod([cumulative] * 3, axis=0)
        elif k > 100:
            small = np.flatnonzero(x < 1e-3)
            if len(small):
                value[small], by_theta[small], by_theta_theta[small] = _by_series(
                    x[small], cumulative[small]
                )
        by_a = -shrink
        by_a_theta = share
        most = count.max(initial=0)
        if most:
            events = count.astype(float)
            j = np.arange(most)
            slope = j / (1 + j * theta)
            # For each m: the log of (1)(1 + theta)...(1 + (m - 1) theta), and two derivatives.
            rising = np.zeros((3, most + 1))
            np.cumsum([np.log1p(j * theta), slope, -(slope**2)], axis=1, out=rising[:, 1:])
            value -= np.multiply(log, events, out=log)
            by_theta -= np.multiply(share, events, out=log)
            by_theta_theta += np.multiply(square, events, out=square)
            for total, of_count in zip((value, by_theta, by_theta_theta), rising, strict=True):
                total += of_count.take(count, out=square, mode="clip")
            events *= shrink
            by_a_theta -= events
            events *= theta
            by_a -= events
        by_a_theta *= shrink
        shrink *= -theta
        return LogMoment(
            value=value,
            by_a=by_a,
            by_a_a=by_a * shrink,
            by_theta=by_theta,
            by_a_theta=by_a_theta,
            by_theta_theta=by_theta_theta,
        )

    def log_value(self, count: int, cumulative: Floats, theta: float) -> Floats:
        value = theta * cumulative
        if theta > 1e-4:  # log is twice as fast as log1p, and here loses at most 1e-12
            np.log(np.add(value, 1.0, out=value), out=value)
        else:
            np.log1p(value, out=value)
        value *= -1 / theta - count
        if count > 1:
            return value + np.log1p(theta * np.arange(count)).sum()
        return value


_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])


def _stirling_error(theta: float) -> list[float]:
    """log Gamma(1 / theta) less Stirling's approximation, and two derivatives in theta."""
    if theta < 0.05:
        return [_STIRLING.deriv(order)(theta) for order in range(3)]
    k = 1 / theta
    slope = digamma(k) - np.log(k) + theta / 2
    bend = polygamma(1, k) - theta - theta**2 / 2
    value = gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2
    return [value, -slope * k**2, bend * k**4 + 2 * slope * k**3]


_K = np.arange(6)
_SERIES = np.array([1 / (_K + 1), -(_K + 1) / (_K + 2), (_K + 1) * (_K + 2) / (_K + 3)])


def _by_series(x: Floats, cumulative: Floats) -> Floats:
    """-A log(1 + x) / x and its first two derivatives in theta, for a small x = theta A."""
    series = np.repeat(_SERIES[:, -1:], len(x), axis=1)
    for coefficients in _SERIES.T[-2::-1]:
        series *= -x
        series += coefficients[:, None]
    return series * -np.cumprod([cumulative] * 3, axis=0)
