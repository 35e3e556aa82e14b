"""The interval-censored fit of PAQUID beside the R package SmoothHazard.

The data are under the GPL and are not bundled. Give the path of SmoothHazard's Paq1000 as a CSV
file. Without R or that package, only our side runs.
"""

import argparse
from typing import Any

import pandas as pd

from benchmarks.common import has_r_package, machine, run_r, timed
from semicompreg import IllnessDeath

FORMULA = "Surv3Interval(e, l, r, dementia, t, death) ~ certif + gender"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="columns e, l, r, dementia, t, death, certif and gender")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    data = pd.read_csv(options.data)

    def job() -> tuple[Any, pd.Series]:
        fit = IllnessDeath.from_formula(
            FORMULA, data, baseline="weibull", clock="markov", frailty=None
        ).fit()
        return fit, fit.bse

    seconds, (fit, _) = timed(job, options.repeats)
    print(f"n = {len(data):,}; median of {options.repeats} runs; {machine()}")
    print(f"semicompreg   {seconds:.3f} s, log-likelihood {fit.llf:.4f}")
    if not has_r_package("SmoothHazard"):
        print("SmoothHazard is not installed in R, so there is no comparison.")
        return 0
    theirs, llf = run_r("timings/interval.R", data, options.repeats)
    print(f"SmoothHazard  {theirs:.3f} s, log-likelihood {llf:.4f}")
    print(f"{theirs / seconds:.1f} times as fast")
    return int(fit.llf < llf - 1e-3)


if __name__ == "__main__":
    raise SystemExit(main())
