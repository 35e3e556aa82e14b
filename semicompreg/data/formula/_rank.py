"""Finding constant and collinear columns, and making a design orthonormal."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from semicompreg._exceptions import DataError
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import counted

#: Columns are collinear if a unit combination of them, standardised, has less variance.
_COLLINEAR = 1e-12
#: A column is constant if its spread is below this share of its size.
_CONSTANT = 1e-13


class Whitening(NamedTuple):
    """``(x - centre) @ rotation`` has uncorrelated columns of variance 1, or of 0."""

    centre: Floats
    rotation: Floats
    constant: Mask
    collinear: Mask


def whiten(matrix: Floats) -> Whitening:
    columns = np.array(matrix.T, order="C")
    centre = columns.mean(axis=1)
    columns -= centre[:, None]
    spread = np.abs(columns).max(axis=1, initial=0.0)
    constant = spread <= _CONSTANT * np.abs(centre)
    spread[constant] = np.where(centre == 0, 1.0, np.abs(centre))[constant]
    columns /= spread[:, None]
    columns[constant] = 0.0
    covariance = columns @ columns.T / len(matrix)
    covariance[constant, constant] = 1.0
    sd = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    null = variances < _COLLINEAR
    # The symmetric root keeps each new column as close as can be to the old one.
    rotation = (axes / np.sqrt(np.where(null, 1.0, variances))) @ axes.T
    collinear = np.linalg.norm(axes[:, null], axis=1) > 1e-4
    return Whitening(centre, rotation / (sd * spread)[:, None], constant, collinear)


def whiten_beside(matrix: Floats, smooth_terms: Mapping[str, list[int]]) -> Whitening:
    """Penalised columns are only centred and scaled, since the penalty tells them apart."""
    plain = np.setdiff1d(range(matrix.shape[1]), [j for own in smooth_terms.values() for j in own])
    if len(plain) == matrix.shape[1]:
        return whiten(matrix)
    own, size = whiten(matrix[:, plain]), matrix.shape[1]
    rotation, flags = np.zeros((size, size)), np.zeros((2, size), dtype=bool)
    rotation[np.ix_(plain, plain)], flags[:, plain] = own.rotation, own[2:]
    for columns in smooth_terms.values():
        rotation[columns, columns] = 1 / (matrix[:, columns].std(axis=0).max() or 1.0)
    return Whitening(matrix.mean(axis=0), rotation, *flags)


def refuse_dependent(
    matrix: Floats, names: list[str], smooth_terms: Mapping[str, list[int]]
) -> None:
    overflowed = ~np.isfinite(matrix.sum(axis=0))
    if overflowed.any():
        raise DataError(f"{_pick(names, overflowed)} is too large to compute. Rescale it.")
    whitening = whiten_beside(matrix, smooth_terms)
    problem = describe_dependence(whitening, names, np.ones(len(names), dtype=bool))
    if problem:
        raise DataError(
            f"{problem} in the {counted(len(matrix), 'row')} used. The baseline hazard is the "
            "intercept, so no constant is needed. Remove one of the columns named; if they are "
            "powers or products of one variable, centre it; give cr() constraints='center'."
            + " s(x) includes the straight line, so it needs no x beside it."
            * bool(smooth_terms)
        )


def refuse_constant_within(matrix: Floats, names: list[str], stratum: Ints) -> None:
    """Each stratum has its own intercept."""
    first = matrix[np.unique(stratum, return_index=True)[1]][stratum]
    constant = (matrix == first).all(axis=0)
    if constant.any():
        raise DataError(
            f"{_pick(names, constant)} is constant within each stratum, so the strata's baselines "
            "already hold its effect. Remove it, or remove it from strata()."
        )


def describe_dependence(whitening: Whitening, names: list[str], among: Mask) -> str | None:
    """Name the columns that are constant or collinear, if any of ``among`` is."""
    if (whitening.constant & among).any():
        which = whitening.constant & among
        return f"{_pick(names, which)} {'is' if which.sum() == 1 else 'are'} constant"
    if (whitening.collinear & among).any():
        return f"{_pick(names, whitening.collinear)} are collinear"
    return None


def _pick(names: list[str], which: Mask) -> str:
    picked = [name for name, chosen in zip(names, which, strict=True) if chosen]
    return ", ".join(picked[:12] + ["..."] * (len(picked) > 12))
