"""Predictions against brute force, simulation and closed forms."""

import brute_force
import numpy as np
import pandas as pd
import pytest
from helpers import BASELINES, FRAILTIES, TIMES, cohort, differences, fit, model
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from semicompreg import BoundaryWarning, DataError
from semicompreg.prediction import _answers

ROW = {"x": 0.7, "z": 1}
CLOCKS = ["semi-markov", "markov"]
STATES = ["healthy", "ill", "dead_without_illness", "dead_after_illness"]
beyond_the_data = pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")


def weibull(law, clock="semi-markov", theta=0.8, shapes=(0.7, 1.6, 0.6), **options):
    """A model without covariates, and parameters with hazards that are infinite at time 0."""
    built = model(cohort(), "1", frailty=law, clock=clock, **options)
    values = np.log([0.2, shapes[0], 0.05, shapes[1], 0.4, shapes[2], theta])
    return built, pd.Series(values[: built.nparams], built.exog_names)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(("baseline", "law"), list(zip(BASELINES, FRAILTIES * 2, strict=False)))
def test_state_probabilities_agree_with_double_integration(data, baseline, law, clock):
    result = fit(data, baseline=baseline, frailty=law, clock=clock)
    start, t = 1.5, 7.0
    subject = brute_force.Subject(result.model, result.params, ROW)
    u, mass = brute_force.frailty_rule(law, result.theta) if result.theta else ([1.0], [1.0])
    u, mass = np.array(u), np.array(mass)
    knots = [b for form in subject.forms.values() for b in brute_force.breaks(form)]

    def probability(*history):
        return np.exp(subject.density(u, *history)) @ mass

    nodes, weights = brute_force.graded(start, t, [*knots, *(t - b for b in knots)])
    expected = [
        probability(t, False, t, False),
        weights @ [probability(v, True, t, False) for v in nodes],
        weights @ [probability(v, False, v, True) for v in nodes],
    ] / probability(start, False, start, False)
    found = result.predict(ROW, times=[t], start=start).iloc[0]
    np.testing.assert_allclose(found[:3], expected, rtol=2e-7)
    alive = probability(1.0, True, t, False) / probability(1.0, True, start, False)
    found = result.predict(ROW, times=[t], start=start, state="ill", onset=1.0).iloc[0]
    np.testing.assert_allclose(found, [0, alive, 0, 1 - alive], rtol=1e-8)


def simulate(params, law, clock, size=400_000):
    """Times of illness (infinite if none) and of death, and the frailties."""
    rng, theta = np.random.default_rng(1), np.exp(params.get("log_theta", 0))
    u = {
        None: np.ones(size),
        "gamma": rng.gamma(1 / theta, theta, size),
        "inverse-gaussian": rng.wald(1, 1 / theta, size),
        "lognormal": rng.lognormal(0, np.sqrt(theta), size),
    }[law]
    kappa, alpha = np.exp(params.to_numpy()[:6].reshape(3, 2).T)
    budget = rng.exponential(size=(3, size)) / (kappa[:, None] * u)
    ill, dead, sojourn = budget ** (1 / alpha[:, None])
    after = (ill ** alpha[2] + budget[2]) ** (1 / alpha[2]) if clock == "markov" else ill + sojourn
    return np.where(ill < dead, ill, np.inf), np.where(ill < dead, after, dead), u


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("law", FRAILTIES)
@pytest.mark.parametrize(("start", "state"), [(0, "healthy"), (2, "healthy"), (2, "ill")])
def test_predictions_agree_with_simulation(law, clock, start, state):
    built, params = weibull(law, clock)
    ill, dead, _ = simulate(params, law, clock)
    history, t = {"start": start, "state": state}, 6.0
    chosen = (dead > start) & (ill > start if state == "healthy" else abs(ill - 1) < 0.1)
    history |= {"onset": 1.0} if state == "ill" else {}
    ill, dead = ill[chosen], dead[chosen]
    ever = np.isfinite(ill)
    first, last = (np.clip(time, start, t) for time in (np.minimum(ill, dead), dead))
    states = [
        (ill > t) & (dead > t),
        (ill <= t) & (dead > t),
        ~ever & (dead <= t),
        ever & (dead <= t),
    ]
    outcomes = {
        "state_probabilities": states,
        "cumulative_incidence": [ill <= t, states[2], states[3], dead <= t],
        "survival": [dead > t],
        "time_in_state": [first - start, last - first, (t - last) * ~ever, (t - last) * ever],
        "life_expectancy": [first - start, last - first, last - start],
    }
    for which, draws in outcomes.items():
        found = built.predict(params, {}, times=[3.0, t], which=which, **history).iloc[1]
        error = np.std(draws, axis=1) / np.sqrt(len(ill))
        assert (np.abs(found - np.mean(draws, axis=1)) <= 4.5 * error + 1e-12).all(), which


@pytest.mark.parametrize("law", FRAILTIES)
@pytest.mark.parametrize("history", [{"start": 1}, {"start": 2, "state": "ill", "onset": 1}])
def test_hazards_and_durations_follow_from_the_probabilities(law, history):
    built, params = weibull(law, shapes=(1.3, 1.6, 0.6))

    def at(times, which):
        return built.predict(params, {}, times=times, which=which, **history).to_numpy()

    states, hazards = at([5.0], "state_probabilities")[0], at([5.0], "hazard")[0]
    flows = differences(lambda t: at(t, "cumulative_incidence")[0], [5.0], 0.02)[:, 0]
    if "onset" in history:
        assert hazards[0] == pytest.approx(flows[2] / states[1], rel=1e-5)
    else:
        np.testing.assert_allclose(hazards[:2], flows[:2] / states[0], rtol=1e-5)
    slopes = differences(lambda t: at(t, "cumulative_hazard")[0], [5.0], 0.02)[:, 0]
    np.testing.assert_allclose(slopes, hazards, rtol=1e-5)
    nodes, weights = brute_force.graded(history["start"], 5.0, [])
    expected = weights @ at(nodes, "state_probabilities")
    np.testing.assert_allclose(at([2.5, 5.0], "time_in_state")[1], expected, atol=2e-7)


def test_a_given_frailty_scales_the_hazards():
    (built, params), (without, _) = weibull("gamma"), weibull(None)
    scaled = params[:-1] + np.log(2.5) * params.index[:-1].str.contains("kappa")
    for which in ("state_probabilities", "hazard", "cumulative_hazard"):
        pd.testing.assert_frame_equal(
            built.predict(params, {}, times=[3, 5], start=2, which=which, frailty=2.5),
            without.predict(scaled, {}, times=[3, 5], start=2, which=which),
        )


def test_frailty_at_entry_has_its_law_at_the_start_unless_told_otherwise():
    (at_entry, params), (at_origin, _) = weibull("gamma", frailty_at="entry"), weibull("gamma")
    lost = 0.2 * (5**0.7 - 2**0.7) + 0.05 * (5**1.6 - 2**1.6)
    healthy = at_entry.predict(params, {}, times=5, start=2).healthy.item()
    assert healthy == pytest.approx((1 + 0.8 * lost) ** (-1 / 0.8))
    ill = {"times": 5, "start": 2, "state": "ill", "onset": 1}
    prevalent = at_entry.predict(params, {}, **ill).ill.item()
    assert prevalent == pytest.approx((1 + 0.8 * 0.4 * (4**0.6 - 1)) ** (-1 / 0.8))
    pd.testing.assert_frame_equal(
        at_entry.predict(params, {}, **ill, entry=0), at_origin.predict(params, {}, **ill)
    )


@beyond_the_data
@pytest.mark.parametrize("theta", [0.1, 1.2, 1.45, 3.0])
def test_lifetime_quantities_with_a_heavy_tail(theta):
    """With one shape for all hazards, these have closed forms. The mean needs theta < shape."""
    built, params = weibull("gamma", theta=theta, shapes=(1.5, 1.5, 1.5))
    risk = built.predict(params, {}, times=[4, np.inf], which="cumulative_incidence").iloc[1]
    np.testing.assert_allclose(risk, [0.8, 0.2, 0.8, 1], atol=1e-6)
    moment = theta ** (-1 / 1.5) * special.gamma(1 / theta - 1 / 1.5) / special.gamma(1 / theta)
    scale = special.gamma(1 + 1 / 1.5) * (moment if theta < 1.5 else np.inf)
    expected = scale * np.array([0.25 ** (-1 / 1.5), 0.8 * 0.4 ** (-1 / 1.5)])
    found = built.predict(params, {}, which="life_expectancy").iloc[0]
    np.testing.assert_allclose(found, [*expected, expected.sum()], rtol=1e-4)


@beyond_the_data
def test_lifetime_risk_under_hazards_that_die_away_or_explode():
    built = model(cohort(), "1", baseline="gompertz", frailty=None)
    fading = np.array([-2, -0.5, -2, -0.5, -1, 0.3])
    found = built.predict(fading, {}, times=np.inf).iloc[0]
    never = np.exp(-2 * np.exp(-2) / 0.5)
    np.testing.assert_allclose(found, [never, 0, (1 - never) / 2, (1 - never) / 2], atol=1e-8)
    rising = built.predict(np.array([-4, 0.5, -4, 0.5, -1, 2]), {}, which="life_expectancy")
    expected = integrate.quad(lambda t: np.exp(-4 * np.exp(-4) * np.expm1(t / 2)), 0, 30)[0]
    assert rising.healthy.item() == pytest.approx(expected, rel=1e-7)


@beyond_the_data
@given(
    st.integers(0, 99),
    st.sampled_from(BASELINES),
    st.sampled_from(FRAILTIES),
    st.sampled_from(CLOCKS),
)
def test_probabilities_are_coherent_for_any_risks(seed, baseline, law, clock):
    built = model(cohort(), baseline=baseline, frailty=law, clock=clock)
    rng = np.random.default_rng(seed)
    working = np.append(built._fitter.spec.coordinates.start(), [1.0] * (law is not None))
    spread = 0.15 if baseline == "royston-parmar" else 1
    params = built._fitter.spec.coordinates.to_user(
        working + rng.uniform(-spread, spread, len(working))
    ).value
    rows = pd.DataFrame({"x": rng.normal(0, 3, 150), "z": rng.normal(size=150)})
    times = np.sort(rng.uniform(0, 20, 6))
    frame = built.predict(params, rows, times=times)
    assert frame.min(axis=None) >= 0 and np.abs(frame.sum(axis=1) - 1).max() < 1e-12
    assert (frame.groupby("row").diff().dropna().iloc[:, 2:] >= -1e-7).all(axis=None)
    for row in (3, 17):  # the rule fitted to the extreme rows serves the others
        alone = built.predict(params, rows.loc[[row]], times=times[-2:])
        np.testing.assert_allclose(frame.loc[row].iloc[-2:], alone, atol=3e-7)


def test_units_only_rescale(data, plain):
    data[TIMES] *= 365.25
    found = fit(data).get_prediction(ROW, [730.5], "time_in_state", start=365.25).summary_frame()
    expected = plain.get_prediction(ROW, [2], "time_in_state", start=1).summary_frame()
    np.testing.assert_allclose(found / 365.25, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "request_",
    [
        {"which": "state_probabilities"},
        {"which": "time_in_state", "start": 1},
        {"which": "hazard", "start": 2, "state": "ill", "onset": 1},
        {"which": "cumulative_hazard", "frailty": 1.0},
    ],
    ids=str,
)
def test_errors_are_the_delta_method_in_the_users_parameters(data, request_):
    result = model(data, baseline={"h1": "bspline", "h3": "gompertz"}).fit(cov_type="HC0")
    rows, covariance = data.head(3), result.cov_params().to_numpy()
    slopes = differences(
        lambda p: result.model.predict(p, rows, times=[4], **request_), result.params, 2e-3
    )
    for average, gradient in ((False, slopes), (True, slopes.mean(axis=0, keepdims=True))):
        found = result.get_prediction(rows, [4], average=average, **request_)
        expected = np.sqrt(np.einsum("rqi,ij,rqj->rq", gradient, covariance, gradient))
        np.testing.assert_allclose(found.se, expected, rtol=1e-4)
        pd.testing.assert_frame_equal(
            found.predicted, result.predict(rows, [4], average=average, **request_)
        )


def test_intervals_stay_in_range(plain):
    rows = pd.DataFrame({"x": [-12.0, 0.0, 12.0], "z": 0})
    for which, top in (("state_probabilities", 1), ("time_in_state", 8), ("hazard", np.inf)):
        frame = plain.get_prediction(rows, [0, 8], which).summary_frame(alpha=1e-6)
        assert (frame.ci_lower >= 0).all() and (frame.ci_upper <= top).all()
        assert frame.predicted.between(frame.ci_lower - 1e-12, frame.ci_upper + 1e-12).all()
    one = plain.get_prediction(ROW, 3).summary_frame().iloc[0]
    margin = 1.959964 * one.se / (one.predicted * (1 - one.predicted))
    assert one.ci_upper == pytest.approx(special.expit(special.logit(one.predicted) + margin))


def test_layout_follows_the_rows_and_times_as_given(data, plain, monkeypatch):
    rows = data.iloc[[5, 2, 5]].set_axis(["b", "a", "b"])
    frame = plain.predict(rows, times=[4, 1, 4])
    assert frame.index.names == ["row", "time"] and list(frame) == STATES
    assert frame.index.tolist() == [(r, t) for r in "bab" for t in (4, 1, 4)]
    np.testing.assert_allclose(frame.iloc[4], plain.predict(data.iloc[2], 1).iloc[0], atol=1e-7)
    whole = plain.get_prediction(times=[2, 5])
    monkeypatch.setattr(_answers, "_CELLS", 150)
    pd.testing.assert_frame_equal(
        plain.get_prediction(data, [2, 5]).summary_frame(), whole.summary_frame()
    )


def test_standardised_risks_use_the_fits_weights(data):
    data["w"] = np.linspace(1, 5, 400)
    result = fit(data, weights="w")
    expected = np.average(result.predict(times=4), weights=data.w, axis=0)
    np.testing.assert_allclose(result.predict(times=4, average=True).iloc[0], expected)
    given_weights = result.predict(data, 4, average=True, agg_weights="w")
    np.testing.assert_allclose(given_weights.iloc[0], expected)


def test_scenarios(data, plain):
    arms, asked = (data.assign(z=1), data.assign(z=0)), {"times": [4], "which": "survival"}
    table = plain.compare_scenarios(*arms, **asked).iloc[0]

    def both(params):
        return np.array(
            [
                plain.model.predict(params, data.assign(z=z), times=4, which="survival")
                .mean()
                .item()
                for z in (1, 0)
            ]
        )

    (first, second), slopes = both(plain.params), differences(both, plain.params, 2e-3)
    error, relative = (
        np.sqrt(g @ plain.cov_params() @ g)
        for g in ([1, -1] @ slopes, [1 / first, -1 / second] @ slopes)
    )
    assert table.difference == pytest.approx(first - second)
    assert table.difference_se == pytest.approx(error, rel=1e-4)
    assert table.pvalue == pytest.approx(2 * stats.norm.sf(abs(first - second) / error), rel=1e-3)
    assert table.difference_upper == pytest.approx(first - second + 1.96 * error, abs=1e-3)
    assert table.ratio_lower == pytest.approx(
        first / second * np.exp(-1.959964 * relative), rel=1e-4
    )
    own = plain.compare_scenarios({"z": 1}, {"z": 0}, **asked).iloc[0]
    gaps = np.subtract(*(plain.predict(arm, **asked).alive for arm in arms))
    assert own.difference == pytest.approx(table.difference)
    assert own.difference_se**2 - table.difference_se**2 == pytest.approx(
        gaps.var(ddof=0) / len(data), rel=1e-3
    )
    with pytest.raises(DataError, match=r"does not use 'Z'\. Did you mean 'z'"):
        plain.compare_scenarios({"Z": 1}, {}, times=4)


def test_a_boundary_spoils_only_the_predictions_that_rest_on_it(data):
    data.loc[(data.z == 1) & (data.d1 == 0), "d2"] = 0
    with pytest.warns(BoundaryWarning):
        result = fit(data)
    errors = result.get_prediction({"x": [0, 0], "z": [0, 1]}, 4).se
    assert errors.isna().to_numpy().tolist() == [[False] * 4, [False, False, True, False]]


def test_what_the_data_do_not_determine_is_nan(data):
    data["rare"] = (data.d1 == 0) & (data.index % 9 == 0)
    with pytest.warns(BoundaryWarning):
        result = fit(data, "rare")
    rows = {"rare": [False, True]}
    assert result.predict(rows, 4, start=1, state="ill").ill.isna().tolist() == [False, True]
    assert result.predict(rows, 4).notna().all(axis=None)
    assert result.t_test("-h1.rare").effect.item() == np.inf


@pytest.mark.parametrize("law", FRAILTIES[1:])
def test_predicted_frailty_is_the_posterior_mean(data, law):
    result = fit(data, frailty=law)
    found = result.predict_frailty(std=True)
    u, mass = brute_force.frailty_rule(law, result.theta)
    for label, row in data.head(6).iterrows():
        subject = brute_force.Subject(result.model, result.params, row)
        posterior = mass * np.exp(subject.density(u, row.Y1, row.d1, row.Y2, row.d2))
        mean = np.average(u, weights=posterior)
        spread = np.sqrt(np.average((u - mean) ** 2, weights=posterior))
        np.testing.assert_allclose(found.loc[label], [mean, spread], rtol=1e-7)
    assert (fit(data, frailty=None).predict_frailty() == 1).all()


@pytest.mark.parametrize("law", FRAILTIES[1:])
def test_kendalls_tau(data, law):
    result = fit(data, frailty=law)
    tau, lower, upper = result.kendall_tau()
    # Two pairs with frailties u and v are concordant with probability (u^2 + v^2) / (u + v)^2.
    u, mass = brute_force.frailty_rule(law, result.theta)
    u, mass = u[mass > 1e-14], mass[mass > 1e-14]
    assert tau == pytest.approx(mass @ ((u - u[:, None]) / (u + u[:, None])) ** 2 @ mass, abs=1e-7)
    assert 0 < lower < tau < upper < 1
    if law == "gamma":
        limits = np.array(result.profile_conf_int("theta"))
        np.testing.assert_allclose(result.kendall_tau(method="profile")[1:], limits / (limits + 2))


def test_explanatory_hazard_ratio(plain):
    subject = brute_force.Subject(plain.model, plain.params, ROW)
    expected = subject.hazard("h3", 5.0, onset=2.0) / subject.hazard("h2", 5.0)
    conditional = plain.explanatory_hazard_ratio(ROW, [5], onset=2).summary_frame().iloc[0]
    assert conditional.ci_lower < conditional.predicted == pytest.approx(expected)
    ill = plain.predict(ROW, 5, "hazard", 2, "ill").h3.item()
    marginal = plain.explanatory_hazard_ratio(ROW, [5], onset=2, frailty=None).predicted.iloc[0, 0]
    assert marginal == pytest.approx(ill / plain.predict(ROW, 5, "hazard").h2.item())
    with pytest.raises(ValueError, match="give onset"):
        plain.explanatory_hazard_ratio(ROW, [5])
