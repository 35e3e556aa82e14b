"""A smooth hazard after its last knot.

Its logarithm goes on from its last value with the b and c of the nearest ``a + b log t + c t``.
A negative c would make the hazard die away, and give some people an endless life, on what is often
noise. So it then goes on as a power of time, with the slope that this curve has at the last knot.
A hazard that falls as fast as 1 / t does the same harm, so one that falls faster than the power
-1/2 goes on with that power.
"""

import numpy as np

from semicompreg._util._splines import coefficients_of, cubic_basis, points_between, straight_line
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._bspline import SplineHazard
from semicompreg.hazards._gompertz import log_linear_integral, log_linear_value

#: The term c t is followed for this many times the span of the knots, and then becomes the power of
#: time that has its slope. A hazard that it drives has by then left no one alive.
_REACH = 4.0
_STEEPEST_FALL = -0.5


def _nearest(knots: Floats, with_time: bool) -> Floats:
    """Rows that give a, b and any c from the parameters. Time is in multiples of the last knot."""
    logs = np.log(knots / knots[-1])
    points = points_between(logs)
    family = [np.ones(len(points)), points]
    if with_time:
        family.append(np.exp(points))
    return np.linalg.lstsq(np.column_stack(family), cubic_basis(logs)(points), rcond=None)[0]


def nearest_power(knots: Floats) -> Floats:
    """The row that gives, from the parameters, b of the nearest ``a + b log t``."""
    return _nearest(knots, with_time=False)[1]


class Continuation:
    """The hazard after the last knot.

    Up to the reach it is integrated as a spline in t, and from there on in closed form.
    """

    def __init__(self, knots: Floats) -> None:
        self._last = knots[-1]
        #: Rows that give the last value, b and c, with time in multiples of the last knot.
        self._rising = np.vstack([np.eye(len(knots) + 2)[-1], _nearest(knots, with_time=True)[1:]])
        self._falling = np.array([[1, 0, 0], [0, 1, 1], [0, 0, 0]]) @ self._rising

        self._reach = 1 + _REACH * (1 - knots[0] / self._last)
        later = np.geomspace(1, self._reach, 17)
        self._spline = SplineHazard(later * self._last, 3)
        in_spline = [
            np.ones(len(later) + 2),
            coefficients_of(np.log, later),
            straight_line(later) - 1,
        ]
        self._to_spline = np.column_stack(in_spline)
        # To the log hazard at the reach, and its slope in log time.
        at_reach = [1, np.log(self._reach), self._reach - 1]
        self._to_power = np.array([at_reach, [0, 1, self._reach]])

    def _trend(self, params: Floats) -> tuple[Floats, Floats]:
        """Rows and a constant, which near these parameters give the last value, b and c."""
        trend = self._rising @ params
        if trend[2] > 0 and self._to_power[1] @ trend > _STEEPEST_FALL:
            return self._rising, np.zeros(3)
        if self._falling[1] @ params > _STEEPEST_FALL:
            return self._falling, np.zeros(3)
        return self._falling * np.array([[1], [0], [0]]), np.array([0, _STEEPEST_FALL, 0])

    def _functions(self, times: Floats) -> Floats:
        """The functions of time that the last value, b and c multiply, as rows."""
        scaled = times / self._last
        within = np.minimum(scaled, self._reach)
        trend = within - 1 + self._reach * np.log(scaled / within)
        return np.array([np.ones(len(times)), np.log(scaled), trend])

    def at(self, params: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The log hazard, and its derivatives as parameters x times."""
        rows, constant = self._trend(params)
        functions = self._functions(times)
        return (rows @ params + constant) @ functions, rows.T @ functions

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        rows, constant = self._trend(params)
        return (rows @ params + constant) @ self._functions(times)

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        rows, constant = self._trend(params)
        end = self._reach * self._last
        trend = rows @ params + constant
        value = self._spline.integral(
            self._to_spline @ trend, np.minimum(start, end), np.minimum(stop, end)
        )
        later = stop > end
        lower = np.log(np.maximum(start[later], end) / end)
        power = self._to_power @ trend + [np.log(end), 1.0]
        value[later] += log_linear_value(power, lower, np.log(stop[later] / end) - lower)
        return value

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        end = self._reach * self._last
        near = self._spline.over(np.minimum(start, end), np.minimum(stop, end))
        later = np.flatnonzero(stop > end)
        lower = np.log(np.maximum(start[later], end) / end)
        width = np.log(stop[later] / end) - lower
        far = log_linear_integral(lower, width, width)

        def evaluate(params: Floats) -> Derivatives:
            rows, constant = self._trend(params)
            trend = rows @ params + constant
            # In v = log(t / end), the hazard is multiplied by dt / dv.
            tail = far(self._to_power @ trend + [np.log(end), 1.0])
            head = _pulled_back(near(self._to_spline @ trend), self._to_spline @ rows)
            return added_at(head, later, _pulled_back(tail, self._to_power @ rows))

        return evaluate


def _pulled_back(inner: Derivatives, matrix: Floats) -> Derivatives:
    """The chain rule: derivatives in x, from the ``inner`` ones in ``matrix @ x``."""
    return Derivatives(
        inner.value,
        matrix.T @ inner.jacobian,
        lambda weights: matrix.T @ inner.curvature(weights) @ matrix,
    )


def added_at(whole: Derivatives, places: Ints, more: Derivatives) -> Derivatives:
    """``whole`` with ``more`` added to the spans at these places. It overwrites ``whole``."""
    whole.value[places] += more.value
    whole.jacobian[:, places] += more.jacobian
    return whole._replace(
        curvature=lambda weights: whole.curvature(weights) + more.curvature(weights[places])
    )
