"""Building spells from one row for each subject."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import date, timedelta
from typing import Literal

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Column, Floats, Frame, Label
from semicompreg.data.frames._columns import read_times
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._status import means_death, read_events, warn_if_backwards
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._clock import DateClock, NumberClock, read_duration
from semicompreg.data.registry._dates import (
    DAYS_IN_YEAR,
    OLDEST,
    Dates,
    last_moment,
    order_within_days,
    refuse_day_zero,
)
from semicompreg.data.registry._limits import check_states
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.registry._walk import (
    EntryAndEnd,
    FollowedUntil,
    People,
    allowed_moves,
    check_followed,
    walk,
    while_followed,
)
from semicompreg.data.samples._sequence import Transitions

_FILL = "Fill in or drop them."
_CORRECT = "Correct these rows."
_UNOBSERVED = (
    "Their state is not known after that, and a spell cannot say so. Surv3 can, for one illness. "
    "To end their follow-up there, give unobserved='censor', but not if it is merely the last "
    "visit before a death. If they are known not to have reached it, give unobserved='no event'."
)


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
    unobserved: Literal["raise", "censor", "no event"] = "raise",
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
    unobserved : {"raise", "censor", "no event"}
        For those whose `status` is 0 at a time before the end, and who could still reach that
        state. Their state is not known from then on. "censor" ends their follow-up there, which
        is right if that time does not depend on what came next. "no event" says that the state
        is known not to have been reached later either.

    Returns
    -------
    DataFrame
        ``id``, ``start``, ``stop``, ``from_state``, ``to_state`` (missing for censoring),
        ``entered`` (when the state was entered) and the other columns of `data`. Its
        ``attrs["report"]`` counts the events that were kept, moved and ignored.
    """
    check_choice("unobserved", unobserved, ["raise", "censor", "no event"])
    check_states(len(times) + 1)
    table = Table(data)
    status = status or {}
    for state in status:
        if state not in times:
            raise ValueError(f"status names the state {state!r}, which times does not.")
    recorded = {state: read_times(table[name], name, []) for state, name in times.items()}
    if end is None:
        last_state = list(times)[-1]
        if last_state not in status:
            raise ValueError("Give end=, the column of the time at which follow-up ends.")
        end = times[last_state]

    end_column = table.option(end, "end")
    end_times = read_times(end_column, "end", [])
    clock = NumberClock(end_column, unit=1.0)
    if entry is None:
        entry_times = np.zeros(len(end_times))
    else:
        entry_column = table.option(entry, "entry")
        entry_times = read_times(entry_column, "entry", [])
        clock.check_unit(entry_column, entry_times, "entry")
    for state, name in times.items():
        clock.check_unit(table[name], recorded[state], name)
    entry_times = clock.snap(entry_times, end_times)

    reached: dict[Label, Floats] = {}
    until: dict[Hashable, Floats] = {}
    for state, when in recorded.items():
        for other in (entry_times, *reached.values(), end_times):
            when = clock.snap(when, other)
        if state in status:
            if unobserved != "no event":
                until[state] = when
            when = _times_of_events(when, table, status[state])
        problem = f"{times[state]} is later than the end"
        refuse_rows(when > end_times, table.index, problem, _CORRECT)
        reached[state] = when
    refuse_rows(entry_times > end_times, table.index, "entry is later than the end", _CORRECT)
    return _build_spells(
        People.of(table, id),
        reached,
        initial=initial,
        transitions=transitions,
        follow_up=EntryAndEnd(entry=entry_times, end=end_times),
        followed_until=FollowedUntil(until, refusal=_UNOBSERVED if unobserved == "raise" else None),
        report=RegistryReport(),
    )


def _times_of_events(times: Floats, table: Table, status: str) -> Floats:
    """The times at which the column ``status`` shows an event, and NaN for the censored."""
    events = read_events(table[status], status)
    cure = f"If so, give a column that holds {status} == 0. If not, rename it."
    warn_if_backwards(table[status], status, cure)
    unknown = np.isnan(events) | ((events == 1) & np.isnan(times))
    refuse_rows(unknown, table.index, f"{status} or its time is missing", _FILL)
    return np.where(events == 1, times, np.nan)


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
    followed_until: Mapping[Label, str] | None = None,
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
    followed_until : dict, optional
        For a state whose records end early, the column of the last date that they cover; missing
        for those followed to the end. Follow-up ends then for whoever could still reach it.
    initial, transitions, id
        As in ``spells_from_wide``, which also describes the result.
    """
    check_states(len(dates) + 1)
    check_followed(followed_until, dates)
    table = Table(data)
    event_dates = {state: Dates.parse(table[name], name) for state, name in dates.items()}
    entry_dates = None if entry is None else Dates.parse(table[entry], entry)
    exit_dates = None if exit is None else Dates.parse(table[exit], exit, open_ended=True)
    until_dates = {
        state: Dates.parse(table[name], name, open_ended=True)
        for state, name in (followed_until or {}).items()
    }
    columns = [*reversed(event_dates.values()), exit_dates, entry_dates, *until_dates.values()]
    clock = DateClock.for_window(window, [column for column in columns if column is not None])

    def days(column: Dates | None) -> Floats:
        return np.full(len(table.index), np.nan) if column is None else clock.days(column)

    born = days(Dates.parse(table[birth], birth))
    refuse_rows(np.isnan(born), table.index, f"{birth} is missing", _FILL)

    def age(when: Floats) -> Floats:
        return (when - born) / DAYS_IN_YEAR

    first_day, last_day = _read_window(window, clock)
    starts = np.fmax(first_day, days(entry_dates))
    exits = days(exit_dates)
    ends = np.fmin(last_day, exits)
    last_counted = np.fmin(last_moment(last_day), last_moment(exits))
    until = {state: days(column) for state, column in until_dates.items()}
    events = {state: days(column) for state, column in event_dates.items()}

    reached = {}
    report = RegistryReport()
    for state, when in order_within_days(events, starts=[born, starts]).items():
        refuse_day_zero(when, table.index, dates[state])
        refuse_rows(when < born, table.index, f"{dates[state]} is before {birth}", _CORRECT)
        late = when > last_counted
        report.ignored(late.sum(), f"{state} after the end of follow-up")
        when = np.where(late, np.nan, when)
        if state in until:
            when = while_followed(when, last_moment(until[state]), state, report)
        reached[state] = age(when)
        # Follow-up ends as the last day begins, or at an event later in that day.
        ends = np.fmax(ends, when)
    if isinstance(min_age, timedelta | np.timedelta64):
        min_age = read_duration(min_age, "min_age", counts_days=True) / DAYS_IN_YEAR
    spells = _build_spells(
        People.of(table, id),
        reached,
        initial=initial,
        transitions=transitions,
        follow_up=EntryAndEnd(entry=np.maximum(age(starts), max(min_age, 0.0)), end=age(ends)),
        followed_until=FollowedUntil({state: age(when) for state, when in until.items()}),
        report=report,
    )
    refuse_rows(
        (spells.stop > OLDEST).to_numpy(),
        pd.Index(spells.id),
        f"Follow-up lasts beyond the age of {OLDEST}",
        f"Check {birth} and the window for placeholders, and for deaths that were not recorded.",
    )
    return spells


def _read_window(window: Sequence[object], clock: DateClock) -> Floats:
    """The first and the last day of the study."""
    bounds = Dates.parse(pd.Series(list(window), dtype=object), "window", are_bounds=True)
    days = clock.days(bounds)
    if len(days) != 2 or not days[0] < days[1]:
        raise ValueError(f"window must be a first date and a later last one; got {window!r}.")
    return days


def _build_spells(
    people: People,
    reached: Mapping[Label, Floats],
    *,
    initial: Hashable,
    transitions: Transitions | None,
    follow_up: EntryAndEnd,
    followed_until: FollowedUntil,
    report: RegistryReport,
) -> pd.DataFrame:
    missing = np.isnan(follow_up.entry + follow_up.end)
    refuse_rows(missing, people.table.index, "The entry or the end is missing", _FILL)
    states = [initial, *reached]
    deaths = [state for state in reached if means_death(state)]
    spells = walk(
        list(reached.values()),
        states=states,
        allowed=allowed_moves(states, transitions, deaths),
        follow_up=follow_up,
        followed_until=followed_until,
        people=people,
        report=report,
    )
    return report.attached_to(people.frame_of_spells(spells, states))
