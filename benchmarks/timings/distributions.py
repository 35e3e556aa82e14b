"""CPU seconds of accelerated failure times for one event, beside survreg and flexsurv."""

import argparse

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import cpu_seconds, has_r_package, machine, run_r

FORMULA = "Surv(time, event) ~ x0 + x1 + x2 + x3 + x4"
PEERS = {"lognormal": "survival", "gengamma": "flexsurv"}


def cohort(n: int) -> pd.DataFrame:
    """Generalised gamma times with Q = 0.5, of which about 40% are censored."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    time = np.exp(1 + 0.4 * data.x0 - 0.3 * data.x1 + 0.8 * np.log(rng.gamma(4, 1 / 4, n)) / 0.5)
    end = rng.uniform(0, 8, n)
    return data.assign(time=np.minimum(time, end), event=1 * (time <= end))


def fit(data: pd.DataFrame, distribution: str) -> sc.MultiStateResults:
    return sc.MultiState.from_formula(FORMULA, data, baseline=distribution).fit()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=90_000)
    data = cohort(parser.parse_args().n)
    print(machine())
    for distribution, package in PEERS.items():
        ours, found = cpu_seconds(lambda name=distribution: fit(data, name), 5)
        print(f"{distribution}, {len(data):,} subjects: {ours:.3f} s")
        if has_r_package(package):
            theirs, llf = run_r("timings/distributions.R", data, distribution)
            print(
                f"  {package}: {theirs:.2f} s, or {theirs / ours:.1f} times as long; our "
                f"log-likelihood is higher by {found.llf - llf:.1g}"
            )


if __name__ == "__main__":
    main()
