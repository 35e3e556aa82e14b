"""Fits the hard cases, and checks how each fit ends. The exit status is 1 if any ends badly.

The cases from --first 10000 on have Cox or smooth baselines, and those from 20000 on are states
seen at visits. Those from 30000 on have accelerated failure times, a cured share, a baseline of
the user's own or a life table, and those from 40000 on are recurrent events, which the methods
without a frailty get too. With R, the installed peers get the cases that they support.
"""

import argparse

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.studies.battery_peers import compare
from tests.hard_cases import RECURRENT, SOUND, judge, make, name_of
from tests.hard_counts import METHODS, SOUND_COUNTS, judge_count


def ends_of_counts(seeds: range) -> pd.DataFrame:
    rows = []
    for seed in range(max(seeds.start, RECURRENT), seeds.stop):
        data = make(seed).data
        rows += [(seed, judge_count(method, data), method) for method in METHODS]
    return pd.DataFrame(rows, columns=["seed", "end", "model"]).set_index("seed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int, default=2600)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.cases)
    verdicts = Parallel(options.jobs, return_as="generator")(map(delayed(judge), seeds))
    ends = pd.DataFrame(list(tqdm(verdicts, total=len(seeds), disable=None)), seeds)
    ends["model"] = list(map(name_of, seeds))
    every = pd.concat([ends, ends_of_counts(seeds)])
    table = pd.crosstab(every.end.array, every.model.array, margins=True)
    print(table.rename_axis(index=None, columns=None).to_string())
    faults = every[~every.end.isin(SOUND + SOUND_COUNTS)]
    print(f"Faults, by seed:\n{faults.to_string()}" if len(faults) else "No faults.", flush=True)
    print(compare(ends[~ends.end.str.startswith("refused")].value).to_string())
    return int(len(faults) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
