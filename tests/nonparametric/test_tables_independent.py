"""The first tables against second routes, on cohorts that the package did not draw."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from semicompreg import DataWarning, aalen_johansen, compare_groups, logrank_test, nelson_aalen


def matched_sets(size, members):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=size)
    time, end = rng.exponential(np.exp(-0.2 * x)), rng.exponential(2, size)
    columns = {"time": np.minimum(time, end), "event": 1 * (time < end), "x": x, "w": 3.0}
    return pd.DataFrame(columns).assign(matched=np.arange(size) // members, own=np.arange(size))


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "own"}, {"cluster": "matched"}])
@pytest.mark.parametrize(("members", "tolerance"), [(2, 1e-9), (6, 0.1)])
def test_the_robust_log_rank_test_in_small_strata_is_the_plain_one(options, members, tolerance):
    data, formula = matched_sets(6000, members), "Surv(time, event) ~ x + strata(matched)"
    robust, plain = logrank_test(formula, data, **options), logrank_test(formula, data)
    assert_allclose(robust.statistic, plain.statistic, rtol=tolerance)


def test_a_group_within_one_cluster_has_no_error():
    data = matched_sets(600, 10).assign(alone=lambda data: 1 * (data.matched == 0))
    formula, options = "Surv(time, event) ~ alone", {"times": 0.5, "cluster": "matched"}
    for estimate in aalen_johansen, nelson_aalen:
        with pytest.warns(DataWarning, match="in one cluster"):
            found = estimate(formula, data, **options)
        assert found.predicted.notna().all(axis=None)
        assert (found.se.loc[0] > 0).all(axis=None)
        assert found.se.loc[1].isna().all(axis=None)
    with pytest.warns(DataWarning, match="in one cluster"):
        assert compare_groups(formula, data, **options).pvalue.isna().all()


def test_a_band_has_one_critical_value_on_the_arcsine_scale():
    curve = aalen_johansen("Surv(time, event)", matched_sets(100, 1), which="survival")
    lower, upper = (limit.alive.dropna() for limit in curve.conf_band())
    value, error = curve.predicted.alive[lower.index], curve.se.alive[lower.index]
    width = np.arcsin(np.sqrt(upper)) - np.arcsin(np.sqrt(lower))
    critical = width * np.sqrt(value * (1 - value)) / error
    assert_allclose(critical, critical.iloc[0])
    assert 2.8 < critical.iloc[0] < 3.2  # Nair's equal-precision band has about 3
    assert (lower < curve.conf_int()[0].alive[lower.index]).all()
    assert (upper > curve.conf_int()[1].alive[lower.index]).all()
