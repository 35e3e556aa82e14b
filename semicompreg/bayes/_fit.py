"""From a fitter to its posterior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import BoundaryWarning, check_whole, warn
from semicompreg._util._replicates import replicate, root_seed
from semicompreg._util._types import Floats, Seed
from semicompreg.bayes._mode import find_mode
from semicompreg.bayes._priors import PriorMap, Priors
from semicompreg.bayes._sampling import (
    SamplerTarget,
    describe_problems,
    diagnose,
    optional,
    refuse_improper,
)
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._boundaries import fate
from semicompreg.fitting._estimate import Estimate
from semicompreg.likelihood._equation import Equation

#: The most draws, in all the chains together.
MAX_DRAWS = 1_000_000
MAX_CHAINS = 100
_CURE = "Give narrower priors, or use a simpler model."


class Posterior(NamedTuple):
    estimate: Estimate
    #: For the summary.
    notes: list[str]
    #: From the sampler: a row for each parameter, and whether each draw of each chain diverged.
    diagnostics: pd.DataFrame | None = None
    diverging: Floats | None = None


def _notes(fitter: Fitter[Equation], doubts: list[str], priors: Priors) -> list[str]:
    """Warn of the doubts, and return the notes of the summary."""
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    notes = doubts + priors.describe()
    if fitter.penalties:
        notes.append("Each penalty is held at the value that the data chose.")
    return notes


def _failure(estimate: Estimate) -> list[str]:
    """Any sentence that says why there is no finite mode."""
    if not estimate.converged:
        return [f"The search found no mode, so do not report its numbers. {_CURE}"]
    lost = [
        f"{name} {fate(limit)}" for name, limit in estimate.limits.items() if not np.isfinite(limit)
    ]
    return [f"Under these priors {', '.join(lost)}. {_CURE}"] if lost else []


def fit_mode(fitter: Fitter[Equation], prior: PriorMap | None, maxiter: int) -> Posterior:
    check_whole("maxiter", maxiter, 1)
    fitter.check_allows(Feature.FIT_MAP)
    fitter.spec.rows  # noqa: B018 (refuses if the data are gone)
    priors = Priors(fitter.spec, prior)
    estimate, doubts, limits = find_mode(fitter, priors, maxiter)
    priors.refuse_kinks(estimate.params)
    notes = _notes(fitter, _failure(estimate) + doubts, priors)
    for sentence in limits:
        warn(sentence, BoundaryWarning)
        notes.insert(0, sentence)
    return Posterior(estimate, notes)


def fit_draws(
    fitter: Fitter[Equation],
    prior: PriorMap | None,
    rng: Seed,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    n_jobs: int | None,
    progress: bool | None,
) -> Posterior:
    check_whole("draws", draws, 10, MAX_DRAWS)
    check_whole("tune", tune, 10, MAX_DRAWS)
    check_whole("chains", chains, 1, MAX_CHAINS)
    if draws * chains > MAX_DRAWS:
        raise ValueError(
            f"draws times chains is {draws * chains:,}, and the limit is {MAX_DRAWS:,}."
        )
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1; got {target_accept!r}.")
    fitter.check_allows(Feature.FIT_MCMC)
    fitter.spec.rows  # noqa: B018 (refuses if the data are gone)
    priors = Priors(fitter.spec, prior)
    refuse_improper(priors)
    optional("nutpie")
    mode, doubts, _ = find_mode(fitter, priors, maxiter=200)
    if failure := _failure(mode):
        raise ValueError(f"The sampler starts from the posterior's mode. {failure[0]}")
    target = SamplerTarget(
        fitter=fitter, priors=priors, mode=mode, tune=tune, draws=draws, target_accept=target_accept
    )
    runs = [
        run for _, run in replicate(target.run, root_seed(rng), range(chains), n_jobs, progress)
    ]
    params = np.array([run.params for run in runs])
    diverging = np.array([run.diverging for run in runs])
    table = diagnose(params, fitter.spec.coordinates.names)
    pooled = params.reshape(-1, params.shape[-1])
    fixed = np.diag(mode.covariance) == 0
    pooled[:, fixed] = mode.params[fixed]
    covariance = np.atleast_2d(np.cov(pooled.T)) * np.outer(~fixed, ~fixed)
    median = np.median(pooled, axis=0)
    estimate = replace(mode, params=median, covariance=covariance, posterior="draws", draws=pooled)
    problems = describe_problems(table, chains, int(diverging.sum()))
    return Posterior(
        estimate=replace(estimate, poor_chains=bool(problems)),
        notes=_notes(fitter, problems + doubts, priors),
        diagnostics=table,
        diverging=diverging,
    )
