"""The joint frailty model beside frailtypack, and its time and memory up to a million rows."""

import argparse
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import has_r_package, machine, run_r, timed

FORMULA = "Recurrent(start, stop, event, death) ~ x0 + x1 + x2 + x3"
TRUTH = {
    "event.log_kappa": -0.7,
    "event.log_alpha": -0.15,
    "event.x0": 0.4,
    "event.x1": -0.3,
    "death.log_kappa": -2.8,
    "death.log_alpha": 0.25,
    "death.x0": 0.3,
    "death.loading": 0.8,
    "log_theta": np.log(0.8),
}
WEIBULL = {"baseline": "weibull", "clock": "markov"}
MODELS = {
    "Weibull": WEIBULL,
    "Weibull, loading": WEIBULL | {"loadings": True},
    "default": {},
    "Cox, no frailty": {"baseline": "cox", "frailty": None},
}


def cohort(n: int) -> pd.DataFrame:
    def covariates(rng: np.random.Generator, size: int) -> pd.DataFrame:
        return pd.DataFrame(rng.integers(2, size=(size, 4))).add_prefix("x")

    def end(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.uniform(2, 6, size)

    return sc.simulate_recurrent(n, TRUTH, covariates, end=end, rng=0)


def fit(data: pd.DataFrame, model: str) -> sc.RecurrentEventsResults:
    return sc.RecurrentEvents.from_formula(FORMULA, data, id="id", **MODELS[model]).fit()


def beside_frailtypack(n: int) -> None:
    data = cohort(n)
    for model, loading in ("Weibull", "None"), ("Weibull, loading", "free"):
        ours, found = timed(partial(fit, data, model), 5)
        print(f"{model}, {n:,} subjects in {len(data):,} rows: {ours:.3f} s")
        if has_r_package("frailtypack"):
            theirs, theta = run_r("timings/recurrent.R", data, loading)
            print(
                f"  frailtypack: {theirs:.1f} s, or {theirs / ours:.0f} times as long; its theta "
                f"is {theta:.3f}, and ours {found.theta:.3f}"
            )


def growth(n: int) -> None:
    cohorts = cohort(n // 10), cohort(n)
    for model in MODELS:
        seconds, memory = [], []
        for data in cohorts:
            seconds.append(timed(partial(fit, data, model), 1, warm_up=False)[0])
            tracemalloc.start()
            fit(data, model)
            memory.append(tracemalloc.get_traced_memory()[1] / 2**30)
            tracemalloc.stop()
        print(
            f"{model}, {len(data):,} rows: {seconds[1]:.1f} s and {memory[1]:.2f} GiB, which are "
            f"{seconds[1] / seconds[0]:.1f} and {memory[1] / memory[0]:.1f} times those of a tenth"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2000)
    parser.add_argument("--largest", type=int, default=425_000, help="subjects; 0 skips the growth")
    options = parser.parse_args()
    print(machine())
    beside_frailtypack(options.n)
    if options.largest:
        growth(options.largest)


if __name__ == "__main__":
    main()
