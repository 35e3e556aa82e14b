"""Joining the jumps of a Cox baseline, so that no step is one person's event."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints

#: The fewest people whose events a step may stand for, in a fit without its rows.
FEWEST = 5


class JumpEvents(NamedTuple):
    """For each event of one baseline: its jump, whose it is, and that person's frequency."""

    jump: Ints
    person: Ints
    frequency: Floats

    @classmethod
    def one_at_each(cls, jumps: int) -> "JumpEvents":
        """One person's event at each jump, which is all that is certain without the rows."""
        return cls(np.arange(jumps), np.arange(jumps), np.ones(jumps))


def _people_at_jumps(events: JumpEvents) -> Floats:
    pairs = events.jump * (events.person.max() + 1) + events.person
    once = np.unique(pairs, return_index=True)[1]
    return np.bincount(events.jump[once], events.frequency[once]).astype(float)


def _ends_in_pooled_run(edges: list[int]) -> bool:
    return len(edges) > 1 and edges[-1] - edges[-2] > 1


def edges_of_joined(events: JumpEvents) -> Ints | None:
    """Runs of consecutive jumps that each have enough people; None if all together do not."""
    order = np.argsort(events.jump, kind="stable")
    jumps = events.jump[order]
    ends_its_jump = np.append(jumps[1:] > jumps[:-1], True)
    has_enough = _people_at_jumps(events) >= FEWEST
    edges = [0]
    people: set[int] = set()
    total = 0.0
    for jump, person, count, is_last in zip(
        jumps.tolist(),
        events.person[order].tolist(),
        events.frequency[order].tolist(),
        ends_its_jump.tolist(),
        strict=True,
    ):
        if has_enough[jump] and edges[-1] < jump and _ends_in_pooled_run(edges):
            # The few before it join the run before them, so that this jump keeps its time.
            edges[-1] = jump
            people = set()
            total = 0.0
        if person not in people:
            people.add(person)
            total += count
        if is_last and total >= FEWEST:
            edges.append(jump + 1)
            people = set()
            total = 0.0
    if len(edges) == 1:
        return None
    edges[-1] = int(jumps[-1]) + 1  # the few that are left join the last run
    return np.array(edges)
