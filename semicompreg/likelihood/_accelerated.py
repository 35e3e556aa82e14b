"""The intensity of a transition whose covariates shift its log time."""

import numpy as np

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard, Shifted
from semicompreg.likelihood._special import ByStratum


class Accelerated:
    """H(t | x) = H0(t exp(-x'b - offset)), with the baseline's parameters first.

    A row's x'b is added to the intercept, so its derivatives are those in the intercept, times x.
    """

    def __init__(self, form: AcceleratedHazard, covariates: Floats, offset: Floats | None) -> None:
        self._form, self._covariates, self._offset = form, covariates, offset
        self.level = np.pad(form.level, (0, len(covariates)))
        self.size = len(self.level)
        self.places: slice | Ints = slice(0, self.size)

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        return self._with_covariates(self._form.shifted_at(times), rows)

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        return self._with_covariates(self._form.shifted_over(start, stop), rows)

    def _with_covariates(self, shifted: Shifted, rows: Ints) -> Evaluator:
        k, run = len(self._form.names), as_run(rows)
        offset = 0.0 if self._offset is None else self._offset[rows]

        def evaluate(params: Floats) -> Derivatives:
            x = (
                self._covariates[:, run]
                if isinstance(run, slice)
                else self._covariates.take(rows, 1)
            )
            found = shifted(params[:k], np.dot(params[k:], x) + offset)
            jacobian = np.empty((self.size, len(rows)))
            jacobian[:k] = found.first
            np.multiply(x, found.first[0], out=jacobian[k:])

            def curvature(weights: Floats) -> Floats:
                out = np.empty((self.size, self.size))
                out[:k, :k], with_intercept = found.summed(weights)
                out[:k, k:] = with_intercept @ x.T
                out[k:, :k] = out[:k, k:].T
                out[k:, k:] = (x * with_intercept[0]) @ x.T
                return out

            return Derivatives(found.value, jacobian, curvature)

        return evaluate


class AcceleratedByStratum(ByStratum):
    """Each stratum has a baseline of its own, and they share the coefficients."""

    def __init__(self, inner: Accelerated, size: int, stratum: Ints, count: int) -> None:
        super().__init__(inner, size, stratum, count)
        self.size = len(self.level)
        self.places: slice | Ints = slice(0, self.size)
