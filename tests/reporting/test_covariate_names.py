"""A covariate that is named like a baseline's parameter is not taken for one."""

import numpy as np
from helpers import Y, cohort

import semicompreg as scr

PLAIN = {"frailty": None, "baseline": "exponential", "clock": "markov"}


def fit_with(name, values):
    data = cohort(late=False).assign(**{name: values})
    return scr.IllnessDeath.from_formula(f"{Y} ~ {name}", data, **PLAIN).fit()


def test_log_ratio_brings_no_note_on_proportional_baselines():
    summary = str(fit_with("log_ratio", lambda data: data.x).summary())
    assert "The HR of log_ratio" not in " ".join(summary.split())


def test_spline_1_counts_towards_the_missing_information():
    rng = np.random.default_rng(0)
    fits = [fit_with("spline_1", lambda data: rng.normal(size=len(data))) for _ in range(3)]
    pooled = scr.pool(fits)
    assert "spline_1" in pooled.fmi.idxmax()
    assert pooled._most_missing == pooled.fmi.max()
