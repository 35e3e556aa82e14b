"""From a Dask frame and a formula to the sample of each partition."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import pandas as pd

from semicompreg._util._exceptions import CollectedWarning, DataError, NoRowsError, warn
from semicompreg._util._notes import (
    Message,
    Note,
    added_up,
    without_labels,
)
from semicompreg._util._types import Saved
from semicompreg.data.formula._covariates import Covariates
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._parsing import refuse_entangled_response
from semicompreg.data.frames._lazy import mentioned
from semicompreg.data.frames._table import Table, no_column
from semicompreg.data.frames._text import Names
from semicompreg.data.partitions._designs import Applied, Survey, Surveyed, combined_design, joined
from semicompreg.data.partitions._store import Store
from semicompreg.data.partitions._ties import DistinctTimes, whole_unit
from semicompreg.data.responses._recording import Recorded, Unit
from semicompreg.data.samples._inputs import Formula, Partitioned
from semicompreg.data.samples._notes import losses_among
from semicompreg.data.samples._selection import warn_of_losses

T = TypeVar("T")


class _PartitionSurvey(NamedTuple):
    """What a first pass finds in one partition."""

    #: By right-hand side; None where no row has its values.
    surveys: dict[str, Survey | None]
    rows: int
    tied: bool
    times: DistinctTimes | None
    #: Of the rows, and of any subjects: how many were wanted, and how many are kept.
    losses: Mapping[str, tuple[int, int]]
    all_alike: frozenset[tuple[int, int]]
    #: A few rows, if the response is computed from them.
    witnesses: pd.DataFrame
    events_at_entry: bool
    #: Why the rows were left out, if the partition has none left.
    notes: Sequence[Message] = ()


@dataclass(frozen=True)
class Reading(Generic[T]):
    """All that a worker needs to ``prepare`` its rows as if it had seen the whole data."""

    text: str
    namespace: Saved
    engine: str
    prepare: Callable[[Formula], T]
    designs: dict[str, Design] = field(default_factory=dict)
    unit: Unit | None = None
    all_alike: frozenset[tuple[int, int]] = frozenset()
    events_at_entry: bool = False

    def formula(
        self, frame: pd.DataFrame, reader: Callable[..., Covariates] | None = None
    ) -> Formula:
        table = Table(frame, partial=True)
        table.find_unit = lambda recorded, tied: self.unit
        table.all_alike = self.all_alike
        table.events_at_entry = self.events_at_entry
        return Formula(self.text, table, self.namespace, reader or partial(Applied, self.designs))

    def read(self, frame: pd.DataFrame) -> T | None:
        try:
            return self.prepare(self.formula(frame))
        except NoRowsError:
            return None

    def survey(self, with_times: bool, frame: pd.DataFrame) -> _PartitionSurvey:
        sides: dict[str, Surveyed] = {}
        ties: list[tuple[bool, DistinctTimes | None]] = []

        def reader(right: str, *rest: object) -> Surveyed:
            return sides.setdefault(right, Surveyed(right, *rest))  # type: ignore[arg-type]

        def find_unit(recorded: Callable[[], Recorded], tied: bool) -> Unit | None:
            ties.append((tied, DistinctTimes.of(recorded()) if with_times else None))
            return self.unit

        formula = self.formula(frame, reader)
        table = formula.table
        table.find_unit = find_unit
        witnesses = refuse_entangled_response(self.text, frame, self.namespace)
        try:
            self.prepare(formula)
        except NoRowsError as error:
            return _PartitionSurvey(
                surveys={},
                rows=0,
                tied=False,
                times=None,
                losses=table.losses,
                all_alike=table.all_alike,
                witnesses=witnesses,
                events_at_entry=table.events_at_entry,
                notes=error.notes,
            )
        surveys = {right: side.survey for right, side in sides.items()}
        tied, times = ties[0] if ties else (False, None)
        return _PartitionSurvey(
            surveys=surveys,
            rows=len(frame),
            tied=tied,
            times=times,
            losses=table.losses,
            all_alike=table.all_alike,
            witnesses=witnesses,
            events_at_entry=table.events_at_entry,
        )


class DaskSource:
    """The Dask frame, of which only the columns that are named are ever read."""

    def __init__(self, given: Partitioned, options: Mapping[str, object], together: object) -> None:
        """``together`` names any column whose equal values must be in one partition."""
        for name, value in options.items():
            if not (value is None or isinstance(value, str)):
                raise TypeError(f"With a Dask frame, {name}= must be the name of a column.")
        self._frame = given.frame
        self.text = given.text
        self.columns = Names(given.frame.columns)
        self._texts = [given.text, *options.values()]
        self.empty = Table(given.frame._meta)
        for value in filter(None, options.values()):
            self.empty[value]  # refuses a column that is not there
        self.together = None if together is None else self.columns.as_given(together)
        names = set(re.findall(r"[^\W\d]\w*", given.text))
        self.namespace = {
            name: given.namespace[name]
            for name in names
            if name in given.namespace
            and (name not in self.columns or callable(given.namespace[name]))
        }

    def frames(self) -> Store[pd.DataFrame]:
        """The partitions, with any shuffle kept, since they are read several times."""
        return self.store() if self.together is None else self.store().kept()

    def store(self, more: Sequence[object] = ()) -> Store[pd.DataFrame]:
        wanted: list[Hashable] = mentioned(self.columns.given, [*self._texts, *more])
        return Store.of(self._frame[wanted or self.columns.given], self.together)  # type: ignore[arg-type]

    @contextmanager
    def naming_columns(self) -> Iterator[None]:
        """Let an error about an absent column offer the nearest of all the frame's columns."""
        try:
            yield
        except DataError as error:
            if error._absent_column is not None:
                raise no_column(error._absent_column, self.columns) from None
            raise

    def sampled(self, chance: float, frame: pd.DataFrame) -> pd.DataFrame:
        """Some whole units, drawn by their values so that they are the same in every run."""
        keys = frame if self.together is None else frame[self.together].astype(str)
        draws = pd.util.hash_pandas_object(keys, index=self.together is None).to_numpy()
        return frame[draws / 2.0**64 < chance]

    def __getstate__(self) -> Saved:
        return {"together": self.together}


class Learnt(NamedTuple, Generic[T]):
    reading: Reading[T]
    rows: int
    notes: list[Message]
    losses: dict[str, tuple[int, int]]


def learn(frames: Store[pd.DataFrame], reading: Reading[T]) -> Learnt[T]:
    """Find the designs, and the unit that separates ties, mostly in one pass."""

    def survey_partitions() -> list[_PartitionSurvey]:
        return frames.values(partial(reading.survey, False), "Reading")

    parts = survey_partitions()
    witnesses = [part.witnesses for part in parts if len(part.witnesses)]
    if witnesses:
        refuse_entangled_response(reading.text, joined(witnesses, any_kind=True), reading.namespace)

    # Where one partition decides a rule for all, they are surveyed again under that rule.
    if len({part.events_at_entry for part in parts}) > 1:
        reading = replace(reading, events_at_entry=True)
        parts = survey_partitions()
    while len(rules := {part.all_alike for part in parts}) > 1:
        reading = replace(reading, all_alike=frozenset().union(*rules))
        parts = survey_partitions()
    if any(part.tied for part in parts):
        timed = frames.values(partial(reading.survey, True), "Finding ties")
        reading = replace(reading, unit=whole_unit([part.times for part in timed if part.times]))
        if "onset" in reading.text:  # which a tie can move
            parts = survey_partitions()

    notes = [note for part in parts for note in part.notes]
    rows = sum(part.rows for part in parts)
    if not rows:
        reasons = Note.joined(merged_notes(notes))
        raise DataError(f"No rows remain. {reasons}" if notes else "The data have no rows.")
    designs = {}
    for right in dict.fromkeys(right for part in parts for right in part.surveys):
        surveys = [survey for part in parts if (survey := part.surveys.get(right))]
        designs[right], design_notes = combined_design(
            right, surveys, size=rows, engine=reading.engine, namespace=reading.namespace
        )
        notes += design_notes
    losses: dict[str, tuple[int, int]] = {}
    for part in parts:
        for noun, (wanted, kept) in part.losses.items():
            all_wanted, all_kept = losses.get(noun, (0, 0))
            losses[noun] = all_wanted + wanted, all_kept + kept
    return Learnt(replace(reading, designs=designs), rows, notes, losses)


def merged_notes(notes: Iterable[Message]) -> list[Message]:
    """The notes with the counts of the whole data, and no labels, which partitions often repeat."""
    return added_up(map(without_labels, notes))


def announce(
    notes: Sequence[Message],
    warnings: Sequence[CollectedWarning],
    losses: Mapping[str, tuple[int, int]],
) -> list[Message]:
    """The notes of the whole data. Those that were warnings in a partition are given as such."""
    warned: dict[type[Warning], set[object]] = {}
    for message, category in warnings:
        # One warning may join several notes.
        parts = message.parts if isinstance(message, Note) else ()
        warned.setdefault(category, set()).update([message, *parts])
    for category, messages in warned.items():
        for note in merged_notes(note for note in notes if note in messages):
            warn(note, category)
    merged = merged_notes(notes)
    warn_of_losses(losses_among(merged), losses)
    return merged
