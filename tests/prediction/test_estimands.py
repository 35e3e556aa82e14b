"""An estimand is defined once, and every solver and every model of hazards then gives it."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, as_spells, cohort, expected_warnings

import semicompreg as scr
from semicompreg.prediction._estimands import ESTIMANDS, Probability
from semicompreg.prediction._solver import StateSum

ROW = {"x": 0.5}
DATA = cohort(400, theta=0.5, late=False)


def twins(**options):
    """One model, solved as three states and as any graph."""
    with expected_warnings():
        three = scr.IllnessDeath.from_formula(f"{LY} ~ x", DATA, **options).fit()
        graph = scr.MultiState.from_formula(f"{SPELL} ~ x", as_spells(DATA), id="id", **options)
        return three, graph.fit()


@pytest.fixture(scope="module")
def smooth():
    return twins(baseline="weibull", clock="semi-markov", frailty="gamma")


class Dead(Probability):
    name = "dead"

    def sums(self, graph, state):
        return {"dead": StateSum(tuple(np.flatnonzero(graph.final).tolist()))}


def test_a_new_estimand_needs_only_its_class(smooth, monkeypatch):
    monkeypatch.setitem(ESTIMANDS, "dead", Dead())
    stepped = twins(baseline="cox", clock="markov", frailty=None)
    discrete = scr.LongitudinalBivariate.from_formula(
        f"{LY} ~ x", DATA, partition=[0, 1, 2, 3], rule="nearest"
    )
    for fit in (*smooth, *stepped, discrete.fit()):
        dead, alive = (fit.get_prediction(ROW, [1, 2], which) for which in ("dead", "survival"))
        assert dead.se.to_numpy().min() > 0.001
        np.testing.assert_allclose(dead.predicted, 1 - alive.predicted, atol=1e-6)
        np.testing.assert_allclose(dead.se, alive.se, rtol=1e-3)


def test_the_stays_of_constant_hazards_are_their_reciprocals():
    for fit in twins(baseline="exponential", clock="markov", frailty=None):
        rates = fit.predict(ROW, 1, "hazard").to_numpy()[0]
        stays = fit.mean_stays(ROW)
        assert list(stays.index) == ["healthy", "ill"]
        np.testing.assert_allclose(stays.predicted, [1 / rates[:2].sum(), 1 / rates[2]], rtol=1e-5)


def test_three_states_and_a_graph_give_the_same_tables(smooth):
    three, graph = smooth
    by_death = three.transition_matrix(ROW, start=1, stop=3)
    np.testing.assert_array_equal(by_death.iloc[2:, 2:], np.eye(2))
    joined = by_death.iloc[:3, :2].assign(dead=by_death.iloc[:3, 2:].sum(axis=1))
    np.testing.assert_allclose(joined, graph.transition_matrix(ROW, start=1, stop=3), atol=2e-4)

    history = {"start": 1, "state": "ill", "onset": 0.5}
    first, second = (fit.get_prediction(ROW, 3, "stay", **history) for fit in smooth)
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=1e-3)

    first, second = (fit.explanatory_hazard_ratio(ROW, [0.5, 2, 3], onset=1) for fit in smooth)
    assert list(second.predicted) == ["ill_to_dead/healthy_to_dead"]
    assert second.predicted.isna().to_numpy().ravel().tolist() == [True, False, False]
    np.testing.assert_allclose(first.summary_frame(), second.summary_frame(), rtol=1e-3)


def test_both_draw_the_same_diagram(smooth):
    texts = []
    for fit in smooth:
        figure = fit.plot_states()
        texts.append(sorted(text.get_text() for text in figure.axes[0].texts))
        plt.close(figure)
    assert texts[0] == texts[1]
    assert f"{DATA.d1.sum():.0f}" in texts[0]


def test_the_ratio_is_refused_where_it_has_no_meaning(smooth):
    with pytest.raises(ValueError, match="give onset= if ill_to_dead depends"):
        smooth[1].explanatory_hazard_ratio(ROW, 2)
    rows = as_spells(DATA).groupby("id").head(1)
    competing = scr.MultiState.from_formula(f"{SPELL} ~ x", rows, baseline="exponential").fit()
    with pytest.raises(ValueError, match="needs a first state and an illness"):
        competing.explanatory_hazard_ratio(ROW, 2)


@pytest.mark.parametrize("kind", ["three states", "graph"])
def test_a_start_before_anyone_is_in_the_state_is_not_silent(kind):
    """No one is ill in the first 2% of the time, where the falling hazard of death is steepest."""
    rng, n = np.random.default_rng(0), 400
    onset, first_death = 0.4 + rng.exponential(3, n), rng.exponential(20, n)
    ill = onset < first_death
    death = np.where(ill, (onset**0.3 + rng.exponential(0.4, n)) ** (1 / 0.3), first_death)
    data = pd.DataFrame({"L": 0.0, "Y1": np.minimum(onset, death), "d1": ill, "Y2": death, "d2": 1})
    data = data.assign(Y2=data.Y2.clip(upper=20), d2=data.Y2 < 20).query("Y1 < 20").astype(float)
    options = {"baseline": "weibull", "clock": "markov", "frailty": None}
    if kind == "graph":
        fit = scr.MultiState.from_formula(f"{SPELL} ~ 1", as_spells(data), id="id", **options).fit()
    else:
        fit = scr.IllnessDeath.from_formula(f"{LY} ~ 1", data, **options).fit()
    for call in (lambda: fit.transition_matrix(stop=5), fit.mean_stays):
        with pytest.warns(scr.ExtrapolationWarning) as seen:
            call()
        assert any("from 'ill' has start=0" in str(warning.message) for warning in seen)
    fit.transition_matrix(start=1, stop=5)


def test_the_tables_take_an_onset_and_one_horizon(smooth):
    for fit in smooth:
        history = {"start": 1, "onset": 0.5, "frailty": 1.0}
        ill = fit.predict(ROW, 3, state="ill", **history)["ill"].item()
        assert fit.transition_matrix(ROW, stop=3, **history).loc["ill", "ill"] == ill
        stay = fit.predict(ROW, 3, "stay", state="ill", **history).stay.item()
        assert fit.mean_stays(ROW, times=3, **history).predicted["ill"] == stay
        with pytest.raises(ValueError, match="stop must be one time"):
            fit.transition_matrix(ROW, stop=[2, 3])


def test_an_onset_leaves_the_first_state_alone(smooth):
    for fit in smooth:
        plain, given = (fit.transition_matrix(ROW, start=2, stop=3, onset=t) for t in (None, 1))
        pd.testing.assert_series_equal(plain.loc["healthy"], given.loc["healthy"])
        with pytest.raises(TypeError, match="takes no which"):
            fit.transition_matrix(ROW, stop=3, which="time_in_state")


def test_the_ratio_has_no_hidden_start(smooth):
    options = {"baseline": "exponential", "clock": "markov", "frailty": None}
    fit = scr.IllnessDeath.from_formula(f"{LY} ~ 1 | 1 | onset()", DATA, **options).fit()
    with pytest.raises(ValueError, match="give onset="):
        fit.explanatory_hazard_ratio(times=3)
    for fit in smooth:
        with pytest.raises(ValueError, match="give start="):
            fit.explanatory_hazard_ratio(ROW, 2, onset=1, relative=True)


def test_the_ratio_with_recovery_is_from_the_state_that_is_given():
    rows = [(1, 2, 30), (2, 1, 10), (1, 3, 5), (2, 3, 20)]
    counts = pd.DataFrame(rows, columns=["from_state", "to_state", "events"])
    fit = scr.MultiState.from_counts(counts.assign(exposure=[200, 50, 200, 50])).fit()
    ratio = fit.explanatory_hazard_ratio(times=1, state=1).predicted
    assert ratio["2_to_3/1_to_3"].item() == pytest.approx((20 / 50) / (5 / 200))
    with pytest.raises(ValueError, match="Give the state"):
        fit.explanatory_hazard_ratio(times=1)
