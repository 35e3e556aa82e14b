"""Maximisation by Newton's method in a trust region, under inequality constraints.

The variables are assumed to be scaled so that a move of 1 is a large but plausible one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Floats, Ints, Objective, Quadratic
from semicompreg.optimize._algebra import cholesky, within
from semicompreg.optimize._constraints import TIGHT, Constraints, Tangents, free_directions
from semicompreg.optimize._step import newton_step

_FIRST_RADIUS = 4.0
_MAX_RADIUS = 1e3
#: A last step shorter than this changes no derivative enough to evaluate them again.
_NEGLIGIBLE_STEP = 1e-7
#: A failed step that promised less than this is creeping along a ridge, not far from the top.
_RIDGE_GAIN = 1.0
#: The most steps towards infinity that are taken as one.
_LONGEST_LEAP = 16.0
#: A curvature this small does no harm if rounding hides it.
_HIDDEN = 1e-3


@dataclass(frozen=True)
class Maximum:
    """Where the search ended."""

    x: Floats
    at: Quadratic
    converged: bool
    iterations: int
    evaluations: int
    #: The names of the constraints that bind. Their curvature is part of the Hessian.
    binding: list[str]
    #: Orthonormal columns: the free directions in which the function curves, and those in which
    #: it is flat, because the maximum lies at infinity or is not unique.
    curved: Floats
    flat: Floats


class _Point(NamedTuple):
    """A point that was evaluated, with the constraints as they are there."""

    x: Floats
    at: Quadratic
    local: Tangents
    fixed: Floats
    #: The constraints with positive multipliers.
    active: Ints

    def step(self, radius: float) -> Floats:
        return newton_step(
            self.at, self.x, self.local, fixed=self.fixed, first_active=self.active, radius=radius
        )


def is_finite(point: Quadratic) -> bool:
    """Whether the value has digits to trust, and there is room to square the derivatives."""
    size = abs(point.value) + abs(point.gradient).sum() + abs(point.hessian).sum()
    return bool(point.noise < 1e-4 and size < 1e100)


@showing_progress("Fitting")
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
    settled: float = 0.0,
    trust: float = 0.0,
    top: float = -np.inf,
) -> Maximum:
    """Maximise from a feasible start, keeping ``fixed @ x`` as it is.

    The search has converged when a full Newton step would gain less than ``tolerance``, or than
    rounding can hide, and the function curves upwards in no free direction. With ``polish`` it then
    takes that step, and looks for flat directions. It has also converged once that step is shorter
    than ``settled``, and then takes it on trust: the error is of the order of its square.
    So it does once the step's gain times its length is below ``trust``, since that product is of
    the order of the error in the value. Far below ``top``, the highest value known elsewhere,
    that product may be as much as a third of the distance from there.
    """
    fixed = np.empty((0, len(start))) if fixed is None else fixed
    iterations = evaluations = 0
    converged = False

    def visit(x: Floats | None) -> _Point | None:
        nonlocal evaluations
        if x is None:
            return None
        evaluations += 1
        at = objective(x)
        local = constraints.near(x)
        if not is_finite(at):
            return _Point(x, at, local, fixed, active=np.zeros(0, dtype=int))
        multipliers = local.multipliers(x, at.gradient, fixed)
        if constraints.families:
            at = at._replace(hessian=at.hessian + local.curvature(multipliers))
        return _Point(x, at, local, fixed, active=np.flatnonzero(multipliers > 0))

    here = visit(constraints.restore(start))
    if here is None:
        return _infeasible(start)
    previous = here
    radius = _FIRST_RADIUS
    least_gain = tolerance
    last_step, last_gain = np.zeros(len(start)), np.inf
    may_leap = True
    while is_finite(here.at):
        least_gain = max(tolerance, 20 * here.at.noise)
        step = here.step(_MAX_RADIUS)
        gain = _gain(here.at, step)
        length = float(np.linalg.norm(step))
        allowed = max(trust, (top - here.at.value - gain) / 3 - 1)
        short = length < settled or (length < 1 and 0 <= gain * length < allowed)
        if abs(gain) <= least_gain or short:
            escape = _escape(here, least_gain)
            converged = escape is None
            if escape is not None:
                step = escape * min(radius, 1.0)
        if iterations >= maxiter or radius < 1e-10 or (converged and not (polish or short)):
            break
        if np.linalg.norm(step) > radius or (gain < 0 and not converged):
            step = here.step(radius)
        gain = abs(_gain(here.at, step))
        length = float(np.linalg.norm(step))
        shortest = max(_NEGLIGIBLE_STEP, settled) if converged else 1e-300
        if length < shortest or (converged and short):  # so it needs no other evaluation
            last = here.local.follow(here.x + step, fixed)
            if last is not None:
                here = here._replace(x=last, at=here.at.moved(step))
            previous = here
            break
        trial = None
        if may_leap and not converged and _repeats(step, gain, last_step, last_gain):
            leap = min(np.log(gain / least_gain) - 2, _LONGEST_LEAP)
            trial = visit(here.local.follow(here.x + max(leap, 1) * step, fixed))
            if not _ratio(here, trial, gain, least_gain) > 1:
                trial, may_leap = None, False
        last_step, last_gain = step, gain
        trial = trial or visit(here.local.follow(here.x + step, fixed))
        ratio = _ratio(here, trial, gain, least_gain)
        if trial and -np.inf < ratio < 0.25 and gain < _RIDGE_GAIN and not converged:
            # A straight step falls off a curved ridge. Step back onto it before judging.
            trial = visit(trial.local.follow(trial.x + trial.step(length / 4), fixed))
            ratio = _ratio(here, trial, gain, least_gain)
        if trial and ratio > 1e-3:
            previous, here = here, trial
            iterations += 1
            if callback is not None:
                callback(here.x)
        if converged:  # the last step was taken for its digits, and to reveal flat directions
            break
        if ratio < 0.25:
            radius = min(radius, length) / 3
        elif ratio > 0.7:
            radius = min(max(radius, 2 * length), _MAX_RADIUS)

    tight = np.flatnonzero(here.local.slack(here.x) <= 10 * TIGHT)
    curved = free_directions(np.vstack([fixed, here.local.rows[tight]]))
    flat = curved[:, :0]
    converged = converged and _is_resolved(curved, here.at)
    if converged and polish:
        curved, flat = _split_flat(curved, here.at, previous.at, least_gain)
    binding = list(dict.fromkeys(here.local.names[j] for j in tight))
    return Maximum(
        x=here.x,
        at=here.at,
        converged=converged,
        iterations=iterations,
        evaluations=evaluations,
        binding=binding,
        curved=curved,
        flat=flat,
    )


def _repeats(step: Floats, gain: float, last_step: Floats, last_gain: float) -> bool:
    """Whether a step is the last one again, with a small gain that is 1 / e of the last one's.

    So it goes on the way to a maximum at infinity, and many such steps can be taken as one.
    """
    is_fading = gain < _RIDGE_GAIN / 10 and abs(np.e * gain - last_gain) < gain / 10
    return bool(is_fading and np.linalg.norm(step - last_step) < np.linalg.norm(step) / 50)


def _infeasible(start: Floats) -> Maximum:
    """The result of a search that found no feasible point near its start."""
    return Maximum(
        x=start,
        at=Quadratic(np.nan, np.nan * start, np.outer(start, np.nan * start)),
        converged=False,
        iterations=0,
        evaluations=0,
        binding=[],
        curved=np.eye(len(start)),
        flat=np.empty((len(start), 0)),
    )


def _ratio(here: _Point, trial: _Point | None, expected: float, least_gain: float) -> float:
    """The gain over that expected. Near the maximum both are lost in rounding, and it is 1."""
    if trial is None or not is_finite(trial.at):
        return -np.inf
    return (trial.at.value - here.at.value + least_gain) / (expected + least_gain)


def _gain(here: Quadratic, step: Floats) -> float:
    """The rise that the quadratic predicts for this step."""
    return float(step @ (here.gradient + here.hessian @ step / 2))


def _escape(here: _Point, tolerance: float) -> Floats | None:
    """A feasible unit move along which the function curves upwards, if this is a saddle."""
    free = free_directions(np.vstack([here.fixed, here.local.rows[here.active]]))
    hessian = within(free, here.at.hessian)
    if not free.size or cholesky(-hessian, _negligible(hessian.diagonal(), tolerance)) is not None:
        return None
    curvatures, axes = np.linalg.eigh(hessian)
    if curvatures.max(initial=0.0) <= _negligible(curvatures, tolerance):
        return None
    move = free @ axes[:, -1]
    slack = here.local.slack(here.x)
    for direction in sorted([move, -move], key=lambda d: -(d @ here.at.gradient)):
        approach = -here.local.rows @ direction
        room = (slack[approach > 1e-9] / approach[approach > 1e-9]).min(initial=1)
        if room > 1e-6:
            return direction * room
    return None


def _negligible(curvatures: Floats, tolerance: float) -> float:
    """The size below which a curvature cannot be told from 0."""
    return max(100 * tolerance, 1e-13 * float(np.abs(curvatures).max(initial=0.0)))


def _is_resolved(free: Floats, here: Quadratic) -> bool:
    """Whether no direction is so sharp that its rounding could hide the curvature of another."""
    # No curvature is greater than the greatest of these sums.
    if _negligible(np.abs(here.hessian).sum(axis=1), 0.0) < _HIDDEN:
        return True
    curvatures = np.abs(np.linalg.eigvalsh(within(free, here.hessian)))
    hidden = _negligible(curvatures, 0.0)
    return bool(hidden < _HIDDEN or curvatures.min() > hidden)


def _split_flat(
    free: Floats, here: Quadratic, previous: Quadratic, tolerance: float
) -> tuple[Floats, Floats]:
    """Part the free directions into those that curve and those that do not.

    On the way to a maximum at infinity the function looks like -exp(-s), and each Newton step
    divides its curvature by e however little it gains. At a true maximum the last step is tiny
    and leaves the curvature as it was.
    """
    curvatures, axes = np.linalg.eigh(-within(free, here.hessian))
    axes = free @ axes
    before = -np.einsum("ij,ij->j", axes, previous.hessian @ axes)
    fading = (curvatures < 0.7 * before) & (curvatures < 1e7 * tolerance)
    flat = fading | (curvatures <= _negligible(curvatures, tolerance))
    return axes[:, ~flat], axes[:, flat]
