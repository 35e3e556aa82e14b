"""Fits by other software."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA, expected_warnings, fit, read

import semicompreg
from semicompreg import Piecewise, datasets

CASES = json.loads((DATA / "reference.json").read_text())


def differenced_errors(model, params, step):
    """Errors from central differences of the score, as R's optim forms its Hessian."""
    moves = np.eye(len(params)) * step
    hessian = np.array([model.score(params + d) - model.score(params - d) for d in moves]) / (
        2 * step
    )
    return pd.Series(np.sqrt(np.diag(np.linalg.inv(-(hessian + hessian.T) / 2))), params.index)


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    case = CASES[name]
    data = read(case["data"])
    data = data.query(case["query"]) if "query" in case else data
    with expected_warnings():
        model = eval(case["call"], {**vars(semicompreg), "data": data})
        result = eval(case.get("fit", "model.fit()"), {"model": model})
    assert result.converged
    assert result.at_boundary == case.get("at_boundary", [])
    if "llf" in case:
        assert result.llf == pytest.approx(case["llf"], abs=2e-3)
    else:
        assert result.llf >= case["llf_at_least"]
    for key, value in case.get("params", {}).items():
        error = case.get("bse", {}).get(key)
        slack = 0.01 * error if error else 2e-4 + 2e-3 * abs(value)
        assert result.params[key] == pytest.approx(value, abs=slack), key
    for key in case.keys() & {"edf", "person_intervals"}:
        assert getattr(result, key) == pytest.approx(case[key], abs=0.01)
    errors = {"bse": result.bse, "bse_hc0": result.bsejhj}
    if "bse_step" in case:
        # These errors came from a numerical Hessian, which on the age scale is up to 1.1% off.
        # The exact ones are checked in test_errors_on_the_age_scale_are_exact.
        errors["bse"] = differenced_errors(model, result.params, case["bse_step"])
    for kind in errors.keys() & case.keys():
        for key, value in case[kind].items():
            slack = 1e-4 if "bse_step" in case else 0.01
            assert errors[kind][key] == pytest.approx(value, rel=slack), (kind, key)


def test_errors_on_the_age_scale_are_exact():
    data = read("mgus2_age")
    result = fit(data, "male", clock="markov", frailty=None)
    ill = data.query("d1 == 1")
    log_kappa, log_alpha, beta = result.params[["h3.log_kappa", "h3.log_alpha", "h3.male"]]
    # At the maximum, the information of a Weibull hazard in (log kappa, log alpha, beta).
    information = np.diag([0.0, ill.d2.sum(), 0.0])
    for sign, t in ((1, ill.Y2), (-1, ill.Y1)):
        power = np.exp(log_alpha) * np.log(t)
        slopes = np.array([np.ones(len(ill)), power, ill.male])
        information += (
            sign * (slopes * np.exp(log_kappa + power + beta * ill.male).values) @ slopes.T
        )
    expected = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(result.bse.filter(like="h3"), expected, rtol=1e-6)


def test_piecewise_fit_is_poisson_regression(data):
    cuts = [0, 2.0, 5.0, np.inf]
    result = fit(data, baseline=Piecewise(cuts[1:-1]), frailty=None)
    pieces = pd.concat(
        data.assign(
            piece=j,
            time=data.Y1.clip(upper=cuts[j + 1]) - data.L.clip(lower=cuts[j]),
            event=data.d1 * data.Y1.between(cuts[j], cuts[j + 1], "right"),
        )
        for j in range(3)
    ).query("time > 0")
    design = np.column_stack([pd.get_dummies(pieces.piece), pieces.x, pieces.z]).astype(float)
    poisson = sm.Poisson(pieces.event.values, design, exposure=pieces.time.values).fit(disp=0)
    np.testing.assert_allclose(result.params.filter(like="h1"), poisson.params, atol=1e-7)
    np.testing.assert_allclose(result.bse.filter(like="h1"), poisson.bse, rtol=1e-6)


def test_raw_colon_data_give_the_reference_fit_in_days():
    case, colon = CASES["colon_weibull"], datasets.load_colon()
    right = "C(rx, Treatment('Obs')) + sex + node4"
    with pytest.warns(semicompreg.TieWarning, match="5 rows"):
        result = fit(colon, right, "Surv3(rtime, recur, dtime, death)")
    events = colon.recur.sum() + colon.death.sum()
    assert result.llf + events * np.log(365.25) == pytest.approx(case["llf"], abs=2e-3)
    assert result.params["h1.C(rx, Treatment('Obs'))[T.Lev+5FU]"] == pytest.approx(
        case["params"]["h1.lev5fu"], abs=1e-4
    )


def test_raw_mgus2_data_give_the_fit_of_the_derived_file():
    response = "Surv3(age, age + ptime / 12, pstat, age + futime / 12, death)"
    with pytest.warns(semicompreg.TieWarning, match=r"9 rows.*0\.0416667"):
        raw = fit(datasets.load_mgus2(), "sex", response, rounding="exact")
    np.testing.assert_allclose(
        raw.params, fit(read("mgus2_age"), "male", rounding="exact").params, atol=1e-6
    )


def test_bundled_data_are_fresh_each_time():
    first = datasets.load_colon()
    first["age"] = 0
    assert datasets.load_colon().age.min() == 18
    assert (len(first), len(datasets.load_mgus2())) == (929, 1384)
