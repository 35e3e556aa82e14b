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
#: Convergence is checked, and the stiffness adjusted, after each round of iterations.
_MAX_ROUNDS = 300
_ITERATIONS_IN_ROUND = 12
#: From each group's norm to the penalty on it, and to the slope of that.
Shape = Callable[[Floats], tuple[Floats, Floats]]


class NormSubset(NamedTuple):
    """Some of the norms, and the numbers that their groups have among them all."""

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
        """The Euclidean length of each group of the values."""
        return np.sqrt(np.bincount(self.group, values**2))

    def at(self, x: Floats) -> float:
        """The total penalty at x."""
        return float(self.shape(self.lengths(self.rows @ x))[0].sum())

    def among(self, used: Mask, rows: Floats) -> NormSubset:
        """The same penalty on the ``used`` ones of these rows, which replace its own."""
        groups, group = np.unique(self.group[used], return_inverse=True)

        def shape(lengths: Floats) -> tuple[Floats, Floats]:
            values, slopes = self.shape(np.bincount(groups, lengths, self.group[-1] + 1))
            return values[groups], slopes[groups]

        return NormSubset(Norms(rows[used], group, shape), groups)


class AlternatingSolution(NamedTuple):
    x: Floats
    gradient: Floats
    #: The groups whose norms are 0, and the multipliers of the rows and of the bounds.
    zero: Mask
    dual: Floats
    #: By how much the conditions for a maximum are missed.
    error: float


def _positive(information: Floats) -> Floats:
    """The information made positive definite, by taking each eigenvalue's absolute value."""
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
    """Maximise the quadratic about ``start`` less the norms, subject to ``bounds @ x >= limits``.

    A concave penalty is replaced by its tangents in turn. ``dual`` starts the multipliers.
    """
    information = _positive(information)
    rows = np.vstack([norms.rows, bounds])
    group = norms.group
    count = len(norms.group)
    if not len(rows):
        return AlternatingSolution(
            x=start + np.linalg.solve(information, gradient),
            gradient=0 * gradient,
            zero=np.zeros(0, dtype=bool),
            dual=dual,
            error=0.0,
        )
    # A row's stiffness is about the curvature along it, and the rows of a group share one.
    stiff = np.einsum("ij,ij->i", rows @ information, rows) / np.sum(rows**2, axis=1) ** 2
    stiff[:count] = (np.bincount(group, stiff[:count]) / np.maximum(np.bincount(group), 1))[group]
    stiff = np.maximum(stiff, 1e-4 * stiff.max())
    gradient_at_zero = gradient + information @ start
    z = rows @ start
    system = None
    slopes = norms.shape(norms.lengths(z[:count]))[1]
    for _ in range(_MAX_ROUNDS):
        if system is None:  # the best x for a target of rows @ x is free + moves @ target
            factor = cho_factor(information + (rows.T * stiff) @ rows, check_finite=False)
            moves = cho_solve(factor, rows.T * stiff, check_finite=False)
            free = cho_solve(factor, gradient_at_zero, check_finite=False)
            system = rows @ moves
            offset = rows @ free
        scaled_dual = dual / stiff
        threshold = np.empty(len(slopes))
        threshold[group] = slopes[group] / stiff[:count]
        for _ in range(_ITERATIONS_IN_ROUND):
            previous_z = z
            target = z - scaled_dual
            values = offset + system @ target
            mixed = _RELAXATION * (values - z) + z + scaled_dual
            # Each group is soft-thresholded, and each bound is enforced.
            kept = np.maximum(1 - threshold / (norms.lengths(mixed[:count]) + 1e-300), 0.0)
            z = np.concatenate([mixed[:count] * kept[group], np.maximum(mixed[count:], limits)])
            scaled_dual = mixed - z
        dual = scaled_dual * stiff
        previous_slopes = slopes
        slopes = norms.shape(norms.lengths(z[:count]))[1]
        primal_residual = np.abs(((values - z) * stiff) @ rows).max()
        dual_residual = np.abs(((z - previous_z) * stiff) @ rows).max()
        change_of_slopes = np.abs(slopes - previous_slopes).max(initial=0.0)
        error = max(np.abs(values - z).max(), primal_residual, dual_residual, change_of_slopes)
        if error < accuracy:
            break
        ratio = (primal_residual + accuracy) / (dual_residual + accuracy)
        if not 1 / 25 < ratio < 25:
            stiff = stiff * np.clip(np.sqrt(ratio), 0.2, 5)
            system = None
    x = free + moves @ target
    return AlternatingSolution(
        x=x,
        gradient=gradient_at_zero - information @ x,
        zero=kept == 0,
        dual=dual,
        error=float(error),
    )
