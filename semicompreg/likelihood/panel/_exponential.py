"""exp(sum of a_k G_k) for many steps at once, with exact derivatives in the doses a_k.

G_k takes probability from the source of transition k to its target, and a_k is its cumulative
hazard over the step. Adding the largest total dose to the diagonal makes every term of the series
positive. So small probabilities keep their digits, and no eigenvalue is ever needed. A step with
large doses is halved until the series is short, and then squared back.

The last axis of every array is that of the steps.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from semicompreg._types import Floats, Ints

#: Squaring starts from a total dose of at most ``_SMALL``. Derivatives use it only above
#: ``_LARGE``.
_SMALL, _LARGE = 0.5, 8.0
#: Beyond this total dose a step has no value, so a fit cannot end there.
_ABSURD = 1e15


class Moves(NamedTuple):
    """The transitions between ``size`` states. A target of ``size`` is out of them all."""

    size: int
    source: Ints
    target: Ints

    @property
    def sides(self) -> tuple[Floats, Floats]:
        """G_k is the outer product of row k of these two."""
        unit = np.eye(self.size + 1)[:, :-1]
        return unit[self.source], unit[self.target] - unit[self.source]


class Slopes(NamedTuple):
    """For a row vector v and a column b, the derivatives of v E, of E b and of v E b."""

    #: Transitions x states x steps.
    forward: Floats
    backward: Floats | None
    #: Transitions x transitions x steps.
    second: Floats


class Exponentials:
    def __init__(self, moves: Moves, doses: Floats) -> None:
        self._moves, size = moves, moves.size
        total = (moves.sides[0].T @ np.abs(doses)).max(axis=0)
        valid = total < _ABSURD
        # With the largest first, the steps that need another term are always the first few.
        self._order = np.argsort(-np.where(valid, total, 0.0))
        self._back = np.empty_like(self._order)
        self._back[self._order] = np.arange(len(total))
        self._total = np.where(valid, total, 0.0)[self._order]
        doses = np.where(valid, doses, 0.0).take(self._order, axis=1)
        shifted, states = np.zeros((size + 1, size + 1, len(total))), np.arange(size + 1)
        shifted[states, states] = self._total
        for dose, source, target in zip(doses, moves.source, moves.target, strict=True):
            shifted[source, target] += dose
            shifted[source, source] -= dose
        self._shifted = np.ascontiguousarray(shifted[:size, :size])
        self._halvings = np.ceil(np.log2(np.maximum(self._total / _SMALL, 1.0)))
        #: Before each squaring, the matrices of the steps that have it.
        self._roots: list[Floats] = []
        matrices = self._squared(shifted * 0.5**self._halvings)[:size, :size]
        #: States x states x steps.
        self.matrices = np.where(valid, matrices.take(self._back, axis=2), np.nan)

    def _squared(self, shifted: Floats) -> Floats:
        """The rows sum to 1, and setting them so keeps rounding from doubling at each squaring."""
        size = self._moves.size
        counts = _counts(self._total * 0.5**self._halvings, size, 1e-15)
        found = np.zeros_like(shifted)
        diagonal = np.einsum("iin->in", found)
        diagonal += 1
        for n in range(len(counts), 0, -1):
            found[:] = _times(found, shifted / n)
            diagonal += 1
        found /= found.sum(axis=1, keepdims=True)
        for j in range(int(self._halvings.max(initial=0))):
            own = found[..., : np.count_nonzero(self._halvings > j)]
            self._roots.append(own[:size, :size].copy())
            square = _times(own, own)
            own[:] = square / square.sum(axis=1, keepdims=True)
        return found

    def slopes(self, rows: Floats, columns: Floats, backward: bool) -> Slopes:
        """``rows`` and ``columns`` are states x steps."""
        v, b = (own.take(self._order, axis=1) for own in (rows, columns))
        large, (left, right) = np.count_nonzero(self._total > _LARGE), self._moves.sides
        shifted, total, rest = self._shifted[..., large:], self._total[large:], slice(large, None)
        forward, second = _series(shifted, total, left, right, v[:, rest], b[:, rest])
        back = None
        if backward:
            back = _series(shifted.transpose(1, 0, 2), total, right, left, b[:, rest], None)[0]
        found = Slopes(forward, back, second)
        if large:
            first = self._by_squaring(v[:, :large], b[:, :large])
            found = Slopes._make(
                None if own is None else np.concatenate([other, own], axis=2)
                for other, own in zip(first, found, strict=True)
            )
        return Slopes._make(None if own is None else own.take(self._back, axis=2) for own in found)

    def _by_squaring(self, v: Floats, b: Floats) -> Slopes:
        """For the first steps. ``pull`` is the derivative of v E b in the matrix at each stage."""
        size, count = v.shape
        roots, pulls = [own[..., :count] for own in self._roots], []
        pull = v[:, None] * b
        for root in reversed(roots):
            own, turned = pull[..., : root.shape[2]], root.transpose(1, 0, 2)
            pulls.append(own.copy())
            own[:] = _times(own, turned) + _times(turned, own)
        scale = 0.5 ** self._halvings[:count]
        slope, second = _series(
            np.tile(self._shifted[..., :count] * scale, size),
            np.full(size * count, _SMALL),
            *self._moves.sides,
            np.repeat(np.eye(size), count, axis=1),
            pull.transpose(1, 0, 2).reshape(size, -1),
            np.tile(self._total[:count] * scale, size),
        )
        slope = np.ascontiguousarray(slope.reshape(-1, size, size, count).transpose(0, 2, 1, 3))
        second = second.reshape(len(slope), -1, size, count).sum(axis=2)
        for root, pull in zip(roots, reversed(pulls), strict=True):
            own = slope[..., : root.shape[2]]
            half = np.einsum("ktun,ltun->kln", np.einsum("krtn,run->ktun", own, pull), own)
            second[..., : root.shape[2]] += half + half.transpose(1, 0, 2)
            own[:] = np.einsum("krsn,stn->krtn", own, root) + np.einsum("rsn,kstn->krtn", root, own)
        slope *= scale
        ends = np.einsum("rn,krsn->ksn", v, slope), np.einsum("krsn,sn->krn", slope, b)
        return Slopes(*ends, second * scale**2)


def _times(first: Floats, second: Floats) -> Floats:
    return np.einsum("rsn,stn->rtn", first, second)


@cache
def _reach(error: float) -> Floats:
    """For n = 1, 2, ...: the total dose at which the series' term n comes to this error."""
    n = np.arange(1, 100)
    return np.exp((np.log(error) + gammaln(n + 1)) / n)


def _counts(total: Floats, depth: int, error: float) -> list[int]:
    """How many of the steps need each term. A way through many states begins at a late one."""
    needed = [len(total)] * depth + np.searchsorted(-np.sort(total)[::-1], -_reach(error)).tolist()
    return [count for count in needed if count]


def _series(
    shifted: Floats,
    bound: Floats,
    left: Floats,
    right: Floats,
    v: Floats,
    b: Floats | None,
    total: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The first derivatives of v E and, given b, the second of v E b.

    ``bound`` falls from step to step, and is at least the ``total`` dose, which it is by default.
    """
    moves, size = left.shape
    counts, ahead = _counts(bound, size, 1e-12), []
    if b is not None:  # what each term goes on to add, by Horner's rule
        h = b.copy()
        for n in range(len(counts), 1, -1):
            own = slice(counts[n - 1])
            scaled = h[:, own] / n
            ahead.append(right @ scaled)
            h[:, own] = b[:, own] + np.einsum("rsn,sn->rn", shifted[..., own], scaled)
    source, right = left.argmax(axis=1), right[:, :, None]
    second = np.zeros((moves, moves, len(bound) * (b is not None)))
    term, slope = v * np.exp(-(bound if total is None else total)), np.zeros((moves, size, 0))
    forward = np.zeros((moves, size, len(bound)))
    for n, count in enumerate(counts, 1):
        matrix, term = shifted[..., :count] / n, term[:, :count]
        new = (left @ term / n)[:, None] * right
        if n > 1:
            slope = slope[..., :count]
            if ahead:
                paired = slope.take(source, axis=1)
                paired *= ahead.pop()
                second[..., :count] += paired
            new += np.einsum("ksn,stn->ktn", slope, matrix)
        forward[..., :count] += new
        term, slope = np.einsum("sn,stn->tn", term, matrix), new
    return forward, second + second.transpose(1, 0, 2)
