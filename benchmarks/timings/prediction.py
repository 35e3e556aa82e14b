"""State probabilities of distinct rows at 50 times, against the time of one Weibull fit."""

import argparse
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import WEIBULL_MODEL, machine, timed
from semicompreg import IllnessDeath
from tests.lee_design import FORMULA, lee_cohort


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    cohort, times = lee_cohort(33_117, seed=1), np.linspace(0.6, 30, 50)
    unit, _ = timed(
        lambda: IllnessDeath.from_formula(FORMULA, cohort, **WEIBULL_MODEL).fit().bse,
        options.repeats,
    )
    rng = np.random.default_rng(2)
    cohort["score"] = rng.normal(size=len(cohort)) + 0.5 * cohort.d1
    cases = {
        "Weibull, gamma": ({}, options.rows),
        "Weibull, gamma, 5 times the rows": ({}, 5 * options.rows),
        "Weibull, log-normal": ({"frailty": "lognormal"}, options.rows),
        "B-spline, gamma": ({"baseline": "bspline"}, options.rows),
    }
    table = {}
    for name, (settings, size) in cases.items():
        fit = IllnessDeath.from_formula(
            f"{FORMULA} + score", cohort, **WEIBULL_MODEL | settings
        ).fit()
        rows = pd.DataFrame({"x": rng.binomial(1, 0.5, size), "score": rng.normal(size=size)})
        seconds, frame = timed(partial(fit.predict, rows, times), options.repeats)
        tracemalloc.start()
        fit.predict(rows, times)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        result = frame.memory_usage().sum()
        table[name] = {
            "seconds": seconds,
            "fits": seconds / unit,
            "result MB": result / 1e6,
            "other MB": (peak - result) / 1e6,
        }
    print(f"{options.rows:,} rows; one fit at n = 33,117 takes {unit:.3f} s; {machine()}")
    print(pd.DataFrame(table).T.round(2).to_string())


if __name__ == "__main__":
    main()
