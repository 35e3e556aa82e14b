"""Smooth baselines and effects: their integrals, the choice of penalty, and what is reported."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ENGINES,
    LY,
    VISITS,
    Y,
    assert_derivatives,
    assert_same_fit,
    at_visits,
    cohort,
    fit,
    model,
    plausible,
    read,
    text,
)
from scipy import integrate, linalg

import semicompreg as sc
from semicompreg import Smooth
from semicompreg.hazards._smooth import SmoothHazard
from semicompreg.inference._smooth_tests import smooth_table

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")


def test_the_integral_is_that_of_the_hazard():
    hazard, params = SmoothHazard(np.array([0.1, 0.5, 2, 6])), np.array([0.3, 0, -1, 0.5, 0, -0.4])
    start, stop = np.array([[0, 0, 0.01, 0.05, 1, 5, 7, 0], [0.02, 3, 0.08, 9, 1.5, 8, 20, 1e-20]])

    def in_log_time(v):
        return np.exp(hazard.at(np.exp([v]))(params).value[0] + v)

    for found, lower, upper in zip(hazard.integral(params, start, stop), start, stop, strict=True):
        ends = np.log([max(lower, 1e-40), upper])
        edges = np.union1d(ends, np.log([0.1 * np.exp(-30), *hazard.breaks]).clip(*ends))
        pieces = [integrate.quad(in_log_time, *edges[j : j + 2])[0] for j in range(len(edges) - 1)]
        assert found == pytest.approx(sum(pieces), rel=1e-8)


@pytest.mark.parametrize("visits", [False, True])
def test_derivatives(visits):
    data = at_visits(cohort(40)) if visits else cohort(80, prevalent=True)
    built = model(data, "x", VISITS if visits else LY, baseline=Smooth(5))
    assert_derivatives(built, plausible(built))


def test_a_large_penalty_gives_the_weibull_fit():
    data = cohort(400)
    smooth, weibull = fit(data, baseline=Smooth(penalty=1e8, trend=False)), fit(data)
    assert smooth.llf == pytest.approx(weibull.llf, abs=1e-3)
    assert smooth.edf == pytest.approx(len(weibull.params), abs=1e-3)
    one, other = (own.get_prediction({"x": 1, "z": 0}, [2, 7]) for own in (smooth, weibull))
    np.testing.assert_allclose(one.summary_frame(), other.summary_frame(), atol=1e-4)


def laplace(result):
    """The log marginal likelihood, up to a constant, from public members and the definition."""
    total, precision = result.llf, -np.asarray(result.model.hessian(result.params))
    for name, own in result.smooth_terms().iterrows():
        where = result.params.index.str.startswith(name.replace("baseline", "spline"))
        rows = SmoothHazard(np.array(result.model.baselines[name[:2]].knots)).roughness
        total += len(rows) * np.log(own.penalty) / 2
        total -= own.penalty * np.sum((rows @ result.params[where]) ** 2)
        precision[np.ix_(where, where)] += 2 * own.penalty * rows.T @ rows
    np.testing.assert_allclose(np.linalg.inv(precision), result.cov_params(), atol=1e-5)
    return total - np.linalg.slogdet(precision)[1] / 2


def test_the_penalties_are_near_the_top_of_the_marginal_likelihood():
    colon, options = read("colon_years"), {"right": "node4", "response": Y, "frailty": None}
    chosen = fit(colon, baseline=Smooth(trend=False), **options)
    values, best = chosen.smooth_terms().penalty.to_numpy(), laplace(chosen)
    for factors in np.exp(np.vstack([np.eye(3), -np.eye(3)])):
        forms = {
            f"h{k + 1}": Smooth(penalty=v, trend=False) for k, v in enumerate(values * factors)
        }
        assert laplace(fit(colon, baseline=forms, **options)) < best + 0.02
    assert chosen.aic == pytest.approx(-2 * chosen.llf + 2 * (3 + chosen.smooth_terms().edf.sum()))
    assert "effective parameters" in text(chosen) and "spline_1" not in text(chosen)


def test_on_colon_it_agrees_with_unspecified_baselines():
    smooth, cox = (
        fit(read("colon_years"), "node4", Y, baseline=b) for b in (Smooth(trend=False), "cox")
    )
    names = cox.params.index
    assert (np.abs(smooth.params[names] - cox.params) < 0.3 * cox.bse).all()
    np.testing.assert_allclose(smooth.bse[names], cox.bse, rtol=0.1)
    np.testing.assert_allclose(
        smooth.profile_conf_int("theta"), cox.profile_conf_int("theta"), rtol=0.1
    )


def test_units_frequencies_and_the_scale_of_weights_change_nothing():
    data, options = cohort(300).assign(n=lambda d: 1 + d.index % 3), {"baseline": "smooth"}
    counted = fit(data, "s(x)", freq_weights="n", **options)
    assert_same_fit(counted, fit(data.loc[data.index.repeat(data.n)], "s(x)", **options), 2e-3)
    other = data.assign(
        n=data.n / 9, x=1e4 * data.x + 7, **{c: 365 * data[c] for c in ("L", "Y1", "Y2")}
    )
    first, second = (fit(own, "s(x)", weights="n", **options) for own in (data, other))
    columns = ["edf", "statistic"]
    np.testing.assert_allclose(
        first.smooth_terms()[columns], second.smooth_terms()[columns], rtol=5e-3
    )


def curved(n=1500):
    def covariates(rng, size):
        x = rng.uniform(-2, 2, size)
        return {
            "x": x,
            "bend": np.sin(2 * x),
            "noise": rng.normal(size=size),
            "s": rng.binomial(1, 0.5, size),
        }

    truth = {f"h{k}.log_rate": -2.0 for k in (1, 2, 3)} | {"h1.bend": 0.7, "h2.x": 0.4}
    return sc.simulate_illness_death(
        n, truth, covariates, baseline="exponential", frailty=None, end=10, rng=1
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_smooth_effect_finds_a_curve_a_line_and_nothing(engine):
    options = {"baseline": "cox", "frailty": None, "engine": engine}
    result = fit(curved(), "s(x) + s(noise) + s", Y, **options)
    terms = result.smooth_terms()
    assert terms.edf["h1.s(x)"] > 4 and terms.pvalue_linear["h1.s(x)"] < 1e-10
    assert terms.pvalue["h2.s(x)"] < 1e-10 and terms.pvalue_linear["h2.s(x)"] > 0.01
    assert (terms.pvalue.filter(like="noise") > 0.01).all()
    tests = result.wald_test_terms().table.pvalue
    np.testing.assert_allclose(tests[terms.index], terms.pvalue)
    curve = result.effect_curve("x", np.linspace(-1.8, 1.8, 10), 0, alpha=0.001).loc["h1"]
    right = np.exp(0.7 * np.sin(2 * curve.index))
    assert ((curve.ci_lower <= right) & (right <= curve.ci_upper)).all()
    assert "p linear" in text(result) and "s(x)[" not in text(result)
    assert result.test_proportional_hazards().table.df["h1.s(x)"] == 1


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.slow
def test_a_saved_fit_keeps_its_penalties(remove_data):
    result, file = fit(cohort(300), "s(x):C(z) + z", baseline="smooth"), io.BytesIO()
    result.save(file, remove_data=remove_data)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert text(loaded) == text(result)
    pd.testing.assert_frame_equal(
        *(own.get_prediction({"x": 9, "z": 1}, [4]).se for own in (loaded, result))
    )


def test_discrete_time_has_smooth_baselines_smooth_effects_and_a_grid():
    def discrete(right, **options):
        return sc.LongitudinalBivariate.from_formula(
            f"{Y} ~ {right}", curved(), partition=range(11), **options
        ).fit()

    smooth = discrete("s(x) | ill + x | 1", baseline="smooth")
    edf = smooth.smooth_terms().edf
    assert edf["p1.s(x)"] > 4 and edf["p1.baseline"] < 4 and smooth.cov_type == "nonrobust"
    searched = discrete("s(x) | ill + x | 1", penalty="aic", penalty_grid=[3, 300])
    assert set(searched.penalty_table[["p1", "p2", "local"]].stack()) == {3, 300}
    given = discrete("s(x) | ill + x | 1", penalty=searched.penalty.to_dict())
    assert searched.aic == pytest.approx(given.aic, abs=0.1)
    with pytest.raises(ValueError, match="penalty='aic'"):
        discrete("x", penalty_grid=[1, 2])


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("s(z)", {}, "5 distinct values"),
        ("s(g)", {}, "numbers"),
        ("I(2 * s(x))", {}, "outermost"),
        ("s(x):s(L)", {}, "two smooth factors"),
        ("x + s(x)", {}, "collinear"),
        ("z", {"additive": "s(x)"}, "additive effect cannot"),
    ],
)
def test_what_cannot_be_smoothed_is_refused(right, options, message):
    with pytest.raises(sc.DataError, match=message):
        model(cohort(300), right, **options)


def test_a_function_of_the_user_called_s_is_still_theirs():
    def s(x):
        return x**2

    assert "h1.s(x)" in model(cohort(100), "s(x)").exog_names


def test_fits_that_differ_in_a_curve_have_no_likelihood_ratio():
    data = cohort(200)
    with pytest.raises(ValueError, match="differ in the penalised curve"):
        fit(data, "s(x) + z").compare_lr_test(fit(data, "z"))


def test_df_that_the_knots_contradict_is_refused():
    assert Smooth(knots=[1, 2, 3]) == Smooth(df=5, knots=[1, 2, 3])
    with pytest.raises(ValueError, match="3 knots give df=5"):
        Smooth(df=20, knots=[1, 2, 3])


def test_a_curve_that_a_constraint_holds_has_no_test():
    found = fit(cohort(300), "s(x) | 1 | 1", frailty=None)._fit
    assert np.isfinite(smooth_table(found).pvalue["h1.s(x)"])
    held = found.picking(["h1.s(x)[0]", "h1.s(x)[1]"]).sum(axis=0)
    free = np.linalg.cholesky(found.estimate.covariance)
    free = free @ linalg.null_space([held @ free])
    covariance = free @ free.T
    bound = replace(found, estimate=replace(found.estimate, covariance=covariance))
    assert np.isnan(smooth_table(bound).pvalue["h1.s(x)"])
