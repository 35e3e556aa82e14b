"""The profile likelihood of the frailty variance, which can have several peaks."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from semicompreg._util._types import Floats
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import HOPELESS, find_peaks, profile_slope
from semicompreg.inference._profile import ProfilePoint, warn_if_higher, warn_of_lost_limit
from semicompreg.optimize._newton import Maximum, is_finite

_TOLERANCE = 1e-7
_MAXITER = 100


class ThetaInterval(NamedTuple):
    lower: float
    upper: float
    #: "profile" or "Wald".
    method: str
    #: The estimates on other clocks that fit nearly as well, whose intervals it spans too.
    on_other_clocks: Sequence[float] = ()


def keeps_null(estimate: Estimate, critical: float) -> bool:
    """Whether the deviance of the fit without frailty is at most ``critical``."""
    null = estimate.null_llf
    return null is not None and 2 * (estimate.objective - null) <= critical


class ThetaProfile:
    """theta is the last working parameter, so it is held fixed while the rest climb.

    The profile is followed outwards over a grid, across any dips, until it is hopeless.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._estimate = problem, estimate
        self._grid = problem.coordinates.theta_grid
        self._top = problem.coordinates.to_working(estimate.params)
        self._top[-1] = self._top[-1].clip(*self._grid[[0, -1]])
        self._climb = partial(problem.climb, tolerance=_TOLERANCE, polish=False)
        self._found: dict[float, Maximum] = {}

    def _at(self, value: float) -> Maximum:
        if value not in self._found:
            usable = [own.x for own in self._found.values() if own.converged]
            nearest = min([self._top, *usable], key=lambda x: abs(x[-1] - value))
            start, fixed = np.append(nearest[:-1], value), np.eye(len(nearest))[-1:]
            if (count := len(self._problem.coordinates.loadings)) and value > self._grid[-2]:
                # The range of log u grows with log theta. Loadings that do not shrink to match
                # give integrals that will not settle.
                start[-1 - count : -1] *= min(nearest[-1] / value, 1.0)
            self._found[value] = self._climb(start, _MAXITER, fixed=fixed)
        return self._found[value]

    def _point(self, found: Maximum) -> ProfilePoint:
        llf = found.at.value * self._problem.scale if is_finite(found.at) else -np.inf
        with np.errstate(all="ignore"):
            log_theta = self._problem.coordinates.to_user(found.x).value[-1]
        return ProfilePoint(
            log_theta, 2 * (self._estimate.objective - llf), found.x, found.converged
        )

    @cached_property
    def _scanned(self) -> list[Maximum]:
        """In order of theta."""
        centre = float(self._top[-1])
        scanned = [self._at(centre)]
        # With loadings the profile levels off, at values of theta that are slow to integrate.
        worst = HOPELESS * (1 if self._problem.coordinates.loadings else 2)
        for side in (-1, 1):
            for value in self._grid[side * (self._grid - centre) > 1e-9][::side]:
                found = self._at(value)
                scanned.append(found)
                hopeless = self._point(found).deviance > worst
                if not is_finite(found.at) or (hopeless and side * profile_slope(found) < 0):
                    break
        return sorted(scanned, key=lambda found: found.x[-1])

    def rivals(self, critical: float) -> list[ProfilePoint]:
        """The other peaks that the likelihood-ratio test keeps."""
        rivals, usable = [], [found for found in self._scanned if is_finite(found.at)]
        for found, lower, upper in find_peaks(usable):
            inside = lower - 1e-9 <= self._top[-1] <= upper + 1e-9
            if not inside and self._point(found).deviance < critical + 10:
                peak = self._climb(found.x, _MAXITER)
                rivals += [self._point(peak)] * bool(abs(peak.x[-1] - self._top[-1]) > 1e-3)
        return [point for point in rivals if point.deviance <= critical]

    def interval(self, critical: float) -> tuple[float, float]:
        """The least and the greatest log theta whose deviance is at most ``critical``."""
        ends = self._problem.coordinates.null_ends
        open_ends = ends if keeps_null(self._estimate, critical) else ()
        if len(open_ends) == 2 or np.isnan(self._estimate.limits.get("log_theta", 0.0)):
            return -np.inf, np.inf
        points = [*map(self._point, self._scanned), *self.rivals(critical)]
        warn_if_higher("theta", points)
        lower, upper = (
            side * np.inf if side in open_ends else self._limit(points, side, critical)
            for side in (-1, 1)
        )
        return lower, upper

    def _limit(self, points: list[ProfilePoint], side: int, critical: float) -> float:
        kept = [point.working[-1] for point in points if point.deviance <= critical]
        inner = side * max(side * value for value in [self._top[-1], *kept])
        beyond = [found.x[-1] for found in self._scanned if side * (found.x[-1] - inner) > 1e-9]
        if not beyond:
            return side * np.inf

        def excess(value: float) -> float:
            deviance = np.clip(self._point(self._at(value)).deviance, 0.0, 1e6)
            return float(np.sqrt(deviance) - np.sqrt(critical))

        outer = min(beyond, key=lambda value: side * value)
        if excess(inner) <= 0 < excess(outer):
            root = brentq(excess, inner, outer, xtol=1e-9, rtol=1e-7)
            point = self._point(self._at(root))
            if side < 0 and set(self._problem.coordinates.loadings) & set(self._at(root).binding):
                return -np.inf  # theta could go on falling if the loadings could go on growing
            if point.converged and abs(point.deviance - critical) < 1e-2:
                return float(point.value)
        return warn_of_lost_limit("theta", side)

    def curve(self, critical: float) -> tuple[Floats, Floats]:
        """log theta and the deviance, to a little beyond the interval or as far as is of use."""
        self.interval(critical)
        near = [v for v, own in self._found.items() if self._point(own).deviance < 1.01 * critical]
        centre, (first, last) = self._top[-1], self._grid[[1, -2]]
        low, high = (centre + 1.6 * (end([centre, *near]) - centre) for end in (min, max))
        low, high = max(low, min(first, 0.0)), min(high, max(last, min(centre + 1, self._grid[-1])))
        values = sorted(np.linspace(min(low, high - 1e-3), high, 41), key=lambda v: abs(v - centre))
        points = sorted(p[:2] for p in map(self._point, map(self._at, values)) if p.converged)
        values, deviances = np.array(points).T
        return values, deviances
