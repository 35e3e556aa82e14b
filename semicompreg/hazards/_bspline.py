"""The baseline whose logarithm is a B-spline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate

from semicompreg._util._exceptions import check_whole
from semicompreg._util._types import Derivatives, Evaluator, Floats, Mask
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window, linear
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
from semicompreg.hazards._panels import BatchedSpans, Panels

MAX_DEGREE = 20


@dataclass(frozen=True)
class BSpline(Baseline):
    """A log hazard that is a B-spline in time, with parameters ``spline_1``, ``spline_2``, ...

    Parameters
    ----------
    knots : int or sequence of float, default 1
        The interior knots, or how many to place at equally spaced quantiles of the transition's
        event times.
    degree : int, default 3
        The polynomial degree. There are ``len(knots) + degree + 1`` parameters.
    bounds : (float, float), optional
        The boundary knots; by default the first and last time at risk of the transition.
        Outside them the log hazard keeps its end value.
    """

    knots: Knots = 1
    degree: int = 3
    bounds: Bounds = None

    _name = "bspline"
    _is_spline = True

    def __post_init__(self) -> None:
        check_whole("degree", self.degree, 0, MAX_DEGREE)
        object.__setattr__(self, "degree", int(self.degree))
        object.__setattr__(self, "knots", read_knots("knots", self.knots))
        object.__setattr__(self, "bounds", read_bounds(self.bounds))
        check_inside("knots", self.knots, self.bounds)

    def _place(self, events: EventTimes, window: Window) -> Self:
        bounds = self.bounds or window[:2]
        return replace(self, knots=place_knots("knots", self.knots, events, bounds), bounds=bounds)

    def _hazard(self, window: Window) -> Hazard:
        return SplineHazard(np.union1d(points_of(self.knots), points_of(self.bounds)), self.degree)

    def _describe(self) -> str:
        return (
            f"B-spline of degree {self.degree}; knots {listing(self.knots)}; "
            f"bounds {listing(self.bounds)}"
        )

    def _contains(self, other: Baseline) -> bool:
        if not isinstance(other, BSpline):
            return super()._contains(other)
        # A knot of a lower degree is rougher than this spline can be.
        smooth = other.degree == self.degree or (other.degree < self.degree and not other.knots)
        return smooth and among(other.knots, self.knots) and among(other.bounds, self.bounds)


#: Panels in each knot interval. The first that is fine enough for the coefficients is used.
_PANELS = (8, 32, 128, 1024)
#: The most that the log hazard may change across a panel, for a relative error below 1e-10.
_MAX_CHANGE = 1.0


class _Grid(NamedTuple):
    panels: Panels
    #: Nodes x functions: the basis, and then the constant 1.
    basis: Floats


class SplineHazard(Hazard):
    """The cumulative hazard is one function of time, so it is integrated once, on a grid.

    A subject's integral is a fixed combination of the hazard at the grid's nodes. Derivatives are
    the same combination, so they are exact for the value used.
    """

    def __init__(self, knots: Floats, degree: int) -> None:
        size = len(knots) - 1 + degree
        self.names = [f"spline_{j + 1}" for j in range(size)]
        self.level = np.ones(size)
        self.breaks = self._knots = knots
        self._degree = degree
        self._spline = interpolate.BSpline(np.pad(knots, degree, "edge"), np.eye(size), degree)
        self._grids: dict[int, _Grid] = {}

    def _basis(self, times: Floats) -> Floats:
        if self._degree == 0:  # scipy's steps are [a, b), ours (a, b]
            times = times * (1 - NOISE)
        return self._spline(np.clip(times, self._knots[0], self._knots[-1]))

    def at(self, times: Floats) -> Evaluator:
        return linear(np.ascontiguousarray(self._basis(times).T))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        return self.over_marked(start, stop, marked=None)

    def over_marked(
        self, start: Floats, stop: Floats, marked: Mask | None
    ) -> Callable[..., Derivatives]:
        """As ``over``, with an evaluator that can add one amount to all the marked spans for free.

        Its second argument is the gradient of that amount and then its value. ``curvature`` leaves
        the amount out.
        """
        # The latest one is kept. A closure under lru_cache could not be sent to a worker.
        latest: dict[int, BatchedSpans] = {}

        def evaluate(params: Floats, at_marks: Floats | float = 0.0) -> Derivatives:
            count, hazard = self._at_nodes(params)
            panels, basis = self._grid(count)
            spans = latest.get(count)
            if spans is None:
                latest.clear()
                spans = latest[count] = BatchedSpans(panels, start, stop, marked)
            terms = hazard[:, None] * basis
            integrals = spans.read(panels.table(terms.reshape(*panels.nodes.shape, -1), at_marks))

            def curvature(weights: Floats) -> Floats:
                on_nodes = panels.on_nodes(spans.totals(weights)).ravel()
                return (terms.T @ (on_nodes[:, None] * basis))[:-1, :-1]

            return Derivatives(integrals[-1], integrals[:-1], curvature)

        return evaluate

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        count, hazard = self._at_nodes(params)
        panels = self._grid(count).panels
        values = hazard.reshape(panels.nodes.shape)
        if not start.any():
            return panels.integral(values, stop)
        until_start, until_stop = panels.integral(values, np.array([start, stop]))
        return until_stop - until_start

    def _at_nodes(self, params: Floats) -> tuple[int, Floats]:
        """The number of panels that these coefficients need, and the hazard on that grid."""
        steepest = self._degree * np.abs(params[1:] - params[:-1]).max(initial=0.0)
        count = next((p for p in _PANELS if steepest <= _MAX_CHANGE * p), _PANELS[-1])
        hazard = np.exp(self._grid(count).basis[:, :-1] @ params)
        if steepest > 4 * _MAX_CHANGE * count:  # no value is better than a wrong one
            hazard *= np.nan
        return count, hazard

    def _grid(self, count: int) -> _Grid:
        if count not in self._grids:
            panels = Panels(self._knots, count)
            basis = self._basis(panels.nodes.ravel())
            self._grids[count] = _Grid(panels, np.column_stack([basis, np.ones(len(basis))]))
        return self._grids[count]
