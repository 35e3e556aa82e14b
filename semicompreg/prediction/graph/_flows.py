"""The flow of probability through a graph of states, where no clock is reset on the way.

Time counts from the start of the prediction. Each row of ``risks`` is at one frailty.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import NUDGE, Curve
from semicompreg.prediction._predictor import STEP
from semicompreg.prediction.graph._panels import INTEGRAL, ORDER, node_times

#: The two measures of occupation, as their places on the first axis of a flow.
PROBABILITIES, EXPECTED_TIMES = 0, 1


class Move(NamedTuple):
    """A transition, with its number among the model's."""

    number: int
    source: int
    target: int
    resets: bool
    #: Its clock at the start, for someone who is in its source then.
    clock: float


class Nudge(NamedTuple):
    """A move's curve, with one of its parameters raised a little."""

    move: Move
    curve: Curve

    def among(self, curves: list[Curve]) -> list[Curve]:
        """All the curves, with this one in its move's place."""
        return [self.curve if k == self.move.number else other for k, other in enumerate(curves)]


class OpenMoves(NamedTuple):
    """The moves that are open to someone who is in ``state`` at the start."""

    #: The number of states in the graph.
    size: int
    state: int
    moves: tuple[Move, ...]
    #: When that state was entered.
    since: float = 0.0

    @classmethod
    def of(
        cls, graph: StateGraph, state: int, start: float, since: float, absorbing: int | None = None
    ) -> "OpenMoves":
        """The moves from a state that was entered at ``since``, if no one leaves ``absorbing``."""
        live = graph.reachable(state, absorbing) - {absorbing}
        moves = []
        for k, (source, target) in enumerate(graph.pairs):
            if source in live:
                resets = graph.resets[k]
                clock = start - since if resets else start
                moves.append(Move(k, source, target, resets=resets, clock=clock))
        return cls(size=graph.size, state=state, moves=tuple(moves), since=since)

    @property
    def entered(self) -> list[int]:
        """The states that can be both entered and left."""
        return sorted({move.source for move in self.moves} & {move.target for move in self.moves})

    @property
    def is_markov(self) -> bool:
        return not any(move.resets and move.source in self.entered for move in self.moves)

    def exits(self, state: int) -> list[Move]:
        return [move for move in self.moves if move.source == state]


def _product_of_exponentials(
    open_moves: OpenMoves, curves: list[Curve], risks: list[Floats], grid: Floats
) -> Floats:
    """Probabilities and expected times, as 2 x grid points x rows x states.

    It is a product of matrix exponentials, which is exact where the intensities are constant.
    """
    rows, size = len(risks[0]), open_moves.size
    generator = np.zeros((len(grid) - 1, rows, size, size))
    for k, source, target, _, clock in open_moves.moves:
        cumulative = risks[k] @ curves[k].cumulative(clock + grid[:-1], clock + grid[1:])
        cumulative = np.minimum(cumulative, 1e15).T
        generator[:, :, source, target] += cumulative
        generator[:, :, source, source] -= cumulative
    # Scaling and squaring, for exp(G) and the mean of exp(s G) over s in (0, 1).
    squarings = max(int(np.ceil(np.log2(np.abs(generator).max(initial=1e-300)))) + 4, 0)
    generator /= 2.0**squarings
    mean = np.eye(size) + generator / 9
    for order in range(8, 1, -1):
        mean = np.eye(size) + generator @ mean / order
    change = generator @ mean  # exp(G) - I, whose small entries keep their digits
    for _ in range(squarings):
        mean += mean @ change / 2
        change = 2 * change + change @ change
    probability, time = flow = np.zeros((2, len(grid), rows, 1, size))
    probability[0, :, 0, open_moves.state] = 1.0
    for j, width in enumerate(np.diff(grid)):
        probability[j + 1] = probability[j] + probability[j] @ change[j]
        time[j + 1] = time[j] + width * (probability[j] @ mean[j])
    return flow[:, :, :, 0]


class StepwiseFlow:
    """The flow at some times, where the intensities are constant between the edges of a mesh."""

    def __init__(self, open_moves: OpenMoves, mesh: Floats, times: Floats) -> None:
        self._open_moves, self._grid = open_moves, np.union1d(mesh, times)
        self._asked = np.searchsorted(self._grid, times)

    def cells(self, columns: int) -> int:
        """About how many numbers a row is worked on with."""
        return len(self._grid) * self._open_moves.size * max(self._open_moves.size, columns)

    def _at(self, curves: list[Curve], risks: list[Floats]) -> tuple[Floats, Floats]:
        values = _product_of_exponentials(self._open_moves, curves, risks, self._grid)
        last = values[PROBABILITIES, -1]
        entry_rates = np.zeros(last.shape)
        for k, source, target, _, clock in self._open_moves.moves:
            rate = risks[k] @ curves[k].rate(clock + self._grid[-1:])
            entry_rates[:, target] += rate[:, 0] * last[:, source]
        return values[:, self._asked], entry_rates

    def __call__(
        self, curves: list[Curve], risks: list[Floats], nudges: Sequence[Nudge]
    ) -> tuple[Floats, Floats]:
        """As from ``MarkovFlow``, with the two measures x times in place of panels x points."""
        columns = [self._at(curves, risks)]
        for move, nudged in nudges:
            # A tiny probability is known only to rounding here, so it needs a longer step.
            curve = curves[move.number]
            step = STEP * (nudged.params != curve.params)
            up, down = (
                self._at(Nudge(move, replace(curve, params=params)).among(curves), risks)
                for params in (curve.params + step, curve.params - step)
            )
            columns.append(((up[0] - down[0]) / (2 * STEP), (up[1] - down[1]) / (2 * STEP)))
        by_values, by_rates = zip(*columns, strict=True)
        return np.stack(by_values, axis=-1), np.stack(by_rates, axis=-1)


class MarkovFlow:
    """Kolmogorov's forward equations by Radau collocation, which suits stiff rates too."""

    def __init__(self, open_moves: OpenMoves, mesh: Floats) -> None:
        self._open_moves, self._mesh = open_moves, mesh
        self._live = sorted({move.source for move in open_moves.moves})

    def cells(self, columns: int) -> int:
        """About how many numbers a row is worked on with."""
        return len(self._mesh) * ORDER * self._open_moves.size * columns // 4

    def _rates(self, move: Move, curve: Curve) -> Floats:
        """Functions x panels x nodes: the hazard times the panel's width."""
        mesh = self._mesh
        times = node_times(mesh)
        # Scaled to the panel's cumulative hazard, which nodes miss where the hazard is unbounded.
        rate = curve.rate(move.clock + times.ravel()).reshape(-1, *times.shape)
        whole = curve.cumulative(move.clock + mesh[:-1], move.clock + mesh[1:])
        return rate * (whole / np.maximum(rate @ INTEGRAL[-1], 1e-300))[..., None]

    def _system(self, intensities: Floats) -> Floats:
        """One panel's equations, from its intensities as moves x rows x nodes."""
        live = self._live
        system = np.zeros((intensities.shape[1], len(live), ORDER, len(live), ORDER))
        for move, intensity in zip(self._open_moves.moves, intensities, strict=True):
            block = INTEGRAL * intensity[:, None]
            source = live.index(move.source)
            system[:, source, :, source] += block
            if move.target in live:
                system[:, live.index(move.target), :, source] -= block
        return system

    def __call__(
        self, curves: list[Curve], risks: list[Floats], nudges: Sequence[Nudge]
    ) -> tuple[Floats, Floats]:
        """The probabilities at each panel's left end and nodes, and the last rates of entry.

        They are panels x points x rows x states x columns, and rows x states x columns. The first
        column has the values, and each of the others the derivatives along one of the ``nudges``.
        """
        open_moves, live = self._open_moves, self._live
        moves = open_moves.moves
        rows, widths = len(risks[0]), np.diff(self._mesh)
        rates = {move: self._rates(move, curves[move.number]) for move in moves}
        # Panels x moves x rows x nodes, and the same for the nudges.
        intensities = np.stack([risks[m.number] @ rates[m].swapaxes(0, 1) for m in moves], axis=1)
        changes = np.empty((len(widths), len(nudges), rows, ORDER))
        for column, (move, curve) in enumerate(nudges):
            change = (self._rates(move, curve) - rates[move]) / NUDGE
            changes[:, column] = risks[move.number] @ change.swapaxes(0, 1)
        sources = [live.index(move.source) for move in moves]
        into = np.eye(open_moves.size)[:, [move.target for move in moves]]
        nudged = [moves.index(move) for move, _ in nudges]
        # States x nudges: where the further flow of each arrives, and that less where it leaves.
        arriving = into[:, nudged]
        net = arriving - np.eye(open_moves.size)[:, [move.source for move, _ in nudges]]

        values = np.zeros((len(widths), ORDER + 1, rows, open_moves.size, 1 + len(nudges)))
        now = np.zeros(values.shape[2:])
        now[:, open_moves.state, 0] = 1.0
        for j, intensity in enumerate(intensities):
            system = self._system(intensity)
            # Rows x live states x nodes x columns.
            solved = np.repeat(now[:, live, None], ORDER, axis=2)
            solved[..., :1] = solve_panel(system, solved[..., :1])
            if nudges:
                at_risk = solved[..., 0][:, sources][:, nudged].swapaxes(1, 2)
                further = changes[j].transpose(1, 2, 0) * at_risk
                known = solved[..., 1:] + net[live, None] * (INTEGRAL @ further)[:, None]
                solved[..., 1:] = solve_panel(system, known)
            flows = intensity.swapaxes(0, 1)[..., None] * solved[:, sources]
            inflow = (into @ flows.reshape(rows, len(moves), -1)).reshape(
                rows, len(into), ORDER, -1
            )
            if nudges:
                inflow[..., 1:] += arriving[:, None] * further[:, None]
            at_nodes = now[:, :, None] + INTEGRAL @ inflow
            at_nodes[:, live] = solved
            values[j, 0] = now
            values[j, 1:] = at_nodes.transpose(2, 0, 1, 3)
            now = values[j, -1]
        return values, inflow[:, :, -1] / widths[-1]


def solve_panel(system: Floats, known: Floats) -> Floats:
    """Solve (I + system) x = known for each row, where x is states x nodes x columns."""
    size = known.shape[1] * known.shape[2]
    matrix = system.reshape(-1, size, size) + np.eye(size)
    try:
        return np.linalg.solve(matrix, known.reshape(len(known), size, -1)).reshape(known.shape)
    except np.linalg.LinAlgError:  # a cycle so fast that the identity is lost in rounding
        return np.full(known.shape, np.nan)
