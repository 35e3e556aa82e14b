"""Subgroups, and the counts and crude effects beside adjusted ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, cohort, fit
from numpy.testing import assert_allclose
from scipy import stats

import semicompreg as sc

TRIAL = sc.datasets.load_colon().query("rx != 'Lev'")
TRIAL = TRIAL.assign(**{"age band": pd.cut(TRIAL.age, [0, 60, 99]), "deep": TRIAL.extent > 2})
DEATH = "Surv(dtime, death)"


def cox(right, data):
    return sc.MultiState.from_formula(f"{DEATH} ~ {right}", data, baseline="cox").fit()


def test_each_subgroup_has_the_effect_of_its_own_fit_and_the_test_compares_them():
    found = sc.subgroup_effects(f"{DEATH} ~ rx", TRIAL, "sex", reference="Obs")
    fits = [cox("I(1 * (rx != 'Obs'))", TRIAL[TRIAL.sex == sex]) for sex in (0, 1)]
    logs, errors = (np.array([getattr(f, part).item() for f in fits]) for part in ("params", "bse"))
    by_sex = found.loc["sex"]
    assert_allclose(by_sex.estimate, np.exp(logs), 1e-6)
    assert_allclose(by_sex.ci_upper, np.exp(logs + stats.norm.isf(0.025) * errors), 1e-6)
    assert_allclose(
        by_sex.p_interaction, stats.chi2.sf(np.ptp(logs) ** 2 / (errors @ errors), 1), 1e-5
    )
    assert by_sex.treated_events.tolist() == [75, 48]
    assert by_sex.reference_subjects.tolist() == [149, 166]


def test_a_term_that_the_subgroups_determine_in_part_still_adjusts_them():
    found = sc.subgroup_effects(f"{DEATH} ~ rx + C(extent) + `age band`", TRIAL, "deep")
    data = TRIAL.assign(obs=1 * (TRIAL.rx == "Obs"), deep=1 * TRIAL.deep)
    terms = "I(obs * (1 - deep)) + I(obs * deep) + I(extent == 2) + I(extent == 4) + `age band`"
    right = cox(f"{terms} + strata(deep)", data)
    assert_allclose(found.estimate.iloc[1:], np.exp(right.params.iloc[:2]), 1e-6)


def test_a_subgroup_with_one_arm_has_counts_and_no_effect():
    data = TRIAL.assign(site=np.where((TRIAL.id < 50) & (TRIAL.rx == "Obs"), "$a_1$", "b"))
    found = sc.subgroup_effects(f"{DEATH} ~ rx", data, ["site", "deep", "node4"])
    row = found.droplevel(0).loc["$a_1$"]
    assert np.isnan(row.estimate) and row.reference_subjects == 0 < row.treated_subjects
    assert [str(level) for *_, level in found.index[3:]] == ["False", "True", "0", "1"]
    assert "not estimable" in str(found.table())
    found.plot().draw_without_rendering()


@pytest.mark.parametrize(
    ("right", "by", "message"),
    [
        ("extent", "sex", "two arms"),
        ("rx * sex", "sex", "plain term"),
        ("rx", "age", "limit is 20"),
    ],
)
def test_what_is_no_comparison_of_two_arms_in_groups_is_refused(right, by, message):
    with pytest.raises(ValueError, match=message):
        sc.subgroup_effects(f"{DEATH} ~ {right}", TRIAL, by)


def test_a_table_has_the_counts_and_the_effects_of_each_term_alone():
    data = cohort(400)
    table = fit(data, "g + x").effects_table(counts=True, crude=True, per=100, digits=4).to_frame()
    table = table["healthy to ill"]
    level = data[data.g == "b"]
    time = (level.Y1 - level.L).sum()
    assert int(table.loc[("g", "b"), "Events"]) == level.d1.sum()
    assert float(table.loc[("g", "b"), "Rate per 100"]) == pytest.approx(
        100 * level.d1.sum() / time, rel=0.005
    )
    alone = np.exp(fit(data, "x").params["h1.x"])
    assert table.loc[("x", ""), "Crude HR (95% CI)"].startswith(f"{alone:.4f}")


def test_the_plot_of_the_fit_has_each_groups_own_curves():
    data = cohort(300, late=False)
    found = fit(data, "z")
    axes = found.plot_fit([2.0, 4.0], by="z").axes[0]
    at_four = sorted(np.interp(4, *line.get_data()) for line in axes.lines)
    observed = sc.aalen_johansen(f"{LY} ~ z", data, times=4).predicted.healthy
    assert_allclose(
        at_four, sorted([*observed, *found.predict({"z": [0, 1]}, 4).healthy]), atol=1e-4
    )


@pytest.mark.parametrize("model_class", [None, sc.FineGray])
@pytest.mark.parametrize("reference", ["Obs", "Lev+5FU"])
def test_an_infinite_effect_in_one_subgroup_spares_the_others(reference, model_class):
    is_small = (TRIAL.id < 80) & ((TRIAL.rx == "Obs") | (TRIAL.death == 0))
    data = TRIAL.assign(g=np.where(is_small, "small", TRIAL.sex))
    asked = {"by": "g", "reference": reference, "model_class": model_class}
    found = sc.subgroup_effects(f"{DEATH} ~ rx", data, **asked).loc["g"]
    right = sc.subgroup_effects(f"{DEATH} ~ rx", data[~is_small], **asked).loc["g"]
    assert found.estimate["small"] in (0, np.inf) and np.isnan(found.ci_lower["small"])
    assert_allclose(found.drop("small"), right, 1e-4)
