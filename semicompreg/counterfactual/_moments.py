"""The first two moments of the time free of both events, X, and of the time alive, Y.

Both count from the start and stop at each time asked for. With G = Y - X the time ill, the moments
are expected times in a state, in which each instant has a weight: twice the time itself while
healthy for X**2, the time of onset while ill for X G, and twice the time since then for G**2.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np

from semicompreg._states import H1, H2, H3, HEALTHY, ILL
from semicompreg._util._types import Floats
from semicompreg.counterfactual._jobs import Ask, ColumnSolver, FurtherQuestion
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction._request import Request
from semicompreg.prediction._solver import Solver, StateSum, StateSums
from semicompreg.prediction.three_states._process import Process
from semicompreg.prediction.three_states._solver import ThreeStateSolver
from semicompreg.prediction.three_states._stepped_solver import SteppedThreeStateSolver


class TimeMoments(NamedTuple):
    """The means of X, Y and their products."""

    x: Floats
    y: Floats
    xx: Floats
    xy: Floats
    yy: Floats


class MomentsQuestion(FurtherQuestion):
    """Its columns are ``TimeMoments``, in units of each time's distance from the start."""

    def __init__(self, ask: Ask, request: Request, last_time: float) -> None:
        usual = ask(request)
        super().__init__(usual, usual.times)
        self._last_time = last_time

    @property
    def ceiling(self) -> Floats:
        return np.where(np.isinf(self.times), np.inf, 1.0)

    def solver(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        usual = self.usual.solver(probes, theta, times)
        spans = times - self.start
        units = np.where(np.isfinite(spans) & (spans > 0), spans, self._last_time)
        if isinstance(usual, SteppedThreeStateSolver):
            stepped = _SteppedMoments(
                probes,
                distribution=usual.distribution,
                markov=usual.markov,
                history=usual.history,
                times=times,
                gives_times=True,
            )
            return _MomentsSolver(stepped, units)
        smooth = _SmoothMoments(cast(ThreeStateSolver, usual), times, self._last_time)
        return _MomentsSolver(smooth, units)


class _Weighted:
    """A process in which each instant alive has a weight, as a multiple of some unit of time."""

    def __init__(
        self, process: Process, of_illness: Callable[[Floats, Floats], Floats], unit: float
    ) -> None:
        """``of_illness`` takes the time from the start to the onset, and that since the onset."""
        self._process, self._of_illness, self._unit = process, of_illness, unit

    def __getattr__(self, name: str) -> object:
        return getattr(self._process, name)

    def log_staying(self, times: Floats, ill: bool) -> ByRows:
        process = self._process
        log_chance = process.log_staying(times, ill)
        with np.errstate(divide="ignore"):
            log_weights = np.log(2 * (times - process.history.start) / self._unit)
        return lambda rows: log_chance(rows) + log_weights

    def ill_for(self, onsets: Floats, durations: Floats) -> ByRows:
        process = self._process
        density = process.ill_for(onsets, durations)
        weights = self._of_illness(onsets - process.history.start, durations) / self._unit
        return lambda rows: density(rows) * weights


class _SmoothMoments:
    def __init__(self, solver: ThreeStateSolver, times: Floats, unit: float) -> None:
        def weighted(of_illness: Callable[[Floats, Floats], Floats], process: Process) -> Process:
            return cast(Process, _Weighted(process, of_illness, unit))

        by_onset = solver.for_process(partial(weighted, lambda onset, since: onset), times)
        by_duration = solver.for_process(partial(weighted, lambda onset, since: 2 * since), times)
        self._solvers, self._unit = (solver, by_onset, by_duration), unit

    @property
    def error(self) -> float:
        return max(solver.error for solver in self._solvers)

    def for_derivatives(self) -> None:
        return None

    def moments(self, curves: list[Curve], theta: float) -> TimeMoments:
        sums: StateSums = {state: StateSum((state,)) for state in (HEALTHY, ILL)}
        plain, by_onset, by_duration = (
            solver.expected_times(sums, curves, theta) for solver in self._solvers
        )
        xx = self._unit * by_onset[HEALTHY]
        xg, gg = self._unit * by_onset[ILL], self._unit * by_duration[ILL]
        return TimeMoments(
            x=plain[HEALTHY], y=plain[HEALTHY] + plain[ILL], xx=xx, xy=xx + xg, yy=xx + 2 * xg + gg
        )


class _SteppedMoments(SteppedThreeStateSolver):
    """Each moment is that of someone who has no event, less what each event takes from it."""

    def moments(self, curves: list[Curve], theta: float) -> TimeMoments:
        stay = self._stay(curves, theta, ill=False)
        start = self.history.start

        def until(k: int, time: float) -> Floats:
            """The times of the moves by transition k, in the cells up to a time."""
            return self._move_times[k][: np.searchsorted(stay.edges, time)]

        def dead_after_illness(time: float) -> Floats:
            """Its chance, the same times twice the time, and the same weighted by the onset."""
            onsets = until(H1, time)
            zero = 0.0 if self.markov else onsets
            then = CumulativeHazards(curves[H3], onsets - zero, time - zero, onsets)
            chance, by_onset = (
                stay.leaving(H1, time, weights=weights)
                - stay.leaving(H1, time, weights=weights, then=then)
                for weights in (np.ones(len(onsets)), onsets - start)
            )
            return np.array([chance, 2 * (time - start) * chance, by_onset])

        by_time = []
        lost = np.array([stay.constant(0.0)] * 3)
        interval = 0
        for time in self._times:
            while interval < len(self._midpoints) and self._bounds[interval] < time:
                width = self._bounds[interval + 1] - self._bounds[interval]
                lost = lost + width * dead_after_illness(self._midpoints[interval])
                interval += 1
            span, onsets, deaths = time - start, until(H1, time) - start, until(H2, time) - start
            to_death = stay.constant(span) - stay.leaving(H2, time, weights=span - deaths)
            squared = stay.constant(span**2) - stay.leaving(H2, time, weights=span**2 - deaths**2)
            moments = TimeMoments(
                x=to_death - stay.leaving(H1, time, weights=span - onsets),
                y=to_death - lost[0],
                xx=squared - stay.leaving(H1, time, weights=span**2 - onsets**2),
                xy=squared - stay.leaving(H1, time, weights=span * (span - onsets)) - lost[2],
                yy=squared - lost[1],
            )
            by_time.append(np.array(moments))
        results: Columns = dict(enumerate(np.stack(by_time, axis=2)))
        return TimeMoments(*self._values_or_derivatives(results).values())


class _MomentsSolver(ColumnSolver):
    def __init__(self, source: _SmoothMoments | _SteppedMoments, units: Floats) -> None:
        self._source, self._units = source, units

    @property
    def error(self) -> float:
        return self._source.error

    def for_derivatives(self) -> Self | None:
        source = self._source.for_derivatives()
        return None if source is None else type(self)(source, self._units)

    def columns(self, curves: list[Curve], theta: float) -> Columns:
        moments = self._source.moments(curves, theta)
        units = self._units if moments.x.ndim == 2 else self._units[:, None]
        return {name: values / units ** len(name) for name, values in moments._asdict().items()}
