"""What every model promises about its input and its results."""

import copy
import io
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import LY, TIMES, assert_same_fit, cohort, expected_warnings, text
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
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
    "multistate": (scr.MultiState, "Spell(L, Y1, 0, to)", FLAT),
    "longitudinal": (
        scr.LongitudinalBivariate,
        LY,
        {"partition": [0, 2, 4, 6, 9], "baseline": "constant", "rule": "nearest"},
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
    "arrow": lambda d: pa.table({name: d[name].tolist() for name in d}),
}


@pytest.mark.parametrize("change", UNTIDY)
def test_untidy_data_give_the_same_fit_and_are_not_changed(name, change):
    data = UNTIDY[change](DATA)
    before = copy.deepcopy(data)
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
        (lambda d: d.assign(L=d.L.mask(d.index == 3, np.inf)), "z", r"infinite in 1 row \(index 3"),
        (lambda d: d.assign(L=pd.Timestamp("2020-01-01")), "z", "L has dates"),
        (lambda d: d.assign(L=d.L + 30), "z", "L is later than"),
        (lambda d: d.assign(k=3), "z + k", "k is constant"),
        (lambda d: d.assign(k=1 - d.z), "z + k", "z, k are collinear"),
        (lambda d: d.assign(k=d.index.map("p{}".format)), "k", "k has .* levels"),
    ],
)
def test_bad_data_are_named(name, change, right, message):
    with pytest.raises(scr.DataError, match=message):
        build(name, change(DATA), right)


def changed(**values):
    """The data, with these values in the first row."""
    return DATA.assign(**{k: DATA[k].mask(DATA.index == 0, value) for k, value in values.items()})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(d2=DATA.d2 + 1), "write d2 == <the value"),
        (changed(Y1=99.0, seen=DATA.L[0], d1=1, lost=False), "Y1 is later than Y2"),
        (DATA.assign(d2=0), "has no events"),
    ],
)
def test_bad_events_are_named(name, data, message):
    if name == "multistate":  # states have no coding, and a spell has one end
        data, message = DATA.assign(to=0), "No spell ends in a move"
    with pytest.raises(scr.DataError, match=message):
        build(name, data)


def test_time_differences_are_days(name):
    data = DATA.assign(**{t: pd.to_timedelta(DATA[t], unit="D") for t in [*TIMES, "seen"]})
    result = build(name, data).fit()
    assert_same_fit(result, usual(name))
    assert "read as days" in text(result)


def test_an_event_at_entry_is_moved_once_or_refused(name):
    data = changed(L=0.5, seen=0.5, Y1=0.5, Y2=3.0, d1=1, to=1, lost=False)
    with pytest.warns(scr.TieWarning) as caught:
        result = build(name, data, tie_shift=0.01).fit()
    assert len(caught) == 1 and result.nobs == usual(name).nobs and "0.01" in text(result)
    with pytest.raises(scr.DataError, match="tie_shift=0 refuses"):
        build(name, data, tie_shift=0)


def test_no_time_at_risk_is_left_out_and_counted(name):
    result = build(
        name, changed(L=1.0, seen=1.0, Y1=1.0, Y2=1.0, d1=0, d2=0, to=0, lost=False)
    ).fit()
    assert_same_fit(result, build(name, DATA[1:]).fit())
    assert "Left out 1 row (index 0) with no time at risk" in text(result)


def test_blank_unknown_and_prevalent_illness(name):
    if name == "multistate":
        pytest.skip("a spell has no time of illness")
    assert_same_fit(build(name, DATA.assign(Y1=DATA.Y1.where(DATA.d1 == 1))).fit(), usual(name))
    if name != "dropout":  # where those whose status is unknown are the lost
        unknown = build(name, DATA.assign(Y1=DATA.seen)).fit()
        assert unknown.llf > usual(name).llf and "the likelihood allows for" in text(unknown)
    with pytest.warns(scr.DataWarning, match="prevalent") as caught:
        built = build(name, changed(L=2.0, seen=1.0, Y1=1.0, Y2=5.0, d1=1, lost=False))
    assert len(caught) == 1 and 0 in built.row_labels


def test_missing_values_are_counted_and_other_columns_stay_in_line(name):
    data, options = DATA.assign(g=DATA.g.mask(DATA.index < 7)), {"weights": "Y2"}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with expected_warnings():
        result, expected = (build(name, d, **options).fit(**errors) for d in (data, data[7:]))
    assert_same_fit(result, expected)
    assert "g in 7 rows" in text(result)
    with pytest.raises(scr.DataError, match="g is missing in 7 rows"):
        build(name, data, missing="raise")


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_frequency_weights_are_repeated_rows_in_any_order(name, seed):
    data = DATA.assign(n=np.random.default_rng(seed).integers(1, 4, len(DATA)))
    repeated = data.loc[data.index.repeat(data.n)].sample(frac=1, random_state=seed)
    with expected_warnings():
        result, expected = build(name, data, freq_weights="n").fit(), build(name, repeated).fit()
    assert_same_fit(result, expected)
    np.testing.assert_allclose(result.bsejhj, expected.bsejhj, rtol=1e-5)


@settings(max_examples=5)
@given(st.floats(-3, 7.5), st.floats(-6, 6), st.floats(-1000, 1000))
@example(log_unit=np.log10(3e7), log_scale=6, shift=50)
def test_units_and_a_covariate_s_origin_change_no_test(name, log_unit, log_scale, shift):
    unit, data = 10**log_unit, DATA.assign(z=10**log_scale * (DATA.z + shift))
    data[[*TIMES, "seen"]] *= unit
    options = {"partition": unit * np.array([0, 2, 4, 6, 9])} if name == "longitudinal" else {}
    tables = [
        fit.wald_test_terms().table for fit in (build(name, data, **options).fit(), usual(name))
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


def test_resampling_and_plots(name):
    result = usual(name)
    drawn = result.simulate(rng=1)
    assert len(drawn) >= result.nobs and drawn.equals(result.simulate(rng=1))
    assert result.bootstrap(3, rng=1).conf_int().index.equals(result.params.index)
    effects = {"additive": "excess_risks", "longitudinal": "odds_ratios"}.get(name, "hazard_ratios")
    table = getattr(result, effects)()
    assert len(table) == result.df_model and (table.ci_lower < table.iloc[:, 0]).all()
    axis = Figure().subplots()
    assert result.plot_forest(ax=axis) is axis.figure and len(axis.get_yticks()) == len(table)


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
    count = result.edf if name == "illness-death" else len(names)
    assert result.aic == pytest.approx(2 * count - 2 * result.llf)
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
        assert "NOT CONVERGED" in text(built.fit(usual(name).params + 0.3, maxiter=0))
