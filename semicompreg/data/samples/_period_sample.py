"""The sample of subjects with one history each, and covariates that change in time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Column, Floats, Ints, Saved
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.samples._measurements import Measurements
from semicompreg.data.samples._periods import Periods
from semicompreg.data.samples._sample import Sample


@dataclass(frozen=True)
class PeriodSample(Sample):
    """A row for each period of a subject's covariates. All else of the subject is repeated."""

    periods: Periods = field(kw_only=True)
    #: Each subject's id, under the name of its column.
    ids: pd.Index = field(kw_only=True)
    #: The records from after each subject's exit.
    later: Measurements | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, people: Sample, parts: list[Part], periods: Periods, **fields: Any) -> Self:
        """The ``people``, repeated for their periods. ``parts`` have a row for each period."""
        return cls(**vars(_repeated(people, periods.subject, parts)) | fields, periods=periods)

    @cached_property
    def first_rows(self) -> Ints:
        """The period of each subject's entry."""
        opens = np.flatnonzero(np.diff(self.periods.subject, prepend=-1))
        return self.periods.after(np.arange(len(opens)), self.histories.entry[opens])

    @cached_property
    def people(self) -> Sample:
        rows = self.first_rows
        return _repeated(self, rows, self.parts_on(rows, without=self.varying))

    @property
    def nobs(self) -> int:
        return self.people.nobs

    @property
    def person_of_row(self) -> Ints:
        return self.periods.subject

    @property
    def members(self) -> tuple[Ints, tuple[Ints, Floats] | None]:
        return self.people.members

    @property
    def unit_labels(self) -> pd.Index:
        return self.people.unit_labels

    @property
    def unit_counts(self) -> Floats:
        return self.people.unit_counts

    @property
    def unit_weights(self) -> Floats:
        return self.people.unit_weights

    def take(self, rows: Ints, histories: object, **changes: Any) -> Self:
        """The sample of these ``rows`` of the people, each with all their periods."""
        periods, period_rows = self.periods.take(rows)
        people = self.people.take(rows, histories, **changes)
        parts = self.parts_on(period_rows)
        return self.of(people, parts, periods, varying=self.varying, ids=self.ids[rows])

    def continued(self) -> Self:
        if self.later is None or not len(self.later.time):
            return self
        who, time, values = self.later
        last = self.periods.after(who, time)
        subject = np.append(self.periods.subject, who)
        begins = np.append(self.periods.begins, time)
        order = np.lexsort((begins, subject))
        joined = {}
        for design, frame, matrix in self.parts:
            new = frame.iloc[last].assign(**{n: c.array for n, c in values.items() if n in frame})
            matrices = matrix, design.apply(new) if design.variables else matrix[last]
            frame = pd.concat([frame, new]).iloc[order]
            joined[id(matrix)] = Part(design, frame, np.vstack(matrices)[order])
        parts = [joined[id(part.matrix)] for part in self.parts]
        periods = Periods(subject[order], begins[order])
        return self.of(self.people, parts, periods, varying=self.varying, ids=self.ids)

    def column(self, value: Column, name: str) -> pd.Series:
        return self.people.column(value, name).iloc[self.periods.subject]

    def state(self) -> Saved:
        return super().state() | {
            "varying": self.varying,
            "ids": self.ids,
            "later": self.later and tuple(self.later),
            "periods": (self.periods.subject, self.periods.begins),
        }

    @classmethod
    def from_state(cls, state: Saved, designs: list[AnyDesign]) -> Any:
        """The saved sample, which is a plain one if it has no periods."""
        if "periods" not in state:
            return Sample.from_state(state, designs)
        return super().from_state(state, designs)

    @classmethod
    def added_fields(cls, state: Saved) -> Saved:
        return {
            "periods": Periods(*state["periods"]),
            "varying": tuple(state["varying"]),
            "ids": state["ids"],
            "later": state.get("later") and Measurements(*state["later"]),
        }


def _repeated(sample: Sample, rows: Ints, parts: list[Part]) -> Sample:
    """A plain sample of these rows, which may repeat, with these parts."""
    groups = sample.groups and sample.groups._replace(codes=sample.groups.codes[rows])
    return Sample(
        histories=sample.histories.take(rows),
        parts=parts,
        weights=None if sample.weights is None else sample.weights[rows],
        freq_weights=None if sample.freq_weights is None else sample.freq_weights[rows],
        table=sample.table,
        rows=sample.rows[rows],
        groups=groups,
        notes=sample.notes,
        time_unit=sample.time_unit,
        matched=sample.matched and sample.matched.take(rows),
    )
