"""A table of people, and long tables of what was recorded of them, on one clock."""

import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, suggest
from semicompreg._util._types import Column, Floats, Frame, Ints, Mask
from semicompreg.data.frames._columns import holds_time_differences, read_labels, read_numbers, tidy
from semicompreg.data.frames._ids import match_ids
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._status import state_label
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names
from semicompreg.data.registry._clock import DateClock, NumberClock, parse_dates, read_unit
from semicompreg.data.registry._dates import DAYS_IN_YEAR, OLDEST, last_moment, refuse_day_zero
from semicompreg.data.registry._deaths import read_deaths
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.registry._timeline import TimedRecords
from semicompreg.data.registry._walk import People

_FILL = "Fill in or drop them."
#: If most people enter this long after ``birth=``, it is their birth, and no date of admission.
_CHILDHOOD = 10 * DAYS_IN_YEAR
#: A kind that holds the name of a wanted one, and is this much rarer, may be a slip for it.
_STRAY = 0.05


class Registry:
    """A table of people with their follow-up, which reads long tables of their records.

    Times stay in the tables' own unit until the end, so that ties stay exact.
    """

    clock: DateClock | NumberClock

    def __init__(
        self,
        people: Frame,
        *,
        id: str,
        time: str,
        entry: Column | None,
        end: Column,
        birth: Column | None,
        age: Column | None,
        unit: float | None,
    ) -> None:
        table = Table(people)
        self.people = People.of(table, id)
        self.report = RegistryReport()
        #: The names of the columns that every long table has.
        self.id_column = id
        self.time_column = time
        self._has_dates = birth is not None
        if self._has_dates and (age is not None or entry is None):
            raise TypeError("With birth=, times are dates. Give entry= too, and leave out age=.")
        if unit is None and age is not None:
            raise TypeError("With age=, give unit=: 365.25 if times are in days, or 1 if in years.")
        self._unit = read_unit(unit, for_dates=self._has_dates)
        self._entry_is_a_day = False

        options = {"end": end, "entry": entry, "birth": birth, "age": age}
        given = {option: column for option, column in options.items() if column is not None}
        names = {option: _name_of(column, option) for option, column in given.items()}
        columns = {option: table.option(column, option) for option, column in given.items()}
        if self._has_dates:
            times = self._start_date_clock(columns, names)
        else:
            times = self._start_number_clock(columns, names)
        for option, values in times.items():
            refuse_rows(np.isnan(values), table.index, f"{names[option]} is missing", _FILL)
        zeros = np.zeros(len(table.index))
        self.end = times["end"]
        self.entry = self.clock.snap(times.get("entry", zeros), self.end)
        self._born = times.get("birth", zeros)
        self._age = times.get("age", zeros)
        #: The time at which the scale of the result is 0.
        self.origin = self._born - self._age * self._unit

        cure = "Correct these rows."
        refuse_rows(self.entry > self.end, table.index, "entry is later than the end", cure)
        refuse_rows(self.entry < self.origin, table.index, "entry is before time 0", cure)
        if self._has_dates:
            refuse_rows(
                self.end - self._born > OLDEST * DAYS_IN_YEAR,
                table.index,
                f"{names['end']} is over {OLDEST} years after {names['birth']}",
                "If one is a placeholder, give the real date, or the last that the data cover.",
            )
        self._earliest = self._earliest_records(has_ages=age is not None)

    def _start_date_clock(
        self, columns: Mapping[str, pd.Series], names: Mapping[str, str]
    ) -> dict[str, Floats]:
        """Choose the clock from the people's columns of dates, and return each option's days."""
        dates = {option: parse_dates(column, names[option]) for option, column in columns.items()}
        clock = DateClock.for_tables(dates.values(), birth=dates["birth"])
        self.clock = clock
        self._entry_is_a_day = not dates["entry"].has_times
        return {option: clock.days(column) for option, column in dates.items()}

    def _start_number_clock(
        self, columns: Mapping[str, pd.Series], names: Mapping[str, str]
    ) -> dict[str, Floats]:
        """Choose the clock from the people's columns of numbers, and return each option's times."""
        self.clock = NumberClock(columns["end"], self._unit)
        times = {}
        for option, column in columns.items():
            read = self._read_ages if option == "age" else self.clock.read
            times[option] = read(column, names[option])
        return times

    def _earliest_records(self, has_ages: bool) -> Floats:
        """The time before which nothing can have been recorded of each person."""
        if self._has_dates:
            counts_from_birth = (self.entry - self._born > _CHILDHOOD).sum() > len(self.end) / 2
            return np.floor(self._born) if counts_from_birth else self.end - OLDEST * DAYS_IN_YEAR
        if has_ages:
            return self.origin - self._unit  # An age may have been rounded down.
        return np.full(len(self.end), -np.inf)

    def _read_ages(self, column: pd.Series, name: str) -> Floats:
        """The ages at time 0, in the unit of the result."""
        ages = read_numbers(column, name, [])
        refuse_rows(np.isinf(ages), column.index, f"{name} is infinite", "Correct these rows.")
        if not holds_time_differences(column):
            return ages
        if not self.clock.counts_days:
            raise DataError(
                f"{name} is a time difference, but the other times are numbers of an unknown unit. "
                "Give it as a number, such as (entry - birth).dt.days / 365.25 for years."
            )
        return ages / self._unit

    def times_of(self, column: Column, option: str) -> Floats:
        """A further time for each person, which may be missing."""
        times = self.clock.read(self.people.table.option(column, option), _name_of(column, option))
        return self.clock.snap(self.clock.snap(times, self.entry), self.end)

    def last_moment_of(self, times: Floats) -> Floats:
        """The last moment that these times take in, which for a date is the end of its day."""
        return last_moment(times) if self._has_dates else times

    def on_scale(self, times: Floats, person: Ints) -> Floats:
        """These people's times in the unit, and from the origin, of the result."""
        scaled = (times - self._born[person]) / self._unit + self._age[person]
        return np.where(times == self.origin[person], 0.0, scaled)

    def deaths(
        self, column: Column | None, censored: object, causes: object, merged: bool = False
    ) -> dict[Hashable, Floats]:
        """For each cause, when each person died of it, or NaN."""
        if column is None:
            if censored is not None or causes is not None:
                raise TypeError("censored= and causes= describe death=, so give that too.")
            return {}
        values = self.people.table.option(column, "death")
        by_cause = read_deaths(
            values, _name_of(column, "death"), censored=censored, causes=causes, merged=merged
        )
        return {cause: np.where(died, self.end, np.nan) for cause, died in by_cause.items()}

    def read_long(self, frame: Frame, what: str) -> tuple[Table, Ints, TimedRecords]:
        """A long table, its usable rows, and the person and the time of each of those."""
        table = Table(frame)
        ids = read_labels(table[self.id_column], self.id_column)
        person = match_ids(self.people.labels, ids, self.id_column, ("the people", f"the {what}"))
        times = self.clock.read(table[self.time_column], self.time_column)
        no_id = ids.isna().to_numpy()
        no_time = np.isnan(times)
        matched = person >= 0
        report = self.report
        report.ignored(no_id.sum(), f"{what} whose {self.id_column} is missing", surprising=True)
        report.ignored((~matched & ~no_id).sum(), f"{what} of no one among the people")
        report.ignored((matched & no_time).sum(), f"{what} without a time", surprising=True)
        refuse_rows(
            times < np.append(self._earliest, -np.inf)[person],
            table.index,
            f"{self.time_column} of the {what} is before the person's birth",
            "It may be a placeholder. Give the real time, or one before entry if that is known.",
        )
        rows = np.flatnonzero(matched & ~no_time)
        person = person[rows]
        times = self.clock.snap(times[rows], self.entry[person])
        times = self.clock.snap(times, self.end[person])
        return table, rows, TimedRecords(person, times)

    def events(
        self, frame: Frame, column: str, wanted: Sequence[Hashable], counts: Sequence[Hashable]
    ) -> dict[Hashable, TimedRecords]:
        """The records of ``events_with_rows``."""
        found = self.events_with_rows(frame, column, wanted, counts)
        return {kind: records for kind, (records, _) in found.items()}

    def events_with_rows(
        self, frame: Frame, column: str, wanted: Sequence[Hashable], counts: Sequence[Hashable]
    ) -> dict[Hashable, tuple[TimedRecords, Ints]]:
        """The events of each kind that is wanted, up to the end of follow-up, and their rows.

        Of the kinds in ``counts``, a row that repeats another in every column is left out.
        """
        if frame is None:
            if wanted:
                raise TypeError(f"Give the table of events that has {first_few(wanted)}.")
            return {}
        table, rows, (person, times) = self.read_long(frame, "events")
        index = table.index[rows]
        if self._has_dates:
            refuse_day_zero(times, index, self.time_column)
        codes, values = pd.factorize(tidy(table[column], column, "text", []))
        kinds = _KindColumn(
            name=column,
            labels=[state_label(value) for value in values],
            codes=codes[rows],
            index=index,
        )
        repeated = np.zeros(len(rows), dtype=bool)
        if counts:
            keys = {self.id_column: person, self.time_column: times, column: kinds.codes}
            repeated = _repeated(table, rows, keys)
        times = self._within_days(times, person)
        late = times > self.end[person]

        report = self.report
        reported: Mask = kinds.codes < 0
        report.ignored(reported.sum(), f"events whose {column} is missing", surprising=True)
        by_kind = {}
        for kind in dict.fromkeys(wanted):
            chosen = kinds.rows_of(kind)
            for label, stray in kinds.likely_slips(kind, wanted):
                what = f"{label!r}, which is not {kind!r}"
                report.ignored((stray & ~reported).sum(), what, surprising=True)
                reported |= stray
            reported |= chosen
            if kind in counts:
                what = f"{kind} in rows that repeat another in every column"
                report.ignored((chosen & repeated).sum(), what, surprising=True)
                chosen &= ~repeated
            report.ignore_late(
                count=(chosen & late).sum(),
                among=(chosen & (times > self.entry[person])).sum(),
                what=f"{kind} after the end of follow-up",
                likely_cause=f"{self.time_column} and end= may differ in their unit or origin.",
                tolerated=0.5,
            )
            chosen &= ~late
            by_kind[kind] = TimedRecords(person[chosen], times[chosen]), rows[chosen]
        report.ignored((~reported).sum(), "events of other kinds")
        return by_kind

    def _within_days(self, times: Floats, person: Ints) -> Floats:
        """The times, where an entry or an end without a time of day takes in its whole day."""
        if self._has_dates:
            times = np.where(np.floor(times) == self.end[person], self.end[person], times)
        if self._entry_is_a_day:
            times = np.where(np.floor(times) == self.entry[person], self.entry[person], times)
        return times

    def events_of_one_kind(self, frame: Frame) -> tuple[TimedRecords, Ints]:
        """Every row of a table as an event, up to the end of follow-up, less any exact repeats."""
        table, rows, (person, times) = self.read_long(frame, "events")
        if self._has_dates:
            refuse_day_zero(times, table.index[rows], self.time_column)
        repeated = _repeated(table, rows, {self.id_column: person, self.time_column: times})
        what = "events in rows that repeat another in every column"
        self.report.ignored(repeated.sum(), what, surprising=True)
        person, times = person[~repeated], self._within_days(times, person)[~repeated]
        late = times > self.end[person]
        self.report.ignore_late(
            count=late.sum(),
            among=(times > self.entry[person]).sum(),
            what="events after the end of follow-up",
            likely_cause=f"{self.time_column} and end= may differ in their unit or origin.",
            tolerated=0.5,
        )
        return TimedRecords(person[~late], times[~late]), rows[~repeated][~late]

    def days_of(self, times: Floats) -> Floats:
        """The times, with dates cut to their day."""
        return np.floor(times) if self._has_dates else times

    def first_times(
        self, events: TimedRecords, name: Hashable, counted_too: bool = False
    ) -> Floats:
        """The time of each person's earliest event, or NaN.

        The later ones are reported as ignored, unless they are ``counted_too`` in a covariate.
        """
        times = np.full(len(self.end), np.inf)
        np.minimum.at(times, events.person, events.time)
        if not counted_too:
            repeats = len(events.person) - np.isfinite(times).sum()
            self.report.ignored(repeats, f"{name} after a person's first")
        return np.where(np.isfinite(times), times, np.nan)


class _KindColumn:
    """The kind of each event, as its place among the ``labels``, or -1 where it is missing."""

    def __init__(self, name: str, labels: list[Hashable], codes: Ints, index: pd.Index) -> None:
        self.codes = codes
        self._name = name
        self._labels = labels
        self._index = index
        self._sizes = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]

    def rows_of(self, kind: Hashable) -> Mask:
        """Which events are of this kind, which must be among the labels."""
        positions = Names(self._labels).positions(kind)
        if not positions:
            hint = suggest(str(kind), self._labels)
            hint = hint or f" It has {first_few(self._labels, 10) or 'no values'}."
            raise DataError(f"No {self._name} is {kind!r}.{hint}")
        return np.isin(self.codes, positions)

    def likely_slips(
        self, kind: Hashable, wanted: Sequence[Hashable]
    ) -> Iterator[tuple[str, Mask]]:
        """The rare labels that contain this kind's name, with their rows.

        A label that is merely another spelling of the kind is refused.
        """
        if not isinstance(kind, str):
            return
        size = self._sizes[Names(self._labels).positions(kind)].sum()
        for code, label in enumerate(self._labels):
            if label in wanted or not isinstance(label, str):
                continue
            if _plain(label) == _plain(kind):
                problem = f"{self._name} is {label!r}, which looks like {kind!r},"
                refuse_rows(self.codes == code, self._index, problem, "Give each kind one name.")
            elif _contains_word(label, kind) and self._sizes[code] < _STRAY * size:
                yield label, self.codes == code


def _plain(kind: str) -> str:
    """The name without its case, its spaces, a final stop, or marks that only join or stress."""
    text = unicodedata.normalize("NFKC", kind).casefold().rstrip(".")
    return re.sub(r"[\s_*]|(?<=\w)-(?=\w)", "", text)


def _contains_word(text: str, name: str) -> bool:
    return re.search(rf"\b{re.escape(name)}\b", text, re.IGNORECASE) is not None


def _name_of(column: Column | None, option: str) -> str:
    return column if isinstance(column, str) else option


def _repeated(table: Table, rows: Ints, keys: Mapping[str, Floats | Ints]) -> Mask:
    """Which of the rows repeat an earlier one. ``keys`` has the columns that were already read."""
    records = pd.DataFrame(keys)
    repeated = np.zeros(len(rows), dtype=bool)
    tied = np.flatnonzero(records.duplicated(keep=False))
    if len(tied):
        records = records.iloc[tied]
        already_read = set(map(table.columns.spelling, keys))
        others = {
            name: table[name].iloc[rows[tied]].astype(str).to_numpy()
            for name in table.columns
            if name not in already_read
        }
        records = pd.concat([records, pd.DataFrame(others, index=records.index)], axis=1)
        repeated[tied] = records.duplicated()
    return repeated
