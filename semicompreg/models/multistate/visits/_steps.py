"""From pairs of visits to the steps of the likelihood's chains."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._panel import VisitRows
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.panel._chains import ChainSteps
from semicompreg.likelihood.panel._exponential import Moves

#: Where intensities change, the first mesh has this many stretches over the span of the data.
_STRETCHES = 24
#: The stretches of a mesh that only has to bring a search close to the maximum.
_ROUGH_STRETCHES = 4
#: Near 0 a hazard may be a power of time, so the stretches are then even in this root of it.
_ROOT = 4.0


def changes_smoothly(transitions: Sequence[Transition]) -> bool:
    """Whether any intensity changes between its breaks. If none does, the steps are exact."""
    return any(
        not t.form.stepwise or any(term.kind != "steps" for term in t.timing.terms)
        for t in transitions
    )


def passable(graph: VisitGraph, pairs: VisitRows) -> Mask:
    """Pairs x states: those that the subject may be in at some time between the two visits."""
    reach = graph.unseen_reach
    last = graph.last_states(pairs.target, pairs.enters)
    return (graph.members @ reach)[pairs.source] & (last @ reach.T)


def _live(graph: VisitGraph) -> Mask:
    """The states in the matrices: all but the final ones whose entry is exact."""
    return ~(graph.final & graph.is_exact)


def _numbers(graph: VisitGraph) -> Ints:
    """Each state's number in the matrices, or 0 if it is not in them."""
    live = _live(graph)
    return (np.cumsum(live) - 1) * live


def moves_of(graph: VisitGraph) -> tuple[Moves, Ints]:
    """The moves between visits, and the number in the matrices of each one's target.

    An entry that would have been recorded cannot happen between visits.
    """
    size, number = int(_live(graph).sum()), _numbers(graph)
    source, target = np.array(graph.pairs).T
    leaves = np.where(graph.is_exact[target], size, number[target])
    return Moves(size, number[source], leaves), number[target]


def _sharp_breaks(transition: Transition) -> Floats:
    """The breaks that need a cut. The method keeps its order across a cubic spline's knots."""
    breaks = transition.form.breaks
    if transition.form.has_gentle_breaks:  # one or two at the start join it to a straight line
        breaks = breaks[[0, 1, -1]]
    return np.append(breaks, transition.timing.breaks)


class Mesh(NamedTuple):
    """Where pairs of visits are cut."""

    breaks: Floats
    #: The span of the data, or None where intensities are constant between the breaks.
    span: tuple[float, float] | None
    root: float
    #: The stretches that there would be over the whole span, before any are halved.
    stretches: int

    @classmethod
    def of(cls, transitions: Sequence[Transition]) -> "Mesh":
        breaks = np.unique(np.concatenate([_sharp_breaks(t) for t in transitions]))
        first = min(t.window.first for t in transitions)
        last = max(t.window.last for t in transitions)
        span = (first, last) if changes_smoothly(transitions) else None
        root = _ROOT if any(t.singular for t in transitions) else 1.0
        return cls(breaks, span, root, _STRETCHES)

    @classmethod
    def rough(cls, transitions: Sequence[Transition]) -> "Mesh":
        """A mesh with about one stretch for each pair, and cuts only where a hazard may jump."""
        jumps = [t.breaks if t.form.stepwise else t.timing.breaks for t in transitions]
        breaks = np.unique(np.concatenate(jumps))
        return cls.of(transitions)._replace(breaks=breaks, stretches=_ROUGH_STRETCHES)

    def _stretches(self, start: Floats, stop: Floats, level: Ints) -> Ints:
        assert self.span is not None
        shares = [
            (stop**power - start**power) / (self.span[1] ** power - self.span[0] ** power)
            for power in (1.0, 1 / self.root)
        ]
        count = np.ceil(self.stretches * np.maximum(*shares)).clip(1, 4 * self.stretches)
        return count.astype(int) << level

    def count_steps(self, pairs: VisitRows, level: Ints) -> Ints:
        """Roughly how many steps each pair has."""
        cuts = np.searchsorted(self.breaks, pairs.exit) - np.searchsorted(self.breaks, pairs.entry)
        if self.span is None:
            return 1 + cuts
        return 2 * (self._stretches(pairs.entry, pairs.exit, level) + (cuts << level))

    def cut(
        self, start: Floats, stop: Floats, level: Ints, mixes: Mask
    ) -> tuple[Ints, Floats, Floats, Ints]:
        """Each step's pair, its two ends, and how far on its other half is, if it has one.

        Only a pair that ``mixes`` several states needs to be cut.
        """
        first = np.searchsorted(self.breaks, start, side="right")
        cuts = np.maximum(np.searchsorted(self.breaks, stop) - first, 0) * mixes
        pair, place = ranges(0, (cuts + 1) * (stop > start))
        edges = np.append(self.breaks, 0.0)
        at = first[pair] + place
        low = np.where(place == 0, start[pair], edges[at - 1])
        high = np.where(place == cuts[pair], stop[pair], edges[at])
        if self.span is None:
            return pair, low, high, 0 * pair
        count = np.where(mixes[pair], self._stretches(low, high, level[pair]), 1)
        piece, place = ranges(0, count)
        low, high, count = low[piece], high[piece], count[piece]
        root_low, root_high = low ** (1 / self.root), high ** (1 / self.root)
        left, right = (
            (root_low + (root_high - root_low) * edge / count) ** self.root
            for edge in (place, place + 1)
        )
        low, high = np.where(place == 0, low, left), np.where(place + 1 == count, high, right)
        halved = mixes[pair[piece]]
        stretch, half = ranges(0, 1 + halved)
        low, high, halved = low[stretch], high[stretch], halved[stretch]
        middle = (low + high) / 2
        low, high = np.where(half == 1, middle, low), np.where(halved & (half == 0), middle, high)
        return pair[piece[stretch]], low, high, halved * (1 - 2 * half)


def first_alike(pairs: VisitRows, opens: Mask, mesh: Mesh, columns: Sequence[Floats]) -> Ints:
    """For each pair that is a whole chain, the first with the same likelihood. Else itself."""
    constant = mesh.span is None and not len(mesh.breaks)
    # Two gaps that differ by rounding alone should match.
    mantissa, exponent = np.frexp(pairs.exit - pairs.entry)
    distinct = np.where(opens & np.append(opens[1:], True), -1, np.arange(len(opens)))
    # Under constant intensities only the gap matters, and not when it began.
    entry = np.zeros(len(opens)) if constant else pairs.entry
    keys = np.column_stack(
        [
            distinct,
            mantissa.round(12),
            exponent,
            pairs.source,
            pairs.target,
            pairs.enters,
            entry,
            *columns,
        ]
    )
    as_bytes = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    first, kind = np.unique(as_bytes, return_index=True, return_inverse=True)[1:]
    return first[kind]


def steps_of(
    graph: VisitGraph, mesh: Mesh, pairs: VisitRows, rows: Ints, level: Ints
) -> ChainSteps:
    """The steps of pairs that are in order of subject and time. ``rows`` are in the designs."""
    live = _live(graph)
    source, target = np.array(graph.pairs).T
    passed = passable(graph, pairs)
    mixes = passed.sum(axis=1) > 1
    pair, low, high, other = mesh.cut(pairs.entry, pairs.exit, level, mixes)
    entries = np.flatnonzero(pairs.enters)
    order = np.argsort(np.append(pair, entries), kind="stable")
    # An exact entry is one more step, of no length, at the end of its pair.
    enters = order >= len(pair)
    pair = np.append(pair, entries)[order]
    low = np.append(low, pairs.exit[entries])[order]
    high = np.append(high, pairs.exit[entries])[order]
    other = np.append(other, np.zeros_like(entries))[order]
    closes = (np.diff(pair, append=-1) != 0) & ~enters
    seen = graph.members[pairs.target[pair]]
    fits = np.where(closes[:, None], seen, passed[pair] | enters[:, None])
    used = passed[pair][:, source] & (~enters[:, None] | (target == pairs.target[pair, None]))
    opens = pairs.source < len(graph.states)
    chain = np.cumsum(opens) - 1
    partner = np.arange(len(pair)) + other
    return ChainSteps(
        chain=chain[pair],
        row=rows[pair],
        start=low,
        stop=high,
        enters=enters,
        partner=partner,
        used=used.T,
        fits=fits[:, live].T,
        mixes=mixes[pair],
        first=_numbers(graph)[pairs.source[opens]][chain[pair]],
    )
