"""The hazards at the events of some paths, and over their spells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._types import Derivatives, Evaluator, Floats, Ints, Quadratic
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Link, Paths


class _Term(NamedTuple):
    """One transition's events or spells."""

    params: slice | Ints
    paths: Link
    evaluate: Evaluator


def square(places: slice | Ints) -> tuple[slice | Ints, ...]:
    """The block of a Hessian that belongs to these parameters."""
    return (places, places) if isinstance(places, slice) else np.ix_(places, places)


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


class Evaluated:
    """Terms at one value of the parameters. Gradients are parameters x paths."""

    def __init__(self, terms: Terms, params: Floats) -> None:
        self._events = [(term, term.evaluate(params[term.params])) for term in terms.events]
        self._spells = [(term, term.evaluate(params[term.params])) for term in terms.spells]
        self._log_weight, self._shape = terms.log_weight, (len(params), len(terms.count))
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
        scores *= np.sqrt(weights)
        return scores @ scores.T

    def mix(self, values: Floats) -> tuple[Floats, Floats]:
        """The logarithm of each unit's sum of exp(values), and each path's share of that sum."""
        if self._starts is None:
            return values, np.ones_like(values)
        peak = np.maximum.reduceat(values, self._starts, axis=-1)
        share = np.exp(values - self.spread(peak))
        mass = self.sum(share)
        share /= self.spread(mass)
        return peak + np.log(mass), share
