"""Integrals over many spans of a few hazards, from their values on one grid in log time."""

from itertools import pairwise
from typing import Self

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from semicompreg._types import Floats
from semicompreg.hazards._base import Window
from semicompreg.hazards._bspline import NODES, ORDER, PARTIAL, WEIGHTS

#: Where the panels' width changes, in log time from the end of the data, and that width.
_STRETCHES = [(-200, 4), (-40, 1), (-16, 0.25), (-7, 0.04), (0.5, 0.1), (3, 0.5), (60, None)]


class LogGrid:
    """A *table* has a hazard's value at each node, and then its integral up to each edge.

    Those integrals run from a pivot within the data. With late entry a hazard need not be
    integrable from 0, and a difference of two integrals from there would lose every digit.
    """

    def __init__(self, edges: Floats, pivot: float) -> None:
        self._pivot = int(np.searchsorted(edges, np.log(pivot)))
        self._edges, half = edges, np.diff(edges)[:, None] / 2
        self.times = np.exp(edges[:-1, None] + half * (NODES + 1)).ravel()
        self._gauss = half * WEIGHTS
        self.size = len(self.times) + len(edges)

    @classmethod
    def over(cls, window: Window, breaks: Floats, end: float) -> Self:
        """The edges do not depend on the ``end``, which only says how many are needed."""
        pairs = pairwise(_STRETCHES)
        steps = np.concatenate([np.arange(low, high, width) for (low, width), (high, _) in pairs])
        marks = np.append(np.linspace(window.first, window.last, 101)[1:], breaks[breaks > 0])
        edges = np.union1d(steps + np.log(window.last), np.log(marks))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-12]
        edges = edges[: np.searchsorted(edges, np.log(max(end, window.last))) + 1]
        return cls(edges, 0.9 * window.first + 0.1 * window.last)

    def table(self, values: Floats) -> Floats:
        """From values that have the nodes on their second axis, and the same shape otherwise."""
        values = values * self.times.reshape(-1, *[1] * (values.ndim - 2))
        panels = values.reshape(len(values), *self._gauss.shape, *values.shape[2:])
        whole = np.einsum("pq,lpq...->lp...", self._gauss, panels)
        before, after = np.split(whole, [self._pivot], axis=1)
        before = -np.cumsum(before[:, ::-1], axis=1)[:, ::-1]
        return np.hstack([values, before, np.zeros_like(whole[:, :1]), np.cumsum(after, axis=1)])

    def on_nodes(self, totals: Floats) -> Floats:
        """The transposed map: from weights on hazards x the table, to weights on the nodes."""
        before, _, after = np.split(totals[:, len(self.times) :], [self._pivot, self._pivot + 1], 1)
        panels = np.hstack([-np.cumsum(before, axis=1), np.cumsum(after[:, ::-1], axis=1)[:, ::-1]])
        whole = (self._gauss * panels[:, :, None]).reshape(len(totals), -1)
        return (totals[:, : len(self.times)] + whole) * self.times

    def spans(self, start: Floats, stop: Floats) -> sparse.csr_array:
        """Spans x the table. Each has the same number of entries."""
        weights, columns, edges = [], [], self._edges
        for times, sign in [(stop, 1.0), (start, -1.0)][: 1 + start.any()]:
            logs = np.log(times.clip(*np.exp(edges[[0, -1]])))
            panel = np.searchsorted(edges[1:-1], logs)
            width = np.diff(edges)[panel]
            share = (logs - edges[panel]) / width
            within = polynomial.polyvander(share, ORDER - 1) @ PARTIAL.T
            weights += [within * (sign * share * width)[:, None], np.full((len(times), 1), sign)]
            columns += [panel[:, None] * ORDER + np.arange(ORDER), len(self.times) + panel[:, None]]
        if not start.any():
            weights.append(np.full((len(stop), 1), -1.0))
            columns.append(np.full((len(stop), 1), len(self.times)))
        data, index = np.hstack(weights), np.hstack(columns)
        entries = data.ravel(), index.ravel(), data.shape[1] * np.arange(len(stop) + 1)
        return sparse.csr_array(entries, shape=(len(stop), self.size))
