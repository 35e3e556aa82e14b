"""exp(sum of a_k G_k) for many steps at once, with exact derivatives in the a_k.

G_k takes probability from the source of transition k to its target, and a_k is its cumulative
hazard over the step. A step's *total* is the largest sum of the a_k out of any one state. Adding it
to the diagonal makes every term of the series positive. So small probabilities keep their digits,
and no eigenvalue is ever needed. A step with a large total is halved until the series is short, and
then squared back.

The last axis of every array is that of the steps.
"""

import math
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, gammaincinv

from semicompreg._util._types import Floats, Ints

#: Squaring starts from a total of at most this.
_SMALL = 0.5
#: Derivatives use squaring only above this total.
_LARGE = 8.0
#: The terms that take a total of ``_SMALL`` to full precision.
_TERMS = 13
#: The relative errors of the series for a gradient, and for a Hessian.
_FINE, _COARSE = 1e-13, 1e-8
#: Beyond this total a step has no value.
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
    """The transition matrices E of some steps, from cumulative hazards as transitions x steps."""

    def __init__(self, moves: Moves, step_hazards: Floats) -> None:
        self._moves = moves
        size = moves.size
        total = (moves.sides[0].T @ np.abs(step_hazards)).max(axis=0)
        valid = total < _ABSURD
        # With the largest first, the steps that need another term are always the first few.
        self._order = np.argsort(-np.where(valid, total, 0.0))
        self._back = np.empty_like(self._order)
        self._back[self._order] = np.arange(len(total))
        self._total = np.where(valid, total, 0.0)[self._order]
        ordered = np.where(valid, step_hazards, 0.0).take(self._order, axis=1)
        states = np.arange(size + 1)
        shifted = np.zeros((size + 1, size + 1, len(total)))
        shifted[states, states] = self._total
        for cumulative, source, target in zip(ordered, moves.source, moves.target, strict=True):
            shifted[source, target] += cumulative
            shifted[source, source] -= cumulative
        self._shifted = np.ascontiguousarray(shifted[:size, :size])
        self._halvings = np.ceil(np.log2(np.maximum(self._total / _SMALL, 1.0)))
        #: Before each squaring, the matrices of the steps that have it.
        self._roots: list[Floats] = []
        matrices = self._squared(shifted * 0.5**self._halvings)[:size, :size]
        #: States x states x steps.
        self.matrices = np.where(valid, matrices.take(self._back, axis=2), np.nan)

    def _squared(self, shifted: Floats) -> Floats:
        """The exponentials of the halved steps, each squared as often as it was halved."""
        size = self._moves.size
        # Paterson and Stockmeyer's scheme: Horner's rule in the fourth power.
        powers = np.empty((4, *shifted.shape))
        powers[0] = np.eye(size + 1)[..., None]
        powers[1] = shifted
        powers[2] = _times(shifted, shifted)
        powers[3] = _times(powers[2], shifted)
        fourth = _times(powers[2], powers[2])
        orders = np.arange(4 * math.ceil((_TERMS + size) / 4)).reshape(-1, 4)
        *parts, matrices = np.tensordot(1 / factorial(orders), powers, 1)
        for part in reversed(parts):
            matrices = part + _times(matrices, fourth)
        # The rows sum to 1, and setting them so keeps rounding from doubling at each squaring.
        matrices /= matrices.sum(axis=1, keepdims=True)
        for j in range(int(self._halvings.max(initial=0))):
            halved = matrices[..., : np.count_nonzero(self._halvings > j)]
            self._roots.append(halved[:size, :size].copy())
            square = _times(halved, halved)
            halved[:] = square / square.sum(axis=1, keepdims=True)
        return matrices

    def slopes(self, rows: Floats, columns: Floats, backward: bool) -> Slopes:
        """The derivatives for v = ``rows`` and b = ``columns``, which are states x steps.

        Those of E b are None unless ``backward`` asks for them.
        """
        v = rows.take(self._order, axis=1)
        b = columns.take(self._order, axis=1)
        large = int(np.count_nonzero(self._total > _LARGE))
        slopes = self._by_series(v, b, first_step=large, backward=backward)
        if large:
            of_large = self._by_squaring(v[:, :large], b[:, :large])
            slopes = Slopes._make(
                None if later is None else np.concatenate([earlier, later], axis=-1)
                for earlier, later in zip(of_large, slopes, strict=True)
            )
        return Slopes._make(
            None if part is None else part.take(self._back, axis=-1) for part in slopes
        )

    def _by_series(self, v: Floats, b: Floats, first_step: int, backward: bool) -> Slopes:
        """The derivatives for the steps from ``first_step`` on, whose totals are not large."""
        left, right = self._moves.sides
        shifted = self._shifted[..., first_step:]
        total = self._total[first_step:]
        v, b = v[:, first_step:], b[:, first_step:]
        forward, first, second = _series(shifted, bound=total, left=left, right=right, v=v, b=b)
        back = None
        if backward:  # E b is the transpose of b' E'
            transposed = shifted.transpose(1, 0, 2)
            back = _series(transposed, bound=total, left=right, right=left, v=b, b=None)[0]
        return Slopes(forward=forward, backward=back, first=first, second=second)

    def _by_squaring(self, v: Floats, b: Floats) -> Slopes:
        """The derivatives for the first steps, whose totals are large, through each squaring."""
        size, count = v.shape
        left, right = self._moves.sides
        roots = [root[..., :count] for root in self._roots]
        # The adjoint is the derivative of v E b in the matrix at each stage, from the last back.
        adjoint = v[:, None] * b
        adjoints = []
        for root in reversed(roots):
            squared = adjoint[..., : root.shape[2]]
            adjoints.append(squared.copy())
            transposed = root.transpose(1, 0, 2)
            squared[:] = _times(squared, transposed) + _times(transposed, squared)
        scale = 0.5 ** self._halvings[:count]
        slope, first, second = _series(
            np.tile(self._shifted[..., :count] * scale, size),
            bound=np.full(size * count, _SMALL),
            left=left,
            right=right,
            v=np.repeat(np.eye(size), count, axis=1),
            b=adjoint.transpose(1, 0, 2).reshape(size, -1),
            total=np.tile(self._total[:count] * scale, size),
        )
        slope = np.ascontiguousarray(slope.reshape(-1, size, size, count).transpose(0, 2, 1, 3))
        second = second.reshape(len(slope), -1, size, count).sum(axis=2)
        for root, adjoint in zip(roots, reversed(adjoints), strict=True):
            of_root = slope[..., : root.shape[2]]
            half = np.einsum(
                "ktun,ltun->kln", np.einsum("krtn,run->ktun", of_root, adjoint), of_root
            )
            second[..., : root.shape[2]] += half + half.transpose(1, 0, 2)
            of_root[:] = np.einsum("krsn,stn->krtn", of_root, root) + np.einsum(
                "rsn,kstn->krtn", root, of_root
            )
        slope *= scale
        return Slopes(
            forward=np.einsum("rn,krsn->ksn", v, slope),
            backward=np.einsum("krsn,sn->krn", slope, b),
            first=first.reshape(-1, size, count).sum(axis=1) * scale,
            second=second * scale**2,
        )


def _times(first: Floats, second: Floats) -> Floats:
    """The matrix product for each step."""
    return np.einsum("rsn,stn->rtn", first, second)


@cache
def _reach(error: float) -> Floats:
    """For n = 1, 2, ...: the total at which n terms leave this share of the series out."""
    return gammaincinv(np.arange(1, 100), error)


def _counts(total: Floats, depth: int, error: float) -> list[int]:
    """How many of the steps need each term of the series.

    All need ``depth`` more than their totals say, since a way through many states begins late.
    """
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

    ``left`` and ``right`` are the ``Moves.sides``. ``bound`` falls from step to step, and is at
    least the step's ``total``, which it is by default. The total is given where squaring follows,
    which would magnify any error. Each term is kept without its factorial.
    """
    moves, size = left.shape
    if total is None:
        total = bound
        fine, coarse = _counts(bound, size, _FINE), _counts(bound, size, _COARSE)
    else:
        fine = coarse = _counts(bound, size, 1e-16)
    counts = coarse if b is None else fine
    ahead = []
    inverse = 1 / factorial(np.arange(len(counts) + 1))
    if b is not None:  # what each term goes on to add, by Horner's rule
        h = np.zeros_like(b)
        for n, count in reversed(list(enumerate(counts, 1))):
            h[:, :count] = np.einsum("rsn,sn->rn", shifted[..., :count], h[:, :count])
            h[:, :count] += inverse[n] * b[:, :count]
            ahead.append(right @ h[:, :count])
    source = left.argmax(axis=1)
    generators = np.einsum("kr,ks->ksr", left, right).reshape(-1, size)
    first = np.zeros((moves, len(bound)))
    forward = np.zeros((moves, size, len(bound)))
    second = np.zeros((moves, moves, 0 if b is None else len(bound)))
    term = v * np.exp(-total)
    slope = None
    for n, (count, coarse_count) in enumerate(zip_longest(counts, coarse, fillvalue=0), 1):
        term = term[:, :count]
        adjoint = ahead.pop() if ahead else None
        if adjoint is not None:
            first[:, :count] += adjoint * (left @ term)
        if coarse_count:
            new = (generators @ term[:, :coarse_count]).reshape(moves, size, coarse_count)
            if slope is not None:
                if adjoint is not None:
                    paired = slope[..., :coarse_count].take(source, axis=1)
                    paired *= adjoint[:, :coarse_count]
                    second[..., :coarse_count] += paired
                new += np.einsum(
                    "ksn,stn->ktn", slope[..., :coarse_count], shifted[..., :coarse_count]
                )
            forward[..., :coarse_count] += inverse[n] * new
            slope = new
        term = np.einsum("sn,stn->tn", term, shifted[..., :count])
    return forward, first, second + second.transpose(1, 0, 2)
