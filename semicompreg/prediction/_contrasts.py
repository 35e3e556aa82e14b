"""The difference and the ratio of two standardised predictions, with their intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    BoundaryWarning,
    WarnOnce,
    warn,
)
from semicompreg._util._reference import Reference
from semicompreg._util._types import Column, Floats
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._job import Job
from semicompreg.prediction._prediction import interval, with_level
from semicompreg.reporting._noted import with_notes


class Contrast(NamedTuple):
    """Two standardised predictions, as times x quantities."""

    first: Floats
    second: Floats
    #: The standard errors of their difference, and of the logarithm of their ratio.
    error: Floats
    relative: Floats
    ceiling: Floats
    labels: pd.MultiIndex
    notes: Sequence[str]

    def table(self, reference: Reference, alpha: float) -> pd.DataFrame:
        columns = contrast_columns(
            first=self.first,
            second=self.second,
            error=self.error,
            relative=self.relative,
            ceiling=self.ceiling,
            reference=reference,
            alpha=alpha,
        )
        raveled = {name: column.ravel() for name, column in columns.items()}
        return with_notes(pd.DataFrame(raveled, self.labels), self.notes)


def compare(
    jobs: tuple[Job, Job], weights: Column | None, covariance: WorkingCovariance
) -> Contrast:
    """The contrast of the means of two jobs."""
    with WarnOnce():
        (frame, slope1), (other, slope2) = (job.mean(weights, gradient=True) for job in jobs)
    slope1 = covariance.in_its_runs(slope1, jobs[0].runs)
    slope2 = covariance.in_its_runs(slope2, jobs[1].runs)
    first = covariance.masked(frame.to_numpy(), slope1)
    second = covariance.masked(other.to_numpy(), slope2)
    with np.errstate(all="ignore"), WarnOnce():
        log_ratio_slope = slope1 / first[..., None] - slope2 / second[..., None]
        ones = np.ones(first.shape)
        addends = [
            jobs[0].addend(first, np.array([ones, 1 / first]), weights),
            jobs[1].addend(second, -np.array([ones, 1 / second]), weights),
        ]
        added = covariance.of_sampling(
            addends, weights, np.array([slope1 - slope2, log_ratio_slope])
        )
        error = covariance.errors(slope1 - slope2, np.maximum(first, second), added[0])
        relative = covariance.errors(log_ratio_slope, 1 + 0 * first / second, added[1])
    vanishing = covariance.vanishes(first, slope1), covariance.vanishes(second, slope2)
    if np.any(vanishing):
        first[vanishing[0]], second[vanishing[1]] = 0.0, 0.0
        names = ", ".join(map(str, frame.columns[np.any(vanishing, axis=(0, 1))]))
        warn(
            f"An infinite estimate makes {names} 0 in a scenario. The intervals and tests take "
            "that as known, so they are too narrow. Merge levels, or use fit_map().",
            BoundaryWarning,
        )
    labels = with_level(frame.index, frame.columns, "quantity")
    return Contrast(
        first=first,
        second=second,
        error=error,
        relative=relative,
        ceiling=jobs[0].ceiling,
        labels=labels,
        notes=[*jobs[0].notes, *jobs[1].notes],
    )


def contrast_columns(
    first: Floats,
    second: Floats,
    error: Floats,
    relative: Floats,
    ceiling: Floats,
    reference: Reference,
    alpha: float,
) -> dict[str, Floats]:
    """The columns of a table of contrasts, each as times x quantities.

    ``error`` is the standard error of the difference, and ``relative`` that of the log ratio.
    The ``ceiling`` is by time, or by time and quantity.
    """
    z = reference.critical(alpha)
    bound = ceiling.reshape(len(ceiling), -1)
    with np.errstate(all="ignore"):
        difference, ratio = first - second, first / second
        # Fisher's transform keeps a difference of bounded quantities within its bounds.
        shifted = interval(difference + bound, z * error, 2 * bound)
        limits = [
            np.where(np.isfinite(bound), limit - bound, difference + sign * z * error)
            for limit, sign in zip(shifted, (-1, 1), strict=True)
        ]
        return {
            "scenario": first,
            "reference": second,
            "difference": difference,
            "difference_se": error,
            "difference_lower": limits[0],
            "difference_upper": limits[1],
            "pvalue": reference.pvalue(difference / error),
            "ratio": ratio,
            "ratio_lower": ratio * np.exp(-z * relative),
            "ratio_upper": ratio * np.exp(z * relative),
        }
