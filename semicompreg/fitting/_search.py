"""Where to start Newton's method, so that it ends at the highest maximum.

Without frailty the likelihood has one maximum in practice, unless its baseline names rivals. With
frailty there can be several along theta: one near 0, say, and one where a large frailty and steep
hazards mimic flat ones. So the profile likelihood of theta is scanned, and Newton's method starts
from each of its peaks. Large data are scanned on a subsample, whose peaks also make good starts.
Sparse data also get some scattered starts. A search can go on from an earlier one under other
penalties, whose scan it then only has to bring up to date.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Objective, Quadratic
from semicompreg.fitting._peaks import (
    Peak,
    along_profile,
    error_of_theta,
    find_peaks,
    profile_slope,
)
from semicompreg.fitting._problem import ROUGH, TOLERANCE, Problem
from semicompreg.fitting._shortcut import Shortcut, guess_near
from semicompreg.hazards._base import nonnegative_hazard
from semicompreg.likelihood._blocks import THETA, with_theta, without_theta
from semicompreg.optimize._external import run_external
from semicompreg.optimize._newton import Maximum, is_finite

FIRST_THETA = 0.5
SCAN = np.log1p([0.0, 0.15, 0.6, 1.5, 3.0, 6.0, 12.0, 30.0])
#: A maximum stands in for the points of the scan that are this near to it.
_BESIDE = 0.15
#: The scan stops once the profile is falling, and this far below the best value.
HOPELESS = 30.0
#: A point this far below the best value is no rival, however roughly it is known.
_FAR = 6.0
#: The units in the subsample. Data of less than three times this are scanned whole.
PILOT = 2500
#: Larger data are scanned whole too, if the standard error of log(1 + theta) is above this.
VAGUE = 0.06
#: Very large data are first fitted on a second subsample, of one unit in this many.
_SECOND = 12
#: On large data, a last step this short saves a pass and moves an error by about that share.
SETTLED = 2e-5
#: A last step that the scan of the subsample takes on trust. Its estimates are off by more.
_GLANCE = 0.1
#: With theta this many errors above 0, only a test needs the fit without it.
_CERTAIN = 3.0
#: Another peak is worth a warning if its logarithm is within this of the highest.
NEAR_PEAK = 3.0
#: How far from the usual start lie the others that sparse data get.
SCATTER = (0.3, 1.0, 0.5, 1.0, 0.5, 2.0)


class SearchResult(NamedTuple):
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
    #: The points of any scan of all the data, with the penalty taken out of their objective.
    scan: Sequence[Maximum] = ()
    #: Whether it only served a choice, such as that of the penalties.
    is_survey: bool = False

    @property
    def lower_peaks(self) -> list[Maximum]:
        """The other maxima, highest first, that lie well above the quadratics of higher ones."""
        converged = [maximum for maximum in self.others if maximum.converged]
        peaks = [self.best]
        for other in sorted(converged, key=lambda maximum: -maximum.at.value):
            guesses = [
                peak.at.value + (peak.x - other.x) @ peak.at.hessian @ (peak.x - other.x) / 2
                for peak in peaks
            ]
            if other.at.value > max(guesses) + 2:
                peaks.append(other)
        return peaks[1:]


class Search:
    def __init__(
        self,
        problem: Problem,
        maxiter: int,
        tolerance: float | None = None,
        callback: Callable[[Floats], None] | None = None,
        earlier: SearchResult | None = None,
        *,
        is_survey: bool = False,
    ) -> None:
        """``earlier`` is any search of the same data with coarser integrals or other penalties.

        A survey only serves a choice, so on large data it takes its last steps on trust.
        """
        self._problem = problem
        self._earlier = earlier
        self._maxiter = maxiter
        self._tolerance = tolerance or TOLERANCE
        self._callback = callback
        self._iterations = self._evaluations = 0
        self._large = problem.size >= 3 * PILOT
        self._huge = problem.size >= 4 * _SECOND * PILOT
        #: A tolerance that the user gives is met in full.
        self._settled = SETTLED if self._large and (tolerance is None or is_survey) else 0.0
        self._is_survey = is_survey
        #: The largest subsample that has shown a regular maximum.
        self._guide: Problem | None = None
        self._others: list[Maximum] = []
        self._scanned = list(earlier.scan) if earlier else []

    def run(
        self, start: Floats | None = None, method: str = "newton", options: Any = None
    ) -> SearchResult:
        problem = self._problem
        resumed = self._resume(start)
        automatic, peaks = self._pilot() if resumed is None else (resumed, [])

        # Without a start from the user, the first maximisation is from the highest peak.
        untried = peaks[1:] if start is None else peaks

        best = scanned = None
        is_inside = all(peak.upper > 0 for peak in peaks)
        if self._guide and self._settled and problem.without_frailty and method == "newton":
            if resumed is not None or (peaks and is_inside):
                best = self._maximize_from(peaks[0].start if start is None else start, problem)
                best = self._try_peaks(untried, best)
                untried = []
            if best is not None and _is_certain(best):
                if self._scanned or not _is_sharp(best):
                    scanned = self._scan_about(best)
                    best = self._try_peaks(scanned, best)
                if _is_certain(best) and not _is_near_null(scanned or [], best):
                    return self._outcome(self._try_others(best), null_start=automatic)

        null = None
        if problem.without_frailty is not None:
            null = self.without_frailty(automatic)
            is_near = self._is_near(null)
            if is_near:
                automatic = null.x
            automatic = with_theta(automatic, np.log1p(FIRST_THETA))
            has_lead = start is not None or peaks or scanned is not None
            if not has_lead and self._maxiter > 0 and is_near:
                scanned = self._scan(problem, automatic, null.at.value)

        lone = _lone_peak(scanned or [], problem) if best is None else None
        if start is not None:
            first = start
        elif lone is not None:
            first = lone
        elif peaks:
            first = peaks[0].start
        else:
            first = automatic
        external = None
        if method != "newton":
            first, external = self._run_external(first, method, options)
        if best is None:
            best = self._maximize_from(first, problem)

        if self._maxiter > 0:
            is_trusted = _is_regular(best) or (start is None and self._has_only_empty_levels(best))
            if (start is not None or lone is not None) and not is_trusted:
                # Far from the data a hazard underflows, and the likelihood only looks flat.
                best = self._better(self._maximize_from(automatic, problem), best)
            if null is not None:
                best = self._try_peaks(untried, best)
                piloted = peaks or (resumed is not None and self._large and not self._scanned)
                if not piloted or not _is_sharp(best) or best.at.value < null.at.value - 1e-6:
                    top = max(best.at.value, null.at.value)
                    if scanned is None:
                        scanned = self._scan(problem, automatic, top)
                    best = self._try_peaks(scanned, best)
            best = self._try_others(best)
            if null is not None:
                best = self._against_null(best, null)
        return self._outcome(best, null=null, external=external)

    def _outcome(
        self,
        best: Maximum,
        null: Maximum | None = None,
        external: dict[str, Any] | None = None,
        null_start: Floats | None = None,
    ) -> SearchResult:
        return SearchResult(
            best=best,
            null=null,
            iterations=self._iterations,
            evaluations=self._evaluations,
            external=external,
            null_start=null_start,
            others=self._others,
            scan=self._scanned,
            is_survey=self._is_survey,
        )

    def _resume(self, start: Floats | None) -> Floats | None:
        """A start without frailty, if an earlier search has done all that a subsample could."""
        earlier = self._earlier
        if start is None or earlier is None or not earlier.best.converged:
            return None
        if earlier.null_start is not None:
            size = self._problem.size
            self._guide = self._problem.subsample(size // _SECOND if self._huge else PILOT)
            return earlier.null_start
        null = earlier.null
        return null.x if null and self._is_near(null) else None

    def without_frailty(self, start: Floats) -> Maximum:
        plain = self._problem.without_frailty or self._problem
        return self._try_rivals(self._maximize_from(start, plain), plain)

    def _is_sound(self, null: Maximum) -> bool:
        """Whether a fit without frailty converged, and is flat only along the idle loadings."""
        return null.converged and null.flat.shape[1] <= len(self._problem.coordinates.loadings)

    def _is_near(self, null: Maximum) -> bool:
        """Whether a fit without frailty is a good start for one with it."""
        return self._is_sound(null) or self._has_only_empty_levels(null)

    def _has_only_empty_levels(self, maximum: Maximum) -> bool:
        """Whether it converged, and is flat only where it would be at any theta."""
        if not (maximum.converged and maximum.flat.size):
            return False
        return self._problem.coordinates.are_empty_levels(maximum.flat)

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
            self._callback(with_theta(working, 0.0)[: len(self._problem.coordinates.names)])

    def _pilot(self) -> tuple[Floats, list[Peak]]:
        """A start without frailty and the peaks with it, highest first, from a subsample."""
        crude = self._problem.coordinates.start()
        if self._maxiter == 0:
            return crude, []
        if not self._large:
            sketch = self._problem.sketch
            if sketch is None:
                return crude, []
            # Imputed onsets are tied at few times, which can drive a shape to its bound.
            rough = self._maximize_from(crude, sketch(), settled=1e-3)
            return rough.x if _is_regular(rough) and not rough.binding else crude, []
        pilot = self._problem.subsample(PILOT)
        null = self._maximize_from(
            crude, pilot.without_frailty or pilot, settled=500 * self._settled
        )
        if not self._is_sound(null):  # a rare level, say, whose events the subsample missed
            return crude, []
        self._guide = pilot
        peaks = []
        if pilot.without_frailty is not None:
            scanned = self._scan(pilot, with_theta(null.x, 0.0), null.at.value, settled=_GLANCE)
            settled = 3 * _GLANCE if len(scanned) == 1 else 0.0  # a lone peak needs no rank
            for peak in scanned:
                point = self._maximize_from(
                    peak.point.x, pilot, tolerance=ROUGH, settled=settled, known=peak.point.at
                )
                peaks.append(peak._replace(point=point, start=point.x))
            peaks.sort(key=lambda peak: -peak.point.at.value)
        if not self._huge:
            return null.x, peaks
        second = self._problem.subsample(self._problem.size // _SECOND)
        self._guide = second
        start = self._nearer(null.x, second) if pilot.without_frailty is None else null.x
        if peaks:
            peaks[0] = peaks[0]._replace(start=self._nearer(peaks[0].start, second))
        return start, peaks

    def _nearer(self, start: Floats, problem: Problem) -> Floats:
        """The maximum of a cheaper problem as a better start, or ``start`` if it is irregular."""
        maximum = self._maximize_from(start, problem, settled=500 * self._settled)
        return maximum.x if _is_regular(maximum) else start

    def _maximize_from(
        self,
        start: Floats,
        problem: Problem,
        tolerance: float = 0.0,
        fixed: Floats | None = None,
        settled: float | None = None,
        known: Quadratic | None = None,
        trust: float = 0.0,
        top: float = -np.inf,
    ) -> Maximum:
        """One local maximisation, which is only rough if it has a ``tolerance``.

        ``known`` is the objective at the start, or near enough.
        """
        objective: Objective | None = None
        whole = problem is self._problem
        if self._is_survey and self._large and (whole or problem is self._problem.without_frailty):
            trust = trust or ROUGH
        guide = self._guide
        if known is not None:

            def objective(x: Floats) -> Quadratic:
                is_known = np.allclose(x, start, rtol=0, atol=1e-12)
                return known if is_known else problem.objective(x, rough=True)

        elif whole and guide and self._settled and not problem.likelihood.jumps:
            objective = Shortcut(problem.objective, guide.objective, problem.size, SETTLED)
            if self._huge and fixed is None and is_finite(exact := objective(start)):
                guess = guess_near(start, exact, guide.objective)[0]
                ahead = problem.maximize_from(
                    start, maxiter=4, objective=guess, settled=100 * SETTLED
                )
                start = ahead.x if _is_regular(ahead) else start
        maximum = problem.maximize_from(
            start,
            maxiter=min(self._maxiter, 50) if tolerance else self._maxiter,
            objective=objective,
            tolerance=max(tolerance, self._tolerance),
            fixed=fixed,
            callback=self._report,
            polish=not tolerance,
            settled=self._settled if settled is None else settled,
            trust=trust,
            top=top,
        )
        self._iterations += maximum.iterations
        self._evaluations += maximum.evaluations
        return maximum

    def _try_peaks(self, peaks: list[Peak], best: Maximum) -> Maximum:
        """The best maximum, after starting from each peak that ``best`` has not reached."""
        for point, lower, upper, start in peaks:
            reached = lower <= best.x[THETA] <= upper and best.at.value >= point.at.value
            if upper > 0 and not (best.converged and reached):  # theta = 0 has its own fit
                best = self._better(best, self._maximize_from(start, self._problem))
        return best

    def _try_others(self, best: Maximum) -> Maximum:
        """The best maximum, after trying starts that may lead to other peaks."""
        problem = self._problem
        if self._earlier is None or self._earlier.is_survey or not self._earlier.best.converged:
            return self._try_scattered(self._try_rivals(best, problem), problem)
        # Finer integrals move the peaks only a little, so they need not be sought again.
        for peak in self._earlier.lower_peaks:
            best = self._try_rival(best, peak.x, problem)
        return best

    def _try_rivals(self, best: Maximum, problem: Problem) -> Maximum:
        for which in range(len(problem.coordinates.transitions)):
            if best.converged:
                for start in problem.coordinates.rivals(best.x, which):
                    best = self._try_rival(best, start, problem)
            best = self._try_without_added(best, problem, which)
        return best

    def _try_rival(self, best: Maximum, start: Floats, problem: Problem) -> Maximum:
        rival = self._maximize_from(start, problem, tolerance=ROUGH)
        whole = problem is self._problem
        # A rough search can halt on a curved ridge, so a peak that may be reported is confirmed.
        reach = NEAR_PEAK if whole and problem.coordinates.frailty_parameters else 2 * ROUGH
        near = rival.converged and rival.at.value > best.at.value - reach
        if near:
            rival = self._maximize_from(rival.x, problem)
        if whole:
            self._others += [best, rival]
        return self._better(best, rival) if near else best

    def _may_have_other_maxima(self, best: Maximum, problem: Problem) -> bool:
        return problem.coordinates.may_have_other_maxima(infinite=best.flat.size > 0)

    def _try_scattered(self, best: Maximum, problem: Problem) -> Maximum:
        """The best maximum, after random starts where there may well be several.

        That is so with a handful of events, or with a frailty beside infinite estimates.
        """
        if not best.converged or self._large or not self._may_have_other_maxima(best, problem):
            return best
        rng = np.random.default_rng(0)
        usual = problem.coordinates.start()
        for spread in SCATTER:
            start = with_theta(usual + rng.normal(0, spread, len(usual)), rng.uniform(0, 2))
            rough = self._maximize_from(start[: len(best.x)], problem, tolerance=1e-3)
            if rough.converged and rough.at.value > best.at.value + 1e-4:
                rival = self._maximize_from(rough.x, problem)
                # A spike at one event rises without limit, and is no rival to a maximum.
                if rival.converged:
                    best = self._better(best, rival)
        return best

    def _try_without_added(self, best: Maximum, problem: Problem, which: int) -> Maximum:
        """The best maximum, after a start with one transition's additive effects at 0.

        A negative additive effect can trap the baseline in shapes that stay above it. A Weibull
        hazard that rises from 0 admits none, so it is reached only with the effect at 0.
        """
        coordinates = problem.coordinates
        added = coordinates.added(which)
        name = coordinates.transitions[which].name
        if added.start == added.stop or nonnegative_hazard(name) not in best.binding:
            return best
        start = best.x.copy()
        where = coordinates.slices[which]
        start[where] = coordinates.start()[where]
        others = [family for family in problem.families if family.where != where]
        plain = self._maximize_from(
            start,
            replace(problem, families=others),
            tolerance=ROUGH,
            fixed=np.eye(len(start))[added],
        )
        return self._better(best, self._maximize_from(plain.x, problem))

    def _better(self, best: Maximum, other: Maximum) -> Maximum:
        """The higher of two points. One that converged yields only to one higher beyond doubt."""
        if not (is_finite(best.at) and is_finite(other.at)):
            return other if is_finite(other.at) else best
        margin = 100 * max(self._tolerance, best.at.noise, other.at.noise)
        if other.converged and not best.converged:
            margin = -margin
        return best if other.at.value <= best.at.value + margin else other

    def _against_null(self, best: Maximum, null: Maximum) -> Maximum:
        """The better of the maxima with and without frailty. In a tie it is the one without."""
        if not best.converged and self._is_sound(null):
            # theta = 0 must be a maximum, and not merely the best point that was reached.
            falls = self._problem.objective(with_theta(null.x, 0.0)).gradient[THETA] <= 0
            return self._better(replace(null, converged=bool(falls)), best)
        return self._better(null, best) if best.converged or null.converged else best

    def _scan(
        self, problem: Problem, start: Floats, top: float, settled: float = 0.0
    ) -> list[Peak]:
        """The peaks of theta's profile on the grid ``SCAN``. ``top`` is the best value so far."""
        return self._peaks_among(self._follow(problem, SCAN, start, [], top, settled), problem)

    def _scan_about(self, best: Maximum) -> list[Peak]:
        """The other peaks for all the data, by a scan that runs both ways from a maximum."""
        problem, middle, top = self._problem, best.x[THETA], best.at.value
        centre = self._profile_at(problem, middle, best.x, top=top, known=best.at)
        lower = SCAN[(middle - _BESIDE > SCAN) | (SCAN == 0)]
        below = self._follow(problem, lower[::-1], best.x, [centre], top)
        higher = SCAN[middle + _BESIDE < SCAN]
        above = self._follow(problem, higher, best.x, [*below[:1], centre], top)
        peaks = self._peaks_among([*reversed(below), centre, *above], problem)
        return [peak for peak in peaks if peak.point is not centre]

    def _peaks_among(self, points: list[Maximum], problem: Problem) -> list[Peak]:
        """The peaks of a scan. One of all the data is also kept, for a later search."""
        if problem is self._problem:
            self._scanned = [problem.with_penalty(point, sign=-1) for point in points]
        return find_peaks(points)

    def _follow(
        self,
        problem: Problem,
        values: Floats,
        start: Floats,
        behind: list[Maximum],
        top: float,
        settled: float = 0.0,
    ) -> list[Maximum]:
        """The profile at these values in turn, after the points ``behind`` them."""
        scanned = self._scanned if problem is self._problem else []
        earlier = {point.x[THETA]: point for point in scanned if point.converged}
        points = list(behind)
        for value in values:
            from_start = partial(self._profile_at, problem, value, top=top, settled=settled)
            point = None
            if value in earlier:
                point = self._under_this_penalty(earlier[value], top)
            elif points:
                ahead = along_profile(points[-1], value, points[-2] if len(points) > 1 else None)
                point = None if ahead is None else from_start(ahead)
            if point is None or not point.converged:
                point = from_start(points[-1].x if points else start)
            if not is_finite(point.at) and problem.coordinates.loadings and points:
                # Loadings that suit a small theta can be too large to integrate at a larger one.
                point = from_start(start)
            if not is_finite(point.at):
                continue
            points.append(point)
            top = max(top, point.at.value)
            depth = top - point.at.value
            if value < values[-1] and depth > HOPELESS and profile_slope(point) < 0:
                break
            # On the way down, theta = 0 is too near to the point before it to be much higher.
            if value == SCAN[1] > values[-1] and depth > _FAR and profile_slope(point) > 0:
                break
        return points[len(behind) :]

    def _under_this_penalty(self, earlier: Maximum, top: float) -> Maximum:
        """A point of an earlier scan. If it lies far below the ``top``, it needs no new pass."""
        point, value = self._problem.with_penalty(earlier), earlier.x[THETA]
        moved = along_profile(point, value)
        if moved is not None and np.linalg.norm(moved - point.x) < 1:
            at = point.at.moved(moved - point.x)
            if at.value < top - _FAR:
                return replace(point, x=moved, at=at)
        return self._profile_at(self._problem, value, point.x, top=top, known=point.at)

    def _profile_at(
        self,
        problem: Problem,
        value: float,
        near: Floats,
        *,
        top: float,
        settled: float = 0.0,
        known: Quadratic | None = None,
    ) -> Maximum:
        """A rough maximum with log(1 + theta) held at this value."""
        return self._maximize_from(
            with_theta(without_theta(near), value),
            problem,
            tolerance=ROUGH,
            fixed=with_theta(np.zeros(len(near) - 1), 1.0)[None],
            settled=settled,
            known=known,
            trust=ROUGH,
            top=top,
        )


def _is_near_null(peaks: list[Peak], best: Maximum) -> bool:
    """Whether a scan has a peak at theta = 0 that may rival the best."""
    return any(
        peak.upper == 0 and peak.point.at.value > best.at.value - NEAR_PEAK for peak in peaks
    )


def _lone_peak(peaks: list[Peak], problem: Problem) -> Floats | None:
    """The only peak of a scan, if it lies inside and the data leave no room for others."""
    if len(peaks) != 1 or problem.coordinates.may_have_other_maxima(infinite=False):
        return None
    point, _, upper, start = peaks[0]
    return start if point.converged and 0 < upper < np.inf else None


def _is_regular(maximum: Maximum) -> bool:
    return maximum.converged and not maximum.flat.size


def _is_sharp(best: Maximum) -> bool:
    return _is_regular(best) and error_of_theta(best) < VAGUE


def _is_certain(best: Maximum) -> bool:
    """Whether theta is so far above 0 that only a test needs the fit without it."""
    return _is_regular(best) and best.x[THETA] > _CERTAIN * error_of_theta(best)
