"""Survival, the time alive and the events on the Markov clock, as sums over cells of time.

At a frailty u, the chance of being alive is S = exp(-u**loading D). The time alive is the integral
of S, and the mean number of events that of u S dR. An event at the very time of a death counts.
"""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.models.recurrent.prediction._hazards import HazardSpans, running_total
from semicompreg.models.recurrent.prediction._history import Answer, EventHistory, Frailties, Tilted
from semicompreg.prediction._cells import divide
from semicompreg.prediction._curves import Curve

_CELLS = 800
#: Further edges, as shares of the span, for a steep start and for those who do not live long.
_EARLY = np.geomspace(1e-7, 1, 200, endpoint=False)


class Staying:
    """The chance of being alive at each time, and if ``event_free`` of having had no event."""

    def __init__(
        self, history: EventHistory, times: Floats, curves: list[Curve], event_free: bool
    ) -> None:
        ahead = times - history.start if event_free else np.zeros(len(times))
        clock = np.full(len(times), history.events_clock)
        self._events = HazardSpans.of_events(curves, clock, clock + ahead)
        self._death = HazardSpans.of_death(curves, np.full(len(times), history.start), times)
        self.size = len(times)

    def __call__(self, rows: slice, frailties: Frailties) -> Answer:
        events, death = self._events.of_rows(rows), self._death.of_rows(rows)
        chance = frailties.staying(death.value, events.value)

        def slopes() -> Floats:
            of_events = chance(1, 0)[..., None] * events.slopes()
            return -of_events - chance(0, 1)[..., None] * death.slopes()

        return Answer(chance, slopes)


class LifeCells:
    """Cells from the start to the last time. They are chosen once, and serve any rows."""

    def __init__(self, start: float, times: Floats, clocks: list[Curve]) -> None:
        marks = np.append(times, start + _EARLY * (times[-1] - start))
        cells = divide(start, marks, [(curve, 0.0) for curve in clocks], _CELLS)
        self.edges = cells.edges
        #: The share of each cell in which survival is that at its beginning.
        self._before = np.where(cells.instant, 1.0, 0.5)
        #: The edge at each of the times.
        self._reached = np.searchsorted(self.edges, times)

    def within(self, at_edges: Floats) -> Floats:
        """From values at the edges, which are the second axis, to those in the cells."""
        before = self._before if at_edges.ndim == 2 else self._before[:, None]
        return before * at_edges[:, :-1] + (1 - before) * at_edges[:, 1:]

    def totals(self, increments: Floats) -> Floats:
        """The sums of the cells' increments up to each time."""
        return running_total(increments, axis=1)[:, self._reached]


class _WhileAlive:
    """An integral of the chance of being alive."""

    def __init__(self, cells: LifeCells, curves: list[Curve]) -> None:
        self._cells = cells
        self._death = HazardSpans.of_death(curves, cells.edges[:-1], cells.edges[1:])
        self.size = len(cells.edges)

    def _survival(self, rows: slice, frailties: Frailties) -> Tilted:
        """Rows x edges."""
        return frailties.staying(running_total(self._death.value[rows], axis=1))

    def _survival_slopes(self, rows: slice, tilted: Floats) -> Floats:
        """Rows x cells x parameters, from the mean of survival times the frailty in death."""
        at_edges = running_total(self._death.of_rows(rows).slopes(), axis=1)
        return self._cells.within(-tilted[..., None] * at_edges)


class TimeLived(_WhileAlive):
    def __call__(self, rows: slice, frailties: Frailties) -> Answer:
        cells, survival = self._cells, self._survival(rows, frailties)
        widths = np.diff(cells.edges)

        def tilted(of_events: int, of_death: int) -> Floats:
            return cells.totals(widths * cells.within(survival(of_events, of_death)))

        def slopes() -> Floats:
            return cells.totals(widths[:, None] * self._survival_slopes(rows, survival(0, 1)))

        return Answer(tilted, slopes)


class MarkovEvents(_WhileAlive):
    def __init__(self, cells: LifeCells, curves: list[Curve]) -> None:
        super().__init__(cells, curves)
        self._events = HazardSpans.of_events(curves, cells.edges[:-1], cells.edges[1:])

    def __call__(self, rows: slice, frailties: Frailties) -> Answer:
        cells, events = self._cells, self._events.of_rows(rows)
        survival = self._survival(rows, frailties)

        def tilted(of_events: int, of_death: int) -> Floats:
            return cells.totals(events.value * cells.within(survival(of_events + 1, of_death)))

        def slopes() -> Floats:
            of_events = cells.within(survival(1, 0))[..., None] * events.slopes()
            of_death = events.value[..., None] * self._survival_slopes(rows, survival(1, 1))
            return cells.totals(of_events + of_death)

        return Answer(tilted, slopes)
