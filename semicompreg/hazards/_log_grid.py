"""Integrals over many spans of a few hazards, from their values on one grid in log time."""

from itertools import pairwise
from typing import Self

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from semicompreg._util._types import Floats
from semicompreg.hazards._base import Window

ORDER = 5
NODES, WEIGHTS = legendre.leggauss(ORDER)
#: Row j: the polynomial in x that gives the mean of node j's Lagrange polynomial over (0, x).
PARTIAL = np.linalg.inv(polynomial.polyvander((NODES + 1) / 2, ORDER - 1)).T
PARTIAL /= np.arange(1, ORDER + 1)
#: Where the panels' width changes, in log time from the end of the data, and that width.
_STRETCHES = [(-200, 4), (-40, 1), (-16, 0.25), (-7, 0.1), (3, 0.5), (60, None)]


class LogGrid:
    """A *table* has a hazard's value at each node, and then its integral up to each edge.

    Those integrals run from a pivot within the data. With late entry a hazard need not be
    integrable from 0, and a difference of two integrals from there would lose every digit.
    """

    def __init__(self, edges: Floats, pivot: float) -> None:
        self._pivot = int(np.searchsorted(edges, np.log(pivot)))
        self._edges = edges
        half = np.diff(edges)[:, None] / 2
        self.times = np.exp(edges[:-1, None] + half * (NODES + 1)).ravel()
        self._gauss = half * WEIGHTS
        self.size = len(self.times) + len(edges)

    @classmethod
    def over(cls, window: Window, breaks: Floats, end: float) -> Self:
        """A grid that reaches ``end``. A later end adds edges, and moves none."""
        pairs = pairwise(_STRETCHES)
        steps = np.concatenate([np.arange(low, high, width) for (low, width), (high, _) in pairs])
        marks = np.append(np.linspace(window.first, window.last, 101)[1:], breaks[breaks > 0])
        edges = np.union1d(steps + np.log(window.last), np.log(marks))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-12]
        edges = edges[: np.searchsorted(edges, np.log(max(end, window.last))) + 1]
        return cls(edges, 0.9 * window.first + 0.1 * window.last)

    def table(self, values: Floats) -> Floats:
        """The table of these hazards. The nodes are on their first axis, and other axes stay."""
        count = len(self.times)
        table = np.zeros((self.size, values[0].size))
        np.multiply(values.reshape(count, -1), self.times[:, None], out=table[:count])
        whole = (self._gauss[:, None] @ table[:count].reshape(*self._gauss.shape, -1))[:, 0]
        totals = table[count:]
        pivot = self._pivot
        np.cumsum(-whole[:pivot][::-1], axis=0, out=totals[:pivot][::-1])
        np.cumsum(whole[pivot:], axis=0, out=totals[pivot + 1 :])
        return table.reshape(-1, *values.shape[1:])

    def on_nodes(self, totals: Floats) -> Floats:
        """The transpose of ``table``: from weights on its entries to weights on the nodes."""
        count = len(self.times)
        before, _, after = np.split(totals[count:], [self._pivot, self._pivot + 1])
        panels = np.vstack([-np.cumsum(before, axis=0), np.cumsum(after[::-1], axis=0)[::-1]])
        whole = (self._gauss[:, :, None] * panels[:, None]).reshape(count, -1)
        return (totals[:count] + whole) * self.times[:, None]

    def spans(self, start: Floats, stop: Floats) -> sparse.csr_array:
        """The matrix that turns a table into the integral over each (start, stop].

        Every row has the same number of entries.
        """
        edges = self._edges
        ends = [(stop, 1.0)]
        if start.any():
            ends.append((start, -1.0))
        weights, columns = [], []
        for times, sign in ends:
            logs = np.log(times.clip(*np.exp(edges[[0, -1]])))
            panel = np.searchsorted(edges[1:-1], logs)
            width = np.diff(edges)[panel]
            share = (logs - edges[panel]) / width
            within = polynomial.polyvander(share, ORDER - 1) @ PARTIAL.T
            # The part of the time's panel that has passed, and the integral up to that panel.
            weights.append(within * (sign * share * width)[:, None])
            columns.append(panel[:, None] * ORDER + np.arange(ORDER))
            weights.append(np.full((len(times), 1), sign))
            columns.append(len(self.times) + panel[:, None])
        if not start.any():  # every span starts at the first edge
            weights.append(np.full((len(stop), 1), -1.0))
            columns.append(np.full((len(stop), 1), len(self.times)))
        data, index = np.hstack(weights), np.hstack(columns)
        row_starts = data.shape[1] * np.arange(len(stop) + 1)
        return sparse.csr_array(
            (data.ravel(), index.ravel(), row_starts), shape=(len(stop), self.size)
        )
