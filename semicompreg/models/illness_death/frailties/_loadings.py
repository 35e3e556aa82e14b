"""The test of equal loadings."""

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._refitting import check_likelihood, test_held


@blockwise()
def test_loadings(fit: Fit, fitter: HazardFitter) -> LikelihoodRatioTest:
    names, held = fit.spec.coordinates.loadings, fit.spec.constraints
    if all(map(fit.is_fixed, names)):
        raise ValueError("This model has no free loadings. Fit it with loadings=True.")
    ones, df = UserConstraints(fit.picking(names), np.ones(len(names))), len(names)
    if held is not None:
        used = (held.rows @ ones.rows.T).any(axis=1)
        if not ones.implies(UserConstraints(held.rows[used], held.values[used])):
            raise ValueError("The constraints rule out equal loadings. Use compare_lr_test().")
        df -= int(used.sum())
    check_likelihood(fit)
    equal = fitter.constrained(ones).keeping_penalties(fitter.smoothing)
    restricted = equal.refit(np.where(np.isin(fit.names, names), 1.0, fit.estimate.params))
    if not restricted.converged:
        raise ValueError("The fit with equal loadings did not converge, so there is no test.")
    free = [name for name in names if not fit.is_fixed(name)]
    return test_held(fit, fit.estimate.objective - restricted.objective, df, free)
