"""The log-likelihood of a set of paths, with its exact score and Hessian in one pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from semicompreg._util._progress import step_done
from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._blocks import THETA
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

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        """The weighted sum of the units' log-likelihoods, with its gradient and Hessian."""

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        """Each unit's log-likelihood, and its score as parameters x units."""


@runtime_checkable
class FrailBlock(Block, Protocol):
    def frailty_moments(self, params: Floats) -> Floats:
        """The posterior means of u and of its square."""


class QuickBlock(ABC):
    """A block that can spare the work of the derivatives that are not asked for."""

    @abstractmethod
    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        """The weighted sum of the units' log-likelihoods, and its gradient."""

    @abstractmethod
    def values(self, params: Floats) -> Floats:
        """Each unit's log-likelihood."""


#: From a mask of the units to keep, or None for all, to blocks with their signs.
Layout = Callable[[Mask | None], list[tuple[float, Block]]]


class Likelihood:
    """sum over units of weight * log(P(observed) / P(given)).

    The parameters are those of each intensity in turn and then, with a frailty, log(1 + theta).
    That scale has the boundary theta = 0 at a finite point, and is logarithmic for large theta.
    """

    def __init__(self, layout: Layout, keep: Mask | None = None) -> None:
        self._layout, self._keep = layout, keep

    @classmethod
    def deferred(cls, build: Callable[[Mask | None], "Likelihood"]) -> "Likelihood":
        """A likelihood that is built when it is needed, for just the units that a mask keeps."""
        return cls(lambda keep: build(keep)._blocks_of(keep))

    @cached_property
    def _blocks(self) -> list[tuple[float, Block]]:
        return self._layout(self._keep)

    def _blocks_of(self, keep: Mask | None) -> list[tuple[float, Block]]:
        """The signed blocks of the units that the mask keeps. Without one, none is built again."""
        return self._blocks if keep is None else self._layout(keep)

    def restricted(self, keep: Mask) -> "Likelihood":
        """The terms of the units that the mask keeps."""
        return Likelihood(self._layout, keep)

    def extended(self, more: Layout) -> "Likelihood":
        """This likelihood with further terms, such as a penalty."""
        return Likelihood(lambda keep: self._blocks_of(keep) + more(keep))

    def reweighted(self, weights: Floats) -> "Likelihood":
        """This likelihood, made ready for these weights. Only a block of jumps depends on them."""
        if self.jumps is None:
            return self

        def layout(keep: Mask | None) -> list[tuple[float, Block]]:
            return [
                (sign, block.under(weights) if isinstance(block, JumpBlock) else block)
                for sign, block in self._blocks_of(keep)
            ]

        return Likelihood(layout)

    @property
    def jumps(self) -> JumpBlock | None:
        """The block of the unspecified baselines, if there are any."""
        return next((block for _, block in self._blocks if isinstance(block, JumpBlock)), None)

    def _map_blocks(self, function: Callable[[Block], T]) -> Iterator[tuple[float, Block, T]]:
        """Each block's sign, the block, and the function's result for it, in a fixed order."""
        blocks = [block for _, block in self._blocks]
        # Only a chunk is large enough to keep a thread away from Python's lock for long.
        chunks = sum(isinstance(block, Chunk) for block in blocks)
        results = in_threads(function, blocks) if chunks > 1 else map(function, blocks)
        for result, (sign, block) in zip(results, self._blocks, strict=True):
            yield sign, block, result
        step_done()

    def total(self, params: Floats, weights: Floats, rough: bool = False) -> Quadratic:
        """The weighted log-likelihood, with its gradient and Hessian.

        A ``rough`` value may be off by about 0.001, where that saves time.
        """

        def of_block(block: Block) -> Quadratic:
            block_weights = block.units.spread(weights)
            if rough and isinstance(block, JumpBlock):
                return block.total(params, block_weights, rough=True)
            return block.total(params, block_weights)

        size = len(params)
        value = noise = 0.0
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for sign, _, part in self._map_blocks(of_block):
                value += sign * part.value
                # Where few would survive to entry, the result is a small difference of large sums.
                noise += max(1e-15 * abs(part.value), part.noise)
                add = np.add if sign > 0 else np.subtract
                add(gradient, part.gradient, out=gradient)
                add(hessian, part.hessian, out=hessian)
            hessian = hessian + hessian.T
            hessian /= 2
            return Quadratic(value, gradient, hessian, noise)

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        """The value and the gradient, without the work of the Hessian where that can be spared."""

        def of_block(block: Block) -> tuple[float, Floats]:
            block_weights = block.units.spread(weights)
            if isinstance(block, QuickBlock):
                return block.slope(params, block_weights)
            return block.total(params, block_weights)[:2]

        values, gradients = [], []
        with np.errstate(all="ignore"):
            for sign, _, (value, gradient) in self._map_blocks(of_block):
                values.append(sign * value)
                gradients.append(sign * gradient)
        return sum(values), np.sum(gradients, axis=0)

    def by_unit(self, params: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each unit's weighted log-likelihood, and its score as units x parameters."""
        values = np.zeros(len(weights))
        scores = np.zeros((len(params), len(weights)))
        with np.errstate(all="ignore"):
            by_block = self._map_blocks(lambda block: block.by_unit(params))
            for sign, block, (value, score) in by_block:
                block.units.add(values, sign * value)
                block.units.add(scores, sign * score)
            scores *= weights
            return values * weights, scores.T

    def values(self, params: Floats, units: int) -> Floats:
        """Each unit's log-likelihood, without the work of its score where that can be spared."""

        def of_block(block: Block) -> Floats:
            if isinstance(block, QuickBlock):
                return block.values(params)
            return block.by_unit(params)[0]

        values = np.zeros(units)
        with np.errstate(all="ignore"):
            for sign, block, block_values in self._map_blocks(of_block):
                block.units.add(values, sign * block_values)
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
        """Posterior quantiles of each group's log frailty, at its column of ``shares``."""
        quantiles = np.zeros(shares.shape)
        with np.errstate(all="ignore"):
            for sign, block in self._blocks:
                if sign > 0 and hasattr(block, "frailty_quantiles"):
                    block_shares = block.units.spread(shares)
                    block.units.add(quantiles, block.frailty_quantiles(params, block_shares))
        return quantiles


class Chunk(QuickBlock):
    """Some units with a likelihood of their own, which numbers them from 0.

    Unless it is ``kept``, that likelihood is built again for each pass, to save memory.
    """

    def __init__(self, units: Ints, build: Callable[[], Likelihood], kept: bool) -> None:
        distinct = units[np.append(True, units[1:] > units[:-1])]
        self.units = Link(distinct)
        self._size = len(distinct)
        self._build = build
        self._kept = kept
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
    """The layout in which each subject has a separate frailty, or none.

    ``groups`` has each subject's group, in order, and its frequency. They then make the units.
    A block has about ``size`` paths.
    """

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        if keep is not None and groups:
            keep = keep[groups[0]]
        blocks: list[tuple[float, Block]] = []
        for paths in (observed, *divisors):
            if paths is None:
                continue
            sign = 1.0 if paths is observed else -1.0
            kept = paths if keep is None else paths.of_units(keep)
            for part in kept.split(size or BLOCK):
                blocks.append((sign, PathBlock(part, intensities, frailty, groups)))
        return blocks

    return layout


class PathBlock(QuickBlock):
    """The sums of w * M(m, A) over the paths of some subjects, each with a separate frailty."""

    def __init__(
        self,
        paths: Paths,
        intensities: Sequence[Intensity],
        frailty: Frailty | None,
        groups: tuple[Ints, Floats] | None,
    ) -> None:
        self._terms = Terms(paths, intensities)
        self._frailty = frailty
        self._siblings = Siblings(paths.unit)
        subjects = self._siblings.units
        self.units = Link(subjects if groups is None else groups[0][subjects])
        self._copies = _ALONE if groups is None else groups[1][subjects]

    def _evaluate(self, params: Floats) -> tuple[Evaluated, LogMoment, float]:
        """The paths' hazards, their log M, and the derivative of theta in log(1 + theta).

        That derivative is 1 + theta, and so is the second.
        """
        state = Evaluated(self._terms, params)
        if self._frailty is None:  # log M is -A
            zero = np.broadcast_to(0.0, len(state.cumulative))
            moment = LogMoment(
                value=-state.cumulative,
                by_a=zero - 1,
                by_a_a=zero,
                by_theta=zero,
                by_a_theta=zero,
                by_theta_theta=zero,
            )
            return state, moment, 1.0
        theta = np.expm1(params[THETA])
        moment = self._frailty.log_moment(self._terms.count, state.cumulative, theta)
        return state, moment, 1 + theta

    def _path_scores(
        self, state: Evaluated, moment: LogMoment, theta_slope: float, slopes: Floats
    ) -> Floats:
        """Each path's score, as parameters x paths. ``slopes`` are the derivatives of A."""
        scores = state.log_w_slopes()
        scores += slopes * moment.by_a
        if self._frailty is not None:
            scores[THETA] = theta_slope * moment.by_theta
        return scores

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        state, moment, theta_slope = self._evaluate(params)
        values, share = self._siblings.mix(state.log_w() + moment.value)
        scores = self._path_scores(state, moment, theta_slope, state.cumulative_slopes())
        return values * self._copies, self._siblings.sum(scores * share) * self._copies

    def values(self, params: Floats) -> Floats:
        state, moment, _ = self._evaluate(params)
        return self._siblings.mix(state.log_w() + moment.value)[0] * self._copies

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        state, moment, theta_slope = self._evaluate(params)
        values, share = self._siblings.mix(state.log_w() + moment.value)
        weights = weights * self._copies
        by_path = share * self._siblings.spread(weights)
        gradient = state.gradient(by_path, by_path * moment.by_a)
        if self._frailty is not None:
            gradient[THETA] = theta_slope * (moment.by_theta @ by_path)
        return float(values @ weights), gradient

    def frailty_moments(self, params: Floats) -> Floats:
        state, moment, _ = self._evaluate(params)
        share = self._siblings.mix(state.log_w() + moment.value)[1]
        return self._siblings.sum(share * np.array([-moment.by_a, moment.by_a_a + moment.by_a**2]))

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        state, moment, theta_slope = self._evaluate(params)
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
            hessian[THETA] = hessian[:, THETA] = theta_slope * cross
            gradient[THETA] = theta_slope * (moment.by_theta @ weights)
            hessian[THETA, THETA] = (
                theta_slope**2 * (moment.by_theta_theta @ weights) + gradient[THETA]
            )
        if slopes is not None:
            scores = self._path_scores(state, moment, theta_slope, slopes)
            hessian += siblings.scatter(scores, share, weights)
            value = float(values @ unit_weights)
        return Quadratic(value, gradient, hessian)
