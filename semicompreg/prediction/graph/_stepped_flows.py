"""The flow of probability through a graph of states over cells of time, with its derivatives.

``risks`` has each curve's coefficients at a frailty. A ``readout`` is outputs x edges, and
combines the probabilities at the edges. The flows return rows x outputs x states, and for each
transition the derivatives of that in its curve's parameters, on a further axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import exprel

from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats
from semicompreg.prediction._cells import TimeCells
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction.graph._flows import Move, OpenMoves

SteppedFlow = tuple[Floats, list[Floats]]
#: The most numbers that are kept in memory at once.
_ROOM = 4_000_000
#: The step of a forward difference in a cell's cumulative hazard.
_STEP = 1e-6


def zero_slopes(curves: Sequence[Curve], values: Floats, derivatives: bool) -> list[Floats]:
    """Zeros for the derivatives in each curve's parameters; with an empty last axis if unneeded."""
    return [np.zeros((*values.shape, len(curve.params) if derivatives else 0)) for curve in curves]


def _one_step(open_moves: OpenMoves, increments: Floats, instant: Floats) -> Floats:
    """Each cell's transition matrix for each row, from cumulative hazards as cells x rows x moves.

    Within an instant no one moves twice. In a longer cell the intensities are taken as constant.
    """
    unit = np.eye(open_moves.size)
    flows = np.zeros((*increments.shape[:2], open_moves.size, open_moves.size))
    for j, move in enumerate(open_moves.moves):
        flows[..., move.source, move.target] += np.clip(increments[..., j], 0.0, 1e12)
    total = flows.sum(axis=-1, keepdims=True)
    step = flows * exprel(-total) + unit * np.exp(-total)
    if not instant.all():
        generator = (flows - unit * total)[~instant]
        halvings = max(int(np.ceil(np.log2(total[~instant].max() + 1e-300))) + 5, 0)
        generator /= 2.0**halvings
        series = unit + generator @ (unit + generator @ (unit + generator / 4) / 3) / 2
        change = generator @ series
        for _ in range(halvings):
            change = 2 * change + change @ change
        step[~instant] = unit + change
    return step


def markov_steps(
    open_moves: OpenMoves,
    curves: Sequence[Curve],
    risks: list[Floats],
    cells: TimeCells,
    readout: Floats,
    derivatives: bool,
) -> SteppedFlow:
    """The flow as a product of one matrix for each cell, with derivatives from a backward pass."""
    spans = cells.edges - cells.edges[0]
    count = len(cells.instant)
    hazards = [
        CumulativeHazards(
            curves[move.number], move.clock + spans[:-1], move.clock + spans[1:], open_moves.since
        )
        for move in open_moves.moves
    ]
    risks = [risks[move.number] for move in open_moves.moves]
    outputs = len(readout) * open_moves.size
    values = np.zeros((len(risks[0]), len(readout), open_moves.size))
    slopes = zero_slopes(curves, values, derivatives)
    columns = open_moves.size + outputs if derivatives else open_moves.size
    size = max(_ROOM // ((count + 1) * open_moves.size * columns), 1)
    for first in range(0, len(values), size):
        part = slice(first, first + size)
        increments = np.transpose(
            [risk[part] @ hazard.basis for risk, hazard in zip(risks, hazards, strict=True)]
        )
        step = _one_step(open_moves, increments, cells.instant)
        reached = np.zeros((count + 1, increments.shape[1], 1, open_moves.size))
        reached[0, ..., open_moves.state] = 1.0
        for j in range(count):
            np.matmul(reached[j], step[j], out=reached[j + 1])
        values[part] = np.tensordot(readout, reached[:, :, 0], 1).transpose(1, 0, 2)
        if not derivatives:
            continue
        # What a unit of probability in each state, at each cell's end, adds to each output.
        worth = np.zeros((count, increments.shape[1], open_moves.size, outputs))
        for j in range(count - 1, -1, -1):
            if j < count - 1:
                np.matmul(step[j + 1], worth[j + 1], out=worth[j])
            if readout[:, j + 1].any():
                worth[j] += np.kron(readout[:, j + 1], np.eye(open_moves.size))
        for j, move in enumerate(open_moves.moves):
            nudged = _one_step(
                open_moves, increments + _STEP * np.eye(len(hazards))[j], cells.instant
            )
            by_increment = (reached[:-1] @ (nudged - step) @ worth)[:, :, 0] / _STEP
            by_params = hazards[j].pull(by_increment.transpose(1, 2, 0), risks[j][part])
            slopes[move.number][part] = by_params.reshape(*values[part].shape, -1)
    return values, slopes


class _Cohorts:
    """Those who enter one state: at the start if it is the first, and in each cell.

    Arrays are cohorts x cells. A cohort that enters in a cell meets only the rest of it.
    """

    def __init__(
        self, open_moves: OpenMoves, state: int, curves: Sequence[Curve], cells: TimeCells
    ) -> None:
        start = cells.edges[0]
        exits = open_moves.exits(state)
        entries = cells.times if state in open_moves.entered else np.empty(0)
        since = np.append(start, entries)[:, None]
        began = np.append(open_moves.since, entries)[:, None]
        self.exits = exits
        self._cumulative = []
        self._sizes = [len(curves[move.number].params) for move in exits]
        for move in exits:
            zero = np.where(move.resets, since, 0.0)
            zero[0] = start - move.clock
            ends = np.broadcast_arrays(since - zero, cells.edges - zero, began)
            self._cumulative.append(
                CumulativeHazards(curves[move.number], *(end.ravel() for end in ends))
            )
        self._shape = len(since), len(cells.edges)
        self._present = np.arange(len(since))[:, None] <= np.arange(len(cells.edges))

    def at(self, risks: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """The chance of being in the state at each edge, and of taking each exit in each cell."""
        self._risks = [risks[move.number] for move in self.exits]
        cumulative = [
            (risk @ hazard.basis).reshape(self._shape)
            for risk, hazard in zip(self._risks, self._cumulative, strict=True)
        ]
        self._increments = [np.diff(of_exit, axis=1) for of_exit in cumulative]
        self._total = sum(self._increments)
        self._staying = np.exp(-sum(cumulative))
        self._per_increment = self._staying[:, :-1] * exprel(-self._total)
        leaving = [increment * self._per_increment for increment in self._increments]
        return self._staying * self._present, leaving

    def slopes(self, sizes: Floats, j: int) -> tuple[Floats, list[Floats]]:
        """The derivatives of ``at`` in exit j's parameters, summed over cohorts of these sizes."""
        total = np.maximum(self._total, 1e-5)
        bend = self._staying[:, :-1] * (np.exp(-total) - exprel(-total)) / total
        factors = [-self._staying * self._present]
        for k, increment in enumerate(self._increments):
            at_end = increment * bend
            if k == j:
                at_end += self._per_increment
            factors.append(np.pad(at_end, ((0, 0), (1, 0))))
            factors.append(np.pad(-increment * self._per_increment - at_end, ((0, 0), (0, 1))))
        weighted = (np.array(factors) * sizes[:, None]).transpose(2, 0, 1)
        stacked = np.zeros((*weighted.shape[:2], self._sizes[j]))
        for function, place, jacobian in self._cumulative[j].jacobians:
            if risk := self._risks[j][function]:
                by_edge = jacobian.reshape(*self._shape, -1).swapaxes(0, 1)
                stacked[..., place] += risk * (weighted @ by_edge)
        by_factor = stacked.transpose(1, 0, 2)
        by_ends = zip(by_factor[1::2], by_factor[2::2], strict=True)
        return by_factor[0], [by_end[1:] + by_start[:-1] for by_end, by_start in by_ends]


class _Renewal:
    """The entries into each state in each cell solve a system that is triangular in time."""

    def __init__(self, open_moves: OpenMoves, curves: Sequence[Curve], cells: TimeCells) -> None:
        self._open_moves = open_moves
        self._count = len(cells.instant)
        self._entered = open_moves.entered
        sources = {move.source for move in open_moves.moves}
        self._cohorts = {state: _Cohorts(open_moves, state, curves, cells) for state in sources}

    def at(self, risks: Sequence[Floats]) -> Floats:
        """The probabilities at one row's risks, as edges x states."""
        self._chances = {state: cohorts.at(risks) for state, cohorts in self._cohorts.items()}
        count, width = self._count, len(self._entered)
        system = np.zeros((count, width, count, width))
        for source, state in enumerate(self._entered):
            for move, flow in zip(self._cohorts[state].exits, self._chances[state][1], strict=True):
                if move.target in self._entered:
                    system[:, self._entered.index(move.target), :, source] -= flow[1:].T
        self._within = np.linalg.inv(np.eye(width) + np.einsum("jbja->jba", system))
        system[np.arange(count), :, np.arange(count)] = 0.0
        self._system = (self._within @ system.reshape(count, width, -1)).reshape(count * width, -1)

        first = self._open_moves.state
        staying, leaving = self._chances[first]
        direct = np.zeros((count + 1, self._open_moves.size, 1))
        entries = np.zeros_like(direct[1:])
        direct[:, first, 0] = staying[0]
        for move, flow in zip(self._cohorts[first].exits, leaving, strict=True):
            entries[:, move.target, 0] += flow[0]
        occupancy, self._entries = self._follow(direct, entries)
        return occupancy[..., 0]

    def _follow(self, occupancy: Floats, entries: Floats) -> tuple[Floats, Floats]:
        """Add all that becomes of these entries. Arrays are times x states x columns."""
        if not entries.shape[-1]:
            return occupancy, entries
        known = self._within @ entries[:, self._entered]
        flat = known.reshape(-1, known.shape[-1])
        flat = solve_triangular(
            self._system, flat, lower=True, unit_diagonal=True, check_finite=False
        )
        entries[:, self._entered] = flat.reshape(known.shape)
        for state in self._entered:
            staying, leaving = self._chances[state]
            occupancy[:, state] += staying[1:].T @ entries[:, state]
            for move, flow in zip(self._cohorts[state].exits, leaving, strict=True):
                if move.target not in self._entered:
                    entries[:, move.target] += flow[1:].T @ entries[:, state]
        final = [state for state in range(self._open_moves.size) if state not in self._cohorts]
        occupancy[1:, final] += np.cumsum(entries[:, final], axis=0)
        return occupancy, entries

    def slopes(self, move: Move) -> Floats:
        """Edges x states x the parameters of this move, at the last risks."""
        state = move.source
        cohorts = self._cohorts[state]
        later = self._entries[:, state, 0] if state in self._entered else np.empty(0)
        sizes = np.append(float(state == self._open_moves.state), later)
        staying, leaving = cohorts.slopes(sizes, cohorts.exits.index(move))
        occupancy = np.zeros((self._count + 1, self._open_moves.size, staying.shape[1]))
        occupancy[:, state] = staying
        entries = np.zeros_like(occupancy[1:])
        for other, flow in zip(cohorts.exits, leaving, strict=True):
            entries[:, other.target] += flow
        return self._follow(occupancy, entries)[0]


class RenewalSteps:
    """The flow where some clocks are reset on the way. Its cost is the square of the cells.

    It is called as ``markov_steps`` is, but always with the same moves and cells. So what depends
    only on the baselines is kept for the next rows.
    """

    def __init__(self) -> None:
        self._latest: dict[tuple[object, ...], _Renewal] = {}

    def __call__(
        self,
        open_moves: OpenMoves,
        curves: Sequence[Curve],
        risks: list[Floats],
        cells: TimeCells,
        readout: Floats,
        derivatives: bool,
    ) -> SteppedFlow:
        key = tuple(curve.functions_key for curve in curves)
        if key not in self._latest:
            self._latest = {key: _Renewal(open_moves, curves, cells)}
        renewal = self._latest[key]
        values = np.zeros((len(risks[0]), len(readout), open_moves.size))
        slopes = zero_slopes(curves, values, derivatives)
        for j, row_risks in enumerate(zip(*risks, strict=True)):
            values[j] = readout @ renewal.at(row_risks)
            if derivatives:
                for move in open_moves.moves:
                    slopes[move.number][j] = np.tensordot(readout, renewal.slopes(move), 1)
            step_done()
        return values, slopes
