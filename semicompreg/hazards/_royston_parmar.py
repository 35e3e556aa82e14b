"""The baseline whose log cumulative hazard is a natural cubic spline in log time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window, lifted_above_zero
from semicompreg.hazards._knots import (
    NOISE,
    Bounds,
    Knots,
    among,
    check_inside,
    listing,
    place_knots,
    points_of,
    read_bounds,
    read_knots,
)
from semicompreg.hazards._weibull import power_integral


@dataclass(frozen=True)
class RoystonParmar(Baseline):
    """A log cumulative hazard that is a natural cubic spline in log time.

    The fit keeps the hazard from going negative at any time.

    Parameters
    ----------
    knots : int or sequence of float, default 1
        The interior knots, as times and not their logarithms, or how many to place at equally
        spaced quantiles of the transition's event times. Without knots this is a Weibull hazard.
    bounds : (float, float), optional
        The boundary knots, above 0; by default the transition's first and last event time.
        Outside them the spline is linear.

    Notes
    -----
    With x = log t, knots k_j and bounds k_min and k_max on that scale,

        log H = spline_1 + spline_2 x + sum_j spline_(j+2) v_j(x)
        v_j(x) = (x - k_j)+^3 - l_j (x - k_min)+^3 - (1 - l_j) (x - k_max)+^3

    where l_j = (k_max - k_j) / (k_max - k_min).
    """

    knots: Knots = 1
    bounds: Bounds = None

    _name = "royston-parmar"
    _is_spline = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", read_knots("knots", self.knots))
        object.__setattr__(self, "bounds", read_bounds(self.bounds))
        if self.bounds and self.bounds[0] == 0:
            raise ValueError("The lower bound must be above 0, because the spline is in log time.")
        check_inside("knots", self.knots, self.bounds)

    def _place(self, events: EventTimes, window: Window) -> Self:
        bounds = self.bounds or (float(events.times.min()), float(events.times.max()))
        if bounds[1] <= bounds[0] * (1 + NOISE):
            raise DataError(
                "a spline needs two distinct event times. Use the exponential baseline instead."
            )
        return replace(self, knots=place_knots("knots", self.knots, events, bounds), bounds=bounds)

    @property
    def _needs_the_origin(self) -> bool:
        return bool(self.knots)

    def _all_knots(self) -> tuple[float, ...]:
        return tuple(np.union1d(points_of(self.knots), points_of(self.bounds)))

    def _hazard(self, window: Window) -> Hazard:
        return RoystonParmarHazard(np.log(self._all_knots()), window)

    def _describe(self) -> str:
        return f"Royston-Parmar spline; knots {listing(self.knots)}; bounds {listing(self.bounds)}"

    def _contains(self, other: Baseline) -> bool:
        if isinstance(other, RoystonParmar):
            return not other.knots or among(other._all_knots(), self._all_knots())
        return other._name == "weibull" or super()._contains(other)


#: The slope is quadratic between knots. It is kept non-negative through its Bezier control
#: points on this many pieces of each interval, which is sufficient and all but necessary.
_PIECES = 32


class RoystonParmarHazard(Hazard):
    """A Weibull hazard in warped log time: H = exp(a + alpha u) / alpha.

    u(x) = x - x0 + sum_j c_j N_j(x), where N_j is the natural spline that bends at knot j alone.
    The working parameters are (a, log alpha, c), so u' >= 0 is a linear constraint.
    """

    singular = True

    def __init__(self, knots: Floats, window: Window) -> None:
        size = len(knots)
        self.names = [f"spline_{j + 1}" for j in range(size)]
        self.level = np.eye(size)[0]
        self._knots = knots
        self.breaks = np.exp(knots)
        self._truncated = window.first > 0
        self._origin = np.log(window.typical)
        self._span = knots[-1] - knots[0]
        self._spline = CubicSpline(knots, np.eye(size) * self._span / 4, bc_type="natural")
        self._offset = self._extended(np.array([self._origin]))
        share = (knots[-1] - knots[1:-1]) / self._span
        cubes = np.maximum(knots[:, None] - knots, 0) ** 3
        #: The reported basis at the knots, without its constant.
        self._reported = np.column_stack([knots, cubes[:, 1:-1] - cubes[:, :1] * share])
        self._from_values = np.linalg.inv(np.column_stack([np.ones(size), self._reported]))

    def _slopes(self, x: Floats, order: int = 1) -> Floats:
        """The derivative of this order of each N_j, at x or at the bound that x lies beyond."""
        return self._spline(np.clip(x, self._knots[0], self._knots[-1]), order).T[1:-1].copy()

    def _extended(self, x: Floats) -> Floats:
        """Each natural spline at x, continued as a straight line beyond the bounds."""
        beyond = x - np.clip(x, self._knots[0], self._knots[-1])
        return self._slopes(x, order=0) + beyond * self._slopes(x)

    def _bends(self, x: Floats) -> Floats:
        """Each N_j at x, shifted to be 0 at x0."""
        return self._extended(x) - self._offset

    def constant(self, rate: float) -> Floats:
        return (np.log(rate) + self._origin) * self.level

    def constraints(self) -> tuple[Floats, Floats]:
        if len(self._knots) == 2:
            return super().constraints()
        edges = np.linspace(self._knots[:-1], self._knots[1:], _PIECES + 1, axis=1)
        left, width = edges[:, :-1].ravel(), np.diff(edges).ravel()
        # The outer pieces start or end flat, so their control points are the slopes beyond.
        control = self._slopes(left) + self._slopes(left, order=2) * width / 2
        return np.pad(control.T, ((0, 0), (2, 0))), -np.ones(len(left))

    def rivals(self, working: Floats) -> list[Floats]:
        # With no one at risk from time 0, H and H + constant fit alike, but their logarithms
        # need quite different splines. Each kind can have its own maximum.
        if not self._truncated or len(working) == 2:
            return []
        alpha = np.exp(working[1])
        log_typical = working[0] - working[1]
        values = alpha * (self._knots - self._origin + working[2:] @ self._bends(self._knots))
        starts = [np.append(working[:2], np.zeros(len(working) - 2))]
        # Far from the origin, a spline that hardly rises has no pull towards one that does.
        for rise in (1.0, 5.0):
            if alpha * self._span < rise / 2:
                starts.append(np.append([working[0], np.log(rise / self._span)], 0 * working[2:]))
        for constant in (0.05, 0.5, 5.0):
            start = self._through(np.logaddexp(values, np.log(constant)), log_typical)
            start[2:] /= max(-1.05 * (self.constraints()[0] @ start).min(), 1.0)
            starts.append(start)
        return starts

    def to_user(self, working: Floats) -> Derivatives:
        alpha = np.exp(working[1])
        bends = self._bends(self._knots)
        by_bend = alpha * bends @ self._from_values.T
        tilt = alpha * self._from_values @ (self._knots - self._origin) + working[2:] @ by_bend

        def curvature(weights: Floats) -> Floats:
            out = np.zeros((len(working), len(working)))
            out[1, 1:] = out[1:, 1] = np.append(tilt @ weights, by_bend @ weights)
            return out

        jacobian = np.vstack([self.level, tilt - self.level, by_bend])
        return Derivatives((working[0] - working[1]) * self.level + tilt, jacobian, curvature)

    def to_working(self, params: Floats) -> Floats:
        return self._through(self._reported @ params[1:], params[0])

    def _through(self, values: Floats, level: float) -> Floats:
        """The working parameters of the spline that is ``level + values`` at the knots."""
        alpha = (values[-1] - values[0]) / self._span
        bends = ((values - values[0]) / alpha - (self._knots - self._knots[0]))[1:-1]
        bends *= 4 / self._span
        first = self._knots[0] - self._origin - bends @ self._offset[:, 0]
        a = level + values[0] + np.log(alpha) - alpha * first
        return np.concatenate([[a, np.log(alpha)], bends])

    def at(self, times: Floats) -> Evaluator:
        x = np.log(times)
        bends, slopes = self._bends(x), self._slopes(x)

        def evaluate(params: Floats) -> Derivatives:
            alpha = np.exp(params[1])
            tilt = alpha * (x - self._origin + params[2:] @ bends)
            slope = lifted_above_zero(1 + params[2:] @ slopes, 0.0)
            relative = slopes / slope

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((len(params), len(params)))
                out[1, 1:] = out[1:, 1] = np.append(tilt @ weights, alpha * bends @ weights)
                out[2:, 2:] = -(relative * weights) @ relative.T
                return out

            jacobian = np.vstack([np.ones(len(x)), tilt, alpha * bends + relative])
            return Derivatives(params[0] + tilt + np.log(slope) - x, jacobian, curvature)

        return evaluate

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        bent = PPoly.construct_fast(self._spline.c[..., 1:-1] @ params[2:], self._knots)
        ends = self._knots[[0, -1]]
        first_slope, last_slope = bent(ends, 1)

        def warped(times: Floats) -> Floats:
            x = np.log(times)
            inside = np.clip(x, *ends)
            beyond = (x - inside) * np.where(x < inside, first_slope, last_slope)
            return x - self._origin + bent(inside) + beyond - params[2:] @ self._offset

        late = start > 0
        lower = warped(np.where(late, start, stop)) if late.any() else None
        return power_integral(params, lower, warped(stop), late).derivatives.value

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        late = start > 0
        ends = [np.log(stop)]
        if late.any():
            ends.append(np.log(np.where(late, start, stop)))
        bends = [self._bends(x) for x in ends]

        def evaluate(params: Floats) -> Derivatives:
            warped = [
                x - self._origin + params[2:] @ bend for x, bend in zip(ends, bends, strict=True)
            ]
            lower = warped[1] if len(ends) == 2 else None
            weibull, at_upper, at_lower = power_integral(params, lower, warped[0], late)
            heights = [at_upper] if at_lower is None else [at_upper, -at_lower]
            parts = [height * bend for height, bend in zip(heights, bends, strict=True)]
            by_bend = np.sum(parts, axis=0)

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((len(params), len(params)))
                out[:2, :2] = weibull.curvature(weights)
                out[2:, 0] = by_bend @ weights
                for part, u, bend in zip(parts, warped, bends, strict=True):
                    weighted = part * (np.exp(params[1]) * weights)
                    out[2:, 1] += weighted @ u
                    out[2:, 2:] += weighted @ bend.T
                out[:2, 2:] = out[2:, :2].T
                return out

            return Derivatives(weibull.value, np.vstack([weibull.jacobian, by_bend]), curvature)

        return evaluate
