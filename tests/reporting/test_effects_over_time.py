"""What tables and plots show of an effect in tv()."""

import numpy as np
import pytest
from helpers import cohort, fit, text

import semicompreg as sc


@pytest.fixture(scope="module")
def timed():
    return fit(cohort(600), "tv(g, cuts=[2, 5]) + tv(x) | x + strata(z) | tv(x, knots=1)")


def test_the_ratios_are_those_of_the_predicted_hazards(timed):
    times, table = [1.5, 2.0, 3.0, 6.0], timed.effects_over_time(times=[1.5, 2.0, 3.0, 6.0])

    def hazards(**values):
        row = {"x": 0, "g": "a", "z": 0} | values
        return timed.predict(row, times, "hazard", onset=0, frailty=1).to_numpy()

    ratios = table.hazard_ratio.sort_index()
    np.testing.assert_allclose(ratios["h1", "g", "b"], (hazards(g="b") / hazards())[:, 0])
    np.testing.assert_allclose(ratios["h1", "x", ""], (hazards(x=1) / hazards())[:, 0])
    np.testing.assert_allclose(ratios["h3", "x", ""], (hazards(x=1) / hazards())[:, 2])
    curve = timed.effect_curve("x", [1], 0, time=3).loc["h3", ["estimate", "ci_lower", "ci_upper"]]
    np.testing.assert_allclose(curve.iloc[0], table.sort_index().loc["h3", "x", "", 3.0])


def test_intervals_and_tests_are_walds(timed):
    limits = np.exp(timed.t_test(f"h1.x + {np.log(4)} * h1.x:log(t)").conf_int())
    np.testing.assert_allclose(timed.effects_over_time("h1.x", 4).iloc[0, 1:], limits[0])
    tests = timed.test_constant_effects()
    assert tests.df.to_dict() == {"h1.g": 4, "h1.x": 1, "h3.x": 2}
    assert tests.pvalue["h1.x"] == pytest.approx(timed.pvalues["h1.x:log(t)"])


def test_a_table_gives_no_single_ratio_for_it(timed):
    shown = " ".join(str(timed.effects_table(terms="g")).split())
    late = timed.effects_over_time("g", 6).loc["h1", "g", "c", 6.0].hazard_ratio
    assert f"c, t after 5 {late:.2f}" in shown
    assert "midway" in str(timed.effects_table()) and "strata(z) for" in str(timed.effects_table())
    assert "too rigid" in text(timed)


def test_the_plot_draws_the_frame(timed):
    steps, curve = timed.plot_effects_over_time("h1").axes
    frame = timed.effects_over_time("h1").hazard_ratio.sort_index()
    np.testing.assert_allclose(steps.lines[0].get_xdata()[1:5], [2, 2, 5, 5])
    np.testing.assert_allclose(steps.lines[0].get_ydata()[::2], frame["h1", "g", "b"])
    np.testing.assert_allclose(curve.lines[0].get_ydata(), frame["h1", "x", ""])


def test_refusals(timed):
    with pytest.raises(ValueError, match="Give time="):
        timed.effect_curve("x")
    with pytest.raises(ValueError, match=r"z is in strata\(\)"):
        timed.effect_curve("z")
    with pytest.raises(ValueError, match=r"'h2\.x' is not in tv"):
        timed.effects_over_time("h2.x")
    with pytest.raises(ValueError, match=r"Write tv\(x\)"):
        fit(cohort(200)).effects_over_time()
    with pytest.warns(sc.ExtrapolationWarning):
        timed.effects_over_time("h1.x", 100)
