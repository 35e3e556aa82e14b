"""Histories from a table of people and long tables of their events and measurements."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, suggest
from semicompreg._util._types import Column, Floats, Frame, Label, Mask
from semicompreg.data.frames._cells import clean_cells, to_number
from semicompreg.data.frames._rows import listed, refuse_rows
from semicompreg.data.frames._status import is_blank
from semicompreg.data.frames._table import is_frame
from semicompreg.data.registry._clock import read_duration
from semicompreg.data.registry._limits import check_new_rows, check_states
from semicompreg.data.registry._records import Registry
from semicompreg.data.registry._timeline import TimedRecords, Timeline
from semicompreg.data.registry._walk import (
    SPELL_COLUMNS,
    EntryAndEnd,
    FollowedUntil,
    WalkedSpells,
    allowed_moves,
    check_followed,
    walk,
    while_followed,
)
from semicompreg.data.samples._sequence import Transitions

Kinds = Hashable | Sequence[Hashable]
#: A length of time for all the covariates that change, or one for each of some by name.
Delay = float | timedelta | Mapping[str, float | timedelta] | None


class _ChangingCovariate(NamedTuple):
    """A covariate and its records. Without values, it counts them."""

    name: str
    records: TimedRecords
    values: pd.Series | None = None
    expiry: float = np.inf


def spells_from_tables(
    people: Frame,
    events: Frame = None,
    measurements: Frame | Sequence[Frame] = None,
    *,
    id: str = "id",
    time: str = "time",
    event: str = "event",
    end: Column,
    entry: Column | None = None,
    death: Column | None = None,
    states: Kinds = (),
    ever: Kinds = (),
    counts: Kinds = (),
    lag: Delay = None,
    expiry: Delay = None,
    birth: Column | None = None,
    age: Column | None = None,
    unit: float | None = None,
    initial: Hashable = "healthy",
    transitions: Transitions | None = None,
    censored: Kinds = None,
    causes: Kinds = None,
    followed_until: Mapping[Label, Column] | None = None,
) -> pd.DataFrame:
    """Spells from a table of people and long tables of what happened to them.

    An event on or before the day of entry belongs to the past: it sets the state, or the covariate,
    at entry. A covariate takes a new value just after the time of its record.

    Parameters
    ----------
    people : data frame
        One row for each person.
    events : data frame, optional
        One row for each diagnosis, with the columns `id`, `time` and `event`.
    measurements : data frame or list of them, optional
        With the columns `id` and `time`. Every other column is a covariate, whose last value that
        is not missing is carried forward. Until its first it is missing.
    id, time, event : str
        The names of those columns.
    end, entry : str or array_like
        When each person's follow-up ends, and begins; by default at 0.
    death : str or array_like, optional
        Whether it ended in death: 0/1, or a cause, which is then a state of its own. The living
        have 0, "alive", "lost", "censored" or, if none has such a code, a missing value. Missing
        values do not show that the other labels are deaths, so give `causes` with them.
    censored, causes : label or list of labels, optional
        The values of `death` that mean alive at the end, and those that are deaths. They are
        needed only where the labels leave that in doubt, which is then an error.
    states : label or list of labels
        The kinds of event whose first occurrence is a state, from mildest to worst.
    ever, counts : label or list of labels
        Kinds of event that become covariates: 1 once it has occurred, under its own name; or the
        number so far, under the name ``n_<kind>``. A row that repeats another in every column is
        counted once, with a warning.
    lag, expiry : float, or dict by covariate
        How long after its time a record takes effect, and for how long a measurement then holds
        before it is missing again. They are in the tables' unit, which for dates is days.
    birth : str or array_like, optional
        Where times are dates, the date that each person's time counts from. The result is in years.
    age : str or array_like, optional
        Where times are numbers, each person's age at time 0, for a result on the scale of age.
    unit : float, optional
        Times are divided by this, such as 365.25 to turn days into years.
    followed_until : dict, optional
        For a state whose records end before `end`, the column of the last time that they cover;
        missing for those followed to the end. Follow-up ends then for whoever could still reach it.
    initial, transitions
        As in ``spells_from_wide``.

    Returns
    -------
    DataFrame
        As from ``spells_from_wide``, with the covariates that change. Its ``attrs["report"]``
        counts the records that were kept, moved and ignored.
    """
    registry = Registry(
        people, id=id, time=time, entry=entry, end=end, birth=birth, age=age, unit=unit
    )
    report = registry.report
    states, ever, counts = map(listed, (states, ever, counts))
    check_states(len(states) + 1)
    by_kind = registry.events(events, event, wanted=[*states, *ever, *counts], counts=counts)
    deaths = registry.deaths(death, censored, causes)
    first_times = {
        kind: registry.first_times(by_kind[kind], kind, counted_too=kind in counts)
        for kind in [*states, *ever]
    }
    later_states = [*states, *deaths]
    if not later_states or len(set(later_states)) < len(later_states):
        raise ValueError(f"Give states= or death=, and no state twice; got {later_states}.")
    all_states = [initial, *later_states]
    allowed = allowed_moves(all_states, transitions, deaths)

    check_followed(followed_until, states)
    until: dict[Hashable, Floats] = {}
    for kind, column in (followed_until or {}).items():
        records_end = registry.times_of(column, "followed_until")
        until[kind] = registry.clock.snap(records_end, first_times[kind])
        last_covered = registry.last_moment_of(until[kind])
        first_times[kind] = while_followed(first_times[kind], last_covered, kind, report)
    spells = walk(
        [*(first_times[kind] for kind in states), *deaths.values()],
        states=all_states,
        allowed=allowed,
        follow_up=EntryAndEnd(entry=registry.entry, end=registry.end),
        followed_until=FollowedUntil(until),
        people=registry.people,
        report=report,
        origin=registry.origin,
        prevalent_at_entry=True,
    )

    spells, covariates = with_covariates(
        registry,
        spells,
        ever={kind: first_times[kind] for kind in ever},
        counts={kind: by_kind[kind] for kind in counts},
        measurements=measurements,
        lag=lag,
        expiry=expiry,
    )
    spells = spells._replace(
        start=registry.on_scale(spells.start, spells.person),
        stop=registry.on_scale(spells.stop, spells.person),
        entered=registry.on_scale(spells.entered, spells.person),
    )
    return report.attached_to(registry.people.frame_of_spells(spells, all_states, covariates))


def with_covariates(
    registry: Registry,
    spells: WalkedSpells,
    *,
    ever: Mapping[Hashable, Floats],
    counts: Mapping[Hashable, TimedRecords],
    measurements: Frame | Sequence[Frame],
    lag: Delay,
    expiry: Delay,
) -> tuple[WalkedSpells, dict[str, object]]:
    """The spells, cut wherever a covariate changes, and each covariate's value in the pieces."""
    covariates = [_ChangingCovariate(str(kind), _where_known(t)) for kind, t in ever.items()]
    covariates += [_ChangingCovariate(f"n_{kind}", records) for kind, records in counts.items()]
    for frame in _as_list_of_frames(measurements):
        covariates += _read_measurements(registry, frame)
    return _add_covariates(registry, spells, covariates, lag, expiry)


def _where_known(times: Floats) -> TimedRecords:
    """A record for each person whose time is not NaN."""
    person = np.flatnonzero(~np.isnan(times))
    return TimedRecords(person, times[person])


def _as_list_of_frames(measurements: Frame | Sequence[Frame]) -> list[Frame]:
    if measurements is None:
        return []
    if isinstance(measurements, list | tuple) and all(map(is_frame, measurements)):
        return list(measurements)
    return [measurements]


def _read_measurements(registry: Registry, frame: Frame) -> list[_ChangingCovariate]:
    """A covariate for each column of a long table, other than the id and the time."""
    table, rows, (person, times) = registry.read_long(frame, "measurements")
    keys = [table.columns.spelling(key) for key in (registry.id_column, registry.time_column)]
    covariates = []
    for name in table.columns:
        if name in keys:
            continue
        column = table[name].iloc[rows]
        known = _has_value(column, str(name))
        registry.report.ignored((~known).sum(), f"{name} without a value")
        values = pd.DataFrame({"person": person, "time": times, "value": column})[known]
        tied = values[values.duplicated(["person", "time"], keep=False)].drop_duplicates()
        refuse_rows(
            tied.duplicated(["person", "time"], keep=False).to_numpy(),
            tied.index,
            f"{name} has different values for one person at one time",
            "Keep one of them, or their mean.",
        )
        records = TimedRecords(person[known], times[known])
        covariates.append(_ChangingCovariate(str(name), records, values["value"]))
    return covariates


def _has_value(column: pd.Series, name: str) -> Mask:
    """Which cells are not empty. Text such as NA is empty among numbers, but not among words."""
    codes, values = pd.factorize(clean_cells(column, name, []))
    blank = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "O":
        blank[:] = [is_blank(str(value)) for value in values]
        if any(np.isnan(to_number(str(value))) for value in values[~blank]):
            blank[:] = False
    return np.append(~blank, False)[codes]


def _add_covariates(
    registry: Registry,
    spells: WalkedSpells,
    covariates: Sequence[_ChangingCovariate],
    lag: Delay,
    expiry: Delay,
) -> tuple[WalkedSpells, dict[str, object]]:
    names = [covariate.name for covariate in covariates]
    new_columns = [*SPELL_COLUMNS, *names]
    for name in new_columns:
        if new_columns.count(name) > 1:
            raise DataError(f"Two of the new columns would be called {name!r}. Rename one.")
    measured = [covariate.name for covariate in covariates if covariate.values is not None]
    lags = _read_delays(lag, names, "lag", registry.clock.counts_days)
    expiries = _read_delays(expiry, measured, "expiry", registry.clock.counts_days)
    if not covariates:
        return spells, {}
    delayed = [
        _delayed(
            registry,
            covariate,
            lag=lags.get(covariate.name, 0.0),
            expiry=expiries.get(covariate.name, np.inf),
        )
        for covariate in covariates
    ]
    return _cut(spells, delayed, n_columns=len(new_columns) + len(registry.people.table.columns))


def _read_delays(
    delay: Delay, names: Sequence[str], option: str, counts_days: bool
) -> Mapping[str, float]:
    """The length of time that ``option`` gives to each covariate that it applies to."""
    if delay is None:
        return {}
    if not names:
        raise ValueError(f"There is no covariate that {option}= could apply to.")
    given = delay if isinstance(delay, Mapping) else dict.fromkeys(names, delay)
    delays = {}
    for name, value in given.items():
        if name not in names:
            raise ValueError(
                f"{option} names {name!r}, and not one of {list(names)}.{suggest(name, names)}"
            )
        delays[name] = read_duration(value, option, counts_days)
        if not (delays[name] > 0 or (delays[name] == 0 and option == "lag")):
            raise ValueError(f"{option} must be above 0; got {value!r}.")
    return delays


def _delayed(
    registry: Registry, covariate: _ChangingCovariate, lag: float, expiry: float
) -> _ChangingCovariate:
    """The covariate with its lag and its expiry. Its records are counted in the report."""
    person = covariate.records.person
    times = covariate.records.time + lag
    early = times <= registry.entry[person]
    late = times >= registry.end[person]
    report = registry.report
    report.kept((~early & ~late).sum(), f"records of {covariate.name} during follow-up")
    report.moved(early.sum(), f"records of {covariate.name} by entry, which set its first value")
    report.ignored((late & ~early).sum(), f"records of {covariate.name} too late to take effect")
    return covariate._replace(records=TimedRecords(person, times), expiry=expiry)


def _cut(
    spells: WalkedSpells, covariates: Sequence[_ChangingCovariate], n_columns: int
) -> tuple[WalkedSpells, dict[str, object]]:
    """The pieces between the covariates' records and lapses, and the covariates' values in them."""
    cuts = [covariate.records for covariate in covariates]
    cuts += [_lapses(covariate) for covariate in covariates if covariate.expiry < np.inf]
    timeline = Timeline(spells.person, spells.start, spells.stop, records=cuts)
    cure = "Use fewer covariates, or build the spells of some of the people at a time."
    check_new_rows(len(timeline.spell) - len(spells.person), n_columns, cure)
    columns: dict[str, object] = {}
    for k, covariate in enumerate(covariates):
        latest, count = timeline.latest(k)
        values = covariate.values
        if values is None:
            columns[covariate.name] = count
            continue
        expires = np.append(covariate.records.time, np.inf)[latest] + covariate.expiry
        latest[timeline.start >= expires] = -1
        if values.dtype == bool:
            values = values.astype("boolean")
        columns[covariate.name] = values.array.take(latest, allow_fill=True)
    pieces = spells.take(timeline.spell)
    target = np.where(timeline.is_last, pieces.target, -1)
    return pieces._replace(start=timeline.start, stop=timeline.stop, target=target), columns


def _lapses(covariate: _ChangingCovariate) -> TimedRecords:
    """The times at which a value expires before another has replaced it."""
    person, times = covariate.records
    order = np.lexsort((times, person))
    person = person[order]
    times = times[order]
    is_last = np.diff(person, append=-1) != 0
    lapses = is_last | (np.roll(times, -1) > times + covariate.expiry)
    return TimedRecords(person[lapses], times[lapses] + covariate.expiry)


def surv3_from_tables(
    people: Frame,
    events: Frame,
    *,
    illness: Kinds,
    death: Column,
    end: Column,
    id: str = "id",
    time: str = "time",
    event: str = "event",
    entry: Column | None = None,
    ever: Kinds = (),
    counts: Kinds = (),
    birth: Column | None = None,
    age: Column | None = None,
    unit: float | None = None,
    censored: Kinds = None,
    causes: Kinds = None,
    followed_until: Column | None = None,
) -> pd.DataFrame:
    """One row for each person, with the columns of ``Surv3(L, Y1, d1, Y2, d2)``.

    `illness` is the kind of event, or several, whose first occurrence is the onset. One on or
    before the day of entry makes a prevalent case. Deaths of every cause count alike, so causes
    such as "cancer" must be listed in `causes`, or all other labels in `censored`. `ever` and
    `counts` give covariates as they stood at entry. `followed_until` is the last time that the
    records of the illness cover, where that is before `end`. For those not ill by then it becomes
    `Y1`, after which the illness is unknown. The other arguments are those of
    ``spells_from_tables``.
    """
    registry = Registry(
        people, id=id, time=time, entry=entry, end=end, birth=birth, age=age, unit=unit
    )
    report = registry.report
    illness, ever, counts = map(listed, (illness, ever, counts))
    if isinstance(followed_until, Mapping):
        raise TypeError(
            "There is one illness here, so followed_until takes the name of a column, and no dict."
        )
    if not illness:
        raise ValueError("illness must name at least one kind of event.")
    by_kind = registry.events(events, event, wanted=[*illness, *ever, *counts], counts=counts)
    diagnoses = TimedRecords(
        person=np.concatenate([by_kind[kind].person for kind in illness]),
        time=np.concatenate([by_kind[kind].time for kind in illness]),
    )
    onset = registry.first_times(diagnoses, "illness")
    last_healthy = registry.end
    if followed_until is not None:
        until = registry.clock.snap(registry.times_of(followed_until, "followed_until"), onset)
        onset = while_followed(onset, registry.last_moment_of(until), "illness", report)
        refuse_rows(
            np.isnan(onset) & (until < registry.entry),
            registry.people.table.index,
            "Follow-up for the illness ends before entry",
            "It is not known whether they entered healthy, so leave them out.",
        )
        last_healthy = np.fmin(until, registry.end)
        early = np.isnan(onset) & (last_healthy < registry.end)
        report.kept(early.sum(), "people whose illness is unknown after follow-up for it ended")
    refuse_rows(
        onset <= registry.origin,
        registry.people.table.index,
        "The illness began at or before time 0",
        "Use the scale of age, with age= or birth=, or use spells_from_tables().",
    )
    everyone = np.arange(len(registry.end))
    report.kept(len(everyone), "people")
    report.kept((onset > registry.entry).sum(), "onsets during follow-up")
    report.kept((onset < registry.entry).sum(), "onsets before entry, as prevalent cases")
    at_entry = onset == registry.entry
    report.moved(at_entry.sum(), "onsets at entry, to just before it, as prevalent cases")
    dead = np.zeros(len(everyone), dtype=bool)
    for cause, times in registry.deaths(death, censored, causes, merged=True).items():
        died = ~np.isnan(times)
        report.kept(died.sum(), "deaths" if cause == "dead" else f"deaths coded {cause!r}")
        dead |= died

    ill = ~np.isnan(onset)
    entry_times = registry.on_scale(registry.entry, everyone)
    onset = np.where(at_entry, entry_times * (1 - 1e-8), registry.on_scale(onset, everyone))
    columns = {
        "L": entry_times,
        "Y1": np.where(ill, onset, registry.on_scale(last_healthy, everyone)),
        "d1": ill.astype(int),
        "Y2": registry.on_scale(registry.end, everyone),
        "d2": dead.astype(int),
    }
    for kind in dict.fromkeys([*ever, *counts]):
        person, times = by_kind[kind]
        by_entry = np.bincount(person[times <= registry.entry[person]], minlength=len(everyone))
        report.kept(by_entry.sum(), f"{kind} by entry")
        report.ignored(len(person) - by_entry.sum(), f"{kind} after entry")
        if kind in ever:
            columns[str(kind)] = (by_entry > 0).astype(int)
        if kind in counts:
            columns[f"n_{kind}"] = by_entry
    return report.attached_to(registry.people.with_columns(everyone, columns))
