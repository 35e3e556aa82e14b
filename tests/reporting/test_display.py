"""Labels, wide predictions, and how results display in a notebook."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SPELL,
    Y,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    weibull_model,
)

import semicompreg as scr
from semicompreg.reporting._labels import Labels

TAG = "<b>x</b>"


def test_labels_reach_the_summary_but_not_the_names(data):
    result = fit(data, "g + x", frailty=None)
    before = result.params.index, result.predict(data[:1], 2).columns
    assert result.set_labels({"ill": "MCI"}, "age, years", {"g": "Arm"}) is result
    result.set_labels(terms={"x": "BMI", ("g", "b"): "5FU"})
    text = str(result.summary())
    for words in ("h1: healthy to MCI", "age, years", "Arm: 5FU", "\nBMI ", "Arm = a", "since MCI"):
        assert words in text
    assert result.params.index.equals(before[0])
    assert result.predict(data[:1], 2).columns.equals(before[1])
    result.remove_data()
    assert str(pickle.loads(pickle.dumps(result)).summary()) == text


def test_a_models_labels_serve_its_fits_and_a_fits_are_its_own(data):
    model = constant_rates(f"{SPELL} ~ x", as_spells(data), id="id")
    first = model.fit()
    assert model.set_labels({"ill": "MCI"}) is model
    second = model.fit().set_labels({"dead": "RIP"})
    assert "From MCI to dead" in str(first.summary())
    assert "From MCI to RIP" in str(second.summary())
    assert "From MCI to dead" in str(pickle.loads(pickle.dumps(model)).fit().summary())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"states": {"il": "MCI"}}, ValueError, "Did you mean 'ill'"),
        ({"terms": {"X": "BMI"}}, ValueError, "Did you mean 'x'"),
        ({"terms": ["x"]}, TypeError, "dict"),
        ({"time": 1}, TypeError, "text"),
    ],
)
def test_wrong_labels_are_refused_and_change_nothing(plain, options, error, message):
    before = str(plain.effects_table())
    with pytest.raises(error, match=message):
        plain.set_labels(**options)
    assert str(plain.effects_table()) == before


@pytest.mark.parametrize(
    ("time", "unit"),
    [
        ("age, years", "years"),
        ("Days since surgery", "days"),
        ("100 days", None),
        ("hundreds of days", None),
        ("years and months", None),
        ("age", None),
    ],
)
def test_a_unit_is_taken_only_from_a_label_that_leaves_no_doubt(time, unit):
    assert Labels(time=time).unit == unit


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([9, 2, 9, 0], name="id"),
        pd.MultiIndex.from_arrays([list("baba"), [2, 1, 0, 5]], names=["site", "id"]),
    ],
)
def test_wide_predictions_keep_the_callers_order(plain, data, index):
    rows, times = data[:4].set_axis(index), [5, 1, 3]
    wide = plain.predict(rows, times, wide=True)
    pd.testing.assert_index_equal(wide.index, index)
    assert wide["ill"].columns.tolist() == times
    for j in range(4):
        np.testing.assert_allclose(
            wide["ill"].iloc[j], plain.predict(rows.iloc[[j]], times).ill, 1e-6
        )
    with pytest.raises(ValueError, match="average"):
        plain.predict(rows, times, wide=True, average=True)


def test_results_display_as_tables_with_their_labels_escaped():
    data = cohort(200, late=False).assign(g=lambda d: np.where(d.z, TAG, "0"))
    model = weibull_model(f"{Y} ~ g", data, frailty=None)
    result = model.fit()
    discrete = scr.LongitudinalBivariate.from_formula(f"{Y} ~ g | 1 | 1", data, partition=[0, 3, 6])
    with expected_warnings():
        results = [
            result,
            result.aalen_johansen([1], by="g"),
            result.bootstrap(2, rng=0),
            result.test_proportional_hazards(),
            result.check(),
            discrete.fit().sensitivity(rules=["conservative"]),
            scr.run_study(lambda rng: None, {TAG: lambda _: result}, {"h1.log_alpha": 0}, 2, rng=0),
        ]
    for own in results:
        page = own._repr_html_()
        assert "<table" in page and TAG not in page
    assert all("&lt;b&gt;x" in results[j]._repr_html_() for j in (0, 1, 2, 5, 6))
    test = result.compare_lr_test(fit(data, "1", Y, frailty=None))
    assert f"{test.statistic:.4g}" in test._repr_html_()
