"""Following people from state to state, given when each first reached each."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._cells import clean_cells
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import describe_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.responses._endings import depends_on_death
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import NOISE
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
    #: The ids in the form in which they are matched.
    labels: pd.Series
    #: The column of the ids; None for the index.
    column: Hashable

    @classmethod
    def of(cls, table: Table, id: str | None) -> Self:
        if not len(table.index):
            raise DataError("The table of people has no rows.")
        if id is None:
            ids = table.index.to_flat_index()
            labels = pd.Series(ids, index=table.index)
        else:
            ids = pd.Index(clean_cells(table[id], id, [])).to_flat_index()
            labels = read_labels(table[id], id)
            missing = labels.isna().to_numpy()
            refuse_rows(missing, table.index, f"{id} is missing", "Fill in or drop them.")
        refuse_rows(
            labels.duplicated(keep=False).to_numpy(),
            table.index,
            "The id is repeated",
            "Give each subject one row and label. Remove copies with drop_duplicates().",
        )
        column = None if id is None else table.columns.spelling(id)
        return cls(table=table, ids=ids, labels=labels, column=column)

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


class FollowedUntil(NamedTuple):
    """For some states, when each person was last looked at for them. NaN means to the end."""

    times: Mapping[Hashable, Floats]
    #: What to advise if someone is still at risk after that. Without it, their follow-up ends.
    refusal: str | None = None


def check_followed(followed_until: object, states: Collection[Hashable]) -> None:
    if followed_until is None:
        return
    if not isinstance(followed_until, Mapping) or not followed_until.keys() <= set(states):
        raise ValueError(
            f"followed_until must be a dict from some of the states {list(states)} to columns."
        )


def while_followed(
    reached: Floats, until: Floats, name: Hashable, report: RegistryReport
) -> Floats:
    """The times of a state, less any that were recorded after follow-up for it had ended."""
    report.too_late(
        count=(reached > until).sum(),
        among=(~np.isnan(reached)).sum(),
        what=f"{name} after the end of follow-up for it",
        likely_cause="followed_until may be in another unit, or the last visit before a diagnosis.",
        tolerated=0.1,  # Such records contradict what followed_until says.
    )
    return np.where(reached > until, np.nan, reached)


def walk(
    reached: Sequence[Floats],
    allowed: Mask,
    span: tuple[Floats, Floats],
    states: Sequence[Hashable],
    people: People,
    report: RegistryReport,
    followed: FollowedUntil,
    origin: Floats | float = 0.0,
    prevalent_at_entry: bool = False,
) -> Walked:
    """By the earliest move that is allowed. ``reached`` is NaN where a state never was.

    An event at entry is a move, unless ``prevalent_at_entry`` makes it part of the past.
    Follow-up ends once someone could make a move that is no longer ``followed``, since their state
    is not known from then on.
    """
    (first, last), size = span, len(people.ids)
    when = np.column_stack([np.full(size, np.nan), *reached])
    when[np.isnan(when)] = np.inf
    # Of two moves at one time, that into a state without an exit comes last.
    final = allowed.sum(axis=1) == 0
    rank, ended = np.argsort(final, kind="stable"), np.full(size, np.inf)
    who, state, since = np.arange(size), np.zeros(size, dtype=int), np.full(size, -np.inf)
    pieces, before = [], np.zeros(len(states), dtype=int)
    until = {
        states.index(name): np.where(np.isfinite(when[:, states.index(name)]), np.nan, times)
        for name, times in followed.times.items()
    }
    shortened = np.zeros((size, len(states)), dtype=bool)
    recorded = when.copy()
    while len(who):
        options = np.where(allowed[state] & (when[who] >= since[:, None]), when[who], np.inf)
        target = rank[options[:, rank].argmin(axis=1)]
        time = options[np.arange(len(who)), target]
        moves = np.isfinite(time)
        start, stop = np.maximum(since, first[who]), np.where(moves, time, last[who])
        for k, times in until.items():
            hidden = allowed[state, k] & (stop - np.maximum(times[who], since) > NOISE * abs(stop))
            shortened[who[hidden], k] = True
            stop, moves = np.where(hidden, np.maximum(times[who], since), stop), moves & ~hidden
        past = prevalent_at_entry & (stop == first[who]) & ~final[target]
        seen = (stop > start) | (moves & (stop == start) & ~past)
        seen |= ~moves & (stop == start) & (first[who] == last[who])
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
    walked = _without_idle_rows(Walked(*(column[order] for column in columns)), first)
    for k in until:
        problem = f"Follow-up for {states[k]!r} ends while they are still at risk of it"
        if followed.refusal is not None:
            refuse_rows(shortened[:, k], people.table.index, problem, followed.refusal)
        others = final & (np.arange(len(states)) != k)
        death = recorded[:, others].min(axis=1, initial=np.inf)
        cut = np.where(shortened[:, k], until[k], np.nan)
        if _cut_before_death(recorded[:, k], cut, death, span):
            refuse_rows(
                shortened[:, k] & np.isfinite(death),
                people.table.index,
                f"Follow-up for {states[k]!r} ends before death, and much more shortly before it "
                "than by chance,",
                "That happens if it ends at the last visit. To end all follow-up there would lose "
                "those deaths. If they count as deaths without that state, set its time to that "
                "of the death. Otherwise use Surv3, as from surv3_from_tables.",
            )
        what = f"ends of follow-up, to where that for {states[k]} ended"
        report.moved(shortened[:, k].sum(), what)

    unseen = np.bincount(walked.who, minlength=size) == 0
    report.kept(size - unseen.sum(), "people")
    report.ignored(unseen.sum(), "people with no time at risk")
    for k, name in enumerate(states[1:], start=1):
        report.kept((walked.target == k).sum(), f"moves to {name}")
        report.moved(before[k] * ~final[k], f"{name} by entry, which sets the state at entry")
        left = np.isfinite(when[:, k])
        unknown = left & shortened.any(axis=1)
        report.ignored(unknown.sum(), f"{name} after follow-up for another state had ended")
        left &= ~unknown
        late = left & (when[:, k] >= ended)
        report.ignored(late.sum(), f"{name} at or after a state that has no exit", True)
        report.ignored((left & ~late).sum(), f"{name} in a state from which it is not a move", True)
    if unseen.any():
        rows = describe_rows(unseen, people.table.index)
        warn(f"Left out {rows} with no time at risk, as for a death before entry.", DataWarning)
    return walked


def _cut_before_death(
    onset: Floats, cut: Floats, death: Floats, span: tuple[Floats, Floats]
) -> bool:
    """Whether follow-up for a state is ``cut`` because death is near. NaN is no cut."""
    entry, exit_ = span[0], np.minimum(span[1], death)
    healthy_until = np.minimum(onset, exit_)
    histories = Histories(
        entry=entry,
        last_healthy=np.fmin(cut, healthy_until),
        onset=healthy_until,
        ill=np.isfinite(onset),
        exit=exit_,
        dead=np.isfinite(death),
        lost=np.zeros(len(entry), dtype=bool),
    )
    histories = histories.take(histories.last_healthy >= entry)
    everyone = np.ones(len(histories.entry), dtype=bool)
    return depends_on_death(histories, counts=everyone.astype(float), groups=[everyone])


def _without_idle_rows(walked: Walked, entry: Floats) -> Walked:
    """Those censored at entry keep their row only if others have a move at entry.

    They were then at risk of such a move, and leaving them out would depend on the outcome.
    """
    instant = walked.stop == walked.start
    idle = instant & (walked.target < 0)
    if (instant & ~idle & (walked.start == entry[walked.who])).any():
        idle &= np.bincount(walked.who)[walked.who] > 1
    return Walked(*(column[~idle] for column in walked))
