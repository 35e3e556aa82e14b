"""Errors from the fits to several imputations. Each number is pooled on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._reference import Reference
from semicompreg.fitting._rubin import pool_cells
from semicompreg.inference._functions import ErrorMethod, Estimated, with_wald_limits
from semicompreg.prediction._prediction import Prediction
from semicompreg.reporting._noted import notes_of, with_notes
from semicompreg.uncertainty._base import R, Uncertainty
from semicompreg.uncertainty._delta_method import DeltaMethod
from semicompreg.uncertainty._forecaster import Asked, ComparedMeans, Forecaster


@dataclass(frozen=True)
class RubinsRules(Uncertainty[R]):
    fits: Sequence[R]
    #: The degrees of freedom that complete data would have.
    complete_df: float

    @property
    def forecaster(self) -> Forecaster:
        return self.fits[0]._forecaster

    def values(self, asked: Asked) -> pd.DataFrame:
        with WarnOnce():
            frames = [fit._forecaster.values(asked) for fit in self.fits]
        _check_same_rows(frames)
        return with_notes(sum(frames[1:], frames[0]) / len(frames), notes_of(frames[0]))

    def prediction(
        self,
        with_errors: Callable[[R], Prediction],
        asked: Asked | None = None,
    ) -> Prediction:
        with WarnOnce():
            predictions = [with_errors(fit) for fit in self.fits]
        frames = [prediction.predicted for prediction in predictions]
        _check_same_rows(frames)
        errors = [prediction.se for prediction in predictions]
        mean, error, df = pool_cells(frames, errors, self.complete_df)
        first = predictions[0]
        frame = pd.DataFrame(mean, first.predicted.index, first.predicted.columns)
        pooled = Prediction(frame, error, first._ceiling)
        pooled._reference = Reference(df)
        pooled._captions, pooled.notes = first._captions, first.notes
        return pooled

    def comparison(self, compared: ComparedMeans, alpha: float) -> pd.DataFrame:
        """The ratio is that of the two pooled means."""
        with WarnOnce():
            contrasts = [compared.contrast(fit._forecaster) for fit in self.fits]
        first = np.array([contrast.first for contrast in contrasts])
        second = np.array([contrast.second for contrast in contrasts])
        _, error, df = pool_cells(
            first - second, [contrast.error for contrast in contrasts], self.complete_df
        )
        with np.errstate(all="ignore"):
            _, relative, df_of_ratio = pool_cells(
                np.log(first / second),
                [contrast.relative for contrast in contrasts],
                self.complete_df,
            )
        pooled = contrasts[0]._replace(
            first=first.mean(axis=0), second=second.mean(axis=0), error=error, relative=relative
        )
        ratios = pooled.table(Reference(df_of_ratio), alpha).filter(like="ratio")
        return pooled.table(Reference(df), alpha).assign(**ratios)

    def estimate(
        self,
        function: Callable[[R], object],
        *,
        alpha: float,
        method: ErrorMethod | None,
        nrep: int,
        rng: np.random.Generator,
    ) -> Estimated:
        with WarnOnce():
            estimates = [
                DeltaMethod(fit).estimate(function, alpha=alpha, method=method, nrep=nrep, rng=rng)
                for fit in self.fits
            ]
        labels = estimates[0].labels
        if any(not estimate.labels.equals(labels) for estimate in estimates):
            raise ValueError("The function gives other rows or columns in some imputations.")
        values, errors, df = pool_cells(
            [estimate.values for estimate in estimates],
            [estimate.errors for estimate in estimates],
            self.complete_df,
        )
        return with_wald_limits(values, errors, labels, Reference(df), alpha)

    def draw(self, n: int, rng: np.random.Generator) -> list[R]:
        """Each is drawn from the uncertainty of an imputation that is taken at random."""
        counts = np.bincount(rng.integers(len(self.fits), size=n), minlength=len(self.fits))
        drawn = []
        for fit, count in zip(self.fits, counts.tolist(), strict=True):
            if count:
                drawn.extend(DeltaMethod(fit).draw(count, rng))
        return [drawn[j] for j in rng.permutation(n)]


def _check_same_rows(frames: Sequence[pd.DataFrame]) -> None:
    if any(not frame.index.equals(frames[0].index) for frame in frames):
        raise ValueError("The fits have different rows, so give exog= or average=True.")
