"""The score test of some further terms in estimating equations."""

from typing import Any

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.direct._fitter import DirectFitter
from semicompreg.fitting._fit import Fit
from semicompreg.inference._score_tests import Test


def test_added(
    fitter: DirectFitter[Any], fit: Fit, scores: Floats, added: Floats, own: Floats, cross: Floats
) -> Test:
    """Whether the equations of the added terms hold too, at the estimates.

    ``scores`` and ``added`` are the subjects' terms in the two sets of equations, without weights.
    ``own`` and ``cross`` are the two sets' derivatives in the working parameters, as rows.
    """
    free = fit.estimate.free_directions
    explained = free @ np.linalg.pinv(free.T @ own @ free, hermitian=True) @ free.T @ cross.T
    residuals = added - scores @ explained
    units = fit.score_units.take(fit.spec.rows.first_rows)
    terms = units.uncorrected().totals(np.arange(len(residuals))) @ residuals
    terms = np.vstack([terms, fitter.lacking_terms(residuals, units)])
    variances, axes = np.linalg.eigh(terms.T @ terms)
    used = variances > 1e-10 * np.sum((units.weights[:, None] * added) ** 2) + 1e-20
    if not used.any():
        return Test(np.nan, 0, np.nan)
    statistic = float(np.sum((units.weights @ residuals @ axes[:, used]) ** 2 / variances[used]))
    return Test(statistic, int(used.sum()), units.score_pvalue(statistic, int(used.sum())))
