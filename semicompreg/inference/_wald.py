"""Wald tests that are indifferent to units and to parameters on a boundary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import patsy
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from semicompreg._exceptions import warn
from semicompreg._types import Floats


class Hypothesis(NamedTuple):
    """``rows @ params == values``."""

    rows: Floats
    values: Floats


def read_hypothesis(hypothesis: Any, names: list[str]) -> Hypothesis:
    """Any form that statsmodels takes. patsy's parser matches whole names, whatever is in them."""
    if hasattr(hypothesis, "columns") and set(hypothesis.columns) <= set(names):
        hypothesis = hypothesis.reindex(columns=names, fill_value=0.0)
    elif hasattr(hypothesis, "reindex") and set(hypothesis.index) <= set(names):
        hypothesis = hypothesis.reindex(names, fill_value=0.0)
    elif isinstance(hypothesis, Mapping):
        hypothesis = dict(hypothesis)
    elif isinstance(hypothesis, str | list | tuple):
        parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if all(isinstance(part, str) for part in parts):
            hypothesis = [_unquote(part, names) for part in parts]
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis: {error}\nThe parameters are {', '.join(names)}."
        ) from None
    return Hypothesis(constraint.coefs, constraint.constants.ravel())


def _unquote(text: str, names: list[str]) -> str:
    """Remove the backticks that formulaic's users put around awkward names."""
    for name in names if "`" in text else []:
        text = text.replace(f"`{name}`", name)
    return text


def z_test(effect: Floats, values: Floats, covariance: Floats, df: float | None) -> ContrastResults:
    """One test for each effect. ``df`` asks for Student's t."""
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(covariance))
        statistic = (effect - values) / sd
    if df is not None:
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")


def quadratic_form(distance: Floats, covariance: Floats) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom.

    The rank is judged on the correlations. On the covariances, a coefficient of a variable in
    millions would pass for rounding error and drop out of the test.
    """
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(sd, sd)
    if not np.isfinite(correlation).all():
        return np.nan, len(distance)
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > 1e-14 * len(distance) * variances.max()
    if not kept.all():
        warn(
            f"The {len(distance)} constraints have a covariance of rank {kept.sum()}, which the "
            "test takes as its degrees of freedom. Some repeat others, or there are too few "
            "clusters.",
            ValueWarning,
        )
    return float(((distance / sd) @ axes[:, kept]) ** 2 @ (1 / variances[kept])), int(kept.sum())


def joint_test(statistic: Any, rank: int, df: float | None) -> ContrastResults:
    """``df`` asks for an F test."""
    if df is not None:
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)
    return ContrastResults(df_denom=rank, statistic=statistic, distribution="chi2")
