"""The command line and the checkpoints of a study of how often intervals cover."""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import semicompreg as sc

#: From a design's name, a cohort's size and its number to the limits of each quantity.
Intervals = Callable[[str, int, int], dict[str, list[float]]]


def _read_options(
    name: str, description: str | None, designs: list[str], size: int, repeats: int
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--n", type=int, default=size)
    parser.add_argument("--repeats", type=int, default=repeats)
    parser.add_argument("--only", choices=designs, nargs="+", default=designs)
    parser.add_argument("--minutes", type=float, default=np.inf, help="start no cohort after this")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(__file__).parent / ".checkpoints" / name,
        help="where the cohorts' intervals are kept; empty it after a change to the code",
    )
    return parser.parse_args()


def print_coverage(
    name: str,
    description: str | None,
    *,
    designs: list[str],
    intervals: Intervals,
    true_values: Callable[[str], dict[str, float]],
    size: int,
    repeats: int,
) -> None:
    """Percentages, over the cohorts done in the time allowed. A missing interval does not cover."""
    options = _read_options(name, description, designs, size, repeats)
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sc.BoundaryWarning)
    warnings.simplefilter("ignore", sc.ExtrapolationWarning)
    deadline = time.monotonic() + 60 * options.minutes
    columns = {}
    for design in options.only:
        path = options.folder / f"design{designs.index(design)}-n{options.n}.jsonl"
        path.touch()
        done = [json.loads(line) for line in path.read_text().splitlines()][: options.repeats]
        while len(done) < options.repeats and time.monotonic() < deadline:
            done.append(intervals(design, options.n, len(done)))
            with path.open("a") as file:
                print(json.dumps(done[-1]), file=file)
        column = {"cohorts": float(len(done))}
        for quantity, value in true_values(design).items():
            covers = [found[quantity][0] <= value <= found[quantity][1] for found in done]
            column[quantity] = 100 * np.mean(covers)
        columns[design] = pd.Series(column)
    print(pd.DataFrame(columns).round(1).to_string())
