"""Predictions in which each row has its own start, state or onset.

Rows with the same history are answered together. So are the rows of a series: many histories that
differ in one time alone.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.frames._columns import read_times
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Population
from semicompreg.prediction._request import Request, read_grid

#: The fewest histories that make a series.
_SERIES = 40


class HistoryGroup(NamedTuple):
    rows: Ints
    request: Request
    #: Which of the distinct times it is asked for. Those before its start have no answer.
    asked: Ints


class HistorySeries(NamedTuple):
    #: The rows, in the order of their ``values`` of the time that varies.
    rows: Ints
    values: Floats
    #: From one such value, to the ``request`` and the ``asked`` of a group.
    history_at: Callable[[float], tuple[Request, Ints]]

    def at_durations(self, durations: Floats) -> Floats:
        """The values at which the state has lasted so long by the start, if that varies."""
        first, last = (self.history_at(value)[0] for value in self.values[[0, -1]])
        if first.onset is None or (first.onset == last.onset) == (first.start == last.start):
            return np.empty(0)
        if first.onset == last.onset:
            return cast(float, first.onset) + durations
        return cast(float, first.start) - durations


class RowHistories(NamedTuple):
    times: Floats
    groups: list[HistoryGroup]
    series: list[HistorySeries]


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
        states_of_rows = population.column(state, "state")
        if states_of_rows.dtype == object:  # rows with equal lists are grouped as tuples
            states_of_rows = states_of_rows.map(lambda one: tuple(one) if np.ndim(one) else one)
        columns["state"] = states_of_rows.to_numpy(object)
    for name in columns.keys() & {"start", "state"}:
        label = state if name == "state" and named else name
        refuse_rows(pd.isna(columns[name]), population.index, f"{label} is missing", "Fill it in.")
    return pd.DataFrame(columns, range(len(population.index)))


def _equal_rows(columns: pd.DataFrame) -> list[Ints]:
    """The labels of each set of equal rows."""
    codes = columns.assign(_all=0).groupby([*columns, "_all"], dropna=False, sort=False).ngroup()
    return [columns.index.to_numpy()[rows] for rows in codes.groupby(codes).indices.values()]


def _series_in(columns: pd.DataFrame, varying: str) -> Iterator[tuple[Ints, list[str]]]:
    """The rows of each series in this column, and all the columns that vary as it does."""
    columns = columns[columns[varying].notna()]
    times = [name for name in columns if name != "state"]
    follows = columns[times].eq(columns[varying], axis=0)
    others = columns.copy()
    others[times] = columns[times].mask(follows, np.inf)
    for rows in _equal_rows(others):
        if len(rows) < _SERIES:
            continue
        values = columns.loc[rows, varying]
        if values.nunique() >= _SERIES:
            order = np.argsort(values.to_numpy(), kind="stable")
            yield rows[order], [name for name in times if follows.loc[rows[0], name]]


def group_rows(
    request: Request,
    population: Population,
    states: Sequence[Hashable],
    read: Callable[[Request], Request],
    time_unit: str | None,
    is_smooth: bool,
) -> RowHistories | None:
    """The rows that share each history; None if one request serves them all.

    ``read`` takes the values of one row's columns to those of a request. There are series only
    if an answer ``is_smooth`` in the times of its history.
    """
    columns = _history_columns(request, population, states, time_unit)
    if columns.columns.empty and not request.relative:
        return None
    times = read_grid(request.times_or_lifetime, 0.0, unlimited=True)
    distinct = np.unique(times)
    arrays = {str(name): column.to_numpy() for name, column in columns.items()}

    def history(row: int, varying: Sequence[str] = (), value: float = 0.0) -> tuple[Request, Ints]:
        """The history of a row, with this value in the ``varying`` columns."""
        values: Saved = {k: None if pd.isna(v[row]) else v[row] for k, v in arrays.items()}
        values.update(dict.fromkeys(varying, value))
        shared = request._replace(**values)
        if "state" in arrays:
            shared = read(shared)
        start = float(shared.start)  # type: ignore[arg-type]
        absolute = distinct + start if request.relative else distinct
        asked = np.flatnonzero(absolute >= start)
        return shared._replace(
            times=absolute[asked] if len(asked) else start, relative=False
        ), asked

    series = []
    for name in ("start", "onset", "entry"):
        if is_smooth and name in columns:
            for rows, varying in list(_series_in(columns, name)):
                history_at = partial(history, rows[0], varying)
                series.append(HistorySeries(rows, arrays[name][rows], history_at))
                columns = columns.drop(index=rows)
    groups = [HistoryGroup(rows, *history(rows[0])) for rows in _equal_rows(columns)]
    asked = [group.asked for group in groups] + [s.history_at(s.values[0])[1] for s in series]
    if not any(map(len, asked)):
        raise ValueError(
            "Every time is before every row's start. times count from the origin, unless you "
            "give relative=True."
        )
    return RowHistories(times, groups, series)


def common_ceiling(request: Request, times: Floats) -> Floats:
    """The most that any row's answer can be at each time."""
    # Unless the times are relative, each row has its own time since the start.
    spans = times if request.relative else np.full(len(times), np.inf)
    return request.estimand.ceiling(spans, 0.0)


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
            for block in _warning_once(job.blocks(gradient), once):
                names = names or block.names
                columns = [names.index(name) for name in block.names]
                widen = partial(
                    among_all_times, job.times, group.asked, (n_times, len(names)), columns
                )
                start = first + block.rows.start
                yield AnswerBlock(
                    rows=slice(start, start + len(block.values)),
                    names=names,
                    values=widen(block.values),
                    gradient=None if block.gradient is None else widen(block.gradient),
                    gap_excess=None if block.gap_excess is None else widen(block.gap_excess),
                )

    warning = next((job.gap_warning for job in jobs if job.gap_warning), "")
    return Job(
        population=population,
        inverse=inverse,
        times=times,
        ceiling=common_ceiling(request, times),
        blocks=blocks,
        runs=jobs[0].runs,
        gap_warning=warning,
        mean_gradient=_mean_gradient(groups[0], jobs[0], n_times) if len(jobs) == 1 else None,
    )


def _mean_gradient(
    group: HistoryGroup, job: Job, n_times: int
) -> Callable[[Floats], Floats] | None:
    """The job's ``mean_gradient``, among all the times."""
    if (of_its_times := job.mean_gradient) is None:
        return None

    def mean_gradient(shares: Floats) -> Floats:
        gradient = of_its_times(shares)
        columns = list(range(gradient.shape[1]))
        shape = n_times, len(columns)
        return among_all_times(job.times, group.asked, shape, columns, gradient[None])[0]

    return mean_gradient


def _warning_once(blocks: Iterator[AnswerBlock], once: WarnOnce) -> Iterator[AnswerBlock]:
    while True:
        with once:
            block = next(blocks, None)
        if block is None:
            return
        yield block


def among_all_times(
    times: Floats, asked: Ints, shape: tuple[int, int], columns: Sequence[int], answers: Floats
) -> Floats:
    """One history's answers at its ``times``, among all times and quantities, with NaN elsewhere.

    ``asked`` and ``columns`` are their places in that ``shape``.
    """
    wide = np.full((len(answers), *shape, *answers.shape[3:]), np.nan)
    # Times that differ by rounding may have become one when the start was added.
    order = np.unique(times, return_inverse=True)[1]
    wide[:, asked[:, None], columns] = answers[:, order[: len(asked)]]
    return wide
