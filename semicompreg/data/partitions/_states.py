"""The states and the transitions of all the partitions."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._states import Pair
from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import Ints
from semicompreg.data.partitions._designs import joined
from semicompreg.data.responses._spell import Spell
from semicompreg.data.samples._sequence import Transitions, read_graph


def _distinct(response: Spell) -> tuple[Ints, pd.DataFrame]:
    """Each row's pair of labels as they were given, by its number among the distinct pairs."""
    given = response._given[2:]
    codes = np.zeros(len(response), dtype=int)
    for column in given:
        codes = pd.factorize(codes * (len(codes) + 1) + pd.factorize(column)[0] + 1)[0]
    first = np.unique(codes, return_index=True)[1]
    return codes, pd.DataFrame({j: column.array[first] for j, column in enumerate(given)})


def _keys(labels: pd.DataFrame) -> list[tuple[Hashable, ...]]:
    rows = labels.astype(object).to_numpy()
    return [tuple(None if pd.isna(label) else label for label in row) for row in rows]


class PartitionLabels(NamedTuple):
    """The distinct pairs of labels of states in one partition."""

    kind: type[Spell]
    names: list[str]
    distinct: pd.DataFrame
    #: The number of rows that have each pair.
    counts: Ints

    @classmethod
    def of(cls, response: Spell) -> "PartitionLabels":
        codes, distinct = _distinct(response)
        return cls(type(response), response._given_names, distinct, np.bincount(codes))


class WholeGraph(NamedTuple):
    """The states and transitions of the whole data, read from one row for each pair of labels."""

    states: list[Hashable]
    pairs: list[Pair]
    #: For each pair of labels: the state of the spell, and that of its move or else -1.
    codes: dict[tuple[Hashable, ...], tuple[int, int]]
    notes: list[Message]

    @classmethod
    def of(
        cls, parts: Sequence[PartitionLabels], transitions: Transitions | None, censored: object
    ) -> "WholeGraph":
        if not parts:
            raise DataError("The data have no rows.")
        labels = joined([part.distinct for part in parts], any_kind=True)
        times = [pd.Series(time, labels.index) for time in (0.0, 1.0)]
        columns = [*times, *(column for _, column in labels.items())]
        response = parts[0].kind._from_columns(columns, parts[0].names, [])
        response = response._with(_row_counts=np.concatenate([part.counts for part in parts]))
        spells, states, pairs = read_graph(response, transitions, censored)
        rows = spells._histories
        codes = dict(zip(_keys(labels), zip(rows.source, rows.target, strict=True), strict=True))
        return cls(states, pairs, codes, spells._notes[len(response._notes) :])

    def read(self, response: Spell) -> tuple[Spell, list[Hashable], list[Pair]]:
        number, labels = _distinct(response)
        source, target = np.array([self.codes[key] for key in _keys(labels)])[number].T
        return response._recoded(self.states, source, target), self.states, self.pairs
