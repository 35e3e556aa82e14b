"""Joining the jumps of a Cox baseline, so that no step is one person's event."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._cox import Steps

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


def edges_of_joined(events: JumpEvents) -> Ints | None:
    """Runs of consecutive jumps that each have enough people; None if all together do not."""
    order = np.argsort(events.jump, kind="stable")
    jumps = events.jump[order]
    ends_its_jump = np.append(jumps[1:] > jumps[:-1], True)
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


def joined_steps(steps: Steps, edges: Ints) -> Steps:
    """One step for each run: the sum of its jumps, at their mean time by size."""
    sizes = np.add.reduceat(steps.sizes, edges[:-1])
    times = np.add.reduceat(steps.sizes * steps.times, edges[:-1]) / sizes
    return Steps(times.clip(steps.times[edges[:-1]], steps.times[edges[1:] - 1]), sizes)
