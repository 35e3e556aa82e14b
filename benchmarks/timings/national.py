"""Large cohorts: the cost of one pass, a million beside an earlier release, and a Dask cluster.

The model is Weibull with a gamma frailty, late entry and ten covariates in each transition.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import WEIBULL_MODEL, machine, timed
from semicompreg import IllnessDeath
from tests.lee_design import lee_cohort

TERMS = [f"z{j}" for j in range(10)]
FORMULA = f"Surv3(L, Y1, d1, Y2, d2) ~ {' + '.join(TERMS)}"
PARTITION = 250_000


def cohort(n: int, seed: int) -> pd.DataFrame:
    data, rng = lee_cohort(n, seed), np.random.default_rng([seed, 2])
    return data.assign(**{term: rng.normal(size=n) for term in TERMS})


def one_pass(n: int = 250_000) -> None:
    """The floor is the products that the Hessian needs, on arrays that are already there.

    Each pair of transitions has one, for follow-up and again for the time before entry, and each
    transition has another for its own curvature.
    """
    from semicompreg._util._products import inner_products
    from semicompreg._util._threads import limited_to

    data = cohort(n, 1)
    problem = IllnessDeath.from_formula(FORMULA, data, **WEIBULL_MODEL)._fitter.problem
    point, rng = np.append(problem.coordinates.start(), 0.2), np.random.default_rng(0)
    everyone, ill = (rng.random((2, 12, size)) for size in (n // 4, data.d1.sum() // 4))

    def products() -> None:
        for arrays, count in ((everyone, 2 * (3 + 2)), (ill, 3 + 1)):
            for _ in range(4 * count):
                inner_products(*arrays)

    with threadpool_limits(1):
        floor = timed(products, 9)[0]
        for n_jobs in (1, -1):
            with limited_to(n_jobs):
                seconds = timed(lambda: problem.objective(point), 9)[0]
            print(
                f"n_jobs={n_jobs}: a pass takes {1e6 * seconds / n:.2f} s for a million, which is "
                f"{seconds / floor:.1f} times its matrix products on one core"
            )


def beside_release(folder: str) -> None:
    """Each in a process of its own, in turn."""
    # Without -P, the package in the working directory would hide the earlier release.
    command = [sys.executable, "-P", "-m", "benchmarks.timings.scale", "Weibull", "--n", "1000000"]
    root = str(Path(__file__).parents[2])
    runs = [
        [
            subprocess.check_output(
                command, text=True, env=os.environ | {"PYTHONPATH": path}
            ).split()[:2]
            for path in (root, os.pathsep.join([folder, root]))
        ]
        for _ in range(5)
    ]
    now, then = np.median(np.array(runs, dtype=float), axis=0)
    print(f"now {now[0]:.1f} s and {now[1]:.2f} GiB; then {then[0]:.1f} s and {then[1]:.2f} GiB")
    print(f"{then[0] / now[0]:.1f} times as fast")


def on_cluster(sizes: list[int]) -> None:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GiB"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        paths = [f"{folder}/{j}.parquet" for j in range(max(sizes) // PARTITION)]
        write = client.map(
            lambda j: cohort(PARTITION, j + 1).to_parquet(paths[j]), range(len(paths))
        )
        client.gather(write)
        client.run(lambda: __import__("semicompreg").__version__)
        first = None
        for size in sizes:
            frame, began = dd.read_parquet(paths[: size // PARTITION]), time.perf_counter()
            model = IllnessDeath.from_formula(FORMULA, frame, **WEIBULL_MODEL)
            built, fit = time.perf_counter() - began, model.fit()
            seconds = time.perf_counter() - began
            first = first or seconds
            one = timed(lambda model=model, fit=fit: model.loglike(fit.params), 1)[0]
            print(
                f"{size:,}: {seconds:.1f} s, or {seconds / first:.1f} times the first. Reading "
                f"took {built:.1f} s, and one pass {one:.1f} s. Converged: {fit.converged}",
                flush=True,
            )
            if size == sizes[0]:
                memory = IllnessDeath.from_formula(FORMULA, frame.compute(), **WEIBULL_MODEL).fit()
                gaps = [
                    ((partitioned - in_memory) / memory.bse).abs().max()
                    for partitioned, in_memory in (
                        (fit.params, memory.params),
                        (fit.bse, memory.bse),
                    )
                ]
                print("Against memory, in errors: estimates {:.1g}, errors {:.1g}".format(*gaps))
            del model, fit
        restarts = [
            event for event in client.get_events("all") if event[1].get("action") == "remove-worker"
        ]
        print(f"Workers lost: {len(restarts)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pass", "cluster"])
    parser.add_argument("--release", help="a folder with an earlier release, to time beside this")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2_000_000, 20_000_000])
    options = parser.parse_args()
    print(machine())
    if "pass" in options.parts:
        one_pass()
    if options.release:
        beside_release(options.release)
    if "cluster" in options.parts:
        on_cluster(options.sizes)


if __name__ == "__main__":
    main()
