"""The bootstrap: resampling subjects or clusters, or drawing new outcomes from the fit."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import DataError, check_alpha, quietly, warn
from semicompreg._util._reference import Reference
from semicompreg._util._replicates import replicate, root_seed
from semicompreg._util._types import ArrayLike, Floats, Frame, Seed, Times
from semicompreg.fitting._estimate import Estimate
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.inference._wald import pick_parameters
from semicompreg.prediction._prediction import with_level
from semicompreg.prediction._request import USUAL_QUANTITY, Moment
from semicompreg.reporting._notebook import as_html


class Replicate(NamedTuple):
    """The finite point at which a replicate ended, with any Cox baselines."""

    params: Floats
    steps: dict[StepsKey, Steps]
    #: A copy of this draws its resample of the subjects, which would be large to keep.
    rng: np.random.Generator


class MovableFit(Protocol):
    """A fit, which can also predict as if its estimates were a replicate's."""

    @property
    def predict(self) -> Callable[..., pd.DataFrame]: ...

    def _moved_to(self, point: Replicate) -> Self: ...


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
    #: The fit, and the finite point at which each replicate ended.
    _results: MovableFit | None = field(default=None, compare=False)
    _points: Sequence[Replicate] = field(default=(), compare=False)
    #: The number of clusters or groups that were resampled, where they are few.
    _few: int | None = None

    def _level(self, alpha: float) -> float:
        """The tail probability at which to take percentiles, for an interval at this ``alpha``.

        Resamples of few clusters spread too little, so their percentiles are taken further out.
        """
        check_alpha(alpha)
        if self._few is None:
            return alpha
        critical = Reference(self._few - 1).critical(alpha) * np.sqrt(self._few / (self._few - 1))
        return float(Reference().pvalue(critical))

    @property
    def mean(self) -> pd.Series:
        """NaN for a parameter that any replicate has on a boundary."""
        return self.draws.where(np.isfinite(self.draws)).mean(skipna=False)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that any replicate has on a boundary."""
        return self.draws.where(np.isfinite(self.draws)).std(skipna=False)

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Percentile intervals, which stay valid where some replicates are infinite."""
        limits = percentile_interval(self.draws.to_numpy(), self._level(alpha))
        return pick_parameters(pd.DataFrame(limits.T, index=self.draws.columns), cols)

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        *,
        alpha: float = 0.05,
        **request: object,
    ) -> pd.DataFrame:
        """Percentile intervals for the fit's ``predict``, with the same arguments.

        The result is shaped like ``get_prediction().summary_frame()``. A replicate that cannot
        give a prediction counts against each limit. A mean over the fit's own subjects is taken
        over each replicate's resample of them.
        """
        check_alpha(alpha)
        assert self._results is not None
        request |= {"which": which, "start": start, "state": state}
        predicted = self._results.predict(exog, times, **request)
        draws = []
        with quietly(), np.errstate(all="ignore"):  # the call above has warned once
            for point in self._points:
                moved_fit = self._results._moved_to(point)
                try:
                    draws.append(moved_fit.predict(exog, times, **request).to_numpy().ravel())
                except DataError:
                    draws.append(np.full(predicted.size, np.nan))
            lower, upper = percentile_interval(np.array(draws), self._level(alpha))
            columns = {"predicted": predicted.to_numpy().ravel(), "se": np.std(draws, 0, ddof=1)}
        index = with_level(predicted.index, predicted.columns, "quantity")
        table = pd.DataFrame({**columns, "ci_lower": lower, "ci_upper": upper}, index)
        return table.where(table.predicted.notna(), axis=0)

    def __iter__(self) -> Iterator[pd.Series | pd.DataFrame]:
        return iter((self.mean, self.bse, self.draws))

    @property
    def _overview(self) -> tuple[str, pd.DataFrame]:
        table = pd.DataFrame({"mean": self.mean, "std err": self.bse})
        table[["2.5%", "97.5%"]] = self.conf_int()
        return f"Bootstrap: {len(self.draws):,} replicates, {self.n_failed:,} failed", table

    def __repr__(self) -> str:
        return "\n".join(map(str, self._overview))

    def _repr_html_(self) -> str:
        return as_html(*self._overview, whole=True)


def percentile_interval(draws: Floats, alpha: float) -> Floats:
    """Order statistics, rounded outwards. An undetermined draw counts against each limit."""
    unknown = np.isnan(draws)
    lower = np.quantile(np.where(unknown, -np.inf, draws), alpha / 2, axis=0, method="lower")
    upper = np.quantile(np.where(unknown, np.inf, draws), 1 - alpha / 2, axis=0, method="higher")
    return np.array([lower, upper])


def run_bootstrap(
    results: MovableFit,
    refit: Callable[[np.random.Generator], Estimate],
    names: list[str],
    nrep: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | None,
    few: int | None,
    resamples: bool,
) -> BootstrapResults:
    task = partial(_run_replicate, refit, names, resamples)
    outcomes = replicate(task, root_seed(rng), range(nrep), n_jobs, progress)
    converged = {number: outcome for number, outcome in outcomes if outcome is not None}
    if len(converged) < 2:
        raise ValueError(f"Only {len(converged)} of {nrep} replicates converged.")
    if len(converged) < nrep:
        warn(f"{nrep - len(converged)} of {nrep} replicates did not converge.", ConvergenceWarning)
    draws, points = zip(*converged.values(), strict=True)
    frame = pd.DataFrame(draws, list(converged), names)
    return BootstrapResults(
        draws=frame, n_failed=nrep - len(converged), _results=results, _points=points, _few=few
    )


def _run_replicate(
    refit: Callable[[np.random.Generator], Estimate],
    names: list[str],
    resamples: bool,
    rng: np.random.Generator,
) -> tuple[list[float], Replicate] | None:
    """The estimates with their limits, and as a finite point; None if the fit failed."""
    before = deepcopy(rng)
    estimate = refit(rng)
    point = Replicate(estimate.params, estimate.steps, before if resamples else rng)
    return (estimate.at_limits(names), point) if estimate.converged else None
