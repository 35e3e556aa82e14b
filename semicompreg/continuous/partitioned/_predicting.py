"""Predictions for the rows of a Dask frame: a Dask frame of them, or their mean."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import CollectedWarning, NoRowsError, collecting, warn
from semicompreg._util._types import Column, Floats, Frame
from semicompreg.continuous._hazard_jobs import RowHazards, job_in_memory
from semicompreg.continuous.partitioned._interfaces import BareFitter, PartitionedRows, Prepared
from semicompreg.data.partitions._store import Store, first_rows
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request


@dataclass(frozen=True)
class PartitionedJob(Job):
    """Its own fields are those of the job for a few of the rows."""

    #: From the names of further columns to the partitions, and from one of those to its job.
    store: Callable[[list[object]], Store[Any]] = field(kw_only=True)
    job_of: Callable[[Any], Job] = field(kw_only=True)
    #: The warnings that those few have given.
    said: list[CollectedWarning] = field(kw_only=True)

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
        found = self.store([weights]).each(
            partial(_sums, self.job_of, weights, gradient), "Predicting"
        )
        said = (own for answer in found for own in answer.warnings if own not in self.said)
        for message, category in dict.fromkeys(said):
            warn(message, category)
        parts = [own.value for own in found if own.value is not None]
        if not parts:
            raise NoRowsError("agg_weights is 0 in every row.")
        runs = [
            sorted((key, tuple(own)) for key, own in part[3].items())
            for part in [*parts, (0, 0, 0, self.runs)]
        ]
        if any(own != runs[0] for own in runs) or len({tuple(own[1].columns) for own in parts}) > 1:
            raise ValueError(
                "This mean does not go with a Dask frame in which each row has its own history. "
                "Give one start= and state=."
            )
        shares = np.array([own[0] for own in parts]) / sum(own[0] for own in parts)
        frame = sum(share * own[1] for share, own in zip(shares, parts, strict=True))
        return frame, np.tensordot(shares, [own[2] for own in parts], 1)


def partitioned_job(
    bare: BareFitter,
    remote: PartitionedRows | None,
    exog: Frame,
    working: Floats,
    request: Request,
    changes: Changes,
    steps: FittedSteps,
) -> PartitionedJob:
    """For the rows of a Dask frame; without one, for those of the fit."""
    histories = {name: getattr(request, name) for name in ("start", "state", "onset", "entry")}
    for name, value in (histories | dict(changes)).items():
        if pd.api.types.is_list_like(value):
            raise TypeError(f"With a Dask frame, {name} must be one value, and not an array.")
    job_of = partial(_job_of, bare, working, request, changes, steps)

    def store(more: list[object]) -> Store[Any]:
        if exog is None and remote:
            return remote.afresh([*histories.values(), *more])
        return Store.of(exog)

    with collecting() as said:
        few = job_of(
            remote.few(list(histories.values())) if exog is None and remote else first_rows(exog)
        )
    for message, category in said:
        warn(message, category)
    return PartitionedJob(
        **{f.name: getattr(few, f.name) for f in fields(Job)}, store=store, job_of=job_of, said=said
    )


def _job_of(
    bare: BareFitter,
    working: Floats,
    request: Request,
    changes: Changes,
    steps: FittedSteps,
    item: Prepared | pd.DataFrame,
) -> Job:
    own, exog = (
        (bare.in_partition(item.sample), None) if isinstance(item, Prepared) else (bare, item)
    )
    # The partitions' gradients are added up, so each needs the same baselines.
    return job_in_memory(
        RowHazards.of(own), working, exog, request, changes, steps or {}, every_stratum=True
    )


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index("time", allow_duplicates=True)


def _rows(
    job_of: Callable[[Any], Job], covariance: WorkingCovariance | None, item: object
) -> pd.DataFrame:
    return _flat(job_of(item)._by_row(covariance)[0])


def _sums(
    job_of: Callable[[Any], Job], weights: str | None, gradient: bool, item: object
) -> tuple[Any, ...] | None:
    job = job_of(item)
    try:
        own = job.population.weights(weights)
    except NoRowsError:
        return None
    return len(job.inverse) if own is None else own.sum(), *job.mean(weights, gradient), job.runs
