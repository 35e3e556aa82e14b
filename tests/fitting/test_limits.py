"""Requests past the stated limits are refused before they take much memory."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np, pandas as pd
from semicompreg import *

n = 200_000
t = np.random.default_rng(0).uniform(1, 9, n)
data = pd.DataFrame({"a": t, "b": t + 1, "d": 1, "id": range(n), "g": np.arange(n) % 900})
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + (500 << 20),) * 2)
y = "Surv3(a, d, b, d)"
few = data.head(2000).assign(e=lambda d: d.g % 3 > 0, a=lambda d: d.a.where(d.e, d.b))
weibull, cox = (
    IllnessDeath.from_formula("Surv3(a, e, b, d) ~ g", few, baseline=form, frailty=None).fit()
    for form in ("weibull", "cox")
)
for request in (
    lambda: IllnessDeath.from_formula(f"{y} ~ C(id)", data),
    lambda: IllnessDeath.from_formula(f"{y} ~ C(g) : C(id % 7)", data),
    lambda: IllnessDeath.from_formula(f"{y} ~ 1", data, baseline=BSpline(10**6)),
    lambda: AdditiveIllnessDeath.from_formula(f"{y} ~ 1", data, baseline=Piecewise(range(10**5))),
    lambda: MultiState.from_formula("Spell(a, b, g, id) ~ 1", data),
    lambda: LongitudinalBivariate.from_formula(f"{y} ~ 1", data, partition=range(10**6)),
    lambda: LongitudinalBivariate.from_formula(f"{y} ~ 1", data, partition=np.linspace(0, 5, 500)),
    lambda: MultiState.from_formula(
        "Spell(a, b, g % 30, id % 29) ~ 1", data.head(9000),
        baseline=Piecewise(np.arange(1, 20)), rounding="exact",
    ),
    lambda: IllnessDeath.from_formula(
        "Surv3Interval(0 * a, a, g % 3 > 0, b, g % 2) ~ 1", data, baseline={"h1": Piecewise(200)},
        interval_method="weighted",
    ),
    lambda: weibull.predict(few, np.linspace(0, 5, 10**6)),
    lambda: weibull.compare_scenarios({"g": 0}, {"g": 1}, times=range(10**9)),
    lambda: weibull.get_prediction(few, np.linspace(0, 5, 10**5)),
    lambda: weibull.survival_quantiles(few, np.linspace(0.1, 0.9, 10**6)),
    lambda: cox.predict({"g": 0}, np.linspace(0, 5, 10**4)),
):
    try:
        request()
    except ValueError as error:
        print(str(error)[:300])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.slow
def test_refusals_under_a_cap_on_memory():
    lines = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).splitlines()
    words = ["levels", "1,000", "200", "200", "50", "500", "50,000,000", "10,000", "nodes"]
    words += ["100,000", "100,000", "50,000,000", "200", "5,000"]
    assert [word in line for word, line in zip(words, lines, strict=True)] == [True] * len(words)
