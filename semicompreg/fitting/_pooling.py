"""One ``Fit`` from the fits to several imputations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.data.formula._joined_design import plain_designs
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._rubin import Between
from semicompreg.likelihood._blocks import THETA, without_theta
from semicompreg.likelihood._coordinates import LOG_ZERO


def without_frailty(fit: Fit) -> bool:
    return fit.estimate.limits.get("log_theta") == -np.inf


def pooled_fit(fits: Sequence[Fit]) -> Fit:
    """The fit that Rubin's rules give.

    Theta is pooled as log(1 + theta), which is finite at 0 and more nearly normal. A fit with theta
    at 0 has no variance for it, and takes the mean of the others'.
    """
    first = fits[0]
    count = len(fits)
    has_frailty = "log_theta" in first.names
    params = np.array([fit.estimate.params for fit in fits])
    # For each fit, the inverse information and then the covariance that it reports.
    inner = np.array([[fit.estimate.covariance, fit.covariance.matrix] for fit in fits])
    loose = [fit.estimate.unbounded for fit in fits]
    metric = first.estimate.metric.copy()
    if has_frailty:
        at_zero = np.array([without_frailty(fit) for fit in fits])
        theta = np.where(at_zero, 0.0, np.exp(params[:, THETA].clip(max=300)))
        params[:, THETA] = np.log1p(theta)
        inner = _theta_scaled(inner, (theta / (1 + theta))[:, None, None])
        if not at_zero.all():
            inner[at_zero, :, THETA, THETA] = inner[~at_zero, :, THETA, THETA].mean(axis=0)
            for j in np.flatnonzero(at_zero):
                loose[j] = loose[j][:, without_theta(loose[j]).any(axis=0)]
            metric[THETA] = np.eye(len(metric))[THETA]
    mean = params.mean(axis=0)
    within = inner.mean(axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(params.T))
    # A fixed parameter has a variance of 0, and not of rounding.
    varies = np.ptp(params, axis=0) > 0
    between *= np.outer(varies, varies)
    if has_frailty:
        pooled = max(np.expm1(mean[THETA]), np.exp(LOG_ZERO))
        mean[THETA] = np.log(pooled)
        within = _theta_scaled(within, 1 + 1 / pooled)
        between = _theta_scaled(between, 1 + 1 / pooled)
    priors = [fit.estimate.prior for fit in fits if fit.estimate.prior is not None]
    estimate = replace(
        first.estimate,
        params=mean,
        llf=np.nan,
        null_llf=None,
        null_start=None,
        covariance=within[0],
        metric=metric,
        loose=np.hstack(loose),
        limits=_limits(fits),
        binding=[],
        shrinkage=float(np.mean([fit.estimate.shrinkage for fit in fits])),
        smooths={
            name: tuple(np.mean([fit.estimate.smooths[name] for fit in fits], axis=0))
            for name in first.estimate.smooths
        },
        prior=np.mean(priors, axis=0) if priors else None,
    )
    covariance = first.covariance._replace(matrix=within[1] + between)
    return replace(
        first,
        estimate=estimate,
        covariance=covariance,
        use_t=True,
        between=Between(between, imputations=count, complete=first.df),
    )


def _theta_scaled(matrices: Floats, factor: Floats | float) -> Floats:
    scaled = matrices.copy()
    scaled[..., THETA, :] *= factor
    scaled[..., :, THETA] *= factor
    return scaled


def _limits(fits: Sequence[Fit]) -> dict[str, float]:
    """The limits of the parameters that are infinite or undetermined in any of the fits."""
    limits: dict[str, float] = {}
    for fit in fits:
        for name, limit in fit.estimate.limits.items():
            if np.isfinite(limit) or (name == "log_theta" and limit == -np.inf):
                continue
            agrees = limits.get(name, limit) == limit
            limits[name] = float(limit) if agrees else np.nan
    if all(map(without_frailty, fits)):
        limits["log_theta"] = -np.inf
    return limits


def why_not_alike(first: Fit, other: Fit) -> str | None:
    """Why two fits' parameters do not mean the same, if they do not."""
    if first.names != other.names:
        odd = sorted(set(first.names) ^ set(other.names)) or "their order"
        return f"Their parameters differ in {odd}. Each imputation needs every level of a factor."
    for parameter in first.spec.coordinates.frailty_parameters:
        name = parameter.name
        if (name in first.at_boundary) != (name in other.at_boundary):
            return f"{name} is on a boundary in only some of them. Fit them with a simpler frailty."
    if first.covariance.kind != other.covariance.kind:
        return "They differ in cov_type."
    if repr(first.spec.constraints) != repr(other.spec.constraints):
        return "Their constraints differ."
    for mine, theirs in zip(first.spec.transitions, other.spec.transitions, strict=True):
        if mine.describe_baseline() != theirs.describe_baseline():
            return f"The baselines of {mine.name} differ. Give them the same knots and bounds."
        for design, other_design in zip(
            plain_designs(mine.design), plain_designs(theirs.design), strict=True
        ):
            for name, learnt in design.memory.items():
                same_levels = design.levels.get(name) == other_design.levels.get(name)
                if not (same_levels and _same(learnt, other_design.memory.get(name))):
                    return (
                        f"{name} learnt its centre, knots or levels anew from each imputation, so "
                        "its coefficients do not mean the same. Spell those out in the formula, as "
                        "in I(x - 25) or bs(x, knots=[25, 30], lower_bound=10, upper_bound=80), or "
                        "use fit_imputed(), which keeps them."
                    )
    return None


def _same(first: object, second: object) -> bool:
    """Whether two transforms learnt the same from their data."""
    if first is second:
        return True
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(v, second[k]) for k, v in first.items())
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if hasattr(first, "__dict__") and type(first) is type(second) and not hasattr(first, "shape"):
        return _same(vars(first), vars(second))
    return bool(np.array_equal(first, second))  # type: ignore[arg-type]


def why_coded_apart(first: Fit, other: Fit) -> str | None:
    """Why two fits code the same values differently, as ``I(x - x.mean())`` does, if they do."""
    if first.spec.sample is None or other.spec.sample is None:
        return None
    for transition, mine, theirs in zip(
        first.spec.transitions, first.spec.rows.parts, other.spec.rows.parts, strict=True
    ):
        if not mine.frame.index.equals(theirs.frame.index) or len(mine.frame) != len(mine.matrix):
            continue
        same = np.ones(len(mine.frame), dtype=bool)
        for name, column in mine.frame.items():
            values = theirs.frame[name].to_numpy(object, na_value=None)
            same &= column.to_numpy(object, na_value=None) == values
        moved = (~np.isclose(mine.matrix[same], theirs.matrix[same], equal_nan=True)).sum(axis=0)
        for term, columns in transition.design.terms.items():
            if moved[columns].any():
                return (
                    f"{term} depends on the other rows, imputed ones among them, so its "
                    "coefficients mean something else in each. Spell out the numbers in it."
                )
    return None
