"""How a fit's own subjects move a mean over them, and with it the estimates."""

from collections.abc import Callable
from functools import partial

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import Edges
from semicompreg.fitting._jump_influence import JumpInfluences
from semicompreg.likelihood._equation import Equation
from semicompreg.prediction._cohort import SampledCohort


def fitted_cohort(
    fit: Fit, fitter: Fitter[Equation], runs: Edges, jumps: Callable[[], JumpInfluences]
) -> SampledCohort:
    """The fit's subjects, for gradients in the working parameters and then in these ``runs``."""
    units = fit.units.take(fit.spec.rows.first_rows)
    if fit.covariance.kind == "nonrobust":
        return SampledCohort(units, None)
    if runs:
        return SampledCohort(units, partial(jumps().covariance_with, runs))
    back = fit.spec.coordinates.pull_back(fit.spec.working(fit.estimate.params))
    return SampledCohort(units, partial(np.matmul, (_on_params(fit, fitter) @ back).T))


def _on_params(fit: Fit, fitter: Fitter[Equation]) -> Floats:
    """Independent units x parameters, whose squares sum to the sandwich."""
    covariance = fit.covariance
    if covariance.moves is not None:
        return np.sqrt(1 - 1 / len(covariance.moves)) * covariance.moves
    influences = fitter.estimating_scores(fit.estimate.params) @ fit.estimate.covariance
    if covariance.clusters is None:
        return influences / np.sqrt(fit.spec.rows.unit_counts)[:, None]
    totals = np.column_stack([np.bincount(covariance.clusters, column) for column in influences.T])
    return np.sqrt(covariance.correction) * totals
