"""What every model promises about its input and its results."""

import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import LY, TIMES, assert_same_fit, cohort, expected_warnings, text
from statsmodels.base.model import GenericLikelihoodModel, GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as scr

DATA = cohort(400, seed=6).assign(
    site=lambda d: d.index % 40, lost=lambda d: (d.d1 == 0) & (d.index % 3 == 0)
)
DATA["seen"] = DATA.Y1.where(~DATA.lost, (DATA.L + DATA.Y1) / 2)
FLAT = {"baseline": "exponential", "frailty": None}
MODELS = {
    "illness-death": (scr.IllnessDeath, LY, {"frailty": None}),
    "dropout": (
        scr.DropoutIllnessDeath,
        "Surv3Interval(L, seen, Y1, d1, Y2, d2)",
        FLAT | {"lost": "lost"},
    ),
    "additive": (scr.AdditiveIllnessDeath, LY, FLAT),
    "multistate": (scr.MultiState, "Spell(L, Y1, 0 * L, to)", FLAT),
    "longitudinal": (
        scr.LongitudinalBivariate,
        LY,
        {"partition": [0, 2, 4, 6, 9], "baseline": "constant"},
    ),
}
DATA["to"] = np.select([DATA.d1 == 1, DATA.d2 == 1], [1, 2], 0)

pytestmark = pytest.mark.parametrize("name", MODELS)


def build(name, data=DATA, right="z + g", **options):
    kind, response, own = MODELS[name]
    return kind.from_formula(f"{response} ~ {right}", data, **own | options)


@cache
def usual(name):
    return build(name).fit()


UNTIDY = {
    "events as words": lambda d: d.assign(
        d1=d.d1.map({0: "No", 1: " YES"}), d2=d.d2.astype("boolean")
    ),
    "numbers as text": lambda d: d.assign(Y1=d.Y1.map(" {!r} ".format), z=d.z.astype("Int64")),
    "a repeated text index": lambda d: d.sample(frac=1, random_state=0).set_axis(["a", "b"] * 200),
    "unused categories": lambda d: d.assign(g=pd.Categorical(d.g, list("abcd"))),
    "polars": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}),
}


@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_data_give_the_same_fit_and_are_not_changed(name, change):
    data = UNTIDY[change](DATA)
    before = data.clone() if change == "polars" else data.copy()
    assert_same_fit(build(name, data).fit(), usual(name))
    assert data.equals(before)


def test_both_engines_and_awkward_names(name):
    data = DATA.rename(columns={"z": "âge <b>"})
    result = build(name, data, "g + `âge <b>`", engine="patsy").fit()
    assert result.llf == pytest.approx(usual(name).llf)
    assert "<b>" not in result.summary().as_html()


@pytest.mark.parametrize(
    ("change", "right", "message"),
    [
        (lambda d: d.assign(L=d.L - 1), "z", r"L is negative.* rows \(index"),
        (lambda d: d.assign(Y1=d.Y1.map(str).str.replace(".", ",")), "z", "decimal"),
        (lambda d: d.assign(L=d.L + 30), "z", "L is later than"),
        (lambda d: d.assign(k=3), "z + k", "k is constant"),
        (lambda d: d.assign(k=1 - d.z), "z + k", "z, k are collinear"),
        (lambda d: d.assign(k=d.index.map("p{}".format)), "k", "k has .* levels"),
    ],
)
def test_bad_data_are_named(name, change, right, message):
    with pytest.raises(scr.DataError, match=message):
        build(name, change(DATA), right)


def test_missing_values_are_counted_and_other_columns_stay_in_line(name):
    data, options = DATA.assign(g=DATA.g.mask(DATA.index < 7)), {"weights": "Y2"}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with expected_warnings():
        result, expected = (build(name, d, **options).fit(**errors) for d in (data, data[7:]))
    assert_same_fit(result, expected)
    assert "g in 7 rows" in text(result)
    with pytest.raises(scr.DataError, match="g is missing in 7 rows"):
        build(name, data, missing="raise")


def test_frequency_weights_are_repeated_rows(name):
    data = DATA.assign(n=1 + DATA.index % 3)
    with expected_warnings():
        result = build(name, data, freq_weights="n").fit()
        expected = build(name, data.loc[data.index.repeat(data.n)]).fit()
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.bsejhj, expected.bsejhj, rtol=1e-5)


def test_the_unit_of_time_and_a_covariate_s_origin_and_scale_change_no_test(name):
    data = DATA.assign(z=1e6 * (DATA.z + 50))
    data[[*TIMES, "seen"]] *= 3e7
    options = {"partition": 3e7 * np.array([0, 2, 4, 6, 9])} if name == "longitudinal" else {}
    tables = [
        fit.wald_test_terms().table for fit in (build(name, data, **options).fit(), usual(name))
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_a_level_without_events_is_a_boundary(name):
    data = DATA.assign(k=1 * ((DATA.d1 == 0) & (DATA.index % 2 == 0)))
    right = {"illness-death": "k", "multistate": "k", "dropout": "k | 1 | 1 | 1 | 1"}.get(
        name, "k | 1 | 1"
    )
    with pytest.warns(scr.BoundaryWarning, match="k is 1|binds"):
        result = build(name, data, right).fit()
    assert result.converged and result.at_boundary
    assert result.bse.drop(result.at_boundary, errors="ignore").notna().all()


def test_results_are_labelled_statsmodels_results(name):
    result = usual(name)
    assert isinstance(result.model, GenericLikelihoodModel) and isinstance(
        result, GenericLikelihoodModelResults
    )
    names, first = result.params.index, result.params.filter(like=".z").index[0]
    for labelled in (result.bse, result.pvalues, result.conf_int(), result.cov_params()):
        assert labelled.index.equals(names)
    assert result.aic == pytest.approx(2 * len(names) - 2 * result.llf)
    assert result.df_resid == result.nobs - len(names)
    assert result.t_test(f"{first} = 0").pvalue == pytest.approx(result.pvalues[first])
    assert len(result.t_test_pairwise(first.replace(".z", ".g")).result_frame) == 3
    assert result.compare_lr_test(build(name, right="g").fit()).df == names.str.endswith(".z").sum()
    lower, upper = result.profile_conf_int(first)
    assert lower < result.params[first] < upper
    for summary in (result.summary(), result.summary2()):
        assert first in str(summary) and "tabular" in summary.as_latex()
    assert build(name).fit(method="bfgs").llf == pytest.approx(result.llf)


def test_predictions_and_saving(name):
    result, file = usual(name), io.BytesIO()
    risks = result.get_prediction(DATA.head(2), [4], average=True).summary_frame()
    assert risks.predicted.sum() == pytest.approx(1) and (risks.ci_lower < risks.ci_upper).all()
    with pytest.raises(scr.DataError, match="'q'"):
        result.predict({"z": 0, "g": "q"}, [4])
    result.save(file, remove_data=True)
    loaded = scr.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(
        loaded.get_prediction(DATA.head(2), [4], average=True).summary_frame(), risks
    )
    pd.testing.assert_series_equal(loaded.bsejhj, result.bsejhj)
    assert loaded.model.endog is None and "Converged: yes" in text(loaded)


def test_a_fit_shows_progress_can_be_interrupted_and_owns_up_to_stopping_early(name, capsys):
    def interrupt(params):
        raise KeyboardInterrupt

    built = build(name)
    with pytest.raises(KeyboardInterrupt):
        built.fit(callback=interrupt)
    assert_same_fit(built.fit(progress=True), usual(name))
    assert "steps" in capsys.readouterr().err
    with pytest.warns(ConvergenceWarning):
        assert "NOT CONVERGED" in text(built.fit(maxiter=0))
