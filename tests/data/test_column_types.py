"""Columns whose type could change their meaning: float32, long decimals and Dask's categories."""

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, Y, cohort, fit, model

import semicompreg as sc

PLAIN = {"frailty": None, "baseline": "exponential"}
DATA = cohort(300, late=False).assign(k=np.resize([0.3, 3.1, 7.1, 7.2, 9.9], 300))
SINGLE = DATA.astype({"k": "float32"})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "term",
    ["I(k >= 7.1)", "I(k > 0.3)", "I(k.isin([3.1, 9.9]))", "pd.cut(k, [0, 0.3, 10])", "C(k)"],
)
def test_single_precision_means_the_decimals_that_were_typed(term, engine):
    right = model(DATA, term, Y, engine=engine, **PLAIN)
    for dtype in ("float32", "Float32", "float32[pyarrow]"):
        found = model(DATA.astype({"k": dtype}), term, Y, engine=engine, **PLAIN)
        assert found.exog_names == right.exog_names
        np.testing.assert_array_equal(found.exog, right.exog)


@pytest.mark.parametrize("data", [SINGLE, SINGLE.astype({"k": float})], ids=["single", "widened"])
def test_a_cut_off_from_the_column_is_equal_to_its_own_value(data):
    for cut in (data.k.median(), float(data.k.median())):  # noqa: B007 (the formula reads it)
        assert model(data, "I(k > cut)", Y, **PLAIN).exog.sum() == (DATA.k > 7.1).sum()
    edges = data.k.quantile([0, 0.5, 1]).tolist()  # noqa: F841 (as above)
    built = model(data, "pd.cut(k, edges, include_lowest=True)", Y, **PLAIN)
    assert built.exog.sum() == (DATA.k > 7.1).sum()


@pytest.mark.parametrize("term", ["I(k >= 7.1)", "C(k)"])
def test_new_rows_may_have_either_precision(term):
    single, double = (fit(data, f"{term} | 1 | 1", Y, **PLAIN) for data in (SINGLE, DATA))
    right = double.predict({"k": 7.1}, 3).to_numpy()
    np.testing.assert_allclose(single.predict({"k": 7.1}, 3), right)
    np.testing.assert_allclose(double.predict(SINGLE.iloc[[2]], 3), right)


def test_single_precision_in_the_response_and_in_groups():
    formula = "Surv(Y2, k >= 7.1) ~ k"
    found, right = (sc.nelson_aalen(formula, data, times=3).predicted for data in (SINGLE, DATA))
    pd.testing.assert_frame_equal(found, right, check_exact=True)


@pytest.mark.parametrize("kind", ["DECIMAL(20, 0)", "HUGEINT"])
def test_long_identifiers_from_duckdb_stay_apart(kind):
    duckdb = pytest.importorskip("duckdb")
    data = DATA.assign(family=10**17 + DATA.index // 3, k=DATA.k.mask(DATA.index == 5))
    columns = f"Y1, d1, Y2, d2, k::DECIMAL(4, 1) AS k, family::{kind} AS family"
    found, right = (
        model(frame, "k", Y, **PLAIN).fit(cov_type="cluster", cov_kwds={"groups": "family"})
        for frame in (duckdb.from_df(data).select(columns), data)
    )
    assert (found.n_groups, found.nobs) == (100, 299)
    pd.testing.assert_series_equal(found.bse, right.bse)


@pytest.mark.parametrize("groups", [None, "family"], ids=["as they lie", "shuffled"])
@pytest.mark.parametrize("order", [None, [3, 1, 2]], ids=["sorted", "chosen"])
def test_categories_that_dask_does_not_know_are_ordered_as_in_memory(order, groups):
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(g=np.repeat([3, 2, 1], 100), family=DATA.index % 30)
    types = {"g": pd.CategoricalDtype(order) if order else "category"}
    lazy = dd.from_pandas(data, 3).astype(types)
    lazy["g"] = lazy.g.cat.as_unknown()
    found, right = (
        model(frame, "g | 1 | 1", Y, groups=groups, **PLAIN) for frame in (lazy, data.astype(types))
    )
    assert found.exog_names == right.exog_names


def test_values_in_place_of_a_name_are_refused_in_words():
    with pytest.raises(TypeError, match="name of a column is needed"):
        sc.spells_from_wide(DATA, {"ill": DATA.Y1, "dead": "Y2"}, {"ill": "d1", "dead": "d2"})
