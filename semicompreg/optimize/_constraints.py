"""Inequality constraints: linear ones, and curved ones by way of their tangents."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from semicompreg._util._types import Evaluator, Floats, Ints, Mask

#: A constraint with less slack than this is met with equality.
TIGHT = 1e-11
#: Constraints whose directions differ by less than this are one.
_PARALLEL = 1e-7
#: In a large family, only this many of the least and of the steepest constraints are examined.
_CANDIDATES = 1000


class Family(NamedTuple):
    """Very many curved constraints, each that a function of ``x[where]`` is not negative."""

    name: str
    where: slice
    #: From a point to the few functions that are smallest there.
    tightest: Callable[[Floats], Evaluator]


@dataclass(frozen=True)
class Constraints:
    """``rows @ x >= limits``, with a name for each row to report when it binds."""

    rows: Floats
    limits: Floats
    names: tuple[str, ...]
    families: Sequence[Family] = ()
    #: Rows and values that must be met with equality. The optimiser is told to keep them fixed.
    equalities: tuple[Floats, Floats] | None = None
    #: The optimiser asks twice about each point.
    _last: dict[bytes, "Tangents"] = field(default_factory=dict, init=False, compare=False)

    def near(self, x: Floats) -> "Tangents":
        """The constraints as they are at x, with tangents in place of the curved ones."""
        key = x.tobytes() if self.families else b""  # linear ones are the same everywhere
        tangents = self._last.get(key)
        if tangents is None:
            curved = [family.tightest(x[family.where].copy()) for family in self.families]
            tangents = Tangents(self, curved, x)
            self._last.clear()
            self._last[key] = tangents
        return tangents

    def restore(self, x: Floats) -> Floats | None:
        """The nearest feasible point to one that is just outside, if it can be found."""
        is_linear = not self.families and self.equalities is None
        if is_linear and np.isfinite(x).all() and (self.rows @ x >= self.limits).all():
            return x
        for _ in range(30):
            local = self.near(x)
            slack, rows = local.slack(x), local.rows
            if not np.isfinite(slack).all() or not np.isfinite(rows).all():
                return None
            if self.equalities is not None:
                equalities, values = self.equalities
                gap = equalities @ x - values
                if slack.min(initial=0.0) >= -TIGHT / 10 and np.abs(gap).max() > TIGHT:
                    x = x - np.linalg.lstsq(equalities, gap, rcond=None)[0]
                    continue
                slack = np.concatenate([slack, gap + TIGHT, TIGHT - gap])
                rows = np.vstack([rows, equalities, -equalities])
            if slack.min(initial=0.0) >= -TIGHT / 10:
                break
            x = x + _least_move(rows, -slack)
        else:
            return None
        return self.inside(x)

    def inside(self, x: Floats) -> Floats:
        """A point that misses some bounds by rounding, moved so that they hold exactly."""
        for j in np.flatnonzero(self.rows @ x < self.limits):
            row = self.rows[j]
            x = x + (self.limits[j] - row @ x) * row / (row @ row)
        return x


class Tangents:
    """The linear constraints, and the tangents at one point of some curved ones."""

    def __init__(self, whole: Constraints, curved: list[Evaluator], x: Floats) -> None:
        self._whole, self._curved = whole, curved
        self._parts = [
            (family.where, evaluate(x[family.where]))
            for family, evaluate in zip(whole.families, curved, strict=True)
        ]
        self.names = list(whole.names)
        rows, limits = [whole.rows], [whole.limits]
        for family, (where, part) in zip(whole.families, self._parts, strict=True):
            rows.append(np.pad(part.jacobian.T, ((0, 0), (where.start, len(x) - where.stop))))
            limits.append(rows[-1] @ x - part.value)
            self.names += [family.name] * len(part.value)
        self.rows, self.limits = np.concatenate(rows), np.concatenate(limits)

    def slack(self, x: Floats) -> Floats:
        return self.rows @ x - self.limits

    def multipliers(self, x: Floats, gradient: Floats, fixed: Floats) -> Floats:
        """The Lagrange multiplier of each constraint; 0 for those that are not tight."""
        multipliers = np.zeros(len(self.limits))
        tight = np.flatnonzero(self.slack(x) <= TIGHT)
        if not len(tight):
            return multipliers
        free = free_directions(fixed)
        if free.size:
            matrix = free.T @ self.rows[tight].T
            multipliers[tight] = nnls(matrix, -gradient @ free, maxiter=100 + 10 * len(tight))[0]
        return multipliers

    def curvature(self, multipliers: Floats) -> Floats:
        """What the constraints add to the Hessian of the Lagrangian."""
        size = self.rows.shape[1]
        curvature = np.zeros((size, size))
        first = len(self._whole.limits)
        for where, part in self._parts:
            of_family = multipliers[first : first + len(part.value)]
            first += len(part.value)
            if of_family.any():
                curvature[where, where] += part.curvature(of_family)
        return curvature

    def follow(self, x: Floats, fixed: Floats) -> Floats | None:
        """x, moved from the tangents that it is on to their constraints, and inside all others."""
        if not self._curved:
            return self._whole.restore(x)
        on: Mask = self.slack(x) <= TIGHT
        if not on[len(self._whole.limits) :].any():  # it is on no curved constraint
            return self._whole.restore(x)
        start = x
        for _ in range(12):
            again = Tangents(self._whole, self._curved, x)
            gap = again.slack(x)[on]
            rows = np.vstack([again.rows[on], fixed])
            if not np.isfinite(rows).all() or not np.isfinite(gap).all():
                return None
            if np.abs(gap).max() <= TIGHT / 10:
                break
            x = x - np.linalg.lstsq(rows, np.pad(gap, (0, len(fixed))), rcond=_PARALLEL)[0]
        return self._whole.restore(x if np.linalg.norm(x - start) < 2 else start)


def _least_move(rows: Floats, needed: Floats) -> Floats:
    """The shortest d with ``rows @ d >= needed``, by way of its dual."""
    scale = needed.max()
    near = needed > -1e3 * scale * np.linalg.norm(rows, axis=1)
    matrix = np.vstack([rows[near].T, needed[near] / scale])
    target = np.eye(rows.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, target, maxiter=100 + 10 * len(rows))[0] - target
    return -scale * residual[:-1] / min(residual[-1], -1e-12)


def free_directions(equalities: Floats) -> Floats:
    """An orthonormal basis, as columns, of the moves that leave ``held @ x`` as it is."""
    if not len(equalities):
        return np.eye(equalities.shape[1])
    if len(equalities) == 1 and np.count_nonzero(equalities) == 1:
        return np.eye(equalities.shape[1])[:, equalities[0] == 0]
    return _null_space(np.asarray(equalities, dtype=float).tobytes(), equalities.shape[1]).copy()


@lru_cache(maxsize=3)
def _null_space(rows: bytes, size: int) -> Floats:
    """The null space of some rows. It is cached, since the optimiser asks at every step."""
    matrix = np.frombuffer(rows).reshape(-1, size)
    return null_space(matrix / np.linalg.norm(matrix, axis=1, keepdims=True), _PARALLEL)


def lowest(values: Floats, slopes: Floats) -> Ints:
    """The members of a family that are least, here and after some small moves.

    Where a coefficient is near 0 many constraints almost tie, and those at both ends of its
    covariate must be shown, or the optimiser would zigzag between them. ``slopes`` is moves x
    members.
    """
    chosen = np.arange(len(values))
    if len(values) > 2 * _CANDIDATES:  # only the least and the steepest can come out lowest
        ranks = values, -np.einsum("ij,ij->j", slopes, slopes)
        chosen = np.concatenate(
            [np.argpartition(rank, _CANDIDATES)[:_CANDIDATES] for rank in ranks]
        )
    moved = values[chosen] + _nudges(len(slopes)) @ slopes[:, chosen]
    return np.union1d(chosen[moved.argmin(axis=1)], values.argmin(None))


@cache
def _nudges(size: int) -> Floats:
    """Small moves as rows: along each axis and in some fixed random directions, both ways."""
    directions = np.vstack([np.eye(size), np.random.default_rng(0).normal(size=(2 * size, size))])
    return np.vstack([scale * directions for scale in (0.1, -0.1, 0.002, -0.002)])
