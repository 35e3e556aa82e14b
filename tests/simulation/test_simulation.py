"""Generators, and drawing from a fit."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from discrete import EDGES, build
from helpers import (
    BASELINES,
    FRAILTIES,
    LY,
    SPELL,
    VISITS,
    WEIBULL,
    as_spells,
    at_visits,
    cohort,
    expected_warnings,
    fit,
)
from scipy import stats

import semicompreg as scr
from semicompreg.frailties._base import make_frailty
from semicompreg.frailties._sampling import draw_frailties

SEEN = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2)"
RATES = {f"h{k}.log_rate": np.log(rate) for k, rate in zip("123", (0.2, 0.1, 0.4), strict=True)}
EFFECTS = {"h1.x": 0.5, "h2.x": -0.3, "h3.x": 0.2, "log_theta": -0.5}
LATE = {
    "entry": lambda rng, size: rng.uniform(0, 3, size),
    "follow_up": 6,
    "prevalent": True,
    "rng": 1,
}


def people(rng, size):
    return {"x": rng.normal(size=size), "z": rng.binomial(1, 0.5, size)}


def refit(model, formula, data, **options):
    with expected_warnings():
        return model.from_formula(formula, data, **options).fit()


def assert_recovers(result, truth, precision=0.3):
    truth = pd.Series(truth)
    assert result.converged and (result.bse[truth.index] < precision).all()
    assert (np.abs(result.params[truth.index] - truth) < 3.5 * result.bse[truth.index]).all()


@pytest.mark.parametrize("name", FRAILTIES[1:])
@pytest.mark.parametrize(
    ("theta", "count", "cumulative"), [(0.01, 0, 0), (0.7, 0, 0), (8, 0, 0.5), (2, 40, 90)]
)
def test_frailties_have_the_laplace_transform_of_the_likelihood(name, theta, count, cumulative):
    law, ones = make_frailty(name), np.ones(40_000)
    drawn = draw_frailties(law, theta, count * ones, cumulative * ones, np.random.default_rng(0))
    moves = np.array([0, 0.1, 1, 30])
    exact = np.exp(law.log_moment(np.full(4, count), cumulative + moves, theta).value)
    values = np.exp(-np.outer(drawn, moves[1:]))
    assert (np.abs(values.mean(axis=0) - exact[1:] / exact[0]) < 4 * stats.sem(values)).all()


@pytest.mark.parametrize(
    ("baseline", "frailty", "clock"),
    list(zip(BASELINES, FRAILTIES * 2, ["markov", "semi-markov"] * 3, strict=False)),
)
def test_lives_follow_the_predicted_probabilities(baseline, frailty, clock):
    options = {"frailty": frailty, "clock": clock}
    with expected_warnings():
        result = fit(cohort(500, late=False), "x + g", baseline=baseline, **options)
    row, size = pd.DataFrame({"x": [0.3], "g": pd.Categorical(["b"], list("abc"))}), 30_000
    lives = scr.simulate_illness_death(
        size, result.params, row, baseline=result.model.baselines, end=5, rng=0, **options
    )
    shares = np.bincount(lives.d1 + 2 * lives.d2) / size
    np.testing.assert_allclose(shares, result.predict(row, [5]).iloc[0], atol=2 / np.sqrt(size))


def test_late_entry_visits_groups_and_additive_effects():
    truth, options = RATES | EFFECTS, {"baseline": "exponential", "clock": "markov"}
    seen = scr.simulate_illness_death(3000, truth, people, visits=1.5, **options, **LATE)
    assert len(seen) == 3000 and (seen.first_ill == seen.L).any()
    assert_recovers(refit(scr.IllnessDeath, f"{SEEN} ~ x", seen, **options), truth)

    truth |= {"h1.add.z": 0.2}
    sites = scr.simulate_illness_death(
        3000,
        truth,
        lambda rng, size: people(rng, size) | {"site": rng.integers(0, 300, size)},
        groups="site",
        end=6,
        rng=2,
        **options,
    )
    assert_recovers(
        refit(scr.IllnessDeath, f"{LY} ~ x", sites, groups="site", additive="z | 1 | 1", **options),
        truth,
    )


def test_dropout():
    truth = RATES | EFFECTS | {"h4.log_rate": -2, "h5.log_rate": -1}
    data = scr.simulate_dropout(3000, truth, people, baseline="exponential", visits=1, **LATE)
    result = refit(
        scr.DropoutIllnessDeath, f"{SEEN} ~ x", data, lost="lost", baseline="exponential"
    )
    assert_recovers(result, truth)
    again = result.simulate(rng=0, visits=1)
    assert_recovers(
        refit(scr.DropoutIllnessDeath, f"{SEEN} ~ x", again, lost="lost", baseline="exponential"),
        result.params,
    )


def test_additive():
    truth = {f"h{k}.{name}": value for k in "123" for name, value in (("rate_1", 0.1), ("z", 0.1))}
    truth |= {"log_frailty_mean": -1, "log_theta": 0.5}
    data = scr.simulate_additive(
        30_000,
        truth,
        people,
        frailty_mean=None,
        **LATE | {"entry": lambda rng, size: rng.uniform(0, 1, size)},
    )
    again = partial(
        refit, scr.AdditiveIllnessDeath, f"{LY} ~ z", baseline="exponential", frailty_mean=None
    )
    result = again(data)
    assert_recovers(result, truth)
    assert_recovers(again(result.simulate(rng=0)), result.params)


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_multistate_with_recovery_two_clocks_and_a_changing_covariate(frailty):
    truth = {"a_to_b.log_rate": -1, "a_to_c.log_rate": -3, "a_to_b.w": 0.5, "b_to_a.x": -0.4}
    truth |= {"b_to_a.log_kappa": -0.5, "b_to_a.log_alpha": 0.4} | (
        {"log_theta": -1} if frailty else {}
    )
    options = {
        "baseline": {"a_to_b": "exponential", "a_to_c": "exponential", "b_to_a": "weibull"},
        "clock": {"b_to_a": "semi-markov"},
        "frailty": frailty,
    }
    rows = scr.simulate_multistate(
        3000,
        truth,
        {"a": ["b", "c"], "b": "a"},
        people,
        entry=0 if frailty else LATE["entry"],
        end=8,
        changes=[2, 5],
        time_varying=lambda rng, size: {"w": rng.normal(size=(size, 3))},
        rng=0,
        **options,
    )
    again = partial(
        refit, scr.MultiState, f"{SPELL} ~ x + w", id="id", entered="entered", **options
    )
    result = again(rows)
    assert result.nobs == 3000
    assert_recovers(result, truth)
    assert_recovers(again(result.simulate(rng=0)), result.params)


def test_longitudinal():
    truth = {
        "p1.constant": -1.5,
        "p2.constant": -2,
        "local.constant": 1,
        "p1.w": 0.5,
        "p2.ill": 0.6,
    }
    truth |= {"p2.ill:x": -0.4, "local.z": -0.5}
    options = {"partition": range(7), "baseline": "constant", "link": ["cloglog", "logit"]}
    data, long = scr.simulate_longitudinal(
        6000,
        truth,
        people,
        entry=lambda rng, size: rng.integers(0, 3, size),
        prevalent=True,
        time_varying=lambda rng, size: {"w": rng.normal(size=(size, 6))},
        rng=0,
        **options,
    )
    again = partial(refit, scr.LongitudinalBivariate, id="id", time_varying=long, **options)
    assert_recovers(again(f"{LY} ~ w | ill * x | z", data), truth)
    result = again(f"{LY} ~ 1 | ill * x | z", data)
    assert_recovers(again(f"{LY} ~ 1 | ill * x | z", result.simulate(rng=0)), result.params)


@pytest.mark.parametrize(
    ("frailty", "frailty_at"),
    [("gamma", "origin"), ("lognormal", "origin"), ("inverse-gaussian", "entry")],
)
def test_a_fit_draws_given_the_history_at_entry(frailty, frailty_at):
    data, options = (
        cohort(8000, prevalent=True),
        {"frailty": frailty, "frailty_at": frailty_at, **WEIBULL},
    )
    result = refit(scr.IllnessDeath, f"{LY} ~ x", data, **options)
    drawn = result.simulate(rng=0)
    pd.testing.assert_frame_equal(drawn[["L", "x"]], data[["L", "x"]])
    assert drawn.Y1[data.Y1 < data.L].equals(data.Y1[data.Y1 < data.L])
    assert (drawn.Y2 - drawn.L).mean() == pytest.approx((data.Y2 - data.L).mean(), rel=0.03)
    assert_recovers(refit(scr.IllnessDeath, f"{LY} ~ x", drawn, **options), result.params)


def test_a_fit_s_draws_suit_its_formula_and_are_seeded():
    colon, formula = scr.datasets.load_colon().assign(n=2), "Surv3(rtime, recur, dtime, death) ~ rx"
    result = refit(scr.IllnessDeath, formula, colon, freq_weights="n")
    drawn = result.simulate(rng=3)
    assert list(drawn) == ["rtime", "recur", "dtime", "death", "rx"] and len(drawn) == 2 * len(
        colon
    )
    pd.testing.assert_frame_equal(drawn, pickle.loads(pickle.dumps(result)).simulate(rng=3))
    assert not drawn.equals(result.simulate(rng=4))
    assert refit(scr.IllnessDeath, formula, drawn).converged


def models():
    data = cohort(400, seed=1)
    rows = as_spells(data)
    return {
        "illness-death": lambda: fit(data, "x", frailty=None),
        "groups": lambda: fit(
            data.assign(site=data.index % 60), "x", groups="site", baseline="exponential"
        ),
        "additive": lambda: refit(
            scr.AdditiveIllnessDeath, f"{LY} ~ z", data, baseline="exponential", frailty=None
        ),
        "rates": lambda: refit(scr.MultiState, f"{SPELL} ~ 1", rows, id="id"),
        "multistate": lambda: refit(
            scr.MultiState, f"{SPELL} ~ x", rows, id="id", baseline="weibull"
        ),
        "longitudinal": lambda: build(
            data, "x", EDGES, baseline={"local": "constant"}, penalty=5
        ).fit(),
    }


@pytest.mark.parametrize("kind", ["resample", "parametric"])
@pytest.mark.parametrize("name", models())
@pytest.mark.slow
def test_bootstraps_agree_with_the_analytic_errors(name, kind):
    with expected_warnings():
        result = models()[name]()
    draws = result.bootstrap(12 if name == "groups" else 40, kind=kind, rng=0)
    ratios = (draws.bse / result.bse).dropna()
    assert not draws.n_failed and len(ratios) >= len(result.params) - 1
    assert ratios.median() == pytest.approx(1, abs=0.25)
    assert (np.abs(draws.mean - result.params) / result.bse).max() < 1.2


@pytest.mark.slow
def test_bootstrap_intervals_for_predictions():
    result, row = fit(cohort(400, seed=1), "x", frailty=None), {"x": 1}
    table = result.bootstrap(200, rng=0).predict(row, [4], start=1)
    delta = result.get_prediction(row, [4], start=1).summary_frame()
    pd.testing.assert_series_equal(table.predicted, delta.predicted)
    np.testing.assert_allclose(table.se, delta.se, rtol=0.25)
    assert (
        (table[["ci_lower", "ci_upper"]] - delta[["ci_lower", "ci_upper"]])
        .abs()
        .max(axis=1)
        .lt(delta.se)
        .all()
    )


def test_a_parametric_bootstrap_needs_the_visits():
    result = fit(at_visits(cohort(200)), "1", VISITS, frailty=None, baseline="exponential")
    with pytest.raises(ValueError, match="visits="):
        result.bootstrap(5, kind="parametric")
    assert result.bootstrap(5, kind="parametric", visits=1.5, rng=0).bse.notna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": RATES | EFFECTS | {"h1.y": 1}}, "h1.y, which is no parameter"),
        ({"params": RATES}, "params needs log_theta"),
        ({"params": RATES | EFFECTS | {"h1.add.z": -1}}, "negative"),
        ({"baseline": "bspline"}, "List its cuts or knots"),
        ({"end": None}, "end= or follow_up="),
        ({"entry": 9}, "Almost no one"),
        ({"n": 0}, "n must be"),
        ({"covariates": lambda rng, size: people(rng, size) | {"L": 0}}, "rename that covariate"),
    ],
)
def test_bad_designs(change, message):
    design = {
        "n": 50,
        "params": RATES | EFFECTS,
        "covariates": people,
        "baseline": "exponential",
        "end": 5,
    }
    with pytest.raises(ValueError, match=message):
        scr.simulate_illness_death(**design | change, rng=0)


def test_a_misspelt_level_warns():
    truth, levels = RATES | {"h1.g[T.B]": 1}, pd.DataFrame({"g": ["a", "b"]})
    with pytest.warns(scr.DataWarning, match=r"g\[T.B\]"):
        scr.simulate_illness_death(9, truth, levels, baseline="exponential", frailty=None, end=1)


def first_half_treated(rng, size):
    return {"arm": 1 * (np.arange(size) < size / 2)}


def test_a_design_is_kept_where_everyone_enters():
    rates = {f"h{k}.log_rate": -1.0 for k in (1, 2, 3)}
    options = {"baseline": "exponential", "frailty": None, "end": 3, "rng": 1}
    assert scr.simulate_illness_death(300, rates, first_half_treated, **options).arm.sum() == 150
    spells = scr.simulate_multistate(
        300, {"a_to_b.log_rate": -1.0}, [("a", "b")], first_half_treated, **options
    )
    assert spells.arm.sum() == 150


def test_late_entry_does_not_favour_those_who_are_listed_first():
    rates = {f"h{k}.log_rate": -2.0 for k in (1, 2, 3)}
    options = {"baseline": "exponential", "frailty": None, "entry": 1, "end": 3, "rng": 1}
    data = scr.simulate_illness_death(5000, rates, first_half_treated, **options)
    assert len(data) == 5000 and data.arm.mean() == pytest.approx(0.5, abs=0.012)
