"""Rows of recurrent events, from a table of people and a table of their dated events."""

import re
from collections.abc import Hashable, Mapping, Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Column, Floats, Frame, Mask
from semicompreg.data.frames._rows import describe_rows, first_few, listed, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._clock import read_duration
from semicompreg.data.registry._long import Delay, Kinds, with_covariates
from semicompreg.data.registry._records import Registry
from semicompreg.data.registry._timeline import TimedRecords
from semicompreg.data.registry._walk import WalkedSpells
from semicompreg.data.responses._recurrent import DEATH, EVENT, EVENT_AND_DEATH, ending
from semicompreg.data.responses._response import DOUBLE_PRECISION_NOISE

#: In any order of day and month, so that the reader of dates is the one to refuse a doubtful form.
_WRITTEN_DATE = re.compile(r"\s*\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}")


def recurrent_from_tables(
    people: Frame,
    events: Frame,
    measurements: Frame | Sequence[Frame] = None,
    *,
    end: Column,
    death: Column | None,
    recurring: Kinds = (),
    washout: float | timedelta | None = 0,
    discharge: str | None = None,
    id: str = "id",
    time: str = "time",
    event: str = "event",
    entry: Column | None = None,
    ever: Kinds = (),
    counts: Kinds = (),
    lag: Delay = None,
    expiry: Delay = None,
    birth: Column | None = None,
    age: Column | None = None,
    unit: float | None = None,
    censored: Kinds = None,
    causes: Kinds = None,
) -> pd.DataFrame:
    """Rows for ``Recurrent(start, stop, event, death)``, from tables of people and of events.

    An event on the day of death counts. One on or before the day of entry belongs to the past, and
    one after the end of follow-up is ignored. A row that repeats another in every column is
    counted once, with a warning. Where the times are dates, the result is in years since `entry`,
    or with `birth` in years of age. ``unit=1`` gives days.

    Parameters
    ----------
    people, events, measurements : data frame
        As in ``spells_from_tables``.
    death : str, array_like or None
        Whether follow-up ended in death, of any cause. Causes such as "cancer" must be listed in
        `causes`, or all other labels in `censored`. None means that no one died.
    recurring : label or list of labels
        The kinds of event that are counted. Leave it out if the table has only one kind, or no
        column `event`.
    washout : float or None
        A record that comes at most this long after the person's last one belongs to the same
        episode, which is one event at its first record. It is in the tables' unit, which for dates
        is days. The default joins the records of one day, or of one time; None joins none. The
        time in an episode stays time at risk.
    discharge : str, optional
        The column of `events` with the time at which each stay ended. A record up to and including
        that day, such as a transfer, belongs to the same episode, and `washout` counts from it.
    end, id, time, event, entry, ever, counts, lag, expiry, birth, age, unit, censored, causes
        As in ``spells_from_tables``.

    Returns
    -------
    DataFrame
        With ``id``, ``start``, ``stop``, ``event``, ``death``, the covariates that change and the
        other columns of `people`. Its ``attrs["report"]`` counts the records that were kept, moved
        and ignored.
    """
    if discharge is not None and washout is None:
        raise TypeError("discharge= joins records, and washout=None joins none. Leave one out.")
    if birth is None and age is None and _holds_dates(Table(people).option(end, "end")):
        if entry is None:
            raise DataError("end= holds dates, so give entry=, the date on which follow-up began.")
        birth = entry
    registry = Registry(
        people, id=id, time=time, entry=entry, end=end, birth=birth, age=age, unit=unit
    )
    report = registry.report
    recurring, ever, counts = map(listed, (recurring, ever, counts))
    recurring = list(dict.fromkeys(recurring))
    by_kind: Mapping[Hashable, TimedRecords] = {}
    if recurring:
        wanted = [*recurring, *ever, *counts]
        found = registry.events_with_rows(events, event, wanted, counts=[*recurring, *counts])
        by_kind = {kind: of_kind for kind, (of_kind, _) in found.items()}
        positions = np.concatenate([found[kind][1] for kind in recurring])
        records = TimedRecords(
            person=np.concatenate([by_kind[kind].person for kind in recurring]),
            time=np.concatenate([by_kind[kind].time for kind in recurring]),
        )
    else:
        _check_one_kind(Table(events), event, has_covariates=bool(ever or counts))
        records, positions = registry.events_of_one_kind(events)
    ends = records.time
    if discharge is not None:
        ends = _discharges(registry, records, Table(events)[discharge].iloc[positions], discharge)
    dead = np.zeros(len(registry.end), dtype=bool)
    for died_at in registry.deaths(death, censored, causes, merged=True).values():
        dead |= ~np.isnan(died_at)

    spells = _rows(registry, _episodes(registry, records, ends, washout), dead)
    counted_too = [*recurring, *counts]
    firsts = {kind: registry.first_times(by_kind[kind], kind, kind in counted_too) for kind in ever}
    spells, covariates = with_covariates(
        registry,
        spells,
        ever=firsts,
        counts={kind: by_kind[kind] for kind in counts},
        measurements=measurements,
        lag=lag,
        expiry=expiry,
    )
    columns = {
        "start": registry.on_scale(spells.start, spells.person),
        "stop": registry.on_scale(spells.stop, spells.person),
        "event": np.isin(spells.target, [EVENT, EVENT_AND_DEATH]).astype(int),
        "death": (spells.target >= DEATH).astype(int),
    }
    if clashes := columns.keys() & covariates.keys():
        raise DataError(f"Two of the new columns would be called {min(clashes)!r}. Rename one.")
    replaced = ["death"] if isinstance(death, str) and death == "death" else []
    rows = registry.people.with_columns(spells.person, {**columns, **covariates}, replaced)
    return report.attached_to(rows)


def _holds_dates(column: pd.Series) -> bool:
    first = next(iter(column.dropna()), None)
    if isinstance(first, str):
        return _WRITTEN_DATE.match(first) is not None
    return isinstance(first, date)


def _discharges(registry: Registry, stays: TimedRecords, column: pd.Series, name: str) -> Floats:
    """When each stay ended. That of a person's last stay is not needed, and may be missing."""
    ends = registry.clock.snap(registry.clock.read(column, name), stays.time)
    refuse_rows(
        registry.days_of(ends) < registry.days_of(stays.time),
        column.index,
        f"{name} is before {registry.time_column}",
        "It must be the time at which the stay ended, and not its length.",
    )
    last = np.full(len(registry.end), -np.inf)
    np.maximum.at(last, stays.person, stays.time)
    refuse_rows(
        np.isnan(ends) & (stays.time < last[stays.person]),
        column.index,
        f"{name} is missing, though the person has a later record,",
        f"Fill it in. To take such stays as ending when they began, use {registry.time_column}.",
    )
    return np.fmax(ends, stays.time)


def _check_one_kind(events: Table, column: str, has_covariates: bool) -> None:
    kinds = pd.unique(events[column]) if column in events.columns else []
    if len(kinds) > 1:
        raise DataError(
            f"{column} has several kinds of event: {first_few(list(kinds))}. List those to count "
            "in recurring=."
        )
    if has_covariates:
        raise TypeError("With ever= or counts=, name the events to count in recurring=.")


def _episodes(
    registry: Registry, records: TimedRecords, ends: Floats, washout: float | timedelta | None
) -> TimedRecords:
    """The first record of each episode that begins during follow-up, by person and time."""
    order = np.lexsort((records.time, records.person))
    person, times = records.person[order], records.time[order]
    report = registry.report
    is_past = times <= registry.entry[person]
    report.ignored(is_past.sum(), "events on or before entry")
    is_joined = np.zeros(len(times), dtype=bool)
    if washout is not None:
        length = read_duration(washout, "washout", registry.clock.counts_days)
        if not 0 <= length < np.inf:
            raise ValueError(f"washout must be a time of 0 or more, or None; got {washout!r}.")
        days = registry.days_of(times)
        # A long stay may outlast the short ones that begin within it.
        latest_end = pd.Series(registry.days_of(ends[order])).groupby(person).cummax().to_numpy()
        follows = np.diff(person, prepend=-1) == 0
        waits = np.where(follows, days - np.roll(latest_end, 1), np.inf)
        is_joined = ~is_past & (waits <= length + DOUBLE_PRECISION_NOISE * np.abs(days))
        is_tied = is_joined & (np.diff(days, prepend=0) == 0)
        report.moved(is_tied.sum(), "events, into another at the same time")
        in_stay = is_joined & ~is_tied & (waits <= 0)
        report.moved(in_stay.sum(), "events up to the end of a stay, into that stay")
        span = f"{length:g}"
        if registry.clock.counts_days:
            span += " day" if length == 1 else " days"
        report.moved(
            (is_joined & (waits > 0)).sum(),
            f"events within {span} of the last, into its episode",
        )
    kept = ~is_past & ~is_joined
    return TimedRecords(person[kept], times[kept])


def _rows(registry: Registry, events: TimedRecords, dead: Mask) -> WalkedSpells:
    """A row up to each event, and one from the last to the end of follow-up if that is later."""
    entry, end, report = registry.entry, registry.end, registry.report
    # Those censored at entry were at risk of a death then, so they stay if anyone had one.
    is_followed = (end > entry) | (dead & (end == entry)).any()
    at_end = events.time == end[events.person]
    needs_last = is_followed.copy()
    needs_last[events.person[at_end]] = False
    lasts = np.flatnonzero(needs_last)
    person = np.append(events.person, lasts)
    order = np.argsort(person, kind="stable")
    person, stop = person[order], np.append(events.time, end[lasts])[order]
    is_first, is_last = np.diff(person, prepend=-1) != 0, np.diff(person, append=-1) != 0
    start = np.where(is_first, entry[person], np.roll(stop, 1))

    with_death = (at_end & dead[events.person]).sum()
    report.kept(is_followed.sum(), "people")
    report.kept(len(at_end) - with_death, "events")
    report.kept(with_death, "events at the time of death")
    report.kept(dead.sum(), "deaths")
    report.ignored((~is_followed).sum(), "people with no time at risk")
    if not is_followed.all():
        who = describe_rows(~is_followed, registry.people.table.index)
        warn(f"Left out {who} with no time at risk.", DataWarning)
    return WalkedSpells(
        person=person,
        start=start,
        stop=stop,
        source=np.zeros(len(person), dtype=int),
        target=ending(order < len(events.person), is_last & dead[person]),
        entered=start,
    )
