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
from semicompreg.prediction.graph._flows import Course, Move, solve_panel
from semicompreg.prediction.graph._panels import (
    DERIVATIVE,
    INTEGRAL,
    NODES,
    ORDER,
    basis,
    node_times,
)

_GAUSS, _WEIGHTS = (np.array(legendre.leggauss(ORDER)) + np.array([[1], [0]])) / 2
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
    timed = [move.number for move in exits if move.resets]
    cuts = [curves[k].hazard.breaks for k in timed]
    edges = np.unique(np.concatenate([span * 0.25 ** np.arange(60), *cuts]))
    edges = edges[(edges > 0) & (edges <= span)]
    for _ in range(8 * bool(timed)):
        amounts = np.array([risks[k] @ curves[k].cumulative(0.0, edges) for k in timed])
        before, after = amounts[..., :-1], amounts[..., 1:]
        steep = (after > 4.5 * before) & (after > 0.02) & (before.sum(axis=0) < 25)
        if not steep.any():
            break
        edges = np.union1d(edges, np.sqrt(edges[:-1] * edges[1:])[steep.any(axis=(0, 1))])
    return edges


def cut_pieces(
    exits: list[Move], curves: list[Curve], risks: list[Floats], mesh: Floats, fineness: int
) -> EntryRules:
    """For the rows of ``risks``, with each range of stays divided into ``fineness`` parts."""
    edges, widths = _stay_edges(exits, curves, risks, mesh[-1]), np.diff(mesh)
    # Short stays need no edges while hardly anyone leaves, unless the hazard is unbounded or jumps.
    amount = np.zeros((len(widths), len(edges)))
    needed = np.zeros(amount.shape, dtype=bool)
    ends, stays = (values.ravel() for values in np.broadcast_arrays(mesh[1:, None], edges))
    for move in exits:
        curve, highest = curves[move.number], np.abs(risks[move.number]).max(axis=0)
        amount += (highest @ _over_stays(move, curve, ends, stays)[0]).reshape(amount.shape)
        if move.resets:
            needed |= edges >= curve.hazard.breaks[curve.hazard.breaks > 0].min(initial=np.inf)
            needed |= curve.hazard.singular & (edges > widths[:, None] / 20)
    needed |= amount > 0.02
    parts, limits, count = [], [], 0
    for j, times in enumerate(node_times(mesh)):
        shortest = len(edges) - needed[j].sum() - fineness
        own = edges[max(shortest, 0) :]
        own = np.interp(np.arange(len(own) * fineness) / fineness, np.arange(len(own)), own)
        # Recent entries are placed by the stay and earlier ones by the time, to keep their digits.
        recent = np.minimum(np.r_[0.0, own, np.inf], widths[j] * NODES[:, None])
        earlier = np.hstack([np.tile(mesh[: j + 1], (ORDER, 1)), times[:, None] - own])
        limits.append([count])
        for cuts in (recent, np.sort(earlier.clip(0.0, mesh[j]), axis=1)):
            node, place = np.nonzero(np.diff(cuts, axis=1) > 0)
            low, high = cuts[node, place], cuts[node, place + 1]
            parts.append((node, 0 * node + j, low, high, np.full(len(node), cuts is recent)))
            count += len(node)
            limits[-1].append(count)
    node, now, low, high, is_recent = map(np.concatenate, zip(*parts, strict=True))
    time, points = node_times(mesh)[now, node], low[:, None] + (high - low)[:, None] * _GAUSS
    panel = np.where(is_recent, now, np.searchsorted(mesh, low, side="right") - 1)
    by_stay, width = is_recent[:, None], widths[panel, None]
    place = np.where(
        by_stay, NODES[node, None] - points / width, (points - mesh[panel, None]) / width
    )
    stay = np.where(by_stay, points, time[:, None] - points)
    weight, from_zero = (high - low)[:, None] * _WEIGHTS, np.flatnonzero(is_recent & (low == 0))
    return EntryRules(np.array(limits), node, time, panel, stay, weight, basis(place), from_zero)


def _over_stays(move: Move, curve: Curve, end: Floats, stay: Floats) -> tuple[Floats, Floats]:
    """The cumulative hazard over stays that last until ``end``, and the hazard then."""
    if move.resets:
        return curve.cumulative(0.0, stay), curve.rate(stay)
    end = move.clock + end
    rate, cumulative = curve.rate(end), curve.cumulative(np.maximum(end - stay, 0.0), end)
    # The subtraction loses a stay that is very short beside the time on the clock.
    return np.where(stay < 1e-8 * end, rate * stay, cumulative), rate


def kernel_of(move: Move, curve: Curve, pieces: EntryRules) -> Kernel:
    """Both as basis functions x pieces x points."""
    end, stay = pieces.time.repeat(ORDER), pieces.stay.ravel()
    parts = [slice(first, first + _POINTS) for first in range(0, len(stay), _POINTS)]
    values = np.concatenate([_over_stays(move, curve, end[p], stay[p]) for p in parts], axis=2)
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
    """The chance that it goes on, as rows x panels x nodes, and the rate of each exit from it."""
    times = node_times(mesh)
    shape = -1, *times.shape
    clocks = [(m.number, m.clock, m.clock + times.ravel()) for m in exits]
    total = np.sum([risks[k] @ curves[k].cumulative(a, b) for k, a, b in clocks], axis=0)
    total = total.reshape(shape)
    before = np.concatenate([0 * total[:, :1, -1:], total[:, :-1, -1:]], axis=1)
    gone = -np.exp(-before) * np.expm1(np.minimum(before - total, 0.0))
    rates = np.array([(risks[k] @ curves[k].rate(b)).reshape(shape) for k, _, b in clocks])
    return np.exp(-total), _shares(rates) * (gone @ DERIVATIVE.T / np.diff(mesh)[:, None])


def _integrals(
    pieces: EntryRules, j: int, kernels: list[Kernel], risks: list[Floats], inflow: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """At panel j's nodes: those present, those gone, each exit's rate, and its usual share.

    The first three are linear in the panel's own inflow. They are nodes x (nodes + 1) x rows, with
    the part that is due to earlier panels last.
    """
    first, middle, last = pieces.limits[j]
    own, recent, rows = slice(first, last), (middle - first) * ORDER, inflow.shape[-1]
    risk = np.hstack(risks).T
    cumulative, rate = (
        np.concatenate([part[:, own] for part in parts]) for parts in zip(*kernels, strict=True)
    )
    # For the plain integral and then each hazard's: (1 + functions) x nodes x points.
    weights = np.concatenate([pieces.weight[None, own], rate])[:, None]
    weights = weights * (pieces.node[own] == np.arange(ORDER)[:, None])[..., None]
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
    found = integrate(staying, slice(None))
    exits = np.cumsum([0] + [r.shape[1] for r in risks[:-1]])
    # If no one survives even the shortest stay in the rule, the hazards alone give the shares.
    usual = np.tensordot(weights[1:], staying, 1) + 1e-250 * weights[1:].sum(axis=2)[..., None]
    usual = np.add.reduceat(usual * risk[:, None], exits)
    return found[0], gone, np.add.reduceat(found[1:] * risk[:, None, None], exits), _shares(usual)


def renewal_flow(
    course: Course,
    curves: list[Curve],
    risks: list[Floats],
    mesh: Floats,
    pieces: dict[int, EntryRules],
    kernels: dict[int, Kernel],
) -> tuple[Floats, Floats]:
    """As ``markov_flow``, given each entered state's pieces and the kernels of its exits."""
    rows, live, widths = len(risks[0]), course.entered, np.diff(mesh)
    inflow = np.zeros((course.size, len(widths), ORDER, rows))
    values = np.zeros((len(widths), ORDER + 1, rows, course.size))
    staying, leaving = _first_stay(course.exits(course.state), curves, risks, mesh)
    for move, rate in zip(course.exits(course.state), leaving, strict=True):
        inflow[move.target] += rate.transpose(1, 2, 0)
    left = np.zeros((course.size, rows))
    for j, width in enumerate(widths):
        system = np.zeros((rows, len(live), ORDER, len(live), ORDER))
        totals, onward = [], []
        for i, state in enumerate(live):
            numbers = [move.number for move in course.exits(state)]
            own = [kernels[k] for k in numbers], [risks[k] for k in numbers]
            present, gone, rates, shares = _integrals(pieces[state], j, *own, inflow[state])
            totals.append((present, gone[-1].copy()))
            gone[:, -1] -= left[state]
            missed = np.tensordot(DERIVATIVE / width, gone, 1) - rates.sum(axis=0)
            rates += shares[:, :, None] * missed
            for move, rate in zip(course.exits(state), rates, strict=True):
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
    values[:, 1:, :, course.state] += staying.transpose(1, 2, 0)
    values[0, 0, :, course.state], values[1:, 0] = 1.0, values[:-1, -1]
    return values, inflow[:, -1, -1].T
