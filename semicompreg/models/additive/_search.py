"""The highest maximum of the additive model, by Newton's method or by EM.

The model without frailty is concave. It is also a limit of the model with frailty, as theta grows
or the mean falls, and always a local maximum there. So the frailty's law is scanned, each peak is
climbed, and the best is set against that limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from semicompreg._util._types import Floats, Quadratic
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Found, Search, find_peaks
from semicompreg.likelihood._engine import Layout, Likelihood
from semicompreg.models.additive._complete import expected_layout, louis_layout
from semicompreg.models.additive._parameters import AdditiveCoordinates
from semicompreg.models.additive._subjects import Subjects
from semicompreg.optimize._fixed_point import accelerate
from semicompreg.optimize._newton import Maximum, is_finite

#: With a fixed mean, the thetas to scan. With a free one, theta * mean * a typical time at risk.
_THETAS = np.log([500, 100, 25, 7, 2, 0.6, 0.15, 0.03])
_SCALES = np.log([0.1, 0.5, 2, 8, 40, 300])
#: The gains in log-likelihood at which a climb of the scan stops, and at which EM does.
_ROUGH = 0.01
_EM_TOLERANCE = 1e-8


@dataclass(frozen=True)
class AdditiveProblem(Problem):
    coordinates: AdditiveCoordinates
    subjects: Subjects = field(kw_only=True)

    def completed(self, layout: Callable[..., Layout], *more: Any) -> Problem:
        """With the likelihood in one of the forms that take the frailty as data."""
        return replace(self, likelihood=Likelihood(layout(self.subjects, self.coordinates, *more)))


class AdditiveSearch(Search):
    _problem: AdditiveProblem

    def run(
        self, start: Floats | None = None, method: str = "newton", options: Any = None
    ) -> Found:
        problem, external = self._problem, None
        plain = problem.without_frailty or problem
        if start is not None and plain is not problem and not problem.coordinates.mixing(start):
            start = None
        given = start
        if method not in ("newton", "em"):
            first = problem.coordinates.start() if start is None else start
            start, external = self._run_external(first, method, options)
        first = start if plain is problem and start is not None else plain.coordinates.start()
        best = null = self._climb(first, plain)
        if plain is problem:
            return Found(best, None, self._iterations, self._evaluations, external)
        best = vanished = self._vanished(null)
        starts = [] if start is None else [start]
        scan = self._along_scale if problem.coordinates.estimates_mean else self._along_theta
        for point in starts + (scan(null) if self._maxiter else []):
            found = self._climb(point, problem)
            best = self._better(best, found) if self._maxiter else found
        if method == "em" and best is not vanished:
            best, external = self._em(given, best)
        return Found(best, null, self._iterations, self._evaluations, external)

    def _report(self, working: Floats) -> None:
        coordinates = self._problem.coordinates
        whole = len(working) == len(coordinates.names)
        super()._report(working if whole else coordinates.vanished(working))

    def _vanished(self, null: Maximum) -> Maximum:
        coordinates = self._problem.coordinates
        pad = 0, coordinates.extra
        curved, flat = (np.pad(axes, (pad, (0, 0))) for axes in (null.curved, null.flat))
        value, gradient, hessian, noise = null.at
        return replace(
            null,
            x=coordinates.vanished(null.x),
            at=Quadratic(value, np.pad(gradient, pad), np.pad(hessian, pad), noise),
            curved=curved,
            flat=np.hstack([flat, np.eye(len(curved))[:, len(null.x) :]]),
        )

    def _along_theta(self, null: Maximum) -> list[Floats]:
        """Starts, with the mean fixed."""
        start = np.append(null.x, 0.0)
        points: list[Maximum] = []
        for value in _THETAS:
            start = np.append(start[:-1], value)
            point = self._climb(start, self._problem, _ROUGH, np.eye(len(start))[-1:])
            if is_finite(point.at):
                start, points = point.x, [point, *points]
        starts = []
        for point, _, upper in find_peaks(points):
            if upper == np.inf:  # beyond the scan there may be a peak, or only the limit
                point = self._climb(point.x, self._problem, _ROUGH)
            starts += [point.x] * bool(upper < np.inf or point.at.value > null.at.value)
        return starts

    def _along_scale(self, null: Maximum) -> list[Floats]:
        """Starts, with the mean free.

        At a given theta * mean the likelihood is nearly concave in the mean, so its slope at 0
        says whether that scale needs a climb.
        """
        problem, points = self._problem, [null] * (len(_SCALES) + 2)
        time = problem.subjects.typical_time
        held = np.append(0 * null.x, [1.0, 1.0])[None]
        for j, value in enumerate(_SCALES, start=1):
            scale = value - np.log(problem.coordinates.unit * time)
            slopes = problem.objective(np.append(null.x, [-12, scale + 12])).gradient
            if slopes[-2] > slopes[-1]:
                # The first climb has a fifth of the least hazard, for those at risk that long.
                last = points[j - 1].x
                mean = np.log(0.2) + np.logaddexp(0, value) if last is null.x else last[-2]
                start = np.append(last[: len(null.x)], [mean, scale - mean])
                point = self._climb(start, problem, _ROUGH, held)
                points[j] = point if is_finite(point.at) else null
        return [
            point.x
            for left, point, right in zip(points, points[1:], points[2:], strict=False)
            if point is not null
            and all(other is null or other.at.value <= point.at.value for other in (left, right))
        ]

    def _em(self, start: Floats | None, best: Maximum) -> tuple[Maximum, dict[str, Any]]:
        """EM from a plain start. If it settles below ``best``, it is run again from there."""
        problem, louis = self._problem, self._problem.completed(louis_layout)
        tolerance = max(self._tolerance, _EM_TOLERANCE)

        def step(current: Floats) -> Floats:
            expected = problem.completed(expected_layout, current)
            return expected.climb(current, 1, tolerance=1e-30).x

        def judge(working: Floats) -> Maximum:
            return louis.climb(working, 0, tolerance=tolerance)

        def run(working: Floats) -> tuple[Maximum, int]:
            points = accelerate(step, problem.objective, problem.constraints.restore, working)
            cycles, found = 0, judge(working)
            while cycles < self._maxiter and not found.converged and abs(found.x[-1]) < 9:
                cycles, found = cycles + 1, judge(next(points))
                self._report(found.x)
            return found, cycles

        found, cycles = run(problem.coordinates.start() if start is None else start)
        astray = cycles < self._maxiter and found.at.value < best.at.value - 1e-4
        if astray:
            found, more = run(best.x)
            cycles += more
        self._iterations = cycles
        return replace(found, iterations=cycles), {"cycles": cycles, "restarted": bool(astray)}
