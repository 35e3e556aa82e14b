"""Building spells from one row for each subject."""

from collections.abc import Hashable, Mapping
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
from semicompreg.data.registry._clock import NumberClock, read_duration
from semicompreg.data.registry._dates import (
    DAYS_IN_YEAR,
    OLDEST,
    Dates,
    common_zone,
    in_order,
    last_moment,
    refuse_day_zero,
)
from semicompreg.data.registry._limits import check_states
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.registry._walk import (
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
    table, status = Table(data), status or {}
    for state in status.keys() - times.keys():
        raise ValueError(f"status names the state {state!r}, which times does not.")
    recorded = {state: read_times(table[name], name, []) for state, name in times.items()}
    if end is None and list(times)[-1] not in status:
        raise ValueError("Give end=, the column of the time at which follow-up ends.")
    end = list(times.values())[-1] if end is None else end
    last = read_times(table.option(end, "end"), "end", [])
    first = np.zeros(len(last))
    clock = NumberClock(table.option(end, "end"), unit=1.0)
    if entry is not None:
        first = read_times(table.option(entry, "entry"), "entry", [])
        clock.check_unit(table.option(entry, "entry"), first, "entry")
    for state, values in recorded.items():
        clock.check_unit(table[times[state]], values, times[state])
    first = clock.snap(first, last)
    reached: dict[Label, Floats] = {}
    until: dict[Hashable, Floats] = {}
    for state, values in recorded.items():
        for other in (first, *reached.values(), last):
            values = clock.snap(values, other)
        if state in status:
            name = status[state]
            seen = read_events(table[name], name)
            cure = f"If so, give a column that holds {name} == 0. If not, rename it."
            warn_if_backwards(table[name], name, cure)
            unknown = np.isnan(seen) | ((seen == 1) & np.isnan(values))
            refuse_rows(unknown, table.index, f"{name} or its time is missing", _FILL)
            if unobserved != "no event":
                until[state] = values
            values = np.where(seen == 1, values, np.nan)
        refuse_rows(values > last, table.index, f"{times[state]} is later than the end", _CORRECT)
        reached[state] = values
    refuse_rows(first > last, table.index, "entry is later than the end", _CORRECT)
    followed = FollowedUntil(until, refusal=_UNOBSERVED if unobserved == "raise" else None)
    return _spells(
        table, reached, initial, transitions, (first, last), followed, id, RegistryReport()
    )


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
    table = Table(data)
    zone = common_zone(window, [table[name] for name in reversed(list(dates.values()))])

    def days(name: str | None, open_ended: bool = False) -> Floats:
        if name is None:
            return np.full(len(table.index), np.nan)
        return Dates.parse(table[name], name, open_ended).days_in(zone)

    born = days(birth)
    refuse_rows(np.isnan(born), table.index, f"{birth} is missing", _FILL)

    def age(when: Floats) -> Floats:
        return (when - born) / DAYS_IN_YEAR

    ends = Dates.parse(pd.Series(list(window), dtype=object), "window", are_bounds=True).days_in(
        zone
    )
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"window must be a first date and a later last one; got {window!r}.")
    opens, left = np.fmax(ends[0], days(entry)), days(exit, open_ended=True)
    closes, limit = np.fmin(ends[1], left), np.fmin(last_moment(ends[1]), last_moment(left))
    check_followed(followed_until, dates)
    until = {state: days(name, open_ended=True) for state, name in (followed_until or {}).items()}
    reached, report = {}, RegistryReport()
    for state, when in in_order({s: days(n) for s, n in dates.items()}, [born, opens]).items():
        refuse_day_zero(when, table.index, dates[state])
        refuse_rows(when < born, table.index, f"{dates[state]} is before {birth}", _CORRECT)
        inside = np.where(when > limit, np.nan, when)
        report.ignored((when > limit).sum(), f"{state} after the end of follow-up")
        if state in until:
            inside = while_followed(inside, last_moment(until[state]), state, report)
        # Follow-up ends as the last day begins, or at an event later in that day.
        reached[state], closes = age(inside), np.fmax(closes, inside)
    if isinstance(min_age, timedelta | np.timedelta64):
        min_age = read_duration(min_age, "min_age", counts_days=True) / DAYS_IN_YEAR
    span = np.maximum(age(opens), max(min_age, 0.0)), age(closes)
    followed = FollowedUntil({state: age(when) for state, when in until.items()})
    spells = _spells(table, reached, initial, transitions, span, followed, id, report)
    refuse_rows(
        (spells.stop > OLDEST).to_numpy(),
        pd.Index(spells.id),
        f"Follow-up lasts beyond the age of {OLDEST}",
        f"Check {birth} and the window for placeholders, and for deaths that were not recorded.",
    )
    return spells


def _spells(
    table: Table,
    reached: Mapping[Label, Floats],
    initial: Hashable,
    transitions: Transitions | None,
    span: tuple[Floats, Floats],
    followed: FollowedUntil,
    id: str | None,
    report: RegistryReport,
) -> pd.DataFrame:
    people = People.of(table, id)
    refuse_rows(np.isnan(span[0] + span[1]), table.index, "The entry or the end is missing", _FILL)
    states = [initial, *reached]
    allowed = allowed_moves(states, transitions, list(filter(means_death, reached)))
    walked = walk(list(reached.values()), allowed, span, states, people, report, followed)
    return report.attached_to(people.beside(walked, states))
