"""A transition's hazard at frailty 1, as a function of time and covariates."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from semicompreg._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Unspecified


class Intensity(Protocol):
    """All that the engine asks of a transition. It does not assume proportional hazards."""

    size: int

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        """The log hazard of these rows of the design at these times."""

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        """Their cumulative hazard over (start, stop]."""


class Proportional:
    """h0(t) exp(x'b), with the baseline's parameters first and covariates as p x n."""

    def __init__(self, baseline: Hazard, covariates: Floats) -> None:
        self._baseline = baseline
        self._covariates = covariates
        self._split = len(baseline.names)
        self.size = self._split + len(covariates)

    def _of(self, rows: Ints) -> Callable[[], Floats]:
        """Gathering the covariates for each evaluation is as quick as keeping a copy."""
        if len(rows) and (np.diff(rows) == 1).all():
            return lambda: self._covariates[:, rows[0] : rows[-1] + 1]
        return lambda: self._covariates.take(rows, axis=1)

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        baseline, covariates, k = self._baseline.at(times), self._of(rows), self._split

        def evaluate(params: Floats) -> Derivatives:
            base, x = baseline(params[:k]), covariates()

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((self.size, self.size))
                out[:k, :k] = base.curvature(weights)
                return out

            value = base.value + np.dot(params[k:], x)
            return Derivatives(value, np.concatenate([base.jacobian, x]), curvature)

        return evaluate

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        baseline, covariates, k = self._baseline.over(start, stop), self._of(rows), self._split

        def evaluate(params: Floats) -> Derivatives:
            x = covariates()
            linear = np.dot(params[k:], x)
            # Under separation the risks overflow as the baseline underflows. So it takes a share.
            shift = max(linear.max(initial=0.0) - 100, 0.0)
            base = baseline(params[:k] + shift * self._baseline.level)
            risk = np.exp(linear - shift if shift else linear)
            value = risk * base.value
            jacobian = np.empty((self.size, len(value)))
            np.multiply(base.jacobian, risk, out=jacobian[:k])
            np.multiply(x, value, out=jacobian[k:])

            def curvature(weights: Floats) -> Floats:
                out = np.empty((self.size, self.size))
                out[:k, :k] = base.curvature(weights * risk)
                out[:, k:] = jacobian @ (x * weights).T
                out[k:, :k] = out[:k, k:].T
                return out

            return Derivatives(value, jacobian, curvature)

        return evaluate


class RelativeRisk(Proportional):
    """exp(x'b) beside an unspecified baseline, whose jumps the likelihood finds for itself."""

    def __init__(self, baseline: Unspecified, covariates: Floats) -> None:
        super().__init__(baseline, covariates)
        self.efron = baseline.efron

    def covariates_of(self, rows: Ints) -> Floats:
        return self._of(rows)()


class Additive:
    """h0(t) exp(x'b) + z'a, with the parameters in that order.

    ``rate`` is a typical value of the hazard, which sets the scale of a and of rounding.
    """

    def __init__(self, baseline: Hazard, covariates: Floats, added: Floats, rate: float) -> None:
        self.baseline, self.covariates, self.added, self.rate = baseline, covariates, added, rate
        self._product = Proportional(baseline, covariates)
        self._split = self._product.size
        self.size = self._split + len(added)

    def parts(self, params: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """The baseline's parameters, and x'b and z'a for these rows."""
        own, slopes, added = np.split(params, [len(self.baseline.names), self._split])
        return own, slopes @ self.covariates[:, rows], added @ self.added[:, rows]

    def _plus(self, product: Derivatives, added: Floats, params: Floats) -> Derivatives:
        def curvature(weights: Floats) -> Floats:
            return np.pad(product.curvature(weights), (0, len(added)))

        value = product.value + params[self._split :] @ added
        return Derivatives(value, np.concatenate([product.jacobian, added]), curvature)

    def hazard(self, rows: Ints, times: Floats) -> Evaluator:
        """The hazard itself, over ``rate``."""
        log_product, added = self._product.at(rows, times), self.added[:, rows] / self.rate

        def evaluate(params: Floats) -> Derivatives:
            log = log_product(params[: self._split])
            value = np.exp(log.value) / self.rate
            jacobian = log.jacobian * value

            def curvature(weights: Floats) -> Floats:
                return log.curvature(weights * value) + (jacobian * weights) @ log.jacobian.T

            return self._plus(Derivatives(value, jacobian, curvature), added, params)

        return evaluate

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        hazard = self.hazard(rows, times)

        def evaluate(params: Floats) -> Derivatives:
            value, jacobian, bend = hazard(params)
            # A quadrature node may sit where the hazard touches 0. Its path then has no weight,
            # but that weight still has a slope.
            value = np.where(value > -1e-7, np.maximum(value, 1e-12), np.nan)
            relative = jacobian / value

            def curvature(weights: Floats) -> Floats:
                return bend(weights / value) - (relative * weights) @ relative.T

            return Derivatives(np.log(value * self.rate), relative, curvature)

        return evaluate

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        product = self._product.over(rows, start, stop)
        added = self.added[:, rows] * (stop - start)
        return lambda params: self._plus(product(params[: self._split]), added, params)
