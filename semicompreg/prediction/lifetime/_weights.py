"""Integrals of a solver's answers against a discount, and against a life table's survival.

The answers are smooth in time, so they are found at a few nodes and taken as polynomials between
the edges of some panels. The weights of the nodes carry all that is rough or differs by row.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semicompreg._util._types import Floats, Mask
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.prediction._estimands import annuity

_ORDER = 8
_ROOTS, _AREAS = legendre.leggauss(_ORDER)
#: Legendre coefficients from the values at a panel's nodes.
_COEFFICIENTS = np.linalg.inv(legendre.legvander(_ROOTS, _ORDER - 1))
#: The weights are summed over cells: so many in a panel, and in a year of a life table.
_IN_PANEL, _IN_YEAR = 8, 4
_CELL_ROOTS, _CELL_AREAS = legendre.leggauss(3)


class TimePanels(NamedTuple):
    """Stretches of the time since the start."""

    edges: Floats

    @property
    def nodes(self) -> Floats:
        """Those of each panel in turn."""
        return (self.edges[:-1, None] + np.outer(np.diff(self.edges), _ROOTS + 1) / 2).ravel()

    def _by_panel(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, _ORDER)

    def means(self, values: Floats) -> Floats:
        """Each panel's mean, from values with the nodes on their last axis."""
        return self._by_panel(values) @ _AREAS / 2

    def roughness(self, values: Floats) -> Floats:
        """The size of the two highest terms in each panel."""
        return np.abs(self._by_panel(values) @ _COEFFICIENTS[-2:].T).sum(axis=-1)

    def halved(self, chosen: Mask) -> "TimePanels":
        """The first panel is graded, since an answer may be a power of time there."""
        edges = [self.edges, ((self.edges[:-1] + self.edges[1:]) / 2)[chosen]]
        if chosen[0]:
            edges.append(self.edges[1] * np.array([1 / 6, 1 / 24]))
        return TimePanels(np.unique(np.concatenate(edges)))

    def basis(self, spans: Floats) -> Floats:
        """Spans x nodes: the weights that interpolate the nodes' values."""
        panel = np.searchsorted(self.edges[1:-1], spans)
        place = 2 * (spans - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        basis = np.zeros((len(spans), len(self.edges) - 1, _ORDER))
        basis[np.arange(len(spans)), panel] = legendre.legvander(place, _ORDER - 1) @ _COEFFICIENTS
        return basis.reshape(len(spans), -1)


class FineCells:
    """A fine division of some panels, in which each of the ``spans`` ends a cell."""

    def __init__(self, panels: TimePanels, spans: Floats, year: float | None) -> None:
        """``year`` is its length, where a life table must be followed."""
        edges = [np.linspace(panels.edges[:-1], panels.edges[1:], _IN_PANEL + 1).ravel(), spans]
        if year is not None:
            edges.append(np.arange(0, panels.edges[-1], year / _IN_YEAR))
        self.edges = np.unique(np.concatenate(edges))
        half = np.diff(self.edges)[:, None] / 2
        #: Cells x points, and their weights in an integral over time.
        self.points = self.edges[:-1, None] + half * (_CELL_ROOTS + 1)
        self.widths = half * _CELL_AREAS
        self.ends = np.searchsorted(self.edges, spans)
        self._basis = panels.basis(self.points.ravel())

    def onto_nodes(self, masses: Floats) -> Floats:
        """Rows x spans x nodes: each node's weight in the sum of these masses up to each span."""
        masses = masses.reshape(len(masses), -1)
        stops = self.ends * len(_CELL_ROOTS)
        parts = [
            masses[:, first:last] @ self._basis[first:last]
            for first, last in zip([0, *stops], stops, strict=False)
        ]
        return np.cumsum(np.stack(parts, axis=1), axis=1)


class Weights:
    """For some rows, the weights of the nodes in integrals from the start to each span.

    They are rows x spans x nodes. Without a life table, one row serves for all.
    """

    def __init__(
        self, cells: FineCells, start: float, force: float, population: PopulationRates | None
    ) -> None:
        self._cells, self._force = cells, force
        self._at_edges = np.ones((1, len(cells.edges)))
        self._at_points = np.ones((1, *cells.points.shape))
        if population is not None:
            self._at_edges = np.exp(-population.cumulative(start, start + cells.edges[None]))
            self._at_points = np.exp(-population.cumulative(start, start + cells.points[None]))

    @property
    def survival(self) -> Floats:
        """Rows x spans: the population's survival."""
        return self._at_edges[:, self._cells.ends]

    @cached_property
    def of_time(self) -> Floats:
        """Against the discounted time that the population lives."""
        discounted = self._cells.widths * np.exp(-self._force * self._cells.points)
        return self._cells.onto_nodes(self._at_points * discounted)

    @cached_property
    def _deaths(self) -> Floats:
        """The population's deaths in each cell, shared among its points."""
        shares = self._at_points * _CELL_AREAS
        shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
        return -np.diff(self._at_edges)[..., None] * shares

    @cached_property
    def of_deaths(self) -> Floats:
        """Against the density of the population's deaths."""
        return self._cells.onto_nodes(self._deaths)

    def of_time_dead(self, spans: Floats) -> Floats:
        """The same, times the discounted time from each death to the end of these spans."""
        lived = self._cells.onto_nodes(self._deaths * annuity(self._cells.points, self._force))
        return self.of_deaths * annuity(spans, self._force)[:, None] - lived
