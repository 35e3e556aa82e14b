"""An order of the subjects that depends neither on that of the rows nor on the formula."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from semicompreg._util._types import Ints
from semicompreg.data.frames._table import Table
from semicompreg.data.rounding._stays import RecordedStays

#: Records count as alike if this many of their first stays are.
_STAYS = 4


def rank_subjects(stays: RecordedStays, table: Table, rows: Ints) -> Ints:
    """For each stay, its subject's place by record, and then by each column of the data in turn.

    ``rows`` has each subject's first row of the table. A column that is added at the end can only
    reorder subjects who are equal in all the others, and so changes no fit that does not use it.
    """
    rank = np.zeros(len(rows), dtype=np.int64)
    subject = np.cumsum(stays.first) - 1
    for keys in (_keys_of_records(stays, subject), _keys_of_columns(table, rows)):
        rank = _refined(rank, keys)
    return np.argsort(np.argsort(rank, kind="stable"))[subject]


def _refined(rank: Ints, keys: Iterable[Ints]) -> Ints:
    """The ranks, with their ties broken by each key in turn until none is left."""
    for key in keys:
        rank = np.unique(rank * (key.max() + 2) + key + 1, return_inverse=True)[1]
        if rank.max() == len(rank) - 1:
            break
    return rank


def _keys_of_records(stays: RecordedStays, subject: Ints) -> Iterator[Ints]:
    for position in range(min(stays.position.max() + 1, _STAYS)):
        rows = stays.position == position
        for values in (stays.target, np.round(stays.time - stays.entry)):
            key = np.full(subject[-1] + 1, -1)
            key[subject[rows]] = np.unique(values[rows], return_inverse=True)[1]
            yield key


def _keys_of_columns(table: Table, rows: Ints) -> Iterator[Ints]:
    for name in table.columns.given:
        try:
            yield pd.factorize(table[name].iloc[rows], sort=True)[0]
        except (TypeError, ValueError, NotImplementedError):
            continue  # Lists have no order, and a repeated name is no one column.
    with suppress(TypeError):
        yield pd.factorize(table.index[rows], sort=True)[0]
