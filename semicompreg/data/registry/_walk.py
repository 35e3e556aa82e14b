"""Following people from state to state, given when each first reached each."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, DataWarning, warn
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data.frames._cells import clean_cells
from semicompreg.data.frames._rows import describe_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._report import Report
from semicompreg.data.samples._sequence import Transitions, move_matrix, read_transitions

COLUMNS = ["start", "stop", "from_state", "to_state", "entered"]


class Walked(NamedTuple):
    """Spells in the order of their people, and of time. A ``target`` of -1 is no move."""

    who: Ints
    start: Floats
    stop: Floats
    source: Ints
    target: Ints
    since: Floats


class People(NamedTuple):
    table: Table
    ids: pd.Index
    #: The column of the ids; None for the index.
    column: Hashable

    @classmethod
    def of(cls, table: Table, id: str | None) -> Self:
        ids = table.index if id is None else pd.Index(clean_cells(table[id], id, []))
        ids = ids.to_flat_index()
        if not ids.is_unique:
            cure = "Give each subject one row and label."
            refuse_rows(ids.duplicated(keep=False), table.index, "The id is repeated", cure)
        return cls(table, ids, None if id is None else table.columns.spelling(id))

    def with_columns(self, who: Ints, made: Mapping[str, object]) -> pd.DataFrame:
        """The id, these new columns, and all that the people had."""
        table, names = self.table, self.table.columns
        clash = [name for name in ("id", *made) if name in names and name != self.column]
        if clash:
            alone = clash == ["id"] and self.column is None
            cure = "Rename it, or give id='id'." if alone else "Rename them."
            raise DataError(f"The data already have the columns {clash}. {cure}")
        others = {
            given: table[given].array.take(who)
            for given, name in zip(names.given, names, strict=True)
            if name != self.column
        }
        return pd.DataFrame(dict([("id", self.ids.take(who)), *made.items(), *others.items()]))

    def beside(
        self, walked: Walked, states: Sequence[Hashable], more: Mapping[str, object] | None = None
    ) -> pd.DataFrame:
        source, target = (pd.Categorical.from_codes(codes, states) for codes in walked[3:5])
        values = walked.start, walked.stop, source, target, walked.since
        made = dict(zip(COLUMNS, values, strict=True))
        return self.with_columns(walked.who, {**made, **(more or {})})


def means_death(state: Hashable) -> bool:
    return bool(re.match(r"(dead|death|died|deceased)(?![a-z])", str(state), re.IGNORECASE))


def allowed_moves(
    states: Sequence[Hashable], transitions: Transitions | None, deaths: Collection[Hashable]
) -> Mask:
    """By default to any later state or to a death, and never out of a death."""
    if states[0] in states[1:]:
        raise ValueError(f"{states[0]!r} is the initial state, so it has no time of its own.")
    if transitions is None:
        dead = np.array([state in deaths for state in states])
        return (~np.tri(len(states), dtype=bool) | dead) & ~dead[:, None]
    named = list(states)
    pairs = read_transitions(transitions, named)
    if len(named) > len(states):
        raise ValueError(f"transitions names {named[len(states)]!r}, which has no time.")
    return move_matrix(pairs, len(states))


def walk(
    reached: Sequence[Floats],
    allowed: Mask,
    span: tuple[Floats, Floats],
    states: Sequence[Hashable],
    people: People,
    report: Report,
    origin: Floats | float = 0.0,
    prevalent_at_entry: bool = False,
) -> Walked:
    """By the earliest move that is allowed. ``reached`` is NaN where a state never was.

    An event at entry is a move, unless ``prevalent_at_entry`` makes it part of the past.
    """
    (first, last), size = span, len(people.ids)
    when = np.column_stack([np.full(size, np.nan), *reached])
    when[np.isnan(when)] = np.inf
    # Of two moves at one time, that into a state without an exit comes last.
    final = allowed.sum(axis=1) == 0
    rank, ended = np.argsort(final, kind="stable"), np.full(size, np.inf)
    who, state, since = np.arange(size), np.zeros(size, dtype=int), np.full(size, -np.inf)
    pieces, before = [], np.zeros(len(states), dtype=int)
    while len(who):
        options = np.where(allowed[state] & (when[who] >= since[:, None]), when[who], np.inf)
        target = rank[options[:, rank].argmin(axis=1)]
        time = options[np.arange(len(who)), target]
        moves = np.isfinite(time)
        start, stop = np.maximum(since, first[who]), np.where(moves, time, last[who])
        past = prevalent_at_entry & (stop == first[who]) & ~final[target]
        seen = (stop > start) | (moves & (stop == start) & ~past)
        entered = np.where(state > 0, since, np.broadcast_to(origin, size)[who])
        own = who, start, stop, state, np.where(moves, target, -1), entered
        pieces.append([column[seen] for column in own])
        before += np.bincount(target[moves & ~seen], minlength=len(states))
        when[who[moves], target[moves]] = np.inf
        ended[who[moves & final[target]]] = time[moves & final[target]]
        goes_on = moves & ~final[target]
        who, state, since = who[goes_on], target[goes_on], time[goes_on]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    walked = Walked(*(column[order] for column in columns))

    unseen = np.bincount(walked.who, minlength=size) == 0
    report.kept(size - unseen.sum(), "people")
    report.ignored(unseen.sum(), "people with no time at risk")
    for k, name in enumerate(states[1:], start=1):
        report.kept((walked.target == k).sum(), f"moves to {name}")
        report.moved(before[k] * ~final[k], f"{name} by entry, which sets the state at entry")
        left = np.isfinite(when[:, k])
        late = left & (when[:, k] >= ended)
        report.ignored(late.sum(), f"{name} at or after a state that has no exit", True)
        report.ignored((left & ~late).sum(), f"{name} in a state from which it is not a move", True)
    if unseen.any():
        rows = describe_rows(unseen, people.table.index)
        warn(f"Left out {rows} with no time at risk, as for a death before entry.", DataWarning)
    return walked
