"""Where to start Newton's method, so that it ends at the highest maximum.

Without frailty the likelihood has one maximum in practice, unless its baseline names rivals.
With frailty there can be several along
theta: one near 0, say, and one where a large frailty and steep hazards mimic flat ones. So the
profile likelihood of theta is scanned, and each of its peaks is climbed. Large data are scanned
on a subsample, whose peaks also make good starts. Sparse data also get some scattered starts.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Objective, Quadratic
from semicompreg.fitting._problem import ROUGH, TOLERANCE, Problem
from semicompreg.fitting._shortcut import Shortcut, guess_near
from semicompreg.optimize._external import run_external
from semicompreg.optimize._newton import Maximum, is_finite

FIRST_THETA = 0.5
SCAN = np.log1p([0.0, 0.15, 0.6, 1.5, 3.0, 6.0, 12.0, 30.0])
#: The scan stops once the profile is falling, and this far below the best value.
HOPELESS = 30.0
#: The units in the subsample. Data of less than three times this are scanned whole.
PILOT = 2500
#: So are larger data, if the standard error of log(1 + theta) is above this.
VAGUE = 0.06
#: Data of more than this many times ``PILOT`` units are climbed on a share of them first.
_SECOND = 12
#: On large data, a last step this short saves a pass and moves an error by about that share.
SETTLED = 2e-5
#: A last step that the scan of the subsample takes on trust. Its estimates are off by more.
_GLANCE = 0.1
#: With theta this many errors above 0, only a test needs the fit without it.
_CERTAIN = 3.0
#: The longest move of the working parameters that is taken on trust.
_TANGENT = 2.0
#: Another peak is worth a warning if its logarithm is within this of the highest.
NEAR_PEAK = 3.0
#: How far from the usual start lie the others that sparse data get.
SCATTER = (0.3, 1.0, 0.5, 1.0, 0.5, 2.0)


class Found(NamedTuple):
    """The best maximum, and the one without frailty. Where theta = 0 is best they are one."""

    best: Maximum
    null: Maximum | None
    iterations: int
    evaluations: int
    external: dict[str, Any] | None
    #: Where the maximum without frailty can be sought, if that was left until it is needed.
    null_start: Floats | None = None
    #: The maxima that rival starts led to, among which may be the best.
    others: Sequence[Maximum] = ()

    @property
    def lower_peaks(self) -> list[Maximum]:
        """Highest first. Each lies well above the quadratic around any higher one."""
        kept, usable = [self.best], [own for own in self.others if own.converged]
        for other in sorted(usable, key=lambda own: -own.at.value):
            guesses = [
                own.at.value + (own.x - other.x) @ own.at.hessian @ (own.x - other.x) / 2
                for own in kept
            ]
            kept += [other] * bool(other.at.value > max(guesses) + 2)
        return kept[1:]


class Peak(NamedTuple):
    """A point of the scan, and the range of log(1 + theta) that holds the maximum near it."""

    point: Maximum
    lower: float
    upper: float


class Search:
    def __init__(
        self,
        problem: Problem,
        maxiter: int,
        tolerance: float | None = None,
        callback: Callable[[Floats], None] | None = None,
        earlier: Found | None = None,
    ) -> None:
        """``earlier`` is any search of the same problem with coarser integrals."""
        self._problem, self._earlier = problem, earlier
        self._maxiter = maxiter
        self._tolerance = tolerance or TOLERANCE
        self._callback = callback
        self._iterations = self._evaluations = 0
        self._large = problem.size >= 3 * PILOT
        #: A tolerance that the user gives is met in full.
        self._settled = SETTLED * (self._large and tolerance is None)
        #: The largest subsample that has shown a regular maximum.
        self._guide: Problem | None = None
        self._others: list[Maximum] = []

    def run(
        self, start: Floats | None = None, method: str = "newton", options: Any = None
    ) -> Found:
        problem, null, external, best = self._problem, None, None, None
        (automatic, peaks), scanned = self._pilot(), None
        if len(peaks) == 1 and method == "newton" and self._settled:
            best = self._climb(peaks[0].point.x if start is None else start, problem)
            if _is_sharp(best) and best.x[-1] > _CERTAIN * _error_of_theta(best):
                best = self._try_others(self._try(peaks[start is None :], best))
                return Found(
                    best, None, self._iterations, self._evaluations, None, automatic, self._others
                )
        if problem.without_frailty is not None:
            null = self.without_frailty(automatic)
            automatic = np.append(
                null.x if self._is_sound(null) else automatic, np.log1p(FIRST_THETA)
            )
            if start is None and not peaks and self._maxiter > 0 and self._is_sound(null):
                scanned = self._scan(problem, automatic, null.at.value)
        lone = _lone_peak(scanned or [], problem)
        first = next(
            x for x in (start, lone, *(p.point.x for p in peaks), automatic) if x is not None
        )
        if method != "newton":
            first, external = self._run_external(first, method, options)
        best = best or self._climb(first, problem)
        if self._maxiter > 0:
            if (start is not None or lone is not None) and not _is_regular(best):
                # Far from the data a hazard underflows, and the likelihood only looks flat.
                best = self._better(self._climb(automatic, problem), best)
            if null is not None:
                best = self._try(peaks[start is None :], best)
                if not peaks or not _is_sharp(best) or best.at.value < null.at.value - 1e-6:
                    top = max(best.at.value, null.at.value)
                    best = self._try(scanned or self._scan(problem, automatic, top), best)
            best = self._try_others(best)
            if null is not None:
                best = self._against_null(best, null)
        return Found(best, null, self._iterations, self._evaluations, external, None, self._others)

    def without_frailty(self, start: Floats) -> Maximum:
        plain = self._problem.without_frailty or self._problem
        return self._try_rivals(self._climb(start, plain), plain)

    def _is_sound(self, null: Maximum) -> bool:
        """Without the frailty, its loadings are bound to be flat."""
        return null.converged and null.flat.shape[1] <= len(self._problem.coordinates.loadings)

    def _run_external(self, start: Floats, method: str, options: Any) -> tuple[Floats, Any]:
        problem = self._problem
        return run_external(
            problem.objective,
            start,
            problem.constraints,
            method,
            self._maxiter,
            self._callback,
            options or {},
        )

    def _report(self, working: Floats) -> None:
        if self._callback is not None:
            self._callback(np.append(working, 0.0)[: len(self._problem.coordinates.names)])

    def _pilot(self) -> tuple[Floats, list[Peak]]:
        """A start without frailty and the peaks with it, highest first, from a subsample."""
        crude = self._problem.coordinates.start()
        if self._maxiter == 0:
            return crude, []
        if not self._large:
            sketch = self._problem.sketch
            return self._nearer(crude, sketch(), 1e-3) if sketch else crude, []
        pilot = self._problem.subsample(PILOT)
        null = self._climb(crude, pilot.without_frailty or pilot, settled=500 * self._settled)
        if not self._is_sound(null):  # a rare level, say, whose events the subsample missed
            return crude, []
        peaks, self._guide = [], pilot
        if pilot.without_frailty is not None:
            scanned = self._scan(pilot, np.append(null.x, 0.0), null.at.value, _GLANCE)
            settled = 3 * _GLANCE * (len(scanned) == 1)  # a lone peak needs no rank
            for peak in scanned:
                point = self._climb(peak.point.x, pilot, ROUGH, None, settled, peak.point.at)
                peaks.append(peak._replace(point=point))
            peaks.sort(key=lambda peak: -peak.point.at.value)
        if self._problem.size < 4 * _SECOND * PILOT:
            return null.x, peaks
        second = self._problem.subsample(self._problem.size // _SECOND)
        self._guide = second
        start = self._nearer(null.x, second) if pilot.without_frailty is None else null.x
        for j, peak in enumerate(peaks[:1]):
            peaks[j] = peak._replace(
                point=replace(peak.point, x=self._nearer(peak.point.x, second))
            )
        return start, peaks

    def _nearer(self, start: Floats, problem: Problem, settled: float = 0.0) -> Floats:
        found = self._climb(start, problem, settled=settled or 500 * self._settled)
        return found.x if _is_regular(found) else start

    def _climb(
        self,
        start: Floats,
        problem: Problem,
        tolerance: float = 0.0,
        fixed: Floats | None = None,
        settled: float | None = None,
        known: Quadratic | None = None,
    ) -> Maximum:
        """``known`` is the objective at the start, or near enough."""
        objective: Objective | None = None
        if known is not None:
            objective = lambda x: known if x is start else problem.objective(x, True)  # noqa: E731
        guide = self._guide
        if problem is self._problem and guide and self._settled and not problem.likelihood.jumps:
            objective = Shortcut(problem.objective, guide.objective, problem.size, SETTLED)
            if problem.size >= 4 * _SECOND * PILOT and is_finite(exact := objective(start)):
                guess = guess_near(start, exact, guide.objective)[0]
                ahead = problem.climb(start, 4, objective=guess, settled=100 * SETTLED)
                start = ahead.x if _is_regular(ahead) else start
        found = problem.climb(
            start,
            min(self._maxiter, 50) if tolerance else self._maxiter,
            objective=objective,
            tolerance=max(tolerance, self._tolerance),
            fixed=fixed,
            callback=self._report,
            polish=not tolerance,
            settled=self._settled if settled is None else settled,
        )
        self._iterations += found.iterations
        self._evaluations += found.evaluations
        return found

    def _try(self, peaks: list[Peak], best: Maximum) -> Maximum:
        for point, lower, upper in peaks:
            reached = lower <= best.x[-1] <= upper and best.at.value >= point.at.value
            if upper > 0 and not (best.converged and reached):  # theta = 0 has its own fit
                best = self._better(best, self._climb(point.x, self._problem))
        return best

    def _try_others(self, best: Maximum) -> Maximum:
        """Finer integrals move the peaks a little, so those that are known need not be sought."""
        problem = self._problem
        if self._earlier is None or not self._earlier.best.converged:
            return self._try_scattered(self._try_rivals(best, problem), problem)
        for peak in self._earlier.lower_peaks:
            best = self._try_rival(best, peak.x, problem)
        return best

    def _try_rivals(self, best: Maximum, problem: Problem) -> Maximum:
        for which in range(len(problem.coordinates.transitions)):
            for start in problem.coordinates.rivals(best.x, which) if best.converged else []:
                best = self._try_rival(best, start, problem)
            best = self._try_without_added(best, problem, which)
        return best

    def _try_rival(self, best: Maximum, start: Floats, problem: Problem) -> Maximum:
        rival, whole = self._climb(start, problem, ROUGH), problem is self._problem
        # A rough climb can halt on a curved ridge, so a peak that may be reported is confirmed.
        reach = NEAR_PEAK if whole and problem.coordinates.frailty_parameters else 2 * ROUGH
        if near := rival.converged and rival.at.value > best.at.value - reach:
            rival = self._climb(rival.x, problem)
        self._others += [best, rival] * whole
        return self._better(best, rival) if near else best

    def _try_scattered(self, best: Maximum, problem: Problem) -> Maximum:
        """A handful of events, or a frailty beside infinite estimates, can give several maxima."""
        coordinates, small = problem.coordinates, not self._large
        if not (best.converged and small and coordinates.has_doubts(best.flat.size > 0)):
            return best
        rng, usual = np.random.default_rng(0), coordinates.start()
        for spread in SCATTER:
            start = np.append(usual + rng.normal(0, spread, len(usual)), rng.uniform(0, 2))
            rough = self._climb(start[: len(best.x)], problem, 1e-3)
            if rough.converged and rough.at.value > best.at.value + 1e-4:
                found = self._climb(rough.x, problem)
                # A spike at one event rises without limit, and is no rival to a maximum.
                best = self._better(best, found) if found.converged else best
        return best

    def _try_without_added(self, best: Maximum, problem: Problem, which: int) -> Maximum:
        """A negative additive effect can trap the baseline in shapes that stay above it.

        A Weibull hazard that rises from 0 admits none, so it is reached only with the effect at 0.
        """
        coordinates = problem.coordinates
        added, name = coordinates.added(which), coordinates.transitions[which].name
        if added.start == added.stop or f"{name}.hazard >= 0" not in best.binding:
            return best
        start, where = best.x.copy(), coordinates.slices[which]
        start[where] = coordinates.start()[where]
        others = [family for family in problem.families if family.where != where]
        plain = self._climb(
            start, replace(problem, families=others), ROUGH, np.eye(len(start))[added]
        )
        return self._better(best, self._climb(plain.x, problem))

    def _better(self, best: Maximum, other: Maximum) -> Maximum:
        """A converged point gives way only to one that is higher beyond doubt."""
        if not (is_finite(best.at) and is_finite(other.at)):
            return other if is_finite(other.at) else best
        margin = 100 * max(self._tolerance, best.at.noise, other.at.noise)
        margin *= 1 if best.converged or not other.converged else -1
        return best if other.at.value <= best.at.value + margin else other

    def _against_null(self, best: Maximum, null: Maximum) -> Maximum:
        """Where theta = 0 is best, the fit is exactly the one without frailty."""
        if not best.converged and self._is_sound(null):
            # theta = 0 must be a maximum, and not merely the best point that was reached.
            falls = self._problem.objective(np.append(null.x, 0.0)).gradient[-1] <= 0
            return self._better(replace(null, converged=bool(falls)), best)
        return self._better(null, best) if best.converged or null.converged else best

    def _scan(
        self, problem: Problem, start: Floats, top: float, settled: float = 0.0
    ) -> list[Peak]:
        points: list[Maximum] = []
        held, first = (problem, ROUGH, np.eye(len(start))[-1:], settled), start
        for value in SCAN:
            ahead = _along_profile(points[-1], value) if points else None
            point = None if ahead is None else self._climb(ahead, *held)
            if point is None or not point.converged:
                point = self._climb(np.append(start[:-1], value), *held)
            if not is_finite(point.at) and problem.coordinates.loadings and start is not first:
                # Loadings that suit a small theta can be too large to integrate at a larger one.
                point = self._climb(np.append(first[:-1], value), *held)
            if not is_finite(point.at):
                continue
            points.append(point)
            top, start = max(top, point.at.value), point.x
            if point.at.value < top - HOPELESS and profile_slope(point) < 0:
                break
        return find_peaks(points)


def _best_move(point: Maximum, shift: float = 0.0) -> Floats:
    """Of the other parameters, by the quadratic at this point, if the last is shifted."""
    free, (gradient, hessian) = point.curved, point.at[1:3]
    pull = free.T @ (gradient + shift * hessian[-1])
    return free @ np.linalg.lstsq(-free.T @ hessian @ free, pull, rcond=1e-10)[0]


def _along_profile(point: Maximum, value: float) -> Floats | None:
    """A start at another log(1 + theta), on the profile's tangent. None where that runs off."""
    move = _best_move(point, value - point.x[-1])
    trusted = point.converged and np.linalg.norm(move) < _TANGENT
    return np.append((point.x + move)[:-1], value) if trusted else None


def profile_slope(point: Maximum) -> float:
    """Of the profile, allowing for the other parameters not being quite at their best."""
    return float(point.at.gradient[-1] + point.at.hessian[-1] @ _best_move(point))


def find_peaks(points: list[Maximum]) -> list[Peak]:
    """Where the slopes or the values of neighbours show that a maximum lies between them."""
    if not points:
        return []
    rising = [profile_slope(point) > 0 for point in points]
    peaks = [] if rising[0] else [Peak(points[0], 0.0, 0.0)]
    for j, (left, right) in enumerate(pairwise(points)):
        higher = right.at.value > left.at.value
        if (rising[j] or higher) and not (rising[j + 1] and higher):
            peaks.append(Peak(right if higher else left, left.x[-1], right.x[-1]))
    if rising[-1]:
        peaks.append(Peak(points[-1], points[-1].x[-1], np.inf))
    return peaks


def _lone_peak(peaks: list[Peak], problem: Problem) -> Floats | None:
    """The only peak of a scan, if it lies inside and the data leave no room for others."""
    if len(peaks) != 1 or problem.coordinates.has_doubts(False):
        return None
    point, _, upper = peaks[0]
    return point.x if point.converged and 0 < upper < np.inf else None


def _is_regular(found: Maximum) -> bool:
    return found.converged and not found.flat.size


def _is_sharp(best: Maximum) -> bool:
    return _is_regular(best) and _error_of_theta(best) < VAGUE


def _error_of_theta(best: Maximum) -> float:
    """That of log(1 + theta)."""
    axes = best.curved
    return float(
        np.sqrt(axes[-1] ** 2 @ (-1 / np.einsum("ij,ik,kj->j", axes, best.at.hessian, axes)))
    )
