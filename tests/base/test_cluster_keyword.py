"""``cluster=`` means the same as statsmodels' spelling, wherever options reach ``fit``."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, cohort

import semicompreg as scr

PLAIN = {"frailty": None, "baseline": "exponential", "clock": "markov"}
FORMULA = f"{Y} ~ x"
SHORT = {"cluster": "site"}
LONG = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.fixture(scope="module")
def data():
    people = cohort(late=False)
    return people.assign(site=np.arange(len(people)) % 20)


@pytest.fixture(scope="module")
def model(data):
    return scr.IllnessDeath.from_formula(FORMULA, data, **PLAIN)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.tidy(), second.tidy(), check_exact=True)


def test_a_name_or_values_give_the_clustered_fit(model, data):
    expected = model.fit(**LONG)
    assert expected.n_groups == 20
    assert_same(model.fit(**SHORT), expected)
    assert_same(model.fit(cluster=data.site.to_numpy(), cov_type="cluster"), expected)


def test_the_correction_can_be_left_out(model):
    assert_same(
        model.fit(**SHORT, cov_kwds={"use_correction": False}),
        model.fit(cov_type="cluster", cov_kwds={"groups": "site", "use_correction": False}),
    )


def test_contradictions_are_refused_by_name(model):
    with pytest.raises(ValueError, match="cluster= and cov_kwds="):
        model.fit(**SHORT, **LONG)
    with pytest.raises(ValueError, match=r"cluster= .* cov_type='HC0'"):
        model.fit(**SHORT, cov_type="HC0")
    with pytest.raises(ValueError, match="cluster= and groups="):
        model.fit_regularized(criterion="cv", cluster="site", groups="site")


def test_constraints(model):
    assert_same(
        model.fit_constrained(shared="x", **SHORT), model.fit_constrained(shared="x", **LONG)
    )


def test_the_search_for_splines(model):
    assert_same(model.search_splines(1, 1, **SHORT).fit, model.search_splines(1, 1, **LONG).fit)


def test_the_folds_of_a_regularised_fit(model):
    options = {"alpha": [0.01, 0.001], "criterion": "cv", "folds": 2, "rng": 0}
    path = model.fit_regularized(cluster="site", **options).path
    pd.testing.assert_frame_equal(path, model.fit_regularized(groups="site", **options).path)
    assert not path.equals(model.fit_regularized(**options).path)


def test_a_clusters_covariate_is_imputed_once_for_it(data):
    gappy = data.assign(x=np.sin(data.site).where(data.site != 3))
    short, long = (
        scr.fit_imputed(
            scr.IllnessDeath, FORMULA, gappy, 2, rng=0, iterations=3, fit_options=options, **PLAIN
        )
        for options in (SHORT, LONG)
    )
    assert_same(short, long)
    assert (short.imputed["x"].nunique() == 1).all()


def test_the_longitudinal_model(data):
    model = scr.LongitudinalBivariate.from_formula(f"{FORMULA} | x | 1", data, partition=[0, 3, 6])
    assert_same(model.fit(**SHORT), model.fit(**LONG))


def test_a_dask_frame(data):
    frames = pytest.importorskip("dask.dataframe")
    model = scr.IllnessDeath.from_formula(FORMULA, frames.from_pandas(data, 2), **PLAIN)
    assert_same(model.fit(**SHORT), model.fit(**LONG))
