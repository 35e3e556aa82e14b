"""The SMR, expected and net survival, and the years lost."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semicompreg as sc

US = sc.datasets.load_us_life_table()
MONTHS = sc.LifeTable(US, year="dxyr", sex="sex", unit="months")
MGUS = sc.datasets.load_mgus2()
DEATH = "Surv(futime, death) ~ 1"


def untied(size=60):
    rng = np.random.default_rng(0)
    data = MGUS[:size].assign(weight=rng.uniform(1, 3, size), family=np.arange(size) // 2)
    for name in ("futime", "age", "dxyr"):
        data[name] += rng.random(size)
    data.loc[::3, "death"] = 0
    return data.assign(entry=np.where(data.id % 2, 0, data.futime * rng.random(size)))


def test_the_values_of_r_s_survival_and_of_an_exact_integral():
    ratio = sc.smr(DEATH, MGUS, expected=MONTHS).loc["all", :"ci_upper"]
    np.testing.assert_allclose(ratio, [963, 642.7720011, 1.498198426, 1.40505583, 1.595892774])
    curve = sc.expected_survival(DEATH, MGUS, expected=MONTHS, times=[12, 240])
    np.testing.assert_allclose(curve.predicted.expected_survival, [0.9503676483, 0.2640062902])
    assert "last age is 109" in repr(curve)
    curve = sc.net_survival(DEATH, MGUS, expected=MONTHS, times=[180, 12, 60])
    right = [0.4962817315, 0.9198985882, 0.8657893298]
    np.testing.assert_allclose(curve.predicted.net_survival, right, rtol=1e-5)
    np.testing.assert_allclose(
        curve.se.net_survival, [0.05857085, 0.00940958, 0.0187567], rtol=1e-3
    )


def test_net_survival_with_late_entry_is_the_product_over_every_exit():
    data, start, end = untied(), 6.0, 100.0
    rates = MONTHS._rates_of(data.get, data.index, None)
    moments = np.unique(np.r_[start, end, data.entry, data.futime].clip(start, end))
    right = 1.0
    for left, time in pairwise(moments):
        at_risk = data.weight * ((data.entry <= left) & (data.futime >= time))
        survives = (data.futime > time) | (data.death == 0)
        after = (at_risk * survives) @ np.exp(rates.cumulative(start, time))
        right *= after / (at_risk @ np.exp(rates.cumulative(start, left)))
    got = sc.net_survival(
        "Surv(entry, futime, death)",
        data,
        expected=MONTHS,
        times=end,
        start=start,
        weights="weight",
    )
    # The weights are interpolated, which must be as nothing beside the standard error.
    assert got.predicted.iloc[0, 0] == pytest.approx(right, abs=0.002 * got.se.iloc[0, 0])


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (sc.net_survival, "Surv(entry, futime, death)"),
        (sc.expected_survival, DEATH),
        (sc.years_lost, DEATH),
    ],
)
def test_robust_errors_are_the_infinitesimal_jackknife(function, formula):
    data = untied(8)

    def estimate(weights):
        return function(formula, data, expected=MONTHS, times=40, weights=weights)

    middle = estimate(data.weight)
    moved = [estimate(data.weight * (1 + 1e-6 * (data.id == i))).predicted for i in data.id]
    influences = (np.array(moved) - middle.predicted.to_numpy()) / 1e-6
    np.testing.assert_allclose(middle.se, np.linalg.norm(influences, axis=0), rtol=1e-4)


def test_a_constant_rate_gives_closed_forms():
    table = sc.LifeTable(pd.DataFrame({"age": [0], "rate": [0.06]}), unit="months")
    plain = sc.aalen_johansen(DEATH, MGUS, times=120, which="survival").predicted.iloc[0, 0]
    net = sc.net_survival(DEATH, MGUS, expected=table, times=120).predicted.iloc[0, 0]
    assert net == pytest.approx(plain * np.exp(0.6))
    lived = sc.aalen_johansen(DEATH, MGUS, times=120, which="time_in_state")
    lost = sc.years_lost(DEATH, MGUS, expected=table, times=120)
    right = -np.expm1(-0.6) / 0.06 - lived.predicted.event_free.iloc[0] / 12
    assert lost.predicted.lost.iloc[0] == pytest.approx(right)
    assert lost.se.lost.iloc[0] == pytest.approx(lived.se.event_free.iloc[0] / 12)


@pytest.mark.parametrize("function", [sc.smr, sc.net_survival, sc.years_lost])
def test_frequencies_are_repeated_rows(function):
    data = untied().assign(copies=lambda frame: 1 + frame.id % 3)
    asked = {"expected": MONTHS} | ({} if function is sc.smr else {"times": [30, 90]})
    formula = "Surv(futime, death) ~ sex"
    counted = function(formula, data, freq_weights="copies", **asked)
    repeated = function(formula, data.loc[data.index.repeat(data.copies)], **asked)
    if function is not sc.smr:
        counted, repeated = counted.summary_frame(), repeated.summary_frame()
    pd.testing.assert_frame_equal(counted, repeated)


def test_there_is_no_estimate_without_data():
    data = untied().assign(entry=lambda frame: frame.futime / 2).query("futime > 30")
    formula = "Surv(entry, futime, death)"
    with pytest.warns(sc.ExtrapolationWarning, match="later start="):
        assert (
            sc.net_survival(formula, data, expected=MONTHS, times=60).predicted.isna().all().all()
        )
    with pytest.warns(sc.ExtrapolationWarning, match="end of follow-up"):
        assert sc.net_survival(DEATH, data, expected=MONTHS, times=600).se.isna().all().all()
    with pytest.raises(sc.DataError, match="start="):
        sc.years_lost(formula, data, expected=MONTHS)


def test_months_that_are_read_as_years_are_refused_by_their_few_deaths():
    years = sc.LifeTable(US, year="dxyr", sex="sex")
    short = MGUS.assign(death=MGUS.death * (MGUS.futime <= 24), futime=MGUS.futime.clip(upper=24))
    short = short.query("age < 75")
    with pytest.raises(sc.DataError, match=r"deaths where the life table expects.*unit="):
        sc.smr(DEATH, short, expected=years)
    with pytest.raises(sc.DataError, match="deaths where the life table expects"):
        sc.MultiState.from_formula(DEATH, short, expected=years)
    with pytest.warns(sc.DataWarning, match="deaths where the life table expects"):
        sc.smr(DEATH, MGUS.assign(death=MGUS.death * (MGUS.id % 12 == 0)), expected=MONTHS)
    sc.expected_survival(DEATH, MGUS.assign(death=1 * (MGUS.id == 1)), expected=MONTHS, times=12)


@pytest.mark.parametrize("function", [sc.smr, sc.net_survival])
def test_years_that_are_read_as_months_show_in_the_output(function):
    output = function("Surv(futime / 12, death)", MGUS, expected=MONTHS)
    assert f"as months, so the mean follow-up is {MGUS.futime.mean() / 144:.3g}" in repr(output)


def test_a_widened_interval_has_the_subjects_own_variance_and_is_never_narrower():
    exact, widened, robust = (
        sc.smr(DEATH, MGUS, expected=MONTHS, **asked)
        for asked in ({}, {"interval": "widened"}, {"cluster": "id"})
    )
    for table, word in ((exact, "exact"), (widened, "widened by"), (robust, "robust")):
        assert word in repr(table.round(2))
    each = MONTHS._rates_of(MGUS.get, MGUS.index, None).cumulative(0, MGUS.futime.to_numpy())
    scatter = np.sum((MGUS.death - exact.smr.item() * each) ** 2)
    assert exact.dispersion.item() == pytest.approx(scatter / 963)
    limits = ["ci_lower", "ci_upper"]
    # Exact limits allow for about one death more or fewer.
    np.testing.assert_allclose(widened[limits], robust[limits], rtol=2 / 963)
    assert exact.pvalue.item() == pytest.approx(
        2 * stats.poisson.sf(962, each.sum()), rel=1e-6, abs=0
    )
    few = [sc.smr(DEATH, MGUS[:4], expected=MONTHS, interval=kind) for kind in ("exact", "widened")]
    assert few[0].dispersion.item() < 1 and few[0].equals(few[1])


def test_the_table_names_the_groups_whose_exact_interval_is_too_narrow():
    data = MGUS.assign(band=np.where(MGUS.age > 70, "old", "young"))
    table = sc.smr("Surv(futime, death) ~ band", data, expected=MONTHS)
    assert table.dispersion.old < 1.15 and table.dispersion.young > 1.3
    coverage = 2 * stats.norm.cdf(1.96 / np.sqrt(table.dispersion.young)) - 1
    assert "too narrow for 'young':" in repr(table.round(2))
    assert f"95% interval covers about {coverage:.0%}" in repr(table)
    assert "narrow" not in repr(sc.smr(DEATH, data[data.band == "old"], expected=MONTHS))
    assert "narrow" not in repr(sc.smr(DEATH, data, expected=MONTHS, interval="widened"))


def test_a_group_in_few_clusters_has_its_own_degrees_of_freedom():
    data = MGUS.assign(site=MGUS.id % 60, rare=MGUS.id % 60 < 5)
    rare = sc.smr("Surv(futime, death) ~ rare", data, expected=MONTHS, cluster="site").iloc[1]
    error = np.sqrt(rare.dispersion / rare.observed)
    assert np.log(rare.ci_upper / rare.smr) == pytest.approx(stats.t.isf(0.025, 4) * error)


def test_a_plot_has_plain_words_and_any_unit_that_is_known():
    axes = sc.net_survival(DEATH, MGUS, expected=MONTHS, times=[12, 24]).plot().axes[0]
    assert (axes.get_title(), axes.get_xlabel()) == ("", "Time, months")
    assert axes.get_ylabel().startswith("Net survival")
    waits = MGUS.assign(futime=pd.to_timedelta(30 * MGUS.futime, unit="D"))
    for data, label in ((MGUS, "Time"), (waits, "Time, days")):
        curves = sc.aalen_johansen(DEATH, data, which="survival", times=[12, 24])
        assert curves.plot().axes[0].get_xlabel() == label
