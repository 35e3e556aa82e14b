"""Predictions on any graph of states."""

from collections.abc import Hashable, Iterator
from typing import Literal, get_args

import numpy as np

from semicompreg._exceptions import ExtrapolationWarning, check_choice, warn
from semicompreg._types import Floats
from semicompreg.data.frames._text import Names
from semicompreg.fitting._setup import Setup
from semicompreg.likelihood._transition import Transition
from semicompreg.models.multistate.prediction._extrapolation import gaps_in_range, gaps_on_the_way
from semicompreg.models.multistate.prediction._flows import Course, Graph
from semicompreg.models.multistate.prediction._occupancy import Occupancy, Person
from semicompreg.models.multistate.prediction._past import Past, read_past
from semicompreg.models.multistate.prediction._stepped import SteppedOccupancy, roughly_continuous
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._request import (
    Answer,
    Question,
    Request,
    ceiling_of,
    describe_missing_steps,
    read_entry,
    read_frailty,
    read_grid,
    read_time,
    refuse_of_steps,
)

Quantity = Literal[
    "state_probabilities", "cumulative_incidence", "time_in_state", "hazard", "cumulative_hazard"
]


def _rates(which: str, clocks: dict[str, float], spans: Floats, frailty: float) -> Answer:
    """``clocks`` has each transition's time at the start, from which ``spans`` count."""

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        columns: Columns = {}
        for (name, clock), curve in zip(clocks.items(), curves, strict=True):
            times = clock + spans
            basis = curve.rate(times) if which == "hazard" else curve.cumulative(clock, times)
            columns[name] = frailty * curve.coefficients @ basis
        return columns

    return Answer(evaluate, lambda: 0.0)


def _occupancies(
    quantity: int, columns: dict[Hashable, tuple[Course, int]], fitted: dict[Course, Occupancy]
) -> Answer:
    """Probabilities (0) or expected times (1). Each column is one state on one course."""

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        values = {course: own(curves, theta)[quantity] for course, own in fitted.items()}
        return {label: values[course][..., j] for label, (course, j) in columns.items()}

    return Answer(evaluate, lambda: max(float(own.errors[quantity]) for own in fitted.values()))


def _stepped(
    columns: dict[Hashable, tuple[Course, int]], fitted: dict[Course, SteppedOccupancy]
) -> Answer:
    def evaluate(curves: list[Curve], theta: float) -> Columns:
        values = {course: own(curves, theta)[0] for course, own in fitted.items()}
        return {label: values[course][..., j] for label, (course, j) in columns.items()}

    def differentiate(curves: list[Curve], theta: float) -> list[Floats]:
        slopes = {course: own(curves, theta, True)[1] for course, own in fitted.items()}
        return [
            np.stack([slopes[course][k][:, :, j] for course, j in columns.values()], axis=2)
            for k in range(len(curves))
        ]

    return Answer(evaluate, lambda: max(own.error for own in fitted.values()), differentiate)


def _warn(gaps: Iterator[str], ending: str) -> bool:
    """Of the first gap, if there is one."""
    if gap := next(gaps, None):
        warn(f"This extrapolates the intensities: {gap}.{ending}", ExtrapolationWarning)
    return gap is not None


def _default_state(states: list[Hashable], graph: Graph) -> int | None:
    """The one state that no transition leads into, or else the one called healthy."""
    original = sorted({s for s, _ in graph.pairs} - {t for _, t in graph.pairs})
    if len(original) == 1:
        return original[0]
    return states.index("healthy") if "healthy" in states else None


def state_number(states: list[Hashable], graph: Graph, state: Hashable) -> int:
    found = Names(states).positions(state) if state is not None else [_default_state(states, graph)]
    if len(found) != 1 or found[0] is None:
        raise ValueError(f"state must be one of {states}; got {state!r}.")
    return found[0]


def multistate_question(
    setup: Setup[Transition],
    request: Request,
    graph: Graph,
    states: list[Hashable],
    from_origin: bool,
    last: float,
) -> Question:
    transitions, law, (times, which, _, state) = setup.transitions, setup.law, request[:4]
    check_choice("which", which, get_args(Quantity))
    start, frailty = read_time(request.start, "start"), read_frailty(request.frailty)
    grid, rates = read_grid(times, start, unlimited=False), "hazard" in which
    refuse_of_steps(transitions, which, grid)
    # Hazards need no state, so they are given even where there is no default one.
    stateless = rates and state is None and _default_state(states, graph) is None
    number = graph.pairs[0][0] if stateless else state_number(states, graph, state)
    onset = None if request.onset is None else read_time(request.onset, "onset")
    since = onset if onset is not None else start if graph.sources(number) else 0.0
    if since > start:
        raise ValueError(f"onset={since:g}, when the state was entered, is after start={start:g}.")
    entry = read_entry(request.entry, start, from_origin)
    marginal = law is not None and frailty is None
    if marginal and rates:
        raise ValueError(
            "With a frailty, intensities are given at one value of it. Pass frailty=1.0."
        )
    # A constant hazard has no clock.
    timed = graph._replace(
        resets=[
            resets and not (t.hazard.stepwise and not len(t.hazard.breaks))
            for t, resets in zip(transitions, graph.resets, strict=True)
        ]
    )
    past = read_past(timed, states, number, start, onset, entry) if marginal else Past()
    person, end = Person(frailty, law, past), float(grid.max())
    ending = describe_missing_steps(transitions)
    warned = _warn(gaps_in_range(transitions, graph, start, end, last, rates), ending)

    def forecast(probes: list[Curve], theta: float, distinct: Floats) -> Answer:
        if rates:
            clocks = {
                t.name: start - since * r for t, r in zip(transitions, graph.resets, strict=True)
            }
            return _rates(which, clocks, distinct - start, frailty or 1.0)
        if not warned and end > start:
            mixture, history = person.mixture(probes, theta, end), (number, start, since)
            rough = list(map(roughly_continuous, probes))
            _warn(gaps_on_the_way(transitions, graph, history, end, rough, mixture), ending)
        # To have reached a state is to be in it, had it no exit.
        ever = which == "cumulative_incidence"
        columns = {
            label: (Course.of(timed, number, start, since, j if ever else None), j)
            for j, label in enumerate(states)
            if not (ever and j == number)
        }
        courses = dict.fromkeys(course for course, _ in columns.values())
        quantity, rest = int(which == "time_in_state"), (person, start, distinct, probes, theta)
        if setup.has_jumps:
            return _stepped(columns, {c: SteppedOccupancy(c, *rest, quantity) for c in courses})
        return _occupancies(quantity, columns, {c: Occupancy(c, *rest) for c in courses})

    known = np.concatenate([[start, entry, since], grid])
    durations = np.maximum(np.concatenate([[0.0], known - since, grid - start]), 0.0)
    marks = [durations if resets else known for resets in graph.resets]
    ranges = [(start, start)] * len(transitions)
    return Question(grid, ceiling_of(which, grid, start), forecast, ranges, marks)
