"""strata(), offset(), tv(), onset() and proportional baselines, in the likelihood."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ENGINES,
    SPELL,
    VISITS,
    Y,
    as_spells,
    assert_derivatives,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    plausible,
    read,
    text,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as sc
from semicompreg.hazards import _timing

ALL = "tv(x) + strata(z) + offset(x / 4) | tv(z, cuts=[3]) + x | tv(z, knots=1) + x:np.log(onset())"


# From survival::coxph in R, with tt() or survSplit for the effects that change.
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        (
            "lev5fu + tv(age) + strata(node4) + offset(age / 100) | 1 | 1",
            {
                "h1.lev5fu": (-0.4980706038, 0.1063196664),
                "h1.age": (-0.0136876406, 0.0039135116),
                "h1.age:log(t)": (-0.0002420956, 0.0041254577),
            },
        ),
        (
            "lev5fu + tv(node4, cuts=[1, 3]) | 1 | 1",
            {
                "h1.node4": (1.1522291676, 0.1344383918),
                "h1.node4:[t > 1]": (-0.5313859911, 0.2104143694),
                "h1.node4:[t > 3]": (-0.0505864235, 0.3386571344),
            },
        ),
        ("lev5fu + tv(node4, knots=[1.5]) | 1 | 1", {"h1.lev5fu": (-0.4992068248, 0.1062943409)}),
        (
            "1 | 1 | lev5fu * onset() + strata(node4)",
            {
                "h3.onset()": (-0.2414959062, 0.0564690701),
                "h3.lev5fu:onset()": (0.0414252226, 0.1066840184),
            },
        ),
    ],
)
def test_cox_baselines_agree_with_coxph(right, expected, engine):
    found = fit(read("colon_years"), right, Y, baseline="cox", frailty=None, engine=engine)
    values, errors = np.transpose(list(expected.values()))
    np.testing.assert_allclose(found.params[list(expected)], values, atol=2e-6)
    np.testing.assert_allclose(found.bse[list(expected)], errors, rtol=1e-5)


@pytest.mark.parametrize(
    ("baseline", "frailty", "seen"),
    [
        ("weibull", "gamma", True),
        ("gompertz", "lognormal", False),
        ("royston-parmar", None, True),
        ("cox", None, True),
        ("cox", "inverse-gaussian", True),
    ],
)
def test_derivatives_are_exact(baseline, frailty, seen):
    data = cohort(70)
    rows = (data, ALL) if seen else (at_visits(data).head(40), ALL, VISITS)
    built = model(*rows, baseline=baseline, frailty=frailty)
    params = plausible(built)
    for name in ("score", "hessian"):
        below = built.loglike if name == "score" else built.score
        step = 1e-4 * np.random.default_rng(0).normal(size=len(params))
        change = (np.asarray(below(params + step)) - np.asarray(below(params - step))) / 2
        np.testing.assert_allclose(getattr(built, name)(params) @ step, change, 1e-4, 1e-8)


def test_derivatives_of_a_proportional_baseline():
    built = model(cohort(60), "tv(z)", baseline={"h3": "h2"}, clock="markov")
    assert_derivatives(built, plausible(built))


def test_an_unseen_onset_is_integrated_over_with_its_effect():
    data = at_visits(cohort(60, late=False))
    built = model(data, "tv(z) | 1 | z:onset()", VISITS, frailty=None)
    p = plausible(built)

    def weibull(name, time, power=0.0):
        """Its hazard times t^power, and the integral of that."""
        alpha = np.exp(p[f"{name}.log_alpha"])
        scale = np.exp(p[f"{name}.log_kappa"]) * alpha
        return scale * time ** (alpha + power - 1), scale * time ** (alpha + power) / (
            alpha + power
        )

    def likelihood(row):
        ratio, power = np.exp(p["h1.z"] * row.z), p["h1.z:log(t)"] * row.z

        def healthy(time):
            return np.exp(-ratio * weibull("h1", time, power)[1] - weibull("h2", time)[1])

        def through(onset):
            rate, total = np.exp(p["h3.z:onset()"] * row.z * onset) * np.array(
                weibull("h3", row.Y2 - onset)
            )
            falling = healthy(onset) * ratio * weibull("h1", onset, power)[0]
            return falling * np.exp(-total) * rate**row.d2

        never = (1 - row.d1) * healthy(row.Y2) * weibull("h2", row.Y2)[0] ** row.d2
        return never + integrate.quad(through, row.a, row.b if row.d1 else row.Y2)[0]

    expected = np.log([likelihood(row) for row in data.itertuples()])
    np.testing.assert_allclose(built.loglikeobs(p), expected, atol=1e-5)


def test_steps_are_rows_split_at_the_cut():
    data = cohort(300)
    spells = as_spells(data)
    crosses = (spells.start < 3) & (spells.stop > 3)
    early = spells[crosses].assign(stop=3.0, to_state=lambda own: own.from_state)
    split = pd.concat([spells[~crosses], early, spells[crosses].assign(start=3.0)])
    options = {"id": "id", "baseline": "weibull", "frailty": "gamma"}
    with expected_warnings():
        timed = constant_rates(f"{SPELL} ~ tv(x, cuts=[3])", spells, **options).fit()
        plain = constant_rates(f"{SPELL} ~ x + I(x * (start >= 3))", split, **options)
        plain = plain.fit()
    assert timed.llf == pytest.approx(plain.llf, abs=1e-5)
    np.testing.assert_allclose(timed.params, plain.params, atol=1e-4)
    np.testing.assert_allclose(timed.bse, plain.bse, rtol=1e-4)


def test_strata_without_shared_terms_are_separate_fits():
    data = cohort(500)
    together = fit(data, "strata(z)", frailty=None)
    apart = [fit(data[data.z == z], "1", frailty=None) for z in (0, 1)]
    assert together.llf == pytest.approx(sum(own.llf for own in apart))
    for z, own in enumerate(apart):
        np.testing.assert_allclose(together.params[own.params.index + f"[{z}]"], own.params, 1e-5)
        np.testing.assert_allclose(
            together.get_prediction({"z": z}, [2, 5]).se, own.get_prediction({}, [2, 5]).se, 1e-4
        )
    with pytest.raises(sc.DataError, match="strata"):
        together.predict({"z": 2}, 5)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.sampled_from(["weibull", "cox"]))
def test_an_offset_in_a_covariate_shifts_its_coefficient(slope, baseline):
    data = cohort(200).assign(shift=lambda own: slope * own.x)
    plain, shifted = (
        fit(data, right, baseline=baseline, frailty=None) for right in ("x", "x + offset(shift)")
    )
    assert shifted.llf == pytest.approx(plain.llf)
    assert shifted.params["h3.x"] + slope == pytest.approx(plain.params["h3.x"], abs=1e-6)
    np.testing.assert_allclose(shifted.predict(data[:3], 4), plain.predict(data[:3], 4), atol=1e-6)


def test_the_restricted_model_is_the_clayton_copula():
    """S(s, t) = (S1(s)^-theta + S2(t)^-theta - 1)^(-1 / theta) for s < t, by differences."""
    data = cohort(40, late=False)
    built = model(data, "1", baseline={"h3": "h2"}, clock="markov")
    p = plausible(built)
    p["h3.log_ratio"], theta = 0.0, np.exp(p["log_theta"])

    def margin(name, time):
        total = np.exp(p[f"{name}.log_kappa"]) * time ** np.exp(p[f"{name}.log_alpha"])
        return (1 + theta * total) ** (-1 / theta)

    def joint(s, t):
        return (margin("h1", s) ** -theta + margin("h2", t) ** -theta - 1) ** (-1 / theta)

    def ends(seen):
        return [(-1e-4, 5e3), (1e-4, -5e3)] if seen else [(0, 1)]

    expected = [
        sum(u * v * joint(row.Y1 + a, row.Y2 + b) for a, u in ends(row.d1) for b, v in ends(row.d2))
        for row in data.itertuples()
    ]
    np.testing.assert_allclose(built.loglikeobs(p), np.log(expected), atol=1e-4)


def test_the_generator_takes_a_proportional_baseline():
    truth = {"h1.log_rate": -2.0, "h2.log_rate": -2.5, "h3.log_ratio": 1.0}
    baseline = {"h1": "exponential", "h2": "exponential", "h3": "h2"}
    data = sc.simulate_illness_death(4000, truth, baseline=baseline, frailty=None, end=10, rng=0)
    found = fit(data, "1", Y, baseline=baseline, frailty=None)
    assert (abs(found.params - pd.Series(truth)) < 4 * found.bse).all()
    assert "proportional to" in text(found)


def test_a_search_leaves_a_proportional_baseline_so():
    built = model(cohort(300), "x", baseline={"h3": "h2"}, clock="markov", frailty=None)
    assert "h3.log_ratio" in built.search_splines(knots=1, degree=2).fit.params


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + onset()", {}, "its own part"),
        ("x:tv(z)", {}, "a term of its own"),
        ("x:strata(z)", {}, "a term of its own"),
        ("tv(x, cuts=[3, 1])", {}, "increasing"),
        ("tv(x, cuts=[300])", {}, "cuts of tv"),
        ("tv(x, df=3)", {}, "cuts, or knots"),
        ("offset(g)", {}, "numbers"),
        ("tv(x)", {"additive": "z"}, "additive="),
        ("strata(z)", {"baseline": {"h3": "h2"}}, "strata"),
        ("x", {"baseline": {"h3": "h2", "h2": "h1"}}, "one of its own"),
    ],
)
def test_what_cannot_be_fitted_is_refused(right, options, message):
    with pytest.raises(ValueError, match=message):
        model(cohort(100), right, **options)


def test_with_late_entry_a_hazard_need_not_be_integrable_from_0():
    data = cohort(50).assign(**{time: lambda d, t=time: d[t] + 50 for time in ("L", "Y1", "Y2")})
    built = model(data, "tv(z) | 1 | 1", baseline="exponential", frailty=None)
    p = plausible(built)
    p[["h1.z", "h1.z:log(t)"]] = 20.0, -5.0
    h1, h2, h3 = np.exp(p[["h1.log_rate", "h2.log_rate", "h3.log_rate"]])
    exposure = np.where(data.z, np.exp(20) * (data.L**-4 - data.Y1**-4) / 4, data.Y1 - data.L)
    events = data.d1 * (np.log(h1) + data.z * (20 - 5 * np.log(data.Y1)))
    events += data.d2 * np.log(np.where(data.d1, h3, h2))
    expected = events - h1 * exposure - h2 * (data.Y1 - data.L) - h3 * (data.Y2 - data.Y1)
    np.testing.assert_allclose(built.loglikeobs(p), expected, atol=1e-8)
    assert np.isfinite(np.asarray(built.hessian(p))).all()


def skewed_cohort(spread=1.5):
    """The hazard of illness is 0.05 t^(0.15 k), whose integral has a closed form."""
    rng = np.random.default_rng(0)
    k = rng.lognormal(0, spread, 1000)
    power = 1 + 0.15 * k
    onset = (rng.exponential(size=1000) * power / 0.05) ** (1 / power)
    end = rng.uniform(1, 10, 1000)
    data = pd.DataFrame({"k": k, "Y1": np.minimum(onset, end), "d1": 1 * (onset < end)})
    return data.assign(Y2=data.Y1 + data.d1 * rng.exponential(size=1000), d2=data.index % 2)


def test_a_long_tail_in_tv_loses_no_accuracy():
    data = skewed_cohort()
    found = fit(data, "tv(k) | 1 | 1", Y, baseline="exponential", frailty=None)
    p = found.params
    level, power = p["h1.log_rate"] + p["h1.k"] * data.k, 1 + p["h1.k:log(t)"] * data.k
    exact = data.d1 * (level + (power - 1) * np.log(data.Y1))
    exact -= np.exp(level) * data.Y1**power / power
    plain = fit(data, "1", Y, baseline="exponential", frailty=None)
    others = plain.llf - data.d1.sum() * (plain.params["h1.log_rate"] - 1)
    assert found.llf - others == pytest.approx(exact.sum(), abs=1e-4)
    assert abs(p["h1.k:log(t)"] - 0.15) < 3 * found.bse["h1.k:log(t)"]


def test_too_coarse_a_grid_in_tv_warns(monkeypatch):
    with pytest.warns(ConvergenceWarning, match="too long a tail"):
        fit(skewed_cohort(2.2), "tv(k) | 1 | 1", Y, baseline="exponential", frailty=None)
    monkeypatch.setitem(_timing._MOST_POINTS, 1, 10)
    with pytest.warns(ConvergenceWarning, match="too long a tail"):
        fit(skewed_cohort(), "tv(k) | 1 | 1", Y, baseline="exponential", frailty=None)
