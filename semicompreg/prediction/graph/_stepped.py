"""State probabilities and expected times over cells of time.

They serve where a baseline has jumps, a hazard depends on the onset, or the covariates change.
"""

from dataclasses import replace

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats
from semicompreg.fitting._jump_errors import bands_of
from semicompreg.hazards._piecewise import StepHazard
from semicompreg.prediction._cells import TimeCells, divide, fixed_edges, jump_times, sums_of_jumps
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, OpenMoves
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge
from semicompreg.prediction.graph._past import Route
from semicompreg.prediction.graph._stepped_flows import (
    RenewalSteps,
    SteppedFlow,
    markov_steps,
    zero_slopes,
)

#: The number of cells for a Markov flow, and for one that must follow each time of entry.
_CELLS, _RENEWAL_CELLS = 700, 200
#: A probability that moves by more than this when the cells are halved gets a warning.
_ALLOWED = 2e-3


class _CellFlow:
    """The flow through some open moves, over cells of time that are chosen for it."""

    def __init__(
        self,
        open_moves: OpenMoves,
        curves: list[Curve],
        start: float,
        times: Floats,
        share: float = 1.0,
    ) -> None:
        self._open_moves = open_moves
        self.is_exact = True
        clocks = [(curves[move.number], start - move.clock) for move in open_moves.moves]
        depends_on_onset = any(
            curves[move.number].onset and move.source in open_moves.entered
            for move in open_moves.moves
        )
        is_markov = open_moves.is_markov and not depends_on_onset
        self._steps = markov_steps if is_markov else RenewalSteps()
        if is_markov or times[-1] == start:
            self.cells = divide(start, times, clocks, _CELLS)
            return
        resetting = [
            move for move in open_moves.moves if move.resets and move.source in open_moves.entered
        ]
        # The clocks whose zero is known at the start.
        known = [
            clock
            for move, clock in zip(open_moves.moves, clocks, strict=True)
            if move not in resetting or move.source == open_moves.state
        ]
        reached = None
        if all(curve.hazard.has_jumps for curve, _ in clocks):
            first = np.concatenate([jump_times(curve) + zero for curve, zero in known])
            lengths = np.concatenate(
                [np.empty(0), *(jump_times(curves[move.number]) for move in resetting)]
            )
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
        self, curves: list[Curve], mixture: Mixture, readout: Floats, derivatives: bool
    ) -> SteppedFlow:
        """The readout of the flow and its derivatives, with rows x frailty nodes as first axes."""
        open_moves = self._open_moves
        shape = mixture.frailties.shape
        if not open_moves.moves or not len(self.cells.instant):
            values = np.outer(readout.sum(axis=1), np.eye(open_moves.size)[open_moves.state])
            values = np.tile(values, (*shape, 1, 1))
            return values, zero_slopes(curves, values, derivatives)
        values, slopes = self._steps(
            open_moves, curves, mixture.risks(curves), self.cells, readout, derivatives
        )
        step_done()
        full_shape = *shape, *values.shape[1:]
        return values.reshape(full_shape), [
            slope.reshape(*full_shape, slope.shape[-1]) for slope in slopes
        ]


def _flow_of_route(route: Route, curves: list[Curve]) -> tuple[_CellFlow, Floats]:
    """The flow along a route, and the readout of the route's likelihood.

    An arrival is read as the rise in the probability of a state that no one leaves.
    """
    open_moves = route.open_moves
    times = np.array([route.start + route.duration])
    if route.arrives:
        graph = StateGraph.of(
            range(open_moves.size), [(move.source, move.target) for move in open_moves.moves]
        )
        returns = any(
            route.state in graph.reachable(move.target) for move in open_moves.exits(route.state)
        )
        if returns or any(
            curves[move.number].steps for move in open_moves.moves if move.target == route.state
        ):
            raise ValueError(
                "The frailty cannot be updated by an arrival at one instant along an unknown way, "
                "if it is under a Cox baseline or into a state that can be entered twice. Pass "
                "frailty=, such as frailty=1.0."
            )
        open_moves = open_moves._replace(
            moves=tuple(move for move in open_moves.moves if move.source != route.state)
        )
        times = times + route.duration / _RENEWAL_CELLS * np.array([-0.5, 0.5])
    flow = _CellFlow(open_moves, curves, route.start, times)
    chances = flow.chances(times)
    return flow, np.diff(chances, axis=0) if route.arrives else chances


class SteppedOccupancy:
    """One ``measure``, PROBABILITIES or EXPECTED_TIMES, as rows x times x states."""

    def __init__(
        self,
        open_moves: OpenMoves,
        person: FrailtyKnowledge,
        start: float,
        times: Floats,
        probes: list[Curve],
        theta: float,
        measure: int,
    ) -> None:
        self._person = person
        self._end = times[-1]
        self._flow = _CellFlow(open_moves, probes, start, times)
        if measure == EXPECTED_TIMES:
            self._readout = self._flow.cells.durations(times)
        else:
            self._readout = self._flow.chances(times)
        if person.past.route is not None:
            self._route, self._route_readout = _flow_of_route(person.past.route, probes)
        self.error = 0.0
        if self._flow.is_exact:
            return
        two_rows = [curve.take(np.array([0, -1])) for curve in probes]
        mixture = person.mixture(two_rows, theta, self._end)
        halved = _CellFlow(open_moves, probes, start, times, share=0.5)
        fine, coarse = (
            flow(two_rows, mixture, flow.chances(times), derivatives=False)[0]
            for flow in (self._flow, halved)
        )
        change = float(np.abs(np.einsum("rn,rnts->rts", mixture.weights, fine - coarse)).max())
        if not change <= _ALLOWED:
            self.error = change * (self._end - start) if measure == EXPECTED_TIMES else change

    def __call__(self, curves: list[Curve], theta: float, derivatives: bool = False) -> SteppedFlow:
        """The values, and if asked for their derivatives in each curve's parameters."""
        # Rows are taken a few at a time, since each has derivatives at each value of the frailty.
        count = len(curves[0].linear)
        size = max(200 // len(self._readout), 1) if derivatives else 100
        parts = [
            self._averaged([curve.take(slice(j, j + size)) for curve in curves], theta, derivatives)
            for j in range(0, count, size)
        ]
        values, slopes = zip(*parts, strict=True)
        return np.concatenate(values), [
            np.concatenate(of_curve) for of_curve in zip(*slopes, strict=True)
        ]

    def _averaged(self, curves: list[Curve], theta: float, derivatives: bool) -> SteppedFlow:
        """The flow of a few rows and its derivatives, averaged over the frailty."""
        mixture = self._person.mixture(curves, theta, self._end)
        past = self._person.past
        # Rows x nodes x parameters: the derivatives of the log weights, less a constant.
        weight_slopes = zero_slopes(curves, mixture.weights, derivatives)
        if derivatives:
            for k, start, stop, entered in past.spells:
                cumulative = CumulativeHazards(curves[k], start, stop, entered)
                weight_slopes[k] -= cumulative.pull(mixture.frailties[..., None])
        if past.route is not None and len(mixture.weights.T) > 1:
            values, slopes = self._route(curves, mixture, self._route_readout, derivatives)
            chance = values[:, :, 0, past.route.state]
            if not ((chance * mixture.weights).sum(axis=1) > 1e-12).all():
                raise ValueError(
                    "The fitted model gives no chance of being in this state at start, so the "
                    "distribution of the frailty there cannot be found. Pass frailty=1.0."
                )
            mixture = mixture.given(chance)
            for weight_slope, slope in zip(weight_slopes, slopes, strict=True):
                weight_slope += (
                    slope[:, :, 0, past.route.state] / np.maximum(chance, 1e-300)[..., None]
                )
        values, slopes = self._flow(curves, mixture, self._readout, derivatives)
        mean = np.einsum("rn,rnts->rts", mixture.weights, values)
        spread = (values - mean[:, None]) * mixture.weights[..., None, None]
        mean_slopes = [
            np.einsum("rn,rntsp->rtsp", mixture.weights, slope)
            + np.einsum("rnts,rnp->rtsp", spread, weight_slope)
            for slope, weight_slope in zip(slopes, weight_slopes, strict=True)
        ]
        return np.maximum(mean, 0.0), mean_slopes


def roughly_continuous(curve: Curve) -> Curve:
    """A hazard without jumps that is near enough to tell where a prediction goes."""
    plain = replace(curve, params=curve.hazard_params, onset=None, pattern=None, period=None)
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
