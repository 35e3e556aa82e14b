"""One prediction at many draws of the parameters, with the work shared among them."""

from collections.abc import Callable, Sequence

import numpy as np

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Column, Floats
from semicompreg.inference._functions import Position
from semicompreg.prediction._job import Job
from semicompreg.uncertainty._base import R

#: The number of draws at which shared work is checked, and the error that is allowed in it, as a
#: share of the draws' median distance from their median. Their own noise is twenty times as large.
_CHECKED, _SHARE_OF_SPREAD = 4, 0.005


def shared_answers(
    fit: R,
    positions: Sequence[Position],
    job_of: Callable[[R], Job],
    *,
    average: bool,
    weights: Column | None,
) -> Floats | None:
    """A job's values, as draws x rows x quantities. It is None where the work cannot be shared.

    The draws with the most extreme answers are checked against jobs of their own.
    """
    if fit._forecaster.fit.undetermined or len(positions) <= 2 * _CHECKED:
        return None
    with quietly():
        repeated = job_of(fit).repeated
        if repeated is None:
            return None
        fitter = fit._forecaster.fitter
        workings = [fitter.working(at.params) for at in positions]
        if average:
            answers = repeated.means(workings, weights, [at.resampled for at in positions])
        else:
            answers = repeated.by_row(workings)
        draws = np.array([values.reshape(-1, values.shape[-1]) for values in answers])
        if np.isinf(draws).any():
            return None
        distances = np.nan_to_num(np.abs(draws - np.median(draws, axis=0)))
        spread = np.median(distances, axis=0)
        extremity = (distances / (spread + 1e-12)).max(axis=(1, 2))
        for j in np.argsort(extremity)[-_CHECKED:]:
            exact = job_of(fit._at(positions[j])).values(average, weights).to_numpy()
            # Two solvers of one question cannot agree more closely than their own noise.
            noise = repeated.tolerance * np.nan_to_num(exact).max(axis=1, keepdims=True) + 1e-12
            agrees = np.abs(draws[j] - exact) <= np.maximum(_SHARE_OF_SPREAD * spread, noise)
            if not (agrees | (np.isnan(exact) & np.isnan(draws[j]))).all():
                return None
    return draws
