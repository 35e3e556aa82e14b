"""What treatment_effect reads, refuses, says and draws."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from agreement.treatment import people, record
from helpers import ENGINES, Y, weibull_model

import semicompreg as sc


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    return record(people(400, rng), rng)


def effect(data, right="x + z", left=Y, **options):
    options = {"treatment": "arm", "times": [4]} | options
    return sc.treatment_effect(f"{left} ~ {right}", data, **options)


@pytest.fixture(scope="module")
def usual(rows):
    return effect(rows)


def test_it_has_the_rows_and_columns_of_compare_scenarios(rows, usual):
    fit = weibull_model(f"{Y} ~ arm", rows, frailty=None).fit()
    for which in ("cumulative_incidence", "time_in_state", "survival", "event_free_survival"):
        right = fit.compare_scenarios({"arm": 1}, {"arm": 0}, times=[4], which=which)
        found = effect(rows, which=which)
        assert list(found) == list(right)
        assert list(found.index) == list(right.index)
        assert found.index.names == right.index.names


@pytest.mark.parametrize("engine", ENGINES)
def test_labels_and_odd_names_give_the_same_numbers(rows, usual, engine):
    arms = pd.Categorical(np.where(rows.arm, "$A", "b"), ["unused", "b", "$A"])
    data = rows.assign(**{"the arm": arms, "x 1": rows.x, "z": np.where(rows.z, "hi", "lo")})
    data.index = np.arange(len(data)) // 2
    before = data.copy()
    found = effect(data, "`x 1` + C(z)", treatment="the arm", engine=engine)
    np.testing.assert_allclose(found, usual, rtol=1e-6)
    assert "the arm = $A (scenario), against the arm = b (reference)" in found.estimand
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "right",
    ["arm + x + z", "C(arm) + {x + 1} + z", "z + center(x)", "C(arm, Sum) + x + z", "x + z - arm"],
)
def test_the_treatment_may_be_in_the_formula(rows, usual, right):
    np.testing.assert_allclose(effect(rows, right), usual, rtol=1e-6)


def test_the_formula_may_name_the_reference(rows, usual):
    found = effect(rows, "C(arm, Treatment(1)) + x + z")
    np.testing.assert_allclose(found.difference, -usual.difference, rtol=1e-6)


def test_the_formula_may_use_the_callers_objects(rows, usual):
    order, shifted = [1, 0], lambda x: x + 1  # noqa: F841
    formula = f"{Y} ~ C(arm, levels=order) + shifted(x) + z"
    found = sc.treatment_effect(formula, rows, treatment="arm", times=[4])
    np.testing.assert_allclose(found.difference, -usual.difference, rtol=1e-6)


@pytest.mark.parametrize("right", ["arm * (x + z)", "arm:x + strata(z, arm)", "x + strata(z)"])
def test_the_model_of_the_treatment_has_every_confounder(rows, usual, right):
    np.testing.assert_allclose(effect(rows, right).propensity, usual.propensity, rtol=1e-6)


@pytest.mark.parametrize("option", ["treatment_model", "censoring_model"])
def test_a_gap_in_any_model_leaves_the_row_out_of_all(rows, option):
    data = rows.assign(v=np.cos(rows.x).mask(rows.index < 3))
    with pytest.warns(sc.DataWarning, match="3 rows.*missing values: v.*under 1% of"):
        found = effect(data, **{option: "x + v"})
    np.testing.assert_allclose(found, effect(data.dropna(), **{option: "x + v"}))
    assert "Left out 3 rows" in repr(found)
    with pytest.raises(sc.DataError, match="v is missing"):
        effect(data, missing="raise", **{option: "x + v"})


def test_death_is_shown_beside_the_illness(rows, usual):
    found = effect(rows, event="illness")
    assert list(found.index) == [(4, "illness")]
    death = f"'death' is {usual.difference[4, 'death']:.3f}"
    assert death in repr(found)
    assert death in repr(found[["difference"]].round(2))
    assert death[7:] in found._repr_html_()
    assert [axis.get_title() for axis in found.plot().axes] == ["illness", "death"]
    assert list(found.attributable_fraction.loc[4].index) == ["illness", "death"]
    assert "'dead' is" in repr(effect(rows, event="ill", which="time_in_state"))
    assert "'dead' is" in repr(effect(rows, left="Surv(Y1, first)", event="ill"))


def test_it_says_what_it_estimates_and_assumes(rows, usual):
    assert usual.estimand in repr(usual)
    assert all(assumption in repr(usual) for assumption in usual.assumptions)
    assert "nothing but x, z affects both" in repr(usual)
    assert "as in a trial" in repr(effect(rows, method="ipw", treatment_model="1"))
    assert repr(pickle.loads(pickle.dumps(usual)).balance) == repr(usual.balance)


def test_a_terminal_shows_every_column(usual, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pd.option_context("display.max_columns", 0):
        for table in (usual, usual.round(3), usual.balance, usual.overlap, usual.with_competing):
            assert set(table.columns) <= set(repr(table).split())


def test_labels_stay_text_in_latex_and_fit_the_plots(rows):
    pytest.importorskip("jinja2")
    arms = np.where(rows.arm, "tamoxifen at $20_mg$, 5% of the usual dose", "none & care")
    found = effect(rows.assign(the_arm=arms), treatment="the_arm", event="illness")
    for table in (found, found.round(2), found.overlap, found.balance, found.with_competing):
        assert not re.search(r"(?<!\\)[_$]", table.to_latex())
    assert r"none \& care" in found.overlap.to_latex()
    source = found.to_latex(columns=["difference_se"], float_format="%.3f")
    assert f"4 & illness & {found.difference_se.item():.3f} " in source
    assert "small" in found.to_latex(formatters={"difference_se": lambda _: "small"})
    figure = found.plot_overlap()
    figure.canvas.draw()
    assert figure.axes[0].get_window_extent().width > 3 * figure.dpi
    illness, _ = found.plot(labels={"ill": "relapse"}, time="years").axes
    assert (illness.get_title(), illness.get_xlabel()) == ("relapse", "years")


def test_times_before_any_event_warn_of_the_unit(rows):
    days = rows.assign(Y1=30 + 365 * rows.Y1, Y2=30 + 365 * rows.Y2)
    with pytest.warns(sc.DataWarning, match="No event had happened by 4.*unit of times="):
        effect(days)
    assert "No event" not in repr(effect(days, times=[4, 1000]))


def test_balance_and_overlap_are_sums_by_hand(rows, usual):
    treated, weight = rows.arm == 1, 1 / usual.propensity.where(rows.arm == 1, 1 - usual.propensity)
    means = [np.average(rows.x[arm], weights=weight[arm]) for arm in (treated, ~treated)]
    spread = np.sqrt(rows.groupby("arm").x.var(ddof=0).mean())
    assert usual.balance.weighted_std_difference["x"] == pytest.approx(-np.diff(means)[0] / spread)
    assert usual.balance.std_difference["x"] > 0.4
    effective = weight[treated].sum() ** 2 / np.sum(weight[treated] ** 2)
    assert usual.overlap.effective_size[1] == pytest.approx(effective)
    assert effect(rows, treatment_model="z").balance.weighted_std_difference["x"] > 0.4
    drawn = usual.plot_balance().axes[0].lines[-1].get_xdata()
    np.testing.assert_allclose(drawn, usual.balance.weighted_std_difference)
    figure = usual.plot_overlap()
    figure.canvas.draw()
    above, below = (area.get_paths()[0].vertices[:, 1] for area in figure.axes[0].collections)
    assert above.min() == 0 == below.max()
    curved = effect(rows, "cr(x, df=3, constraints='center') + C(z)").balance
    assert list(curved.index[:1]) == ["x"]
    assert "z" not in curved.index


@pytest.mark.parametrize("method", ["aipw", "ipw", "g-formula"])
def test_subjects_without_a_counterpart_are_refused(rows, method):
    closed = rows.assign(ward=(rows.index < 80) & (rows.arm == 0))
    with pytest.raises(sc.DataError, match=r"No one with arm = 1 is like .* differ in ward"):
        effect(closed, "x + ward", method=method)
    with pytest.raises(sc.DataError, match="No one with arm = False is like"):
        effect(rows.assign(arm=rows.arm | (rows.x > 0.3)), method=method)
    with pytest.raises(sc.DataError, match="No one with arm"):
        effect(rows.assign(arm=rows.x + rows.z > 0.5), method=method)


def test_a_rule_is_refused_where_the_logistic_model_does_not_separate():
    rng = np.random.default_rng(0)
    data = record(people(3000, rng), rng)
    with pytest.raises(sc.DataError, match=r"No one with arm = False .* differ in x"):
        effect(data.assign(arm=(rng.random(3000) < 0.5) | (data.x > 1.4)))


def with_unlikely_subject(rows, x):
    return rows.assign(x=rows.x.mask(rows.index == rows.arm.idxmax(), x))


def test_a_heavy_weight_warns(rows):
    data = with_unlikely_subject(rows, x=-6)
    with pytest.warns(sc.ExtrapolationWarning, match="One subject has .* with arm = 1"):
        found = effect(data)
    weights = 1 / found.propensity[data.arm == 1]
    assert f"One subject has {weights.max() / weights.sum():.0%}" in repr(found)


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_an_arm_that_rests_on_one_subject_is_refused(rows, method):
    data = with_unlikely_subject(rows, x=-8)
    with pytest.raises(sc.DataError, match=r"One subject has 35% .* with arm = 1"):
        effect(data, method=method)
    assert "One subject" not in repr(effect(data, method="g-formula"))


def test_one_odd_subject_is_only_noted(rows):
    found = effect(rows.assign(odd=rows.index == 0), "x + odd")
    assert found.overlap.unmatched.sum() == 1
    assert "is like the subjects in 1 row" in repr(found)


def test_there_is_no_estimate_without_follow_up(rows, usual):
    with pytest.warns(sc.ExtrapolationWarning, match="at 9 are NaN.*ends at 8"):
        found = effect(rows, times=[9, 4])
    assert found.loc[9].isna().all(axis=None)
    np.testing.assert_allclose(found.loc[4], usual)
    early = (rows.z == 1) & (rows.Y2 > 2)
    data = rows.assign(Y2=rows.Y2.mask(early, 2), d2=rows.d2.mask(early, 0))
    for right, options, reason in (
        ("x + z", {}, "hardly anyone"),
        ("x + z", {"censoring_model": "z"}, "hardly anyone"),
        ("x + strata(z)", {"method": "g-formula"}, "some strata"),
    ):
        with pytest.warns(sc.ExtrapolationWarning, match=reason):
            assert effect(data, right, "Surv(Y2, d2)", **options).difference.isna().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"left": "Surv3(Y1 / 2, Y1, d1, Y2, d2)"}, "late entry"),
        ({"left": "Surv3Interval(Y1 / 2, Y1, d1, Y2, d2)"}, "Surv3Interval.*compare_scenarios"),
        ({"left": "Spell(0, Y1, z, first)"}, "left-hand side must be"),
        ({"treatment": "first"}, "two arms.*3 values.*subset="),
        ({"subset": np.arange(400) == 0}, "two arms.*1 value"),
        ({"treatment": "arms"}, "arms"),
        ({"reference": 2}, r"reference must be one of \[0, 1\]"),
        ({"event": "ill"}, "event must be one of 'illness'"),
        ({"right": "x + offset(z)"}, r"offset\(\) does not go"),
        ({"right": "x + onset()"}, r"onset\(\) does not go"),
        ({"right": "x | z | x"}, "one right-hand side"),
        ({"right": "I(arm * x) + z"}, "x is only in a factor with arm"),
        ({"right": "x + Y2"}, "Y2 is part of the outcome"),
        ({"treatment": "d1"}, "d1 is part of the outcome"),
        ({"treatment_model": "x + arm"}, "cannot have it as a term"),
        ({"treatment_model": "arm ~ x"}, "only the right-hand side"),
        ({"censoring_model": "s(x)"}, r"s\(\) does not go"),
        ({"censoring_model": "x", "censoring": "marginal"}, "censoring_model= does not go"),
        ({"baseline": sc.Cox(ties="efron")}, "efron.*Breslow"),
        ({"method": "tmle"}, "method must be"),
        ({"cluster": "arm"}, "lies in one cluster"),
        ({"times": np.linspace(1, 4, 201)}, "limit is 200"),
        ({"times": np.inf}, "finite"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(rows, options, words):
    with pytest.raises(ValueError, match=words):
        effect(rows, **options)


def test_an_illness_that_is_last_looked_for_just_before_death_is_refused(rows):
    unseen = (rows.d1 == 0) & (rows.d2 == 1)
    with pytest.raises(sc.DataError, match="much sooner than by chance"):
        effect(rows.assign(Y1=rows.Y1.mask(unseen, 0.97 * rows.Y1)))


def test_an_impossible_estimate_is_pointed_out(rows):
    """Everyone has died by the end, and the weights of one arm add up to more than the cohort."""
    data = rows.assign(d2=1, arm=1 * (rows.x + 2 * np.sin(50 * rows.x) > 0))
    data.loc[data.x.nsmallest(10).index, "arm"] = 1
    data["x"] = data.x**3
    found = effect(data, "x", "Surv(Y2, d2)", times=8, method="ipw")
    assert found.scenario.item() == pytest.approx(np.mean(data.arm / found.propensity))
    assert found.scenario.item() > 1.01
    assert "beyond what is possible" in repr(found)


def test_only_a_risk_has_an_attributable_fraction(rows):
    with pytest.raises(ValueError, match="cumulative_incidence"):
        effect(rows, which="survival").attributable_fraction  # noqa: B018


def test_pool_refuses_it_by_name(usual):
    with pytest.raises(TypeError, match="TreatmentEffect"):
        sc.pool([usual, usual])
