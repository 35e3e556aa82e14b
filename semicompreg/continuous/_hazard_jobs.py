"""From a request, and rows that are in memory, to the job that predicts for them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._types import Floats, Frame
from semicompreg.continuous._accelerated import check_request
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._lifetimes import (
    lifetime_notes,
    of_covariates,
    over_a_lifetime,
    rates_of_rows,
    table_in_use,
    with_unit,
)
from semicompreg.continuous._structure import Structure
from semicompreg.data.formula._new_data import code_rows
from semicompreg.data.samples._roles import refuse_future_onsets
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._estimands import Rate
from semicompreg.prediction._hazard_job import GapTrial, hazard_job, in_runs
from semicompreg.prediction._histories import (
    HistoryGroup,
    HistorySeries,
    common_ceiling,
    group_rows,
    joined_job,
)
from semicompreg.prediction._job import Job
from semicompreg.prediction._many_parameters import RepeatedJob
from semicompreg.prediction._population import (
    Changes,
    Population,
    choose_population,
    onset_frames,
)
from semicompreg.prediction._predictor import CovariateRows, Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import reach_of, strata_in_use
from semicompreg.prediction._request import Request
from semicompreg.prediction._series import SolvedSeries
from semicompreg.prediction._unobserved import describe_gaps, find_gaps, with_gaps_filled


class HasHazards(Protocol):
    """A fitter of hazards, which may be in a worker and have no rows."""

    spec: Specification[Transition]
    action: FrailtyAction

    @property
    def structure(self) -> Structure: ...


class RowHazards(NamedTuple):
    """What turns rows of covariates into curves of their hazards."""

    spec: Specification[Transition]
    structure: Structure
    action: FrailtyAction

    @classmethod
    def of(cls, fitter: HasHazards) -> "RowHazards":
        return cls(fitter.spec, fitter.structure, fitter.action)

    def code(self, exog: Frame, formula: bool, changes: Changes) -> tuple[list[Floats], pd.Index]:
        return code_rows(exog, {t.name: t.design for t in self.spec.transitions}, formula, changes)

    def predictor(
        self, working: Floats, rows: CovariateRows, estimated: Mapping[StepsKey, Hazard]
    ) -> Predictor:
        resets = [k for k, in_state in self.structure.all_clocks.items() if in_state]
        return self.action.predictor_type(self.spec.coordinates, working, rows, estimated, resets)


def job_in_memory(
    hazards: RowHazards,
    working: Floats,
    exog: Frame,
    request: Request,
    changes: Changes,
    steps: Mapping[StepsKey, Steps],
    every_stratum: bool = False,
) -> Job:
    """The job that answers a request for these rows.

    Its gradient has the Cox baselines of the rows' own strata, or those of ``every_stratum``.
    """
    spec, structure, transitions = hazards.spec, hazards.structure, hazards.spec.transitions
    request = with_unit(spec, structure, request)
    table = table_in_use(spec, request)
    settings = request.settings(of_covariates(spec, table, changes))
    periods = [choose_population(spec, exog, setting, hazards.code, False) for setting in settings]
    frames = [frame for setting in settings for frame in onset_frames(spec, exog, setting)]
    population = periods[0]
    rows = CovariateRows(
        matrices=[m for period in periods for m in period.matrices],
        frames=frames,
        changes=request.changes,
        population=None if table is None else rates_of_rows(table, population, request, changes),
    )
    check_request(spec, request, rows)
    wanted = steps if every_stratum else steps_of_rows(steps, transitions, rows.matrices)

    # Answers are not smooth at a jump, nor where an additive hazard ceases to be valid.
    is_smooth = not spec.has_jumps and not any(t.design.n_added for t in transitions)
    histories = group_rows(
        request,
        population,
        structure.state_labels,
        structure.read_row,
        spec.time_unit,
        is_smooth=is_smooth and table is None,  # a table's rates leap at each birthday
    )
    if histories is None:
        parts = [(request, population, rows)]
    else:
        parts = [
            (group.request, Population([], population.index[group.rows]), rows.take(group.rows))
            for group in histories.groups
        ]
    once = WarnOnce()
    with once:
        questions = [checked_question(hazards, asked, its_rows) for asked, _, its_rows in parts]
    for question, (_, its_population, its_rows) in zip(questions, parts, strict=True):
        if its_rows.population is not None:
            its_rows.population.check_start(question.start, its_population.index)
    notes = lifetime_notes(structure, request, questions, [part[2].population for part in parts])
    by_transition = zip(*(question.marks for question in questions), strict=True)
    marks = [np.concatenate(times) for times in by_transition]
    stepped = in_runs(wanted, transitions, marks)
    jobs = [
        hazard_job(
            question,
            its_population,
            hazards.predictor(working, its_rows, stepped),
            transitions,
            gap_trial(hazards, working, its_rows, question, steps),
            keep_solver=len(parts) == 1,
        )
        for question, (_, its_population, its_rows) in zip(questions, parts, strict=True)
    ]
    if histories is None:
        job = replace(jobs[0], notes=notes)
        if not is_smooth:
            return job
        predictor_at = partial(hazards.predictor, estimated={})
        return replace(job, repeated=RepeatedJob(questions[0], population, rows, predictor_at))
    groups = list(histories.groups)
    times = np.unique(histories.times)
    for series in histories.series:
        with once:
            jobs.append(_series_job(hazards, working, series, population, rows, request, times))
        first, _ = series.history_at(series.values[0])
        groups.append(HistoryGroup(series.rows, first, asked=np.arange(len(times))))
    joined = joined_job(request, population, histories.times, groups, jobs, once)
    return replace(joined, notes=notes)


def _series_job(
    hazards: RowHazards,
    working: Floats,
    series: HistorySeries,
    population: Population,
    rows: CovariateRows,
    request: Request,
    times: Floats,
) -> Job:
    rows = rows.take(series.rows)
    ceiling = common_ceiling(request, times)
    solved = SolvedSeries(
        series,
        hazards.predictor(working, rows, {}),
        question_of=lambda asked: checked_question(hazards, asked, rows),
        ceiling=ceiling,
    )
    return Job(
        population=Population([], population.index[series.rows]),
        inverse=np.arange(len(series.rows)),
        times=times,
        ceiling=ceiling,
        blocks=solved.blocks,
    )


def _baselines_in_use(
    transitions: Sequence[Transition], matrices: Sequence[Floats]
) -> list[tuple[int, StepsKey]]:
    """Each transition that has a Cox baseline, with each of those that the rows have for it."""
    if not any(transition.has_jumps for transition in transitions):
        return []
    return [
        (k, (transitions[k].owner(k), stratum))
        for k, strata in enumerate(strata_in_use(transitions, matrices))
        if transitions[k].has_jumps
        for stratum in strata
    ]


def steps_of_rows(
    steps: Mapping[StepsKey, Steps], transitions: Sequence[Transition], matrices: Sequence[Floats]
) -> dict[StepsKey, Steps]:
    """The jumps of the Cox baselines of these rows' strata."""
    keys = {key for _, key in _baselines_in_use(transitions, matrices)}
    return {key: steps[key] for key in steps if key in keys}


def checked_question(hazards: RowHazards, request: Request, rows: CovariateRows) -> Question:
    spec = hazards.spec
    strata = strata_in_use(spec.transitions, rows.matrices)
    reach = list(map(reach_of, spec.transitions, strata))
    question = hazards.structure.question(spec, request, reach)
    if spec.roles.onset and not isinstance(request.estimand, Rate):
        later = hazards.structure.later_transitions(request.state)
        refuse_future_onsets(spec.roles, later, request.onset is not None)
    return over_a_lifetime(question, spec, hazards.structure, request, rows.population)


def gap_trial(
    hazards: RowHazards,
    working: Floats,
    rows: CovariateRows,
    question: Question,
    steps: Mapping[StepsKey, Steps],
) -> GapTrial | None:
    """A predictor with the gaps in the Cox baselines' follow-up filled in, to see if they matter.

    It is None if someone was at risk of each baseline at all the times that it is used.
    """
    spec, resets = hazards.spec, hazards.structure.clocks
    used: dict[StepsKey, tuple[float, float]] = {}
    for k, key in _baselines_in_use(spec.transitions, rows.matrices):
        lower, upper = used.get(key, (np.inf, 0.0))
        start = 0.0 if resets.get(k) else float(question.start)
        used[key] = min(lower, start), max(upper, float(question.marks[k].max()))
    gaps = find_gaps(spec.transitions, steps, used)
    if not gaps:
        return None
    filled = with_gaps_filled({key: steps[key] for key in used if key in steps}, gaps)
    return GapTrial(
        predictor=hazards.predictor(working, rows, filled),
        warning=describe_gaps(gaps),
        last_time=hazards.structure.last_time,
        nobs=spec.nobs,
    )
