"""One design for all the partitions, with the levels and the transforms of the whole data.

Each partition is first ``Surveyed``. It sends a few witnesses, which are rows that hold every level
that it has, and whole columns only for a transform that learns from them. The design is made from
those, and is then ``Applied`` to every partition.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import Floats, Mask, Saved
from semicompreg.data.formula._covariates import Covariates, Part
from semicompreg.data.formula._design import Design, encode, with_specials
from semicompreg.data.formula._factors import Value
from semicompreg.data.formula._sizes import MAX_COLUMNS
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._lazy import joined_categories
from semicompreg.data.frames._table import Table

#: Rows that a partition sends beside those of its levels.
_WITNESSES = 12


class Survey(NamedTuple):
    witnesses: pd.DataFrame
    #: For the factors that learn, their variables in every row.
    columns: pd.DataFrame


def joined(frames: Sequence[pd.DataFrame], any_kind: bool = False) -> pd.DataFrame:
    """The frames one after another, with the same kind of values and categories in each column."""
    columns = {
        name: _joined_column([frame[name] for frame in frames], any_kind) for name in frames[0]
    }
    return pd.DataFrame(columns, pd.RangeIndex(sum(map(len, frames))))


def _joined_column(pieces: list[pd.Series], any_kind: bool) -> pd.Series:
    name = pieces[0].name
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
        levels = joined_categories([piece.cat.categories for piece in pieces])
        pieces = [piece.cat.set_categories(levels) for piece in pieces]
    filled = [piece for piece in pieces if piece.notna().any()] or pieces
    if not any_kind and len({pd.api.types.infer_dtype(piece) == "string" for piece in filled}) > 1:
        raise DataError(
            f"{name} holds numbers in some partitions and words in others. Correct the words, "
            f"or for a factor write C({name})."
        )
    # A piece that is all missing has a type of its own, which would decide that of the whole.
    dtype = _nullable(filled[0])
    pieces = [
        piece if piece.notna().any() else piece.astype(object).astype(dtype) for piece in pieces
    ]
    return pd.concat(pieces, ignore_index=True)


def _nullable(column: pd.Series) -> object:
    """The column's dtype, or float if that cannot hold a missing value."""
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
    return float if plain else column.dtype


class _InPartition(Covariates):
    """Covariates in one partition, which may have no row with all their values."""

    def evaluate(self, keep: Mask, known: Mask) -> dict[str, Mask]:
        self._keep, self._known = keep, known
        return super().evaluate(keep, known) if known.any() else {}

    def _without_rows(self, design: Design) -> Part:
        columns = {name: column[self._keep].array for name, column in self._columns.items()}
        frame = pd.DataFrame(columns, self._index[self._keep])
        if design.onsets:
            frame = frame.assign(**{ONSET: 0.0})
        return Part(design, frame, np.full((len(frame), max(design.width, 1)), np.nan))


class Surveyed(_InPartition):
    """Covariates that make their ``survey``. Their part says only which rows lack a value."""

    survey: Survey | None = None

    def _learn(self, known: Mask) -> None:
        self._memory = {
            name: {} for name in self._engine.factors if name not in self.stateful_factors
        }
        self._onsets = None

    def finish(self) -> Part:
        if not self._known.any():
            return self._without_rows(Design.empty())
        frame = pd.DataFrame({n: c.array for n, c in self._kept.items()}, range(len(self._rows)))
        if "onset" in self.specials:
            frame[ONSET] = self.onsets[self._known]
        rows = [np.linspace(0, len(frame) - 1, _WITNESSES).astype(int)]
        rows += [
            np.flatnonzero(column.isna())[:1] for column in self._kept.values() if column.hasnans
        ]
        for name, value in self._values.items():
            if self._is_entangled(name, value):
                raise _entangled(name)
            numbers = value.numbers[:, 0]
            if value.levels is None:
                rows.append(np.array([numbers.argmin(), numbers.argmax()]))
            else:  # with more, the design is refused whichever they are
                rows.append(np.unique(numbers, return_index=True)[1][: 10 * MAX_COLUMNS])
        learnt = {
            variable
            for name in self.stateful_factors
            for variable in self._engine.factors[name].names
        }
        whole = frame[[name for name in frame if name in learnt]]
        witnesses = frame.iloc[np.unique(np.concatenate(rows))]
        self.survey = Survey(witnesses, whole if learnt else whole[:0])
        lacks = np.where(self._known[self._keep], 0.0, np.nan)[:, None]
        return Part(Design.empty(), pd.DataFrame(index=self._index[self._keep]), lacks)


class _Combined(Covariates):
    """Covariates on the witnesses of all partitions, whose transforms learn from whole columns."""

    whole: pd.DataFrame
    size: int

    def _learn(self, known: Mask) -> None:
        # The whole columns stand in for the witnesses while the transforms learn.
        witnesses = self._kept, self._rows, self.onsets
        self._kept = dict(self.whole.drop(columns=ONSET, errors="ignore").items())
        self._rows = self.whole.index
        if ONSET in self.whole:
            self.onsets = self.whole[ONSET].to_numpy()
        super()._learn(np.ones(len(self.onsets), dtype=bool))
        for name in self.stateful_factors:
            value = self._factors.evaluate(name, self._kept, self._rows, self._memory[name], [])
            if value.levels is not None or value.missing.any():
                raise DataError(
                    f"{name} learns from all the rows, and then makes a factor or leaves gaps. "
                    "That does not go with a Dask frame. Store it as a column first."
                )
        self._kept, self._rows, self.onsets = witnesses
        if self._onsets:
            self._kept[ONSET] = pd.Series(self.onsets).fillna(self._onsets[0])

    def _check_size(self, rows: int) -> None:
        super()._check_size(self.size)

    def _check_rank(self, design: Design, matrix: Floats) -> None:
        """Do nothing, since the rank is checked later from the moments of every partition."""


def combined_design(
    right: str, surveys: Sequence[Survey], size: int, engine: str, namespace: Mapping[str, object]
) -> tuple[Design, list[Message]]:
    """The design of data with ``size`` rows, and the notes that no partition makes by itself."""
    if not surveys:
        raise DataError(f"No row that is used has all the values for {right}.")
    witnesses = joined([survey.witnesses for survey in surveys])
    table = Table(witnesses.drop(columns=ONSET, errors="ignore"), partial=True)
    side = _Combined(right, table, engine, namespace)
    side.whole = joined([survey.columns for survey in surveys])
    side.size = size
    if ONSET in witnesses:
        side.onsets = witnesses[ONSET].to_numpy()
    everyone = np.ones(len(witnesses), dtype=bool)
    side.evaluate(everyone, everyone)
    earlier = len(side.notes)
    design = side.finish().design
    if design.entangled:
        raise _entangled(design.entangled[0])
    return design, side.notes[earlier:]


def _entangled(name: str) -> DataError:
    return DataError(
        f"{name} does not go with a Dask frame, because its value in one row depends on the other "
        "rows. Use center(), standardize() or fixed cut points, or store it as a column."
    )


class Applied(_InPartition):
    """Covariates that are coded by the design of the whole data."""

    def __init__(
        self, designs: Mapping[str, Design], right: str, table: Table, engine: str, namespace: Saved
    ) -> None:
        self._design = designs[right]
        super().__init__(right, table, engine, namespace)

    def _learn(self, known: Mask) -> None:
        self._memory = copy.deepcopy(self._design.memory)
        self._onsets = self._design.onsets
        if self._onsets:
            self._kept[ONSET] = pd.Series(self.onsets[known], self._rows).fillna(self._onsets[0])

    def _value(self, name: str) -> Value:
        memory = self._memory[name]
        levels = self._design.levels.get(name)
        return self._factors.evaluate(name, self._kept, self._rows, memory, self.notes, levels)

    def finish(self) -> Part:
        if not self._known.any():
            return self._without_rows(self._design)
        encoded = encode(self._engine, self._values, len(self._rows))
        matrix = with_specials(encoded, self._engine, self._values, self._timed).matrix
        return self._part(self._design, matrix)
