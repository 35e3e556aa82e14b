"""Cox baselines: the likelihood maximised over the jumps, against the same done densely."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ALL_COX,
    FRAILTIES,
    LY,
    SPELL,
    VISITS,
    Y,
    as_spells,
    assert_same_fit,
    at_visits,
    cohort,
    constant_rates,
    differences,
    fit,
    model,
    plausible,
    read,
    text,
    weibull_dropout,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

import semicompreg as sc
from semicompreg import Cox, Piecewise

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")


def in_months(data):
    """With many ties, and none within a subject."""
    rounded = data.assign(**{c: np.ceil(data[c] * 4) / 4 for c in ("L", "Y1", "Y2")})
    return rounded.query("Y1 > L and (d1 == 0 or Y2 > Y1)")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_without_a_frailty_it_is_statsmodels_cox_model(ties):
    data = in_months(cohort(300))
    result = fit(data, baseline=Cox(ties), frailty=None, rounding="exact")
    # That class has entry times in the risk set, and we have intervals (a, b].
    theirs = PHReg(data.Y1, data[["x", "z"]], data.d1, entry=data.L + 1e-6, ties=ties).fit()
    np.testing.assert_allclose(result.params[:2], theirs.params, rtol=1e-6)
    np.testing.assert_allclose(result.bse[:2], theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(result.resid_martingale.sum(), 0, atol=1e-9)


@pytest.mark.parametrize("frailty", FRAILTIES[1:])
@pytest.mark.parametrize(
    "options",
    [{}, {"clock": "markov", "frailty_at": "entry"}, {"groups": "site", "frailty_at": "origin"}],
    ids=["plain", "at entry", "groups"],
)
def test_it_is_a_dense_likelihood_with_the_jumps_maximised_out(frailty, options):
    """A piecewise hazard on whole times has the same likelihood, and a parameter for each jump."""
    data = cohort(120, seed=3).assign(site=lambda d: d.index % 30)
    data = (
        data.assign(**{c: np.ceil(data[c]) for c in ("L", "Y1", "Y2")})
        .eval("L = L - 1")
        .query("Y1 > L and Y2 <= 8 and (d1 == 0 or Y2 > Y1)")
    )
    options = {**options, "rounding": "exact"}
    cox = model(data, "x", baseline=ALL_COX, frailty=frailty, **options)
    params = pd.Series([0.3, -0.2, 0.1, -0.4], cox.exog_names)
    # With whole times, a rate for each unit of time is the size of the jump at its end.
    bands = {
        t.name: Piecewise(np.arange(t.window.first + 1, t.window.last))
        for t in cox._fitter.spec.transitions
    }
    dense = model(data, "x", baseline=bands, frailty=frailty, **options)
    point = pd.Series(-40.0, dense.exog_names)
    point[params.index] = params
    steps, constant = cox._fitter.steps(cox._fitter.working(params)), 0.0
    for k, t in enumerate(cox._fitter.spec.transitions):
        names = [f"{t.name}.log_rate_{round(time - t.window.first)}" for time in steps[k, 0].times]
        point[names] = np.log(steps[k, 0].sizes) - t.whitening.centre[0] * params[f"{t.name}.x"]
        counts = np.unique(cox._fitter.observed.events[k].time, return_counts=True)[1]
        constant += counts @ (np.log(counts) - 1)
    jumps, own = (point > -40) & ~point.index.isin(params.index), point.index.isin(params.index)
    np.testing.assert_allclose(dense.score(point)[jumps], 0, atol=1e-5)
    assert cox.loglike(params) == pytest.approx(dense.loglike(point) - constant, abs=1e-6)
    hessian = dense.hessian(point)
    cross = hessian[np.ix_(jumps, own)]
    slopes = np.linalg.solve(-hessian[np.ix_(jumps, jumps)], cross)
    np.testing.assert_allclose(
        cox.hessian(params), hessian[np.ix_(own, own)] + cross.T @ slopes, atol=1e-3
    )
    scores = dense.score_obs(point)
    np.testing.assert_allclose(
        cox.score_obs(params), scores[:, own] + scores[:, jumps] @ slopes, atol=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "cox", "frailty": None},
        {"baseline": {"h1": "cox", "h3": "cox"}, "weights": "w"},
        {"baseline": {"h2": "cox"}, "frailty": "lognormal", "groups": "g", "frailty_at": "entry"},
    ],
    ids=["Efron", "mixed", "groups"],
)
def test_derivatives(options):
    data = in_months(cohort(120, prevalent=True).assign(w=lambda d: 1 + d.index % 3))
    built = model(pd.concat([data, cohort(30, seed=1, prevalent=True).assign(w=1)]), **options)
    params = plausible(built)
    np.testing.assert_allclose(built.score(params), differences(built.loglike, params), atol=1e-6)
    np.testing.assert_allclose(built.hessian(params), differences(built.score, params), atol=2e-3)
    assert built.loglikeobs(params).sum() == pytest.approx(built.loglike(params))
    np.testing.assert_allclose(built.score_obs(params).sum(axis=0), built.score(params), atol=1e-6)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000), power=st.floats(0.3, 3), frailty=st.sampled_from([None, "gamma"]))
def test_only_the_order_of_the_times_matters(seed, power, frailty):
    data, options = cohort(200, seed), {"baseline": ALL_COX, "clock": "markov", "frailty": frailty}
    warped = data.assign(**{c: 1e3 * data[c] ** power for c in ("L", "Y1", "Y2")})
    first, second = fit(data, **options), fit(warped.sample(frac=1, random_state=0), **options)
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    np.testing.assert_allclose(first.params[:6], second.params[:6], atol=1e-5)


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_frequencies_are_repeated_rows_and_split_spells_change_nothing(frailty):
    data = in_months(cohort(250)).assign(n=lambda d: 1 + d.index % 3)
    options = {"baseline": "cox", "frailty": frailty, "clock": "markov", "frailty_at": "entry"}
    options["rounding"] = "exact"
    weighted, repeated = fit(data, freq_weights="n", **options), data.loc[data.index.repeat(data.n)]
    assert_same_fit(weighted, fit(repeated, **options), 1e-5)
    spells = as_spells(repeated.reset_index(drop=True))
    middle = (spells.start + spells.stop) / 2
    halves = pd.concat(
        [spells.assign(stop=middle, to_state=spells.from_state), spells.assign(start=middle)]
    )
    other = constant_rates(f"{SPELL} ~ x + z", halves, id="id", **options).fit()
    assert other.llf == pytest.approx(weighted.llf, abs=1e-6)
    np.testing.assert_allclose(sorted(other.bse), sorted(weighted.bse), rtol=1e-4)


def test_a_resample_is_the_fit_to_the_resampled_rows():
    data = cohort(200)
    result, counts = fit(data, baseline="cox"), np.random.default_rng(0).poisson(1, 200)
    estimate = result.model._fitter.refit(result.params.to_numpy(), counts.astype(float))
    twin = fit(data.loc[data.index.repeat(counts)], baseline="cox")
    np.testing.assert_allclose(estimate.params, twin.params, atol=1e-5)
    draws = [result.bootstrap(3, kind=kind, rng=1) for kind in ("resample", "parametric")]
    assert all((own.predict({"x": 0, "z": 0}, [4]).se > 0.002).all() for own in draws)


def test_the_test_of_proportional_hazards_and_the_profile():
    colon = read("colon_years")
    plain = fit(colon, "lev5fu + node4", Y, baseline="cox", frailty=None)
    statistics = plain.test_proportional_hazards().table.statistic[:3]
    np.testing.assert_allclose(statistics, [0.136602, 10.405302, 10.562372], rtol=1e-5)  # cox.zph
    frail = fit(colon, "lev5fu + node4", Y, baseline="cox")
    breslow = fit(colon, "lev5fu + node4", Y, baseline=Cox("breslow"), frailty=None)
    assert frail.test_frailty().statistic == pytest.approx(2 * (frail.llf - breslow.llf))
    assert frail.compare_lr_test(breslow).pvalue == pytest.approx(frail.test_frailty().pvalue)
    lower, upper = frail.profile_conf_int("theta")
    assert lower < frail.theta < upper < np.exp(frail.t_test("log_theta").conf_int()[0, 1])
    with pytest.raises(ValueError, match=r"not nested.*Efron"):
        frail.compare_lr_test(plain)


def test_a_partial_likelihood_is_not_set_beside_another_kind():
    data = cohort(200)
    cox, weibull = fit(data, baseline="cox"), fit(data)
    table = sc.compare_fits({"cox": cox, "weibull": weibull}).loc["fit"]
    assert table.loc["AIC", ("cox", "estimate")] == "" != table.loc["AIC", ("weibull", "estimate")]
    assert table.loc["partial AIC", ("weibull", "estimate")] == ""
    assert "Partial AIC" in text(cox) and "counts the hazard until then as 0" in text(cox)
    with pytest.raises(ValueError, match="not nested"):
        weibull.compare_lr_test(cox)
    with pytest.warns(sc.DataWarning, match="partial likelihoods"):
        sc.compare_fits([cox, fit(data, baseline=ALL_COX, clock="markov")])


def test_a_level_without_events_is_a_boundary():
    data = cohort(300).assign(z=lambda d: d.z * (1 - d.d1) * (d.index % 2))
    with pytest.warns(sc.BoundaryWarning, match="no events where z is 1"):
        result = fit(data, "x + z | x | x", baseline="cox")
    assert result.at_boundary == ["h1.z"]
    assert result.get_prediction({"x": 0, "z": 0}, [4]).se.gt(0).all(axis=None)


def test_a_saved_fit_keeps_its_baselines_and_their_errors():
    built, file = (
        model(cohort(200).assign(site=lambda d: d.index % 25), baseline="cox"),
        io.BytesIO(),
    )
    result = built.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    result.save(file)
    loaded, row = sc.load(io.BytesIO(file.getvalue())), {"x": 1, "z": 0}
    pd.testing.assert_frame_equal(
        *(f.get_prediction(row, [2, 6]).summary_frame() for f in (loaded, result))
    )


def scans_stop(size, seed=0):
    """Scans stop at random, sooner where z = 0, and deaths are followed on."""
    data = cohort(size, seed, late=False)
    last = np.random.default_rng(seed + 1).exponential(np.where(data.z, 12, 4))
    return data.assign(Y1=np.minimum(data.Y1, last), d1=data.d1 * (last >= data.Y1))


@pytest.mark.parametrize("options", [{}, {"frailty": None, "clock": "markov"}])
def test_time_after_the_last_scan_is_unknown(options):
    data = scans_stop(400).assign(stage=lambda d: d.x.where(d.d1 == 1))
    data.loc[data.index[data.d1 == 0][:3], "Y1"] = 0.0
    early = (data.d1 == 0) & (data.Y1 < data.Y2)
    by_hand = data.assign(Y2=data.Y2.mask(early, data.Y1), d2=data.d2.mask(early, 0))
    result, right = (
        fit(each, "x + z | z | stage", baseline="cox", **options) for each in (data, by_hand)
    )
    np.testing.assert_allclose(result.params, right.params, atol=1e-6)
    np.testing.assert_allclose(result.bse, right.bse, rtol=1e-5)
    assert f"Their {data.d2[early].sum()} later deaths are not counted" in text(result)
    person = {"x": 0, "z": 1, "stage": 0}
    found = [each.get_prediction(person, 3) for each in (pickle.loads(pickle.dumps(result)), right)]
    pd.testing.assert_frame_equal(*(each.summary_frame() for each in found), atol=1e-6)
    tests = [each.test_proportional_hazards().table for each in (result, right)]
    pd.testing.assert_frame_equal(*tests, rtol=1e-4)


def test_scans_that_stop_early_leave_the_effects_and_theta_unbiased():
    result = fit(scans_stop(12_000), "x + z + g", baseline="cox")
    truth = pd.Series({"h1.z": -0.4, "h2.z": 0.3, "h3.z": 0, "h1.x": 0.5, "log_theta": 0})
    assert (np.abs(result.params - truth) / result.bse).max() < 3


def test_deaths_that_follow_the_last_visit_are_refused():
    data = cohort(400, late=False)
    last_visit = np.where(data.index % 4, np.floor(data.Y1 * 2) / 2, data.Y1)
    with pytest.raises(sc.DataError, match="much sooner than by chance"):
        model(data.assign(Y1=data.Y1.where(data.d1 == 1, last_visit)), baseline="cox")


def test_what_a_step_function_cannot_do_is_refused():
    data = cohort(150)
    for call in (
        lambda: model(at_visits(data), response=VISITS, baseline="cox"),
        lambda: model(data, "x", additive="z", baseline="cox"),
        lambda: weibull_dropout(f"{LY} ~ x", data, lost_after=1, baseline="cox"),
        lambda: fit(data, baseline="cox").predict(times=[2], which="hazard"),
    ):
        with pytest.raises(ValueError, match="baseline='smooth'"):
            call()
    with pytest.raises(ValueError, match=r"efron.*frailty"):
        model(data, baseline=Cox("efron"))
    with pytest.raises(ValueError, match="finite times"):
        fit(data, baseline="cox").predict(which="life_expectancy")
    with pytest.raises(ValueError, match="no parameters to draw from"):
        sc.simulate_illness_death(10, {}, baseline="cox", end=1)


def test_a_frailty_on_coarsely_rounded_times_warns():
    data = cohort(1500, late=False)
    coarse = data.assign(Y1=np.ceil(data.Y1), Y2=np.ceil(data.Y1) + np.ceil(data.Y2 - data.Y1))
    with pytest.warns(sc.DataWarning, match="theta is biased"):
        found = fit(coarse, baseline="cox", rounding="exact")
    assert "theta is biased" in text(found)
    assert found.theta < 0.5 * fit(data, baseline="cox").theta
    assert "theta is biased" not in text(
        fit(coarse, baseline="cox", rounding="exact", frailty=None)
    )


@pytest.mark.parametrize(
    ("options", "noted"),
    [
        ({}, True),
        ({"baseline": "cox"}, False),
        ({"clock": "semi-markov"}, False),
        ({"frailty": None}, False),
        ({"baseline": {"h1": "cox", "h2": "cox", "h3": "weibull"}}, False),
        ({"groups": "site"}, False),
    ],
)
def test_the_summary_says_when_the_markov_clock_can_bias_theta(options, noted):
    data = cohort(300, late=False).assign(site=lambda own: own.index % 10)
    found = fit(data, **{"baseline": ALL_COX, "clock": "markov"} | options)
    assert ("Markov clock in h3, theta" in text(found)) == noted


def test_the_note_on_the_markov_clock_names_the_later_transitions_of_any_states():
    spells = as_spells(cohort(300, late=False))
    options = {"id": "id", "baseline": "cox", "frailty": "gamma", "clock": "markov"}
    found = constant_rates(f"{SPELL} ~ x", spells, **options).fit()
    last = found.params.index[-2].removesuffix(".x")
    assert f"replaced by smooth ones, since on the Markov clock in {last} they" in text(found)


@pytest.mark.parametrize("frailty", [None, "gamma"])
@pytest.mark.slow
def test_a_predictions_error_with_few_clusters_is_that_of_refits(frailty):
    data = cohort(300).assign(site=lambda own: own.index % 6)

    def refit(weights, **options):
        built = model(data.assign(w=weights), "tv(z)", baseline="cox", frailty=frailty, weights="w")
        return built.fit(**options).get_prediction({"z": 1}, [2, 6])

    found = refit(1.0, cov_type="cluster", cov_kwds={"groups": "site", "use_correction": False})
    moved = [refit(1 + 1e-4 * (data.site == j)).predicted - found.predicted for j in range(6)]
    np.testing.assert_allclose(
        found.se, np.linalg.norm(moved, axis=0) / 1e-4, rtol=0.01
    )  # as promised


@pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")
def test_on_the_markov_clock_an_onset_before_entry_needs_no_date():
    data = cohort(400, prevalent=True)
    before = data.Y1 < data.L
    data = data.assign(a=data.Y1.mask(before), b=data.Y1.where(data.d1 == 1).mask(before, data.L))
    dated, undated = (
        sc.IllnessDeath.from_formula(
            f"{response} ~ x + z", data, baseline="cox", frailty=None, clock="markov"
        ).fit()
        for response in ("Surv3(L, Y1, d1, Y2, d2)", "Surv3Interval(L, a, b, d1, Y2, d2)")
    )
    assert before.sum() > 5
    np.testing.assert_allclose(undated.params, dated.params, atol=1e-6)
    np.testing.assert_allclose(undated.bse, dated.bse, rtol=1e-5)
