"""Predictions for the rows of a Dask frame: a Dask frame of them, or their mean."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import CollectedWarning, NoRowsError, collecting, warn
from semicompreg._util._types import Column, Floats, Frame
from semicompreg.continuous._hazard_jobs import RowHazards, job_in_memory
from semicompreg.continuous._lifetimes import table_in_use
from semicompreg.continuous.partitioned._interfaces import BareFitter, PartitionedRows, Prepared
from semicompreg.data.partitions._store import Store, first_rows
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request


class _PartitionMean(NamedTuple):
    """The mean prediction in one partition."""

    weight: float
    frame: pd.DataFrame
    gradient: Floats
    #: The runs of Cox jumps that the gradient is with respect to, in a form that can be compared.
    runs: list[Any]


@dataclass(frozen=True)
class PartitionedJob(Job):
    """A job for all the partitions. The fields of ``Job`` are those for a few of the rows."""

    #: From the names of further columns to the partitions, and from one of those to its job.
    store: Callable[[list[object]], Store[Any]] = field(kw_only=True)
    job_of: Callable[[Any], Job] = field(kw_only=True)
    #: The warnings that those few have given.
    warnings: list[CollectedWarning] = field(kw_only=True)

    def as_frame(self, covariance: WorkingCovariance | None) -> Frame:
        """Dask has no index of two levels, so the time is a column."""
        names = next(self.blocks(False)).names
        like = pd.DataFrame(
            columns=["time", *names], index=self.population.index[:0].rename("row"), dtype=float
        )
        return self.store([]).as_frame(partial(_rows, self.job_of, covariance), like)

    def _by_row(self, covariance: WorkingCovariance | None) -> tuple[pd.DataFrame, list[Floats]]:
        raise ValueError(
            "For the rows of a Dask frame this needs average=True. predict() gives each row's "
            "values. For their errors, call this in map_partitions on a fit without its data."
        )

    def mean(self, weights: Column | None, gradient: bool) -> tuple[pd.DataFrame, Floats]:
        if not (weights is None or isinstance(weights, str)):
            raise TypeError("With a Dask frame, agg_weights must be the name of a column.")
        answers = self.store([weights]).each(
            partial(_partition_mean, self.job_of, weights, gradient), "Predicting"
        )
        warnings = dict.fromkeys(warning for answer in answers for warning in answer.warnings)
        for warning in warnings:
            if warning not in self.warnings:
                warn(*warning)
        parts = [answer.value for answer in answers if answer.value is not None]
        if not parts:
            raise NoRowsError("agg_weights is 0 in every row.")
        runs = _comparable_runs(self)
        columns = {tuple(part.frame.columns) for part in parts}
        if any(part.runs != runs for part in parts) or len(columns) > 1:
            raise ValueError(
                "This mean does not go with a Dask frame in which each row has its own history. "
                "Give one start= and state=."
            )
        shares = np.array([part.weight for part in parts]) / sum(part.weight for part in parts)
        frame = sum(share * part.frame for share, part in zip(shares, parts, strict=True))
        return frame, np.tensordot(shares, [part.gradient for part in parts], 1)


def partitioned_job(
    bare: BareFitter,
    remote: PartitionedRows | None,
    exog: Frame,
    working: Floats,
    request: Request,
    changes: Changes,
    steps: FittedSteps,
) -> PartitionedJob:
    """The job for the rows of a Dask frame; without one, for those of the fit."""
    histories = {name: getattr(request, name) for name in ("start", "state", "onset", "entry")}
    for name, value in (histories | dict(changes)).items():
        if pd.api.types.is_list_like(value):
            raise TypeError(f"With a Dask frame, {name} must be one value, and not an array.")
    table = table_in_use(bare.spec, request)
    columns = [*histories.values(), *([] if table is None else table.columns)]
    job_of = partial(_job_of, bare, working, request, changes, steps)

    def store(more: list[object]) -> Store[Any]:
        if exog is None and remote:
            return remote.afresh([*columns, *more])
        return Store.of(exog)

    with collecting() as warnings:
        few = job_of(remote.few(columns) if exog is None and remote else first_rows(exog))
    for message, category in warnings:
        warn(message, category)
    inherited = {f.name: getattr(few, f.name) for f in fields(Job)}
    return PartitionedJob(**inherited, store=store, job_of=job_of, warnings=warnings)


def _job_of(
    bare: BareFitter,
    working: Floats,
    request: Request,
    changes: Changes,
    steps: FittedSteps,
    partition: Prepared | pd.DataFrame,
) -> Job:
    if isinstance(partition, Prepared):
        fitter, exog = bare.in_partition(partition.sample), None
    else:
        fitter, exog = bare, partition
    # The partitions' gradients are added up, so each needs the same baselines.
    return job_in_memory(
        RowHazards.of(fitter), working, exog, request, changes, steps or {}, every_stratum=True
    )


def _rows(
    job_of: Callable[[Any], Job], covariance: WorkingCovariance | None, partition: object
) -> pd.DataFrame:
    frame = job_of(partition)._by_row(covariance)[0]
    return frame.reset_index("time", allow_duplicates=True)


def _comparable_runs(job: Job) -> list[Any]:
    return sorted((key, tuple(edges)) for key, edges in job.runs.items())


def _partition_mean(
    job_of: Callable[[Any], Job], weights: str | None, gradient: bool, partition: object
) -> _PartitionMean | None:
    """The mean in one partition, or None if all its weights are 0."""
    job = job_of(partition)
    try:
        row_weights = job.population.weights(weights)
    except NoRowsError:
        return None
    total = len(job.inverse) if row_weights is None else row_weights.sum()
    frame, slopes = job.mean(weights, gradient)
    return _PartitionMean(total, frame, slopes, _comparable_runs(job))
