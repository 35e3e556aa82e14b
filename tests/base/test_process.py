"""A fit leaves the process as it found it."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from helpers import Y, cohort, fit, model

import semicompreg as scr

SCRIPT = """
import multiprocessing, threading, warnings, numpy as np, semicompreg as scr
def state():
    return list(warnings.filters), threading.active_count(), np.random.get_state()[1].sum()
data = scr.datasets.load_colon()
before = state()
model = scr.IllnessDeath.from_formula("Surv3(rtime, recur, dtime, death) ~ sex", data, frailty=None)
model.fit(method="basinhopping", niter=2)
fit = model.fit(progress=True)
fit.summary(), fit.bootstrap(2, rng=1, progress=True).predict({"sex": 1}, 365)
assert state() == before
multiprocessing.set_start_method("spawn")
"""


@pytest.mark.slow
def test_the_start_method_threads_filters_and_random_state():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, capture_output=True)


def test_work_in_threads_leaves_no_trace():
    def state():
        return list(warnings.filters), [
            own["num_threads"] for own in threadpoolctl.threadpool_info()
        ]

    def analyse(data):
        return fit(data, "1", Y, frailty=None)

    # pandas' query, which cohort calls, changes the filters for a while.
    built, small = model(cohort(200), frailty=None), cohort(100)
    with threadpoolctl.threadpool_limits(2):
        before = state()
        with joblib.parallel_config(backend="threading"):
            scr.run_study(lambda rng: small, analyse, {"h1.log_alpha": 0.3}, 24, n_jobs=4)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: built.fit().predict(times=[2], average=True), range(12)))
        assert state() == before


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "sequential"])
@pytest.mark.slow
def test_replicates_run_under_each_backend(plain, backend):
    def both():
        study = scr.run_study(
            lambda rng: cohort(100, rng),
            lambda d: fit(d, "1", frailty=None),
            {"h1.log_alpha": 0},
            3,
            rng=1,
            n_jobs=n_jobs,
        )
        return plain.bootstrap(5, rng=1, n_jobs=n_jobs).draws, study.table

    n_jobs = 1
    expected = both()
    n_jobs = 2
    with joblib.parallel_config(backend=backend):
        for found, own in zip(both(), expected, strict=True):
            pd.testing.assert_frame_equal(found, own)
    assert np.isfinite(expected[0]).all(axis=None)
