"""Each row's own history, paths of covariates, whole lifetimes and quantiles."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, as_spells, cohort, constant_rates, expected_warnings, fit
from scipy import linalg

import semicompreg as sc

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")
DATA = cohort(400, late=False)
PEOPLE = pd.DataFrame(
    {
        "x": [0.0, 1, -1],
        "z": [0, 1, 1],
        "age": [1.0, 2, 4],
        "has": [0, 1, 1],
        "since": [None, 1.5, 2],
    }
)


@pytest.fixture(scope="module")
def constant():
    return constant_rates(f"{SPELL} ~ z", as_spells(DATA), id="id").fit()


def generator(found, z):
    h1, h2, h3 = (
        np.exp(found.params[f"{name}.log_rate"] + z * found.params[f"{name}.z"])
        for name in ("healthy_to_ill", "healthy_to_dead", "ill_to_dead")
    )
    return np.array([[-h1 - h2, h1, h2], [0, -h3, h3], [0, 0, 0]])


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_columns_give_what_each_row_alone_would(baseline):
    found = fit(DATA, "x | z | tv(z) + onset()", baseline=baseline)
    columns = {"start": "age", "state": "has", "onset": "since"}
    together = found.get_prediction(PEOPLE, [2], "survival", relative=True, **columns)
    for j, row in enumerate(PEOPLE.itertuples()):
        history = {"state": "ill", "onset": row.since} if row.has else {}
        alone = found.get_prediction(PEOPLE[j : j + 1], row.age + 2, "survival", row.age, **history)
        np.testing.assert_allclose(together.predicted.iloc[j], alone.predicted.iloc[0], atol=1e-6)
        np.testing.assert_allclose(together.se.iloc[j], alone.se.iloc[0], rtol=0.01)
    absolute = found.predict(PEOPLE, 3, "survival", **columns)
    assert absolute.iloc[:, 0].isna().tolist() == [False, False, True]


def test_a_path_is_a_product_of_matrix_exponentials(constant):
    expected = linalg.expm(2 * generator(constant, 1)) @ linalg.expm(3 * generator(constant, 0))
    path = {"z": {0: 1, 3: 0}}
    found = constant.predict({}, 6, start=1, path=path)
    np.testing.assert_allclose(found[["healthy", "ill", "dead"]].iloc[0], expected[0], atol=1e-5)
    table = constant.compare_scenarios(path, {"z": 1}, times=6, start=1).droplevel("time")
    assert table.scenario["ill"] == pytest.approx(expected[0, 1], abs=1e-5)
    # Until the path begins, a row keeps its own value.
    np.testing.assert_allclose(constant.predict({"z": 1}, 6, start=1, path={"z": {3: 0}}), found)


def test_a_path_in_discrete_time_joins_two_predictions():
    with expected_warnings():
        found = sc.LongitudinalBivariate.from_formula(
            f"{LY} ~ z", DATA, partition=[0, 3, 6, 15], baseline="constant"
        ).fit()
    along = found.predict({}, 15, path={"z": {0: 1, 6: 0}}).iloc[0]
    first = found.predict({"z": 1}, 6).iloc[0]
    later = {s: found.predict({"z": 0}, 15, start=6, state=s).iloc[0] for s in ("healthy", "ill")}
    assert along.ill == pytest.approx(sum(first[s] * own.ill for s, own in later.items()))


def test_a_path_is_refused_where_covariates_are_fixed():
    with expected_warnings():
        additive = sc.AdditiveIllnessDeath.from_formula(f"{LY} ~ z", DATA, frailty=None).fit()
    with pytest.raises(ValueError, match="path of covariates"):
        additive.predict({}, 5, path={"z": {0: 1, 3: 0}})


def test_whole_lifetimes_are_the_closed_forms(constant):
    rates = generator(constant, 1)
    stays = -np.linalg.inv(rates[:2, :2])[0]
    expectancy = constant.predict({"z": 1}, which="life_expectancy").iloc[0]
    np.testing.assert_allclose(expectancy[["healthy", "ill", "total"]], [*stays, sum(stays)], 1e-4)
    ever = constant.predict({"z": 1}, np.inf, "cumulative_incidence").iloc[0]
    assert ever.ill == pytest.approx(rates[0, 1] / -rates[0, 0], abs=1e-5)


def test_the_quantiles_of_the_ill_are_exponential(constant):
    found = constant.survival_quantiles(PEOPLE, [0.5, 0.9], start="age", state="ill")
    expected = [-np.log([0.5, 0.1]) / generator(constant, z)[1, 2] for z in PEOPLE.z]
    np.testing.assert_allclose(found.duration, np.ravel(expected), rtol=1e-4)


def test_times_from_the_start_may_differ_by_rounding_alone(constant):
    times = [0.3, 0.1 + 0.2, 2]
    found = constant.predict(PEOPLE, times, "survival", "age", "ill", relative=True)
    expected = [np.exp(-np.multiply(times, generator(constant, z)[1, 2])) for z in PEOPLE.z]
    np.testing.assert_allclose(found.iloc[:, 0], np.ravel(expected), rtol=1e-5)


@pytest.mark.parametrize("average", [False, True])
def test_quantiles_invert_the_curve_and_its_band(average):
    found, rows = fit(DATA, "x + z"), PEOPLE if average else PEOPLE[:1]
    times = found.survival_quantiles(rows, 0.4, start=1, average=average).iloc[0]
    curve = found.get_prediction(rows, 1 + times.to_numpy(), "survival", 1, average=average)
    values = curve.summary_frame()[["predicted", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(np.diag(values), 0.6, atol=1e-5)


def test_a_quantile_of_steps_is_the_first_jump_that_reaches_it():
    found = fit(DATA, "z", baseline="cox", clock="markov", frailty=None)
    table = found.survival_quantiles({"z": 1}, [0.5, 0.99])
    deaths = np.sort(DATA.Y2[DATA.d2 == 1])
    curve = found.predict({"z": 1}, deaths, "survival").iloc[:, 0].to_numpy()
    assert table.duration.iloc[0] == pytest.approx(deaths[np.argmax(curve <= 0.5)], rel=1e-9)
    assert table.iloc[1].isna().all()


def test_only_a_quantile_beyond_the_data_warns():
    found = fit(DATA, "z")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found.survival_quantiles({"z": 1}, 0.3)
    with pytest.warns(sc.ExtrapolationWarning):
        found.survival_quantiles({"z": 1}, 0.95)
    with pytest.raises(ValueError, match="between 0 and 1"):
        found.survival_quantiles({"z": 1}, 50)


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_special_terms_outlive_the_data(baseline):
    right = "tv(x, knots=1) + strata(z) | offset(x / 4) | bs(onset(), df=3)"
    found = fit(DATA, right, baseline=baseline, frailty=None)
    file = io.BytesIO()
    found.save(file, remove_data=True)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    first, second = (own.get_prediction(PEOPLE, 4).summary_frame() for own in (found, loaded))
    # A Cox baseline is saved in steps of five events, which tests/base/test_privacy.py measures.
    moved = np.abs(first - second).max(axis=1) / first.se
    assert moved.max() < (0.5 if baseline == "cox" else 1e-6)
    effects = (each.effects_over_time(times=[1, 4]) for each in (found, loaded))
    pd.testing.assert_frame_equal(*effects)


def test_slips_with_paths_and_starts_are_refused(constant):
    with pytest.raises(sc.DataError, match="give path="):
        constant.predict({"z": {0: 1, 3: 0}}, 5)
    with pytest.raises(ValueError, match="relative=True"):
        constant.predict(PEOPLE, 0.5, start="age")


def test_a_plot_of_relative_times_says_so(constant):
    found = constant.get_prediction(PEOPLE, [0, 1, 2], "survival", "age", relative=True)
    axis = found.plot().axes[0]
    assert "since the start" in axis.get_xlabel()
    assert len({line.get_label() for line in axis.lines}) == 3
