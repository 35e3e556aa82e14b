"""Finding constant and collinear columns, and making a design orthonormal."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import counted

#: Columns are collinear if a unit combination of them, standardised, has less variance.
_COLLINEAR = 1e-12
#: A column is constant if its spread is below this share of its size.
_CONSTANT = 1e-13
_CELLS = 200_000


class Whitening(NamedTuple):
    """``(x - centre) @ rotation`` has uncorrelated columns of variance 1, or of 0."""

    centre: Floats
    rotation: Floats
    constant: Mask
    collinear: Mask


class Moments(NamedTuple):
    """All that scaling a design, and finding its rank, need of its rows."""

    rows: int
    centre: Floats
    lowest: Floats
    highest: Floats
    #: Products about the centre, with each column over its ``spread`` so that none overflows.
    products: Floats

    @classmethod
    def of(
        cls, matrix: Floats, rows: Mask | None = None, counts: Floats | None = None
    ) -> "Moments":
        """Block by block, so that no copy of the design is made. A row may stand for several."""
        parts, size = [], max(_CELLS // max(matrix.shape[1], 1), 10_000)
        counts = None if counts is None or (counts == 1).all() else counts
        for first in range(0, len(matrix), size):
            own = slice(first, first + size)
            block = matrix[own] if rows is None else matrix[own].compress(rows[own], axis=0)
            if not len(block):
                continue
            weights = None if counts is None else counts[own][... if rows is None else rows[own]]
            columns = np.array(block.T, order="C")
            total = len(block) if weights is None else int(weights.sum())
            centre = columns.mean(axis=1) if weights is None else columns @ weights / total
            part = cls(total, centre, columns.min(axis=1), columns.max(axis=1), np.empty(0))
            columns -= centre[:, None]
            columns /= part.spread[:, None]
            weighted = columns if weights is None else columns * weights
            parts.append(part._replace(products=weighted @ columns.T))
        return cls.merged(parts, matrix.shape[1])

    @classmethod
    def merged(cls, parts: Sequence["Moments"], width: int) -> "Moments":
        parts = [own for own in parts if own.rows]
        if len(parts) < 2:
            none = np.zeros(width)
            return parts[0] if parts else cls(0, none, none, none, np.outer(none, none))
        counts, centres, lows, highs, _ = (np.array(own) for own in zip(*parts, strict=True))
        centre, products = counts / counts.sum() @ centres, np.zeros((width, width))
        whole = cls(int(counts.sum()), centre, lows.min(axis=0), highs.max(axis=0), products)
        for own in parts:
            ratio, shift = own.spread / whole.spread, (own.centre - centre) / whole.spread
            products += own.products * np.outer(ratio, ratio) + own.rows * np.outer(shift, shift)
        return whole

    @property
    def reach(self) -> Floats:
        return np.maximum(self.highest - self.centre, self.centre - self.lowest)

    @property
    def constant(self) -> Mask:
        return self.highest - self.lowest <= 2 * _CONSTANT * np.abs(self.centre)

    @property
    def spread(self) -> Floats:
        size = np.where(self.centre == 0, 1.0, np.abs(self.centre))
        return np.where(self.constant, size, self.reach)

    @property
    def deviations(self) -> Floats:
        return self.spread * np.sqrt(np.diag(self.products) / max(self.rows, 1))

    def take(self, columns: Ints | Sequence[int]) -> "Moments":
        own = np.asarray(columns, dtype=int)
        ends = self.lowest[own], self.highest[own]
        return Moments(self.rows, self.centre[own], *ends, self.products[np.ix_(own, own)])

    def about_zero(self) -> "Moments":
        """Those of the rows and of their negatives."""
        mirrored = Moments(self.rows, -self.centre, -self.highest, -self.lowest, self.products)
        return Moments.merged([self, mirrored], len(self.centre))


def whiten(rows: Floats | Moments) -> Whitening:
    moments = rows if isinstance(rows, Moments) else Moments.of(rows)
    centre, constant, spread = moments.centre, moments.constant, moments.spread
    covariance = np.where(constant | constant[:, None], 0, moments.products / max(moments.rows, 1))
    covariance[constant, constant] = 1.0
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    null = variances < _COLLINEAR
    # The symmetric root keeps each new column as close as can be to the old one.
    rotation = (axes / np.sqrt(np.where(null, 1.0, variances))) @ axes.T
    collinear = np.linalg.norm(axes[:, null], axis=1) > 1e-4
    return Whitening(centre, rotation / (sd * spread)[:, None], constant, collinear)


def whiten_beside(moments: Moments, smooth_terms: Mapping[str, list[int]]) -> Whitening:
    """Penalised columns are only centred and scaled, since the penalty tells them apart."""
    if not smooth_terms:
        return whiten(moments)
    size = len(moments.centre)
    plain = np.setdiff1d(range(size), [j for own in smooth_terms.values() for j in own])
    own = whiten(moments.take(plain))
    rotation, flags = np.zeros((size, size)), np.zeros((2, size), dtype=bool)
    rotation[np.ix_(plain, plain)], flags[:, plain] = own.rotation, own[2:]
    for columns in smooth_terms.values():
        rotation[columns, columns] = 1 / (moments.deviations[columns].max() or 1.0)
    return Whitening(moments.centre, rotation, *flags)


def refuse_dependent(
    moments: Moments, names: list[str], smooth_terms: Mapping[str, list[int]]
) -> None:
    overflowed = ~np.isfinite(moments.centre * moments.rows)
    if overflowed.any():
        raise DataError(f"{_pick(names, overflowed)} is too large to compute. Rescale it.")
    whitening = whiten_beside(moments, smooth_terms)
    problem = describe_dependence(whitening, names, np.ones(len(names), dtype=bool))
    if problem:
        raise DataError(
            f"{problem} in the {counted(moments.rows, 'row')} used. The baseline hazard is the "
            "intercept, so no constant is needed. Remove one of the columns named; if they are "
            "powers or products of one variable, centre it; give cr() constraints='center'."
            + " s(x) includes the straight line, so it needs no x beside it."
            * bool(smooth_terms)
        )


def refuse_dependent_within(
    matrix: Floats, names: list[str], stratum: Ints, smooth_terms: Mapping[str, list[int]]
) -> None:
    """Each stratum has its own intercept, so only differences within it count."""
    first = matrix[np.unique(stratum, return_index=True)[1]][stratum]
    constant = (matrix == first).all(axis=0)
    if constant.any():
        raise DataError(
            f"{_pick(names, constant)} is constant within each stratum, so the strata's baselines "
            "already hold its effect. Remove it, or remove it from strata()."
        )
    differences = np.subtract(matrix, first, out=first)
    collinear = whiten_beside(Moments.of(differences), smooth_terms).collinear
    if collinear.any():
        raise DataError(
            f"{_pick(names, collinear)} are collinear within each stratum, so the strata's "
            "baselines already hold part of their effects. Remove one, or change strata()."
        )


def describe_dependence(whitening: Whitening, names: list[str], among: Mask) -> str | None:
    """Name the columns that are constant or collinear, if any of ``among`` is."""
    if (which := whitening.constant & among).any():
        return f"{_pick(names, which)} {'is' if which.sum() == 1 else 'are'} constant"
    if (whitening.collinear & among).any():
        return f"{_pick(names, whitening.collinear)} are collinear"
    return None


def _pick(names: list[str], which: Mask) -> str:
    picked = [name for name, chosen in zip(names, which, strict=True) if chosen]
    return ", ".join(picked[:12] + ["..."] * (len(picked) > 12))
