"""The longitudinal bivariate model beside the R package LongitSemiComp.

The data follow the design of Lee et al., with twelve intervals and P-splines with a penalty of 1.
Without R or that package, only our side runs.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import has_r_package, machine, run_r, timed
from semicompreg import LongitudinalBivariate, PSpline
from tests.lee_design import lee_cohort


def job(data: pd.DataFrame, terms: str) -> tuple[Any, pd.Series]:
    fit = LongitudinalBivariate.from_formula(
        f"Surv3(L, Y1, d1, Y2, d2) ~ {terms} | ill * ({terms}) | {terms}",
        data,
        partition=2.5 * np.arange(13),
        baseline=PSpline(6),
        penalty=1.0,
    ).fit()
    return fit, fit.bse


def objective(fit: Any) -> float:
    splines = [fit.params.filter(like=f"{part}.spline") for part in ("p1", "p2", "local")]
    return fit.llf - sum((np.diff(spline, 2) ** 2).sum() for spline in splines)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    data = lee_cohort(options.n, seed=1)
    data["z"] = np.random.default_rng(2).normal(size=len(data))
    print(f"n = {len(data):,}; median of {options.repeats} runs; {machine()}")
    worse = False
    for terms in ("x", "x + z"):
        seconds, (fit, _) = timed(partial(job, data, terms), options.repeats)
        print(f"~ {terms}: {seconds:.3f} s, penalised log-likelihood {objective(fit):.4f}")
        if not has_r_package("LongitSemiComp"):
            print("  LongitSemiComp is not installed in R, so there is no comparison.")
            continue
        theirs, value = run_r(
            "timings/longitudinal.R", data, terms.replace(" ", ""), options.repeats
        )
        print(f"  LongitSemiComp: {theirs:.2f} s, {value:.4f}; {theirs / seconds:.1f} times ours")
        worse |= objective(fit) < value - 1e-3
    return int(worse)


if __name__ == "__main__":
    raise SystemExit(main())
