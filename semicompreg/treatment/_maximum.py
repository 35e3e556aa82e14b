"""The estimate of a working model, which may lie at infinity."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Objective
from semicompreg.optimize._constraints import Constraints
from semicompreg.optimize._newton import maximize


class WorkingEstimate(NamedTuple):
    coefficients: Floats
    #: The inverse of the information, in the directions in which the estimate is finite.
    inverse: Floats


def working_estimate(objective: Objective, size: int, name: str) -> WorkingEstimate:
    """Maximise in orthonormal covariates. Predictions have a limit even where the slopes do not."""
    if not size:
        return WorkingEstimate(np.empty(0), np.empty((0, 0)))
    free = Constraints(np.empty((0, size)), np.empty(0), ())
    found = maximize(objective, np.zeros(size), free, maxiter=200, tolerance=1e-9)
    if not found.converged:
        raise DataError(f"The model of {name} did not converge. Give it fewer terms.")
    curved = found.curved
    inverse = curved @ np.linalg.solve(-curved.T @ found.at.hessian @ curved, curved.T)
    return WorkingEstimate(found.x, inverse)
