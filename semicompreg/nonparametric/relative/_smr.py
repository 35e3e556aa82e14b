"""Standardised mortality ratios."""

import numpy as np
from scipy import stats

from semicompreg.nonparametric.relative._cohort import FollowedRows


def mortality_ratio(cohort: FollowedRows, alpha: float) -> dict[str, float]:
    """One group's row of the table."""
    cumulative = cohort.rates.cumulative(cohort.entry, cohort.exit)
    deaths, expected = float(cohort.counts @ cohort.dead), float(cohort.counts @ cumulative)
    with np.errstate(all="ignore"):
        ratio = (cohort.weights @ cohort.dead) / (cohort.weights @ cumulative)
        if cohort.units.robust and deaths:
            influence = (cohort.dead - ratio * cumulative) / (cohort.weights @ cohort.dead)
            error = float(np.linalg.norm(cohort.units.totals(cohort.row) @ influence))
            # One unit alone has no scatter, and so no interval.
            error = error if error > 1e-9 else np.nan
            reference = cohort.units.reference
            lower, upper = ratio * np.exp(np.array([-1, 1]) * reference.critical(alpha) * error)
            pvalue = float(reference.pvalue(np.log(ratio) / error))
        else:
            lower = stats.gamma.ppf(alpha / 2, deaths) / expected if deaths else 0.0
            upper = stats.gamma.isf(alpha / 2, deaths + 1) / expected
            tails = stats.poisson.cdf(deaths, expected), stats.poisson.sf(deaths - 1, expected)
            pvalue = min(2 * min(tails), 1.0)
    return {
        "observed": round(deaths),
        "expected": expected,
        "smr": ratio,
        "ci_lower": lower,
        "ci_upper": upper,
        "pvalue": pvalue,
    }
