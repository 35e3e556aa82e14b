"""Following people from state to state, given when each first reached each."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._cells import clean_cells
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import describe_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.responses._endings import depends_on_death
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import DOUBLE_PRECISION_NOISE
from semicompreg.data.samples._sequence import Transitions, read_transitions

SPELL_COLUMNS = ["start", "stop", "from_state", "to_state", "entered"]


class WalkedSpells(NamedTuple):
    """Spells in the order of their people, and of time. A ``target`` of -1 is no move."""

    person: Ints
    start: Floats
    stop: Floats
    source: Ints
    target: Ints
    #: When the person came into the state ``source``.
    entered: Floats

    def take(self, rows: Ints | Mask) -> "WalkedSpells":
        return WalkedSpells(*(column[rows] for column in self))


class EntryAndEnd(NamedTuple):
    """When each person's follow-up begins and ends."""

    entry: Floats
    end: Floats


class People(NamedTuple):
    """A table with one row for each person, and their ids."""

    table: Table
    ids: pd.Index
    #: The ids in the form in which they are matched.
    labels: pd.Series
    #: The column of the ids; None for the index.
    id_column: Hashable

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
        id_column = None if id is None else table.columns.spelling(id)
        return cls(table=table, ids=ids, labels=labels, id_column=id_column)

    def with_columns(
        self, person: Ints, new_columns: Mapping[str, object], replaced: Collection[str] = ()
    ) -> pd.DataFrame:
        """A row for each of ``person``, with the id, the new columns and the table's others.

        The table's ``replaced`` columns are left out.
        """
        names = self.table.columns
        left_out = [self.id_column, *replaced]
        clashes = [name for name in ("id", *new_columns) if name in names and name not in left_out]
        if clashes:
            may_be_the_id = clashes == ["id"] and self.id_column is None
            cure = "Rename it, or give id='id'." if may_be_the_id else "Rename them."
            raise DataError(f"The data already have the columns {clashes}. {cure}")
        columns: dict[Any, object] = {"id": self.ids.take(person), **new_columns}
        for given, name in zip(names.given, names, strict=True):
            if name not in left_out:
                columns[given] = self.table[given].array.take(person)
        return pd.DataFrame(columns)

    def frame_of_spells(
        self,
        spells: WalkedSpells,
        states: Sequence[Hashable],
        covariates: Mapping[str, object] | None = None,
    ) -> pd.DataFrame:
        """The table that a builder returns, with any ``covariates`` that change between spells."""
        columns = {
            "start": spells.start,
            "stop": spells.stop,
            "from_state": pd.Categorical.from_codes(spells.source, states),
            "to_state": pd.Categorical.from_codes(spells.target, states),
            "entered": spells.entered,
        }
        return self.with_columns(spells.person, {**columns, **(covariates or {})})


def allowed_moves(
    states: Sequence[Hashable], transitions: Transitions | None, deaths: Collection[Hashable]
) -> Mask:
    """The matrix of the moves that are allowed, from the state of a row to that of a column.

    By default they are those to any later state or to a death, and none out of a death.
    """
    if states[0] in states[1:]:
        raise ValueError(f"{states[0]!r} is the initial state, so it has no time of its own.")
    if transitions is None:
        dead = np.array([state in deaths for state in states])
        return (~np.tri(len(states), dtype=bool) | dead) & ~dead[:, None]
    named = list(states)  # Reading the transitions appends any other state that they name.
    pairs = read_transitions(transitions, named)
    if len(named) > len(states):
        raise ValueError(f"transitions names {named[len(states)]!r}, which has no time.")
    return StateGraph.of(states, pairs).moves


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
    report.ignore_late(
        count=(reached > until).sum(),
        among=(~np.isnan(reached)).sum(),
        what=f"{name} after the end of follow-up for it",
        likely_cause="followed_until may be in another unit, or the last visit before a diagnosis.",
        tolerated=0.1,  # Such records contradict what followed_until says.
    )
    return np.where(reached > until, np.nan, reached)


def walk(
    reached: Sequence[Floats],
    *,
    states: Sequence[Hashable],
    allowed: Mask,
    follow_up: EntryAndEnd,
    followed_until: FollowedUntil,
    people: People,
    report: RegistryReport,
    origin: Floats | float = 0.0,
    prevalent_at_entry: bool = False,
) -> WalkedSpells:
    """Everyone's spells, if each always makes the earliest move that is allowed.

    ``reached`` has the times of each state but the first, with NaN where it was never reached.
    An event at entry is a move, unless ``prevalent_at_entry`` makes it part of the past.
    Follow-up ends once someone could make a move that is no longer followed, since their state
    is not known from then on.
    """
    walker = _Walker(reached, states, allowed, follow_up, followed_until)
    spells = walker.spells(origin, prevalent_at_entry)
    walker.check_shortened_follow_up(people.table.index, report)

    never_at_risk = np.bincount(spells.person, minlength=len(people.ids)) == 0
    report.kept((~never_at_risk).sum(), "people")
    report.ignored(never_at_risk.sum(), "people with no time at risk")
    walker.report_events(spells, report)
    if never_at_risk.any():
        rows = describe_rows(never_at_risk, people.table.index)
        warn(f"Left out {rows} with no time at risk, as for a death before entry.", DataWarning)
    return spells


class _Walker:
    """Takes everyone through their states, and keeps track of what became of each event."""

    def __init__(
        self,
        reached: Sequence[Floats],
        states: Sequence[Hashable],
        allowed: Mask,
        follow_up: EntryAndEnd,
        followed_until: FollowedUntil,
    ) -> None:
        self._states = states
        self._allowed = allowed
        self._absorbing = allowed.sum(axis=1) == 0
        self._follow_up = follow_up
        self._refusal = followed_until.refusal
        n_people = len(follow_up.entry)
        #: By person and state: when it was first reached, or infinity.
        self._recorded = np.column_stack([np.full(n_people, np.nan), *reached])
        self._recorded[np.isnan(self._recorded)] = np.inf
        #: The recorded times that have not yet become a move.
        self._unused = self._recorded.copy()
        #: By state: when its records end, for those who were not seen to reach it.
        self._records_end: dict[int, Floats] = {}
        for name, times in followed_until.times.items():
            k = states.index(name)
            self._records_end[k] = np.where(np.isfinite(self._recorded[:, k]), np.nan, times)
        #: By person and state: whether follow-up ended because the records of that state did.
        self._shortened = np.zeros((n_people, len(states)), dtype=bool)
        self._absorbed_at = np.full(n_people, np.inf)
        self._moves_by_entry = np.zeros(len(states), dtype=int)

    def spells(self, origin: Floats | float, prevalent_at_entry: bool) -> WalkedSpells:
        """Make everyone's first move, then the second of those who go on, and so on."""
        entry, end = self._follow_up
        person = np.arange(len(entry))
        state = np.zeros(len(entry), dtype=int)
        since = np.full(len(entry), -np.inf)
        rounds = []
        while len(person):
            target, time = self._next_move(person, state, since)
            moves = np.isfinite(time)
            start = np.maximum(since, entry[person])
            stop = np.where(moves, time, end[person])
            for k, records_end in self._records_end.items():
                last_known = np.maximum(records_end[person], since)
                unknown = self._allowed[state, k] & (
                    stop - last_known > DOUBLE_PRECISION_NOISE * abs(stop)
                )
                self._shortened[person[unknown], k] = True
                stop = np.where(unknown, last_known, stop)
                moves &= ~unknown

            prevalent = prevalent_at_entry & (stop == entry[person]) & ~self._absorbing[target]
            observed = (stop > start) | (moves & (stop == start) & ~prevalent)
            observed |= ~moves & (stop == start) & (entry[person] == end[person])
            spells = WalkedSpells(
                person=person,
                start=start,
                stop=stop,
                source=state,
                target=np.where(moves, target, -1),
                entered=np.where(state > 0, since, np.broadcast_to(origin, len(entry))[person]),
            )
            rounds.append(spells.take(observed))

            by_entry = moves & ~observed
            self._moves_by_entry += np.bincount(target[by_entry], minlength=len(self._states))
            self._unused[person[moves], target[moves]] = np.inf
            absorbed = moves & self._absorbing[target]
            self._absorbed_at[person[absorbed]] = time[absorbed]
            goes_on = moves & ~absorbed
            person = person[goes_on]
            state = target[goes_on]
            since = time[goes_on]
        spells = WalkedSpells(*(np.concatenate(column) for column in zip(*rounds, strict=True)))
        spells = spells.take(np.argsort(spells.person, kind="stable"))
        return _without_empty_spells(spells, entry)

    def _next_move(self, person: Ints, state: Ints, since: Floats) -> tuple[Ints, Floats]:
        """The target and the time of each person's earliest move, which is infinite for none."""
        times = self._unused[person]
        times = np.where(self._allowed[state] & (times >= since[:, None]), times, np.inf)
        # Of two moves at one time, that into an absorbing state comes last.
        precedence = np.argsort(self._absorbing, kind="stable")
        target = precedence[times[:, precedence].argmin(axis=1)]
        return target, times[np.arange(len(person)), target]

    def check_shortened_follow_up(self, index: pd.Index, report: RegistryReport) -> None:
        """Report follow-up that ended with the records of a state, or refuse it."""
        for k, records_end in self._records_end.items():
            name = self._states[k]
            shortened = self._shortened[:, k]
            if self._refusal is not None:
                problem = f"Follow-up for {name!r} ends while they are still at risk of it"
                refuse_rows(shortened, index, problem, self._refusal)
            deaths = self._absorbing & (np.arange(len(self._states)) != k)
            death = self._recorded[:, deaths].min(axis=1, initial=np.inf)
            cut = np.where(shortened, records_end, np.nan)
            if _cut_before_death(self._recorded[:, k], cut, death, self._follow_up):
                refuse_rows(
                    shortened & np.isfinite(death),
                    index,
                    f"Follow-up for {name!r} ends before death, and much more shortly before it "
                    "than by chance,",
                    "That happens if it ends at the last visit. To end all follow-up there would "
                    "lose those deaths. If they count as deaths without that state, set its time "
                    "to that of the death. Otherwise use Surv3, as from surv3_from_tables.",
                )
            report.moved(shortened.sum(), f"ends of follow-up, to where that for {name} ended")

    def report_events(self, spells: WalkedSpells, report: RegistryReport) -> None:
        """Count, for each state, the events that became moves, and why the others did not."""
        shortened = self._shortened.any(axis=1)
        for k, name in enumerate(self._states[1:], start=1):
            report.kept((spells.target == k).sum(), f"moves to {name}")
            if not self._absorbing[k]:
                report.moved(
                    self._moves_by_entry[k], f"{name} by entry, which sets the state at entry"
                )
            unused = np.isfinite(self._unused[:, k])
            report.ignored(
                (unused & shortened).sum(), f"{name} after follow-up for another state had ended"
            )
            unused &= ~shortened
            late = unused & (self._unused[:, k] >= self._absorbed_at)
            report.ignored(
                late.sum(), f"{name} at or after a state that has no exit", surprising=True
            )
            report.ignored(
                (unused & ~late).sum(),
                f"{name} in a state from which it is not a move",
                surprising=True,
            )


def _cut_before_death(onset: Floats, cut: Floats, death: Floats, follow_up: EntryAndEnd) -> bool:
    """Whether follow-up for a state is ``cut`` because death is near. NaN is no cut."""
    entry = follow_up.entry
    exit_ = np.minimum(follow_up.end, death)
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


def _without_empty_spells(spells: WalkedSpells, entry: Floats) -> WalkedSpells:
    """Leave out the spells that have no length and end in no move.

    If someone has a move at entry, those censored at entry keep their spell. They were at risk of
    such a move, and leaving them out would depend on the outcome.
    """
    instant = spells.stop == spells.start
    empty = instant & (spells.target < 0)
    moves_at_entry = instant & ~empty & (spells.start == entry[spells.person])
    if moves_at_entry.any():
        empty &= np.bincount(spells.person)[spells.person] > 1
    return spells.take(~empty)
