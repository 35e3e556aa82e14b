"""exp(sum of a_k G_k) for many steps at once.

G_k takes probability from the source of transition k to its target, and a_k is its cumulative
hazard over the step. A step's *total* is the largest sum of the a_k out of any one state. Adding it
to the diagonal makes every term of the series positive. So small probabilities keep their digits,
and no eigenvalue is ever needed. A step with a large total is halved until the series is short, and
then squared back.

The last axis of every array is that of the steps.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import factorial, gammaincinv

from semicompreg._util._types import Floats, Ints, Mask

#: Squaring starts from a total of at most this.
_SMALL = 0.5
#: Above this total, the rounding that each squaring doubles must be kept in check.
_STIFF = 128.0
#: Beyond this total a step has no value.
_ABSURD = 1e40
#: The numbers in the matrices of the steps that are computed together, to fit the cache.
_TOGETHER = 32_000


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


class Generators(NamedTuple):
    """For each step, the sum of the a_k G_k with the total added to its diagonal."""

    #: States x states x steps.
    shifted: Floats
    #: States x steps: the cumulative hazard of a move out of all the states.
    leaving: Floats
    total: Floats

    @classmethod
    def of(cls, moves: Moves, step_hazards: Floats) -> Self:
        """From the cumulative hazards, as transitions x steps."""
        left, right = moves.sides
        total = (left.T @ step_hazards).max(axis=0)
        shifted = np.einsum("kr,ks->rsk", left, right) @ step_hazards
        shifted[range(moves.size), range(moves.size)] += total
        leaving = (left.T * (moves.target == moves.size)) @ step_hazards
        return cls(shifted, leaving, total)

    def times(self, frailty: Floats) -> "Generators":
        """All the steps under each row of ``frailty``, one row after another."""
        scaled = (part[..., None, :] * frailty for part in self)
        return Generators._make(part.reshape(*part.shape[:-2], -1) for part in scaled)

    def take(self, steps: Ints | slice) -> "Generators":
        if isinstance(steps, slice):
            return Generators._make(part[..., steps] for part in self)
        return Generators._make(part.take(steps, axis=-1) for part in self)

    def only(self, kept: Mask) -> "Generators":
        """A copy in which the other steps have no hazards."""
        if kept.all():
            return self
        return Generators._make(np.where(kept, part, 0.0) for part in self)


def in_runs(count: int, most: int) -> list[slice]:
    """So many things, cut into even runs of at most ``most``."""
    runs = math.ceil(count / max(most, 1))
    return [slice(count * j // runs, count * (j + 1) // runs) for j in range(runs)]


def product(first: Floats, second: Floats, out: Floats | None = None) -> Floats:
    """The matrix product for each step. The first may be a stack of matrices."""
    return np.einsum("...rsn,stn->...rtn", first, second, out=out)


@cache
def _reach() -> Floats:
    """For n = 1, 2, ...: the total up to which n terms give the series to full precision."""
    return gammaincinv(np.arange(1, 100), 1e-15)


def terms_for(total: float, size: int) -> int:
    """The terms that the series needs. A way through all ``size`` states begins late in it."""
    return int(np.searchsorted(_reach(), total)) + size


@cache
def _coefficients(rows: int) -> Floats:
    """1 / n!, in rows of four."""
    return 1 / factorial(np.arange(4 * rows).reshape(rows, 4))


def _series(shifted: Floats, scale: Floats | float, bound: float) -> Floats:
    """exp(scale * shifted), where no scaled total is above ``bound``.

    This is Paterson and Stockmeyer's scheme: Horner's rule in the fourth power.
    """
    size = len(shifted)
    powers = np.empty((4, *shifted.shape))
    powers[0] = np.eye(size)[..., None]
    np.multiply(shifted, scale, out=powers[1])
    product(powers[1], powers[1], out=powers[2])
    product(powers[2], powers[1], out=powers[3])
    fourth = product(powers[2], powers[2])
    coefficients = _coefficients(math.ceil(terms_for(bound, size) / 4))
    *parts, matrices = (coefficients @ powers.reshape(4, -1)).reshape(-1, *shifted.shape)
    for part in reversed(parts):
        part += product(matrices, fourth)
        matrices = part
    return matrices


def exponentials(generators: Generators) -> Floats:
    """The transition matrices, as states x states x steps."""
    matrices = np.empty(generators.shifted.shape)
    ordinary = generators.total <= _STIFF
    for run in in_runs(len(ordinary), _TOGETHER // len(matrices) ** 2):
        shifted, _, total = generators.take(run).only(ordinary[run])
        largest = total.max()
        halvings = math.ceil(math.log2(max(largest / _SMALL, 1.0)))
        scale = 0.5**halvings
        root = _series(shifted, scale, bound=scale * largest)
        root *= np.exp(-scale * total)
        for _ in range(halvings):
            root = product(root, root)
        matrices[..., run] = root
    if not ordinary.all():
        stiff = np.flatnonzero(~ordinary)
        matrices[..., stiff] = Squarings(generators.take(stiff)).matrices
    return matrices


class Squarings:
    """The matrices of steps with any totals, each halved as often as it needs."""

    def __init__(self, generators: Generators) -> None:
        valid = generators.total < _ABSURD
        generators = generators.only(valid)
        #: The steps from the largest down, so those that need another squaring are the first few.
        self.order = np.argsort(-generators.total)
        #: Their generators, and the share of each that is left by halving.
        self.generators = generators.take(self.order)
        shifted, leaving, total = self.generators
        halvings = np.ceil(np.log2(np.maximum(total / _SMALL, 1.0)))
        self.scale = 0.5**halvings
        # With a state for all that leaves, the rows sum to 1. Setting them so keeps rounding from
        # doubling at each squaring.
        size = len(shifted)
        whole = np.zeros((size + 1, size + 1, len(total)))
        whole[:size, :size] = shifted
        whole[:size, size] = leaving
        whole[size, size] = total
        matrices = _series(whole, self.scale, bound=_SMALL)
        matrices /= matrices.sum(axis=1, keepdims=True)
        #: Before each squaring, the matrices of the steps that have it.
        self.roots: list[Floats] = []
        for j in range(int(halvings.max(initial=0))):
            halved = matrices[..., : np.count_nonzero(halvings > j)]
            self.roots.append(halved[:size, :size].copy())
            square = product(halved, halved)
            halved[:] = square / square.sum(axis=1, keepdims=True)
        #: States x states x steps, in the order in which they were given.
        self.matrices = np.where(valid, matrices[:size, :size, np.argsort(self.order)], np.nan)
