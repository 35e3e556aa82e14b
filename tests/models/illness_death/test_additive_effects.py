"""Additive-multiplicative hazards, and the constraints that keep them from going negative."""

import pickle

import brute_force
import numpy as np
import pandas as pd
import pytest
from helpers import BASELINES, TIMES, cohort, differences, expected_warnings, fit, model, text
from scipy import optimize

from semicompreg import BoundaryWarning, DataError, compare_fits


def protected(n=500, seed=0, during=(0, 3)):
    """z = 1 rules out illness for a time, which an additive effect can only approach."""
    data = cohort(n, seed)
    spared = (data.z == 1) & (data.d1 == 1) & data.Y1.between(*during)
    data.loc[spared, ["d1", "Y1"]] = np.column_stack([np.zeros(spared.sum()), data.Y2[spared]])
    return data


def least_hazards(built, params, data):
    """Of h1 for each subject, over a fine grid of their follow-up."""
    return np.array(
        [
            brute_force.Subject(built, params, row)
            .hazard("h1", np.linspace(row.L + 1e-9, row.Y2, 300))
            .min()
            for _, row in data.iterrows()
        ]
    )


def test_exponential_with_one_binary_effect_is_the_difference_of_rates(data):
    result = fit(data, "1", additive="z", baseline="exponential", frailty=None)
    events, exposure = data.groupby("z").d1.sum(), (data.Y1 - data.L).groupby(data.z).sum()
    row = result.excess_risks(per=100).loc["h1.add.z"]
    assert row.excess_risk == pytest.approx(100 * (events / exposure).diff()[1])
    assert row.se == pytest.approx(100 * np.sqrt((events / exposure**2).sum()))
    assert result.at_boundary == [] and result.hazard_ratios().empty
    product = fit(data, "z", baseline="exponential", frailty=None)
    for frame in ("predicted", "se"):
        found, expected = (getattr(f.get_prediction({"z": 1}, 4), frame) for f in (result, product))
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="no additive covariates"):
        product.excess_risks()


@pytest.mark.parametrize("law", [None, "gamma"])
@pytest.mark.parametrize("baseline", BASELINES[1:])
@pytest.mark.slow
def test_hazards_stay_non_negative_and_touch_zero(baseline, law):
    data = protected()
    with pytest.warns(BoundaryWarning, match="h1.hazard >= 0 binds"):
        result = fit(data, "x", additive="z | 1 | 1", baseline={"h1": baseline}, frailty=law)
    assert result.converged and "h1.hazard >= 0" in result.at_boundary
    least = least_hazards(result.model, result.params, data.query("z == 1")).min()
    assert -1e-8 < least < 1e-4
    assert result.bse.filter(like="h3").notna().all()


def test_constrained_maximum_and_errors_agree_with_a_general_optimiser():
    data = protected(300, during=(3, 99))
    with expected_warnings():
        result = fit(data, "1", additive="z | 1 | 1", baseline={"h1": "gompertz"}, frailty=None)
    built, last = result.model, data.query("z == 1").Y2.max()
    assert result.params["h1.slope"] < 0 and result.at_boundary == ["h1.hazard >= 0"]

    def on_the_constraint(free):
        return np.insert(free, 2, -np.exp(free[0] + free[1] * last))

    start = np.delete(result.params.to_numpy(), 2)
    other = optimize.minimize(
        lambda free: -built.loglike(on_the_constraint(free)), start + 0.01, tol=1e-7
    )
    assert -other.fun == pytest.approx(result.llf, abs=1e-6)

    def score(free):
        return built.score(on_the_constraint(free)) @ differences(on_the_constraint, free)

    errors = np.sqrt(np.diag(np.linalg.inv(-differences(score, start))))
    np.testing.assert_allclose(result.bse.drop("h1.add.z"), errors, rtol=1e-4)


@pytest.mark.parametrize("delay", [2, 10])
def test_effect_that_cannot_be_negative_is_held_at_zero(delay):
    """A rising Weibull hazard starts at 0, so nothing can be taken from it.

    A flat hazard with a negative effect is a second maximum, and a far lower one.
    """
    data = protected(seed=1).assign(L=0)
    data[["Y1", "Y2"]] += delay
    with pytest.warns(BoundaryWarning, match="hold h1.add.z at 0"):
        result = fit(data, "x", additive="z | 1 | 1", frailty=None)
    assert result.at_boundary == ["h1.add.z", "h1.hazard >= 0"]
    without = fit(data, "x", frailty=None)
    np.testing.assert_allclose(result.bse.drop("h1.add.z"), without.bse, rtol=1e-4)
    risks = (f.get_prediction({"x": 0, "z": 1}, [12]).summary_frame() for f in (result, without))
    pd.testing.assert_frame_equal(*risks, rtol=1e-4)


@pytest.mark.parametrize("power", [0.5, 0.2])
@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_a_hazard_that_starts_at_zero_is_no_constraint_by_itself(power, frailty):
    """Those with z = 0 have no additive term, so their hazard may come as near 0 as it likes."""
    data = cohort(400, seed=2, late=False)
    data[["Y1", "Y2"]] **= power
    with expected_warnings():
        result = fit(data, "x", additive="z", frailty=frailty)
    without = fit(data, "x", frailty=frailty)
    assert result.converged and result.llf >= without.llf - 1e-6
    shapes = ["h1.log_alpha", "h2.log_alpha"]
    assert (result.bse[shapes] > 0.9 * without.bse[shapes]).all()


@pytest.mark.parametrize("unit", [1e-2, 3e7])
def test_units_only_rescale(unit):
    data = protected()
    with expected_warnings():
        first = fit(data, "x", additive="z + L | 1 | z")
        data = data.assign(**(data[TIMES] * unit), z=data.z * 1e6)
        second = fit(data, "x", additive=f"z + I(L / {unit}) | 1 | z")
    assert first.converged and len(first.at_boundary) == len(second.at_boundary)
    np.testing.assert_allclose(second.hazard_ratios(), first.hazard_ratios(), rtol=1e-3, atol=1e-9)
    assert second.params["h1.add.z"] * unit * 1e6 == pytest.approx(
        first.params["h1.add.z"], rel=1e-3, abs=1e-7
    )


def test_terms_tables_and_storage(data):
    options = {"baseline": "exponential", "frailty": None}
    result = fit(data, "z", additive="g", **options)
    assert result.wald_test_terms().table.df_constraint[["h2.add.g", "add.g"]].tolist() == [2, 6]
    assert len(result.t_test_pairwise("h1.add.g").result_frame) == 3
    assert result.compare_lr_test(fit(data, "z", additive="I(g == 'b')", **options)).df == 3
    with pytest.raises(ValueError, match="not nested"):
        result.compare_lr_test(fit(data, "1", additive="z", **options))
    excess = result.excess_risks().excess_risk["h3.add.g[T.c]"]
    assert f"{excess:.3f}" in text(result) and "Reference levels: g = a" in text(result)
    assert compare_fits([result]).loc[("h3", "add.g[T.c]")].iloc[0] == f"{excess:.2f}"
    assert len(result.plot_forest().axes) == 2
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.predict(data[:3], 4), result.predict(data[:3], 4))
    data.loc[3, "g"] = None
    assert model(data, "z", additive="g").nobs == 399


def test_prediction_of_a_negative_hazard_is_refused(data):
    with expected_warnings():
        result = fit(data, "1", additive="x | 1 | 1", baseline="exponential")
    assert result.predict({"x": 0}, 4).notna().all(axis=None)
    with pytest.raises(
        DataError, match=r"h1 \(healthy to ill\) would be negative.*1 row \(index 1\)"
    ):
        result.predict({"x": [0, -50]}, 4)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_a_variable_cannot_be_both_smooth_and_added(engine):
    data = cohort(300)
    with pytest.raises(DataError, match=r"x is in both s\(x\) and additive="):
        model(data, "s(x) | 1 | 1", additive="I(x > 0) | 1 | 1", engine=engine)
    apart = model(data, "s(x) | 1 | 1", additive="z | x | 1", engine=engine)
    assert {"h1.s(x)[0]", "h1.add.z", "h2.add.x"} <= set(apart.exog_names)
