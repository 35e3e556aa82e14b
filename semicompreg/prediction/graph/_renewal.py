"""The flow of probability where clocks are reset, from the Markov renewal equations.

With f the rate of entry into a state, and S(s, t) the chance of staying there from s to t,

    in the state at t = int f(s) S(s, t) ds,      gone by t = int f(s) (1 - S(s, t)) ds.

f is a polynomial on each panel of a mesh, and the equations hold at the panel's nodes. The
integrals have pieces of their own, graded in the length of stay, so a panel can be far longer than
a stay. The rate of leaving is the derivative of the second integral, so no probability is lost in
any number of cycles. The hazards themselves only divide that rate among the exits.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semicompreg._util._types import Floats, Ints
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import Move, OpenMoves, solve_panel
from semicompreg.prediction.graph._panels import (
    DERIVATIVE,
    INTEGRAL,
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

    #: Panels x 3: where its pieces begin, where those in earlier panels begin, and where they end.
    limits: Ints
    #: For each piece: the node that it serves, its time, and the panel of the entries.
    node: Ints
    time: Floats
    panel: Ints
    #: Pieces x points.
    stay: Floats
    weight: Floats
    #: Pieces x points x nodes.
    basis: Floats
    #: The pieces that begin at a stay of 0.
    shortest: Ints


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
    parts, limits = [], []
    count = 0
    for j, times in enumerate(node_times(mesh)):
        shortest = len(edges) - needed[j].sum() - fineness
        lengths = edges[max(shortest, 0) :]
        lengths = np.interp(
            np.arange(len(lengths) * fineness) / fineness, np.arange(len(lengths)), lengths
        )
        # Recent entries are placed by the stay and earlier ones by the time, to keep their digits.
        recent = np.minimum(np.r_[0.0, lengths, np.inf], widths[j] * NODES[:, None])
        earlier = np.hstack([np.tile(mesh[: j + 1], (ORDER, 1)), times[:, None] - lengths])
        limits.append([count])
        for cuts in (recent, np.sort(earlier.clip(0.0, mesh[j]), axis=1)):
            node, place = np.nonzero(np.diff(cuts, axis=1) > 0)
            low, high = cuts[node, place], cuts[node, place + 1]
            parts.append(
                (node, np.full(len(node), j), low, high, np.full(len(node), cuts is recent))
            )
            count += len(node)
            limits[-1].append(count)
    node, node_panel, low, high, is_recent = map(np.concatenate, zip(*parts, strict=True))
    time = node_times(mesh)[node_panel, node]
    points = low[:, None] + (high - low)[:, None] * _GAUSS
    panel = np.where(is_recent, node_panel, np.searchsorted(mesh, low, side="right") - 1)
    by_stay = is_recent[:, None]
    width = widths[panel, None]
    place = np.where(
        by_stay, NODES[node, None] - points / width, (points - mesh[panel, None]) / width
    )
    return EntryRules(
        limits=np.array(limits),
        node=node,
        time=time,
        panel=panel,
        stay=np.where(by_stay, points, time[:, None] - points),
        weight=(high - low)[:, None] * _WEIGHTS,
        basis=basis(place),
        shortest=np.flatnonzero(is_recent & (low == 0)),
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
    """A move's cumulative hazards and weighted hazards, each as functions x pieces x points."""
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
    return cumulative, rate


def _shares(amounts: Floats) -> Floats:
    amounts = np.maximum(amounts, 1e-300)
    return amounts / amounts.sum(axis=0)


def _first_stay(
    exits: list[Move], curves: list[Curve], risks: list[Floats], mesh: Floats
) -> tuple[Floats, Floats]:
    """The chance that the first stay goes on, as rows x panels x nodes, and each exit's rate."""
    times = node_times(mesh)
    shape = -1, *times.shape
    clocks = [(move.number, move.clock, move.clock + times.ravel()) for move in exits]
    total = np.sum(
        [risks[k] @ curves[k].cumulative(start, stop) for k, start, stop in clocks], axis=0
    )
    total = total.reshape(shape)
    before = np.concatenate([0 * total[:, :1, -1:], total[:, :-1, -1:]], axis=1)
    gone = -np.exp(-before) * np.expm1(np.minimum(before - total, 0.0))
    rates = np.array([(risks[k] @ curves[k].rate(stop)).reshape(shape) for k, _, stop in clocks])
    return np.exp(-total), _shares(rates) * (gone @ DERIVATIVE.T / np.diff(mesh)[:, None])


def _integrals(
    pieces: EntryRules, j: int, kernels: list[Kernel], risks: list[Floats], inflow: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """At panel j's nodes: those present, those gone, each exit's rate, and its usual share.

    The first three are linear in the panel's own inflow. They are nodes x (nodes + 1) x rows, with
    the part that is due to earlier panels last.
    """
    first, middle, last = pieces.limits[j]
    of_panel = slice(first, last)
    recent = (middle - first) * ORDER
    rows = inflow.shape[-1]
    risk = np.hstack(risks).T
    cumulative, rate = (
        np.concatenate([part[:, of_panel] for part in parts])
        for parts in zip(*kernels, strict=True)
    )
    # For the plain integral and then each hazard's: (1 + functions) x nodes x points.
    weights = np.concatenate([pieces.weight[None, of_panel], rate])[:, None]
    weights = weights * (pieces.node[of_panel] == np.arange(ORDER)[:, None])[..., None]
    weights = weights.reshape(len(weights), ORDER, -1)
    lost = np.expm1(np.dot(-cumulative.reshape(len(risk), -1).T, risk))
    staying = lost + 1
    earlier = (pieces.basis[middle:last] @ inflow[pieces.panel[middle:last]]).reshape(-1, rows)
    moments = weights[:, :, None, :recent] * pieces.basis[first:middle].reshape(-1, ORDER).T

    def integrate(values: Floats, part: slice) -> Floats:
        now = np.tensordot(moments[part], values[:recent], 1)
        before = np.tensordot(weights[part, :, recent:], values[recent:] * earlier, 1)
        return np.concatenate([now, before[:, :, None]], axis=2)

    gone = -integrate(lost, slice(1))[0]
    if len(risks) == 1:
        return integrate(staying, slice(1))[0], gone, 0 * gone[None], np.ones((1, ORDER, rows))
    integrals = integrate(staying, slice(None))
    exits = np.cumsum([0] + [exit_risk.shape[1] for exit_risk in risks[:-1]])
    # If no one survives even the shortest stay in the rule, the hazards alone give the shares.
    usual = np.tensordot(weights[1:], staying, 1) + 1e-250 * weights[1:].sum(axis=2)[..., None]
    usual = np.add.reduceat(usual * risk[:, None], exits)
    exit_rates = np.add.reduceat(integrals[1:] * risk[:, None, None], exits)
    return integrals[0], gone, exit_rates, _shares(usual)


def renewal_flow(
    open_moves: OpenMoves,
    curves: list[Curve],
    risks: list[Floats],
    mesh: Floats,
    pieces: dict[int, EntryRules],
    kernels: dict[int, Kernel],
) -> tuple[Floats, Floats]:
    """The flow, from each entered state's pieces and the kernels of its exits.

    It returns the probabilities at each panel's left end and nodes, as panels x points x rows x
    states, and the rate of entry into each state at the end of the mesh, as rows x states.
    """
    rows = len(risks[0])
    live = open_moves.entered
    widths = np.diff(mesh)
    inflow = np.zeros((open_moves.size, len(widths), ORDER, rows))
    values = np.zeros((len(widths), ORDER + 1, rows, open_moves.size))
    staying, leaving = _first_stay(open_moves.exits(open_moves.state), curves, risks, mesh)
    for move, rate in zip(open_moves.exits(open_moves.state), leaving, strict=True):
        inflow[move.target] += rate.transpose(1, 2, 0)
    left = np.zeros((open_moves.size, rows))
    for j, width in enumerate(widths):
        system = np.zeros((rows, len(live), ORDER, len(live), ORDER))
        totals, onward = [], []
        for i, state in enumerate(live):
            numbers = [move.number for move in open_moves.exits(state)]
            present, gone, rates, shares = _integrals(
                pieces[state],
                j,
                kernels=[kernels[k] for k in numbers],
                risks=[risks[k] for k in numbers],
                inflow=inflow[state],
            )
            totals.append((present, gone[-1].copy()))
            gone[:, -1] -= left[state]
            missed = np.tensordot(DERIVATIVE / width, gone, 1) - rates.sum(axis=0)
            rates += shares[:, :, None] * missed
            for move, rate in zip(open_moves.exits(state), rates, strict=True):
                inflow[move.target, j] += rate[:, -1]
                if move.target in live:
                    system[:, live.index(move.target), :, i] -= rate[:, :-1].transpose(2, 0, 1)
                else:
                    onward.append((move, rate[:, :-1]))
        inflow[live, j] = solve_panel(system, inflow[live, j].transpose(2, 0, 1)).transpose(1, 2, 0)
        for move, rate in onward:
            inflow[move.target, j] += (rate * inflow[move.source, j]).sum(axis=1)
        values[j, 1:] = values[j - 1, -1] + (width * INTEGRAL @ inflow[:, j]).transpose(1, 2, 0)
        for state, (present, gone) in zip(live, totals, strict=True):
            entering = inflow[state, j]
            values[j, 1:, :, state] = (present[:, :-1] * entering).sum(axis=1) + present[:, -1]
            left[state] = (gone[:-1] * entering).sum(axis=0) + gone[-1]
    values[:, 1:, :, open_moves.state] += staying.transpose(1, 2, 0)
    values[0, 0, :, open_moves.state] = 1.0
    values[1:, 0] = values[:-1, -1]
    return values, inflow[:, -1, -1].T
