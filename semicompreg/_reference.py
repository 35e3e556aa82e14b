"""The distribution to which tests and intervals refer."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from semicompreg._types import ArrayLike, Floats


class Reference(NamedTuple):
    """The distribution of an estimate over its standard error: normal, or Student's t."""

    #: It may be an array, with one for each estimate.
    df: Any = None

    def critical(self, alpha: float) -> Any:
        """How many standard errors a two-sided interval reaches to each side."""
        tail = alpha / 2
        return stats.norm.isf(tail) if self.df is None else stats.t.isf(tail, self.df)

    def pvalue(self, statistic: ArrayLike) -> Floats:
        size = np.abs(statistic)
        return 2 * (stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df))

    def joint_pvalue(self, statistic: float, df: float) -> float:
        """Of a chi-square statistic."""
        if self.df is None:
            return float(stats.chi2.sf(statistic, df))
        return float(stats.f.sf(statistic / df, df, self.df))
