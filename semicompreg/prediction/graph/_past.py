"""What being in a state at the start says about the frailty.

The frailty has its stated distribution at a time ``entry``, and is updated by the history since.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import NUDGE, Curve
from semicompreg.prediction.graph._flows import OpenMoves


class Route(NamedTuple):
    """An unknown way into a state, over which the likelihood is summed."""

    open_moves: OpenMoves
    duration: float
    state: int
    #: Whether the state is known to be entered at the end, and not just to be occupied then.
    arrives: bool
    start: float


class PastSpell(NamedTuple):
    """A time at risk of a transition, whose ends are on the transition's own clock."""

    transition: int
    start: float
    stop: float
    #: When the transition's source was entered.
    entered: float


class Past(NamedTuple):
    """A history, whose likelihood is u**moves exp(-u cumulative) times that of any route."""

    moves: int = 0
    spells: tuple[PastSpell, ...] = ()
    route: Route | None = None

    def cumulative(self, curves: list[Curve]) -> Floats:
        """Each row's cumulative hazard over the spells, at a frailty of 1."""
        total = np.zeros(len(curves[0].linear))
        for k, start, stop, entered in self.spells:
            total += curves[k].coefficients @ curves[k].cumulative(start, stop, entered)[:, 0]
        return np.maximum(total, 0.0)

    def slopes(self, curves: list[Curve]) -> Floats:
        """Rows x the parameters of each curve in turn: the derivatives of ``cumulative``."""
        slopes = [np.zeros((len(curve.linear), len(curve.params))) for curve in curves]
        for k, *span in self.spells:
            before = curves[k].cumulative(*span)
            changes = [nudged.cumulative(*span) - before for nudged in curves[k].nudged()]
            slopes[k] += curves[k].coefficients @ np.hstack(changes) / NUDGE
        return np.hstack(slopes)


def read_past(
    graph: StateGraph, state: int, start: float, onset: float | None, entry: float
) -> Past:
    """What is known of the way from ``entry`` to being in this state at ``start``."""

    def stay(where: int, since: float, until: float) -> tuple[PastSpell, ...]:
        spells = []
        for k in graph.exits(where):
            zero = since if graph.resets[k] else 0.0
            spells.append(
                PastSpell(k, start=max(since, entry) - zero, stop=until - zero, entered=since)
            )
        return tuple(spells)

    sources, exits = graph.sources(state), graph.exits(state)
    if not exits:
        return Past()
    if not sources:
        return Past(spells=stay(state, onset or 0.0, start))
    since = start if onset is None else onset
    if graph.has_one_way_in(state):
        spells = stay(sources[0], 0.0, since) + stay(state, since, start)
        return Past(moves=int(since >= entry), spells=spells)
    if since <= entry:
        return Past(spells=stay(state, since, start))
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
    route = Route(
        open_moves=OpenMoves.of(graph, origins[0], start=entry, since=0.0),
        duration=since - entry,
        state=state,
        arrives=arrives,
        start=entry,
    )
    return Past(spells=stay(state, since, start), route=route)
