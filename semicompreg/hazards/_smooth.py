"""The baseline whose logarithm is a penalised spline in log time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from semicompreg._util._exceptions import check_whole, read_flag
from semicompreg._util._splines import (
    coefficients_of,
    cubic_basis,
    second_differences,
    straight_line,
)
from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window, linear
from semicompreg.hazards._bspline import SplineHazard
from semicompreg.hazards._continuation import Continuation, added_at, nearest_power
from semicompreg.hazards._gompertz import log_linear_integral, log_linear_value
from semicompreg.hazards._knots import NOISE, points_of, read_knots
from semicompreg.hazards._weibull import Weibull

MAX_DF = 50
#: This far below the first knot in log time the hazard levels off, so its integral is finite.
_FLOOR = -30.0
#: Where it levels off if no one is seen from time 0. A slope under -1 would otherwise make the
#: unseen cumulative hazard all but infinite, and with a frailty the effects would be lost in it.
_UNSEEN_FLOOR = -3.0
#: A curve needs this many events in an average stratum, and this many distinct times.
_FEWEST_EVENTS = 10
_FEWEST_TIMES = 4
#: The trend is not penalised, so with fewer events than this in a stratum it can run to a spike.
_FEWEST_FOR_TREND = 5
#: The fewest parameters at which ``Smooth._leaning`` applies.
_FEWEST_TO_LEAN = 8


@dataclass(frozen=True)
class Smooth(Baseline):
    """A log hazard that is a cubic spline in log time, as smooth as the data allow.

    A penalty draws it towards ``a + b log t + c t``, a family that holds both the Weibull and the
    Gompertz hazards. Its parameters are ``spline_1``, ``spline_2``, ... Before the first knot it is
    straight in log time. If no one is followed from time 0, its slope is a share of that of the
    nearest Weibull hazard, and it is level below a twentieth of the knot. After the last knot it
    follows the nearest member of that family, or if c is negative a power of time, of -1/2 at the
    least.

    With no arguments, a transition that has fewer than 10 events gets a Weibull baseline instead.

    Parameters
    ----------
    df : int, default 10
        The number of parameters, which is the most that the effective number can be. There are
        fewer where the events have few distinct times.
    penalty : float, optional
        The weight of the squared second differences. By default it maximises the Laplace
        approximation to the marginal likelihood.
    knots : sequence of float, optional
        All ``df - 2`` knots, with both ends. By default they follow the event times.
    trend : bool, default True
        Whether the family has the term ``c t``. Without it the penalty draws the hazard towards a
        Weibull one, and it keeps its value from the last knot on. It is left out wherever a stratum
        has fewer than 5 events.
    """

    df: int = 10
    penalty: float | None = None
    knots: tuple[float, ...] | None = None
    trend: bool = True

    _name = "smooth"
    _is_spline = True

    def __post_init__(self) -> None:
        if self.knots is not None:
            knots = read_knots("knots", self.knots)
            if isinstance(knots, int) or len(knots) < 2:
                raise ValueError(f"knots must list two times or more; got {self.knots!r}.")
            if self.df not in (Smooth.df, len(knots) + 2):
                raise ValueError(f"{len(knots)} knots give df={len(knots) + 2}, so leave out df=.")
            object.__setattr__(self, "knots", knots)
            object.__setattr__(self, "df", len(knots) + 2)
        check_whole("df", self.df, 4, MAX_DF)
        object.__setattr__(self, "trend", read_flag("trend", self.trend))
        given = self.penalty
        if given is not None and not (isinstance(given, Real) and 0 < given <= 1e9):
            raise ValueError(f"penalty must be None, or above 0 and at most 1e9; got {given!r}.")

    def _place(self, events: EventTimes, window: Window) -> Baseline:
        if self.knots is not None:
            return self
        order = np.argsort(events.times)
        times = events.times[order]
        shares = np.cumsum(events.counts[order]) / events.counts.sum()
        distinct = np.append(np.diff(times) > NOISE * times[1:], True)
        times, shares = times[distinct], shares[distinct]
        mean_events = events.in_strata.mean()
        if self == Smooth() and (mean_events < _FEWEST_EVENTS or len(times) < _FEWEST_TIMES):
            return Weibull()
        first = min(times[np.searchsorted(shares, 0.01)], (window.first + window.last) / 2)
        weights = np.diff(shares, prepend=0.0)
        first = np.exp(_moved_out(np.log(first), np.log(times), weights, np.floor))
        last = _moved_out(window.last, times, weights, np.ceil)
        grid = np.union1d(np.geomspace(first, last, 200), np.linspace(first, last, 200))
        # Mostly by the events, but no long stretch of time or of log time goes without a knot.
        scales = np.array([np.interp(grid, times, shares), np.log(grid), grid])
        scales -= scales[:, :1]
        position = [0.6, 0.2, 0.2] @ (scales / np.maximum(scales[:, -1:], 1e-300))
        count = min(self.df, max(len(times) // (2 * len(events.in_strata)), 4)) - 2
        knots = np.interp(np.linspace(0, position[-1], count), position, grid)
        trend = self.trend and events.in_strata.min() >= _FEWEST_FOR_TREND
        return replace(self, df=count + 2, knots=tuple(knots.tolist()), trend=trend)

    def _hazard(self, window: Window) -> Hazard:
        knots = points_of(self.knots)
        if self.trend:
            return TrendingHazard(knots, seen_from_zero=window.first == 0)
        return SmoothHazard(knots)

    @property
    def _prior_power(self) -> float:
        """The power of the roughness's standard deviation that multiplies the marginal likelihood.

        In a small cohort the marginal likelihood often peaks at no roughness at all. theta then
        stands in for the bends that are lost, and its interval does not allow for that. So the
        standard deviation has a flat prior, and the mode of its logarithm is taken, which is a
        power of 1. With few parameters that would leave hardly any penalty, so the power is 0.
        """
        return 1.0 if self.trend and self.df >= _FEWEST_TO_LEAN else 0.0

    def _describe(self) -> str:
        return "smooth"

    def _contains(self, other: Baseline) -> bool:
        return other == self


def _moved_out(
    end: float, values: Floats, weights: Floats, direction: Callable[[float], float]
) -> float:
    """An end of the knots, at a whole number of tenths of the values' deviation from their mean.

    A fit that is saved without its rows keeps its knots, so none may be one person's time.
    """
    mean = weights @ values
    step = np.sqrt(weights @ (values - mean) ** 2) / 10
    if step == 0:  # all the values are equal
        step = abs(end - mean) / 7.5
    if step == 0:
        return end
    return float(mean + step * direction((end - mean) / step))


class SmoothHazard(Hazard):
    """In v = log(t / first knot), the hazard times dt/dv is again the exponential of a spline."""

    singular = is_costly = has_gentle_breaks = True

    def __init__(
        self, knots: Floats, *, first_slope: Floats | None = None, floor: float = _FLOOR
    ) -> None:
        """``first_slope`` times the parameters is the slope in log time before the first knot.

        By default it is the spline's own slope there.
        """
        self.breaks = knots
        self._knots = np.log(knots / knots[0])
        self._floor = floor
        self._inner = SplineHazard(self._knots, 3)
        self.names, self.level = self._inner.names, self._inner.level
        self.roughness = second_differences(self._knots)
        self._shift = straight_line(self._knots) + np.log(knots[0])
        self._basis = cubic_basis(self._knots)
        first, last = self._basis(self._knots[[0, -1]])
        slope = self._basis(0.0, nu=1) if first_slope is None else first_slope
        #: Rows that give the level log hazard below the floor, and that after the last knot.
        self._ends = np.array([first + floor * slope, last])
        #: Rows that give its value and its slope at the first knot.
        self._line = np.array([first, slope])
        self._in_line = np.flatnonzero(self._line.any(axis=0))

    def _first_line(self, params: Floats) -> Floats:
        """Before the first knot, the intercept and the slope in v of log(hazard dt/dv)."""
        return self._line @ params + [np.log(self.breaks[0]), 1.0]

    def _log_time(self, times: Floats) -> Floats:
        """v at these times, kept within the range in which the hazard is not level."""
        with np.errstate(divide="ignore"):
            return np.clip(np.log(times / self.breaks[0]), self._floor, self._knots[-1])

    def at(self, times: Floats) -> Evaluator:
        logs = self._log_time(times)
        basis = np.ascontiguousarray(self._basis(np.maximum(logs, 0.0)).T)
        early = np.flatnonzero(logs < 0)
        basis[:, early] += np.outer(self._line[1], logs[early])
        return linear(basis)

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        logs = self._log_time(times)
        spline = BSpline(self._basis.t, params, 3)
        return (spline(np.maximum(logs, 0.0)) + self._line[1] @ params * np.minimum(logs, 0))[None]

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        lower, upper = self._log_time(start), self._log_time(stop)
        shifted = params + self._shift
        value = self._inner.integral(shifted, np.maximum(lower, 0.0), np.maximum(upper, 0.0))
        first = np.minimum(lower, 0.0)
        value += log_linear_value(self._first_line(params), first, np.minimum(upper, 0.0) - first)
        floor = self.breaks[0] * np.exp(self._floor)
        last = self.breaks[-1]
        low, high = np.exp(self._ends @ params)
        value += low * (np.minimum(stop, floor) - np.minimum(start, floor))
        return value + high * (np.maximum(stop, last) - np.maximum(start, last))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        """The sum of four parts: level below the floor, straight, the spline, and level again."""
        lower, upper = self._log_time(start), self._log_time(stop)
        # Most early spells run from 0 past the first knot, and integral number 0 serves them all.
        is_whole = (start == 0) & (upper >= 0)
        whole = np.flatnonzero(is_whole)
        partial = np.flatnonzero((lower < 0) & ~is_whole)
        late = np.flatnonzero(stop > self.breaks[-1])
        over_spline = self._inner.over_marked(
            np.maximum(lower, 0.0), np.maximum(upper, 0.0), marked=is_whole
        )
        first = np.append(self._floor, lower[partial])
        width = np.append(0.0, np.minimum(upper[partial], 0.0)) - first
        over_line = log_linear_integral(first, width, width)
        floor = self.breaks[0] * np.exp(self._floor)
        time_below = np.append(floor, np.minimum(stop, floor)[partial] - start[partial]).clip(0)
        time_beyond = stop[late] - np.maximum(start[late], self.breaks[-1])

        def evaluate(params: Floats) -> Derivatives:
            line = over_line(self._first_line(params))
            rate_below, rate_beyond = np.exp(self._ends @ params)
            below = time_below * rate_below
            beyond = time_beyond * rate_beyond
            early_value = line.value + below
            early_jacobian = self._line.T @ line.jacobian + self._ends[0][:, None] * below
            of_whole = np.append(early_jacobian[:, 0], early_value[0]) if len(whole) else 0.0
            value, jacobian, spline_curvature = over_spline(params + self._shift, of_whole)
            if len(partial):
                value[partial] += early_value[1:]
                for j in self._in_line:  # quicker than a two-dimensional index
                    jacobian[j][partial] += early_jacobian[j, 1:]
            if len(late):
                value[late] += beyond
                jacobian[-1, late] += beyond

            def curvature(weights: Floats) -> Floats:
                early = np.append(weights.take(whole).sum(), weights[partial])
                flat = self._ends.T * [early @ below, weights[late] @ beyond] @ self._ends
                sloping = self._line.T @ line.curvature(early) @ self._line
                return spline_curvature(weights) + sloping + flat

            return Derivatives(value, jacobian, curvature)

        return evaluate


class TrendingHazard(Hazard):
    """A smooth hazard whose penalty leaves t free as well, and which goes on beyond its knots."""

    singular = is_costly = has_gentle_breaks = True

    def __init__(self, knots: Floats, *, seen_from_zero: bool = True) -> None:
        if seen_from_zero:
            self._within = SmoothHazard(knots)
            self.breaks = knots
        else:
            # The spline's own slope rests on a few events. With no one at risk from time 0 to
            # hold it, it can make the unseen cumulative hazard explode, and the effects with it.
            # So the steady slope over all the knots is taken, and scaled to the first of them as
            # a Gompertz hazard's would be, whose slope in log time is proportional to the time.
            slope = nearest_power(knots) * np.sqrt(knots[0] / knots[-1])
            self._within = SmoothHazard(knots, first_slope=slope, floor=_UNSEEN_FLOOR)
            self.breaks = np.append(knots[0] * np.exp(_UNSEEN_FLOOR), knots)
        self._last = knots[-1]
        self.names, self.level = self._within.names, self._within.level
        logs = np.log(knots / knots[-1])
        differences = second_differences(logs)
        bends_of_time = differences @ coefficients_of(np.exp, logs)
        self.roughness = null_space(bends_of_time[None]).T @ differences
        self._knots = knots

    @cached_property
    def _beyond(self) -> Continuation:
        return Continuation(self._knots)

    def at(self, times: Floats) -> Evaluator:
        within = self._within.at(times)
        late = np.flatnonzero(times > self._last)
        if not len(late):
            return within

        def evaluate(params: Floats) -> Derivatives:
            spline = within(params)
            value, jacobian = spline.value.copy(), spline.jacobian.copy()
            value[late], jacobian[:, late] = self._beyond.at(params, times[late])
            return Derivatives(value, jacobian, spline.curvature)

        return evaluate

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        values = self._within.log_rates(params, times)
        late = times > self._last
        if late.any():
            values[0, late] = self._beyond.log_rates(params, times[late])
        return values

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        last = self._last
        late = stop > last
        value = self._within.integral(params, np.minimum(start, last), np.minimum(stop, last))
        if late.any():
            value[late] += self._beyond.integral(params, np.maximum(start[late], last), stop[late])
        return value

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        late = np.flatnonzero(stop > self._last)
        if not len(late):
            return self._within.over(start, stop)
        within = self._within.over(np.minimum(start, self._last), np.minimum(stop, self._last))
        beyond = self._beyond.over(np.maximum(start[late], self._last), stop[late])
        return lambda params: added_at(within(params), late, beyond(params))
