"""From the standardised means to the tables of effects."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._reference import Reference
from semicompreg._util._types import Floats
from semicompreg.prediction._contrasts import contrast_columns
from semicompreg.treatment._estimator import Standardised

REFERENCE, TREATED, OBSERVED = range(3)
#: A mean below this share of its ceiling is 0, but for an infinite coefficient's last digits.
_ZERO = 1e-8


class EffectTables(NamedTuple):
    times: Floats
    quantities: Sequence[Hashable]
    #: One for each time.
    found: Sequence[Standardised]
    #: The largest that a quantity can be at each time.
    ceiling: Floats
    reference: Reference
    alpha: float

    def _mean(self, regime: int) -> Floats:
        means = np.array([at.means[regime] for at in self.found])
        return np.where(np.abs(means) < _ZERO * self.ceiling[:, None], 0.0, means)

    def _error(self, first: int, second: int, slopes: Sequence[Floats | float]) -> Floats:
        """The standard error of one mean less another, each times its slope."""
        covariance = np.stack([at.covariance for at in self.found], axis=2)
        one, other = slopes
        variance = one**2 * covariance[first, first] + other**2 * covariance[second, second]
        return np.sqrt(np.maximum(variance - 2 * one * other * covariance[first, second], 0))

    def _relative_error(self, first: int, second: int) -> Floats:
        """The standard error of a log ratio, which needs two positive means."""
        means = [self._mean(first), self._mean(second)]
        return self._error(first, second, [1 / np.where(mean > 0, mean, np.nan) for mean in means])

    def _frame(self, columns: dict[str, Floats]) -> pd.DataFrame:
        labels = pd.Index(self.quantities, dtype=object)
        index = pd.MultiIndex.from_arrays(
            [
                np.repeat(self.times, len(labels)),
                labels[np.tile(range(len(labels)), len(self.times))],
            ],
            names=["time", "quantity"],
        )
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def effects(self) -> pd.DataFrame:
        first, second = self._mean(TREATED), self._mean(REFERENCE)
        error = self._error(TREATED, REFERENCE, [1.0, 1.0])
        columns = contrast_columns(
            first=first,
            second=second,
            error=np.where(error < _ZERO * self.ceiling[:, None], 0.0, error),
            relative=self._relative_error(TREATED, REFERENCE),
            ceiling=self.ceiling,
            reference=self.reference,
            alpha=self.alpha,
        )
        columns["ratio"] = np.where((first < 0) | (second < 0), np.nan, columns["ratio"])
        return self._frame(columns)

    def attributable_fractions(self) -> pd.DataFrame:
        """The interval is that of the log of one minus the fraction."""
        observed, reference = self._mean(OBSERVED), self._mean(REFERENCE)
        ratio = reference / np.where(observed > 0, observed, np.nan)
        relative = self._relative_error(REFERENCE, OBSERVED)
        with np.errstate(over="ignore"):
            factor = np.exp(self.reference.critical(self.alpha) * relative)
        return self._frame(
            {
                "observed": observed,
                "reference": reference,
                "estimate": 1 - ratio,
                "se": ratio * relative,
                "ci_lower": 1 - ratio * factor,
                "ci_upper": 1 - ratio / factor,
            }
        )
