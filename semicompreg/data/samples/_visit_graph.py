"""The states of a model of visits, what each row may say of them, and how they can be reached."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._states import Pair, StateGraph
from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Ints, Mask
from semicompreg.data.frames._rows import first_few, listed
from semicompreg.data.frames._status import state_label, state_text
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._panel import Panel
from semicompreg.data.samples._sequence import Transitions, read_transitions


@dataclass(frozen=True)
class VisitGraph:
    """A *code* is what a row says: the number of a state or, beyond those, of a set of states."""

    states: list[Hashable]
    pairs: list[Pair]
    #: The states whose times of entry are known.
    exact: list[int]
    #: Each set's label, and its states.
    sets: list[tuple[Hashable, list[int]]]

    @classmethod
    def read(
        cls, response: Panel, transitions: Transitions | None, exact: object, censored: object
    ) -> tuple[Self, Ints]:
        """The graph, and each row's code, which is -1 where its state is missing."""
        if transitions is None:
            raise ValueError(
                "Panel needs transitions=, the moves that can happen in an instant. Two visits do "
                "not show the way from one state to the other."
            )
        given_sets = censored if isinstance(censored, Mapping) else dict.fromkeys(listed(censored))
        texts = {state_text(label): label for label in given_sets}
        transitions = transitions if isinstance(transitions, Mapping) else list(transitions)
        # A code such as "alive" turns a column of numbered states into text. They stay numbers.
        named: list[Hashable] = []
        by_name = any(isinstance(transition, str | bytes) for transition in transitions)
        if isinstance(transitions, Mapping) or not by_name:
            read_transitions(transitions, named)
        numbers: dict[Hashable, int] = {str(s): s for s in named if isinstance(s, int)}
        numbers |= {f"{text}.0": state for text, state in numbers.items()}
        labels = [numbers.get(label, label) for label in response._labels]
        seen_states = [label for label in dict.fromkeys(labels) if state_text(label) not in texts]
        ends = [
            (seen_states[a], seen_states[b]) for a, b in read_transitions(transitions, seen_states)
        ]
        states = list(dict.fromkeys([*(a for a, _ in ends), *(b for _, b in ends)]))
        if all(isinstance(state, int) for state in states):
            states.sort(key=lambda state: int(str(state)))
        if in_both := [state for state in states if state_text(state) in texts]:
            raise ValueError(f"{in_both[0]!r} is in censored=, and also a state in transitions=.")
        if unknown := [label for label in seen_states if label not in states]:
            raise DataError(
                f"{response._names[1]} has {first_few(unknown)}, which transitions= does not name. "
                f"If it stands for one of several states, give censored={{{unknown[0]!r}: [...]}}."
            )
        pairs = read_transitions(ends, states)
        living = sorted({source for source, _ in pairs})
        sets = [
            (
                state_label(label),
                living if members is None else numbers_of(members, states, "censored"),
            )
            for label, members in given_sets.items()
        ]
        known = {state_text(label): j for j, label in enumerate([*states, *given_sets])}
        if absent := texts.keys() - set(map(state_text, response._labels)):
            warn(
                f"No {response._names[1]} is {', '.join(sorted(absent))}, so that part of "
                f"censored= has no effect. Its values are {first_few(response._labels, 10)}.",
                DataWarning,
            )
        if not all(members for _, members in sets):
            raise ValueError("Each code in censored= must stand for at least one state.")
        codes = np.array([*(known[state_text(label)] for label in labels), -1])
        graph = cls(states, pairs, read_exact(exact, states, pairs), sets)
        graph._refuse_unseen_returns()
        return graph, codes[response._codes]

    def _refuse_unseen_returns(self) -> None:
        """Refuse an exact state that can be left unseen and entered again."""
        returns = (self.moves & ~self.is_exact) @ self.unseen_reach @ self.moves
        returning = np.flatnonzero(np.diag(returns) & self.is_exact)
        if len(returning):
            state = returning[0]
            raise ValueError(
                f"{self.states[state]!r} is in exact=, but it can be left unseen and entered "
                "again, so a row in it could be a visit or a new entry. Put the states that follow "
                "it in exact= too, or leave it out, or make each episode a state of its own."
            )

    @property
    def labels(self) -> list[Hashable]:
        """The label of each code."""
        return [*self.states, *(label for label, _ in self.sets)]

    @cached_property
    def members(self) -> Mask:
        """Codes x states: whether each code may stand for each state."""
        every = np.arange(len(self.states))
        return np.vstack(
            [every[:, None] == every, *(np.isin(every, states) for _, states in self.sets)]
        )

    @cached_property
    def moves(self) -> Mask:
        return StateGraph.of(self.states, self.pairs).moves

    @property
    def final(self) -> Mask:
        return self.moves.sum(axis=1) == 0

    @property
    def says_alive(self) -> Mask:
        """Of each code: whether it is a set of all the states that have an exit."""
        is_set = np.arange(len(self.members)) >= len(self.states)
        return is_set & self.members[:, ~self.final].all(axis=1)

    @property
    def names_some(self) -> Mask:
        """Of each code: whether it is any other set, and so says something of the state."""
        return (np.arange(len(self.members)) >= len(self.states)) & ~self.says_alive

    @property
    def is_exact(self) -> Mask:
        return np.isin(range(len(self.states)), self.exact)

    @cached_property
    def unseen_reach(self) -> Mask:
        """States x states: where one can be later, with no exact entry on the way."""
        size = len(self.states)
        return np.linalg.matrix_power(self.moves & ~self.is_exact | np.eye(size, dtype=bool), size)

    def last_states(self, target: Ints, enters: Mask) -> Mask:
        """Pairs of visits x states: where each can be just before its end."""
        before = self.members @ self.moves.T
        return np.where(enters[:, None], before[target], self.members[target])


def numbers_of(given: object, states: list[Hashable], option: str) -> list[int]:
    """The positions in ``states`` of the labels given in an option."""
    texts = list(map(state_text, states))
    numbers = set()
    for state in listed(given):
        text = state_text(Names(states).as_given(state_label(state)))
        if text not in texts:
            raise ValueError(f"{option}= has {state!r}, which is none of the states {states}.")
        numbers.add(texts.index(text))
    return sorted(numbers)


def read_exact(exact: object, states: list[Hashable], pairs: list[Pair]) -> list[int]:
    final = [state for j, state in enumerate(states) if all(source != j for source, _ in pairs)]
    if exact is None and final:
        raise ValueError(
            f"Say whether the time of entering {first_few(final)} is known, since the answer "
            f"depends on it. Give exact={final} if it is, as for a date of death, or exact=[] if "
            "it is only found at a visit."
        )
    return numbers_of(exact, states, "exact")
