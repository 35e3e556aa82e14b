"""The profile likelihood of one parameter."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import warn
from semicompreg._util._types import Floats, Quadratic
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem

_STIFFNESS = 100.0
_DOUBLINGS = 12
_MAXITER = 200


class ProfilePoint(NamedTuple):
    value: float  # of the parameter
    deviance: float
    working: Floats
    converged: bool


class Profile:
    """A profile, found by pulling the parameter towards targets by a spring: a quadratic penalty.

    Wherever the spring leaves it, the other parameters maximise the likelihood for that value,
    so the point is exactly on the profile. This needs no new coordinates for parameters such as
    ``log_kappa``, which are not linear in the working ones.
    """

    def __init__(
        self, problem: Problem, estimate: Estimate, name: str, peak: ProfilePoint | None = None
    ) -> None:
        """It sets out from the estimate, or from another ``peak`` of the likelihood."""
        self._problem, self._estimate, self._name = problem, estimate, name
        self._index = j = problem.coordinates.names.index(name)
        working = problem.coordinates.to_working(estimate.params) if peak is None else peak.working
        self._centre, gradient = self._pulled(working)[:2]
        value = problem.coordinates.to_user(working).value[j]
        deviance = peak.deviance if peak else 0.0
        self._points = {0.0: ProfilePoint(value, deviance, working, converged=True)}
        # The length of a stride: the standard error, where there is one and it is moderate.
        self._stride = float(np.linalg.norm(gradient))
        if name not in estimate.limits:
            relative = np.sqrt(estimate.covariance[j, j]) / np.linalg.norm(estimate.metric[j])
            self._stride *= min(relative, 1.0)

    def _pulled(self, working: Floats) -> Quadratic:
        """The parameter that the spring acts on. For a variance, that is log(1 + theta)."""
        unit = np.eye(len(working))[self._index]
        if self._index in self._problem.coordinates.variances:
            return Quadratic(working[self._index], unit, 0 * np.diag(unit))
        value, jacobian, curvature = self._problem.coordinates.to_user(working)
        return Quadratic(value[self._index], jacobian[:, self._index], curvature(unit))

    def at(self, strides: float) -> ProfilePoint:
        """The point that the spring reaches when it is anchored this far from the estimate."""
        if strides not in self._points:
            problem = self._problem
            target = self._centre + strides * self._stride
            stiffness = _STIFFNESS / (self._stride**2 * problem.scale)

            def objective(working: Floats) -> Quadratic:
                free, pulled = problem.objective(working), self._pulled(working)
                force = stiffness * (pulled.value - target)
                spring = stiffness * np.outer(pulled.gradient, pulled.gradient)
                return Quadratic(
                    free.value - force * (pulled.value - target) / 2,
                    free.gradient - force * pulled.gradient,
                    free.hessian - spring - force * pulled.hessian,
                    free.noise,
                )

            inner = max((s for s in self._points if 0 <= s / strides < 1), key=abs)
            maximum = problem.maximize_from(
                self._points[inner].working, _MAXITER, objective=objective
            )
            llf = problem.objective(maximum.x).value * problem.scale
            with np.errstate(all="ignore"):
                value = problem.coordinates.to_user(maximum.x).value[self._index]
            deviance = 2 * (self._estimate.objective - llf)
            self._points[strides] = ProfilePoint(value, deviance, maximum.x, maximum.converged)
        return self._points[strides]

    def interval(self, critical: float) -> tuple[float, float]:
        """The values, connected with the peak, whose deviance is at most ``critical``."""
        lower, upper = (self._limit(side, critical) for side in (-1, 1))
        warn_if_higher(self._name, self._points.values())
        return lower, upper

    def curve(self, critical: float) -> tuple[Floats, Floats]:
        """Values and deviances, to a little beyond the interval."""
        self.interval(critical)
        deviance_at = {strides: point.deviance for strides, point in self._points.items()}
        inside = [strides for strides, deviance in deviance_at.items() if deviance < 8 * critical]
        near = [strides for strides in inside if deviance_at[strides] < 1.8 * critical]
        low = 1.6 * (min(near) or min(inside))
        high = 1.6 * (max(near) or max(inside))
        strides = sorted({*np.linspace(0, low, 21), *np.linspace(0, high, 21)}, key=abs)
        return as_curve(map(self.at, strides))

    def _limit(self, side: int, critical: float) -> float:
        """The lower (``side`` -1) or upper (1) limit of the interval."""
        tends_to = self._estimate.limits.get(self._name, 0.0)
        if np.isnan(tends_to) or tends_to == side * np.inf:
            return side * np.inf

        def excess(strides: float) -> float:
            deviance = np.nan_to_num(self.at(strides).deviance, nan=1e6, posinf=1e6)
            return float(np.sqrt(max(deviance, 0.0)) - np.sqrt(critical))

        inner = 0.0
        outer = side * 1.05 * np.sqrt(critical)
        for _ in range(_DOUBLINGS):
            if excess(outer) > 0:
                break
            inner, outer = outer, 2 * outer
        else:
            return side * np.inf
        point = self.at(brentq(excess, inner, outer, xtol=1e-7))
        if point.converged and abs(point.deviance - critical) < 1e-3:
            return float(point.value)
        return warn_of_lost_limit(self._name, side)


def as_curve(points: Iterable[ProfilePoint]) -> tuple[Floats, Floats]:
    """The values and the deviances of the points that converged, in order of value."""
    pairs = sorted((point.value, point.deviance) for point in points if point.converged)
    values, deviances = np.array(pairs).T
    return values, deviances


def warn_if_higher(name: str, points: Iterable[ProfilePoint]) -> None:
    if min(point.deviance for point in points) < -1e-3:
        warn(
            f"The profile of {name} rises above the fit's likelihood, so the fit is not the "
            "highest maximum and this interval is not valid. Try other start_params.",
            ConvergenceWarning,
        )


def warn_of_lost_limit(name: str, side: int) -> float:
    """Warn, and return NaN for the limit."""
    warn(
        f"The profile likelihood of {name} could not be followed to its "
        f"{'lower' if side < 0 else 'upper'} limit, which is given as NaN.",
        ConvergenceWarning,
    )
    return np.nan
