"""CPU seconds of Fine-Gray beside comprisk and mets, and of pseudo-values beside survival."""

import argparse
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import cpu_seconds, has_r_package, machine, run_r

TERMS = [f"x{j}" for j in range(5)]
TIMES = [1.0, 2.0, 3.0]


def cohort(n: int) -> pd.DataFrame:
    """Two competing causes, five covariates, and censoring that is alike for everyone."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, len(TERMS))), columns=TERMS)
    rates = [
        np.full(n, 0.15),
        0.2 * np.exp(0.4 * data.x0 - 0.3 * data.x1),
        0.2 * np.exp(data.x2 / 3),
    ]
    times = rng.exponential(1 / np.array(rates))
    return data.assign(time=times.min(axis=0), cause=times.argmin(axis=0))


def fine_gray(data: pd.DataFrame) -> sc.FineGrayResults:
    formula = f"Surv(time, cause) ~ {' + '.join(TERMS)}"
    return sc.FineGray.from_formula(formula, data, event=1, censored=0).fit()


def pseudo_values(data: pd.DataFrame) -> pd.DataFrame:
    return sc.pseudo_values("Surv(time, cause)", data, times=TIMES, event=1, censored=0)


def report(peer: str, seconds: float, ours: float, gap: float, what: str) -> None:
    print(f"  {peer}: {seconds:.2f} s, or {seconds / ours:.1f} times as long; {what} {gap:.1g}")


def time_fine_gray(n: int) -> None:
    data = cohort(n)
    ours, fit = cpu_seconds(lambda: fine_gray(data), 5)
    larger = cohort(10 * n)
    growth = cpu_seconds(lambda: fine_gray(larger), 1, warm_up=False)[0] / ours
    print(f"Fine-Gray, {n:,} subjects: {ours:.3f} s, and {growth:.0f} times that for ten times n")

    def gap(numbers: np.ndarray) -> float:
        return np.abs(np.reshape(numbers, (2, -1)) - [fit.params, fit.bse]).max()

    what = "estimates and errors differ by"
    if find_spec("comprisk"):
        peer = import_module("comprisk").FineGrayRegression(robust_se=True)
        matrix, time, cause = data[TERMS].to_numpy(), data.time.to_numpy(), data.cause.to_numpy()
        seconds, _ = cpu_seconds(lambda: peer.fit(matrix, time=time, event=cause), 5)
        report("comprisk", seconds, ours, gap(np.append(peer.coef_, peer.se_)), what)
    if has_r_package("mets"):
        seconds, *numbers = run_r("timings/direct.R", data, "fine-gray")
        report("mets", seconds, ours, gap(np.array(numbers)), what)


def time_pseudo_values(n: int) -> None:
    data = cohort(n)
    ours, values = cpu_seconds(lambda: pseudo_values(data), 5)
    print(f"Pseudo-values, {n:,} subjects: {ours:.3f} s")
    if has_r_package("survival"):
        seconds, *numbers = run_r("timings/direct.R", data, "pseudo", *TIMES)
        gap = np.abs(np.reshape(numbers, (len(TIMES), -1)).T - values.to_numpy()).max()
        report("survival::pseudo", seconds, ours, gap, "its infinitesimal values differ by")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=200_000, help="a tenth of it for pseudo-values")
    options = parser.parse_args()
    print(machine())
    time_fine_gray(options.n)
    time_pseudo_values(options.n // 10)


if __name__ == "__main__":
    main()
