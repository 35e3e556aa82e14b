"""Non-parametric estimates. R's values are from survival 3.5.3."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, TIMES, Y, cohort, expected_warnings, fit, read

from semicompreg import (
    DataError,
    DataWarning,
    Surv3,
    aalen_johansen,
    nelson_aalen,
    outcome_table,
    smoothed_hazards,
)
from semicompreg.nonparametric import _increments as _nonparametric


def test_aalen_johansen_on_colon():
    data = read("colon_years")
    expected = [[0.599403, 0.174497, 0.015078, 0.211022], [0.484873, 0.079905, 0.029146, 0.406076]]
    for estimate in (
        aalen_johansen(Y, data, times=[2, 5]),
        aalen_johansen(Surv3(data.Y1, data.d1, data.Y2, data.d2), times=[2, 5]),
        fit(data, "sex", Y).aalen_johansen([2, 5]),
    ):
        np.testing.assert_allclose(estimate.predicted, expected, atol=1e-6)


@pytest.mark.parametrize("cells", [1, 10**7])
def test_aalen_johansen_with_late_entry_and_weights_is_survfit(mgus2, cells, monkeypatch):
    monkeypatch.setattr(_nonparametric, "_CELLS", cells)
    found = aalen_johansen(LY, mgus2, times=[85, 70], start=60, weights="w")
    values = [
        [0.1302810, 0.0050993, 0.7270336, 0.1375862],
        [0.5982019, 0.0219687, 0.3271514, 0.0526780],
    ]
    errors = [
        [0.0117704, 0.0019572, 0.0196442, 0.0168144],
        [0.0300572, 0.0076488, 0.0296036, 0.0136304],
    ]
    np.testing.assert_allclose(found.predicted, values, atol=1e-7)
    np.testing.assert_allclose(found.se, errors, atol=1e-7)


def test_aalen_johansen_from_illness_is_the_product_limit(mgus2):
    ill = mgus2.query("d1 == 1 and Y2 > 70")
    deaths = ill.Y2.round(9)[(ill.d2 == 1) & (ill.Y2 <= 76)].value_counts()
    at_risk = [((ill.Y1.round(9) < t) & (ill.Y2.round(9) >= t)).sum() for t in deaths.index]
    with expected_warnings():
        found = aalen_johansen(LY, mgus2, times=76, start=70, state="ill").predicted
    assert found.ill.item() == pytest.approx((1 - deaths / at_risk).prod())


def test_thin_early_risk_sets_warn(mgus2):
    with pytest.warns(DataWarning, match="Set start= beyond"):
        early = pd.DataFrame({"L": [5], "Y1": 6, "d1": 0, "Y2": 6, "d2": 1})
        aalen_johansen(LY, pd.concat([mgus2, early]), times=70)


def test_nelson_aalen_is_survfit(mgus2):
    found = nelson_aalen(LY, mgus2, times=[70, 85])
    np.testing.assert_allclose(found.predicted.h1, [0.189335172, 0.380398527], rtol=1e-8)
    np.testing.assert_allclose(found.se.h1, [0.0531313687, 0.0580221271], rtol=1e-8)
    later = nelson_aalen(LY, mgus2, times=85, start=70).predicted
    assert later.h1.item() == pytest.approx(0.380398527 - 0.189335172)
    assert found.predicted.h3.isna().all()  # no one lived that long after illness


@pytest.mark.parametrize("estimator", [aalen_johansen, nelson_aalen, smoothed_hazards])
def test_groups_frequencies_and_units(estimator):
    data = cohort(late=False).assign(n=lambda d: d.index % 3 + 1)
    data[TIMES] = np.ceil(data[TIMES] * 12) / 12
    with expected_warnings():
        grouped = estimator(f"{Y} ~ g + z", data, times=[2, 4], freq_weights="n").summary_frame()
        repeated = data.loc[data.index.repeat(data.n)].query("g == 'b' and z == 1")
        repeated = repeated.assign(**(repeated[TIMES] * 12).round())
        alone = estimator(Y, repeated, times=[24, 48]).summary_frame()
    assert grouped.index.names == ["g", "z", "time", "quantity"]
    unit = 12 if estimator is smoothed_hazards else 1
    np.testing.assert_allclose(grouped.loc["b", 1], alone * unit, rtol=1e-9)


def test_smoothing_recovers_a_constant_hazard_up_to_the_ends():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 1, 40_000) * rng.binomial(1, 0.5, 40_000)
    ill, dead, sojourn = rng.exponential([[2], [4], [1]], (3, 40_000))
    end = np.minimum(entry + np.where(ill < dead, ill + sojourn, dead), 4)
    sick = (ill < dead) & (entry + ill < 4)
    response = Surv3(entry, np.where(sick, entry + ill, end), sick, end, end < 4)
    found = smoothed_hazards(response, times=[0.02, 0.2, 2, 3.99], clock="markov", bandwidth=0.5)
    assert (np.abs(found.predicted - [0.5, 0.25, 1]) < 3.5 * found.se).all(axis=None)
    assert (found.se < [0.03, 0.02, 0.15]).all(axis=None)


def test_descriptions_do_not_drop_rows_in_silence(data):
    data.loc[3, "g"] = None
    with pytest.warns(DataWarning, match="Left out 1 row"):
        assert outcome_table(f"{LY} ~ g", data).iloc[0, 0] == 399
    with pytest.raises(DataError, match="400 groups"):
        aalen_johansen(f"{LY} ~ x", data)


def test_a_missing_value_makes_a_group_of_its_own():
    data = cohort(400).assign(L=0.0, k=np.tile([0, 1, np.nan, 1], 100))
    result = fit(data, "x", frailty=None).aalen_johansen([3], by=["k", "z"])
    alone = aalen_johansen(LY, data[data.k.isna() & (data.z == 1)], times=[3])
    assert len(result.predicted) == 6
    np.testing.assert_allclose(result.predicted.iloc[-1], alone.predicted.iloc[0])
