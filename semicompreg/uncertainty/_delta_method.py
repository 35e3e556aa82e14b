"""Errors from one estimate and its covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg.fitting._jump_errors import Edges
from semicompreg.inference._functions import (
    ErrorMethod,
    Estimated,
    NormalApproximation,
    chooses_draws,
    estimate_function,
)
from semicompreg.optimize._constraints import Constraints
from semicompreg.prediction._prediction import Prediction
from semicompreg.uncertainty._base import R, Uncertainty, function_of
from semicompreg.uncertainty._forecaster import Asked, ComparedMeans, Forecaster, noting_runs


@dataclass(frozen=True)
class DeltaMethod(Uncertainty[R]):
    fit: R

    @property
    def forecaster(self) -> Forecaster:
        return self.fit._forecaster

    def values(self, asked: Asked) -> pd.DataFrame:
        return self.fit._forecaster.values(asked)

    def prediction(
        self,
        with_errors: Callable[[R], Prediction],
        asked: Asked | None = None,
    ) -> Prediction:
        return with_errors(self.fit)

    def comparison(self, compared: ComparedMeans, alpha: float) -> pd.DataFrame:
        forecaster = self.forecaster
        return compared.contrast(forecaster).table(forecaster.fit.reference, alpha)

    def estimate(
        self,
        function: Callable[[R], object],
        *,
        alpha: float,
        method: ErrorMethod | None,
        nrep: int,
        rng: np.random.Generator,
    ) -> Estimated:
        with noting_runs() as used:
            of_fit = function_of(self.fit, function)
        normal = self._normal(used)
        if used and chooses_draws(normal, method, nrep):  # which are rough within the bands anyway
            normal = self._normal()
            method = "draws"
        return estimate_function(
            of_fit,
            normal,
            method=method,
            alpha=alpha,
            nrep=nrep,
            rng=rng,
        )

    def draw(self, n: int, rng: np.random.Generator) -> list[R]:
        normal = self._normal()
        return [self.fit._at(normal.draw(rng)) for _ in range(n)]

    def _normal(self, used: Sequence[Edges] = ()) -> NormalApproximation:
        normal = self.fit._forecaster.normal_approximation(used)
        return replace(normal, constraints=self._constraints)

    def _constraints(self) -> Constraints:
        """Those of the fit. Without rows in memory, the ones that depend on them are not known."""
        fitter = self.fit._forecaster.fitter
        spec = fitter.spec
        if spec.sample is not None:
            return fitter.problem.constraints
        equalities = spec.constraints and spec.constraints.in_working(spec.coordinates)
        return Constraints(*spec.coordinates.constraints(), equalities=equalities)


class LaplacesMethod(DeltaMethod[R]):
    """The delta method at a posterior's mode, where a probability takes the place of a test."""

    def comparison(self, compared: ComparedMeans, alpha: float) -> pd.DataFrame:
        table = super().comparison(compared, alpha).drop(columns="pvalue")
        with np.errstate(all="ignore"):
            table["p_positive"] = stats.norm.cdf(table.difference / table.difference_se)
        return table
