"""Products of transition matrices from one known state to the next, with their derivatives.

A *chain* begins at a visit whose state is known, and ends at the next such visit or at the
subject's last. Each of its steps is a matrix exponential over some time, or else an exact entry
into a state, whose matrix holds the intensities into it. A visit on the way, or at the end, keeps
only the states that fit what was seen.
"""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints, Mask
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood.panel._exponential import Exponentials, Moves

#: Where the intensities change, a stretch has two exponentials. Each takes 7/6 of its half's
#: cumulative hazards less 1/6 of the other half's, which leaves an error of order 4.
_BLEND = 1 / 6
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
        first: Ints,
        moves: Moves,
        targets: Ints,
        intensities: Sequence[Intensity],
    ) -> None:
        """``first`` has each chain's first state, and ``targets`` where an exact entry leads."""
        self.moves = moves
        self.targets = targets
        length = np.bincount(steps.chain)
        #: The chains as they were numbered, in the order in which they are kept.
        self.order = np.argsort(-length, kind="stable")
        place = ranges(0, length)[1]
        rank = np.argsort(self.order)[steps.chain]
        order = np.lexsort((rank, place))
        ordered = ChainSteps(*(column[..., order] for column in steps))
        #: The steps that are first in their chains, those that are second, and so on.
        self.places = [slice(*ends) for ends in pairwise([0, *np.cumsum(np.bincount(place))])]
        self.chain = rank[order]
        self.fits = ordered.fits.astype(float)
        self.first = np.eye(moves.size)[first[self.order]].T
        #: The steps that are matrix exponentials, and those that are exact entries.
        self.flows = np.flatnonzero(~ordered.enters)
        self.entries = np.flatnonzero(ordered.enters)
        mixed = np.argsort(np.append(self.flows, self.entries))
        self._mixed = None if (np.diff(mixed) == 1).all() else mixed
        #: Whether any exponential comes after the first step of its chain.
        self.later_flows = bool((place[order][self.flows] > 0).any())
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

    def repeated(self, copies: int) -> Self:
        """A copy that has each chain so many times in a row, to take as many frailties at once."""

        def spread(numbers: Ints) -> Ints:
            return (copies * numbers[:, None] + np.arange(copies)).ravel()

        twin = copy.copy(self)
        twin.order = spread(self.order)
        twin.chain = spread(self.chain)
        twin.flows = spread(self.flows)
        twin.entries = spread(self.entries)
        twin._mixed = None if self._mixed is None else spread(self._mixed)
        twin.first = np.repeat(self.first, copies, axis=1)
        twin.fits = np.repeat(self.fits, copies, axis=1)
        twin.places = [slice(copies * place.start, copies * place.stop) for place in self.places]
        return twin

    def rounding(self, cumulative: Floats) -> Floats:
        """Each chain's rounding error, at these cumulative hazards.

        Fast moves both ways between two states cost digits, so it follows the second largest of
        the states' total hazards of exit.
        """
        exits = self.moves.sides[0].T @ cumulative[:, self.flows]
        second_largest = np.sort(exits, axis=0)[-2:-1].sum(axis=0)
        return 1e-17 * np.bincount(self.chain[self.flows], np.abs(second_largest), len(self.order))

    def merged(self, flows: Floats, entries: Floats) -> Floats:
        """The values of all the steps in order, from those of the flows and of the entries."""
        whole = np.concatenate([flows, entries], axis=-1) if entries.size else flows
        return whole if self._mixed is None else whole.take(self._mixed, axis=-1)

    def blended(self, values: Floats) -> Floats:
        """Each step's value, blended with that of the other half of its stretch."""
        if self._partner is None:
            return values
        return values + _BLEND * (values - values.take(self._partner, axis=-1))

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
            weights = self.blended(weights)
            total = np.zeros((len(self.owner), len(self.owner)))
            for (block, steps, is_log, _), part in zip(self._terms, parts, strict=True):
                of_term = weights[self.owner[block.start], steps]
                if is_log:
                    of_term = of_term * np.exp(part.value)
                    total[block, block] += (part.jacobian * of_term) @ part.jacobian.T
                total[block, block] += part.curvature(of_term)
            return total

        value[~(value < _LARGEST)] = np.nan
        return Derivatives(self.blended(value), self.blended(jacobian), curvature)


class Curvature(NamedTuple):
    """A weighted sum of the chains' Hessians, in pieces that add up over values of a frailty."""

    #: In the cumulative hazards: transitions x steps, and transitions x transitions x steps.
    first: Floats
    second: Floats
    #: In the parameters: the terms that join two different steps.
    across: Floats

    def plus(self, other: "Curvature") -> "Curvature":
        return Curvature(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def hessian(self, chains: Chains, cumulative: Derivatives) -> Floats:
        """The Hessian in the intensities' parameters, by the chain rule."""
        total = self.across + cumulative.curvature(self.first)
        slopes = cumulative.jacobian
        for k, block in enumerate(chains.blocks):
            total[block] += slopes[block] @ (slopes * self.second[k].take(chains.owner, axis=0)).T
        return total


class Products:
    """The chains at one value of the parameters, and of each one's frailty."""

    def __init__(
        self, chains: Chains, cumulative: Derivatives, frailty: Floats | None = None
    ) -> None:
        self._chains = chains
        self._jacobian = cumulative.jacobian
        moves = chains.moves
        self._u = None if frailty is None else frailty[chains.chain]
        amounts = cumulative.value if self._u is None else cumulative.value * self._u
        self._exponentials = Exponentials(moves, amounts.take(chains.flows, axis=1))
        jumps = np.zeros((moves.size, moves.size, len(chains.entries)))
        for amount, source, target in zip(amounts, moves.source, chains.targets, strict=True):
            jumps[source, target] += amount[chains.entries]
        self._matrices = chains.merged(self._exponentials.matrices, jumps)

        #: The states' probabilities before each step, given the chain so far.
        self._before = np.empty_like(chains.fits)
        #: The states that fit each step's end, over the probability of what was seen there.
        self._scaled = np.empty_like(chains.fits)
        #: Each chain's log-likelihood.
        self.values = np.zeros(len(chains.order))
        now = chains.first
        for place in chains.places:
            now = now[:, : place.stop - place.start]  # the chains that go on come first
            self._before[:, place] = now
            now = np.einsum("sn,stn->tn", now, self._matrices[..., place]) * chains.fits[:, place]
            mass = now.sum(axis=0)
            self._scaled[:, place] = chains.fits[:, place] / mass
            now = now / mass
            self.values[: len(mass)] += np.log(mass)

    def _after(self) -> Floats:
        """The likelihood of the rest of the chain from each state, over that of the chain."""
        after = self._scaled.copy()
        ahead = np.empty((self._chains.moves.size, 0))
        for place in reversed(self._chains.places):
            after[:, place][:, : ahead.shape[1]] *= ahead
            ahead = np.einsum("stn,tn->sn", self._matrices[..., place], after[:, place])
        return after

    def _slopes(self, after: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The four ``Slopes`` of every step, in the cumulative hazards at a frailty of 1."""
        chains = self._chains
        moves = chains.moves
        count = len(moves.source)
        flows, entries = chains.flows, chains.entries
        of_flows = self._exponentials.slopes(
            self._before.take(flows, axis=1), after.take(flows, axis=1), backward=chains.later_flows
        )
        backward_of_flows = 0 * of_flows.forward if of_flows.backward is None else of_flows.backward
        # The matrix of an exact entry is linear in the hazards.
        forward, backward = np.zeros((2, count, moves.size, len(entries)))
        forward[range(count), chains.targets] = self._before[:, entries][moves.source]
        backward[range(count), moves.source] = after[:, entries][chains.targets]
        first = np.einsum("ksn,sn->kn", forward, after[:, entries])

        forward = chains.merged(of_flows.forward, forward)
        backward = chains.merged(backward_of_flows, backward)
        first = chains.merged(of_flows.first, first)
        second = chains.merged(of_flows.second, np.zeros((count, count, len(entries))))
        if self._u is None:
            return forward, backward, first, second
        return forward * self._u, backward * self._u, first * self._u, second * self._u**2

    def derivatives(self, weights: Floats) -> tuple[Floats, Curvature]:
        """The scores as parameters x chains, and the chains' Hessians under these weights."""
        chains = self._chains
        owner = chains.owner
        after = self._after()
        forward, backward, first, second = self._slopes(after)
        by_step = self._jacobian * first.take(owner, axis=0)
        scores = np.zeros((len(owner), len(weights)))
        across = np.zeros((len(owner), len(owner)))
        counts = [place.stop - place.start for place in chains.places]
        # The derivatives of ``_before`` in the parameters, for the chains that go on.
        tangent = None
        for place, count, next_count in zip(chains.places, counts, [*counts[1:], 0], strict=True):
            scores[:, :count] += by_step[:, place]
            continuing = slice(place.start, place.start + next_count)
            moved = self._jacobian[:, None, continuing] * forward[..., continuing].take(
                owner, axis=0
            )
            if tangent is not None:
                slopes = (self._jacobian[:, place] * weights[:count])[:, None]
                slopes = slopes * backward[..., place].take(owner, axis=0)
                across += tangent.reshape(len(owner), -1) @ slopes.reshape(len(owner), -1).T
                moved += np.einsum(
                    "psn,stn->ptn", tangent[..., :next_count], self._matrices[..., continuing]
                )
            tangent = moved * self._scaled[:, continuing]
        across = across + across.T - (scores * weights) @ scores.T
        weights = weights[chains.chain]
        return scores, Curvature(first * weights, second * weights, across)
