"""Ghosh and Lin's model. The values without ties are those of mets 1.3.2."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import differences, expected_warnings, read, text
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from recurring import BLADDER, RESPONSE, UNTIED, in_whole_units, lives

import semicompreg as sc

TERMS = "thiotepa + pyridoxine + number + size"
AT_0 = dict.fromkeys(TERMS.split(" + "), 0)


def model_of(right, rows, **options):
    return sc.GhoshLin.from_formula(f"{RESPONSE} ~ {right}", rows, id="id", **options)


def fit_of(right, rows, cluster=None, **options):
    return model_of(right, rows, **options).fit(cluster=cluster)


def test_without_ties_it_has_the_estimates_errors_and_means_of_mets():
    fit = fit_of(TERMS, UNTIED)
    assert_allclose(fit.params, [-0.5509995941, 0.02117455357, 0.1885978089, 0.01429659351], 1e-6)
    # The influence of the weights is that of the product, where mets has its exponential form.
    assert_allclose(fit.bse, [0.2639766898, 0.3225877861, 0.0575125264, 0.06775320025], 1e-3)
    assert_allclose(fit.predict(AT_0, [12.5, 36.5]).events, [0.4594367301, 1.216557125], 1e-6)
    assert fit.llf == pytest.approx(-832.280401)


def test_with_ties_it_has_the_reference_values():
    # There a death stays at risk of a censoring at its time, and here it leaves first.
    fit = fit_of(TERMS, BLADDER)
    assert_allclose(fit.params, [-0.5357558, 0.0328605, 0.1876739, 0.0138695], atol=2e-4)
    assert_allclose(fit.bse, [0.2642167, 0.3220218, 0.0575156, 0.0674297], 1e-3)


def test_the_default_allows_for_censoring_that_would_bias_it():
    rows = lives(3000, censoring_by_arm=True)
    fit = fit_of("x + z", rows)
    assert fit.model.censoring == "covariates"
    assert abs(fit.params["x"] + 0.4) < 3 * fit.bse["x"]
    assert abs(fit_of("x + z", rows, censoring="marginal").params["x"] + 0.4) > 3 * fit.bse["x"]


def test_the_default_is_the_published_estimator_where_that_changes_little():
    terms, rows = "chemo + female + dukesC + dukesD", read("readmission")
    fit = fit_of(terms, rows)
    assert_allclose(fit.params, [-0.5201804, -0.4919907, 0.2081833, 0.7549208], atol=5e-5)
    assert "depends on the covariates" in text(fit)
    assert_allclose(fit_of(terms, rows, censoring="marginal").params, fit.params)
    assert "within 3 groups" in text(fit_of(terms, rows, censoring="covariates"))


@pytest.mark.parametrize("start", [0, 1])
def test_without_covariates_it_is_the_mean_number_of_events(start):
    # With so few distinct times, the covariance of the baseline's jumps is kept exactly.
    rows = in_whole_units(lives(200))
    rows = rows[(rows.id % 3 > 0) | (rows.start >= 2)]
    found = fit_of("strata(x)", rows, start=start).get_prediction({"x": [0, 1]}, [2, 4])
    right = sc.mean_events(f"{RESPONSE} ~ x", rows, id="id", times=[2, 4], start=start)
    assert_allclose(found.predicted.events, right.predicted.events)
    assert_allclose(found.se.events, right.se.events)


def test_with_late_entry_it_has_the_likelihood_of_the_definition_and_its_derivatives():
    rows, point = lives(60, late_entry=True), np.array([0.3, -0.2])
    people = rows.groupby("id").agg(
        {"start": "min"} | dict.fromkeys(["stop", "death", "x", "z"], "max")
    )
    entry, end, dead = people.start.to_numpy(), people.stop.to_numpy(), people.death.to_numpy() == 1
    linear = people[["x", "z"]] @ point

    def at_risk(t):
        return (entry < t) & (t <= end)

    def b(t):
        return at_risk(t).sum() / np.prod([1 - 1 / at_risk(s).sum() for s in end[dead & (end < t)]])

    at_own, total = np.array([b(t) for t in end]), 0.0
    for who, time in rows.loc[rows.event == 1, ["id", "stop"]].itertuples(index=False):
        weights = at_risk(time) + (dead & (end < time)) * b(time) / at_own
        total += linear[who] - np.log(weights @ np.exp(linear))
    model = model_of("x + z", rows, censoring="marginal")
    assert model.loglike(point) == pytest.approx(total)
    assert_allclose(model.score(point), differences(model.loglike, point), 1e-7)
    assert_allclose(model.hessian(point), differences(model.score, point), 1e-7)


@pytest.mark.parametrize("by", [None, pytest.param("z", marks=pytest.mark.slow)])
def test_the_errors_are_those_of_the_derivatives_in_each_subjects_weight(by):
    rows, person = in_whole_units(lives(30)), {"x": 1, "z": 1}
    options = {"weights": "weight", "censoring": "marginal", "censoring_by": by}

    def numbers(who):
        fit = fit_of("x + z", rows.assign(weight=1 + 1e-4 * (rows.id == who)), **options)
        return np.append(fit.params, fit.predict(person, 4))

    influence = (np.array([numbers(who) for who in range(30)]) - numbers(-1)) / 1e-4
    fit = fit_of("x + z", rows, **options)
    found = np.append(fit.bse, fit.get_prediction(person, 4).se)
    assert_allclose(found, np.linalg.norm(influence, axis=0), 1e-3)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0.01, 400))
def test_frequencies_units_the_order_of_rows_and_cuts_change_nothing(seed, unit):
    rows = lives(60, seed).assign(copies=lambda rows: 1 + (rows.id % 3 == 1))
    copies = pd.concat([rows, rows[rows.copies == 2].assign(id=lambda rows: -rows.id)])
    cut = sc.split_spells(copies, [0.5, 1.5], event=["event", "death"]).iloc[::-1]
    cut[["start", "stop"]] *= unit
    one = fit_of("x + z", rows, freq_weights="copies", censoring="marginal")
    other = fit_of("x + z", cut, censoring="marginal")
    assert_allclose([one.params, one.bse], [other.params, other.bse], 1e-5, 1e-7)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_summary_has_coxs_model_of_death(cluster):
    rows = lives(200, late_entry=True).assign(site=lambda rows: rows.id % 9)
    people = rows.groupby("id").max().assign(start=rows.groupby("id").start.min())
    right = sc.FineGray.from_formula("Surv(start, stop, death) ~ x + z", people).fit(
        cluster=cluster
    )
    fit = fit_of("x + z", rows, cluster, censoring="marginal")
    assert_allclose(fit.death_ratios(), right.ratios(), 1e-6)
    assert f"{rows.death.sum()} deaths" in text(fit)
    assert f"{fit.death_ratios().hazard_ratio['x']:.3f}" in text(fit)
    assert "HR" in fit.summary2(float_format="%.1f").as_text()


def test_without_deaths_it_is_the_rate_model_and_has_no_table_of_them():
    rows = BLADDER.assign(death=0)
    fit = fit_of(TERMS, rows)
    # These are from survival's coxph, with Breslow's rule and a sandwich by subject.
    assert_allclose(fit.params, [-0.5177261628, 0.01925967802, 0.1870179727, -0.007206558424], 1e-5)
    assert_allclose(fit.bse, [0.2625053716, 0.3125976243, 0.05833611829, 0.06740936788], 1e-6)
    assert "Cox" not in text(fit)
    assert fit.death_ratios().isna().all(axis=None)


def test_its_ratios_are_called_ratios_of_means():
    fit = fit_of("treatment", BLADDER)
    assert "ratio_of_means" in fit.ratios()
    table = str(fit.effects_table(counts=True))
    assert "MR, ratio of means" in table and "189" in table
    assert "Ratio of means" in fit.plot_forest().axes[0].get_xlabel()
    curve = fit.get_prediction(times=range(40), average=True).plot()
    assert "Mean number of events" in curve.axes[0].get_ylabel()


def test_standardised_means_have_the_ratio_of_the_model():
    fit = fit_of(TERMS, BLADDER)
    found = fit.compare_scenarios({"thiotepa": 1}, {"thiotepa": 0}, times=[12, 36])
    right = fit.ratios().loc["thiotepa"].to_numpy()[:3]
    assert_allclose(found[["ratio", "ratio_lower", "ratio_upper"]], [right, right], 1e-6)
    with pytest.warns(sc.ExtrapolationWarning, match="mean number of events is NaN"):
        assert fit.predict(AT_0, 70).isna().all(axis=None)


def test_a_subgroup_has_the_ratio_of_its_own_fit():
    rows, options = lives(300), {"id": "id", "censoring": "marginal"}
    found = sc.subgroup_effects(f"{RESPONSE} ~ x", rows, "z", model_class=sc.GhoshLin, **options)
    right = fit_of("x", rows[rows.z == 1], censoring="marginal").ratios().loc["x"]
    assert_allclose(found.ci_lower.iloc[-1], right.ci_lower, 1e-5)
    assert "ratio of means" in str(found.table())


def test_few_clusters_have_a_jackknife():
    rows = lives(300).assign(site=lambda rows: rows.id % 7)
    fit = fit_of("x + z", rows, "site", censoring="marginal")
    without = [fit_of("x + z", rows[rows.site != j], censoring="marginal").params for j in range(7)]
    assert_allclose(
        fit.bse, np.sqrt(6 / 7 * ((pd.DataFrame(without) - fit.params) ** 2).sum()), 0.05
    )
    assert fit.use_t


@pytest.mark.slow
def test_the_bootstrap_resamples_subjects():
    fit = fit_of("x + z", lives(400), censoring="marginal")
    assert_allclose(fit.bootstrap(300, rng=1).bse, fit.bse, 0.15)


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_keeps_its_summary_and_predictions(remove_data):
    fit, file = fit_of(TERMS, BLADDER), io.BytesIO()
    fit.save(file, remove_data=remove_data)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.death_ratios(0.1), fit.death_ratios(0.1))
    assert "Hazard ratios of death" in text(loaded)
    found, right = (one.get_prediction(AT_0, 24).summary_frame() for one in (loaded, fit))
    assert_allclose(found, right, 0.02 if remove_data else 1e-8)


def test_the_check_finds_means_that_cross():
    rows = lives(1500)
    bent = np.where(rows.x, 2.0, 1.0)
    rows[["start", "stop"]] = 6 * (rows[["start", "stop"]] / 6).pow(bent, axis=0)
    found = fit_of("x + z", rows, censoring_by="x", censoring="marginal").check()
    assert "ratio of means of x changes with time" in " ".join(str(found).split())
    assert "of z changes" not in str(found)


def test_a_count_of_the_events_is_found_among_the_covariates():
    rows = BLADDER.assign(total=BLADDER.groupby("id").event.transform("sum"))
    with pytest.warns(sc.DataWarning, match="include total"):
        model_of("total", rows, censoring="marginal")


@pytest.mark.parametrize(
    ("right", "rows", "words"),
    [
        ("later", BLADDER.assign(later=BLADDER.start > 9), "later changes along"),
        ("x", lives(50, gaps=True), "has a gap"),
        ("tv(size)", BLADDER, r"tv\(\) does not go"),
        ("offset(size)", BLADDER, r"offset\(\) does not go"),
        ("s(size)", BLADDER.assign(size=BLADDER.id), r"s\(\) does not go"),
        ("size", BLADDER.assign(event=0), "No one has an event"),
    ],
)
def test_what_the_method_does_not_allow_is_refused(right, rows, words):
    with expected_warnings(), pytest.raises(sc.DataError, match=words):
        model_of(right, rows)


def test_what_needs_a_likelihood_or_a_risk_is_refused():
    fit = fit_of("size", BLADDER)
    for call in (fit.simulate, fit.model.fit_map, lambda: fit.compare_lr_test(fit)):
        with pytest.raises(ValueError, match="does not go with a regression"):
            call()
    with pytest.raises(ValueError, match="predicts only which='events'"):
        fit.predict({"size": 1}, 9, which="survival")
    with pytest.raises(ValueError, match="do not go with GhoshLin"):
        fit.assess(times=12)
    with pytest.raises(ValueError, match="do not go with GhoshLin"):
        sc.cross_validate(sc.GhoshLin, f"{RESPONSE} ~ size", BLADDER, times=12, id="id")


def test_there_is_no_mean_from_before_anyone_entered():
    aged = UNTIED.assign(start=UNTIED.start + 50, stop=UNTIED.stop + 50)
    fit = fit_of(TERMS, aged)
    for rows, average in (AT_0, False), (None, True):
        with pytest.warns(sc.ExtrapolationWarning, match="before 50"):
            found = fit.get_prediction(rows, [0, 62.5], average=average).predicted
        assert_allclose(found.events, [0, np.nan])
    fit = fit_of(TERMS, aged, start=50)
    assert_allclose(fit.predict(AT_0, [62.5, 86.5]).events, [0.4594367301, 1.216557125], 1e-6)
    # Saving rounds this first entry up to 51.
    fit = fit_of(TERMS, aged.assign(start=aged.start + 0.6, stop=aged.stop + 0.6), start=50.6)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    file.seek(0)
    assert np.isfinite(sc.load(file).predict(AT_0, [50.7, 62.5]).events).all()
