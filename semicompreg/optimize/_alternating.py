"""The maximum of a quadratic less a sum of norms, under linear constraints.

The alternating direction method of multipliers (Boyd et al. 2011) gives exact zeros, also for a
norm of differences.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from semicompreg._util._types import Floats, Ints, Mask

_RELAXATION = 1.6
_ROUNDS, _ROUND = 300, 12
#: From each group's norm to the penalty on it, and to the slope of that.
Shape = Callable[[Floats], tuple[Floats, Floats]]


class Some(NamedTuple):
    norms: "Norms"
    groups: Ints


@dataclass(frozen=True)
class Norms:
    """A concave, increasing function of the length of each group of ``rows @ x``."""

    rows: Floats
    #: Each row's group, as 0, 1, ... in order.
    group: Ints
    shape: Shape

    def lengths(self, values: Floats) -> Floats:
        return np.sqrt(np.bincount(self.group, values**2))

    def at(self, x: Floats) -> float:
        return float(self.shape(self.lengths(self.rows @ x))[0].sum())

    def among(self, used: Mask, rows: Floats) -> Some:
        """With only the ``used`` of these other rows."""
        groups, group = np.unique(self.group[used], return_inverse=True)

        def shape(lengths: Floats) -> tuple[Floats, Floats]:
            values, slopes = self.shape(np.bincount(groups, lengths, self.group[-1] + 1))
            return values[groups], slopes[groups]

        return Some(Norms(rows[used], group, shape), groups)


class AlternatingSolution(NamedTuple):
    x: Floats
    gradient: Floats
    zero: Mask
    dual: Floats
    #: By how much the conditions for a maximum are missed.
    error: float


def _positive(information: Floats) -> Floats:
    """Where the function curves upwards, it is taken to curve as much downwards."""
    floor = 1e-10 * np.abs(information).max(initial=0.0) * np.eye(len(information))
    try:
        cho_factor(information + floor, check_finite=False)
    except LinAlgError:
        curvatures, axes = np.linalg.eigh(information)
        information = axes * np.abs(curvatures) @ axes.T
    return information + floor


def maximize_quadratic(
    information: Floats,
    gradient: Floats,
    start: Floats,
    norms: Norms,
    bounds: Floats,
    limits: Floats,
    dual: Floats,
    accuracy: float,
) -> AlternatingSolution:
    """With ``bounds @ x >= limits``. A concave penalty is replaced by its tangents in turn."""
    information = _positive(information)
    rows = np.vstack([norms.rows, bounds])
    group = norms.group
    count = len(norms.group)
    if not len(rows):
        return AlternatingSolution(
            start + np.linalg.solve(information, gradient),
            0 * gradient,
            np.zeros(0, dtype=bool),
            dual,
            0.0,
        )
    # A row's stiffness is about the curvature along it, and the rows of a group share one.
    stiff = np.einsum("ij,ij->i", rows @ information, rows) / np.sum(rows**2, axis=1) ** 2
    stiff[:count] = (np.bincount(group, stiff[:count]) / np.maximum(np.bincount(group), 1))[group]
    stiff = np.maximum(stiff, 1e-4 * stiff.max())
    pull, z, system = gradient + information @ start, rows @ start, None
    slopes = norms.shape(norms.lengths(z[:count]))[1]
    for _ in range(_ROUNDS):
        if system is None:
            factor = cho_factor(information + (rows.T * stiff) @ rows, check_finite=False)
            moves, free = (
                cho_solve(factor, own, check_finite=False) for own in (rows.T * stiff, pull)
            )
            system, offset = rows @ moves, rows @ free
        scaled, reach = dual / stiff, np.empty(len(slopes))
        reach[group] = slopes[group] / stiff[:count]
        for _ in range(_ROUND):
            target, earlier = z - scaled, z
            values = offset + system @ target
            mixed = _RELAXATION * (values - z) + z + scaled
            kept = np.maximum(1 - reach / (norms.lengths(mixed[:count]) + 1e-300), 0.0)
            z = np.concatenate([mixed[:count] * kept[group], np.maximum(mixed[count:], limits)])
            scaled = mixed - z
        dual, before = scaled * stiff, slopes
        slopes = norms.shape(norms.lengths(z[:count]))[1]
        gap, drift = (np.abs((own * stiff) @ rows).max() for own in (values - z, z - earlier))
        error = max(np.abs(values - z).max(), gap, drift, np.abs(slopes - before).max(initial=0.0))
        if error < accuracy:
            break
        if not 1 / 25 < (ratio := (gap + accuracy) / (drift + accuracy)) < 25:
            stiff, system = stiff * np.clip(np.sqrt(ratio), 0.2, 5), None
    x = free + moves @ target
    return AlternatingSolution(x, pull - information @ x, kept == 0, dual, float(error))
