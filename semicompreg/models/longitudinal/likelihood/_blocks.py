"""The sums over person-intervals, the penalty, and the constraints of the log link."""

import math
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
    """Each part's linear predictor, with its design in working coordinates."""
    linear = []
    for j, matrix in enumerate(matrices):
        whitening = coordinates.parts[j].whitening
        whitened = (matrix - whitening.centre) @ whitening.rotation
        linear.append(PartPredictor(coordinates.slices[j], coordinates.bases[j], whitened))
    return linear


class IntervalBlock:
    """Person-intervals that all begin healthy, or all ill."""

    def __init__(
        self, rows: PersonIntervals, linear: list[PartPredictor], coordinates: LinearCoordinates
    ) -> None:
        self.units = Link(rows.subject)
        self._rows = rows
        self._ill = bool(rows.ill[0])
        # The ill can only die, so they need only that part.
        self._linear = [linear[1]] if self._ill else linear
        self._record = rows.design_rows(len(linear[0].covariates))
        self._dependences = [part.link.chance for part in coordinates.parts[:2]]
        size = len(rows.subject)
        #: Sums over the person-intervals of each interval.
        self._sums = sparse.csc_array(
            (np.ones(size), rows.interval, np.arange(size + 1)), (len(linear[0].basis), size)
        )

    def _term(self, working: Floats) -> LogTerm:
        """Each person-interval's log-probability, with its derivatives in the linear predictors."""
        rows = self._rows
        illness, death = self._dependences
        values = [part.value(working, rows.interval, self._record) for part in self._linear]
        if self._ill:
            return single(death(values[0]), rows.death)
        return pair(
            illness(values[0]),
            death(values[1]),
            log_odds=values[2],
            fell_ill=rows.illness,
            died=rows.death,
        )

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        term = self._term(params)
        sums = self._sums
        linear = self._linear
        weights = weights * self._rows.weight
        gradient = np.zeros(len(params))
        hessian = np.zeros((len(params), len(params)))
        covariates = [part.covariates.take(self._record, axis=0) for part in linear]
        for part, design, first in zip(linear, covariates, term.first, strict=True):
            first = weights * first
            gradient[part.where] = np.append((sums @ first) @ part.basis, first @ design)
        # A baseline is constant within an interval, so its terms are first summed by interval.
        for (i, j), second in term.second.items():
            left, right = linear[i], linear[j]
            curvature = (weights * second)[:, None]
            weighted_right = curvature * covariates[j]
            weighted_left = weighted_right if i == j else curvature * covariates[i]
            baseline_rows = left.basis.T @ np.hstack(
                [(sums @ curvature) * right.basis, sums @ weighted_right]
            )
            covariate_rows = np.hstack(
                [(sums @ weighted_left).T @ right.basis, covariates[i].T @ weighted_right]
            )
            block = np.vstack([baseline_rows, covariate_rows])
            hessian[left.where, right.where] = block
            hessian[right.where, left.where] = block.T
        return Quadratic(float(weights @ term.value), gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        term = self._term(params)
        scores = np.zeros((len(params), len(term.value)))
        for part, first in zip(self._linear, term.first, strict=True):
            scores[part.where] = part.rows(self._rows.interval, self._record).T * first
        return term.value * self._rows.weight, scores * self._rows.weight


class SumBlock:
    """The units of another block, each times a factor, as terms of their ``owner``."""

    def __init__(self, block: Block, owner: Ints, factor: Floats) -> None:
        self.units = Link(owner)
        self._block = block
        self._factor = factor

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
    """A function that gives the blocks of the likelihood, for all subjects or for some.

    Where a share of an interval is ``unseen``, the likelihood sums over the possible onsets.
    """

    def interval_blocks(known: PersonIntervals, chosen: Mask | bool = True) -> list[Block]:
        """Blocks of the chosen person-intervals: first the healthy, and then the ill."""
        blocks: list[Block] = []
        for in_state in (~known.ill, known.ill):
            positions = np.flatnonzero(in_state & chosen)
            if len(positions):
                for chunk in np.array_split(positions, math.ceil(len(positions) / _BLOCK)):
                    blocks.append(IntervalBlock(known.take(chunk), linear, coordinates))
        return blocks

    def mixture_blocks(vague: Ints) -> list[Block]:
        """Blocks that sum over the onsets that could have gone unseen in these rows."""
        owner, factor, beginning, source = rows.take(vague).beginnings()
        # A beginning of n intervals has n + 1 courses, and so n (n + 1) person-intervals.
        lengths = np.bincount(beginning)
        block_of_row = (np.cumsum(lengths * (lengths + 1)) // (4 * _BLOCK))[beginning]
        blocks: list[Block] = []
        for first, last in pairwise(np.flatnonzero(np.diff(block_of_row, prepend=-1, append=-1))):
            positions = vague[source[first:last]]
            units = beginning[first:last]
            known = rows.take(positions)._replace(subject=units, weight=np.ones(len(positions)))
            unit, weight, courses = known.courses(unseen[positions])
            mixture = MixtureBlock(interval_blocks(courses), unit, np.log(weight))
            distinct = np.unique(units)
            blocks.append(SumBlock(mixture, owner[distinct], factor[distinct]))
        return blocks

    def all_blocks(keep: Mask | None) -> list[tuple[float, Block]]:
        kept = True if keep is None else keep[rows.subject]
        blocks = interval_blocks(rows, (unseen == 0) & (rows.weight > 0) & kept)
        blocks += mixture_blocks(np.flatnonzero((unseen > 0) & kept))
        return [(1.0, block) for block in blocks]

    return all_blocks


def ceilings(
    rows: PersonIntervals,
    unseen: Floats,
    linear: list[PartPredictor],
    coordinates: LinearCoordinates,
) -> list[Family]:
    """For each log link, the constraints that keep its probabilities at most 1.

    Only events need it, seen or possible: without one, the likelihood falls to 0 as the
    probability reaches 1.
    """
    families = []
    for predictor, part, event in zip(
        linear, coordinates.parts, ("illness", "death"), strict=False
    ):
        if part.link_name != "log":
            continue
        _, _, possible = rows.take(unseen > 0).courses(unseen[unseen > 0])
        if event == "illness":
            possible = possible.take(~possible.ill)
        observed = rows.take(getattr(rows, event)).counted
        events = PersonIntervals(*map(np.concatenate, zip(observed, possible, strict=True)))
        record = events.design_rows(len(linear[0].covariates))
        # A family of constraints is given only its own part's parameters.
        alone = predictor._replace(where=slice(None))
        tightest = partial(_tightest_ceilings, alone, events.interval, record)
        families.append(Family(f"{part.name} <= 1", predictor.where, tightest))
    return families


def _tightest_ceilings(
    linear: PartPredictor, interval: Ints, record: Ints, working: Floats
) -> Evaluator:
    """The constraints on each interval's rows of highest probability, at and near ``working``."""
    values = linear.value(working, interval, record)
    near = values > min(values.max(), 0) - 1
    highest = [np.array([values.argmax()])]
    for k in np.unique(interval[near]):
        candidates = np.flatnonzero(near & (interval == k))
        covariates = linear.covariates[record[candidates]]
        highest.append(candidates[lowest(-values[candidates], covariates.T)])
    chosen = np.concatenate(highest)
    rows = np.unique(linear.rows(interval[chosen], record[chosen]), axis=0)
    return lambda x: Derivatives(-_MARGIN - rows @ x, -rows.T, no_curvature(len(x)))
