"""The mean number of events on gap time.

At a frailty u, the events are a renewal process that death cuts off. Each gap is shared between the
two points of an even mesh that lie around it, so that its mean is kept. The rate is then right even
for the frailest, whose gaps are shorter than a step. If Q_j is the mean of the gaps' survival
function over step j, and P_j the same for the first gap, the events at the mesh's points have the
generating function (1 - (1 - z) P(z)) / ((1 - z) Q(z)). Fourier transforms give its coefficients.
"""

import numpy as np
from scipy import fft

from semicompreg._util._types import Floats
from semicompreg.models.recurrent.prediction._hazards import HazardSpans, running_total
from semicompreg.models.recurrent.prediction._history import Answer, EventHistory, Frailties
from semicompreg.prediction._curves import Curve

_STEPS = 384
#: The transforms have twice as many points, on a circle just inside the unit one. What wraps
#: around it is this small.
_WRAPPED = 1e-9
_DAMPING = _WRAPPED ** (np.arange(_STEPS) / (2 * _STEPS))
_Z = _DAMPING[1] * np.exp(-1j * np.pi * np.arange(_STEPS + 1) / _STEPS)
#: One mesh serves the times down to this share of its last.
_SHORTEST = 1 / 6

# Each step has Gauss' two points. So has each piece of the first step, which is halved again and
# again since the hazard may be unbounded there. The lower points come first, then the upper.
_HALVINGS = 36
_PIECES = np.concatenate([[0.0], 2.0 ** np.arange(-_HALVINGS, 0), np.arange(1, _STEPS + 1)])
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
_POINTS = (_PIECES[:-1] + np.outer(_GAUSS, np.diff(_PIECES))).ravel()


def _transform(at_points: Floats) -> Floats:
    """The generating function of the means over the steps, from the points on the last axis."""
    lower, upper = np.split(at_points, 2, axis=-1)
    sums = lower + upper
    sums[..., _HALVINGS] = sums[..., : _HALVINGS + 1] @ np.diff(_PIECES[: _HALVINGS + 2])
    transformed: Floats = fft.rfft(sums[..., _HALVINGS:] * (_DAMPING / 2), 2 * _STEPS)
    return transformed


def _coefficients(transformed: Floats) -> Floats:
    damped: Floats = fft.irfft(transformed)[..., :_STEPS]
    return damped / _DAMPING


class _Mesh:
    """The events at point k of the mesh stand for those within half a step of it."""

    def __init__(self, history: EventHistory, ahead: Floats, curves: list[Curve]) -> None:
        step = ahead[-1] / (_STEPS - 0.5)
        elapsed = np.full(len(_POINTS), history.events_clock)
        self._first_gap = HazardSpans.of_events(curves, elapsed, elapsed + step * _POINTS)
        self._later_gaps = self._first_gap
        if history.events_clock:
            self._later_gaps = HazardSpans.of_events(curves, 0 * elapsed, step * _POINTS)
        when = history.start + step * np.append(0.25, np.arange(1, _STEPS))
        self._death = HazardSpans.of_death(curves, np.full(_STEPS, history.start), when)
        edges = step * np.append(0, np.arange(_STEPS) + 0.5)
        position = np.interp(ahead, edges, np.arange(len(edges)))
        self._point = np.minimum(position.astype(int), _STEPS - 1)
        self._share = position - self._point

    def _by_each_time(self, at_points: Floats) -> Floats:
        """The sums over the mesh, which is the last axis."""
        whole = running_total(at_points, axis=-1)[..., self._point]
        return whole + self._share * at_points[..., self._point]

    def __call__(self, rows: slice, frailties: Frailties) -> Answer:
        rule = frailties.nodes
        frailty = rule.in_events[..., None]
        first, later = self._first_gap.of_rows(rows), self._later_gaps.of_rows(rows)
        death = self._death.of_rows(rows)
        is_fresh = self._first_gap is self._later_gaps
        free_later = np.exp(-frailty * later.value[:, None])
        of_gaps = _transform(free_later)
        free_at_first = free_later if is_fresh else np.exp(-frailty * first.value[:, None])
        of_first_gap = of_gaps if is_fresh else _transform(free_at_first)
        of_events = (1 / (1 - _Z) - of_first_gap) / of_gaps
        survival = np.exp(-rule.in_death[..., None] * death.value[:, None])
        # Rounding in the transforms is of one size everywhere, so a tiny count may be below 0.
        counts = rule.tilted(_coefficients(of_events).clip(0) * survival)

        def slopes() -> Floats:
            by_point = -counts(0, 1)[:, None] * death.slopes().swapaxes(1, 2)
            of_first, of_later = first.slopes().swapaxes(1, 2), later.slopes().swapaxes(1, 2)
            weights = rule.weights * rule.in_events
            for row in range(len(weights)):
                used = np.flatnonzero(of_first[row].any(axis=1) | of_later[row].any(axis=1))
                nodes = np.flatnonzero(weights[row] > 1e-7 * weights[row].max())
                at = row, nodes, None
                later_change = _transform(free_later[at] * of_later[row, used])
                first_change = later_change
                if not is_fresh:
                    first_change = _transform(free_at_first[at] * of_first[row, used])
                change = first_change + of_events[at] * later_change
                moved = _coefficients(change / of_gaps[at]) * survival[at]
                by_point[row, used] += np.tensordot(weights[row, nodes], moved, 1)
            return self._by_each_time(by_point).swapaxes(1, 2)

        return Answer(lambda *powers: self._by_each_time(counts(*powers)), slopes)


class GapTimeEvents:
    """Times that are much nearer than the last have finer meshes of their own."""

    size = len(_POINTS)

    def __init__(self, history: EventHistory, times: Floats, curves: list[Curve]) -> None:
        ahead = times - history.start
        #: The number of times that are the start itself.
        self._at_start = int(np.count_nonzero(ahead == 0))
        self._n_parameters = sum(len(curve.params) for curve in curves)
        self._meshes: list[_Mesh] = []
        ahead = ahead[ahead > 0]
        while len(ahead):
            far = ahead >= _SHORTEST * ahead[-1]
            self._meshes.insert(0, _Mesh(history, ahead[far], curves))
            ahead = ahead[~far]

    def __call__(self, rows: slice, frailties: Frailties) -> Answer:
        parts = [mesh(rows, frailties) for mesh in self._meshes]
        at_start = np.zeros((len(frailties.nodes.weights), self._at_start))

        def tilted(of_events: int, of_death: int) -> Floats:
            return np.hstack([at_start, *(part.tilted(of_events, of_death) for part in parts)])

        def slopes() -> Floats:
            none = np.zeros((*at_start.shape, self._n_parameters))
            return np.hstack([none, *(part.slopes() for part in parts)])

        return Answer(tilted, slopes)
