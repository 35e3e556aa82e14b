"""Predictions in which each row has its own start, state or onset.

Rows with the same history are answered together, so the time grows with the number of histories.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.frames._columns import read_times
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Population
from semicompreg.prediction._predictor import AnswerBlock
from semicompreg.prediction._request import Request, read_grid


class HistoryGroup(NamedTuple):
    rows: Ints
    request: Request
    #: Which of the distinct times it is asked for. Those before its start have no answer.
    asked: Ints


def _history_columns(
    request: Request, population: Population, states: Sequence[Hashable], time_unit: str | None
) -> pd.DataFrame:
    """A column for each of start, onset, entry and state that is given row by row."""
    columns = {}
    for name in ("start", "onset", "entry"):
        given = getattr(request, name)
        if isinstance(given, str) or np.ndim(given):
            column = population.column(given, name)
            if column.dtype.kind == "m":
                column = pd.Series(in_time_unit(column, name, time_unit), column.index)
            columns[name] = read_times(column, name, [])
    state: Any = request.state
    named = isinstance(state, str) and state not in states and population.has_column(state)
    if named or (np.ndim(state) and not isinstance(state, tuple)):
        columns["state"] = population.column(state, "state").to_numpy(object)
    for name in columns.keys() & {"start", "state"}:
        refuse_rows(pd.isna(columns[name]), population.index, f"{name} is missing", "Fill it in.")
    return pd.DataFrame(columns, range(len(population.index)))


def group_rows(
    request: Request,
    population: Population,
    states: Sequence[Hashable],
    read: Callable[[Request], Request],
    time_unit: str | None,
) -> tuple[Floats, list[HistoryGroup]] | None:
    """The times, and the rows that share each history; None if one request serves them all.

    ``read`` takes the values of one row's columns to those of a request.
    """
    columns = _history_columns(request, population, states, time_unit)
    if columns.columns.empty and not request.relative:
        return None
    times = read_grid(request.times_or_lifetime, 0.0, unlimited=True)
    distinct = np.unique(times)
    groups = []
    codes = columns.assign(_all=0).groupby([*columns, "_all"], dropna=False, sort=False).ngroup()
    for rows in codes.groupby(codes).indices.values():
        first = columns.iloc[rows[0]]
        values: Saved = {str(k): None if pd.isna(v) else v for k, v in first.items()}
        shared = request._replace(**values)
        if "state" in columns:
            shared = read(shared)
        start = float(shared.start)  # type: ignore[arg-type]
        absolute = distinct + start if request.relative else distinct
        asked = np.flatnonzero(absolute >= start)
        shared = shared._replace(times=absolute[asked] if len(asked) else start, relative=False)
        groups.append(HistoryGroup(rows, shared, asked))
    if not any(len(group.asked) for group in groups):
        raise ValueError(
            "Every time is before every row's start. times count from the origin, unless you "
            "give relative=True."
        )
    return times, groups


def joined_job(
    request: Request,
    population: Population,
    times: Floats,
    groups: list[HistoryGroup],
    jobs: list[Job],
    once: WarnOnce,
) -> Job:
    """One job for all the rows, from the job of each group."""
    offsets = np.cumsum([0, *(job.inverse.max() + 1 for job in jobs)])
    n_times = len(np.unique(times))
    inverse = np.empty(len(population.index), dtype=int)
    for group, job, first in zip(groups, jobs, offsets, strict=False):
        inverse[group.rows] = job.inverse + first

    def blocks(gradient: bool) -> Iterator[AnswerBlock]:
        # What is predicted can depend on the state, as the hazards that apply do.
        by_state = {group.request.state: job for group, job in zip(groups, jobs, strict=True)}
        names: list[Hashable] = []
        if len(by_state) > 1:
            with once:
                name_lists = [next(job.blocks(False)).names for job in by_state.values()]
            name_lists.sort(key=len, reverse=True)
            names = list(dict.fromkeys(chain.from_iterable(name_lists)))
        for group, job, first in zip(groups, jobs, offsets, strict=False):
            with once:
                parts = list(job.blocks(gradient))
            for block in parts:
                names = names or block.names
                columns = [names.index(name) for name in block.names]
                widen = partial(_widened, group, job, (n_times, len(names)), columns)
                start = first + block.rows.start
                yield AnswerBlock(
                    rows=slice(start, start + len(block.values)),
                    names=names,
                    values=widen(block.values),
                    gradient=None if block.gradient is None else widen(block.gradient),
                    gap_excess=None if block.gap_excess is None else widen(block.gap_excess),
                )

    # Unless the times are relative, each row has its own time since the start.
    spans = times if request.relative else np.full(len(times), np.inf)
    ceiling = request.estimand.ceiling(spans, 0.0)
    warning = next((job.gap_warning for job in jobs if job.gap_warning), "")
    return Job(
        population=population,
        inverse=inverse,
        times=times,
        ceiling=ceiling,
        blocks=blocks,
        runs=jobs[0].runs,
        gap_warning=warning,
    )


def _widened(
    group: HistoryGroup, job: Job, shape: tuple[int, int], columns: list[int], part: Floats
) -> Floats:
    """A group's answers among all the times and quantities, with NaN where it has none."""
    wide = np.full((len(part), *shape, *part.shape[3:]), np.nan)
    # Times that differ by rounding may have become one when the start was added.
    wide[:, group.asked[:, None], columns] = part[:, job.time_order[: len(group.asked)]]
    return wide
