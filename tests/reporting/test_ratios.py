"""The ratios that are not exp(coefficient): those of tv(), and of baselines that are shared."""

import re

import numpy as np
import pytest
from helpers import LY, TIMES, Y, cohort, fit, model, text

import semicompreg as sc

RIGHT = "tv(z) + x | tv(g, cuts=[64, 67]) | 1"
OPTIONS = {"frailty": None, "baseline": "gompertz", "clock": "markov"}
LIMITS = ["ci_lower", "ci_upper"]


@pytest.fixture(scope="module")
def ages():
    """On the age scale, where t = 1 is far from the data."""
    data = cohort(500, theta=0)
    return data.assign(**{name: data[name] + 60 for name in TIMES})


@pytest.fixture(scope="module")
def timed(ages):
    return fit(ages, RIGHT, **OPTIONS)


def times_in(names):
    return [float(time) for name in names for time in re.findall(r"at t = (\S+)$", name)]


def test_hazard_ratios_are_those_of_the_hazards_at_times_within_the_follow_up(ages, timed):
    ratios = timed.hazard_ratios().hazard_ratio
    times = times_in(ratios.index)
    np.testing.assert_allclose(times, ages.Y1[ages.d1 == 1].quantile([0.25, 0.5, 0.75]), atol=0.1)

    def hazards(times, **values):
        row = {"x": 0, "z": 0, "g": "a"} | values
        return timed.predict(row, times, "hazard", start=61).to_numpy().T

    np.testing.assert_allclose(
        ratios.filter(like="h1.z"), (hazards(times, z=1) / hazards(times))[0]
    )
    steps = hazards([63, 65, 68], g="c") / hazards([63, 65, 68])
    np.testing.assert_allclose(ratios.filter(like="g[T.c]"), steps[1])
    assert len(ratios) == 3 + 1 + 6


def test_every_table_shows_those_ratios_and_none_at_t_1(timed):
    ratios = timed.hazard_ratios()
    times = times_in(ratios.index)
    shown = ratios.filter(like="h1.z", axis=0)
    np.testing.assert_allclose(shown.iloc[:, :3], timed.effects_over_time("h1", times))
    tidy = timed.tidy(exponentiate=True).query("kind != 'baseline'")
    np.testing.assert_allclose(tidy[["estimate", *LIMITS, "pvalue"]], ratios)
    assert list(tidy.index) == list(ratios.index)
    assert timed.tidy().kind["h1.z"] == "tv"
    summary = timed.summary2().tables[1]
    assert summary.HR.dropna().to_dict() == pytest.approx(
        ratios.hazard_ratio.filter(like="h1.").to_dict()
    )
    intercept = summary.loc["h1.z (tv intercept)"]
    assert intercept.coef == timed.params["h1.z"] and np.isnan(intercept.p)
    compared = sc.compare_fits({"A": timed})["A"].loc["h1"]
    assert times_in(compared.index) == times
    for name, ratio in shown.hazard_ratio.items():
        assert compared.estimate[name.removeprefix("h1.")] == f"{ratio:.2f}"
    assert compared.p["tv(z) (joint test)"] == f"{timed.pvalues['h1.z:log(t)']:.3f}"


@pytest.mark.parametrize("unit", [1e-3, 365.25])
def test_the_ratios_do_not_depend_on_the_unit_of_time(unit):
    data = cohort(400, theta=0)
    scaled = data.assign(**{name: data[name] * unit for name in TIMES})
    first, second = (fit(d, "tv(z) | 1 | 1", frailty=None).hazard_ratios() for d in (data, scaled))
    np.testing.assert_allclose(first.iloc[:, :3], second.iloc[:, :3], rtol=0.02)


def test_labels_reach_the_rows_at_times(ages):
    labelled = fit(ages, RIGHT, **OPTIONS).set_labels(terms={"z": "Smoker"})
    assert text(labelled).count("Smoker, at t = 6") == 3


def test_an_effect_curve_warns_of_a_time_outside_the_follow_up(timed):
    with pytest.warns(sc.ExtrapolationWarning, match="z in h1 is extrapolated to time=1"):
        timed.effect_curve("z", time=1)
    timed.effect_curve("z", time=65)


def test_the_ratio_of_shared_baselines_is_in_every_table():
    data = cohort(800, theta=0, late=False)
    after = (data.d1 * data.d2).sum() / (data.Y2 - data.Y1).sum()
    right = after / (((1 - data.d1) * data.d2).sum() / data.Y1.sum())
    baseline = {"h1": "exponential", "h2": "exponential", "h3": "h2"}
    result = fit(data, "z | 1 | 1", Y, baseline=baseline, frailty=None, clock="markov")
    row = result.hazard_ratios().loc["h3.ratio to h2"]
    assert row.hazard_ratio == pytest.approx(right, rel=1e-5)
    counts = (data.d1 * data.d2).sum(), ((1 - data.d1) * data.d2).sum()
    upper = right * np.exp(1.959964 * np.sqrt(1 / counts[0] + 1 / counts[1]))
    assert row.ci_upper == pytest.approx(upper, rel=1e-5)
    assert result.tidy(exponentiate=True).estimate["h3.ratio to h2"] == row.hazard_ratio
    assert result.summary2().tables[3].HR["h3.log_ratio"] == pytest.approx(right, rel=1e-5)
    cell = f"{right:.2f} ({row.ci_lower:.2f}, {upper:.2f})"
    table = result.effects_table().to_frame()
    assert table.loc["Compared with healthy to dead", "ill to dead"].squeeze() == cell
    assert cell in [label.get_text() for label in result.plot_forest().axes[0].texts]
    assert sc.compare_fits([result]).loc["h3", "ratio to h2"].iloc[0] == f"{right:.2f}"
    assert "adjusted for" not in str(result.effects_table(terms="z"))


def test_with_covariates_that_ratio_says_whom_it_is_for():
    result = fit(cohort(300, theta=0), "1 | x | 1", LY, baseline={"h3": "h2"}, frailty=None)
    assert "h3.ratio to h2, with every covariate at 0" in result.hazard_ratios().index
    assert "every covariate at 0" in str(result.effects_table())


def test_pooled_fits_show_them_too(ages, timed):
    rng = np.random.default_rng(0)
    copies = [ages.assign(z=ages.z.mask(rng.random(500) < 0.1, 1 - ages.z)) for _ in range(3)]
    fits = [fit(data, RIGHT, **OPTIONS) for data in copies]
    pooled = sc.pool(fits)
    ratios = pooled.hazard_ratios()
    mean = np.mean([np.log(each.hazard_ratios().hazard_ratio) for each in fits], axis=0)
    np.testing.assert_allclose(np.log(ratios.hazard_ratio), mean)
    shown = ratios.filter(like="h1.z", axis=0)
    np.testing.assert_allclose(
        shown.iloc[:, :3], pooled.effects_over_time("h1", times_in(shown.index))
    )
    assert shown.fmi.between(0.01, 1).all()
    np.testing.assert_allclose(pooled.tidy(exponentiate=True).fmi[ratios.index], ratios.fmi)
    assert shown.index[0] in text(pooled)


def test_bayesian_fits_show_them_too(ages, timed):
    posterior = model(ages, RIGHT, **OPTIONS).fit_map()
    ratios = posterior.hazard_ratios()
    assert list(ratios.index) == list(timed.hazard_ratios().index)
    shown = ratios.filter(like="h1.z", axis=0)
    np.testing.assert_allclose(
        shown.iloc[:, :3], posterior.effects_over_time("h1", times_in(shown.index))
    )
    assert (shown.p_positive > 0.5).tolist() == (shown.hazard_ratio > 1).tolist()
    tidy = posterior.tidy(exponentiate=True)
    np.testing.assert_allclose(tidy.p_positive[ratios.index], ratios.p_positive)
    assert shown.index[0] in text(posterior)


def test_regularised_fits_show_them_too(ages, timed):
    chosen = model(ages, RIGHT, **OPTIONS).fit_regularized(alpha=1e-9, exempt=["z", "g"])
    expected = timed.hazard_ratios().hazard_ratio
    assert chosen.hazard_ratios().to_dict() == pytest.approx(expected.to_dict(), rel=1e-3)
    assert expected.index[0] in text(chosen)
    assert f"{np.exp(chosen.params['h1.z']):.2e}" not in text(chosen)
