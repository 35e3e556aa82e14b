"""Running one of statsmodels' own optimisers on a scaled objective."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModel

from semicompreg._util._types import Floats, Objective, Quadratic
from semicompreg.optimize._constraints import TIGHT, Constraints
from semicompreg.optimize._newton import is_finite

METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


def refuse_restrictions(options: Mapping[str, Any]) -> None:
    """Raise an error if the options give bounds or constraints to statsmodels' optimiser."""
    refused = {*options, *(options.get("minimizer") or {})} & {"bounds", "constraints"}
    if refused:
        raise ValueError(
            f"fit() cannot apply {min(refused)}=: the search moves rescaled parameters, and ends "
            "at the unrestricted maximum. To hold a coefficient at 0, leave its term out of the "
            "formula."
        )


def run_external(
    objective: Objective,
    start: Floats,
    constraints: Constraints,
    method: str,
    maxiter: int,
    callback: Callable[[Floats], None] | None,
    options: Mapping[str, object],
) -> tuple[Floats, dict[str, Any]]:
    """The best feasible point that the optimiser visits, and its own report.

    It works in coordinates where the Hessian at the start is near the identity. It knows no
    constraints, so infeasible points are given a value far below the start's.
    """
    first = objective(start)
    curvatures, axes = np.linalg.eigh(-first.hessian)
    scale = axes / np.sqrt(np.maximum(np.abs(curvatures), 1.0))
    size = len(start)
    best, best_value = start, first.value
    cache: dict[bytes, Quadratic] = {}

    def evaluate(z: Floats) -> Quadratic:
        nonlocal best, best_value
        if z.tobytes() not in cache:
            x = start + scale @ z
            is_feasible = (constraints.near(x).slack(x) >= -TIGHT).all()
            point = objective(x) if is_feasible else None
            if point is None or not is_finite(point):
                scaled = Quadratic(-1e3 - z @ z / 2, -z, -np.eye(size))
            else:
                if point.value > best_value:
                    best, best_value = x, point.value
                hessian = scale.T @ point.hessian @ scale
                scaled = Quadratic(point.value - first.value, point.gradient @ scale, hessian)
            cache.clear()
            cache[z.tobytes()] = scaled
        return cache[z.tobytes()]

    def report(z: Floats, *_: object) -> None:
        with suppress(AttributeError):  # some of scipy's methods pass a result, not a point
            z = z.x  # type: ignore[attr-defined]
        if callback is not None:
            callback(start + scale @ z)

    problem = GenericLikelihoodModel(
        np.zeros(1),
        loglike=lambda z: evaluate(z).value,
        score=lambda z: evaluate(z).gradient,
        hessian=lambda z: evaluate(z).hessian,
    )
    if method == "basinhopping":  # else it draws from NumPy's global generator
        options = {"seed": 0, **options}
    result = LikelihoodModel.fit(
        problem,
        np.zeros(size),
        method=method,
        maxiter=maxiter,
        disp=False,
        callback=report,
        skip_hessian=True,
        warn_convergence=False,
        **options,
    )
    counts = {
        name: count
        for name, count in result.mle_retvals.items()
        if isinstance(count, int | np.integer)
    }
    return best, {"converged": bool(result.mle_retvals["converged"]), **counts}
