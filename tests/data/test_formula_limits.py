"""Terms and grids of times that are too large are refused before they take any memory."""

import subprocess
import sys

import pytest
from helpers import ENGINES, cohort, model

SCRIPT = """
import resource
import numpy as np, pandas as pd, patsy
import semicompreg as sc

rng, size, many = np.random.default_rng(0), 50_000, 100_000
t = rng.uniform(1, 9, size)
data = pd.DataFrame({"t": t, "u": t + 1, "d": 1, "x": rng.random(size), "w": rng.random(size)})
data["g"] = np.arange(size) % 50
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + (200 << 20),) * 2)


def refused(limit, call, *arguments, **options):
    try:
        call(*arguments, **options)
    except ValueError as error:
        assert limit in str(error), error
    else:
        raise AssertionError(f"{arguments[0]} was not refused")


both = {
    "bs(x, df=100000)": "1,000",
    "bs(x, many)": "1,000",
    "patsy.bs(x, df=1e5)": "1,000",
    "bs(x, knots=np.linspace(0.1, 0.9, many))": "1,000",
    "bs(x, degree=900)": "limit of 20",
    "cr(x, df=many)": "1,000",
    "center(cc(x, df=many))": "1,000",
    "bs(x, df=900):bs(w, df=900)": "1,000",
    "bs(x, df=900) + bs(w, df=900)": "1,000",
    "s(x, df=many)": "50",
    "tv(x, knots=10**10)": "50",
    "tv(x, cuts=range(1, 10**10))": "50",
}
only = {
    "formulaic": ["poly(x, many)", "poly(x, degree=many, raw=True)", "hashed(g, levels=10**10)"],
    "patsy": ["te(cr(x, df=300), cr(w, df=300))"],
}
response = "Surv3(t, d, u, d)"
for engine, terms in only.items():
    for term, limit in (both | dict.fromkeys(terms, "1,000")).items():
        refused(limit, sc.IllnessDeath.from_formula, f"{response} ~ {term}", data, engine=engine)

refused("1,000", sc.logrank_test, f"{response} ~ bs(x, df=many)", data)
for estimate in (sc.aalen_johansen, sc.nelson_aalen, sc.smoothed_hazards, sc.compare_groups):
    for times in (np.linspace(0, 9, 10**6), range(10**10), np.linspace(0, 9, 5000)):
        refused("100,000", estimate, f"{response} ~ g", data, times=times)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.slow
def test_refusals_under_a_cap_on_memory():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("engine", ENGINES)
def test_sizes_may_come_from_the_data(engine):
    term = "bs(x, knots=np.quantile(x, [0.3, 0.7]), degree=z.nunique())"
    assert model(cohort(), term, engine=engine).exog.shape[1] == 4
