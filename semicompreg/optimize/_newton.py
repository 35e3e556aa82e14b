"""Maximisation by Newton's method in a trust region, under linear constraints.

The variables are assumed to be scaled so that a move of 1 is a large but plausible one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semicompreg._types import Floats, Ints, Objective, Quadratic
from semicompreg.optimize._constraints import TIGHT, Constraints, free_directions
from semicompreg.optimize._step import newton_step

_FIRST_RADIUS = 4.0
_MAX_RADIUS = 1e3
#: A last step shorter than this changes no derivative enough to evaluate them again.
_NEGLIGIBLE_STEP = 1e-7
#: A failed step that promised less than this is creeping along a ridge, not far from the top.
_RIDGE_GAIN = 1.0


@dataclass(frozen=True)
class Maximum:
    """Where the search ended."""

    x: Floats
    at: Quadratic
    converged: bool
    iterations: int
    evaluations: int
    #: The constraints that bind.
    binding: Ints
    #: Orthonormal columns: the free directions in which the function curves, and those in which
    #: it is flat, because the maximum lies at infinity or is not unique.
    curved: Floats
    flat: Floats


def is_finite(point: Quadratic) -> bool:
    """Whether the value has digits to trust, and there is room to square the derivatives."""
    return point.noise < 1e-4 and all((np.abs(part) < 1e100).all() for part in point)


def maximize(
    objective: Objective,
    start: Floats,
    constraints: Constraints,
    *,
    maxiter: int,
    tolerance: float,
    fixed: Floats | None = None,
    callback: Callable[[Floats], None] | None = None,
    polish: bool = True,
) -> Maximum:
    """Maximise from a feasible start, keeping ``fixed @ x`` as it is.

    The search has converged when a full Newton step would gain less than ``tolerance``, or than
    rounding can hide, and the function curves upwards in no free direction. With ``polish`` it then
    takes that step, and looks for flat directions.
    """
    fixed = np.empty((0, len(start))) if fixed is None else fixed
    iterations, evaluations, converged = 0, 0, False

    def visit(x: Floats) -> tuple[Floats, Quadratic]:
        nonlocal evaluations
        evaluations += 1
        x = _feasible(x, constraints)
        return x, objective(x)

    def held_at(x: Floats, point: Quadratic) -> Floats:
        return np.vstack([fixed, constraints.rows[constraints.binding(x, point.gradient)]])

    x, here = visit(start)
    previous, radius, least = here, _FIRST_RADIUS, tolerance
    while is_finite(here):
        least, held = max(tolerance, 20 * here.noise), held_at(x, here)
        step = newton_step(here, x, constraints, held, _MAX_RADIUS)
        gain = _gain(here, step)
        if abs(gain) <= least:
            escape = _escape(here, x, constraints, held, least)
            converged = escape is None
            if escape is not None:
                step = escape * min(radius, 1.0)
        if iterations >= maxiter or radius < 1e-10 or (converged and not polish):
            break
        if np.linalg.norm(step) > radius or (gain < 0 and not converged):
            step = newton_step(here, x, constraints, held, radius)
        gain, length = abs(_gain(here, step)), float(np.linalg.norm(step))
        if length < (_NEGLIGIBLE_STEP if converged else 1e-300):
            x, previous = _feasible(x + step, constraints), here
            break
        trial_x, trial = visit(x + step)
        ratio = _ratio(here, trial, gain, least)
        if ratio < 0.25 and is_finite(trial) and gain < _RIDGE_GAIN and not converged:
            # A straight step falls off a curved ridge. Climb back before judging it.
            back = newton_step(trial, trial_x, constraints, held_at(trial_x, trial), length / 4)
            trial_x, trial = visit(trial_x + back)
            ratio = _ratio(here, trial, gain, least)
        if ratio > 1e-3:
            x, previous, here = trial_x, here, trial
            iterations += 1
            if callback is not None:
                callback(x)
        if converged:  # the last step was taken for its digits, and to reveal flat directions
            break
        if ratio < 0.25:
            radius = min(radius, length) / 3
        elif ratio > 0.7:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)

    binding = np.flatnonzero(constraints.slack(x) <= TIGHT)
    curved = free_directions(np.vstack([fixed, constraints.rows[binding]]))
    flat = curved[:, :0]
    if converged and polish:
        curved, flat = _split_flat(curved, here, previous, least)
    return Maximum(x, here, converged, iterations, evaluations, binding, curved, flat)


def _ratio(here: Quadratic, trial: Quadratic, expected: float, least: float) -> float:
    """The gain over that expected. Near the top both are lost in rounding, and it is 1."""
    return (trial.value - here.value + least) / (expected + least) if is_finite(trial) else -np.inf


def _gain(here: Quadratic, step: Floats) -> float:
    return float(step @ (here.gradient + here.hessian @ step / 2))


def _feasible(x: Floats, constraints: Constraints) -> Floats:
    """Undo rounding that left the point just outside a constraint."""
    slack = constraints.slack(x)
    for j in np.flatnonzero(slack < 0):
        row = constraints.rows[j]
        x = x - slack[j] * row / (row @ row)
    return x


def _escape(
    here: Quadratic, x: Floats, constraints: Constraints, held: Floats, tolerance: float
) -> Floats | None:
    """A feasible unit move along which the function curves upwards, if this is a saddle."""
    free = free_directions(held)
    curvatures, axes = np.linalg.eigh(free.T @ here.hessian @ free)
    if curvatures.max(initial=0.0) <= _negligible(curvatures, tolerance):
        return None
    move = free @ axes[:, -1]
    for direction in sorted([move, -move], key=lambda d: -(d @ here.gradient)):
        approach = -constraints.rows @ direction
        room = (constraints.slack(x)[approach > 1e-12] / approach[approach > 1e-12]).min(initial=1)
        if room > 1e-6:
            return direction * room
    return None


def _negligible(curvatures: Floats, tolerance: float) -> float:
    return max(100 * tolerance, 1e-13 * float(np.abs(curvatures).max(initial=0.0)))


def _split_flat(
    free: Floats, here: Quadratic, previous: Quadratic, tolerance: float
) -> tuple[Floats, Floats]:
    """Part the free directions into those that curve and those that do not.

    On the way to a maximum at infinity the function looks like -exp(-s), and each Newton step
    divides its curvature by e however little it gains. At a true maximum the last step is tiny
    and leaves the curvature as it was.
    """
    curvatures, axes = np.linalg.eigh(-free.T @ here.hessian @ free)
    axes = free @ axes
    before = -np.einsum("ij,ik,kj->j", axes, previous.hessian, axes)
    fading = (curvatures < 0.7 * before) & (curvatures < 1e7 * tolerance)
    flat = fading | (curvatures <= _negligible(curvatures, tolerance))
    return axes[:, ~flat], axes[:, flat]
