"""From a model to its posterior."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._exceptions import BoundaryWarning, check_whole, warn
from semicompreg._replicates import replicate, root_seed
from semicompreg._types import Seed
from semicompreg.base.posterior._mode import find_mode, refuse_unless_likelihood
from semicompreg.base.posterior._priors import PriorMap, Priors
from semicompreg.base.posterior._results import PosteriorResults
from semicompreg.base.posterior._sampling import (
    Target,
    describe_problems,
    diagnose,
    optional,
    refuse_to_sample,
)
from semicompreg.fitting._boundaries import fate
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate

if TYPE_CHECKING:
    from semicompreg.base._model import AnyModel
    from semicompreg.base._results import AnyResults

#: The draws are those of all the chains together.
MAX_DRAWS, MAX_CHAINS = 1_000_000, 100
_CURE = "Give narrower priors, or use a simpler model."


def _as_fit(
    model: "AnyModel", estimate: Estimate, doubts: list[str], priors: Priors
) -> "AnyResults":
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    covariance, notes = Covariance(estimate.covariance, "nonrobust"), doubts + priors.describe()
    if model._method.penalties:
        notes.append("Each penalty is held at the value that the data chose.")
    return model.results_class(model, estimate, covariance, False, notes, {}, {})


def _failure(estimate: Estimate) -> list[str]:
    if not estimate.converged:
        return [f"The search found no mode, so do not report its numbers. {_CURE}"]
    lost = [f"{name} {fate(own)}" for name, own in estimate.limits.items() if not np.isfinite(own)]
    return [f"Under these priors {', '.join(lost)}. {_CURE}"] * bool(lost)


def fit_mode(model: "AnyModel", prior: PriorMap | None, maxiter: int) -> PosteriorResults:
    check_whole("maxiter", maxiter, 1)
    refuse_unless_likelihood(model._method, "fit_map")
    priors = Priors(model._method.setup, prior)
    estimate, doubts, limits = find_mode(model._method, priors, maxiter)
    priors.refuse_kinks(estimate.params)
    fit = _as_fit(model, estimate, _failure(estimate) + doubts, priors)
    for sentence in limits:
        warn(sentence, BoundaryWarning)
        fit._notes.insert(0, sentence)
    return PosteriorResults(fit)


def fit_draws(
    model: "AnyModel",
    prior: PriorMap | None,
    rng: Seed,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    n_jobs: int | None,
    progress: bool | None,
) -> PosteriorResults:
    check_whole("draws", draws, 10, MAX_DRAWS)
    check_whole("tune", tune, 10, MAX_DRAWS)
    check_whole("chains", chains, 1, MAX_CHAINS)
    if draws * chains > MAX_DRAWS:
        raise ValueError(
            f"draws times chains is {draws * chains:,}, and the limit is {MAX_DRAWS:,}."
        )
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1; got {target_accept!r}.")
    method = model._method
    refuse_unless_likelihood(method, "fit_mcmc")
    priors = Priors(method.setup, prior)
    refuse_to_sample(method, priors)
    optional("nutpie")
    mode, doubts, _ = find_mode(method, priors, 200)
    if failure := _failure(mode):
        raise ValueError(f"The sampler starts from the posterior's mode. {failure[0]}")
    target = Target(method, priors, mode, tune, draws, target_accept)
    each = [
        own for _, own in replicate(target.run, root_seed(rng), range(chains), n_jobs, progress)
    ]
    params, diverging = (np.array(own) for own in zip(*each, strict=True))
    table = diagnose(params, method.setup.coordinates.names)
    flat = params.reshape(-1, params.shape[-1])
    fixed = np.diag(mode.covariance) == 0
    flat[:, fixed] = mode.params[fixed]
    covariance = np.atleast_2d(np.cov(flat.T)) * np.outer(~fixed, ~fixed)
    middle = np.median(flat, axis=0)
    estimate = replace(mode, params=middle, covariance=covariance, posterior="draws", draws=flat)
    problems = describe_problems(table, chains, int(diverging.sum()))
    fit = _as_fit(model, replace(estimate, poor_chains=bool(problems)), problems + doubts, priors)
    return PosteriorResults(fit, table, diverging)
