"""Rules for the integrals over the time of entry into a state, at each node of a mesh.

Their pieces are graded in the length of stay, so a panel can be far longer than a stay.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from semicompreg._util._types import Floats, Ints
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import Move
from semicompreg.prediction.graph._panels import (
    NODES,
    ORDER,
    basis,
    node_times,
)

_GAUSS, _WEIGHTS = (np.array(legendre.leggauss(ORDER)) + np.array([[1], [0]])) / 2
#: The most points at which a hazard is evaluated at once.
_POINTS = 100_000


class EntryRules(NamedTuple):
    """Gauss' rules over the times of entry into a state, for every node of a mesh."""

    #: For each piece: the time of the node that it serves.
    time: Floats
    #: Pieces x points.
    stay: Floats
    weight: Floats
    #: The pieces that begin at a stay of 0.
    shortest: Ints
    #: Nodes x points: sums the points that serve each node.
    by_node: sparse.csc_array
    #: Points x nodes: from a rate of entry at the nodes to that at the points.
    at_points: sparse.csr_array
    #: (Nodes x nodes) x points: the sum for each node, as weights on the rate at each node.
    by_both_nodes: sparse.csc_array


#: A transition's cumulative hazard over each stay, and its hazard at the end times the weight.
Kernel = tuple[Floats, Floats]


def _stay_edges(exits: list[Move], curves: list[Curve], risks: list[Floats], span: float) -> Floats:
    """Lengths of stay, so close that no cumulative hazard grows much between two that matter."""
    resetting = [move.number for move in exits if move.resets]
    cuts = [curves[k].hazard.breaks for k in resetting]
    edges = np.unique(np.concatenate([span * 0.25 ** np.arange(60), *cuts]))
    edges = edges[(edges > 0) & (edges <= span)]
    if not resetting:
        return edges
    for _ in range(8):
        cumulative = np.array([risks[k] @ curves[k].cumulative(0.0, edges) for k in resetting])
        before, after = cumulative[..., :-1], cumulative[..., 1:]
        steep = (after > 4.5 * before) & (after > 0.02) & (before.sum(axis=0) < 25)
        if not steep.any():
            break
        edges = np.union1d(edges, np.sqrt(edges[:-1] * edges[1:])[steep.any(axis=(0, 1))])
    return edges


def _pieces(mesh: Floats, edges: Floats, needed: Ints, fineness: int) -> list[np.ndarray]:
    """For each piece: the panel and the node that it serves, its ends, and whether it is recent.

    In each panel, so many of the longest ``edges`` are ``needed``. Entries within the node's own
    panel are recent, and are placed by the stay. Earlier ones are placed by the time, so that both
    keep their digits.
    """
    shortest = np.maximum(len(edges) - needed - fineness, 0)
    steps = np.arange(shortest.min() * fineness, len(edges) * fineness) / fineness
    lengths = np.interp(steps, np.arange(len(edges)), edges) * (steps >= shortest[:, None])
    # Panels x nodes x cuts.
    into_panel = (np.diff(mesh)[:, None] * NODES)[..., None]
    ends = np.zeros_like(into_panel), np.minimum(lengths[:, None], into_panel), into_panel
    recent = np.concatenate(ends, axis=2)
    all_edges = np.broadcast_to(mesh, (len(mesh) - 1, ORDER, len(mesh)))
    earlier = np.concatenate([all_edges, node_times(mesh)[..., None] - lengths[:, None]], axis=2)
    earlier = np.sort(earlier.clip(0.0, mesh[:-1, None, None]), axis=2)
    parts = []
    for cuts in (recent, earlier):
        is_piece = np.diff(cuts, axis=2) > 0
        panel, node, _ = np.nonzero(is_piece)
        low, high = cuts[..., :-1][is_piece], cuts[..., 1:][is_piece]
        parts.append((panel, node, low, high, np.full(len(node), cuts is recent)))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def cut_pieces(
    exits: list[Move], curves: list[Curve], risks: list[Floats], mesh: Floats, fineness: int
) -> EntryRules:
    """The rules that suit the rows of ``risks``, with each range of stays in ``fineness`` parts."""
    edges = _stay_edges(exits, curves, risks, mesh[-1])
    widths = np.diff(mesh)
    # Short stays need no edges while hardly anyone leaves, unless the hazard is unbounded or jumps.
    cumulative = np.zeros((len(widths), len(edges)))
    needed = np.zeros(cumulative.shape, dtype=bool)
    ends, stays = (values.ravel() for values in np.broadcast_arrays(mesh[1:, None], edges))
    for move in exits:
        curve = curves[move.number]
        highest = np.abs(risks[move.number]).max(axis=0)
        cumulative += (highest @ _over_stays(move, curve, ends, stays)[0]).reshape(cumulative.shape)
        if move.resets:
            needed |= edges >= curve.hazard.breaks[curve.hazard.breaks > 0].min(initial=np.inf)
            needed |= curve.hazard.singular & (edges > widths[:, None] / 20)
    needed |= cumulative > 0.02
    node_panel, node, low, high, is_recent = _pieces(mesh, edges, needed.sum(axis=1), fineness)
    time = node_times(mesh)[node_panel, node]
    points = low[:, None] + (high - low)[:, None] * _GAUSS
    panel = np.where(is_recent, node_panel, np.searchsorted(mesh, low, side="right") - 1)
    by_stay = is_recent[:, None]
    width = widths[panel, None]
    place = np.where(
        by_stay, NODES[node, None] - points / width, (points - mesh[panel, None]) / width
    )
    size, count = len(widths) * ORDER, points.size
    served = (node_panel * ORDER + node).repeat(ORDER)
    entered = (panel * ORDER).repeat(ORDER)[:, None] + np.arange(ORDER)
    polynomials, starts = basis(place).ravel(), np.arange(count + 1) * ORDER
    return EntryRules(
        time=time,
        stay=np.where(by_stay, points, time[:, None] - points),
        weight=(high - low)[:, None] * _WEIGHTS,
        shortest=np.flatnonzero(is_recent & (low == 0)),
        by_node=sparse.csc_array((np.ones(count), served, np.arange(count + 1)), (size, count)),
        at_points=sparse.csr_array((polynomials, entered.ravel(), starts), (count, size)),
        by_both_nodes=sparse.csc_array(
            (polynomials, (served[:, None] * size + entered).ravel(), starts), (size**2, count)
        ),
    )


def _over_stays(move: Move, curve: Curve, end: Floats, stay: Floats) -> tuple[Floats, Floats]:
    """The cumulative hazard over stays that last until ``end``, and the hazard then."""
    if move.resets:
        return curve.cumulative(0.0, stay), curve.rate(stay)
    end = move.clock + end
    rate = curve.rate(end)
    cumulative = curve.cumulative(np.maximum(end - stay, 0.0), end)
    # The subtraction loses a stay that is very short beside the time on the clock.
    return np.where(stay < 1e-8 * end, rate * stay, cumulative), rate


def kernel_of(move: Move, curve: Curve, pieces: EntryRules) -> Kernel:
    """A move's cumulative hazards and weighted hazards, each as points x functions."""
    end, stay = pieces.time.repeat(ORDER), pieces.stay.ravel()
    parts = [slice(first, first + _POINTS) for first in range(0, len(stay), _POINTS)]
    values = np.concatenate(
        [_over_stays(move, curve, end[part], stay[part]) for part in parts], axis=2
    )
    cumulative, rate = values.reshape(2, -1, *pieces.stay.shape)
    rate *= pieces.weight
    if move.resets:  # Gauss' rule misses part of a hazard that is unbounded at 0
        first = pieces.shortest
        whole = curve.cumulative(0.0, pieces.weight[first].sum(axis=1))
        rate[:, first] *= (whole / np.maximum(rate[:, first].sum(axis=2), 1e-300))[..., None]
    return cumulative.reshape(len(rate), -1).T, rate.reshape(len(rate), -1).T
