"""The flow of probability where clocks are reset, from the Markov renewal equations.

With f the rate of entry into a state, and S(s, t) the chance of staying there from s to t,

    in the state at t = int f(s) S(s, t) ds,      gone by t = int f(s) (1 - S(s, t)) ds.

f is a polynomial on each panel of a mesh, and the equations hold at the panel's nodes. The rate of
leaving is the derivative of the second integral, so no probability is lost in any number of
cycles. The hazards themselves only divide that rate among the exits.

So each state turns its rate of entry into its rates of exit by matrices. A parameter changes the
exits of one state, and what that moves is carried on by the same matrices.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._curves import NUDGE, Curve
from semicompreg.prediction.graph._entry_rules import EntryRules, Kernel, cut_pieces, kernel_of
from semicompreg.prediction.graph._flows import Move, Nudge, OpenMoves, solve_panel
from semicompreg.prediction.graph._panels import DERIVATIVE, INTEGRAL, ORDER, node_times

#: The most numbers that are kept of the kernels.
_KEPT = 20_000_000


def _shares(amounts: Floats) -> Floats:
    amounts = np.maximum(amounts, 1e-300)
    return amounts / amounts.sum(axis=0)


def _first_stay(
    exits: list[Move], curves: list[Curve], risks: list[Floats], mesh: Floats
) -> tuple[Floats, Floats]:
    """The chance that the first stay goes on, as rows x panels x nodes, and each exit's rate."""
    times = node_times(mesh)
    shape = -1, *times.shape
    clocks = [(move.number, move.clock, move.clock + times.ravel()) for move in exits]
    total = np.sum(
        [risks[k] @ curves[k].cumulative(start, stop) for k, start, stop in clocks], axis=0
    )
    total = total.reshape(shape)
    before = np.concatenate([0 * total[:, :1, -1:], total[:, :-1, -1:]], axis=1)
    gone = -np.exp(-before) * np.expm1(np.minimum(before - total, 0.0))
    rates = np.array([(risks[k] @ curves[k].rate(stop)).reshape(shape) for k, _, stop in clocks])
    return np.exp(-total), _shares(rates) * (gone @ DERIVATIVE.T / np.diff(mesh)[:, None])


class _Response(NamedTuple):
    """What the entries into a state lead to. Arrays end in nodes x columns x rows."""

    present: Floats
    #: The rate of each exit.
    leaving: Floats


class _Stays(NamedTuple):
    """The stays in one state: for each exit, points x rows."""

    cumulative: list[Floats]
    #: The hazard at the end of the stay, times the weight of the point.
    hazards: list[Floats]

    def with_exit(self, j: int, kernel: Kernel, risk: Floats) -> "_Stays":
        """The stays with this kernel for exit j, which may be a further one."""
        cumulative, hazard = (np.dot(part, risk.T) for part in kernel)
        return _Stays(
            cumulative=[*self.cumulative[:j], cumulative, *self.cumulative[j + 1 :]],
            hazards=[*self.hazards[:j], hazard, *self.hazards[j + 1 :]],
        )

    def response(
        self, rules: EntryRules, widths: Floats, integrate: Callable[[Floats], Floats]
    ) -> _Response:
        """``integrate`` takes points x rows to the integrals, with the rate of entry put in."""
        lost = np.expm1(-sum(self.cumulative[1:], self.cumulative[0]))
        staying = lost + 1
        weight = rules.weight.reshape(-1, 1)
        present = integrate(weight * staying)
        gone = integrate(-weight * lost).reshape(len(widths), ORDER, -1)
        gone[1:] -= gone[:-1, -1:].copy()
        leaving = (DERIVATIVE / widths[:, None, None] @ gone).reshape(present.shape)
        if len(self.hazards) == 1:
            return _Response(present, leaving[None])
        densities = [hazard * staying for hazard in self.hazards]
        rates = np.array([integrate(density) for density in densities])
        # If no one survives even the shortest stay in the rule, the hazards alone give the shares.
        usual = [
            rules.by_node @ (density + 1e-250 * hazard)
            for density, hazard in zip(densities, self.hazards, strict=True)
        ]
        leaving -= rates.sum(axis=0)
        rates += _shares(np.array(usual))[:, :, None] * leaving
        return _Response(present, rates)


class _Matrices:
    """For some rows: the matrices that carry entries on, each as rows x nodes x nodes."""

    def __init__(
        self, open_moves: OpenMoves, widths: Floats, responses: dict[int, _Response]
    ) -> None:
        self._open_moves, self._widths = open_moves, widths
        self._live = live = list(responses)
        self._present = {
            state: _rows_first(response.present) for state, response in responses.items()
        }
        matrices = [
            (move, _rows_first(matrix))
            for state, response in responses.items()
            for move, matrix in zip(open_moves.exits(state), response.leaving, strict=True)
        ]
        self._final = [(move, matrix) for move, matrix in matrices if move.target not in live]
        self._onward = [(move, matrix) for move, matrix in matrices if move.target in live]

    def _entries(self, direct: Floats) -> Floats:
        """All the rates of entry that follow from the ``direct`` ones."""
        inflow = direct.copy()
        if self._onward:
            self._march(inflow)
        for move, matrix in self._final:
            inflow[move.target] += matrix @ inflow[move.source]
        return inflow

    def _march(self, inflow: Floats) -> None:
        """Add the entries from other entered states, a panel at a time, since they may cycle."""
        live = self._live
        rows = inflow.shape[1]
        matrices = np.array([matrix for _, matrix in self._onward])
        sources = [live.index(move.source) for move, _ in self._onward]
        targets = [live.index(move.target) for move, _ in self._onward]
        into = np.eye(len(live))[:, targets]
        at_sources = np.zeros((len(matrices), *inflow.shape[1:]))
        for j in range(len(self._widths)):
            panel, before = slice(j * ORDER, (j + 1) * ORDER), slice(j * ORDER)
            earlier = matrices[:, :, panel, before] @ at_sources[:, :, before]
            known = inflow[live, :, panel]
            known += (into @ earlier.reshape(len(matrices), -1)).reshape(known.shape)
            system = np.zeros((rows, len(live), ORDER, len(live), ORDER))
            system[:, targets, :, sources] = -matrices[:, :, panel, panel]
            solved = solve_panel(system, known.swapaxes(0, 1)).swapaxes(0, 1)
            inflow[live, :, panel] = solved
            at_sources[:, :, panel] = solved[sources]

    def follow(self, direct: Floats) -> tuple[Floats, Floats]:
        """Those in each state and the rates of entry, like ``direct``.

        That has the entries from elsewhere, as states x rows x nodes x columns.
        """
        inflow = self._entries(direct)
        size, rows, _, columns = inflow.shape
        by_panel = inflow.reshape(size, rows, len(self._widths), ORDER, columns)
        present = self._widths[:, None, None] * INTEGRAL @ by_panel
        present[:, :, 1:] += np.cumsum(present[:, :, :-1, -1:], axis=2)
        present = present.reshape(inflow.shape)
        for state, matrix in self._present.items():
            present[state] = matrix @ inflow[state]
        return present, inflow


def _rows_first(matrix: Floats) -> Floats:
    return np.ascontiguousarray(matrix.transpose(2, 0, 1))


class RenewalFlow:
    """The flow on one mesh, by rules that suit the rows of ``risks``."""

    def __init__(
        self,
        open_moves: OpenMoves,
        mesh: Floats,
        probes: list[Curve],
        risks: list[Floats],
        fineness: int,
    ) -> None:
        self._open_moves, self._mesh = open_moves, mesh
        self._rules = {
            state: cut_pieces(open_moves.exits(state), probes, risks, mesh, fineness)
            for state in open_moves.entered
        }
        self._kernels: dict[tuple[int, bytes], Kernel] = {}
        self._kept = 0

    def cells(self, columns: int) -> int:
        """About how many numbers a row is worked on with."""
        nodes = (len(self._mesh) - 1) * ORDER
        points = max(rules.stay.size for rules in self._rules.values())
        return max(2 * points, nodes * self._open_moves.size * columns)

    def _kernel(self, move: Move, curve: Curve) -> Kernel:
        key = move.number, curve.params.tobytes()
        if key in self._kernels:
            return self._kernels[key]
        kernel = kernel_of(move, curve, self._rules[move.source])
        if self._kept < _KEPT:
            self._kernels[key] = kernel
            self._kept += 2 * kernel[0].size
        return kernel

    def _stays(self, state: int, curves: list[Curve], risks: list[Floats]) -> _Stays:
        stays = _Stays([], [])
        for j, move in enumerate(self._open_moves.exits(state)):
            stays = stays.with_exit(j, self._kernel(move, curves[move.number]), risks[move.number])
        return stays

    def _to_any_entries(self, state: int, stays: _Stays) -> _Response:
        """The response with a column for the entries at each node."""
        rules = self._rules[state]
        shape = rules.by_node.shape[0], rules.by_node.shape[0], -1
        return stays.response(
            rules, np.diff(self._mesh), lambda terms: (rules.by_both_nodes @ terms).reshape(shape)
        )

    def _to_entries(self, state: int, stays: _Stays, at_points: Floats) -> _Response:
        """The response in one column, to these rates of entry as points x rows."""
        rules = self._rules[state]
        return stays.response(
            rules, np.diff(self._mesh), lambda terms: (rules.by_node @ (terms * at_points))[:, None]
        )

    def _of_first_stay(self, curves: list[Curve], risks: list[Floats]) -> Floats:
        """Those still in the first stay and the entries from it, as 2 x states x rows x nodes."""
        open_moves = self._open_moves
        exits = open_moves.exits(open_moves.state)
        staying, leaving = _first_stay(exits, curves, risks, self._mesh)
        rows = len(staying)
        both = np.zeros((2, open_moves.size, rows, staying[0].size))
        both[0, open_moves.state] = staying.reshape(rows, -1)
        for move, rate in zip(exits, leaving, strict=True):
            both[1, move.target] += rate.reshape(rows, -1)
        return both

    def _changes(
        self,
        curves: list[Curve],
        risks: list[Floats],
        nudges: Sequence[Nudge],
        *,
        first_stay: Floats,
        inflow: Floats,
    ) -> Floats:
        """Like ``first_stay``, with a last axis: each nudge's slope while the entries are fixed."""
        open_moves = self._open_moves
        changes = np.zeros((*first_stay.shape, len(nudges)))
        for column, nudge in enumerate(nudges):
            if nudge.move.source == open_moves.state:
                changes[..., column] = self._of_first_stay(nudge.among(curves), risks) - first_stay
        for state, rules in self._rules.items():
            exits = open_moves.exits(state)
            at_points = rules.at_points @ inflow[state].T
            stays = self._stays(state, curves, risks)
            before = self._to_entries(state, stays, at_points)
            for column, (move, curve) in enumerate(nudges):
                if move.source != state:
                    continue
                kernel = self._kernel(move, curve)
                nudged = stays.with_exit(exits.index(move), kernel, risks[move.number])
                after = self._to_entries(state, nudged, at_points)
                changes[0, state, ..., column] += (after.present - before.present)[:, 0].T
                for other, change in zip(exits, after.leaving - before.leaving, strict=True):
                    changes[1, other.target, ..., column] += change[:, 0].T
        return changes / NUDGE

    def __call__(
        self, curves: list[Curve], risks: list[Floats], nudges: Sequence[Nudge]
    ) -> tuple[Floats, Floats]:
        """See ``MarkovFlow``."""
        responses = {
            state: self._to_any_entries(state, self._stays(state, curves, risks))
            for state in self._rules
        }
        matrices = _Matrices(self._open_moves, np.diff(self._mesh), responses)
        first_stay = self._of_first_stay(curves, risks)
        present, inflow = matrices.follow(first_stay[1, ..., None])
        present += first_stay[0, ..., None]
        entry_rates = inflow[:, :, -1]
        if nudges:
            changes = self._changes(
                curves, risks, nudges, first_stay=first_stay, inflow=inflow[..., 0]
            )
            by_nudge, inflow = matrices.follow(changes[1])
            present = np.concatenate([present, by_nudge + changes[0]], axis=-1)
            entry_rates = np.concatenate([entry_rates, inflow[:, :, -1]], axis=-1)
        size, rows, _, columns = present.shape
        values = np.zeros((len(self._mesh) - 1, ORDER + 1, rows, size, columns))
        values[:, 1:] = present.transpose(2, 1, 0, 3).reshape(values[:, 1:].shape)
        values[0, 0, :, self._open_moves.state, 0] = 1.0
        values[1:, 0] = values[:-1, -1]
        return values, entry_rates.swapaxes(0, 1)
