"""The solvers for any graph of states: one for smooth hazards, and one that sums over cells."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._lifetime import limit_of
from semicompreg.prediction._predictor import STEP, Columns, stack
from semicompreg.prediction._solver import Solver, StateSum, StateSums
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES, OpenMoves
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge, Occupancy
from semicompreg.prediction.graph._rates import GraphRates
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
        self._moves_of: dict[StateSum, OpenMoves] = {}
        self._errors = [0.0]
        self._gives_derivatives = False

    @property
    def error(self) -> float:
        return max(self._errors)

    def for_derivatives(self) -> Self:
        twin = copy.copy(self)  # it shares the meshes, whichever of the two chooses them
        twin._gives_derivatives = True
        return twin

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        return self._occupation(PROBABILITIES, sums, curves, theta)

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        return self._occupation(EXPECTED_TIMES, sums, curves, theta)

    def hazards(self, curves: list[Curve], theta: float) -> Columns:
        return self._rates(curves, cumulative=False)

    def cumulative_hazards(self, curves: list[Curve], theta: float) -> Columns:
        return self._rates(curves, cumulative=True)

    def _rates(self, curves: list[Curve], cumulative: bool) -> Columns:
        history = self._history
        frailty = history.person.frailty or 1.0
        rates = GraphRates(self.graph, history.start, history.entered, self._times, frailty)
        if self._gives_derivatives:
            return rates.derivatives(curves, cumulative)
        return rates.values(curves, cumulative)

    def _open_moves(self, column: StateSum) -> OpenMoves:
        key = column._replace(states=())
        if key not in self._moves_of:
            self._moves_of[key] = self._find_open_moves(column)
        return self._moves_of[key]

    def _find_open_moves(self, column: StateSum) -> OpenMoves:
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
            self._errors += [float(o.errors[measure]) for o in self._occupancies[key].values()]
        occupancies = self._occupancies[key]
        if not self._gives_derivatives:
            columns = self._solved(occupancies, measure, sums, curves, theta)
            return {label: self._ending_in_limit(values) for label, values in columns.items()}
        by_moves = {
            open_moves: occupancy.with_slopes(curves, theta)[measure]
            for open_moves, occupancy in occupancies.items()
        }
        return {label: self._slopes(both) for label, both in self._summed(sums, by_moves).items()}

    def _ending_in_limit(self, values: Floats) -> Floats:
        """The values at the times that were asked for. The last may be a whole lifetime."""
        if np.isfinite(self._times[-1]):
            return values
        limit = limit_of(*values[:, -3:].swapaxes(0, 1))
        return np.concatenate([values[:, : len(self._times) - 1], limit[:, None]], axis=1)

    def _slopes(self, both: Floats) -> Floats:
        """The derivatives of ``_ending_in_limit``, from the values and then their derivatives."""
        values, slopes = both[..., :1], both[..., 1:]
        if np.isfinite(self._times[-1]):
            return slopes
        up, down = (self._ending_in_limit(values + step * slopes) for step in (STEP, -STEP))
        return (up - down) / (2 * STEP)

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

    @cached_property
    def _stepped_occupancies(self) -> dict[tuple[int, OpenMoves], SteppedOccupancy]:
        return {}

    @property
    def error(self) -> float:
        return max(
            (occupancy.error for occupancy in self._stepped_occupancies.values()), default=0.0
        )

    def for_derivatives(self) -> Self:
        twin = super().for_derivatives()
        twin._stepped_occupancies = self._stepped_occupancies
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
