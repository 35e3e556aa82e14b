"""Linear algebra of Newton's method that stays quick with hundreds of parameters."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from semicompreg._util._types import Floats


def within(directions: Floats, matrix: Floats) -> Floats:
    """``directions.T @ matrix @ directions``, for orthonormal columns that are often just axes."""
    size, count = directions.shape
    # Any axes that are left out are usually the last, as that of theta is.
    if size > 100 and (directions.diagonal() == 1).all():
        return matrix[:count, :count]
    return directions.T @ matrix @ directions


def cholesky(matrix: Floats, ridge: float) -> Floats | None:
    """The factor of a symmetric matrix plus ``ridge`` times I. None if that is not positive."""
    shifted = matrix.copy()
    shifted.ravel()[:: len(matrix) + 1] += ridge
    factor, failed = dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor


def solve_with(factor: Floats, right: Floats) -> Floats:
    """The solution of the system whose ``cholesky`` factor this is."""
    return dpotrs(factor, right, lower=True)[0]


def solve_information(information: Floats, right: Floats, negligible: float) -> Floats:
    """The solution, kept finite where a curvature is a ``negligible`` share of the greatest."""
    if not information.size:
        return right
    factor = cholesky(information, negligible * information.diagonal().max())
    if factor is None:
        return np.linalg.lstsq(information, right, rcond=negligible)[0]
    return solve_with(factor, right)


def principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues, and the eigenvectors as columns.

    The signs that LAPACK gives them depend on the processor. These do not, so a seed gives the
    same draws on any machine.
    """
    variances, axes = np.linalg.eigh(covariance)
    irregular = np.sqrt(np.arange(2, len(axes) + 2))
    return variances, axes * np.where(irregular @ axes < 0, -1.0, 1.0)
