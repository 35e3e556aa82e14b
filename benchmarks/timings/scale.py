"""How each model's time and memory grow over a tenfold range of subjects.

Each fit runs in a process of its own, from formula to standard errors. Memory is that process's
peak, which includes Python, the libraries and the data. Its growth leaves out the first two.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import semicompreg as scr
from benchmarks.common import machine
from benchmarks.timings.additive import additive_cohort
from benchmarks.timings.multistate import CUTS, insured
from tests.lee_design import lee_cohort

SURV3 = "Surv3(L, Y1, d1, Y2, d2)"
VISITS = "Surv3Interval(last_healthy, first_ill, d1, Y2, d2)"
#: The larger number of subjects, and the number of covariates.
CASES = {
    "Weibull": (1_000_000, 10),
    "default": (1_000_000, 10),
    "Cox": (1_000_000, 10),
    "B-spline": (300_000, 3),
    "visits": (500_000, 3),
    "drop-out": (100_000, 3),
    "additive": (300_000, 3),
    "multi-state": (300_000, 3),
    "longitudinal": (300_000, 3),
}


def prepare(name: str, n: int) -> tuple[Any, str, pd.DataFrame, dict[str, Any]]:
    if name == "additive":
        return scr.AdditiveIllnessDeath, SURV3, additive_cohort(n, 1), {"frailty_mean": 1}
    if name == "multi-state":
        options = {"id": "id", "baseline": scr.Piecewise(CUTS[:-2]), "clock": "markov"}
        return scr.MultiState, "Spell(start, stop, from_state, to_state)", insured(n, 1), options
    if name == "visits":
        weibull = {"log_kappa": -3, "log_alpha": 0.2}
        truth = {f"h{k}.{key}": value for k in (1, 2, 3) for key, value in weibull.items()}
        data = scr.simulate_illness_death(n, truth | {"log_theta": -0.7}, end=10, visits=2, rng=1)
        return scr.IllnessDeath, VISITS, data, {"baseline": "weibull", "clock": "markov"}
    if name == "drop-out":
        truth = {f"h{k}.log_rate": -2.5 for k in range(1, 6)} | {"log_theta": -0.7}
        options = {"baseline": "exponential", "frailty": "gamma"}
        data = scr.simulate_dropout(n, truth, end=10, visits=2, rng=1, **options)
        return (
            scr.DropoutIllnessDeath,
            VISITS,
            data,
            options | {"lost": "lost", "unseen_illness": False},
        )
    if name == "longitudinal":
        options = {"partition": 2.5 * np.arange(13), "baseline": scr.PSpline(6), "penalty": 1}
        return scr.LongitudinalBivariate, SURV3, lee_cohort(n, 1), options
    if name == "default":
        return scr.IllnessDeath, SURV3, lee_cohort(n, 1), {}
    baseline = {"Weibull": "weibull", "B-spline": scr.BSpline(1)}.get(name, "cox")
    return scr.IllnessDeath, SURV3, lee_cohort(n, 1), {"baseline": baseline, "clock": "semi-markov"}


def peak_memory() -> float:
    """In GiB."""
    unit = 30 if sys.platform == "darwin" else 20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**unit


def measure(name: str, n: int) -> None:
    warnings.simplefilter("ignore", scr.BoundaryWarning)
    libraries = peak_memory()
    model, response, data, options = prepare(name, n)
    rng, terms = np.random.default_rng(2), [f"z{j}" for j in range(CASES[name][1])]
    for term in terms:
        data[term] = rng.normal(size=len(data))
    start = time.perf_counter()
    fit = model.from_formula(f"{response} ~ {' + '.join(terms)}", data, **options).fit()
    if not (fit.converged and fit.bse.notna().any()):
        raise SystemExit(f"{name} did not converge.")
    print(time.perf_counter() - start, peak_memory(), peak_memory() - libraries)


def in_new_process(name: str, n: int) -> Any:
    """The median of three."""
    command = [sys.executable, "-m", "benchmarks.timings.scale", name, "--n", str(n)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(3)]
    return np.median(np.array(runs, dtype=float), axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--n", type=int, help="measure the one case at this size, in this process")
    options = parser.parse_args()
    if options.n:
        return measure(options.cases[0], options.n)
    print(f"Time, and peak memory; {machine()}")
    for name in options.cases:
        n = CASES[name][0]
        small, large = in_new_process(name, n // 10), in_new_process(name, n)
        seconds, _, memory = large / small
        print(
            f"{name}: {n:,} in {large[0]:.1f} s and {large[1]:.2f} GiB. Over a tenth as many: "
            f"{seconds:.1f} times the time and {memory:.1f} times the memory",
            flush=True,
        )


if __name__ == "__main__":
    main()
