"""The weighted regressions that imputations are made of."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from semicompreg._util._types import Floats, Ints

#: The precision of a normal prior on each standardised coefficient of a logistic model. It keeps
#: them finite where a level never meets another.
_RIDGE = 0.1


class LinearFit(NamedTuple):
    slopes: Floats
    #: The standard deviation of the residuals.
    spread: float


def fit_linear(values: Floats, predictors: Floats, weights: Floats) -> LinearFit:
    """Least squares under random weights. Predictors that repeat others do no harm."""
    weighted = predictors.T * weights
    slopes, _, rank, _ = np.linalg.lstsq(weighted @ predictors, weighted @ values, rcond=1e-10)
    spare = max(1 - 2 * rank / np.count_nonzero(weights), 0.2)  # random weights fit twice over
    variance = np.average((values - predictors @ slopes) ** 2, weights=weights) / spare
    return LinearFit(slopes, float(np.sqrt(variance)))


def normal_log_density(values: Floats, mean: Floats, spread: float) -> Floats:
    """The logarithm of the normal density, less a constant that does not depend on the values."""
    return -0.5 * ((values - mean) / spread) ** 2


def log_chances(log_odds: Floats) -> Floats:
    """Rows x levels, from the log odds of each level but the first against the first."""
    return log_softmax(np.pad(log_odds, ((0, 0), (1, 0))), axis=1)


def fit_logistic(codes: Ints, count: int, predictors: Floats, weights: Floats) -> Floats:
    """A multinomial regression's slopes: predictors x each of ``count`` levels but the first."""
    size, seen = predictors.shape[1], codes[:, None] == np.arange(1, count)
    slopes, weights = np.zeros((count - 1, size)), weights / weights[weights > 0].mean()
    for _ in range(50):
        chances = np.exp(log_chances(predictors @ slopes.T))[:, 1:]
        gradient = ((seen - chances).T * weights) @ predictors - _RIDGE * slopes
        information = np.block(
            [
                [
                    (predictors.T * (weights * a * ((j == k) - b))) @ predictors
                    for k, b in enumerate(chances.T)
                ]
                for j, a in enumerate(chances.T)
            ]
        )
        step = np.linalg.solve(information + _RIDGE * np.eye(slopes.size), gradient.ravel())
        if np.abs(step).max() < 1e-3:
            break
        slopes += step.reshape(slopes.shape) / max(np.abs(step).max() / 2, 1)
    return slopes.T
