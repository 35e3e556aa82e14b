"""Jobs that the fit's own predictions do not have, with all else of a usual job.

Each stands in for the predictions of a ``Forecaster``. So it has the same checks, resampled weights
and errors, and is withheld where a Cox baseline has no data.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import pandas as pd

from semicompreg._states import H1
from semicompreg._util._types import Floats, Frame, Saved
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_jobs import (
    RowHazards,
    checked_question,
    gap_trial,
    job_in_memory,
    steps_of_rows,
)
from semicompreg.continuous._hazard_predictions import HazardPredictions
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Estimand
from semicompreg.prediction._hazard_job import hazard_job, in_runs
from semicompreg.prediction._job import Job
from semicompreg.prediction._many_parameters import RepeatedJob
from semicompreg.prediction._population import Changes, choose_population, onset_frames
from semicompreg.prediction._predictor import Columns, CovariateRows
from semicompreg.prediction._question import Question
from semicompreg.prediction._request import Request
from semicompreg.prediction._solver import OccupationSolver, Solver, StateSums
from semicompreg.uncertainty._forecaster import Forecaster, JobMaker

#: It checks a request for the job's rows, and gives the model's own question.
Ask = Callable[[Request], Question]


class ColumnSolver(OccupationSolver):
    """A solver that is made for one set of columns, and gives nothing else."""

    @abstractmethod
    def columns(self, curves: list[Curve], theta: float) -> Columns: ...

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        raise TypeError("The occupation of states comes from the model's own solver.")

    expected_times = probabilities


class SolversColumns(Estimand):
    """The columns of a ``ColumnSolver``."""

    def evaluate(self, solver: Solver, curves: list[Curve], theta: float) -> Columns:
        return cast(ColumnSolver, solver).columns(curves, theta)


class FurtherQuestion(Question):
    """A question for a ``ColumnSolver``, which uses the hazards where the model's own does."""

    estimand = SolversColumns()

    def __init__(self, usual: Question, times: Floats) -> None:
        self.usual, self.times = usual, times
        self.start, self.tolerance, self.by_cells = usual.start, usual.tolerance, usual.by_cells

    @property
    def marks(self) -> Sequence[Floats]:
        return self.usual.marks

    @property
    def ranges(self) -> Sequence[tuple[float, float]]:
        return self.usual.ranges


class _UnderEach(HazardPredictions):
    """Its rows have the curves of every transition under each of some settings in turn."""

    def __init__(
        self,
        fitter: HazardFitter,
        settings: Sequence[Changes],
        question_of: Callable[[Ask, Request], FurtherQuestion],
    ) -> None:
        super().__init__(fitter)
        self._settings, self._question_of = settings, question_of

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        hazards, spec, steps = self.row_hazards, self.fitter.spec, steps or {}
        all_alike = self.fitter.structure.all_alike(spec)
        populations = [
            choose_population(spec, exog, setting, hazards.code, all_alike)
            for setting in self._settings
        ]
        rows = CovariateRows(
            matrices=[matrix for population in populations for matrix in population.matrices],
            frames=[f for setting in self._settings for f in onset_frames(spec, exog, setting)],
        )
        question = self._question_of(partial(checked_question, hazards, rows=rows), request)
        used = steps_of_rows(steps, spec.transitions, rows.matrices)
        job = hazard_job(
            question,
            populations[0],
            hazards.predictor(working, rows, in_runs(used, spec.transitions, question.marks)),
            spec.transitions,
            gap_trial(hazards, working, rows, question, steps),
        )
        if spec.has_jumps or any(transition.design.n_added for transition in spec.transitions):
            return job
        predictor_at = partial(hazards.predictor, estimated={})
        return replace(job, repeated=RepeatedJob(question, populations[0], rows, predictor_at))


def job_under_each(
    settings: Sequence[Changes],
    question_of: Callable[[Ask, Request], FurtherQuestion],
    exog: Frame,
    request: Saved,
) -> JobMaker:
    def make_job(forecaster: Forecaster) -> Job:
        predictions = _UnderEach(cast(HazardFitter, forecaster.fitter), settings, question_of)
        return replace(forecaster, predictions=predictions).job(exog, request)

    return make_job


class _SplitHazards(RowHazards):
    """Whatever says who falls ill has columns of its own."""

    of_illness: Changes

    def code(self, exog: Frame, formula: bool, changes: Changes) -> tuple[list[Floats], pd.Index]:
        matrices, index = super().code(exog, formula, changes)
        others, _ = super().code(exog, formula, self.of_illness)
        for k, transition in enumerate(self.spec.transitions):
            if k == H1 or transition.is_of_odds:
                matrices[k] = others[k]
        return matrices, index


class _Split(HazardPredictions):
    def __init__(self, fitter: HazardFitter, of_illness: Changes) -> None:
        super().__init__(fitter)
        self._of_illness = of_illness

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        hazards = _SplitHazards(*self.row_hazards)
        hazards.of_illness = self._of_illness
        return job_in_memory(hazards, working, exog, request, changes, steps or {})


def split_job(of_illness: Changes, of_death: Changes, exog: Frame, request: Saved) -> JobMaker:
    """A usual prediction, with h1 under one setting and the hazards of death under another."""

    def make_job(forecaster: Forecaster) -> Job:
        predictions = _Split(cast(HazardFitter, forecaster.fitter), of_illness)
        return replace(forecaster, predictions=predictions).job(exog, request, of_death)

    return make_job
