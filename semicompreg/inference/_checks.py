"""What the checks of a model found, and what to try."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg.inference._score_tests import Test
from semicompreg.reporting._notebook import as_html
from semicompreg.reporting._tables import bullets

#: Advice needs a p-value below this, once it is multiplied by the number of tests of its kind.
STRONG = 0.001
_SUGGESTIVE = 0.05


class Finding(NamedTuple):
    check: str
    #: A transition or a term.
    subject: str
    test: Test
    #: What it would mean, and what to try.
    problem: str
    cure: str


def tabulate(findings: Sequence[Finding]) -> pd.DataFrame:
    """A row for each test, with Bonferroni's adjustment among the tests of its kind."""
    index = pd.MultiIndex.from_arrays(
        [[finding.check for finding in findings], [finding.subject for finding in findings]],
        names=["check", "of"],
    )
    table = pd.DataFrame(
        [finding.test for finding in findings], index, list(Test._fields), dtype=float
    )
    n_tests = table.pvalue.groupby(level="check").transform("count")
    return table.astype({"df": int}).assign(adjusted=np.minimum(table.pvalue * n_tests, 1.0))


def advice(findings: Sequence[Finding], alpha: float = STRONG) -> list[str]:
    """A sentence for each finding that chance does not explain, with the strongest first."""
    flagged = compress(findings, tabulate(findings).adjusted < alpha)
    return [
        f"{finding.problem} (score test, p = {finding.test.pvalue:.2g}). {finding.cure}"
        for finding in sorted(flagged, key=lambda finding: finding.test.pvalue)
    ]


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What in a model the data contradict. Print it to read the advice.

    Attributes
    ----------
    advice : list of str
        Each problem found, with what to try. It is empty if there is none.
    table : DataFrame
        Every test by (check, transition or term), with ``statistic``, ``df``, ``pvalue`` and
        ``adjusted``: the p-value times the number of tests of that kind. NaN is a test that the
        data do not allow.
    """

    advice: list[str]
    table: pd.DataFrame

    @property
    def _sentences(self) -> list[str]:
        lines = self.advice or ["These checks find nothing that the data contradict strongly."]
        weak = self.table.adjusted.between(STRONG, _SUGGESTIVE)
        if weak.any():
            listed = ", ".join(f"{check} of {subject}" for check, subject in weak.index[weak])
            lines = [*lines, f"There is weaker evidence against the {listed}."]
        return lines

    def _repr_html_(self) -> str:
        return as_html("Checks of the model", self.table, self._sentences, whole=True)

    def __repr__(self) -> str:
        shown = self.table.to_string(float_format="{:.3g}".format) if len(self.table) else ""
        return "\n".join([*bullets(self._sentences, 100), "", shown]).rstrip()
