"""The posterior against closed forms and quadrature, its invariance, and what it refuses."""

import io

import numpy as np
import pandas as pd
import pytest
from hard_cases import make
from helpers import (
    LY,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    model,
    text,
    weibull_model,
)
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as sc
from semicompreg.bayes._sampling import optional

PLAIN = {"baseline": "exponential", "frailty": None}
NAMES = ["h1.log_rate", "h2.log_rate", "h3.log_rate"]
#: A gamma prior for each rate, with shape 2 and rate 3.
GAMMA = dict.fromkeys(NAMES, stats.loggamma(2, loc=-np.log(3)))
ONE = {"n_jobs": 1, "tune": 150, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The (chains|draws)|.* of the draws diverged")


@pytest.fixture(scope="module")
def small():
    return cohort(25)


@pytest.fixture(scope="module")
def exact(small):
    """The shapes and the rates of the gamma posteriors."""
    events = [small.d1.sum(), small.d2 @ (1 - small.d1), small.d2 @ small.d1]
    well, ill = (small.Y1 - small.L).sum(), (small.Y2 - small.Y1).sum()
    return 2 + np.array(events), 3 + np.array([well, well, ill])


@pytest.fixture(scope="module")
def drawn(small):
    return model(small, "1", **PLAIN).fit_mcmc(GAMMA, draws=600, chains=2, **ONE)


def test_the_mode_and_its_curvature_have_a_closed_form(small, exact):
    mode, (shape, rate) = model(small, "1", **PLAIN).fit_map(GAMMA), exact
    np.testing.assert_allclose(mode.params, np.log(shape / rate), atol=1e-6)
    np.testing.assert_allclose(mode.bse, shape**-0.5, rtol=1e-5)
    assert "h1.log_rate is loggamma(2, loc=-1.1)" in text(mode)


def test_the_draws_and_predictions_have_a_closed_form(drawn, exact):
    shape, rate = exact
    assert list(drawn.draws) == NAMES and drawn.diagnostics.ess_bulk.min() > 500
    for name, own in zip(NAMES, zip(shape, rate, strict=True), strict=True):
        shares = stats.gamma.cdf(np.exp(drawn.draws[name][::3]) * own[1], own[0])
        assert stats.kstest(shares, "uniform").pvalue > 0.005
    # The two rates of leaving sum to a gamma variable.
    found = drawn.get_prediction({}, 2, nrep=300).summary_frame(0.2).xs("healthy", level=-1)
    expected = np.exp(-2 * stats.gamma.isf([0.5, 0.1, 0.9], shape[:2].sum()) / rate[0])
    np.testing.assert_allclose(
        found[["predicted", "ci_lower", "ci_upper"]].iloc[0], expected, atol=0.015
    )
    np.testing.assert_allclose(drawn.conf_int(0.2), drawn.draws.quantile([0.1, 0.9]).T)


@pytest.mark.slow
def test_median_survival_and_the_ratio_of_hazards_have_a_closed_form(drawn, exact):
    (shape, rate), tails = exact, [0.5, 0.1, 0.9]
    found = drawn.survival_quantiles({}, state="ill", alpha=0.2).iloc[0]
    np.testing.assert_allclose(found, np.log(2) * rate[2] / stats.gamma.isf(tails, shape[2]), 0.06)
    found = drawn.explanatory_hazard_ratio({}, 3, onset=1, nrep=150).summary_frame(0.2).iloc[0]
    expected = stats.betaprime.ppf(tails, shape[2], shape[1]) * rate[1] / rate[2]
    np.testing.assert_allclose(found[["predicted", "ci_lower", "ci_upper"]], expected, 0.12)


@pytest.mark.slow
def test_the_draws_of_theta_follow_its_posterior_by_quadrature(small):
    with expected_warnings():
        held = model(small, "1", baseline="exponential").fit_constrained(
            [f"{n} = -1.5" for n in NAMES]
        )
    fit = held.model.fit_mcmc({"log_theta": (0, 1)}, draws=800, chains=1, **ONE)
    grid = np.linspace(-5, 4, 91)
    mass = special.softmax([held.model.loglike([-1.5] * 3 + [x]) - x**2 / 2 for x in grid])
    assert fit.draws.log_theta.mean() == pytest.approx(mass @ grid, abs=0.12)
    assert fit.bse.log_theta == pytest.approx(np.sqrt(mass @ (grid - mass @ grid) ** 2), rel=0.15)
    assert (fit.draws[NAMES[0]] == fit.params[NAMES[0]]).all()
    # Given theta, a frailty is gamma, and Kendall's tau is theta / (theta + 2).
    theta = np.exp(fit.draws.log_theta.to_numpy())
    tau = np.quantile(theta / (theta + 2), [0.5, 0.025, 0.975])
    np.testing.assert_allclose(fit.kendall_tau(), tau, 1e-3)
    shape = np.add.outer(1 / theta, (small.d1 + small.d2).to_numpy())
    rate = np.add.outer(1 / theta, np.exp(-1.5) * (small.Y1 + small.Y2).to_numpy())
    mean, square = (shape / rate).mean(axis=0), (shape * (shape + 1) / rate**2).mean(axis=0)
    found = fit.predict_frailty(std=True, nrep=800)
    np.testing.assert_allclose(found.T, [mean, np.sqrt(square - mean**2)], 1e-6)


def test_effects_that_change_or_add_have_credible_intervals(small):
    fit = model(small, "tv(z) | 1 | 1", **PLAIN).fit_mcmc(draws=60, chains=1, **ONE)
    level, slope = fit.draws.filter(like="z").to_numpy().T
    expected = np.exp(np.quantile(level + slope * np.log(3), [0.5, 0.025, 0.975]))
    np.testing.assert_allclose(fit.effects_over_time(times=3).iloc[0], expected)
    assert fit.plot_effects_over_time().axes and fit.plot_state_probabilities(times=[1, 2, 4]).axes
    with expected_warnings():
        mode = model(cohort(200), "x", additive="z", **PLAIN).fit_map()
    risks = mode.excess_risks(per=1)
    np.testing.assert_allclose(risks[["ci_lower", "ci_upper"]], mode.conf_int().loc[risks.index])
    assert ((risks.p_positive > 0.5) == (risks.excess_risk > 0)).all()


def test_the_defaults_do_not_depend_on_units_and_tame_an_infinite_estimate(small):
    data = small.assign(z=small.z * (small.d2 <= small.d1))
    with pytest.warns(sc.BoundaryWarning, match=r"h2\.z runs to minus infinity.*fit_map"):
        model(data).fit()
    other = data.assign(
        x=1e4 * data.x + 7, **{name: 365 * data[name] for name in ("L", "Y1", "Y2")}
    )
    first, second = (model(own).fit_map() for own in (data, other))
    assert np.isfinite(first.conf_int()).all(axis=None)
    for name, factor in (("h1.x", 1e4), ("h2.z", 1), ("h3.log_alpha", 1), ("log_theta", 1)):
        np.testing.assert_allclose(
            first.conf_int().loc[name], factor * second.conf_int().loc[name], 1e-5
        )


@pytest.mark.parametrize(
    ("kind", "right", "options"),
    [
        (sc.IllnessDeath, "x + z", {}),
        (sc.IllnessDeath, "tv(x) + offset(z / 2)", {"frailty": None, "baseline": "gompertz"}),
        (sc.AdditiveIllnessDeath, "z", {}),
        (sc.LongitudinalBivariate, "x + z", {"partition": range(0, 13, 4), "rule": "nearest"}),
    ],
)
def test_the_defaults_count_frequencies_as_repeated_rows(kind, right, options):
    data = cohort(90)
    data["n"], formula = 1 + 9 * data.z * (data.x > 0), f"{LY} ~ {right}"
    with expected_warnings():
        counted = kind.from_formula(formula, data, freq_weights="n", **options).fit_map()
        rows = kind.from_formula(formula, data.loc[data.index.repeat(data.n)], **options).fit_map()
    np.testing.assert_allclose(counted.conf_int(), rows.conf_int(), 1e-5, 1e-6)


def test_a_contrast_with_a_risk_of_0_is_infinite_and_warns(small):
    with expected_warnings():
        built = model(small.assign(z=small.z * (small.d2 <= small.d1)), "z", **PLAIN)
        fit = built.fit()
    with pytest.warns(sc.BoundaryWarning, match="dead_without_illness 0 in a scenario"):
        found = fit.compare_scenarios({"z": 0}, {"z": 1}, times=3).ratio[3]
    assert np.isinf(found).tolist() == [False, False, True, False]
    assert np.isfinite(built.fit_map().compare_scenarios({"z": 0}, {"z": 1}, times=3).ratio).all()


def test_the_summary_advises_on_a_wrong_model_only():
    colon = sc.datasets.load_colon().query("rtime < dtime or recur == 0")
    mode = weibull_model("Surv3(rtime, recur, dtime, death) ~ 1", colon).fit_map()
    assert "is too rigid" in text(mode) and "AIC" not in text(mode)
    assert "score test" not in text(model(cohort(400)).fit_map())


def test_flat_priors_give_the_usual_fit():
    built = model(cohort(300), baseline="cox")
    mode, usual = built.fit_map(dict.fromkeys(built.exog_names)), built.fit()
    np.testing.assert_allclose([mode.params, mode.bse], [usual.params, usual.bse], rtol=1e-4)
    found, expected = (own.get_prediction({"x": 0, "z": 1}, 4, start=1).se for own in (mode, usual))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda data, call: sc.AdditiveIllnessDeath.from_formula(call, data, frailty_mean=None),
        lambda data, call: sc.LongitudinalBivariate.from_formula(
            call, data, partition=range(0, 13, 3), rule="nearest"
        ),
        lambda data, call: weibull_model(call, data, loadings=True),
        lambda data, call: constant_rates(
            "Spell(start, stop, from_state, to_state) ~ z", as_spells(data), id="id"
        ),
    ],
)
def test_every_model_has_a_mode_with_tables_and_contrasts(build):
    with expected_warnings():
        mode = build(cohort(120), "Surv3(L, Y1, d1, Y2, d2) ~ z").fit_map()
    assert mode.converged and np.isfinite(mode.conf_int()).all(axis=None)
    assert "Priors:" in text(mode) and "credible" in str(sc.effects_table({"a": mode, "b": mode}))
    contrast = mode.compare_scenarios({"z": 1}, {"z": 0}, times=6)
    assert ((contrast.p_positive > 0.5) == (contrast.difference > 0)).all()


@pytest.mark.slow
def test_chains_are_seeded_saved_and_exported(small, drawn):
    built = model(small, "z", **PLAIN)
    with pytest.warns(ConvergenceWarning, match="worth only"):
        first, second = (built.fit_mcmc(draws=30, chains=2, **ONE) for _ in range(2))
    pd.testing.assert_frame_equal(first.draws, second.draws)
    assert not np.allclose(first.draws.loc[0], first.draws.loc[1])
    file = io.BytesIO()
    first.save(file, remove_data=True)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert text(loaded) == text(first) and "chains FAILED" in str(loaded.effects_table())
    risks = [
        own.compare_scenarios({"z": 1}, {"z": 0}, {}, times=2, nrep=10) for own in (loaded, first)
    ]
    pd.testing.assert_frame_equal(*risks)
    exported = drawn.to_arviz()
    each = exported.log_likelihood["outcome"][1, 5]
    np.testing.assert_allclose(each, drawn.model.loglikeobs(drawn.draws.loc[1, 5]))
    loo = optional("arviz").loo(exported)
    effective = loo.p if hasattr(loo, "p") else loo.p_loo  # ArviZ 1 renamed it
    assert effective == pytest.approx(len(NAMES), abs=1.5)
    np.testing.assert_array_equal(exported.posterior[NAMES[0]][1], drawn.draws.loc[1][NAMES[0]])
    assert len(first.plot_trace().axes) == 6


def test_what_has_no_posterior_is_refused_by_name(small):
    for words, call in {
        "Cox baseline": model(small, baseline="cox").fit_mcmc,
        "additive": model(small, "x", additive="z").fit_mcmc,
        "sampling weights": model(small.assign(w=2.0), weights="w").fit_map,
        "no parameter 'h1.y'": lambda: model(small).fit_map({"h1.y": (0, 1)}),
        r"Name each of h1.g\[T.b\]": lambda: model(small, "g").fit_map({"h1.g": (0, 1)}),
        "flat prior for log_theta": lambda: model(small).fit_mcmc({"log_theta": None}),
        "sd above 0": lambda: model(small).fit_map({"h1.x": (0, 0)}),
        "every real value": lambda: model(small).fit_map({"log_theta": stats.gamma(2)}),
        "kink of its prior": lambda: model(small).fit_map({"h1.z": stats.laplace(0, 0.1)}),
        "no p-values": lambda: model(small).fit_map().effects_table(pvalues=True),
        "use fit_mcmc": lambda: model(small).fit_map().draws,
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(AttributeError, match="Bayesian fit has no aic"):
        model(small).fit_map().aic  # noqa: B018


def test_a_step_onto_a_theta_of_0_is_not_taken():
    """In this large cohort, the first step from either start gains more than the prior loses."""
    with expected_warnings():
        mode = make(454).model().fit_map()
    assert mode.converged and mode.theta > 0


def test_too_many_log_likelihoods_are_not_exported(drawn, monkeypatch):
    monkeypatch.setattr("semicompreg.base._posterior_results.MAX_EXPORTED", 1000)
    with pytest.raises(ValueError, match="limit of 1,000 log-likelihoods"):
        drawn.to_arviz()
