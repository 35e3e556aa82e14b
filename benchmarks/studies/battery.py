"""Fits the hard cases, and checks how each fit ends. The exit status is 1 if any ends badly.

The cases from --first 10000 on have Cox or smooth baselines, and those from 20000 on are states
seen at visits. Those from 30000 on have accelerated failure times, a cured share, a baseline of
the user's own or a life table, and those from 40000 on are recurrent events. With R, the installed
peers get the cases that they support.
"""

import argparse

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from benchmarks.studies.battery_peers import compare
from tests.hard_cases import SOUND, judge, name_of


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
    print(pd.crosstab(ends.end, ends.model, margins=True).to_string())
    faults = ends[~ends.end.isin(SOUND)]
    print(f"Faults, by seed:\n{faults.to_string()}" if len(faults) else "No faults.", flush=True)
    print(compare(ends[~ends.end.str.startswith("refused")].value).to_string())
    return int(len(faults) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
