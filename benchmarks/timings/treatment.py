"""The doubly robust effect of a treatment beside riskRegression's, and its growth with the data.

All the times are the processor's, which other work on the machine hardly changes.
"""

import argparse
import time

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import has_r_package, machine, run_r

TIME = 180.5


def cohort(n: int) -> pd.DataFrame:
    """Subjects drawn from the MGUS cohort, with their ages and times moved apart."""
    rng = np.random.default_rng(0)
    mgus = sc.datasets.load_mgus2().sample(n, replace=True, random_state=0)
    columns = {
        "time": mgus.ptime + rng.uniform(-0.5, 0.5, n),
        "cause": np.where(mgus.pstat, 1, 2 * mgus.death),
        "male": 1 * (mgus.sex == "M"),
        "age": mgus.age + rng.normal(0, 3, n),
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def effect(data: pd.DataFrame, **options: str) -> sc.TreatmentEffect:
    formula = "Surv(time, cause) ~ age"
    return sc.treatment_effect(formula, data, treatment="male", times=TIME, event=1, **options)


def seconds_of(data: pd.DataFrame, **options: str) -> float:
    began = time.process_time()
    effect(data, **options)
    return time.process_time() - began


def beside_r(n: int) -> None:
    data = cohort(n)
    found = effect(data, censoring="marginal")
    ours = np.median([seconds_of(data, censoring="marginal") for _ in range(5)])
    print(f"{n:,} subjects: {ours:.3f} s")
    if not has_r_package("riskRegression"):
        return
    seconds, difference, error = run_r("timings/treatment.R", data, TIME)
    print(
        f"  riskRegression::ate: {seconds:.1f} s, or {seconds / ours:.0f} times as long; its "
        f"difference is {difference:.5f} ({error:.5f}), and ours {found.difference.item():.5f} "
        f"({found.difference_se.item():.5f})"
    )


def growth(sizes: list[int]) -> None:
    """With the default groups for censoring."""
    effect(cohort(1000))
    for n in sizes:
        seconds = seconds_of(cohort(n))
        print(f"{n:,} subjects: {seconds:.2f} s, or {1e6 * seconds / n:.1f} microseconds each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2800, help="for the comparison; 0 leaves it out")
    parser.add_argument("--sizes", type=int, nargs="*", default=[5000, 50_000, 500_000])
    options = parser.parse_args()
    print(machine())
    if options.n:
        beside_r(options.n)
    growth(options.sizes)


if __name__ == "__main__":
    main()
