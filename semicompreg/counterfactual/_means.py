"""Contrasts of functions of standardised means, such as a mean numerator over a mean denominator.

The delta method is applied twice: to the means' gradients in the parameters, and to each subject's
distance from the means, which gives what the sampling of the subjects adds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._types import Column, Floats, Ints
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._contrasts import Contrast
from semicompreg.prediction._covariance import Addend
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Population
from semicompreg.prediction._prediction import with_level
from semicompreg.reporting._noted import notes_of, with_notes
from semicompreg.uncertainty._base import Uncertainty
from semicompreg.uncertainty._forecaster import Forecaster, JobMaker

#: The imaginary step that gives a derivative, with no subtraction to lose digits in.
_STEP = 1e-30
#: A denominator below this is within a hundred times the error of its integrals.
_NOBODY = 1e-5


@dataclass(frozen=True)
class FunctionOfMeans:
    jobs: Sequence[JobMaker]
    weights: Column | None
    #: From each job's mean to two sets of probabilities, all with the last axes times x quantities.
    #: It must be plain arithmetic, which also holds for complex numbers.
    function: Callable[[Sequence[Floats]], tuple[Floats, Floats]]

    def sides(self, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            return self.function(means)

    def contrast(self, forecaster: Forecaster) -> Contrast:
        with WarnOnce():
            jobs = [make_job(forecaster) for make_job in self.jobs]
            found = [job.mean(self.weights, gradient=True) for job in jobs]
            covariance = forecaster.covariance(*(job.runs for job in jobs))
            means = [frame.to_numpy() for frame, _ in found]
            first, second = self.sides(means)
            size = first.shape[-1]

            slopes = np.zeros(1)
            addends = []
            for j, (job, (_, gradient)) in enumerate(zip(jobs, found, strict=True)):
                jacobian = self._jacobian(means, j)
                slopes = slopes + jacobian @ np.nan_to_num(
                    covariance.in_its_runs(gradient, job.runs)
                )
                of_contrasts = _contrasts(jacobian, first, second)
                mean = np.einsum("taq,tq->ta", of_contrasts, np.nan_to_num(means[j]))
                addends.append(Addend(_Combined(job, of_contrasts), mean, np.ones(mean.shape)))
            gradient = _contrasts(slopes, first, second)
            first = covariance.masked(first, slopes[:, :size])
            second = covariance.masked(second, slopes[:, size:])
            added = covariance.of_sampling(addends, self.weights, gradient)
            with np.errstate(all="ignore"):
                scales = np.hstack([np.maximum(first, second), 1 + 0 * first / second])
                error, relative = np.split(covariance.errors(gradient, scales, added), 2, axis=1)
        return Contrast(
            first=first,
            second=second,
            error=error,
            relative=relative,
            ceiling=np.ones(len(first)),
            labels=with_level(found[0][0].index, np.arange(size), "quantity"),
            notes=[note for job in jobs for note in job.notes],
        )

    def _jacobian(self, means: Sequence[Floats], j: int) -> Floats:
        """Times x both sides' quantities x job j's: the derivatives in that job's mean."""
        count = means[j].shape[-1]
        moved = [np.broadcast_to(mean + 0j, (count, *mean.shape)) for mean in means]
        moved[j] = moved[j] + 1j * _STEP * np.eye(count)[:, None]
        slopes = np.concatenate(self.sides(moved), axis=-1).imag / _STEP
        return np.moveaxis(np.where(np.isfinite(slopes), slopes, 0.0), 0, -1)


def tabulate_means(
    functions: Sequence[FunctionOfMeans],
    uncertainty: Uncertainty[Any],
    labels: pd.Index,
    alpha: float,
) -> pd.DataFrame:
    """The columns of a comparison, by each function's times and then by the quantities' labels."""
    tables = [uncertainty.comparison(function, alpha) for function in functions]
    times = np.concatenate([table.index.get_level_values("time") for table in tables])
    count = len(times) // len(labels)
    levels = [np.tile(labels.get_level_values(j), count) for j in range(labels.nlevels)]
    # The levels keep their order, so that the rows count as sorted.
    codes, values = zip(*map(pd.factorize, [times, *levels]), strict=True)
    index = pd.MultiIndex(values, codes, names=["time", *labels.names])
    return with_notes(
        pd.DataFrame(np.vstack(tables), index, tables[0].columns), notes_of(tables[0])
    )


def _contrasts(slopes: Floats, first: Floats, second: Floats) -> Floats:
    """From the slopes of both sides to those of their differences, and then of their log ratios."""
    of_first, of_second = np.split(slopes, 2, axis=1)
    with np.errstate(all="ignore"):
        of_ratio = of_first / first[..., None] - of_second / second[..., None]
    of_ratio = np.where(np.isfinite(of_ratio), of_ratio, 0.0)
    return np.concatenate([of_first - of_second, of_ratio], axis=1)


class _Combined(NamedTuple):
    """A job's rows, with weighted sums of their answers at each of its times."""

    job: Job
    #: Times x sums x the job's quantities.
    factors: Floats

    @property
    def population(self) -> Population:
        return self.job.population

    @property
    def inverse(self) -> Ints:
        return self.job.inverse

    @property
    def time_order(self) -> Ints:
        return np.arange(len(self.factors))

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        for block in self.job.blocks(False):
            by_time = np.nan_to_num(block.values[:, self.job.time_order]).swapaxes(0, 1)
            yield block._replace(values=(by_time @ self.factors.swapaxes(1, 2)).swapaxes(0, 1))


def among(numerator: Floats, denominator: Floats) -> Floats:
    """A probability within a stratum. It is NaN if next to no one is in that."""
    ratio = numerator / denominator
    return np.where(denominator.real > _NOBODY, np.where(ratio.real > 1, 1.0, ratio), np.nan)


def rescaled(table: pd.DataFrame, lowest: float) -> pd.DataFrame:
    """Estimates that run from ``lowest`` to 1, from comparisons of a share with its complement.

    The limits of that difference are on the share's logit scale, which for a correlation is
    Fisher's. So a single number is pooled and drawn just as a contrast is.
    """
    half = (1 - lowest) / 2
    return pd.DataFrame(
        {
            "estimate": 1 - half + half * table["difference"],
            "se": half * table["difference_se"],
            "ci_lower": 1 - half + half * table["difference_lower"],
            "ci_upper": 1 - half + half * table["difference_upper"],
        }
    )
