"""Predictions of illness and death where a baseline has jumps, as sums over cells of time.

The chance of staying to the end of a cell is a ratio W(A) = M(m0, A0 + A) / M(m0, A0). Its fall
within the cell is divided between the ways out in proportion to their hazards, and no one makes two
moves at one instant. The derivatives are exact, since differences would need one for each run.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._states import H1, H2, H3, HEALTHY, ILL, StateGraph
from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._cells import divide, jump_times, sums_of_jumps
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSums
from semicompreg.prediction.three_states._process import History
from semicompreg.prediction.three_states._solver import summed

_CELLS = 500
#: The points at which deaths after illness are found, for their integral over time.
_POINTS = 128


class _Stay:
    """The chances of staying in one state and of leaving it, given the history.

    A result is rows x (its value, and any derivatives).
    """

    def __init__(
        self,
        solver: "SteppedThreeStateSolver",
        curves: list[Curve],
        theta: float,
        *,
        ill: bool,
        derivatives: bool,
    ) -> None:
        history = solver.history._replace(ill=ill)
        self._derivatives = derivatives
        self._distribution = solver.distribution if theta > 0 and history.frailty is None else None
        self._theta = theta
        self._frailty = history.frailty or 1.0

        # The past gives (m0, A0), and matters only if the frailty is unknown.
        self._past_moves, spells = history.past(solver.markov, exits=(H1, H2))
        self._past: list[tuple[int, CumulativeHazards]] = []
        if self._distribution is not None:
            self._past = [
                (k, CumulativeHazards(curves[k], start, stop, history.onset))
                for k, start, stop in spells
            ]
        zeros = np.zeros((len(curves[H1].linear), 1))
        self._past_total = sum((spell.value for _, spell in self._past), zeros)

        self.edges = solver.ill_edges if ill else solver.healthy_edges
        clock = self.edges - history.onset if ill and not solver.markov else self.edges
        exits = (H3,) if ill else (H1, H2)
        #: For each transition out of the state, its cumulative hazard within each cell.
        self._exits = {
            k: CumulativeHazards(curves[k], clock[:-1], clock[1:], history.onset) for k in exits
        }
        self._total = sum(in_cells.value for in_cells in self._exits.values())
        self._cumulative = np.pad(np.cumsum(self._total, axis=1), ((0, 0), (1, 0)))

        sizes = [len(curve.params) if derivatives else 0 for curve in curves]
        ends = np.cumsum([1, *sizes])
        #: For each transition, the columns of a result that have the derivatives by its parameters.
        self._columns = [slice(ends[k], ends[k + 1]) for k in (H1, H2, H3)]
        self._width = ends[-1]

    def constant(self, value: Floats | float) -> Floats:
        """A result with this value, and derivatives of 0."""
        result = np.zeros((len(self._past_total), self._width))
        result[:, 0] = value
        return result

    def _log_ratio(self, events: int, cumulative: Floats) -> Floats:
        """log W for no events, and the logarithm of minus its derivative for one."""
        if self._distribution is None:
            return events * np.log(self._frailty) - self._frailty * cumulative
        known = self._distribution.log_value(self._past_moves, self._past_total.copy(), self._theta)
        total = self._past_total + cumulative
        return self._distribution.log_value(self._past_moves + events, total, self._theta) - known

    @cached_property
    def _log_staying(self) -> Floats:
        """log W at each edge."""
        return self._log_ratio(0, self._cumulative)

    @cached_property
    def _log_slope(self) -> Floats:
        """The logarithm of minus the derivative of W, at each edge."""
        return self._log_ratio(1, self._cumulative)

    @cached_property
    def _shares(self) -> dict[int, Floats]:
        """Each transition's share of the cumulative hazard in each cell."""
        total = np.where(self._total > 0, self._total, 1.0)
        return {k: in_cells.value / total for k, in_cells in self._exits.items()}

    def staying(self, time: float) -> Floats:
        """The chance of still being in the state at a time."""
        result = self.constant(0.0)
        if self._derivatives:
            for k in self._exits:
                result -= self.leaving(k, time)
        # W itself keeps its digits where it is small, as one less the falls does not.
        result[:, 0] = np.exp(self._log_staying[:, np.searchsorted(self.edges, time)])
        return result

    def _logs_at_edges(
        self, events: int, cells: int, then: CumulativeHazards | None
    ) -> tuple[Floats, Floats]:
        """``_log_ratio`` at the starts and at the stops of the first cells, with ``then`` added."""
        starts, stops = np.s_[:, :cells], np.s_[:, 1 : cells + 1]
        if then is None:
            logs = self._log_slope if events else self._log_staying
            return logs[starts], logs[stops]
        return (
            self._log_ratio(events, self._cumulative[starts] + then.value),
            self._log_ratio(events, self._cumulative[stops] + then.value),
        )

    def leaving(
        self,
        k: int,
        time: float,
        *,
        weights: Floats | float = 1.0,
        then: CumulativeHazards | None = None,
        hazard: bool = False,
    ) -> Floats:
        """The weighted sum over the cells up to a time, of the chance of leaving by transition k.

        ``then`` has each cell's cumulative hazard of h3, which must be survived as well. With
        ``hazard`` the falls are those of log W, which sum to the cumulative hazard.
        """
        cells = int(np.searchsorted(self.edges, time))
        log_at_start, log_at_stop = self._logs_at_edges(0, cells, then)
        log_fall = log_at_start - log_at_stop
        if hazard:
            fall = weights * log_fall
        else:
            fall = weights * (-np.expm1(-log_fall) * np.exp(log_at_start))
        share = self._shares[k][:, :cells]
        result = self.constant(np.einsum("ij,ij->i", fall, share))
        if not self._derivatives:
            return result

        log_slope_at_start, log_slope_at_stop = self._logs_at_edges(1, cells, then)
        if hazard:
            log_slope_at_start = log_slope_at_start - log_at_start
            log_slope_at_stop = log_slope_at_stop - log_at_stop
        at_start = weights * share * np.exp(log_slope_at_start)
        at_stop = weights * share * np.exp(log_slope_at_stop)
        # A cell's cumulative hazard moves its own stop, both edges of every later cell, and the
        # shares within the cell.
        by_both_edges = at_stop - at_start
        by_all_edges = by_both_edges.sum(axis=1, keepdims=True)
        by_later_edges = at_stop + by_all_edges - np.cumsum(by_both_edges, axis=1)
        total = np.asarray(self._total)[:, :cells]
        fall_per_hazard = fall / np.where(total > 0, total, 1.0)
        for j, in_cells in self._exits.items():
            result[:, self._columns[j]] += in_cells.pull(
                by_later_edges + fall_per_hazard * ((j == k) - share)
            )
        if then is not None:
            result[:, self._columns[H3]] += then.pull(by_both_edges)
        # The past moves every edge, and also the divisor of W, which cancels in a fall of log W.
        mean_frailty = 0.0 if hazard else np.exp(self._log_slope[:, :1])
        for j, spell in self._past:
            result[:, self._columns[j]] += spell.pull(by_all_edges + mean_frailty * result[:, :1])
        return result


class SteppedThreeStateSolver(Solver):
    """The cells are chosen once, from the baselines, and so are the same for any rows."""

    _gives_derivatives = False

    def __init__(
        self,
        probes: list[Curve],
        *,
        distribution: Frailty | None,
        markov: bool,
        history: History,
        times: Floats,
        gives_times: bool,
    ) -> None:
        """Expected times need further cells, which are made only if it ``gives_times``."""
        self.graph = StateGraph.of_illness_and_death(markov)
        self.state = ILL if history.ill else HEALTHY
        self.distribution = distribution
        self.markov = markov
        self.history = history
        self._times = times
        start, onset = history.start, history.onset
        #: The time dead after illness is summed over these intervals, at their midpoints.
        self._bounds = np.append(start, times)
        if gives_times and not history.ill:
            self._bounds = np.union1d(self._bounds, self._steps_of_deaths(probes))
        self._midpoints = (self._bounds[1:] + self._bounds[:-1]) / 2

        marks = np.append(times, self._midpoints) if gives_times else times
        self.healthy_edges = divide(
            start, marks, [(probes[H1], 0.0), (probes[H2], 0.0)], _CELLS
        ).edges
        ill_from = max(start, onset)
        clock_zero = 0.0 if markov else onset
        self.ill_edges = divide(
            ill_from, np.maximum(times, ill_from), [(probes[H3], clock_zero)], _CELLS
        ).edges
        #: For each transition, when it is taken to occur in each cell.
        self._move_times = [
            _mean_times(probes[H1], self.healthy_edges),
            _mean_times(probes[H2], self.healthy_edges),
            _mean_times(probes[H3], self.ill_edges - clock_zero) + clock_zero,
        ]

    def _steps_of_deaths(self, probes: Sequence[Curve]) -> Floats:
        """The times at which deaths after illness can occur, or an even grid if they are many."""
        start, end = self.history.start, self._times[-1]
        onsets, _, deaths = map(jump_times, probes)
        first, stays = (deaths, np.empty(0)) if self.markov else (onsets, deaths)
        known = sums_of_jumps(first[first > start], stays, end, 4 * _POINTS, 1)
        if known is None or not (len(deaths) and len(first)):
            return np.linspace(start, end, _POINTS + 1)
        return known

    @property
    def error(self) -> float:
        return 0.0

    def for_derivatives(self) -> Self:
        differentiating = copy.copy(self)
        differentiating._gives_derivatives = True
        return differentiating

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        by_time = self._chances(self._stay(curves, theta, self.history.ill), curves[H3])
        return self._values_or_derivatives(summed(sums, list(np.stack(by_time, axis=2))))

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        by_time = self._durations(self._stay(curves, theta, self.history.ill), curves[H3])
        return self._values_or_derivatives(summed(sums, list(np.stack(by_time, axis=2))))

    def hazards(self, curves: list[Curve], theta: float) -> Columns:
        raise ValueError("A baseline with jumps has no hazard.")

    def cumulative_hazards(self, curves: list[Curve], theta: float) -> Columns:
        stays = {H3: self._stay(curves, theta, ill=True)}
        if not self.history.ill:
            healthy = self._stay(curves, theta, ill=False)
            stays = {H1: healthy, H2: healthy} | stays
        columns: Columns = {}
        for k, stay in stays.items():
            by_time = [stay.leaving(k, time, hazard=True) for time in self._times]
            columns[f"h{k + 1}"] = np.stack(by_time, axis=1)
        columns["h3"][:, self._times < self.history.onset] = np.nan
        return self._values_or_derivatives(columns)

    def _stay(self, curves: list[Curve], theta: float, ill: bool) -> _Stay:
        return _Stay(self, curves, theta, ill=ill, derivatives=self._gives_derivatives)

    def _values_or_derivatives(self, results: Columns) -> Columns:
        """The values or the derivatives, from rows x times x (the value, and any derivatives)."""
        if self._gives_derivatives:
            return {label: result[..., 1:] for label, result in results.items()}
        return {label: result[..., 0] for label, result in results.items()}

    def _fallen_ill(self, stay: _Stay, h3: Curve, time: float) -> tuple[Floats, Floats]:
        """The chances of being ill at a time, and of being dead after illness."""
        onsets = self._move_times[H1][: np.searchsorted(stay.edges, time)]
        clock_zero = 0.0 if self.markov else onsets
        since_onset = CumulativeHazards(h3, onsets - clock_zero, time - clock_zero, onsets)
        ill = stay.leaving(H1, time, then=since_onset)
        return ill, _not_negative(stay.leaving(H1, time) - ill)

    def _chances(self, stay: _Stay, h3: Curve) -> list[Floats]:
        """For each time, the chances of the four states."""
        zero = stay.constant(0.0)
        by_time = []
        for time in self._times:
            if self.history.ill:
                by_time.append(np.array([zero, stay.staying(time), zero, stay.leaving(H3, time)]))
            else:
                ill, dead = self._fallen_ill(stay, h3, time)
                by_time.append(np.array([stay.staying(time), ill, stay.leaving(H2, time), dead]))
        return by_time

    def _time_since(self, stay: _Stay, k: int, time: float) -> Floats:
        """The expected time from a move by transition k to ``time``, with 0 for no move by then."""
        cells = np.searchsorted(stay.edges, time)
        return stay.leaving(k, time, weights=time - self._move_times[k][:cells])

    def _durations(self, stay: _Stay, h3: Curve) -> list[Floats]:
        """For each time, the expected times spent in the four states by then."""
        zero = stay.constant(0.0)
        by_time = []
        dead_after = zero
        interval = 0
        for time in self._times:
            whole = stay.constant(time - self.history.start)
            if self.history.ill:
                dead = self._time_since(stay, H3, time)
                by_time.append(np.array([zero, _not_negative(whole - dead), zero, dead]))
                continue
            since_onset = self._time_since(stay, H1, time)
            dead_without = self._time_since(stay, H2, time)
            while interval < len(self._midpoints) and self._bounds[interval] < time:
                width = self._bounds[interval + 1] - self._bounds[interval]
                _, chance = self._fallen_ill(stay, h3, self._midpoints[interval])
                dead_after = dead_after + width * chance
                interval += 1
            healthy = _not_negative(whole - since_onset - dead_without)
            ill = _not_negative(since_onset - dead_after)
            by_time.append(np.array([healthy, ill, dead_without, dead_after]))
        return by_time


def _mean_times(curve: Curve, edges: Floats) -> Floats:
    steps = curve.steps
    return (edges[1:] + edges[:-1]) / 2 if steps is None else steps.mean_times(edges)


def _not_negative(result: Floats) -> Floats:
    """Set to 0, in place, the rows of a difference that are 0 but for rounding."""
    result[result[:, 0] < 1e-15] = 0.0
    return result
