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
    """The test of a gain in log-likelihood.

    With theta = 0 among the restrictions, the null distribution is half chi2(df - 1) and half
    chi2(df).

    With clusters, the statistic is a sum of chi-squares weighted by the design ``effects``. It is
    divided by their mean, and the p-value allows for their spread (Rao and Scott 1984).
    """
    statistic = max(2 * float(gain), 0.0)
    spread = 1.0
    if effects is not None:
        statistic /= effects.mean()
        spread = float((effects**2).mean() / effects.mean() ** 2)

    def tail(count: float) -> float:
        if not count:
            return statistic == 0
        return reference.joint_pvalue(statistic / spread, count / spread)

    pvalue = (tail(df) + tail(df - 1)) / 2 if tests_frailty else tail(df)
    return LikelihoodRatioTest(float(statistic), float(pvalue), df)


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
    for j, (larger, smaller) in enumerate(zip(full, restricted, strict=True)):
        if not larger.baseline._contains(smaller.baseline):
            return (
                f"the baseline of {larger.name} ({smaller.baseline._describe()}) is no special "
                f"case of the full model's ({larger.baseline._describe()})"
            )
        if reason := _why_special_terms_differ(larger, smaller):
            return reason
        if matrices is None:
            inside = [name in larger.design.names for name in smaller.design.names]
        else:
            if _offsets_differ(larger, smaller, matrices[j]):
                return f"their offsets differ in {larger.name}"
            inside = _columns_spanned(larger, smaller, matrices[j])
        for name, contained in zip(smaller.design.names, inside, strict=True):
            if not contained:
                return f"the full model does not contain {smaller.name}.{name}"
    return None


def _offsets_differ(
    full: Transition, restricted: Transition, matrices: tuple[Floats, Floats]
) -> bool:
    """Whether the offsets differ by more than the full model's covariates can make up."""
    if restricted.offset is None and full.offset is None:
        return False
    full_matrix, restricted_matrix = matrices
    full_offset, restricted_offset = (
        full.offset_of(full_matrix),
        restricted.offset_of(restricted_matrix),
    )
    gap = np.subtract(
        0.0 if full_offset is None else full_offset,
        0.0 if restricted_offset is None else restricted_offset,
    )
    if not np.ptp(gap):
        return False
    static = full_matrix[:, : len(full.ratio_names) - len(full.timing.columns)]
    return not (static.size and spanned(static, gap[:, None])[0])


def _columns_spanned(
    full: Transition, restricted: Transition, matrices: tuple[Floats, Floats]
) -> list[bool]:
    """For each column of the restricted design, whether the full design spans it."""

    def split(transition: Transition, matrix: Floats) -> tuple[Floats, Floats]:
        design = matrix[:, : len(transition.design.names)]
        ratios, added = np.hsplit(design, [len(transition.ratio_names)])
        # Additive effects have no intercept, and mirrored columns are unchanged by centring.
        return ratios, np.vstack([added, -added])

    full_ratios, full_added = split(full, matrices[0])
    restricted_ratios, restricted_added = split(restricted, matrices[1])
    return spanned(full_ratios, restricted_ratios) + spanned(full_added, restricted_added)


def _why_special_terms_differ(big: Transition, small: Transition) -> str | None:
    """How the strata, shared baselines or ``tv()`` terms fail to nest, if they do."""
    has_special = big.strata or small.strata or (big.offset, small.offset) != (None, None)
    if big.is_accelerated != small.is_accelerated and has_special:
        return f"strata and offsets act on the time in one model's {big.name}, and not in both"
    if small.strata and list(big.strata) != list(small.strata):
        return f"their strata differ in {big.name}"
    if big.has_jumps and (bool(big.strata), big.source) != (bool(small.strata), small.source):
        return f"the partial likelihoods of {big.name} have other risk sets"
    if big.source not in (None, small.source):
        return f"only the full model has the baseline of {big.name} proportional to another"
    big_effects = dict(zip(big.design.timed, big.timing.terms, strict=True))
    for term, effect in zip(small.design.timed, small.timing.terms, strict=True):
        other = big_effects.get(term)
        kinds = ("log", "spline") if effect.kind == "log" else (effect.kind,)
        if not (other and other.kind in kinds and among(effect.points, other.points)):  # type: ignore[arg-type]
            return f"the full model does not contain tv({term}) as {small.name} has it"
    return None


def spanned(big: Floats, small: Floats) -> list[bool]:
    """For each column of ``small``, whether those of ``big`` and a constant span it."""
    centre, rotation = whiten(big)[:2]
    basis, _ = np.linalg.qr((big - centre) @ rotation)
    small = small - small.mean(axis=0)
    residual = small - basis @ (basis.T @ small)
    return list(np.linalg.norm(residual, axis=0) <= 1e-7 * np.linalg.norm(small, axis=0))


def paired_designs(full: Sample | None, small: Sample | None) -> list[tuple[Floats, Floats]] | None:
    """Each transition's two matrices, row for row; None if the rows are gone or do not pair."""
    if full is None or small is None:
        return None
    if small.index.is_unique and not full.index.equals(small.index):
        order = small.index.get_indexer(full.index)
    else:
        order = np.arange(len(small.index))
    if not np.array_equal(full.histories.as_array(), small.histories.as_array()[order]):
        return None
    pairs = []
    for full_part, small_part in zip(full.parts, small.parts, strict=True):
        full_matrix, small_matrix = full_part.matrix, small_part.matrix[order]
        known = ~lacking(np.hstack([full_matrix, small_matrix]))
        pairs.append((full_matrix[known], small_matrix[known]))
    return pairs
