"""A request for predictions from a model of hazards."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import quietly, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Stepped, Steps, StepsKey
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._cells import runs_for
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Estimand
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Population
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._predictor import AnswerBlock, Columns, Differentiate, Predictor, stack
from semicompreg.prediction._question import Question
from semicompreg.prediction._solver import Solver
from semicompreg.prediction._unobserved import excess_change

#: The most times at which a baseline's runs are cut for one request.
_MARKS = 400


class GapTrial(NamedTuple):
    """The same rows with an ordinary hazard in the gaps of their Cox baselines."""

    predictor: Predictor
    warning: str
    #: The end of all follow-up, and the number of subjects.
    last_time: float
    nobs: int


def hazard_job(
    question: Question,
    population: Population,
    predictor: Predictor,
    transitions: Sequence[Transition],
    trial: GapTrial | None,
) -> Job:
    _refuse_negative(question, population.index, predictor, transitions)
    return Job(
        population=population,
        inverse=predictor.inverse,
        times=question.times,
        ceiling=question.ceiling,
        blocks=partial(_blocks, question, predictor, trial),
        runs=runs_of(predictor),
        gap_warning=trial.warning if trial else "",
    )


def in_runs(
    steps: Mapping[StepsKey, Steps], transitions: Sequence[Transition], marks: Sequence[Floats]
) -> dict[StepsKey, Hazard]:
    """Each Cox baseline, in the runs that the ``marks`` of its transitions call for."""
    baselines: dict[StepsKey, Hazard] = {}
    for (k, stratum), estimate in steps.items():
        users = [k, *(j for j, t in enumerate(transitions) if t.source and t.source[0] == k)]
        times = np.concatenate([marks[j] for j in users])
        if len(times) > _MARKS:
            times = np.quantile(times, np.linspace(0, 1, _MARKS), method="lower")
        baselines[k, stratum] = Stepped(estimate, runs_for(estimate, times))
    return baselines


def runs_of(predictor: Predictor) -> dict[StepsKey, Ints]:
    return {
        key: baseline.runs
        for key, baseline in predictor.estimated.items()
        if isinstance(baseline, Stepped)
    }


def _refuse_negative(
    question: Question, index: pd.Index, predictor: Predictor, transitions: Sequence[Transition]
) -> None:
    """Refuse rows whose additive effects make a hazard negative at a time that is used."""
    for transition, curve, (low, high) in zip(
        transitions, predictor.curves, question.ranges, strict=False
    ):
        if not curve.added.size or high <= low:
            continue
        ends = max(low * (1 + 2e-9), 1e-9 * transition.window.last), high
        times = np.concatenate(
            [np.linspace(*ends, 500), np.geomspace(*ends, 500), curve.hazard.breaks.clip(*ends)]
        )
        with np.errstate(all="ignore"):
            rates = curve.rate(times)
            hazard = curve.coefficients @ rates[:, rates[0].argmin()]
        refuse_rows(
            (hazard < -1e-7 * transition.rate)[predictor.inverse],
            index,
            f"{transition.title} would be negative near time {times[rates[0].argmin()]:.4g}",
            "An additive effect is held to a valid hazard only at the covariates and times of "
            "the data. Predict within those, with a later start or an earlier end.",
        )


def _blocks(
    question: Question, predictor: Predictor, trial: GapTrial | None, gradient: bool
) -> Iterator[AnswerBlock]:
    grid = np.unique(question.times)
    with blockwise():
        solver = question.solver(predictor.probes(), predictor.theta, grid)
        evaluate = partial(question.estimand.evaluate, solver)
        exact = _exact_derivatives(question.estimand, solver)
        blocks = predictor.blocks(evaluate, len(grid), gradient, exact)
        if trial is not None:
            blocks = _marking_unfounded(blocks, question, trial)
        yield from blocks
    if error := solver.error:
        digit = 10.0 ** np.floor(np.log10(error))
        warn(
            "The integrals behind this prediction may be off by up to "
            f"{np.ceil(error / digit) * digit:.1g}, because the fitted hazards are very steep "
            "or the stays very regular.",
            ConvergenceWarning,
        )


def _exact_derivatives(estimand: Estimand, solver: Solver) -> Differentiate | None:
    """The estimand's derivatives in each curve's parameters, if the solver has them."""
    of_derivatives = solver.for_derivatives()
    if of_derivatives is None or not estimand.is_linear:
        return None

    def differentiate(curves: list[Curve], theta: float) -> list[Floats]:
        columns = estimand.evaluate(of_derivatives, curves, theta)
        ends = np.cumsum([len(curve.params) for curve in curves])
        return np.split(np.stack(list(columns.values()), axis=2), ends[:-1], axis=-1)

    return differentiate


def _marking_unfounded(
    blocks: Iterator[AnswerBlock], question: Question, trial: GapTrial
) -> Iterator[AnswerBlock]:
    """The blocks, each marked with how far its answers move when the gaps are filled."""
    grid, first = np.unique(question.times, return_index=True)
    filled = trial.predictor
    after_the_data = grid > trial.last_time * (1 + 1e-9)
    with quietly():
        solver = question.solver(filled.probes(), filled.theta, grid)
    for block in blocks:
        curves = [curve.take(block.rows) for curve in filled.curves]
        moved = stack(question.estimand.evaluate(solver, curves, filled.theta))
        excess = excess_change(
            block.values,
            moved,
            ceiling=question.ceiling[first],
            after_the_data=after_the_data,
            nobs=trial.nobs,
        )
        yield block._replace(gap_excess=excess)


def conditional_hazard(
    predictor: Predictor,
    k: int,
    transition: Transition,
    times: Floats,
    covariance: WorkingCovariance,
) -> Prediction:
    """The hazard of transition k for one row, without the frailty and on its own clock.

    For a Cox baseline it is the cumulative hazard.
    """

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        curve = curves[k]
        basis = curve.cumulative(0.0, times) if transition.has_jumps else curve.rate(times)
        return {"hazard": curve.coefficients @ basis}

    with blockwise():
        (block,) = predictor.blocks(evaluate, len(times), gradient=True)
    assert block.gradient is not None
    if block.values.min() < -1e-7 * transition.rate:
        raise ValueError(
            f"The hazard of {transition.title} would be negative at these covariates, "
            "which lie outside the data. Give exog= a row like those of the fit."
        )
    errors = covariance.errors(block.gradient[0], block.values[0])
    frame = pd.DataFrame(block.values[0], times, block.names)
    return Prediction(frame, errors, np.inf, covariance.reference.df)
