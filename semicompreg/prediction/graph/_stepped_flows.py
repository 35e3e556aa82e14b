"""The flow of probability through a graph of states over cells of time, with its derivatives.

``risks`` has each curve's coefficients at a frailty. A ``readout`` is outputs x edges, and
combines the probabilities at the edges. The flows return rows x outputs x states, and for each
transition the derivatives of that in its curve's parameters, on a further axis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import exprel

from semicompreg._util._types import Floats
from semicompreg.prediction._cells import TimeCells
from semicompreg.prediction._curves import CumulativeHazards, Curve
from semicompreg.prediction.graph._flows import Course, Move

SteppedFlow = tuple[Floats, list[Floats]]
#: The numbers held at once.
_ROOM = 4_000_000
_STEP = 1e-6


def no_slopes(curves: Sequence[Curve], values: Floats, wanted: bool) -> list[Floats]:
    return [np.zeros((*values.shape, len(curve.params) * wanted)) for curve in curves]


def _one_step(course: Course, doses: Floats, instant: Floats) -> Floats:
    """Cells x rows x states x states, from cells x rows x moves.

    Within an instant no one moves twice. In a longer cell the intensities are taken as constant.
    """
    flows, unit = np.zeros((*doses.shape[:2], course.size, course.size)), np.eye(course.size)
    for j, move in enumerate(course.moves):
        flows[..., move.source, move.target] += np.clip(doses[..., j], 0.0, 1e12)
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
    course: Course,
    curves: Sequence[Curve],
    risks: list[Floats],
    cells: TimeCells,
    readout: Floats,
    wanted: bool,
) -> SteppedFlow:
    """A product of one matrix for each cell. The derivatives come from a pass backwards."""
    spans, count = cells.edges - cells.edges[0], len(cells.instant)
    own = [
        CumulativeHazards(curves[m.number], m.clock + spans[:-1], m.clock + spans[1:], course.since)
        for m in course.moves
    ]
    risks, outputs = [risks[move.number] for move in course.moves], len(readout) * course.size
    values = np.zeros((len(risks[0]), len(readout), course.size))
    slopes = no_slopes(curves, values, wanted)
    size = max(_ROOM // ((count + 1) * course.size * (course.size + outputs * wanted)), 1)
    for first in range(0, len(values), size):
        part = slice(first, first + size)
        doses = np.transpose([r[part] @ d.basis for r, d in zip(risks, own, strict=True)])
        step = _one_step(course, doses, cells.instant)
        reached = np.zeros((count + 1, doses.shape[1], 1, course.size))
        reached[0, ..., course.state] = 1.0
        for j in range(count):
            np.matmul(reached[j], step[j], out=reached[j + 1])
        values[part] = np.tensordot(readout, reached[:, :, 0], 1).transpose(1, 0, 2)
        if not wanted:
            continue
        # What a unit of probability in each state, at each cell's end, adds to each output.
        worth = np.zeros((count, doses.shape[1], course.size, outputs))
        for j in range(count - 1, -1, -1):
            if j < count - 1:
                np.matmul(step[j + 1], worth[j + 1], out=worth[j])
            if readout[:, j + 1].any():
                worth[j] += np.kron(readout[:, j + 1], np.eye(course.size))
        for j, move in enumerate(course.moves):
            nudged = _one_step(course, doses + _STEP * np.eye(len(own))[j], cells.instant)
            by_dose = (reached[:-1] @ (nudged - step) @ worth)[:, :, 0] / _STEP
            found = own[j].pull(by_dose.transpose(1, 2, 0), risks[j][part])
            slopes[move.number][part] = found.reshape(*values[part].shape, -1)
    return values, slopes


class _Cohorts:
    """Those who enter one state: at the start if it is the first, and in each cell.

    Arrays are cohorts x cells. A cohort that enters in a cell meets only the rest of it.
    """

    def __init__(
        self, course: Course, state: int, curves: Sequence[Curve], cells: TimeCells
    ) -> None:
        start, exits, entered = cells.edges[0], course.exits(state), state in course.entered
        since = np.append(start, cells.times if entered else [])[:, None]
        began = np.append(course.since, since[1:])[:, None]
        self.exits, self._cumulative = exits, []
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
        pairs = zip(self._risks, self._cumulative, strict=True)
        cumulative = [(risk @ own.basis).reshape(self._shape) for risk, own in pairs]
        self._doses = [np.diff(own, axis=1) for own in cumulative]
        self._total, self._staying = sum(self._doses), np.exp(-sum(cumulative))
        self._per_dose = self._staying[:, :-1] * exprel(-self._total)
        return self._staying * self._present, [own * self._per_dose for own in self._doses]

    def slopes(self, sizes: Floats, j: int) -> tuple[Floats, list[Floats]]:
        """The derivatives of that, summed over cohorts of these sizes, in one exit's parameters."""
        total = np.maximum(self._total, 1e-5)
        bend = self._staying[:, :-1] * (np.exp(-total) - exprel(-total)) / total
        factors = [-self._staying * self._present]
        for k, dose in enumerate(self._doses):
            at_end = self._per_dose * (k == j) + dose * bend
            factors += [np.pad(at_end, ((0, 0), (1, 0)))]
            factors += [np.pad(-dose * self._per_dose - at_end, ((0, 0), (0, 1)))]
        weighted = (np.array(factors) * sizes[:, None]).transpose(2, 0, 1)
        stacked = np.zeros((*weighted.shape[:2], self._sizes[j]))
        for function, place, own in self._cumulative[j].jacobians:
            if risk := self._risks[j][function]:
                by_edge = own.reshape(*self._shape, -1).swapaxes(0, 1)
                stacked[..., place] += risk * (weighted @ by_edge)
        staying, *rest = stacked.transpose(1, 0, 2)
        return staying, [a[1:] + b[:-1] for a, b in zip(rest[::2], rest[1::2], strict=True)]


class _Renewal:
    """The entries into each state in each cell solve a system that is triangular in time."""

    def __init__(self, course: Course, curves: Sequence[Curve], cells: TimeCells) -> None:
        self._course, self._count, self._entered = course, len(cells.instant), course.entered
        sources = {move.source for move in course.moves}
        self._cohorts = {state: _Cohorts(course, state, curves, cells) for state in sources}

    def at(self, risks: Sequence[Floats]) -> Floats:
        """Edges x states."""
        self._distributions = {state: own.at(risks) for state, own in self._cohorts.items()}
        count, width = self._count, len(self._entered)
        system = np.zeros((count, width, count, width))
        for a, state in enumerate(self._entered):
            for move, flow in zip(
                self._cohorts[state].exits, self._distributions[state][1], strict=True
            ):
                if move.target in self._entered:
                    system[:, self._entered.index(move.target), :, a] -= flow[1:].T
        self._within = np.linalg.inv(np.eye(width) + np.einsum("jbja->jba", system))
        system[np.arange(count), :, np.arange(count)] = 0.0
        self._system = (self._within @ system.reshape(count, width, -1)).reshape(count * width, -1)

        first, direct = self._course.state, np.zeros((count + 1, self._course.size, 1))
        entries, (staying, leaving) = np.zeros_like(direct[1:]), self._distributions[first]
        direct[:, first, 0] = staying[0]
        for move, own in zip(self._cohorts[first].exits, leaving, strict=True):
            entries[:, move.target, 0] += own[0]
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
            staying, leaving = self._distributions[state]
            occupancy[:, state] += staying[1:].T @ entries[:, state]
            for move, own in zip(self._cohorts[state].exits, leaving, strict=True):
                if move.target not in self._entered:
                    entries[:, move.target] += own[1:].T @ entries[:, state]
        final = [state for state in range(self._course.size) if state not in self._cohorts]
        occupancy[1:, final] += np.cumsum(entries[:, final], axis=0)
        return occupancy, entries

    def slopes(self, move: Move) -> Floats:
        """Edges x states x the parameters of this move, at the last risks."""
        state, cohorts = move.source, self._cohorts[move.source]
        later = self._entries[:, state, 0] if state in self._entered else np.empty(0)
        sizes = np.append(float(state == self._course.state), later)
        staying, leaving = cohorts.slopes(sizes, cohorts.exits.index(move))
        occupancy = np.zeros((self._count + 1, self._course.size, staying.shape[1]))
        entries, occupancy[:, state] = np.zeros_like(occupancy[1:]), staying
        for other, own in zip(cohorts.exits, leaving, strict=True):
            entries[:, other.target] += own
        return self._follow(occupancy, entries)[0]


def renewal_steps(
    course: Course,
    curves: Sequence[Curve],
    risks: list[Floats],
    cells: TimeCells,
    readout: Floats,
    wanted: bool,
) -> SteppedFlow:
    """Where some clocks are reset on the way. Its cost grows as the square of the cells."""
    renewal = _Renewal(course, curves, cells)
    values = np.zeros((len(risks[0]), len(readout), course.size))
    slopes = no_slopes(curves, values, wanted)
    for j, own in enumerate(zip(*risks, strict=True)):
        values[j] = readout @ renewal.at(own)
        for move in course.moves if wanted else ():
            slopes[move.number][j] = np.tensordot(readout, renewal.slopes(move), 1)
    return values, slopes
