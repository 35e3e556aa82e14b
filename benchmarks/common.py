"""What the benchmarks share: timing, and running an R peer."""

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

#: The parametric model of Lee et al. The time of its fit is the unit of several benchmarks.
WEIBULL_MODEL = {"baseline": "weibull", "clock": "semi-markov"}


def timed(
    job: Callable[[], Any],
    repeats: int,
    warm_up: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> tuple[float, Any]:
    """The median time, by default after one run to warm up, and the result."""
    if warm_up:
        job()
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = job()
        seconds.append(clock() - start)
    return statistics.median(seconds), result


def cpu_seconds(job: Callable[[], Any], repeats: int, warm_up: bool = True) -> tuple[float, Any]:
    """As ``timed``, in the processor's time, on which other work has less effect."""
    return timed(job, repeats, warm_up, clock=time.process_time)


def has_r_package(name: str) -> bool:
    if shutil.which("Rscript") is None:
        return False
    check = f"quit(status = !requireNamespace('{name}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0


def run_r(script: str, data: pd.DataFrame, *arguments: Any) -> list[float]:
    """The numbers on the last line that a script prints. Its path is from this folder."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).parent / script, path, *map(str, arguments)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return [float(number) for number in output.splitlines()[-1].split()]


def machine() -> str:
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}"
    )
