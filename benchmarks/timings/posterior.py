"""The sampler's speed, beside the R package SemiCompRisks.

Each has one process, and the warm-up is counted. ArviZ judges both sets of draws.
"""

import argparse
import tempfile
import time
from pathlib import Path

import arviz
import pandas as pd

import semicompreg as sc
from benchmarks.common import WEIBULL_MODEL, has_r_package, machine, run_r


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=500_000, help="of SemiCompRisks")
    options = parser.parse_args()
    print(machine())
    colon = sc.datasets.load_colon()
    tied = (colon.recur == 1) & (colon.rtime == colon.dtime)
    columns = {"Y1": (colon.rtime - 0.5 * tied) / 365.25, "Y2": colon.dtime / 365.25}
    columns |= {"d1": colon.recur, "d2": colon.death, "node4": colon.node4}
    data = pd.DataFrame(columns | {"lev5fu": 1 * (colon.rx == "Lev+5FU")})
    began = time.perf_counter()
    model = sc.IllnessDeath.from_formula(
        "Surv3(Y1, d1, Y2, d2) ~ lev5fu + node4", data, **WEIBULL_MODEL
    )
    fit = model.fit_mcmc(rng=1, n_jobs=1)
    seconds, least = time.perf_counter() - began, fit.diagnostics.ess_bulk.min()
    print(f"Ours: {least:.0f} effective draws in {seconds:.1f} s")
    if has_r_package("SemiCompRisks"):
        with tempfile.TemporaryDirectory() as folder:
            (theirs,) = run_r(
                "timings/posterior.R", data, options.iterations, Path(folder, "draws.csv")
            )
            draws = pd.read_csv(Path(folder, "draws.csv")).set_axis(fit.params.index, axis=1)
        size = min(arviz.ess(column.to_numpy()) for _, column in draws.items())
        ratio = least / seconds / (size / theirs)
        print(f"SemiCompRisks: {size:.0f} in {theirs:.1f} s. The ratio of the rates is {ratio:.1f}")
        apart = ((draws.median() - fit.params) / fit.bse).abs().max()
        print(f"Under their different priors, the medians are at most {apart:.2f} sd apart")


if __name__ == "__main__":
    main()
