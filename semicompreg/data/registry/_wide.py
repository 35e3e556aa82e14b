"""Building spells from one row for each subject."""

from collections.abc import Hashable, Mapping
from datetime import date

import numpy as np
import pandas as pd

from semicompreg._types import Column, Floats, Frame, Label
from semicompreg.data.frames._columns import read_events, read_times
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._dates import (
    DAYS_IN_YEAR,
    common_zone,
    in_order,
    last_moment,
    read_days,
)
from semicompreg.data.registry._report import Report
from semicompreg.data.registry._walk import People, allowed_moves, means_death, walk
from semicompreg.data.samples._sequence import Transitions

_FILL = "Fill in or drop them."
_CORRECT = "Correct these rows."


def spells_from_wide(
    data: Frame,
    times: Mapping[Label, str],
    status: Mapping[Label, str] | None = None,
    *,
    initial: Hashable = "healthy",
    transitions: Transitions | None = None,
    entry: Column | None = None,
    end: Column | None = None,
    id: str | None = None,
) -> pd.DataFrame:
    """Spells from a table with a column for the time of reaching each state.

    Parameters
    ----------
    data : data frame
        One row for each subject.
    times : dict
        For each state but the first, from mildest to worst, the column of its time.
    status : dict, optional
        For some states, the column that says whether it was reached. For the others, a time that
        is not missing says so.
    initial : label
        The state in which everyone begins.
    transitions : optional
        The moves allowed, as in a model. By default any to a worse state, so that a
        subject is in the worst state so far. Of two allowed at one time, the milder comes first.
        Nothing follows a state whose name begins with "dead", "death" or "died".
    entry : str or array_like, optional
        When follow-up begins; by default at 0. Earlier events set the state at entry.
    end : str or array_like, optional
        When it ends; by default the last state's time, which then needs a `status`.
    id : str, optional
        The subjects' labels; by default the index.

    Returns
    -------
    DataFrame
        ``id``, ``start``, ``stop``, ``from_state``, ``to_state`` (missing for censoring),
        ``entered`` (when the state was entered) and the other columns of `data`. Its
        ``attrs["report"]`` counts the events that were kept, moved and ignored.
    """
    table, status = Table(data), status or {}
    for state in status.keys() - times.keys():
        raise ValueError(f"status names the state {state!r}, which times does not.")
    reached = {}
    for state, name in times.items():
        reached[state] = read_times(table[name], name, [])
        if state in status:
            seen = read_events(table[status[state]], status[state])
            unknown = np.isnan(seen) | ((seen == 1) & np.isnan(reached[state]))
            refuse_rows(unknown, table.index, f"{status[state]} or its time is missing", _FILL)
            reached[state] = np.where(seen == 1, reached[state], np.nan)
    if end is None and list(times)[-1] not in status:
        raise ValueError("Give end=, the column of the time at which follow-up ends.")
    end = list(times.values())[-1] if end is None else end
    last = read_times(table.option(end, "end"), "end", [])
    first = np.zeros(len(last))
    if entry is not None:
        first = read_times(table.option(entry, "entry"), "entry", [])
    for state, values in reached.items():
        refuse_rows(values > last, table.index, f"{times[state]} is later than the end", _CORRECT)
    refuse_rows(first > last, table.index, "entry is later than the end", _CORRECT)
    return _spells(table, reached, initial, transitions, first, last, id, Report())


def spells_from_dates(
    data: Frame,
    birth: str,
    dates: Mapping[Label, str],
    window: tuple[str | date | np.datetime64, str | date | np.datetime64],
    *,
    initial: Hashable = "healthy",
    transitions: Transitions | None = None,
    entry: str | None = None,
    exit: str | None = None,
    min_age: float = 0.0,
    id: str | None = None,
) -> pd.DataFrame:
    """Spells on the scale of age in years, from dates and a study window.

    Subjects are followed within the window, in the worst state that they have reached so far.

    Parameters
    ----------
    data : data frame
        One row for each subject. Dates are of a date type, or text such as 2004-12-31.
    birth : str
        The column of the date of birth.
    dates : dict
        For each state but the first, from mildest to worst, the column of the date on which it
        was first reached; missing if it never was.
    window : (date, date)
        The study's first and last date. An event at any time of these days is inside the window.
        If they have a time zone, days are counted in it.
    entry, exit : str, optional
        Columns of dates of joining late or leaving early; missing for those who did not. An event
        at any time of these days counts, unless they have a time of day themselves.
    min_age : float
        Follow-up begins no earlier than this age.
    initial, transitions, id
        As in ``spells_from_wide``, which also describes the result.
    """
    table = Table(data)
    zone = common_zone(window, [table[name] for name in reversed(list(dates.values()))])

    def days(name: str | None) -> Floats:
        if name is None:
            return np.full(len(table.index), np.nan)
        return read_days(table[name], name, zone)

    born = days(birth)
    refuse_rows(np.isnan(born), table.index, f"{birth} is missing", _FILL)

    def age(when: Floats) -> Floats:
        return (when - born) / DAYS_IN_YEAR

    ends = read_days(pd.Series(list(window), dtype=object), "window", zone)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"window must be a first date and a later last one; got {window!r}.")
    opens, left = np.fmax(ends[0], days(entry)), days(exit)
    closes, limit = np.fmin(ends[1], left), np.fmin(last_moment(ends[1]), last_moment(left))
    reached, report = {}, Report()
    for state, when in in_order({s: days(n) for s, n in dates.items()}, [born, opens]).items():
        refuse_rows(when < born, table.index, f"{dates[state]} is before {birth}", _CORRECT)
        inside = np.where(when > limit, np.nan, when)
        report.ignored((when > limit).sum(), f"{state} after the end of follow-up")
        # Follow-up ends as the last day begins, or at an event later in that day.
        reached[state], closes = age(inside), np.fmax(closes, inside)
    first = np.maximum(age(opens), max(min_age, 0.0))
    return _spells(table, reached, initial, transitions, first, age(closes), id, report)


def _spells(
    table: Table,
    reached: Mapping[Label, Floats],
    initial: Hashable,
    transitions: Transitions | None,
    first: Floats,
    last: Floats,
    id: str | None,
    report: Report,
) -> pd.DataFrame:
    people = People.of(table, id)
    refuse_rows(np.isnan(first + last), table.index, "The entry or the end is missing", _FILL)
    states = [initial, *reached]
    allowed = allowed_moves(states, transitions, list(filter(means_death, reached)))
    walked = walk(list(reached.values()), allowed, (first, last), states, people, report)
    return report.attached_to(people.beside(walked, states))
