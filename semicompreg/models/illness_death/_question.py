"""Checking what a prediction of illness and death asks for."""

from collections.abc import Iterator, Sequence

import numpy as np

from semicompreg._compatibility import Feature
from semicompreg._states import H1, H3, HEALTHY, ILL, StateGraph
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.models.illness_death.frailties._prediction import CompoundProcess
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import ExpectedTime, ExplanatoryHazardRatio, Rate
from semicompreg.prediction._question import Question, read_times_asked
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request, read_entry, read_time
from semicompreg.prediction._solver import Solver
from semicompreg.prediction.graph._extrapolation import (
    MARGIN,
    extrapolations_at_the_start,
    extrapolations_of_rates,
    extrapolations_on_the_way,
    warn_of_extrapolation,
)
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge
from semicompreg.prediction.graph._past import Past, read_past
from semicompreg.prediction.graph._question import GraphQuestion
from semicompreg.prediction.graph._solvers import GraphHistory
from semicompreg.prediction.graph._stepped import roughly_continuous
from semicompreg.prediction.lifetime._course import Course
from semicompreg.prediction.three_states._choice import three_state_solver
from semicompreg.prediction.three_states._process import History, Process

#: At up to so many times, each of many rows has its probabilities worked out.
_FEW_TIMES = 5


def read_history(request: Request, frailty: float | None, from_origin: bool) -> History:
    state = "healthy" if request.state is None else request.state
    check_choice("state", state, ["healthy", "ill"])
    start = read_time(request.start, "start")
    ill = state == "ill"
    onset = start
    if request.onset is not None:
        if not ill and not isinstance(request.estimand, Rate):
            raise ValueError("onset= is the time of illness, so it needs state='ill'.")
        onset = read_time(request.onset, "onset")
    if (ill and onset > start) or (not ill and onset < start):
        raise ValueError(
            f"Someone who is {state} at start={start:g} cannot have fallen ill at onset={onset:g}."
        )
    entry = read_entry(request.entry, start, from_origin)
    return History(start=start, ill=ill, onset=onset, entry=entry, frailty=frailty)


class ThreeStateQuestion(Question):
    tolerance = 3e-6

    def __init__(
        self,
        spec: Specification[Transition],
        request: Request,
        process_type: type[Process],
        *,
        markov: bool,
        from_origin: bool,
        last_time: float,
        reach: Sequence[Reach],
    ) -> None:
        self._spec = spec
        self._process_type = process_type
        self._markov = markov
        self._last_time = last_time
        self._reach = reach
        self.by_cells = spec.has_jumps
        frailty = process_type.read_frailty(request.frailty, spec.distribution)
        self.estimand = request.estimand
        if isinstance(self.estimand, ExplanatoryHazardRatio):
            needs_onset = not markov or bool(spec.transitions[H3].design.onsets)
            _check_ratio(request, needs_onset)
        self._history = read_history(request, frailty, from_origin)
        self.start = self._history.start
        self.times = read_times_asked(request, self.start, spec.transitions)
        self._end = float(self.times.max())
        self._has_warned = warn_of_extrapolation(self._certain_extrapolations())

    def solver(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        if not isinstance(self.estimand, Rate):
            self._warn_of_likely_extrapolation(probes, theta)
        return self._solver_of(probes, theta, times)

    def _solver_of(self, probes: list[Curve], theta: float, times: Floats) -> Solver:
        return three_state_solver(
            probes,
            theta,
            times,
            estimand=self.estimand,
            process_of=self._process,
            has_jumps=self._spec.has_jumps,
            distribution=self._spec.distribution,
            markov=self._markov,
            history=self._history,
        )

    def course(self) -> Course:
        """The four states as a graph, and what is known at the start."""
        graph, history = StateGraph.of_illness_and_death(self._markov), self._history
        state, onset = (ILL, history.onset) if history.ill else (HEALTHY, None)
        past = read_past(graph, state, start=history.start, onset=onset, entry=history.entry)
        known = GraphHistory(
            state=state,
            start=history.start,
            since=onset or 0.0,
            entered=[0.0, 0.0, history.onset],
            person=FrailtyKnowledge(history.frailty, self._spec.distribution, past),
        )
        return Course(graph, known, None if history.ill else self._process_type.odds_of_cure)

    def _process(self, curves: list[Curve], theta: float | Compound) -> Process:
        if isinstance(theta, Compound):
            return CompoundProcess(
                curves, theta, markov=self._markov, history=self._history, last_time=self._last_time
            )
        return self._process_type(
            curves,
            distribution=self._spec.distribution,
            theta=theta,
            markov=self._markov,
            history=self._history,
            last_time=self._last_time,
        )

    @property
    def is_quick(self) -> bool:
        is_plain = self._process_type is Process and not self._spec.has_jumps
        needs_one_integral = not isinstance(self.estimand, ExpectedTime)
        return is_plain and needs_one_integral and len(self.times) <= _FEW_TIMES

    @property
    def marks(self) -> list[Floats]:
        history = self._history
        times = np.concatenate([[history.start, history.entry, history.onset], self.times])
        if self._markov:
            return [times, times, times]
        return [times, times, np.maximum(times - history.onset, 0.0)]

    @property
    def ranges(self) -> list[tuple[float, float]]:
        start = self.start
        end = min(self._end, 1e6 * max(self._last_time, start))
        while_healthy = (start, start) if self._history.ill else (start, end)
        ranges = [while_healthy] * len(self._spec.transitions)
        time_ill = max(start - self._history.onset, 0.0)
        ranges[H3] = (start, end) if self._markov else (time_ill, end - start + time_ill)
        return ranges

    def _certain_extrapolations(self) -> Iterator[str]:
        """The extrapolations that do not depend on the parameters, in words."""
        history = self._history
        end, last = self._end, self._last_time
        healthy, ill = self._reach[H1], self._reach[H3]
        first = healthy.first
        if history.ill:
            first = ill.first if self._markov else 0.0
        at_the_ends = []
        if end > last * (1 + 1e-9) and any(np.isfinite(reach.last) for reach in self._reach):
            at_the_ends.append(f"follow-up ends at {last:g}, and the prediction runs to {end:g}")
        if first - self.start > MARGIN * (last - first):
            at_the_ends.append(
                f"no one is at risk before {first:g}, and the prediction has start={self.start:g}"
            )
        if at_the_ends:
            yield "; ".join(at_the_ends)
        if history.ill and not self._markov and end - history.onset > ill.last * (1 + 1e-9):
            yield (
                f"no one at risk of {ill.name} was followed for more than {ill.last:g} after "
                f"illness, and the prediction runs to {end - history.onset:g}"
            )
        if isinstance(self.estimand, Rate):
            while_healthy = 0.0 if history.ill else end
            while_ill = end if self._markov else end - history.onset
            yield from extrapolations_of_rates(
                self._reach, [while_healthy, while_healthy, while_ill]
            )

    def _warn_of_likely_extrapolation(self, probes: list[Curve], theta: float) -> None:
        # An unlimited horizon always brings a warning, which must not hide this one.
        if not self._has_warned or np.isinf(self._end):
            graph = StateGraph.of_illness_and_death(self._markov)
            history = ILL if self._history.ill else HEALTHY, self.start, self._history.onset
            early = extrapolations_at_the_start(self._reach, graph, history, self._end, probes)
            self._has_warned |= warn_of_extrapolation(early)
        if not self._has_warned:
            warn_of_extrapolation(self._likely_extrapolations(probes, theta))

    def _likely_extrapolations(self, probes: list[Curve], theta: float) -> Iterator[str]:
        """The extrapolations in which enough people outlast the follow-up of a transition."""
        history = self._history
        end = self._end
        since = history.onset if history.ill else 0.0
        end_while_ill = end if self._markov else end - (since or history.start)
        ends = [end, end, end_while_ill]
        if all(time <= reach.last for time, reach in zip(ends, self._reach, strict=False)):
            return
        # A rough chance will do, so a frailty that does not simply multiply is left out.
        person = FrailtyKnowledge(frailty=1.0, distribution=None, past=Past())
        if self._process_type is Process and not isinstance(theta, Compound):
            person = FrailtyKnowledge(
                frailty=history.frailty, distribution=self._spec.distribution, past=Past()
            )
        curves = [roughly_continuous(curve) for curve in probes[: len(ROUTES)]]
        yield from extrapolations_on_the_way(
            reach=[reach._replace(first=0.0) for reach in self._reach],
            graph=StateGraph.of_illness_and_death(self._markov),
            history=(ILL if history.ill else HEALTHY, history.start, since),
            end=end,
            curves=curves,
            mixture=person.mixture(curves, theta, end),
        )


def _check_ratio(request: Request, needs_onset: bool) -> None:
    if request.state not in (None, "healthy") or (request.onset is None and needs_onset):
        raise ValueError(
            "The ratio compares someone ill since onset= with someone still healthy. Leave state "
            "as it is, and give onset=, since h3 depends on when the illness began."
        )


def question_on_a_path(
    spec: Specification[Transition],
    request: Request,
    *,
    markov: bool,
    from_origin: bool,
    last_time: float,
    reach: Sequence[Reach],
) -> Question:
    """Where covariates change, the four states are followed as any graph of states is."""
    if isinstance(request.estimand, Rate):
        raise ValueError(
            "path= gives probabilities and expected times. For hazards, hold each covariate at "
            "one value."
        )
    spec.check_allows(Feature.PATH)
    history = read_history(request, frailty=None, from_origin=from_origin)
    return GraphQuestion(
        spec,
        request._replace(onset=history.onset if history.ill else None),
        StateGraph.of_illness_and_death(markov),
        from_origin=from_origin,
        last_time=last_time,
        reach=reach,
    )
