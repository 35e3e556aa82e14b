"""Reruns the five papers' simulation studies, and writes docs/studies.md.

Every replicate is kept in a checkpoint, so the same command resumes after an interruption.
"""

import argparse
import zlib
from pathlib import Path

from benchmarks.studies.designs import SETTINGS
from benchmarks.studies.papers_page import page
from semicompreg import StudyResults, run_study

HERE = Path(__file__).parent


def run(name: str, nrep: int, folder: Path, jobs: int) -> StudyResults:
    generate, fits, truth, _ = SETTINGS[name]
    seed, checkpoint = zlib.crc32(name.encode()), folder / f"{name}.jsonl"
    return run_study(generate, fits, truth, nrep, rng=seed, n_jobs=jobs, checkpoint=checkpoint)


def finished(name: str, folder: Path) -> int:
    path = folder / f"{name}.jsonl"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="the settings that begin so")
    parser.add_argument("--share", type=float, default=1.0, help="of the replicates, to run")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=HERE / ".checkpoints")
    parser.add_argument("--page", type=Path, default=HERE.parents[1] / "docs" / "studies.md")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    for name, setting in SETTINGS.items():
        nrep = round(options.share * setting.nrep)
        if name.startswith(tuple(options.only)) and finished(name, options.folder) < nrep:
            print(f"{name}: {nrep} replicates", flush=True)
            run(name, max(nrep, 2), options.folder, options.jobs)
    counts = {name: finished(name, options.folder) for name in SETTINGS}
    if min(counts.values()) < 2:
        print("Some settings have not been run, so the page is as it was.")
        return
    results = {name: run(name, count, options.folder, 1) for name, count in counts.items()}
    options.page.write_text(page(results))


if __name__ == "__main__":
    main()
