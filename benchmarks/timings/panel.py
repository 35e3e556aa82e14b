"""States seen at visits: the heart transplant data of msm beside msm, and growth with the cohort.

Give the path of cav.csv, which is the data set cav of that R package.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import has_r_package, machine, run_r, timed

MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
RATES = [0.13, 0.04, 0.23, 0.34, 0.04, 0.13, 0.31]


def fit(data: pd.DataFrame, right: str, **options: object) -> sc.MultiStateResults:
    options = {"baseline": "exponential", "clock": "markov"} | options
    options |= {"id": "PTNUM", "transitions": MOVES, "exact": [4]}
    return sc.MultiState.from_formula(f"Panel(years, state) ~ {right}", data, **options).fit()


def cohort(n: int) -> pd.DataFrame:
    """Six visits at uneven times in ten years, at about the rates of cav."""
    truth = {f"{a}_to_{b}.log_rate": np.log(r) for (a, b), r in zip(MOVES, RATES, strict=True)}
    data = sc.simulate_multistate(
        n,
        truth | {"1_to_2.x": 0.3},
        MOVES,
        lambda rng, size: {"x": rng.normal(size=size)},
        follow_up=10,
        visits=lambda rng, size: rng.uniform(0, 10, (size, 4)),
        exact=[4],
        rng=1,
    )
    return data.rename(columns={"id": "PTNUM", "time": "years"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cav")
    parser.add_argument("--sizes", type=int, nargs="*", default=[1000, 10_000, 100_000])
    options = parser.parse_args()
    print(machine())
    data = pd.read_csv(options.cav)
    for right in ("1", "dage"):
        seconds, found = timed(partial(fit, data, right), 9)
        print(f"~ {right}: {seconds:.3f} s, log-likelihood {found.llf:.4f}")
        if has_r_package("msm"):
            theirs, llf = run_r("timings/panel.R", data, right)
            print(f"  msm: {theirs:.2f} s, {theirs / seconds:.1f} times ours; {llf:.4f}")
    for harder in ({"baseline": "gompertz"}, {"frailty": "gamma"}):
        print(f"{harder}: {timed(partial(fit, data, '1', **harder), 1)[0]:.2f} s")
    for n in options.sizes:
        data = cohort(n)
        seconds = timed(partial(fit, data, "x"), 1)[0]
        print(f"{n:,} subjects, {len(data):,} rows: {seconds:.2f} s")


if __name__ == "__main__":
    main()
