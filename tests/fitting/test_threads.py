"""Large data in chunks, on any number of threads."""

import io
import threading

import joblib
import numpy as np
import pytest
from helpers import (
    VISITS,
    assert_same_fit,
    at_visits,
    cohort,
    expected_warnings,
    fit,
    model,
    text,
    weibull_model,
)
from lee_design import lee_cohort

import semicompreg as sc
from semicompreg._util import _threads
from semicompreg.continuous import _chunks
from semicompreg.likelihood import _engine, _onsets


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(_engine, "BLOCK", 50)


@pytest.mark.parametrize("options", [{}, {"groups": "site", "frailty_at": "entry"}])
def test_the_result_is_the_same_for_any_number_of_threads(options, small_chunks):
    data, before = cohort(700).assign(site=lambda d: d.index % 70), threading.active_count()
    one, three = (model(data, **options).fit(n_jobs=n, cov_type="HC0") for n in (1, 3))
    np.testing.assert_array_equal(one.params, three.params)
    np.testing.assert_array_equal(one.bse, three.bse)
    assert threading.active_count() == before


def test_chunks_that_are_built_again_give_the_fit_in_one_piece(monkeypatch):
    data = at_visits(cohort(200, prevalent=True))
    with expected_warnings():
        expected = fit(data, "x | x | x + onset()", VISITS, clock="markov")
        monkeypatch.setattr(_engine, "BLOCK", 200)
        monkeypatch.setattr(_chunks, "_bytes_of_a_path", lambda setup: _chunks.KEPT / 1100)
        found = fit(data, "x | x | x + onset()", VISITS, clock="markov")
    assert {block._kept for _, block in found._fitter.problem.likelihood._blocks} == {True, False}
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.predict_frailty(), expected.predict_frailty(), rtol=1e-6)


def test_only_the_subjects_who_need_it_get_a_finer_rule(monkeypatch):
    data = at_visits(cohort(300), gap=3)
    expected = fit(data, "x", VISITS, clock="markov", frailty=None)
    monkeypatch.setattr(_onsets, "ORDER", 2)
    found = fit(data, "x", VISITS, clock="markov", frailty=None)
    assert found._fitter.level.max() > 0 and (found._fitter.level == 0).sum() > 20
    assert_same_fit(found, expected, 1e-4)


def test_the_last_step_of_a_large_fit_may_be_taken_on_trust():
    built = model(cohort(8000))
    quick, exact = built.fit(), built.fit(tol=1e-9)
    assert quick.mle_retvals["fcalls"] < exact.mle_retvals["fcalls"]
    np.testing.assert_array_less(np.abs(quick.params - exact.params), 1e-6 * exact.bse)
    np.testing.assert_allclose(quick.bse, exact.bse, rtol=5e-5)
    assert quick.test_frailty().statistic == pytest.approx(exact.test_frailty().statistic, abs=5e-3)


def test_the_fit_without_frailty_waits_until_a_test_needs_it():
    data = cohort(8000)
    found = fit(data)
    assert found._estimate.null_start is not None
    gain = found.llf - fit(data, frailty=None).llf
    for remove_data in (False, True):
        found.save(file := io.BytesIO(), remove_data)
        loaded = sc.load(io.BytesIO(file.getvalue()))
        assert loaded.test_frailty().statistic == pytest.approx(2 * gain, abs=1e-5)
    assert f"statistic {2 * gain:.2f}" in text(found)
    assert fit(cohort(8000, theta=0))._estimate.null_start is None


def test_a_parallel_loop_or_a_setting_limits_the_threads(monkeypatch):
    monkeypatch.setattr(_threads, "_cores", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    count = joblib.delayed(_threads.thread_count)
    assert _threads.thread_count() == 8
    assert joblib.Parallel(2, backend="threading")(count() for _ in range(2)) == [1, 1]
    with joblib.parallel_config(n_jobs=3):
        assert _threads.thread_count() == 3
        with _threads.limited_to(-2):
            assert _threads.thread_count() == 7
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert _threads.thread_count() == 2
    with pytest.raises(ValueError, match="n_jobs"):
        model(cohort(50)).fit(n_jobs=0)


@pytest.mark.parametrize("frailty", ["gamma", None])
def test_the_passes_that_a_subsample_spares_cost_no_accuracy(frailty):
    data = lee_cohort(130_000, 3)
    data["rare"] = np.random.default_rng(0).random(len(data)) < 0.01
    own = weibull_model("Surv3(L, Y1, d1, Y2, d2) ~ x + rare", data, frailty=frailty)
    quick = own.fit()
    full = own.fit(quick.params, tol=1e-10)
    assert ((quick.params - full.params) / full.bse).abs().max() < 1e-4
    np.testing.assert_allclose(quick.bse, full.bse, rtol=2e-4)
    assert quick.llf == pytest.approx(own.loglike(quick.params), abs=1e-5)
