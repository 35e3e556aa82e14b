"""A transition's hazard at frailty 1, as a function of time and covariates."""

from typing import Protocol

import numpy as np

from semicompreg._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._base import Hazard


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

    def _of(self, rows: Ints) -> Floats:
        if len(rows) and (np.diff(rows) == 1).all():
            return self._covariates[:, rows[0] : rows[-1] + 1]
        return self._covariates.take(rows, axis=1)

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        baseline, x, k = self._baseline.at(times), self._of(rows), self._split

        def evaluate(params: Floats) -> Derivatives:
            base = baseline(params[:k])

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((self.size, self.size))
                out[:k, :k] = base.curvature(weights)
                return out

            value = base.value + np.dot(params[k:], x)
            return Derivatives(value, np.concatenate([base.jacobian, x]), curvature)

        return evaluate

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        baseline, x, k = self._baseline.over(start, stop), self._of(rows), self._split

        def evaluate(params: Floats) -> Derivatives:
            base = baseline(params[:k])
            risk = np.exp(np.dot(params[k:], x))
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
