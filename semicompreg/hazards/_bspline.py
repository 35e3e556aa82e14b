"""The baseline whose logarithm is a B-spline."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import interpolate, sparse

from semicompreg._util._exceptions import check_whole
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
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


ORDER = 5
NODES, WEIGHTS = legendre.leggauss(ORDER)
#: Row j: the polynomial in x that gives the mean of node j's Lagrange polynomial over (0, x).
PARTIAL = np.linalg.inv(polynomial.polyvander((NODES + 1) / 2, ORDER - 1)).T
PARTIAL /= np.arange(1, ORDER + 1)
#: Panels in each knot interval. The first that is fine enough for the coefficients is used.
_PANELS = (64, 256, 1024, 2048)
#: The most that the log hazard may change across a panel, for a relative error near 1e-10.
_MAX_CHANGE = 0.4


class _Grid(NamedTuple):
    """Gauss nodes in panels, then one node for each of the flat ends."""

    edges: Floats
    gauss: Floats  # panels x nodes: the weights
    basis: Floats  # nodes x parameters


class SplineHazard(Hazard):
    """The cumulative hazard is one function of time, so it is integrated once, on a grid.

    A subject's integral is a fixed sparse combination of the hazard at the grid's nodes and of
    its running sum. Derivatives are the same combination, so they are exact for the value used.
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
        # The latest one is kept. A closure under lru_cache could not be sent to a worker.
        latest: dict[int, tuple[sparse.csr_array, sparse.csc_array]] = {}

        def combination(panels: int) -> tuple[sparse.csr_array, sparse.csc_array]:
            """The matrix of ``_combination`` on this grid, and its transpose."""
            matrices = latest.get(panels)
            if matrices is None:
                matrix = _combination(self._grid(panels).edges, panels, start, stop)
                matrices = matrix, matrix.T
                latest.clear()
                latest[panels] = matrices
            return matrices

        def evaluate(params: Floats) -> Derivatives:
            panels, hazard = self._at_nodes(params)
            edges, gauss, basis = self._grid(panels)
            matrix, transposed = combination(panels)
            terms = hazard[:, None] * basis
            whole = np.einsum("pq,pqk->pk", gauss, terms[:-2].reshape(*gauss.shape, -1))
            running = np.cumsum(np.vstack([edges[0] * terms[-2], whole]), axis=0)
            jacobian = np.ascontiguousarray((matrix @ np.vstack([terms, running])).T)

            def curvature(weights: Floats) -> Floats:
                totals = transposed @ weights
                on_nodes = totals[: len(basis)]
                later = np.cumsum(totals[: len(basis) - 1 : -1])[::-1]
                on_nodes[:-2] += (gauss * later[1:, None]).ravel()
                on_nodes[-2] += edges[0] * later[0]
                return (terms.T * on_nodes) @ basis

            # The basis sums to 1, so the derivatives sum to the value.
            return Derivatives(jacobian.sum(axis=0), jacobian, curvature)

        return evaluate

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        panels, hazard = self._at_nodes(params)
        edges, gauss, _ = self._grid(panels)
        inner = hazard[:-2].reshape(gauss.shape)
        first, last = hazard[-2:]
        running = np.append(0.0, np.cumsum((gauss * inner).sum(axis=1)))
        powers = PARTIAL.T @ inner.T

        def until(times: Floats) -> Floats:
            inside = np.clip(times, edges[0], edges[-1])
            panel, share, width = _locate(edges, panels, inside)
            part = share * width * polynomial.polyval(share, powers[:, panel], tensor=False)
            return running[panel] + part + (times - inside) * np.where(times < inside, first, last)

        return until(stop) - until(start if start.any() else np.zeros(1))

    def _at_nodes(self, params: Floats) -> tuple[int, Floats]:
        """The number of panels that these coefficients need, and the hazard on that grid."""
        steepest = self._degree * np.abs(np.diff(params)).max(initial=0.0)
        panels = next((p for p in _PANELS if steepest <= _MAX_CHANGE * p), _PANELS[-1])
        hazard = np.exp(self._grid(panels).basis @ params)
        if steepest > 5 * _MAX_CHANGE * panels:  # no value is better than a wrong one
            hazard *= np.nan
        return panels, hazard

    def _grid(self, panels: int) -> _Grid:
        if panels not in self._grids:
            steps = np.arange((len(self._knots) - 1) * panels + 1) / panels
            edges = np.interp(steps, np.arange(len(self._knots)), self._knots)
            half = np.diff(edges)[:, None] / 2
            nodes = np.append(edges[:-1, None] + half * (NODES + 1), edges[[0, -1]])
            self._grids[panels] = _Grid(edges, half * WEIGHTS, self._basis(nodes))
        return self._grids[panels]


def _locate(edges: Floats, panels: int, times: Floats) -> tuple[Ints, Floats, Floats]:
    """The panel of each time within the edges, the share of it that has passed, and its width."""
    position = np.interp(times, edges[::panels], np.arange(0, len(edges), panels))
    panel = np.minimum(position.astype(np.intp), len(edges) - 2)
    width = np.diff(edges)[panel]
    return panel, (times - edges[panel]) / width, width


def _combination(edges: Floats, panels: int, start: Floats, stop: Floats) -> sparse.csr_array:
    """Each integral, as weights on [the hazard at the nodes, its integral up to each edge]."""
    nodes = (len(edges) - 1) * ORDER + 2
    ends = [(stop, 1.0), (start, -1.0)] if start.any() else [(stop, 1.0)]
    reaches_flat_end = any(times.min() < edges[0] or times.max() > edges[-1] for times, _ in ends)
    entries_per_end = ORDER + 2 if reaches_flat_end else ORDER + 1
    weights = np.empty((len(ends), entries_per_end, len(stop)))
    columns = np.empty(weights.shape, dtype=np.int32)
    for (times, sign), weight, column in zip(ends, weights, columns, strict=True):
        inside = np.clip(times, edges[0], edges[-1])
        panel, share, width = _locate(edges, panels, inside)
        powers = polynomial.polyvander(share, ORDER - 1).T
        np.multiply(PARTIAL @ powers, sign * share * width, out=weight[:ORDER])
        column[:ORDER] = panel * ORDER + np.arange(ORDER, dtype=np.int32)[:, None]
        weight[ORDER] = sign
        column[ORDER] = nodes + panel
        if reaches_flat_end:
            weight[-1] = sign * (times - inside)
            column[-1] = nodes - 2 + (times > edges[0])
    size = weights.size // len(stop)
    data = weights.reshape(size, -1).T.ravel()
    indices = columns.reshape(size, -1).T.ravel()
    starts = np.arange(0, weights.size + 1, size, dtype=np.int32)
    return sparse.csr_array((data, indices, starts), shape=(len(stop), nodes + len(edges)))
