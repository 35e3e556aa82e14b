"""The likelihoods of chains, and their derivatives, by a sweep forwards and one backwards.

The last two axes of the arrays are the nodes, which are values of the frailty, and the steps or the
chains. Without a frailty there is one node.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood.panel._chains import Chains
from semicompreg.likelihood.panel._exponential import Generators, exponentials, in_runs
from semicompreg.likelihood.panel._slopes import Slopes, slopes_of

#: Values of the frailty are taken together, until their steps have about this many numbers.
_TOGETHER = 1_000_000


class Curvature(NamedTuple):
    """A weighted sum of the chains' Hessians, in pieces that add up over values of a frailty."""

    #: In the cumulative hazards, as in ``Slopes``.
    first: Floats
    half_second: Floats
    #: In the parameters: the terms that join two different steps.
    across: Floats

    def plus(self, other: "Curvature") -> "Curvature":
        return Curvature(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class StepHazards:
    """The steps of some chains at one value of the parameters, and a frailty of 1."""

    def __init__(self, chains: Chains, params: Floats) -> None:
        self.chains = chains
        self.cumulative = chains.cumulative_hazards(params)
        #: Takes the intensities' gradients to the model's parameters, of which they may share some.
        self.embedding = np.eye(len(params))[:, chains.where]
        moves, amounts = chains.moves, self.cumulative.value
        self.generators = Generators.of(moves, np.where(chains.enters, 0.0, amounts))
        #: States x states x exact entries: the hazards of those entries.
        self.jumps = np.zeros((moves.size, moves.size, len(chains.entries)))
        for amount, source, target in zip(amounts, moves.source, chains.targets, strict=True):
            self.jumps[source, target] += amount[chains.entries]

    def rounding(self) -> Floats:
        """Each chain's rounding error.

        Fast moves both ways between two states cost digits, so it follows the second largest of
        the states' total hazards of exit.
        """
        chains = self.chains
        largest = second_largest = np.zeros(len(chains.chain))
        for exits in chains.moves.sides[0].T @ np.where(chains.enters, 0.0, self.cumulative.value):
            second_largest = np.maximum(second_largest, np.minimum(largest, exits))
            largest = np.maximum(largest, exits)
        return 1e-17 * np.bincount(chains.chain, second_largest, len(chains.order))

    def hessian(self, curvature: Curvature) -> Floats:
        """The Hessian in the model's parameters, by the chain rule."""
        jacobian = self.cumulative.jacobian
        half = np.zeros_like(curvature.across)
        blocks = self.chains.blocks
        for k, block in enumerate(blocks):
            second = curvature.half_second[k, k:] + curvature.half_second[k:, k]
            second[0] /= 2
            later = slice(block.start, None)
            weighted = second.take(self.chains.owner[later] - k, axis=0)
            weighted *= jacobian[later]
            half[block, later] = jacobian[block] @ weighted.T
        total = half + half.T + curvature.across + self.cumulative.curvature(curvature.first)
        return self.embedding @ total @ self.embedding.T


class Products:
    """The chains at one value of the parameters, under frailties that are nodes x chains."""

    def __init__(self, hazards: StepHazards, frailty: Floats | None = None) -> None:
        chains = self._chains = hazards.chains
        self._hazards = hazards
        self._u = None if frailty is None else frailty.take(chains.chain, axis=1)
        self._generators = hazards.generators
        jumps = hazards.jumps[:, :, None]
        if self._u is not None:
            self._generators = hazards.generators.times(self._u)
            jumps = jumps * self._u[:, chains.entries]
        size = chains.moves.size
        #: Each step's matrix, with the columns of the states that fit its end.
        self._matrices = exponentials(self._generators).reshape(size, size, -1, len(chains.chain))
        self._matrices[..., chains.entries] = jumps
        self._matrices *= chains.fits[:, None]
        self._nodes = self._matrices.shape[2]

    def _forwards(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """For each place: the states' chances given the chain so far, and that of what was seen."""
        now = np.repeat(self._chains.first[:, None], self._nodes, axis=1)
        for place in self._chains.places:
            before = now[..., : place.stop - place.start]  # the chains that go on come first
            now = np.einsum("sqn,stqn->tqn", before, self._matrices[..., place])
            mass = now.sum(axis=0)
            now /= mass
            yield place, before, mass

    def values(self) -> Floats:
        """The log-likelihoods, as nodes x chains."""
        values = np.zeros((self._nodes, len(self._chains.order)))
        for _, _, mass in self._forwards():
            values[:, : mass.shape[1]] += np.log(mass)
        return values

    def _after(self, masses: Floats) -> Floats:
        """The likelihood of the rest of the chain from each state, over that of the chain."""
        after = self._chains.fits[:, None] / masses
        ahead = after[..., :0]
        for place in reversed(self._chains.places):
            after[..., place][..., : ahead.shape[-1]] *= ahead
            ahead = np.einsum("stqn,tqn->sqn", self._matrices[..., place], after[..., place])
        return after

    def _slopes(self, before: Floats, after: Floats) -> Slopes:
        """The derivatives of every step, in its cumulative hazards at that node's frailty."""
        chains = self._chains
        moves, entries = chains.moves, chains.entries
        rows, columns = before.reshape(moves.size, -1), after.reshape(moves.size, -1)
        flat = slopes_of(moves, self._generators, rows, columns)
        slopes = Slopes._make(part.reshape(*part.shape[:-1], self._nodes, -1) for part in flat)
        # The matrix of an exact entry is linear in the hazards.
        at_source = before[..., entries][moves.source]
        at_target = after[..., entries][chains.targets]
        unit = np.eye(moves.size)[..., None, None]
        of_entries = Slopes(
            forward=unit[chains.targets] * at_source[:, None],
            backward=unit[moves.source] * at_target[:, None],
            first=at_source * at_target,
            half_second=np.zeros(1),
        )
        slopes.put(entries, of_entries)
        return slopes

    def _sweeps(self) -> tuple[Floats, Slopes]:
        """For every step: the chance of what was seen at its end, and its derivatives."""
        _, befores, of_places = zip(*self._forwards(), strict=True)
        before, masses = np.concatenate(befores, axis=-1), np.concatenate(of_places, axis=-1)
        return masses, self._slopes(before, self._after(masses))

    def _first_order(self, masses: Floats, first: Floats) -> tuple[Floats, Floats]:
        """The chains' values and scores, from their steps'."""
        chains = self._chains
        if self._u is not None:
            first = first * self._u
        jacobian = self._hazards.cumulative.jacobian[:, None]
        values = self._by_chain(np.log(masses))
        return values, self._by_chain(_in_parameters(first, jacobian, chains.owner, slice(None)))

    def _by_chain(self, of_steps: Floats) -> Floats:
        first, *later = self._chains.places
        totals = of_steps[..., first].copy()
        for place in later:
            totals[..., : place.stop - place.start] += of_steps[..., place]
        return totals

    def scores(self) -> tuple[Floats, Floats]:
        """The values, and the scores with the parameters first."""
        masses, slopes = self._sweeps()
        return self._first_order(masses, slopes.first)

    def derivatives(self, weights: Floats) -> tuple[Floats, Floats, Curvature]:
        """Those of ``scores``, and the Hessians under the weights."""
        chains = self._chains
        masses, (forward, backward, first, half_second) = self._sweeps()
        values, scores = self._first_order(masses, first)
        u = 1.0 if self._u is None else self._u
        of_steps = weights.take(chains.chain, axis=1)
        forward *= chains.fits[:, None] * (u / masses)
        backward *= of_steps * u
        onwards = self._matrices / masses

        owner, jacobian = chains.owner, self._hazards.cumulative.jacobian[:, None, None]
        across = np.zeros((len(owner), len(owner)))
        counts = [place.stop - place.start for place in chains.places]
        # The derivatives of ``before`` in the parameters, for the chains that go on.
        tangent = None
        for place, next_count in zip(chains.places, [*counts[1:], 0], strict=True):
            continuing = slice(place.start, place.start + next_count)
            moved = _in_parameters(forward, jacobian, owner, continuing)
            if tangent is not None:
                pulled = _in_parameters(backward, jacobian, owner, place)
                across += tangent.reshape(len(owner), -1) @ pulled.reshape(len(owner), -1).T
                earlier = tangent[..., :next_count]
                moved += np.einsum("psqn,stqn->ptqn", earlier, onwards[..., continuing])
            tangent = moved
        flat = scores.reshape(len(owner), -1)
        curvature = Curvature(
            first=np.einsum("kqn,qn->kn", first, of_steps * u),
            half_second=np.einsum("klqn,qn->kln", half_second, of_steps * u**2),
            across=across + across.T - (flat * weights.ravel()) @ flat.T,
        )
        return values, scores, curvature


def _in_parameters(slopes: Floats, jacobian: Floats, owner: Ints, steps: slice) -> Floats:
    """From some steps' derivatives in each transition's hazard, to those in its parameters."""
    spread = slopes[..., steps][owner]
    spread *= jacobian[..., steps]
    return spread


class AnySteps:
    """Chains of any length at one value of the parameters, with a few nodes computed at a time."""

    def __init__(self, hazards: StepHazards) -> None:
        self.hazards = hazards

    def _runs(self, nodes: int, numbers: int) -> list[slice]:
        """The nodes that are computed together, if each step has so many numbers."""
        return in_runs(nodes, _TOGETHER // (numbers * len(self.hazards.chains.chain)))

    def values(self, u: Floats) -> Floats:
        """The log-likelihoods under these frailties."""
        runs = self._runs(len(u), 4 * self.hazards.chains.moves.size**2)
        return np.concatenate([Products(self.hazards, u[run]).values() for run in runs])

    def derivatives(self, u: Floats, weights: Floats) -> tuple[Floats, Curvature]:
        """The scores with the parameters first, and the Hessians under the weights."""
        chains = self.hazards.chains
        scores = np.empty((len(chains.owner), *u.shape))

        def at(run: slice) -> Curvature:
            """Fill in the scores at these nodes, and return their total curvature."""
            _, scores[:, run], curvature = Products(self.hazards, u[run]).derivatives(weights[run])
            return curvature

        count = len(chains.blocks)
        runs = self._runs(len(u), count * (count + 2 * chains.moves.size))
        return scores, reduce(Curvature.plus, map(at, runs))
