"""IllnessDeath beside the R package SemiCompRisksFreq, from formula to standard errors.

Without R or that package, only our side runs. The exit status is 1 if the peer reaches a higher
likelihood.
"""

import argparse
import math
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.common import has_r_package, machine, run_r, timed
from semicompreg import BSpline, IllnessDeath
from tests.lee_design import FORMULA, lee_cohort


def fit(cohort: pd.DataFrame, baseline: Any) -> tuple[Any, pd.Series]:
    results = IllnessDeath.from_formula(
        FORMULA, cohort, baseline=baseline, clock="semi-markov"
    ).fit()
    return results, results.bse


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=33_117)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["weibull", "bspline"])
    options = parser.parse_args()
    cohort, peer = lee_cohort(options.n, options.seed), has_r_package("SemiCompRisksFreq")
    rows, behind = {}, False
    for name, baseline in {"weibull": "weibull", "bspline": BSpline(1, bounds=(0, 30))}.items():
        if options.only not in (None, name):
            continue
        seconds, (results, bse) = timed(partial(fit, cohort, baseline), options.repeats)
        rows[name] = row = {"seconds": seconds, "llf": results.llf, "se h1.x": bse["h1.x"]}
        if peer:
            splines = results.model.baselines.values() if name == "bspline" else []
            knots = [",".join(map(str, (0, *spline.knots, 30))) for spline in splines]
            theirs = run_r("timings/illness_death.R", cohort, options.repeats, name, *knots)
            row |= {f"peer {key}": value for key, value in zip(list(row), theirs, strict=True)}
            row["times as fast"] = row["peer seconds"] / seconds
            if math.isnan(row["peer se h1.x"]):
                print(f"The peer's {name} fit diverged, so its time is not that of a whole fit.")
                row["peer llf"] = math.nan
            behind |= not results.converged or results.llf < row["peer llf"] - 1e-4
    if options.only is None:
        seconds, _ = timed(
            lambda: IllnessDeath.from_formula(FORMULA, cohort).fit().bse, options.repeats
        )
        print(f"The default fit takes {seconds:.3f} s.")
        if peer:
            ratios = {name: round(row["peer seconds"] / seconds, 1) for name, row in rows.items()}
            print(f"The peer's times, as multiples of that: {ratios}")
    print(f"n = {len(cohort):,}; median of {options.repeats} runs; {machine()}")
    print(pd.DataFrame(rows).to_string(float_format="{:.4f}".format))
    if not peer:
        print("SemiCompRisksFreq is not installed in R, so there is no comparison.")
    else:
        print("Our likelihood is", "BELOW" if behind else "at least", "the peer's.")
    return int(behind)


if __name__ == "__main__":
    raise SystemExit(main())
