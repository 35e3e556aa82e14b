"""The solvers for any graph of states: one for smooth hazards, and one that sums over cells."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import cycle
from typing import NamedTuple, Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._lifetime import limit_of
from semicompreg.prediction._predictor import Columns, stack
from semicompreg.prediction._solver import Solver, StateSum, StateSums
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES, OpenMoves
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge, Occupancy
from semicompreg.prediction.graph._stepped import SteppedOccupancy

#: An unlimited horizon is approached through these multiples of the end of the data.
_LADDER = 4.0 ** np.arange(1, 9)


class GraphHistory(NamedTuple):
    """What is known at ``start``."""

    state: int
    start: float
    #: When that state was entered.
    since: float
    #: For the rates alone: when the source of each transition is taken to be entered.
    entered: Sequence[float]
    person: FrailtyKnowledge


class GraphSolver(Solver):
    """Solves Kolmogorov's equations, or a renewal equation where a clock resets on the way."""

    def __init__(
        self,
        graph: StateGraph,
        curve_graph: StateGraph,
        history: GraphHistory,
        *,
        times: Floats,
        last_time: float,
        probes: list[Curve],
        theta: float,
    ) -> None:
        """``curve_graph`` has a transition for each curve, and resets only clocks that matter."""
        self.graph, self.state = graph, history.state
        self._curve_graph, self._history = curve_graph, history
        self._times, self._last_time = times, last_time
        self._probes, self._theta = probes, theta
        self._occupancies: dict[tuple[object, ...], dict[OpenMoves, Occupancy]] = {}
        self._error = 0.0

    @property
    def error(self) -> float:
        return self._error

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        return self._occupation(PROBABILITIES, sums, curves, theta)

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        return self._occupation(EXPECTED_TIMES, sums, curves, theta)

    def hazards(self, curves: list[Curve], theta: float) -> Columns:
        return self._rates(curves, cumulative=False)

    def cumulative_hazards(self, curves: list[Curve], theta: float) -> Columns:
        return self._rates(curves, cumulative=True)

    def _rates(self, curves: list[Curve], cumulative: bool) -> Columns:
        """Each transition's hazard at one frailty, summed over the curves of its periods."""
        start = self._history.start
        frailty = self._history.person.frailty or 1.0
        transitions = zip(self.graph.names, self.graph.resets, self._history.entered, strict=True)
        columns: Columns = {}
        for (name, resets, entered), curve in zip(cycle(transitions), curves):
            at_start = start - entered if resets else start
            clock = np.maximum(at_start + (self._times - start), 0.0)
            if cumulative:
                basis = curve.cumulative(at_start, clock, entered)
            else:
                basis = curve.rate(clock, entered)
            values = np.where(self._times < entered, np.nan, frailty * curve.coefficients @ basis)
            columns[name] = columns.get(name, 0.0) + values
        return columns

    def _open_moves(self, column: StateSum) -> OpenMoves:
        history = self._history
        state = history.state
        open_moves = OpenMoves.of(
            self._curve_graph, state, history.start, history.since, absorbing=column.absorbing
        )
        if column.first_stay_only:
            return open_moves._replace(moves=tuple(open_moves.exits(state)))
        return open_moves

    def _distinct_moves(self, sums: StateSums) -> list[OpenMoves]:
        return list(dict.fromkeys(self._open_moves(column) for column in sums.values()))

    def _summed(self, sums: StateSums, by_moves: dict[OpenMoves, Floats]) -> Columns:
        """Each column's sum over its states, which are on the third axis of ``by_moves``."""
        return {
            label: by_moves[self._open_moves(column)][:, :, list(column.states)].sum(axis=2)
            for label, column in sums.items()
        }

    def _occupation(
        self, measure: int, sums: StateSums, curves: list[Curve], theta: float
    ) -> Columns:
        key = measure, *sums.values()
        if key not in self._occupancies:
            self._occupancies[key] = self._fit_occupancies(measure, sums)
            errors = [float(fitted.errors[measure]) for fitted in self._occupancies[key].values()]
            self._error = max(self._error, *errors)
        columns = self._solved(self._occupancies[key], measure, sums, curves, theta)
        if np.isfinite(self._times[-1]):
            return columns
        finite = len(self._times) - 1
        return {
            label: np.column_stack([values[:, :finite], limit_of(*values[:, -3:].T)])
            for label, values in columns.items()
        }

    def _solved(
        self,
        occupancies: dict[OpenMoves, Occupancy],
        measure: int,
        sums: StateSums,
        curves: list[Curve],
        theta: float,
    ) -> Columns:
        by_moves = {
            open_moves: occupancy(curves, theta)[measure]
            for open_moves, occupancy in occupancies.items()
        }
        return self._summed(sums, by_moves)

    def _fit_occupancies(self, measure: int, sums: StateSums) -> dict[OpenMoves, Occupancy]:
        """An occupancy for each set of open moves that the columns need.

        For a whole lifetime, the horizon grows until the answers cease to change.
        """
        person, start = self._history.person, self._history.start

        def fitted_at(times: Floats) -> dict[OpenMoves, Occupancy]:
            return {
                open_moves: Occupancy(
                    open_moves,
                    person,
                    start=start,
                    times=times,
                    probes=self._probes,
                    theta=self._theta,
                )
                for open_moves in self._distinct_moves(sums)
            }

        if np.isfinite(self._times[-1]):
            return fitted_at(self._times)
        finite = self._times[:-1]
        base = max(finite.max(initial=0.0), self._last_time, start)
        for count in range(3, len(_LADDER) + 1):
            occupancies = fitted_at(np.append(finite, base * _LADDER[:count]))
            values = stack(self._solved(occupancies, measure, sums, self._probes, self._theta))
            if np.allclose(values[:, -2], values[:, -1], rtol=1e-6, atol=1e-9):
                break
        return occupancies


class SteppedGraphSolver(GraphSolver):
    """Sums over cells: for baselines with jumps, effects of the onset, and changing covariates."""

    _gives_derivatives = False

    @cached_property
    def _stepped_occupancies(self) -> dict[tuple[int, OpenMoves], SteppedOccupancy]:
        return {}

    @property
    def error(self) -> float:
        return max(
            (occupancy.error for occupancy in self._stepped_occupancies.values()), default=0.0
        )

    def for_derivatives(self) -> Self:
        twin = copy.copy(self)
        twin._stepped_occupancies = self._stepped_occupancies
        twin._gives_derivatives = True
        return twin

    def _occupancy(self, measure: int, open_moves: OpenMoves) -> SteppedOccupancy:
        if (measure, open_moves) not in self._stepped_occupancies:
            self._stepped_occupancies[measure, open_moves] = SteppedOccupancy(
                open_moves=open_moves,
                person=self._history.person,
                start=self._history.start,
                times=self._times,
                probes=self._probes,
                theta=self._theta,
                measure=measure,
            )
        return self._stepped_occupancies[measure, open_moves]

    def _occupation(
        self, measure: int, sums: StateSums, curves: list[Curve], theta: float
    ) -> Columns:
        by_moves = {}
        for open_moves in self._distinct_moves(sums):
            values, slopes = self._occupancy(measure, open_moves)(
                curves, theta, self._gives_derivatives
            )
            if self._gives_derivatives:
                by_moves[open_moves] = np.concatenate(slopes, axis=-1)
            else:
                by_moves[open_moves] = values
        columns = self._summed(sums, by_moves)
        if measure == EXPECTED_TIMES or self._gives_derivatives:
            return columns
        return {label: np.minimum(values, 1.0) for label, values in columns.items()}
