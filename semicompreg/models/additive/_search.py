"""The highest maximum of the additive model, by Newton's method or by EM.

The model without frailty is concave. It is also a limit of the model with frailty, as theta grows
or the mean falls, and always a local maximum there. So the frailty's distribution is scanned, a
local maximisation starts from each peak, and the best is set against that limit.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semicompreg._util._types import Floats, Quadratic
from semicompreg.fitting._peaks import find_peaks
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search, SearchResult
from semicompreg.likelihood._blocks import THETA, with_theta, without_theta
from semicompreg.likelihood._engine import Layout, Likelihood
from semicompreg.models.additive._complete import expected_layout, louis_layout
from semicompreg.models.additive._parameters import LOG_MEAN, AdditiveCoordinates
from semicompreg.models.additive._subjects import Subjects
from semicompreg.optimize._fixed_point import accelerate
from semicompreg.optimize._newton import Maximum, is_finite

#: The thetas to scan with a fixed mean.
_LOG_THETAS = np.log([500, 100, 25, 7, 2, 0.6, 0.15, 0.03])
#: The values of theta * mean * a typical time at risk, to scan with a free mean.
_LOG_SCALES = np.log([0.1, 0.5, 2, 8, 40, 300])
#: A log mean, in working terms, at which the likelihood has the slope that it has at a mean of 0.
_TINY_LOG_MEAN = -12
#: The gains in log-likelihood at which a maximisation within the scan stops, and at which EM does.
_ROUGH = 0.01
_EM_TOLERANCE = 1e-8
#: EM stops once log theta is this far from 0.
_EM_LOG_RANGE = 9


@dataclass(frozen=True)
class AdditiveProblem(Problem):
    coordinates: AdditiveCoordinates
    subjects: Subjects = field(kw_only=True)

    def with_layout(self, layout: Layout) -> Problem:
        """The problem with its likelihood in one of the forms that take the frailty as data."""
        return replace(self, likelihood=Likelihood(layout))


class AdditiveSearch(Search):
    _problem: AdditiveProblem

    def run(
        self, start: Floats | None = None, method: str = "newton", options: Any = None
    ) -> SearchResult:
        problem = self._problem
        coordinates = problem.coordinates
        without_frailty = problem.without_frailty
        if start is not None and without_frailty is not None and coordinates.mixing(start) is None:
            start = None  # the frailty has vanished there
        em_start = start
        external = None
        if method not in ("newton", "em"):
            first = coordinates.start() if start is None else start
            start, external = self._run_external(first, method, options)

        if without_frailty is None:
            null = None
            best = self._maximize_from(coordinates.start() if start is None else start, problem)
        else:
            null = self._maximize_from(without_frailty.coordinates.start(), without_frailty)
            vanished = self._vanished(null)
            best = vanished
            for point in self._starts(start, null):
                maximum = self._maximize_from(point, problem)
                best = self._better(best, maximum) if self._maxiter else maximum
            if method == "em" and best is not vanished:
                best, external = self._em(em_start, best)
        return SearchResult(
            best=best,
            null=null,
            iterations=self._iterations,
            evaluations=self._evaluations,
            external=external,
        )

    def _starts(self, given: Floats | None, null: Maximum) -> list[Floats]:
        """Any start that was given, and the peaks of the scan if iterations are allowed."""
        starts = [] if given is None else [given]
        if not self._maxiter:
            return starts
        if self._problem.coordinates.estimates_mean:
            return starts + self._along_scale(null)
        return starts + self._along_theta(null)

    def _report(self, working: Floats) -> None:
        coordinates = self._problem.coordinates
        whole = len(working) == len(coordinates.names)
        super()._report(working if whole else coordinates.vanished(working))

    def _vanished(self, null: Maximum) -> Maximum:
        """The maximum without frailty, as a point of the whole model that is flat in the rest."""
        coordinates = self._problem.coordinates
        pad = (0, coordinates.frailty_size)
        curved = np.pad(null.curved, (pad, (0, 0)))
        flat = np.pad(null.flat, (pad, (0, 0)))
        value, gradient, hessian, noise = null.at
        return replace(
            null,
            x=coordinates.vanished(null.x),
            at=Quadratic(value, np.pad(gradient, pad), np.pad(hessian, pad), noise),
            curved=curved,
            flat=np.hstack([flat, np.eye(len(curved))[:, len(null.x) :]]),
        )

    def _along_theta(self, null: Maximum) -> list[Floats]:
        """The peaks of the profile likelihood of theta, where the mean is fixed."""
        hazard_params = null.x
        fix_theta = with_theta(np.zeros(len(null.x)), 1.0)[None]
        points: list[Maximum] = []
        for log_theta in _LOG_THETAS:
            start = with_theta(hazard_params, log_theta)
            point = self._maximize_from(start, self._problem, tolerance=_ROUGH, fixed=fix_theta)
            if is_finite(point.at):
                hazard_params = without_theta(point.x)
                points.insert(0, point)
        starts = []
        for point, _, upper, _ in find_peaks(points):
            if upper < np.inf:
                starts.append(point.x)
                continue
            # Beyond the scan there may be a peak, or only the limit.
            beyond = self._maximize_from(point.x, self._problem, tolerance=_ROUGH)
            if beyond.at.value > null.at.value:
                starts.append(beyond.x)
        return starts

    def _along_scale(self, null: Maximum) -> list[Floats]:
        """The peaks of the profile likelihood of theta * mean, where the mean is free.

        At a given theta * mean the likelihood is nearly concave in the mean, so its slope at 0
        says whether that scale needs a maximisation.
        """
        problem = self._problem
        time = problem.subjects.typical_time
        fix_scale = np.append(0 * null.x, [1.0, 1.0])[None]
        # A scale where no frailty is best has the null, as do both ends of the scan.
        points = [null] * (len(_LOG_SCALES) + 2)
        for j, value in enumerate(_LOG_SCALES, start=1):
            log_scale = value - np.log(problem.coordinates.unit * time)
            near_null = np.append(null.x, [_TINY_LOG_MEAN, log_scale - _TINY_LOG_MEAN])
            slopes = problem.objective(near_null).gradient
            if slopes[LOG_MEAN] > slopes[THETA]:
                previous = points[j - 1]
                if previous is null:
                    # A fifth of the least hazard, for those who are at risk for a typical time.
                    log_mean = np.log(0.2) + np.logaddexp(0, value)
                else:
                    log_mean = previous.x[LOG_MEAN]
                start = np.append(previous.x[: len(null.x)], [log_mean, log_scale - log_mean])
                point = self._maximize_from(start, problem, tolerance=_ROUGH, fixed=fix_scale)
                if is_finite(point.at):
                    points[j] = point
        starts = []
        for left, point, right in zip(points, points[1:], points[2:], strict=False):
            neighbours = [other for other in (left, right) if other is not null]
            if point is not null and all(other.at.value <= point.at.value for other in neighbours):
                starts.append(point.x)
        return starts

    def _em(self, start: Floats | None, best: Maximum) -> tuple[Maximum, dict[str, Any]]:
        """EM from a plain start. If it settles below ``best``, it is run again from there."""
        problem = self._problem
        louis = problem.with_layout(louis_layout(problem.subjects, problem.coordinates))
        tolerance = max(self._tolerance, _EM_TOLERANCE)

        def em_step(current: Floats) -> Floats:
            expected = problem.with_layout(
                expected_layout(problem.subjects, problem.coordinates, current)
            )
            return expected.maximize_from(current, maxiter=1, tolerance=1e-30).x

        def check_convergence(working: Floats) -> Maximum:
            return louis.maximize_from(working, maxiter=0, tolerance=tolerance)

        def run_from(working: Floats) -> tuple[Maximum, int]:
            iterates = accelerate(em_step, problem.objective, problem.constraints.restore, working)
            point = check_convergence(working)
            cycles = 0
            while (
                cycles < self._maxiter
                and not point.converged
                and abs(point.x[THETA]) < _EM_LOG_RANGE
            ):
                point = check_convergence(next(iterates))
                cycles += 1
                self._report(point.x)
            return point, cycles

        maximum, cycles = run_from(problem.coordinates.start() if start is None else start)
        restarted = bool(cycles < self._maxiter and maximum.at.value < best.at.value - 1e-4)
        if restarted:
            maximum, more_cycles = run_from(best.x)
            cycles += more_cycles
        self._iterations = cycles
        return replace(maximum, iterations=cycles), {"cycles": cycles, "restarted": restarted}
