"""The fit: its options, its invariances and its boundaries."""

import brute_force
import numpy as np
import pandas as pd
import pytest
from helpers import (
    BASELINES,
    FRAILTIES,
    TIMES,
    VISITS,
    Y,
    assert_same_fit,
    at_visits,
    cohort,
    expected_warnings,
    fit,
    model,
    plausible,
    read,
    text,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg import BoundaryWarning, BSpline, DataError, DataWarning, Piecewise, RoystonParmar

seeds = st.integers(0, 1000)
baselines = st.sampled_from(BASELINES)
frailties = st.sampled_from(FRAILTIES)


def coefficients(result):
    return result.hazard_ratios().to_numpy()


def test_is_a_statsmodels_model(plain):
    assert isinstance(plain.model, GenericLikelihoodModel)
    assert isinstance(plain, GenericLikelihoodModelResults)
    assert plain.model.exog_names == list(plain.params.index)
    assert (plain.model.nparams, plain.df_model, plain.df_resid) == (13, 6, 387)
    assert plain.aic == pytest.approx(-2 * plain.llf + 26)
    assert plain.bic == pytest.approx(-2 * plain.llf + 13 * np.log(400))


@pytest.mark.parametrize("law", FRAILTIES)
@pytest.mark.parametrize("baseline", BASELINES)
def test_ends_at_a_maximum_whose_curvature_gives_the_errors(baseline, law):
    with expected_warnings():
        result = fit(read("colon_years"), "lev5fu + node4", Y, baseline=baseline, frailty=law)
    assert result.converged
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)
    free = result.bse.notna().to_numpy()
    assert np.abs(result.model.score(result.params) * result.bse).max() < 1e-3
    assert list(result.bse.index[~free]) == [n for n in result.at_boundary if n in result.bse]
    if not result.at_boundary:
        covariance = np.linalg.inv(-result.model.hessian(result.params))
        np.testing.assert_allclose(result.bse, np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_recovers_the_truth_under_heavy_truncation():
    data = cohort(20_000, seed=5, prevalent=True)
    with pytest.warns(DataWarning, match="prevalent"):
        result = fit(data, "x + z + g | x + z | x + g")
    truth = {
        "log_theta": 0,
        "h1.x": 0.5,
        "h2.z": 0.3,
        "h3.g[T.c]": 0.4,
        "h1.log_alpha": np.log(1.4),
    }
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.bse[name], name


@pytest.mark.parametrize("copies", [1, 9])
@pytest.mark.parametrize("baseline", ["bspline", "royston-parmar"])
def test_takes_the_higher_of_two_maxima(baseline, copies):
    """From a small variance, Newton's method alone stops at a lower maximum on these data."""
    data = pd.concat([read("colon_years")] * copies)
    built = model(data, "node4 + lev5fu", Y, baseline=baseline, clock="markov")
    with expected_warnings():
        problem, result = built._fitter.problem, built.fit()
    near = problem.maximize_from(np.append(problem.coordinates.start(), 0.1), 100)
    assert near.converged and result.converged
    assert result.llf > near.at.value + 0.5 * copies
    assert built.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)


@given(seeds, baselines, frailties, st.sampled_from([1e-3, 12, 365.25, 3.15e7]))
def test_unit_of_time_only_rescales(seed, baseline, law, unit):
    data = cohort(300, seed)
    data[TIMES] = np.ceil(data[TIMES] * 12) / 12  # so that many events fall on the cuts
    with expected_warnings():
        first = fit(data, baseline=baseline, frailty=law)
        data[TIMES] *= unit
        second = fit(data, baseline=baseline, frailty=law)
    assert first.converged and first.at_boundary == second.at_boundary
    shift = (data.d1.sum() + data.d2.sum()) * np.log(unit)
    assert second.llf + shift == pytest.approx(first.llf, abs=1e-5)
    np.testing.assert_allclose(coefficients(first), coefficients(second), rtol=1e-3, atol=1e-9)


@given(seeds, baselines, st.sampled_from([1e-8, 1, 1e9]), st.sampled_from([0, 2000, 1e6]))
def test_origin_and_scale_of_a_covariate_only_rescale(seed, baseline, scale, origin):
    data = cohort(300, seed)
    with expected_warnings():
        first = fit(data, baseline=baseline)
        second = fit(data.assign(x=(data.x + origin) * scale), baseline=baseline)
    assert second.llf == pytest.approx(first.llf, abs=1e-6)
    for got, expected in [
        (second.params["h1.x"] * scale, first.params["h1.x"]),
        (second.bsejhj["h3.x"] * scale, first.bsejhj["h3.x"]),
        (second.wald_test("h1.x, h1.z").statistic, first.wald_test("h1.x, h1.z").statistic),
    ]:
        assert got == pytest.approx(expected, rel=1e-4)


@given(seeds, baselines)
def test_frequency_weights_are_repeated_rows_in_any_order(seed, baseline):
    data = cohort(250, seed)
    data["n"] = np.random.default_rng(seed).integers(0, 4, len(data))
    data["site"] = data.index % 30
    repeated = data.loc[data.index.repeat(data.n)].sample(frac=1, random_state=seed)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with expected_warnings():
        first = model(data, baseline=baseline, freq_weights="n").fit(**options)
        second = model(repeated, baseline=baseline).fit(**options)
    assert_same_fit(first, second, 1e-4)
    assert first.bic == pytest.approx(second.bic)
    np.testing.assert_allclose(first.bsejhj, second.bsejhj, rtol=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1e7])
def test_size_of_sampling_weights_is_immaterial(data, size):
    weights = np.linspace(0.5, 3, len(data))
    first, second = fit(data, weights=weights), fit(data, weights=weights * size)
    assert second.cov_type == "HC0"
    np.testing.assert_allclose(first.params, second.params, atol=1e-7)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)
    assert second.llf == pytest.approx(first.llf * size)


@pytest.mark.parametrize("method", ["nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "minimize"])
def test_statsmodels_methods(plain, method):
    result = plain.model.fit(method=method, maxiter=30)
    assert_same_fit(result, plain, 1e-5)
    assert result.mle_settings["optimizer"] == method


def test_basinhopping_takes_its_own_options(plain):
    assert_same_fit(plain.model.fit(method="basinhopping", niter=1, seed=1), plain, 1e-5)


@pytest.mark.parametrize("value", [0.0, 0.1, 3.0, -40.0])
def test_poor_start_params(plain, value):
    assert_same_fit(plain.model.fit(start_params=np.full(13, value)), plain, 1e-5)


def test_callback_sees_the_users_parameters(plain, capsys):
    seen = []
    plain.model.fit(plain.params * 1.01, callback=seen.append, disp=True)
    assert min(np.abs(params - plain.params).max() for params in seen) < 1e-5
    assert "Converged" in capsys.readouterr().out


def test_failure_to_converge_is_loud(plain):
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        result = plain.model.fit(maxiter=1)
    assert caught[0].filename == __file__
    assert not result.converged
    assert "NOT CONVERGED" in text(result)
    with pytest.raises(ValueError, match="converged"):
        result.test_frailty()


def test_an_unbounded_likelihood_names_the_sparse_transition(data):
    healthy = data.index[data.d1 == 0]
    data.loc[healthy, "d2"] = 0
    last = data.Y1.idxmax()
    data.loc[last, ["d1", "d2", "Y2"]] = [0, 1, data.Y1[last]]
    with pytest.warns(ConvergenceWarning, match=r"h2 \(healthy to dead\) has 1 event"):
        assert not fit(data, "1", frailty=None).converged


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"maxiters": 3},
        {"maxiter": -1},
        {"tol": 0},
        {"cov_type": "HAC"},
        {"cov_type": "cluster"},
        {"cov_kwds": {"groups": "g"}},
        {"start_params": [np.nan] * 13},
    ],
    ids=str,
)
def test_bad_fit_options_are_refused(plain, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        plain.model.fit(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"frailty": "normal"},
        {"frailty": False},
        {"clock": "Markov"},
        {"frailty_at": "birth"},
        {"baseline": "spline"},
        {"baseline": {"h4": "weibull"}},
        {"baseline": BSpline},
        {"engine": "r"},
        {"missing": "keep"},
        {"tie_shift": -1},
        {"frailties": None},
    ],
    ids=str,
)
def test_bad_model_options_are_refused(data, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        model(data, **options)


@pytest.mark.parametrize("law", FRAILTIES[1:])
def test_no_frailty_is_a_boundary_that_spares_the_other_errors(law):
    data = read("mgus2_age")
    result, without = fit(data, "male", frailty=law), fit(data, "male", frailty=None)
    assert (result.converged, result.at_boundary, result.theta) == (True, ["log_theta"], 0)
    assert np.isnan(result.bse["log_theta"]) and np.isnan(result.bsejhj["log_theta"])
    np.testing.assert_allclose(result.bse[:-1], without.bse)
    np.testing.assert_allclose(result.bsejhj[:-1], without.bsejhj)
    np.testing.assert_allclose(result.bsejac[:-1], without.bsejac, rtol=1e-5)
    pd.testing.assert_frame_equal(result.wald_test_terms().table, without.wald_test_terms().table)
    assert result.test_frailty() == (0, 1, 1)
    assert "frailty variance is 0" in text(result)


def without_deaths_in(level):
    data = cohort(600)
    data.loc[(data.g == level) & (data.d1 == 0), "d2"] = 0
    return data


def test_level_without_events():
    data = without_deaths_in("c")
    with pytest.warns(
        BoundaryWarning, match=r"h2 \(healthy to dead\) has no events where g is 'c'"
    ):
        result = fit(data, "g + x", frailty=None)
    assert result.converged and result.at_boundary == ["h2.g[T.c]"]
    assert result.hazard_ratios().loc["h2.g[T.c]", "hazard_ratio"] == 0
    # The limit is the fit in which that level is not at risk of this transition.
    limit = fit(data.query("g != 'c'"), "g + x", frailty=None)
    names = ["h2.log_kappa", "h2.g[T.b]", "h2.x"]
    np.testing.assert_allclose(result.params[names], limit.params[names], atol=1e-6)
    np.testing.assert_allclose(result.bse[names], limit.bse[names], rtol=1e-6)
    table = result.wald_test_terms().table
    assert list(table.index[table.pvalue.isna()]) == ["h2.g", "g"]


def test_reference_level_without_events_leaves_the_other_contrast_valid():
    data = without_deaths_in("a")
    with pytest.warns(BoundaryWarning, match="g is 'a'"):
        result = fit(data, "g + x")
    assert result.at_boundary == ["h2.log_kappa", "h2.g[T.b]", "h2.g[T.c]"]
    assert result.hazard_ratios().loc["h2.g[T.b]", "hazard_ratio"] == np.inf
    with pytest.warns(BoundaryWarning):
        recoded = fit(data, "C(g, Treatment('b')) + x")
    pairs = result.t_test_pairwise("h2.g").result_frame
    name = "h2.C(g, Treatment('b'))[T.c]"
    assert pairs.loc["c-b", "std err"] == pytest.approx(recoded.bse[name], rel=1e-5)
    assert pairs["pvalue-hs"].isna().tolist() == [True, True, False]


def test_level_in_which_no_one_falls_ill(data):
    rows = data.g == "b"
    data.loc[rows, "Y2"], data.loc[rows, "d1"] = data.Y1[rows], 0
    with pytest.warns(
        BoundaryWarning, match=r"h1.g\[T.b\] runs to minus.*h3.g\[T.b\] is not determ"
    ):
        result = fit(data, "g + x")
    assert result.at_boundary == ["h1.g[T.b]", "h3.g[T.b]"]
    assert result.bse.isna().sum() == 2
    assert np.isnan(result.hazard_ratios().loc["h3.g[T.b]"]).all()


def test_one_rare_carrier_in_a_large_cohort():
    data = cohort(20_000, late=False).assign(rare=0)
    data.loc[data.query("d1 == 1 and d2 == 1").index[0], "rare"] = 1
    with pytest.warns(BoundaryWarning, match="rare is 1"):
        assert fit(data, "x + rare").at_boundary == ["h2.rare"]


def test_interval_without_events(data):
    cut = data.query("d1 == 1").Y1.max() + 0.01
    with pytest.warns(BoundaryWarning, match="baseline of h1"):
        result = fit(data, baseline={"h1": Piecewise([2, cut])})
    assert result.at_boundary == ["h1.log_rate_3"]


def test_weibull_shape_that_runs_to_zero():
    """A hazard that falls faster than 1 / t is beyond the Weibull's reach."""
    data = cohort(500, late=False)
    data[["Y1", "Y2"]] += 30
    data["L"] = 30.0
    with pytest.warns(BoundaryWarning, match="h1.log_alpha runs to minus infinity"):
        result = fit(data, frailty=None)
    assert result.converged
    assert {"h1.log_kappa", "h1.log_alpha"} <= set(result.at_boundary)
    assert result.hazard_ratios().notna().all(axis=None)


def test_nearly_collinear_covariates_are_not_a_boundary(data):
    result = fit(data.assign(twin=data.x + 1e-5 * data.z), "x + twin")
    assert result.at_boundary == []
    assert result.params["h1.twin"] * 1e-5 == pytest.approx(fit(data).params["h1.z"], rel=1e-4)


def test_royston_parmar_hazard_stays_positive_across_a_gap():
    data = cohort(400, late=False)
    data.loc[data.Y1 > 3, ["Y1", "Y2"]] += 25
    form = RoystonParmar([2.0, 4.0, 26.0])
    with pytest.warns(BoundaryWarning, match="h1.hazard >= 0"):
        result = fit(data, "1", baseline={"h1": form}, frailty=None)
    assert result.converged and result.at_boundary == ["h1.hazard >= 0"]
    placed, start = result.model.baselines["h1"], result.params.to_numpy()

    def hazard(params):
        return brute_force.baseline_hazard(placed, params[:5], np.geomspace(0.01, 60, 3000))

    assert 0 <= hazard(start).min() + 1e-12 < 1e-4
    scale = np.linalg.cholesky(np.linalg.inv(-result.model.hessian(start)))
    other = optimize.minimize(
        lambda z: -result.model.loglike(start + scale @ z),
        np.zeros(len(start)),
        constraints={"type": "ineq", "fun": lambda z: hazard(start + scale @ z)},
    )
    assert -other.fun == pytest.approx(result.llf, abs=0.05)
    with expected_warnings():
        built = model(data, "x", baseline={"h1": form}, frailty=None)
        assert built.fit_regularized(0).llf == pytest.approx(built.fit().llf, abs=1e-3)


def test_a_course_without_hazard_still_pulls_on_the_score():
    """Before the first knot h3 is 0, so an early death can only have come without the illness."""
    data = at_visits(cohort(100)).query("d1 == 0 or Y2 > 3")
    assert ((data.Y2 < 3) & (data.d2 == 1)).any()
    baseline = {"h3": RoystonParmar([5.0], (3.0, 9.0))}
    with expected_warnings():
        built = model(data, "1", VISITS, baseline=baseline, clock="markov")
    params = plausible(built)
    params[["h3.spline_1", "h3.spline_2", "h3.spline_3"]] = [-1.0, -1e-13, -0.5]
    inside = params + 1e-7 * (params.index == "h3.spline_2")
    assert np.isfinite(built.loglike(params))
    np.testing.assert_allclose(built.score(params), built.score(inside), rtol=1e-3)


def test_default_knots_are_quantiles_on_each_transitions_clock(data):
    placed = model(data, baseline=BSpline(3)).baselines
    both = data.query("d1 == 1 and d2 == 1")
    np.testing.assert_allclose(placed["h3"].knots, np.percentile(both.Y2 - both.Y1, [25, 50, 75]))
    np.testing.assert_allclose(
        placed["h1"].knots, np.percentile(data.Y1[data.d1 == 1], [25, 50, 75])
    )
    assert placed["h1"].bounds == (data.L.min(), data.Y1.max())


def test_cuts_that_coincide_are_merged_aloud():
    data = cohort(late=False)
    data[["Y1", "Y2"]] = np.ceil(data[["Y1", "Y2"]] / 4) + [0, 0.5] * data[["d1"]].to_numpy()
    with pytest.warns(DataWarning, match="cuts instead of 6"):
        assert (
            len(model(data, baseline={"h1": Piecewise(6)}, rounding="exact").baselines["h1"].cuts)
            < 6
        )


def test_cut_beyond_the_data_names_its_transition(data):
    with pytest.raises(DataError, match=r"h3 \(ill to dead\).*500"):
        model(data, baseline={"h3": Piecewise([1, 500])})


@pytest.mark.parametrize(
    "make",
    [
        lambda: Piecewise([2, 1]),
        lambda: Piecewise([0, 1]),
        lambda: Piecewise(2.5),
        lambda: Piecewise(10**9),
        lambda: BSpline([np.nan]),
        lambda: BSpline(1, degree=-1),
        lambda: BSpline([5], bounds=(0, 4)),
        lambda: BSpline(1, bounds=(4, 1)),
        lambda: RoystonParmar(1, bounds=(0, 4)),
    ],
)
def test_bad_baselines_are_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()


def test_spline_search(data):
    built = model(data, "x", frailty=None)
    chosen, table = built.search_splines()
    assert table.chosen.tolist() == [True] + [False] * (len(table) - 1)
    assert chosen.aic == pytest.approx(table.aic.min())
    # Without frailty the transitions are independent, so each can be searched on its own.
    for name in ("h1", "h2", "h3"):
        sizes = [(k, d) for k in (1, 2, 3) for d in (1, 2, 3)]
        with expected_warnings():
            aics = {
                s: fit(data, "x", frailty=None, baseline={name: BSpline(*s)}).aic for s in sizes
            }
        best = table.loc[0, [f"{name}_knots", f"{name}_degree"]]
        assert tuple(best) == min(aics, key=aics.get)


def test_spline_search_options(data):
    built = model(data, "x", baseline="gompertz")
    search = built.search_splines(
        [1, 3], 2, criterion="llf", transitions=["h1", "h3"], common=True, cov_type="HC0"
    )
    assert search.table.h1_knots.tolist() == search.table.h3_knots.tolist() == [3, 1]
    assert search.fit.cov_type == "HC0" and "h2.slope" in search.fit.params
    assert "h1.slope" in built.exog_names
    with pytest.raises(ValueError, match="sampling weights"):
        model(data, weights=data.z + 1).search_splines()


def test_a_royston_parmar_curve_that_lacks_its_origin_has_errors_only_for_its_hazard():
    found = fit(cohort(late=False), "z", baseline="royston-parmar", frailty=None, clock="markov")
    assert list(found.bse.index[found.bse.isna()]) == [f"h3.spline_{j}" for j in (1, 2, 3)]
    assert found.tidy().se.isna().sum() == 3
    assert "No one is at risk of h3 from time 0" in text(found)
    assert (found.get_prediction({"z": 0}, times=[2], which="hazard").se > 0).all(axis=None)
