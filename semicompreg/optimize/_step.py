"""One Newton step: uphill, feasible, and no longer than the trust radius."""

import numpy as np
from scipy.optimize import brentq

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.optimize._constraints import Tangents, free_directions

#: Curvature below this share of the largest is rounding error.
_FLOOR = 1e-14


def newton_step(
    here: Quadratic, x: Floats, constraints: Tangents, fixed: Floats, pressed: Ints, radius: float
) -> Floats:
    """Climb the quadratic model by an active-set method, keeping ``fixed @ x`` as it is.

    The step slides along each constraint that blocks it, beginning with those ``pressed``, and
    lets go of any that the model no longer presses on.
    """
    step, active, tried = np.zeros(len(x)), set(pressed.tolist()), set()
    for _ in range(4 * len(x) + 20):
        held = np.vstack([fixed, constraints.rows[sorted(active)]]) if active else fixed
        free = free_directions(held)
        gradient = free.T @ (here.gradient + here.hessian @ step)
        move = (
            free @ _climb(gradient, -free.T @ here.hessian @ free, radius) if free.size else 0 * x
        )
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
        still = set(np.flatnonzero(multipliers > 0).tolist())
        if still == active:
            break
        active = still
    return step


def _climb(gradient: Floats, information: Floats, radius: float) -> Floats:
    """Newton's step with each curvature made positive, damped until it fits the radius."""
    curvatures, axes = np.linalg.eigh(information)
    curvatures = np.maximum(np.abs(curvatures), _FLOOR * np.abs(curvatures).max() + 1e-100)
    slopes = axes.T @ gradient

    def excess(log_damping: float) -> float:
        return float(np.linalg.norm(slopes / (curvatures + np.exp(log_damping)))) / radius - 1

    if radius <= 0:
        return np.zeros(len(gradient))
    newton = slopes / curvatures
    if newton @ newton > radius**2 and excess(least := np.log(curvatures.min()) - 40) > 0:
        enough = np.log(2 * np.linalg.norm(slopes) / radius)
        newton = slopes / (curvatures + np.exp(brentq(excess, least, enough, xtol=0.01)))
    return axes @ newton
