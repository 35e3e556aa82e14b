"""W = log(Q^2 G) / Q, where G is gamma with the shape k = 1 / Q^2.

It is normal at Q = 0 and an extreme value at Q = 1. With z = k exp(Q w), its survival is the upper
tail of the gamma distribution at z if Q > 0, and the lower tail if Q < 0. That has no derivative in
k in closed form, so those in Q are five-point differences.
"""

import numpy as np
from scipy import special

from semicompreg._util._types import Floats
from semicompreg.hazards.accelerated._standard import LOG_ROOT_TWO_PI, InShape, InW, Standard

#: The steps in Q, and the weights that give a first and a second derivative from the values there.
_STEPS = 2e-3 * np.arange(-2, 3)
_FIRST = np.array([1, -8, 0, 8, -1]) / (12 * _STEPS[3])
_SECOND = np.array([-1, 16, -30, 16, -1]) / (12 * _STEPS[3] ** 2)
#: Nearer to 0 than this, Temme's expansion about the normal is the more accurate.
_NEARLY_NORMAL = 1e-3
#: Below this log z, the lower tail is its series' first term. z itself may underflow there.
_TINY_LOG_Z = -40.0
#: Beyond this cumulative hazard the survival nears underflow, and Laplace's method takes over.
_FAR = 600.0


def _half_deviance(w: Floats, q: float) -> Floats:
    """(exp(Q w) - 1 - Q w) / Q^2, which is w^2 / 2 at Q = 0."""
    y = q * w
    series = w * w * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720))))
    return np.where(np.abs(y) < 0.01, series, (np.expm1(y) - y) / (q * q)) if q else series


def _log_density(w: Floats, q: float) -> Floats:
    if abs(q) < 0.1:  # what Stirling's formula leaves out of log Gamma(k)
        remainder = q**2 / 12 - q**6 / 360 + q**10 / 1260
    else:
        k = q**-2
        remainder = special.gammaln(k) - (k - 0.5) * np.log(k) + k - LOG_ROOT_TWO_PI
    return -_half_deviance(w, q) - (LOG_ROOT_TWO_PI + remainder)


def _fall(w: Floats, q: float) -> Floats:
    """Minus the slope of the log density."""
    return np.expm1(q * w) / q if q else w


def _nearly_normal(w: Floats, q: float) -> Floats:
    root = np.sign(w) * np.sqrt(2 * _half_deviance(w, q))
    log_tail = special.log_ndtr(-root)
    correction = q * (-1 / 3 + q * root / 12)
    return -log_tail - np.log1p(correction * np.exp(-root * root / 2 - LOG_ROOT_TWO_PI - log_tail))


def _by_tails(w: Floats, q: float) -> Floats:
    """Each value from the nearer tail, which is the more precise.

    SciPy's upper tail is slow for small z, where the lower one still leaves it 13 digits.
    """
    k = q**-2
    log_z = q * w + np.log(k)
    is_lower = log_z < np.log(k + 2)
    tail = np.empty_like(w)
    tail[is_lower] = special.gammainc(k, np.exp(log_z[is_lower]))
    tail[~is_lower] = special.gammaincc(k, np.exp(log_z[~is_lower]))
    is_tiny = log_z < _TINY_LOG_Z
    tail[is_tiny] = np.exp(k * log_z[is_tiny] - special.gammaln(k + 1))
    is_survival = is_lower if q < 0 else ~is_lower
    return -np.where(is_survival, np.log(tail), np.log1p(-tail))


def _values(w: Floats, q: float) -> tuple[Floats, Floats]:
    """The log hazard and the cumulative hazard."""
    with np.errstate(all="ignore"):
        cumulative = _nearly_normal(w, q) if abs(q) < _NEARLY_NORMAL else _by_tails(w, q)
        log_density = _log_density(w, q)
        log_hazard = log_density + cumulative
        is_far = (w > 0) & ~(cumulative < _FAR)
        if is_far.any():
            far = np.minimum(w[is_far], 300 / q) if q > 0 else w[is_far]
            fall = _fall(far, q)
            log_hazard[is_far] = np.log(fall + np.exp(q * far) / fall)
            cumulative[is_far] = log_hazard[is_far] - _log_density(far, q)
    return log_hazard, cumulative


def _around(w: Floats, q: float) -> tuple[Floats, Floats]:
    """``_values`` at each of the steps from q, as steps x rows. Tied rows share the work."""
    distinct, place = np.unique(w, return_inverse=True)
    log_hazards, cumulatives = zip(*(_values(distinct, q + step) for step in _STEPS), strict=True)
    return np.take(log_hazards, place, axis=1), np.take(cumulatives, place, axis=1)


class LogGamma(Standard):
    def log_hazard(self, w: Floats, shape: float) -> Floats:
        return _values(w, shape)[0]

    def cumulative(self, w: Floats, shape: float) -> Floats:
        return _values(w, shape)[1]

    def log_hazard_slopes(self, w: Floats, shape: float) -> InW:
        values = _around(w, shape)[0]
        hazard, by_shape = np.exp(values[2]), _FIRST @ values
        first = hazard - _fall(w, shape)
        falls = _FIRST @ np.array([_fall(w, shape + step) for step in _STEPS])
        in_shape = InShape(by_shape, _SECOND @ values, with_w=hazard * by_shape - falls)
        return InW(values[2], first, hazard * first - np.exp(shape * w), in_shape)

    def cumulative_slopes(self, w: Floats, shape: float) -> InW:
        log_hazards, values = _around(w, shape)
        hazards = np.exp(log_hazards)
        hazard = hazards[2]
        in_shape = InShape(_FIRST @ values, _SECOND @ values, with_w=_FIRST @ hazards)
        # Where the hazard has underflowed, the density's slope may have overflowed.
        second = np.where(hazard > 0, hazard * (hazard - _fall(w, shape)), 0.0)
        return InW(values[2], hazard, second, in_shape)
