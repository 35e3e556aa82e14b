"""Conjugate gradients for many right-hand sides at once, which SciPy's solver does not take."""

from collections.abc import Callable

import numpy as np

from semicompreg._util._types import Floats

_MAXITER = 500


def column_products(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


def solve_conjugate(
    product: Callable[[Floats], Floats], known: Floats, allowed: Floats, start: Floats | None = None
) -> tuple[Floats, Floats]:
    """Solve A x = known for each column, and return x and the residuals.

    A is symmetric and near the identity. A column is done once the sum of its squared residuals is
    at most what is ``allowed``. Where A is not positive along a direction, the column stops there,
    with an x that still points uphill.
    """
    x = np.zeros_like(known) if start is None else start.copy()
    residual = known.copy() if start is None else known - product(x)
    direction = residual.copy()
    size = column_products(residual, residual)
    active = size > allowed
    for iteration in range(_MAXITER):
        if not active.any():
            break
        image = product(direction)
        curvature = column_products(direction, image)
        # Without positive curvature there is no step, except the first from 0, so that x is not 0.
        fallback = 1.0 if start is None and iteration == 0 else 0.0
        length = np.where(curvature > 0, size / curvature, fallback)
        length = np.where(active, length, 0.0)
        x += length * direction
        image *= length
        residual -= image
        before = size
        size = column_products(residual, residual)
        active &= (curvature > 0) & (size > allowed)
        direction *= np.where(active, size / before, 0.0)
        direction += residual
    return x, residual
