"""The answers for someone with a given past, as means over their frailty."""

import copy
from typing import Any, Protocol, Self

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.models.recurrent._transitions import ALIVE, OF_DEATH, ROUTES, recurrent_graph
from semicompreg.models.recurrent.prediction._cells import (
    LifeCells,
    MarkovEvents,
    Staying,
    TimeLived,
)
from semicompreg.models.recurrent.prediction._hazards import HazardSpans
from semicompreg.models.recurrent.prediction._history import (
    Answer,
    EventHistory,
    Frailties,
    variance_and_loading,
)
from semicompreg.models.recurrent.prediction._renewal import GapTimeEvents
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns
from semicompreg.prediction._solver import Solver, StateSums
from semicompreg.prediction.graph._rates import GraphRates

#: Rows x points of time x (nodes and parameters) that are worked on at once.
_AT_ONCE = 500_000
_USUAL_NODES = 80


class _GivenFrailty(Protocol):
    #: The number of points of time that it works on.
    size: int

    def __call__(self, rows: slice, frailties: Frailties) -> Answer: ...


class RecurrentSolver(Solver):
    state = ALIVE
    _gives_derivatives = False

    def __init__(
        self,
        history: EventHistory,
        distribution: Frailty | None,
        *,
        times: Floats,
        probes: list[Curve],
    ) -> None:
        self.graph = recurrent_graph(gap_time=history.gaps is not None)
        self._history, self._distribution = history, distribution
        self._times, self._probes = times, probes
        #: Holds the cells once they are needed. The solver of derivatives shares them.
        self._chosen: list[LifeCells] = []

    @property
    def error(self) -> float:
        return 0.0

    def for_derivatives(self) -> Self:
        twin = copy.copy(self)
        twin._gives_derivatives = True
        return twin

    @property
    def _cells(self) -> LifeCells:
        if not self._chosen:
            from_origin = self._probes
            if self._history.gaps is not None:
                from_origin = self._probes[OF_DEATH :: len(ROUTES)]
            self._chosen.append(LifeCells(self._history.start, self._times, from_origin))
        return self._chosen[0]

    def _averaged(self, given: _GivenFrailty, curves: list[Curve], theta: Any) -> Floats:
        """Rows x times: the mean over the frailty, or its derivatives on a further axis."""
        history = self._history
        of_events, of_death = history.spans(curves)
        start, end = np.array([history.start]), self._times[-1:]
        clock = np.array([history.events_clock])
        ahead = HazardSpans.of_events(curves, clock, clock + end - start).value[:, 0]
        ahead = ahead + HazardSpans.of_death(curves, start, end).value[:, 0]
        size = _AT_ONCE // (given.size * (_USUAL_NODES + of_death.n_parameters)) + 1
        results = []
        for first in range(0, len(ahead), size):
            rows = slice(first, first + size)
            past = of_events.of_rows(rows), of_death.of_rows(rows)
            frailties = Frailties(history, self._distribution, theta, past=past, ahead=ahead[rows])
            answer = given(rows, frailties)
            if self._gives_derivatives:
                results.append(answer.slopes() + frailties.through_the_past(answer.tilted))
            else:
                results.append(answer.tilted(0, 0))
        return np.concatenate(results)

    def mean_events(self, curves: list[Curve], theta: Any) -> Floats:
        if self._history.gaps is None:
            return self._averaged(MarkovEvents(self._cells, curves), curves, theta)
        return self._averaged(GapTimeEvents(self._history, self._times, curves), curves, theta)

    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        event_free = any(column.first_stay_only for column in sums.values())
        staying = Staying(self._history, self._times, curves, event_free)
        alive = self._averaged(staying, curves, theta)
        if self._gives_derivatives:
            dead = -alive
        else:
            alive = np.minimum(alive, 1.0)
            dead = 1 - alive
        return {label: alive if ALIVE in column.states else dead for label, column in sums.items()}

    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        """The time alive, which is the only one that is asked for."""
        (label,) = sums
        return {label: self._averaged(TimeLived(self._cells, curves), curves, theta)}

    def _rates(self, curves: list[Curve], theta: Any, cumulative: bool) -> Columns:
        """On gap time, they are those until the next event."""
        history = self._history
        entered = [history.start - history.events_clock, 0.0]
        rates = GraphRates(self.graph, history.start, entered, self._times, frailty=1.0)
        evaluate = rates.derivatives if self._gives_derivatives else rates.values
        columns = evaluate(curves, cumulative)
        frailty, (_, loading) = history.frailty or 1.0, variance_and_loading(theta)
        return {"event": frailty * columns["event"], "death": frailty**loading * columns["death"]}

    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        return self._rates(curves, theta, cumulative=False)

    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        return self._rates(curves, theta, cumulative=True)
