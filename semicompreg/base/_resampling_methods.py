"""Simulation and the bootstrap, as methods of a usual fit."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import (
    check_choice,
    warn,
)
from semicompreg._util._machine import blockwise
from semicompreg._util._replicates import check_nrep
from semicompreg._util._types import Seed
from semicompreg.data.samples._units import resample, resampled_weights
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._fit import Fit
from semicompreg.inference._bootstrap import BootstrapResults, MovableFit, Replicate, run_bootstrap
from semicompreg.inference._functions import Position
from semicompreg.likelihood._equation import Equation


class _Resampled(MovableFit, Protocol):
    model: Any
    converged: bool
    _estimate: Estimate

    @property
    def _fit(self) -> Fit: ...

    @property
    def _fitter(self) -> Fitter[Equation]: ...

    def _at(self, position: Position) -> Self: ...


R = TypeVar("R", bound=_Resampled)


def simulate(self: _Resampled, rng: Seed = None) -> pd.DataFrame:
    """New outcomes for the fit's subjects, given their covariates and history at entry.

    Those who were censored are censored at the same time again. For the others that time is
    drawn from the Kaplan-Meier estimate of censoring. Frequency weights become repeated rows.
    ``rng`` is a seed or a ``numpy.random.Generator``.

    Returns
    -------
    DataFrame
        The response, under the formula's names if it has plain ones; the formula's variables;
        and any ``id``, ``entered`` and ``weights``.
    """
    return simulate_with(self, rng)


@blockwise()
def simulate_with(self: _Resampled, rng: Seed, **options: object) -> pd.DataFrame:
    """``simulate``, with the options that a model's own simulator takes."""
    self._fit.spec.check_redraw()
    if not self.converged:
        warn("The fit did not converge, so do not rely on what it draws.", ConvergenceWarning)
    generator = np.random.default_rng(rng)
    return self.model._simulator.replica(self._fit.estimate.params, generator, **options)[1]


def bootstrap(
    self: _Resampled,
    nrep: int = 100,
    *,
    kind: Literal["resample", "parametric"] = "resample",
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> BootstrapResults:
    """Refit on replicates of the data, each from this fit's estimates.

    Knots, penalties and the coding of covariates stay as they are in this fit.

    Parameters
    ----------
    nrep : int
        The number of replicates.
    kind : {"resample", "parametric"}
        Resample the subjects, the groups, or the clusters of a cluster-robust fit; or draw new
        outcomes by ``simulate``, which takes any further options.
    rng : int or numpy.random.Generator, optional
        The seed. The result does not depend on ``n_jobs``.
    n_jobs : int, optional
        The number of processes, as in joblib.
    progress : bool, optional
        Whether to show a progress bar; by default, if slow, on a terminal or in a notebook.
    """
    check_nrep(nrep)
    check_choice("kind", kind, ["resample", "parametric"])
    fit = self._fit
    fit.spec.rows  # noqa: B018 (refuses here, and not in a worker, if the data are gone)
    if kind == "parametric":
        fit.check_allows(Feature.PARAMETRIC_BOOTSTRAP)
        fit.spec.check_redraw()
        self.model._simulator.check_parametric(**options)
    elif options:
        raise TypeError(f"bootstrap() got unexpected keyword arguments {sorted(options)}.")
    refit = partial(_refit_replicate, self, kind, options)
    return run_bootstrap(
        self,
        refit,
        fit.names,
        nrep,
        rng,
        n_jobs,
        progress,
        few=fit.covariance.few,
        resamples=kind == "resample",
    )


def _refit_replicate(
    self: _Resampled, kind: str, options: Mapping[str, object], rng: np.random.Generator
) -> Estimate:
    fitter, params = self._fitter, self._fit.estimate.params
    if kind == "parametric":
        sample, _ = self.model._simulator.replica(params, rng, **options)
        return fitter.on(sample).refit(params)
    return fitter.refit(
        params, resampled_weights(fitter.spec.rows, self._fit.covariance.clusters, rng)
    )


def moved_to(self: R, point: Replicate) -> R:
    """A copy of the fit at one bootstrap replicate, with that replicate's weights."""
    resampled = None
    if (sample := self._fit.spec.sample) is not None:
        resampled = resample(sample, self._fit.covariance.clusters, deepcopy(point.rng))
    moved = self._at(Position(point.params, point.steps, resampled))
    moved._estimate = replace(moved._estimate, limits={})
    return moved
