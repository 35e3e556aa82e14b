"""Models with ``expected=``, beside a likelihood that is written out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from agreement.cover import Case
from agreement.life_tables import as_spells, at_visits, life_table, population_rate, recruit
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import semicompreg as sc

TABLE = sc.LifeTable(life_table(), year="year", male="male")
CASE = Case("LifeTables", {"frailty": "gamma", "clock": "semi-markov", "entry": "origin"})
PEOPLE = recruit(CASE, 500, np.random.default_rng(1))
EXACT = "Surv3(L, Y1, d1, Y2, d2) ~ x"
OPTIONS = {"baseline": "weibull", "clock": "semi-markov", "expected": TABLE}
FRAILTY = np.exp(np.linspace(-20, 4, 300))[:, None]


@pytest.fixture(scope="module")
def fit():
    return sc.IllnessDeath.from_formula(EXACT, PEOPLE, **OPTIONS).fit()


def cumulative_rate(person):
    cuts = np.r_[np.arange(12) - person.age % 1, np.arange(12) - person.year % 1]
    cuts = np.unique(np.r_[cuts, 0, 11].clip(person.L, person.Y2))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.diff(cuts) @ population_rate(person.age + middles, person.year + middles, person.male)


def given_frailty(person, params):
    """At each frailty: the chance of what was seen, and that of being healthy at entry."""

    def hazard(name, time):
        """The hazard and its integral."""
        risk = FRAILTY ** params.get(f"{name}.loading", 1)
        if f"{name}.log_sigma" in params:
            centre = params[f"{name}.Intercept"] + params[f"{name}.x"] * person.x
            law = stats.lognorm(np.exp(params[f"{name}.log_sigma"]), scale=np.exp(centre))
            return risk * law.pdf(time) / law.sf(time), -risk * law.logsf(time)
        alpha = np.exp(params[f"{name}.log_alpha"])
        risk = risk * np.exp(params[f"{name}.log_kappa"] + params[f"{name}.x"] * person.x)
        return risk * alpha * time ** (alpha - 1), risk * time**alpha

    rate = population_rate(person.age + person.Y2, person.year + person.Y2, person.male)

    def healthy(time):
        return np.exp(-hazard("h1", time)[1] - hazard("h2", time)[1])

    def ill_from(onset):
        illness, after = hazard("h1", onset), hazard("h3", person.Y2 - onset)
        free = np.exp(-illness[1] - hazard("h2", onset)[1] - after[1])
        return illness[0] * free * (rate + after[0]) ** person.d2

    def healthy_or_cured(time):
        return healthy(time) + odds * np.exp(-hazard("h2", time)[1])

    odds = np.exp(params.get("cure.Intercept", -np.inf))
    death = (rate + hazard("h2", person.Y2)[0]) ** person.d2
    seen = 0 if person.d1 else healthy_or_cured(person.Y2) * death
    if "well" in person:
        nodes, weights = np.polynomial.legendre.leggauss(60)
        width = (person.found if person.d1 else person.Y2) - person.well
        seen = seen + ill_from(person.well + width * (nodes + 1) / 2) @ weights[:, None] * width / 2
    elif person.d1:
        seen = ill_from(person.Y1)
    return seen * np.exp(-cumulative_rate(person)), healthy_or_cured(person.L + 1e-300)


def by_hand(people, params, unit):
    theta = np.exp(params["log_theta"])
    density = stats.gamma.pdf(FRAILTY, 1 / theta, scale=theta) * FRAILTY
    total = 0.0
    for _, members in people.groupby(unit):
        seen, entered = np.prod([given_frailty(p, params) for _, p in members.iterrows()], axis=0)
        total += np.log(np.sum(density * seen) / np.sum(density * entered))
    return total


@pytest.mark.parametrize("kind", ["exact", "visits", "groups", "loadings", "lognormal", "cure"])
def test_the_likelihood_and_its_derivatives(kind):
    people, formula = PEOPLE[:24].assign(family=np.arange(24) // 3), EXACT
    if kind == "visits":
        people, formula = at_visits(people), "Surv3Interval(L, well, found, d1, Y2, d2) ~ x"
    options = {
        "groups": {"groups": "family", "frailty_at": "origin"},
        "loadings": {"loadings": True},
        "lognormal": {"baseline": "lognormal"},
        "cure": {"cure": "1"},
    }.get(kind, {})
    model = sc.IllnessDeath.from_formula(formula, people, **OPTIONS | options)
    values = {"log_kappa": -2, "log_alpha": 0.3, "x": 0.4, "Intercept": 1.0, "log_sigma": 0.1}
    values |= {"loading": 0.7, "log_theta": -0.6}
    params = pd.Series({name: values[name.split(".")[-1]] for name in model.exog_names})
    right = by_hand(people, params, "family" if kind == "groups" else "id")
    assert model.loglike(params) == pytest.approx(right, abs=1e-4)
    point = params.to_numpy()
    slope = approx_fprime(point, model.loglike, centered=True)
    np.testing.assert_allclose(model.score(point), slope, atol=1e-5)
    curvature = approx_fprime(point, model.score, centered=True)
    np.testing.assert_allclose(model.hessian(point), curvature, atol=1e-4)


def test_spells_and_changing_covariates_give_the_same_likelihood(fit):
    clock = {"ill_to_dead": "semi-markov"}
    spells = sc.MultiState.from_formula(
        "Spell(L, Y2, source, target) ~ x",
        as_spells(PEOPLE),
        id="id",
        frailty="gamma",
        **OPTIONS | {"clock": clock},
    ).fit()
    assert spells.llf == pytest.approx(fit.llf)
    records = pd.concat([PEOPLE[["id", "x"]].assign(time=time) for time in (0, 3)])
    changing = sc.IllnessDeath.from_formula(
        EXACT, PEOPLE.drop(columns="x"), id="id", time_varying=records, **OPTIONS
    )
    assert changing.loglike(fit.params) == pytest.approx(fit.llf)


def test_the_age_scale_is_the_same_model_of_a_constant_excess():
    ages = PEOPLE.assign(first=PEOPLE.age + PEOPLE.L, last=PEOPLE.age + PEOPLE.Y2)
    ages["born"] = PEOPLE.year - PEOPLE.age
    by_age = sc.LifeTable(life_table(), age=0, year="born", male="male")
    first, second = (
        sc.MultiState.from_formula(formula, ages, baseline="exponential", expected=table).fit()
        for formula, table in (
            ("Surv(L, Y2, d2) ~ 1", TABLE),
            ("Surv(first, last, d2) ~ 1", by_age),
        )
    )
    assert first.llf == pytest.approx(second.llf)
    (excess,) = first.intensities().query("is_excess").rate
    rate = population_rate(ages["last"], ages.year + ages.Y2, ages.male)
    assert np.sum(ages.d2 / (rate + excess)) == pytest.approx(np.sum(ages.Y2 - ages.L))


def test_a_table_of_zeros_changes_nothing_and_is_not_nested(fit):
    zeros = sc.LifeTable(pd.DataFrame({"age": [0], "rate": [0.0]}))
    with_zeros, without = (
        sc.IllnessDeath.from_formula(EXACT, PEOPLE, **OPTIONS | {"expected": table}).fit()
        for table in (zeros, None)
    )
    np.testing.assert_allclose(with_zeros.params, without.params, atol=1e-7)
    for table, words in ((zeros, "tables differ"), (None, "only one")):
        options = OPTIONS | {"expected": table, "frailty": None}
        with pytest.raises(ValueError, match=words):
            fit.compare_lr_test(sc.IllnessDeath.from_formula(EXACT, PEOPLE, **options).fit())


def test_no_excess_is_reported_as_a_boundary():
    high = sc.LifeTable(pd.DataFrame({"age": [0], "rate": [0.5]}))
    model = sc.MultiState.from_formula(
        "Surv(Y2, d2) ~ x", PEOPLE, baseline="weibull", expected=high
    )
    with pytest.warns(sc.BoundaryWarning, match="excess hazard .* is 0, its lower limit"):
        fit = model.fit()
    assert fit.llf == pytest.approx(PEOPLE.d2.sum() * np.log(0.5) - 0.5 * PEOPLE.Y2.sum())


def test_a_slight_excess_has_a_weibull_baseline_unless_another_is_named():
    rate = PEOPLE.d2 @ (1 - PEOPLE.d1) / (PEOPLE.Y1 - PEOPLE.L).sum()
    options = {"expected": sc.LifeTable(pd.DataFrame({"age": [0], "rate": [0.9 * rate]}))}
    options["clock"] = "semi-markov"
    chosen = sc.IllnessDeath.from_formula(EXACT, PEOPLE, **options).baselines
    assert (type(chosen["h2"]), type(chosen["h3"])) == (sc.Weibull, sc.Smooth)
    named = sc.IllnessDeath.from_formula(EXACT, PEOPLE, baseline={"h2": "smooth"}, **options)
    assert isinstance(named.baselines["h2"], sc.Smooth)


def test_a_saved_fit_keeps_its_table_and_without_its_rows_nobody_s_age(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
    pd.testing.assert_frame_equal(loaded.simulate(rng=1), fit.simulate(rng=1))
    age = np.float64(PEOPLE.age[0]).tobytes()
    assert age in pickle.dumps(loaded)
    loaded.remove_data()
    saved = pickle.dumps(loaded)
    assert age not in saved
    assert "excess hazard ratio" in str(pickle.loads(saved).effects_table())


def test_a_replica_can_be_fitted_with_the_same_call(fit):
    again = sc.IllnessDeath.from_formula(EXACT, fit.simulate(rng=2), **OPTIONS).fit()
    assert (np.abs(again.params - fit.params) < 4 * fit.bse).all()


def test_what_would_ignore_the_table_is_refused(fit):
    for call in (
        fit.plot_fit,
        fit.plot_schoenfeld,
        fit.kendall_tau,
        lambda: fit.resid_martingale,
        lambda: sc.IllnessDeath.from_formula(EXACT, PEOPLE, baseline="cox", expected=TABLE),
    ):
        with pytest.raises(ValueError, match="expected="):
            call()
    causes = PEOPLE.assign(
        end=np.where(PEOPLE.d2, "died of " + PEOPLE.male.astype(str), "censored")
    )
    with pytest.raises(sc.DataError, match="all causes"):
        sc.MultiState.from_formula("Surv(Y2, end) ~ 1", causes, expected=TABLE)
