"""The steps from one known state to the next, and their cumulative hazards.

A *chain* begins at a visit whose state is known, and ends at the next such visit or at the
subject's last. Each of its steps is a matrix exponential over some time, or else an exact entry
into a state, whose matrix holds the intensities into it. A visit on the way, or at the end, keeps
only the states that fit what was seen.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints, Mask
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood.panel._exponential import Moves
from semicompreg.likelihood.panel._halves import blended

#: A larger cumulative hazard is NaN, so a fit cannot end there. This leaves room for a frailty.
_LARGEST = 1e16


class ChainSteps(NamedTuple):
    """The steps of some chains, in the order of their chains and then of time."""

    chain: Ints
    #: The row of the designs.
    row: Ints
    start: Floats
    stop: Floats
    #: Whether it is an exact entry, at ``stop``.
    enters: Mask
    #: For each half of a stretch in which the intensities change, the other half. Else itself.
    partner: Ints
    #: Transitions x steps: those that bear on its chain.
    used: Mask
    #: States x steps: those that fit what was seen at its end.
    fits: Mask
    #: Whether the subject may be in more than one state during it.
    mixes: Mask
    #: The first state of its chain.
    first: Ints

    def of_chains(self, chosen: Mask) -> "ChainSteps":
        """The steps of the chosen chains, which are numbered afresh."""
        kept = chosen[self.chain]
        steps = ChainSteps(*(column[..., kept] for column in self))
        return steps._replace(
            chain=(np.cumsum(chosen) - 1)[steps.chain], partner=(np.cumsum(kept) - 1)[steps.partner]
        )


class _Term(NamedTuple):
    """One transition's cumulative hazards over some steps, or its hazards at exact entries."""

    #: Its parameters, among those of all the intensities side by side.
    block: slice
    steps: Ints
    #: Whether ``evaluate`` gives a log hazard, as it does for exact entries.
    is_log: bool
    evaluate: Evaluator


class Chains:
    """Some chains, whose steps are kept by their place in a chain, the longest chains first."""

    def __init__(
        self,
        steps: ChainSteps,
        moves: Moves,
        targets: Ints,
        intensities: Sequence[Intensity],
    ) -> None:
        """``targets`` has the state into which each transition's exact entry leads."""
        self.moves = moves
        self.targets = targets
        length = np.bincount(steps.chain)
        #: The chains as they were numbered, in the order in which they are kept.
        self.order = np.argsort(-length, kind="stable")
        place = ranges(0, length)[1]
        rank = np.argsort(self.order)[steps.chain]
        order = np.lexsort((rank, place))
        ordered = ChainSteps(*(column.take(order, axis=-1) for column in steps))
        #: The steps that are first in their chains, those that are second, and so on.
        self.places = [slice(*ends) for ends in pairwise([0, *np.cumsum(np.bincount(place))])]
        self.chain = rank[order]
        self.fits = ordered.fits.astype(float)
        self.first = np.eye(moves.size)[:, ordered.first[self.places[0]]]
        self.mixes = ordered.mixes
        #: Whether each step is an exact entry, and those that are.
        self.enters = ordered.enters
        self.entries = np.flatnonzero(ordered.enters)
        partner = np.argsort(order)[ordered.partner]
        self._partner = None if (partner == np.arange(len(order))).all() else partner

        self._terms: list[_Term] = []
        ends = np.cumsum([0, *(intensity.size for intensity in intensities)])
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        #: The intensities' parameters side by side: whose each is, and its place among them all.
        self.owner = np.repeat(np.arange(len(intensities)), np.diff(ends))
        self.where = np.concatenate([np.r_[intensity.places] for intensity in intensities])
        row, start, stop = ordered.row, ordered.start, ordered.stop
        for intensity, block, used in zip(intensities, self.blocks, ordered.used, strict=True):
            flows = np.flatnonzero(used & ~ordered.enters)
            if len(flows):
                cumulative = intensity.over(row[flows], start[flows], stop[flows])
                self._terms.append(_Term(block, flows, is_log=False, evaluate=cumulative))
            entries = np.flatnonzero(used & ordered.enters)
            if len(entries):
                log_hazard = intensity.at(row[entries], stop[entries])
                self._terms.append(_Term(block, entries, is_log=True, evaluate=log_hazard))

    def cumulative_hazards(self, params: Floats) -> Derivatives:
        """Each transition's cumulative hazard over each step, or its hazard at an exact entry.

        The values are transitions x steps, and so are the weights of the curvature.
        """
        value = np.zeros((len(self.blocks), len(self.chain)))
        jacobian = np.zeros((len(self.owner), len(self.chain)))
        parts = []
        for block, steps, is_log, evaluate in self._terms:
            part = evaluate(params[self.where[block]])
            parts.append(part)
            transition = self.owner[block.start]
            if is_log:
                hazard = np.exp(part.value)
                value[transition, steps] = hazard
                jacobian[block, steps] = part.jacobian * hazard
            else:
                value[transition, steps] = part.value
                jacobian[block, steps] = part.jacobian

        def curvature(weights: Floats) -> Floats:
            total = np.zeros((len(self.owner), len(self.owner)))
            for (block, steps, is_log, _), part in zip(self._terms, parts, strict=True):
                of_term = weights[self.owner[block.start], steps]
                if is_log:
                    of_term = of_term * np.exp(part.value)
                    total[block, block] += (part.jacobian * of_term) @ part.jacobian.T
                total[block, block] += part.curvature(of_term)
            return total

        value[~(value < _LARGEST)] = np.nan
        of_steps = Derivatives(value, jacobian, curvature)
        return of_steps if self._partner is None else blended(of_steps, self._partner, self.blocks)
