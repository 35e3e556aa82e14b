"""The test of equal loadings."""

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._refitting import check_likelihood, test_restriction


@blockwise()
def test_loadings(fit: Fit, fitter: HazardFitter) -> LikelihoodRatioTest:
    names = fit.spec.coordinates.loadings
    constraints = fit.spec.constraints
    if all(map(fit.is_fixed, names)):
        raise ValueError("This model has no free loadings. Fit it with loadings=True.")
    all_one = UserConstraints(fit.picking(names), np.ones(len(names)))
    df = len(names)
    if constraints is not None:
        on_loadings = (constraints.rows @ all_one.rows.T).any(axis=1)
        imposed = UserConstraints(constraints.rows[on_loadings], constraints.values[on_loadings])
        if not all_one.implies(imposed):
            raise ValueError("The constraints rule out equal loadings. Use compare_lr_test().")
        df -= int(on_loadings.sum())
    check_likelihood(fit)
    equal = fitter.constrained(all_one).keeping_penalties(fitter.smoothing)
    restricted = equal.refit(np.where(np.isin(fit.names, names), 1.0, fit.estimate.params))
    if not restricted.converged:
        raise ValueError("The fit with equal loadings did not converge, so there is no test.")
    free = [name for name in names if not fit.is_fixed(name)]
    return test_restriction(fit, fit.estimate.objective - restricted.objective, df, free)
