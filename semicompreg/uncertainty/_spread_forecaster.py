"""Predictions from Cox baselines whose events were pooled and spread out, without the rows.

Such a fit does not know which of a run's few events came before a prediction's start or end. The
gradient shows how far that can move an answer. One that it moves by much of its error becomes NaN.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Floats, Frame, Saved
from semicompreg.fitting._joined_jumps import FEWEST
from semicompreg.fitting._jump_errors import Edges, count_runs, places_of_runs
from semicompreg.fitting._spread_steps import PARTS
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.uncertainty._forecaster import Forecaster

#: An answer stands if its typical move is within this share of its standard error, or else within
#: this share of its range.
_OF_ERROR, _OF_RANGE = 0.25, 0.005
_WARNING = (
    f"Without its rows, a Cox fit knows its events only in runs of {FEWEST}, so it gives NaN for "
    "a prediction that rests on too few of them. Use the fit that has its rows, or a longer "
    "stretch from start= to times=, or share a fit with baseline='smooth'."
)
_EVERY_ANSWER: ContextVar[bool] = ContextVar("every answer", default=False)


@contextmanager
def giving_every_answer() -> Iterator[None]:
    """Withhold no answer, for what needs whole curves: the scores of a fit, and its quantiles."""
    token = _EVERY_ANSWER.set(True)
    try:
        yield
    finally:
        _EVERY_ANSWER.reset(token)


@dataclass(frozen=True)
class SpreadForecaster(Forecaster):
    """It reads ``kept["misplaced"]``: for each baseline, those fields of its ``SpreadSteps``."""

    def job(self, exog: Frame, request: Saved, changes: Changes | None = None) -> Job:
        job = super().job(exog, request, changes)
        if not job.runs or _EVERY_ANSWER.get():
            return job
        warning = f"{job.gap_warning} {_WARNING}".strip()
        return replace(job, blocks=partial(self._marked_blocks, job), gap_warning=warning)

    def _marked_blocks(self, job: Job, gradient: bool) -> Iterator[AnswerBlock]:
        """The job's blocks, marked where the spreading moves an answer by more than is allowed."""
        ceiling = job.ceiling[np.unique(job.times, return_index=True)[1], None]
        covariance = None
        for block in job.blocks(True):
            assert block.gradient is not None
            by_run = block.gradient[..., -count_runs(job.runs) :]
            move = self._typical_move(by_run, job.runs)
            allowed = _OF_RANGE * np.where(np.isfinite(ceiling), ceiling, block.values.clip(1))
            if (move > allowed).any():
                if "jump errors" in self.kept:
                    with quietly():
                        covariance = covariance or self.covariance(job.runs)
                        errors = covariance.errors(block.gradient, np.ones(move.shape))
                    errors = np.where(np.isnan(errors), _of_counts(by_run, job.runs), errors)
                else:
                    errors = _of_counts(by_run, job.runs)
                allowed = np.maximum(allowed, _OF_ERROR * errors)
            excess = np.nan_to_num(move - allowed)
            if block.gap_excess is not None:
                excess = np.maximum(excess, block.gap_excess)
            yield block._replace(gradient=block.gradient if gradient else None, gap_excess=excess)

    def _typical_move(self, by_run: Floats, runs: Edges) -> Floats:
        """The root mean square change in each answer, were the events at their own times.

        Hazard that crosses the edge between two runs changes an answer by the difference in its
        slopes there. That is large only where the answer begins or ceases to use the baseline.
        """
        variance = np.zeros(by_run.shape[:-1])
        for key, place in places_of_runs(runs).items():
            edges = runs[key]
            pooled, misplaced = self.kept["misplaced"][key]
            sizes = np.add.reduceat(self.fit.estimate.steps[key].sizes, edges[:-1])
            before = np.searchsorted(pooled, edges[1:-1] - 1, side="right") - 1
            after = np.searchsorted(pooled, edges[1:-1], side="right") - 1
            crossing = np.minimum(misplaced[before], misplaced[after])
            variance += np.diff(by_run[..., place] / sizes) ** 2 @ crossing**2
        return np.sqrt(variance)


def _of_counts(by_run: Floats, runs: Edges) -> Floats:
    """The standard errors that the numbers of events alone would give, where none are kept."""
    events = np.concatenate([np.diff(edges) for edges in runs.values()]) * FEWEST / PARTS
    return np.sqrt(by_run**2 @ (1 / events))
