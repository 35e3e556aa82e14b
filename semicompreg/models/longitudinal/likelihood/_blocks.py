"""The sums over person-intervals, the penalty, and the constraints of the log link."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints, LogTerm, Mask, Quadratic
from semicompreg.hazards._base import no_curvature
from semicompreg.likelihood._engine import Block, Layout
from semicompreg.likelihood._mixture import MixtureBlock
from semicompreg.likelihood._paths import Link
from semicompreg.models.longitudinal._partition import PersonIntervals
from semicompreg.models.longitudinal.likelihood._cell import pair, single
from semicompreg.models.longitudinal.likelihood._submodel import LinearCoordinates
from semicompreg.optimize._constraints import Family, lowest

#: Person-intervals in a block. Each needs some fifty temporaries, which should stay in the cache.
_BLOCK = 6000
#: Under the log link, a probability stays this far below 1.
_MARGIN = 1e-9


class PartPredictor(NamedTuple):
    """One part's linear predictor: a baseline by interval, and covariates by record."""

    where: slice
    basis: Floats
    covariates: Floats

    def value(self, working: Floats, interval: Ints, record: Ints) -> Floats:
        trend, slopes = np.split(working[self.where], [self.basis.shape[1]])
        return (self.basis @ trend)[interval] + self.covariates.take(record, axis=0) @ slopes

    def rows(self, interval: Ints, record: Ints) -> Floats:
        return np.hstack([self.basis[interval], self.covariates[record]])


def predictors(coordinates: LinearCoordinates, matrices: list[Floats]) -> list[PartPredictor]:
    found = []
    for j, matrix in enumerate(matrices):
        centre, rotation = coordinates.parts[j].whitening[:2]
        whitened = (matrix - centre) @ rotation
        found.append(PartPredictor(coordinates.slices[j], coordinates.bases[j], whitened))
    return found


class IntervalBlock:
    """Person-intervals that all begin healthy, or all ill."""

    def __init__(
        self, rows: PersonIntervals, linear: list[PartPredictor], coordinates: LinearCoordinates
    ) -> None:
        self.units, self._rows, self._ill = Link(rows.subject), rows, bool(rows.ill[0])
        self._linear = linear[1:2] if self._ill else linear
        self._record = rows.design_rows(len(linear[0].covariates))
        self._links = [part.link.chance for part in coordinates.parts[:2]]
        size = len(rows.subject)
        #: Sums over the person-intervals of each interval.
        self._sums = sparse.csc_array(
            (np.ones(size), rows.interval, np.arange(size + 1)), (len(linear[0].basis), size)
        )

    def _term(self, working: Floats) -> LogTerm:
        rows, (illness, death) = self._rows, self._links
        values = [own.value(working, rows.interval, self._record) for own in self._linear]
        if self._ill:
            return single(death(values[0]), rows.death)
        return pair(illness(values[0]), death(values[1]), values[2], rows.illness, rows.death)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        term, sums, linear = self._term(params), self._sums, self._linear
        weights = weights * self._rows.weight
        gradient, hessian = np.zeros(len(params)), np.zeros((len(params), len(params)))
        covariates = [own.covariates.take(self._record, axis=0) for own in linear]
        for own, x, first in zip(linear, covariates, term.first, strict=True):
            first = weights * first
            gradient[own.where] = np.append((sums @ first) @ own.basis, first @ x)
        for (i, j), second in term.second.items():
            w, left, right = (weights * second)[:, None], linear[i], linear[j]
            weighted = w * covariates[j]
            other = weighted if i == j else w * covariates[i]
            top = left.basis.T @ np.hstack([(sums @ w) * right.basis, sums @ weighted])
            bottom = np.hstack([(sums @ other).T @ right.basis, covariates[i].T @ weighted])
            hessian[left.where, right.where] = block = np.vstack([top, bottom])
            hessian[right.where, left.where] = block.T
        return Quadratic(float(weights @ term.value), gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        term = self._term(params)
        scores = np.zeros((len(params), len(term.value)))
        for own, first in zip(self._linear, term.first, strict=True):
            scores[own.where] = own.rows(self._rows.interval, self._record).T * first
        return term.value * self._rows.weight, scores * self._rows.weight


class SumBlock:
    """The units of another block, each times a factor, as terms of their ``owner``."""

    def __init__(self, block: Block, owner: Ints, factor: Floats) -> None:
        self._block, self._factor, self.units = block, factor, Link(owner)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        return self._block.total(params, weights * self._factor)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = self._block.by_unit(params)
        return values * self._factor, scores * self._factor


def layout(
    rows: PersonIntervals,
    unseen: Floats,
    linear: list[PartPredictor],
    coordinates: LinearCoordinates,
) -> Layout:
    """Where a share of an interval is ``unseen``, the likelihood sums over the possible onsets."""

    def plain(known: PersonIntervals, chosen: Mask | bool = True) -> list[Block]:
        return [
            IntervalBlock(known.take(chunk), linear, coordinates)
            for own in (np.flatnonzero(~known.ill & chosen), np.flatnonzero(known.ill & chosen))
            if len(own)
            for chunk in np.array_split(own, -(-len(own) // _BLOCK))
        ]

    def blocks(keep: Mask | None) -> list[tuple[float, Block]]:
        kept = True if keep is None else keep[rows.subject]
        vague = np.flatnonzero((unseen > 0) & kept)
        made = plain(rows, (unseen == 0) & (rows.weight > 0) & kept)
        owner, factor, beginning, source = rows.take(vague).beginnings()
        lengths = np.bincount(beginning)
        block = (np.cumsum(lengths * (lengths + 1)) // (4 * _BLOCK))[beginning]
        for first, last in pairwise(np.flatnonzero(np.diff(block, prepend=-1, append=-1))):
            own, units = vague[source[first:last]], beginning[first:last]
            known = rows.take(own)._replace(subject=units, weight=np.ones(len(own)))
            unit, weight, courses = known.courses(unseen[own])
            mixture, which = MixtureBlock(plain(courses), unit, np.log(weight)), np.unique(units)
            made.append(SumBlock(mixture, owner[which], factor[which]))
        return [(1.0, own) for own in made]

    return blocks


def ceilings(
    rows: PersonIntervals,
    unseen: Floats,
    linear: list[PartPredictor],
    coordinates: LinearCoordinates,
) -> list[Family]:
    """For each log link, probabilities of at most 1.

    Only events need it, seen or possible: without one, the likelihood falls to 0 as the
    probability reaches 1.
    """
    families = []
    for own, part, event in zip(linear, coordinates.parts, ("illness", "death"), strict=False):
        if part.link_name == "log":
            possible = rows.take(unseen > 0).courses(unseen[unseen > 0])[2]
            possible = possible.take(~possible.ill) if event == "illness" else possible
            pairs = zip(rows.take(getattr(rows, event)).counted, possible, strict=True)
            at = PersonIntervals(*map(np.concatenate, pairs))
            record = at.design_rows(len(linear[0].covariates))
            tightest = partial(_highest, own._replace(where=slice(None)), at.interval, record)
            families.append(Family(f"{part.name} <= 1", own.where, tightest))
    return families


def _highest(linear: PartPredictor, interval: Ints, record: Ints, working: Floats) -> Evaluator:
    """In each interval, the rows with the highest probability here and nearby."""
    values = linear.value(working, interval, record)
    near, shown = values > min(values.max(), 0) - 1, [np.array([values.argmax()])]
    for k in np.unique(interval[near]):
        own = np.flatnonzero(near & (interval == k))
        shown.append(own[lowest(-values[own], linear.covariates[record[own]].T)])
    chosen = np.concatenate(shown)
    rows = np.unique(linear.rows(interval[chosen], record[chosen]), axis=0)
    return lambda x: Derivatives(-_MARGIN - rows @ x, -rows.T, no_curvature(len(x)))
