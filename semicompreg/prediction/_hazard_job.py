"""A request for predictions from a model of hazards."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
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
from semicompreg.prediction._answers import AnswerBlock, Answers, Arithmetic
from semicompreg.prediction._cells import runs_for
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Estimand
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Population
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._predictor import Columns, Differentiate, Predictor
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
    keep_solver: bool = True,
) -> Job:
    """The jobs of thousands of histories would fill the memory, if each were to ``keep_solver``."""
    _refuse_negative(question, population.index, predictor, transitions)

    def solved_afresh(gradient: bool) -> Iterator[AnswerBlock]:
        return SolvedQuestion(question, predictor, trial).blocks(gradient)

    job = Job(
        population=population,
        inverse=predictor.inverse,
        times=question.times,
        ceiling=question.ceiling,
        blocks=solved_afresh,
        runs=runs_of(predictor),
        gap_warning=trial.warning if trial else "",
    )
    if not keep_solver:
        return job
    solved = SolvedQuestion(question, predictor, trial)
    return replace(job, blocks=solved.blocks, mean_gradient=solved.mean_gradient)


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


class SolvedQuestion:
    """A question with its solver, which is made when first needed and serves every later pass."""

    def __init__(self, question: Question, predictor: Predictor, trial: GapTrial | None) -> None:
        self._question, self._predictor, self._trial = question, predictor, trial
        self._times, first = np.unique(question.times, return_index=True)
        self._ceiling = question.ceiling[first]

    def _solver_for(self, predictor: Predictor) -> Solver:
        return self._question.solver(predictor.probes, predictor.theta, self._times)

    def _arithmetic_of(self, solver: Solver) -> Arithmetic:
        estimand = self._question.estimand
        return Arithmetic(
            evaluate=partial(estimand.evaluate, solver),
            exact=_exact_derivatives(estimand, solver),
            ceiling=self._ceiling,
            is_quick=self._question.is_quick,
            negligible=self._question.negligible,
            roughly=partial(estimand.evaluate, solver.for_differences()),
            slope_tolerance=self._question.slope_tolerance,
            value_tolerance=self._question.value_tolerance,
        )

    @cached_property
    def _solver(self) -> Solver:
        return self._solver_for(self._predictor)

    @cached_property
    def arithmetic(self) -> Arithmetic:
        return self._arithmetic_of(self._solver)

    @cached_property
    def answers(self) -> Answers:
        return Answers(self._predictor, self.arithmetic)

    @cached_property
    def _with_gaps_filled(self) -> Answers:
        assert self._trial is not None
        with quietly():
            solver = self._solver_for(self._trial.predictor)
        return Answers(self._trial.predictor, self._arithmetic_of(solver))

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        with blockwise():
            for block in self.answers.blocks(gradient):
                yield block._replace(gap_excess=self._gap_excess(block))
        self.warn_if_inaccurate()

    def mean_gradient(self, shares: Floats) -> Floats:
        with blockwise():
            return self.answers.mean_gradient(shares)

    def _gap_excess(self, block: AnswerBlock) -> Floats | None:
        """How far a block's answers move when the gaps in the Cox baselines are filled."""
        if self._trial is None:
            return None
        rows = block.rows.start + np.arange(len(block.values))
        return excess_change(
            block.values,
            self._with_gaps_filled.values(rows),
            ceiling=self._ceiling,
            after_the_data=self._times > self._trial.last_time * (1 + 1e-9),
            nobs=self._trial.nobs,
        )

    def warn_if_inaccurate(self) -> None:
        if error := self._solver.error:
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

    arithmetic = Arithmetic(evaluate, None, ceiling=np.full(len(times), np.inf), is_quick=True)
    with blockwise():
        (block,) = Answers(predictor, arithmetic).blocks(gradient=True)
    assert block.gradient is not None
    if block.values.min() < -1e-7 * transition.rate:
        raise ValueError(
            f"The hazard of {transition.title} would be negative at these covariates, "
            "which lie outside the data. Give exog= a row like those of the fit."
        )
    errors = covariance.errors(block.gradient[0], block.values[0])
    frame = pd.DataFrame(block.values[0], times, block.names)
    return Prediction(frame, errors, np.inf, covariance.reference.df)
