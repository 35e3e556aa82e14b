"""The Weibull baseline."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Baseline, Hazard, Window

#: Of the log hazard's second derivatives, only that in log alpha is not 0.
_SHAPE = np.diag([0.0, 1.0])


@dataclass(frozen=True)
class Weibull(Baseline):
    """The hazard ``alpha * kappa * t**(alpha - 1)``, with ``log_kappa`` and ``log_alpha``."""

    _name = "weibull"

    def _hazard(self, window: Window) -> Hazard:
        return WeibullHazard(window)


class WeibullHazard(Hazard):
    """t h(t) = exp(a + alpha v), with v = log(t / typical time) and working (a, log alpha).

    Under left truncation alpha can run to 0 while kappa runs to infinity. In these parameters
    that is a straight line, along which a stays finite.
    """

    singular = True

    def __init__(self, window: Window) -> None:
        self.names = ["log_kappa", "log_alpha"]
        self.level = np.array([1.0, 0.0])
        self._origin = np.log(window.typical)

    def constant(self, rate: float) -> Floats:
        return (np.log(rate) + self._origin) * self.level

    def to_user(self, working: Floats) -> Derivatives:
        a, log_alpha = working
        tilt = np.exp(log_alpha) * self._origin
        return Derivatives(
            np.array([a - log_alpha - tilt, log_alpha]),
            np.array([[1.0, 0.0], [-1 - tilt, 1.0]]),
            lambda weights: np.diag([0.0, -tilt * weights[0]]),
        )

    def to_working(self, params: Floats) -> Floats:
        log_kappa, log_alpha = params
        return np.array([log_kappa + log_alpha + np.exp(log_alpha) * self._origin, log_alpha])

    def at(self, times: Floats) -> Evaluator:
        log_times = np.log(times)
        v = log_times - self._origin

        def evaluate(params: Floats) -> Derivatives:
            jacobian = np.empty((2, len(v)))
            jacobian[0] = 1.0
            tilt = np.multiply(v, np.exp(params[1]), out=jacobian[1])
            value = tilt - log_times
            value += params[0]
            return Derivatives(value, jacobian, lambda weights: _SHAPE * (tilt @ weights))

        return evaluate

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        upper = np.log(stop) - self._origin
        late = start > 0
        lower = np.log(np.where(late, start, stop)) - self._origin if late.any() else None
        return Powers(lower, upper, late)


@dataclass(frozen=True)
class Powers:
    """An evaluator of ``power_integral``, whose exponent can take each row's log risk as well."""

    lower: Floats | None
    upper: Floats
    late: Floats

    def __call__(
        self, params: Floats, log_risk: Floats | None = None, out: Floats | None = None
    ) -> Derivatives:
        if self.lower is not None:
            return power_integral(
                params, self.lower, self.upper, late=self.late, log_risk=log_risk, out=out
            ).derivatives
        # From time 0 the integral is itself an exponential, which takes fewer operations.
        tilt = np.exp(params[1]) * self.upper
        jacobian = np.empty((2, len(tilt))) if out is None else out
        value, by_shape = jacobian
        np.add(tilt, params[0] - params[1], out=value)
        if log_risk is not None:
            value += log_risk
        np.exp(value, out=value)
        tilt -= 1.0
        np.multiply(value, tilt, out=by_shape)

        def curvature(weights: Floats) -> Floats:
            total = value @ weights
            cross, second = jacobian @ (tilt * weights)
            return np.array([[total, cross], [cross, second + cross + total]])

        return Derivatives(value, jacobian, curvature)


class PowerIntegral(NamedTuple):
    derivatives: Derivatives
    at_upper: Floats  # the integrand at each end
    at_lower: Floats | None


def power_integral(
    params: Floats,
    lower: Floats | None,
    upper: Floats,
    late: Floats,
    log_risk: Floats | None = None,
    out: Floats | None = None,
) -> PowerIntegral:
    """The integral of exp(a + alpha v) dv and its derivatives in (a, log alpha).

    It runs from ``lower`` where ``late`` and from minus infinity elsewhere; ``lower`` is None
    where no row is late. ``log_risk`` is added to a, and the Jacobian is written to ``out``.
    """
    alpha = np.exp(params[1])
    at_upper = alpha * upper
    at_upper += params[0]
    if log_risk is not None:
        at_upper += log_risk
    np.exp(at_upper, out=at_upper)
    moment_upper = at_upper * upper
    jacobian = np.empty((2, len(upper))) if out is None else out
    value, by_shape = jacobian
    at_lower = None
    if lower is None:
        np.multiply(at_upper, 1 / alpha, out=value)
        np.subtract(moment_upper, value, out=by_shape)
    else:
        # expm1 keeps the difference of the two ends exact as alpha goes to 0.
        drop = np.expm1(alpha * (lower - upper))
        drop = at_upper * (drop if late.all() else np.where(late, drop, -1.0))
        at_lower = at_upper + drop
        np.multiply(drop, -1 / alpha, out=value)
        moment_lower = at_lower * lower
        np.subtract(moment_upper - moment_lower, value, out=by_shape)

    def curvature(weights: Floats) -> Floats:
        total, cross = jacobian @ weights
        second = (moment_upper * upper) @ weights
        if lower is not None:
            second -= (moment_lower * lower) @ weights
        return np.array([[total, cross], [cross, alpha * second - cross]])

    return PowerIntegral(Derivatives(value, jacobian, curvature), at_upper, at_lower)
