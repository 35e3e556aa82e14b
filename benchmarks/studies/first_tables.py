"""Bias and coverage of rates, curves, rank tests, subgroup effects, Fine-Gray and pseudo-values.

Each replicate is kept, so the same command resumes a run. Delete the folder after a change to the
package or to a design. For a test, the table gives its size at 5% in place of a coverage.
"""

import argparse
import json
import re
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import semicompreg as scr
from benchmarks.common import machine
from benchmarks.studies.first_tables_designs import DESIGNS, Answer

#: A replicate's answers. It has none if the package refused its data.
Replicate = list[Answer]


def replicate(name: str, number: int) -> Replicate:
    design = DESIGNS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return list(design.analysis(rng, design.seen))
        except scr.DataError:
            return []


def resume(name: str, count: int, folder: Path, deadline: float) -> list[Replicate]:
    """The design's replicates: those that were kept, and as many more as there is time for."""
    path = folder / (re.sub(r"\W+", "_", name) + ".jsonl")
    # An interruption may have cut the last line short.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    done = [[Answer(*answer) for answer in json.loads(line)] for line in lines]
    path.write_text("".join(f"{line}\n" for line in lines))
    with path.open("a") as file:
        while len(done) < count and time.monotonic() < deadline:
            done.append(replicate(name, len(done)))
            print(json.dumps(done[-1]), file=file, flush=True)
    return done[:count]


def rows_of(name: str, replicates: list[Replicate]) -> list[str]:
    answers = pd.DataFrame([answer for one in replicates for answer in one], None, Answer._fields)
    rows = []
    for quantity, found in answers.groupby("quantity", sort=False):
        share, errors = found.holds.mean(), found.estimate - found.truth
        shown = 1 - share if quantity.startswith("size") else share
        cells = [
            name,
            quantity,
            f"{found.truth.iloc[0]:.3f}" if errors.notna().any() else "",
            f"{errors.mean():+.4f} ({errors.sem():.4f})" if errors.notna().any() else "",
            f"{100 * shown:.1f} ({100 * np.sqrt(share * (1 - share) / len(found)):.1f})",
            f"{len(found):,}",
            f"{len(replicates) - len(found):,}",
        ]
        rows.append(f"| {' | '.join(cells)} |")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the designs' names")
    parser.add_argument("--nrep", type=int, help="by default each design's own number")
    parser.add_argument("--minutes", type=float, default=np.inf, help="when to stop, for now")
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).parent / ".checkpoints" / "first_tables"
    )
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + 60 * options.minutes
    print(f"{machine()}. Monte Carlo errors are in brackets.\n")
    print("| design | quantity | truth | bias | coverage or size, % | replicates | refused |")
    print("| --- | --- | --: | --: | --: | --: | --: |")
    remaining = 0
    for name, design in DESIGNS.items():
        if re.search(options.only, name):
            count = options.nrep or design.replicates
            replicates = resume(name, count, options.folder, deadline)
            remaining += count - len(replicates)
            for row in rows_of(name, replicates):
                print(row, flush=True)
    if remaining:
        print(f"\n{remaining:,} replicates are still to run.")


if __name__ == "__main__":
    main()
