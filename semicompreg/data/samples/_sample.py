"""The rows that a model uses."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import IncompleteDataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import Column, Floats, Ints, Rows, Saved
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import as_series, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.life_tables._matching import MatchedRows
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._groups import Groups


@dataclass(frozen=True)
class Sample:
    rows_type: ClassVar[type] = Histories

    histories: Any
    #: One for each transition. Transitions with the same right-hand side share one.
    parts: list[Part]
    weights: Floats | None
    freq_weights: Floats | None
    table: Table
    #: The positions of these rows in ``table``.
    rows: Ints
    groups: Groups | None = None
    notes: list[Message] = field(default_factory=list)
    #: The variables that come from a long table, and so may change in time.
    varying: tuple[str, ...] = field(default=(), kw_only=True)
    #: "days" if the response's times were time differences; None if they were numbers.
    time_unit: str | None = field(default=None, kw_only=True)
    #: Each row's place in the life table of ``expected=``.
    matched: MatchedRows | None = field(default=None, kw_only=True)

    @property
    def index(self) -> pd.Index:
        return self.table.index[self.rows]

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @property
    def counts(self) -> Floats:
        """The number of subjects that each row stands for."""
        return np.ones(len(self.rows)) if self.freq_weights is None else self.freq_weights

    @property
    def total_weights(self) -> Floats:
        return self.counts if self.weights is None else self.counts * self.weights

    @property
    def has_groups(self) -> bool:
        """Whether several subjects make one unit."""
        return self.groups is not None

    @property
    def people(self) -> "Sample":
        """Where the rows repeat a history for each period of the covariates, one row for each."""
        return self

    @property
    def person_of_row(self) -> Ints:
        """Each row's position in ``people``."""
        return np.arange(len(self.rows))

    @property
    def unit_of_row(self) -> Ints:
        """Each row's unit of the likelihood: itself, its subject or its group."""
        return self.person_of_row if self.groups is None else self.groups.codes

    @property
    def dependent(self) -> Groups | None:
        """Where a subject's rows are each a unit, the subject of each."""
        return None

    @property
    def subject_of_row(self) -> Ints:
        return self.unit_of_row if self.dependent is None else self.dependent.codes

    @property
    def members(self) -> tuple[Ints, tuple[Ints, Floats] | None]:
        """The rows in the order of their units; with groups, each one's group and frequency."""
        rows = np.argsort(self.unit_of_row, kind="stable")
        if not self.has_groups:
            return rows, None
        return rows, (self.unit_of_row[rows], self.counts[rows])

    @property
    def first_rows(self) -> Rows:
        """Each subject's first row."""
        return slice(None)

    def design_rows(self, rows: Rows) -> list[Rows]:
        """Where each part's matrix has these rows."""
        return [rows] * len(self.parts)

    @property
    def unit_labels(self) -> pd.Index:
        return self.index if self.groups is None else self.groups.labels

    @property
    def unit_counts(self) -> Floats:
        return self.counts if self.groups is None else np.ones(len(self.groups.labels))

    @property
    def unit_weights(self) -> Floats:
        """The weight of each independent unit. Frequencies in a group count its members."""
        if self.groups is None:
            return self.total_weights
        if self.weights is None:
            return self.unit_counts
        return self.groups.collapse(self.weights, "weights", "Whole groups are what is sampled.")

    @property
    def matrices(self) -> list[Floats]:
        """Each part's design, with one row for each of these rows."""
        return [part.matrix for part in self.parts]

    @property
    def recorded(self) -> list[pd.DataFrame]:
        """Each part's variables, less the one that stands for ``onset()``."""
        return [
            part.frame.drop(columns=ONSET) if part.design.onsets else part.frame
            for part in self.parts
        ]

    def parts_on(self, rows: Ints, without: Sequence[str] = ()) -> list[Part]:
        taken = {}
        for key, (design, frame, matrix) in {id(part): part for part in self.parts}.items():
            if without:
                frame = frame.drop(columns=list(without), errors="ignore")
            taken[key] = Part(design, frame.iloc[rows], matrix[rows])
        return [taken[id(part)] for part in self.parts]

    def take(self, rows: Ints, histories: object, **changes: Any) -> Self:
        """These rows, once each time that they are listed, with other histories."""
        if "parts" not in changes:
            changes["parts"] = self.parts_on(rows)
        fields: Saved = {
            "weights": None if self.weights is None else self.weights[rows],
            "groups": self.groups and self.groups._replace(codes=self.groups.codes[rows]),
            "matched": self.matched and self.matched.take(rows),
        }
        return replace(
            self, histories=histories, rows=self.rows[rows], freq_weights=None, **fields | changes
        )

    def continued(self) -> Self:
        """The sample with any covariates known from after the exits, for drawing new outcomes."""
        return self

    def digest(self, extra: Floats) -> str:
        """A hash of the responses and these further values, the same for any order of rows."""
        rows = np.column_stack([self.histories.as_array(), extra]) + 0.0
        return hashlib.sha256(rows[np.lexsort(rows.T)].astype("<f8").tobytes()).hexdigest()

    def column(self, value: Column, name: str) -> pd.Series:
        """On the rows used: a column by name, or values for the frame, the subset or those rows."""
        if isinstance(value, str):
            used = [part.frame[value] for part in self.parts if value in part.frame]
            if used and value not in self.table.columns:
                return used[0]
        elif len(as_series(value, name)) == len(self.rows) != len(self.table.index):
            return Table.without_columns(self.index, None, self.table.labelled).option(value, name)
        return self.table.option(value, name).iloc[self.rows]

    def group_codes(self, groups: Column, name: str) -> Ints:
        column = self.column(groups, name)
        codes, _ = pd.factorize(read_labels(column, name))
        cure = "Fill them in, or drop these rows before building the model."
        label = f"{groups}, given as {name}," if isinstance(groups, str) else name
        refuse_rows(codes < 0, self.index, f"{label} is missing", cure, IncompleteDataError)
        return codes

    def state(self) -> Saved:
        distinct = list({id(part): part for part in self.parts}.values())
        return {
            "histories": self.histories.state(),
            "parts": [{"frame": part.frame, "matrix": part.matrix} for part in distinct],
            "part_of": [[id(d) for d in distinct].index(id(part)) for part in self.parts],
            "weights": self.weights,
            "freq_weights": self.freq_weights,
            "index": self.table.full_index,
            "subset": self.table.positions,
            "labelled": self.table.labelled,
            "rows": self.rows,
            "groups": self.groups and tuple(self.groups),
        } | ({"matched": self.matched.rates.state()} if self.matched else {})

    @classmethod
    def from_state(cls, state: Saved, designs: list[AnyDesign]) -> Self:
        parts = {
            j: Part(design, **state["parts"][j])
            for j, design in zip(state["part_of"], designs, strict=True)
        }
        return cls(
            histories=cls.rows_type(**state["histories"]),
            parts=[parts[j] for j in state["part_of"]],
            weights=state["weights"],
            freq_weights=state["freq_weights"],
            table=Table.without_columns(state["index"], state["subset"], state["labelled"]),
            rows=state["rows"],
            groups=state["groups"] and Groups(*state["groups"]),
            **cls.added_fields(state),
        )

    @classmethod
    def added_fields(cls, state: Saved) -> Saved:
        """The fields that a subclass adds, from their saved form."""
        return {}
