"""A table of people, and long tables of what was recorded of them, on one clock."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence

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
from semicompreg.data.registry._timeline import Dated
from semicompreg.data.registry._walk import People

_FILL = "Fill in or drop them."
#: If most people enter this long after ``birth=``, it is their birth, and no date of admission.
_CHILDHOOD = 10 * DAYS_IN_YEAR
#: A kind that holds the name of a wanted one, and is this much rarer, may be a slip for it.
_STRAY = 0.05


class Registry:
    """Times stay in the tables' own unit until the end, so that ties stay exact."""

    def __init__(
        self,
        people: Frame,
        id: str,
        time: str,
        entry: Column | None,
        end: Column,
        birth: Column | None,
        age: Column | None,
        unit: float | None,
    ) -> None:
        table = Table(people)
        self.people, self.report, self._id, self._time = (
            People.of(table, id),
            RegistryReport(),
            id,
            time,
        )
        self._dates = birth is not None
        if self._dates and (age is not None or entry is None):
            raise TypeError("With birth=, times are dates. Give entry= too, and leave out age=.")
        if unit is None and age is not None:
            raise TypeError("With age=, give unit=: 365.25 if times are in days, or 1 if in years.")
        self._unit = read_unit(unit, for_dates=self._dates)

        options = {"end": end, "entry": entry, "birth": birth, "age": age}
        names = {option: _name_of(given, option) for option, given in options.items()}
        columns = {
            option: table.option(given, option)
            for option, given in options.items()
            if given is not None
        }
        self.clock: DateClock | NumberClock
        self._entry_is_a_day = False
        if self._dates:
            dates = {names[key]: parse_dates(column, names[key]) for key, column in columns.items()}
            self.clock = clock = DateClock(dates, birth=names["birth"])
            times = {key: clock.days(dates[names[key]], names[key]) for key in columns}
            self._entry_is_a_day = not dates[names["entry"]].has_times
        else:
            self.clock = NumberClock(columns["end"], self._unit)
            readers = {"end": self.clock.read, "entry": self.clock.read, "age": self._read_ages}
            times = {key: readers[key](column, names[key]) for key, column in columns.items()}
        for option, values in times.items():
            refuse_rows(np.isnan(values), table.index, f"{names[option]} is missing", _FILL)
        nothing = np.zeros(len(table.index))
        self.end, self.entry, self._born, self._age = (times.get(key, nothing) for key in options)
        self.entry = self.clock.snap(self.entry, self.end)
        #: The time at which the scale of the result is 0.
        self.origin = self._born - self._age * self._unit
        #: The time before which nothing can have been recorded of each person.
        self._earliest = np.full(len(nothing), -np.inf)

        cure = "Correct these rows."
        refuse_rows(self.entry > self.end, table.index, "entry is later than the end", cure)
        refuse_rows(self.entry < self.origin, table.index, "entry is before time 0", cure)
        if self._dates:
            refuse_rows(
                self.end - self._born > OLDEST * DAYS_IN_YEAR,
                table.index,
                f"{names['end']} is over {OLDEST} years after {names['birth']}",
                "If one is a placeholder, give the real date, or the last that the data cover.",
            )
            self._earliest = self.end - OLDEST * DAYS_IN_YEAR
            if (self.entry - self._born > _CHILDHOOD).sum() > len(nothing) / 2:
                self._earliest = np.floor(self._born)
        elif age is not None:
            self._earliest = self.origin - self._unit  # An age may have been rounded down.

    def _read_ages(self, column: pd.Series, name: str) -> Floats:
        """In the unit of the result."""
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

    def through(self, times: Floats) -> Floats:
        """The last moment that these times take in, which for a date is the end of its day."""
        return last_moment(times) if self._dates else times

    def on_scale(self, times: Floats, who: Ints) -> Floats:
        scaled = (times - self._born[who]) / self._unit + self._age[who]
        return np.where(times == self.origin[who], 0.0, scaled)

    def deaths(
        self, column: Column | None, censored: object, causes: object, merged: bool = False
    ) -> dict[Hashable, Floats]:
        """For each cause, when each person died of it, or NaN."""
        if column is None:
            if censored is not None or causes is not None:
                raise TypeError("censored= and causes= describe death=, so give that too.")
            return {}
        values = self.people.table.option(column, "death")
        died = read_deaths(values, _name_of(column, "death"), censored, causes, merged)
        return {cause: np.where(who, self.end, np.nan) for cause, who in died.items()}

    def long(self, frame: Frame, what: str) -> tuple[Table, Ints, Dated]:
        """The table, its usable rows, and whose and when they are."""
        table = Table(frame)
        ids = read_labels(table[self._id], self._id)
        who = match_ids(self.people.labels, ids, self._id, ("the people", f"the {what}"))
        times = self.clock.read(table[self._time], self._time)
        nameless = ids.isna().to_numpy()
        self.report.ignored(nameless.sum(), f"{what} whose {self._id} is missing", True)
        self.report.ignored(((who < 0) & ~nameless).sum(), f"{what} of no one among the people")
        self.report.ignored(((who >= 0) & np.isnan(times)).sum(), f"{what} without a time", True)
        refuse_rows(
            times < np.append(self._earliest, -np.inf)[who],
            table.index,
            f"{self._time} of the {what} is before the person's birth",
            "It may be a placeholder. Give the real time, or one before entry if that is known.",
        )
        rows = np.flatnonzero((who >= 0) & ~np.isnan(times))
        who, times = who[rows], times[rows]
        times = self.clock.snap(self.clock.snap(times, self.entry[who]), self.end[who])
        return table, rows, Dated(who, times)

    def events(
        self, frame: Frame, column: str, wanted: Sequence[Hashable], counts: Sequence[Hashable]
    ) -> dict[Hashable, Dated]:
        """Those of each kind that is wanted, up to the end of follow-up.

        Of the kinds in ``counts``, a row that repeats another in every column is left out.
        """
        if frame is None:
            if wanted:
                raise TypeError(f"Give the table of events that has {first_few(wanted)}.")
            return {}
        table, rows, (who, times) = self.long(frame, "events")
        if self._dates:
            refuse_day_zero(times, table.index[rows], self._time)
        codes, values = pd.factorize(tidy(table[column], column, "text", []))
        labels, codes, found = [state_label(value) for value in values], codes[rows], {}
        repeated = np.zeros(len(rows), dtype=bool)
        if counts:
            keys = {self._id: who, self._time: times, column: codes}
            repeated = _repeated(table, rows, keys)
        if self._dates:  # an entry or an end without a time of day takes in its whole day
            times = np.where(np.floor(times) == self.end[who], self.end[who], times)
        if self._entry_is_a_day:
            times = np.where(np.floor(times) == self.entry[who], self.entry[who], times)
        sizes = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
        used: Mask = codes < 0
        self.report.ignored(used.sum(), f"events whose {column} is missing", True)
        for name in dict.fromkeys(wanted):
            if not (places := Names(labels).positions(name)):
                known = f" It has {first_few(labels, 10) or 'no values'}."
                raise DataError(f"No {column} is {name!r}.{suggest(str(name), labels) or known}")
            for k, other in enumerate(labels):
                if other in wanted or not isinstance(name, str) or not isinstance(other, str):
                    continue
                if _plain(other) == _plain(name):
                    problem = f"{column} is {other!r}, which looks like {name!r},"
                    refuse_rows(codes == k, table.index[rows], problem, "Give each kind one name.")
                elif _contains(other, name) and sizes[k] < _STRAY * sizes[places].sum():
                    stray = (codes == k) & ~used
                    self.report.ignored(stray.sum(), f"{other!r}, which is not {name!r}", True)
                    used = used | stray
            chosen = np.isin(codes, places)
            used = used | chosen
            if name in counts:
                again = f"{name} in rows that repeat another in every column"
                self.report.ignored((chosen & repeated).sum(), again, True)
                chosen &= ~repeated
            late = times > self.end[who]
            self.report.too_late(
                count=(chosen & late).sum(),
                among=(chosen & (times > self.entry[who])).sum(),
                what=f"{name} after the end of follow-up",
                likely_cause=f"{self._time} and end= may differ in their unit or origin.",
                tolerated=0.5,
            )
            found[name] = Dated(who[chosen & ~late], times[chosen & ~late])
        self.report.ignored((~used).sum(), "events of other kinds")
        return found

    def first(self, events: Dated, name: Hashable, counted_too: bool = False) -> Floats:
        """Each person's earliest, or NaN."""
        times = np.full(len(self.end), np.inf)
        np.minimum.at(times, events.who, events.time)
        repeats = len(events.who) - np.isfinite(times).sum()
        self.report.ignored(repeats * (not counted_too), f"{name} after a person's first")
        return np.where(np.isfinite(times), times, np.nan)


def _plain(kind: str) -> str:
    """The name without its case, its spaces, a final stop, or marks that only join or stress."""
    text = unicodedata.normalize("NFKC", kind).casefold().rstrip(".")
    return re.sub(r"[\s_*]|(?<=\w)-(?=\w)", "", text)


def _contains(text: str, name: str) -> bool:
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
        read = set(map(table.columns.spelling, keys))
        others = {
            name: table[name].iloc[rows[tied]].astype(str).to_numpy()
            for name in table.columns
            if name not in read
        }
        records = pd.concat([records, pd.DataFrame(others, index=records.index)], axis=1)
        repeated[tied] = records.duplicated()
    return repeated
