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
    # Under random weights, each parameter takes two degrees of freedom from the residuals.
    residual_share = max(1 - 2 * rank / np.count_nonzero(weights), 0.2)
    variance = np.average((values - predictors @ slopes) ** 2, weights=weights) / residual_share
    return LinearFit(slopes, float(np.sqrt(variance)))


def normal_log_density(values: Floats, mean: Floats, spread: float) -> Floats:
    """The logarithm of the normal density, less a constant that does not depend on the values."""
    return -0.5 * ((values - mean) / spread) ** 2


def log_probabilities(log_odds: Floats) -> Floats:
    """Rows x levels, from the log odds of each level but the first against the first."""
    return log_softmax(np.pad(log_odds, ((0, 0), (1, 0))), axis=1)


def fit_logistic(codes: Ints, count: int, predictors: Floats, weights: Floats) -> Floats:
    """A multinomial regression's slopes: predictors x each of ``count`` levels but the first."""
    indicators = codes[:, None] == np.arange(1, count)
    weights = weights / weights[weights > 0].mean()
    slopes = np.zeros((count - 1, predictors.shape[1]))
    for _ in range(50):
        probabilities = np.exp(log_probabilities(predictors @ slopes.T))[:, 1:]
        gradient = ((indicators - probabilities).T * weights) @ predictors - _RIDGE * slopes
        information = _logistic_information(probabilities, predictors, weights)
        step = np.linalg.solve(information + _RIDGE * np.eye(slopes.size), gradient.ravel())
        if np.abs(step).max() < 1e-3:
            break
        slopes += step.reshape(slopes.shape) / max(np.abs(step).max() / 2, 1)
    return slopes.T


def _logistic_information(probabilities: Floats, predictors: Floats, weights: Floats) -> Floats:
    """The information of a multinomial regression, with a block for each pair of levels."""
    levels = range(probabilities.shape[1])

    def block(j: int, k: int) -> Floats:
        covariance = weights * probabilities[:, j] * ((j == k) - probabilities[:, k])
        return (predictors.T * covariance) @ predictors

    return np.block([[block(j, k) for k in levels] for j in levels])
