"""The illness-death model with additive hazards and an additive frailty."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    TIMES,
    assert_derivatives,
    assert_same_fit,
    differences,
    expected_warnings,
    read,
    text,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from semicompreg import (
    AdditiveIllnessDeath,
    BoundaryWarning,
    DataError,
    Piecewise,
    Surv3,
    compare_fits,
)

CUT = 0.5
RATES = np.array([[0.6, 0.9], [0.5, 0.5], [1.0, 0.7]])
EFFECTS = np.array([0.5, 0.2, -0.3])


def lives(n, seed, theta=1.5, mean=1.0, clock="markov", x=None):
    """Onset (inf for none) and death."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n) if x is None else np.full(n, x)
    u = mean * rng.gamma(1 / theta, theta, n)

    def after(k, start):
        early, late = RATES[k][:, None] + EFFECTS[k] * x + u
        dose, room = rng.exponential(size=n), np.maximum(CUT - start, 0)
        return start + np.where(
            dose < early * room, dose / early, room + (dose - early * room) / late
        )

    onset, death = after(0, 0), after(1, 0)
    onset[death < onset] = np.inf
    with np.errstate(invalid="ignore"):
        later = after(2, onset) if clock == "markov" else onset + after(2, 0)
    return pd.DataFrame(
        {"onset": onset, "death": np.where(onset < death, later, death), "x": x, "u": u}
    )


def cohort(n, seed=0, late=False, **options):
    d, rng = lives(n, seed, **options), np.random.default_rng(seed + 1)
    end = np.minimum(d.death, rng.uniform(1, 4, n))
    d = d.assign(L=rng.uniform(0, 0.3, n) * late, Y1=np.minimum(d.onset, end), d1=d.onset < end)
    return d.assign(Y2=end, d2=d.death == end, z=rng.binomial(1, 0.5, n)).query("Y2 > L")


def build(data, right="x", **options):
    options = {"baseline": Piecewise([CUT]), "frailty_mean": 1, **options}
    with expected_warnings():
        return AdditiveIllnessDeath.from_formula(f"{LY} ~ {right}", data, **options)


def truth(built, theta=1.5, mean=1.0):
    params = {"log_theta": np.log(theta), "log_frailty_mean": np.log(mean)}
    for k in range(3):
        params |= dict(
            zip(
                [f"h{k + 1}.{n}" for n in ("rate_1", "rate_2", "x")],
                [*RATES[k], EFFECTS[k]],
                strict=True,
            )
        )
    return pd.Series(params)[built.exog_names]


def by_quadrature(row, clock, frailty_at, theta, mean, power=0):
    def survive(k, start, stop, u):
        early = np.clip(CUT, start, stop) - start
        return np.exp(
            -RATES[k] @ [early, stop - start - early] - (EFFECTS[k] * row.x + u) * (stop - start)
        )

    def hazard(k, time, u):
        return RATES[k][int(time > CUT)] + EFFECTS[k] * row.x + u

    def history(start, stop, u):
        onset, shift = row.Y1 if row.d1 and stop >= row.Y1 else np.inf, row.Y1 * (clock != "markov")
        healthy = start, np.clip(onset, start, stop)
        value = survive(0, *healthy, u) * survive(1, *healthy, u)
        if onset <= stop:
            value *= hazard(0, onset, u) if onset > start else 1
            value *= survive(2, healthy[1] - shift, stop - shift, u)
        if row.d2 and stop == row.Y2:
            value *= hazard(2, stop - shift, u) if row.d1 else hazard(1, stop, u)
        return value

    def expect(f):
        law = stats.gamma(1 / theta, scale=theta * mean)
        weight = law.pdf(1) * np.exp(1 / theta / mean)
        near = integrate.quad(
            lambda u: f(u) * np.exp(-u / theta / mean),
            0,
            150,
            weight="alg",
            wvar=(1 / theta - 1, 0),
            epsabs=0,
            limit=200,
        )
        return weight * near[0]

    start = 0 if frailty_at == "origin" else row.L
    return expect(lambda u: u**power * history(start, row.Y2, u)) / expect(
        lambda u: history(start, row.L, u)
    )


@pytest.fixture(scope="module")
def fitted():
    return build(cohort(3000, late=True)).fit()


@pytest.mark.parametrize(
    ("clock", "frailty_at"), list(product(["markov", "semi-markov"], ["origin", "entry"]))
)
def test_closed_form_agrees_with_quadrature(clock, frailty_at):
    data = cohort(90, late=True, clock=clock)
    assert (data.Y1 < data.L).sum() > 3
    built = build(
        data, clock=clock, frailty_at=frailty_at, frailty_mean=None, baseline=Piecewise([CUT])
    )
    expected = [by_quadrature(row, clock, frailty_at, 1.7, 0.6) for row in data.itertuples()]
    np.testing.assert_allclose(
        built.loglikeobs(truth(built, 1.7, 0.6)), np.log(expected), atol=1e-8
    )


@pytest.mark.parametrize("theta", [1e-4, 0.8, 300])
@pytest.mark.parametrize(
    "options", [{}, {"frailty_mean": None, "weights": "x"}, {"frailty": None}], ids=str
)
def test_derivatives(options, theta):
    built = build(cohort(150, late=True), **options)
    params = truth(built, theta, 0.7)
    assert_derivatives(built, params)


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_truth_is_recovered(clock):
    result = build(cohort(30_000, late=True, clock=clock), clock=clock, frailty_mean=None).fit()
    assert result.converged and not result.at_boundary
    assert (np.abs(result.params - truth(result.model)) < 3.3 * result.bse).all()
    assert result.test_frailty().pvalue < 1e-4


@pytest.mark.parametrize(("late", "mean"), [(False, 1.0), (True, 1.0), (False, None)])
def test_em_reaches_newton_s_maximum_and_errors(late, mean):
    built = build(cohort(1500, seed=3, late=late, theta=2), frailty_mean=mean)
    newton, em = built.fit(), built.fit(method="em")
    assert em.converged and not newton.at_boundary
    assert em.mle_retvals["em"]["cycles"] > 2 and not em.mle_retvals["em"]["restarted"]
    assert em.llf == pytest.approx(newton.llf, abs=1e-6)
    np.testing.assert_allclose((em.params - newton.params) / newton.bse, 0, atol=1e-3)
    np.testing.assert_allclose(em.bse, newton.bse, rtol=1e-3)
    np.testing.assert_allclose(
        np.linalg.inv(-built.hessian(em.params)), em.cov_params(), rtol=1e-6, atol=1e-9
    )


@settings(max_examples=4)
@given(st.sampled_from([1e-3, 365.25, 3e7]), st.sampled_from([1e-3, 1e6]))
def test_with_a_free_mean_units_only_rescale(unit, scale):
    data = cohort(1500, seed=3, theta=2)
    first = build(data, frailty_mean=None, baseline=Piecewise(1)).fit()
    data[TIMES] *= unit
    second = build(data.assign(x=data.x * scale), frailty_mean=None, baseline=Piecewise(1)).fit()
    assert second.llf == pytest.approx(first.llf - (data.d1.sum() + data.d2.sum()) * np.log(unit))
    assert (second.theta, second.frailty_mean * unit) == pytest.approx(
        (first.theta, first.frailty_mean), rel=1e-5
    )
    np.testing.assert_allclose(second.tvalues[:-2], first.tvalues[:-2], atol=1e-4)


def test_constrained_maximum_agrees_with_a_general_optimiser():
    data = cohort(200, seed=5).query("not (d2 and not d1 and x > 0.4)")
    built = build(data, "x + z", frailty_mean=0.3)
    with pytest.warns(BoundaryWarning, match="h2.hazard >= 0 binds"):
        result = built.fit()
    names, rows = result.params.index, []
    for k, piece in product("123", "12"):
        columns = {f"h{k}.rate_{piece}": 1, f"h{k}.x": data.x, f"h{k}.z": data.z}
        rows.append(pd.DataFrame(columns).reindex(columns=names, fill_value=0).to_numpy(float))
    rows = np.vstack(rows)
    assert result.converged and (rows @ result.params).min() > -1e-9
    rival = optimize.minimize(
        lambda p: np.nan_to_num(-built.loglike(p), nan=1e9),
        names.str.contains("rate") * 1.0,
        jac=lambda p: np.nan_to_num(-built.score(p)),
        constraints=optimize.LinearConstraint(rows, 0),
        method="SLSQP",
        tol=1e-10,
    )
    assert -1e-6 < result.llf + rival.fun < 1


@pytest.mark.parametrize("method", ["newton", "em"])
def test_on_the_colon_data_the_frailty_vanishes(method):
    data, formula = read("colon_years").query("lev == 0"), "Surv3(Y1, d1, Y2, d2) ~ lev5fu"
    with expected_warnings():
        built, plain = (
            AdditiveIllnessDeath.from_formula(
                formula, data, baseline=Piecewise([1, 2, 4]), frailty=f, frailty_mean=1
            )
            for f in ("gamma", None)
        )
    with pytest.warns(BoundaryWarning, match="vanishes.*unit.*frailty_mean=None"):
        result = built.fit(method=method)
    without = plain.fit()
    assert result.converged and result.at_boundary == ["log_theta"] and result.theta == np.inf
    assert built.loglike(result.params) == pytest.approx(without.llf) == result.llf
    pd.testing.assert_frame_equal(result.excess_risks(), without.excess_risks())
    np.testing.assert_allclose(result.bsejhj[:-1], without.bsejhj)
    risks = [fit.get_prediction({"lev5fu": 1}, [3]).summary_frame() for fit in (result, without)]
    pd.testing.assert_frame_equal(*risks)
    assert result.test_frailty().pvalue == 1 and not result.predict_frailty().any()
    assert "vanishes" in text(pickle.loads(pickle.dumps(result)))


def test_a_free_mean_vanishes_without_heterogeneity():
    data = cohort(400, seed=2, mean=1e-9)
    with pytest.warns(BoundaryWarning, match="mean runs to 0"):
        result = build(data, frailty_mean=None).fit()
    assert result.at_boundary == ["log_frailty_mean", "log_theta"] and result.frailty_mean == 0
    np.testing.assert_allclose(result.bse[:-2], build(data, frailty=None).fit().bse)
    with expected_warnings():
        assert result.model.fit(start_params=result.params).llf == pytest.approx(result.llf)


@pytest.mark.parametrize(
    ("clock", "state"), list(product(["markov", "semi-markov"], ["healthy", "ill"]))
)
def test_predictions_agree_with_simulated_lives(clock, state):
    built = build(cohort(2000, clock=clock), clock=clock)
    d = lives(1_000_000, 1, clock=clock, x=0.5)
    history = {"onset": 0.1} if state == "ill" else {}
    d = d[(d.death > 0.2) & (d.onset.between(0.08, 0.12) if history else d.onset > 0.2)]
    request = {"exog": {"x": 0.5}, "times": [0.9], "start": 0.2, "state": state, **history}
    found = built.predict(truth(built), **request).iloc[0]
    ill, dead = d.onset <= 0.9, d.death <= 0.9
    seen = [(~ill & ~dead).mean(), (ill & ~dead).mean(), (~ill & dead).mean(), (ill & dead).mean()]
    np.testing.assert_allclose(found, seen, atol=2 / np.sqrt(len(d)))
    assert found.sum() == pytest.approx(1, abs=1e-8)
    years = built.predict(truth(built), **{**request, "times": [2]}, which="life_expectancy")
    assert years.total.item() == pytest.approx(
        d.death.clip(upper=2).mean() - 0.2, abs=2.5 / np.sqrt(len(d))
    )
    hazard = built.predict(truth(built), **{**request, "times": [0.2]}, which="hazard").iloc[0, 0]
    k = 2 if history else 0
    assert hazard == pytest.approx(
        RATES[k, 0] + EFFECTS[k] / 2 + d.u.mean(), abs=5 / np.sqrt(len(d))
    )


@pytest.mark.parametrize("mean", [1.0, None])
def test_prediction_errors_are_the_delta_method(mean):
    result = build(cohort(1500, seed=3, theta=2), frailty_mean=mean).fit()
    request = {"exog": {"x": 0.3}, "times": [1]}
    slopes = differences(lambda p: result.model.predict(p, **request).iloc[0], result.params)
    expected = np.sqrt(np.diag(result.cov_params(slopes)))
    np.testing.assert_allclose(result.get_prediction(**request).se.iloc[0], expected, rtol=1e-4)


def test_a_negative_hazard_is_refused_and_a_frailty_adds(fitted):
    with pytest.raises(DataError, match=r"h3 \(ill to dead\) would be negative"):
        fitted.predict({"x": 30}, [1])
    for u in (0, 0.4):
        hazard = fitted.predict({"x": 1}, [0.2], "hazard", frailty=u).h1.item()
        assert hazard == pytest.approx(fitted.params[["h1.rate_1", "h1.x"]].sum() + u)


@pytest.mark.slow
def test_predicted_frailties_are_posterior_means():
    data = cohort(60, late=True)
    result = build(data).fit(start_params=truth(build(data)), maxiter=0, warn_convergence=False)
    moments = np.array(
        [
            [by_quadrature(r, "markov", "origin", 1.5, 1, p) for p in range(3)]
            for r in data.itertuples()
        ]
    )
    mean, square = (moments[:, 1:] / moments[:, :1]).T
    np.testing.assert_allclose(
        result.predict_frailty(std=True).T, [mean, np.sqrt(square - mean**2)], rtol=1e-7
    )


def test_excess_risks_and_their_sum(fitted):
    table, both = fitted.excess_risks(per=100), fitted.combined_excess_risks(per=100).loc["x"]
    np.testing.assert_allclose(table.excess_risk, 100 * fitted.params[["h1.x", "h2.x", "h3.x"]])
    assert both.excess_risk == pytest.approx(table.excess_risk[:2].sum())
    assert both.se == pytest.approx(
        100 * np.sqrt(fitted.cov_params(column=["h1.x", "h2.x"]).sum().sum())
    )
    with pytest.raises(ValueError, match="excess_risks"):
        fitted.hazard_ratios()


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information(fitted):
    """To within 3.5 Monte Carlo errors, which is 12% in a standard error."""
    nrep, names = 400, ["h1.x", "h2.x", "h3.x"]
    draws = fitted.bootstrap(nrep, rng=0)
    assert not draws.n_failed
    assert np.abs(np.log(draws.bse / fitted.bse)[names]).max() < 3.5 / np.sqrt(2 * nrep)
    assert np.abs((draws.mean - fitted.params) / fitted.bse)[names].max() < 3.5 / np.sqrt(nrep)


def test_shared_results(fitted):
    data = cohort(3000, late=True)
    smaller = build(data, "x | 1 | x").fit()
    assert fitted.compare_lr_test(smaller).statistic == pytest.approx(
        fitted.tvalues["h2.x"] ** 2, rel=0.1
    )
    lower, upper = fitted.profile_conf_int("theta")
    assert 0 < lower < fitted.theta < upper < np.inf
    np.testing.assert_allclose(fitted.bsejhj, fitted.bse, rtol=0.15)
    assert not fitted.bootstrap(3, rng=0).n_failed
    assert np.abs(fitted.resid_martingale.sum()).max() < 0.05 * data.d1.sum()
    assert len(compare_fits([fitted, smaller])) == 10 and "h1.rate_2 (0.5, inf)" in text(fitted)
    drawn = fitted.plot_hazards().axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn[[0, -1]], fitted.params[:2])
    for plot in (fitted.plot_forest, fitted.plot_fit, fitted.plot_profile):
        assert plot().axes[0].get_xlabel()


def test_frequency_weights_are_repeated_rows():
    data = cohort(800, seed=3, theta=2).assign(n=lambda d: 1 + d.z)
    assert_same_fit(
        build(data, freq_weights="n").fit(), build(data.loc[data.index.repeat(data.n)]).fit(), 1e-5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "weibull"}, "a baseline must be one of"),
        ({"frailty": "lognormal"}, "frailty must be one of"),
        ({"frailty_mean": 0}, "frailty_mean must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        build(**{"data": cohort(50), **options})


@pytest.mark.parametrize("mean", [None, 1.0])
def test_a_coefficient_has_a_profile_where_the_frailty_vanishes(mean):
    rng = np.random.default_rng(1)
    onset, death = rng.exponential(4, (2, 300))
    end = np.where(onset < death, onset + rng.exponential(2, 300), death)
    data = pd.DataFrame({"L": 0, "Y1": np.minimum(onset, death), "d1": onset < death, "Y2": end})
    data = data.assign(d2=1, x=rng.binomial(1, 0.5, 300))
    with pytest.warns(BoundaryWarning, match="vanishes"):
        result = build(data, baseline=Piecewise([2]), frailty_mean=mean).fit()
    without = build(data, baseline=Piecewise([2]), frailty=None).fit()
    np.testing.assert_allclose(
        result.profile_conf_int("h1.x"), without.profile_conf_int("h1.x"), atol=1e-5
    )


def test_effects_of_different_columns_with_one_name_are_not_added():
    data = cohort(600)
    response, x = Surv3(data.L, data.Y1, data.d1, data.Y2, data.d2), data[["z"]].to_numpy()
    options = {"frailty": None, "baseline": "exponential"}
    same = AdditiveIllnessDeath(response, {"h1": x, "h2": x.copy()}, **options).fit()
    total = same.excess_risks().excess_risk.sum()
    assert same.combined_excess_risks().excess_risk["x1"] == pytest.approx(total)
    other = AdditiveIllnessDeath(response, {"h1": x, "h2": 1 - x}, **options).fit()
    with pytest.raises(ValueError, match="x1 has other values"):
        other.combined_excess_risks()
