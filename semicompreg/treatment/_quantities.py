"""What each ``which=`` reports, as sums of the chances of some exits.

With an illness and a death there are three: the illness, death without it, and any death. Every
state follows from those, so nothing is assumed about how long the ill live.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from semicompreg._states import EVENT_FREE, StateGraph
from semicompreg._util._types import Floats
from semicompreg.nonparametric._quantities import Occupied

#: The multiples of 1, of the illness, of death without it, and of any death.
_OF_ILLNESS_AND_DEATH = {
    "illness": [0, 1, 0, 0],
    "death_without_illness": [0, 0, 1, 0],
    "death_after_illness": [0, 0, -1, 1],
    "death": [0, 0, 0, 1],
    "healthy": [1, -1, -1, 0],
    "ill": [0, 1, 1, -1],
    "dead_without_illness": [0, 0, 1, 0],
    "dead_after_illness": [0, 0, -1, 1],
    "dead": [0, 0, 0, 1],
    "alive": [1, 0, 0, -1],
    EVENT_FREE: [1, -1, -1, 0],
}


class ReportedSums(NamedTuple):
    #: For each quantity: the multiples of 1 and of each exit.
    sums: Mapping[Hashable, Floats]
    #: Those that are reported unless one is chosen, and those that must be seen beside any other.
    usual: list[Hashable]
    competing: list[Hashable]


def reported_sums(graph: StateGraph, which: Occupied) -> ReportedSums:
    if graph.is_illness_and_death:
        return _of_illness_and_death(graph, which)
    events = [graph.states[target] for _, target in graph.pairs]
    sums = dict(zip(events, np.eye(len(events) + 1)[1:], strict=True))
    staying = np.append(1.0, -np.ones(len(events)))
    if which == "cumulative_incidence":
        return ReportedSums(sums, usual=events, competing=events)
    if which in ("survival", "event_free_survival"):
        name = "alive" if which == "survival" else EVENT_FREE
        return ReportedSums({name: staying}, usual=[name], competing=[])
    competing = events if len(events) > 1 else []
    return ReportedSums({EVENT_FREE: staying, **sums}, [EVENT_FREE, *events], competing)


def _of_illness_and_death(graph: StateGraph, which: Occupied) -> ReportedSums:
    usual: list[Hashable] = list(graph.states)
    death = "dead"
    if which == "cumulative_incidence":
        usual, death = list(graph.events), "death"
    elif which == "survival":
        usual, death = ["alive"], "alive"
    elif which == "event_free_survival":
        usual, death = [EVENT_FREE], "alive"
    sums = {name: 1.0 * np.array(_OF_ILLNESS_AND_DEATH[str(name)]) for name in [*usual, death]}
    return ReportedSums(sums, usual, competing=[death])
