"""Draws from the posterior by nutpie's No-U-Turn sampler, and their diagnostics by ArviZ."""

import importlib
import warnings
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Saved
from semicompreg.bayes._priors import Priors
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._algebra import principal_axes

#: The limits of Vehtari et al. (2021): the most R-hat, and the least effective size for each chain.
_R_HAT, _SIZE = 1.01, 100
#: The quantiles whose effective size is that of the tails. ArviZ 1 has other ones by default.
_TAILS = 0.05, 0.95


def optional(name: str) -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):  # of changes to come in ArviZ
            return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"fit_mcmc needs {name}. Install the extra 'bayes', or: pip install nutpie arviz"
        ) from error


def refuse_improper(priors: Priors) -> None:
    improper = priors.flat & {"log_theta", SUBJECT}
    if improper:
        name = min(improper)
        raise ValueError(
            f"fit_mcmc does not go with a flat prior for {name}. The likelihood stays above 0 as "
            "that variance falls to 0, so there is no posterior to draw from. Give it (mean, sd)."
        )


class ChainDraws(NamedTuple):
    #: Draws x parameters, in the user's units.
    params: Floats
    diverging: Floats


@dataclass(frozen=True)
class SamplerTarget:
    """The posterior in variables that are about standard normal, if Laplace's method is right."""

    fitter: Fitter[Equation]
    priors: Priors
    mode: Estimate
    tune: int
    draws: int
    target_accept: float

    @cached_property
    def _variances(self) -> list[int]:
        return self.fitter.spec.coordinates.variances

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """The centre and the axes, with log theta in place of log(1 + theta)."""
        centre = self.fitter.working(self.mode.params)
        back = self.fitter.spec.coordinates.pull_back(centre)
        for j in self._variances:
            centre[j] = self.mode.params[j]
            back[:, j] = np.eye(len(centre))[j]
        variances, axes = principal_axes(back.T @ self.mode.covariance @ back)
        # The directions that the constraints fix have no variance, so they come first.
        constraints = self.fitter.spec.constraints
        free = slice(len(constraints.rows) if constraints else 0, None)
        return centre, axes[:, free] * np.sqrt(variances[free])

    def _working(self, y: Floats) -> Floats:
        centre, axes = self._frame
        working = centre + axes @ y
        for j in self._variances:
            working[j] = np.logaddexp(0.0, working[j])
        return working

    def _density(self, y: Floats) -> tuple[float, Floats]:
        """The log posterior and its gradient, in the sampler's variables."""
        with np.errstate(all="ignore"):
            working = self._working(y)
            problem = self._problem
            value, gradient = problem.likelihood.slope(working, problem.weights)
            prior = self.priors.at(working, bend=False)
            value = value + prior.value
            gradient = gradient + prior.gradient
            for j in self._variances:
                gradient[j] *= -np.expm1(-working[j])
            rows, limits = problem.constraints.rows, problem.constraints.limits
            if not np.isfinite(value + gradient.sum()) or (rows @ working < limits).any():
                return -np.inf, 0 * y
            return float(value), gradient @ self._frame[1]

    @cached_property
    def _problem(self) -> Problem:
        return self.fitter.problem

    def _start(self, seed: int) -> Floats:
        """A start drawn wider than the posterior, so that R-hat shows chains that have not met."""
        y: Floats = 1.5 * np.random.default_rng(seed).standard_normal((self._frame[1].shape[1],))
        for shrink in (1, 0.3, 0.1):
            if self._density(shrink * y)[0] > -np.inf:
                return shrink * y
        return 0 * y

    @blockwise()
    def run(self, rng: np.random.Generator) -> ChainDraws:
        nutpie = optional("nutpie")
        size = self._frame[1].shape[1]
        model = optional("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: self._density,
            lambda *seeds: lambda y: {"y": y.copy()},
            [np.dtype(float)],
            [(size,)],
            ["y"],
            make_initial_point_fn=self._start,
        )
        with warnings.catch_warnings(action="ignore"):
            trace = nutpie.sample(
                model,
                chains=1,
                seed=int(rng.integers(2**31)),
                progress_bar=False,
                draws=self.draws,
                tune=self.tune,
                target_accept=self.target_accept,
            )
        points = trace.posterior["y"].to_numpy()[0]
        if len(points) < self.draws:
            raise KeyboardInterrupt  # which nutpie takes as a request for the draws so far
        coordinates = self.fitter.spec.coordinates
        params = np.array([coordinates.to_user(self._working(y)).value for y in points])
        return ChainDraws(params, trace.sample_stats["diverging"].to_numpy()[0])


def diagnose(draws: Floats, names: list[str]) -> pd.DataFrame:
    """R-hat and the effective sizes, from chains x draws x parameters. NaN where fixed."""
    arviz = optional("arviz")
    rows = []
    for chains in np.moveaxis(draws, 2, 0):
        varies = np.ptp(chains) > 1e-9 * np.abs(chains).max()
        if not varies:
            rows.append([np.nan, np.nan, np.nan])
            continue
        r_hat = arviz.rhat(chains) if len(chains) > 1 else np.nan
        bulk = arviz.ess(chains, method="bulk")
        tail = arviz.ess(chains, method="tail", prob=_TAILS)
        rows.append([float(r_hat), float(bulk), float(tail)])
    return pd.DataFrame(rows, index=names, columns=["r_hat", "ess_bulk", "ess_tail"])


def for_arviz(groups: Saved, coords: Saved, dims: Saved) -> object:
    """The groups of arrays in ArviZ's container: a DataTree, or before ArviZ 1 an InferenceData."""
    arviz = optional("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def describe_problems(table: pd.DataFrame, chains: int, divergences: int) -> list[str]:
    problems = []
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if table.r_hat.max() > _R_HAT:
        problems.append(
            f"The chains disagree: R-hat is {table.r_hat.max():.3f} for {table.r_hat.idxmax()}. "
            "Look at plot_trace(), and raise draws=."
        )
    if sizes.min() < _SIZE * chains:
        problems.append(
            f"The draws of {sizes.idxmin()} are worth only {sizes.min():.0f} independent ones. "
            "Raise draws=."
        )
    if divergences:
        problems.append(
            f"{divergences:,} of the draws diverged, so the sampler may have missed a part of the "
            "posterior. Raise target_accept=, or use narrower priors."
        )
    return problems
