"""Maximisation less a sum of norms, as the lasso has, by a proximal quasi-Newton method.

Each step maximises a quadratic less the penalty itself, over only the variables that are not 0 or
are about to leave it. Between steps the quadratic learns from the gradients, as in BFGS, and the
true Hessian is computed again only where that makes slow progress.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Mask, Objective
from semicompreg.optimize._alternating import Norms, maximize_quadratic

#: The most by which a slope may miss the conditions for a maximum.
ACCURACY = 5e-7
#: The most that a step may change any variable.
_LONGEST = 3.0


class Sparse(NamedTuple):
    """An objective less some norms. The penalised variables come first, in x and in the rows."""

    objective: Objective
    #: The value and the gradient alone.
    slope: Callable[[Floats], tuple[float, Floats]]
    norms: Norms
    #: For each group of variables, a label that it shares with those that a norm ties it to.
    family: np.ndarray
    #: ``rows @ x >= limits``.
    rows: Floats
    limits: Floats


class Solution(NamedTuple):
    x: Floats
    value: float
    gradient: Floats
    #: Roughly minus the Hessian.
    information: Floats
    #: The groups whose norms are 0, and the multipliers of their rows and of the constraints.
    zero: Mask
    dual: Floats
    converged: bool = False


def maximize_less_norms(problem: Sparse, here: Solution, maxiter: int = 300) -> Solution:
    """The penalised maximum, from the starting point ``here``."""
    norms = problem.norms
    missed = np.inf
    hessian_is_exact = False
    for _ in range(maxiter):
        free = _working_set(problem, here)
        accuracy = float(np.clip(missed / 300, ACCURACY / 10, 1e-5))
        goal, error = _target(problem, here, free, accuracy)
        step = goal.x - here.x
        penalty = norms.at(here.x)
        gain = step @ here.gradient + penalty - norms.at(goal.x)
        most = min(1.0, _LONGEST / max(np.abs(step).max(), 1e-300))
        # Halving a failed step is worthwhile only once the Hessian is not to blame.
        for share in most / 2 ** np.arange(30 if hessian_is_exact else 1):
            x = goal.x if share == 1 else here.x + share * step
            value, gradient = problem.slope(x)
            rise = value - norms.at(x) - here.value + penalty
            if np.isfinite(gradient).all() and rise >= 1e-4 * share * gain - 1e-10:
                break
        else:
            if hessian_is_exact:
                return here._replace(converged=False)
            here = here._replace(information=-problem.objective(here.x).hessian)
            hessian_is_exact = True
            continue
        missed_before = missed
        # The quadratic's slope meets the conditions at its maximum, so this is what is missed.
        missed = np.abs((gradient - goal.gradient)[free]).max(initial=0.0)
        information = _bfgs_update(here.information, x - here.x, here.gradient - gradient)
        here = goal._replace(x=x, value=value, gradient=gradient, information=information)
        is_stationary = share == 1 and max(missed, error) < ACCURACY
        if is_stationary and (_working_set(problem, here) <= free).all():
            return here._replace(converged=True)
        is_slow = bool(share < 1 or missed > max(0.6 * missed_before, ACCURACY))
        if is_slow:
            here = here._replace(information=-problem.objective(x).hessian)
        hessian_is_exact = is_slow
    return here._replace(converged=False)


def _working_set(problem: Sparse, here: Solution) -> Mask:
    """The variables that may move: the unpenalised, and families that are off 0 or leaving it."""
    norms = problem.norms
    count = len(problem.family)
    group = norms.group[norms.group < count]
    gradient_norm = np.sqrt(np.bincount(group, here.gradient[: len(group)] ** 2))
    size = np.sqrt(np.bincount(group, here.x[: len(group)] ** 2))
    slope_at_zero = norms.shape(np.zeros(norms.group[-1] + 1))[1][:count]
    is_active = (size > 0) | (gradient_norm > slope_at_zero)
    wanted = np.bincount(problem.family, is_active)[problem.family] > 0
    return np.append(wanted[group], np.ones(len(here.x) - len(group), dtype=bool))


def _target(problem: Sparse, here: Solution, free: Mask, accuracy: float) -> tuple[Solution, float]:
    """The maximum of the quadratic less the norms, with the quadratic's gradient there."""
    norms = problem.norms
    information = here.information[np.ix_(free, free)]
    rows = np.vstack([norms.rows[:, free], problem.rows[:, free]])
    count = len(norms.group)
    # Slack bounds slow the solver, and a spline has hundreds. So each joins once it is broken.
    used = np.append(np.count_nonzero(rows[:count], axis=1) > 0, here.dual[count:] != 0)
    subset = norms.among(used[:count], rows[:count])
    while True:
        solution = maximize_quadratic(
            information,
            gradient=here.gradient[free],
            start=here.x[free],
            norms=subset.norms,
            bounds=rows[count:][used[count:]],
            limits=problem.limits[used[count:]],
            dual=here.dual[used],
            accuracy=accuracy,
        )
        excess = np.where(used[count:], 0.0, problem.limits - rows[count:] @ solution.x)
        if not excess.max(initial=0.0) > 0:
            break
        used[count + excess.argmax()] = True
    x = here.x.copy()
    x[free] = solution.x
    gradient = here.gradient.copy()
    gradient[free] = solution.gradient
    dual = np.zeros(len(used))
    dual[used] = solution.dual
    zero = np.ones(len(here.zero), dtype=bool)
    zero[subset.groups] = solution.zero
    group = norms.group[norms.group < len(problem.family)]
    x[: len(group)][zero[group]] = 0.0
    for row, limit in zip(problem.rows, problem.limits, strict=True):  # which must hold exactly
        x += max(limit - row @ x, 0.0) * row / (row @ row)
    return here._replace(x=x, gradient=gradient, zero=zero, dual=dual), solution.error


def _bfgs_update(information: Floats, step: Floats, change: Floats) -> Floats:
    """The information after a step that lowered the gradient by ``change``, if that is safe."""
    expected = information @ step
    seen = step @ change
    curved = step @ expected
    if not 0 < 0.2 * curved < seen or np.abs(step).max() < 1e-9:
        return information
    return information + np.outer(change, change / seen) - np.outer(expected, expected / curved)
