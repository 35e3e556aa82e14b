"""The whole agreement test: every pair of each model's options, and every output.

    python -m benchmarks.studies.agreement [--only WORD ...] [--jobs N] [--verbose]

A word picks the cases that have it, such as ``MultiState``, ``frailty=gamma`` or the ``#7`` of a
model. Commas join alternatives. The generator and the checks are in tests/agreement.
"""

import argparse
import sys

import matplotlib
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from tests.agreement.options import TABLES, cases
from tests.agreement.run import run_case, size_of


def run_alone(case):
    matplotlib.use("agg")
    with threadpool_limits(1):
        first = run_case(case)
        if not first.failures:
            return first
        # Chance, or a true value near a boundary, fails a case now and then. A fault only grows
        # plainer in a larger cohort, where the limits are half as wide.
        print(f"{case}: repeated with four times the subjects after", *first.failures, sep="\n    ")
        return run_case(case, 4 * size_of(case))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="list each case with its times")
    arguments = parser.parse_args()
    named = {f"#{j} {case}": case for model in TABLES for j, case in enumerate(cases(model))}
    wanted = [set(word.split(",")) for word in arguments.only]
    named = {
        n: case for n, case in named.items() if all(words & set(n.split()) for words in wanted)
    }
    if not named:
        parser.error("No case has all the words in --only.")
    ledgers = Parallel(arguments.jobs, return_as="generator")(
        map(delayed(run_alone), named.values())
    )
    rows = []
    for name, ledger in zip(named, ledgers, strict=True):
        if ledger.failures or arguments.verbose:
            slow = [f"{check} {s:.1f} s" for check, s in ledger.seconds.items() if s > 0.7]
            lines = ledger.failures + [", ".join(slow)] * arguments.verbose
            print(name, *lines, sep="\n    ", flush=True)
        rows.append(
            {
                "model": "Panel" if ledger.case["visits"] else ledger.case.model,
                "cases": 1,
                "comparisons": ledger.comparisons,
                "refusals": len(ledger.refusals),
                "failures": len(ledger.failures),
                "CPU seconds": sum(ledger.seconds.values()),
            }
        )
    table = pd.DataFrame(rows).groupby("model", sort=False).sum()
    table.loc["all"] = table.sum()
    print(table.round().astype(int).to_string())
    return int(table.failures["all"] > 0)


if __name__ == "__main__":
    sys.exit(main())
