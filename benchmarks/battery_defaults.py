"""How the default baseline, clock and rounding end on the hard cases, beside Weibull baselines.

A run can be stopped and taken up again. The exit status is 1 if the default ends at a maximum or
a reported boundary less often than Weibull does.
"""

import argparse
import json
from pathlib import Path

import pandas as pd
from battery import OTHER_LIMIT, SOUND, judge
from hard_cases import name_of
from joblib import Parallel, delayed

CALLS = {
    "default": {"baseline": "smooth", "clock": "auto", "rounding": "auto"},
    "Weibull": {"baseline": "weibull"},
}
ENDED = ["a maximum", "a reported boundary", OTHER_LIMIT]


def both_ends(folder: Path, seed: int) -> dict[str, str]:
    path = folder / f"{seed}.json"
    if not path.exists():
        ends = {name: judge(seed, **options).end for name, options in CALLS.items()}
        path.write_text(json.dumps(ends))
    return json.loads(path.read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / ".checkpoints")
    options = parser.parse_args()
    folder = options.folder / "battery_defaults"
    folder.mkdir(parents=True, exist_ok=True)
    seeds = [seed for seed in range(options.cases) if name_of(seed) not in ("additive", "discrete")]
    found = Parallel(options.jobs)(delayed(both_ends)(folder, seed) for seed in seeds)
    ends = pd.DataFrame(found, seeds)
    print(ends.apply(pd.Series.value_counts).fillna(0).astype(int).to_string())
    ended = ends.isin(ENDED)
    worse = (ended.Weibull & ~ended.default) | ~ends.default.isin(SOUND)
    print(f"Where the default did worse, by seed:\n{ends[worse].to_string()}")
    return int(ended.default.sum() < ended.Weibull.sum())


if __name__ == "__main__":
    raise SystemExit(main())
