"""What being in a state at the start says about the frailty.

The frailty has its stated distribution at a time ``entry``, and is updated by the history since.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import Course


class Route(NamedTuple):
    """An unknown way into a state, over which the likelihood is summed."""

    course: Course
    duration: float
    state: int
    #: Whether the state is known to be entered at the end, and not just to be occupied then.
    arrives: bool
    start: float


class Past(NamedTuple):
    """Its likelihood is u**moves exp(-u cumulative), times that of the route if there is one."""

    moves: int = 0
    #: Each a transition, the ends of a time at risk of it on its own clock, and when that began.
    spells: tuple[tuple[int, float, float, float], ...] = ()
    route: Route | None = None

    def cumulative(self, curves: list[Curve]) -> Floats:
        total = np.zeros(len(curves[0].linear))
        for k, start, stop, entered in self.spells:
            total += curves[k].coefficients @ curves[k].cumulative(start, stop, entered)[:, 0]
        return np.maximum(total, 0.0)


def read_past(
    graph: StateGraph, state: int, start: float, onset: float | None, entry: float
) -> Past:
    def stay(where: int, since: float, until: float) -> tuple[tuple[int, float, float, float], ...]:
        zeros = [(k, since * graph.resets[k]) for k in graph.exits(where)]
        return tuple((k, max(since, entry) - zero, until - zero, since) for k, zero in zeros)

    sources, exits = graph.sources(state), graph.exits(state)
    if not exits:
        return Past()
    if not sources:
        return Past(0, stay(state, onset or 0.0, start))
    since = start if onset is None else onset
    if len(sources) == 1 and not graph.sources(sources[0]):
        return Past(int(since >= entry), stay(sources[0], 0.0, since) + stay(state, since, start))
    if since <= entry:
        return Past(0, stay(state, since, start))
    before = [s for s in range(graph.size) if state in graph.reachable(s)]
    healthy = [s for s in before if graph.states[s] == "healthy" and not entry]
    origins = [s for s in before if not graph.sources(s)] or healthy
    if len(origins) != 1:
        raise ValueError(
            f"The distribution of the frailty in {graph.states[state]!r} at start={start:g} "
            "depends on the way there, and there is no single state in which everyone is at time "
            f"{entry:g}. Pass frailty=, such as frailty=1.0, to predict at one value of it."
        )
    arrives = onset is not None or any(graph.resets[k] for k in exits)
    route = Route(Course.of(graph, origins[0], entry, 0.0), since - entry, state, arrives, entry)
    return Past(0, stay(state, since, start), route)
