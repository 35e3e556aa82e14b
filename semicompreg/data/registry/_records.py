"""A table of people, and long tables of what was recorded of them, on one clock."""

from collections.abc import Hashable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, suggest
from semicompreg._types import Column, Floats, Frame, Ints, Mask
from semicompreg.data.frames._cells import clean_cells
from semicompreg.data.frames._columns import read_numbers, tidy
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names, look_alikes
from semicompreg.data.registry._dates import DAYS_IN_YEAR, read_days
from semicompreg.data.registry._report import Report
from semicompreg.data.registry._timeline import Dated
from semicompreg.data.registry._walk import People
from semicompreg.data.responses._spell import means_censoring, state_label

_FILL = "Fill in or drop them."
_ALIVE = {"0", "false", "no", "alive", "living", "lost", "emigrated"}
_MOST_CAUSES = 20
_DEAD = {"1", "true", "yes", "dead"}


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
        self.people, self.report, self._id, self._time = People.of(table, id), Report(), id, time
        refuse_rows(pd.isna(self.people.ids), table.index, f"{id} is missing", _FILL)
        self._dates = birth is not None
        if self._dates and (age is not None or entry is None):
            raise TypeError("With birth=, times are dates. Give entry= too, and leave out age=.")
        if unit is None and age is not None:
            raise TypeError("With age=, give unit=: 365.25 if times are in days, or 1 if in years.")
        self._unit = (DAYS_IN_YEAR if self._dates else 1.0) if unit is None else unit
        if not 0 < self._unit < np.inf:
            raise ValueError(f"unit must be above 0; got {unit!r}.")
        nothing = np.zeros(len(table.index))
        self._born, self._age, self.entry, self.end = (
            nothing if column is None else self._known(column, name)
            for name, column in {"birth": birth, "age": age, "entry": entry, "end": end}.items()
        )
        #: The time at which the scale of the result is 0.
        self.origin = self._born - self._age * self._unit
        cure = "Correct these rows."
        refuse_rows(self.entry > self.end, table.index, "entry is later than the end", cure)
        refuse_rows(self.entry < self.origin, table.index, "entry is before time 0", cure)

    def _read(self, column: pd.Series, name: str) -> Floats:
        if self._dates:
            if pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
                raise DataError(f"{name} holds numbers, but with birth= every time is a date.")
            return read_days(column, name)
        if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
            raise DataError(f"{name} holds dates, so give birth=, the date that time counts from.")
        times = read_numbers(column, name, [])
        refuse_rows(np.isinf(times), column.index, f"{name} is infinite", "Correct these rows.")
        return times

    def _known(self, column: Column, option: str) -> Floats:
        table, name = self.people.table, column if isinstance(column, str) else option
        times = self._read(table.option(column, option), name)
        refuse_rows(np.isnan(times), table.index, f"{name} is missing", _FILL)
        return times

    def on_scale(self, times: Floats, who: Ints) -> Floats:
        scaled = (times - self._born[who]) / self._unit + self._age[who]
        return np.where(times == self.origin[who], 0.0, scaled)

    def deaths(self, column: Column | None) -> dict[Hashable, Floats]:
        """For each cause, who died of it and when."""
        if column is None:
            return {}
        table = self.people.table
        codes, values = pd.factorize(tidy(table.option(column, "death"), "death", "text", []), True)
        labels = [state_label(value) for value in values]
        timed = any(isinstance(label, float | date) for label in labels)
        if timed or len(labels) > _MOST_CAUSES:
            raise DataError(
                f"death must be 0/1, or one of at most {_MOST_CAUSES} causes; it has "
                f"{first_few(labels)}. The time of a death belongs in end=."
            )
        words = [str(label).lower() for label in labels]
        if set(words) <= {"y", "n"} or set(words) <= {"t", "f"}:  # among others, they are causes
            words = ["yes" if word in "yt" else "no" for word in words]
        alive = [w in _ALIVE or means_censoring(w) for w in words]
        causes = {label: k for k, label in enumerate(labels) if not alive[k]}
        if alike := look_alikes(causes):
            raise DataError(f"death has both {alike[0]!r} and {alike[1]!r}. Give a cause one name.")
        if any(alive):
            cure = "Other rows have a code for the living, so fill in or drop these."
            refuse_rows(codes < 0, table.index, "death is missing", cure)
        elif len(causes) > 1 and (codes >= 0).all():
            raise DataError(
                f"No value of death says that someone is alive; it has {first_few(labels)}. Mark "
                "the living with 0, 'alive' or a missing value."
            )
        if all(words[k] in _DEAD for k in causes.values()):
            return {"dead": np.where(np.isin(codes, list(causes.values())), self.end, np.nan)}
        return {cause: np.where(codes == k, self.end, np.nan) for cause, k in causes.items()}

    def long(self, frame: Frame, what: str) -> tuple[Table, Ints, Dated]:
        """The table, its usable rows, and whose and when they are."""
        table = Table(frame)
        who = self.people.ids.get_indexer(clean_cells(table[self._id], self._id, []))
        if len(who) and (who < 0).all():
            raise DataError(f"No {self._id} of the {what} is among the people. Check their types.")
        times = self._read(table[self._time], self._time)
        self.report.ignored((who < 0).sum(), f"{what} of no one among the people")
        self.report.ignored(((who >= 0) & np.isnan(times)).sum(), f"{what} without a time", True)
        rows = np.flatnonzero((who >= 0) & ~np.isnan(times))
        return table, rows, Dated(who[rows], times[rows])

    def events(
        self, frame: Frame, column: str, wanted: Sequence[Hashable]
    ) -> dict[Hashable, Dated]:
        """Those of each kind that is wanted, up to the end of follow-up."""
        if frame is None:
            if wanted:
                raise TypeError(f"Give the table of events that has {first_few(wanted)}.")
            return {}
        table, rows, (who, times) = self.long(frame, "events")
        if self._dates:  # an entry or an end without a time of day takes in its whole day
            for day in (self.end[who], self.entry[who]):
                times = np.where(np.floor(times) == day, day, times)
        codes, values = pd.factorize(tidy(table[column], column, "text", []))
        labels, codes, found = [state_label(value) for value in values], codes[rows], {}
        used: Mask = np.zeros(len(rows), dtype=bool)
        for name in dict.fromkeys(wanted):
            if not (places := Names(labels).positions(name)):
                known = f" It has {first_few(labels, 10) or 'no values'}."
                raise DataError(f"No {column} is {name!r}.{suggest(str(name), labels) or known}")
            for k, other in enumerate(labels):
                if other not in wanted and look_alikes([labels[places[0]], other]):
                    alike = codes == k
                    self.report.ignored(alike.sum(), f"{other!r}, which is not {name!r}", True)
                    used = used | alike
            own, late = np.isin(codes, places), times > self.end[who]
            self.report.ignored((own & late).sum(), f"{name} after the end of follow-up")
            found[name], used = Dated(who[own & ~late], times[own & ~late]), used | own
        self.report.ignored((~used).sum(), "events of other kinds")
        return found

    def first(self, events: Dated, name: Hashable, counted_too: bool = False) -> Floats:
        """Each person's earliest, or NaN."""
        times = np.full(len(self.end), np.inf)
        np.minimum.at(times, events.who, events.time)
        repeats = len(events.who) - np.isfinite(times).sum()
        self.report.ignored(repeats * (not counted_too), f"{name} after a person's first")
        return np.where(np.isfinite(times), times, np.nan)
