"""How often a visit names only a set of states, such as "ill, but not graded".

Such a code depends on the subject's state, so a replica cannot copy it from the data's own visit.
It is drawn with the chance that the data show at similar visits. As in the likelihood, that chance
is the same for each state of the set.
"""

from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._visit_graph import VisitGraph

#: Visits are similar if they are in one band of time. These set how many bands there are.
_MOST_BANDS, _VISITS_IN_A_BAND = 20, 200
_ITERATIONS = 100


class Grading(NamedTuple):
    """The chance of each code that names some of the living states, by kind of visit."""

    graph: VisitGraph
    #: The edges between the bands of time.
    edges: Floats
    #: Kinds x codes. The kinds are the bands, and then a survivor's last row.
    chances: Floats

    @classmethod
    def of(cls, graph: VisitGraph, times: Floats, codes: Ints, is_last: Mask) -> Self:
        """Estimate the chances from the visits after each subject's first."""
        bands = int(np.clip(len(times) // _VISITS_IN_A_BAND, 1, _MOST_BANDS))
        inner = times[~is_last]
        edges = np.quantile(inner, np.arange(1, bands) / bands) if len(inner) else np.empty(0)
        counts = np.zeros((len(edges) + 2, len(graph.labels)))
        np.add.at(counts, (_kinds(edges, times, is_last), codes), 1.0)
        counts[:, graph.says_alive] = 0.0
        # A trace of the whole, for a kind of visit at which no one was in the set.
        counts += 1e-6 * counts.sum(axis=0)

        # By the EM algorithm, the number of visits that were truly in each state.
        members = graph.members.astype(float)
        in_state = np.ones((len(counts), len(graph.states)))
        for _ in range(_ITERATIONS):
            chances = counts / np.maximum(in_state @ members.T, 1e-300)
            in_state = in_state * (chances @ members)
        return cls(graph, edges, chances * graph.names_some)

    def draw(self, times: Floats, states: Ints, is_last: Mask, rng: np.random.Generator) -> Ints:
        """The code of each visit, which is its state unless it names a set."""
        sets = np.flatnonzero(self.graph.names_some)
        chances = self.chances[:, sets][_kinds(self.edges, times, is_last)]
        reach = np.cumsum(chances * self.graph.members[sets].T[states], axis=1)
        hit = rng.random((len(states), 1)) < reach
        return np.where(hit.any(axis=1), sets[hit.argmax(axis=1)], states)


def _kinds(edges: Floats, times: Floats, is_last: Mask) -> Ints:
    return np.where(is_last, len(edges) + 1, np.searchsorted(edges, times))
