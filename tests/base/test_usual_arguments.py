"""Pooled, regularised, Bayesian and bootstrap results take the arguments of a usual fit."""

import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, model
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import ValueWarning

import semicompreg as scr
from semicompreg.sklearn import IllnessDeathEstimator

PLAIN = {"frailty": None, "baseline": "exponential"}
ROW = {"x": 0.5, "g": "b"}
USUAL = [scr.IllnessDeathResults, scr.MultiStateResults, scr.LongitudinalBivariateResults]
DERIVED = [scr.PooledResults, scr.RegularizedResults, scr.PosteriorResults]
SHARED_METHODS = [
    (derived, usual, name)
    for derived in DERIVED
    for usual in USUAL
    for name, _ in inspect.getmembers(derived, inspect.isroutine)
    if not name.startswith("_") and hasattr(usual, name)
]


def arguments(method):
    """The positional arguments in order and the keywords as a set, each with its default."""
    parameters = inspect.signature(method).parameters.values()
    positional = [(p.name, p.default) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    others = {(p.name, p.kind, p.default) for p in parameters if p.kind > p.POSITIONAL_OR_KEYWORD}
    return positional, others


def test_every_shared_method_has_the_usual_signature():
    assert len(SHARED_METHODS) > 100
    for derived, usual, name in SHARED_METHODS:
        positional, keywords = arguments(getattr(derived, name))
        usual_positional, usual_keywords = arguments(getattr(usual, name))
        assert positional == usual_positional, (derived, name)
        assert keywords >= usual_keywords, (derived, name)


@pytest.fixture(scope="module")
def usual():
    return model(cohort(300), "x + g", **PLAIN).fit()


@pytest.fixture(scope="module")
def pooled(usual):
    return scr.pool([usual] * 3)


@pytest.fixture(scope="module", params=["pooled", "regularised", "Bayesian"])
def derived(request, usual, pooled):
    """Each has the estimates of the usual fit."""
    if request.param == "regularised":
        return usual.model.fit_regularized(0.0)
    if request.param == "Bayesian":
        return usual.model.fit_map(dict.fromkeys(usual.params.index))
    return pooled


def test_predictions_by_position(usual, derived):
    request = ROW, [4, 6], "survival", 2, "ill"
    expected = usual.predict(*request, onset=1)
    pd.testing.assert_frame_equal(derived.predict(*request, onset=1), expected, atol=1e-4)
    if hasattr(derived, "get_prediction"):
        found = derived.get_prediction(*request, onset=1)
        np.testing.assert_allclose(found.se, usual.get_prediction(*request, onset=1).se, atol=1e-4)


def test_summaries_by_position(usual, derived):
    names = [f"name{j}" for j in range(len(usual.params))]
    shown = str(derived.summary("Relapse", names))
    assert ": Relapse" in shown and "name1" in shown
    assert "My table" in str(derived.summary(None, None, "My table", 0.1))
    with pytest.raises(ValueError, match="xname must have 12 names"):
        derived.summary(xname=["one"])


def test_intervals_and_covariances_of_chosen_parameters(usual, pooled):
    chosen = ["h2.x", "h1.x"]
    for found in (pooled, usual.model.fit_map(dict.fromkeys(usual.params.index))):
        expected = usual.conf_int(0.1, chosen)
        pd.testing.assert_frame_equal(found.conf_int(0.1, chosen), expected, atol=2e-3)
        expected = usual.cov_params(column=chosen, scale=2)
        pd.testing.assert_frame_equal(found.cov_params(column=chosen, scale=2), expected, atol=1e-6)


def test_the_bootstrap_by_position(usual):
    replicates = usual.bootstrap(3, rng=1)
    found = replicates.predict(ROW, 4, "survival", 2).predicted
    assert found.iloc[0] == usual.predict(ROW, 4, "survival", 2).iloc[0, 0]
    assert replicates.conf_int(0.1, "h1.x").index.tolist() == ["h1.x"]


def test_pooled_tests_of_equal_imputations_are_the_usual_ones(usual, pooled):
    both = "h1.x = 0, h2.x = 0"
    expected = usual.wald_test(both).statistic
    assert pooled.wald_test(both, scalar=True).statistic == pytest.approx(expected / 2)
    assert pooled.wald_test(both, use_f=False).statistic == pytest.approx(expected)
    assert pooled.t_test("h1.x", use_t=False).pvalue == pytest.approx(usual.pvalues["h1.x"])
    extra = pooled.wald_test_terms(extra_constraints=[("both", both)]).table.statistic
    assert extra["both"] == pytest.approx(expected / 2)
    pairs = [fit.t_test_pairwise("h1.g").result_frame.iloc[:, :3] for fit in (usual, pooled)]
    np.testing.assert_allclose(*pairs)


def test_statsmodels_sets_a_pooled_fit_beside_a_usual_one(usual, pooled):
    assert summary_col([usual, pooled]).tables[0].loc["h1.x"].tolist() == 2 * [
        f"{usual.params['h1.x']:.4f}"
    ]


def test_the_estimator_predicts_with_a_penalty():
    data = cohort(300, late=False)
    estimator = IllnessDeathEstimator(5, start=1, alpha=0.01, **PLAIN)
    risks = estimator.fit(data[["x", "z"]], data[["Y1", "d1", "Y2", "d2"]]).predict(
        data[["x", "z"]]
    )
    direct = model(data, **PLAIN).fit_regularized(0.01)
    expected = direct.predict(data, 5, which="cumulative_incidence", start=1).illness
    np.testing.assert_allclose(risks, expected, rtol=1e-6)


def test_what_depends_on_the_scale_of_sampling_weights_is_not_given():
    weighted = model(cohort(200), weights=np.full(200, 100.0), **PLAIN).fit()
    for criterion in ("aic", "bic"):
        with pytest.warns(ValueWarning, match="depend on their scale"):
            assert np.isnan(getattr(weighted, criterion))
    with pytest.raises(ValueError, match="bsejhj"):
        weighted.bsejac  # noqa: B018
