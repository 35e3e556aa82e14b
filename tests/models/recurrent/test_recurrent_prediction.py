"""Predictions of recurrent events, against integrals and counts of simulated lives."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import expected_warnings
from recurrences import RECURRENT, TRUTH, lives, log_moment, recurrences, weibull
from scipy import integrate, special

import semicompreg as sc

PERSON = {"z": 1, "x": 0.5}
PLAIN = {"id": "id", "baseline": "weibull", "clock": "markov"}
DATA = recurrences(250)


def build(data=DATA, right="z + x", **options):
    return sc.RecurrentEvents.from_formula(f"{RECURRENT} ~ {right}", data, **PLAIN | options)


@cache
def fitted(**options):
    return build(**options).fit()


def at(params, built, **request):
    return built.predict(pd.Series(params)[built.exog_names], PERSON, **request).to_numpy().ravel()


@pytest.mark.parametrize(
    ("frailty", "theta", "loading", "count"),
    [
        ("gamma", 0.8, None, None),
        ("gamma", 6.0, None, 0),
        ("gamma", 0.8, None, 40),
        ("gamma", 5.0, -1.2, None),
        ("gamma", 3.0, 0.15, 2),
        ("gamma", 2.0, 2.5, 2),
        ("lognormal", 1.5, 0.5, 3),
        ("inverse-gaussian", 2.0, None, 3),
    ],
)
def test_on_the_markov_clock_each_is_an_integral(frailty, theta, loading, count):
    params = TRUTH | {"log_theta": np.log(theta), "death.loading": loading or 1.0}
    built = build(frailty=frailty, loadings=bool(loading))
    (rate, power), (risk, shape) = (weibull(params, name, PERSON) for name in ("event", "death"))
    start, end = 1.5, 5.0
    exposure = 0.0 if count is None else rate * start**power

    def moment(more, time, further=0.0):
        known = log_moment(params, frailty, count or 0, exposure, risk * start**shape)
        total = log_moment(
            params, frailty, (count or 0) + more, exposure + further, risk * time**shape
        )
        return np.exp(total - known)

    def integral(function):
        return integrate.fixed_quad(np.vectorize(function), start, end, n=12)[0]

    events = integral(lambda t: moment(1, t) * rate * power * t ** (power - 1))
    time_alive = integral(lambda t: moment(0, t))
    right = {
        "events": events,
        "survival": moment(0, end),
        "life_expectancy": time_alive,
        "while_alive_rate": events / time_alive,
        "event_free_survival": moment(0, end, rate * (end**power - start**power)),
    }
    for which, value in right.items():
        found = at(params, built, times=[end], which=which, start=start, past_events=count)
        assert found == pytest.approx(value, rel=2e-5), which


@pytest.mark.parametrize("shape", [0.45, 1.0, 2.5])
@pytest.mark.parametrize("frailty", [0.01, 1.0])
def test_gap_time_has_the_series_of_smith_and_leadbetter(shape, frailty):
    """The renewal function of Weibull gaps is a power series in the cumulative hazard."""
    params = TRUTH | {"event.log_alpha": np.log(shape), "death.log_kappa": -60}
    times = np.array([0.02, 0.3, 1.1, 1.7])
    order = np.arange(1, 40)
    moments = special.gamma(order * shape + 1) / special.factorial(order)
    terms = moments.copy()
    for k in range(1, len(order)):
        terms[k] -= moments[:k] @ terms[:k][::-1]
    cumulative = frailty * weibull(params, "event", PERSON)[0] * times**shape
    right = -((-cumulative[:, None]) ** order) @ (terms / special.gamma(order * shape + 1))
    found = at(params, build(clock="semi-markov"), times=times, frailty=frailty)
    np.testing.assert_allclose(found, right, rtol=3e-4, atol=1e-7)


@pytest.mark.parametrize("log_rate", [-3, 0, 6])
def test_with_a_constant_rate_the_clocks_agree(log_rate):
    """At the highest, a typical gap is far shorter than a step of the mesh."""
    params = TRUTH | {"event.log_alpha": 0.0, "event.log_kappa": log_rate, "death.loading": 0.6}
    asked = {"times": [2, 2.5, 6], "start": 2, "past_events": [0.3, 1.2]}
    markov, gap = (
        at(params, build(clock=clock, loadings=True), **asked)
        for clock in ("markov", "semi-markov")
    )
    np.testing.assert_allclose(gap, markov, rtol=1e-4)


def test_gap_time_agrees_with_the_lives_that_have_such_a_past():
    size, start, end = 400_000, 1.0, 4.0
    people = {name: np.full(size, value) for name, value in PERSON.items()}
    death, events = lives(TRUTH, people, np.random.default_rng(0), end=end, gap_time=True)
    early = events[events.time <= start].groupby("id").time.agg(["count", "max"])
    later = np.bincount(events.id[events.time > start], minlength=size)
    one = early.index[(early["count"] == 1) & early["max"].between(0.6, 0.7)]
    built = build(clock="semi-markov")
    for who, past in (one, [0.65]), (np.setdiff1d(range(size), early.index), []):
        counts = later[who][death[who] > start]
        found = at(TRUTH, built, times=[end], start=start, past_events=past)
        assert abs(found - counts.mean()) < 3.5 * counts.std() / np.sqrt(len(counts))


@pytest.mark.parametrize(
    "options",
    [
        {"loadings": True},
        {"clock": "semi-markov"},
        pytest.param({"baseline": "cox"}, marks=pytest.mark.slow),
        pytest.param({"baseline": "cox", "clock": "semi-markov"}, marks=pytest.mark.slow),
        {"baseline": "lognormal", "frailty": "lognormal"},
    ],
    ids=str,
)
@pytest.mark.parametrize("which", ["while_alive_rate", "event_free_survival"])
def test_the_errors_are_those_of_differences(options, which):
    fit = fitted(**options)
    asked = {"times": [2, 5], "which": which, "start": 1, "past_events": [0.2, 0.7]}
    found = fit.get_prediction(PERSON, **asked).se.to_numpy().ravel()
    right = fit.estimate(lambda twin: twin.predict(PERSON, **asked), method="delta").se
    np.testing.assert_allclose(found, right, rtol=2e-3)


def test_a_standardised_rate_is_a_ratio_of_means():
    data = DATA.assign(x=DATA.x.round())
    fit = build(data).fit()

    def ratio(twin, exog=None):
        events, time = (
            twin.predict(exog, [4, 2], which, average=True).to_numpy()
            for which in ("events", "life_expectancy")
        )
        return (events / time).ravel()

    found = fit.get_prediction(times=[4, 2], which="while_alive_rate", average=True)
    right = fit.estimate(ratio, method="delta")
    np.testing.assert_allclose(found.predicted.while_alive_rate, right.estimate)
    np.testing.assert_allclose(found.se.while_alive_rate, right.se, rtol=0.02)
    people = data.drop_duplicates("id")
    contrast = fit.compare_scenarios({"z": 1}, {"z": 0}, times=[4, 2], which="while_alive_rate")
    treated, untreated = (ratio(fit, people.assign(z=z)) for z in (1, 0))
    np.testing.assert_allclose(contrast.ratio, treated / untreated, rtol=1e-5)


def test_a_cox_fit_sums_its_jumps_with_the_survival_just_before_each():
    data = sc.datasets.load_bladder()
    with expected_warnings():
        fit = build(data, "1", baseline=sc.Cox("breslow"), frailty=None, rounding="exact").fit()
    months = np.arange(1, 37)
    start, stop = data[["start"]].to_numpy(), data[["stop"]].to_numpy()
    at_risk = (start < months) & (stop >= months)
    ended = data.groupby("stop")[["event", "death"]].sum().reindex(months, fill_value=0)
    events, deaths = ended.to_numpy().T / at_risk.sum(axis=0)
    right = np.cumsum(events * np.exp(deaths - np.cumsum(deaths)))
    np.testing.assert_allclose(fit.predict(times=months).events, right)
    with pytest.warns(sc.ExtrapolationWarning):
        assert fit.predict(times=[100]).isna().all(axis=None)


def test_each_row_may_have_its_own_past():
    fit = fitted(clock="semi-markov")
    people = pd.DataFrame(PERSON | {"now": [1.0, 2.0, 2.0], "past": [[0.5], [], [0.1, 1.9]]})
    together = fit.predict(people, 2, start="now", past_events="past", relative=True)
    for row, person in people.iterrows():
        alone = fit.predict(PERSON, person.now + 2, start=person.now, past_events=person.past)
        assert together.events.iloc[row] == pytest.approx(alone.events.item())
    counted = fitted().predict(people.assign(n=[1, 0, 2]), 4, start="now", past_events="n")
    dated = fitted().predict(people, 4, start="now", past_events="past")
    pd.testing.assert_frame_equal(counted, dated)


def test_a_path_joins_the_predictions_of_its_periods():
    fit = fitted(frailty=None)
    found = fit.predict(PERSON, 5, path={"z": {0: 0, 2: 1}}).events.item()
    untreated = PERSON | {"z": 0}
    alive = fit.predict(untreated, 2, "survival").alive.item()
    right = fit.predict(untreated, 2).events.item()
    right += alive * fit.predict(PERSON, 5, start=2).events.item()
    assert found == pytest.approx(right, rel=1e-5)
    with pytest.raises(ValueError, match="does not go with gap time"):
        fitted(clock="semi-markov").predict(PERSON, 5, path={"z": {0: 0, 2: 1}})


def test_events_that_were_counted_from_a_late_entry():
    params, start, entry = TRUTH, 3.0, 1.0
    (rate, power), (risk, shape) = (weibull(params, name, PERSON) for name in ("event", "death"))
    exposure = rate * (start**power - entry**power)
    for frailty_at, since in ("origin", 0.0), ("entry", entry):
        built = build(recurrences(late=True), frailty_at=frailty_at)
        ahead, known = (
            log_moment(params, "gamma", 2, exposure, risk * (time**shape - since**shape))
            for time in (5, start)
        )
        found = at(
            params, built, times=5, which="survival", start=start, entry=entry, past_events=2
        )
        assert found == pytest.approx(np.exp(ahead - known), rel=1e-6)


@pytest.mark.parametrize(
    ("clock", "asked", "message"),
    [
        ("markov", {"past_events": 2}, "needs start="),
        ("markov", {"start": 1, "past_events": 1.5}, "whole number"),
        ("markov", {"start": 1, "past_events": [0, 2, 3]}, "name a column"),
        ("markov", {"start": 1, "past_events": "count"}, "is no column"),
        ("markov", {"start": 1, "state": 2}, "as past_events="),
        ("markov", {"which": "hazard"}, "Pass frailty=1.0"),
        ("semi-markov", {"start": 1}, "needs the times of all the events"),
        ("semi-markov", {"start": 1, "past_events": 2}, "needs the times of all the events"),
    ],
)
def test_an_unclear_past_is_refused(clock, asked, message):
    with pytest.raises(ValueError, match=message):
        fitted(clock=clock).predict(PERSON, [4], **asked)


@pytest.mark.parametrize("given", [pd.Series, np.array])
def test_a_count_for_each_row_is_not_read_as_one_persons_times(given):
    fit, people = fitted(), pd.DataFrame(PERSON | {"now": [2.0, 2.0, 3.0]})
    with pytest.raises(ValueError, match="each row's count or one person's times"):
        fit.predict(people, 4, start=people.now, past_events=given([0, 2, 1]))
    for times, count in ([1, 2], 2), ([0.5, 1, 2], 3):
        found = fit.predict(people, 4, start="now", past_events=given(times))
        pd.testing.assert_frame_equal(found, fit.predict(people, 4, start="now", past_events=count))


def test_a_series_of_lists_is_each_rows_own_past():
    fit = fitted(clock="semi-markov")
    people = pd.DataFrame(PERSON | {"past": [[0.5], [], [0.1, 1.9]]})
    found = fit.predict(people, 4, start=2, past_events=people.past)
    pd.testing.assert_frame_equal(found, fit.predict(people, 4, start=2, past_events="past"))


@pytest.mark.parametrize("of_events", ["exponential", "cox"])
def test_on_the_scale_of_age_a_count_needs_its_beginning(of_events):
    baseline = {"event": of_events, "death": "cox"}
    aged = DATA.assign(start=DATA.start + 50, stop=DATA.stop + 50)
    fit = build(aged, "1", baseline=baseline).fit()
    asked = {"times": 54, "start": 52, "past_events": 2}
    with pytest.raises(ValueError, match=r"needs entry=.*before 50"):
        fit.predict(**asked)
    with pytest.warns(sc.ExtrapolationWarning, match="counts from entry=0"):
        fit.predict(**asked, entry=0)
    found = fit.predict(**asked, entry=50).events.item()
    right = build(right="1", baseline=baseline).fit().predict(times=4, start=2, past_events=2)
    assert found == pytest.approx(right.events.item(), rel=1e-4)
