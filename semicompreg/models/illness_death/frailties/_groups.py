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
from semicompreg._util._types import Column, Floats, Saved, Seed
from semicompreg.continuous._hazard_checks import unlike_groups
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._fit import Fit
from semicompreg.inference._checks import advice
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._job import Job

#: The draws of each frailty at one draw of the parameters, and the values that risks are found at.
_EACH, _VALUES = 20, 7
RISKS = ("illness", "death")


def _refuse(fit: Fit) -> None:
    spec = fit.spec
    if spec.distribution is None or not spec.rows.has_groups:
        raise ValueError("Ranking groups needs a model with groups= and a frailty.")
    fit.check_allows(Feature.RANK_GROUPS)
    if not fit.estimate.converged:
        raise ValueError("Ranking groups needs a fit that converged.")
    if set(spec.coordinates.loadings) & set(fit.at_boundary) or not (
        fit.estimate.posterior or fit.table(0.05).se["log_theta"] < 1
    ):
        raise ValueError(
            "The groups' frailty is too poorly determined in this fit for honest intervals. Use "
            "rank_groups on fit_map(), whose priors keep its variance above 0 and finite."
        )


def _parameter_draws(fit: Fit, nrep: int, rng: np.random.Generator) -> Floats:
    """In working terms: from the posterior, or else normal and in pairs about the estimate."""
    spec, draws = fit.spec, fit.estimate.draws
    if draws is not None:
        return np.array(
            [spec.working(draws[j]) for j in np.linspace(0, len(draws) - 1, nrep, dtype=int)]
        )
    variances, axes = np.linalg.eigh(WorkingCovariance.of(fit).covariance)
    moves = rng.standard_normal((-(-nrep // 2), len(axes))) @ (axes * np.sqrt(variances.clip(0))).T
    centre, moves = spec.working(fit.estimate.params), np.vstack([moves, -moves])
    drawn = centre + moves
    for j in spec.coordinates.variances:
        if fit.estimate.posterior or fit.table(0.05).se.iloc[j] < 1:  # then on the log scale
            drawn[:, j] = np.logaddexp(
                0, fit.estimate.params[j] - moves[:, j] / np.expm1(-centre[j])
            )
        drawn[:, j] = drawn[:, j].clip(0)
    return drawn


def _log_frailties(fitter: HazardFitter, working: Floats, shares: Floats) -> Floats:
    problem, point = fitter.problem_at(working)
    if problem.coordinates.frailty is None:
        return 0 * shares
    return problem.likelihood.frailty_quantiles(point, shares)


def _risks(
    job_at: Callable[[float], Job], z: Floats, weights: Column | None
) -> tuple[Floats, Floats]:
    """Their logits as values x risks, and the gradients of those."""
    values, slopes = [], []
    with WarnOnce():
        for frailty in np.exp(z):
            frame, gradient = job_at(frailty).mean(weights, gradient=True)
            risks = frame[list(RISKS)].to_numpy()[0].clip(1e-12, 1 - 1e-12)
            values.append(logit(risks))
            slopes.append(
                gradient[0, frame.columns.get_indexer(RISKS)] / (risks * (1 - risks))[:, None]
            )
    return np.array(values), np.array(slopes)


@blockwise()
def rank_groups(
    fit: Fit,
    fitter: HazardFitter,
    *,
    job_at: Callable[[float], Job],
    weights: Column | None,
    request: Saved,
    alpha: float,
    nrep: int,
    seed: Seed,
) -> pd.DataFrame:
    """``job_at`` gives the job for the ``request`` at a frailty."""
    rng = np.random.default_rng(seed)
    check_alpha(alpha)
    check_nrep(nrep)
    _refuse(fit)
    if (time := request["times"]) is not None and (np.ndim(time) or not time > request["start"]):
        raise ValueError(f"time must be one number, after start; got {time!r}.")
    for sentence in advice(unlike_groups(fitter, fit))[:1]:
        warn(sentence, DataWarning)
    people, centre = fit.spec.rows.people, fitter.working(fit.estimate.params)
    size, drawn = len(people.unit_labels), _parameter_draws(fit, nrep, rng)
    strata = np.tile(np.arange(_EACH)[:, None], size)
    z = np.array(
        [
            _log_frailties(
                fitter, own, (rng.permuted(strata, axis=0) + rng.random(strata.shape)) / _EACH
            )
            for own in drawn
        ]
    )
    valid = np.isfinite(z).all(axis=(1, 2))
    if valid.mean() < 0.9:
        raise ValueError(
            "The estimates are too uncertain to compare the groups: many draws of them give no "
            "valid hazards. Use a simpler model, or fit_map()."
        )
    z, drawn = z[valid], drawn[valid]
    ties_broken = z + 1e-12 * rng.random(z.shape)  # at a theta of 0, all ranks are alike
    draws = {"frailty": np.exp(z), "rank": rankdata(ties_broken, "ordinal", axis=2)}
    middle = np.quantile(draws["rank"], 0.5, axis=(0, 1), method="nearest")
    points = {"frailty": draws["frailty"].mean(axis=(0, 1)), "rank": middle}
    if fit.estimate.draws is None:
        points["frailty"] = fitter.posterior_frailty(fit.estimate.params)[0]
    if request["times"] is not None:
        ends = np.clip(np.quantile(z, [1e-4, 1 - 1e-4]) + np.array([-0.05, 0.05]), -30, 30)
        grid = np.sinh(np.linspace(np.arcsinh(ends[0]), np.arcsinh(ends[1]), _VALUES))
        values, slopes = _risks(job_at, grid, weights)
        moved = values + np.moveaxis(slopes @ (drawn - centre).T, -1, 0)
        each = [CubicSpline(grid, own)(at.clip(*ends)) for own, at in zip(moved, z, strict=True)]
        draws |= dict(zip(RISKS, np.moveaxis(expit(np.array(each)), -1, 0), strict=True))
        points |= {name: draws[name].mean(axis=(0, 1)) for name in RISKS}
    columns = {"subjects": np.bincount(people.unit_of_row, people.counts).astype(int)}
    for name, own in draws.items():
        limits = np.quantile(own, [alpha / 2, 1 - alpha / 2], axis=(0, 1), method="nearest")
        columns |= {name: points[name], f"{name}_lower": limits[0], f"{name}_upper": limits[1]}
    return pd.DataFrame(columns, people.unit_labels)
