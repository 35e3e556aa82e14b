"""State probabilities and expected times over cells of time.

They serve where a baseline has jumps, a hazard depends on the onset, or the covariates change.
"""

from dataclasses import replace

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.fitting._jump_errors import bands_of
from semicompreg.hazards._piecewise import StepHazard
from semicompreg.prediction._cells import TimeCells, divide, fixed_edges, jump_times, sums_of_jumps
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction.graph._flows import Course
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._occupancy import Person
from semicompreg.prediction.graph._past import Route
from semicompreg.prediction.graph._stepped_flows import (
    SteppedFlow,
    markov_steps,
    no_slopes,
    renewal_steps,
)

_CELLS, _RENEWAL_CELLS = 700, 200
#: A probability that moves by more than this when the cells are halved gets a warning.
_ALLOWED = 2e-3


class _Walk:
    """One course, and the cells that it is followed over."""

    def __init__(
        self, course: Course, curves: list[Curve], start: float, times: Floats, share: float = 1.0
    ) -> None:
        self._course, self.is_exact = course, True
        clocks = [(curves[m.number], start - m.clock) for m in course.moves]
        remembers = any(curves[m.number].onset and m.source in course.entered for m in course.moves)
        self._markov = course.is_markov and not remembers
        if self._markov or times[-1] == start:
            self.cells = divide(start, times, clocks, _CELLS)
            return
        stays = [m for m in course.moves if m.resets and m.source in course.entered]
        pairs = zip(course.moves, clocks, strict=True)
        known = [own for m, own in pairs if m not in stays or m.source == course.state]
        reached = None
        if all(curve.hazard.has_jumps for curve, _ in clocks):
            first = np.concatenate([jump_times(curve) + zero for curve, zero in known])
            lengths = np.concatenate([np.empty(0), *(jump_times(curves[m.number]) for m in stays)])
            reached = sums_of_jumps(first[first > start], lengths, times[-1], 2 * _RENEWAL_CELLS)
        if reached is None:
            self.cells = divide(start, times, known, int(share * _RENEWAL_CELLS), anywhere=True)
            self.is_exact = False
        else:
            self.cells = TimeCells.of_instants(fixed_edges(start, times, curves), reached)

    def chances(self, times: Floats) -> Floats:
        """The readout of the probabilities at these times."""
        return 1.0 * (self.cells.edges == times[:, None])

    def __call__(
        self, curves: list[Curve], mixture: Mixture, readout: Floats, wanted: bool
    ) -> SteppedFlow:
        """With rows x nodes as the first axes."""
        shape, course = mixture.frailties.shape, self._course
        if not course.moves or not len(self.cells.instant):
            values = np.outer(readout.sum(axis=1), np.eye(course.size)[course.state])
            values = np.tile(values, (*shape, 1, 1))
            return values, no_slopes(curves, values, wanted)
        flow = markov_steps if self._markov else renewal_steps
        values, slopes = flow(course, curves, mixture.risks(curves), self.cells, readout, wanted)
        whole = *shape, *values.shape[1:]
        return values.reshape(whole), [own.reshape(*whole, own.shape[-1]) for own in slopes]


def _walk_of(route: Route, curves: list[Curve]) -> tuple[_Walk, Floats]:
    """With the readout of its likelihood. An arrival is a rise in a state that no one leaves."""
    course, times = route.course, np.array([route.start + route.duration])
    if route.arrives:
        graph = StateGraph.of(range(course.size), [(m.source, m.target) for m in course.moves])
        returns = any(route.state in graph.reachable(m.target) for m in course.exits(route.state))
        if returns or any(curves[m.number].steps for m in course.moves if m.target == route.state):
            raise ValueError(
                "The frailty cannot be updated by an arrival at one instant along an unknown way, "
                "if it is under a Cox baseline or into a state that can be entered twice. Pass "
                "frailty=, such as frailty=1.0."
            )
        course = course._replace(moves=tuple(m for m in course.moves if m.source != route.state))
        times = times + route.duration / _RENEWAL_CELLS * np.array([-0.5, 0.5])
    walk = _Walk(course, curves, route.start, times)
    chances = walk.chances(times)
    return walk, np.diff(chances, axis=0) if route.arrives else chances


class SteppedOccupancy:
    """Of one ``quantity``: probabilities (0) or expected times (1), as rows x times x states."""

    def __init__(
        self,
        course: Course,
        person: Person,
        start: float,
        times: Floats,
        probes: list[Curve],
        theta: float,
        quantity: int,
    ) -> None:
        self._person, self._end, route = person, times[-1], person.past.route
        self._walk = _Walk(course, probes, start, times)
        self._readout = self._walk.cells.durations(times) if quantity else self._walk.chances(times)
        if route is not None:
            self._route, self._at_end = _walk_of(route, probes)
        self.error = 0.0
        if not self._walk.is_exact:
            few = [curve.take(np.array([0, -1])) for curve in probes]
            mixture = person.mixture(few, theta, self._end)
            walks = self._walk, _Walk(course, probes, start, times, 0.5)
            fine, coarse = (own(few, mixture, own.chances(times), False)[0] for own in walks)
            change = float(np.abs(np.einsum("rn,rnts->rts", mixture.weights, fine - coarse)).max())
            self.error = change * (change > _ALLOWED) * (self._end - start) ** quantity

    def __call__(self, curves: list[Curve], theta: float, wanted: bool = False) -> SteppedFlow:
        """With the derivatives in each curve's parameters, if they are ``wanted``."""
        # Rows are taken a few at a time, since each has derivatives at each value of the frailty.
        count, size = len(curves[0].linear), max(200 // len(self._readout), 1) if wanted else 100
        parts = [
            self._averaged([curve.take(slice(j, j + size)) for curve in curves], theta, wanted)
            for j in range(0, count, size)
        ]
        values, slopes = zip(*parts, strict=True)
        return np.concatenate(values), [np.concatenate(own) for own in zip(*slopes, strict=True)]

    def _averaged(self, curves: list[Curve], theta: float, wanted: bool) -> SteppedFlow:
        mixture, past = self._person.mixture(curves, theta, self._end), self._person.past
        # Rows x nodes x parameters: the derivatives of the log weights, less a constant.
        tilts = no_slopes(curves, mixture.weights, wanted)
        for k, *spell in past.spells if wanted else ():
            tilts[k] -= CumulativeHazards(curves[k], *spell).pull(mixture.frailties[..., None])
        if past.route is not None and len(mixture.weights.T) > 1:
            values, slopes = self._route(curves, mixture, self._at_end, wanted)
            chance = values[:, :, 0, past.route.state]
            if not ((chance * mixture.weights).sum(axis=1) > 1e-12).all():
                raise ValueError(
                    "The fitted model gives no chance of being in this state at start, so the "
                    "distribution of the frailty there cannot be found. Pass frailty=1.0."
                )
            mixture = mixture.given(chance)
            for tilt, slope in zip(tilts, slopes, strict=True):
                tilt += slope[:, :, 0, past.route.state] / np.maximum(chance, 1e-300)[..., None]
        values, slopes = self._walk(curves, mixture, self._readout, wanted)
        mean = np.einsum("rn,rnts->rts", mixture.weights, values)
        spread = (values - mean[:, None]) * mixture.weights[..., None, None]
        return np.maximum(mean, 0.0), [
            np.einsum("rn,rntsp->rtsp", mixture.weights, slope)
            + np.einsum("rnts,rnp->rtsp", spread, tilt)
            for slope, tilt in zip(slopes, tilts, strict=True)
        ]


def roughly_continuous(curve: Curve) -> Curve:
    """A hazard without jumps that is near enough to tell where a prediction goes."""
    plain = replace(curve, params=curve.own_params, onset=None, pattern=None, period=None)
    if (steps := curve.steps) is None:
        return plain
    if not len(steps.times):
        nothing = StepHazard(np.empty(0), [""])
        return replace(plain, hazard=nothing, params=np.full(1, -50.0), mix=None)
    bands = bands_of(len(steps.times))
    ends = np.union1d(bands[::8], bands[-1:])
    cuts = steps.times[ends[1:] - 1]
    rates = np.add.reduceat(steps.sizes, ends[:-1]) / np.diff(cuts, prepend=0.0)
    hazard = StepHazard(cuts[:-1], list(map(str, cuts)))
    return replace(plain, hazard=hazard, params=np.log(rates), mix=None)
