"""Estimates and tests without a model, for spells and for plain survival."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    Y,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    read,
)
from statsmodels.duration.survfunc import SurvfuncRight

import semicompreg as sc

SIR = "Spell(start, time, `from`, to)"
WAITING = sc.datasets.load_transplant()
SURV = "Surv(futime, event)"


@pytest.fixture(scope="module")
def sir():
    data = read("sir_cont")
    return data.assign(start=data.groupby("id").time.shift(fill_value=0))


def test_a_mix_of_states_agrees_with_survfit(sir):
    found = sc.aalen_johansen(SIR, sir, id="id", times=10)
    np.testing.assert_allclose(found.predicted, [[0.183196, 0.241590, 0.575214]], atol=1e-6)
    days = sc.aalen_johansen(SIR, sir, id="id", times=30, which="time_in_state")
    np.testing.assert_allclose(days.predicted, [[5.56822, 6.62316, 17.80862]], atol=1e-5)
    # survfit takes the mix as known. Its estimates in 600 resamples varied as ours say.
    mix = sir.groupby("id")["from"].first().value_counts(normalize=True).to_dict()
    known = sc.aalen_johansen(SIR, sir, id="id", times=10, state=mix)
    np.testing.assert_allclose(known.se, [[0.014188, 0.014048, 0.016320]], atol=1e-6)
    np.testing.assert_allclose(found.se, [[0.01448, 0.01603, 0.01835]], rtol=0.06)


def test_competing_risks_agree_with_r():
    found = sc.aalen_johansen(SURV, WAITING, times=730).predicted
    assert list(found) == ["event_free", "death", "ltx", "withdraw"]
    np.testing.assert_allclose(found, [[0.078765, 0.078297, 0.793280, 0.049659]], atol=1e-6)
    # From cmprsk::cuminc, survival::survdiff, and the robust score test of coxph.
    by_sex, by_group = (sc.gray_test(f"{SURV} ~ {x}", WAITING) for x in ("sex", "abo"))
    np.testing.assert_allclose(by_sex.statistic, [2.341084, 0.595955, 1.105395], atol=1e-6)
    np.testing.assert_allclose(by_group.statistic, [1.74728855, 38.943643, 5.75753911], rtol=1e-7)
    assert by_group.df.tolist() == [3, 3, 3]
    plain = sc.logrank_test(f"{SURV} ~ abo", WAITING).statistic
    assert plain["event_free_to_ltx"] == pytest.approx(45.4809893)
    robust = sc.logrank_test(f"{SURV} ~ abo", WAITING, cluster="year").statistic
    assert robust["event_free_to_death"] == pytest.approx(0.990687753)


def test_plain_survival_is_kaplan_meier_with_greenwoods_error():
    data = cohort(200, late=False)
    curve = SurvfuncRight(data.Y2, data.d2)
    found = sc.aalen_johansen("Surv(Y2, d2 == 1)", data, times=curve.surv_times[:-1])
    np.testing.assert_allclose(found.predicted.event_free, curve.surv_prob[:-1])
    np.testing.assert_allclose(found.se.event, curve.surv_prob_se[:-1])


@pytest.mark.parametrize("which", ["state_probabilities", "time_in_state"])
@pytest.mark.parametrize("landmark", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_errors_are_the_derivatives_in_each_clusters_weight(sir, which, landmark):
    rng = np.random.default_rng(0)
    data = sir.assign(w=rng.uniform(0.5, 2, len(sir)), site=sir.id % 50)
    options = {"id": "id", "times": [12, 5], "start": 3, "which": which, "landmark": landmark}

    def compared(weights, **more):
        return sc.compare_groups(f"{SIR} ~ sex", data, weights=weights, **options, **more)

    found = compared("w", cluster="site")
    moves = [compared(data.w * (1 + 1e-6 * (data.site == j))) - found for j in range(50)]
    errors = np.sqrt(sum(move**2 for move in moves)) / 1e-6
    np.testing.assert_allclose(found.difference_se, errors.difference, rtol=1e-4)
    relative = np.log(found.ratio_upper / found.ratio) / 1.959964
    np.testing.assert_allclose(relative, errors.ratio / found.ratio, rtol=1e-4)
    own = sc.aalen_johansen(f"{SIR} ~ sex", data, weights="w", cluster="site", **options)
    np.testing.assert_allclose(own.se.loc["M"].to_numpy().ravel(), errors.estimate, rtol=1e-4)


def test_the_landmark_form_counts_those_who_were_there(sir):
    whole = sir[~sir.id.isin(sir.id[sir.to == "cens"])].astype({"to": int})
    there = whole.query("start <= 4 < time and `from` == 1").id
    later = whole[whole.id.isin(there)].query("start <= 15 < time")["from"].value_counts()
    found = sc.aalen_johansen(SIR, whole, id="id", times=15, start=4, state=1, landmark=True)
    np.testing.assert_allclose(found.predicted[[0, 1]].iloc[0], later[[0, 1]] / len(there))


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_spells_give_what_their_wide_form_does(clock):
    data = cohort(300)
    spells, options = as_spells(data), {"times": [2, 5], "clock": clock}
    for estimator in (sc.nelson_aalen, sc.smoothed_hazards):
        wide = estimator(f"{LY} ~ z", data, **options)
        long = estimator(f"{SPELL} ~ z", spells, id="id", **options)
        np.testing.assert_allclose(wide.predicted, long.predicted)
        np.testing.assert_allclose(wide.se, long.se)
    np.testing.assert_allclose(
        sc.logrank_test(f"{LY} ~ g", data, clock=clock),
        sc.logrank_test(f"{SPELL} ~ g", spells, id="id", clock=clock),
    )
    found = constant_rates(f"{SPELL} ~ z", spells, id="id", clock=clock).fit()
    np.testing.assert_allclose(
        found.nelson_aalen([2, 5], by="z").predicted,
        sc.nelson_aalen(f"{LY} ~ z", data, **options).predicted,
    )


def test_a_fit_with_no_first_state_is_drawn_from_the_mix(sir):
    found = constant_rates(f"{SIR} ~ sex", sir, id="id", baseline="cox").fit()
    observed = found.aalen_johansen([0, 10]).predicted
    for axis, state in zip(found.plot_fit([0, 5, 10]).axes, observed, strict=False):
        np.testing.assert_allclose(axis.lines[1].get_ydata()[[0, 2]], observed[state], atol=0.03)


def test_surv_fits_as_its_spells_do():
    with expected_warnings():
        one = constant_rates(f"{SURV} ~ abo", WAITING, baseline="cox").fit()
        formula = "Spell(0, futime, 'event_free', event) ~ abo"
        other = constant_rates(formula, WAITING, baseline="cox").fit()
    pd.testing.assert_series_equal(one.params, other.params)


def test_codes_of_surv():
    data = pd.DataFrame({"t": [1.0, 2, 3, 4], "e": [1, 2, 2, 1], "gap": [0, 1, None, 1]})
    with pytest.raises(sc.DataError, match="no code such as 0"):
        sc.aalen_johansen("Surv(t, e)", data)
    assert sc.aalen_johansen(
        "Surv(t, e)", data, censored=1, times=2
    ).predicted.event.item() == pytest.approx(1 / 3)
    with pytest.warns(sc.DataWarning, match="missing values: gap"):
        assert sc.aalen_johansen("Surv(t, gap)", data, times=2).predicted.event.item() == 0.5


def test_refusals():
    data = cohort(100)
    with pytest.raises(ValueError, match="followed from time 0"):
        sc.gray_test(f"{LY} ~ z", data)
    with pytest.raises(ValueError, match="weights= or cluster="):
        sc.gray_test(f"{Y} ~ z", data, cluster="g")
    with pytest.raises(ValueError, match="two groups"):
        sc.logrank_test(Y, data)
    with pytest.raises(TypeError, match="give cluster="):
        sc.aalen_johansen(Y, data, id="g")
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        sc.logrank_test(f"{Y} ~ z", data, weight="x")


def test_the_outcome_table_shows_the_lost_and_the_ages():
    data = at_visits(cohort(200)).assign(gone=lambda d: (d.d1 == 0) & (d.index % 3 == 0))
    table = sc.outcome_table("Surv3Interval(L, a, b, d1, Y2, d2)", data, lost="gone", ages=True)
    row, died = table.iloc[0], data.Y2[data.gone & (data.d2 == 1)]
    assert row["dead_after_loss"][["n", "mean", "sd"]].tolist() == pytest.approx(
        [len(died), died.mean(), died.std()]
    )
    assert (row["total", "mean"], row["illness", "mean"]) == pytest.approx(
        (data.L.mean(), data.b.mean())
    )
    assert row.xs("n", level=1).drop(["total", "illness"]).sum() == 200
    assert "illness" in fit(cohort(200)).outcome_table(ages=True)


def test_nothing_is_known_from_a_state_that_a_group_never_had():
    data = cohort(200).assign(spared=lambda d: (d.d1 == 0) & (d.z == 1))
    found = sc.aalen_johansen(f"{LY} ~ spared", data, times=6, start=3, state="ill").predicted
    assert found.isna().all(axis=1).tolist() == [False, True]


def test_a_move_that_recurs_has_the_errors_of_its_subjects(sir):
    plain, clustered = (
        sc.nelson_aalen(SIR, sir, id="id", times=20, cluster=c) for c in (None, "id")
    )
    pd.testing.assert_frame_equal(plain.se, clustered.se)


@pytest.mark.parametrize("test", [sc.logrank_test, sc.gray_test])
def test_a_rank_test_does_not_take_an_offset_for_further_groups(test):
    with pytest.raises(ValueError, match="offset"):
        test(f"{SURV} ~ sex + offset(year)", WAITING)


def test_a_further_code_for_censoring_does_not_make_0_an_event_in_silence():
    data = {"t": [1, 2, 3, 4], "e": [0, 1, 9, 1]}
    with pytest.raises(sc.DataError, match="which censored= does not list"):
        sc.aalen_johansen("Surv(t, e)", data, censored=9)
    for censored, risk in [([0, 9], 1 / 3), ([1, 9], 1 / 4)]:
        found = sc.aalen_johansen("Surv(t, e)", data, censored=censored, times=2)
        assert found.predicted.event.item() == pytest.approx(risk)
