"""Covariances, intervals and Wald tests, as methods that several kinds of results share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from semicompreg._util._types import ArrayLike
from semicompreg.base._shell import AnyShell
from semicompreg.fitting._fit import Fit
from semicompreg.inference import _wald_tests
from semicompreg.inference._wald import Hypotheses, pick_parameters


class _HasFit(Protocol):
    @property
    def _fit(self) -> Fit: ...


def _using_t(fit: Fit, use_t: bool | None) -> Fit:
    return fit if use_t is None else replace(fit, use_t=use_t)


def cov_params(
    self: _HasFit,
    r_matrix: ArrayLike | None = None,
    column: ArrayLike | None = None,
    scale: float | None = None,
    cov_p: ArrayLike | None = None,
    other: ArrayLike | None = None,
) -> pd.DataFrame:
    """The covariance of the estimates, or of the combinations in the rows of ``r_matrix``.

    The arguments are those of statsmodels, and ``column`` also takes names.
    """
    if r_matrix is None and other is not None:
        raise ValueError("other can only be given with r_matrix.")
    if r_matrix is not None and column is not None:
        raise ValueError("Give r_matrix or column, not both.")
    factor = 1.0 if scale is None else scale
    if r_matrix is not None:
        rows = np.asarray(r_matrix, float)
        others = rows if other is None else np.asarray(other, float)
        result = self._fit.covariance_of(np.atleast_2d(rows), np.atleast_2d(others), cov_p)
        return factor * result.reshape(rows.shape[:-1] + others.shape[:-1])
    matrix = self._fit.covariance.matrix if cov_p is None else self._fit.in_order(cov_p)
    frame = factor * self._fit.labelled(matrix)
    if column is None:
        return frame
    if np.asarray(column).dtype.kind in "UO":
        return frame.loc[column, column]
    return frame.iloc[column, column]


def conf_int(self: AnyShell, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
    """The intervals, in columns 0 and 1. ``cols`` picks parameters by name or position."""
    limits = self._shown(alpha).table[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)
    return pick_parameters(limits, cols)


def t_test(
    self: _HasFit, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each linear hypothesis on its own.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        As in statsmodels: ``"h1.sex = h2.sex"``, ``"h1.a:b = 0, h1.a = 0"``, a matrix, or a
        matrix with its right-hand sides.
    cov_p : array_like, optional
        A covariance to use instead of the fit's.
    use_t : bool, optional
        Use Student's t instead of the normal distribution.

    Returns
    -------
    ContrastResults
        The standard error and p-value are NaN for a combination that is on a boundary.
    """
    return _wald_tests.t_test(_using_t(self._fit, use_t), r_matrix, cov_p)


def wald_test(
    self: _HasFit,
    r_matrix: Hypotheses,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> ContrastResults:
    """Test linear hypotheses jointly. The arguments are those of ``t_test`` and statsmodels.

    For pooled imputations it is the F test of Li, Raghunathan and Rubin (D1).
    """
    fit = _using_t(self._fit, use_f)
    return _wald_tests.wald_test(fit, r_matrix, cov_p, invcov, df_constraints, scalar is not False)


def wald_test_terms(
    self: _HasFit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
    combine_terms: str | Sequence[str] | None = None,
    scalar: bool | None = True,
) -> WaldTestResults:
    """Test each term: a factor with k levels gets one test on k - 1 degrees of freedom.

    The row ``h1.rx`` tests the term in one transition. The row ``rx`` tests it in all that
    have it, and appears where several do.

    Parameters
    ----------
    skip_single : bool
        Leave out the tests on one degree of freedom.
    extra_constraints : list of (name, hypothesis), optional
        Further rows.
    combine_terms : str or list of str, optional
        For each, a row that tests every term whose name contains it.
    scalar : bool
        As in statsmodels. The table holds plain numbers either way.
    """
    return _wald_tests.test_terms(self._fit, skip_single, extra_constraints, combine_terms)


def t_test_pairwise(
    self: _HasFit,
    term_name: str,
    method: str | list[str] = "hs",
    alpha: float = 0.05,
    factor_labels: Sequence[str] | None = None,
) -> MultiCompResult:
    """Compare each pair of a factor's levels, on the scale of the coefficients.

    Parameters
    ----------
    term_name : str
        ``"h1.rx"`` for one transition, or ``"rx"`` for all that have the factor.
    method : str or list of str
        Corrections for multiple testing, as in ``statsmodels.stats.multitest.multipletests``.
        They cover all the rows returned.
    alpha : float
        The level of the corrected tests and of the (uncorrected) intervals.
    factor_labels : list of str, optional
        Names for the levels.
    """
    return _wald_tests.test_pairs(self._fit, term_name, method, alpha, factor_labels)
