"""Fine and Gray's model. R's values are from survival 3.5-3 and cmprsk 2.2-11."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, Y, cohort, differences, expected_warnings, text
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semicompreg as sc

MGUS = sc.datasets.load_mgus2()
MGUS = MGUS.assign(
    cause=np.select([MGUS.pstat == 1, MGUS.death == 1], ["cancer", "death"], "censored"),
    age10=(MGUS.age - 70) / 10,
    male=1 * (MGUS.sex == "M"),
    untied=MGUS.ptime + MGUS.id / 1e4,
)
AS_IN_R = {"event": "cancer", "censoring": "marginal", "rounding": "exact"}


def fit_of(formula, data, cluster=None, **options):
    return sc.FineGray.from_formula(formula, data, **options).fit(cluster=cluster)


def test_without_ties_it_has_the_estimates_errors_and_risks_of_crr():
    fit = fit_of("Surv(untied, cause) ~ age10 + male", MGUS, **AS_IN_R)
    assert_allclose(fit.params, [-0.1729483209, -0.2597727902], 1e-7)
    # The influence of the weights is that of the product, where crr has its exponential form.
    assert_allclose(fit.bse, [0.05733806096, 0.18570873469], 1e-3)
    assert_allclose(fit.predict({"age10": 1, "male": 1}, 120.5), [[0.04690810885]], 1e-7)


@pytest.mark.parametrize(
    ("right", "params"),
    [("age10 + male", [-0.1730073342, -0.2597009146]), ("age10 + strata(sex)", [-0.1722093476])],
)
def test_with_ties_it_has_the_estimates_of_finegray(right, params):
    assert_allclose(fit_of(f"Surv(ptime, cause) ~ {right}", MGUS, **AS_IN_R).params, params, 1e-7)


def weighted_partial_likelihood(data, params):
    """By the definition, with a row of weights for each event."""
    has_event = (data.d1 + data.d2 > 0).to_numpy()
    entry, time, ill = data.L.to_numpy(), data.Y1.to_numpy(), data.d1.to_numpy() == 1

    def at_risk(t):
        return (entry < t) & (t <= time)

    def b(t):
        earlier = time[has_event & (time < t)]
        return at_risk(t).sum() / np.prod([1 - 1 / at_risk(s).sum() for s in earlier])

    at_own = np.array([b(t) for t in time])
    linear = data[["x", "z"]].to_numpy() @ params
    total = 0.0
    for i in np.flatnonzero(ill):
        weights = at_risk(time[i]) + (has_event & ~ill & (time < time[i])) * at_own[i] / at_own
        total += linear[i] - np.log(weights @ np.exp(linear))
    return total


def late_cohort(n):
    data = cohort(n)
    return data.assign(L=data.L.where(data.index % 2 == 0, 0.0))


def test_with_late_entry_it_has_the_likelihood_of_the_definition_and_its_derivatives():
    data, point = late_cohort(80), np.array([0.3, -0.2])
    model = sc.FineGray.from_formula(f"{LY} ~ x + z", data, censoring="marginal")
    assert model.loglike(point) == pytest.approx(weighted_partial_likelihood(data, point))
    assert_allclose(model.score(point), differences(model.loglike, point), 1e-7)
    assert_allclose(model.hessian(point), differences(model.score, point), 1e-7)


@pytest.mark.parametrize(("right", "by"), [("x + z", None), ("x + strata(z)", None), ("x", "z")])
def test_the_errors_are_those_of_the_derivatives_in_each_subjects_weight(right, by):
    # Small strata would bring a correction of their own.
    data = (cohort(115, late=False) if "strata" in right else late_cohort(60)).assign(w=1.0)
    data["z"] = data.index % 2
    options = {"weights": "w", "censoring": "marginal", "censoring_by": by}
    person = {"x": 1, "z": 1}

    def numbers(weights):
        fit = fit_of(f"{LY} ~ {right}", data.assign(w=weights), **options)
        return np.append(fit.params, fit.predict(person, 5))

    step = 1e-4 * np.eye(len(data))
    with expected_warnings():
        at_one = numbers(data.w)
        influence = np.array([numbers(1 + row) - at_one for row in step]) / 1e-4
        fit = fit_of(f"{LY} ~ {right}", data, **options)
        found = np.append(fit.bse, fit.get_prediction(person, 5).se)
    assert_allclose(found, np.sqrt((influence**2).sum(axis=0)), 1e-3)


def test_without_a_competing_event_it_is_coxs_model():
    data = cohort(200)
    cox = sc.MultiState.from_formula("Surv(L, Y2, d2) ~ x + z", data, baseline="cox")
    right = cox.fit(cov_type="HC0")
    found = fit_of("Surv(L, Y2, d2) ~ x + z", data)
    assert_allclose([found.params, found.bse], [right.params, right.bse], 1e-6)


@given(st.integers(0, 999), st.floats(0.01, 400), st.floats(-50, 50))
def test_units_of_time_an_origin_of_x_and_the_order_of_rows_change_nothing(seed, unit, shift):
    data = cohort(120, seed, late=False)
    other = data.assign(Y1=data.Y1 * unit, Y2=data.Y2 * unit, x=data.x + shift).iloc[::-1]
    one, two = (fit_of(f"{Y} ~ x + z", rows) for rows in (data, other))
    assert_allclose([one.params, one.bse], [two.params, two.bse], 1e-5, 1e-7)


def test_its_ratios_are_never_called_hazard_ratios():
    fit = fit_of("Surv(ptime, cause) ~ age10 + sex", MGUS, event="cancer")
    assert "subdistribution_hazard_ratio" in fit.ratios()
    assert "SHR, subdistribution hazard ratio" in str(fit.effects_table())
    assert "Subdistribution hazard ratio" in fit.plot_forest().axes[0].get_xlabel()
    assert " HR " not in text(fit) and "AIC" not in text(fit)


def test_a_level_without_events_is_reported():
    data = cohort(200, late=False)
    data["rare"] = 1 * ((data.d1 == 0) & (data.index < 40))
    with pytest.warns(sc.BoundaryWarning, match="rare"):
        fit = fit_of(f"{Y} ~ x + rare", data)
    assert np.isnan(fit.bse["rare"]) and fit.bse["x"] > 0


def test_few_clusters_have_a_jackknife():
    data = cohort(400, late=False).assign(site=np.arange(400) % 8)
    fit = fit_of(f"{Y} ~ x + z", data, cluster="site", censoring="marginal")
    without = [
        fit_of(f"{Y} ~ x + z", data[data.site != site], censoring="marginal").params
        for site in range(8)
    ]
    right = np.sqrt(7 / 8 * ((pd.DataFrame(without) - fit.params) ** 2).sum())
    assert_allclose(fit.bse, right, 0.05)
    assert fit.use_t


def test_a_fit_without_its_rows_holds_no_time_of_an_event(tmp_path):
    data = cohort(300, late=False)
    fit = fit_of(f"{Y} ~ x + z", data)
    with expected_warnings():
        fit.save(tmp_path / "fit", remove_data=True)
    loaded, times = sc.load(tmp_path / "fit"), np.sort(data.Y1[data.d1 == 1])
    before, at = (loaded.predict({"x": 0, "z": 0}, t).to_numpy() for t in (times - 1e-9, times))
    assert (at - before > 1e-6).mean() < 0.25
    assert_allclose(loaded.bse, fit.bse)


def test_the_check_finds_an_effect_that_reverses():
    rng = np.random.default_rng(1)
    z = rng.binomial(1, 0.5, 1000)
    ill, dead = rng.weibull(np.where(z, 3.0, 0.8)), rng.exponential(3, 1000)
    data = {"t": np.minimum(ill, dead), "e": np.where(ill < dead, 1, 2), "z": z}
    data["e"][data["t"] > 2] = 0
    assert "of z changes with time" in str(
        fit_of("Surv(t, e) ~ z", data, event=1, censored=0).check()
    )


@pytest.mark.parametrize("call", ["simulate", "profile_conf_int", "compare_lr_test"])
def test_what_needs_a_likelihood_is_refused(call):
    fit = fit_of(f"{Y} ~ x", cohort(100, late=False))
    arguments = {"simulate": [], "profile_conf_int": ["x"], "compare_lr_test": [fit]}[call]
    with pytest.raises(ValueError, match="regression on the risk itself"):
        getattr(fit, call)(*arguments)


def test_it_is_cross_validated_for_the_event_and_the_start_that_are_asked_for():
    formula, asked = "Surv(ptime, cause) ~ age10", {"times": 120, "event": "death", "start": 12}
    with expected_warnings():
        found = sc.cross_validate(sc.FineGray, formula, MGUS, folds=2, rng=1, **asked)
        apparent = fit_of(formula, MGUS, event="death", start=12).assess(**asked)
    assert_allclose(found.auc, apparent.auc, atol=0.02)
    with pytest.raises(ValueError, match="Scores need a risk at every time"):
        sc.cross_validate(sc.PseudoRegression, formula, MGUS, **asked)
