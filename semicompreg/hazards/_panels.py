"""Integrals of a function of time over very many spans, from its values on one grid of panels.

Within a panel, the integral from time 0 is a polynomial. The times are sorted into batches that
each lie in one panel, so that one stack of matrix products evaluates all their polynomials.
"""

import numpy as np
from numpy.polynomial import legendre, polynomial

from semicompreg._util._types import Floats, Ints, Mask

#: The nodes in a panel.
_ORDER = 10
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
#: The functions of a time that a table's coefficients multiply: the time elapsed in its panel times
#: each power of its position there, the constant 1, and the time's mark.
_CONSTANT, _MARK, _TERMS = _ORDER, _ORDER + 1, _ORDER + 2


def _running_means() -> Floats:
    """From the values at the nodes to the polynomial in x that gives their mean over (-1, x)."""
    lagrange = np.linalg.inv(polynomial.polyvander(_NODES, _ORDER - 1))
    integrals = polynomial.polyint(lagrange, lbnd=-1)
    return np.column_stack([polynomial.polydiv(column, [1, 1])[0] for column in integrals.T])


_MEANS = _running_means()


class Panels:
    """Equal panels between each two knots. Outside the knots a function keeps its end value.

    Those two stretches count as panels as well, with all their nodes at the end.
    """

    def __init__(self, knots: Floats, per_interval: int) -> None:
        self._knots = knots
        self._numbers = per_interval * np.arange(len(knots), dtype=float)
        edges = np.interp(np.arange(self._numbers[-1] + 1), self._numbers, knots)
        half = np.diff(edges)[:, None] / 2
        inner = edges[:-1, None] + half * (_NODES + 1)
        #: Panels x nodes.
        self.nodes = np.vstack([np.full(_ORDER, edges[0]), inner, np.full(_ORDER, edges[-1])])
        self._gauss = np.vstack([edges[0] / 2, half, 0.0]) * _WEIGHTS
        self._lefts = np.append(0.0, edges)
        self._scales = np.concatenate([[0.0], 1 / half[:, 0], [0.0]])

    def locate(self, times: Floats) -> Ints:
        """The panel of each time."""
        return np.interp(times, self._knots, self._numbers + 1, left=0).astype(np.intp)

    def within(self, panel: Ints, times: Floats) -> tuple[Floats, Floats]:
        """The time elapsed in each one's panel, and its position there from -1 to 1."""
        elapsed = times - self._lefts.take(panel)
        # The last panel has no end, and a scale of 0.
        return elapsed, np.minimum(elapsed, self._knots[-1]) * self._scales.take(panel) - 1

    def table(self, values: Floats, at_marks: Floats | float = 0.0) -> Floats:
        """The coefficients of some functions' integrals, as panels x terms x functions.

        ``values`` is panels x nodes x functions. ``at_marks`` is added to the marked spans.
        """
        table = np.empty((len(values), _TERMS, values.shape[2]))
        np.matmul(_MEANS, values, out=table[:, :_ORDER])
        whole = (self._gauss[:, None] @ values)[:-1, 0]
        table[0, _CONSTANT] = 0.0
        np.cumsum(whole, axis=0, out=table[1:, _CONSTANT])
        table[:, _MARK] = at_marks
        return table

    def on_nodes(self, totals: Floats) -> Floats:
        """The transpose of ``table``: from weights on panels x terms to weights on the nodes."""
        weights = totals[:, :_ORDER] @ _MEANS
        later = totals[:0:-1, _CONSTANT].cumsum()[::-1]
        weights[:-1] += self._gauss[:-1] * later[:, None]
        return weights

    def integral(self, values: Floats, times: Floats) -> Floats:
        """The integral from 0 to each time of one function, whose values are panels x nodes."""
        coefficients = np.ascontiguousarray(self.table(values[:, :, None])[:, :, 0].T)
        panel = self.locate(times)
        elapsed, position = self.within(panel, times)
        total = coefficients[_ORDER - 1].take(panel, mode="clip")
        for power in range(_ORDER - 2, -1, -1):
            total *= position
            total += coefficients[power].take(panel, mode="clip")
        return coefficients[_CONSTANT].take(panel) + elapsed * total


class BatchedSpans:
    """Some spans (start, stop], laid out so that their integrals are quick to read from a table."""

    def __init__(self, panels: Panels, start: Floats, stop: Floats, marked: Mask | None) -> None:
        late = np.flatnonzero(start)
        times = np.concatenate([stop, start[late]]) if len(late) else stop
        self._count = len(panels.nodes)
        self._panel_of_batch, width, places = _in_batches(panels.locate(times), self._count)
        self._stops = places[: len(stop)]
        self._late, self._starts = late, places[len(stop) :]

        # The places that only fill up a batch are at the first node of its panel.
        in_order = np.repeat(panels.nodes[self._panel_of_batch, :1], width, axis=1)
        in_order.ravel()[places] = times
        elapsed, position = panels.within(self._panel_of_batch[:, None], in_order)
        terms = np.empty((_TERMS, *in_order.shape))
        terms[0] = elapsed
        for power in range(1, _ORDER):
            np.multiply(terms[power - 1], position, out=terms[power])
        terms[_CONSTANT] = 1.0
        terms[_MARK] = 0.0
        if marked is not None:
            terms[_MARK].ravel()[self._stops] = marked
        #: Batches x terms x times.
        self._terms = terms.transpose(1, 0, 2)
        self._cells = (_TERMS * self._panel_of_batch[:, None] + np.arange(_TERMS)).ravel()

    def read(self, table: Floats) -> Floats:
        """The integrals, as functions x spans."""
        batches, _, width = self._terms.shape
        until = np.empty((table.shape[2], batches * width))
        coefficients = table.take(self._panel_of_batch, axis=0).transpose(0, 2, 1)
        by_batch = until.reshape(len(until), batches, width).transpose(1, 0, 2)
        np.matmul(coefficients, self._terms, out=by_batch)
        integrals = until.take(self._stops, axis=1, mode="clip")
        if len(self._late) == len(self._stops):
            integrals -= until.take(self._starts, axis=1, mode="clip")
        elif len(self._late):
            for integral, row in zip(integrals, until, strict=True):
                integral[self._late] -= row.take(self._starts)
        return integrals

    def totals(self, weights: Floats) -> Floats:
        """The transpose of ``read``: from weights on the spans to weights on panels x terms."""
        batches, _, width = self._terms.shape
        in_order = np.zeros(batches * width)
        in_order[self._stops] = weights
        if len(self._late):
            in_order[self._starts] = -weights[self._late]
        of_batches = self._terms @ in_order.reshape(batches, width, 1)
        totals = np.bincount(self._cells, of_batches.ravel(), self._count * _TERMS)
        return totals.reshape(self._count, _TERMS)


def _in_batches(panel: Ints, count: int) -> tuple[Ints, int, Ints]:
    """Each batch's panel, the size of a batch, and each time's place among all the batches'."""
    sizes = np.bincount(panel, minlength=count)
    # Small batches take many products, and large ones much filling up.
    width = 8 * int(np.clip(np.sqrt(len(panel) / count) / 2, 1, 32))
    batches = -(-sizes // width)
    filling = batches * width - sizes
    # NumPy sorts small whole numbers in linear time.
    order = np.argsort(panel.astype(np.min_scalar_type(count)), kind="stable")
    places = np.empty(len(panel), dtype=np.intp)
    places[order] = np.arange(len(panel)) + np.repeat(filling.cumsum() - filling, sizes)
    return np.repeat(np.arange(count), batches), width, places
