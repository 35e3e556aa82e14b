"""The cells of time over which those who enter a state at one moment are followed.

What becomes of someone is smooth in the time at which they enter a state. So all the entries within
a panel of time are shared among a few *cohorts*, by the weights of polynomial interpolation. Cells
come in pairs of equal width, for Simpson's rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semicompreg._util._times import just_before
from semicompreg._util._types import Floats

_ROOTS, _AREAS = legendre.leggauss(3)
#: At a fineness of 1, the widths of a pair of cells and of a panel, in years.
_PAIR, _PANEL = 1.0, 12.0


class EntryPanels(NamedTuple):
    """Where cohorts enter."""

    edges: Floats
    #: For each panel, 2 if its cohorts crowd towards its end, and else 1. They do before a time
    #: that is asked for, since a hazard may be unbounded just after entry.
    powers: Floats
    order: int

    @classmethod
    def of(
        cls, start: float, times: Floats, breaks: Floats, year: float, fineness: float
    ) -> "EntryPanels":
        ends = np.union1d(times, breaks[breaks < times[-1]])
        ends = ends[ends > start]
        if (
            ends[0] > start + _PANEL * year
        ):  # the frailest move early, and their hazards change fast
            ends = np.append(start + _PANEL * year / 3, ends)
        edges, powers = [np.array([start])], []
        for low, high in zip([start, *ends], ends, strict=False):
            width = min(_PANEL * year, (high - start) / 2) / fineness
            count = int(np.ceil((high - low) / width - 1e-9)) or 1
            edges.append(np.linspace(low, high, count + 1)[1:])
            powers += [1.0] * (count - 1) + [2.0 if high in times else 1.0]
        order = 3 + int(np.log2(fineness))
        return cls(np.concatenate(edges), np.array(powers), order)

    @property
    def entries(self) -> Floats:
        """The cohorts' times, panel by panel."""
        before_end = ((1 + legendre.leggauss(self.order)[0]) / 2) ** self.powers[:, None]
        return (self.edges[1:, None] - np.diff(self.edges)[:, None] * before_end).ravel()

    def shares(self, edges: Floats) -> Floats:
        """Cells x cohorts: how those who enter within each cell are shared.

        The density of entries is taken as linear over each pair, which lies within one panel.
        """
        low, high = edges[:-2:2, None], edges[2::2, None]
        panel = np.searchsorted(self.edges[1:-1], edges[1::2])
        end, width = self.edges[panel + 1, None], np.diff(self.edges)[panel, None]
        power = self.powers[panel, None]
        # The integral over a pair is in the variable of the panel's polynomials.
        first, last = (((end - time) / width).clip(0, 1) ** (1 / power) for time in (low, high))
        place = first + (last - first) * (1 + _ROOTS) / 2
        weights = _AREAS * place ** (power - 1)
        weights /= weights.sum(axis=1, keepdims=True)
        tilt = 4 * ((end - width * place**power - low) / (high - low)).clip(0, 1) - 2
        nodes = legendre.legvander(legendre.leggauss(self.order)[0], self.order - 1)
        basis = legendre.legvander(2 * place - 1, self.order - 1) @ np.linalg.inv(nodes)
        tilt -= (weights * tilt).sum(axis=1, keepdims=True)
        shares = np.zeros((len(panel), 2, len(self.powers), self.order))
        for half, sign in enumerate((-1, 1)):
            of_half = np.einsum("pq,pqa->pa", weights * (1 + sign * tilt), basis)
            shares[np.arange(len(panel)), half, panel] = of_half
        return shares.reshape(len(edges) - 1, -1)


def common_edges(
    start: float, horizon: float, fixed: Floats, year: float, fineness: float
) -> Floats:
    """The edges of pairs that all cohorts share, up to the last of the ``fixed`` times.

    They are evenly spaced up to the ``horizon``, beyond which hardly anyone lives.
    """
    span = fixed.max() - start
    even = min(span, horizon - start)
    step = min(_PAIR * year, even / 8) / fineness
    beyond = np.geomspace(even, span, int(8 * fineness * np.log(span / even)) + 2)
    return np.append(start + np.append(np.arange(0, even, step), beyond[:-1]), fixed)


def cohort_edges(
    entry: float, edges: Sequence[Floats], *, shortest: float, longest: float, ratio: float
) -> Floats:
    """The edges of a cohort's cells: those given, and more whose distances grow from its entry."""
    end = edges[0].max()
    count = int(np.log(longest / (ratio - 1) / shortest) / np.log(ratio)) + 1
    graded = entry + shortest * ratio ** np.arange(count)
    pairs = np.unique(np.concatenate([[entry], graded, *edges]).clip(entry, end))
    pairs = pairs[np.append(np.diff(pairs) > 1e-13 * pairs[1:], True)]
    return np.insert(pairs, np.arange(1, len(pairs)), (pairs[:-1] + pairs[1:]) / 2)


def at_times(edges: Floats, times: Floats) -> Floats:
    """Edges x times: the weights that read a cohort's values at each time after its entry."""
    readout = np.zeros((len(edges), len(times)))
    later = np.flatnonzero(times >= just_before(edges[0]))
    readout[np.searchsorted(edges, just_before(times[later])), later] = 1.0
    return readout


def up_to_times(edges: Floats, times: Floats, discounts: Floats) -> Floats:
    """Edges x times: the weights of the integral up to each time, with each edge's discount."""
    widths = np.diff(edges[::2])[:, None] / 6 * (edges[1::2, None] < times)
    readout = np.zeros((len(edges), len(times)))
    readout[:-2:2] += widths
    readout[1::2] += 4 * widths
    readout[2::2] += widths
    return readout * discounts[:, None]
