"""Predictions on any graph of states."""

from collections.abc import Callable, Hashable, Sequence
from itertools import cycle
from typing import Literal, get_args

import numpy as np

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.data.frames._text import Names
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._lifetime import limit_of
from semicompreg.prediction._predictor import Columns, stack
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import (
    DURATIONS,
    LIFELONG,
    Answer,
    Question,
    Request,
    ceiling_of,
    read_entry,
    read_frailty,
    read_grid,
    read_time,
    refuse_of_steps,
)
from semicompreg.prediction.graph._extrapolation import (
    gaps_in_range,
    gaps_of_rates,
    gaps_on_the_way,
    warn_of_gaps,
)
from semicompreg.prediction.graph._flows import Course, Graph
from semicompreg.prediction.graph._occupancy import Occupancy, Person
from semicompreg.prediction.graph._past import Past, read_past
from semicompreg.prediction.graph._stepped import SteppedOccupancy, roughly_continuous

GraphQuantity = Literal[
    "state_probabilities",
    "cumulative_incidence",
    "survival",
    "time_in_state",
    "life_expectancy",
    "stay",
    "hazard",
    "cumulative_hazard",
]
#: An unlimited horizon is approached through these multiples of the end of the data.
_LADDER = 4.0 ** np.arange(1, 9)
#: For each column: a course, and the states on it that are summed.
StateSums = dict[Hashable, tuple[Course, list[int]]]


def _rates(
    which: str, clocks: dict[str, float], spans: Floats, frailty: float, since: float
) -> Answer:
    """``clocks`` has each transition's time at the start, from which ``spans`` count."""

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        columns: Columns = {}
        for (name, clock), curve in zip(cycle(clocks.items()), curves):
            if which == "hazard":
                basis = curve.rate(clock + spans, since)
            else:
                basis = curve.cumulative(clock, clock + spans, since)
            columns[name] = columns.get(name, 0.0) + frailty * curve.coefficients @ basis
        return columns

    return Answer(evaluate, lambda: 0.0)


def _sums(
    which: str, states: list[Hashable], graph: Graph, history: tuple[int, float, float]
) -> StateSums:
    """To have reached a state is to be in it, had it no exit. Life ends in one that has none."""
    if which == "cumulative_incidence":
        others = [(j, label) for j, label in enumerate(states) if j != history[0]]
        return {label: (Course.of(graph, *history, j), [j]) for j, label in others}
    course, living = Course.of(graph, *history), [j for j in range(graph.size) if graph.exits(j)]
    if which == "stay":
        return {"stay": (course._replace(moves=tuple(course.exits(history[0]))), [history[0]])}
    if which == "survival":
        return {"alive": (course, living)}
    if which == "life_expectancy":
        total = "total" if "total" not in states else "total of all states"
        return {states[j]: (course, [j]) for j in living} | {total: (course, living)}
    return {label: (course, [j]) for j, label in enumerate(states)}


def _over_a_lifetime(
    answer_at: Callable[[Floats], Answer],
    times: Floats,
    reach: float,
    probes: list[Curve],
    theta: float,
) -> Answer:
    """The last time is infinite. The horizon grows until the answers cease to change."""
    finite, base = times[:-1], max(times[:-1].max(initial=0.0), reach)
    for count in range(3, len(_LADDER) + 1):
        answer = answer_at(np.append(finite, base * _LADDER[:count]))
        last = stack(answer.evaluate(probes, theta))[:, -2:]
        if np.allclose(last[:, 0], last[:, 1], rtol=1e-6, atol=1e-9):
            break

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        return {
            name: np.column_stack([own[:, : len(finite)], limit_of(*own[:, -3:].T)])
            for name, own in answer.evaluate(curves, theta).items()
        }

    return answer._replace(evaluate=evaluate)


def _summed(columns: StateSums, values: dict[Course, Floats]) -> Columns:
    """From each course's values, which have the states on their third axis."""
    return {label: values[course][:, :, j].sum(axis=2) for label, (course, j) in columns.items()}


def _occupancies(quantity: int, columns: StateSums, fitted: dict[Course, Occupancy]) -> Answer:
    """Probabilities (0) or expected times (1)."""

    def evaluate(curves: list[Curve], theta: float) -> Columns:
        return _summed(columns, {c: own(curves, theta)[quantity] for c, own in fitted.items()})

    return Answer(evaluate, lambda: max(float(own.errors[quantity]) for own in fitted.values()))


def _stepped(columns: StateSums, fitted: dict[Course, SteppedOccupancy]) -> Answer:
    def evaluate(curves: list[Curve], theta: float) -> Columns:
        return _summed(columns, {c: own(curves, theta)[0] for c, own in fitted.items()})

    def differentiate(curves: list[Curve], theta: float) -> list[Floats]:
        slopes = {c: own(curves, theta, True)[1] for c, own in fitted.items()}
        by_curve = ({c: own[k] for c, own in slopes.items()} for k in range(len(curves)))
        return [np.stack(list(_summed(columns, own).values()), axis=2) for own in by_curve]

    return Answer(evaluate, lambda: max(own.error for own in fitted.values()), differentiate)


def default_state(states: list[Hashable], graph: Graph) -> int | None:
    """The one state that no transition leads into, or else the one called healthy."""
    original = sorted({s for s, _ in graph.pairs} - {t for _, t in graph.pairs})
    if len(original) == 1:
        return original[0]
    return states.index("healthy") if "healthy" in states else None


def state_number(states: list[Hashable], graph: Graph, state: Hashable) -> int:
    found = Names(states).positions(state) if state is not None else [default_state(states, graph)]
    if state is None and found[0] is None:
        raise ValueError(f"Give the state to predict from, as state=. It is one of {states}.")
    if len(found) != 1 or found[0] is None:
        raise ValueError(f"state must be one of {states}; got {state!r}.")
    return found[0]


def multistate_question(
    spec: Specification[Transition],
    request: Request,
    graph: Graph,
    states: list[Hashable],
    from_origin: bool,
    last: float,
    reach: Sequence[Reach],
) -> Question:
    transitions, distribution, (times, which, _, state) = (
        spec.transitions,
        spec.distribution,
        request[:4],
    )
    check_choice("which", which, get_args(GraphQuantity))
    start, frailty = read_time(request.start, "start"), read_frailty(request.frailty)
    times = np.inf if times is None and which in LIFELONG else times
    rates, periods = "hazard" in which, len(request.changes) + 1
    grid = read_grid(times, start, unlimited=not rates)
    onsets = [k for k, transition in enumerate(transitions) if transition.design.onsets]
    by_cells = spec.has_jumps or bool(onsets) or periods > 1
    if by_cells and not spec.has_jumps and np.isinf(grid).any():
        raise ValueError("With onset() or path=, a multi-state prediction needs finite times=.")
    refuse_of_steps(transitions, which, grid)
    # Hazards need no state, so they are given even where there is no default one.
    stateless = rates and state is None and default_state(states, graph) is None
    number = graph.pairs[0][0] if stateless else state_number(states, graph, state)
    onset = None if request.onset is None else read_time(request.onset, "onset")
    since = onset if onset is not None else start if graph.sources(number) else 0.0
    if since > start:
        raise ValueError(f"onset={since:g}, when the state was entered, is after start={start:g}.")
    entry = read_entry(request.entry, start, from_origin)
    marginal = distribution is not None and frailty is None
    if marginal and rates:
        raise ValueError(
            "With a frailty, intensities are given at one value of it. Pass frailty=1.0."
        )
    # A constant hazard has no clock. Where covariates change, each period has its own transitions.
    resets = [
        own and not (t.is_plain and t.hazard.stepwise and not len(t.breaks) and periods == 1)
        for t, own in zip(transitions, graph.resets, strict=True)
    ]
    timed = Graph(graph.size, graph.pairs * periods, resets * periods)
    onset = since if set(onsets) & set(graph.exits(number)) else onset
    past = read_past(timed, states, number, start, onset, entry) if marginal else Past()
    person, end, history = (
        Person(frailty, distribution, past),
        float(grid.max()),
        (number, start, since),
    )
    warned = warn_of_gaps(gaps_in_range(reach, graph, start, end, last, rates))
    if rates and not warned:
        warn_of_gaps(gaps_of_rates(reach, [end - since * reset for reset in graph.resets]))

    def forecast(probes: list[Curve], theta: float, distinct: Floats) -> Answer:
        if rates:
            clocks = {t.name: start - since * graph.resets[k] for k, t in enumerate(transitions)}
            return _rates(which, clocks, distinct - start, frailty or 1.0, since)
        if not warned and end > start and not all(t.has_jumps for t in transitions):
            mixture = person.mixture(probes, theta, end)
            rough = list(map(roughly_continuous, probes[: len(transitions)]))
            warn_of_gaps(gaps_on_the_way(reach, graph, history, end, rough, mixture))
        columns, quantity = _sums(which, states, timed, history), int(which in DURATIONS)
        courses = dict.fromkeys(course for course, _ in columns.values())

        def answer_at(times: Floats) -> Answer:
            rest = person, start, times, probes, theta
            if by_cells:
                return _stepped(columns, {c: SteppedOccupancy(c, *rest, quantity) for c in courses})
            return _occupancies(quantity, columns, {c: Occupancy(c, *rest) for c in courses})

        if np.isinf(end):
            return _over_a_lifetime(answer_at, distinct, max(last, start), probes, theta)
        return answer_at(distinct)

    known = np.concatenate([[start, entry, since], grid])
    durations = np.maximum(np.concatenate([[0.0], known - since, grid - start]), 0.0)
    marks = [durations if own else known for own in graph.resets]
    ranges = [(start, start)] * len(transitions)
    return Question(start, grid, ceiling_of(which, grid, start), forecast, ranges, marks)
