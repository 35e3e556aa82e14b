"""The log-likelihood of a set of paths, with its exact score and Hessian in one pass."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Link, Paths
from semicompreg.likelihood._terms import Evaluated, Siblings, Terms
from semicompreg.likelihood.cox._jumps import JumpBlock

#: Paths in a block: few enough for the cache, and enough to hide the cost of a NumPy call.
BLOCK = 17_000
T = TypeVar("T")
#: The frequency of a subject who is in no group.
_ALONE = 1.0


class Block(Protocol):
    """Some whole units. Arrays have one entry for each, along their last axis."""

    units: Link

    def total(self, params: Floats, weights: Floats) -> Quadratic: ...

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        """Log-likelihoods, and scores."""


@runtime_checkable
class FrailBlock(Block, Protocol):
    def frailty_moments(self, params: Floats) -> Floats:
        """The posterior means of u and of its square."""


#: From a mask of the units to keep, or None for all, to blocks with their signs.
Layout = Callable[[Mask | None], list[tuple[float, Block]]]


class Likelihood:
    """sum over units of weight * log(P(observed) / P(given)).

    The parameters are those of each intensity in turn and then, with a frailty, log(1 + theta).
    That scale has the boundary theta = 0 at a finite point, and is logarithmic for large theta.
    """

    def __init__(self, layout: Layout, keep: Mask | None = None) -> None:
        self._layout, self._keep = layout, keep

    @cached_property
    def _blocks(self) -> list[tuple[float, Block]]:
        return self._layout(self._keep)

    def restricted(self, keep: Mask) -> "Likelihood":
        """The terms of the units that the mask keeps."""
        return Likelihood(self._layout, keep)

    def extended(self, more: Layout) -> "Likelihood":
        """With further terms, such as a penalty."""
        return Likelihood(
            lambda keep: (self._blocks if keep is None else self._layout(keep)) + more(keep)
        )

    def reweighted(self, weights: Floats) -> "Likelihood":
        """For use with these weights. Only a block of jumps needs to know them beforehand."""
        if self.jumps is None:
            return self

        def layout(keep: Mask | None) -> list[tuple[float, Block]]:
            blocks = self._blocks if keep is None else self._layout(keep)
            return [(s, b.under(weights) if isinstance(b, JumpBlock) else b) for s, b in blocks]

        return Likelihood(layout)

    @property
    def jumps(self) -> JumpBlock | None:
        """The block of the unspecified baselines, if there are any."""
        return next((block for _, block in self._blocks if isinstance(block, JumpBlock)), None)

    def _each(self, function: Callable[[Block], T]) -> Iterator[tuple[float, Block, T]]:
        """Only a chunk is large enough to keep a thread away from Python's lock for long."""
        blocks = [block for _, block in self._blocks]
        large = sum(isinstance(block, Chunk) for block in blocks) > 1
        results = (in_threads if large else map)(function, blocks)
        for result, (sign, block) in zip(results, self._blocks, strict=True):
            yield sign, block, result

    def total(self, params: Floats, weights: Floats, rough: bool = False) -> Quadratic:
        """A ``rough`` value may be off by about 0.001, where that saves time."""

        def of_block(block: Block) -> Quadratic:
            total = block.roughly if rough and isinstance(block, JumpBlock) else block.total
            return total(params, block.units.spread(weights))

        size = len(params)
        value, noise, gradient, hessian = 0.0, 0.0, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for sign, _, part in self._each(of_block):
                value += sign * part.value
                # Where few would survive to entry, the result is a small difference of large sums.
                noise += max(1e-15 * abs(part.value), part.noise)
                gradient += sign * part.gradient
                hessian += sign * part.hessian
            return Quadratic(value, gradient, (hessian + hessian.T) / 2, noise)

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        """The value and the gradient, without the work of the Hessian where that can be spared."""

        def of_block(block: Block) -> tuple[float, Floats]:
            own = block.units.spread(weights)
            return (
                block.slope(params, own)
                if isinstance(block, Chunk | PathBlock)
                else block.total(params, own)[:2]
            )

        with np.errstate(all="ignore"):
            parts = [(sign * own[0], sign * own[1]) for sign, _, own in self._each(of_block)]
        return sum(own[0] for own in parts), np.sum([own[1] for own in parts], axis=0)

    def by_unit(self, params: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each unit's weighted log-likelihood, and its score as units x parameters."""
        values, scores = np.zeros(len(weights)), np.zeros((len(params), len(weights)))
        with np.errstate(all="ignore"):
            for sign, block, (value, score) in self._each(lambda own: own.by_unit(params)):
                block.units.add(values, sign * value)
                block.units.add(scores, sign * score)
            scores *= weights
            return values * weights, scores.T

    def values(self, params: Floats, units: int) -> Floats:
        """Each unit's log-likelihood, without the work of its score where that can be spared."""

        def of_block(block: Block) -> Floats:
            if isinstance(block, Chunk | PathBlock):
                return block.values(params)
            return block.by_unit(params)[0]

        values = np.zeros(units)
        with np.errstate(all="ignore"):
            for sign, block, own in self._each(of_block):
                block.units.add(values, sign * own)
        return values

    def posterior_frailty(self, params: Floats, units: int) -> tuple[Floats, Floats]:
        """The mean and the variance of each unit's frailty, given all that was observed."""
        moments = np.zeros((2, units))
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                if sign > 0 and isinstance(block, FrailBlock):
                    block.units.add(moments, block.frailty_moments(params))
        return moments[0], np.maximum(moments[1] - moments[0] ** 2, 0.0)

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        """Of the log of each group's frailty, at its own column of ``shares``."""
        found = np.zeros(shares.shape)
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                if sign > 0 and hasattr(block, "frailty_quantiles"):
                    block.units.add(
                        found, block.frailty_quantiles(params, block.units.spread(shares))
                    )
        return found


class Chunk:
    """Some units with a likelihood of their own, which numbers them from 0 and may not be kept."""

    def __init__(self, units: Ints, build: Callable[[], Likelihood], kept: bool) -> None:
        distinct = units[np.append(True, units[1:] > units[:-1])]
        self.units, self._size = Link(distinct), len(distinct)
        self._build, self._kept = build, kept
        self._built: Likelihood | None = None

    def _likelihood(self) -> Likelihood:
        built = self._built or self._build()
        self._built = built if self._kept else None
        return built

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        return self._likelihood().total(params, weights)

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        return self._likelihood().slope(params, weights)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = self._likelihood().by_unit(params, np.ones(self._size))
        return values, scores.T

    def values(self, params: Floats) -> Floats:
        return self._likelihood().values(params, self._size)

    def frailty_moments(self, params: Floats) -> Floats:
        mean, variance = self._likelihood().posterior_frailty(params, self._size)
        return np.array([mean, variance + mean**2])

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        return self._likelihood().frailty_quantiles(params, shares)


def independent(
    intensities: Sequence[Intensity],
    frailty: Frailty | None,
    observed: Paths,
    *divisors: Paths | None,
    groups: tuple[Ints, Floats] | None = None,
    size: int | None = None,
) -> Layout:
    """Each subject has a frailty of its own, or none.

    ``groups`` has each subject's group, in order, and its frequency. They then make the units.
    A block has about ``size`` paths.
    """

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        keep = keep[groups[0]] if keep is not None and groups else keep
        return [
            (1.0 if paths is observed else -1.0, PathBlock(block, intensities, frailty, groups))
            for paths in (observed, *divisors)
            if paths is not None
            for block in (paths if keep is None else paths.of_units(keep)).split(size or BLOCK)
        ]

    return layout


class PathBlock:
    def __init__(
        self,
        paths: Paths,
        intensities: Sequence[Intensity],
        frailty: Frailty | None,
        groups: tuple[Ints, Floats] | None,
    ) -> None:
        self._terms, self._frailty = Terms(paths, intensities), frailty
        self._siblings = Siblings(paths.unit)
        subjects = self._siblings.units
        self.units = Link(subjects if groups is None else groups[0][subjects])
        self._copies = _ALONE if groups is None else groups[1][subjects]

    def _state(self, params: Floats) -> tuple[Evaluated, LogMoment, float]:
        """With the derivative of theta in log(1 + theta), which is also the second."""
        state = Evaluated(self._terms, params)
        if self._frailty is None:
            zero = np.broadcast_to(0.0, len(state.cumulative))
            return state, LogMoment(-state.cumulative, zero - 1, *[zero] * 4), 1.0
        theta = np.expm1(params[-1])
        return (
            state,
            self._frailty.log_moment(self._terms.count, state.cumulative, theta),
            1 + theta,
        )

    def _path_scores(
        self, state: Evaluated, moment: LogMoment, stretch: float, slopes: Floats
    ) -> Floats:
        scores = state.log_w_slopes()
        scores += slopes * moment.by_a
        if self._frailty is not None:
            scores[-1] = stretch * moment.by_theta
        return scores

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        state, moment, stretch = self._state(params)
        values, share = self._siblings.mix(state.log_w() + moment.value)
        scores = self._path_scores(state, moment, stretch, state.cumulative_slopes())
        return values * self._copies, self._siblings.sum(scores * share) * self._copies

    def values(self, params: Floats) -> Floats:
        state, moment, _ = self._state(params)
        return self._siblings.mix(state.log_w() + moment.value)[0] * self._copies

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        state, moment, stretch = self._state(params)
        values, share = self._siblings.mix(state.log_w() + moment.value)
        weights = weights * self._copies
        by_path = share * self._siblings.spread(weights)
        gradient = state.gradient(by_path, by_path * moment.by_a)
        if self._frailty is not None:
            gradient[-1] = stretch * (moment.by_theta @ by_path)
        return float(values @ weights), gradient

    def frailty_moments(self, params: Floats) -> Floats:
        state, moment, _ = self._state(params)
        share = self._siblings.mix(state.log_w() + moment.value)[1]
        return self._siblings.sum(share * np.array([-moment.by_a, moment.by_a_a + moment.by_a**2]))

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        state, moment, stretch = self._state(params)
        siblings = self._siblings
        unit_weights = weights if self._copies is _ALONE else weights * self._copies
        weights = unit_weights
        if siblings.several:
            values, share = siblings.mix(state.log_w() + moment.value)
            weights = share * siblings.spread(unit_weights)
        value, gradient, hessian, _ = state.combine(weights, weights * moment.by_a)
        value += float(moment.value @ weights)
        slopes = state.cumulative_slopes() if siblings.several else None
        if self._frailty is not None:
            square, cross = state.products_of_slopes(
                weights * moment.by_a_a, weights * moment.by_a_theta
            )
            hessian += square
            hessian[-1] = hessian[:, -1] = stretch * cross
            gradient[-1] = stretch * (moment.by_theta @ weights)
            hessian[-1, -1] = stretch**2 * (moment.by_theta_theta @ weights) + gradient[-1]
        if slopes is not None:
            scores = self._path_scores(state, moment, stretch, slopes)
            hessian += siblings.scatter(scores, share, weights)
            value = float(values @ unit_weights)
        return Quadratic(value, gradient, hessian)
