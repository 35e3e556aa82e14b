"""Predictions from Cox baselines, and their errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import ALL_COX, SPELL, Y, as_spells, cohort, constant_rates, fit, read, weibull_model

import semicompreg as sc
from semicompreg import Cox
from semicompreg.fitting import _jump_errors
from semicompreg.prediction import _hazard_job
from semicompreg.prediction.three_states import _stepped_solver

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")
ROW = {"x": 0.5, "z": 1}
HISTORIES = [{}, {"start": 2}, {"start": 3, "state": "ill", "onset": 1.5}]


def test_colon_agrees_with_mstate_and_with_a_bootstrap():
    """mstate::probtrans gives 0.0141 for the second error, since its recursion takes the noise in
    the coefficients for new noise at each jump. The bootstrap was of survival::coxph, 1,000 times.
    """
    options = {"baseline": Cox("breslow"), "frailty": None, "clock": "markov"}
    result = fit(read("colon_years"), "lev5fu + node4", Y, **options)
    found = result.get_prediction({"lev5fu": 1, "node4": 0}, [2, 5])
    right = [[0.754498, 0.1079807, 0.0152096, 0.122312], [0.661483, 0.0521924, 0.0322967, 0.254028]]
    np.testing.assert_allclose(found.predicted, right, atol=1e-3)
    np.testing.assert_allclose(
        found.se.iloc[1, [0, 2, 3]], [0.0258278, 0.00925223, 0.0232151], atol=1e-3
    )
    np.testing.assert_allclose(found.se.iloc[1], [0.02574, 0.00899, 0.00921, 0.02277], rtol=0.06)


def test_without_parameters_it_is_nelson_aalen():
    data = cohort(300)
    result = fit(data, "1", baseline="cox", frailty=None)
    found = result.get_prediction({}, [3, 6], "cumulative_hazard", onset=0)
    right = result.nelson_aalen([3, 6])
    np.testing.assert_allclose(found.predicted, right.predicted, rtol=1e-10)
    np.testing.assert_allclose(found.se, right.se, rtol=1e-8)


def test_it_is_a_step_function_whose_integral_is_the_time_in_each_state():
    result = fit(cohort(60, late=False), baseline=ALL_COX, clock="markov")
    times = np.union1d(0, np.concatenate([own.times for own in result._estimate.steps.values()]))
    times = times[times < 6]
    at, after = (result.predict(ROW, own).to_numpy() for own in (times, times + 1e-6))
    np.testing.assert_allclose(at, after, atol=1e-12)
    spent = result.predict(ROW, [6], "time_in_state").iloc[0]
    np.testing.assert_allclose(spent, np.diff(times, append=6) @ at, atol=1e-9)


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.slow
def test_the_two_models_agree(clock, mixed):
    """They share no code beyond the cells of time."""
    data, options = cohort(250), {"clock": clock, "frailty": "gamma", "frailty_at": "origin"}
    first = fit(data, baseline={"h1": "cox", "h3": "cox"} if mixed else ALL_COX, **options)
    forms = {"healthy_to_ill": "cox", "ill_to_dead": "cox"}
    forms["healthy_to_dead"] = "weibull" if mixed else "cox"
    second = constant_rates(
        f"{SPELL} ~ x + z", as_spells(data), id="id", baseline=forms, **options
    ).fit()
    for history, which in zip(
        HISTORIES, ["time_in_state", *["state_probabilities"] * 2], strict=True
    ):
        one, other = (own.get_prediction(ROW, [6], which, **history) for own in (first, second))
        exact, states = clock == "markov" and not mixed, ["healthy", "ill"]
        atol = 1e-8 if exact else 1e-3 * (6 if which == "time_in_state" else 1)
        np.testing.assert_allclose(one.predicted[states], other.predicted[states], atol=atol)
        np.testing.assert_allclose(one.se[states], other.se[states], rtol=1e-4 if exact else 0.01)


def recurrent(clock):
    truth = {"a_to_b.log_rate": -1.0, "b_to_a.log_rate": -0.5, "b_to_c.log_rate": -1.5}
    truth |= {"a_to_c.log_rate": -3.0, "log_theta": -0.7}
    moves = {"a": ["b", "c"], "b": ["a", "c"]}
    spells = sc.simulate_multistate(150, truth, moves, frailty="gamma", end=8, rng=1)
    spells[["start", "stop"]] = np.ceil(spells[["start", "stop"]])
    spells = spells.groupby("id").filter(lambda own: (own.stop > own.start).all())
    spells[["from_state", "to_state"]] = (
        spells[["from_state", "to_state"]].astype(object).replace("a", "healthy")
    )
    cox = dict.fromkeys(["healthy_to_b", "healthy_to_c", "b_to_healthy", "b_to_c"], "cox")
    options = {"id": "id", "baseline": cox, "frailty": "gamma", "clock": clock, "rounding": "exact"}
    return constant_rates(f"{SPELL} ~ 1", spells, **options).fit()


@pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")
@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_cycles_on_whole_times_agree_with_every_path_counted(clock):
    result = recurrent(clock)
    structure, steps = result.model._fitter.structure, result._estimate.steps
    chances = {(structure.states.index("healthy"), 0): 1.0}
    for time in range(1, 6):
        before, chances = chances, {}
        for (state, since), chance in before.items():
            now = time - since * (clock != "markov")
            exits = [(k, b) for k, (a, b) in enumerate(structure.pairs) if a == state]
            doses = {b: 1.3 * steps[k, 0].sizes[steps[k, 0].times == now].sum() for k, b in exits}
            total = sum(doses.values())
            moves = {(b, time): -np.expm1(-total) * d / total for b, d in doses.items() if d}
            for key, share in (moves | {(state, since): np.exp(-total)}).items():
                chances[key] = chances.get(key, 0.0) + chance * share
    right = pd.Series(chances).groupby(level=0).sum()
    np.testing.assert_allclose(result.predict(times=[5], frailty=1.3).iloc[0], right, atol=1e-12)


def test_exact_derivatives_agree_with_differences(monkeypatch):
    result = fit(cohort(25, seed=4), "x", baseline={"h1": "cox", "h3": "cox"})
    kinds = ["cumulative_incidence", "life_expectancy", "cumulative_hazard"]
    calls = [(result, {"which": w, **h}) for w in kinds for h in HISTORIES[1:]]
    calls += [(recurrent("markov"), {"start": 2}), (recurrent("semi-markov"), {})]
    monkeypatch.setattr(_stepped_solver, "_POINTS", 8)
    exact = [own.get_prediction({"x": 1}, [4], **request).se for own, request in calls]
    monkeypatch.setattr(_hazard_job, "_exact_derivatives", lambda *_: None)
    for (own, request), se in zip(calls, exact, strict=True):
        # Where an error is exactly 0, differences give rounding over their step: some 1e-12.
        np.testing.assert_allclose(
            own.get_prediction({"x": 1}, [4], **request).se, se, rtol=1e-4, atol=1e-10
        )


@pytest.mark.parametrize(
    ("options", "cov_type"), [({}, "nonrobust"), ({}, "HC0"), ({"frailty": None}, "nonrobust")]
)
def test_bands_of_jumps_give_the_errors_of_single_jumps(options, cov_type, monkeypatch):
    def errors():
        result = weibull_model(
            "Surv3(L, Y1, d1, Y2, d2) ~ x + z", cohort(700), baseline="cox", **options
        ).fit(cov_type=cov_type)
        return [result.get_prediction(ROW, [3.2, 4, 9], **history).se for history in HISTORIES]

    banded = errors()
    monkeypatch.setattr(_jump_errors, "_BANDS", 1000)
    np.testing.assert_allclose(banded, errors(), rtol=0.015)


def test_cells_of_many_jumps_give_the_values_of_single_jumps(monkeypatch):
    result = fit(cohort(3000), baseline="cox")
    thinned = result.predict(ROW, [1, 4, 9])
    monkeypatch.setattr(_stepped_solver, "_CELLS", 10_000)
    np.testing.assert_allclose(thinned, result.predict(ROW, [1, 4, 9]), atol=5e-5)


def test_plots_show_the_cumulative_hazard():
    result = fit(cohort(150), baseline={"h1": "cox"})
    labels = [axes.get_ylabel() for axes in result.plot_hazards(ROW).axes]
    assert labels[0].startswith("Cumulative hazard") and labels[1].startswith("Hazard")
