"""Standardised mortality ratios.

The deaths have a Poisson count's variance if everyone's hazard is one multiple of the table's.
Otherwise the ratio also varies with who is sampled, and with how long they live. The *dispersion*
is the variance that the subjects show, over the Poisson one.
"""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg.data.frames._rows import first_few
from semicompreg.nonparametric.relative._cohort import FollowedRows
from semicompreg.reporting._numbers import percent

Interval = Literal["exact", "widened"]
#: From this dispersion on, an exact 95% interval covers less than 93%.
_OVERDISPERSED = 1.2
_INTERVAL_NOTES = {
    "exact": "The intervals are exact for a Poisson count.",
    "widened": "The intervals are those of a Poisson count, widened by any dispersion above 1.",
    "robust": "The intervals are robust ones, for the weights or the clusters.",
}


def mortality_ratio(cohort: FollowedRows, alpha: float, interval: str) -> dict[str, float]:
    """One group's row of the table. ``interval`` is a key of ``_INTERVAL_NOTES``."""
    cumulative = cohort.rates.cumulative(cohort.entry, cohort.exit)
    deaths, expected = float(cohort.counts @ cohort.dead), float(cohort.counts @ cumulative)
    with np.errstate(all="ignore"):
        ratio = (cohort.weights @ cohort.dead) / (cohort.weights @ cumulative)
        influence = (cohort.dead - ratio * cumulative) / (cohort.weights @ cohort.dead)
        error = float(np.linalg.norm(cohort.units.totals(cohort.row) @ influence))
        # One unit alone has no scatter.
        error = error if error > 1e-9 else np.nan
        dispersion = deaths * error**2
        if interval == "robust" and deaths:
            reference = cohort.units.among(cohort.row).reference
            lower, upper = ratio * np.exp(np.array([-1, 1]) * reference.critical(alpha) * error)
            pvalue = float(reference.pvalue(np.log(ratio) / error))
        else:
            scale = np.fmax(dispersion, 1.0) if interval == "widened" else 1.0
            lower, upper, pvalue = _of_poisson_count(deaths / scale, expected / scale, alpha)
    return {
        "observed": round(deaths),
        "expected": expected,
        "smr": ratio,
        "ci_lower": lower,
        "ci_upper": upper,
        "pvalue": pvalue,
        "dispersion": dispersion,
    }


def interval_note(table: pd.DataFrame, alpha: float, interval: str) -> str:
    """What the table's intervals are, and which of them its own dispersions make too narrow."""
    dispersed = table.dispersion[table.dispersion >= _OVERDISPERSED]
    if interval != "exact" or dispersed.empty:
        return _INTERVAL_NOTES[interval]
    worst = dispersed.max()
    coverage = 1 - 2 * stats.norm.sf(stats.norm.isf(alpha / 2) / np.sqrt(worst))
    where = "these data" if len(dispersed) == len(table) else first_few(dispersed.index)
    return (
        f"The exact Poisson interval is too narrow for {where}: at a dispersion of {worst:.2f}, a "
        f"{percent(alpha)} interval covers about {coverage:.0%}. Give interval='widened'."
    )


def _of_poisson_count(count: float, expected: float, alpha: float) -> tuple[float, float, float]:
    """The exact limits of the ratio, and the p-value for 1. The count need not be whole."""
    lower = stats.gamma.ppf(alpha / 2, count) / expected if count else 0.0
    upper = stats.gamma.isf(alpha / 2, count + 1) / expected
    at_most = stats.gamma.sf(expected, count + 1)
    at_least = stats.gamma.cdf(expected, count) if count else 1.0
    return lower, upper, min(2 * at_most, 2 * at_least, 1.0)
