"""Rates, survival curves and rank tests. R's values are from survival 3.5-3 and cmprsk 2.2-11."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LY, SPELL, as_spells, cohort, expected_warnings
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import semicompreg as sc
from semicompreg.nonparametric._risk_sets import RiskSets

COLON = sc.datasets.load_colon()
COLON["first"] = np.select([COLON.recur == 1, COLON.death == 1], ["ill", "dead"], "censored")
DEATH = "Surv(dtime, death)"


def test_kaplan_meier_has_the_errors_limits_and_numbers_at_risk_of_r():
    curves = sc.aalen_johansen(f"{DEATH} ~ rx", COLON, which="survival", times=[365, 1825])
    found = curves.summary_frame().loc["Lev+5FU"]
    right = [[0.9177631579, 0.01575657172, 0.8807190709, 0.9436691862]]
    right += [[0.6340146866, 0.02767476710, 0.5770687756, 0.6854485497]]
    assert_allclose(found[["predicted", "se", "ci_lower", "ci_upper"]], right, 1e-8)
    assert curves.risk_table().at_risk.tolist() == [281, 164, 279, 187, 292, 160]


def test_quantiles_are_those_of_r_and_missing_where_not_reached():
    found = sc.aalen_johansen(f"{DEATH} ~ rx", COLON, which="survival").quantiles([0.25, 0.5])
    right = [[755, 647, 905], [2152, 1509, np.nan], [985, 736, 1306], [np.nan, 2725, np.nan]]
    assert_allclose(found, [*right, [760, 663, 924], [2083, 1548, 2552]])
    assert_allclose(sc.median_follow_up(DEATH, COLON), [[2352, 2313, 2393]])


def test_overall_survival_of_three_states_is_the_kaplan_meier_estimate_for_death():
    with expected_warnings():
        three = sc.aalen_johansen(
            "Surv3(rtime, recur, dtime, death)", COLON, which="survival", times=[900, 2000]
        )
    plain = sc.aalen_johansen(DEATH, COLON, which="survival", times=[900, 2000])
    assert_allclose(three.summary_frame(), plain.summary_frame())


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_bonferronis():
    times = np.arange(200, 2500, 100)
    curves = sc.aalen_johansen(DEATH, COLON, which="survival", times=times)
    lower = curves.conf_band()[0]
    assert (lower < curves.conf_int()[0]).all(axis=None)
    assert (lower > curves.conf_int(0.05 / len(times))[0]).all(axis=None)
    one_time = sc.aalen_johansen(DEATH, COLON, which="survival", times=1000)
    assert_allclose(one_time.conf_band(), one_time.conf_int(), atol=1e-3)


def test_a_plot_marks_every_time_of_censoring():
    data = {"t": [1, 2, 3, 4, 5], "e": [1, 0, 1, 0, 0]}
    figure = sc.aalen_johansen("Surv(t, e)", data, which="survival").plot(censored=True)
    (marks,) = [line for line in figure.axes[0].lines if line.get_linestyle() == "None"]
    assert_allclose(marks.get_data(), [[2, 4, 5], [0.8, 0.8 * 2 / 3, 0.8 * 2 / 3]])


@pytest.mark.parametrize(("rho", "statistic"), [(0, 11.39803608), (1, 9.512119955)])
def test_the_stratified_log_rank_test_is_that_of_r(rho, statistic):
    found = sc.logrank_test(f"{DEATH} ~ rx + strata(sex, node4)", COLON, rho=rho)
    assert_allclose(found[["statistic", "df"]], [[statistic, 2]], 1e-8)
    assert found.counts.observed.tolist() == [161, 123, 168]
    assert_allclose(found.counts.expected, [147.5644671, 156.8128902, 147.6226427], 1e-8)


def test_a_trend_has_one_degree_of_freedom():
    for scores in (True, [2, 4, 6, 8]):
        found = sc.logrank_test(f"{DEATH} ~ extent", COLON, trend=scores)
        assert_allclose(found[["statistic", "df"]], [[25.73421695, 1]], 1e-8)


@pytest.mark.parametrize(
    ("rho", "right"), [(0, [22.706382392, 1.081636709]), (1, [23.050729012, 1.062560863])]
)
def test_grays_stratified_test_is_that_of_r(rho, right):
    found = sc.gray_test("Surv(rtime, first) ~ rx + strata(node4)", COLON, rho=rho)
    assert_allclose(found.statistic.loc[["ill", "dead"]], right, 1e-6)


def test_a_rate_has_the_exact_interval():
    found = sc.rates(DEATH, COLON, per=1000).iloc[0]
    assert (found.events, found.exposure) == (COLON.death.sum(), COLON.dtime.sum())
    assert_allclose([found.ci_lower, found.ci_upper], [0.2651080297, 0.3194907283], 1e-8)
    none = sc.rates("Surv(t, e) ~ g", {"t": [2, 3, 1], "e": [0, 0, 1], "g": list("aab")}).loc["a"]
    assert_allclose(none[["rate", "ci_lower", "ci_upper"]], [0, 0, -np.log(0.025) / 5])


def test_a_standardised_rate_has_fay_and_feuers_interval():
    bands = sc.rates(DEATH, COLON, cuts=[500, 1500])
    weights = np.array([0.2, 0.3, 0.5]) / bands.exposure
    rate, variance, most = weights @ bands.events, weights**2 @ bands.events, weights.max()
    lower = stats.gamma.ppf(0.025, rate**2 / variance, scale=variance / rate)
    wider = (rate + most) / (variance + most**2)
    upper = stats.gamma.ppf(0.975, (rate + most) * wider, scale=1 / wider)
    found = sc.rates(DEATH, COLON, cuts=[500, 1500], standard=[20, 30, 50])
    assert_allclose(found[["rate", "ci_lower", "ci_upper"]], [[rate, lower, upper]])


def test_a_standard_population_can_be_by_a_variable():
    crude = sc.rates(f"{DEATH} ~ rx + sex", COLON).rate.unstack()
    found = sc.rates(f"{DEATH} ~ rx + sex", COLON, standard={0: 3, 1: 1})
    assert_allclose(found.rate, crude @ [0.75, 0.25])


@given(st.integers(0, 99), st.lists(st.floats(0.1, 12), min_size=1, max_size=4, unique=True))
def test_bands_share_out_the_events_and_the_time(seed, cuts):
    data = cohort(60, seed)
    whole = sc.rates(LY, data)[["events", "exposure"]]
    for formula, rows, options in ((LY, data, {}), (SPELL, as_spells(data), {"id": "id"})):
        parts = sc.rates(f"{formula} ~ z", rows, cuts=sorted(cuts), **options)
        assert_allclose(
            parts.groupby(level=0, sort=False).sum()[["events", "exposure"]].sum(), whole.sum()
        )


def counts_by_sex():
    table = sc.rates(f"{DEATH} ~ sex + node4", COLON, cuts=[1000]).reset_index()
    edges = {"start": [0, 1000] * 4, "stop": [1000, np.inf] * 4}
    return table.assign(from_state="alive", to_state="dead", **edges)


def test_counts_with_covariates_give_poisson_regression(tmp_path):
    table = counts_by_sex()
    right = smf.poisson("events ~ 0 + C(start) + sex + node4", table, exposure=table.exposure)
    right = right.fit(disp=False)
    found = sc.MultiState.from_counts(table, "sex + node4").fit()
    found.save(tmp_path / "fit")
    for fit in (found, sc.load(tmp_path / "fit").model.fit()):
        assert_allclose([fit.params, fit.bse], [right.params, right.bse], 1e-6)
    assert found.predict({"sex": 0, "node4": 0}, 500).iloc[0, 0] == pytest.approx(
        np.exp(-500 * np.exp(right.params.iloc[0]))
    )
    with pytest.raises(sc.DataError, match="give a formula"):
        sc.MultiState.from_counts(table)
    with pytest.raises(sc.DataError, match="sex is missing"):
        sc.MultiState.from_counts(table.assign(sex=table.sex.shift()), "sex")


def test_plain_survival_is_not_worded_as_a_move():
    fit = sc.MultiState.from_formula(f"{DEATH} ~ rx", COLON, baseline="cox").fit()
    assert str(fit.summary()).startswith("Survival model")
    assert " to event" not in f"{fit.summary()}{fit.effects_table()}"


def test_a_cox_model_without_parameters_can_have_clusters():
    data = pd.concat([COLON, COLON])
    fit = sc.MultiState.from_formula(f"{DEATH} ~ 1", data, baseline="cox").fit(cluster="id")
    right = sc.aalen_johansen(DEATH, COLON, which="survival", times=1000)
    assert_allclose(fit.get_prediction({}, 1000, "survival").se, right.se, 0.01)


def test_weighted_rates_show_the_sums_that_they_come_from():
    found = sc.rates(f"{DEATH} ~ rx", COLON.assign(w=3 - 2 * COLON.death), weights="w")
    assert_allclose(found.rate, found.weighted_events / found.weighted_exposure)
    assert found.exposure.sum() == COLON.dtime.sum() < found.weighted_exposure.sum()


def test_groups_are_not_compared_across_strata():
    with pytest.raises(ValueError, match=r"strata\(\) does not go with compare_groups"):
        sc.compare_groups(f"{DEATH} ~ rx + strata(sex)", COLON, times=1000)


@pytest.mark.parametrize("count", [3, 300])
def test_each_strata_sums_keep_their_digits_beside_huge_ones(count):
    rng = np.random.default_rng(count)
    start, stratum = rng.random(900) * (rng.random(900) < 0.5), rng.integers(count, size=900)
    stop, values = start + rng.random(900), rng.random(900) * 1e14 ** (stratum % 2)
    sets = RiskSets(start, stop, rng.random(900) < 0.6, strata=stratum)
    times = sets.times[:, None]
    inside = (start < times) & (times <= stop) & (stratum == sets.stratum[:, None])
    assert_allclose(sets.at_risk(values), inside @ values, 1e-9)
    jumps = 1 / (inside @ values)
    assert_allclose(sets.over_spells(jumps), jumps @ inside, 1e-9)


def pairs(count):
    rng = np.random.default_rng(1)
    return pd.DataFrame(
        {"pair": np.arange(2 * count) // 2, "x": rng.normal(size=2 * count), "e": 1}
    ).assign(t=rng.exponential(size=2 * count))


def test_the_sandwich_of_a_cox_model_is_not_too_small_in_matched_pairs():
    model = sc.MultiState.from_formula("Surv(t, e) ~ x + strata(pair)", pairs(400), baseline="cox")
    right = model.fit().bse
    for options in ({"cov_type": "HC0"}, {"cluster": "pair"}):
        assert_allclose(model.fit(**options).bse, right, 0.04)


@pytest.mark.parametrize("model_class", [sc.MultiState, sc.FineGray])
def test_a_stratum_within_one_cluster_has_no_error_of_its_own(model_class):
    data = pairs(300).assign(site=lambda rows: rows.pair % 10)
    options = {"baseline": "cox"} if model_class is sc.MultiState else {}
    model = model_class.from_formula("Surv(t, e) ~ x + strata(site)", data, **options)
    clustered, plain = model.fit(cluster="site"), model.fit()
    with pytest.warns(sc.DataWarning, match="within one cluster"):
        assert clustered.get_prediction({"x": 0, "site": 1}, 1).se.isna().all(axis=None)
    means = [fit.get_prediction(times=1, average=True).se for fit in (clustered, plain)]
    assert_allclose(*means, 0.5)
