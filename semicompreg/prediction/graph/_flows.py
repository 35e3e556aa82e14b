"""The flow of probability through a graph of states, where no clock is reset on the way.

Time counts from the start of the prediction. Each row of ``risks`` is at one frailty.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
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


def stepwise_flow(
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


def markov_flow(
    open_moves: OpenMoves, curves: list[Curve], risks: list[Floats], mesh: Floats
) -> tuple[Floats, Floats]:
    """Kolmogorov's forward equations by Radau collocation, which suits stiff rates too.

    It returns the probabilities at each panel's left end and nodes, as panels x points x rows x
    states, and the rate of entry into each state at the end of the mesh, as rows x states.
    """
    rows = len(risks[0])
    times = node_times(mesh)
    widths = np.diff(mesh)
    rates = []
    for k, _, _, _, clock in open_moves.moves:
        # Scaled to the panel's cumulative hazard, which nodes miss where the hazard is unbounded.
        rate = curves[k].rate(clock + times.ravel()).reshape(-1, *times.shape)
        whole = curves[k].cumulative(clock + mesh[:-1], clock + mesh[1:])
        rates.append(rate * (whole / np.maximum(rate @ INTEGRAL[-1], 1e-300))[..., None])
    live = sorted({move.source for move in open_moves.moves})
    values = np.zeros((len(widths), ORDER + 1, rows, open_moves.size))
    now = np.tile(np.eye(open_moves.size)[open_moves.state], (rows, 1))
    for j in range(len(widths)):
        intensities = [
            risks[move.number] @ rate[:, j]
            for move, rate in zip(open_moves.moves, rates, strict=True)
        ]
        system = np.zeros((rows, len(live), ORDER, len(live), ORDER))
        for move, intensity in zip(open_moves.moves, intensities, strict=True):
            block = INTEGRAL * intensity[:, None]
            source = live.index(move.source)
            system[:, source, :, source] += block
            if move.target in live:
                system[:, live.index(move.target), :, source] -= block
        solved = solve_panel(system, np.repeat(now[:, live, None], ORDER, axis=2))
        inflow = np.zeros((open_moves.size, rows, ORDER))
        for move, intensity in zip(open_moves.moves, intensities, strict=True):
            inflow[move.target] += intensity * solved[:, live.index(move.source)]
        values[j, 0] = now
        values[j, 1:] = now + (inflow @ INTEGRAL.T).T
        values[j, 1:][..., live] = solved.transpose(2, 0, 1)
        now = values[j, -1]
    return values, inflow[..., -1].T / widths[-1]


def solve_panel(system: Floats, known: Floats) -> Floats:
    """Solve (I + system) x = known for each row, where x is states x nodes."""
    size = known[0].size
    matrix = system.reshape(-1, size, size) + np.eye(size)
    try:
        return np.linalg.solve(matrix, known.reshape(-1, size, 1)).reshape(known.shape)
    except np.linalg.LinAlgError:  # a cycle so fast that the identity is lost in rounding
        return np.full(known.shape, np.nan)
