"""Checking what a prediction of recurrent events asks for."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, cast

import numpy as np

from semicompreg._compatibility import Feature
from semicompreg._util._types import Floats
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.models.recurrent._transitions import OF_DEATH, OF_EVENTS, recurrent_graph
from semicompreg.models.recurrent.prediction._history import EventHistory
from semicompreg.models.recurrent.prediction._solver import RecurrentSolver
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import EventFreeSurvival, Rate
from semicompreg.prediction._question import Question, read_times_asked
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request, read_frailty, read_time
from semicompreg.prediction.graph._extrapolation import (
    MARGIN,
    extrapolations_in_range,
    extrapolations_of_rates,
    warn_of_extrapolation,
)

#: The most events in a person's past.
MAX_PAST_EVENTS = 1000


def _read_past_events(past: object, entry: float, start: float) -> tuple[int, Floats | None]:
    """Their number, and their times in order if those are given."""
    if isinstance(past, str):
        raise ValueError(f"past_events={past!r} is no column of the rows to predict for.")
    times = None
    if isinstance(past, tuple):
        times = np.sort([read_time(time, "Each time in past_events") for time in past])
        if ((times < entry) | (times > start * (1 + 1e-9))).any():
            raise ValueError(
                f"A list in past_events= has the times of one person's events, from {entry:g} to "
                f"start={start:g}; got {list(past)}. For each row's own, name a column."
            )
        past = len(times)
    is_number = isinstance(past, Real) and not isinstance(past, bool)
    if not (is_number and past in range(MAX_PAST_EVENTS + 1)):
        raise ValueError(
            f"past_events must be a whole number from 0 to {MAX_PAST_EVENTS:,}, or a list of the "
            f"events' times; got {past!r}."
        )
    count = int(cast(float, past))
    if count and start == entry:
        raise ValueError(f"past_events= needs start=, the time after {entry:g} by which they came.")
    return count, np.empty(0) if count == 0 else times


class RecurrentQuestion(Question):
    tolerance = 2e-4
    value_tolerance = 5e-5
    negligible = 1e-8

    def __init__(
        self,
        spec: Specification[Transition],
        request: Request,
        *,
        gap_time: bool,
        from_origin: bool,
        last_time: float,
        reach: Sequence[Reach],
    ) -> None:
        self._spec, self._graph = spec, recurrent_graph(gap_time)
        self.estimand = request.estimand
        self.start = read_time(request.start, "start")
        self.by_cells = spec.has_jumps
        if np.isinf(np.asarray(request.times_or_lifetime, dtype=float)).any():
            spec.check_allows(Feature.LIFETIME)
        self.times = read_times_asked(request, self.start, spec.transitions)
        if request.path:
            spec.check_allows(Feature.PATH)
        uses_history = request.state is not None or isinstance(self.estimand, EventFreeSurvival)
        if uses_history and not gap_time:
            spec.check_allows(Feature.OF_HISTORY)
        self._history = self._read_history(request, gap_time, from_origin)
        self._check_count_began_in_data(request, reach[OF_EVENTS])
        if self.is_quick and spec.distribution is not None and self._history.frailty is None:
            raise ValueError(
                "With a frailty, hazards are given at one value of it. Pass frailty=1.0."
            )
        end = float(self.times.max())
        in_range = extrapolations_in_range(
            reach, self._graph, start=self.start, end=end, last=last_time, rates=True
        )
        if not warn_of_extrapolation(in_range):  # a stratum may end before the rest
            warn_of_extrapolation(extrapolations_of_rates([reach[OF_DEATH]], [end]))

    def _read_history(self, request: Request, gap_time: bool, from_origin: bool) -> EventHistory:
        start, past = self.start, request.state
        if request.entry is not None:
            entry = read_time(request.entry, "entry")
        elif from_origin:
            entry = 0.0
        elif past is None:
            entry = start
        else:
            raise ValueError("With frailty_at='entry', past_events= needs entry= too.")
        if entry > start:
            raise ValueError(f"entry={entry:g} must not be after start={start:g}.")
        count, times = (None, None) if past is None else _read_past_events(past, entry, start)
        if gap_time and start > 0 and (times is None or entry > 0):
            raise ValueError(
                f"With gap time, a prediction from start={start:g} needs the times of all the "
                "events since time 0. Give them as past_events=, with [] for none."
            )
        return EventHistory(
            start=start,
            alive_since=0.0 if from_origin else entry,
            counted_since=entry,
            n_events=count,
            gaps=np.diff([0.0, *([] if times is None else times), start]) if gap_time else None,
            frailty=read_frailty(request.frailty),
        )

    def _check_count_began_in_data(self, request: Request, reach: Reach) -> None:
        """Past events tell of the frailty only against the number expected over the same time."""
        history, window = self._history, self._spec.transitions[OF_EVENTS].window
        if history.n_events is None or history.gaps is not None or history.frailty is not None:
            return
        first = max(window.first, reach.first)
        if min(first, self.start) - history.counted_since <= MARGIN * (window.last - first):
            return
        unseen = f"no one is at risk of {reach.name} before {first:g}"
        if request.entry is None:
            raise ValueError(
                f"past_events= needs entry=, the time at which their count began, since {unseen}."
            )
        counted = f"{unseen}, and past_events= counts from entry={history.counted_since:g}"
        warn_of_extrapolation(iter([counted]))

    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> RecurrentSolver:
        return RecurrentSolver(self._history, self._spec.distribution, times=times, probes=probes)

    @property
    def is_quick(self) -> bool:
        return isinstance(self.estimand, Rate)

    @property
    def marks(self) -> list[Floats]:
        history = self._history
        times = np.append([self.start, history.alive_since, history.counted_since], self.times)
        if history.gaps is None:
            return [times, times]
        ahead = self.times - self.start
        return [np.concatenate([[0.0], history.gaps, ahead, history.gaps[-1] + ahead]), times]
