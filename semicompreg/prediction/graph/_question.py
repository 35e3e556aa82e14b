"""Checking what a prediction on any graph of states asks for."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.data.frames._text import Names
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ExplanatoryHazardRatio, Rate
from semicompreg.prediction._question import Question, read_times_asked
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request, read_entry, read_frailty, read_time
from semicompreg.prediction._solver import Solver
from semicompreg.prediction.graph._extrapolation import (
    extrapolations_at_the_start,
    extrapolations_in_range,
    extrapolations_of_rates,
    extrapolations_on_the_way,
    warn_of_extrapolation,
)
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge
from semicompreg.prediction.graph._past import Past, read_past
from semicompreg.prediction.graph._solvers import GraphHistory, GraphSolver, SteppedGraphSolver
from semicompreg.prediction.graph._stepped import roughly_continuous
from semicompreg.prediction.lifetime._course import Course


def state_number(graph: StateGraph, state: Hashable) -> int:
    """The number of the state with this label, or for None of the default one."""
    states = list(graph.states)
    if state is None:
        if graph.default_state is None:
            raise ValueError(f"Give the state to predict from, as state=. It is one of {states}.")
        return graph.default_state
    matches = Names(states).positions(state)
    if len(matches) != 1:
        raise ValueError(f"state must be one of {states}; got {state!r}.")
    return matches[0]


class GraphQuestion(Question):
    tolerance = 3e-5
    negligible = 1e-8

    def __init__(
        self,
        spec: Specification[Transition],
        request: Request,
        graph: StateGraph,
        *,
        from_origin: bool,
        last_time: float,
        reach: Sequence[Reach],
    ) -> None:
        self._spec, self._graph, self._last_time, self._reach = spec, graph, last_time, reach
        self.estimand = request.estimand
        self.start = read_time(request.start, "start")
        frailty = read_frailty(request.frailty)
        self.times = read_times_asked(request, self.start, spec.transitions)
        self._end = float(self.times.max())
        self._is_rate = isinstance(self.estimand, Rate)
        periods = len(request.changes) + 1
        has_onsets = any(transition.design.onsets for transition in spec.transitions)
        self.by_cells = spec.has_jumps or has_onsets or periods > 1
        if self.by_cells and np.isinf(self._end):
            raise ValueError("With onset() or path=, a multi-state prediction needs finite times=.")
        self._curve_graph = _with_clocks_that_matter(graph, spec.transitions, periods)

        state = self._read_state(request.state)
        onset = None if request.onset is None else read_time(request.onset, "onset")
        if isinstance(self.estimand, ExplanatoryHazardRatio):
            since = 0.0
            entered = self._entered_for_ratio(self.estimand, state, onset)
        else:
            since = self._time_of_entering(state, onset)
            entered = [since] * len(graph.pairs)
        self._entry = read_entry(request.entry, self.start, from_origin)

        past = Past()
        if spec.distribution is not None and frailty is None:
            if self._is_rate:
                raise ValueError(
                    "With a frailty, intensities are given at one value of it. Pass frailty=1.0."
                )
            if any(spec.transitions[k].design.onsets for k in graph.exits(state)):
                onset = since
            past = read_past(
                self._curve_graph, state, start=self.start, onset=onset, entry=self._entry
            )
        person = FrailtyKnowledge(frailty, spec.distribution, past)
        self._history = GraphHistory(
            state=state, start=self.start, since=since, entered=entered, person=person
        )
        self._has_warned = self._warn_of_certain_extrapolation()

    def _read_state(self, label: Hashable) -> int:
        # Hazards need no state, so they are given even where there is no default one.
        stateless = self._is_rate and not isinstance(self.estimand, ExplanatoryHazardRatio)
        if stateless and label is None and self._graph.default_state is None:
            return self._graph.pairs[0][0]
        return state_number(self._graph, label)

    def _time_of_entering(self, state: int, onset: float | None) -> float:
        if onset is None:
            return self.start if self._graph.sources(state) else 0.0
        if onset > self.start:
            raise ValueError(
                f"onset={onset:g}, when the state was entered, is after start={self.start:g}."
            )
        return onset

    def _entered_for_ratio(
        self, ratio: ExplanatoryHazardRatio, state: int, onset: float | None
    ) -> list[float]:
        """For each transition: the onset if it leaves the illness, and else 0."""
        graph = self._graph
        first = state if graph.default_state is None else graph.default_state
        after, _ = ratio.transitions(graph, first)
        ill = graph.pairs[after][0]
        needs_onset = graph.resets[after] or self._spec.transitions[after].design.onsets
        if state != first or (onset is None and needs_onset):
            raise ValueError(
                f"The ratio compares someone in {graph.states[ill]!r} since onset= with someone "
                f"who has always been in {graph.states[first]!r}. Leave state as it is, and give "
                f"onset= if {graph.names[after]} depends on it."
            )
        if onset is None:
            onset = self.start
        return [onset if source == ill else 0.0 for source, _ in graph.pairs]

    def _warn_of_certain_extrapolation(self) -> bool:
        """Warn of an extrapolation that does not depend on the parameters, if there is one."""
        graph, reach, end = self._graph, self._reach, self._end
        warned = warn_of_extrapolation(
            extrapolations_in_range(
                reach, graph, start=self.start, end=end, last=self._last_time, rates=self._is_rate
            )
        )
        if warned or not self._is_rate:
            return warned
        clocks = zip(graph.resets, self._history.entered, strict=True)
        ends = [end - entered if resets else end for resets, entered in clocks]
        return warn_of_extrapolation(extrapolations_of_rates(reach, ends))

    def _warn_of_likely_extrapolation(self, probes: list[Curve], theta: float) -> None:
        """Warn if enough people outlast the follow-up of a transition or of a stratum."""
        transitions = self._spec.transitions
        if self._end <= self.start or all(t.has_jumps for t in transitions):
            return
        history = self._history.state, self._history.start, self._history.since
        # An unlimited horizon always brings a warning, which must not hide this one.
        if not self._has_warned or np.isinf(self._end):
            early = extrapolations_at_the_start(
                self._reach, self._graph, history, self._end, probes
            )
            self._has_warned |= warn_of_extrapolation(early)
        if self._has_warned:
            return
        mixture = self._history.person.mixture(probes, theta, self._end)
        curves = [roughly_continuous(curve) for curve in probes[: len(transitions)]]
        warn_of_extrapolation(
            extrapolations_on_the_way(
                self._reach,
                self._graph,
                history=history,
                end=self._end,
                curves=curves,
                mixture=mixture,
            )
        )

    def solver(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        if self._is_rate:
            return self._graph_solver(GraphSolver, probes, theta, times)
        self._warn_of_likely_extrapolation(probes, theta)
        return self._solver_of_occupation(probes, theta, times)

    def course(self) -> Course:
        return Course(self._curve_graph, self._history)

    def _solver_of_occupation(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        kind = SteppedGraphSolver if self.by_cells else GraphSolver
        return self._graph_solver(kind, probes, theta, times)

    def _graph_solver(
        self, kind: type[GraphSolver], probes: list[Curve], theta: float, times: Floats
    ) -> Solver:
        return kind(
            self._graph,
            self._curve_graph,
            self._history,
            times=times,
            last_time=self._last_time,
            probes=probes,
            theta=theta,
        )

    @property
    def is_quick(self) -> bool:
        return self._is_rate

    @property
    def marks(self) -> list[Floats]:
        since = self._history.since
        times = np.concatenate([[self.start, self._entry, since], self.times])
        durations = np.concatenate([[0.0], times - since, self.times - self.start])
        return [np.maximum(durations, 0.0) if resets else times for resets in self._graph.resets]


def _with_clocks_that_matter(
    graph: StateGraph, transitions: Sequence[Transition], periods: int
) -> StateGraph:
    """The graph with each period's own transitions. A constant hazard has no clock to reset."""
    resets = []
    for transition, has_reset in zip(transitions, graph.resets, strict=True):
        constant = transition.is_plain and transition.hazard.stepwise and not len(transition.breaks)
        resets.append(has_reset and (periods > 1 or not constant))
    return replace(graph, resets=resets).repeated(periods)
