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

#: Two exponentials, of 7/6 of one half's doses less 1/6 of the other's, have an error of order 4.
_BLEND = 1 / 6
#: Beyond this a dose has no value, so a fit cannot end there. It leaves room for a frailty.
_LARGEST = 1e16


class ChainSteps(NamedTuple):
    """In the order of their chains, and of time."""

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


class Chains:
    """The steps are kept by their place in a chain, with the longest chains first."""

    def __init__(
        self,
        steps: ChainSteps,
        first: Ints,
        moves: Moves,
        targets: Ints,
        intensities: Sequence[Intensity],
    ) -> None:
        """``first`` has each chain's first state, and ``targets`` where an exact entry leads."""
        self.moves, self.targets, length = moves, targets, np.bincount(steps.chain)
        #: The chains as they were numbered, in the order in which they are kept.
        self.order = np.argsort(-length, kind="stable")
        place = ranges(0, length)[1]
        rank = np.argsort(self.order)[steps.chain]
        order = np.lexsort((rank, place))
        own = ChainSteps(*(column[..., order] for column in steps))
        self.places = [slice(*ends) for ends in pairwise([0, *np.cumsum(np.bincount(place))])]
        self.chain, self.fits = rank[order], own.fits.astype(float)
        self.first = np.eye(moves.size)[first[self.order]].T
        self.flows, self.entries = np.flatnonzero(~own.enters), np.flatnonzero(own.enters)
        mixed = np.argsort(np.append(self.flows, self.entries))
        self._mixed = None if (np.diff(mixed) == 1).all() else mixed
        self.later_flows = bool((place[order][self.flows] > 0).any())
        partner = np.argsort(order)[own.partner]
        self._partner = None if (partner == np.arange(len(order))).all() else partner

        self._terms: list[tuple[slice, Ints, bool, Evaluator]] = []
        ends = np.cumsum([0, *(intensity.size for intensity in intensities)])
        self.blocks = [slice(*pair) for pair in pairwise(ends)]
        #: The intensities' parameters side by side: whose each is, and its place among them all.
        self.owner = np.repeat(np.arange(len(intensities)), np.diff(ends))
        self.where = np.concatenate([np.r_[intensity.places] for intensity in intensities])
        for intensity, block, used in zip(intensities, self.blocks, own.used, strict=True):
            if len(at := np.flatnonzero(used & ~own.enters)):
                over = intensity.over(own.row[at], own.start[at], own.stop[at])
                self._terms.append((block, at, False, over))
            if len(at := np.flatnonzero(used & own.enters)):
                self._terms.append((block, at, True, intensity.at(own.row[at], own.stop[at])))

    def repeated(self, copies: int) -> Self:
        """With each chain so many times in a row, to be taken at as many frailties at once."""

        def spread(numbers: Ints) -> Ints:
            return (copies * numbers[:, None] + np.arange(copies)).ravel()

        twin = copy.copy(self)
        twin.order, twin.chain, twin.flows, twin.entries = map(
            spread, (self.order, self.chain, self.flows, self.entries)
        )
        twin._mixed = None if self._mixed is None else spread(self._mixed)
        twin.first, twin.fits = (np.repeat(own, copies, axis=1) for own in (self.first, self.fits))
        twin.places = [slice(copies * own.start, copies * own.stop) for own in self.places]
        return twin

    def rounding(self, doses: Floats) -> Floats:
        """For each chain. Fast moves both ways between two states cost digits in its score."""
        exits = np.sort(self.moves.sides[0].T @ doses[:, self.flows], axis=0)[-2:-1].sum(axis=0)
        return 1e-17 * np.bincount(self.chain[self.flows], np.abs(exits), len(self.order))

    def merged(self, flows: Floats, entries: Floats) -> Floats:
        """From the values of each kind of step to those of them all."""
        whole = np.concatenate([flows, entries], axis=-1) if entries.size else flows
        return whole if self._mixed is None else whole.take(self._mixed, axis=-1)

    def blended(self, values: Floats) -> Floats:
        if self._partner is None:
            return values
        return values + _BLEND * (values - values.take(self._partner, axis=-1))

    def doses(self, params: Floats) -> Derivatives:
        """The values are transitions x steps, and so are the weights of the curvature."""
        value = np.zeros((len(self.blocks), len(self.chain)))
        jacobian, parts = np.zeros((len(self.owner), len(self.chain))), []
        for block, at, is_log, evaluate in self._terms:
            parts.append(part := evaluate(params[self.where[block]]))
            dose = np.exp(part.value) if is_log else part.value
            value[self.owner[block.start], at] = dose
            jacobian[block, at] = part.jacobian * dose if is_log else part.jacobian

        def curvature(weights: Floats) -> Floats:
            weights, total = self.blended(weights), np.zeros((len(self.owner), len(self.owner)))
            for (block, at, is_log, _), part in zip(self._terms, parts, strict=True):
                own = weights[self.owner[block.start], at]
                if is_log:
                    own = own * np.exp(part.value)
                    total[block, block] += (part.jacobian * own) @ part.jacobian.T
                total[block, block] += part.curvature(own)
            return total

        value[~(value < _LARGEST)] = np.nan
        return Derivatives(self.blended(value), self.blended(jacobian), curvature)


class Curvature(NamedTuple):
    """A weighted sum of the chains' Hessians, in pieces that add up over values of a frailty."""

    #: In the doses: transitions x steps, and transitions x transitions x steps.
    first: Floats
    second: Floats
    #: In the parameters, what joins two steps.
    across: Floats

    def plus(self, other: "Curvature") -> "Curvature":
        return Curvature(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def hessian(self, chains: Chains, doses: Derivatives) -> Floats:
        total, slopes = self.across + doses.curvature(self.first), doses.jacobian
        for k, block in enumerate(chains.blocks):
            total[block] += slopes[block] @ (slopes * self.second[k].take(chains.owner, axis=0)).T
        return total


class Products:
    """The chains at one value of the parameters, and of each one's frailty."""

    def __init__(self, chains: Chains, doses: Derivatives, frailty: Floats | None = None) -> None:
        self._chains, self._jacobian, moves = chains, doses.jacobian, chains.moves
        self._u = None if frailty is None else frailty[chains.chain]
        amounts = doses.value if self._u is None else doses.value * self._u
        self._exponentials = Exponentials(moves, amounts.take(chains.flows, axis=1))
        jumps = np.zeros((moves.size, moves.size, len(chains.entries)))
        for amount, source, target in zip(amounts, moves.source, chains.targets, strict=True):
            jumps[source, target] += amount[chains.entries]
        self._matrices = chains.merged(self._exponentials.matrices, jumps)

        #: The states' probabilities before each step, given the chain so far.
        self._before, self._scaled = np.empty_like(chains.fits), np.empty_like(chains.fits)
        #: Each chain's log-likelihood.
        self.values, now = np.zeros(len(chains.order)), chains.first
        for place in chains.places:
            self._before[:, place] = now = now[:, : place.stop - place.start]
            now = np.einsum("sn,stn->tn", now, self._matrices[..., place]) * chains.fits[:, place]
            mass = now.sum(axis=0)
            self._scaled[:, place], now = chains.fits[:, place] / mass, now / mass
            self.values[: len(mass)] += np.log(mass)

    def _after(self) -> Floats:
        """The likelihood of the rest of the chain from each state, over that of the chain."""
        after, ahead = self._scaled.copy(), np.empty((self._chains.moves.size, 0))
        for place in reversed(self._chains.places):
            after[:, place][:, : ahead.shape[1]] *= ahead
            ahead = np.einsum("stn,tn->sn", self._matrices[..., place], after[:, place])
        return after

    def _slopes(self, after: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """As ``Slopes``, for every step and in the doses at a frailty of 1."""
        chains, moves = self._chains, self._chains.moves
        count, flows, entries = len(moves.source), chains.flows, chains.entries
        ends = self._before.take(flows, axis=1), after.take(flows, axis=1)
        own = self._exponentials.slopes(*ends, chains.later_flows)
        forward, backward = np.zeros((2, count, moves.size, len(entries)))
        forward[range(count), chains.targets] = self._before[:, entries][moves.source]
        backward[range(count), moves.source] = after[:, entries][chains.targets]
        first = np.einsum("ksn,sn->kn", forward, after[:, entries])
        none = np.zeros((count, count, len(entries)))
        pairs = [
            (own.forward, forward),
            (0 * own.forward if own.backward is None else own.backward, backward),
            (own.first, first),
            (own.second, none),
        ]
        forward, backward, first, second = (chains.merged(*pair) for pair in pairs)
        if self._u is None:
            return forward, backward, first, second
        return forward * self._u, backward * self._u, first * self._u, second * self._u**2

    def derivatives(self, weights: Floats) -> tuple[Floats, Curvature]:
        """The scores as parameters x chains, and the chains' Hessians under these weights."""
        chains, after = self._chains, self._after()
        (forward, backward, first, second), owner = self._slopes(after), chains.owner
        by_step = self._jacobian * first.take(owner, axis=0)
        scores, across = np.zeros((len(owner), len(weights))), np.zeros((len(owner), len(owner)))
        # The derivatives of ``_before`` in the parameters, for the chains that go on.
        tangent, counts = None, [place.stop - place.start for place in chains.places]
        for place, count, more in zip(chains.places, counts, [*counts[1:], 0], strict=True):
            scores[:, :count] += by_step[:, place]
            on = slice(place.start, place.start + more)
            moved = self._jacobian[:, None, on] * forward[..., on].take(owner, axis=0)
            if tangent is not None:
                slopes = (self._jacobian[:, place] * weights[:count])[:, None]
                slopes = slopes * backward[..., place].take(owner, axis=0)
                across += tangent.reshape(len(owner), -1) @ slopes.reshape(len(owner), -1).T
                moved += np.einsum("psn,stn->ptn", tangent[..., :more], self._matrices[..., on])
            tangent = moved * self._scaled[:, on]
        across = across + across.T - (scores * weights) @ scores.T
        weights = weights[chains.chain]
        return scores, Curvature(first * weights, second * weights, across)
