"""The hazards at the events of some paths, and over their spells."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semicompreg._util._products import inner_products
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints, Quadratic
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Link, Paths

#: Some parameters, and the derivatives in them on each path.
_Slopes = tuple[slice | Ints, Floats]
#: With more transitions than this, a product for each pair takes longer than copying them together.
_FEW_PARTS = 5


class _Term(NamedTuple):
    """One transition's events or spells."""

    params: slice | Ints
    paths: Link
    evaluate: Evaluator


def _block(rows: slice | Ints, columns: slice | Ints) -> tuple[slice | Ints, ...]:
    """The index of the block of a Hessian that has these rows and columns."""
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return np.ix_(rows, columns)


class Terms:
    """Evaluators of the log hazards at some paths' events, and the integrals over their spells."""

    def __init__(self, paths: Paths, intensities: Sequence[Intensity]) -> None:
        self.count, self.log_weight = paths.count, paths.log_weight
        self.events: list[_Term] = []
        self.spells: list[_Term] = []
        for intensity, events, spells in zip(intensities, paths.events, paths.spells, strict=True):
            params = intensity.places
            if len(events.path):
                log_hazard = intensity.at(events.row, events.time)
                self.events.append(_Term(params, Link(events.path), log_hazard))
            if len(spells.path):
                cumulative = intensity.over(spells.row, spells.start, spells.stop)
                self.spells.append(_Term(params, Link(spells.path), cumulative))
        self._paths = [spells.path for spells in paths.spells if len(spells.path)]

    @cached_property
    def rare(self) -> tuple[Ints, dict[int, Link]]:
        """The paths of the terms that have spells on few, and each such term's link to those."""
        terms = [j for j, of_term in enumerate(self._paths) if 2 * len(of_term) <= len(self.count)]
        touched = np.concatenate([np.empty(0, dtype=int), *(self._paths[j] for j in terms)])
        paths = np.flatnonzero(np.bincount(touched))
        return paths, {j: Link(np.searchsorted(paths, self._paths[j])) for j in terms}


class Evaluated:
    """Terms at one value of the parameters. Gradients are parameters x paths."""

    def __init__(self, terms: Terms, params: Floats) -> None:
        self._events = [(term, term.evaluate(params[term.params])) for term in terms.events]
        self._spells = [(term, term.evaluate(params[term.params])) for term in terms.spells]
        self._log_weight = terms.log_weight
        self._shape = len(params), len(terms.count)
        self._terms = terms
        #: A, the cumulative hazard of each path.
        self.cumulative = self._values(self._spells)

    def _values(self, parts: list[tuple[_Term, Derivatives]]) -> Floats:
        total = np.zeros(self._shape[1])
        for term, part in parts:
            term.paths.add(total, part.value)
        return total

    def _slopes(self, parts: list[tuple[_Term, Derivatives]]) -> Floats:
        total = np.zeros(self._shape)
        for term, part in parts:
            total[term.params] += term.paths.totals(part.jacobian, self._shape[1])
        return total

    def log_w(self) -> Floats:
        return self._values(self._events) + (0.0 if self._log_weight is None else self._log_weight)

    def log_w_slopes(self) -> Floats:
        return self._slopes(self._events)

    def cumulative_slopes(self) -> Floats:
        return self._slopes(self._spells)

    def products_of_slopes(self, squares: Floats, crosses: Floats) -> tuple[Floats, Floats]:
        """With S the gradients of A: S diag(squares) S', and S crosses.

        Few people are ever ill, so much of S would be zeros. They are left out.
        """
        size, count = self._shape
        rare_paths, links = self._terms.rare
        common, rare = [], []
        for j, (term, part) in enumerate(self._spells):
            if j in links:
                rare.append((term.params, links[j].totals(part.jacobian, len(rare_paths))))
            else:
                common.append((term.params, term.paths.totals(part.jacobian, count)))
        square, cross = np.zeros((size, size)), np.zeros(size)
        _add_products(square, cross, parts=common, weights=squares, crosses=crosses, others=[])
        if rare:
            others = [(places, slopes.take(rare_paths, axis=1)) for places, slopes in common]
            _add_products(
                square,
                cross,
                parts=rare,
                weights=squares[rare_paths],
                crosses=crosses[rare_paths],
                others=others,
            )
        return square, cross

    def gradient(self, of_log_w: Floats, of_cumulative: Floats) -> Floats:
        """The gradient of the sum over paths of log w and of A, under these two sets of weights."""
        gradient = np.zeros(self._shape[0])
        for parts, by_path in ((self._events, of_log_w), (self._spells, of_cumulative)):
            for term, part in parts:
                gradient[term.params] += part.jacobian @ term.paths.spread(by_path)
        return gradient

    def combine(self, of_log_w: Floats, of_cumulative: Floats) -> Quadratic:
        """The derivatives of a weighted sum of log w and A. The value is that of log w alone."""
        size = self._shape[0]
        value = 0.0 if self._log_weight is None else self._log_weight @ of_log_w
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for parts, by_path in ((self._events, of_log_w), (self._spells, of_cumulative)):
            for term, part in parts:
                weights = term.paths.spread(by_path)
                if parts is self._events:
                    value += part.value @ weights
                gradient[term.params] += part.jacobian @ weights
                hessian[_block(term.params, term.params)] += part.curvature(weights)
        return Quadratic(float(value), gradient, hessian)


def _add_products(
    total: Floats,
    cross: Floats,
    parts: list[_Slopes],
    weights: Floats,
    crosses: Floats,
    others: list[_Slopes],
) -> None:
    """Add S diag(weights) S' to ``total``, and S crosses to ``cross``, where S sums the parts.

    The products of each part with each of the ``others`` are added too, both ways round.
    """
    if len(parts) > _FEW_PARTS:
        whole = np.zeros((len(total), len(weights)))
        for places, slopes in parts:
            whole[places] += slopes
        parts = [(slice(0, len(total)), whole)]
    # One array serves every part, so it stays in the cache.
    widest = max((len(slopes) for _, slopes in parts), default=0)
    rows = np.empty((1 + widest, len(weights)))
    rows[0] = crosses
    for j, (places, slopes) in enumerate(parts):
        weighted = np.multiply(slopes, weights, out=rows[1 : 1 + len(slopes)])
        within = inner_products(rows[: 1 + len(slopes)], slopes)
        cross[places] += within[0]
        total[_block(places, places)] += within[1:]
        for other_places, other in [*parts[:j], *others]:
            between = inner_products(weighted, other)
            total[_block(places, other_places)] += between
            total[_block(other_places, places)] += between.T


class Siblings:
    """The paths of each unit."""

    def __init__(self, unit: Floats) -> None:
        self._starts = Link(unit).starts
        #: Whether any unit has more than one path.
        self.several = self._starts is not None
        self.units = unit
        self._link: Link | None = None
        if self.several:
            self.units, inverse = np.unique(unit, return_inverse=True)
            self._link = Link(inverse)

    def spread(self, values: Floats) -> Floats:
        """Each path's copy of its unit's value, along the last axis."""
        return values if self._link is None else self._link.spread(values)

    def sum(self, values: Floats) -> Floats:
        """Each unit's sum over its paths, along the last axis."""
        return values if self._starts is None else np.add.reduceat(values, self._starts, axis=-1)

    def scatter(self, scores: Floats, share: Floats, weights: Floats) -> Floats:
        """The weighted covariance of the paths' scores within units. It overwrites them.

        The Hessian of a log of a sum is the mean of the terms' Hessians, plus this.
        """
        scores -= self.spread(self.sum(scores * share))
        return inner_products(scores * weights, scores)

    def mix(self, values: Floats) -> tuple[Floats, Floats]:
        """The logarithm of each unit's sum of exp(values), and each path's share of that sum."""
        if self._starts is None:
            return values, np.ones_like(values)
        peak = np.maximum.reduceat(values, self._starts, axis=-1)
        share = np.exp(values - self.spread(peak))
        mass = self.sum(share)
        share /= self.spread(mass)
        return peak + np.log(mass), share
