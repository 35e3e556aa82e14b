"""The flow through states without cycles, where no hazard of death is below a life table's rate.

The larger of two hazards depends on the frailty and on the row's own age, so nothing factorises.
Each row is followed at each value of its frailty, one state at a time and one cohort at a time.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats, Ints
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._solvers import GraphHistory
from semicompreg.prediction.lifetime._cohorts import (
    EntryPanels,
    at_times,
    cohort_edges,
    common_edges,
    up_to_times,
)
from semicompreg.prediction.lifetime._course import Course

#: A cohort is followed until the table's cumulative hazard since the start passes this.
EXTINCT = 18.0
#: A smaller cohort is not followed.
_NO_ONE = 1e-10
#: Rows times frailties that are followed at once.
_CHUNK = 300


class Floor(NamedTuple):
    """What is asked of the flow."""

    course: Course
    #: For each living state, the state of those who die in it.
    deaths: Mapping[int, int]
    #: They increase, and are finite.
    times: Floats
    #: The time by which the table leaves no one alive.
    horizon: float
    #: For expected times, the discount as a rate in the unit of time. None for probabilities.
    force: float | None

    @property
    def graph(self) -> StateGraph:
        return self.course.graph

    @property
    def history(self) -> GraphHistory:
        return self.course.history


class _Cohort(NamedTuple):
    #: When the state counts as entered, which for the first state may be before the start.
    since: float
    edges: Floats
    #: Edges x times: from the chance of being in a state at each edge to the answers.
    readout: Floats
    #: Cells x times: the same from the chance of entering in each cell, for good.
    thereafter: Floats
    #: Cells x cohorts, if the state leads to one that is living.
    shares: Floats | None


class FlooredFlow:
    def __init__(self, floor: Floor, probes: list[Curve], cells: float, cohorts: float) -> None:
        """``cells`` and ``cohorts`` are the fineness of each."""
        self._floor, self._fineness = floor, cells
        graph, history = floor.graph, floor.history
        assert probes[0].population is not None
        self._year = 1 / probes[0].population.unit
        reached = graph.reachable(history.state) & set(graph.living)
        #: The living states, each after all that lead to it.
        self._states = sorted(reached, key=lambda state: -len(graph.reachable(state)))
        breaks = np.concatenate(
            [
                _leaps(curve, zero=-np.inf if resets else 0.0)
                for curve, resets in zip(probes, graph.resets, strict=False)
            ]
        )
        lived = np.unique(np.minimum(floor.times, floor.horizon))
        self._panels = EntryPanels.of(history.start, lived, breaks, self._year, cohorts)
        fixed = np.append(floor.times, self._panels.edges)
        self._common = common_edges(history.start, floor.horizon, fixed, self._year, cells)
        self._cohorts = {state: list(self._cohorts_of(state, probes)) for state in self._states}
        every = [cohort.edges for cohorts in self._cohorts.values() for cohort in cohorts]
        self._edges = np.unique(np.concatenate(every))

    def _cohorts_of(self, state: int, probes: list[Curve]) -> Iterator[_Cohort]:
        graph, history, times = self._floor.graph, self._floor.history, self._floor.times
        exits = graph.exits(state)
        targets = {graph.pairs[k][1] for k in exits}
        divides = len(targets) > 1
        scale = min(self._year, (times[-1] - history.start) / 8)
        # Dividing those who leave between unbounded hazards takes the shortest cells.
        shortest = scale * (1e-8 if divides else 1e-3) / self._fineness**3
        entries = [(history.start, history.since)]
        if state != history.state:
            entries = [(entry, entry) for entry in self._panels.entries.tolist()]
        for entry, since in entries:
            leaps = [_leaps(probes[k], zero=since if graph.resets[k] else 0.0) for k in exits]
            edges = cohort_edges(
                entry,
                [self._common, *leaps],
                shortest=shortest,
                longest=scale / self._fineness,
                ratio=1 + (0.4 if divides else 1.0) / self._fineness,
            )
            if self._floor.force is None:
                readout = at_times(edges, times)
            else:
                discounts = np.exp(-self._floor.force * (edges - history.start))
                readout = up_to_times(edges, times, discounts)
            yield _Cohort(
                since=since,
                edges=edges,
                readout=readout,
                thereafter=np.cumsum(readout[::-1], axis=0)[::-1][1:],
                shares=self._panels.shares(edges) if targets & set(self._states) else None,
            )

    def _bases(self, k: int, curve: Curve) -> list[Floats]:
        """For each cohort at risk of transition k, its functions' integrals over each cell."""
        cohorts = self._cohorts[self._floor.graph.pairs[k][0]]
        counts = [len(cohort.edges) - 1 for cohort in cohorts]
        since = np.repeat([cohort.since for cohort in cohorts], counts)
        zero = since if self._floor.graph.resets[k] else 0.0
        starts = np.concatenate([cohort.edges[:-1] for cohort in cohorts])
        stops = np.concatenate([cohort.edges[1:] for cohort in cohorts])
        integrals = curve.cumulative(starts - zero, stops - zero, since)
        return np.split(np.minimum(integrals, 1e100), np.cumsum(counts)[:-1], axis=1)

    def bases(self, curves: list[Curve]) -> dict[int, list[Floats]]:
        """By transition, the integrals that serve every row, frailty and kind of person."""
        used = [k for state in self._states for k in self._floor.graph.exits(state)]
        return {k: self._bases(k, curves[k]) for k in used}

    def __call__(
        self,
        curves: list[Curve],
        bases: Mapping[int, list[Floats]],
        mixture: Mixture,
        spared: Collection[int],
    ) -> Floats:
        """Rows x times x twice the states: being in each, and then having reached each.

        The ``spared`` transitions are never made.
        """
        graph, population = self._floor.graph, curves[0].population
        assert population is not None
        coefficients = {k: curves[k].coefficients * (k not in spared) for k in bases}
        answers = np.empty((len(population), len(self._floor.times), 2 * graph.size))
        # Rows of like ages go together, so that the old are not followed for long.
        order = np.argsort(population.age)
        size = max(_CHUNK // mixture.weights.shape[1], 1)
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            answers[rows] = self._of_rows(
                {k: of_curve[rows] for k, of_curve in coefficients.items()},
                bases,
                Mixture(mixture.frailties[rows], mixture.weights[rows]),
                table=population.take(rows).cumulative(self._edges[0], self._edges[None]),
            )
            step_done()
        return np.maximum(answers, 0.0)

    def _of_rows(
        self,
        coefficients: Mapping[int, Floats],
        bases: Mapping[int, list[Floats]],
        mixture: Mixture,
        table: Floats,
    ) -> Floats:
        """``table`` has the population's cumulative hazards at all the cohorts' edges."""
        graph = self._floor.graph
        answers = np.zeros((2 * graph.size, len(table), len(self._floor.times)))
        # For each state, the size of each cohort as rows x frailties x cohorts.
        sizes = {j: np.zeros((*mixture.weights.shape, len(self._cohorts[j]))) for j in self._states}
        sizes[self._floor.history.state][..., 0] = mixture.weights
        last = int(np.searchsorted(table.min(axis=0), EXTINCT))
        for state in self._states:
            death = self._floor.deaths[state]
            for j, cohort in enumerate(self._cohorts[state]):
                places: Ints = np.searchsorted(self._edges, cohort.edges)
                cells = min(int(np.searchsorted(places, last)), len(places) - 1)
                # The frailties increase, and the frailest are gone before the later cohorts.
                present = np.flatnonzero(np.abs(sizes[state][..., j]).max(axis=0) > _NO_ONE)
                if not (cells and len(present)):
                    continue
                nodes = slice(present[-1] + 1)
                hazards: dict[int, Floats] = {}
                for k in graph.exits(state):
                    target = graph.pairs[k][1]
                    increments = coefficients[k] @ bases[k][j][:, :cells]
                    hazards[target] = hazards.get(target, 0.0) + increments.clip(0)
                for target, increments in hazards.items():
                    hazards[target] = mixture.frailties[:, nodes, None] * increments[:, None]
                least = np.diff(table[:, places[: cells + 1]])[:, None]
                np.maximum(hazards[death], least, out=hazards[death])
                size = sizes[state][:, nodes, j]
                for target, moved in self._follow(state, cohort, size, hazards, answers).items():
                    sizes[target][:, nodes] += moved
        answers[graph.size :][graph.final] = answers[: graph.size][graph.final]
        return answers.transpose(1, 2, 0)

    def _follow(
        self,
        state: int,
        cohort: _Cohort,
        size: Floats,
        hazards: Mapping[int, Floats],
        answers: Floats,
    ) -> dict[int, Floats]:
        """Add a cohort to the ``answers``, and return what it adds to later states' cohorts.

        ``hazards`` has each exit's cumulative hazards by its target, as rows x frailties x cells.
        """
        first, *others = hazards.values()
        total = sum(others, first)
        cells = total.shape[2]
        staying = np.cumsum(total, axis=2)
        np.exp(np.negative(staying, out=staying), out=staying)
        present = np.column_stack([size.sum(axis=1), (size[:, None] @ staying)[:, 0]])
        answers[state] += present @ cohort.readout[: cells + 1]
        dying = -np.diff(present)
        later = {}
        if others:
            per_hazard = -np.diff(staying, prepend=1.0) * size[..., None] / total.clip(1e-300)
            for target in hazards.keys() - {self._floor.deaths[state]}:
                moving = per_hazard * hazards[target]
                moved = moving.sum(axis=1)
                if cohort.shares is not None and target in self._cohorts:
                    later[target] = moving @ cohort.shares[:cells]
                    answers[self._floor.graph.size + target] += moved @ cohort.thereafter[:cells]
                else:
                    answers[target] += moved @ cohort.thereafter[:cells]
                dying -= moved
        answers[self._floor.deaths[state]] += dying @ cohort.thereafter[:cells]
        return later


def _leaps(curve: Curve, zero: float) -> Floats:
    """When a hazard or its covariates change abruptly, if its clock is 0 at this time."""
    changes = np.array(curve.period[:2] if curve.period else [])
    breaks = np.empty(0) if curve.hazard.has_gentle_breaks else curve.hazard.breaks + zero
    times = np.append(changes, breaks)
    return times[np.isfinite(times)]
