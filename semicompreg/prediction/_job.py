"""One request for predictions: its rows, its times, and the arithmetic on the answers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    BoundaryWarning,
    DataWarning,
    ExtrapolationWarning,
    WarnOnce,
    read_flag,
    warn,
)
from semicompreg._util._reference import Reference
from semicompreg._util._types import Column, Floats, Ints, Mask
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import Edges, JumpErrors, shares_of_runs
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.prediction._population import Population
from semicompreg.prediction._prediction import Prediction, interval, room, with_level
from semicompreg.prediction._predictor import AnswerBlock

#: Rows times times in one table of predictions.
MAX_ANSWERS = 50_000_000


class Addend(NamedTuple):
    """A mean, as times x quantities, and what each of some answers changes by when it does."""

    job: "Job"
    mean: Floats
    factor: Floats


class Sampled(Protocol):
    def variance(
        self, addends: Sequence[Addend], weights: Column | None, gradient: Floats
    ) -> Floats:
        """What the sampling of the fit's subjects adds, for answers that have this gradient."""


class WorkingCovariance(NamedTuple):
    """In working parameters: the covariance, and unit directions that the data leave loose."""

    covariance: Floats
    loose: Floats
    reference: Reference
    #: Any Cox baselines, and the runs of their jumps that follow the working parameters.
    steps: Mapping[StepsKey, Steps] = MappingProxyType({})
    runs: Edges = MappingProxyType({})
    #: Where the covariance was not kept, if anywhere. It holds 0 there.
    unknown: Floats | None = None
    #: Gives the fit's subjects, for a mean over them. Without it they are taken as fixed.
    cohort: Callable[[], Sampled] | None = None

    @classmethod
    def of(cls, fit: Fit) -> Self:
        back = fit.spec.coordinates.pull_back(fit.spec.working(fit.estimate.params))
        covariance = back.T @ fit.covariance.matrix @ back
        return cls(covariance, back.T @ fit.estimate.unbounded, fit.reference)

    def with_jumps(self, steps: Mapping[StepsKey, Steps], runs: Edges, errors: JumpErrors) -> Self:
        """Followed by these runs of jumps."""
        of_runs = errors.of_runs(steps, runs)
        unknown = None
        if np.isnan(of_runs.among).any():
            unknown = np.pad(1.0 * np.isnan(of_runs.among), (len(self.covariance), 0))
            of_runs = of_runs._replace(among=np.nan_to_num(of_runs.among))
        return self._replace(
            covariance=of_runs.joint(self.covariance),
            loose=np.vstack([self.loose, of_runs.slopes @ self.loose]),
            steps=steps,
            runs=runs,
            unknown=unknown,
        )

    def in_its_runs(self, gradient: Floats, runs: Edges) -> Floats:
        """A gradient that ends in other runs, which those of this object divide."""
        if not self.runs:
            return gradient
        shares = shares_of_runs(self.steps, runs, self.runs)
        by_params, by_runs = np.split(gradient, [gradient.shape[-1] - shares.shape[0]], axis=-1)
        return np.concatenate([by_params, by_runs @ shares.toarray()], axis=-1)

    def masked(self, values: Floats, gradient: Floats) -> Floats:
        """NaN where a value would change along a loose direction, and not merely near its limit."""
        drift = np.linalg.norm(gradient @ self.loose, axis=-1)
        return np.where(drift > 1e-4 * np.maximum(np.abs(values), 0.1), np.nan, values)

    def vanishes(self, values: Floats, gradient: Floats) -> Mask:
        """Where a value is on its way to 0 along a loose direction."""
        drift = np.linalg.norm(gradient @ self.loose, axis=-1)
        return (values > 0) & (values < 1e-6) & (drift > 1e-3 * values)

    def of_sampling(
        self, addends: Sequence[Addend], weights: Column | None, gradient: Floats
    ) -> Floats:
        """The variance that means over the fit's own subjects add. Other rows are fixed."""
        own = [addend for addend in addends if addend.job.population.sample is not None]
        if self.cohort is None or not own:
            return np.zeros(gradient.shape[:-1])
        with np.errstate(all="ignore"):
            return self.cohort().variance(own, weights, gradient)

    def errors(self, gradient: Floats, size: Floats, added: Floats | float = 0.0) -> Floats:
        """NaN for a quantity that moves along a loose direction, by a share of its ``size``."""
        variance = np.einsum("...i,...i->...", gradient @ self.covariance, gradient) + added
        drift = np.linalg.norm(gradient @ self.loose, axis=-1)
        errors = np.where(drift > 1e-3 * size + 1e-300, np.nan, np.sqrt(np.maximum(variance, 0.0)))
        return np.where(np.isfinite(size) & ~self._needs_unknown(gradient), errors, np.nan)

    def _needs_unknown(self, gradient: Floats) -> Mask:
        if self.unknown is None:
            return np.zeros(gradient.shape[:-1], dtype=bool)
        used = 1.0 * (np.abs(gradient) > 0)
        needed = np.einsum("...i,...i->...", used @ self.unknown, used) > 0
        if needed.any():
            warn(
                "Some standard errors are NaN. They need the covariance of different strata's "
                "Cox baselines, which a fit with so many strata does not keep without its rows. "
                "Use the fit that has its rows, or predict within one stratum.",
                DataWarning,
            )
        return needed


@dataclass(frozen=True)
class Job:
    population: Population
    #: The position of each of its rows among the distinct rows.
    inverse: Ints
    times: Floats
    #: The most that the quantity can be at each time.
    ceiling: Floats
    #: The answers for the distinct rows at the distinct times, with the gradient or without.
    blocks: Callable[[bool], Iterator[AnswerBlock]]
    #: For each Cox baseline, the runs of jumps whose derivatives end the gradient.
    runs: Edges = field(default_factory=dict)
    #: What to say if an answer is NaN because no one was at risk.
    gap_warning: str = ""

    @cached_property
    def time_order(self) -> Ints:
        """The position of each time among the distinct ones."""
        return np.unique(self.times, return_inverse=True)[1]

    def values(self, average: bool, weights: Column | None) -> pd.DataFrame:
        check_average(average, weights)
        return self.mean(weights, gradient=False)[0] if average else self._by_row(None)[0]

    def with_errors(
        self, average: bool, weights: Column | None, covariance: WorkingCovariance
    ) -> Prediction:
        check_average(average, weights)
        if not average:
            frame, errors = self._by_row(covariance)
            ceiling = np.tile(self.ceiling, len(self.inverse))
            return Prediction(frame, errors[0], ceiling, covariance.reference.df)
        frame, gradient = self.mean(weights, gradient=True)
        size = room(frame.to_numpy(), self.ceiling[:, None])
        own = Addend(self, frame.to_numpy(), np.ones(frame.shape))
        se = covariance.errors(gradient, size, covariance.of_sampling([own], weights, gradient))
        frame[:] = covariance.masked(frame.to_numpy(), gradient)
        return Prediction(frame, se, self.ceiling, covariance.reference.df)

    def _by_row(self, covariance: WorkingCovariance | None) -> tuple[pd.DataFrame, list[Floats]]:
        inverse = self.inverse
        if len(inverse) * len(self.times) > MAX_ANSWERS:
            raise ValueError(
                f"{len(inverse):,} rows at {len(self.times):,} times are more than the limit of "
                f"{MAX_ANSWERS:,} in all. Predict for fewer at once, or give average=True."
            )
        outputs: list[Floats] = []
        order = np.argsort(inverse, kind="stable")
        once = WarnOnce()
        for block in self.blocks(covariance is not None):
            with once:
                parts = [self._founded(block.values, block.unfounded)[:, self.time_order]]
            if covariance is not None and block.gradient is not None:
                size = room(parts[0], self.ceiling[:, None])
                slopes = block.gradient[:, self.time_order]
                with once:
                    errors = covariance.errors(slopes, size)
                parts = [covariance.masked(parts[0], slopes), errors]
            outputs = outputs or [np.empty((len(inverse), *part.shape[1:])) for part in parts]
            ends = np.searchsorted(inverse, [block.rows.start, block.rows.stop], sorter=order)
            rows = order[slice(*ends)]
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part[inverse[rows] - block.rows.start]
        index = with_level(self.population.index.to_flat_index().rename("row"), self.times, "time")
        values, *others = (output.reshape(len(index), -1) for output in outputs)
        return pd.DataFrame(values, index, block.names, copy=False), others

    def _founded(self, values: Floats, unfounded: Floats | None) -> Floats:
        """The values, with NaN for those that rest on time at which no one was at risk."""
        if unfounded is None or not (unfounded > 0).any():
            return values
        warn(self.gap_warning, ExtrapolationWarning)
        return np.where(unfounded > 0, np.nan, values)

    def mean(self, weights: Column | None, gradient: bool) -> tuple[pd.DataFrame, Floats]:
        """The weighted mean over the rows, and its gradient as times x quantities x parameters."""
        shares = np.bincount(self.inverse, self.population.weights(weights))
        shares = shares / shares.sum()
        total, unfounded, slopes = np.zeros(1), np.zeros(1), np.zeros(1)
        for block in self.blocks(gradient):
            used = np.flatnonzero(shares[block.rows])
            own = shares[block.rows][used]
            total = total + np.tensordot(own, block.values[used], 1)
            if block.unfounded is not None:
                unfounded = unfounded + np.tensordot(own, block.unfounded[used], 1)
            if block.gradient is not None:
                slopes = slopes + np.tensordot(own, block.gradient[used], 1)[self.time_order]
        total = self._founded(total, unfounded)[self.time_order]
        return pd.DataFrame(total, pd.Index(self.times, name="time"), block.names), slopes


def check_average(average: bool, weights: Column | None) -> None:
    if not read_flag("average", average or False) and weights is not None:
        raise ValueError("agg_weights weights a mean, so it needs average=True.")


class Contrast(NamedTuple):
    """Two standardised predictions, as times x quantities."""

    first: Floats
    second: Floats
    #: The standard errors of their difference, and of the logarithm of their ratio.
    error: Floats
    relative: Floats
    ceiling: Floats
    labels: pd.MultiIndex

    def table(self, reference: Reference, alpha: float) -> pd.DataFrame:
        columns = contrast_columns(*self[:5], reference, alpha)
        return pd.DataFrame({name: own.ravel() for name, own in columns.items()}, self.labels)


def compare(
    jobs: tuple[Job, Job], weights: Column | None, covariance: WorkingCovariance
) -> Contrast:
    with WarnOnce():
        (frame, slope1), (other, slope2) = (job.mean(weights, gradient=True) for job in jobs)
    slope1 = covariance.in_its_runs(slope1, jobs[0].runs)
    slope2 = covariance.in_its_runs(slope2, jobs[1].runs)
    first = covariance.masked(frame.to_numpy(), slope1)
    second = covariance.masked(other.to_numpy(), slope2)
    with np.errstate(all="ignore"), WarnOnce():
        by_log = slope1 / first[..., None] - slope2 / second[..., None]
        ones = np.ones(first.shape)
        addends = [
            Addend(jobs[0], first, np.array([ones, 1 / first])),
            Addend(jobs[1], second, -np.array([ones, 1 / second])),
        ]
        added = covariance.of_sampling(addends, weights, np.array([slope1 - slope2, by_log]))
        error = covariance.errors(slope1 - slope2, np.maximum(first, second), added[0])
        relative = covariance.errors(by_log, 1 + 0 * first / second, added[1])
    lost = covariance.vanishes(first, slope1), covariance.vanishes(second, slope2)
    if np.any(lost):
        first[lost[0]], second[lost[1]] = 0.0, 0.0
        names = ", ".join(map(str, frame.columns[np.any(lost, axis=(0, 1))]))
        warn(
            f"An infinite estimate makes {names} 0 in a scenario. The intervals and tests take "
            "that as known, so they are too narrow. Merge levels, or use fit_map().",
            BoundaryWarning,
        )
    labels = with_level(frame.index, frame.columns, "quantity")
    return Contrast(first, second, error, relative, jobs[0].ceiling, labels)


def contrast_columns(
    first: Floats,
    second: Floats,
    error: Floats,
    relative: Floats,
    ceiling: Floats,
    reference: Reference,
    alpha: float,
) -> dict[str, Floats]:
    """All are times x quantities. The errors are those of the difference and of the log ratio."""
    z, bound = reference.critical(alpha), ceiling[:, None]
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
