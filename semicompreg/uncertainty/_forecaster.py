"""The predictions of one fit at its own parameters, with the errors of the delta method."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import public_caller, read_flag, warn
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Column, Floats, Frame, Saved
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous.partitioned._cohort import PartitionedCohort
from semicompreg.continuous.partitioned._predicting import PartitionedJob
from semicompreg.fitter._fitted_cohort import fitted_cohort
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitter._predictions import AnyPredictions
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import (
    MOST_RUNS,
    Edges,
    JumpErrors,
    bands_of,
    common_runs,
    count_runs,
    read_jump_errors,
)
from semicompreg.fitting._jump_influence import JumpInfluences
from semicompreg.hazards._cox import StepsKey
from semicompreg.inference._functions import NormalApproximation
from semicompreg.likelihood._equation import Equation
from semicompreg.prediction._contrasts import Contrast, compare
from semicompreg.prediction._covariance import Sampled, WorkingCovariance
from semicompreg.prediction._job import Job
from semicompreg.prediction._lifetime import finite_blocks
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request
from semicompreg.reporting._labels import Labels
from semicompreg.reporting._noted import with_notes
from semicompreg.reporting._wide import widen

_RUNS_USED: ContextVar[list[Edges] | None] = ContextVar("runs used", default=None)


@contextmanager
def noting_runs() -> Iterator[list[Edges]]:
    """Collect the runs of Cox baselines' jumps that each prediction within it depends on."""
    used: list[Edges] = []
    token = _RUNS_USED.set(used)
    try:
        yield used
    finally:
        _RUNS_USED.reset(token)


class Asked(NamedTuple):
    """The arguments of a prediction."""

    exog: Frame
    #: The fields of a ``Request``, as the user gave them.
    request: Saved
    average: bool = False
    weights: Column | None = None
    wide: bool = False
    #: Columns to set for everyone.
    changes: Changes | None = None

    def job(self, forecaster: "Forecaster") -> Job:
        return forecaster.job(self.exog, self.request, self.changes)


JobMaker = Callable[["Forecaster"], Job]


class ComparedMeans(Protocol):
    """Two sets of numbers that follow from the means of some jobs."""

    @property
    def jobs(self) -> Sequence[JobMaker]: ...

    @property
    def weights(self) -> Column | None: ...

    def sides(self, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        """From each job's mean, whose last axes are times x quantities, to the two sets."""

    def contrast(self, forecaster: "Forecaster") -> Contrast:
        """The two sets in one fit, with the errors of the delta method."""


class Scenarios(NamedTuple):
    """The arguments of a comparison. A dict sets columns of ``exog``, and a frame replaces it."""

    scenario: Frame
    reference: Frame
    exog: Frame
    request: Saved
    weights: Column | None

    @property
    def jobs(self) -> Sequence[JobMaker]:
        cases = self.scenario, self.reference
        return [partial(Forecaster.scenario_job, scenarios=self, case=case) for case in cases]

    def sides(self, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        return means[0], means[1]

    def contrast(self, forecaster: "Forecaster") -> Contrast:
        first, second = (job_of(forecaster) for job_of in self.jobs)
        covariance = forecaster.covariance(first.runs, second.runs)
        return compare((first, second), self.weights, covariance)


@dataclass(frozen=True)
class Forecaster:
    predictions: AnyPredictions
    fit: Fit
    #: The results' two memories: what is saved and outlives the rows, and what is not.
    kept: Saved
    cache: Saved
    #: For a replicate or a draw: the factor for each unit's weight in a mean over the subjects.
    resampled: Floats | None
    #: The user's own, which may name the unit of time, and the states that have utilities.
    labels: Labels

    @property
    def fitter(self) -> Fitter[Equation]:
        return self.predictions.fitter

    @property
    def working(self) -> Floats:
        return self.fitter.working(self.fit.estimate.params)

    def job(self, exog: Frame, request: Saved, changes: Changes | None = None) -> Job:
        """``changes`` sets columns for everyone. One that is a dict by time is a path."""
        changes = changes or {}
        paths = {name: value for name, value in changes.items() if isinstance(value, Mapping)}
        if paths:
            request = {**request, "path": {**(request.get("path") or {}), **paths}}
            changes = {name: value for name, value in changes.items() if name not in paths}
        checked = self.predictions.read(request).labelled(self.labels.states)
        self._check_unit(checked)
        if not self.fit.estimate.converged:
            warn("The fit did not converge, so nor are its predictions valid.", ConvergenceWarning)
        job = self.predictions.job(self.working, exog, checked, changes, self.fit.estimate.steps)
        if (used := _RUNS_USED.get()) is not None:
            used.append(job.runs)
        # Among draws and replicates, an infinite mean is a value that their percentiles can take.
        if checked.estimand.lifelong and not self.kept.get("is moved"):
            job = replace(job, blocks=partial(finite_blocks, job.blocks))
        if self.resampled is None:
            return job
        return replace(job, population=job.population._replace(resampled=self.resampled))

    def _check_unit(self, request: Request) -> None:
        """Refuse to take the times as years, where the fit's labels call them something else."""
        table = request.expected
        if not (request.discount or table) or self.labels.unit in (None, "years"):
            return
        if not (request.unit or self.fit.spec.time_unit or (table and table._unit)):
            raise ValueError(
                f"discount= and expected= go by the year, and the times are labelled as "
                f"{self.labels.unit}. Give their unit: unit='years', 'months', 'weeks' or 'days'."
            )

    @showing_progress("Predicting")
    def values(self, asked: Asked) -> pd.DataFrame:
        """What ``predict`` returns."""
        if read_flag("wide", asked.wide) and asked.average:
            raise ValueError("wide=True gives a row for each subject, so leave out average=True.")
        job = asked.job(self)
        if isinstance(job, PartitionedJob) and not asked.average:
            if asked.wide or asked.weights is not None:
                raise ValueError("For the rows of a Dask frame, leave out wide= and agg_weights=.")
            return job.as_frame(self.covariance(job.runs) if self.fit.undetermined else None)
        frame = self.answers(job, asked.average, asked.weights)
        return with_notes(widen(frame, job.population.index) if asked.wide else frame, job.notes)

    def answers(self, job: Job, average: bool, weights: Column | None) -> pd.DataFrame:
        """A job's values, with NaN for those that rest on a parameter that is not determined."""
        if not self.fit.undetermined:
            return job.values(average, weights)
        covariance = self.covariance(job.runs)._replace(cohort=None)  # the gradient shows which
        return job.with_errors(average, weights, covariance).predicted

    def scenario_job(self, scenarios: Scenarios, case: Frame) -> Job:
        """The job of the scenario or of the reference."""
        if isinstance(case, Mapping):
            return self.job(scenarios.exog, scenarios.request, case)
        return self.job(case, scenarios.request)

    def covariance(self, *all_runs: Edges) -> WorkingCovariance:
        """Of the working parameters, and of runs of any Cox baselines that divide all of these."""
        covariance = WorkingCovariance.of(self.fit)
        runs = common_runs(all_runs)
        if not self.kept.get("subjects are fixed"):
            covariance = covariance._replace(cohort=partial(self._cohort, runs))
        if not runs:
            return covariance
        if count_runs(runs) > MOST_RUNS:
            raise ValueError(
                "The errors of Cox baselines cannot be had for this many strata and times at once. "
                "Ask for fewer times or strata, or round the times in start= and onset=."
            )
        is_lone = not runs.keys().isdisjoint(self.fit.covariance.lone_strata)
        covariance = covariance._replace(has_a_lone_stratum=is_lone)
        return covariance.with_jumps(self.fit.estimate.steps, runs, self.jump_errors(runs.keys()))

    def normal_approximation(self, used: Sequence[Edges] = ()) -> NormalApproximation:
        """Of all the parameters, with every Cox baseline in its bands.

        The bands are cut where the runs ``used`` by some predictions end, as in their own errors.
        """
        estimate = self.fit.estimate
        if not (estimate.converged and np.isfinite(self.fit.covariance.matrix).all()):
            raise ValueError(f"{public_caller()} needs a fit that converged.")
        bands = {key: bands_of(len(steps.times)) for key, steps in estimate.steps.items()}
        bands = {key: edges for key, edges in bands.items() if len(edges) > 1}
        # A user's function may also predict from other fits, which have other jumps.
        cuts = [
            {key: edges}
            for runs in used
            for key, edges in runs.items()
            if key in bands and edges[-1] == bands[key][-1]
        ]
        runs = common_runs([bands, *cuts])
        if count_runs(runs) <= MOST_RUNS:
            covariance = self.covariance(runs)
            if covariance.unknown is None:
                variances = self.jump_errors(runs.keys()).variances if runs else {}
                return NormalApproximation(self.fit, covariance, variances)
        raise ValueError(
            f"{public_caller()} does not go with Cox baselines in this many strata. Use "
            "bootstrap(), or baseline='smooth'."
        )

    def jump_influences(self) -> JumpInfluences:
        return JumpInfluences(self.fit, *self.fitter.problem_at(self.working))

    def jump_errors(self, keys: Collection[StepsKey]) -> JumpErrors:
        """The errors of at least these Cox baselines."""
        if "jump errors" in self.kept:
            return read_jump_errors(self.kept["jump errors"])
        known = self.cache.setdefault("jump errors", [])
        for errors in known:
            if errors.slopes.keys() >= set(keys):
                return errors
        known.append(self.jump_influences().for_predictions(keys))
        return known[-1]

    def _cohort(self, runs: Edges) -> Sampled:
        if self.fit.spec.whole is None:
            return fitted_cohort(self.fit, self.fitter, runs, self.jump_influences)
        bare = cast(HazardFitter, self.fitter).bare()
        return PartitionedCohort(bare, self.fit.estimate, self.fit.covariance)
