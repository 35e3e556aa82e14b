"""Checking what a prediction of illness and death asks for."""

from collections.abc import Iterator, Sequence

import numpy as np

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.data.responses._histories import INCIDENCES, STATES
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._forecast import Forecast
from semicompreg.models.illness_death._process import History, Process
from semicompreg.models.illness_death._stepped import SteppedForecast
from semicompreg.models.illness_death.frailties._prediction import CompoundProcess
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns, stack
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import (
    DURATIONS,
    PROBABILITIES,
    RATES,
    Answer,
    Question,
    Request,
    ceiling_of,
    read_entry,
    read_grid,
    read_time,
    refuse_of_steps,
)
from semicompreg.prediction.graph._extrapolation import (
    MARGIN,
    gaps_of_rates,
    gaps_on_the_way,
    warn_of_gaps,
)
from semicompreg.prediction.graph._flows import Graph
from semicompreg.prediction.graph._occupancy import Person
from semicompreg.prediction.graph._past import Past
from semicompreg.prediction.graph._question import multistate_question
from semicompreg.prediction.graph._stepped import roughly_continuous


def read_history(request: Request, frailty: float | None, from_origin: bool) -> History:
    which, state, given = request.which, request.state, request.onset
    state = "healthy" if state is None else state
    check_choice("state", state, ["healthy", "ill"])
    start, ill = read_time(request.start, "start"), state == "ill"
    if given is not None and not ill and which not in RATES:
        raise ValueError("onset= is the time of illness, so it needs state='ill'.")
    onset = start if given is None else read_time(given, "onset")
    if onset > start if ill else onset < start:
        raise ValueError(
            f"Someone who is {state} at start={start:g} cannot have fallen ill at onset={onset:g}."
        )
    return History(start, ill, onset, read_entry(request.entry, start, from_origin), frailty)


def _graph(markov: bool) -> Graph:
    return Graph(len(STATES), [(0, 1), (0, 2), (1, 3)], [False, False, not markov])


def _certain_gaps(
    reach: Sequence[Reach], markov: bool, history: History, latest: float, last: float
) -> Iterator[str]:
    """The extrapolations that do not depend on the parameters, in words."""
    healthy, ill, start = reach[0], reach[2], history.start
    first = ill.first if history.ill and markov else 0.0 if history.ill else healthy.first
    if latest > last * (1 + 1e-9) and any(np.isfinite(each.last) for each in reach):
        yield f"follow-up ends at {last:g}, and the prediction runs to {latest:g}"
    if history.ill and not markov and latest - history.onset > ill.last * (1 + 1e-9):
        yield (
            f"no one at risk of {ill.name} was followed for more than {ill.last:g} after illness, "
            f"and the prediction runs to {latest - history.onset:g}"
        )
    if first - start > MARGIN * (last - first):
        yield f"no one is at risk before {first:g}, and the prediction has start={start:g}"


def _likely_gaps(
    reach: Sequence[Reach],
    markov: bool,
    history: History,
    latest: float,
    probes: list[Curve],
    person: Person,
    theta: float,
) -> Iterator[str]:
    """Those in which enough people outlast the follow-up of a transition or of a stratum."""
    since = history.onset if history.ill else 0.0
    ends = [latest, latest, latest if markov else latest - (since or history.start)]
    if all(end <= each.last for end, each in zip(ends, reach, strict=False)):
        return
    curves = [roughly_continuous(curve) for curve in probes[:3]]
    yield from gaps_on_the_way(
        [each._replace(first=0.0) for each in reach],
        _graph(markov),
        (int(history.ill), history.start, since),
        latest,
        curves,
        person.mixture(curves, theta, latest),
    )


def illness_death_question(
    spec: Specification[Transition],
    process_type: type[Process],
    request: Request,
    markov: bool,
    from_origin: bool,
    last: float,
    reach: Sequence[Reach],
) -> Question:
    transitions, times, which = spec.transitions, request.times, request.which
    frailty = process_type.read_frailty(request.frailty, spec.distribution)
    check_choice("which", which, PROBABILITIES + DURATIONS + RATES)
    if which == "explanatory_hazard_ratio" and (
        request.state not in (None, "healthy") or (request.onset is None and not markov)
    ):
        raise ValueError(
            "The ratio compares someone ill since onset= with someone still healthy. Leave state "
            "as it is, and give onset=, since h3 depends on the time since illness."
        )
    history = read_history(request, frailty, from_origin)
    if times is None and which == "life_expectancy":
        times = np.inf
    grid = read_grid(times, history.start, unlimited=which not in RATES)
    refuse_of_steps(transitions, which, grid)
    latest = float(grid.max())
    warned = warn_of_gaps(_certain_gaps(reach, markov, history, latest, last))
    if which in RATES and not warned:
        healthy = 0.0 if history.ill else latest
        ends = [healthy, healthy, latest if markov else latest - history.onset]
        warned = warn_of_gaps(gaps_of_rates(reach, ends))

    def process(curves: list[Curve], theta: float | Compound) -> Process:
        if isinstance(theta, Compound):
            return CompoundProcess(curves, theta, markov, history, last)
        return process_type(curves, spec.distribution, theta, markov, history, last)

    def forecast(probes: list[Curve], theta: float, distinct: Floats) -> Answer:
        if which not in RATES and not warned:
            # A rough chance will do, so a frailty that does not simply multiply is left out.
            multiplies = process_type is Process and not isinstance(theta, Compound)
            person = (
                Person(frailty, spec.distribution, Past())
                if multiplies
                else Person(1.0, None, Past())
            )
            warn_of_gaps(_likely_gaps(reach, markov, history, latest, probes, person, theta))
        if spec.has_jumps:
            steps = SteppedForecast(which, probes, spec.distribution, markov, history, distinct)
            return Answer(steps.evaluate, lambda: 0.0, steps.differentiate)
        fitted = Forecast(process(probes, theta), distinct)
        return Answer(
            lambda curves, theta: fitted(which, process(curves, theta)),
            lambda: fitted.error * (fitted.error > 1e-6),
        )

    end = min(grid.max(), 1e6 * max(last, history.start))
    ranges = [(history.start, history.start if history.ill else end)] * len(transitions)
    waited = max(history.start - history.onset, 0.0)
    ranges[2] = (history.start, end) if markov else (waited, end - history.start + waited)
    marks = [np.concatenate([[history.start, history.entry, history.onset], grid])] * 3
    marks[2] = marks[2] if markov else np.maximum(marks[2] - history.onset, 0.0)
    return Question(
        history.start, grid, ceiling_of(which, grid, history.start), forecast, ranges, marks
    )


def question_on_a_path(
    spec: Specification[Transition],
    request: Request,
    markov: bool,
    from_origin: bool,
    last: float,
    reach: Sequence[Reach],
) -> Question:
    """Where covariates change, the four states are followed as any graph of states is."""
    if request.which in RATES or any(t.excess_names for t in spec.transitions):
        raise ValueError(
            "path= gives probabilities and expected times, and does not go with additive=. For "
            "hazards, hold each covariate at one value."
        )
    spec.refuse_companions("path=", "Hold each covariate at one value.")
    history = read_history(request, None, from_origin)
    incidence = request.which == "cumulative_incidence"
    request = request._replace(
        which="state_probabilities" if incidence else request.which,
        onset=history.onset if history.ill else None,
    )
    question = multistate_question(
        spec, request, _graph(markov), [*STATES], from_origin, last, reach
    )
    sums = np.array([np.isin(range(4), own) for own in INCIDENCES.values()], dtype=float)

    def forecast(probes: list[Curve], theta: float, distinct: Floats) -> Answer:
        states, error, slopes = question.forecast(probes, theta, distinct)

        def evaluate(curves: list[Curve], theta: float) -> Columns:
            values = np.minimum(stack(states(curves, theta)) @ sums.T, 1.0)
            return dict(zip(INCIDENCES, np.moveaxis(values, -1, 0), strict=True))

        def differentiate(curves: list[Curve], theta: float) -> list[Floats]:
            assert slopes is not None
            return [sums @ own for own in slopes(curves, theta)]

        return Answer(evaluate, error, differentiate)

    return question._replace(forecast=forecast) if incidence else question
