"""Rubin's rules by hand, and imputations against the distribution that they should come from."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CONSTANT,
    LY,
    SPELL,
    VISITS,
    WEIBULL,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    text,
    weibull_model,
)
from scipy import stats
from statsmodels.imputation import bayes_mi, mice

import semicompreg as sc

FORMULA = f"{LY} ~ x + z"


def with_gaps(data, *names, seed=0):
    """More are missing among those who die."""
    rng = np.random.default_rng(seed)
    chance = 0.15 + 0.35 * data.d2
    return data.assign(**{n: data[n].mask(rng.random(len(data)) < chance) for n in names})


def impute(data, right="x + z", response=LY, m=3, kind=sc.IllnessDeath, **options):
    return sc.fit_imputed(
        kind, f"{response} ~ {right}", data, m, **{"rng": 1, "iterations": 8} | options
    )


def jittered(data, count=5):
    rng = np.random.default_rng(0)
    return [data.assign(x=data.x + 0.5 * rng.normal(size=len(data))) for _ in range(count)]


@pytest.fixture(scope="module")
def fits():
    return [fit(own, "x + g") for own in jittered(cohort(500))]


def test_rubins_rules_by_hand(fits):
    pooled, m = sc.pool(fits), len(fits)
    names = pooled.params.index[:-1]
    each = pd.DataFrame([own.params[names] for own in fits])
    within, between = (
        np.mean([own.bse[names] ** 2 for own in fits], axis=0),
        each.var() * (1 + 1 / m),
    )
    share, complete = between / (within + between), 500 - len(pooled.params)
    old, observed = (m - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    df = old * observed / (old + observed)
    np.testing.assert_allclose(pooled.params[names], each.mean())
    np.testing.assert_allclose(pooled.bse[names], np.sqrt(within + between))
    np.testing.assert_allclose(pooled.df[names], df)
    rise = between / within
    np.testing.assert_allclose(pooled.fmi[names], (rise + 2 / (df + 3)) / (1 + rise))
    upper = each.mean() + stats.t.isf(0.025, df) * pooled.bse[names]
    np.testing.assert_allclose(pooled.conf_int()[1][names], upper)
    assert pooled.theta == pytest.approx(np.expm1(np.mean([np.log1p(own.theta) for own in fits])))
    ratios, terms = pooled.hazard_ratios(), pooled.wald_test_terms().table
    assert ratios.ci_upper["h1.x"] == pytest.approx(np.exp(upper["h1.x"]))
    assert terms.pvalue["h3.x"] == pytest.approx(ratios.pvalue["h3.x"])
    assert pooled.t_test("h3.x = 0").pvalue == pytest.approx(ratios.pvalue["h3.x"])
    cell = pooled.effects_table(digits=3).to_frame().iloc[0, 0]
    assert cell == "{:.3f} ({:.3f}, {:.3f})".format(*ratios.loc["h1.x"].iloc[:3])


def test_the_joint_test_is_d1(fits):
    names, m = ["h1.x", "h2.x", "h3.x"], len(fits)
    each = pd.DataFrame([own.params[names] for own in fits])
    within = np.mean([own.cov_params().loc[names, names] for own in fits], axis=0)
    rise = (1 + 1 / m) * np.trace(np.linalg.solve(within, each.cov())) / 3
    statistic = each.mean() @ np.linalg.solve(within, each.mean()) / (3 * (1 + rise))
    row, t = sc.pool(fits).wald_test_terms().table.loc["x"], 3 * (m - 1)
    assert row.statistic == pytest.approx(statistic)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
    assert 1 / (1 / large + 1 / 300) < row.df_denom < large


def test_predictions_are_pooled(fits):
    pooled, person = sc.pool(fits), {"x": 2, "g": "b"}
    each = [own.get_prediction(person, [2, 5]) for own in fits]
    values, errors = (np.array([getattr(own, key) for own in each]) for key in ("predicted", "se"))
    got = pooled.get_prediction(person, [2, 5])
    np.testing.assert_allclose(got.predicted, values.mean(axis=0))
    np.testing.assert_allclose(pooled.predict(person, [2, 5]), got.predicted)
    np.testing.assert_allclose(
        got.se**2, (errors**2).mean(axis=0) + 1.2 * values.var(axis=0, ddof=1)
    )
    tables = [own.compare_scenarios({"x": 1}, {"x": 0}, times=3) for own in [*fits, pooled]]
    differences = np.array([own.difference for own in tables[:-1]])
    within = np.mean([own.difference_se**2 for own in tables[:-1]], axis=0)
    np.testing.assert_allclose(tables[-1].difference, differences.mean(axis=0))
    np.testing.assert_allclose(
        tables[-1].difference_se ** 2, within + 1.2 * differences.var(axis=0, ddof=1)
    )


def test_a_pooled_prediction_warns_once(fits):
    with pytest.warns(sc.ExtrapolationWarning) as said:
        sc.pool(fits).predict({"x": 0, "g": "a"}, times=100)
    assert len(said) == 1


def test_an_effect_that_changes_is_pooled():
    pooled = sc.pool(fit(own, "tv(x) | 1 | 1", frailty=None) for own in jittered(cohort(300), 3))
    level, slope = (1.0 * (pooled.params.index == name) for name in ("h1.x", "h1.x:log(t)"))
    test = pooled.t_test(level + np.log(3) * slope)
    expected = np.exp([*test.effect, *test.conf_int()[0]])
    np.testing.assert_allclose(pooled.effects_over_time(times=3).iloc[0], expected)


def test_theta_on_its_boundary_in_some_imputations():
    found = [fit(cohort(300, seed, theta=0)) for seed in range(6)]
    zeros = sum(own.theta == 0 for own in found)
    pooled = sc.pool(found)
    assert 0 < zeros < 6
    assert f"theta is 0, its lower limit, in {zeros} of the 6" in text(pooled)
    assert np.isfinite(pooled.bse).all()
    lower, upper = np.exp(pooled.conf_int().loc["log_theta"])
    assert lower == 0 < pooled.theta < upper < 3
    none = sc.pool([own for own in found if own.theta == 0] * 2)
    assert (none.theta, none.at_boundary) == (0, ["log_theta"])
    assert np.isfinite(none.bse.iloc[:-1]).all()


def test_an_infinite_estimate_in_one_imputation_is_not_averaged():
    data = cohort()
    with expected_warnings():
        found = [fit(data), fit(data.assign(z=data.z * (1 - data.d1)), frailty="gamma")]
    with pytest.warns(sc.BoundaryWarning, match=r"h1.z runs to minus infinity in 1 of the 2"):
        pooled = sc.pool(found)
    assert np.isnan(pooled.bse["h1.z"])
    assert np.isfinite(pooled.bse["h1.x"])


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_fits_that_mean_different_things_are_refused(engine):
    first, second = jittered(cohort(), 2)
    for right in ("bs(x, df=4)", "center(x)"):
        with pytest.raises(ValueError, match="learnt its centre, knots"):
            sc.pool([fit(own, right, engine=engine, frailty=None) for own in (first, second)])
    sc.pool([fit(own, "x + bs(L, df=3)", engine=engine) for own in (first, second)])
    for other, message in [
        ([fit(second, "x")], "parameters differ"),
        ([fit(second, clock="markov")], "differ in clock"),
        ([fit(second.head(390))], "400 and 390"),
        ([], "two imputations"),
    ]:
        with pytest.raises(ValueError, match=message):
            sc.pool([fit(first), *other])


@pytest.mark.filterwarnings("ignore")
def test_statsmodels_imputations_work():
    data = with_gaps(cohort().drop(columns="g"), "x")
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    theirs = mice.MICE(
        FORMULA, sc.IllnessDeath, mice.MICEData(data), n_skip=1, init_kwds={"clock": "markov"}
    ).fit(1, 3)
    np.random.set_state(state)  # noqa: NPY002
    ours = sc.pool(theirs)
    np.testing.assert_allclose(ours.params[:-1], theirs.params[:-1])
    np.testing.assert_allclose(ours.bse[:-1], theirs.bse[:-1])
    assert "h1.x" in str(theirs.summary())

    class Imputer:
        def update(self):
            self.data = next(each)

    each = iter(jittered(cohort(), 4))
    repeats = "nrep" if "nrep" in inspect.signature(bayes_mi.MI).parameters else "rep"
    options = {
        "formula": FORMULA,
        "model_args_fn": lambda data: [data],
        "burn": 1,
        "skip": 0,
        repeats: 3,
    }
    found = bayes_mi.MI(Imputer(), sc.IllnessDeath, **options).fit(lambda own: own)
    np.testing.assert_allclose(sc.pool(found.results).bse[:-1], found.bse[:-1])
    assert "h1.x" in str(found.summary())


@pytest.mark.slow
def test_values_are_drawn_from_the_prior_times_the_likelihood():
    """With few gaps the parameters are all but known, and the posterior is a sum over a grid."""
    data = cohort(1500, late=False)
    chosen = [*data.Y1.nsmallest(3).index, *data.Y1.nlargest(3).index]
    whole, grid = fit(data), np.linspace(-5, 5, 201)
    pooled = impute(data.assign(x=data.x.drop(chosen)), m=60, iterations=2)
    assert pooled.imputed["x"].loc[chosen[:3]].mean(axis=None) > 0.25
    for label in chosen:
        rows = pd.concat([data, data.loc[[label] * len(grid)].assign(x=grid)])
        built = weibull_model(FORMULA, rows)
        chance = np.exp(built.loglikeobs(whole.params)[1500:]) * stats.norm.pdf(grid)
        drawn = pooled.imputed["x"].loc[label]
        assert (
            stats.kstest(drawn, lambda x, c=chance: np.interp(x, grid, c.cumsum() / c.sum())).pvalue
            > 0.002
        )


@pytest.mark.slow
def test_it_recovers_what_complete_cases_lose():
    data = cohort(2000, 2)
    gaps = with_gaps(data, "x", "z", "g")
    right = "x * z + g + I(x**2)"
    whole, pooled = fit(data, right), impute(gaps, right, m=5, **WEIBULL)
    with expected_warnings():
        complete = fit(gaps, right)
    assert ((pooled.params - whole.params) / pooled.bse).abs().max() < 3
    assert ((complete.params - whole.params) / complete.bse).abs().max() > 3
    assert (pooled.bse < complete.bse).mean() > 0.9
    assert set(pooled.imputed["g"][0]) == set("abc")
    assert set(pooled.imputed["z"][0]) == {0, 1}
    assert f"x for {gaps.x.isna().sum()} subjects" in text(pooled)
    again = gaps.fillna({name: own[2] for name, own in pooled.imputed.items()})
    np.testing.assert_allclose(fit(again, right).params, pooled.fits[2].params, atol=1e-5)


CASES = {
    "cox": {"baseline": "cox", "right": "x + strata(z)"},
    "smooth": {"baseline": "smooth", "right": "s(x) + z", "frailty": None},
    "tv": {"right": "tv(x) + z | x | x + onset()", "frailty": None},
    "groups": {"groups": "team", "frailty_at": "entry"},
    "weights": {
        "weights": "w",
        "fit_options": {"cov_type": "cluster", "cov_kwds": {"groups": "team"}},
    },
    "visits": {"response": VISITS, "frailty": None},
    "spells": {"kind": sc.MultiState, "response": SPELL, "id": "id", "frailty": "gamma"},
    "discrete": {
        "kind": sc.LongitudinalBivariate,
        "partition": [0, 3, 6, 9],
        "local_dependence": False,
    },
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Up to .* is missing")  # two imputations hardly tell how much
def test_every_kind_of_model(name):
    options = {"right": "x + z", "response": LY, "kind": sc.IllnessDeath} | CASES[name]
    data = cohort(500).assign(team=np.arange(500) // 2, w=lambda d: 1 + d.d1)
    shape = {"visits": at_visits, "spells": as_spells}.get(name, lambda own: own)
    with expected_warnings():
        pooled = impute(shape(with_gaps(data, "x")), m=2, **options)
        kind, formula = options.pop("kind"), f"{options.pop('response')} ~ {options.pop('right')}"
        fitting = options.pop("fit_options", {})
        whole = kind.from_formula(formula, shape(data), **options).fit(**fitting)
    assert pooled.nobs == whole.nobs
    own = [key for key in whole.params.index if key.endswith((".x", ".z"))]
    assert ((pooled.params - whole.params) / pooled.bse)[own].abs().max() < 3
    times = {"times": 3}
    np.testing.assert_allclose(
        pooled.predict(average=True, **times), whole.predict(average=True, **times), atol=0.03
    )
    assert "Imputations: 2" in text(pooled)


@pytest.mark.slow
def test_an_auxiliary_column_sharpens_the_imputations():
    data = cohort().assign(near=lambda d: d.x + 0.1 * np.sin(np.arange(400)))
    gaps = with_gaps(data, "x")
    gaps.loc[:9, "near"] = np.nan
    pooled = impute(gaps, auxiliary="near")
    assert np.corrcoef(pooled.imputed["x"][0], data.x[gaps.x.isna()])[0, 1] > 0.9
    assert len(pooled.imputed["near"]) == 10


@pytest.mark.slow
def test_it_is_seeded_and_saved_and_leaves_the_data_alone():
    data = with_gaps(cohort(200).set_axis(np.arange(200)[::-1] * 2), "x")
    before, first = data.copy(), impute(data, subset=data.g != "a", frailty=None)
    second = impute(data, subset=data.g != "a", frailty=None, n_jobs=2)
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_series_equal(first.params, second.params)
    assert first.imputed["x"].index.equals(data.index[data.x.isna() & (data.g != "a")])
    assert len(first.plot_trace().axes) == 4
    for remove_data in (False, True):
        first.save(file := io.BytesIO(), remove_data)
        loaded = sc.load(io.BytesIO(file.getvalue()))
        pd.testing.assert_frame_equal(loaded.tidy(), first.tidy())
        assert bool(loaded.imputed) is not remove_data


def test_what_cannot_be_imputed_is_refused():
    data = with_gaps(cohort(200).assign(n=2), "x")
    spells = as_spells(cohort(200))
    spells.loc[(spells.from_state == "ill") & (spells.z == 1), "x"] = np.nan
    for call, message in [
        (lambda: impute(cohort(200)), "nothing to impute"),
        (lambda: impute(data, freq_weights="n"), "freq_weights"),
        (lambda: impute(data, "z", additive="x", **WEIBULL), "additive effect"),
        (lambda: impute(data, distributions={"x": "lognormal"}), "0 or less"),
        (lambda: impute(data, distributions={"X": "normal"}), "Did you mean 'x'"),
        (lambda: impute(data, auxiliary="absent"), "absent"),
        (lambda: impute(data, m=1), "m must be"),
        (
            lambda: impute(spells, response=SPELL, kind=sc.MultiState, id="id"),
            "all of a subject's rows",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_workers_get_a_function_that_reads_the_frame():
    data = with_gaps(cohort(200), "x")
    options = {"frailty": None, "eval_env": {"centred": lambda x: x - data.x.mean()}}
    alone, shared = (impute(data, "centred(x)", n_jobs=jobs, **options) for jobs in (None, 2))
    pd.testing.assert_frame_equal(shared.predict({"x": 1}, 3), alone.predict({"x": 1}, 3))


def test_auxiliary_values_are_refused_by_name():
    data = with_gaps(cohort(200), "x")
    with pytest.raises(TypeError, match="auxiliary= takes the names"):
        impute(data, auxiliary=data.L)


def _ill_by(effect, rng, **columns):
    onset, end = rng.exponential(8 * np.exp(-effect)), rng.uniform(2, 10, len(effect))
    return pd.DataFrame({"time": np.minimum(onset, end), "event": onset < end, **columns})


@pytest.mark.parametrize("kind", ["count", "heap"])
def test_a_comparison_gets_values_that_can_occur(kind):
    rng = np.random.default_rng(1)
    x = rng.poisson(0.8, 1500) * (1 if kind == "count" else rng.lognormal(2, 0.5, 1500))
    data = _ill_by(1.0 * (x > 0), rng, x=np.where(rng.random(1500) < 0.4, np.nan, x))
    pooled = sc.fit_imputed(
        sc.MultiState, "Surv(time, event) ~ I(x > 0)", data, 4, rng=1, iterations=5, **CONSTANT
    )
    assert (pooled.imputed["x"] == 0).to_numpy().mean() == pytest.approx(np.exp(-0.8), abs=0.05)
    assert pooled.params.iloc[-1] == pytest.approx(1, abs=3 * pooled.bse.iloc[-1])


def test_a_covariate_that_changes_informs_the_imputations_from_entry():
    rng = np.random.default_rng(2)
    x = rng.normal(size=1200)
    data = _ill_by(0.7 * x, rng, x=np.where(rng.random(1200) < 0.4, np.nan, x), id=range(1200))
    data["end"], data["dead"] = data.time + data.event * rng.random(1200), rng.random(1200) < 0.3
    values = [data[["id"]].assign(time=t, v=x + rng.normal(0, 0.5, 1200)) for t in (0, 1.5)]
    options = {
        "id": "id",
        "time_varying": pd.concat(values),
        "frailty": None,
        "baseline": "exponential",
    }
    formula = "Surv3(time, event, end, dead) ~ x + v | 1 | 1"
    pooled = sc.fit_imputed(sc.IllnessDeath, formula, data, 3, rng=1, **options)
    assert abs(pooled.params["h1.v"]) < 3 * pooled.bse["h1.v"]


def test_a_term_that_looks_at_imputed_rows_is_not_pooled():
    rng = np.random.default_rng(3)
    data = _ill_by(np.zeros(200), rng, x=rng.normal(size=200))
    sets = [data.assign(x=data.x.mask(data.index < 20, value)) for value in (0, 1)]
    fits = [constant_rates("Surv(time, event) ~ I(x / x.std())", own).fit() for own in sets]
    with pytest.raises(ValueError, match="depends on the other rows"):
        sc.pool(fits)


@pytest.mark.slow
def test_a_skewed_auxiliary_column_does_not_bias_the_effect():
    data, rng = cohort(8000, theta=0, late=False), np.random.default_rng(1)
    marker = data.x + 0.7 * rng.normal(size=len(data))
    gaps = data.assign(
        x=data.x.mask(rng.logistic(size=len(data)) < 1.5 * marker), lab=np.exp(marker)
    )
    pooled = sc.fit_imputed(
        sc.IllnessDeath, f"{LY} ~ x + z + g", gaps, 3, auxiliary="lab", rng=1, frailty=None
    )
    whole = fit(data, "x + z + g", frailty=None)
    assert pooled.params["h1.x"] == pytest.approx(whole.params["h1.x"], abs=0.035)
