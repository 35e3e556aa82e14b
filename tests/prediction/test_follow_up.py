"""Predictions that reach times at which no one was at risk."""

import numpy as np
import pandas as pd
import pytest
from helpers import SPELL, Y, as_spells, cohort, constant_rates, fit, model
from hypothesis import given
from hypothesis import strategies as st

import semicompreg as sc
from semicompreg.hazards._follow_up import FollowUp

COX = {"baseline": "cox", "frailty": None}
DATA = cohort(800, theta=0, late=False)


def censored(data, end):
    ill = data.d1 * (end >= data.Y1)
    return data.assign(
        Y1=np.minimum(data.Y1, end),
        d1=ill,
        Y2=np.minimum(data.Y2, end),
        d2=data.d2 * (end >= data.Y2),
    )


#: The same hazards at both sites, of which the new one was followed to time 2.
SITES = censored(DATA, np.where(DATA.index % 2, 2.0, np.inf)).assign(
    site=np.where(DATA.index % 2, "new", "old")
)
#: The ill are followed for half a unit of time.
BRIEF = censored(DATA, np.where(DATA.d1, DATA.Y1 + 0.5, np.inf))


def both_models(data, right, **options):
    options = {"clock": "semi-markov"} | options
    spells = constant_rates(f"{SPELL} ~ {right}", as_spells(data), id="id", **options)
    return fit(data, right, Y, **options), spells.fit()


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(1, 6)), min_size=1, max_size=8))
def test_the_gaps_are_the_times_in_no_spell(spells):
    starts, lengths = np.array(spells, dtype=float).T
    gaps = FollowUp.covering(starts, starts + lengths).gaps(2, 24)
    for time in np.arange(2.5, 24):
        at_risk = ((starts < time) & (time < starts + lengths)).any()
        assert at_risk != any(start < time < stop for start, stop in gaps)


@pytest.mark.parametrize("which", ["survival", "life_expectancy", "cumulative_hazard"])
def test_a_cox_stratum_gives_nothing_after_its_own_follow_up(which):
    for result in both_models(SITES, "x + strata(site)", **COX):
        people = {"x": [0, 0], "site": ["old", "new"]}
        with pytest.warns(sc.ExtrapolationWarning, match="in the stratum 'new' after"):
            found = result.get_prediction(people, [1.5, 5], which)
        for frame in (found.predicted, found.se, *found.conf_int()):
            assert frame.isna().any(axis=1).tolist() == [False, False, False, True]
        alone = result.get_prediction({"x": 0, "site": "old"}, [1.5, 5], which)
        np.testing.assert_allclose(alone.predicted, found.predicted[:2], atol=2e-3)
        np.testing.assert_allclose(alone.se, found.se[:2], rtol=0.02)


def test_only_the_answers_that_need_the_missing_time_are_lost():
    three_states, spells = both_models(BRIEF, "x", **COX)
    for result in (three_states, spells):
        with pytest.warns(sc.ExtrapolationWarning, match="after 0.5"):
            found = result.predict({"x": 0}, [0.4, 6])
        assert found.iloc[0].notna().all() and np.isnan(found.ill.iloc[1])
        right = fit(DATA, "x", Y, **COX).predict({"x": 0}, 6).healthy.iloc[0]
        assert found.healthy.iloc[1] == pytest.approx(right, abs=2e-3)


def test_a_mean_is_lost_only_if_enough_of_its_rows_are():
    result = fit(SITES, "x + strata(site)", Y, **COX)
    people = pd.DataFrame({"x": 0, "site": ["old", "new"]})
    assert result.predict(people, 5, average=True, agg_weights=[999, 1]).notna().all(axis=None)
    with pytest.warns(sc.ExtrapolationWarning):
        assert result.predict(people, 5, average=True).isna().all(axis=None)
    with pytest.warns(sc.ExtrapolationWarning):
        table = result.compare_scenarios({"site": "new"}, {"site": "old"}, people, times=[1, 5])
    assert table.difference_se.groupby("time").count().tolist() == [4, 0]


@pytest.mark.parametrize("errors", [{}, {"cov_type": "HC0"}])
def test_two_strata_are_independent_in_a_contrast(errors):
    result = model(SITES, "strata(site)", Y, baseline="cox").fit_constrained(
        "log_theta = 0", **errors
    )
    first, second = (
        result.get_prediction({"site": site}, 1.5).se.iloc[0] for site in ("new", "old")
    )
    table = result.compare_scenarios({"site": "new"}, {"site": "old"}, {"site": "old"}, times=1.5)
    np.testing.assert_allclose(table.difference_se, np.hypot(first, second), rtol=1e-3)


def test_nothing_is_predicted_before_anyone_enters_or_after_the_study():
    ages = DATA.assign(L=60.0, Y1=DATA.Y1 + 60, Y2=DATA.Y2 + 60)
    result = fit(ages, "x", baseline="cox")
    assert result.predict({"x": 0}, 65, start=60).notna().all(axis=None)
    with pytest.warns(sc.ExtrapolationWarning, match="from 50 to 60"):
        assert result.predict({"x": 0}, 65, start=50).isna().all(axis=None)
    with pytest.warns(sc.ExtrapolationWarning):
        assert result.predict({"x": 0}, ages.Y2.max() + 0.1, start=60).isna().all(axis=None)
    people = {"x": [0, 0], "age": [50, 61]}
    with pytest.warns(sc.ExtrapolationWarning):
        found = result.predict(people, 3, "survival", "age", relative=True)
    assert found.alive.isna().tolist() == [True, False]


def test_a_rare_event_is_lost_too():
    rng = np.random.default_rng(0)
    site = np.arange(40_000) % 2
    times, end = rng.exponential(3000, len(site)), np.where(site, 2, 10)
    data = pd.DataFrame({"t": np.minimum(times, end), "e": times < end, "site": site})
    result = constant_rates("Surv(t, e) ~ strata(site)", data, baseline="cox").fit()
    with pytest.warns(sc.ExtrapolationWarning):
        assert result.predict({"site": [0, 1]}, 10, "survival").alive.isna().tolist() == [
            False,
            True,
        ]


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_ordinary_predictions_stay_quiet(clock, baseline):
    # With late entry, no one may be ill for so long that h3 has no cumulative hazard from 0.
    for which, late in (("state_probabilities", True), ("cumulative_hazard", False)):
        for seed in range(3):
            result = fit(cohort(300, seed, late=late), baseline=baseline, clock=clock, frailty=None)
            assert result.predict({"x": 1, "z": 0}, [0.5, 2, 5], which).notna().all(axis=None)


def test_a_median_just_inside_a_stratums_follow_up_is_found():
    result = fit(SITES, "x + strata(site)", Y, **COX)
    person = {"x": 0, "site": "new"}
    reached = 1 - result.predict(person, 1.98, "survival").alive.iloc[0]
    found = result.survival_quantiles(person, [reached - 1e-3, 0.9]).duration
    assert 1.8 < found.iloc[0] < 2 and np.isnan(found.iloc[1])


@pytest.mark.parametrize("which", ["state_probabilities", "hazard"])
def test_a_parametric_prediction_warns_of_its_stratum_and_of_its_transition(which):
    options = {"baseline": "weibull", "frailty": None}
    for result in both_models(SITES, "strata(site)", **options):
        result.predict({"site": "old"}, 5, which)
        with pytest.warns(sc.ExtrapolationWarning, match="in the stratum 'new'"):
            assert result.predict({"site": "new"}, 5, which).notna().all(axis=None)
    for result in both_models(BRIEF, "1", **options):
        with pytest.warns(sc.ExtrapolationWarning, match="h3|ill_to_dead"):
            result.predict({}, 6, which)


def test_a_plot_ends_with_its_stratum_unless_times_are_given():
    result, person = fit(SITES, "strata(site)", Y, **COX), {"site": "new"}
    assert result.plot_state_probabilities(person).axes[0].get_xlim()[1] == pytest.approx(
        2, abs=0.2
    )
    with pytest.warns(sc.ExtrapolationWarning):
        result.plot_state_probabilities(person, times=[0, 1, 5])


def test_a_short_gap_counts_where_the_hazard_is_high():
    """As after surgery: one site has no one at risk for the first month of ten years."""
    rng = np.random.default_rng(0)
    site, times = np.arange(4000) % 2, (4 * rng.exponential(size=4000)) ** (1 / 0.3)
    data = pd.DataFrame({"L": site / 12, "t": np.minimum(times, 10), "e": times < 10, "site": site})
    formula = "Surv(L, t, e) ~ strata(site)"
    result = constant_rates(formula, data.query("L < t"), baseline="cox").fit()
    for _ in range(2):
        with pytest.warns(sc.ExtrapolationWarning, match="from 0 to 0.08"):
            found = result.predict({"site": [0, 1]}, 1, "survival").alive
        assert found.iloc[0] == pytest.approx(np.exp(-0.25), abs=0.025) and np.isnan(found.iloc[1])
        result.remove_data()


def test_a_short_stratum_gains_no_follow_up_when_the_rows_are_removed():
    data = censored(DATA, np.where(DATA.index % 2, 3.02, np.inf)).assign(site=DATA.index % 2)
    data.loc[data.site == 0, ["Y1", "Y2"]] *= 20
    result = fit(data, "strata(site)", Y, **COX)
    result.remove_data()
    with pytest.warns(sc.ExtrapolationWarning):
        assert result.predict({"site": 1}, [3, 3.9]).healthy.isna().tolist() == [False, True]


def test_the_bootstrap_has_no_limits_where_there_is_no_estimate():
    replicates = fit(SITES, "x + strata(site)", Y, **COX).bootstrap(3, rng=0)
    with pytest.warns(sc.ExtrapolationWarning):
        assert replicates.predict({"x": 0, "site": "new"}, 5).isna().all(axis=None)
