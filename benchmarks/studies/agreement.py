"""The whole agreement test: every pair of each model's options, and every output.

Each finished case is kept, so the same command resumes a run. The exit status is 1 if a case has
failed, 3 if none has but some are not yet run, and 0 if all have passed. The generator and the
checks are in tests/agreement, and docs/validation.md describes them.
"""

import argparse
import time
from pathlib import Path

import matplotlib
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from tests.agreement.cover import Case
from tests.agreement.gate import Checkpoints, Verdict, digest_of_code, every_case, judge, tally

#: A case's table, and its number there.
Key = tuple[str, int]


def name_of(key: Key, case: Case) -> str:
    options = [f"{option}={value}" for option, value in case.chosen.items()]
    return " ".join([key[0], f"#{key[1]}", *options])


def has_words(name: str, words: list[str]) -> bool:
    """Whether the name has one of the alternatives in each word."""
    return all(any(f" {choice} " in f" {name} " for choice in word.split(",")) for word in words)


def run_and_keep(key: Key, case: Case, checkpoints: Checkpoints) -> tuple[Key, Verdict]:
    matplotlib.use("agg")
    with threadpool_limits(1):
        verdict = judge(case, checkpoints.digest)
    checkpoints.write(case, verdict)
    return key, verdict


def report(name: str, verdict: Verdict, verbose: bool) -> None:
    if not (verdict.failures or verdict.repeated_after or verbose):
        return
    lines = [f"repeated after {miss}" for miss in verdict.repeated_after] + verdict.failures
    slow = [f"{check} {seconds:.1f} s" for check, seconds in verdict.seconds.items() if seconds > 1]
    if verbose and slow:
        lines.append(", ".join(slow))
    outcome = "FAILED" if verdict.failures else "passed"
    heading = f"{outcome} in {sum(verdict.seconds.values()):.1f} CPU seconds: {name}"
    print(heading, *lines, sep="\n    ", flush=True)


def parser_of_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        default=[],
        metavar="WORD",
        help="the cases with all these, such as Panel, frailty=gamma or '#7'; commas join "
        "alternatives",
    )
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--minutes", type=float, help="start no case after this long")
    parser.add_argument(
        "--folder", type=Path, default=Path(__file__).parent / ".checkpoints" / "agreement"
    )
    parser.add_argument(
        "--keep-passed",
        action="store_true",
        help="count the passes of other source code, which the table then shows",
    )
    parser.add_argument("--verbose", action="store_true", help="list each case with its times")
    return parser


def main() -> int:
    parser = parser_of_options()
    options = parser.parse_args()
    cases = every_case()
    names = {key: name_of(key, case) for key, case in cases.items()}
    checkpoints = Checkpoints(options.folder, digest_of_code(), options.keep_passed)
    verdicts = {
        key: checkpoints.read(cases[key]) for key in cases if has_words(names[key], options.only)
    }
    if not verdicts:
        parser.error("No case has all the words in --only.")
    waiting = [key for key, verdict in verdicts.items() if verdict is None]
    print(f"{len(waiting)} of {len(verdicts)} cases to run on {checkpoints.digest}", flush=True)
    for key, verdict in verdicts.items():
        if verdict is not None:
            report(names[key], verdict, options.verbose)

    began = time.monotonic()

    def calls():
        for key in waiting:
            if options.minutes is not None and time.monotonic() - began >= 60 * options.minutes:
                return
            yield delayed(run_and_keep)(key, cases[key], checkpoints)

    in_parallel = Parallel(options.jobs, return_as="generator_unordered", batch_size=1)
    for key, verdict in in_parallel(calls()):
        verdicts[key] = verdict
        report(names[key], verdict, options.verbose)

    table = tally(verdicts, checkpoints.digest)
    print(table.to_string())
    if table.loc["all", "failed"]:
        return 1
    return 3 if table.loc["all", "not run"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
