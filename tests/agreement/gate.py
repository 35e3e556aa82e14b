"""Give each case its verdict, and keep the verdicts so that a run can be resumed."""

import hashlib
import json
from collections import Counter
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

import pandas as pd

import semicompreg as sc

from .options import TABLES, cases
from .run import repeat_case, run_case

_LIBRARIES = ["numpy", "scipy", "pandas", "statsmodels", "formulaic", "patsy"]


@dataclass(frozen=True)
class Verdict:
    #: That of the code which gave it.
    digest: str
    comparisons: int
    refusals: int
    failures: list
    #: The misses for which the case was repeated, if it was.
    repeated_after: list
    #: The processor time of each check.
    seconds: dict


def digest_of_code():
    """Of the package, this test and the versions of the libraries."""
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for folder in (Path(sc.__file__).parent, Path(__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            if not path.name.startswith("test_"):
                digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()[:12]


def judge(case, digest):
    """Run a case, and repeat it once if chance can explain all its failures."""
    first = run_case(case)
    failures, repeated_after = first.failures, []
    comparisons, seconds = first.comparisons, Counter(first.seconds)
    if first.chance_can_explain:
        second = repeat_case(case)
        failures, repeated_after = second.failures, first.failures
        comparisons += second.comparisons
        seconds.update(second.seconds)
    return Verdict(
        digest=digest,
        comparisons=comparisons,
        refusals=len(first.refusals),
        failures=list(map(str, failures)),
        repeated_after=list(map(str, repeated_after)),
        seconds=dict(seconds),
    )


def every_case():
    """By table and number, in an order of which any beginning is a fair sample of each table."""
    placed = []
    for table in TABLES:
        shuffled = sorted(enumerate(cases(table)), key=lambda numbered: numbered[1].seed)
        for place, (number, case) in enumerate(shuffled):
            placed.append(((place + 0.5) / len(shuffled), (table, number), case))
    return {key: case for _, key, case in sorted(placed)}


@dataclass(frozen=True)
class Checkpoints:
    """A folder with a file for each finished case."""

    folder: Path
    digest: str
    #: Whether a pass by other code counts.
    keep_passed: bool = False

    def _path(self, case):
        return self.folder / f"{hashlib.sha256(str(case).encode()).hexdigest()[:16]}.json"

    def read(self, case):
        """The case's verdict, or None if it has to be run."""
        if not self._path(case).exists():
            return None
        verdict = Verdict(**json.loads(self._path(case).read_text())["verdict"])
        if verdict.digest == self.digest or (self.keep_passed and not verdict.failures):
            return verdict
        return None

    def write(self, case, verdict):
        self.folder.mkdir(parents=True, exist_ok=True)
        # A run that is stopped must not leave half a file.
        draft = self._path(case).with_suffix(".part")
        draft.write_text(json.dumps({"case": str(case), "verdict": asdict(verdict)}, indent=1))
        draft.replace(self._path(case))


def tally(verdicts, digest):
    """A row for each table. The verdicts are by table and number, and None where there is none."""
    columns = ["cases", "not run", "passed", "failed", "repeated", "by other code"]
    columns += ["comparisons", "refusals", "CPU seconds"]
    rows = []
    for (table, _), verdict in verdicts.items():
        row = {"table": table, "cases": 1, "not run": int(verdict is None)}
        if verdict is not None:
            row["failed" if verdict.failures else "passed"] = 1
            row["repeated"] = 1 if verdict.repeated_after else 0
            row["by other code"] = int(verdict.digest != digest)
            row["comparisons"] = verdict.comparisons
            row["refusals"] = verdict.refusals
            row["CPU seconds"] = sum(verdict.seconds.values())
        rows.append(row)
    totals = pd.DataFrame(rows, columns=["table", *columns]).groupby("table").sum()
    totals.loc["all"] = totals.sum()
    return totals.round().astype(int)
