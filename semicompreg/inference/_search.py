"""Where to start Newton's method, so that it ends at the highest maximum.

Without frailty the likelihood has one maximum in practice. With it there can be several along
theta: one at 0, say, and one where a large frailty and steep hazards mimic flat ones.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from semicompreg._types import Floats
from semicompreg.inference._problem import Problem
from semicompreg.optimize._external import run_external
from semicompreg.optimize._newton import Maximum, is_finite

FIRST_THETA = 0.5
#: The profile likelihood is scanned at these variances, unless theta is sharply determined.
SCAN = (0.0, 0.15, 0.6, 2.0, 5.0, 12.0, 30.0)
#: "Sharply" is a standard error of log(1 + theta) below this.
SHARP = 0.05
#: The scan stops once the profile is this far below the best value.
HOPELESS = 40.0


class Found(NamedTuple):
    """The best maximum, and the one without frailty. Where theta = 0 is best they are one."""

    best: Maximum
    null: Maximum | None
    iterations: int
    evaluations: int
    external: dict[str, Any] | None


class Search:
    def __init__(
        self,
        problem: Problem,
        maxiter: int,
        tolerance: float | None = None,
        callback: Callable[[Floats], None] | None = None,
    ) -> None:
        self._problem = problem
        self._maxiter = maxiter
        self._tolerance = tolerance or problem.tolerance
        self._callback = callback
        self._iterations = self._evaluations = 0
        self._external: dict[str, Any] | None = None

    def run(
        self, start: Floats | None = None, method: str = "newton", options: Any = None
    ) -> Found:
        problem, null = self._problem, None
        automatic = problem.coordinates.start()
        if problem.without_frailty is not None:
            null = self._climb(automatic, problem.without_frailty)
            regular = null.converged and not null.flat.size
            automatic = np.append(null.x if regular else automatic, np.log1p(FIRST_THETA))
        first = automatic if start is None else start
        if method != "newton":
            with np.errstate(all="ignore"):
                first, self._external = run_external(
                    problem.objective,
                    first,
                    problem.constraints,
                    method,
                    self._maxiter,
                    self._callback,
                    options or {},
                )
        best = self._climb(first, problem)
        if self._maxiter > 0:
            if start is not None and (not best.converged or best.flat.size):
                # Far from the data a hazard underflows, and the likelihood only looks flat.
                best = self._better(self._climb(automatic, problem), best)
            if null is not None:
                best = self._along_theta(best, null, automatic)
        return Found(best, null, self._iterations, self._evaluations, self._external)

    def _climb(
        self, start: Floats, problem: Problem, fixed: Floats | None = None, tolerance: float = 0.0
    ) -> Maximum:
        def report(working: Floats) -> None:
            if self._callback is not None:
                self._callback(np.append(working, 0.0) if problem is not self._problem else working)

        found = problem.climb(
            start,
            self._maxiter,
            tolerance=max(tolerance, self._tolerance),
            fixed=fixed,
            callback=report,
        )
        self._iterations += found.iterations
        self._evaluations += found.evaluations
        return found

    def _better(self, best: Maximum, other: Maximum) -> Maximum:
        """A converged point gives way only to one that is higher beyond doubt."""
        if not is_finite(other.at):
            return best
        margin = 1e3 * self._tolerance * (1 if best.converged or not other.converged else -1)
        return best if is_finite(best.at) and other.at.value <= best.at.value + margin else other

    def _along_theta(self, best: Maximum, null: Maximum, start: Floats) -> Maximum:
        if not self._is_decisive(best, null):
            for peak in self._scan(start, max(best.at.value, null.at.value)):
                best = self._better(best, self._climb(peak, self._problem))
        if not best.converged and not null.converged:
            return best
        if is_finite(best.at) and not best.converged and best.at.value < null.at.value:
            null = replace(null, converged=null.converged and self._falls_from(null))
        return self._better(null, best)

    def _falls_from(self, null: Maximum) -> bool:
        """Whether theta = 0 is a maximum, and not merely the best point that was reached."""
        return bool(
            null.flat.size or self._problem.objective(np.append(null.x, 0)).gradient[-1] <= 0
        )

    def _is_decisive(self, best: Maximum, null: Maximum) -> bool:
        if not best.converged or best.flat.size or best.at.value <= null.at.value:
            return False
        axes = best.curved
        variance = axes[-1] ** 2 @ (-1 / np.einsum("ij,ik,kj->j", axes, best.at.hessian, axes))
        return bool(0 < variance < SHARP**2)

    def _scan(self, start: Floats, top: float) -> list[Floats]:
        """Rough maxima at fixed variances: those from which the profile climbs to a new peak."""
        points: list[Maximum] = []
        theta_row = np.eye(len(start))[-1:]
        for theta in SCAN:
            x = np.append(start[:-1], np.log1p(theta))
            point = self._climb(x, self._problem, theta_row, tolerance=1e-2)
            if not is_finite(point.at):
                continue
            points.append(point)
            top = max(top, point.at.value)
            if point.at.value < top - HOPELESS and point.at.gradient[-1] < 0:
                break
            start = point.x
        rising = [point.at.gradient[-1] > 0 for point in points]
        peaks = []
        for j, point in enumerate(points):
            if rising[j] and j + 1 < len(points):
                if not rising[j + 1]:
                    peaks.append(max(points[j : j + 2], key=lambda p: p.at.value))
                elif points[j + 1].at.value < point.at.value:
                    peaks.append(point)
            elif rising[j] or (j and not rising[j - 1] and point.at.value > points[j - 1].at.value):
                peaks.append(point)
        return [peak.x for peak in peaks]
