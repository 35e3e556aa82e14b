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
_CELLS_IN_BLOCK = 200_000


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
        """The moments of the chosen ``rows``, each of which stands for its ``counts``.

        They are found block by block, so that no copy of the design is made.
        """
        if counts is not None and (counts == 1).all():
            counts = None
        size = max(_CELLS_IN_BLOCK // max(matrix.shape[1], 1), 10_000)
        parts = []
        for first in range(0, len(matrix), size):
            span = slice(first, first + size)
            block = matrix[span]
            weights = None if counts is None else counts[span]
            if rows is not None:
                block = block.compress(rows[span], axis=0)
                weights = None if weights is None else weights[rows[span]]
            if len(block):
                parts.append(cls._of_block(block, weights))
        return cls.merged(parts, matrix.shape[1])

    @classmethod
    def _of_block(cls, block: Floats, weights: Floats | None) -> "Moments":
        columns = np.array(block.T, order="C")
        if weights is None:
            total = len(block)
            centre = columns.mean(axis=1)
        else:
            total = int(weights.sum())
            centre = columns @ weights / total
        moments = cls(
            rows=total,
            centre=centre,
            lowest=columns.min(axis=1),
            highest=columns.max(axis=1),
            products=np.empty(0),
        )
        columns -= centre[:, None]
        columns /= moments.spread[:, None]
        weighted = columns if weights is None else columns * weights
        return moments._replace(products=weighted @ columns.T)

    @classmethod
    def merged(cls, parts: Sequence["Moments"], width: int) -> "Moments":
        """The moments of the rows of all the parts together."""
        parts = [part for part in parts if part.rows]
        if len(parts) == 1:
            return parts[0]
        products = np.zeros((width, width))
        if not parts:
            zeros = np.zeros(width)
            return cls(rows=0, centre=zeros, lowest=zeros, highest=zeros, products=products)
        counts = np.array([part.rows for part in parts])
        whole = cls(
            rows=int(counts.sum()),
            centre=counts / counts.sum() @ np.array([part.centre for part in parts]),
            lowest=np.min([part.lowest for part in parts], axis=0),
            highest=np.max([part.highest for part in parts], axis=0),
            products=products,
        )
        for part in parts:
            ratio = part.spread / whole.spread
            shift = (part.centre - whole.centre) / whole.spread
            products += part.products * np.outer(ratio, ratio) + part.rows * np.outer(shift, shift)
        return whole

    @property
    def reach(self) -> Floats:
        """How far from its centre each column goes."""
        return np.maximum(self.highest - self.centre, self.centre - self.lowest)

    @property
    def constant(self) -> Mask:
        return self.highest - self.lowest <= 2 * _CONSTANT * np.abs(self.centre)

    @property
    def spread(self) -> Floats:
        """A scale for each column that is never 0: its reach, or the size of a constant."""
        size = np.where(self.centre == 0, 1.0, np.abs(self.centre))
        return np.where(self.constant, size, self.reach)

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each column."""
        return self.spread * np.sqrt(np.diag(self.products) / max(self.rows, 1))

    def take(self, columns: Ints | Sequence[int]) -> "Moments":
        chosen = np.asarray(columns, dtype=int)
        return Moments(
            rows=self.rows,
            centre=self.centre[chosen],
            lowest=self.lowest[chosen],
            highest=self.highest[chosen],
            products=self.products[np.ix_(chosen, chosen)],
        )

    def about_zero(self) -> "Moments":
        """The moments of the rows together with their negatives, whose centre is 0."""
        mirrored = self._replace(centre=-self.centre, lowest=-self.highest, highest=-self.lowest)
        return Moments.merged([self, mirrored], len(self.centre))


def whiten(rows: Floats | Moments) -> Whitening:
    moments = rows if isinstance(rows, Moments) else Moments.of(rows)
    constant = moments.constant
    covariance = np.where(constant | constant[:, None], 0, moments.products / max(moments.rows, 1))
    covariance[constant, constant] = 1.0
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    null = variances < _COLLINEAR
    # The symmetric root keeps each new column as close as can be to the old one.
    rotation = (axes / np.sqrt(np.where(null, 1.0, variances))) @ axes.T
    collinear = np.linalg.norm(axes[:, null], axis=1) > 1e-4
    return Whitening(
        centre=moments.centre,
        rotation=rotation / (sd * moments.spread)[:, None],
        constant=constant,
        collinear=collinear,
    )


def whiten_unpenalised(moments: Moments, smooth_terms: Mapping[str, list[int]]) -> Whitening:
    """A whitening of the columns that are not penalised.

    Penalised columns are only centred and scaled, since the penalty tells them apart.
    """
    if not smooth_terms:
        return whiten(moments)
    size = len(moments.centre)
    penalised = [j for columns in smooth_terms.values() for j in columns]
    plain = np.setdiff1d(range(size), penalised)
    of_plain = whiten(moments.take(plain))
    rotation = np.zeros((size, size))
    rotation[np.ix_(plain, plain)] = of_plain.rotation
    for columns in smooth_terms.values():
        rotation[columns, columns] = 1 / (moments.deviations[columns].max() or 1.0)
    constant = np.zeros(size, dtype=bool)
    constant[plain] = of_plain.constant
    collinear = np.zeros(size, dtype=bool)
    collinear[plain] = of_plain.collinear
    return Whitening(moments.centre, rotation, constant=constant, collinear=collinear)


def refuse_dependent(
    moments: Moments, names: list[str], smooth_terms: Mapping[str, list[int]]
) -> None:
    overflowed = ~np.isfinite(moments.centre * moments.rows)
    if overflowed.any():
        raise DataError(f"{_list_names(names, overflowed)} is too large to compute. Rescale it.")
    whitening = whiten_unpenalised(moments, smooth_terms)
    problem = describe_dependence(whitening, names, np.ones(len(names), dtype=bool))
    if not problem:
        return
    message = (
        f"{problem} in the {counted(moments.rows, 'row')} used. The baseline hazard is the "
        "intercept, so no constant is needed. Remove one of the columns named; if they are "
        "powers or products of one variable, centre it; give cr() constraints='center'."
    )
    if smooth_terms:
        message += " s(x) includes the straight line, so it needs no x beside it."
    raise DataError(message)


def refuse_dependent_within(
    matrix: Floats, names: list[str], stratum: Ints, smooth_terms: Mapping[str, list[int]]
) -> None:
    """Refuse columns that are constant or collinear within strata, which each have an intercept."""
    _, first_rows = np.unique(stratum, return_index=True)
    first = matrix[first_rows][stratum]
    constant = (matrix == first).all(axis=0)
    if constant.any():
        raise DataError(
            f"{_list_names(names, constant)} is constant within each stratum, so the strata's "
            "baselines already hold its effect. Remove it, or remove it from strata()."
        )
    differences = np.subtract(matrix, first, out=first)
    collinear = whiten_unpenalised(Moments.of(differences), smooth_terms).collinear
    if collinear.any():
        raise DataError(
            f"{_list_names(names, collinear)} are collinear within each stratum, so the strata's "
            "baselines already hold part of their effects. Remove one, or change strata()."
        )


def describe_dependence(whitening: Whitening, names: list[str], among: Mask) -> str | None:
    """Name the columns that are constant or collinear, if any of ``among`` is."""
    constant = whitening.constant & among
    if constant.any():
        verb = "is" if constant.sum() == 1 else "are"
        return f"{_list_names(names, constant)} {verb} constant"
    if (whitening.collinear & among).any():
        return f"{_list_names(names, whitening.collinear)} are collinear"
    return None


def _list_names(names: list[str], which: Mask) -> str:
    picked = [name for name, chosen in zip(names, which, strict=True) if chosen]
    if len(picked) > 12:
        picked = [*picked[:12], "..."]
    return ", ".join(picked)
