"""exp(sum of a_k G_k) for many steps at once, with exact derivatives in the doses a_k.

G_k takes probability from the source of transition k to its target, and a_k is its cumulative
hazard over the step. Adding the largest total dose to the diagonal makes every term of the series
positive. So small probabilities keep their digits, and no eigenvalue is ever needed. A step with
large doses is halved until the series is short, and then squared back.

The last axis of every array is that of the steps.
"""

from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, gammaincinv

from semicompreg._util._types import Floats, Ints

#: Squaring starts from a total dose of at most ``_SMALL``. Derivatives use it only above
#: ``_LARGE``.
_SMALL, _LARGE = 0.5, 8.0
#: The terms that take a total dose of ``_SMALL`` to full precision.
_TERMS = 13
#: The relative errors of the series for a gradient, and for a Hessian.
_FINE, _COARSE = 1e-13, 1e-8
#: Beyond this total dose a step has no value.
_ABSURD = 1e40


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
    #: Transitions x steps, and transitions x transitions x steps.
    first: Floats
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
        # Paterson and Stockmeyer's scheme: Horner's rule in the fourth power.
        powers = np.empty((4, *shifted.shape))
        powers[0], powers[1] = np.eye(size + 1)[..., None], shifted
        powers[2] = _times(shifted, shifted)
        powers[3], fourth = _times(powers[2], shifted), _times(powers[2], powers[2])
        orders = np.arange(4 * -(-(_TERMS + size) // 4)).reshape(-1, 4)
        *parts, found = np.tensordot(1 / factorial(orders), powers, 1)
        for part in reversed(parts):
            found = part + _times(found, fourth)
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
        forward, *both = _series(shifted, total, left, right, v[:, rest], b[:, rest])
        back = None
        if backward:
            back = _series(shifted.transpose(1, 0, 2), total, right, left, b[:, rest], None)[0]
        found = Slopes(forward, back, *both)
        if large:
            first = self._by_squaring(v[:, :large], b[:, :large])
            found = Slopes._make(
                None if own is None else np.concatenate([other, own], axis=-1)
                for other, own in zip(first, found, strict=True)
            )
        return Slopes._make(None if own is None else own.take(self._back, axis=-1) for own in found)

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
        slope, first, second = _series(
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
        first = first.reshape(-1, size, count).sum(axis=1)
        return Slopes(*ends, first * scale, second * scale**2)


def _times(first: Floats, second: Floats) -> Floats:
    return np.einsum("rsn,stn->rtn", first, second)


@cache
def _reach(error: float) -> Floats:
    """For n = 1, 2, ...: the total dose at which n terms leave this share of the series out."""
    return gammaincinv(np.arange(1, 100), error)


def _counts(total: Floats, depth: int, error: float) -> list[int]:
    """How many of the steps need each term. A way through many states begins at a late one."""
    needed = [len(total)] * depth + np.searchsorted(-total, -_reach(error)).tolist()
    return [count for count in needed if count]


def _series(
    shifted: Floats,
    bound: Floats,
    left: Floats,
    right: Floats,
    v: Floats,
    b: Floats | None,
    total: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The first derivatives of v E and, given b, the first and second of v E b.

    ``bound`` falls from step to step, and is at least the ``total`` dose, which it is by default.
    That is given where squaring follows, which would magnify any error. Each term is kept without
    its factorial.
    """
    moves, size = left.shape
    errors = (_FINE, _COARSE) if total is None else (1e-16, 1e-16)
    fine, coarse = (_counts(bound, size, error) for error in errors)
    counts, ahead = coarse if b is None else fine, []
    inverse = 1 / factorial(np.arange(len(counts) + 1))
    if b is not None:  # what each term goes on to add, by Horner's rule
        h = np.zeros_like(b)
        for n, count in reversed(list(enumerate(counts, 1))):
            h[:, :count] = np.einsum("rsn,sn->rn", shifted[..., :count], h[:, :count])
            h[:, :count] += inverse[n] * b[:, :count]
            ahead.append(right @ h[:, :count])
    source, both = left.argmax(axis=1), np.einsum("kr,ks->ksr", left, right).reshape(-1, size)
    first, forward = np.zeros((moves, len(bound))), np.zeros((moves, size, len(bound)))
    second = np.zeros((moves, moves, len(bound) * (b is not None)))
    term, slope = v * np.exp(-(bound if total is None else total)), None
    for n, (count, fewer) in enumerate(zip_longest(counts, coarse, fillvalue=0), 1):
        term, pull = term[:, :count], ahead.pop() if ahead else None
        if pull is not None:
            first[:, :count] += pull * (left @ term)
        if fewer:
            new = (both @ term[:, :fewer]).reshape(moves, size, fewer)
            if slope is not None:
                if pull is not None:
                    paired = slope[..., :fewer].take(source, axis=1)
                    paired *= pull[:, :fewer]
                    second[..., :fewer] += paired
                new += np.einsum("ksn,stn->ktn", slope[..., :fewer], shifted[..., :fewer])
            forward[..., :fewer] += inverse[n] * new
            slope = new
        term = np.einsum("sn,stn->tn", term, shifted[..., :count])
    return forward, first, second + second.transpose(1, 0, 2)
