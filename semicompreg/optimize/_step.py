"""One Newton step: uphill, feasible, and no longer than the trust radius."""

import numpy as np
from scipy.optimize import brentq

from semicompreg._types import Floats, Quadratic
from semicompreg.optimize._constraints import Tangents, free_directions

#: Curvature below this share of the largest is rounding error.
_FLOOR = 1e-14


def newton_step(
    here: Quadratic, x: Floats, constraints: Tangents, held: Floats, radius: float
) -> Floats:
    """Climb the quadratic model, sliding along each constraint that blocks the way.

    ``held`` has the rows that must keep their value throughout.
    """
    step = np.zeros(len(x))
    passed = np.zeros(len(constraints.limits), dtype=bool)
    for _ in range(len(x) + 20):
        free = free_directions(held)
        if not free.size:
            break
        gradient = free.T @ (here.gradient + here.hessian @ step)
        move = free @ _climb(gradient, -free.T @ here.hessian @ free, radius)
        approach = -constraints.rows @ move
        slack = np.maximum(constraints.slack(x + step), 0.0)
        blocking = np.flatnonzero((approach > slack + 1e-13 * np.abs(move).max()) & ~passed)
        if not len(blocking):
            return step + move
        shares = slack[blocking] / approach[blocking]
        step += shares.min() * move
        radius -= shares.min() * float(np.linalg.norm(move))
        passed[blocking[shares.argmin()]] = True
        held = np.vstack([held, constraints.rows[blocking[shares.argmin()]]])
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
    least = np.log(curvatures.min()) - 40
    if excess(least) > 0:
        enough = np.log(2 * np.linalg.norm(slopes) / radius)
        curvatures = curvatures + np.exp(brentq(excess, least, enough, xtol=0.01))
    return axes @ (slopes / curvatures)
