"""Likelihood-ratio tests, and the check that two models can be compared by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._reference import Reference
from semicompreg._util._types import Floats
from semicompreg.data.formula._rank import whiten
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._estimate import Estimate
from semicompreg.hazards._knots import among
from semicompreg.likelihood._transition import Transition
from semicompreg.reporting._notebook import as_html


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the number of parameters tested."""

    statistic: float
    pvalue: float
    df: float

    def _repr_html_(self) -> str:
        return as_html("Likelihood-ratio test", pd.DataFrame([self._asdict()], index=[""]))


def likelihood_ratio(
    gain: float,
    df: float,
    tests_frailty: bool,
    effects: Floats | None = None,
    reference: Reference = Reference(),  # noqa: B008 (it is frozen)
) -> LikelihoodRatioTest:
    """With theta = 0 among the restrictions, the law is half chi2(df - 1) and half chi2(df).

    With clusters, the statistic is a sum of chi-squares weighted by the design ``effects``. It is
    divided by their mean, and the p-value allows for their spread (Rao and Scott 1984).
    """
    statistic, spread = max(2 * float(gain), 0.0), 1.0
    if effects is not None:
        statistic /= effects.mean()
        spread = float((effects**2).mean() / effects.mean() ** 2)

    def tail(count: float) -> float:
        if not count:
            return statistic == 0
        return reference.joint_pvalue(statistic / spread, count / spread)

    pvalue = (tail(df) + tail(df - 1)) / 2 if tests_frailty else tail(df)
    return LikelihoodRatioTest(statistic, float(pvalue), df)


def design_effects(rows: Floats, estimate: Estimate, robust: Floats) -> Floats:
    """The ratios of robust to model variance, along the axes of these combinations.

    Where none of them has a standard error, the mean ratio of all the parameters stands in.
    """
    usable = rows[estimate.estimable(rows)]
    if not len(usable):
        return design_effects(np.eye(len(robust)), estimate, robust).mean(keepdims=True)
    usable = usable / np.sqrt(np.diag(usable @ estimate.covariance @ usable.T))[:, None]
    variances, axes = np.linalg.eigh(usable @ estimate.covariance @ usable.T)
    kept = variances > 1e-12 * variances.max()
    root = (axes[:, kept] / np.sqrt(variances[kept])).T @ usable
    return np.linalg.eigvalsh(root @ robust @ root.T)


def why_not_nested(
    full: Sequence[Transition],
    restricted: Sequence[Transition],
    matrices: Sequence[tuple[Floats, Floats]] | None,
) -> str | None:
    """What the restricted model has that the full one lacks.

    Covariates are compared by their ``matrices`` where the data are at hand, and else by name.
    """
    for j, (big, small) in enumerate(zip(full, restricted, strict=True)):
        if not big.baseline._contains(small.baseline):
            return (
                f"the baseline of {big.name} ({small.baseline._describe()}) is no special case of "
                f"the full model's ({big.baseline._describe()})"
            )
        if reason := _why_not_as_special(big, small):
            return reason
        names, inside = small.design.names, [n in big.design.names for n in small.design.names]
        if matrices is not None:
            if small.offset is not None or big.offset is not None:
                pair = [t.offset_of(m) for m, t in zip(matrices[j], (big, small), strict=True)]
                larger, smaller = (0.0 if own is None else own for own in pair)
                gap = np.subtract(larger, smaller)
                static = matrices[j][0][:, : len(big.ratio_names) - len(big.timing.columns)]
                if np.ptp(gap) and not (static.size and spanned(static, gap[:, None])[0]):
                    return f"their offsets differ in {big.name}"
            (product, added), (own_product, own_added) = (
                np.hsplit(matrix[:, : len(t.design.names)], [len(t.ratio_names)])
                for matrix, t in zip(matrices[j], (big, small), strict=True)
            )
            mirrored = (np.vstack([columns, -columns]) for columns in (added, own_added))
            inside = spanned(product, own_product) + spanned(*mirrored)
        for name, contained in zip(names, inside, strict=True):
            if not contained:
                return f"the full model does not contain {small.name}.{name}"
    return None


def _why_not_as_special(big: Transition, small: Transition) -> str | None:
    if small.strata and list(big.strata) != list(small.strata):
        return f"their strata differ in {big.name}"
    if big.has_jumps and (bool(big.strata), big.source) != (bool(small.strata), small.source):
        return f"the partial likelihoods of {big.name} have other risk sets"
    if big.source not in (None, small.source):
        return f"only the full model has the baseline of {big.name} proportional to another"
    others = dict(zip(big.design.timed, big.timing.terms, strict=True))
    for term, own in zip(small.design.timed, small.timing.terms, strict=True):
        other, kinds = others.get(term), ("log", "spline") if own.kind == "log" else (own.kind,)
        if not (other and other.kind in kinds and among(own.points, other.points)):  # type: ignore[arg-type]
            return f"the full model does not contain tv({term}) as {small.name} has it"
    return None


def spanned(big: Floats, small: Floats) -> list[bool]:
    centre, rotation = whiten(big)[:2]
    basis, _ = np.linalg.qr((big - centre) @ rotation)
    small = small - small.mean(axis=0)
    residual = small - basis @ (basis.T @ small)
    return list(np.linalg.norm(residual, axis=0) <= 1e-7 * np.linalg.norm(small, axis=0))


def paired_designs(full: Sample | None, small: Sample | None) -> list[tuple[Floats, Floats]] | None:
    """Each transition's two matrices, row for row; None if the rows are gone or do not pair."""
    if full is None or small is None:
        return None
    mine, theirs = full.index, small.index
    paired = theirs.is_unique and not mine.equals(theirs)
    order = theirs.get_indexer(mine) if paired else np.arange(len(theirs))
    if not np.array_equal(full.histories.as_array(), small.histories.as_array()[order]):
        return None
    pairs = [(a.matrix, b.matrix[order]) for a, b in zip(full.parts, small.parts, strict=True)]
    known = [~lacking(np.hstack(pair)) for pair in pairs]
    return [(a[own], b[own]) for (a, b), own in zip(pairs, known, strict=True)]
