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
from semicompreg.data.registry._timeline import Dated, Timeline
from semicompreg.data.registry._walk import (
    COLUMNS,
    FollowedUntil,
    Walked,
    allowed_moves,
    check_followed,
    walk,
    while_followed,
)
from semicompreg.data.samples._sequence import Transitions

Kinds = Hashable | Sequence[Hashable]
#: For all the covariates that change, or for some by name.
Delay = float | timedelta | Mapping[str, float | timedelta] | None


class _Changing(NamedTuple):
    """A covariate and its records. Without values, it counts them."""

    name: str
    records: Dated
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
    registry = Registry(people, id, time, entry, end, birth, age, unit)
    states, ever, counts = map(listed, (states, ever, counts))
    check_states(len(states) + 1)
    found = registry.events(events, event, [*states, *ever, *counts], counts)
    deaths = registry.deaths(death, censored, causes)
    first = {kind: registry.first(found[kind], kind, kind in counts) for kind in [*states, *ever]}
    names = [initial, *states, *deaths]
    if len(set(names[1:])) < len(names) - 1 or len(names) < 2:
        raise ValueError(f"Give states= or death=, and no state twice; got {names[1:]}.")
    allowed = allowed_moves(names, transitions, deaths)
    check_followed(followed_until, states)
    until: dict[Hashable, Floats] = {}
    for kind, column in (followed_until or {}).items():
        until[kind] = registry.times_of(column, "followed_until")
        until[kind] = registry.clock.snap(until[kind], first[kind])
        first[kind] = while_followed(
            first[kind], registry.through(until[kind]), kind, registry.report
        )
    walked = walk(
        [*(first[kind] for kind in states), *deaths.values()],
        allowed,
        (registry.entry, registry.end),
        names,
        registry.people,
        registry.report,
        FollowedUntil(until),
        registry.origin,
        prevalent_at_entry=True,
    )
    changing = [_Changing(str(kind), _where_known(first[kind])) for kind in ever]
    changing += [_Changing(f"n_{kind}", found[kind]) for kind in counts]
    several = isinstance(measurements, list | tuple) and all(map(is_frame, measurements))
    for frame in measurements if several else [measurements] * (measurements is not None):  # type: ignore[union-attr]
        changing += _measured(registry, frame, [id, time])
    columns = [*COLUMNS, *(own.name for own in changing)]
    for name in (name for name in columns if columns.count(name) > 1):
        raise DataError(f"Two of the new columns would be called {name!r}. Rename one.")
    measured = [own.name for own in changing[len(ever) + len(counts) :]]
    lags = _by_name(lag, columns[len(COLUMNS) :], "lag", registry.clock.counts_days)
    lives = _by_name(expiry, measured, "expiry", registry.clock.counts_days)
    changing = [
        _delayed(registry, own, lags.get(own.name, 0.0), lives.get(own.name, np.inf))
        for own in changing
    ]
    walked, values = _cut(walked, changing, len(columns) + len(registry.people.table.columns))
    start, stop, since = (registry.on_scale(walked[j], walked.who) for j in (1, 2, 5))
    walked = walked._replace(start=start, stop=stop, since=since)
    return registry.report.attached_to(registry.people.beside(walked, names, values))


def _where_known(times: Floats) -> Dated:
    who = np.flatnonzero(~np.isnan(times))
    return Dated(who, times[who])


def _measured(registry: Registry, frame: Frame, keys: Sequence[str]) -> list[_Changing]:
    (table, rows, (who, times)), found = registry.long(frame, "measurements"), []
    for name in table.columns:
        if name in map(table.columns.spelling, keys):
            continue
        column = table[name].iloc[rows]
        known = _has_value(column, str(name))
        registry.report.ignored((~known).sum(), f"{name} without a value")
        records = pd.DataFrame({"who": who, "time": times, "value": column})[known]
        tied = records[records.duplicated(["who", "time"], keep=False)].drop_duplicates()
        refuse_rows(
            tied.duplicated(["who", "time"], keep=False).to_numpy(),
            tied.index,
            f"{name} has different values for one person at one time",
            "Keep one of them, or their mean.",
        )
        found.append(_Changing(str(name), Dated(who[known], times[known]), records["value"]))
    return found


def _has_value(column: pd.Series, name: str) -> Mask:
    """Text such as NA is an empty cell among numbers. Among words it may be a label."""
    codes, values = pd.factorize(clean_cells(column, name, []))
    blank = np.zeros(len(values), dtype=bool)
    if values.dtype.kind == "O":
        blank[:] = [is_blank(str(value)) for value in values]
        blank &= not any(np.isnan(to_number(str(value))) for value in values[~blank])
    return np.append(~blank, False)[codes]


def _by_name(
    delay: Delay, names: Sequence[str], option: str, counts_days: bool
) -> Mapping[str, float]:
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


def _delayed(registry: Registry, own: _Changing, lag: float, expiry: float) -> _Changing:
    who, times, report = own.records.who, own.records.time + lag, registry.report
    early, late = times <= registry.entry[who], times >= registry.end[who]
    report.kept((~early & ~late).sum(), f"records of {own.name} during follow-up")
    report.moved(early.sum(), f"records of {own.name} by entry, which set its first value")
    report.ignored((late & ~early).sum(), f"records of {own.name} too late to take effect")
    return own._replace(records=Dated(who, times), expiry=expiry)


def _cut(
    walked: Walked, changing: Sequence[_Changing], width: int
) -> tuple[Walked, dict[str, object]]:
    if not changing:
        return walked, {}
    lapses = [_lapses(own) for own in changing if own.expiry < np.inf]
    line = Timeline(*walked[:3], [*(own.records for own in changing), *lapses])
    cure = "Use fewer covariates, or build the spells of some of the people at a time."
    check_new_rows(len(line.spell) - len(walked.who), width, cure)
    values: dict[str, object] = {}
    for k, own in enumerate(changing):
        latest, so_far = line.latest(k)
        values[own.name] = so_far
        if own.values is not None:
            latest[line.start >= np.append(own.records.time, np.inf)[latest] + own.expiry] = -1
            known = own.values.astype("boolean") if own.values.dtype == bool else own.values
            values[own.name] = known.array.take(latest, allow_fill=True)
    pieces = Walked(*(column[line.spell] for column in walked))
    target = np.where(line.is_last, pieces.target, -1)
    return pieces._replace(start=line.start, stop=line.stop, target=target), values


def _lapses(own: _Changing) -> Dated:
    """When a value expires before another has replaced it."""
    order = np.lexsort(own.records[::-1])
    who, times = own.records.who[order], own.records.time[order]
    lapses = (np.diff(who, append=-1) != 0) | (np.roll(times, -1) > times + own.expiry)
    return Dated(who[lapses], times[lapses] + own.expiry)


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
    registry = Registry(people, id, time, entry, end, birth, age, unit)
    illness, ever, counts = map(listed, (illness, ever, counts))
    if isinstance(followed_until, Mapping):
        raise TypeError(
            "There is one illness here, so followed_until takes the name of a column, and no dict."
        )
    if not illness:
        raise ValueError("illness must name at least one kind of event.")
    found = registry.events(events, event, [*illness, *ever, *counts], counts)
    report = registry.report
    diagnoses = Dated(*map(np.concatenate, zip(*(found[kind] for kind in illness), strict=True)))
    onset, everyone = registry.first(diagnoses, "illness"), np.arange(len(registry.end))
    last_healthy = registry.end
    if followed_until is not None:
        until = registry.clock.snap(registry.times_of(followed_until, "followed_until"), onset)
        onset = while_followed(onset, registry.through(until), "illness", report)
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
    report.kept(len(everyone), "people")
    report.kept((onset > registry.entry).sum(), "onsets during follow-up")
    report.kept((onset < registry.entry).sum(), "onsets before entry, as prevalent cases")
    at_entry, ill = onset == registry.entry, ~np.isnan(onset)
    report.moved(at_entry.sum(), "onsets at entry, to just before it, as prevalent cases")
    dead = np.zeros(len(everyone), dtype=bool)
    for cause, times in registry.deaths(death, censored, causes, merged=True).items():
        died = ~np.isnan(times)
        report.kept(died.sum(), "deaths" if cause == "dead" else f"deaths coded {cause!r}")
        dead |= died
    first, last = (registry.on_scale(times, everyone) for times in (registry.entry, registry.end))
    onset = np.where(at_entry, first * (1 - 1e-8), registry.on_scale(onset, everyone))
    onset = np.where(ill, onset, registry.on_scale(last_healthy, everyone))
    made = {"L": first, "Y1": onset, "d1": 1 * ill, "Y2": last, "d2": 1 * dead}
    for kind in dict.fromkeys([*ever, *counts]):
        who, times = found[kind]
        number = np.bincount(who[times <= registry.entry[who]], minlength=len(everyone))
        report.kept(number.sum(), f"{kind} by entry")
        report.ignored(len(who) - number.sum(), f"{kind} after entry")
        made |= {str(kind): 1 * (number > 0)} if kind in ever else {}
        made |= {f"n_{kind}": number} if kind in counts else {}
    return report.attached_to(registry.people.with_columns(everyone, made))
