"""The solver for illness and death with smooth hazards: integrals over a ``Process``."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from semicompreg._states import HEALTHY, ILL, STATES, StateGraph
from semicompreg._util._types import Floats
from semicompreg.models.illness_death._process import Process
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._lifetime import limit_of
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._quadrature import ByRows, Nodes, QuadratureRule, fit_rule
from semicompreg.prediction._solver import Solver, StateSums

Integrand = Callable[[Process, Nodes], ByRows]

_ALL = slice(None)
#: An unlimited horizon is approached through these multiples of the end of the data.
_LADDER = 4.0 ** np.arange(1, 19)


class ThreeStateSolver(Solver):
    def __init__(
        self, process_of: Callable[[list[Curve], Any], Process], probe: Process, times: Floats
    ) -> None:
        """The rules of integration are fitted to the ``probe``."""
        self.graph = StateGraph.of_illness_and_death(probe.markov)
        self.state = ILL if probe.history.ill else HEALTHY
        self._process_of = process_of
        self._probe = probe
        self._start, self._from_ill = probe.history.start, probe.history.ill
        self._rules: dict[tuple[str, bytes], QuadratureRule] = {}
        self._mismatch = 0.0
        self._unlimited = bool(np.isinf(times[-1]))
        self._times = times[np.isfinite(times)]
        self._asked = len(self._times)
        self._reach = probe.reach
        far = self._reach * _LADDER
        breaks = [curve.hazard.breaks for k, curve in enumerate(probe.curves) if k != 2]
        self._healthy_breaks = np.concatenate([*breaks, far])
        self._ill_breaks = np.append(probe.curves[2].hazard.breaks, far)
        if self._unlimited:
            ladder = self._times.max(initial=self._reach) * _LADDER
            alive = self._healthy(probe, ladder) + self._ill(probe, ladder)
            needed = np.count_nonzero(alive.max(axis=0) * _LADDER > 1e-13)
            self._times = np.append(self._times, ladder[: max(needed + 1, 3)])

    @property
    def error(self) -> float:
        error = max([self._mismatch, *(rule.error for rule in self._rules.values())])
        return error if error > 1e-6 else 0.0

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        process = self._process_of(curves, theta)
        if _needs_deaths(sums):
            by_state = self._each_probability(process)
        else:
            by_state = [self._healthy(process, self._times), self._ill(process, self._times)]
        columns: Columns = {
            label: np.minimum(values, 1.0) for label, values in summed(sums, by_state).items()
        }
        if not self._unlimited:
            return columns
        limits = {label: np.clip(limit, 0.0, 1.0) for label, limit in _limits(columns).items()}
        if sorted(j for column in sums.values() for j in column.states) == [*range(len(STATES))]:
            limits = {label: limit / sum(limits.values()) for label, limit in limits.items()}
        return self._ending_in(limits, columns)

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        process = self._process_of(curves, theta)
        by_state = self._times_alive(process)
        if _needs_deaths(sums):
            by_state += self._times_dead(process, alive=by_state[HEALTHY] + by_state[ILL])
        columns = summed(sums, by_state)
        return self._ending_in(_limits(columns), columns) if self._unlimited else columns

    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        process = self._process_of(curves, theta)
        columns: Columns = {
            f"h{k + 1}": process.hazard(k, self._times)(_ALL) for k in self._transitions(process)
        }
        columns["h3"] = self._before_onset_is_nan(process, columns["h3"])
        return columns

    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        process = self._process_of(curves, theta)
        columns: Columns = {}
        for k in self._transitions(process):
            if k == 2:
                staying = process.log_staying(self._times, ill=True)(_ALL)
                total = self._before_onset_is_nan(process, 0.0 - staying)
            elif process.is_conditional:
                total = process.conditional_cumulative(k, self._times)
            else:
                breaks = self._healthy_breaks
                total = self._between_times(f"hazard {k}", process, _hazard(k), breaks).cumsum(1)
            columns[f"h{k + 1}"] = total
        return columns

    def _ending_in(self, limits: Columns, columns: Columns) -> Columns:
        """The columns at the finite times that were asked for, followed by their limits."""
        return {
            label: np.column_stack([values[:, : self._asked], limits[label]])
            for label, values in columns.items()
        }

    def _integrals(
        self, name: str, process: Process, integrand: Integrand, upper: Floats, **layout: Any
    ) -> Floats:
        key = name, upper.tobytes()
        if key not in self._rules:
            self._rules[key] = fit_rule(
                lambda nodes: integrand(self._probe, nodes)(_ALL), upper=upper, **layout
            )
        rule = self._rules[key]
        return rule.integrate(integrand(process, rule.nodes), process.rows)

    def _between_times(
        self, name: str, process: Process, integrand: Integrand, breaks: Floats
    ) -> Floats:
        """The integral from each time to the next."""

        def floor(parts: Floats) -> Floats:
            return np.cumsum(parts, axis=1) + 1e-6 * parts.sum(axis=1, keepdims=True)

        layout = {"lower": np.append(self._start, self._times[:-1]), "breaks": np.unique(breaks)}
        return self._integrals(name, process, integrand, self._times, floor=floor, **layout)

    def _healthy(self, process: Process, times: Floats) -> Floats:
        if self._from_ill:
            return np.zeros((process.rows, len(times)))
        return np.exp(process.log_staying(times, ill=False)(_ALL))

    def _ill(self, process: Process, times: Floats) -> Floats:
        if self._from_ill:
            return np.exp(process.log_staying(times, ill=True)(_ALL))
        fixed = np.append(self._healthy_breaks, self._ill_breaks if process.markov else [])
        moving = self._reach * _LADDER if process.markov else self._ill_breaks
        fixed, moving = (np.unique(b[b < times.max(initial=0.0)]) for b in (fixed, moving))
        least = 1e-6 * (self._reach / np.maximum(times, self._reach)) ** 2
        return self._integrals(
            "ill",
            process,
            lambda p, nodes: p.ill_for(nodes.at, nodes.to_end),
            times,
            lower=np.full(len(times), self._start),
            breaks=np.hstack([np.tile(fixed, (len(times), 1)), times[:, None] - moving]),
            floor=lambda totals: totals + least,
        )

    def _left(self, process: Process) -> tuple[Floats, Floats]:
        """The probabilities of having left the healthy state for illness, and for death."""
        if self._from_ill:
            ones = np.ones((process.rows, len(self._times)))
            return ones, 0 * ones
        by_illness, by_death = (
            self._between_times(f"leaving {k}", process, _leaving(k), self._healthy_breaks)
            for k in (0, 1)
        )
        # The fall of the healthy state is known exactly. Quadrature only divides it between the
        # two causes, so the probabilities sum to 1.
        gone = -np.expm1(process.log_staying(self._times, ill=False)(_ALL))
        fall, total = np.maximum(np.diff(gone, axis=1, prepend=0.0), 0.0), by_illness + by_death
        self._mismatch = max(self._mismatch, np.abs(fall - total).max())
        scale = np.divide(fall, total, out=np.zeros_like(fall), where=total > 0)
        return np.cumsum(by_illness * scale, axis=1), np.cumsum(by_death * scale, axis=1)

    def _each_probability(self, process: Process) -> list[Floats]:
        ever_ill, dead_healthy = self._left(process)
        ill = np.minimum(self._ill(process, self._times), ever_ill)
        by_state = self._healthy(process, self._times), ill, dead_healthy, ever_ill - ill
        return [np.minimum(probability, 1.0) for probability in by_state]

    def _times_alive(self, process: Process) -> list[Floats]:
        """The expected times healthy and ill."""
        breaks, kinks = self._healthy_breaks, self._ill_breaks
        if not process.markov:  # a kink of h3 echoes at that distance from each earlier one
            earlier = np.append(breaks[: -len(_LADDER)], self._start)
            if self._probe.curves[2].hazard.has_gentle_breaks:
                earlier = earlier[-1:]  # the other echoes are too smooth to matter
            onsets = [process.history.onset] if self._from_ill else earlier
            echoes = np.add.outer(onsets, kinks[: -len(_LADDER)]).ravel()
            kinks = echoes if len(echoes) <= 200 else echoes[-len(kinks) :]
        both = np.append(breaks, kinks)
        healthy = self._between_times("time healthy", process, _occupancy(self._healthy), breaks)
        ill = self._between_times("time ill", process, _occupancy(self._ill), both)
        return [healthy.cumsum(axis=1), ill.cumsum(axis=1)]

    def _times_dead(self, process: Process, alive: Floats) -> list[Floats]:
        """The expected times dead without illness, and dead after it."""
        without = np.zeros_like(alive)
        if not self._from_ill:
            # A death at v has taken t - v from life by t.
            def lost(p: Process, nodes: Nodes) -> ByRows:
                density = p.leaving(1, nodes.at)
                return lambda rows: density(rows) * nodes.to_end

            within = self._between_times("lost", process, lost, self._healthy_breaks)
            within[:, 1:] += self._left(process)[1][:, :-1] * np.diff(self._times)
            without = np.cumsum(within, axis=1)
        after = np.maximum(self._times - self._start - alive - without, 0.0)
        return [without, after]

    def _before_onset_is_nan(self, process: Process, values: Floats) -> Floats:
        return np.where(self._times < process.history.onset, np.nan, values)

    def _transitions(self, process: Process) -> Iterable[int]:
        return [2] if self._from_ill else range(len(process.curves))


def summed(sums: StateSums, by_state: Sequence[Floats]) -> Columns:
    """Each column from its states. No state can be entered twice, so every stay is a first one."""
    columns: Columns = {}
    for label, column in sums.items():
        assert column.absorbing is None, "the incidences of illness and death are sets of states"
        first, *others = (by_state[j] for j in column.states)
        columns[label] = sum(others, first)
    return columns


def _needs_deaths(sums: StateSums) -> bool:
    return any(j > ILL for column in sums.values() for j in column.states)


def _limits(columns: Columns) -> Columns:
    """Of columns whose last times climb the ladder."""
    return {label: limit_of(*values[:, -3:].T) for label, values in columns.items()}


def _leaving(k: int) -> Integrand:
    return lambda process, nodes: process.leaving(k, nodes.at)


def _hazard(k: int) -> Integrand:
    return lambda process, nodes: process.hazard(k, nodes.at)


def _occupancy(probability: Callable[[Process, Floats], Floats]) -> Integrand:
    return lambda process, nodes: probability(process, nodes.at).__getitem__
