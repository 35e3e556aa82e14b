"""The estimates beside independent ones, and their influences beside numerical differences."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from agreement.cover import Case
from agreement.ledger import Ledger
from agreement.treatment import TreatmentStudy, against_the_lives, people, record
from helpers import Y, expected_warnings, read
from hypothesis import given, settings
from hypothesis import strategies as st

import semicompreg as sc
from semicompreg.treatment import _outcome
from semicompreg.treatment._cohort import read_cohort
from semicompreg.treatment._estimator import EffectEstimator
from semicompreg.treatment._propensity import Propensity, named_columns

METHODS = ["g-formula", "ipw", "aipw"]
FIRST = "Surv(Y1, first)"


def study(size=300, seed=0, unit=None, **options):
    rng = np.random.default_rng(seed)
    data = record(people(size, rng), rng, **options)
    if unit:
        data[["Y1", "Y2"]] = np.ceil(data[["Y1", "Y2"]] / unit) * unit
    return data.assign(w=rng.uniform(0.5, 2, size))


def effect(data, formula=f"{Y} ~ x + z", **options):
    return sc.treatment_effect(formula, data, **{"treatment": "arm", "times": 4} | options)


@pytest.mark.parametrize(
    ("method", "risks", "error"),
    [
        ("g-formula", [0.5401975598, 0.3819339651], 0.03174232645),
        ("ipw", [0.5357282974, 0.374916099], 0.03281972649),
        ("aipw", [0.5356891528, 0.3740485031], 0.03279998892),
    ],
)
def test_the_colon_trial_agrees_with_riskregression(method, risks, error):
    """ate(), of riskRegression 2022.11.28."""
    data = read("colon_years")
    data["Y1"] += np.arange(1, len(data) + 1) / 1e6
    data["cause"] = np.where(data.d1, 1, 2 * data.d2)
    options = {"treatment": "lev5fu", "times": 5, "event": 1, "censoring": "marginal"}
    formula = "Surv(Y1, cause) ~ node4 + sex + age"
    (row,) = effect(data, formula, method=method, **options).itertuples()
    assert [row.reference, row.scenario] == pytest.approx(risks, abs=5e-5)
    assert row.difference_se == pytest.approx(error, rel=2e-3)


def by_hand(data, arm, end, as_duration):
    """Each method's mean of the illness, with sums over every subject and every time."""
    time, cause = data.Y1.to_numpy(), data["first"].to_numpy()
    grid = np.unique(time[time <= end])
    at, there = time[:, None] == grid, time[:, None] >= grid
    chances = []
    for name in ("ill", "dead"):
        columns = ["arm", "x", "z"]
        beta = sm.PHReg(time, data[columns], cause == name).fit().params
        jumps = at[cause == name].sum(axis=0) / (np.exp(data[columns].to_numpy() @ beta) @ there)
        chances.append(np.outer(np.exp(data.assign(arm=arm)[columns] @ beta), jumps))
    staying = np.cumprod(1 - sum(chances), axis=1)
    worth = end - grid if as_duration else np.ones(len(grid))
    reached = np.cumsum(staying / (1 - sum(chances)) * chances[0] * worth, axis=1)
    censored = at & (cause == "censored")[:, None]
    exposed = there & ~(at & ~censored)
    hazard = censored.sum(axis=0) / exposed.sum(axis=0)
    uncensored = np.cumprod(1 - hazard)
    seen = (cause == "ill") * (at @ (worth * (1 - hazard) / uncensored))
    to_come = (reached[:, -1:] - reached) / staying
    martingale = np.sum(to_come * (censored - exposed * hazard) / uncensored, axis=1)
    treated = sm.Logit(data.arm, sm.add_constant(data[["x", "z"]])).fit(disp=0).predict()
    weight = (data.arm == arm) / (treated if arm else 1 - treated)
    model = reached[:, -1]
    return {
        "g-formula": model.mean(),
        "ipw": np.mean(weight * seen),
        "aipw": np.mean(model + weight * (seen - model + martingale)),
    }


@pytest.mark.parametrize("which", ["cumulative_incidence", "time_in_state"])
@pytest.mark.parametrize(("size", "unit", "tolerance"), [(400, 0.5, 1e-7), (900, None, 2e-4)])
def test_the_means_are_the_textbook_sums(which, size, unit, tolerance):
    """They are the same where each event time has a cell, and close where many share one."""
    data = study(size, unit=unit)
    right = [by_hand(data, arm, 4, which == "time_in_state") for arm in (0, 1)]
    options = {"event": "ill", "which": which, "censoring": "marginal"}
    ceiling = 4 if which == "time_in_state" else 1
    for method in METHODS:
        (row,) = effect(data, f"{FIRST} ~ x + z", method=method, **options).itertuples()
        expected = [means[method] for means in right]
        assert [row.reference, row.scenario] == pytest.approx(expected, abs=tolerance * ceiling)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("which", ["cumulative_incidence", "time_in_state"])
def test_without_covariates_it_is_aalen_and_johansens_estimate(method, which):
    data, options = study(unit=0.5), {"times": [2.2, 4], "which": which, "weights": "w"}
    found = effect(data, f"{FIRST} ~ strata(arm)", method=method, **options)
    right = sc.compare_groups(f"{FIRST} ~ arm", data, **options).droplevel(0).loc[found.index]
    columns = ["difference", "ratio"]
    if not (method == "g-formula" and which == "time_in_state"):
        columns += ["difference_se", "ratio_lower"]
    np.testing.assert_allclose(found[columns], right[columns], rtol=1e-7)


def means_and_influence(cohort, change, method, as_duration):
    weights = cohort.units.weights + change
    cohort = replace(cohort, units=cohort.units._replace(weights=weights))
    estimator = EffectEstimator(
        cohort,
        Propensity(named_columns(cohort.sides.treatment), cohort.is_treated, cohort.weights),
        np.eye(3)[1:],
        method=method,
        censoring="covariates",
        as_duration=as_duration,
        with_observed=True,
    )
    found = estimator._means(cohort.first_events, estimator._models[0], 4.0)
    scale = cohort.weights.sum() / weights.sum()
    return np.array([m.values for m in found]), scale * np.array([m.influence for m in found])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("right", "censoring_model", "unit", "as_duration"),
    [
        ("x + z", None, None, False),
        ("arm * x + strata(z)", "x + arm", None, True),
        ("x + strata(arm, z)", "x + strata(z)", 0.5, False),
    ],
)
def test_an_influence_is_the_derivative_in_the_weights(
    method, right, censoring_model, unit, as_duration
):
    parameters = inspect.signature(sc.treatment_effect).parameters
    options = {name: parameter.default for name, parameter in parameters.items()}
    options |= {"weights": "w", "censoring_model": censoring_model}
    cohort = read_cohort(f"{FIRST} ~ {right}", study(500, unit=unit), "arm", options)
    step = 1e-4 * np.random.default_rng(1).normal(size=500)
    influence = means_and_influence(cohort, 0, method, as_duration)[1]
    up, down = (means_and_influence(cohort, s, method, as_duration)[0] for s in (step, -step))
    np.testing.assert_allclose(step @ influence, (up - down) / 2, rtol=1e-4, atol=1e-11)


@pytest.mark.slow
def test_the_errors_are_those_of_a_jackknife_of_the_clusters():
    data = study(1500, illness_ends_early=True).assign(site=np.arange(1500) % 60)
    options = {"censoring_model": "x", "weights": "w"}
    whole = effect(data, cluster="site", **options)
    parts = [effect(data[data.site != site], **options) for site in range(60)]
    for error, values in (
        (whole.difference_se, [part.difference for part in parts]),
        (whole.attributable_fraction.se, [part.attributable_fraction.estimate for part in parts]),
        (np.log(whole.ratio_upper / whole.ratio) / 1.96, [np.log(part.ratio) for part in parts]),
    ):
        np.testing.assert_allclose(error, np.sqrt(59) * np.std(values, axis=0), rtol=0.05)


@pytest.mark.slow
def test_more_cells_change_little(monkeypatch):
    data = study(4000)
    usual = effect(data, which="time_in_state")
    monkeypatch.setattr(_outcome, "CELLS", 512)
    finer = effect(data, which="time_in_state")
    assert 0 < (abs(usual.difference - finer.difference) / finer.difference_se).max() < 0.01


@settings(max_examples=5)
@given(
    seed=st.integers(0, 100),
    method=st.sampled_from(METHODS),
    unit=st.sampled_from([1e-3, 365.25]),
)
def test_units_and_the_order_of_rows_do_not_matter(seed, method, unit):
    data, options = study(seed=seed), {"method": method, "which": "time_in_state"}
    other = data.assign(Y1=unit * data.Y1, Y2=unit * data.Y2, x=2000 + unit * data.x)
    with expected_warnings():
        found = effect(other.sample(frac=1, random_state=seed), times=4 * unit, **options)
        right = effect(data, **options)
    columns = ["scenario", "reference", "difference_se"]
    np.testing.assert_allclose(found[columns] / unit, right[columns], rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_illness_and_a_death_agree_with_their_own_responses(method):
    data = study()
    whole = effect(data, method=method).loc[4]
    first = effect(data, f"{FIRST} ~ x + z", method=method).loc[4]
    death = effect(data, "Surv(Y2, d2) ~ x + z", method=method, event=1).loc[4]
    np.testing.assert_allclose(whole.loc["illness"], first.loc["ill"], rtol=1e-6)
    np.testing.assert_allclose(whole.loc["death"], death.loc["event"], rtol=1e-6)


def test_without_censoring_the_observed_risk_is_a_count():
    data = study().query("d2 == 1 or Y2 > 4")
    fractions = effect(data).attributable_fraction.loc[4]
    assert fractions.observed["illness"] == pytest.approx(np.mean(data.d1 * (data.Y1 <= 4)))
    np.testing.assert_allclose(fractions.estimate, 1 - fractions.reference / fractions.observed)


@pytest.mark.parametrize("method", METHODS)
def test_before_any_event_the_risks_are_0(method):
    with pytest.warns(sc.DataWarning, match="No event had happened"):
        found = effect(study(), method=method, times=[0, 1e-6])
    assert (found[["scenario", "reference", "difference_se"]] == 0).all(axis=None)
    assert found.ratio.isna().all()


@pytest.mark.parametrize("method", METHODS)
def test_an_arm_without_an_event_has_no_risk_of_it(method):
    data = study()
    data.loc[(data.arm == 1) & (data["first"] == "dead"), "first"] = "censored"
    row = effect(data, f"{FIRST} ~ x + z", method=method).loc[4, "dead"]
    assert row.scenario == 0
    assert np.isnan(row.ratio_lower)
    assert row.difference_lower < row.difference < 0


@pytest.mark.slow
def test_the_counted_lives_catch_a_method_whose_model_is_wrong():
    chosen = {"response": "Surv3", "which": "cumulative_incidence", "wrong": "outcome"}
    chosen |= {"censoring": "covariates", "engine": "formulaic", "baseline": "cox"}
    for method, is_right in (("aipw", True), ("g-formula", False)):
        ledger = Ledger()
        case = Case("TreatmentEffect", chosen | {"method": method})
        against_the_lives(TreatmentStudy.of(case, 10_000), ledger)
        assert bool(ledger.failures) != is_right
