"""The estimating equations of pseudo-values: independence, and a constant variance.

They are those of statsmodels' Gaussian GLM with a row for each subject and time, whose link keeps
the means in range. A binomial family will not do, since pseudo-values fall outside [0, 1]. The
Hessian is the expected one, as it is in a GEE.
"""

import numpy as np
from statsmodels.genmod.families import Gaussian
from statsmodels.genmod.generalized_linear_model import GLM

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.likelihood._paths import Link
from semicompreg.models.pseudo._equation import LINKS, MeanEquation


class _ConstantVariance(Gaussian):
    links = safe_links = list(LINKS.values())  # noqa: RUF012


class MeanBlock:
    def __init__(self, equation: MeanEquation, values: Floats, matrix: Floats, units: Ints) -> None:
        """``values`` is subjects x times and ``matrix`` is their design, for these ``units``."""
        self.units = Link(units)
        self.size, self.count = values.shape
        intercepts = np.tile(np.eye(self.count), (self.size, 1))
        #: The working design, with each subject's times together.
        self.design = np.hstack([intercepts, equation.whitened(matrix).repeat(self.count, axis=0)])
        family = _ConstantVariance(equation.link)
        self._glm = GLM(values.ravel() / equation.unit, self.design, family=family, hasconst=False)
        shares = (equation.means / equation.unit).clip(1e-3, 1 - 1e-3)
        #: About the variance of a value, so that the objective is on the scale of a likelihood.
        self._scale = float(np.mean(shares * (1 - shares)))

    def summed(self, terms: Floats) -> Floats:
        """Each subject's sum over their times, along the first axis."""
        return terms.reshape(self.size, self.count, *terms.shape[1:]).sum(axis=1)

    def factors(self, params: Floats) -> tuple[Floats, Floats]:
        """What each row's design is multiplied by in the equations, and in their derivative."""
        first = self._glm.score_factor(params, scale=self._scale)
        second = self._glm.hessian_factor(params, scale=self._scale, observed=False)
        # statsmodels holds a mean at 1e-16 from 0 or 1, where the true slopes are nothing.
        return np.nan_to_num(first), np.nan_to_num(second)

    def _residuals(self, params: Floats) -> Floats:
        return self._glm.endog - self._glm.predict(params)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values = -self.summed(self._residuals(params) ** 2) / (2 * self._scale)
        return values, self.summed(self.factors(params)[0][:, None] * self.design).T

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        weights = weights.repeat(self.count)
        first, second = self.factors(params)
        value = -float(weights @ self._residuals(params) ** 2) / (2 * self._scale)
        hessian = -(self.design.T * (weights * second)) @ self.design
        return Quadratic(value, (weights * first) @ self.design, hessian)
