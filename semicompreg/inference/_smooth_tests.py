"""Tests of penalised effects, whose coefficients are far fewer in effect than in number."""

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats
from semicompreg.fitting._fit import Fit
from semicompreg.inference._wald import quadratic_form

#: An eigenvalue of a correlation matrix that is below this is 0 but for rounding.
_ROUNDING = 1e-13


def is_penalised(fit: Fit, rows: Floats) -> bool:
    return fit.estimate.prior is not None and bool(np.any(rows @ np.diag(fit.estimate.prior)))


def _axes(fit: Fit, rows: Floats) -> tuple[Floats, Floats] | None:
    """Combinations of these coefficients, and the prior's share in each one's precision.

    Those that the data determine best come first. None if any has no finite estimate, or if a
    constraint holds a combination of them, so that the data cannot speak of all.
    """
    assert fit.estimate.prior is not None
    if not (fit.estimate.converged and fit.estimate.estimable(rows).all()):
        return None
    variances = np.diag(rows @ fit.estimate.covariance @ rows.T)
    if not (variances > 0).all():
        return None
    rows = rows / np.sqrt(variances)[:, None]
    covariance = rows @ fit.estimate.covariance @ rows.T
    if np.linalg.eigvalsh(covariance)[0] < _ROUNDING:
        return None
    back = np.linalg.pinv(rows)
    precision = np.linalg.inv(covariance)
    shares, axes = eigh(back.T @ fit.estimate.prior @ back, precision)
    return axes.T @ precision @ rows, shares.clip(0, 1)


@blockwise()
def joint_test(fit: Fit, rows: Floats) -> tuple[float, float]:
    """The Wald statistic of the coefficients that the rows pick, and its degrees of freedom.

    With a penalty only as many combinations count as the curve has parameters in effect, as Wood
    (2013) proposes. The rest are kept near 0 whatever the data, and would only dilute the test.
    """
    if not is_penalised(fit, rows):
        return quadratic_form(rows @ fit.estimate.params, fit.jointly(rows)[0])
    axes_and_shares = _axes(fit, rows)
    if axes_and_shares is None:
        return np.nan, np.nan
    axes, shares = axes_and_shares
    df = float(np.sum(1 - shares**2))
    counts = np.clip([np.floor(df), np.floor(df) + 1], 1, len(axes)).astype(int)
    low, high = (
        quadratic_form(axes[:count] @ fit.estimate.params, fit.jointly(axes[:count])[0])[0]
        for count in counts
    )
    return low + (high - low) * (df % 1), df


@blockwise()
def _pvalue_linear(fit: Fit, penalised: Floats) -> float:
    """The p-value of the hypothesis that a smooth term is linear.

    It is from the gain in marginal likelihood over an infinite penalty, which is on a boundary.
    """
    axes_and_shares = _axes(fit, penalised)
    if axes_and_shares is None:
        return np.nan
    axes, shares = axes_and_shares
    statistic = quadratic_form(axes @ fit.estimate.params, fit.covariance_of(axes))[0]
    gain = statistic + np.log(np.maximum(shares, 1e-300)).sum()
    return fit.reference.joint_pvalue(gain, 1) / 2 if gain > 1e-3 else 1.0


def smooth_table(fit: Fit) -> pd.DataFrame:
    smooths = fit.estimate.smooths
    rows = {name: {"edf": edf, "penalty": value} for name, (value, edf) in smooths.items()}
    for transition in fit.spec.transitions:
        for term, columns in transition.design.smooth_terms.items():
            unit = fit.picking(transition.coefficient_names)
            whole, penalised = unit[transition.design.terms[term]], unit[columns]
            statistic, df = joint_test(fit, whole)
            rows[f"{transition.name}.{term}"] |= {
                "statistic": statistic,
                "df": df,
                "pvalue": fit.jointly(whole)[1].joint_pvalue(statistic, df),
                "pvalue_linear": _pvalue_linear(fit, penalised),
            }
    columns_shown = ["edf", "penalty", "statistic", "df", "pvalue", "pvalue_linear"]
    return pd.DataFrame(list(rows.values()), list(rows), columns_shown)
