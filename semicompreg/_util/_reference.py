"""The distribution to which tests and intervals refer."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from semicompreg._util._types import ArrayLike, Floats

#: With fewer clusters or groups than this, errors are corrected and refer to Student's t.
MANY_CLUSTERS = 50


class Reference(NamedTuple):
    """The distribution of an estimate over its standard error: normal, or Student's t."""

    #: The degrees of freedom of t, or an array with those of each estimate. None means normal.
    df: Any = None
    #: The number of clusters, where they are few and their scatter gave the covariance.
    clusters: int | None = None

    @property
    def degrees(self) -> Any:
        """The degrees of freedom, which are infinite for the normal distribution."""
        return np.inf if self.df is None else self.df

    def critical(self, alpha: float) -> Any:
        """How many standard errors a two-sided interval reaches to each side."""
        tail = alpha / 2
        return stats.norm.isf(tail) if self.df is None else stats.t.isf(tail, self.df)

    def pvalue(self, statistic: ArrayLike) -> Floats:
        size = np.abs(statistic)
        return 2 * (stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df))

    def joint_pvalue(self, statistic: float, df: float) -> float:
        """The p-value of a Wald statistic with ``df`` restrictions."""
        if self.df is None:
            return float(stats.chi2.sf(statistic, df))
        ratio, denominator = self.as_f(statistic, df)
        return float(stats.f.sf(ratio, df, denominator))

    def as_f(self, statistic: Any, df: float) -> tuple[Any, float]:
        """A chi-square statistic as F, with the degrees of freedom of its denominator.

        With few clusters it is Hotelling's, which needs more clusters than restrictions.
        """
        if self.clusters is None or df <= 1:
            return statistic / df, self.df
        factor = (self.clusters - df) / (self.clusters - 1) if df < self.clusters else np.nan
        return factor * statistic / df, factor * self.df
