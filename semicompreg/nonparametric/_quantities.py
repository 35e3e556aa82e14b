"""What each ``which=`` means without a model: the stays that bear on it, and the states to sum.

A quantity uses only the stays that can change it. So the incidence of an illness does not end with
the follow-up of the ill, and where it can be, overall survival is Kaplan and Meier's.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np

from semicompreg._states import ILL
from semicompreg._util._exceptions import check_choice
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Mask
from semicompreg.nonparametric._observed import Observed, Stays
from semicompreg.nonparametric._unseen import refuse_unknown_mix, while_known, with_onset_weights

Occupied = Literal[
    "state_probabilities",
    "time_in_state",
    "survival",
    "event_free_survival",
    "cumulative_incidence",
]


@dataclass(frozen=True)
class SummedStates:
    """Some columns of an estimate, each the sum of some states, and the stays that they rest on."""

    #: No stay begins before the start.
    seen: Observed
    #: The probabilities to start from; None for the observed mix.
    initial: Floats | None
    #: States x states: the moves that these stays can make.
    moves: Mask
    columns: dict[Hashable, Sequence[int]]

    @property
    def members(self) -> Mask:
        """Columns x states: which are summed."""
        states = range(len(self.moves))
        return np.array([np.isin(states, summed) for summed in self.columns.values()])

    @property
    def is_at_risk(self) -> Mask:
        """For each stay, whether it is in a state that the curves can reach and can leave."""
        size = len(self.moves)
        reached = np.ones(size, dtype=bool) if self.initial is None else self.initial > 0
        for _ in range(size):
            reached = reached | reached @ self.moves
        return (reached & self.moves.any(axis=1))[self.seen.stays.source]

    def with_columns(self, columns: dict[Hashable, Sequence[int]]) -> Self:
        return replace(self, columns=columns)

    def stopped_at(self, final: Mask) -> Self:
        """The process in which whoever reaches one of these states stays there."""
        stays, person = self.seen.stays, self.seen.person[self.seen.stays.subject]
        arrivals = np.where(np.append(final, False)[stays.target], stays.stop, np.inf)
        arrivals = np.where(final[stays.source], stays.start, arrivals)
        arrived = np.full(person.max() + 1, np.inf)
        np.minimum.at(arrived, person, arrivals)
        # One who is there from the first counts in the mix, and makes no move.
        is_there = final[stays.source] & (stays.start == arrived[person]) & opens(self.seen)
        stays = stays._replace(target=np.where(is_there, -1, stays.target))
        seen = replace(self.seen, stays=stays).take(is_there | (stays.start < arrived[person]))
        return replace(self, seen=seen, moves=self.moves & ~final[:, None])

    def only_state(self, needed_for: str) -> int:
        """The one state that everyone starts in."""
        if self.initial is not None:
            states = np.flatnonzero(self.initial)
        else:
            states = np.unique(self.seen.stays.source[opens(self.seen)])
        if len(states) > 1:
            names = ", ".join(repr(self.seen.states[j]) for j in states.tolist())
            raise ValueError(
                f"{needed_for} needs one state to start from, and there are several: {names}. "
                "Give state=."
            )
        return int(states[0])


def opens(seen: Observed) -> Mask:
    """For each stay, whether it is its subject's first."""
    person = seen.person[seen.stays.subject]
    first = np.full(len(seen.person), np.inf)
    np.minimum.at(first, person, seen.stays.start)
    return seen.stays.start == first[person]


def is_continued(seen: Observed) -> Mask:
    """For each stay, whether another of its subject's begins where it stops."""
    stays, person = seen.stays, seen.person[seen.stays.subject]
    continued = np.zeros(len(person), dtype=bool)
    if np.bincount(person).max(initial=0) > 1:
        order = np.lexsort((stays.start, person))
        joins = stays.start[order[1:]] <= just_after(stays.stop[order[:-1]])
        continued[order[:-1]] = joins & (np.diff(person[order]) == 0)
    return continued


def from_start(seen: Observed, start: float, initial: Floats | None, landmark: bool) -> Observed:
    """The stays after the start. At a ``landmark``, only of those who are then seen in a state."""
    stays, person = seen.stays, seen.person[seen.stays.subject]
    kept = stays.stop > start
    if landmark:
        there = (stays.start <= start) & (start < stays.stop)
        if initial is not None:
            there &= initial[stays.source] > 0
        kept &= np.isin(person, person[there])
    if not kept.any():
        where = " in that state" if landmark and initial is not None else ""
        raise ValueError(
            f"No one is at risk{where} {'at' if landmark else 'after'} start={start:g}."
        )
    later = replace(seen, stays=stays._replace(start=np.maximum(stays.start, start)))
    return later if kept.all() else later.take(kept)


def read_quantities(
    seen: Observed, which: Occupied, start: float, initial: Floats | None, landmark: bool
) -> list[SummedStates]:
    """The parts of an estimate, whose columns follow one another."""
    check_choice("which", which, get_args(Occupied))
    seen.require_fixed_groups()
    graph = seen.graph
    # Survival does not need to know who is ill, unless it starts from the healthy at a later time.
    needs_no_states = which == "survival" and (start == 0 or initial is None)
    if needs_no_states and (cohort := _alive_or_dead(seen, start, initial, landmark)):
        return [cohort]
    seen = while_known(seen)
    if initial is None:
        refuse_unknown_mix(seen, start)
    if which == "survival" and (cohort := _alive_or_dead(seen, start, initial, landmark)):
        return [cohort]
    each_state = SummedStates(
        seen=from_start(with_onset_weights(seen), start, initial, landmark),
        initial=initial,
        moves=graph.moves,
        columns={label: [j] for j, label in enumerate(graph.states)},
    )
    if which == "survival":
        return [each_state.with_columns({"alive": graph.living})]
    if which == "event_free_survival":
        return [event_free(each_state)]
    if which == "cumulative_incidence":
        return incidences(each_state)
    return [each_state]


def _alive_or_dead(
    seen: Observed, start: float, initial: Floats | None, landmark: bool
) -> SummedStates | None:
    """Survival with the living states as one, if those at risk are a cohort from the start.

    It is None otherwise. Late entrants, for one, may be healthier than those already followed.
    """
    seen = from_start(seen, start, initial, landmark)
    stays, graph, first = seen.stays, seen.graph, opens(seen)
    if (stays.start[first] > start).any():
        return None
    if initial is not None and (initial[stays.source[first]] < 1).any():
        return None
    alive = graph.living[0]
    target = np.where(np.append(graph.final, False)[stays.target], stays.target, -1)
    merged = stays._replace(source=np.full(len(target), alive), target=target)
    is_alive = np.arange(graph.size) == alive
    return SummedStates(
        seen=replace(seen, stays=merged),
        initial=1.0 * is_alive,
        moves=np.outer(is_alive, graph.final),
        columns={"alive": [alive]},
    )


def event_free(each_state: SummedStates) -> SummedStates:
    """The chance of not yet having left the starting state."""
    state = each_state.only_state("Event-free survival")
    others = np.arange(len(each_state.moves)) != state
    stays: Stays = each_state.seen.stays
    in_state = replace(each_state, seen=each_state.seen.take(stays.source == state))
    if len(in_state.seen.stays.stop):
        in_state = in_state.stopped_at(others)
    return replace(in_state, initial=1.0 * ~others, columns={"event_free": [state]})


def incidences(each_state: SummedStates) -> list[SummedStates]:
    """The chance of each named event, or else of having reached each state that can be entered."""
    graph = each_state.seen.graph
    numbers = np.arange(graph.size)
    if graph.is_illness_and_death:
        later: dict[Hashable, Sequence[int]] = dict(graph.events.items())
        first: dict[Hashable, Sequence[int]] = {
            name: later.pop(name) for name in ("illness", "death_without_illness")
        }
        return [
            each_state.stopped_at(numbers == ILL).with_columns(first),
            each_state.with_columns(later),
        ]
    initial = each_state.initial
    parts: list[SummedStates] = []
    for j, label in enumerate(graph.states):
        if not graph.sources(j) or (initial is not None and initial[j] == 1):
            continue
        if not graph.final[j]:
            parts.append(each_state.stopped_at(numbers == j).with_columns({label: [j]}))
        elif parts and parts[-1].seen is each_state.seen:
            parts[-1] = each_state.with_columns({**parts[-1].columns, label: [j]})
        else:
            parts.append(each_state.with_columns({label: [j]}))
    return parts
