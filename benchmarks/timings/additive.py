"""The additive model by Newton's method and by EM, beside a Weibull illness-death fit."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import WEIBULL_MODEL, machine, timed
from semicompreg import AdditiveIllnessDeath, BoundaryWarning, IllnessDeath
from tests.lee_design import FORMULA, lee_cohort


def additive_cohort(n: int, seed: int) -> pd.DataFrame:
    """Each hazard is 1 + x + u, with theta = 0.8, and about 15% are censored."""
    rng = np.random.default_rng(seed)
    x = rng.binomial(1, 0.5, n)
    hazard = 1 + x + rng.gamma(1 / 0.8, 0.8, n)
    onset, death, sojourn = rng.exponential(size=(3, n)) / hazard
    death = np.where(onset < death, onset + sojourn, death)
    end = np.minimum(death, rng.uniform(0, 3, n))
    columns = {"L": 0, "Y1": np.minimum(onset, end), "d1": onset < end, "Y2": end}
    return pd.DataFrame({**columns, "d2": death == end, "x": x})


def job(model: Any, data: pd.DataFrame, method: str = "newton", **options: Any) -> Any:
    fit = model.from_formula(FORMULA, data, **options).fit(method=method)
    return fit, fit.bse


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=33_117)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", BoundaryWarning)
    lee, data = lee_cohort(options.n, seed=1), additive_cohort(options.n, seed=1)
    weibull, _ = timed(partial(job, IllnessDeath, lee, **WEIBULL_MODEL), options.repeats)
    print(f"n = {options.n:,}; median of {options.repeats} runs; {machine()}")
    print(f"Weibull illness-death fit: {weibull:.2f} s")
    for label, cohort, method, mean in (
        ("Newton, mean fixed", data, "newton", 1.0),
        ("Newton, mean estimated", data, "newton", None),
        ("Newton, mean fixed, data of Lee et al.", lee, "newton", 1.0),
        ("Newton, mean estimated, data of Lee et al.", lee, "newton", None),
        ("EM, mean fixed", data, "em", 1.0),
    ):
        run = partial(job, AdditiveIllnessDeath, cohort, method, frailty_mean=mean)
        seconds, (fit, _) = timed(run, 1 if method == "em" else options.repeats)
        print(
            f"{label}: {seconds:.2f} s, {seconds / weibull:.1f} Weibull fits; log-likelihood "
            f"{fit.llf:.5f}, theta {fit.theta:.4f}"
        )
        if not fit.converged:
            return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
