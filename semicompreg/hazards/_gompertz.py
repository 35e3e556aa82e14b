"""The Gompertz baseline."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, factorial

from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Baseline, Hazard, Window, linear, no_curvature


@dataclass(frozen=True)
class Gompertz(Baseline):
    """The hazard ``exp(log_rate + slope * t)``. The slope may be negative."""

    _name = "gompertz"

    def _hazard(self, window: Window) -> Hazard:
        return GompertzHazard(window)


class GompertzHazard(Hazard):
    """log h(t) = a + b z, with z the time centred and scaled to the data."""

    def __init__(self, window: Window) -> None:
        self.names = ["log_rate", "slope"]
        self.level = np.array([1.0, 0.0])
        self._centre = window.typical
        self._scale = min(window.typical, (window.last - window.first) / 4)
        self._to_user = np.array([[1.0, 0.0], [-self._centre / self._scale, 1 / self._scale]])

    def to_user(self, working: Floats) -> Derivatives:
        return Derivatives(working @ self._to_user, self._to_user, no_curvature(2))

    def to_working(self, params: Floats) -> Floats:
        return np.array([params[0] + params[1] * self._centre, params[1] * self._scale])

    def at(self, times: Floats) -> Evaluator:
        return linear(np.stack([np.ones(len(times)), (times - self._centre) / self._scale]))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        lower = (start - self._centre) / self._scale
        length = stop - start
        return log_linear_integral(lower, length / self._scale, length)


def log_linear_integral(lower: Floats, width: Floats, length: Floats) -> Evaluator:
    """``length`` times the mean of exp(a + b z), for z from ``lower`` over this ``width``."""

    def evaluate(params: Floats) -> Derivatives:
        a, b = params
        # Integrate from the end where the hazard is highest, so that nothing overflows.
        peak, reach = (lower + width, -width) if b > 0 else (lower, width)
        m0, m1, m2 = _decay_moments(abs(b) * width) * (length * np.exp(a + b * peak))
        jacobian = np.array([m0, peak * m0 + reach * m1])

        def curvature(weights: Floats) -> Floats:
            total, cross = jacobian @ weights
            second = (peak**2 * m0 + 2 * peak * reach * m1 + reach**2 * m2) @ weights
            return np.array([[total, cross], [cross, second]])

        return Derivatives(m0, jacobian, curvature)

    return evaluate


def log_linear_value(params: Floats, lower: Floats, width: Floats) -> Floats:
    """The integral of exp(a + b z), for z from ``lower`` over this ``width``."""
    a, b = params
    peak = lower + width if b > 0 else lower
    return width * np.exp(a + b * peak) * exprel(-abs(b) * width)


_ORDERS = np.arange(8)
_SERIES = 1 / (factorial(_ORDERS)[:, None] * (_ORDERS[:, None] + np.arange(1, 4)))


def _decay_moments(rate: Floats) -> Floats:
    """The integrals of u**j exp(-rate u) over (0, 1), for j = 0, 1 and 2."""
    small = np.flatnonzero(rate < 0.03)
    safe = np.maximum(rate, 0.03)
    end = np.exp(-safe)
    moments = np.empty((3, len(rate)))
    moments[0] = (1 - end) / safe
    moments[1] = (moments[0] - end) / safe
    moments[2] = (2 * moments[1] - end) / safe
    if len(small):
        series = _SERIES.T @ np.vander(-rate[small], len(_ORDERS), increasing=True).T
        for moment, values in zip(moments, series, strict=True):
            moment[small] = values
    return moments
