"""Covariates with several records for each subject, from a long table by id and time."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Count,
    Message,
    Note,
)
from semicompreg._util._types import ArrayLike, Column, Floats, Ints, Mask
from semicompreg.data.formula._covariates import Covariates, Part
from semicompreg.data.formula._engines import parse
from semicompreg.data.formula._expression import Use
from semicompreg.data.formula._specials import ONSET, specials_in
from semicompreg.data.formula._variables import reading_of
from semicompreg.data.frames._columns import (
    read_labels,
    read_numbers,
    refuse_days_among_numbers,
    tidy,
)
from semicompreg.data.frames._ids import match_ids
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names


@dataclass
class Side:
    """A right-hand side that waits for its rows."""

    right: str
    table: Table
    engine: str
    namespace: Mapping[str, object]
    source: int = 0

    @property
    def specials(self) -> tuple[str, ...]:
        return specials_in(self.right, self.namespace)

    def uses(self, more: Iterable[Hashable]) -> list[Use]:
        columns = [*self.table.columns, *more]
        if "onset" in self.specials:
            columns.append(ONSET)
        return parse(self.engine, self.right, columns, self.specials).uses

    def names(self, more: Iterable[Hashable]) -> set[str]:
        return {use.name for use in self.uses(more)}


class Records(Table):
    """A table's rows repeated, with further columns that differ between the repeats."""

    def __init__(self, table: Table, subject: Ints, columns: Mapping[str, ArrayLike]) -> None:
        self._table = table
        self._subject = subject
        self._record_columns = columns
        self.columns = Names([*(c for c in table.columns if c not in columns), *columns])
        self.index = table.index[subject]
        self.full_index = table.full_index

    def __getitem__(self, name: Hashable) -> pd.Series:
        if isinstance(name, str) and name in self._record_columns:
            return pd.Series(self._record_columns[name], self.index, name=name)
        return self._table[name].iloc[self._subject]

    def option(self, value: object, name: str) -> pd.Series:
        return self._table.option(value, name).iloc[self._subject]


class Repeated:
    """``Covariates`` on records, which answer for whole subjects.

    One gap drops the subject, unless it is in one of the ``columns`` of a record not ``needed``.
    """

    def __init__(
        self,
        side: Side,
        subject: Ints,
        columns: Mapping[str, ArrayLike],
        needed: Mask | bool = True,
    ) -> None:
        records = Records(side.table, subject, columns)
        inner = Covariates(side.right, records, side.engine, side.namespace)
        inner.source = side.source
        self._inner = inner
        self.notes = inner.notes
        self.specials = inner.specials
        self._subject = subject
        self._size = len(side.table.index)
        self.missing = {
            name: self._any(subject[mask & (needed if name in columns else True)])
            for name, mask in inner.missing.items()
        }
        self._complete = np.ones(len(subject), dtype=bool)
        for mask in inner.missing.values():
            self._complete &= ~mask

    def _any(self, subjects: Ints) -> Mask:
        """For each subject, whether they are among these."""
        return np.bincount(subjects, minlength=self._size) > 0

    @property
    def onsets(self) -> Floats:
        return self._inner.onsets[np.searchsorted(self._subject, np.arange(self._size))]

    @onsets.setter
    def onsets(self, values: Floats) -> None:
        self._inner.onsets = values[self._subject]

    def evaluate(self, keep: Mask, known: Mask) -> dict[str, Mask]:
        usable = known[self._subject] & self._complete
        gaps = self._inner.evaluate(keep[self._subject], usable)
        return {name: self._any(self._subject[usable][mask])[known] for name, mask in gaps.items()}

    def record_gaps(self) -> Mask:
        """The records in which a transform has no value, though its variables have."""
        known = self._complete
        gaps = np.zeros(len(self._subject), bool)
        if known.any():
            for mask in self._inner.evaluate(known, known).values():
                gaps[known] |= mask
        return gaps

    def finish(self) -> Part:
        return self._inner.finish()


def read_ids(column: pd.Series) -> pd.Series:
    ids = read_labels(column, "id")
    refuse_rows(
        (ids.duplicated(keep=False) & ids.notna()).to_numpy(),
        ids.index,
        "id is repeated",
        "The data need one row for each subject. Put repeated measurements in time_varying=.",
    )
    return ids


def varying_names(
    sides: Sequence[Side], long: Table | None, id: Column | None, known: Collection[str] = ()
) -> list[str]:
    """The columns of the long table that the formula uses. It may also use the ``known`` names."""
    if long is None:
        return []
    if not isinstance(id, str):
        raise ValueError("time_varying needs id=, the name of a column of it and of the data.")
    candidates = [name for name in long.columns if name != id]
    used: set[str] = set()
    for side in sides:
        names = side.names([*candidates, *known])
        in_both = names & set(candidates) & set(side.table.columns)
        if in_both:
            raise DataError(
                f"{in_both.pop()} is in both the data and time_varying. Rename or drop one."
            )
        used |= names
    return [name for name in candidates if name in used]


class Measurements(NamedTuple):
    """Time-varying covariates as last known, in order of subject and time."""

    subject: Ints
    time: Floats
    values: pd.DataFrame


def read_measurements(
    long: Table,
    names: list[str],
    ids: pd.Series,
    keys: tuple[str, str],
    notes: list[Message],
    sides: Sequence[Side] = (),
    *,
    time_unit: str | None,
) -> Measurements:
    """The records of the covariates ``names``, matched to the subjects with these ``ids``.

    ``keys`` name the columns of ids and of times. Text is read as the ``sides`` read it, so that NA
    among numbers is an empty cell. ``time_unit`` is that of the response.
    """
    id_name, time_name = keys
    for key, option in zip(keys, ("id", "time"), strict=True):
        if not isinstance(key, Hashable):
            raise TypeError(f"{option}= must be the name of a column of time_varying.")
        if key not in long.columns:
            raise DataError(f"time_varying has no column {key!r}. Name its column with {option}=.")
    record_ids = read_labels(long[id_name], id_name)
    refuse_days_among_numbers(long[time_name], f"{time_name} of time_varying", time_unit)
    times = read_numbers(long[time_name], time_name, notes)
    problem = f"{id_name} or {time_name} of time_varying is missing or infinite"
    refuse_rows(
        record_ids.isna().to_numpy() | ~np.isfinite(times), long.index, problem, "Correct them."
    )
    subject = match_ids(ids, record_ids, id_name, ("the data", "time_varying"))
    if (subject < 0).any():
        strangers = Count(int((subject < 0).sum()), "row")
        notes.append(Note("time_varying has ", strangers, " for subjects who are not in the data."))
    order = np.lexsort((times, subject))[(subject < 0).sum() :]
    subject, times = subject[order], times[order]
    uses = [use for side in sides for use in side.uses(names)]
    readings = {name: reading_of(name, uses) if uses else "text" for name in names}
    columns = {
        name: tidy(long[name].iloc[order], name, readings[name], notes).array for name in names
    }
    values = pd.DataFrame(columns)
    again = np.append(False, (np.diff(subject) == 0) & (np.diff(times) == 0))
    if again.any():
        clash = values.groupby(np.cumsum(~again)).transform("nunique").gt(1).any(axis=1)
        problem = "time_varying gives one subject different values at one time"
        refuse_rows(clash.to_numpy(), long.index[order], problem, "Keep one of them.")
    gaps = values.isna().to_numpy().sum()
    if gaps:
        notes.append(
            Note(
                "time_varying has ",
                Count(int(gaps), "empty cell"),
                ", where the value before still holds.",
            )
        )
        values = values.groupby(subject).ffill()
    return Measurements(subject, times, values)
