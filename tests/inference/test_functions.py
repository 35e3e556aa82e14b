"""Any function of a fit gets the errors that the package gives to its own quantities."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, expected_warnings, fit, model
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as sc

PERSON = {"x": 0.5, "z": 1}


@pytest.fixture(scope="module")
def weibull():
    return fit(cohort(400))


@pytest.fixture(scope="module")
def cox():
    return fit(cohort(300, late=False), baseline="cox", frailty=None, clock="markov")


@pytest.fixture(scope="module")
def pooled():
    data, rng = cohort(300), np.random.default_rng(0)
    jittered = [data.assign(x=data.x + 0.3 * rng.normal(size=300)) for _ in range(4)]
    return sc.pool([fit(each, frailty=None) for each in jittered])


def risks(result):
    return result.predict(PERSON, [1, 4], "cumulative_incidence")


def test_a_contrast_of_coefficients_is_the_t_test(weibull):
    found = weibull.estimate(lambda f: f.params["h1.x"] - f.params["h2.x"], alpha=0.1)
    test = weibull.t_test("h1.x = h2.x")
    right = [test.effect[0], test.sd[0], *test.conf_int(0.1)[0]]
    np.testing.assert_allclose(found.iloc[0], right, rtol=1e-6)


def test_answers_keep_their_labels(weibull):
    found = weibull.estimate(lambda f: {"theta": f.theta, "one": 1})
    assert found.se.to_dict() == pytest.approx(
        {"theta": weibull.theta * weibull.bse["log_theta"], "one": 0}, rel=1e-3
    )
    np.testing.assert_allclose(weibull.estimate(lambda f: f.params).se, weibull.bse, rtol=1e-3)
    assert len(weibull.estimate(lambda f: np.outer(f.params[:2], [1, 2, 3]))) == 6


@pytest.mark.slow
def test_the_errors_include_cox_baselines_with_or_without_the_rows(cox):
    right = cox.get_prediction(PERSON, [1, 4], "cumulative_incidence").se.to_numpy().ravel()
    np.testing.assert_allclose(cox.estimate(risks).se, right, rtol=0.03)
    bare = copy.deepcopy(cox)
    bare.remove_data()
    np.testing.assert_allclose(bare.estimate(risks).se, right, rtol=0.1)


@pytest.mark.slow
def test_draws_spread_as_the_delta_method_says(cox):
    drawn = [risks(each).to_numpy().ravel() for each in cox.draw(400, rng=0)]
    right = cox.get_prediction(PERSON, [1, 4], "cumulative_incidence").se.to_numpy().ravel()
    np.testing.assert_allclose(np.std(drawn, axis=0), right, rtol=0.2)


@pytest.mark.slow
def test_a_mean_over_the_subjects_includes_their_sampling():
    data = cohort(300, late=False)
    result = fit(data.assign(x=data.x + 2 * (data.d1 - data.d2)), frailty=None)

    def mean(each):
        return each.predict(times=3, average=True)

    right = result.get_prediction(times=3, average=True).se.to_numpy().ravel()
    fixed = result.get_prediction(result.model._fitter.spec.rows.parts[0].frame, 3, average=True)
    assert (right / fixed.se.to_numpy()).max() > 1.15
    np.testing.assert_allclose(result.estimate(mean).se, right, rtol=0.08)


def test_a_function_that_changes_in_steps_is_not_given_an_error_of_0(weibull):
    found = weibull.estimate(lambda f: round(f.params["h1.x"], 2))
    assert found.se.item() == pytest.approx(weibull.bse["h1.x"], rel=0.07)


@pytest.mark.slow
def test_percentiles_follow_a_skewed_quantity_and_are_seeded(weibull):
    def ratio(each):
        return np.exp(5 * each.params["h3.z"])

    # With so many draws, a limit has a Monte Carlo error of 0.005.
    found = weibull.estimate(ratio, method="draws", nrep=20_000)
    limits = np.log(found[["ci_lower", "ci_upper"]].iloc[0]) / 5
    np.testing.assert_allclose(limits, weibull.conf_int().loc["h3.z"], atol=0.02)
    first, second = (weibull.estimate(ratio, method="draws", nrep=200) for _ in range(2))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.slow
def test_few_clusters_bring_students_t():
    data = cohort(400).assign(site=lambda d: d.index % 6)
    result = model(data, frailty=None).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    right = result.conf_int().loc["h1.x"]
    for method, atol in (("delta", 1e-6), ("draws", 0.12 * np.ptp(right) / 2)):
        found = result.estimate(lambda f: f.params["h1.x"], method=method, nrep=4000)
        np.testing.assert_allclose(found.iloc[0, 2:], right, atol=atol)


def test_what_rests_on_a_boundary_has_no_error():
    data = cohort(400, seed=6, theta=0).assign(k=lambda d: 1 * ((d.d1 == 0) & (d.index % 2 == 0)))
    with expected_warnings():
        separated = fit(data, "x + k | 1 | 1", frailty=None)
        plain = next(f for seed in range(9) if (f := fit(cohort(200, seed, theta=0))).theta == 0)
    found = separated.estimate(lambda f: f.params[["h1.k", "h1.x"]])
    assert found.se.isna().tolist() == [True, False]
    found = plain.estimate(lambda f: [f.theta, f.params["h1.x"]])
    assert found.se.isna().tolist() == [True, False]


def test_a_draw_leaves_the_fit_as_it_was_and_keeps_the_constraints():
    result = model(cohort(300), frailty=None).fit_constrained("h1.x = h2.x")
    before = result.params.copy()
    first, second = result.draw(2, rng=1)
    assert first.params["h1.x"] == pytest.approx(first.params["h2.x"])
    assert first.params["h1.x"] != second.params["h1.x"]
    assert result.params.equals(before) and result.draw(1, rng=1)[0].params.equals(first.params)


def test_pooled_fits_follow_rubins_rules(pooled):
    found = pooled.estimate(lambda f: f.params[["h1.x"]])
    np.testing.assert_allclose(found.iloc[0, 2:], pooled.conf_int().loc["h1.x"], rtol=1e-5)
    spread = np.std([each.params["h1.x"] for each in pooled.draw(2000, rng=0)])
    assert spread == pytest.approx(pooled.bse["h1.x"], rel=0.1)


def test_the_pooled_median_is_where_the_pooled_curve_and_its_band_reach_a_half(pooled):
    times = pooled.survival_quantiles(PERSON).iloc[0].to_numpy()
    curve = pooled.get_prediction(PERSON, times, "survival").summary_frame()
    np.testing.assert_allclose(np.diag(curve[["predicted", "ci_lower", "ci_upper"]]), 0.5, 1e-3)


def test_pooled_hazards_and_scores_are_those_of_the_mean(pooled):
    curves = [each.plot_hazards(PERSON).axes[0].lines[0].get_ydata() for each in pooled.fits]
    drawn = pooled.plot_hazards(PERSON).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.mean(curves, axis=0))
    new = cohort(300, seed=1, late=False)
    scores = [each.assess(new, times=3).brier.item() for each in pooled.fits]
    assert pooled.assess(new, times=3).brier.item() == pytest.approx(np.mean(scores), abs=0.002)
    with pytest.raises(ValueError, match="needs data="):
        pooled.assess(times=3)


@pytest.mark.slow
def test_a_posterior_gives_its_own_draws():
    with pytest.warns(ConvergenceWarning):
        posterior = model(cohort(100), "x").fit_mcmc(draws=40, tune=100, chains=2, rng=0, n_jobs=1)
    found = posterior.estimate(lambda f: np.exp(f.params["h1.x"]))
    right = np.exp(posterior.draws["h1.x"]).quantile([0.5, 0.025, 0.975])
    np.testing.assert_allclose(found.iloc[0, [0, 2, 3]], right)
    assert posterior.draw(1, rng=0)[0].params["h1.x"] in set(posterior.draws["h1.x"])


@pytest.mark.parametrize(
    ("function", "words"),
    [(3, "must take a fit"), (lambda f: None, "NoneType"), (lambda f: f.summary(), "Summary")],
)
def test_what_is_no_number_is_refused(weibull, function, words):
    with pytest.raises(TypeError, match=words):
        weibull.estimate(function)


def test_a_fit_that_failed_is_refused():
    failed = model(cohort(200)).fit(maxiter=0, warn_convergence=False)
    with pytest.raises(ValueError, match="draw needs a fit that converged"):
        failed.draw(1)


@pytest.mark.slow
def test_a_short_stretch_of_a_cox_baseline_has_its_whole_error():
    """It is about a fifth of one band of jumps, which alone would vary half as much."""
    data = cohort(3000, late=False)
    fit = sc.IllnessDeath.from_formula(
        "Surv3(L, Y1, d1, Y2, d2) ~ 1", data, baseline="cox", frailty=None, clock="markov"
    ).fit()
    onsets = np.sort(data.Y1[data.d1 == 1])
    start, stop = (onsets[[700, 706]] + onsets[[701, 707]]) / 2

    def hazard(drawn):
        return drawn.predict(times=stop, which="cumulative_hazard", start=start, average=True).h1

    # Nelson and Aalen's variance, from those six events.
    right = np.sqrt(sum(1 / (time <= data.Y1).sum() ** 2 for time in onsets[701:707]))
    assert fit.estimate(hazard, method="delta").se.item() == pytest.approx(right, rel=0.02)
    drawn = fit.estimate(hazard, method="draws", nrep=300)
    assert drawn.se.item() == pytest.approx(right, rel=0.15)


def test_log_theta_has_its_error_where_theta_is_far_smaller_than_that():
    fits = (fit(cohort(200, seed, theta=0)) for seed in range(60))
    with expected_warnings():
        weak = next(f for f in fits if f.theta > 0 and f.bse["log_theta"] > 5)
    found = weak.estimate(lambda f: f.params["log_theta"])
    assert found.se.iloc[0] == pytest.approx(weak.bse["log_theta"], rel=1e-3)
