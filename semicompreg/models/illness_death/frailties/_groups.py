"""Each group's frailty, rank and standardised risks.

The intervals allow for the estimates' own error. Parameters are drawn, and at each draw the
groups' frailties are drawn given their data. A risk is computed at a few frailties, where its
logit is taken as linear in the parameters, and is interpolated between them.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit
from scipy.stats import rankdata

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import DataWarning, WarnOnce, check_alpha, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._replicates import check_nrep
from semicompreg._util._types import Column, Floats, Seed
from semicompreg.continuous._hazard_checks import unlike_groups
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._fit import Fit
from semicompreg.inference._checks import advice
from semicompreg.optimize._algebra import principal_axes
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._job import Job

#: The number of draws of each group's frailty, at one draw of the parameters.
_FRAILTY_DRAWS = 20
#: The number of frailties at which the risks are computed.
_GRID_SIZE = 7
RISKS = ("illness", "death")


def _check_can_rank(fit: Fit) -> None:
    spec = fit.spec
    if spec.distribution is None or not spec.rows.has_groups:
        raise ValueError("Ranking groups needs a model with groups= and a frailty.")
    fit.check_allows(Feature.RANK_GROUPS)
    if not fit.estimate.converged:
        raise ValueError("Ranking groups needs a fit that converged.")
    loading_at_boundary = any(name in fit.at_boundary for name in spec.coordinates.loadings)
    if loading_at_boundary or not _is_well_determined(
        fit, spec.coordinates.names.index("log_theta")
    ):
        raise ValueError(
            "The groups' frailty is too poorly determined in this fit for honest intervals. Use "
            "rank_groups on fit_map(), whose priors keep its variance above 0 and finite."
        )


def _is_well_determined(fit: Fit, position: int) -> bool:
    """Whether the log variance at this position has a prior, or a standard error below 1."""
    return bool(fit.estimate.posterior or fit.table(0.05).se.iloc[position] < 1)


def _parameter_draws(fit: Fit, nrep: int, rng: np.random.Generator) -> Floats:
    """Working parameters: from the posterior, or else normal and in pairs about the estimate."""
    spec = fit.spec
    posterior = fit.estimate.draws
    if posterior is not None:
        chosen = np.linspace(0, len(posterior) - 1, nrep, dtype=int)
        return np.array([spec.working(posterior[j]) for j in chosen])
    variances, axes = principal_axes(WorkingCovariance.of(fit).covariance)
    pairs = (nrep + 1) // 2
    moves = rng.standard_normal((pairs, len(axes))) @ (axes * np.sqrt(variances.clip(0))).T
    moves = np.vstack([moves, -moves])
    centre = spec.working(fit.estimate.params)
    drawn = centre + moves
    for j in spec.coordinates.variances:
        if _is_well_determined(fit, j):
            # It is then log theta that is normal, and not log(1 + theta).
            log_theta = fit.estimate.params[j] - moves[:, j] / np.expm1(-centre[j])
            drawn[:, j] = np.logaddexp(0, log_theta)
        drawn[:, j] = drawn[:, j].clip(0)
    return drawn


def _draw_log_frailties(
    fitter: HazardFitter, working: Floats, groups: int, rng: np.random.Generator
) -> Floats:
    """Draws x groups, given the data and these parameters. Each group's draws are stratified."""
    strata = np.tile(np.arange(_FRAILTY_DRAWS)[:, None], groups)
    probabilities = (rng.permuted(strata, axis=0) + rng.random(strata.shape)) / _FRAILTY_DRAWS
    problem, point = fitter.problem_at(working)
    if problem.coordinates.frailty is None:
        return np.zeros_like(probabilities)
    return problem.likelihood.frailty_quantiles(point, probabilities)


def _logit_risks(
    job_at: Callable[[float], Job], log_frailties: Floats, weights: Column | None
) -> tuple[Floats, Floats]:
    """The logits of the mean risks, as frailties x risks, and their gradients."""
    logits, gradients = [], []
    with WarnOnce():
        for frailty in np.exp(log_frailties):
            frame, gradient = job_at(frailty).mean(weights, gradient=True)
            risks = frame[list(RISKS)].to_numpy()[0].clip(1e-12, 1 - 1e-12)
            logits.append(logit(risks))
            of_risks = gradient[0, frame.columns.get_indexer(RISKS)]
            gradients.append(of_risks / (risks * (1 - risks))[:, None])
    return np.array(logits), np.array(gradients)


def _risk_draws(
    job_at: Callable[[float], Job], weights: Column | None, log_frailties: Floats, moves: Floats
) -> dict[str, Floats]:
    """Each risk at each drawn frailty. ``moves`` are the drawn parameters less the estimate."""
    extremes = np.quantile(log_frailties, [1e-4, 1 - 1e-4])
    low, high = np.clip(extremes + np.array([-0.05, 0.05]), -30, 30)
    grid = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _GRID_SIZE))
    logits, gradients = _logit_risks(job_at, grid, weights)
    moved = logits + np.moveaxis(gradients @ moves.T, -1, 0)
    interpolated = [
        CubicSpline(grid, on_grid)(drawn.clip(low, high))
        for on_grid, drawn in zip(moved, log_frailties, strict=True)
    ]
    return dict(zip(RISKS, np.moveaxis(expit(np.array(interpolated)), -1, 0), strict=True))


@blockwise()
def rank_groups(
    fit: Fit,
    fitter: HazardFitter,
    *,
    job_at: Callable[[float], Job],
    weights: Column | None,
    time: float | None,
    start: float,
    alpha: float,
    nrep: int,
    seed: Seed,
) -> pd.DataFrame:
    """``job_at`` gives the job for the risks between ``start`` and ``time``, at a frailty."""
    rng = np.random.default_rng(seed)
    check_alpha(alpha)
    check_nrep(nrep)
    _check_can_rank(fit)
    if time is not None and (np.ndim(time) or not time > start):
        raise ValueError(f"time must be one number, after start; got {time!r}.")
    if sentences := advice(unlike_groups(fitter, fit)):
        warn(sentences[0], DataWarning)

    people = fit.spec.rows.people
    groups = len(people.unit_labels)
    parameters = _parameter_draws(fit, nrep, rng)
    # Draws of the parameters x draws of the frailties x groups.
    log_frailties = np.array(
        [_draw_log_frailties(fitter, working, groups, rng) for working in parameters]
    )
    valid = np.isfinite(log_frailties).all(axis=(1, 2))
    if valid.mean() < 0.9:
        raise ValueError(
            "The estimates are too uncertain to compare the groups: many draws of them give no "
            "valid hazards. Use a simpler model, or fit_map()."
        )
    log_frailties, parameters = log_frailties[valid], parameters[valid]

    # At a theta of 0 the frailties are all equal, and then every order is as likely.
    ties_broken = log_frailties + 1e-12 * rng.random(log_frailties.shape)
    draws = {"frailty": np.exp(log_frailties), "rank": rankdata(ties_broken, "ordinal", axis=2)}
    estimates = {"rank": np.quantile(draws["rank"], 0.5, axis=(0, 1), method="nearest")}
    if fit.estimate.draws is None:
        estimates["frailty"] = fitter.posterior_frailty(fit.estimate.params)[0]
    else:
        estimates["frailty"] = draws["frailty"].mean(axis=(0, 1))
    if time is not None:
        moves = parameters - fitter.working(fit.estimate.params)
        draws |= _risk_draws(job_at, weights, log_frailties, moves)
        estimates |= {name: draws[name].mean(axis=(0, 1)) for name in RISKS}

    columns = {"subjects": np.bincount(people.unit_of_row, people.counts).astype(int)}
    for name, values in draws.items():
        lower, upper = np.quantile(
            values, [alpha / 2, 1 - alpha / 2], axis=(0, 1), method="nearest"
        )
        columns |= {name: estimates[name], f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, people.unit_labels)
