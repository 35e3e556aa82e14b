"""Each way of sharing the work of predictions, against the same predictions made one by one."""

import numpy as np
import pandas as pd
import pytest
from helpers import ALL_COX, LY, SPELL, as_spells, cohort, fit, model
from hypothesis import given
from hypothesis import strategies as st

from semicompreg import DropoutIllnessDeath, MultiState, Piecewise, simulate_multistate
from semicompreg.models.dropout._question import DropoutQuestion
from semicompreg.models.illness_death._question import ThreeStateQuestion
from semicompreg.models.multistate._three_states import IllnessRoles
from semicompreg.prediction import _answers, _hazard_job, _histories
from semicompreg.prediction._landmarks import Accuracy, Interpolation, Landmarks, RowPlaces
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._series import SolvedSeries
from semicompreg.uncertainty._posterior_draws import PosteriorDraws

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")

CYCLE = {"well": ["sick", "dead"], "sick": ["well", "dead"]}


def assert_alike(first, second, values=1e-6, errors=1e-3):
    scale = max(np.nanmax(second.predicted), 1.0)
    np.testing.assert_allclose(first.predicted, second.predicted, atol=values * scale, rtol=0)
    np.testing.assert_allclose(first.se, second.se, rtol=errors, atol=1e-8)


def counting(monkeypatch, owner, name, size=lambda self: 1):
    """A list that gains the size of each call of a method."""
    calls, method = [], getattr(owner, name)

    def counted(self, *arguments):
        calls.append(size(self))
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


def recurring(moves=CYCLE, right="x", **options):
    truth = {f"{a}_to_{b}.log_rate": -2 if b == "dead" else -0.7 for a in moves for b in moves[a]}
    truth |= {"well_to_sick.x": 0.4, "log_theta": -0.5}
    rows = simulate_multistate(
        300,
        truth,
        moves,
        lambda rng, n: {"x": rng.normal(size=n), "z": rng.integers(2, size=n)},
        frailty="gamma",
        end=8,
        rng=1,
    )
    options = {"baseline": "weibull", "clock": "markov", "frailty": None, **options}
    return MultiState.from_formula(f"{SPELL} ~ {right}", rows, id="id", **options).fit()


MANY_ROWS = {
    "lifetime": (lambda: fit(cohort()), {"times": 5, "which": "life_expectancy"}),
    "cox": (lambda: fit(cohort(), baseline=ALL_COX), {"times": [1, 4], "start": 0.5}),
    "strata": (lambda: fit(cohort(), "x + strata(z)"), {"times": np.arange(7)}),
    "cycle": (lambda: recurring(clock="semi-markov"), {"times": [1, 4], "state": "well"}),
}


@pytest.mark.parametrize("case", MANY_ROWS)
def test_interpolated_rows_are_as_if_each_were_solved(case, monkeypatch):
    make, request = MANY_ROWS[case]
    result = make()
    request = {"exog": cohort(seed=1)[["x", "z"]], **request}
    weights = np.random.default_rng(0).exponential(size=400)
    options = [{}, {"average": True, "agg_weights": weights}]
    solved = counting(monkeypatch, Predictor, "slopes", lambda predictor: predictor.size)
    quick = [result.get_prediction(**request, **more) for more in options]
    assert sum(solved) < len(weights)
    np.testing.assert_array_equal(quick[0].predicted, result.predict(**request))
    monkeypatch.setattr(_answers, "_MANY_ROWS", 10**9)
    for first, more in zip(quick, options, strict=True):
        assert_alike(first, result.get_prediction(**request, **more))


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(0.05, 3), st.booleans())
def test_an_interpolation_keeps_its_accuracy_or_gives_way(seed, dimensions, spread, has_kink):
    rng = np.random.default_rng(seed)
    linear = spread * rng.standard_t(3, (1500, dimensions)).clip(-8, 8)
    group = (rng.random(1500) < 0.01).astype(int)

    def solve(rows):
        risk = np.exp(linear[rows]).mean(axis=1) * (1 + group[rows])
        alive = np.exp(-risk) + has_kink * np.abs(linear[rows, 0]) / 100
        return np.column_stack([alive, 1 - alive, np.full(len(rows), np.nan)])

    accuracy = Accuracy(remoteness=1e-4, allowed=lambda values: np.full(values.shape, 1e-5))
    found = Interpolation(Landmarks(RowPlaces(linear, group)), solve, accuracy, width=3)
    rows = np.arange(1500)
    np.testing.assert_allclose(found(rows), solve(rows), atol=1e-5, rtol=0)
    np.testing.assert_allclose(found(rows)[:, :2].sum(axis=1), 1, atol=1e-7)


AT_ENTRY = {"frailty_at": "entry"}
OWN_TIMES = {
    "relative": ({}, {"start": "t", "times": [0, 1, 3], "relative": True}),
    "absolute": (AT_ENTRY, {"start": "t", "entry": "t", "times": [2.5, 6]}),
    "kinks": ({"baseline": Piecewise([2])}, {"start": "t", "times": 1.5, "relative": True}),
    "onset about entry": (
        AT_ENTRY,
        {"state": "ill", "onset": "t", "entry": 2, "start": 3, "times": 5},
    ),
}


@pytest.mark.parametrize("case", OWN_TIMES)
def test_a_series_of_histories_is_as_if_each_were_solved(case, monkeypatch):
    options, request = OWN_TIMES[case]
    result = fit(cohort(), **options)
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"x": rng.normal(size=130), "z": 1, "t": rng.uniform(0, 3, 130)})
    solved = counting(monkeypatch, SolvedSeries, "_of_probes")
    quick = result.predict(rows, **request)
    assert 0 < len(solved) < 100
    every_tenth = result.get_prediction(rows, **request).se.loc[list(range(0, 130, 10))]
    monkeypatch.setattr(_histories, "_SERIES", 10**9)
    np.testing.assert_allclose(quick, result.predict(rows, **request), atol=3e-6, rtol=0)
    one_by_one = result.get_prediction(rows[::10], **request).se
    np.testing.assert_allclose(every_tenth, one_by_one, rtol=1e-3, atol=1e-8)


def test_a_series_does_not_step_over_a_short_episode():
    result = fit(cohort(), baseline="exponential", clock="markov", frailty=None)
    starts = np.append(0, np.random.default_rng(1).uniform(0, 8, 89))
    request = {"start": "t", "relative": True, "path": {"z": {0: 0, 5: 1, 5.5: 0}}}
    found = result.predict(pd.DataFrame({"x": 0, "z": 0, "t": starts}), 0.25, **request)
    params = result.params
    off, on = (
        sum(np.exp(params[f"{k}.log_rate"] + z * params[f"{k}.z"]) for k in ("h1", "h2"))
        for z in (0, 1)
    )
    exposed = (np.minimum(starts + 0.25, 5.5) - np.maximum(starts, 5)).clip(0)
    expected = np.exp(-on * exposed - off * (0.25 - exposed))
    np.testing.assert_allclose(found.healthy, expected, atol=1e-6)


@pytest.mark.parametrize("varying", ["start", "onset", "start after an onset"])
def test_a_series_does_not_step_over_a_short_band(varying):
    bands = Piecewise([5.0, 5.2])
    built = model(cohort(), "1", baseline=dict.fromkeys(["h1", "h2", "h3"], bands), frailty=None)
    params = np.tile([-3.0, 0.0, -3.0], 3)
    values = np.linspace(0.5, 9, 120)
    history, clock = {
        "start": ({"start": values}, values),
        "onset": ({"state": "ill", "start": 9.5, "onset": values}, 9.5 - values),
        "start after an onset": ({"state": "ill", "start": values, "onset": 0.4}, values - 0.4),
    }[varying]
    rows = pd.DataFrame(index=range(120))
    found = built.predict(params, rows, times=0.1, relative=True, **history)
    inside = (np.minimum(clock + 0.1, 5.2) - np.maximum(clock, 5.0)).clip(0)
    staying = np.exp(-inside - np.exp(-3) * (0.1 - inside))
    if varying == "start":
        np.testing.assert_allclose(found.healthy, staying**2, atol=3e-6)
    else:
        np.testing.assert_allclose(found.ill, staying, atol=3e-6)


def test_an_outlier_of_a_measurement_in_tv_keeps_its_hazard():
    data = cohort(200)
    result = fit(data, "tv(x, cuts=[2]) | x | x", frailty=None)
    rows = pd.DataFrame({"x": np.append(np.linspace(-2, 2, 200), [-9, 6, 7])})
    alone = [result.predict(rows.iloc[[j]], 3) for j in (0, 100, 200, 201, 202)]
    together = result.predict(rows, 3).iloc[[0, 100, 200, 201, 202]]
    np.testing.assert_allclose(together, pd.concat(alone), atol=1e-6)


def test_a_wrong_history_in_a_series_is_refused(plain):
    rows = pd.DataFrame({"x": 0, "z": 1, "t": np.linspace(0, 3.01, 100)})
    with pytest.raises(ValueError, match="cannot have fallen ill"):
        plain.predict(rows, times=5, state="ill", onset="t", start=3)


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "weibull", "clock": "semi-markov"},
        {"baseline": {"ill_to_dead": "piecewise"}, "clock": "markov"},
        {"baseline": "cox", "clock": "markov", "frailty": None},
    ],
    ids=str,
)
@pytest.mark.parametrize("two_deaths", [False, True])
def test_three_states_have_the_predictions_of_any_graph(options, two_deaths, monkeypatch):
    rows = as_spells(cohort(150))
    death = "dead"
    if two_deaths:
        death = "died well"
        rows["to_state"] = rows.to_state.astype(object)
        rows.loc[(rows.from_state == "healthy") & (rows.to_state == "dead"), "to_state"] = death
    out_of_order = [("ill", "dead"), ("healthy", death), ("healthy", "ill")]
    options = {"frailty": "gamma", "transitions": out_of_order, **AT_ENTRY, **options}
    result = MultiState.from_formula(f"{SPELL} ~ x", rows, id="id", **options).fit()
    requests = [
        {"which": "cumulative_incidence", "start": 1},
        {"which": "time_in_state", "state": "ill", "onset": 1.5, "start": 2},
        {"which": "stay", "start": 1, "entry": 0.5},
    ]
    quick = [result.get_prediction({"x": 1}, [3, 5], **request) for request in requests]
    assert IllnessRoles.of(result.model._fitter.structure.graph) is not None
    monkeypatch.setattr(IllnessRoles, "of", lambda graph: None)
    for first, request in zip(quick, requests, strict=True):
        assert_alike(first, result.get_prediction({"x": 1}, [3, 5], **request), values=1e-4)


def test_the_flow_of_drop_out_agrees_with_its_nested_integrals(monkeypatch):
    data = cohort(300)
    data["lost"] = (data.d1 == 0) & (data.g == "a")
    data.loc[data.lost, "Y1"] = (data.L + data.Y1) / 2
    result = DropoutIllnessDeath.from_formula(f"{LY} ~ x", data, lost="lost", baseline="weibull")
    result = result.fit()
    assert result.theta > 0.05
    requests = [{"start": 1}, {"which": "cumulative_incidence", "frailty": 2.0}, {"which": "stay"}]
    quick = [result.get_prediction({"x": 1}, [4], **request) for request in requests]
    monkeypatch.setattr(DropoutQuestion, "_solver_of", ThreeStateQuestion._solver_of)
    for first, request in zip(quick, requests, strict=True):
        assert_alike(first, result.get_prediction({"x": 1}, [4], **request), errors=1e-4)


ON_A_CYCLE = [
    {"state": "sick", "start": 2, "onset": 1.5, "times": [3, 5]},
    {"state": "well", "which": "life_expectancy", "frailty": 1.0, "times": [2, np.inf]},
    {"which": "hazard", "frailty": 2.0, "times": [1, 3], "path": {"x": {0: 0, 2: 1}}},
    {"which": "cumulative_hazard", "frailty": 1.0, "times": [1, 3], "path": {"x": {0: 0, 2: 1}}},
]


@pytest.mark.parametrize(
    ("options", "right"),
    [
        ({"clock": "markov", "frailty": "gamma"}, "x"),
        ({"clock": {"sick_to_well": "semi-markov"}}, "x + strata(z)"),
        ({"baseline": "exponential", "frailty": "lognormal"}, "x"),
    ],
    ids=str,
)
def test_the_derivatives_of_a_flow_agree_with_differences(options, right, monkeypatch):
    result = recurring({"new": ["well", "dead"], **CYCLE}, right, **options)
    row = {"x": 1, "z": 1}
    exact = [result.get_prediction(row, **request) for request in ON_A_CYCLE]
    monkeypatch.setattr(_hazard_job, "_exact_derivatives", lambda *_: None)
    for first, request in zip(exact, ON_A_CYCLE, strict=True):
        assert_alike(first, result.get_prediction(row, **request), values=0, errors=1e-5)


def test_draws_that_share_their_work_are_as_if_each_had_its_own(plain, monkeypatch):
    draws = np.array([drawn._estimate.params for drawn in plain.draw(30, rng=1)])
    posterior = PosteriorDraws(plain, draws, nrep=30)

    def job_of(result):
        return result._forecaster.job(None, {"times": [4, 1], "which": "cumulative_incidence"})

    for average in (True, False):
        one_by_one = posterior.at_draws(lambda result, a=average: job_of(result).values(a, None))
        shared = posterior._of_job(job_of, average=average, weights=None)
        np.testing.assert_allclose(shared, one_by_one, atol=1e-5, rtol=0)
    # Too few landmarks are noticed.
    monkeypatch.setattr("semicompreg.prediction._many_parameters._REMOTENESS", 0.3)
    assert posterior._of_job(job_of, average=True, weights=None) is None


def test_a_steep_answer_is_interpolated_with_a_narrower_kernel():
    linear = np.random.default_rng(0).normal(0, 0.3, (2000, 1))
    solved = []

    def solve(rows):
        solved.append(len(rows))
        return np.exp(-np.exp(6 * linear[rows]))

    accuracy = Accuracy(remoteness=1e-5, allowed=lambda values: np.full(values.shape, 1e-6))
    found = Interpolation(Landmarks(RowPlaces(linear, np.zeros(2000, int))), solve, accuracy, 1)
    values = found(np.arange(2000))
    assert sum(solved) < 200
    np.testing.assert_allclose(values, np.exp(-np.exp(6 * linear)), atol=1e-6, rtol=0)
