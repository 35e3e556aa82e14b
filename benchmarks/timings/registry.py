"""From a registry's tables to spells and curves, beside tmerge and survfit of R's survival.

Without R, only our side runs.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import has_r_package, machine, run_r, timed


def registry(n: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Times are whole days, over ten years. Some diagnoses come before entry."""
    rng = np.random.default_rng(1)
    death, censoring = rng.exponential(9000, n), rng.uniform(365, 3650, n)
    end = np.ceil(np.minimum(death, censoring))
    people = pd.DataFrame({"id": np.arange(n), "end": end, "dead": 1 * (death < censoring)})
    parts = []
    for kind, share in {"diabetes": 0.5, "hypertension": 0.8, "infarct": 0.7}.items():
        who = rng.choice(n, int(share * n), replace=kind == "infarct")
        days = np.floor(rng.uniform(-1500, end[who]))
        parts.append(pd.DataFrame({"id": who, "time": days, "event": kind}))
    return people, pd.concat(parts).drop_duplicates().sample(frac=1, random_state=1)


def build(people: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    kinds = {"states": "diabetes", "ever": "hypertension", "counts": "infarct"}
    return sc.spells_from_tables(people, events, end="end", death="dead", **kinds)


def estimate(spells: pd.DataFrame) -> sc.Prediction:
    return sc.aalen_johansen("Spell(start, stop, from_state, to_state)", spells, id="id")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=250_000)
    parser.add_argument("--alone", action="store_true", help="do not run R")
    options, table = parser.parse_args(), {}
    for n in (options.n, 10 * options.n):
        people, events = registry(n)
        building, spells = timed(partial(build, people, events), 1)
        estimating, curves = timed(partial(estimate, spells), 1)
        row = {"rows": len(spells), "building, s": building, "estimating, s": estimating}
        row["alive and healthy at the end"] = curves.predicted.healthy.iloc[-1]
        table[f"{n:,}"] = row
        if n == options.n and not options.alone and has_r_package("survival"):
            with tempfile.TemporaryDirectory() as folder:
                events.to_csv(path := Path(folder, "events.csv"), index=False)
                table["R"] = dict(zip(row, run_r("timings/registry.R", people, path), strict=True))
    frame = pd.DataFrame(table)
    ratios = frame.iloc[1:3, 1:].div(frame.iloc[1:3, 0], axis=0)
    print(f"{machine()}\n{frame.round(4)}\nAs multiples of the first\n{ratios.round(1)}")


if __name__ == "__main__":
    main()
