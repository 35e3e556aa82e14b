"""Clusters, weights and Student's t reach every error, interval and test."""

import io

import numpy as np
import pandas as pd
import pytest
from hard_cases import fixed_batches
from helpers import (
    LY,
    SPELL,
    Y,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    text,
)
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

import semicompreg as scr
from semicompreg import DataWarning, MultiState, Piecewise

DATA = cohort(500, late=False).assign(id=lambda d: d.index)
COPIES = DATA.loc[DATA.index.repeat(4)].reset_index(drop=True)
BY_ID = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_copies_in_one_cluster_add_no_information(frailty):
    one, four = (model(own, frailty=frailty).fit(**BY_ID) for own in (DATA, COPIES))
    for estimate in (
        lambda r: r.aalen_johansen([2, 5], by="z"),
        lambda r: r.nelson_aalen([2, 5]),
        lambda r: r.smoothed_hazards([2, 5], bandwidth=1),
    ):
        np.testing.assert_allclose(estimate(four).se, estimate(one).se, rtol=1e-9)
    tests = [own.test_proportional_hazards().table.statistic for own in (one, four)]
    np.testing.assert_allclose(*tests, rtol=1e-4)
    bands = [
        own.plot_schoenfeld("h1.x").axes[0].collections[1].get_paths()[0] for own in (one, four)
    ]
    assert bands[1].get_extents().height == pytest.approx(bands[0].get_extents().height, rel=0.05)
    alone = scr.aalen_johansen(Y, COPIES, times=[5], cluster="id").se
    np.testing.assert_allclose(alone, scr.aalen_johansen(Y, DATA, times=[5]).se)


def test_likelihood_ratios_are_scaled_for_clusters():
    plain, four = fit(DATA), model(COPIES).fit(**BY_ID)
    with pytest.warns(InvalidTestWarning, match="clusters"):
        assert four.test_frailty().statistic == pytest.approx(
            plain.test_frailty().statistic, rel=0.25
        )
        found = four.compare_lr_test(fit(COPIES, "x"))
        np.testing.assert_allclose(
            four.profile_conf_int("h1.x"), plain.profile_conf_int("h1.x"), atol=0.02
        )
    assert found.statistic == pytest.approx(
        plain.compare_lr_test(fit(DATA, "x")).statistic, rel=0.2
    )
    limits = [
        own.tidy().loc["log_theta", ["ci_lower", "ci_upper"]].astype(float) for own in (four, plain)
    ]
    np.testing.assert_allclose(*limits, atol=0.1)


def test_a_shared_frailty_makes_groups_the_units_of_aalen_johansen():
    grouped = fit(COPIES, "1", Y, groups="id", frailty=None).aalen_johansen([5])
    np.testing.assert_allclose(grouped.se, scr.aalen_johansen(Y, DATA, times=[5]).se)


def test_nelson_aalen_with_weights_is_the_infinitesimal_jackknife():
    data = DATA.head(60).assign(w=lambda d: np.where(d.d1, 1.0, 6.0))

    def estimate(weights):
        return scr.nelson_aalen(Y, data, times=[4], weights=weights)

    steps = 1 + 1e-6 * np.eye(len(data))
    moved = np.array([estimate(data.w * step).predicted.to_numpy()[0] for step in steps])
    influence = (moved - estimate(data.w).predicted.to_numpy()) / 1e-6
    np.testing.assert_allclose(
        estimate(data.w).se.iloc[0], np.linalg.norm(influence, axis=0), rtol=1e-4
    )


def test_students_t_widens_every_interval():
    rows, clusters = as_spells(DATA.drop(columns="id")), {"groups": None}
    for built, labels in (
        (model(DATA, frailty=None), DATA.id),
        (constant_rates(f"{SPELL} ~ z", rows, id="id"), rows.id),
    ):
        clusters["groups"] = labels % 6
        t, z = (
            built.fit(cov_type="cluster", cov_kwds=clusters, use_t=own) for own in (True, False)
        )
        level = 2 * stats.norm.sf(stats.t.isf(0.025, 5))
        for estimate in (
            lambda r: r.get_prediction({"x": 0, "z": 1}, 3),
            lambda r: r.get_prediction(times=3, average=True),
            lambda r: r.aalen_johansen([3]),
        ):
            pd.testing.assert_frame_equal(
                estimate(t).summary_frame(), estimate(z).summary_frame(level)
            )
        table = t.compare_scenarios({"z": 1}, {"z": 0}, times=3)
        expected = z.compare_scenarios({"z": 1}, {"z": 0}, times=3, alpha=level)
        pd.testing.assert_frame_equal(table.drop(columns="pvalue"), expected.drop(columns="pvalue"))
        np.testing.assert_allclose(
            table.pvalue, 2 * stats.t.sf(abs(table.difference / table.difference_se), 5)
        )
    pair = "ill_to_dead", "healthy_to_dead"
    assert t.contrast(*pair).ratio_upper.item() == pytest.approx(
        z.contrast(*pair, level).ratio_upper.item()
    )


def banded(rows, **options):
    return constant_rates(
        f"{SPELL} ~ 1", rows, id="id", baseline=Piecewise([2, 5]), **options
    ).fit()


def test_contrasts_pool_over_the_weighted_time_at_risk():
    rows = as_spells(cohort()).assign(w=lambda d: np.where(d.L > 1.5, 1, 8))
    result, pair, file = banded(rows, weights="w"), ("ill_to_dead", "healthy_to_dead"), io.BytesIO()
    expected = banded(rows, freq_weights="w").contrast(*pair)[["first", "second"]]
    result.save(file, remove_data=True)
    for own in (result, scr.load(io.BytesIO(file.getvalue()))):
        pd.testing.assert_frame_equal(own.contrast(*pair)[["first", "second"]], expected)


def test_a_band_without_events_gets_an_exact_contrast():
    counts = {"from_state": list("aabb"), "to_state": "c", "start": [0, 5] * 2, "stop": [5, 9] * 2}
    counts |= {"events": [8, 0, 92, 4], "exposure": [97, 2, 657, 27]}
    row = MultiState.from_counts(pd.DataFrame(counts)).fit().contrast("a_to_c", "b_to_c").iloc[-1]
    assert row.difference_pvalue == row.ratio_pvalue == pytest.approx(1)
    # At the upper limit, none of the four events in the first has a chance of 2.5%.
    assert (27 / (27 + 2 * row.ratio_upper)) ** 4 == pytest.approx(0.025) and row.ratio_lower == 0
    assert row.difference_lower < 0 < row.difference_upper


def test_bands_on_different_clocks_are_not_matched():
    result = banded(as_spells(DATA.drop(columns="id")), clock="semi-markov")
    with pytest.warns(DataWarning, match="different clocks"):
        assert list(result.contrast("ill_to_dead", "healthy_to_dead").index) == ["overall"]
    assert "adjusted" in result.contrast("healthy_to_ill", "healthy_to_dead").index


def test_tables_show_the_profile_interval_of_theta_and_say_so():
    result = fit(cohort(300, seed=3, theta=0.2))
    limits = result.profile_conf_int("theta")
    row = next(line for line in str(result.summary()).splitlines() if line.startswith("log_theta"))
    np.testing.assert_allclose(np.array(row.split()[-2:], float), limits, atol=1e-3)
    np.testing.assert_allclose(
        np.exp(result.tidy().loc["log_theta", ["ci_lower", "ci_upper"]].astype(float)), limits
    )
    assert f"{limits[1]:.2f})" in scr.compare_fits([result]).loc["frailty", "theta"].iloc[1]
    result.remove_data()
    assert "profile-likelihood interval" in text(result)
    assert result.tidy(alpha=0.1).interval["log_theta"] == "Wald"
    assert "its Wald interval" in text(fit(cohort(300).assign(w=2.0), weights="w"))


@fixed_batches
def test_a_profile_spans_all_that_the_test_keeps():
    truth = {f"h{k}.{name}": 1.0 for k in (1, 2, 3) for name in ("rate_1", "x")} | {
        "log_theta": -1.2
    }
    grid, kinds = np.linspace(-5, 6, 12), set()
    for seed in range(5):
        data = scr.simulate_additive(300, truth, pd.DataFrame({"x": [0, 1]}), end=1.5, rng=seed)
        built = scr.AdditiveIllnessDeath.from_formula(
            f"{LY} ~ x", data, baseline="exponential", frailty_mean=1
        )
        with expected_warnings():
            result = built.fit()
        lower, upper = result.profile_conf_int("log_theta")
        start, held = built._fitter.spec.coordinates.start(), np.eye(7)[-1:]
        tops = [
            built._fitter.problem.maximize_from(np.append(start[:-1], own), 100, fixed=held)
            for own in grid
        ]
        kept = np.array([2 * (result.llf - top.at.value) < 3.84 for top in tops])
        assert lower <= grid[kept].min() and grid[kept].max() <= upper
        assert kept[np.searchsorted(grid, lower)] or lower > grid[kept].min() - 1
        kinds.add((np.isinf(result.theta), np.count_nonzero(np.diff(kept))))
    assert any(vanished for vanished, _ in kinds) and any(changes > 1 for _, changes in kinds)


def test_an_undetermined_theta_has_the_whole_range():
    truth = {f"h{k}.rate_1": 1.0 for k in (1, 2, 3)}
    data = scr.simulate_additive(200, truth, frailty=None, end=1.5, rng=2)
    options = {"baseline": "exponential", "frailty_mean": None}
    with expected_warnings():
        result = scr.AdditiveIllnessDeath.from_formula(f"{LY} ~ 1", data, **options).fit()
    assert result.profile_conf_int("theta") == (0, np.inf)
