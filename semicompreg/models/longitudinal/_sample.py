"""The subjects of the model in discrete time, with their person-intervals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    DataError,
    DataWarning,
    IncompleteDataError,
    TieWarning,
    warn,
)
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Message,
    Note,
    NoteKind,
)
from semicompreg._util._types import Column, Floats, Ints, Mask, Rows, Saved
from semicompreg.data.formula._specials import refuse_specials
from semicompreg.data.frames._rows import count_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._ties import check_tie_shift
from semicompreg.data.samples._gaps import Cost
from semicompreg.data.samples._inputs import Inputs
from semicompreg.data.samples._measurements import (
    Repeated,
    Side,
    read_ids,
    read_measurements,
    varying_names,
)
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._selection import select_rows
from semicompreg.data.samples._varying import LongTable
from semicompreg.models.longitudinal._partition import PersonIntervals, Spans, check_size, position
from semicompreg.models.longitudinal._records import Updates


@dataclass(frozen=True)
class IntervalSample(Sample):
    """Subjects with their person-intervals.

    The parts have a row for each record. The part for death has each twice: healthy, and then ill.
    """

    intervals: PersonIntervals = field(kw_only=True)
    ids: pd.Index | None = None

    @cached_property
    def first_records(self) -> Ints:
        return self.intervals.record[self.intervals.opens]

    @property
    def matrices(self) -> list[Floats]:
        return [part.matrix[self.first_records] for part in self.parts]

    def design_rows(self, rows: Rows) -> list[Rows]:
        first = self.first_records[rows]
        return [first, np.append(first, first + len(self.parts[0].matrix)), first]

    def column(self, value: Column, name: str) -> pd.Series:
        if isinstance(value, str) and value not in self.table.columns:
            return super().column(value, name).iloc[self.first_records]
        return super().column(value, name)

    def frame(self, edges: Floats, unseen: Mask, ill_name: str) -> pd.DataFrame:
        """The person-intervals, with the illness missing where it is ``unseen``."""
        rows = self.intervals
        ill, illness = rows.ill.astype(int), rows.illness.astype(int)
        if unseen.any():
            follows = np.append(False, unseen[:-1] & (np.diff(rows.subject) == 0))
            ill, illness = np.where(follows, np.nan, ill), np.where(unseen, np.nan, illness)
        columns = {
            "interval": rows.interval + 1,
            "start": edges[rows.interval],
            "stop": edges[rows.interval + 1],
            ill_name: ill,
            "illness": illness,
            "death": rows.death.astype(int),
        }
        variables = {name: column for part in self.parts for name, column in part.frame.items()}
        variables.pop(ill_name, None)
        for name, column in variables.items():
            columns[f"{name}_covariate" if name in columns else name] = column.array[rows.record]
        if self.ids is not None:
            columns = {"id": self.ids.array[rows.subject], **columns}
        if rows.has_weights:
            columns["censoring_weight"] = rows.weight
        return pd.DataFrame(columns, self.index[rows.subject])[rows.weight > 0]

    def state(self) -> Saved:
        intervals = self.intervals._asdict()
        if (self.intervals.weight == 1).all():
            del intervals["weight"]
        return super().state() | {"intervals": intervals, "ids": self.ids, "varying": self.varying}

    @classmethod
    def added_fields(cls, state: Saved) -> Saved:
        ones = np.ones(len(state["intervals"]["subject"]))
        intervals = PersonIntervals(**{"weight": ones, **state["intervals"]})
        return {"intervals": intervals, "ids": state["ids"], "varying": state["varying"]}


@blockwise()
def prepare_intervals(
    inputs: Inputs,
    long_table: LongTable,
    edges: Floats,
    rules: tuple[str, str],
    ill_name: str,
    tie_shift: float | None,
    **options: Any,
) -> IntervalSample:
    """The sample of person-intervals. ``options`` are those that choose and weight the rows."""
    response, table = inputs.response, inputs.table
    sides = cast(list[Side], inputs.covariates)
    id, time_varying, time = long_table
    notes: list[Message] = []
    seen = _without_ties(response._histories, table.index, tie_shift, notes)
    spans = Spans.of(seen, edges, rules, response._noise)
    ids = None if id is None else read_ids(table.option(id, "id"))
    long = None if time_varying is None else Table(time_varying)
    varying = _check_names(sides, long, ill_name, id)
    exclude = [(spans.stop <= spans.first, "no interval that counts under the partition and rule")]
    updates = None
    if long is not None and ids is not None and varying:
        measured = read_measurements(
            long,
            varying,
            ids,
            keys=(str(id), time),
            notes=notes,
            sides=sides,
            time_unit=response._time_unit,
        )
        updates = Updates.of(measured, edges, response._noise)
        spans = _wait_for(updates, spans, table.index, options["missing"], notes)
        exclude.append((spans.stop <= spans.first, "no known value of a time-varying covariate"))
    elif long is not None:
        notes.append("The formula uses no column of time_varying.")

    # Nothing can be conditioned on a state that is not known. Leaving such subjects out rests on
    # their past alone, so it biases nothing.
    unknown = seen.vague & (position(edges, seen.last_healthy, response._noise) < spans.first)
    exclude.append((unknown, "an illness status that is unknown when their first interval begins"))
    if updates is not None:
        spans = _until_gap(sides, updates, spans, ill_name, options["missing"], notes)
    subject, interval = spans.expanded()
    columns: Saved = {}
    if updates is None:
        record, owner = subject, np.arange(len(table.index))
    else:
        record, owner, columns = updates.records(subject, interval)
    # The part for death is always needed. The others are needed by those who start healthy.
    if_healthy = np.where(spans.illness >= spans.first, Cost.ROW, Cost.NOTHING)
    always = np.full(len(table.index), Cost.ROW)
    chosen = select_rows(
        response,
        _on_records(sides, owner, columns, ill_name),
        table,
        (),
        labels=("id", ids),
        costs=[if_healthy, always, if_healthy],
        exclude=exclude,
        **options,
    )
    keep = chosen.keep
    onset = spans.illness[subject]
    intervals = PersonIntervals(
        subject=(np.cumsum(keep) - 1)[subject],
        interval=interval,
        record=(np.cumsum(keep[owner]) - 1)[record],
        ill=onset < interval,
        illness=onset == interval,
        death=spans.death[subject] == interval,
        weight=np.ones(len(subject)),
    )
    notes = chosen.notes + notes + _describe_losses(seen, spans, keep, table.index, edges)
    seen = seen.take(keep)
    intervals = intervals.take(keep[subject])
    notes += _describe_unseen(intervals, intervals.unseen(seen, edges) > 0, table.index[keep])
    return IntervalSample(
        histories=seen,
        parts=chosen.parts,
        weights=chosen.weights,
        freq_weights=chosen.freq_weights,
        table=table,
        rows=np.flatnonzero(keep),
        notes=notes,
        intervals=intervals,
        ids=None if ids is None else pd.Index(ids[keep], name="id"),
        varying=tuple(columns),
        time_unit=response._time_unit,
    )


def _without_ties(
    seen: Histories, index: pd.Index, shift: float | None, notes: list[Message]
) -> Histories:
    """The histories with any event at entry put just after it.

    An illness and a death at one time share an interval, so no other tie matters.
    """
    check_tie_shift(shift)
    ill = seen.ill & (seen.onset == seen.entry)
    dead = seen.dead & (seen.exit == seen.entry)
    if not (ill | dead).any():
        return seen
    if shift == 0:
        cure = "tie_shift=0 refuses ties. Correct the times, or leave tie_shift out."
        refuse_rows(ill | dead, index, "An event is at entry or at time 0", cure)
    fate = f"moved later by {shift:g}" if shift else "taken to be just after"
    rows = count_rows(ill | dead, index)
    notes.append(Note("An event is at entry or at time 0 in ", rows, f": it was {fate}."))
    warn(notes[-1], TieWarning)
    end = np.maximum(seen.exit, (seen.entry + (shift or 0)) * (ill | dead))
    onset = np.where(seen.ill, seen.onset + (shift or 0) * ill, end)
    healthy = np.where(seen.vague, seen.last_healthy, onset)
    return replace(seen, last_healthy=healthy, onset=onset, exit=end)


def _check_names(
    sides: list[Side], long: Table | None, ill_name: str, id: Column | None
) -> list[str]:
    """The time-varying columns that the formula uses, once no name has two meanings."""
    for side in sides:
        refuse_specials(side.specials, "the model in discrete time")
    more = [] if long is None else list(long.columns)
    uses = [side.names([*more, ill_name]) for side in sides]
    for side, names in zip(sides, uses, strict=True):
        if ill_name in names and ill_name in (*side.table.columns, *more):
            raise DataError(
                f"In this model's formula, {ill_name} is the illness status at the start of each "
                "interval, but the data have a column of that name too. Rename the column, or "
                "call the status something else, as with ill_name='was_ill'."
            )
    if ill_name in uses[0] | uses[2]:
        raise DataError(
            f"Only the part for death may use {ill_name}, as the others concern the healthy. "
            f"Write all three, as in 'x | {ill_name} * x | x'."
        )
    return varying_names(sides, long, id, [ill_name])


def _wait_for(
    updates: Updates, spans: Spans, index: pd.Index, missing: str, notes: list[Message]
) -> Spans:
    """The spans from when the covariates are known, which is valid as late entry."""
    known = updates.known_from(len(index), int(spans.stop.max()))
    early = (known > spans.first) & (spans.stop > spans.first)
    problem = "A time-varying covariate is not yet known at the start of the first interval"
    cure = "If the first value held earlier, give it an earlier time."
    if missing != "drop":
        refuse_rows(early, index, problem, cure, IncompleteDataError)
    if early.any():
        notes.append(
            Note(
                f"{problem} in ",
                count_rows(early, index),
                f". Their intervals count from when it is. {cure}",
            )
        )
        warn(notes[-1], DataWarning)
    return spans._replace(first=np.maximum(spans.first, known))


def _until_gap(
    sides: list[Side],
    updates: Updates,
    spans: Spans,
    ill_name: str,
    missing: str,
    notes: list[Message],
) -> Spans:
    """The spans up to where a transform of a later record, such as a logarithm, has no value.

    Those who live longest have most records, so leaving the subject out would depend on that.
    """
    if missing != "drop":
        return spans
    subject, interval = spans.expanded()
    record, owner, columns = updates.records(subject, interval)
    covariates = _on_records(sides, owner, columns, ill_name)
    gaps = np.zeros(len(owner), dtype=bool)
    for part in covariates:
        gaps |= part.record_gaps().reshape(-1, len(owner)).any(axis=0)
    stop = spans.stop.copy()
    np.minimum.at(stop, subject[gaps[record]], interval[gaps[record]])
    # A gap from the start is an ordinary missing value.
    ends = (spans.first < stop) & (stop < spans.stop)
    if ends.any():
        notes.append(
            Note(
                "Follow-up ends early in ",
                count_rows(ends, sides[0].table.index),
                ", where a transform of a time-varying covariate has no value.",
            )
        )
    return spans._replace(stop=np.where(ends, stop, spans.stop))


def _on_records(sides: list[Side], owner: Ints, columns: Saved, ill_name: str) -> list[Repeated]:
    """The covariates of illness, of death and of their odds ratio, with a row for each record."""
    twice = np.tile(np.arange(len(owner)), 2)
    both = {name: values[twice] for name, values in columns.items()}
    both[ill_name] = np.repeat([0.0, 1.0], len(owner))
    illness = Repeated(sides[0], owner, columns)
    death = Repeated(replace(sides[1], right=f"{sides[1].right} + {ill_name}"), owner[twice], both)
    return [illness, death, illness if sides[2] is sides[0] else Repeated(sides[2], owner, columns)]


def _describe_unseen(intervals: PersonIntervals, unseen: Mask, index: pd.Index) -> list[Message]:
    lengths = np.bincount(intervals.subject[unseen], minlength=len(index))
    check_size(len(unseen) + int(lengths @ lengths))  # each possible onset repeats these intervals
    if not lengths.any():
        return []
    return [
        Note(
            "The illness status is not known to the end in ",
            count_rows(lengths > 0, index),
            ", which the likelihood allows for. The counts of events take them as never ill.",
        )
    ]


def _describe_losses(
    seen: Histories, spans: Spans, keep: Mask, index: pd.Index, edges: Floats
) -> list[Message]:
    """Notes on the follow-up and the events, of the subjects kept, that no interval holds."""
    notes: list[Message] = []
    prevalent = keep & seen.prevalent
    if prevalent.any():
        notes.append(
            Note(
                "Illness came before entry in ",
                count_rows(prevalent, index),
                ". These prevalent cases are kept, and are ill from their first interval.",
                kind=NoteKind.PREVALENT_KEPT,
            )
        )
        warn(notes[-1], DataWarning)
    beyond = keep & (seen.exit > edges[-1] * (1 + 1e-9))
    deaths = (beyond & seen.dead).sum()
    incident = keep & seen.ill & ~seen.prevalent
    early = incident & (spans.illness < spans.first)
    late = incident & (spans.illness >= spans.stop)
    for mask, before, after in (
        (keep & (seen.entry < edges[0]), f"Follow-up before {edges[0]:g} is not used in ", "."),
        (
            beyond,
            f"Follow-up is censored at {edges[-1]:g} in ",
            f", of which {deaths:,} die later.",
        ),
        (early, "Illness precedes the first interval that counts in ", ", who start as ill."),
        (late, "Illness follows the last interval that counts in ", ", and is not an event."),
    ):
        if mask.any():
            notes.append(Note(before, count_rows(mask, index), after))
    return notes
