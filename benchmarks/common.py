"""What the benchmarks share: the design of Lee et al., timing, and running an R peer."""

import os
import platform
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FORMULA = "Surv3(L, Y1, d1, Y2, d2) ~ x"
#: log kappa, log alpha and the coefficient of x for h1, h2 and h3, from the paper's simulation.
TRUTH = [(-9.98, 1.05, -0.03), (-10.01, 1.15, -0.33), (-5.92, 0.92, -0.11)]
LOG_THETA = -1.39
#: The paper's parametric model. The time of its fit is the unit of several benchmarks.
WEIBULL_MODEL = {"baseline": "weibull", "clock": "semi-markov"}


def lee_cohort(n: int, seed: int) -> pd.DataFrame:
    """Time is years since age 65. Entry is uniform up to 78, and follow-up ends at 95."""
    rng = np.random.default_rng(seed)
    pool = int(1.2 * n) + 100
    theta = np.exp(LOG_THETA)
    frailty, x = rng.gamma(1 / theta, theta, pool), rng.binomial(1, 0.57, pool)
    illness, death, sojourn = (
        (rng.exponential(size=pool) / (frailty * np.exp(log_kappa + beta * x)))
        ** np.exp(-log_alpha)
        for log_kappa, log_alpha, beta in TRUTH
    )
    ill = illness < np.minimum(death, 30)
    death = np.where(ill, illness + sojourn, death)
    end = np.minimum(death, 30)
    columns = {"L": rng.uniform(0, 13, pool), "Y1": np.where(ill, illness, end), "d1": ill * 1}
    cohort = pd.DataFrame({**columns, "Y2": end, "d2": (death < 30) * 1, "x": x})
    return cohort.query("L < Y1").head(n).reset_index(drop=True)


def timed(job: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time after one run to warm up, and the result."""
    result, seconds = job(), []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def has_r_package(name: str) -> bool:
    if shutil.which("Rscript") is None:
        return False
    check = f"quit(status = !requireNamespace('{name}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0


def run_r(script: str, data: pd.DataFrame, *arguments: Any) -> list[float]:
    """The numbers on the last line that a script beside this file prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name(script), path, *map(str, arguments)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [float(number) for number in output.splitlines()[-1].split()]


def machine() -> str:
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}"
    )
