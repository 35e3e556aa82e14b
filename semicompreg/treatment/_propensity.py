"""The chance of being treated, by logistic regression."""

import numpy as np
from scipy.special import expit

from semicompreg._util._types import Floats, Mask, Quadratic
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._rank import whiten
from semicompreg.treatment._cohort import split_strata
from semicompreg.treatment._maximum import working_estimate


def named_columns(part: Part) -> dict[str, Floats]:
    """A design's columns, with an indicator for each stratum but the first."""
    x, stratum = split_strata(part)
    columns = dict(zip(part.design.names, x.T, strict=True))
    for code, label in enumerate(part.design.strata[1:], 1):
        columns[f"stratum[{label}]"] = 1.0 * (stratum == code)
    return columns


class Propensity:
    def __init__(self, columns: dict[str, Floats], is_treated: Mask, weights: Floats) -> None:
        z = np.column_stack([np.ones(len(weights)), *columns.values()])
        if z.shape[1] > 1:
            scaling = whiten(z[:, 1:])
            z[:, 1:] = (z[:, 1:] - scaling.centre) @ scaling.rotation
        self._z, self._is_treated, self._weights = z, is_treated, weights
        coefficients, self._inverse = working_estimate(self._objective, z.shape[1], "the treatment")
        self.logit = z @ coefficients

    def _objective(self, coefficients: Floats) -> Quadratic:
        z, weights = self._z, self._weights
        logit = z @ coefficients
        value = -float(weights @ np.logaddexp(0, np.where(self._is_treated, -logit, logit)))
        chance = expit(logit)
        score = (weights * (self._is_treated - chance)) @ z
        information = (z.T * (weights * chance * (1 - chance))) @ z
        return Quadratic(value, score, -information, noise=1e-15 * abs(value))

    def chance(self, arm: int) -> Floats:
        return expit(self.logit if arm else -self.logit)

    def inverse_chance(self, arm: int) -> Floats:
        """The weights that make this arm stand for everyone. They are 0 in the other arm."""
        inside = self._is_treated == arm
        return np.divide(1.0, self.chance(arm), where=inside, out=np.zeros(len(inside)))

    def influence(self, by_log_weight: Floats) -> Floats:
        """Subjects x functions, from the functions' derivatives in each subject's log weight."""
        residual = (self._is_treated - self.chance(1))[:, None]
        return residual * (self._z @ (self._inverse @ (self._z.T @ (-residual * by_log_weight))))
