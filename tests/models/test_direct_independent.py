"""Fine-Gray and pseudo-values against second routes, on cohorts that the package did not draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from semicompreg import FineGray, pseudo_values

FORMULA = "Surv(time, event) ~ x + z"


def cohort(size):
    rng = np.random.default_rng(3)
    x, z = rng.integers(2, size=size), rng.normal(size=size)
    # The times of censoring, of event 1 and of event 2.
    times = rng.exponential(2, (3, size)) / np.exp([0 * x, 0.5 * x - 0.4 * z, 0.3 * z])
    return pd.DataFrame({"time": times.min(axis=0), "event": times.argmin(axis=0), "x": x, "z": z})


@pytest.mark.parametrize("rounding", ["auto", "down"])
def test_events_at_time_0_do_not_hide_that_times_were_rounded(rounding):
    data = cohort(1500)
    exact = FineGray.from_formula(FORMULA, data, event=1).fit()
    data["time"] = np.floor(2 * data.time)
    rounded = FineGray.from_formula(FORMULA, data, event=1, rounding=rounding).fit()
    with_id = FineGray.from_formula(FORMULA, data, event=1, id=data.index.to_numpy()).fit()
    assert_allclose(rounded.params, with_id.params)
    assert_allclose(rounded.bse, exact.bse, rtol=0.04)


@pytest.mark.parametrize("members", [2, 5])
def test_errors_in_small_strata_are_those_of_the_strata_s_own_scatter(members):
    data = cohort(3000).assign(matched=np.arange(3000) // members, across=np.arange(3000) % 700)
    model = FineGray.from_formula(f"{FORMULA} + strata(matched)", data, event=1)
    by_stratum = model.fit(cluster="matched").bse
    for cluster in None, "across":
        # A plain sandwich has about 0.75 and 0.85 of them. The allowance errs on the wide side.
        assert (model.fit(cluster=cluster).bse / by_stratum).between(0.93, 1.15).all()


def test_frequencies_in_small_strata_are_repeated_rows():
    data = cohort(120).assign(matched=np.arange(120) // 4, count=1 + np.arange(120) % 3)
    formula, options = f"{FORMULA} + strata(matched)", {"event": 1, "rounding": "exact"}
    counted = FineGray.from_formula(formula, data, freq_weights="count", **options).fit()
    rows = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    assert_allclose(counted.bse, FineGray.from_formula(formula, rows, **options).fit().bse)


@pytest.mark.parametrize("weight", [1e-11, 1e-30])
def test_a_negligible_weight_leaves_the_other_pseudo_values_alone(weight):
    data = cohort(200)
    found = []
    for first in 1e-4, weight:
        weights = np.append(first, np.ones(199))
        found.append(pseudo_values("Surv(time, event)", data, times=1, event=1, weights=weights))
    assert_allclose(*found, atol=1e-4)
