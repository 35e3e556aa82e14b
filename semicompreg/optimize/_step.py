"""One Newton step: uphill, feasible, and no longer than the trust radius."""

import numpy as np
from scipy.optimize import brentq

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.optimize._algebra import cholesky, solve_with, within
from semicompreg.optimize._constraints import Tangents, free_directions

#: Curvature below this share of the largest is rounding error.
_FLOOR = 1e-14


def newton_step(
    here: Quadratic,
    x: Floats,
    constraints: Tangents,
    fixed: Floats,
    first_active: Ints,
    radius: float,
) -> Floats:
    """Maximise the quadratic model by an active-set method, keeping ``fixed @ x`` as it is.

    The step slides along the constraints that are ``first_active``, and along each that blocks it.
    A constraint leaves the active set once its multiplier is 0.
    """
    step = np.zeros(len(x))
    active = set(first_active.tolist())
    tried = set()
    for _ in range(4 * len(x) + 20):
        equalities = np.vstack([fixed, constraints.rows[sorted(active)]]) if active else fixed
        free = free_directions(equalities)
        if free.size:
            gradient = free.T @ (here.gradient + here.hessian @ step)
            move = free @ _damped_step(gradient, -within(free, here.hessian), radius)
        else:
            move = 0 * x
        approach = -constraints.rows @ move
        approach[list(active)] = 0.0
        slack = np.maximum(constraints.slack(x + step), 0.0)
        blocking = np.flatnonzero(approach > slack + 1e-13 * np.abs(move).max(initial=0.0))
        shares = slack[blocking] / approach[blocking]
        share = shares.min(initial=1.0)
        step += share * move
        radius -= share * float(np.linalg.norm(move))
        if len(blocking):
            active.add(int(blocking[shares.argmin()]))
            continue
        if not active or radius < 0.02 * np.linalg.norm(step) or frozenset(active) in tried:
            break
        tried.add(frozenset(active))
        multipliers = constraints.multipliers(x + step, here.gradient + here.hessian @ step, fixed)
        still_active = set(np.flatnonzero(multipliers > 0).tolist())
        if still_active == active:
            break
        active = still_active
    return step


def _damped_step(gradient: Floats, information: Floats, radius: float) -> Floats:
    """Newton's step with each curvature made positive, damped until it fits the radius."""
    if radius <= 0:
        return np.zeros(len(gradient))
    step = _concave_step(gradient, information, radius)
    if step is not None:
        return step
    curvatures, axes = np.linalg.eigh(information)
    curvatures = np.maximum(np.abs(curvatures), _FLOOR * np.abs(curvatures).max() + 1e-100)
    slopes = axes.T @ gradient

    def excess(log_damping: float) -> float:
        return float(np.linalg.norm(slopes / (curvatures + np.exp(log_damping)))) / radius - 1

    newton = slopes / curvatures
    if newton @ newton > radius**2:
        least = np.log(curvatures.min()) - 40
        if excess(least) > 0:
            enough = np.log(2 * np.linalg.norm(slopes) / radius)
            newton = slopes / (curvatures + np.exp(brentq(excess, least, enough, xtol=0.01)))
    return axes @ newton


def _concave_step(gradient: Floats, information: Floats, radius: float) -> Floats | None:
    """The same step where every curvature is positive, without the cost of eigenvectors.

    The damping is found as by Moré and Sorensen (1983). The result is None if that fails.
    """
    damping = _FLOOR * information.diagonal().max() + 1e-100
    for _ in range(6):
        factor = cholesky(information, damping)
        if factor is None:
            return None
        step = solve_with(factor, gradient)
        length = np.linalg.norm(step)
        if length <= 1.01 * radius:
            return step
        damping += (length / radius - 1) * length**2 / (step @ solve_with(factor, step))
    return None
