"""Predictions on any graph of states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from semicompreg._exceptions import ExtrapolationWarning, check_choice, warn
from semicompreg._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.inference.prediction._curves import Curve
from semicompreg.inference.prediction._flows import Graph, markov_flow, renewal_flow
from semicompreg.inference.prediction._forecast import Columns
from semicompreg.inference.prediction._request import (
    Answer,
    Question,
    ceiling_of,
    read_frailty,
    read_grid,
    read_time,
)
from semicompreg.likelihood._transition import Transition

QUANTITIES = (
    "state_probabilities",
    "cumulative_incidence",
    "time_in_state",
    "hazard",
    "cumulative_hazard",
)
#: For the Markov solver and the other: the change that ends refinement, and the most steps.
_ACCURACY = {True: (1e-7, 4096), False: (3e-5, 512)}
_CELLS = 2_000_000


def frailty_nodes(law: Frailty, theta: float) -> tuple[Floats, Floats]:
    """A trapezoid rule in log u, with ever longer steps down the tail towards 0."""
    t = np.arange(-120.0, 400.0)
    stretch = np.exp(-(t + 25) / 5)
    z = (t - 5 * stretch) / np.sqrt(1.5 / theta + 8)
    mass = np.exp(law.log_density(z, theta).value) * (1 + stretch)
    kept = mass > 1e-13 * np.nanmax(mass)
    return np.exp(z[kept]), mass[kept] / mass[kept].sum()


class _Solver:
    def __init__(
        self, graph: Graph, law: Frailty | None, which: str, times: Floats, **history: Any
    ) -> None:
        self._graph, self._law, self._which, self._times = graph, law, which, times
        self._start, self._state = history["start"], history["state"]
        self._since = history["since"]
        self._frailty = history["frailty"]
        self._tilted = history["tilted"]
        self._markov = not any(graph.resets)
        self._level, self.error = 0, 0.0

    def refine(self, curves: list[Curve], theta: float) -> None:
        """Choose the grid on some rows. Constant intensities need no more than their cuts."""
        if "hazard" in self._which:
            return
        breaks = [
            c.hazard.breaks + self._since * r
            for c, r in zip(curves, self._graph.resets, strict=True)
        ]
        edges = np.concatenate([[self._start], self._times, *breaks])
        self._edges = np.unique(edges.clip(self._start, self._times[-1]))
        if len(self._edges) == 1 or (
            self._markov and all(curve.hazard.stepwise for curve in curves)
        ):
            return
        tolerance, most = _ACCURACY[self._markov]
        self._level = 1
        before = self._flow(self._graph, curves, theta)[0]
        while True:
            self._level *= 2
            after = self._flow(self._graph, curves, theta)[0]
            change, before = float(np.abs(after - before).max()), after
            if change < tolerance or len(self._grid(4 * self._level)) > most + len(self._edges):
                self.error = change if change > 10 * tolerance else 0.0
                return

    def _grid(self, level: int) -> Floats:
        """Steps that shrink towards the start, where a hazard may be singular."""
        span = self._edges[-1] - self._start
        place = np.cbrt((self._edges - self._start) / (span or 1.0))
        counts = (
            np.ceil(np.diff(place) * 16).astype(int) * level
            if level
            else np.ones(len(place) - 1, int)
        )
        inner = np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), place)
        grid = self._start + span * inner**3
        grid[np.append(0, np.cumsum(counts))] = self._edges
        return grid

    def _flow(self, graph: Graph, curves: list[Curve], theta: float) -> Floats:
        """Probabilities and expected times, as 2 x rows x times x states."""
        u, mass = np.array([self._frailty or 1.0]), np.ones(1)
        if self._law is not None and theta > 0 and self._frailty is None:
            u, mass = frailty_nodes(self._law, theta)
        rows = len(curves[0].linear)
        weights = np.tile(mass, (rows, 1))
        if self._tilted and len(u) > 1:
            leaving = [
                c
                for c, pair in zip(curves, self._graph.pairs, strict=True)
                if pair[0] == self._state
            ]
            weights = weights * np.exp(
                -u * sum(c.coefficients @ c.cumulative(0.0, self._start) for c in leaving)
            )
            weights /= weights.sum(axis=1, keepdims=True)
        own = [curves[self._graph.pairs.index(pair)] for pair in graph.pairs] or curves[:1]
        risks = [
            (curve.coefficients[:, None] * u[:, None]).reshape(rows * len(u), -1) for curve in own
        ]
        if not graph.pairs:
            graph, risks = Graph(graph.size, self._graph.pairs[:1], [False]), [0 * risks[0]]
        estimates = []
        for level in (self._level, 2 * self._level)[: 1 + bool(self._level)]:
            grid = self._grid(level)
            chunk, parts = _CELLS // (len(grid) * graph.size**2) + 1, []
            for first in range(0, rows * len(u), chunk):
                arguments = (
                    graph,
                    own,
                    [risk[first : first + chunk] for risk in risks],
                    grid,
                    self._state,
                )
                flow = (
                    markov_flow(*arguments)
                    if self._markov
                    else renewal_flow(*arguments, self._since)
                )
                parts.append(np.array(flow)[:, :, np.searchsorted(grid, self._times)])
            joined = np.concatenate(parts, axis=1).reshape(2, rows, len(u), len(self._times), -1)
            estimates.append(np.einsum("kruts,ru->krts", joined, weights))
        # Richardson's extrapolation removes the error of second order.
        result = np.maximum((4 * estimates[-1] - estimates[0]) / 3, 0.0)
        result[0] /= result[0].sum(axis=-1, keepdims=True)
        return result

    def columns(
        self, curves: list[Curve], theta: float, states: list[Any], names: list[str]
    ) -> Columns:
        graph = self._graph
        if "hazard" in self._which:
            columns = {}
            for name, curve, reset in zip(names, curves, graph.resets, strict=True):
                times, start = self._times - self._since * reset, self._start - self._since * reset
                basis = (
                    curve.rate(times) if self._which == "hazard" else curve.cumulative(start, times)
                )
                columns[name] = (self._frailty or 1.0) * curve.coefficients @ basis
            return columns
        if self._which != "cumulative_incidence":
            values = self._flow(graph, curves, theta)[int(self._which == "time_in_state")]
            return {state: values[..., j] for j, state in enumerate(states)}
        columns = {}
        for j, state in enumerate(states):  # to have reached a state is to be in it, had it no exit
            kept = [k for k, pair in enumerate(graph.pairs) if pair[0] != j]
            closed = Graph(
                graph.size, [graph.pairs[k] for k in kept], [graph.resets[k] for k in kept]
            )
            if j != self._state:
                columns[state] = self._flow(closed, curves, theta)[0][..., j]
        return columns


def state_number(states: list[Any], graph: Graph, state: Any) -> int:
    """By default the one state that no transition leads into, or else the one called healthy."""
    original = sorted({s for s, _ in graph.pairs} - {t for _, t in graph.pairs})
    if state is None and len(original) == 1:
        return original[0]
    if ("healthy" if state is None else state) not in states:
        raise ValueError(f"state must be one of {states}; got {state!r}.")
    return states.index("healthy" if state is None else state)


def multistate_question(
    transitions: Sequence[Transition],
    graph: Graph,
    states: list[Any],
    law: Frailty | None,
    from_origin: bool,
    last: float,
    *,
    times: Any = None,
    which: str = "state_probabilities",
    start: Any = 0,
    state: Any = None,
    onset: Any = None,
    frailty: Any = None,
    entry: Any = None,
) -> Question:
    check_choice("which", which, QUANTITIES)
    if entry is not None:
        raise ValueError("entry= does not apply here: the person is taken to enter at start.")
    start, frailty = read_time(start, "start"), read_frailty(frailty)
    grid, rates = read_grid(times, start, unlimited=False), "hazard" in which
    number = graph.pairs[0][0] if rates and state is None else state_number(states, graph, state)
    original = all(target != number for _, target in graph.pairs)
    since = read_time(onset, "onset") if onset is not None else 0.0 if original else start
    if since > start:
        raise ValueError(f"onset={since:g}, when the state was entered, is after start={start:g}.")
    marginal = law is not None and frailty is None
    if marginal and rates:
        raise ValueError(
            "With a frailty, intensities are given at one value of it. Pass frailty=1.0."
        )
    if marginal and from_origin and start > 0 and not original:
        raise ValueError(
            f"With the frailty at the origin, its law in {states[number]!r} depends on the way "
            "there. Pass frailty=, or fit with frailty_at='entry'."
        )
    first = min(transition.window.first for transition in transitions)
    if grid.max() > last * (1 + 1e-9) or first - start > 0.05 * (last - first):
        warn(
            f"This extrapolates the intensities: the data run from {first:g} to {last:g}, and the "
            f"prediction from start={start:g} to {grid.max():g}.",
            ExtrapolationWarning,
        )

    def forecast(probes: list[Curve], theta: float, distinct: Floats) -> Answer:
        history = {"start": start, "state": number, "since": since, "frailty": frailty}
        solver = _Solver(graph, law, which, distinct, tilted=from_origin, **history)
        solver.refine(probes, theta)
        names = [transition.name for transition in transitions]
        return Answer(
            lambda curves, theta: solver.columns(curves, theta, states, names), lambda: solver.error
        )

    return Question(
        grid, ceiling_of(which, grid, start), forecast, [(start, start)] * len(transitions)
    )
