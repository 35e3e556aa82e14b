"""Wald tests that are indifferent to units and to parameters on a boundary."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from semicompreg._util._exceptions import warn
from semicompreg._util._types import ArrayLike, Floats

#: Text such as "h1.sex = h2.sex", a matrix, or a matrix with its right-hand sides.
Hypotheses = ArrayLike | Mapping[str, float] | tuple[ArrayLike, ArrayLike]


class Hypothesis(NamedTuple):
    """``rows @ params == values``."""

    rows: Floats
    values: Floats


def pick_parameters(table: pd.DataFrame, cols: ArrayLike | None) -> pd.DataFrame:
    """The rows that statsmodels' ``cols=`` asks for, by name or by position."""
    if cols is None:
        return table
    cols = np.atleast_1d(cols)
    return table.loc[cols] if cols.dtype.kind in "UO" else table.iloc[cols]


def read_hypothesis(hypothesis: Any, names: list[str]) -> Hypothesis:
    """A linear hypothesis about these parameters, from any form that statsmodels takes."""
    known, given = names, hypothesis
    if hasattr(hypothesis, "columns") and set(hypothesis.columns) <= set(names):
        hypothesis = hypothesis.reindex(columns=names, fill_value=0.0)
    elif hasattr(hypothesis, "reindex") and set(hypothesis.index) <= set(names):
        hypothesis = hypothesis.reindex(names, fill_value=0.0)
    elif isinstance(hypothesis, Mapping):
        hypothesis = dict(hypothesis)
    elif isinstance(hypothesis, str | list | tuple):
        parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if all(isinstance(part, str) for part in parts):
            hypothesis = [_with_tokens(part, names) for part in parts]
            known = [_token(j) for j in range(len(names))]
    try:
        constraint = patsy.DesignInfo(known).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the hypothesis {given!r}: {getattr(error, 'message', error)}. The "
            f"parameters are {', '.join(names)}."
        ) from None
    return Hypothesis(constraint.coefs, constraint.constants.ravel())


def _token(position: int) -> str:
    return f"_{position}_parameter"


def _with_tokens(text: str, names: list[str]) -> str:
    """Each name, bare or in backticks, as a token in which patsy sees no sign or number."""
    spellings = {f"`{name}`": j for j, name in enumerate(names)}
    spellings |= {name: j for j, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    # A name that begins with a sign is an operator and another name where it follows an operand.
    pattern = rf"(?<![\w.`\])])(?:{longest_first})(?!\w)"
    return re.sub(pattern, lambda match: _token(spellings[match[0]]), text)


def quadratic_form(distance: Floats, covariance: Floats) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom.

    The rank is judged on the correlations. On the covariances, a coefficient of a variable in
    millions would pass for rounding error and drop out of the test.
    """
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(covariance))
        free = (sd != 0) | (np.abs(distance) > 1e-9)  # one that is fixed as tested adds nothing
        count = len(distance)
        distance, sd = distance[free], sd[free]
        correlation = covariance[np.ix_(free, free)] / np.outer(sd, sd)
    if not (free.any() and np.isfinite(correlation).all()):
        return np.nan, count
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
