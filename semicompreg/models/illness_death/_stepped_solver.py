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

from semicompreg._states import HEALTHY, ILL, StateGraph
from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.models.illness_death._process import History
from semicompreg.models.illness_death._solver import summed
from semicompreg.prediction._cells import divide, jump_times, sums_of_jumps
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSums

_CELLS = 500
#: The points at which deaths after illness are found, for their integral over time.
_POINTS = 128


class _Stay:
    """Leaving the state of a history. A result is rows x (its value, and any derivatives)."""

    def __init__(
        self,
        solver: "SteppedThreeStateSolver",
        curves: list[Curve],
        theta: float,
        ill: bool,
        slopes: bool,
    ) -> None:
        history, self._curves, self._slopes = solver.history._replace(ill=ill), curves, slopes
        self._distribution = solver.distribution if theta > 0 and history.frailty is None else None
        self._theta, self._frailty = theta, history.frailty or 1.0
        self._moves, spells = history.past(solver.markov, (0, 1))
        self._past = [
            (k, CumulativeHazards(curves[k], a, b, history.onset))
            for k, a, b in spells
            if self._distribution
        ]
        none = np.zeros((len(curves[0].linear), 1))
        self._before = sum((own.value for _, own in self._past), none)
        self.edges = solver.edges[ill]
        clock = self.edges - history.onset * (ill and not solver.markov)
        exits = (2,) if ill else (0, 1)
        self._exits = {
            k: CumulativeHazards(curves[k], clock[:-1], clock[1:], history.onset) for k in exits
        }
        self._total = sum(own.value for own in self._exits.values())
        self._cumulative = np.pad(np.cumsum(self._total, axis=1), ((0, 0), (1, 0)))
        ends = np.cumsum([1, *(len(curve.params) * slopes for curve in curves)])
        self._places, self._width = [slice(*ends[k : k + 2]) for k in range(3)], ends[-1]

    def constant(self, value: Floats | float) -> Floats:
        result = np.zeros((len(self._before), self._width))
        result[:, 0] = value
        return result

    def _log_ratio(self, events: int, cumulative: Floats) -> Floats:
        if self._distribution is None:
            return events * np.log(self._frailty) - self._frailty * cumulative
        known = self._distribution.log_value(self._moves, self._before.copy(), self._theta)
        total = self._before + cumulative
        return self._distribution.log_value(self._moves + events, total, self._theta) - known

    @cached_property
    def _plain(self) -> list[Floats]:
        """At each edge, log W and the logarithm of minus its derivative."""
        return [self._log_ratio(events, self._cumulative) for events in range(1 + self._slopes)]

    @cached_property
    def _shares(self) -> dict[int, Floats]:
        total = np.where(self._total > 0, self._total, 1.0)
        return {k: own.value / total for k, own in self._exits.items()}

    def staying(self, time: float) -> Floats:
        """W itself keeps its digits where it is small, as one less the falls does not."""
        result = self.constant(0.0)
        for k in self._exits if self._slopes else ():
            result -= self.leaving(k, time)
        result[:, 0] = np.exp(self._plain[0][:, np.searchsorted(self.edges, time)])
        return result

    def leaving(
        self,
        k: int,
        time: float,
        weights: Floats | float = 1.0,
        then: CumulativeHazards | None = None,
        hazard: bool = False,
    ) -> Floats:
        """The weighted sum over the cells up to a time, of the chance of leaving by transition k.

        ``then`` has each cell's dose of h3 that must be survived as well. With ``hazard`` the falls
        are those of log W, which sum to the cumulative hazard.
        """
        n = int(np.searchsorted(self.edges, time))
        ends = np.s_[:, :n], np.s_[:, 1 : n + 1]
        if then is None:
            logs = [[own[end] for end in ends] for own in self._plain]
        else:
            doses = [self._cumulative[end] + then.value for end in ends]
            logs = [[self._log_ratio(m, own) for own in doses] for m in range(1 + self._slopes)]
        drop, share = logs[0][0] - logs[0][1], self._shares[k][:, :n]
        fall = weights * (drop if hazard else -np.expm1(-drop) * np.exp(logs[0][0]))
        result = self.constant(np.einsum("ij,ij->i", fall, share))
        if not self._slopes:
            return result
        upper, lower = (
            weights * share * np.exp(more - same * hazard) for same, more in zip(*logs, strict=True)
        )
        both, total = lower - upper, np.asarray(self._total)[:, :n]
        summed = both.sum(axis=1, keepdims=True)
        common = lower + summed - np.cumsum(both, axis=1)
        per_dose = fall / np.where(total > 0, total, 1.0)
        for j, own in self._exits.items():
            result[:, self._places[j]] += own.pull(common + per_dose * ((j == k) - share))
        if then is not None:
            result[:, self._places[2]] += then.pull(both)
        mean = 0.0 if hazard else np.exp(self._plain[1][:, :1])
        for j, own in self._past:
            result[:, self._places[j]] += own.pull(summed + mean * result[:, :1])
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
        self.distribution, self.markov, self.history = distribution, markov, history
        self._times = times
        start, onset = history.start, history.onset
        self._bounds = np.append(start, times)
        if gives_times and not history.ill:
            self._bounds = np.union1d(self._bounds, self._steps_of_deaths(probes))
        self._points = (self._bounds[1:] + self._bounds[:-1]) / 2
        since, zero = max(start, onset), 0.0 if markov else onset
        marks = np.append(times, self._points) if gives_times else times
        self.edges = {
            False: divide(start, marks, [(own, 0.0) for own in probes[:2]], _CELLS).edges,
            True: divide(since, np.maximum(times, since), [(probes[2], zero)], _CELLS).edges,
        }
        #: For each transition, when it is taken to occur in each cell.
        self._moves = [_mean_times(own, self.edges[False]) for own in probes[:2]]
        self._moves.append(_mean_times(probes[2], self.edges[True] - zero) + zero)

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
        twin = copy.copy(self)
        twin._gives_derivatives = True
        return twin

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        by_time = self._chances(self._stay(curves, theta, self.history.ill), curves[2])
        return self._read(summed(sums, list(np.stack(by_time, axis=2))))

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: float) -> Columns:
        by_time = self._durations(self._stay(curves, theta, self.history.ill), curves[2])
        return self._read(summed(sums, list(np.stack(by_time, axis=2))))

    def hazards(self, curves: list[Curve], theta: float) -> Columns:
        raise ValueError("A baseline with jumps has no hazard.")

    def cumulative_hazards(self, curves: list[Curve], theta: float) -> Columns:
        stays = {2: self._stay(curves, theta, ill=True)}
        if not self.history.ill:
            healthy = self._stay(curves, theta, ill=False)
            stays = {0: healthy, 1: healthy} | stays
        columns: Columns = {}
        for k, stay in stays.items():
            by_time = [stay.leaving(k, time, hazard=True) for time in self._times]
            columns[f"h{k + 1}"] = np.stack(by_time, axis=1)
        columns["h3"][:, self._times < self.history.onset] = np.nan
        return self._read(columns)

    def _stay(self, curves: list[Curve], theta: float, ill: bool) -> _Stay:
        return _Stay(self, curves, theta, ill, slopes=self._gives_derivatives)

    def _read(self, results: Columns) -> Columns:
        """The values or the derivatives, from rows x times x (the value, and any derivatives)."""
        if self._gives_derivatives:
            return {label: result[..., 1:] for label, result in results.items()}
        return {label: result[..., 0] for label, result in results.items()}

    def _fallen_ill(self, stay: _Stay, after: Curve, time: float) -> tuple[Floats, Floats]:
        """The chances of being ill at a time, and of being dead after illness."""
        onsets = self._moves[0][: np.searchsorted(stay.edges, time)]
        zero = 0.0 if self.markov else onsets
        doses = CumulativeHazards(after, onsets - zero, time - zero, onsets)
        ill = stay.leaving(0, time, then=doses)
        return ill, _not_negative(stay.leaving(0, time) - ill)

    def _chances(self, stay: _Stay, after: Curve) -> list[Floats]:
        """For each time, the four states."""
        zero, found = stay.constant(0.0), []
        for time in self._times:
            if self.history.ill:
                found.append(np.array([zero, stay.staying(time), zero, stay.leaving(2, time)]))
            else:
                ill, dead = self._fallen_ill(stay, after, time)
                found.append(np.array([stay.staying(time), ill, stay.leaving(1, time), dead]))
        return found

    def _durations(self, stay: _Stay, after: Curve) -> list[Floats]:
        """A move at s takes t - s from the time in its state by t."""
        zero, found = stay.constant(0.0), []
        dead, done = zero, 0
        for time in self._times:
            whole, n = stay.constant(time - self.history.start), np.searchsorted(stay.edges, time)
            if self.history.ill:
                lost = stay.leaving(2, time, time - self._moves[2][:n])
                found.append(np.array([zero, _not_negative(whole - lost), zero, lost]))
                continue
            ever, without = (stay.leaving(k, time, time - self._moves[k][:n]) for k in (0, 1))
            while done < len(self._points) and self._bounds[done] < time:
                width = self._bounds[done + 1] - self._bounds[done]
                dead = dead + width * self._fallen_ill(stay, after, self._points[done])[1]
                done += 1
            healthy, ill = _not_negative(whole - ever - without), _not_negative(ever - dead)
            found.append(np.array([healthy, ill, without, dead]))
        return found


def _mean_times(curve: Curve, edges: Floats) -> Floats:
    steps = curve.steps
    return (edges[1:] + edges[:-1]) / 2 if steps is None else steps.mean_times(edges)


def _not_negative(result: Floats) -> Floats:
    """A difference that should be 0 may round to either side."""
    result[result[:, 0] < 1e-15] = 0.0
    return result
