"""Errors from a posterior's draws: medians, standard deviations and intervals with equal tails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import quietly
from semicompreg._util._progress import showing_progress
from semicompreg._util._replicates import check_nrep
from semicompreg._util._types import Column, Floats
from semicompreg.inference._functions import ErrorMethod, Estimated, Position
from semicompreg.prediction._job import Job
from semicompreg.prediction._prediction import Prediction
from semicompreg.reporting._noted import with_notes
from semicompreg.uncertainty._base import R, Uncertainty, function_of
from semicompreg.uncertainty._forecaster import Asked, ComparedMeans, Forecaster, JobMaker
from semicompreg.uncertainty._shared_draws import shared_answers


@dataclass(frozen=True)
class PosteriorDraws(Uncertainty[R]):
    """Each answer is first found at the fit's own parameters, for its labels and its warnings."""

    fit: R
    #: Draws x parameters.
    draws: Floats
    #: How many of them a prediction uses.
    nrep: int

    @property
    def forecaster(self) -> Forecaster:
        return self.fit._forecaster

    @showing_progress("Predicting")
    def values(self, asked: Asked) -> pd.DataFrame:
        frame = self.fit._forecaster.values(asked)
        frame[:] = np.median(self._values_at_draws(asked), axis=0)
        return frame

    def prediction(
        self,
        with_errors: Callable[[R], Prediction],
        asked: Asked | None = None,
    ) -> Prediction:
        prediction = with_errors(self.fit)
        if asked is None:
            return prediction._from_draws(self.at_draws(lambda fit: with_errors(fit).predicted))
        return prediction._from_draws(self._values_at_draws(asked))

    def _values_at_draws(self, asked: Asked) -> Floats:
        if not asked.wide:
            draws = self._of_job(
                lambda fit: asked.job(fit._forecaster),
                average=asked.average,
                weights=asked.weights,
            )
            if draws is not None:
                return draws
        return self.at_draws(lambda fit: fit._forecaster.values(asked))

    def comparison(self, compared: ComparedMeans, alpha: float) -> pd.DataFrame:
        def means(make_job: JobMaker) -> Floats:
            def job_of(fit: R) -> Job:
                return make_job(fit._forecaster)

            draws = self._of_job(job_of, average=True, weights=compared.weights)
            if draws is None:
                draws = self.at_draws(lambda fit: job_of(fit).values(True, compared.weights))
            return draws

        contrast = compared.contrast(self.forecaster)
        sides = compared.sides([means(make_job) for make_job in compared.jobs])
        first, second = (side.reshape(len(side), -1) for side in sides)
        with np.errstate(all="ignore"):
            differences = first - second
            difference = _median_and_limits(differences, alpha)
            ratio = _median_and_limits(first / second, alpha)
            columns = {
                "scenario": np.median(first, axis=0),
                "reference": np.median(second, axis=0),
                "difference": difference[0],
                "difference_se": differences.std(axis=0, ddof=1),
                "difference_lower": difference[1],
                "difference_upper": difference[2],
                "ratio": ratio[0],
                "ratio_lower": ratio[1],
                "ratio_upper": ratio[2],
                "p_positive": (differences > 0).mean(axis=0),
            }
        return with_notes(pd.DataFrame(columns, contrast.labels), contrast.notes)

    def estimate(
        self,
        function: Callable[[R], object],
        *,
        alpha: float,
        method: ErrorMethod | None,
        nrep: int,
        rng: np.random.Generator,
    ) -> Estimated:
        if method == "delta":
            raise ValueError("method='delta' does not go with fit_mcmc(), which has draws.")
        of_fit = function_of(self.fit, function)
        draws = of_fit.at_each(self._evenly_spaced(nrep))
        with np.errstate(invalid="ignore"):
            quantiles = _median_and_limits(draws, alpha)
            return Estimated(quantiles[0], draws.std(axis=0, ddof=1), quantiles[1:], of_fit.labels)

    def draw(self, n: int, rng: np.random.Generator) -> list[R]:
        chosen = rng.choice(len(self.draws), n, replace=n > len(self.draws))
        return [self.fit._at(self._position(self.draws[j], rng)) for j in chosen]

    def at_draws(self, quantity: Callable[[R], object]) -> Floats:
        """The quantity's values, with the draws on the first axis."""
        with quietly():
            answers = [quantity(self.fit._at(at)) for at in self._evenly_spaced(self.nrep)]
        return np.array([np.asarray(answer, dtype=float) for answer in answers])

    def _of_job(
        self, job_of: Callable[[R], Job], *, average: bool, weights: Column | None
    ) -> Floats | None:
        """A job's values at the draws, or None where the work cannot be shared."""
        positions = list(self._evenly_spaced(self.nrep))
        return shared_answers(self.fit, positions, job_of, average=average, weights=weights)

    def _evenly_spaced(self, nrep: int) -> Iterator[Position]:
        """``nrep`` of the draws, which are the same in every call."""
        check_nrep(nrep)
        rng = np.random.default_rng(0)
        for j in np.unique(np.linspace(0, len(self.draws) - 1, nrep).astype(int)):
            yield self._position(self.draws[j], rng)

    def _position(self, params: Floats, rng: np.random.Generator) -> Position:
        """The fit at one draw. A mean over its own subjects has Dirichlet weights."""
        fit = self.fit._forecaster.fit
        if fit.spec.sample is None:
            return Position(params, fit.estimate.steps)
        counts = fit.spec.sample.unit_counts
        return Position(params, fit.estimate.steps, rng.gamma(counts) / counts)


def _median_and_limits(draws: Floats, alpha: float) -> Floats:
    return np.quantile(draws, [0.5, alpha / 2, 1 - alpha / 2], axis=0)
