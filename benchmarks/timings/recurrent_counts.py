"""The mean number of events and Ghosh and Lin's model beside mets, and the win ratio's cost."""

import argparse
import resource
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import has_r_package, machine, run_r, timed
from tests.agreement.recurrences import RESPONSE, recruit

TIMES = [1.0, 2.0, 4.0]


def cohort(n: int) -> pd.DataFrame:
    return recruit(np.random.default_rng(0), n)


def mean_events(rows: pd.DataFrame) -> np.ndarray:
    found = sc.mean_events(RESPONSE, rows, id="id", times=TIMES)
    return np.append(found.predicted.events, found.se.events)


def whole_curve(rows: pd.DataFrame) -> sc.ObservedCounts:
    return sc.mean_events(RESPONSE, rows, id="id")


def ghosh_lin(rows: pd.DataFrame) -> np.ndarray:
    fit = sc.GhoshLin.from_formula(f"{RESPONSE} ~ x + z", rows, id="id").fit()
    return np.append(fit.params, fit.bse)


def win_ratio(rows: pd.DataFrame) -> sc.WinRatio:
    return sc.win_ratio(f"{RESPONSE} ~ x", rows, id="id")


def time_win_ratio(n: int) -> None:
    """It runs first, so the peak of the process is its own."""
    rows = cohort(n)
    seconds, _ = timed(lambda: win_ratio(rows), 1, warm_up=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"win_ratio, {n:,} subjects: {seconds:.2f} s; the process peaked at {peak:.0f} MiB")


def time_beside_mets(job: Callable[[pd.DataFrame], np.ndarray], rows: pd.DataFrame) -> None:
    ours, numbers = timed(lambda: job(rows), 3)
    print(f"{job.__name__}, {rows.id.nunique():,} subjects in {len(rows):,} rows: {ours:.3f} s")
    if has_r_package("mets"):
        seconds, *theirs = run_r("timings/recurrent_counts.R", rows, job.__name__, *TIMES)
        estimates, errors = np.abs(theirs / numbers - 1).reshape(2, -1).max(axis=1)
        print(
            f"  mets: {seconds:.2f} s, or {seconds / ours:.1f} times as long. The estimates differ "
            f"by {estimates:.1g} of their size, and the errors by {errors:.1g}"
        )


def cpu_seconds(job: Callable[[pd.DataFrame], object], rows: pd.DataFrame) -> float:
    start = time.process_time()
    job(rows)
    return time.process_time() - start


def time_growth(n: int) -> None:
    small, large = cohort(n), cohort(10 * n)
    print(f"From {len(small):,} rows to {len(large):,}, in seconds of one processor:")
    for job in (mean_events, whole_curve, ghosh_lin, win_ratio):
        first = np.median([cpu_seconds(job, small) for _ in range(3)])
        second = cpu_seconds(job, large)
        print(f"  {job.__name__}: {first:.2f} s to {second:.2f} s, or {second / first:.0f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=40_000, help="2.5 times it for the win ratio")
    options = parser.parse_args()
    print(machine())
    time_win_ratio(5 * options.n // 2)
    rows = cohort(options.n)
    time_beside_mets(mean_events, rows)
    time_beside_mets(ghosh_lin, rows)
    time_growth(options.n)


if __name__ == "__main__":
    main()
