"""The covariance that the delta method applies to the gradient of a prediction."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol, Self

import numpy as np

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._reference import Reference
from semicompreg._util._types import Column, Floats, Ints, Mask
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import Edges, JumpErrors, shares_of_runs
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._population import Population


class AveragedRows(Protocol):
    """The rows of a mean, and their answers. A ``Job`` has these members, and describes them."""

    @property
    def population(self) -> Population: ...

    @property
    def inverse(self) -> Ints: ...

    @property
    def time_order(self) -> Ints: ...

    @property
    def blocks(self) -> Callable[[bool], Iterator[AnswerBlock]]: ...


class Addend(NamedTuple):
    """A mean, as times x quantities, and what each of some answers changes by when it does."""

    job: AveragedRows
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
    #: Whether one of the Cox baselines rests on a single cluster.
    has_a_lone_stratum: bool = False

    @classmethod
    def of(cls, fit: Fit) -> Self:
        back = fit.spec.coordinates.pull_back(fit.spec.working(fit.estimate.params))
        covariance = back.T @ fit.covariance.matrix @ back
        return cls(covariance, back.T @ fit.estimate.unbounded, fit.reference)

    def with_jumps(self, steps: Mapping[StepsKey, Steps], runs: Edges, errors: JumpErrors) -> Self:
        """This covariance, extended by these runs of the Cox baselines' jumps."""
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
        """A gradient that ends in coarser ``runs``, restated in the runs of this covariance."""
        if not self.runs:
            return gradient
        shares = shares_of_runs(self.steps, runs, self.runs)
        by_params, by_runs = np.split(gradient, [gradient.shape[-1] - shares.shape[0]], axis=-1)
        return np.concatenate([by_params, by_runs @ shares.toarray()], axis=-1)

    def masked(self, values: Floats, gradient: Floats) -> Floats:
        """The values, with NaN for any that moves along a loose direction, unless near a limit."""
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
        over_sample = [addend for addend in addends if addend.job.population.sample is not None]
        if self.cohort is None or not over_sample:
            return np.zeros(gradient.shape[:-1])
        with np.errstate(all="ignore"):
            return self.cohort().variance(over_sample, weights, gradient)

    def errors(self, gradient: Floats, size: Floats, added: Floats | float = 0.0) -> Floats:
        """Standard errors; NaN where a value moves along a loose direction, given its ``size``."""
        variance = np.einsum("...i,...i->...", gradient @ self.covariance, gradient) + added
        drift = np.linalg.norm(gradient @ self.loose, axis=-1)
        errors = np.where(drift > 1e-3 * size + 1e-300, np.nan, np.sqrt(np.maximum(variance, 0.0)))
        # The scatter of a mean over the fit's subjects holds that of the strata's baselines.
        if self.has_a_lone_stratum and not np.any(added):
            warn(
                "These standard errors are NaN, since a stratum lies within one cluster, so that "
                "the clusters show no scatter in its baseline. Fit without cluster=, or take the "
                "mean over the fit's own subjects.",
                DataWarning,
            )
            return np.full(errors.shape, np.nan)
        return np.where(np.isfinite(size) & ~self._needs_unknown(gradient), errors, np.nan)

    def _needs_unknown(self, gradient: Floats) -> Mask:
        """Which gradients need a part of the covariance that was not kept. It warns if any do."""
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
