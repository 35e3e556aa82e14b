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
_FEW_PARTS = 5


class _Term(NamedTuple):
    """One transition's events or spells."""

    params: slice | Ints
    paths: Link
    evaluate: Evaluator


def square(places: slice | Ints) -> tuple[slice | Ints, ...]:
    """The block of a Hessian that belongs to these parameters."""
    return _block(places, places)


def _block(rows: slice | Ints, columns: slice | Ints) -> tuple[slice | Ints, ...]:
    plain = isinstance(rows, slice) or isinstance(columns, slice)
    return (rows, columns) if plain else np.ix_(rows, columns)  # type: ignore[arg-type]


class Terms:
    def __init__(self, paths: Paths, intensities: Sequence[Intensity]) -> None:
        self.count, self.log_weight = paths.count, paths.log_weight
        self.events: list[_Term] = []
        self.spells: list[_Term] = []
        for intensity, events, spells in zip(intensities, paths.events, paths.spells, strict=True):
            params = intensity.places
            if len(events.path):
                self.events.append(_Term(params, Link(events.path), intensity.at(*events[1:])))
            if len(spells.path):
                self.spells.append(_Term(params, Link(spells.path), intensity.over(*spells[1:])))
        self._paths = [spells.path for spells in paths.spells if len(spells.path)]

    @cached_property
    def rare(self) -> tuple[Ints, dict[int, Link]]:
        """Some terms have spells on few paths: those paths, and each such term's link to them."""
        terms = [j for j, own in enumerate(self._paths) if 2 * len(own) <= len(self.count)]
        touched = np.concatenate([np.empty(0, dtype=int), *(self._paths[j] for j in terms)])
        paths = np.flatnonzero(np.bincount(touched))
        return paths, {j: Link(np.searchsorted(paths, self._paths[j])) for j in terms}


class Evaluated:
    """Terms at one value of the parameters. Gradients are parameters x paths."""

    def __init__(self, terms: Terms, params: Floats) -> None:
        self._events = [(term, term.evaluate(params[term.params])) for term in terms.events]
        self._spells = [(term, term.evaluate(params[term.params])) for term in terms.spells]
        self._log_weight, self._shape = terms.log_weight, (len(params), len(terms.count))
        self._terms = terms
        #: A.
        self.cumulative = self._values(self._spells)

    def _values(self, parts: list[tuple[_Term, Derivatives]]) -> Floats:
        total = np.zeros(self._shape[1])
        for term, part in parts:
            term.paths.add(total, part.value)
        return total

    def _slopes(self, parts: list[tuple[_Term, Derivatives]]) -> Floats:
        total = np.zeros(self._shape)
        for term, part in parts:
            own = total[term.params]
            term.paths.add(own, part.jacobian)
            if not isinstance(term.params, slice):  # so that was a copy
                total[term.params] = own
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
        (size, count), (paths, links) = self._shape, self._terms.rare
        totals, common, rare = (np.zeros((size, size)), np.zeros(size)), [], []
        for j, (term, part) in enumerate(self._spells):
            if j in links:
                rare.append((term.params, links[j].totals(part.jacobian, len(paths))))
            else:
                common.append((term.params, term.paths.totals(part.jacobian, count)))
        _add_products(*totals, common, squares, crosses, [])
        if rare:
            others = [(places, slopes.take(paths, axis=1)) for places, slopes in common]
            _add_products(*totals, rare, squares[paths], crosses[paths], others)
        return totals

    def gradient(self, of_log_w: Floats, of_cumulative: Floats) -> Floats:
        """Of a weighted sum of log w and A."""
        gradient = np.zeros(self._shape[0])
        for parts, outer in ((self._events, of_log_w), (self._spells, of_cumulative)):
            for term, part in parts:
                gradient[term.params] += part.jacobian @ term.paths.spread(outer)
        return gradient

    def combine(self, of_log_w: Floats, of_cumulative: Floats) -> Quadratic:
        """The derivatives of a weighted sum of log w and A. The value is that of log w alone."""
        size = self._shape[0]
        value = 0.0 if self._log_weight is None else self._log_weight @ of_log_w
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for parts, outer in ((self._events, of_log_w), (self._spells, of_cumulative)):
            for term, part in parts:
                inner = term.paths.spread(outer)
                value += part.value @ inner if parts is self._events else 0.0
                gradient[term.params] += part.jacobian @ inner
                hessian[square(term.params)] += part.curvature(inner)
        return Quadratic(float(value), gradient, hessian)


def _add_products(
    total: Floats,
    cross: Floats,
    parts: list[_Slopes],
    weights: Floats,
    crosses: Floats,
    others: list[_Slopes],
) -> None:
    """Of each pair of the parts, and of each part with each of the others, both ways round."""
    if len(parts) > _FEW_PARTS:  # a product for each pair would take longer than the copying
        whole = np.zeros((len(total), len(weights)))
        for places, slopes in parts:
            whole[places] += slopes
        parts = [(slice(0, len(total)), whole)]
    # One array serves every part, so it stays in the cache.
    rows = np.empty((1 + max((len(own) for _, own in parts), default=0), len(weights)))
    rows[0] = crosses
    for j, (places, slopes) in enumerate(parts):
        weighted = np.multiply(slopes, weights, out=rows[1 : 1 + len(slopes)])
        own = inner_products(rows[: 1 + len(slopes)], slopes)
        cross[places] += own[0]
        total[square(places)] += own[1:]
        for theirs, other in [*parts[:j], *others]:
            between = inner_products(weighted, other)
            total[_block(places, theirs)] += between
            total[_block(theirs, places)] += between.T


class Siblings:
    """The paths of each unit."""

    def __init__(self, unit: Floats) -> None:
        self._starts = Link(unit).starts
        self.several = self._starts is not None
        self.units, inverse = np.unique(unit, return_inverse=True) if self.several else (unit, unit)
        self._link = Link(inverse) if self.several else None

    def spread(self, values: Floats) -> Floats:
        return values if self._link is None else self._link.spread(values)

    def sum(self, values: Floats) -> Floats:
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
