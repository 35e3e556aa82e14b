"""What the rank tests share: the groups and strata, the weights, any trend, and the result."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Observed, check_several, groups_of
from semicompreg.reporting._notebook import as_html

#: Whether to test for a trend; or each group's score, in order or by its label.
Trend = bool | Sequence[float] | Mapping[Any, float]


class RankTest(pd.DataFrame):
    """A DataFrame of log-rank tests, with the counts behind them. A part of it is a plain one.

    Attributes
    ----------
    counts : DataFrame
        By transition and group: the ``subjects`` at risk, the events ``observed``, and those
        ``expected`` if the groups were alike. The last two have any sampling weights.
    """

    _metadata = ["counts"]  # noqa: RUF012
    counts: pd.DataFrame

    def __repr__(self) -> str:
        return f"{pd.DataFrame(self)!r}\n\n{self.counts.round(2)!r}"

    def _repr_html_(self) -> str:
        return as_html("Log-rank test", pd.DataFrame(self)) + as_html("Events", self.counts)


@dataclass(frozen=True)
class ComparedGroups:
    """The groups that a test compares, and how."""

    #: The data, whose ``by`` no longer has the strata.
    seen: Observed
    keys: list[tuple[Hashable, ...]]
    #: For each row of the sample.
    group: Ints
    stratum: Ints
    #: The powers of S and of 1 - S in Fleming and Harrington's weights.
    rho: float
    gamma: float
    #: For a trend, each group's score.
    scores: Floats | None

    @classmethod
    def of(cls, seen: Observed, rho: float, gamma: float, trend: Trend) -> Self:
        for name in seen.by:
            if name.startswith("offset("):
                raise ValueError(f"{name} does not go with a rank test. Fit a model for that.")
        for name, power in (("rho", rho), ("gamma", gamma)):
            if not isinstance(power, Real) or not 0 <= power < np.inf:
                raise ValueError(f"{name} must be a number of 0 or more; got {power!r}.")
        strata = [name for name in seen.by if name.startswith("strata(")]
        stratum = np.zeros(len(seen.by), dtype=int)
        if strata:
            stratum = seen.by.groupby(strata, observed=True).ngroup().to_numpy()
        seen = replace(seen, by=seen.by.drop(columns=strata))
        group = np.zeros(len(seen.by), dtype=int)
        keys = []
        for code, (key, rows) in enumerate(groups_of(seen.by)):
            group[rows] = code
            keys.append(seen.labels_of(key))
        check_several(len(keys))
        return cls(seen, keys, group, stratum, rho, gamma, _read_trend(trend, keys))

    def weights(self, survival: Floats) -> Floats:
        survival = survival.clip(0, 1)
        return survival**self.rho * (1 - survival) ** self.gamma

    def table(
        self, scores: Sequence[tuple[Floats, Floats]], index: pd.Index, units: Units
    ) -> pd.DataFrame:
        """The test of each score and its variance. A group never at risk adds no ``df``."""
        rows = []
        pvalue = units.score_pvalue if units.jackknife else stats.chi2.sf
        for score, variance in scores:
            if self.scores is not None:
                score, variance = self.scores @ score, self.scores @ variance @ self.scores.T
            values, axes = np.linalg.eigh(variance)
            used = values > 1e-10 * max(values.max(), 1e-8)
            squares = (score @ axes[:, used]) ** 2 / values[used]
            statistic = squares.sum() if used.any() else np.nan
            rows.append((statistic, int(used.sum()), pvalue(statistic, max(used.sum(), 1))))
        return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])


def _read_trend(trend: Trend, keys: list[tuple[Hashable, ...]]) -> Floats | None:
    """One row of the groups' scores, centred and scaled."""
    if trend is False:
        return None
    if len(keys[0]) > 1:
        raise ValueError("A trend is along one variable, so put only that on the right of the ~.")
    levels = [key[0] for key in keys]
    given: Any = trend
    if trend is True:
        if not all(isinstance(level, Real) for level in levels):
            raise ValueError(
                f"The groups {levels} are not numbers, so give their scores, as in "
                f"trend={dict(zip(levels, range(len(levels)), strict=True))}."
            )
        given = levels
    elif isinstance(trend, Mapping | pd.Series):
        given = [trend.get(level, np.nan) for level in levels]
    scores = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(dtype=float)
    if len(scores) != len(levels) or not np.isfinite(scores).all() or not np.ptp(scores):
        raise ValueError(f"trend must give a score to each of {levels}, and not all the same.")
    return ((scores - scores.mean()) / scores.std())[None]


def share(part: Floats, whole: Floats) -> Floats:
    """The quotient, or 0 where the whole is not positive."""
    return part / np.where(whole > 0, whole, np.inf)
