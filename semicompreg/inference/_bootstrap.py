"""Resampling subjects or clusters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._types import Floats, Ints


@dataclass(frozen=True, repr=False)
class BootstrapResults:
    """The estimates of bootstrap replicates. It unpacks as statsmodels' (mean, std, results).

    Attributes
    ----------
    draws : DataFrame
        A row for each replicate that converged. A parameter on a boundary is -inf or inf there,
        or NaN if the replicate does not determine it.
    n_failed : int
        How many replicates did not converge, and were left out.
    """

    draws: pd.DataFrame
    n_failed: int

    @property
    def mean(self) -> pd.Series:
        """NaN for a parameter that any replicate has on a boundary."""
        return self.draws.where(np.isfinite(self.draws)).mean(skipna=False)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that any replicate has on a boundary."""
        return self.draws.where(np.isfinite(self.draws)).std(skipna=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which stay valid where some replicates are infinite."""
        limits = percentile_interval(self.draws.to_numpy(), alpha)
        return pd.DataFrame(limits.T, index=self.draws.columns)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mean, self.bse, self.draws))

    def __repr__(self) -> str:
        table = pd.DataFrame({"mean": self.mean, "std err": self.bse})
        table[["2.5%", "97.5%"]] = self.conf_int()
        return f"Bootstrap: {len(self.draws):,} replicates, {self.n_failed:,} failed\n{table}"


def percentile_interval(draws: Floats, alpha: float) -> Floats:
    """Order statistics, rounded outwards. An undetermined draw counts against each limit."""
    unknown = np.isnan(draws)
    lower = np.quantile(np.where(unknown, -np.inf, draws), alpha / 2, axis=0, method="lower")
    upper = np.quantile(np.where(unknown, np.inf, draws), 1 - alpha / 2, axis=0, method="higher")
    return np.array([lower, upper])


def resample(
    model: Any,
    params: Floats,
    clusters: Ints | None,
    generators: Sequence[np.random.Generator],
) -> list[Floats | None]:
    """One replicate's estimates for each generator, or None where its fit fails.

    A resample is the same rows with new frequencies, so nothing is prepared again.
    """
    counts, weights = model._rows.unit_counts, model._rows.unit_weights
    draws: list[Floats | None] = []
    repeats: Floats
    for generator in generators:
        if clusters is None:
            repeats = generator.multinomial(int(counts.sum()), counts / counts.sum()) / counts
        else:
            size = int(clusters.max()) + 1
            repeats = generator.multinomial(size, np.full(size, 1 / size))[clusters]
        estimate = model._refit(weights * repeats, params)
        pairs = zip(model.exog_names, estimate.params, strict=True)
        limits = np.array([estimate.limits.get(name, value) for name, value in pairs])
        draws.append(limits if estimate.converged else None)
    return draws
