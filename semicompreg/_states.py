"""States, the transitions between them, and each transition's clock."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from semicompreg._util._types import Mask

#: A transition, as the numbers of the state that it leaves and of the state that it enters.
Pair = tuple[int, int]

#: The states of illness and death. Death is split, so that its two causes can be told apart.
STATES = ["healthy", "ill", "dead_without_illness", "dead_after_illness"]
HEALTHY, ILL, DEAD_WITHOUT_ILLNESS, DEAD_AFTER_ILLNESS = range(4)
#: Its transitions: healthy to ill, healthy to dead, and ill to dead.
H1, H2, H3 = range(3)
#: The states that count towards each of their cumulative incidences.
INCIDENCES = {
    "illness": [ILL, DEAD_AFTER_ILLNESS],
    "death_without_illness": [DEAD_WITHOUT_ILLNESS],
    "death_after_illness": [DEAD_AFTER_ILLNESS],
    "death": [DEAD_WITHOUT_ILLNESS, DEAD_AFTER_ILLNESS],
}
#: The state in which everyone begins, in plain survival and in competing risks.
EVENT_FREE = "event_free"


def transition_name(source: Hashable, target: Hashable) -> str:
    return f"{source}_to_{target}"


@dataclass(frozen=True, kw_only=True)
class StateGraph:
    """States and transitions are numbered by their places in these lists."""

    #: The states' labels.
    states: Sequence[Hashable]
    #: For each transition: its two states, its name, and whether its time is that in the state.
    pairs: Sequence[Pair]
    names: Sequence[str]
    resets: Sequence[bool]
    #: Events that have names, each with the states of those who have had it.
    events: Mapping[str, Sequence[int]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, states: Sequence[Hashable], pairs: Sequence[Pair], resets: Sequence[bool] | None = None
    ) -> Self:
        """The graph of a user's own states. By default every clock runs from the origin."""
        return cls(
            states=states,
            pairs=[(source, target) for source, target in pairs],
            names=[transition_name(states[source], states[target]) for source, target in pairs],
            resets=[False] * len(pairs) if resets is None else resets,
        )

    @classmethod
    def of_illness_and_death(cls, markov: bool = True) -> Self:
        return cls(
            states=STATES,
            pairs=[(HEALTHY, ILL), (HEALTHY, DEAD_WITHOUT_ILLNESS), (ILL, DEAD_AFTER_ILLNESS)],
            names=["h1", "h2", "h3"],
            resets=[False, False, not markov],
            events=INCIDENCES,
        )

    @property
    def is_illness_and_death(self) -> bool:
        """Whether the states are the package's four, and not labels from the user's data."""
        return self.events == INCIDENCES

    @property
    def is_plain_survival(self) -> bool:
        """Whether every transition leaves the one state of ``Surv``."""
        return all(self.states[source] == EVENT_FREE for source, _ in self.pairs)

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def transitions(self) -> dict[str, Pair]:
        return dict(zip(self.names, self.pairs, strict=True))

    @property
    def ends(self) -> dict[str, tuple[Hashable, Hashable]]:
        """The labels of each transition's two states."""
        return {
            name: (self.states[source], self.states[target])
            for name, (source, target) in self.transitions.items()
        }

    @property
    def resetting(self) -> list[str]:
        """The names of the transitions whose time is that in the state."""
        return [name for name, resets in zip(self.names, self.resets, strict=True) if resets]

    @property
    def moves(self) -> Mask:
        """States x states: whether a transition leads from the one to the other."""
        moves = np.zeros((self.size, self.size), dtype=bool)
        for source, target in self.pairs:
            moves[source, target] = True
        return moves

    @property
    def reach(self) -> Mask:
        """States x states: whether the second can follow the first, or is the same."""
        return np.linalg.matrix_power(self.moves | np.eye(self.size, dtype=bool), self.size)

    @property
    def final(self) -> Mask:
        """For each state, whether no one leaves it."""
        return self.moves.sum(axis=1) == 0

    @property
    def living(self) -> list[int]:
        """The states that can be left."""
        return np.flatnonzero(~self.final).tolist()

    @property
    def default_state(self) -> int | None:
        """The one state that no transition leads into, or else the one called healthy."""
        original = [state for state in self.living if not self.sources(state)]
        if len(original) == 1:
            return original[0]
        if "healthy" in self.states:
            return list(self.states).index("healthy")
        return None

    def exits(self, state: int) -> list[int]:
        """The transitions out of a state."""
        return [k for k, (source, _) in enumerate(self.pairs) if source == state]

    def sources(self, state: int) -> list[int]:
        """The states from which a transition leads into this one."""
        return list(dict.fromkeys(source for source, target in self.pairs if target == state))

    def has_one_way_in(self, state: int) -> bool:
        """Whether the state is reached only by one move, from a state that is never entered."""
        sources = self.sources(state)
        return len(sources) == 1 and not self.sources(sources[0])

    def reachable(self, state: int, end: int | None = None) -> set[int]:
        """The state itself, and those that it leads to without passing through ``end``."""
        reached = {state}
        for _ in range(self.size):
            reached |= {target for source, target in self.pairs if source in reached - {end}}
        return reached

    def repeated(self, periods: int) -> Self:
        """The graph with a copy of each transition for each of some periods of time."""
        return replace(
            self,
            pairs=[*self.pairs] * periods,
            names=[*self.names] * periods,
            resets=[*self.resets] * periods,
        )
