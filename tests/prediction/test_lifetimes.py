"""Discounts, utilities and life tables in predictions, against sums that use no solver."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import SPELL, Y, as_spells, cohort, expected_warnings, model
from scipy import linalg, stats

import semicompreg as sc
from semicompreg.inference._functions import Position

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")

UTILITIES = {"healthy": 0.8, "ill": 0.5}
VALUED = {"which": "life_expectancy", "discount": 0.035, "utilities": UTILITIES}
FORCE = np.log(1.035)
US = sc.datasets.load_us_life_table()
TABLE = sc.LifeTable(US, age="age", year="year", sex="sex")
PERSON = {"z": 1, "age": 78.25, "year": 1990.5, "sex": "F"}


@cache
def people():
    data = cohort(300, late=False)
    rng = np.random.default_rng(0)
    return data.assign(age=rng.integers(75, 80, 300), year=1990, sex=rng.choice(["F", "M"], 300))


@cache
def fitted(**options):
    with expected_warnings():
        return model(people(), "z", Y, **options).fit()


def constant_hazards(frailty, **options):
    built = model(people(), "1", Y, baseline="exponential", frailty=frailty, **options)
    return built, np.log([0.2, 0.05, 0.5, 0.5][: len(built.exog_names)])


@pytest.mark.parametrize(
    ("frailty", "to_10", "lifetime"),
    [
        (None, [3.311545976, 1.159385455, 3.228929508], [3.516156763, 1.315923419, 3.47088712]),
        ("gamma", [3.933709099, 1.078418716, 3.686176637], [5.186676362, 1.727076093, 5.012879136]),
    ],
)
def test_discounted_years_of_constant_hazards(frailty, to_10, lifetime):
    built, params = constant_hazards(frailty)
    found = built.predict(params, {}, times=[10, np.inf], **VALUED)
    np.testing.assert_allclose(found[["healthy", "ill", "qaly"]], [to_10, lifetime], 1e-6)


def test_the_years_of_the_life_table_itself():
    """With no hazards of its own, a man of 70 in 1990 lives as the table says."""
    man = {"age": 70, "year": 1990, "sex": "M"}
    for options, asked in (({}, {"expected": TABLE}), ({"expected": TABLE}, {})):
        built, params = constant_hazards(None, **options)
        for discount, years in ((None, 12.54689484), (0.035, 9.563628263)):
            request = {"which": "life_expectancy", "discount": discount, **asked}
            found = built.predict(params - 30, man, **request).total
            np.testing.assert_allclose(found, years, 1e-4)


@pytest.mark.parametrize("options", [{"baseline": "cox", "frailty": None}, {"clock": "markov"}])
def test_a_discount_is_the_integral_of_the_probabilities(options):
    fit = fitted(**options)
    history = {"exog": {"z": 1}, "start": 1}
    edges = np.linspace(1, 6, 501)
    years = fit.predict(times=edges, which="time_in_state", **history).to_numpy()
    summed = np.exp(-0.3 * (edges[1:] - 1.005)) @ np.diff(years, axis=0)
    found = fit.predict(times=6, which="time_in_state", discount=np.expm1(0.3), **history)
    np.testing.assert_allclose(found.iloc[0], summed, atol=3e-4)


def test_a_discount_is_by_the_year_in_any_unit():
    in_years = fitted().predict({"z": 1}, 5, **VALUED)
    data = people().assign(Y1=12 * people().Y1, Y2=12 * people().Y2)
    fit = model(data, "z", Y).fit()
    with pytest.raises(ValueError, match="may not be in years"):
        fit.predict({"z": 1}, 60, **VALUED)
    found = fit.predict({"z": 1}, 60, unit="months", **VALUED)
    np.testing.assert_allclose(found / 12, in_years, 1e-5)
    slow = model(data.assign(Y1=30 * data.Y1, Y2=30 * data.Y2), "z", Y, frailty=None).fit()
    with pytest.raises(ValueError, match="which no one lives"):
        slow.predict(PERSON, 60, unit="months", expected=TABLE)
    with pytest.raises(ValueError, match="labelled as weeks"):
        model(people(), "z", Y).fit().set_labels(time="weeks").predict({"z": 1}, 5, **VALUED)


def test_utilities_take_the_states_labels():
    fit = fitted()._copy()
    right = fit.predict(PERSON, 5, **VALUED)
    fit.set_labels({"ill": "recurrence"})
    asked = VALUED | {"utilities": {"healthy": 0.8, "recurrence": 0.5}}
    pd.testing.assert_frame_equal(fit.predict(PERSON, 5, **asked), right)
    assert "qaly" in fit.draw(2, rng=0).predict(PERSON, 5, **asked)
    with pytest.raises(ValueError, match="two weights for the state 'ill'"):
        fit.predict(PERSON, 5, **VALUED | {"utilities": UTILITIES | {"recurrence": 0.4}})


def test_a_plot_has_the_unit_of_a_life_table():
    cases = [(fitted(), None, "Time"), (fitted(), TABLE, "Time, years")]
    for fit, table, label in [*cases, (fitted(expected=TABLE), None, "Time, years")]:
        figure = fit.get_prediction(PERSON, 1, "survival", expected=table).plot()
        assert figure.axes[0].get_xlabel() == label


def test_ages_are_taken_as_years():
    data = people().assign(L=60, Y1=60 + people().Y1, Y2=60 + people().Y2)
    fit = model(data, "z", baseline="gompertz", frailty=None).fit()
    asked = {"times": 70, "start": 60, **VALUED}
    assert fit.predict({"z": 1}, **asked).equals(fit.predict({"z": 1}, unit="years", **asked))


def summed_lives(fit, combine, start=0.0, end=40.0, cured=0.0, log_time=None):
    """The four states' chances for ``PERSON`` on a fine grid.

    The hazards are Weibull, or accelerated with ``log_time`` as the distribution of that.
    """
    edges = np.union1d(start + np.geomspace(1e-4, 1, 40), np.arange(start, end + 0.01, 1 / 8))
    middles = (edges[1:] + edges[:-1]) / 2
    cells = US.set_index(["sex", "age", "year"]).rate
    ages, years = np.minimum(78.25 + middles, 109), np.minimum(1990.5 + middles, 2014)
    keys = [("F", int(age), int(year)) for age, year in zip(ages, years, strict=True)]
    table = cells[keys].to_numpy() * np.diff(edges)

    def cumulative(name, times):
        if f"{name}.log_sigma" in fit.params:
            centre = fit.params[[f"{name}.Intercept", f"{name}.z"]].sum()
            sigma = np.exp(fit.params[f"{name}.log_sigma"])
            return -log_time.logsf(np.log(np.maximum(times, 1e-300)), centre, sigma)
        log_kappa, log_alpha, z = fit.params[
            [f"{name}.{p}" for p in ("log_kappa", "log_alpha", "z")]
        ]
        return np.exp(log_kappa + z) * times ** np.exp(log_alpha)

    h1, h2 = (np.diff(cumulative(name, edges)) for name in ("h1", "h2"))
    h3 = np.diff(cumulative("h3", np.maximum(edges - middles[:, None], 0)))
    at_risk = np.triu(np.ones(h3.shape)) - np.eye(len(h3)) / 2
    frailties = np.exp(np.arange(-12, 3.8, 0.3))
    density = stats.gamma.pdf(frailties, 1 / fit.theta, scale=fit.theta) * frailties
    density[0] /= -np.expm1(-0.3 / fit.theta)  # and all the lower frailties
    total = np.zeros((4, len(edges)))
    for share, can_fall_ill in ((1 - cured, 1), (cured, 0))[: 1 + bool(cured)]:
        past = can_fall_ill * cumulative("h1", start) + cumulative("h2", start)
        for u, weight in zip(frailties, share * density * np.exp(-frailties * past), strict=True):
            to_ill, to_dead = can_fall_ill * u * h1, combine(u * h2, table)
            healthy = np.exp(-np.append(0, np.cumsum(to_ill + to_dead)))
            onsets = -np.diff(healthy) * to_ill / (to_ill + to_dead)
            staying = np.exp(-np.cumsum(combine(u * h3, table * at_risk), axis=1)) * (at_risk > 0)
            ill, ever = np.append(0, onsets @ staying), np.append(0, np.cumsum(onsets))
            total += weight * np.array([healthy, ill, 1 - healthy - ever, ever - ill])
    return edges, total / total[0, 0]


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({}, 0),
        ({"expected": TABLE}, 2),
        ({"cure": "1"}, 2),
        pytest.param({"cure": "1", "expected": TABLE}, 2, marks=pytest.mark.slow),
    ],
    ids=["floor", "excess", "cure", "cure and excess"],
)
def test_a_life_table_against_sums_over_a_grid(options, start):
    fit = fitted(**options)
    is_excess = "expected" in options
    cured = 0.0
    if "cure" in options:
        params = fit.params.copy()
        params["cure.Intercept"], cured = 0.0, 0.5
        fit = fit._at(Position(params.to_numpy(), {}))
    asked = {"start": start} if is_excess else {"start": start, "expected": TABLE}
    edges, chances = summed_lives(fit, np.add if is_excess else np.maximum, start, cured=cured)
    times = [5, 12, 25]
    found = fit.predict(PERSON, times, **asked)
    np.testing.assert_allclose(found, chances[:, np.searchsorted(edges, times)].T, atol=1e-4)
    values = chances * np.exp(-FORCE * (edges - start))
    years = (values[:, 1:] + values[:, :-1]) / 2 @ np.diff(edges)
    found = fit.predict(PERSON, 40, "time_in_state", discount=0.035, **asked)
    np.testing.assert_allclose(found.iloc[0], years, 1e-3)
    found = fit.predict(PERSON, **VALUED, **asked)
    np.testing.assert_allclose(found.qaly, years[:2] @ [0.8, 0.5], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "log_time"),
    [("weibull", None), ("lognormal", stats.norm), ("loglogistic", stats.logistic)],
)
def test_a_floor_ends_the_heaviest_tails(baseline, log_time):
    """With theta = 3 and these shapes, the mean without the floor is infinite."""
    fit = fitted(baseline=baseline)
    params = fit.params.copy()
    params["log_theta"] = np.log(3)
    params[params.index.str.endswith("log_sigma")] = 0.3
    fit = fit._at(Position(params.to_numpy(), {}))
    edges, chances = summed_lives(fit, np.maximum, log_time=log_time)
    years = (chances[:2, 1:] + chances[:2, :-1]) / 2 @ np.diff(edges)
    found = fit.predict(PERSON, np.inf, "life_expectancy", expected=TABLE)
    np.testing.assert_allclose(found[["healthy", "ill"]].iloc[0], years, 1e-3)


@pytest.mark.slow
def test_each_output_says_how_it_read_the_times_and_which_end_of_the_table_it_passed():
    fit = fitted(expected=TABLE)

    def ends_passed(output):
        assert "Times are read as years" in repr(output)
        assert all(note in output._repr_html_() for note in ("read as", "follow-up ends"))
        return [key for key in ("age", "year") if f"table's last {key}" in repr(output)]

    assert ends_passed(fit.predict(PERSON, 24.5)) == []
    assert ends_passed(fit.get_prediction(PERSON, 25)) == ["year"]
    assert ends_passed(fit.predict(PERSON, 32, wide=True).round(2)) == ["age", "year"]
    early = PERSON | {"year": 1945}  # she is long dead when the table ends
    assert ends_passed(fit.predict(early, which="life_expectancy")) == ["age"]
    for source in (fit, fit.draw(2, rng=0)):
        assert ends_passed(source.compare_scenarios({}, {"age": 105}, PERSON, times=6)) == ["age"]
    assert ends_passed(fitted().predict(PERSON, 25, expected=TABLE)) == ["year"]
    assert type(fitted().predict(PERSON, 25)) is pd.DataFrame
    assert "Times are read as years" in " ".join(str(fit.summary()).split())


def test_the_hazards_of_a_fit_with_a_table():
    fit = fitted(expected=TABLE)
    rate = US.query("sex == 'F' and age == 81 and year == 1993").rate.item()
    excess = np.exp(fit.params["h2.log_kappa"] + fit.params["h2.z"])
    alpha = np.exp(fit.params["h2.log_alpha"])
    found = fit.predict(PERSON, 3, "hazard", frailty=1.0).h2
    np.testing.assert_allclose(found, rate + excess * alpha * 3 ** (alpha - 1))
    totals = fit.predict(PERSON, 3, "cumulative_hazard")
    staying = fit.predict(PERSON, 3, "event_free_survival").event_free
    np.testing.assert_allclose(np.exp(-totals.h1 - totals.h2), staying, 1e-6)
    overall, relative = (fit.predict(PERSON, 3, w).alive for w in ("survival", "relative_survival"))
    built, params = constant_hazards(None, expected=TABLE)
    of_table = built.predict(params - 30, PERSON, times=3, which="survival").alive
    np.testing.assert_allclose(overall, relative * of_table, 1e-6)
    median = fit.survival_quantiles(PERSON).duration.item()
    np.testing.assert_allclose(fit.predict(PERSON, median, "survival"), 0.5, 1e-4)


@pytest.mark.parametrize("in_the_fit", [False, True])
def test_any_graph_gives_the_answers_of_illness_and_death(in_the_fit):
    options, asked = ({"expected": TABLE}, {}) if in_the_fit else ({}, {"expected": TABLE})
    graph = sc.MultiState.from_formula(
        f"{SPELL} ~ z", as_spells(people()), id="id", baseline="weibull", clock="semi-markov",
        frailty="gamma", **options,
    ).fit()  # fmt: skip
    usual = fitted(**options).predict(PERSON, [4, 15], "cumulative_incidence", **asked)
    found = graph.predict(PERSON, [4, 15], "cumulative_incidence", **asked)
    np.testing.assert_allclose(found[["ill", "dead"]], usual[["illness", "death"]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "asked"),
    [({}, {}), ({}, {"expected": TABLE}), ({"expected": TABLE}, {})],
    ids=["no table", "floor", "excess"],
)
def test_errors_are_the_delta_method(options, asked):
    fit = fitted(**options)
    found = fit.get_prediction(PERSON, 12, **VALUED, **asked).se.qaly.item()

    def qaly(params):
        return fit.model.predict(params, PERSON, times=12, **VALUED, **asked).qaly.item()

    tolerance = 0.02 if asked else 1e-4  # a floor's kinks make the differences rough
    moves = 1e-3 * np.eye(len(fit.params))
    slopes = np.array([qaly(fit.params + move) - qaly(fit.params - move) for move in moves]) / 2e-3
    np.testing.assert_allclose(found, np.sqrt(slopes @ fit.cov_params() @ slopes), tolerance)


def test_a_floor_on_a_longer_graph_is_a_product_of_matrices():
    """The rate of a whole age in a table of one year is constant for a year."""
    rates = {("a", "b"): 0.3, ("a", "dead"): 0.01, ("a", "gone"): 0.05, ("b", "c"): 0.4}
    rates |= {("b", "dead"): 0.07, ("c", "dead"): 0.1}
    rows = [(0.0, 1.0, *pair) for pair in rates]
    data = pd.DataFrame(rows, columns=["start", "stop", "from_state", "to_state"])
    built = sc.MultiState.from_formula(
        f"{SPELL} ~ 1", data, baseline="exponential", transitions=list(rates)
    )
    params = [np.log(rates[tuple(n.split(".")[0].split("_to_"))]) for n in built.exog_names]
    of_1990 = US.query("year == 1990 and sex == 'M'")
    found = built.predict(params, {}, times=15, expected=sc.LifeTable(of_1990, age=75))
    states, product = list(found), np.eye(5)
    for least in of_1990.set_index("age").rate.loc[75:89]:
        generator = pd.DataFrame(0.0, states, states)
        for (source, target), rate in rates.items():
            generator.loc[source, target] = max(rate, least) if target == "dead" else rate
        product = product @ linalg.expm(generator - np.diag(generator.sum(axis=1)))
    np.testing.assert_allclose(found.iloc[0], product[states.index("a")], atol=1e-4)


def test_each_row_has_its_own_age_and_start_and_a_scenario_sets_the_table_too():
    fit = fitted()
    rows = pd.DataFrame([PERSON, PERSON | {"age": 60, "sex": "M"}]).assign(now=[0, 2])
    asked = {"times": 10, "expected": TABLE, "relative": True, **VALUED}
    each = [fit.predict(rows[j : j + 1], start=rows.now[j], **asked) for j in range(2)]
    np.testing.assert_allclose(fit.predict(rows, start="now", **asked), pd.concat(each))
    table = fit.compare_scenarios({"age": 60, "sex": "M"}, {}, rows[:1], start=2, **asked)
    np.testing.assert_allclose(table.scenario, each[1].iloc[0])


@pytest.mark.parametrize("options", [{}, pytest.param({"cure": "1"}, marks=pytest.mark.slow)])
def test_a_saved_fit_keeps_its_table(options):
    fit, file = fitted(**options, expected=TABLE), io.BytesIO()
    fit.save(file)
    loaded = type(fit).load(io.BytesIO(file.getvalue()))
    by_rows = fit.predict(people(), 8, average=True)
    np.testing.assert_allclose(loaded.predict(times=8, average=True), by_rows)


def test_draws_together_are_the_draws_one_by_one():
    draws = fitted().draw(12, rng=0)
    table = draws.compare_scenarios({"z": 1}, {"z": 0}, times=[5, 20], **VALUED)
    own = draws[7].compare_scenarios({"z": 1}, {"z": 0}, times=[5, 20], **VALUED)
    pd.testing.assert_frame_equal(table.loc[7], own[table.columns], rtol=1e-5)
    rows = draws.predict({"z": [0, 1]}, [2, 3])
    pd.testing.assert_frame_equal(rows.loc[3], draws[3].predict({"z": [0, 1]}, [2, 3]), rtol=1e-5)


def test_an_infinite_mean_is_refused_and_each_cure_works():
    with expected_warnings():
        fit = model(cohort(400, theta=4.0, late=False), "z", Y).fit()
    for call in (fit.predict, fit.get_prediction):
        with pytest.raises(ValueError, match=r"infinite.*times=.*expected=.*discount="):
            call(PERSON, which="life_expectancy")
    for cure in ({"times": 30}, {"expected": TABLE}, {"discount": 0.03}):
        assert np.isfinite(fit.predict(PERSON, which="life_expectancy", **cure).total).all()
    assert np.isinf(fit.draw(1, rng=0)[0].predict(PERSON, which="life_expectancy").total).all()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"which": "survival", "discount": 0.03}, "discount= does not go with which='survival'"),
        ({"which": "stay", "utilities": UTILITIES}, "utilities= does not go with which='stay'"),
        (VALUED | {"discount": 3.5}, "0.035 for 3.5%"),
        (VALUED | {"utilities": {"healthy": 1}}, r"lacks \['ill'\]"),
        (VALUED | {"utilities": UTILITIES | {"dead": 0}}, "for the living states"),
        (VALUED | {"utilities": UTILITIES | {"ill": 50}}, "from 0 to 1"),
        ({"which": "hazard", "expected": TABLE}, "expected= does not go with which='hazard'"),
        ({"expected": sc.LifeTable(US, year="born", sex="sex")}, "needs the column 'born'"),
        ({"which": "relative_survival"}, "built with expected="),
        ({"which": "time_in_state", "times": np.inf, "expected": TABLE}, "needs finite times"),
    ],
)
def test_what_means_nothing_is_refused(asked, message):
    with pytest.raises(ValueError, match=message):
        fitted().predict(PERSON, **({"times": 5} | asked))


def test_a_floor_is_refused_where_there_is_no_hazard_to_compare():
    with pytest.raises(ValueError, match="floor of mortality does not go with baseline='cox'"):
        fitted(baseline="cox", frailty=None).predict(PERSON, 5, expected=TABLE)
