"""Errors, tests and intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, cohort, fit, model, read
from scipy import optimize, stats
from statsmodels.stats.sandwich_covariance import cov_cluster
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from semicompreg import BoundaryWarning, BSpline, DataError, Piecewise, RoystonParmar


def wald(result, names):
    values = result.params[names]
    return values @ np.linalg.solve(result.cov_params().loc[names, names], values)


def test_everything_is_labelled(rich):
    names = rich.model.exog_names
    for series in (rich.params, rich.bse, rich.tvalues, rich.pvalues, rich.bsejhj, rich.bsejac):
        assert list(series.index) == names
    assert list(rich.cov_params().columns) == list(rich.conf_int().index) == names
    assert (
        rich.cov_params(column="h1.x")
        == rich.cov_params(column=4)
        == pytest.approx(rich.bse["h1.x"] ** 2)
    )
    unit = np.eye(len(names))[[2, 4]]
    np.testing.assert_allclose(rich.cov_params(unit), rich.cov_params(column=[2, 4]))


def test_hazard_ratios(rich):
    row = rich.hazard_ratios(alpha=0.1).loc["h3.x:z"]
    value, error = rich.params["h3.x:z"], rich.bse["h3.x:z"]
    limits = np.exp(value + np.array([0, -1.6448536, 1.6448536]) * error)
    np.testing.assert_allclose(row, [*limits, 2 * stats.norm.sf(abs(value) / error)], rtol=1e-7)
    assert len(rich.hazard_ratios()) == 15
    with pytest.raises(ValueError, match="alpha"):
        rich.hazard_ratios(95)


def test_the_outer_product_of_the_scores(plain):
    scores = plain.model.score_obs(plain.params)
    np.testing.assert_allclose(plain.covjac, np.linalg.inv(scores.T @ scores), atol=1e-7)


def test_sandwiches_agree_with_statsmodels(data):
    built, groups = model(data, weights=data.z + 1.0), np.arange(400) % 50
    result = built.fit()
    scores, bread = built.score_obs(result.params), np.linalg.inv(built.hessian(result.params))
    np.testing.assert_allclose(result.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-8)
    np.testing.assert_allclose(built.fit(cov_type="nonrobust").cov_params(), -bread, atol=1e-8)
    for correct in (True, False):
        found = built.fit(
            cov_type="cluster", cov_kwds={"groups": groups, "use_correction": correct}
        )
        expected = cov_cluster((scores, bread), groups, use_correction=correct)
        np.testing.assert_allclose(found.cov_params(), expected, atol=1e-8)


def test_bad_clusters(plain):
    for groups, message in [
        (np.zeros(400), "one cluster"),
        (np.arange(10), "10 rows"),
        (np.r_[np.nan, np.arange(399)], "missing in 1 row"),
        (np.ones((400, 2)), "one value for each row"),
        ("site", "no column 'site'"),
    ]:
        with pytest.raises(DataError, match=message):
            plain.model.fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_students_t_with_clusters(plain):
    groups = np.arange(400) % 30
    result = plain.model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    expected = 2 * stats.t.sf(abs(result.tvalues["h3.z"]), 29)
    assert result.pvalues["h3.z"] == pytest.approx(expected)
    assert result.t_test("h3.z").pvalue == pytest.approx(expected)
    assert result.wald_test_terms().table.pvalue["h3.z"] == pytest.approx(expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_hypothesis_strings_name_any_parameter(engine):
    result = fit(cohort(700), "C(g, Treatment('b')) * z + I(x - 1)", engine=engine)
    for name in result.params.index:
        assert result.t_test(f"{name} = 0").tvalue.item() == pytest.approx(result.tvalues[name])
        assert result.t_test(f"`{name}`").sd.item() == pytest.approx(result.bse[name])


def test_forms_of_a_hypothesis(rich):
    row = pd.Series(0.0, rich.params.index)
    row[["h1.x:z", "h2.x:z"]] = 2, -1
    expected = (row @ rich.params - 0.3) / np.sqrt(row @ rich.cov_params() @ row)
    for hypothesis in ("2 * h1.x:z = h2.x:z + 0.3", ["2*h1.x:z - h2.x:z = .3"], (row.values, 0.3)):
        assert rich.t_test(hypothesis).tvalue.item() == pytest.approx(expected)
        assert rich.wald_test(hypothesis).statistic == pytest.approx(expected**2)
    assert rich.t_test(row[row != 0][::-1]).effect == pytest.approx(row @ rich.params)
    assert rich.f_test("h1.x, h2.x").fvalue == pytest.approx(wald(rich, ["h1.x", "h2.x"]) / 2)
    robust = rich.t_test("h1.x", cov_p=rich.covjhj.iloc[::-1, ::-1])
    assert robust.summary_frame()["std err"].item() == pytest.approx(rich.bsejhj["h1.x"])
    with pytest.raises(ValueError, match=r"The parameters are h1\.log_kappa"):
        rich.t_test("x = 0")


def test_redundant_constraints_count_once(rich):
    with pytest.warns(ValueWarning, match="rank 2"):
        test = rich.wald_test("h1.x = h2.x, h2.x = h3.x, h1.x = h3.x")
    assert test.pvalue == pytest.approx(rich.wald_test("h1.x = h2.x, h2.x = h3.x").pvalue)


def test_terms(rich):
    table = rich.wald_test_terms(
        combine_terms=["h1."], extra_constraints=[("own", "h1.x = 1")]
    ).table
    levels = [f"h{k}.g[T.{level}]" for k in (1, 2, 3) for level in "bc"]
    assert table.statistic["h2.g"] == pytest.approx(wald(rich, levels[2:4]))
    assert table.pvalue["g"] == pytest.approx(stats.chi2.sf(wald(rich, levels), 6))
    assert table.df_constraint[["h2.g", "g", "x:z", "h1.", "own"]].tolist() == [2, 6, 3, 5, 1]
    assert "h1.x" not in rich.wald_test_terms(skip_single=True).table.index


@pytest.mark.parametrize("engine", ENGINES)
def test_pairwise_comparisons_do_not_depend_on_the_coding(engine):
    data = cohort(700)
    treatment = fit(data, "g", engine=engine)
    frame = treatment.t_test_pairwise("h1.g", method="bonferroni").result_frame
    direct = treatment.t_test("h1.g[T.c] - h1.g[T.b]")
    assert list(frame.index) == ["b-a", "c-a", "c-b"]
    assert frame.loc["c-b", "pvalue-bonferroni"] == pytest.approx(min(3 * direct.pvalue, 1))
    summed = fit(data, "C(g, Sum)", engine=engine).t_test_pairwise("h1.C(g, Sum)").result_frame
    np.testing.assert_allclose(summed.iloc[:, :6], frame.iloc[:, :6], atol=1e-6)
    assert len(treatment.t_test_pairwise("g").result_frame) == 9
    with pytest.raises(ValueError, match=r"h1\.g, h2\.g"):
        treatment.t_test_pairwise("h1.x")


def test_likelihood_ratio(data, plain):
    smaller = fit(data, "I(x + z) | x | 1")
    statistic, pvalue, df = plain.compare_lr_test(smaller)
    assert (statistic, df) == (pytest.approx(2 * (plain.llf - smaller.llf)), 4)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 4), rel=1e-9)


def test_dropping_the_frailty_uses_the_mixture(data, plain):
    without = fit(data, frailty=None)
    test = plain.test_frailty()
    assert test.statistic == pytest.approx(2 * (plain.llf - without.llf))
    assert test.pvalue == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)), rel=1e-9)
    assert plain.compare_lr_test(without) == pytest.approx(test)
    both = plain.compare_lr_test(fit(data, "x", frailty=None))
    assert both.pvalue == pytest.approx(stats.chi2.sf(both.statistic, [3, 4]).mean(), rel=1e-9)
    with pytest.raises(ValueError, match="no frailty"):
        without.test_frailty()


@pytest.mark.parametrize(
    ("big", "small", "nested"),
    [
        ("gompertz", "exponential", True),
        ("royston-parmar", "weibull", True),
        (RoystonParmar(3), RoystonParmar(1), True),
        (Piecewise(3), Piecewise(1), True),
        (BSpline(3, 1), BSpline(1, 1), True),
        (BSpline(1, 2), BSpline(0, 1), True),
        (BSpline(1, 3), BSpline(1, 2), False),
        (Piecewise(3), Piecewise(2), False),
        ("bspline", "weibull", False),
    ],
    ids=str,
)
def test_nested_baselines(data, big, small, nested):
    full, restricted = (fit(data, baseline={"h1": form}, frailty=None) for form in (big, small))
    if nested:
        assert full.compare_lr_test(restricted).statistic > 0
    else:
        with pytest.raises(ValueError, match="not nested: the baseline of h1"):
            full.compare_lr_test(restricted)


def test_comparisons_that_mean_nothing_are_refused(data, plain):
    for other, message in [
        (fit(data[1:], "x"), "different data"),
        (fit(data.assign(Y2=data.Y2 + data.d1), "x"), "different data"),
        (fit(data, "x + z + g"), "fewer parameters"),
        (fit(data, "L"), "does not contain h1.L"),
        (fit(data.assign(x=data.x**2)[::-1], "x"), "does not contain h1.x"),
        (fit(data, "x", clock="markov"), "clocks"),
        (fit(data, "x", frailty_at="entry"), "frailty_at"),
        (fit(data, "x", frailty="lognormal"), "frailties"),
    ]:
        with pytest.raises(ValueError, match=message):
            plain.compare_lr_test(other)
    assert plain.compare_lr_test(fit(data[::-1], "x")).df == 3


def test_likelihood_inference_minds_weights_and_clusters(data, plain):
    weighted = fit(data, weights=data.z + 1)
    for call in (weighted.test_frailty, lambda: weighted.profile_conf_int("h1.x")):
        with pytest.raises(ValueError, match="sampling weights"):
            call()
    clustered = plain.model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(400) % 30})
    with pytest.warns(InvalidTestWarning, match="clusters"):
        clustered.test_frailty()


def deviance(result, name, value):
    """Twice the loss when one parameter is held, by a general optimiser."""
    free = result.bse.notna() & (result.params.index != name)
    root = np.linalg.cholesky(result.cov_params().loc[free, free])

    def loss(z):
        params = result.params.copy()
        params[free] += root @ z
        params[name] = value
        return -result.model.loglike(params), -result.model.score(params)[free] @ root

    return 2 * (result.llf + optimize.minimize(loss, np.zeros(free.sum()), jac=True).fun)


@pytest.mark.parametrize("name", ["log_theta", "h1.x", "h2.log_kappa", "h3.log_alpha"])
def test_profile_limits_lose_the_critical_amount(plain, name):
    lower, upper = plain.profile_conf_int(name, alpha=0.1)
    assert lower < plain.params[name] < upper
    for limit in (lower, upper):
        assert deviance(plain, name, limit) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-4)


def test_profile_on_the_age_scale_and_at_no_frailty():
    result = fit(read("mgus2_age"), "male")
    lower, upper = result.profile_conf_int("theta")
    assert lower == 0 and result.profile_conf_int("log_theta") == (-np.inf, np.log(upper))
    assert deviance(result, "log_theta", np.log(upper)) == pytest.approx(3.84146, abs=1e-4)
    for limit in result.profile_conf_int("h2.log_kappa"):
        assert deviance(result, "h2.log_kappa", limit) == pytest.approx(3.84146, abs=1e-3)


def test_profile_of_an_infinite_estimate_has_one_finite_limit(data):
    data.loc[(data.z == 1) & (data.d1 == 0), "d2"] = 0
    with pytest.warns(BoundaryWarning):
        result = fit(data)
    lower, upper = result.profile_conf_int("h2.z")
    assert lower == -np.inf
    assert deviance(result, "h2.z", upper) == pytest.approx(3.84146, abs=1e-4)
    with pytest.raises(ValueError, match=r"Did you mean 'h2\.z'"):
        result.profile_conf_int("h2.Z")


@pytest.mark.slow
def test_bootstrap_resamples_subjects_or_clusters():
    data = cohort(300)
    single = fit(data, "x", frailty=None)
    mean, errors, draws = single.bootstrap(150, rng=1)
    assert draws.shape == (150, 9)
    np.testing.assert_allclose(errors, single.bsejhj, rtol=0.2)
    assert (abs(mean - single.params) < errors / 2).all()
    # Four copies of each subject are no more information, if they are known to be a cluster.
    copies = model(pd.concat([data] * 4).reset_index(), "x", frailty=None)
    clustered = copies.fit(cov_type="cluster", cov_kwds={"groups": "index"}).bootstrap(150, rng=1)
    np.testing.assert_allclose(clustered.bse, errors, rtol=1e-4)
    counted = fit(data, "x", frailty=None, freq_weights=np.full(300, 4)).bootstrap(150, rng=1)
    np.testing.assert_allclose(counted.bse, single.bsejhj / 2, rtol=0.2)


@pytest.mark.slow
def test_bootstrap_is_the_same_in_any_number_of_processes():
    result = fit(cohort(200, theta=0.1), "1", baseline="exponential")
    serial, parallel = (result.bootstrap(12, rng=3, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(serial.draws, parallel.draws, check_exact=True)
    assert serial.conf_int().loc["log_theta", 0] == -np.inf and np.isnan(serial.bse["log_theta"])
    assert "12 replicates, 0 failed" in repr(serial)


def test_one_name_of_terms_to_combine_is_not_split_into_letters(plain):
    alone, listed = (plain.wald_test_terms(combine_terms=own).table for own in ("h1", ["h1"]))
    assert alone.index[-1] == "h1" and alone.equals(listed)


def test_an_effect_that_changes_on_another_clock_is_not_nested():
    data, options = cohort(300), {"frailty": None, "clock": "markov", "baseline": "exponential"}
    full = fit(data, "tv(x) + z", frailty=None)
    assert full.compare_lr_test(fit(data, "x", **options)).df == 9
    with pytest.raises(ValueError, match="clocks differ"):
        full.compare_lr_test(fit(data, "tv(x)", **options))
