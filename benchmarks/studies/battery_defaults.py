"""How the default baseline, clock and rounding end on the hard cases, beside Weibull baselines.

A run can be stopped and taken up again. The exit status is 1 if the default ends at a maximum or
a reported boundary less often than Weibull does.
"""

import argparse
import json
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

from tests.hard_cases import OTHER_LIMIT, SOUND, judge, make, name_of

ENDED = ["a maximum", "a reported boundary", OTHER_LIMIT]


def is_compared(seed: int) -> bool:
    """Two models have no such baselines. With additive effects, a smooth one can take minutes."""
    return name_of(seed) not in ("additive", "discrete") and "additive" not in make(seed).options


def both_ends(folder: Path, seed: int) -> dict[str, str]:
    path = folder / f"{seed}.json"
    if not path.exists():
        default = {"baseline": "smooth", "rounding": "auto"}
        if name_of(seed) != "drop-out":  # which has only one clock
            default["clock"] = "auto"
        ends = {"default": judge(seed, **default).end}
        ends["Weibull"] = judge(seed, baseline="weibull").end
        path.write_text(json.dumps(ends))
    return json.loads(path.read_text())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / ".checkpoints")
    options = parser.parse_args()
    folder = options.folder / "battery_defaults"
    folder.mkdir(parents=True, exist_ok=True)
    seeds = [seed for seed in range(options.cases) if is_compared(seed)]
    found = Parallel(options.jobs)(delayed(both_ends)(folder, seed) for seed in seeds)
    ends = pd.DataFrame(found, seeds)
    print(ends.apply(pd.Series.value_counts).fillna(0).astype(int).to_string())
    ended = ends.isin(ENDED)
    worse = (ended.Weibull & ~ended.default) | ~ends.default.isin(SOUND)
    print(f"Where the default did worse, by seed:\n{ends[worse].to_string()}")
    return int(ended.default.sum() < ended.Weibull.sum())


if __name__ == "__main__":
    raise SystemExit(main())
