"""The call with no options gives the right number."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, Y, as_spells, cohort, expected_warnings, fit, model

import semicompreg as sc


def in_centres(count=150, size=20, theta=0.25):
    """Constant hazards of 0.06, 0.04 and 0.2 times a centre's frailty, and late entry."""
    rng = np.random.default_rng(3)
    centre = np.repeat(np.arange(count), size)
    frailty, entry = rng.gamma(1 / theta, theta, count)[centre], rng.uniform(0, 6, len(centre))
    ill, dead, stay = rng.exponential(size=(3, len(centre))) / np.outer([0.06, 0.04, 0.2], frailty)
    death = np.where(ill < dead, ill + stay, dead)
    end = np.minimum(death, entry + 6)
    seen = ill < np.minimum(dead, end)
    columns = {"L": entry, "Y1": np.where(seen, ill, end), "d1": seen, "Y2": end}
    return pd.DataFrame(columns | {"d2": death == end, "centre": centre}).query("L < Y1")


def test_a_centres_frailty_is_not_selected_by_entry():
    result = fit(in_centres(), "1", groups="centre", baseline="exponential")
    assert result.model.frailty_at == "entry"
    found = result.get_prediction(times=[5])
    right = (1 + 0.25 * 0.1 * 5) ** -4
    assert abs(found.predicted.healthy.iloc[0] - right) < 3 * found.se.healthy.iloc[0]


def test_two_frailties_with_late_entry_need_to_be_told():
    with pytest.raises(ValueError, match="give frailty_at="):
        model(in_centres(20), "1", groups="centre", subject_frailty="gamma")
    model(in_centres(20), "1", Y, groups="centre", subject_frailty="gamma")


def test_a_subjects_frailty_is_at_the_origin_in_every_model(data, plain):
    options = {"id": "id", "baseline": "weibull", "frailty": "gamma", "clock": "semi-markov"}
    spells = sc.MultiState.from_formula(f"{SPELL} ~ x + z", as_spells(data), **options).fit()
    assert spells.model.frailty_at == plain.model.frailty_at == "origin"
    assert spells.theta == pytest.approx(plain.theta, rel=1e-5)


def test_drop_out_allows_for_an_illness_that_no_visit_found():
    rates = {"h1": 0.15, "h2": 0.04, "h3": 0.3, "h4": 0.03, "h5": 0.1}
    truth = pd.Series({f"{name}.log_rate": np.log(rate) for name, rate in rates.items()})
    options = {"baseline": "exponential", "frailty": None}
    data = sc.simulate_dropout(2000, truth, end=12, visits=3, unseen_illness=True, rng=0, **options)
    formula = "Surv3Interval(last_healthy, first_ill, d1, Y2, d2) ~ 1"
    result = sc.DropoutIllnessDeath.from_formula(formula, data, lost="lost", **options).fit()
    assert (np.abs(result.params - truth) / result.bse).max() < 3


def test_excess_risks_do_not_depend_on_the_unit_of_time():
    data, fits = cohort(500), []
    for unit in (0.1, 365.25):
        scaled = data.assign(L=data.L * unit, Y1=data.Y1 * unit, Y2=data.Y2 * unit)
        with expected_warnings():
            result = sc.AdditiveIllnessDeath.from_formula(f"{LY} ~ z", scaled).fit()
        fits.append([*(result.excess_risks().excess_risk * unit), result.theta])
    np.testing.assert_allclose(*fits, rtol=1e-3)


@pytest.mark.parametrize("theta", [0, 1])
def test_every_interval_for_theta_is_the_profiles(theta):
    result = fit(cohort(300, seed=4, theta=theta))
    assert (result.theta == 0) == (theta == 0)
    limits = np.array(result.profile_conf_int("theta", 0.1))
    np.testing.assert_allclose(np.exp(result.conf_int(0.1).loc["log_theta"]), limits)
    np.testing.assert_allclose(result.kendall_tau(0.1).iloc[1:], limits / (limits + 2))


def test_with_sampling_weights_it_is_walds(data):
    result = fit(data, weights=1 + data.z)
    wald = result.t_test("log_theta").conf_int()[0]
    np.testing.assert_allclose(result.conf_int().loc["log_theta"], wald)
    pd.testing.assert_series_equal(result.kendall_tau(), result.kendall_tau(method="wald"))
