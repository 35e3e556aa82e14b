"""Choosing a mesh on a few rows, and solving for the flow of any rows on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import Course, markov_flow, stepwise_flow
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._panels import ORDER, read_off, roughness
from semicompreg.prediction.graph._renewal import Kernel, cut_pieces, kernel_of, renewal_flow

#: The errors that are promised: absolute in a probability, and relative in an expected time.
TARGETS = np.array([1e-4, 1e-3])
#: An expected time below this share of the time since the start is held to an absolute error.
_NEGLIGIBLE = 1e-12
#: For a Markov course and another: the share of the targets that is sought, and the most panels.
#: There are fewer where the rows and frailties are many.
_EFFORT = {True: (1e-3, 1000), False: (0.1, 160)}
_CELLS = 400_000


class Flow(NamedTuple):
    #: Probabilities and expected times, as 2 x rows x times x states.
    values: Floats
    #: Panels x rows x states: how far the probabilities are from a polynomial of lower degree.
    roughness: Floats
    #: At the last time, as 2 x rows x frailties x states: probabilities, and rates of entry.
    last: Floats


class MeshSolver:
    """The flow along one course, at times that count from its start, on a mesh that is fixed."""

    def __init__(
        self,
        course: Course,
        times: Floats,
        mesh: Floats,
        probes: list[Curve],
        mixture: Mixture,
        fineness: int = 1,
    ) -> None:
        self.course, self.times, self.mesh, self.fineness = course, times, mesh, fineness
        self._kernels: dict[tuple[int, bytes], Kernel] = {}
        risks = [risk[mixture.weights.ravel() > 1e-9] for risk in mixture.risks(probes)]
        self._pieces = {
            state: cut_pieces(course.exits(state), probes, risks, mesh, fineness)
            for state in ([] if course.is_markov or not times[-1] else course.entered)
        }

    def __call__(self, curves: list[Curve], mixture: Mixture) -> Flow:
        (rows, nodes), size = mixture.weights.shape, self.course.size
        exact = is_exact(self.course, curves, self.times)
        grid = np.union1d(self.mesh, self.times)
        points = [ORDER * np.ptp(p.limits, axis=1).max() for p in self._pieces.values()]
        cells = max([len(grid) * size**2 if exact else len(self.mesh) * ORDER * size // 4, *points])
        chunk, kernels = max(_CELLS // cells, 1), self._kernels_of(curves)
        risks, weights = mixture.risks(curves), mixture.weights.ravel()
        shape = (2, len(self.times)) if exact else (len(self.mesh) - 1, ORDER + 1)
        total = np.zeros((*shape, rows, size))
        rough, last = np.zeros((len(self.mesh) - 1, rows, size)), np.zeros((2, rows * nodes, size))
        for first in range(0, rows * nodes, chunk):
            part = slice(first, first + chunk)
            arguments = self.course, curves, [risk[part] for risk in risks]
            owners, starts = np.unique(np.arange(rows * nodes)[part] // nodes, return_index=True)
            if exact:
                values = stepwise_flow(*arguments, grid)[:, np.searchsorted(grid, self.times)]
                last[0, part] = values[0, -1]
                for k, source, target, _, clock in self.course.moves:
                    rate = risks[k][part] @ curves[k].rate(clock + grid[-1:])
                    last[1, part, target] += rate[:, 0] * last[0, part, source]
            else:
                values, last[1, part] = (
                    renewal_flow(*arguments, self.mesh, self._pieces, kernels)
                    if self._pieces
                    else markov_flow(*arguments, self.mesh)
                )
                last[0, part] = values[-1, -1]
                weighted = roughness(values) * weights[part, None]
                rough[:, owners] += np.add.reduceat(weighted, starts, 1)
            total[:, :, owners] += np.add.reduceat(values * weights[part, None], starts, 2)
        found = total.transpose(0, 2, 1, 3) if exact else read_off(self.mesh, total, self.times)
        return Flow(found, rough, last.reshape(2, rows, nodes, size))

    def _kernels_of(self, curves: list[Curve]) -> dict[int, Kernel]:
        """A difference quotient moves one transition at a time, so the others' are kept."""
        known, self._kernels = self._kernels, {}
        for move in self.course.moves:
            if move.source in self._pieces:
                curve, pieces = curves[move.number], self._pieces[move.source]
                key = move.number, curve.params.tobytes()
                self._kernels[key] = known.get(key) or kernel_of(move, curve, pieces)
        return {number: kernel for (number, _), kernel in self._kernels.items()}


def is_exact(course: Course, curves: list[Curve], times: Floats) -> bool:
    stepwise = all(curves[move.number].hazard.stepwise for move in course.moves)
    return not times[-1] or (course.is_markov and stepwise)


def _breaks(course: Course, curves: list[Curve]) -> Iterator[Floats]:
    for k, source, _, resets, clock in course.moves:
        if not resets or source == course.state:
            yield curves[k].hazard.breaks - clock
        if resets and source in course.entered and curves[k].hazard.stepwise:
            yield curves[k].hazard.breaks


def first_mesh(course: Course, curves: list[Curve], times: Floats) -> Floats:
    """The hazards' breaks, and panels that shrink towards the start, past the first time."""
    span, edges = times[-1], [times[-1:], *_breaks(course, curves)]
    if not is_exact(course, curves, times):
        count = min(np.log2(span / times[times > 0][0]) + 4, 60)
        edges.append(span * 0.5 ** np.arange(1, count))
    mesh = np.unique(np.concatenate([[0.0], *edges]).clip(0.0, span))
    return mesh[np.append(np.diff(mesh) > 1e-11 * mesh[1:], True)]


def _split(mesh: Floats, chosen: Floats) -> Floats:
    """Halve the chosen panels. The first is graded, as the flow may be a power of time there."""
    graded = mesh[1] * np.array([1 / 6, 1 / 18, 1 / 54])[: 3 * int(chosen[0])]
    return np.unique(np.concatenate([mesh, ((mesh[:-1] + mesh[1:]) / 2)[chosen], graded]))


def allowance(values: Floats, times: Floats) -> Floats:
    """The error that the targets allow in each of a flow's values."""
    time = np.maximum(np.abs(values[1]), _NEGLIGIBLE * times[:, None] + 1e-300)
    return np.array([np.full(time.shape, TARGETS[0]), TARGETS[1] * time])


def fit_solver(
    course: Course,
    times: Floats,
    probes: list[Curve],
    mixture: Mixture,
    scale: Floats | float = 1.0,
) -> tuple[MeshSolver, Flow, Floats]:
    """A solver that suits these rows, their flow, and a bound on the error of each of its values.

    Rough panels are halved until none is left. The result is then checked against that with every
    panel and every range of stays halved. ``scale`` narrows the targets for probabilities, by row.
    """
    share, most = _EFFORT[course.is_markov]
    scales = np.array(np.broadcast_arrays(np.atleast_1d(scale), 1.0))[..., None, None]
    mesh = first_mesh(course, probes, times)
    most = min(most, int(20 * most / np.sqrt(mixture.weights.size))) + len(mesh)
    while True:
        solver = MeshSolver(course, times, mesh, probes, mixture)
        flow = solver(probes, mixture)
        if is_exact(course, probes, times):
            return solver, flow, 0 * flow.values
        allowed = share * scales * allowance(flow.values, times)
        allowed = allowed[:, :, np.searchsorted(times, mesh[:-1], side="right")].swapaxes(1, 2)
        widths = np.diff(mesh)
        # The highest term is about ten times the error, which is the first term that is left out.
        excess = flow.roughness / np.minimum(allowed[0], allowed[1] / widths[:, None, None]) / 10
        divisible = widths > 1e-10 * mesh[1:] + 1e-60 * mesh[-1]
        excess = np.nan_to_num(excess.max(axis=(1, 2))) * divisible
        if excess.max() <= 1 or len(mesh) >= most:
            break
        mesh = _split(mesh, excess >= max(np.sort(excess)[::-1][: most - len(mesh)][-1], 1.0))
    while True:
        mesh = _split(mesh, np.diff(mesh) > 1e-12 * mesh[1:])
        finer = MeshSolver(course, times, mesh, probes, mixture, 2 * solver.fineness)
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
