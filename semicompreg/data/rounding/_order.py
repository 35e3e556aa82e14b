"""An order of the subjects that depends neither on that of the rows nor on the formula."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from semicompreg._util._types import Ints
from semicompreg.data.frames._table import Table
from semicompreg.data.rounding._courses import RecordedStays

#: Records count as alike if this many of their first stays are.
_STAYS = 4


def rank_subjects(courses: RecordedStays, table: Table, rows: Ints) -> Ints:
    """For each stay, its subject's place by record, and then by each column of the data in turn.

    ``rows`` has each subject's first row of the table. A column that is added at the end can only
    reorder subjects who are equal in all the others, and so changes no fit that does not use it.
    """
    rank = np.zeros(len(rows), dtype=np.int64)
    owner = np.cumsum(courses.first) - 1
    for keys in (_records(courses, owner), _columns(table, rows)):
        rank = _refined(rank, keys)
    return np.argsort(np.argsort(rank, kind="stable"))[owner]


def _refined(rank: Ints, keys: Iterable[Ints]) -> Ints:
    for key in keys:
        rank = np.unique(rank * (key.max() + 2) + key + 1, return_inverse=True)[1]
        if rank.max() == len(rank) - 1:
            break
    return rank


def _records(courses: RecordedStays, owner: Ints) -> Iterator[Ints]:
    for position in range(min(courses.position.max() + 1, _STAYS)):
        stays = courses.position == position
        for values in (courses.target, np.round(courses.time - courses.entry)):
            key = np.full(owner[-1] + 1, -1)
            key[owner[stays]] = np.unique(values[stays], return_inverse=True)[1]
            yield key


def _columns(table: Table, rows: Ints) -> Iterator[Ints]:
    for name in table.columns.given:
        try:
            yield pd.factorize(table[name].iloc[rows], sort=True)[0]
        except (TypeError, ValueError, NotImplementedError):
            continue  # Lists have no order, and a repeated name is no one column.
    with suppress(TypeError):
        yield pd.factorize(table.index[rows], sort=True)[0]
