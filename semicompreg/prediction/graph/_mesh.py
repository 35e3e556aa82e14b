"""Choosing a mesh on a few rows, and solving for the flow of any rows on it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import (
    EXPECTED_TIMES,
    PROBABILITIES,
    MarkovFlow,
    Nudge,
    OpenMoves,
    StepwiseFlow,
)
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._panels import read_off, roughness
from semicompreg.prediction.graph._renewal import RenewalFlow

#: The errors that are promised: absolute in a probability, and relative in an expected time.
TARGETS = np.array([1e-4, 1e-3])
#: An expected time below this share of the time since the start is held to an absolute error.
_NEGLIGIBLE = 1e-12
#: The share of the targets that is sought, and the most panels, without and with a clock that
#: resets on the way. There are fewer panels where the rows and frailties are many.
_MARKOV_EFFORT = (1e-3, 1000)
_RENEWAL_EFFORT = (0.1, 160)
#: About how many numbers are worked on at once.
_CELLS = 400_000


class Flow(NamedTuple):
    #: Probabilities and expected times, as 2 x rows x times x states.
    values: Floats
    #: Panels x rows x states: how far the probabilities are from a polynomial of lower degree.
    roughness: Floats
    #: At the last time, as rows x frailties x states: the probabilities, and the rates of entry.
    last_probabilities: Floats
    last_entry_rates: Floats


class MeshSolver:
    """The flow through some open moves on a fixed mesh, at times that count from the start."""

    def __init__(
        self,
        open_moves: OpenMoves,
        times: Floats,
        mesh: Floats,
        probes: list[Curve],
        mixture: Mixture,
        fineness: int = 1,
    ) -> None:
        self.open_moves, self.times, self.mesh, self.fineness = open_moves, times, mesh, fineness
        self._flow: StepwiseFlow | MarkovFlow | RenewalFlow
        if is_exact(open_moves, probes, times):
            self._flow = StepwiseFlow(open_moves, mesh, times)
        elif open_moves.is_markov:
            self._flow = MarkovFlow(open_moves, mesh)
        else:
            risks = [risk[mixture.weights.ravel() > 1e-9] for risk in mixture.risks(probes)]
            self._flow = RenewalFlow(open_moves, mesh, probes, risks, fineness)

    def __call__(self, curves: list[Curve], mixture: Mixture) -> Flow:
        flow = self._averaged(curves, mixture, [], np.empty((*mixture.weights.shape, 0)))
        return Flow(*(part[..., 0] for part in flow))

    def with_slopes(self, curves: list[Curve], mixture: Mixture, weight_slopes: Floats) -> Flow:
        """The flow with a last axis: its values, and their derivatives in each curve's parameters.

        ``weight_slopes`` has those of the mixture's log weights, as rows x nodes x parameters.
        """
        nudges: list[Nudge] = []
        columns: list[int] = []
        starts = np.cumsum([0, *(len(curve.params) for curve in curves)])
        for move in self.open_moves.moves:
            nudges += [Nudge(move, curve) for curve in curves[move.number].nudged()]
            columns += range(starts[move.number], starts[move.number + 1])
        return self._averaged(curves, mixture, nudges, weight_slopes, columns)

    def _averaged(
        self,
        curves: list[Curve],
        mixture: Mixture,
        nudges: Sequence[Nudge],
        weight_slopes: Floats,
        columns: Sequence[int] = (),
    ) -> Flow:
        """The mean over the frailty. ``columns`` has the parameter of each of the ``nudges``."""
        rows, nodes, n_slopes = weight_slopes.shape
        weights = mixture.weights.reshape(-1, 1, 1)
        weight_slopes = weight_slopes.reshape(rows * nodes, 1, n_slopes)
        all_risks = mixture.risks(curves)
        is_stepwise = isinstance(self._flow, StepwiseFlow)
        shape = self.open_moves.size, 1 + n_slopes
        places = [0, *(1 + column for column in columns)]

        def widened(part: Floats) -> Floats:
            if len(places) == shape[1]:
                return part
            wide = np.zeros((*part.shape[:-1], shape[1]))
            wide[..., places] = part
            return wide

        total = np.empty(0)
        rough = np.zeros((len(self.mesh) - 1, rows, self.open_moves.size, 1))
        last, entry_rates = np.zeros((2, rows * nodes, *shape))
        chunk = max(_CELLS // self._flow.cells(shape[1]), 1)
        for first in range(0, rows * nodes, chunk):
            part = slice(first, first + chunk)
            owners, starts = np.unique(np.arange(rows * nodes)[part] // nodes, return_index=True)
            risks = [risk[part] for risk in all_risks]
            values, entry_rates[part] = map(widened, self._flow(curves, risks, nudges))
            last[part] = values[PROBABILITIES, -1] if is_stepwise else values[-1, -1]
            values[..., 1:] += values[..., :1] * weight_slopes[part]
            values *= weights[part]
            if not is_stepwise:
                rough[:, owners] += np.add.reduceat(roughness(values[..., :1]), starts, axis=1)
            step_done()
            if not total.size:
                total = np.zeros((*values.shape[:2], rows, *shape))
            total[:, :, owners] += np.add.reduceat(values, starts, axis=2)
        if is_stepwise:
            at_times = total.swapaxes(1, 2)
        else:
            at_times = read_off(self.mesh, total.reshape(*total.shape[:3], -1), self.times)
        return Flow(
            values=at_times.reshape(2, rows, len(self.times), *shape),
            roughness=rough,
            last_probabilities=last.reshape(rows, nodes, *shape),
            last_entry_rates=entry_rates.reshape(rows, nodes, *shape),
        )


def is_exact(open_moves: OpenMoves, curves: list[Curve], times: Floats) -> bool:
    """Whether the flow is a product of matrix exponentials, and so has no error."""
    stepwise = all(curves[move.number].hazard.stepwise for move in open_moves.moves)
    return not times[-1] or (open_moves.is_markov and stepwise)


def _breaks(open_moves: OpenMoves, curves: list[Curve]) -> Iterator[Floats]:
    """The times since the start at which a hazard is not smooth."""
    for k, source, _, resets, clock in open_moves.moves:
        if not resets or source == open_moves.state:
            yield curves[k].hazard.breaks - clock
        if resets and source in open_moves.entered and curves[k].hazard.stepwise:
            yield curves[k].hazard.breaks


def first_mesh(open_moves: OpenMoves, curves: list[Curve], times: Floats) -> Floats:
    """The hazards' breaks, and panels that shrink towards the start, past the first time."""
    span = times[-1]
    edges = [times[-1:], *_breaks(open_moves, curves)]
    if not is_exact(open_moves, curves, times):
        count = min(np.log2(span / times[times > 0][0]) + 4, 60)
        edges.append(span * 0.5 ** np.arange(1, count))
    mesh = np.unique(np.concatenate([[0.0], *edges]).clip(0.0, span))
    return mesh[np.append(np.diff(mesh) > 1e-11 * mesh[1:], True)]


def _split(mesh: Floats, chosen: Floats) -> Floats:
    """Halve the chosen panels. The first is graded, as the flow may be a power of time there."""
    edges = [mesh, ((mesh[:-1] + mesh[1:]) / 2)[chosen]]
    if chosen[0]:
        edges.append(mesh[1] * np.array([1 / 6, 1 / 18, 1 / 54]))
    return np.unique(np.concatenate(edges))


def allowance(values: Floats, times: Floats) -> Floats:
    """The error that the targets allow in each of a flow's values."""
    time = np.maximum(np.abs(values[EXPECTED_TIMES]), _NEGLIGIBLE * times[:, None] + 1e-300)
    return np.array([np.full(time.shape, TARGETS[0]), TARGETS[1] * time])


def fit_solver(
    open_moves: OpenMoves,
    times: Floats,
    probes: list[Curve],
    mixture: Mixture,
    scale: Floats | float = 1.0,
) -> tuple[MeshSolver, Flow, Floats]:
    """A solver that suits these rows, their flow, and a bound on the error of each of its values.

    Rough panels are halved until none is left. The result is then checked against that with every
    panel and every range of stays halved. ``scale`` narrows the targets for probabilities, by row.
    """
    share, most = _MARKOV_EFFORT if open_moves.is_markov else _RENEWAL_EFFORT
    scales = np.array(np.broadcast_arrays(np.atleast_1d(scale), 1.0))[..., None, None]
    mesh = first_mesh(open_moves, probes, times)
    most = min(most, int(20 * most / np.sqrt(mixture.weights.size))) + len(mesh)
    while True:
        solver = MeshSolver(open_moves, times, mesh, probes, mixture)
        flow = solver(probes, mixture)
        if is_exact(open_moves, probes, times):
            return solver, flow, 0 * flow.values
        allowed = share * scales * allowance(flow.values, times)
        allowed = allowed[:, :, np.searchsorted(times, mesh[:-1], side="right")].swapaxes(1, 2)
        widths = np.diff(mesh)
        # The highest term is about ten times the error, which is the first term that is left out.
        tightest = np.minimum(
            allowed[PROBABILITIES], allowed[EXPECTED_TIMES] / widths[:, None, None]
        )
        excess = flow.roughness / tightest / 10
        divisible = widths > 1e-10 * mesh[1:] + 1e-60 * mesh[-1]
        excess = np.nan_to_num(excess.max(axis=(1, 2))) * divisible
        if excess.max() <= 1 or len(mesh) >= most:
            break
        worst = np.sort(excess)[::-1][: most - len(mesh)]  # as many as there is room for
        mesh = _split(mesh, excess >= max(worst[-1], 1.0))
    while True:
        mesh = _split(mesh, np.diff(mesh) > 1e-12 * mesh[1:])
        finer = MeshSolver(open_moves, times, mesh, probes, mixture, fineness=2 * solver.fineness)
        better = finer(probes, mixture)
        change = np.abs(better.values - flow.values)
        if (change <= share * scales * allowance(better.values, times)).all():
            return solver, flow, 3 * change
        solver, flow = finer, better
        if len(mesh) > most or solver.fineness > 4:
            # Two meshes that are both too coarse can agree by chance, but are then still rough.
            rough = flow.roughness.max(axis=0)[:, None]
            areas = np.cumsum(flow.roughness * np.diff(mesh)[:, None, None], axis=0)
            areas = areas[np.searchsorted(mesh[1:-1], times)].swapaxes(0, 1)
            return solver, flow, 2 * np.maximum(change, np.broadcast_arrays(rough, areas))
