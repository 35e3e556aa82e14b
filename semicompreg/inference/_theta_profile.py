"""The profile likelihood of the frailty variance, which can have several peaks."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from semicompreg._util._types import Floats
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._peaks import along_profile, find_peaks, profile_slope
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import HOPELESS
from semicompreg.inference._profile import (
    ProfilePoint,
    as_curve,
    warn_if_higher,
    warn_of_lost_limit,
)
from semicompreg.likelihood._blocks import THETA, with_theta, without_theta
from semicompreg.optimize._newton import Maximum, is_finite

_TOLERANCE = 1e-7
_MAXITER = 100
#: About the error in the log-likelihood at the points of the grid, which only bracket the limits.
_ROUGH = 0.01


class ThetaInterval(NamedTuple):
    lower: float
    upper: float
    #: "profile" or "Wald".
    method: str
    #: The estimates on other clocks that fit nearly as well, whose intervals it spans too.
    on_other_clocks: Sequence[float] = ()
    #: The loadings that have profile intervals too: each one's name and its two limits.
    loadings: Sequence[tuple[str, float, float]] = ()


def keeps_null(estimate: Estimate, critical: float) -> bool:
    """Whether the deviance of the fit without frailty is at most ``critical``."""
    null = estimate.null_llf
    return null is not None and 2 * (estimate.objective - null) <= critical


class ThetaProfile:
    """The likelihood, maximised over the other parameters at fixed values of log(1 + theta).

    The profile is followed outwards over a grid, across any dips, until it is hopeless.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._estimate = problem, estimate
        self._grid = problem.coordinates.theta_grid
        self._centre = problem.coordinates.to_working(estimate.params)
        self._centre[THETA] = self._centre[THETA].clip(*self._grid[[0, -1]])
        self._maximise = partial(problem.maximize_from, tolerance=_TOLERANCE, polish=False)
        #: The maxima by their value of log(1 + theta), and the values at which they are rough.
        self._maxima: dict[float, Maximum] = {}
        self._rough: set[float] = set()

    def _at(self, value: float, rough: bool = False) -> Maximum:
        """The maximum at this value of log(1 + theta), sought from the nearest that is known."""
        if value in self._maxima and (rough or value not in self._rough):
            return self._maxima[value]
        fixed = np.eye(len(self._centre))[[THETA]]
        for start in self._starts(value):
            if rough:
                top = self._estimate.objective / self._problem.scale
                maximum = self._maximise(start, _MAXITER, fixed=fixed, trust=_ROUGH, top=top)
            else:
                maximum = self._maximise(start, _MAXITER, fixed=fixed, trust=_TOLERANCE)
            if maximum.converged:
                break
        self._maxima[value] = maximum
        if rough:
            self._rough.add(value)
        else:
            self._rough.discard(value)
        return maximum

    def _starts(self, value: float) -> list[Floats]:
        """Where to seek the maximum at this value: along the profile, or else straight across."""
        usable = [maximum for maximum in self._maxima.values() if maximum.converged]
        usable.sort(key=lambda maximum: abs(maximum.x[THETA] - value))
        nearest = usable[0].x if usable else self._centre
        across = with_theta(without_theta(nearest), value)
        coordinates = self._problem.coordinates
        if coordinates.loadings and value > self._grid[-2]:
            # The range of log u grows with log theta. Loadings that do not shrink to match
            # give integrals that will not settle.
            loadings = [coordinates.names.index(name) for name in coordinates.loadings]
            across[loadings] *= min(nearest[THETA] / value, 1.0)
            return [across]
        if not usable:
            return [across]
        ahead = along_profile(usable[0], value, usable[1] if len(usable) > 1 else None)
        return [across] if ahead is None else [ahead, across]

    def _decisive(self, maximum: Maximum, critical: float) -> ProfilePoint:
        """A point of the grid, exact enough to tell if it is within the interval or is higher."""
        deviance = self._point(maximum).deviance
        if deviance < 5 * _ROUGH or abs(deviance - critical) < 5 * _ROUGH + deviance / 3:
            maximum = self._at(maximum.x[THETA])
        return self._point(maximum)

    def _point(self, maximum: Maximum) -> ProfilePoint:
        llf = maximum.at.value * self._problem.scale if is_finite(maximum.at) else -np.inf
        with np.errstate(all="ignore"):
            log_theta = self._problem.coordinates.to_user(maximum.x).value[THETA]
        deviance = 2 * (self._estimate.objective - llf)
        return ProfilePoint(log_theta, deviance, working=maximum.x, converged=maximum.converged)

    @cached_property
    def _scanned(self) -> list[Maximum]:
        """The maxima along the grid, in order of theta."""
        centre = float(self._centre[THETA])
        self._at(centre)
        values = [centre]
        # With loadings the profile levels off, at values of theta that are slow to integrate.
        worst = HOPELESS * (1 if self._problem.coordinates.loadings else 2)
        for side in (-1, 1):
            outwards = []
            for value in self._grid[side * (self._grid - centre) > 1e-9][::side]:
                maximum = self._at(value, rough=True)
                outwards.append(value)
                hopeless = self._point(maximum).deviance > worst
                if not is_finite(maximum.at) or (hopeless and side * profile_slope(maximum) < 0):
                    break
            for outer, inner in pairwise(reversed(outwards)):
                self._follow_back(outer, inner)
            values += outwards
        return [self._maxima[value] for value in sorted(values)]

    def _follow_back(self, outer: float, inner: float) -> None:
        """Where the scan has crossed to another ridge, see if that is also higher further in."""
        far, near = self._maxima[outer], self._maxima[inner]
        if not far.converged or self._point(far).deviance > HOPELESS:
            return
        expected = along_profile(near, outer)
        if expected is not None and np.abs(far.x - expected).max() < 1:
            return
        start = along_profile(far, inner)
        if start is None:
            start = with_theta(without_theta(far.x), inner)
        fixed = np.eye(len(start))[[THETA]]
        other = self._maximise(start, _MAXITER, fixed=fixed, trust=_TOLERANCE)
        if other.converged and other.at.value > near.at.value + _ROUGH:
            self._maxima[inner] = other
            self._rough.discard(inner)

    def rivals(self, critical: float) -> list[ProfilePoint]:
        """The other peaks that the likelihood-ratio test keeps."""
        rivals = []
        usable = [maximum for maximum in self._scanned if is_finite(maximum.at)]
        for maximum, lower, upper, _ in find_peaks(usable):
            inside = lower - 1e-9 <= self._centre[THETA] <= upper + 1e-9
            if not inside and self._point(maximum).deviance < critical + 10:
                peak = self._maximise(maximum.x, _MAXITER)
                if abs(peak.x[THETA] - self._centre[THETA]) > 1e-3:
                    rivals.append(self._point(peak))
        return [point for point in rivals if point.deviance <= critical]

    def interval(self, critical: float) -> tuple[float, float]:
        """The least and the greatest log theta whose deviance is at most ``critical``."""
        ends = self._problem.coordinates.null_ends
        open_ends = ends if keeps_null(self._estimate, critical) else ()
        if len(open_ends) == 2 or np.isnan(self._estimate.limits.get("log_theta", 0.0)):
            return -np.inf, np.inf
        points = [self._decisive(maximum, critical) for maximum in self._scanned]
        points += self.rivals(critical)
        warn_if_higher("theta", points)
        lower, upper = (
            side * np.inf if side in open_ends else self._limit(points, side, critical)
            for side in (-1, 1)
        )
        return lower, upper

    def _limit(self, points: list[ProfilePoint], side: int, critical: float) -> float:
        """The lower (``side`` -1) or upper (1) limit of log theta, beyond all the points kept."""
        kept = [point.working[THETA] for point in points if point.deviance <= critical]
        inner = side * max(side * value for value in [self._centre[THETA], *kept])
        beyond = [
            maximum.x[THETA]
            for maximum in self._scanned
            if side * (maximum.x[THETA] - inner) > 1e-9
        ]
        if not beyond:
            return side * np.inf

        def excess(value: float) -> float:
            # The ends only have to bracket the root.
            maximum = self._at(value, rough=value in (inner, outer))
            deviance = np.clip(self._point(maximum).deviance, 0.0, 1e6)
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
        centre = self._centre[THETA]
        near = [centre]
        for value, maximum in self._maxima.items():
            if self._point(maximum).deviance < 1.01 * critical:
                near.append(value)
        first, last = self._grid[[1, -2]]
        low = centre + 1.6 * (min(near) - centre)
        low = max(low, min(first, 0.0))
        high = centre + 1.6 * (max(near) - centre)
        high = min(high, max(last, min(centre + 1, self._grid[-1])))
        values = np.linspace(min(low, high - 1e-3), high, 41)
        # Outwards from the centre, so that each maximisation starts beside a known one.
        outwards = sorted(values, key=lambda value: abs(value - centre))
        return as_curve(self._point(self._at(value)) for value in outwards)
