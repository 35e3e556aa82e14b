"""One ``Fit`` from the fits to several imputations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.data.formula._joined_design import plain_designs
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._rubin import Between
from semicompreg.likelihood._coordinates import LOG_ZERO


def without_frailty(fit: Fit) -> bool:
    return fit.estimate.limits.get("log_theta") == -np.inf


def pooled_fit(fits: Sequence[Fit]) -> Fit:
    """Theta is pooled as log(1 + theta), which is finite at 0 and more nearly normal.

    A fit with theta at 0 has no variance for it, and takes the mean of the others'.
    """
    first, count = fits[0], len(fits)
    params = np.array([fit.estimate.params for fit in fits])
    inner = np.array([[fit.estimate.covariance, fit.covariance.matrix] for fit in fits])
    limits, frail = _limits(fits), "log_theta" in first.names
    loose, metric = [fit.estimate.unbounded for fit in fits], first.estimate.metric.copy()
    if frail:
        at_zero = np.array([without_frailty(fit) for fit in fits])
        theta = np.where(at_zero, 0.0, np.exp(params[:, -1].clip(max=300)))
        params[:, -1] = np.log1p(theta)
        inner = _last_scaled(inner, (theta / (1 + theta))[:, None, None])
        if not at_zero.all():
            inner[at_zero, :, -1, -1] = inner[~at_zero, :, -1, -1].mean(axis=0)
            loose = [
                own[:, own[:-1].any(axis=0)] if zero else own
                for own, zero in zip(loose, at_zero, strict=True)
            ]
            metric[-1] = np.eye(len(metric))[-1]
    mean, within = params.mean(axis=0), inner.mean(axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(params.T))
    between *= np.outer(
        *[np.ptp(params, axis=0) > 0] * 2
    )  # a fixed parameter has no rounding either
    if frail:
        pooled = max(np.expm1(mean[-1]), np.exp(LOG_ZERO))
        mean[-1] = np.log(pooled)
        within, between = (_last_scaled(own, 1 + 1 / pooled) for own in (within, between))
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
        limits=limits,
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
        between=Between(between, count, first.df),
    )


def _last_scaled(matrices: Floats, factor: Floats | float) -> Floats:
    scaled = matrices.copy()
    scaled[..., -1, :] *= factor
    scaled[..., :, -1] *= factor
    return scaled


def _limits(fits: Sequence[Fit]) -> dict[str, float]:
    """A parameter that is infinite or undetermined in any fit has no pooled estimate."""
    found: dict[str, set[str]] = {}
    for fit in fits:
        for name, limit in fit.estimate.limits.items():
            if not np.isfinite(limit) and (name, limit) != ("log_theta", -np.inf):
                found.setdefault(name, set()).add(str(limit))
    limits = {name: float(min(own)) if len(own) == 1 else np.nan for name, own in found.items()}
    return limits | ({"log_theta": -np.inf} if all(map(without_frailty, fits)) else {})


def why_not_alike(first: Fit, other: Fit) -> str | None:
    """Why two fits' parameters do not mean the same, if they do not."""
    if first.names != other.names:
        odd = sorted(set(first.names) ^ set(other.names)) or "their order"
        return f"Their parameters differ in {odd}. Each imputation needs every level of a factor."
    for name in (own.name for own in first.spec.coordinates.frailty_parameters):
        if (name in first.at_boundary) != (name in other.at_boundary):
            return f"{name} is on a boundary in only some of them. Fit them with a simpler frailty."
    if first.covariance.kind != other.covariance.kind:
        return "They differ in cov_type."
    if repr(first.spec.constraints) != repr(other.spec.constraints):
        return "Their constraints differ."
    for mine, theirs in zip(first.spec.transitions, other.spec.transitions, strict=True):
        if mine.describe_baseline() != theirs.describe_baseline():
            return f"The baselines of {mine.name} differ. Give them the same knots and bounds."
        for a, b in zip(plain_designs(mine.design), plain_designs(theirs.design), strict=True):
            for name, learnt in a.memory.items():
                same_levels = a.levels.get(name) == b.levels.get(name)
                if not (same_levels and _same(learnt, b.memory.get(name))):
                    return (
                        f"{name} learnt its centre, knots or levels anew from each imputation, so "
                        "its coefficients do not mean the same. Spell those out in the formula, as "
                        "in I(x - 25) or bs(x, knots=[25, 30], lower_bound=10, upper_bound=80), or "
                        "use fit_imputed(), which keeps them."
                    )
    return None


def _same(first: object, second: object) -> bool:
    """Of what two transforms learnt."""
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
    """A term such as ``I(x - x.mean())`` gives the same values another code in each fit."""
    if first.spec.sample is None or other.spec.sample is None:
        return None
    for t, mine, theirs in zip(
        first.spec.transitions, first.spec.rows.parts, other.spec.rows.parts, strict=True
    ):
        if not mine.frame.index.equals(theirs.frame.index) or len(mine.frame) != len(mine.matrix):
            continue
        same = np.ones(len(mine.frame), dtype=bool)
        for name, column in mine.frame.items():
            values = theirs.frame[name].to_numpy(object, na_value=None)
            same &= column.to_numpy(object, na_value=None) == values
        moved = (~np.isclose(mine.matrix[same], theirs.matrix[same], equal_nan=True)).sum(axis=0)
        for term in (term for term, columns in t.design.terms.items() if moved[columns].any()):
            return (
                f"{term} depends on the other rows, imputed ones among them, so its coefficients "
                "mean something else in each. Spell out the numbers in it."
            )
    return None
