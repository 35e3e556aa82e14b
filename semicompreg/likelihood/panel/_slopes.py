"""The first and second derivatives of steps' transition matrices in their cumulative hazards.

Let E(s) be the matrix over a share s of the step. The derivative of v E b in a_k is the integral
over s of v E(s) G_k E(1 - s) b: the chance of coming to the move at s, times what the move does to
the chance of the rest. The second derivative has two moves, at s < t, with E(-s) E(t) between them,
so it is an integral of a function of s times one of t. All these are taken by one Gauss rule, with
enough nodes for the total. A step with a large total is followed through its squarings instead.

The last axis of every array is that of the steps.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy.special import factorial

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood.panel._exponential import (
    Generators,
    Moves,
    Squarings,
    in_runs,
    product,
    terms_for,
)

#: Above this total, E(-s) would cost a second derivative more than half of its digits.
_LARGE = 8.0
#: The bound on the relative error of the Gauss rule, and that where squaring will magnify it.
_ERROR, _BEFORE_SQUARING = 1e-10, 1e-16
#: The transitions x states x steps that are computed together, to fit the cache.
_TOGETHER = 20_000


class Slopes(NamedTuple):
    """For a row vector v and a column b, the derivatives of v E, of E b and of v E b."""

    #: Transitions x states x steps.
    forward: Floats
    backward: Floats
    #: Transitions x steps.
    first: Floats
    #: Transitions x transitions x steps. The second derivatives are this plus its transpose.
    half_second: Floats

    @classmethod
    def empty(cls, moves: Moves, steps: int) -> Self:
        count = len(moves.source)
        shapes = [(count, moves.size), (count, moves.size), (count,), (count, count)]
        return cls._make(np.empty((*shape, steps)) for shape in shapes)

    def put(self, steps: Ints, others: "Slopes") -> None:
        for mine, theirs in zip(self, others, strict=True):
            mine[..., steps] = theirs


def slopes_of(moves: Moves, generators: Generators, v: Floats, b: Floats) -> Slopes:
    """The derivatives for these v and b, which are states x steps."""
    total = generators.total
    if not (total <= _LARGE).any():
        return _by_squaring(moves, Squarings(generators), v, b)
    slopes = Slopes.empty(moves, len(total))
    done = np.empty(len(total), dtype=bool)
    for run in in_runs(len(total), _TOGETHER // (len(moves.source) * moves.size)):
        # A few steps with much larger totals are left until later, so as not to slow the rest.
        place = len(total[run]) * 19 // 20
        usual = np.partition(total[run], place)[place]
        done[run] = total[run] <= np.fmin(2 * usual, _LARGE)
        of_run = Slopes._make(part[..., run] for part in slopes)
        kept = generators.take(run).only(done[run])
        _by_gauss(moves, kept, v[:, run], b[:, run], error=_ERROR, out=of_run)
    if not done.all():
        rest = np.flatnonzero(~done)
        slopes.put(rest, slopes_of(moves, generators.take(rest), v[:, rest], b[:, rest]))
    return slopes


def _nodes_for(total: float, size: int, error: float) -> int:
    """The nodes that give this relative error on a power of s times exp(2 total s).

    The power is that of a way through all ``size`` states.
    """
    power = size - 1
    nodes = power // 2 + 2
    while True:
        order = 2 * nodes
        constant = math.factorial(nodes) ** 4 / ((order + 1) * math.factorial(order) ** 3)
        if constant * math.perm(order, power) * 2**power * (2 * total) ** (order - power) < error:
            return nodes
        nodes += 1


class _Rule(NamedTuple):
    weights: Floats
    #: From a function's values at the nodes, to its integral up to each node and then up to 1.
    running: Floats
    #: From the powers of a matrix, to its exponential at each node, at minus each, and at 1.
    series: Floats


@cache
def _rule(nodes: int, terms: int) -> _Rule:
    points, weights = legendre.leggauss(nodes)
    lagrange = np.linalg.inv(legendre.legvander(points, nodes - 1))
    running = legendre.legval(np.append(points, 1.0), legendre.legint(lagrange, lbnd=-1)).T / 2
    shares = np.concatenate([(1 + points) / 2, -(1 + points) / 2, [1.0]])
    orders = np.arange(terms)
    return _Rule(weights / 2, running, shares[:, None] ** orders / factorial(orders))


def _combined(weights: Floats, arrays: Floats) -> Floats:
    """For each row of weights, that combination of a stack of arrays."""
    return (weights @ arrays.reshape(len(arrays), -1)).reshape(-1, *arrays.shape[1:])


def _powers(matrices: Floats, terms: int) -> Floats:
    """The first so many powers, from the 0th."""
    powers = np.empty((terms, *matrices.shape))
    powers[0] = np.eye(len(matrices))[..., None]
    powers[1] = matrices
    last = 1
    while last < terms - 1:
        more = min(last, terms - 1 - last)
        product(powers[1 : more + 1], powers[last], out=powers[last + 1 : last + more + 1])
        last += more
    return powers


def _by_gauss(
    moves: Moves, generators: Generators, v: Floats, b: Floats, error: float, out: Slopes
) -> None:
    """Write the derivatives to ``out``."""
    shifted, _, total = generators
    right = moves.sides[1]
    largest = total.max()
    nodes = _nodes_for(largest, moves.size, error)
    terms = terms_for(largest, moves.size) + 1
    rule = _rule(nodes, terms)
    # These are all of the shifted matrix. What the shift adds is taken out once, by ``decay``.
    matrices = _combined(rule.series, _powers(shifted, terms))
    up_to, inverse, whole = matrices[:nodes], matrices[nodes:-1], matrices[-1]
    decay = np.exp(-total)

    # Nodes x transitions x steps: the chance of being at its source, and what the move then gains.
    at_source = np.einsum("rn,arsn->asn", v, up_to).take(moves.source, axis=1)
    gain = (rule.weights[:, None, None] * right) @ np.einsum("arsn,sn->arn", up_to[::-1], b * decay)
    np.einsum("akn,akn->kn", at_source, gain, out=out.first)

    # What the move changes, carried back to the step's start: before it, and after it.
    change = (right @ inverse.reshape(nodes, moves.size, -1)).reshape(nodes, *out.forward.shape)
    change *= at_source[:, :, None]
    so_far = _combined(rule.running, change)
    to_come = up_to.transpose(0, 2, 1, 3).take(moves.source, axis=1)
    to_come *= gain[:, :, None]
    product(so_far[-1], whole * decay, out=out.forward)
    to_come.sum(axis=0, out=out.backward)
    np.einsum("aksn,alsn->kln", so_far[:-1], to_come, out=out.half_second)


def _by_squaring(moves: Moves, squarings: Squarings, v: Floats, b: Floats) -> Slopes:
    """The derivatives for steps with large totals, through each squaring."""
    order, scale, roots = squarings.order, squarings.scale, squarings.roots
    v, b = v[:, order], b[:, order]
    size, count = v.shape
    # The adjoint is the derivative of v E b in the matrix at each stage, from the last back.
    adjoint = v[:, None] * b
    adjoints = []
    for root in reversed(roots):
        squared = adjoint[..., : root.shape[2]]
        adjoints.append(squared.copy())
        transposed = root.transpose(1, 0, 2)
        squared[:] = product(squared, transposed) + product(transposed, squared)
    # Each row of the halved step's matrix, against that row of the adjoint.
    by_row = Slopes.empty(moves, size * count)
    _by_gauss(
        moves,
        squarings.generators.times(np.tile(scale, (size, 1))),
        v=np.repeat(np.eye(size), count, axis=1),
        b=adjoint.transpose(1, 0, 2).reshape(size, -1),
        error=_BEFORE_SQUARING,
        out=by_row,
    )
    slope = by_row.forward.reshape(-1, size, size, count).transpose(0, 2, 1, 3).copy()
    half_second = by_row.half_second.reshape(len(slope), -1, size, count).sum(axis=2)
    for root, adjoint in zip(roots, reversed(adjoints), strict=True):
        of_root = slope[..., : root.shape[2]]
        paired = np.einsum("krtn,run->ktun", of_root, adjoint)
        half_second[..., : root.shape[2]] += np.einsum("ktun,ltun->kln", paired, of_root)
        of_root[:] = product(of_root, root) + np.einsum("rsn,kstn->krtn", root, of_root)
    slope *= scale
    ordered = Slopes(
        forward=np.einsum("rn,krsn->ksn", v, slope),
        backward=np.einsum("krsn,sn->krn", slope, b),
        first=by_row.first.reshape(-1, size, count).sum(axis=1) * scale,
        half_second=half_second * scale**2,
    )
    back = np.argsort(order)
    return Slopes._make(part.take(back, axis=-1) for part in ordered)
