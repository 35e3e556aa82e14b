"""Tables and curves where two options meet, and a number could be lost or misread."""

import numpy as np
import pytest
from helpers import LY, cohort, expected_warnings, fit, weibull_model
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as scr


def additive(data, right):
    options = {"baseline": "exponential", "frailty": None}
    return scr.AdditiveIllnessDeath.from_formula(f"{LY} ~ {right}", data, **options).fit()


@pytest.mark.parametrize("right", ["g", "exposed"])
def test_a_baseline_rate_of_zero_leaves_the_excess_risks_estimable(right):
    data = cohort()
    data.loc[(data.d1 == 1) & (data.g == "a"), "g"] = "b"
    with expected_warnings():
        result = additive(data.assign(exposed=1 * (data.g != "a")), f"{right} | 1 | 1")
    assert "h1.rate_1" in result.at_boundary
    expected = result.excess_risks(per=1000)[["excess_risk", "ci_lower", "ci_upper"]].to_numpy()
    np.testing.assert_allclose(result.effect_curve(right).iloc[1:, :3], expected)
    cells = result.effects_table(pvalues=True).to_frame()
    assert cells.iloc[-2, 0] == "{:.2f} ({:.2f}, {:.2f})".format(*expected[-1])
    assert cells.iloc[0, 1] == "<0.001"


def test_an_effect_that_is_held_at_a_bound_shows_its_value():
    data = cohort()
    data.loc[data.d1 == 1, "z"] = 1
    with expected_warnings():
        result = additive(data, "z + x | 1 | 1")
    assert "h1.x" in result.at_boundary
    assert result.effects_table().to_frame().loc["x", ""].iloc[0] == "0.00 (no interval)"


@pytest.mark.parametrize(
    ("coding", "engine"),
    [("contr.sum", "formulaic"), ("contr.poly", "formulaic"), ("Helmert", "patsy")],
)
def test_a_main_effect_that_is_a_mean_over_levels_says_so(coding, engine):
    result = fit(cohort(), f"C(g, {coding}) * z | 1 | 1", frailty=None, engine=engine)
    mean = np.log(result.effect_curve("z", [1], 0).estimate).mean()
    np.testing.assert_allclose(result.params["h1.z"], mean)
    assert "mean effect over its levels" in " ".join(result.effects_table().notes)


@pytest.mark.parametrize(
    "right", ["g * z", "g + g:z", "C(g, contr.SAS) * z", "C(g, contr.sum) + z * x"]
)
def test_indicators_need_no_exception(right):
    result = fit(cohort(), f"{right} | 1 | 1", frailty=None)
    assert "exception" not in " ".join(result.effects_table().notes)


def test_numbered_contrasts_do_not_pass_for_levels():
    data = cohort().assign(k=lambda d: d.g.map({"a": 0, "b": 1, "c": 2}))
    result = fit(data, "C(k, [[-1, 1], [0, -2], [1, 1]]) * z | 1 | 1", frailty=None)
    assert all(row.startswith("C(k") for _, row in result.effects_table().to_frame().index[-3:-1])


def test_two_codings_of_one_variable_keep_their_own_rows():
    right = "C(g, [[1], [0], [0]]) + C(g, [[0], [1], [0]]) | 1 | 1"
    result = fit(cohort(), right, frailty=None, engine="patsy")
    cells = " ".join(result.effects_table().to_frame().iloc[:, 0])
    for row in result.hazard_ratios().to_numpy():
        assert "{:.2f} ({:.2f}, {:.2f})".format(*row) in cells


@pytest.mark.parametrize("method", ["effect_curve", "plot_effect", "plot_forest"])
def test_the_effects_of_an_unconverged_fit_come_with_a_warning(method):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = weibull_model(f"{LY} ~ x", cohort(), frailty=None)
    result = model.fit(maxiter=0, warn_convergence=False)
    with pytest.warns(ConvergenceWarning, match="do not report"):
        getattr(result, method)(*["x"] * (method != "plot_forest"))
    pyplot.close("all")


def test_a_curve_takes_any_collection_of_values():
    result = fit(cohort(), "x * z | 1 | 1", frailty=None)
    found = result.effect_curve("x", {1: "", 2: ""}.keys(), 0, {"z": {1}})
    assert found.equals(result.effect_curve("x", [1, 2], 0, {"z": 1}))


def test_fits_side_by_side_say_what_each_measures():
    data = cohort()
    ratios, added = fit(data, "z", frailty=None), additive(data, "z")
    row = scr.compare_fits([ratios, added]).loc["fit", "effects"]
    assert row.tolist()[::3] == ["HR", "excess per 1,000"]
    assert ("fit", "effects") not in scr.compare_fits([ratios, ratios]).index
    monthly = additive(data.assign(**12 * data[["L", "Y1", "Y2"]]), "z").set_labels(time="months")
    note = scr.effects_table({"A": added.set_labels(time="years"), "B": monthly}).notes[0]
    assert "in A, extra events per 1,000 person-years" in note
    assert "in B, extra events per 1,000 person-months" in note
    with pytest.raises(ValueError, match="must differ"):
        scr.effects_table({1: ratios, "1": added})


def test_a_ratio_beside_an_additive_effect_is_explained():
    with expected_warnings():
        result = fit(cohort(), "x", additive="z", baseline="exponential", frailty=None)
    assert "multiplies the baseline hazard" in result.effects_table().notes[-1]


def test_a_parameter_held_at_a_bound_spoils_no_test_of_another():
    data = cohort()
    data.loc[data.d1 == 1, "z"] = 1
    with expected_warnings():
        result = additive(data, "z + x | 1 | 1")
    assert result.at_boundary
    np.testing.assert_allclose(result.t_test(np.eye(len(result.params))).sd, result.bse)
    assert result.wald_test_terms().table.pvalue["h1.z"] < 0.001


def test_those_who_cannot_bear_on_a_curve_are_not_at_risk_under_it():
    data = cohort()
    figure = fit(data, "x", frailty=None).aalen_johansen(start=2, state="ill").plot()
    first = next(text for axis in figure.axes for text in axis.texts if text.get_text().isdigit())
    time = getattr(first, "xy", first.get_position())[0]
    ill = (data.d1 == 1) & (np.maximum(data.L, data.Y1) <= time) & (time <= data.Y2)
    assert first.get_text() == str(ill.sum())
