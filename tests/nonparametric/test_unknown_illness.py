"""Estimates without a model, where follow-up for the illness ends before that for death."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, expected_warnings, fit

import semicompreg as sc

INTERVAL = "Surv3Interval(well, found, d1, Y2, d2)"
ESTIMATES = {
    "aalen_johansen": lambda *given: sc.aalen_johansen(*given, times=2),
    "nelson_aalen": lambda *given: sc.nelson_aalen(*given, times=2),
    "smoothed_hazards": lambda *given: sc.smoothed_hazards(*given, times=2),
    "compare_groups": lambda *given: sc.compare_groups(*given, times=2),
    "logrank_test": sc.logrank_test,
    "gray_test": sc.gray_test,
}


def whole_lives(size, seed=0):
    """The arms are alike. Death comes about two years after progression, so it is not Markov."""
    rng = np.random.default_rng(seed)
    progression, death = rng.exponential([[1.5], [8]], (2, size))
    onset = np.where(progression < death, progression, np.inf)
    death = np.where(progression < death, onset + 2 * rng.weibull(3, size), death)
    arm = np.arange(size) % 2
    last_scan = rng.exponential(np.where(arm, 7, 2))
    return pd.DataFrame({"arm": arm, "onset": onset, "death": death, "last_scan": last_scan})


def trial(lives, end=5.0):
    watched = np.minimum(lives.last_scan, end)
    return lives.assign(
        Y1=np.minimum(np.minimum(lives.onset, lives.death), watched),
        d1=1 * (lives.onset < watched),
        Y2=np.minimum(lives.death, end),
        d2=1 * (lives.death < end),
    )


def yearly_visits(lives, end=5.0):
    exit_ = np.minimum(lives.death, end)
    diagnosed = np.ceil(lives.onset) <= exit_
    well, found = np.floor(np.minimum(lives.onset, exit_)), np.ceil(lives.onset).where(diagnosed)
    columns = {"d1": 1 * diagnosed, "Y2": exit_, "d2": 1 * (lives.death < end)}
    return lives.assign(well=well, found=found, Y1=found.fillna(well), **columns)


def shares(lives, time):
    ill, dead = lives.onset <= time, lives.death <= time
    return np.mean([~ill & ~dead, ill & ~dead, ~ill & dead, ill & dead], axis=1)


LIVES = whole_lives(30_000)
TRIAL = trial(LIVES)
SMALL = TRIAL.head(1500)


@pytest.mark.parametrize("arm", [0, 1])
def test_the_states_are_those_of_the_whole_lives(arm):
    lives = LIVES[LIVES.arm == arm]
    found = sc.aalen_johansen(f"{Y} ~ arm", TRIAL, times=[1, 3]).predicted.loc[arm]
    np.testing.assert_allclose(found, [shares(lives, 1), shares(lives, 3)], atol=0.012)
    years = sc.aalen_johansen(f"{Y} ~ arm", TRIAL, times=3, which="time_in_state").predicted
    right = np.mean([shares(lives, time) for time in np.arange(0.025, 3, 0.05)], axis=0) * 3
    np.testing.assert_allclose(years.loc[arm].iloc[0], right, atol=0.02)


@pytest.mark.parametrize("state", ["healthy", "ill"])
def test_a_landmark_is_of_those_who_were_truly_in_the_state(state):
    there = LIVES[(LIVES.death > 1.5) & ((LIVES.onset <= 1.5) == (state == "ill"))]
    options = {"times": 2.7, "start": 1.5, "state": state, "landmark": True}
    found = sc.aalen_johansen(Y, TRIAL, subset=TRIAL.arm == 0, **options).predicted
    np.testing.assert_allclose(found.iloc[0], shares(there, 2.7), atol=0.025)


def test_arms_that_differ_only_in_their_scans_are_alike():
    formula = f"{Y} ~ arm"
    assert sc.logrank_test(formula, TRIAL).pvalue.min() > 0.01
    assert sc.gray_test(formula, TRIAL).pvalue.min() > 0.01
    table = sc.compare_groups(formula, TRIAL, times=3, which="time_in_state")
    assert (table.difference.abs() < 3 * table.difference_se).all()


@pytest.mark.parametrize("name", ["nelson_aalen", "smoothed_hazards", "logrank_test"])
def test_the_hazard_of_illness_is_that_of_its_own_time_and_status(name):
    both, alone = (ESTIMATES[name](f"{y} ~ arm", SMALL) for y in (Y, "Surv(Y1, d1)"))
    if name == "logrank_test":
        np.testing.assert_allclose(both.loc["h1"], alone.iloc[0])
    else:
        np.testing.assert_allclose(both.predicted.h1, alone.predicted.iloc[:, 0])


def test_a_fit_gives_the_same_estimates_and_numbers_at_risk():
    result = fit(SMALL, "1", Y, frailty=None)
    for name in ("aalen_johansen", "nelson_aalen", "smoothed_hazards"):
        method, function = getattr(result, name)(2, by="arm"), ESTIMATES[name](f"{Y} ~ arm", SMALL)
        np.testing.assert_allclose(method.summary_frame(), function.summary_frame())
    counts = [text.get_text() for text in result.nelson_aalen().plot("h1").axes[0].texts]
    assert f"{(SMALL.Y1 >= 2).sum():,}" in counts

    observed = result.aalen_johansen([1, 3]).predicted
    for axis, state in zip(result.plot_fit([1, 3]).axes, observed, strict=True):
        steps, fitted = (line.get_ydata() for line in axis.lines[:2])
        np.testing.assert_allclose(steps, observed[state])
        np.testing.assert_allclose(fitted, steps, atol=0.02)


def test_nothing_is_known_once_all_scans_have_stopped():
    data = trial(LIVES.head(2000).assign(last_scan=2.0))
    found = sc.aalen_johansen(Y, data, times=[2, 3]).predicted
    np.testing.assert_allclose(found.loc[2], shares(LIVES.head(2000), 2))
    assert found.loc[3].isna().all()


def test_a_later_mix_of_states_is_not_known():
    with pytest.raises(sc.DataError, match="everyone's state at start=1"):
        sc.aalen_johansen(Y, SMALL, times=2, start=1, state="mix")


def test_the_outcome_table_counts_the_unknown_apart():
    row, unknown = sc.outcome_table(Y, SMALL).iloc[0], (SMALL.d1 == 0) & (SMALL.Y1 < SMALL.Y2)
    assert row["dead_illness_unknown", "n"] == (unknown & (SMALL.d2 == 1)).sum()
    assert row["alive_illness_unknown", "n"] == (unknown & (SMALL.d2 == 0)).sum()
    assert row["dead_without_illness", "n"] == ((SMALL.Y1 == SMALL.Y2) & (SMALL.d2 == 1)).sum()
    assert row.xs("n", level=1).drop("total").sum() == len(SMALL)


@pytest.mark.parametrize("name", ESTIMATES)
@pytest.mark.parametrize(
    ("response", "words"), [(INTERVAL, "only to an interval"), (Y, "sooner than by chance")]
)
def test_an_illness_seen_at_visits_is_refused_however_it_is_written(name, response, words):
    data = yearly_visits(LIVES.head(2000))
    with pytest.raises(sc.DataError, match=rf"{words}.*predict\(average=True\)"):
        ESTIMATES[name](f"{response} ~ arm", data)


@pytest.mark.parametrize("method", ["exact", "midpoint"])
def test_a_fit_to_visits_refuses_too(method):
    data = yearly_visits(LIVES.head(200))
    result = fit(data, "1", INTERVAL, frailty=None, baseline="exponential", interval_method=method)
    for call in (result.aalen_johansen, result.nelson_aalen, result.plot_fit):
        with pytest.raises(ValueError, match=r"needs the time of each onset.*visits="):
            call()


def test_the_plot_of_diagnoses_tells_a_true_model_from_a_wrong_one():
    data, misses = yearly_visits(LIVES.head(3000)), {}
    recorded = data.assign(onset=data.found.fillna(np.inf))
    for baseline in ("weibull", "exponential"):
        result = fit(data, "1", INTERVAL, frailty=None, baseline=baseline)
        axes = result.plot_fit([1.5, 4.5], visits=1).axes
        seen, expected = np.transpose(
            [[a.get_ydata() for a in ax.lines[:2]] for ax in axes], (1, 2, 0)
        )
        np.testing.assert_allclose(seen, [shares(recorded, 1.5), shares(recorded, 4.5)])
        misses[baseline] = np.abs(expected - seen).max()
    assert axes[1].get_title() == "alive with a diagnosis"
    assert misses["weibull"] < 0.02 < 0.04 < misses["exponential"]


def test_exact_onsets_take_no_schedule():
    exact = trial(LIVES.head(200).assign(last_scan=np.inf))
    with pytest.raises(ValueError, match="leave out visits="):
        fit(exact, "1", Y, frailty=None).plot_fit(visits=1)


def test_an_undated_illness_before_entry_needs_the_markov_clock():
    data = SMALL.assign(L=0.5).query("Y2 > L and (d1 == 1 or Y1 > L)")
    early = data.Y1 < data.L
    undated = data.assign(well=data.Y1.mask(early), found=data.Y1.mask(early, data.L))
    response, options = "Surv3Interval(L, well, found, d1, Y2, d2)", {"times": 2, "clock": "markov"}
    with expected_warnings():
        right = sc.nelson_aalen("Surv3(L, Y1, d1, Y2, d2)", data, **options).predicted
        np.testing.assert_allclose(sc.nelson_aalen(response, undated, **options).predicted, right)
        with pytest.raises(sc.DataError, match="clock='markov'"):
            sc.nelson_aalen(response, undated, times=2)
