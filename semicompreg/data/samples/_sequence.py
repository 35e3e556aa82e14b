"""Putting each subject's spells in order, and checking that they form one history."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._states import Pair, StateGraph, transition_name
from semicompreg._util._exceptions import DataError, suggest
from semicompreg._util._notes import (
    Aside,
    Message,
    Note,
)
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._status import Meaning, meaning_of, state_label
from semicompreg.data.frames._text import Names, clean_label
from semicompreg.data.responses._recording import FindUnit, Recorded
from semicompreg.data.responses._spell import Spell, SpellRows
from semicompreg.data.responses._ties import describe_censored_at_entry, describe_shift
from semicompreg.data.samples._groups import BySubject, Groups

#: Pairs of states, names such as "a_to_b", or each state's target or targets.
Transitions = Iterable[Iterable[Hashable]] | Mapping[Any, object]


def read_transitions(transitions: Iterable[Any], states: list[Hashable]) -> list[Pair]:
    """The transitions as pairs of positions in ``states``, which any new states join.

    They may be given as pairs, as names such as "a_to_b", or as a dict of targets.
    """
    if isinstance(transitions, Mapping):
        transitions = [
            (source, target)
            for source, targets in transitions.items()
            for target in (targets if isinstance(targets, list | tuple | set) else [targets])
        ]
    names = {transition_name(a, b): (a, b) for a in states for b in states if a != b}
    pairs = []
    for transition in transitions:
        if isinstance(transition, str | bytes):
            text = clean_label(transition) if isinstance(transition, bytes) else transition
            transition = Names(names).as_given(text)
        if isinstance(transition, str) and transition not in names:
            hint = suggest(transition, names)
            raise ValueError(f"{transition!r} joins no two of the states {states}.{hint}")
        ends = [
            state_label(end)
            for end in (names[transition] if isinstance(transition, str) else transition)
        ]
        by_text = {str(state): state for state in states}
        ends = [by_text.get(str(end), Names(states).as_given(end)) for end in ends]
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError(
                f"A transition is a pair of different states; got {transition!r}. Give pairs, or "
                "each state's targets as in {1: [2, 3], 2: [3]}, and not a matrix."
            )
        states += [end for end in ends if end not in states]
        pairs.append((states.index(ends[0]), states.index(ends[1])))
    if not pairs or len(set(pairs)) < len(pairs):
        raise ValueError("transitions must list at least one transition, and none twice.")
    return pairs


def seen_transitions(rows: SpellRows, size: int) -> list[Pair]:
    moved = np.flatnonzero((rows.target >= 0) & (rows.source >= 0))
    codes = np.flatnonzero(np.bincount(rows.source[moved] * size + rows.target[moved]))
    if not len(codes):
        raise DataError("No spell ends in a move to another state, so there is nothing to fit.")
    return [divmod(int(code), size) for code in codes]


def read_graph(
    response: Spell, transitions: Transitions | None, censored: object
) -> tuple[Spell, list[Hashable], list[Pair]]:
    """The response with its censoring read, its states, and each transition's two of them."""
    states = list(response._states)
    pairs = [] if transitions is None else read_transitions(transitions, states)
    ends = [(states[source], states[target]) for source, target in pairs]
    spells = response._censored(censored, [target for _, target in ends])
    states = list(spells._states)
    if transitions is None:
        return spells, states, seen_transitions(spells._histories, len(states))
    return spells, states, read_transitions(ends, states)


def in_time_order(subject: Ints, entry: Floats, exit_: Floats) -> Ints:
    """The order by subject, entry and exit. It is quick if each subject's rows are in order."""
    order = np.argsort(subject, kind="stable")
    if ((np.diff(entry[order]) > 0) | (np.diff(subject[order]) > 0)).all():
        return order
    return np.lexsort((exit_, entry, subject))


class Sequence(BySubject):
    """The rows of all subjects, each subject's in order of time."""

    def __init__(
        self, rows: SpellRows, subjects: Groups, states: list[Hashable], noise: float
    ) -> None:
        self._subjects = subjects
        self._states = states
        self._noise = noise
        self.order = in_time_order(subjects.codes, rows.entry, rows.exit)
        self.subject = subjects.codes[self.order]
        self.follows = np.append(False, self.subject[1:] == self.subject[:-1])
        ordered = rows.take(self.order)
        before = np.roll(ordered.exit, 1)
        joins = self.follows & (np.abs(ordered.entry - before) <= noise * before)
        entry = np.where(joins, before, ordered.entry)
        self.rows = replace(
            ordered, entry=entry, exit=np.where(ordered.exit == ordered.entry, entry, ordered.exit)
        )
        self._chain_instants()

    def _chain_instants(self) -> None:
        """Put several moves at one time in order, which only their states can show."""
        rows = self.rows
        instant = rows.exit == rows.entry
        same_time = self.follows & (rows.entry == np.roll(rows.entry, 1))
        runs_on = instant & np.roll(instant, 1) & same_time
        shuffle = np.arange(len(instant))
        for first in np.flatnonzero(np.roll(runs_on, -1) & ~runs_on):
            left = [first]
            while left[-1] + 1 < len(instant) and runs_on[left[-1] + 1]:
                left.append(left[-1] + 1)
            if self.follows[first]:
                state = self._ends_in()[first - 1]
            else:
                state = next((s for s in rows.source[left] if s not in rows.target[left]), -1)
            for place in range(first, first + len(left)):
                shuffle[place] = next((j for j in left if rows.source[j] == state), left[0])
                left.remove(shuffle[place])
                state = rows.target[shuffle[place]]
        if runs_on.any():
            self.order, self.rows = self.order[shuffle], rows.take(shuffle)

    def _ends_in(self) -> Ints:
        """The state in which each row ends."""
        return np.where(self.rows.target < 0, self.rows.source, self.rows.target)

    def check(self, pairs: list[Pair]) -> None:
        """Refuse rows that do not form one history of these transitions."""
        rows, states = self.rows, self._states
        allowed = StateGraph.of(states, pairs).moves
        final = ~allowed.any(axis=1) | np.array([meaning_of(s) is Meaning.DEAD for s in states])
        previous = np.roll(self._ends_in(), 1)
        self.refuse(
            self.follows & (rows.entry < np.roll(rows.exit, 1)),
            "Spells overlap",
            "Each must start at or after the stop of the one before. Check for repeated rows.",
        )
        banned = (rows.target >= 0) & ~allowed[rows.source, rows.target]
        if banned.any():
            j = banned.argmax()
            name = transition_name(states[rows.source[j]], states[rows.target[j]])
            self.refuse(
                banned,
                f"A transition that is not allowed, such as {name}, occurs",
                "List it in transitions=, or correct these rows.",
            )
        for after in (self.follows & final[previous], final[rows.source]):
            if after.any():
                j = after.argmax()
                state = states[rows.source[j] if final[rows.source[j]] else previous[j]]
                self.refuse(
                    after,
                    f"There is a row after {state!r}, a state that no one leaves,",
                    "Remove such rows, or list a transition out of it in transitions=.",
                )
        self.refuse(
            self.follows & (rows.source != previous),
            "A row begins in another state than the row before it ended in",
            "Add the missing transition, or correct to_state.",
        )

    @property
    def gaps(self) -> Mask:
        return self.follows & (self.rows.entry > np.roll(self.rows.exit, 1))

    def separate_ties(self, shift: float | None, find_unit: FindUnit) -> list[Message]:
        """Give each move at the time of the last, or of entry, a spell; and say what was moved."""
        rows = self.rows
        instant = rows.exit == rows.entry
        unit = find_unit(self._recorded, bool(instant.any())) if shift is None else None
        if not instant.any() or (shift is None and unit is None):
            return []
        if shift == 0:
            cure = "tie_shift=0 refuses ties. Correct the times, or leave tie_shift out."
            self.refuse(instant, "A move is at entry, or at the time of another,", cure)
        joined = self.follows & ~self.gaps
        # A chain is a row and the instant rows that follow it at once.
        chain = np.cumsum(~(instant & joined)) - 1
        head = np.flatnonzero(~(instant & joined))[chain]
        size = np.bincount(chain)[chain]
        place = np.arange(len(chain)) - head
        last = ~np.append(joined[1:], False)[head + size - 1]
        if unit is not None:
            shifts = unit.shifts(self._room(head, head + size))
            shift = unit.length / 2
            source = describe_shift(unit.source, shifts[instant], shift)
            # Months differ in length, so two moves may all but meet.
            margin = np.where(instant, 0.0, shifts / 2)[1:]
        else:
            shifts = np.full(len(chain), shift)
            source = "tie_shift"
            margin = np.zeros(1)
        later = shifts * (place + 1) / np.where(last & (size == 2), 1, size)
        earlier = shifts * (size - 1 - place) / np.maximum(size - 1, 1)
        exit_ = rows.exit + np.where(instant[head], later, -earlier)
        # A move put later can meet the next one put earlier. Then it goes half as far.
        close = exit_[1:] <= exit_[:-1] * (1 + self._noise) + margin
        meets = np.append(joined[1:] & close, False)
        exit_ = np.where(np.isin(chain, chain[meets]) & instant[head], rows.exit + later / 2, exit_)
        entry = np.where(joined, np.roll(exit_, 1), rows.entry)
        self.refuse(
            (exit_ <= entry) | (self.follows & (entry < np.roll(exit_, 1))),
            f"A shift of {shift:g} cannot separate the tied times and keep their order",
            "Give a smaller tie_shift, or leave it out.",
        )
        self.rows = replace(rows, entry=entry, exit=exit_)
        notes: list[Message] = []
        if (moves := instant & (rows.target >= 0)).any():
            notes.append(
                Note(
                    "A move is at entry, or at the time of another, for ",
                    self.count_subjects(moves),
                    f". They were separated by up to {shift:g} ",
                    Aside(source),
                    ".",
                )
            )
        if (censored := instant & (rows.target < 0)).any():
            notes.append(describe_censored_at_entry("for", self.count_subjects(censored)))
        return notes

    def _recorded(self) -> Recorded:
        rows = self.rows
        first = ~self.follows
        # A row that is cut only to let a covariate change says nothing of the unit.
        ends = np.flatnonzero((rows.target >= 0) | np.append(first[1:], True))
        again = np.append(False, np.diff(self.subject[ends]) == 0)
        entry = rows.entry[first][np.cumsum(first) - 1]
        stays = rows.exit[ends] - np.where(again, np.roll(rows.exit[ends], 1), entry[ends])
        durations = [stays, rows.exit[ends][stays > 0], stays[again]]
        return np.append(rows.entry, rows.exit), durations, self._noise

    def _room(self, head: Ints, after: Ints) -> Floats:
        """The time that is free around each row's chain of tied moves.

        ``head`` is the first row of each row's chain, and ``after`` the row that follows the chain.
        """
        rows = self.rows
        first = ~self.follows
        length = rows.exit - rows.entry
        free = np.where(self.gaps, (rows.entry - np.roll(rows.exit, 1)) / 2, length)
        ahead = np.append(np.where(first, np.inf, free), np.inf)[after]
        return np.where(length[head] > 0, length[head], ahead)

    def finished(self, entered: Floats, original: Mask) -> SpellRows:
        """The rows in the order they came in, with when each state was entered.

        For a subject's first state that is ``entered``; else 0 from the origin, or in one of the
        ``original`` states, which no transition leads into.
        """
        rows = self.rows
        known = np.where((rows.entry == 0) | original[rows.source], 0.0, np.nan)
        first = np.where(np.isnan(entered[self.order]), known, entered[self.order])
        late = ~self.follows & (first > rows.entry)
        self.refuse(late, "entered is later than the first start", "Correct it.")
        new = ~self.follows | (np.roll(rows.target, 1) >= 0)
        since = np.where(self.follows, np.roll(rows.exit, 1), first)[new][np.cumsum(new) - 1]
        return replace(rows, since=since).take(np.argsort(self.order))


def subjects_of(ids: pd.Series | None, index: pd.Index) -> Groups:
    return Groups(np.arange(len(index)), index) if ids is None else Groups.of(ids, "id")
