"""The jackknife of an Aalen-Johansen estimate, for all subjects at once.

Without one subject, a step of the estimate changes only in the row of the state that they are in,
and alike for all who stay there. So each state has its own sequence of steps, and a subject's
estimate is a product of stretches of those. Any stretch is made of a few products of 1, 2, 4, ...
steps, which are computed once. The cost is n log n, where leaving each out in turn costs n squared.
Where there is only one state to leave, running sums take the place of the products.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric._observed import Stays
from semicompreg.nonparametric._risk_sets import RiskSets

#: The steps are taken in up to so many parts, of at least so many each, to save memory.
_PARTS, _STEPS = 16, 20_000


class _Products:
    """Sequences of matrices, ready for the product of any stretch of one."""

    def __init__(self, matrices: Floats) -> None:
        """``matrices`` is sequences x steps x rows x columns."""
        self._count = matrices.shape[1]
        self._levels = [matrices]
        while matrices.shape[1] > 1:
            matrices = matrices[:, :-1:2] @ matrices[:, 1::2]
            self._levels.append(matrices)
        #: Sequences x (steps + 1): the product of the steps before each, and of those from it on.
        self._before, self._after = self._from_the_ends()
        self.whole = self._after[:, 0]

    def _from_the_ends(self) -> tuple[Floats, Floats]:
        """Each level's products come from those of the pairs, with at most one more step."""
        sequences, _, width, _ = self._levels[0].shape
        before = after = np.tile(np.eye(width), (sequences, 1, 1, 1))
        for level in reversed(self._levels):
            count = level.shape[1]
            of_pairs = before, after
            before, after = (np.empty((sequences, count + 1, width, width)) for _ in range(2))
            before[:, ::2], after[:, ::2] = of_pairs
            before[:, 1::2] = before[:, :-1:2] @ level[:, ::2]
            if count % 2:
                after[:, ::2] = after[:, ::2] @ level[:, -1:]
                after[:, -1] = np.eye(width)
            after[:, 1:-1:2] = level[:, 1::2] @ after[:, 2::2]
        return before, after

    def _in_pieces(self, vectors: Floats, sequence: Ints, low: Ints, high: Ints) -> Floats:
        low = low.copy()
        rising = [(level, True) for level in range(len(self._levels))]
        for level, is_rising in [*rising, *((level, False) for level, _ in reversed(rising))]:
            fits = low + (1 << level) <= high
            rows = np.flatnonzero(fits & (low >> level & 1 > 0) if is_rising else fits)
            matrices = self._levels[level][sequence[rows], low[rows] >> level]
            vectors[rows] = np.einsum("ij,ijk->ik", vectors[rows], matrices)
            low[rows] += 1 << level
        return vectors

    def apply(self, vectors: Floats, sequence: Ints, low: Ints, high: Ints) -> Floats:
        """Each vector times the steps ``low <= k < high`` of its sequence."""
        opens, closes = low == 0, high == self._count
        for chosen, products, end in (
            (opens, self._before, high),
            (~opens & closes, self._after, low),
        ):
            rows = np.flatnonzero(chosen)
            matrices = products[sequence[rows], end[rows]]
            vectors[rows] = np.einsum("ij,ijk->ik", vectors[rows], matrices)
        if len(rows := np.flatnonzero(~opens & ~closes)):
            vectors[rows] = self._in_pieces(vectors[rows], sequence[rows], low[rows], high[rows])
        return vectors


class _Steps:
    """The estimate's steps. A vector has each state's probability, and then any time summed."""

    def __init__(
        self, stays: Stays, weights: Floats, size: int, times: Floats, summed: Mask | None
    ) -> None:
        # The times that are asked for are steps too, at which no one moves.
        none = np.zeros(len(times))
        start = stays.start.min()
        self.sets = sets = RiskSets(
            np.append(stays.start, none + start),
            np.append(stays.stop, times),
            np.append(stays.target >= 0, none == 0),
        )
        self.first, self.last = sets.first[: -len(times)], sets.last[: -len(times)]
        #: The number of steps up to each time.
        self.edges = sets.last[-len(times) :]
        self._spans = np.diff(sets.times, prepend=start)
        self._summed, self._size = summed, size
        self.moving = np.flatnonzero(np.bincount(stays.source))
        self._at_risk = np.column_stack(
            [sets.at_risk(np.append(weights * (stays.source == j), none)) for j in self.moving]
        )
        moves = np.flatnonzero(stays.target >= 0)
        moves = moves[np.argsort(self.last[moves], kind="stable")]
        self._slot, self._weights = self.last[moves] - 1, weights[moves]
        self._route = np.searchsorted(self.moving, stays.source[moves]) * size + stays.target[moves]

    def flows(self, low: int, high: int) -> Floats:
        """Steps x the states that are left x states: the weight that moves."""
        moves = slice(*np.searchsorted(self._slot, [low, high]))
        width = len(self.moving) * self._size
        cells = (self._slot[moves] - low) * width + self._route[moves]
        flows = np.bincount(cells, self._weights[moves], (high - low) * width)
        return 1.0 * flows.reshape(high - low, len(self.moving), self._size)

    def at_risk(self, slots: Ints | slice, absent: Floats | float) -> Floats:
        """Steps x the states that are left: the weight less that ``absent``, or inf for none."""
        at_risk = self._at_risk[slots]
        rest = at_risk - absent
        return np.where(rest > 1e-9 * np.abs(at_risk), rest, np.inf)

    def matrices(self, slots: Ints, flows: Floats, absent: Floats) -> Floats:
        """The steps at these slots, with the weights ``absent`` taken from the risk sets."""
        size, hazards = self._size, flows / self.at_risk(slots, absent)[..., None]
        hazards[:, np.arange(len(self.moving)), self.moving] = -hazards.sum(axis=-1)
        width = size if self._summed is None else size + 1
        matrices = np.tile(np.eye(width), (len(slots), 1, 1))
        matrices[:, self.moving, :size] += hazards
        if self._summed is not None:
            matrices[:, :size, size] = self._spans[slots, None] * self._summed
        return matrices


def jackknife_values(
    stays: Stays, weights: Floats, one: float, members: Mask, times: Floats, durations: bool
) -> tuple[Floats, Floats]:
    """The states' probabilities at some increasing times, and pseudo-values as subjects x times.

    Every subject, numbered from 0, is followed from one start without a gap. ``weights`` is by
    subject, and ``one`` of it is left out. The quantity is the sum of the probabilities of the
    ``members``, or with ``durations`` the time spent in them.
    """
    if len(stays.subject) == len(weights) and not np.ptp(stays.source):
        return _from_one_state(stays, weights, one, members, times, durations)
    return _from_any_states(stays, weights, one, members, times, durations)


def _from_one_state(
    stays: Stays, weights: Floats, one: float, members: Mask, times: Floats, durations: bool
) -> tuple[Floats, Floats]:
    """Each subject has one stay, and all are in the same state.

    Without a subject, the steps are those of a risk set that is ``one`` smaller until they exit,
    and after that those of the whole sample.
    """
    steps = _Steps(stays, weights[stays.subject], len(members), times, summed=None)
    source, count = stays.source[0], len(steps.sets.times)
    flows = steps.flows(0, count)[:, 0]
    # How a move to each state changes the quantity.
    change = 1.0 * members - members[source]
    leaving, changes = flows.sum(axis=1), flows @ change
    everyone, others = (steps.at_risk(slice(None), absent)[:, 0] for absent in (0.0, one))
    staying, others_staying = (
        np.cumprod(np.append(1, 1 - leaving / n)) for n in (everyone, others)
    )

    moves, last = stays.target >= 0, steps.last
    before: Ints = last - moves
    exit_step = last - 1
    share = np.where(moves, others_staying[before] / others[exit_step], 0.0)
    at_exit = share * (changes[exit_step] - one * change[stays.target])
    still_there = others_staying[before] - share * (leaving[exit_step] - one)
    scale = np.divide(still_there, staying[last], out=np.zeros(len(last)), where=staying[last] > 0)

    values = np.empty((len(weights), len(times)))
    for j, (time, edge) in enumerate(zip(times, steps.edges, strict=True)):
        counts_for = (time - steps.sets.times if durations else 1.0) * (np.arange(count) < edge)
        sums, others_sums = (
            np.append(0, np.cumsum(chance[:-1] * changes / at_risk * counts_for))
            for chance, at_risk in ((staying, everyone), (others_staying, others))
        )
        without = others_sums[before] + at_exit * counts_for[exit_step]
        without += scale * (sums[-1] - sums[last])
        unmoved = members[source] * (time - stays.start[0] if durations else 1.0)
        values[stays.subject, j] = (
            unmoved + sums[-1] + (weights.sum() / one - 1) * (sums[-1] - without)
        )
    probabilities = np.cumsum(flows * (staying[:-1] / everyone)[:, None], axis=0)[steps.edges - 1]
    probabilities[:, source] += staying[steps.edges]
    return probabilities, values


def _from_any_states(
    stays: Stays, weights: Floats, one: float, members: Mask, times: Floats, durations: bool
) -> tuple[Floats, Floats]:
    stays = stays.take(np.lexsort((stays.start, stays.subject)))
    size, total = len(members), weights.sum()
    steps = _Steps(stays, weights[stays.subject], size, times, members if durations else None)
    readout = np.append(0.0 * members, 1.0) if durations else 1.0 * members
    is_last = np.diff(stays.subject, append=-1) != 0
    turn = np.arange(len(is_last)) - np.flatnonzero(np.roll(is_last, 1))[stays.subject]
    states = np.eye(len(readout))[stays.source[turn == 0]]
    estimate = weights @ states / total
    without = (total * estimate - one * states) / (total - one)

    row = np.searchsorted(steps.moving, stays.source)
    # The last sequence is that of the whole sample, which holds for whoever is no longer followed.
    absences = one * np.eye(len(steps.moving) + 1, len(steps.moving))
    by_turn = list(pd.Series(turn).groupby(turn).indices.values())
    length = max(_STEPS, steps.edges[-1] // _PARTS)
    probabilities, values = np.empty((len(times), size)), np.empty((len(weights), len(times)))
    for low, high in pairwise(np.union1d(np.arange(0, steps.edges[-1], length), steps.edges)):
        flows, slots = steps.flows(low, high), np.arange(low, high)
        products = _Products(np.array([steps.matrices(slots, flows, gone) for gone in absences]))
        for in_turn in by_turn:
            now = in_turn[(steps.first[in_turn] < high) & (steps.last[in_turn] > low)]
            who = stays.subject[now]
            moves = (stays.target[now] >= 0) & (steps.last[now] <= high)
            first, last = (ends[now].clip(low, high) - low for ends in (steps.first, steps.last))
            without[who] = products.apply(without[who], row[now], first, last - moves)
            now, who, slot = now[moves], who[moves], last[moves] - 1
            others = flows[slot]
            others[np.arange(len(now)), row[now], stays.target[now]] -= one
            matrices = steps.matrices(slot + low, others, absences[row[now]])
            without[who] = np.einsum("ij,ijk->ik", without[who], matrices)
        gone = np.flatnonzero(steps.last[is_last] < high)
        without[gone] = products.apply(
            without[gone],
            np.full(len(gone), len(steps.moving)),
            (steps.last[is_last][gone] - low).clip(0),
            np.full(len(gone), high - low),
        )
        estimate = estimate @ products.whole[-1]
        for j in np.flatnonzero(steps.edges == high):
            probabilities[j] = estimate[:size]
            values[:, j] = estimate @ readout + (total / one - 1) * ((estimate - without) @ readout)
    return probabilities, values
