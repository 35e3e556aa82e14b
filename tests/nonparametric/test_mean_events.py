"""The mean number of events. The bladder trial's values are direct sums, checked beside mets."""

import numpy as np
import pandas as pd
import pytest
from helpers import expected_warnings, read
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from recurring import BLADDER, RESPONSE, UNTIED, in_whole_units, lives

import semicompreg as sc

BY_ARM = f"{RESPONSE} ~ x"


def by_definition(rows, weights, time, start=0.0):
    begins, stop, event, death = rows[["start", "stop", "event", "death"]].to_numpy().T
    mean, alive, lived, before = 0.0, 1.0, 0.0, start
    for now in np.unique(stop[(stop > start) & (stop <= time)]):
        at_risk = weights @ ((begins < now) & (now <= stop))
        lived += alive * (now - before)
        mean += alive * (weights @ (event * (stop == now))) / at_risk
        alive *= 1 - weights @ (death * (stop == now)) / at_risk
        before = now
    lived += alive * (time - before)
    return np.array([mean, alive, lived, mean / lived])


def influences(rows, unit, function):
    """Units x quantities, by a complex step in each unit's weight."""
    steps = [rows.weight * (1 + 1e-20j * (rows[unit] == one)) for one in rows[unit].unique()]
    return np.array([function(weights.to_numpy()).imag * 1e20 for weights in steps])


def test_the_bladder_trial_has_the_reference_values():
    found = sc.mean_events(f"{RESPONSE} ~ treatment", BLADDER, id="id", times=[12.5, 36.5])
    right = {
        "events": ([0.6967332904, 1.887864076], [0.137303551, 0.3000208271]),
        "time_alive": ([12.14410058, 32.8581304], [0.2516868964, 1.239226518]),
        "while_alive_rate": ([0.05737216072, 0.0574550059], [0.01122588181, 0.008979093342]),
    }
    for name, values in right.items():
        assert_allclose([found.predicted[name]["placebo"], found.se[name]["placebo"]], values, 1e-6)
    untied = sc.mean_events(RESPONSE, UNTIED[UNTIED.thiotepa == 1], id="id", times=36.5)
    assert_allclose(
        [untied.predicted.events, untied.se.events], [[1.282232506], [0.3097856728]], 1e-6
    )


def test_readmissions_have_the_reference_values():
    found = sc.mean_events(RESPONSE, read("readmission"), id="id", times=[365.5, 1460.5])
    assert_allclose(found.predicted.events, [0.6013103813, 1.292908534], 1e-8)
    assert_allclose(found.se.events, [0.07275223114, 0.1166375915], 1e-6)


@pytest.mark.parametrize(
    ("rows", "start"),
    [
        (lives(50, late_entry=True, gaps=True), 0.0),
        (lives(70, late_entry=True, sampled=True), 1.0),
        (in_whole_units(lives(40)), 0.0),
    ],
)
def test_it_is_the_definition_and_its_errors_are_the_derivatives_in_the_weights(rows, start):
    found = sc.mean_events(RESPONSE, rows, id="id", times=[4, 2], start=start, weights="weight")
    for time in (2, 4):
        right = by_definition(rows, rows.weight.to_numpy(), time, start)
        moves = influences(rows, "id", lambda w, time=time: by_definition(rows, w, time, start))
        assert_allclose(found.predicted.loc[time], right, 1e-10)
        assert_allclose(found.se.loc[time], np.sqrt((moves**2).sum(axis=0)), 1e-8)


def test_a_contrast_allows_for_clusters_that_span_the_arms():
    rows = lives(120).assign(pair=lambda rows: rows.id // 2)
    arms = [rows.x.to_numpy() == x for x in (1, 0)]

    def contrasts(weights):
        one, other = (by_definition(rows[arm], weights[arm], 2.0) for arm in arms)
        return np.append(one - other, np.log(one / other))

    found = sc.compare_groups(BY_ARM, rows, id="id", times=2, cluster="pair")
    errors = np.sqrt((influences(rows, "pair", contrasts) ** 2).sum(axis=0))
    assert list(found.loc[1, 2.0].index) == ["events", "alive", "time_alive", "while_alive_rate"]
    assert_allclose([*found.difference, *np.log(found.ratio)], contrasts(rows.weight.to_numpy()))
    assert_allclose(found.difference_se, errors[:4])
    assert_allclose(np.log(found.ratio_upper / found.ratio), 1.959964 * errors[4:], 1e-6)


def test_survival_is_that_of_aalen_johansen_also_in_few_clusters():
    rows = lives(200, sites=8, late_entry=True)
    people = rows.groupby("id").agg({"start": "min", "stop": "max", "death": "max", "site": "max"})
    found = sc.mean_events(RESPONSE, rows, id="id", times=[2, 4], cluster="site").summary_frame()
    right = sc.aalen_johansen(
        "Surv(start, stop, death)", people, times=[2, 4], which="survival", cluster="site"
    )
    assert_allclose(found.xs("alive", level="quantity"), right.summary_frame(), 1e-8)


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0.01, 400))
def test_frequencies_units_the_order_of_rows_and_cuts_change_nothing(seed, unit):
    rows = lives(40, seed).assign(copies=lambda rows: 1 + rows.id % 2)
    copies = pd.concat([rows, rows[rows.copies == 2].assign(id=lambda rows: -rows.id)])
    cut = sc.split_spells(copies, [0.5, 1.5], event=["event", "death"]).iloc[::-1]
    cut[["start", "stop"]] *= unit
    one = sc.mean_events(RESPONSE, rows, id="id", times=2, freq_weights="copies")
    other = sc.mean_events(RESPONSE, cut, id="id", times=2 * unit)
    scale = [1, 1, unit, 1 / unit]
    assert_allclose([one.predicted * scale, one.se * scale], [other.predicted, other.se], 1e-8)


def test_there_is_no_estimate_where_no_one_is_at_risk():
    found = sc.mean_events(f"{RESPONSE} ~ treatment", BLADDER, id="id", times=[62, 70]).predicted
    assert found.loc["placebo"].events.isna().tolist() == [False, True]
    assert found.loc["thiotepa"].alive.tolist() == [0, 0]  # The last at risk died.
    aged = BLADDER.assign(start=BLADDER.start + 50, stop=BLADDER.stop + 50)
    with pytest.warns(sc.DataWarning, match="before 50.*start="):
        assert sc.mean_events(RESPONSE, aged, id="id", times=70).predicted.isna().all(axis=None)
    right = sc.mean_events(RESPONSE, BLADDER, id="id", times=20).summary_frame()
    assert_allclose(
        sc.mean_events(RESPONSE, aged, id="id", times=70, start=50).summary_frame(), right
    )


def test_gaps_that_begin_at_events_must_be_explained():
    stays = BLADDER.assign(start=BLADDER.start + 0.5 * (BLADDER.start > 0))
    with pytest.raises(sc.DataError, match=r"gap in follow-up begins at an event.*event_free"):
        sc.mean_events(RESPONSE, stays, id="id")
    right = sc.mean_events(RESPONSE, BLADDER, id="id").summary_frame()
    found = sc.mean_events(RESPONSE, stays, id="id", gaps="event_free").summary_frame()
    pd.testing.assert_frame_equal(found, right)
    unseen = sc.mean_events(RESPONSE, stays, id="id", gaps="unobserved", times=30)
    assert_allclose(unseen.predicted.iloc[0], by_definition(stays, np.ones(len(stays)), 30))


def test_a_subject_is_left_out_whole_or_not_at_all():
    first_only = BLADDER.assign(x=BLADDER.thiotepa.where(BLADDER.start == 0))
    with expected_warnings(), pytest.raises(sc.DataError, match="also have complete rows"):
        sc.mean_events(BY_ARM, first_only, id="id")
    rows = BLADDER.assign(x=BLADDER.thiotepa.mask(BLADDER.id == 15))
    with pytest.warns(sc.DataWarning):
        found = sc.mean_events(BY_ARM, rows, id="id", times=20)
    assert_allclose(found.se, sc.mean_events(BY_ARM, rows.dropna(), id="id", times=20).se)


def test_the_plot_has_survival_beside_the_count():
    figure = sc.mean_events(RESPONSE, BLADDER, id="id").plot()
    labels = [" ".join(axis.get_ylabel().split()) for axis in figure.axes]
    assert labels == ["Mean number of events (95% CI)", "Survival (95% CI)"]


def test_a_step_is_not_drawn_beyond_its_groups_follow_up():
    figure = sc.mean_events(f"{RESPONSE} ~ pyridoxine", BLADDER, id="id").plot()
    drawn = [line.get_path().vertices for line in figure.axes[0].lines]
    assert [points[~np.isnan(points[:, 1]), 0].max() for points in drawn] == [64, 60]


def test_rates_have_errors_by_subject_and_count_an_event_at_death():
    rows = in_whole_units(lives(100))
    assert (rows.event & rows.death).any()
    found = sc.rates(RESPONSE, rows, id="id")
    people = rows.groupby("id").agg({"event": "sum", "death": "sum", "stop": "max"})
    for name in ("event", "death"):
        rate = people[name].sum() / people.stop.sum()
        error = np.linalg.norm(people[name] - rate * people.stop) / people[name].sum()
        right = [people[name].sum(), rate, rate * np.exp(1.959964 * error)]
        assert_allclose(found.loc[name, ["events", "rate", "ci_upper"]], right, 1e-6)
    since = sc.rates(RESPONSE, rows, id="id", cuts=[1], clock="semi-markov").loc["event"]
    assert since.events.iloc[0] == rows.event[rows.stop - rows.start <= 1].sum()


@pytest.mark.parametrize(
    "name", ["aalen_johansen", "nelson_aalen", "logrank_test", "gray_test", "median_follow_up"]
)
def test_the_estimates_of_states_refuse_recurrent_events(name):
    with pytest.raises(sc.DataError, match="Recurrent goes to"):
        getattr(sc, name)(f"{RESPONSE} ~ treatment", BLADDER, id="id")


def test_what_has_no_meaning_here_is_refused():
    with pytest.raises(TypeError, match="do not go with Recurrent"):
        sc.compare_groups(f"{RESPONSE} ~ treatment", BLADDER, id="id", times=9, which="survival")
    with pytest.raises(sc.DataError, match=r"constant within each subject.*rates"):
        sc.mean_events(f"{RESPONSE} ~ I(start > 0)", BLADDER, id="id")
    with pytest.raises(sc.DataError, match="needs id="):
        sc.mean_events(RESPONSE, BLADDER)
