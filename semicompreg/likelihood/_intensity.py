"""A transition's hazard at frailty 1, as a function of time and covariates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._util._products import inner_products
from semicompreg._util._ranges import as_run
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._base import Hazard, lifted_above_zero
from semicompreg.hazards._timing import Timing
from semicompreg.hazards._weibull import Powers


class Intensity(Protocol):
    """All that the engine asks of a transition. It does not assume proportional hazards."""

    size: int
    #: Where its parameters are among all the working ones.
    places: slice | Ints

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        """The log hazard of these rows of the design at these times."""

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        """Their cumulative hazard over (start, stop]."""


class RowBaseline(Protocol):
    """The part of a hazard that changes with time."""

    level: Floats

    def at(self, rows: Ints, times: Floats) -> Evaluator: ...

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator: ...


class Common:
    """A baseline that is the same for every row."""

    def __init__(self, hazard: Hazard) -> None:
        self._hazard = hazard
        self.level = hazard.level

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        return self._hazard.at(times)

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        return self._hazard.over(start, stop)


class Proportional:
    """h0(t) exp(x'b + offset), with the baseline's parameters first and covariates as p x n."""

    def __init__(
        self, baseline: RowBaseline, covariates: Floats, offset: Floats | None = None
    ) -> None:
        self._baseline, self._covariates, self._offset = baseline, covariates, offset
        self._split = len(baseline.level)
        self.size = self._split + len(covariates)
        self.places: slice | Ints = slice(0, self.size)

    def offset_of(self, rows: Ints) -> Floats | float:
        return 0.0 if self._offset is None else self._offset[rows]

    def _covariate_reader(self, rows: Ints) -> Callable[[], Floats]:
        """A function that returns these rows' covariates.

        Gathering them for each evaluation is as quick as keeping a copy.
        """
        run = as_run(rows)
        if isinstance(run, slice):
            return lambda: self._covariates[:, run]
        return lambda: self._covariates.take(rows, axis=1)

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        k = self._split
        baseline = self._baseline.at(rows, times)
        covariates = self._covariate_reader(rows)
        offset = self.offset_of(rows)

        def evaluate(params: Floats) -> Derivatives:
            base = baseline(params[:k])
            x = covariates()

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((self.size, self.size))
                out[:k, :k] = base.curvature(weights)
                return out

            value = _linear_predictor(params[k:], x, offset)
            value += base.value
            return Derivatives(value, np.concatenate([base.jacobian, x]), curvature)

        return evaluate

    def _times_risk(
        self, baseline: Evaluator, params: Floats, log_risk: Floats, out: Floats
    ) -> Derivatives:
        """The baseline's integrals times exp(log_risk), with the Jacobian written to ``out``.

        It overwrites ``log_risk``.
        """
        # Under separation the risks overflow as the baseline underflows. So it takes a share.
        shift = max(log_risk.max(initial=0.0) - 100, 0.0)
        base = baseline(params + shift * self._baseline.level)
        if shift:
            log_risk -= shift
        risk = np.exp(log_risk, out=log_risk)
        jacobian = np.multiply(base.jacobian, risk, out=out)
        return Derivatives(
            risk * base.value, jacobian, lambda weights: base.curvature(weights * risk)
        )

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        k = self._split
        baseline = self._baseline.over(rows, start, stop)
        covariates = self._covariate_reader(rows)
        offset = self.offset_of(rows)
        # A Weibull integral takes the log risk into its own exponent, which saves an exponential.
        with_risk = (
            baseline if isinstance(baseline, Powers) else partial(self._times_risk, baseline)
        )

        def evaluate(params: Floats) -> Derivatives:
            x = covariates()
            linear = _linear_predictor(params[k:], x, offset)
            jacobian = np.empty((self.size, len(linear)))
            value, _, inner_curvature = with_risk(params[:k], linear, jacobian[:k])
            np.multiply(x, value, out=jacobian[k:])

            def curvature(weights: Floats) -> Floats:
                out = np.empty((self.size, self.size))
                out[:k, :k] = inner_curvature(weights)
                out[:, k:] = inner_products(jacobian, x * weights)
                out[k:, :k] = out[:k, k:].T
                return out

            return Derivatives(value, jacobian, curvature)

        return evaluate


def _linear_predictor(slopes: Floats, covariates: Floats, offset: Floats | float) -> Floats:
    """x'b plus the offset, which is an array or else 0."""
    total = slopes[0] * covariates[0] if len(slopes) == 1 else np.dot(slopes, covariates)
    return total + offset if isinstance(offset, np.ndarray) else total


class Jumps(NamedTuple):
    """What an unspecified baseline needs to know of a transition."""

    efron: bool
    #: The transition whose jumps they are, if it is another.
    source: int | None
    #: Each row's stratum, and its working covariates in ``tv()``.
    stratum: Ints | None
    timed: Floats
    timing: Timing


class RelativeRisk(Proportional):
    """The risk beside an unspecified baseline, whose jumps the likelihood finds for itself.

    Its ``baseline`` is 1, or else has only the effects that change with time.
    """

    def __init__(
        self, baseline: RowBaseline, covariates: Floats, offset: Floats | None, jumps: Jumps
    ) -> None:
        super().__init__(baseline, covariates, offset)
        self.jumps = jumps

    def covariates_of(self, rows: Ints) -> Floats:
        return self._covariate_reader(rows)()


class Additive:
    """h0(t) exp(x'b) + z'a, with the parameters in that order.

    ``rate`` is a typical value of the hazard, which sets the scale of a and of rounding.
    """

    def __init__(self, baseline: Hazard, covariates: Floats, added: Floats, rate: float) -> None:
        self.baseline = baseline
        self.covariates = covariates
        self.added = added
        self.rate = rate
        self._product = Proportional(Common(baseline), covariates)
        self._split = self._product.size
        self.size = self._split + len(added)
        self.places: slice | Ints = slice(0, self.size)

    def parts(self, params: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """The baseline's parameters, and x'b and z'a for these rows."""
        of_baseline, slopes, added = np.split(params, [len(self.baseline.names), self._split])
        return of_baseline, slopes @ self.covariates[:, rows], added @ self.added[:, rows]

    def _plus(self, product: Derivatives, added: Floats, params: Floats) -> Derivatives:
        """The proportional part plus a times the ``added`` columns, with their derivatives."""

        def curvature(weights: Floats) -> Floats:
            return np.pad(product.curvature(weights), (0, len(added)))

        value = product.value + params[self._split :] @ added
        return Derivatives(value, np.concatenate([product.jacobian, added]), curvature)

    def hazard(self, rows: Ints, times: Floats) -> Evaluator:
        """The hazard itself and not its logarithm, divided by ``rate``."""
        log_product = self._product.at(rows, times)
        added = self.added[:, rows] / self.rate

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
            value, jacobian, inner_curvature = hazard(params)
            value = lifted_above_zero(value, np.nan)
            relative = jacobian / value

            def curvature(weights: Floats) -> Floats:
                return inner_curvature(weights / value) - (relative * weights) @ relative.T

            return Derivatives(np.log(value * self.rate), relative, curvature)

        return evaluate

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        product = self._product.over(rows, start, stop)
        added = self.added[:, rows] * (stop - start)
        return lambda params: self._plus(product(params[: self._split]), added, params)
