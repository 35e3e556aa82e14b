"""The solver for illness and death with smooth hazards: integrals over a ``Process``."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from semicompreg._states import H1, H2, H3, HEALTHY, ILL, STATES, StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._lifetime import limit_of
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._quadrature import ByRows, Nodes, QuadratureRule, fit_rule
from semicompreg.prediction._solver import Solver, StateSums
from semicompreg.prediction.three_states._process import Process

Integrand = Callable[[Process, Nodes], ByRows]

_ALL = slice(None)
#: An unlimited horizon is approached through these multiples of the end of the data.
_HORIZONS = 4.0 ** np.arange(1, 19)
#: Beyond this many kinks, a quadrature rule is left to find most of them itself.
_MOST_KINKS = 200


class ThreeStateSolver(Solver):
    def __init__(
        self, process_of: Callable[[list[Curve], Any], Process], probe: Process, times: Floats
    ) -> None:
        """The rules of integration are fitted to the ``probe``."""
        self.graph = StateGraph.of_illness_and_death(probe.markov)
        self.state = ILL if probe.history.ill else HEALTHY
        self._process_of = process_of
        self._probe = probe
        self._start = probe.history.start
        self._from_ill = probe.history.ill
        self._rules: dict[tuple[str, bytes], QuadratureRule] = {}
        self._mismatch = 0.0
        self._unlimited = bool(np.isinf(times[-1]))
        self._times = times[np.isfinite(times)]
        self._finite_count = len(self._times)
        self._reach = probe.reach
        far = self._reach * _HORIZONS
        breaks = [curve.hazard.breaks for k, curve in enumerate(probe.curves) if k != H3]
        self._healthy_breaks = np.concatenate([*breaks, far])
        self._ill_breaks = np.append(probe.curves[H3].hazard.breaks, far)
        if self._unlimited:
            horizons = self._times.max(initial=self._reach) * _HORIZONS
            alive = self._healthy(probe, horizons) + self._ill(probe, horizons)
            needed = np.count_nonzero(alive.max(axis=0) * _HORIZONS > 1e-13)
            self._times = np.append(self._times, horizons[: max(needed + 1, 3)])

    def for_process(
        self, change: Callable[[Process], Process], times: Floats
    ) -> "ThreeStateSolver":
        """A solver for what ``change`` makes of this one's process."""

        def process_of(curves: list[Curve], theta: object) -> Process:
            return change(self._process_of(curves, theta))

        return ThreeStateSolver(process_of, change(self._probe), times)

    @property
    def error(self) -> float:
        error = max([self._mismatch, *(rule.error for rule in self._rules.values())])
        return error if error > 1e-6 else 0.0

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        process = self._process_of(curves, theta)
        if _needs_deaths(sums):
            by_state = self._state_probabilities(process)
        else:
            by_state = [self._healthy(process, self._times), self._ill(process, self._times)]
        columns: Columns = {
            label: np.minimum(values, 1.0) for label, values in summed(sums, by_state).items()
        }
        if not self._unlimited:
            return columns
        limits = {label: np.clip(limit, 0.0, 1.0) for label, limit in _limits(columns).items()}
        states = sorted(state for column in sums.values() for state in column.states)
        if states == list(range(len(STATES))):  # each state once, so the limits must sum to 1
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
            if k == H3:
                staying = process.log_staying(self._times, ill=True)(_ALL)
                total = self._before_onset_is_nan(process, 0.0 - staying)
            elif process.is_conditional:
                total = process.conditional_cumulative(k, self._times)
            else:
                parts = self._between_times(
                    f"hazard {k}", process, _hazard(k), self._healthy_breaks
                )
                total = parts.cumsum(axis=1)
            columns[f"h{k + 1}"] = total
        return columns

    def _ending_in(self, limits: Columns, columns: Columns) -> Columns:
        """The columns at the finite times that were asked for, followed by their limits."""
        return {
            label: np.column_stack([values[:, : self._finite_count], limits[label]])
            for label, values in columns.items()
        }

    def _integrals(
        self, name: str, process: Process, integrand: Integrand, upper: Floats, **layout: Any
    ) -> Floats:
        """The integrals up to each of ``upper``, by a rule that is fitted to the probe once."""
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

        return self._integrals(
            name,
            process,
            integrand,
            lower=np.append(self._start, self._times[:-1]),
            upper=self._times,
            breaks=np.unique(breaks),
            floor=floor,
        )

    def _healthy(self, process: Process, times: Floats) -> Floats:
        if self._from_ill:
            return np.zeros((process.rows, len(times)))
        return np.exp(process.log_staying(times, ill=False)(_ALL))

    def _ill(self, process: Process, times: Floats) -> Floats:
        """The probability of being alive and ill at each time."""
        if self._from_ill:
            return np.exp(process.log_staying(times, ill=True)(_ALL))
        # The integral over the onset has breaks at fixed times, and at fixed durations before each
        # of the times.
        if process.markov:
            fixed = np.append(self._healthy_breaks, self._ill_breaks)
            durations = self._reach * _HORIZONS
        else:
            fixed = self._healthy_breaks
            durations = self._ill_breaks
        last = times.max(initial=0.0)
        fixed = np.unique(fixed[fixed < last])
        durations = np.unique(durations[durations < last])
        least = 1e-6 * (self._reach / np.maximum(times, self._reach)) ** 2
        return self._integrals(
            "ill",
            process,
            _ill_at_end,
            lower=np.full(len(times), self._start),
            upper=times,
            breaks=np.hstack([np.tile(fixed, (len(times), 1)), times[:, None] - durations]),
            floor=lambda totals: totals + least,
        )

    def _left_healthy(self, process: Process) -> tuple[Floats, Floats]:
        """The probabilities of having left the healthy state for illness, and for death."""
        if self._from_ill:
            ones = np.ones((process.rows, len(self._times)))
            return ones, np.zeros_like(ones)
        by_illness, by_death = (
            self._between_times(f"leaving {k}", process, _leaving(k), self._healthy_breaks)
            for k in (H1, H2)
        )
        # The fall of the healthy state is known exactly. Quadrature only divides it between the
        # two causes, so the probabilities sum to 1.
        gone = -np.expm1(process.log_staying(self._times, ill=False)(_ALL))
        fall = np.maximum(np.diff(gone, axis=1, prepend=0.0), 0.0)
        total = by_illness + by_death
        self._mismatch = max(self._mismatch, np.abs(fall - total).max())
        scale = np.divide(fall, total, out=np.zeros_like(fall), where=total > 0)
        return np.cumsum(by_illness * scale, axis=1), np.cumsum(by_death * scale, axis=1)

    def _state_probabilities(self, process: Process) -> list[Floats]:
        ever_ill, dead_healthy = self._left_healthy(process)
        ill = np.minimum(self._ill(process, self._times), ever_ill)
        by_state = self._healthy(process, self._times), ill, dead_healthy, ever_ill - ill
        return [np.minimum(probability, 1.0) for probability in by_state]

    def _times_alive(self, process: Process) -> list[Floats]:
        """The expected times healthy and ill."""
        breaks = self._healthy_breaks
        with_kinks = np.append(breaks, self._kinks_while_ill(process))
        healthy = self._between_times("time healthy", process, _occupancy(self._healthy), breaks)
        ill = self._between_times("time ill", process, _occupancy(self._ill), with_kinks)
        return [healthy.cumsum(axis=1), ill.cumsum(axis=1)]

    def _kinks_while_ill(self, process: Process) -> Floats:
        """The times at which the breaks of h3 put a kink in the probability of being ill.

        On the semi-Markov clock, each break recurs at that distance from the start, and from each
        break of the hazards of the healthy.
        """
        if process.markov:
            return self._ill_breaks
        if self._from_ill:
            onsets = np.array([process.history.onset])
        elif self._probe.curves[H3].hazard.has_gentle_breaks:
            onsets = np.array([self._start])  # the other kinks are too slight to matter
        else:
            onsets = np.append(self._healthy_breaks[: -len(_HORIZONS)], self._start)
        kinks = np.add.outer(onsets, self._ill_breaks[: -len(_HORIZONS)]).ravel()
        return kinks if len(kinks) <= _MOST_KINKS else kinks[-len(self._ill_breaks) :]

    def _times_dead(self, process: Process, alive: Floats) -> list[Floats]:
        """The expected times dead without illness, and dead after it."""
        if self._from_ill:
            without = np.zeros_like(alive)
        else:
            within = self._between_times("lost", process, _life_lost, self._healthy_breaks)
            # Those who died before an interval are dead for the whole of it.
            _, dead = self._left_healthy(process)
            within[:, 1:] += dead[:, :-1] * np.diff(self._times)
            without = np.cumsum(within, axis=1)
        after = np.maximum(self._times - self._start - alive - without, 0.0)
        return [without, after]

    def _before_onset_is_nan(self, process: Process, values: Floats) -> Floats:
        return np.where(self._times < process.history.onset, np.nan, values)

    def _transitions(self, process: Process) -> Iterable[int]:
        return [H3] if self._from_ill else range(len(process.curves))


def summed(sums: StateSums, by_state: Sequence[Floats]) -> Columns:
    """Each column from its states. No state can be entered twice, so every stay is a first one."""
    columns: Columns = {}
    for label, column in sums.items():
        assert column.absorbing is None, "the incidences of illness and death are sets of states"
        first, *others = (by_state[state] for state in column.states)
        columns[label] = sum(others, first)
    return columns


def _needs_deaths(sums: StateSums) -> bool:
    return any(state > ILL for column in sums.values() for state in column.states)


def _limits(columns: Columns) -> Columns:
    """Each column's limit, extrapolated from its values at the last three horizons."""
    return {label: limit_of(*values[:, -3:].T) for label, values in columns.items()}


def _leaving(k: int) -> Integrand:
    return lambda process, nodes: process.leaving(k, nodes.at)


def _hazard(k: int) -> Integrand:
    return lambda process, nodes: process.hazard(k, nodes.at)


def _ill_at_end(process: Process, nodes: Nodes) -> ByRows:
    """The density of falling ill at each node, and living to the end of its interval."""
    return process.ill_for(nodes.at, nodes.to_end)


def _life_lost(process: Process, nodes: Nodes) -> ByRows:
    """The density of death without illness at each node, times the rest of its interval."""
    density = process.leaving(H2, nodes.at)
    return lambda rows: density(rows) * nodes.to_end


def _occupancy(probability: Callable[[Process, Floats], Floats]) -> Integrand:
    def integrand(process: Process, nodes: Nodes) -> ByRows:
        values = probability(process, nodes.at)
        return lambda rows: values[rows]

    return integrand
