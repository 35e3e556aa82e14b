"""Inference that rests on other fits: likelihood-ratio tests and profile intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import check_alpha, quietly, suggest, warn
from semicompreg._util._reference import Reference
from semicompreg._util._types import Floats
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.inference._likelihood_ratio import (
    LikelihoodRatioTest,
    design_effects,
    likelihood_ratio,
)
from semicompreg.inference._profile import Profile, ProfilePoint
from semicompreg.inference._theta_profile import ThetaInterval, ThetaProfile, keeps_null
from semicompreg.likelihood._blocks import SUBJECT

#: With a standard error of log theta below this, the two intervals agree to about 0.2%.
_SHARP = 0.03


def check_likelihood(fit: Fit, call: Feature = Feature.LIKELIHOOD_RATIO) -> None:
    fit.check_allows(call)
    if not fit.estimate.converged:
        raise ValueError(f"{call} needs fits that converged.")


def _design_effects(fit: Fit, names: Sequence[str]) -> Floats | None:
    """With clusters, how much they inflate the variances of these parameters."""
    if not fit.clustered:
        return None
    rows = np.eye(len(fit.names))[np.isin(fit.names, names)]
    effects = design_effects(rows, fit.estimate, fit.covariance.matrix)
    warn(
        "The likelihood takes subjects as independent. To allow for the clusters, the "
        f"likelihood ratio was divided by their design effect, {effects.mean():.3g}. That is "
        "approximate; Wald tests and the bootstrap need no such step.",
        InvalidTestWarning,
    )
    return effects


def _reference(fit: Fit) -> Reference:
    """The reference distribution of a likelihood ratio.

    It inverts no estimated covariance, so Hotelling's factor has no place.
    """
    return Reference(fit.reference.df if fit.clustered or fit.covariance.few else None)


def _bartlett_factor(fit: Fit, df: int) -> float:
    """How much too large a likelihood ratio for ``df`` coefficients of this fit is on average.

    Beside smooth baselines theta is weakly determined, and it follows any chance effect as the
    variance of a regression does. So the factor is Bartlett's for a regression, with the events as
    its sample size. Other fits have none, and so agree with the papers and with other software.
    """
    if not fit.estimate.smooths or not _has_free_theta(fit):
        return 1.0
    events = sum(transition.events for transition in fit.spec.transitions)
    return 1 + (fit.n_parameters - df / 2) / events


def _has_free_theta(fit: Fit) -> bool:
    return "log_theta" in fit.names and not fit.is_fixed("log_theta")


def test_restriction(
    fit: Fit, gain: float, df: Any, names: Sequence[str], tests_frailty: bool = False
) -> LikelihoodRatioTest:
    """The likelihood-ratio test against a model that constrains the parameters ``names``."""
    effects = _design_effects(fit, names)
    return likelihood_ratio(gain, df, tests_frailty, effects=effects, reference=_reference(fit))


def check_comparable(fit: Fit, restricted: Fit, same_data: bool) -> None:
    check_likelihood(fit)
    check_likelihood(restricted)
    if not same_data:
        raise ValueError(
            f"The fits use different data: rows ({fit.spec.nobs:,} and "
            f"{restricted.spec.nobs:,}), times, events or weights. If a covariate has gaps, drop "
            "those rows from both."
        )


def _free_parameters(fit: Fit) -> int:
    n_constraints = len(fit.spec.constraints.rows) if fit.spec.constraints else 0
    return len(fit.names) - len(fit.undetermined) - n_constraints


def check_nested(fit: Fit, restricted: Fit, why_not_nested: str | None) -> None:
    if _free_parameters(fit) <= _free_parameters(restricted):
        raise ValueError(
            "The restricted model must have fewer parameters. Call full.compare_lr_test("
            "restricted), and compare models that are not nested by their aic."
        )
    reason = why_not_nested or _why_constraints_differ(fit, restricted)
    if reason:
        instead = "Compare their aic instead."
        if fit.spec.has_jumps or restricted.spec.has_jumps:
            instead = (
                "Partial likelihoods, and their aic, compare only under the same Cox baselines, "
                "strata, clocks and rule for ties."
            )
        raise ValueError(f"The models are not nested: {reason}. {instead}")


def compare_nested(fit: Fit, restricted: Fit) -> LikelihoodRatioTest:
    """The likelihood-ratio test of two nested fits, which must have the same penalties."""
    if not restricted.estimate.converged:
        raise ValueError("The likelihood-ratio test needs fits that converged.")
    df = _free_parameters(fit) - _free_parameters(restricted)
    gain = fit.estimate.objective - restricted.estimate.objective
    if gain < -1e-4:
        raise ValueError(
            f"The restricted model fits better, by {-gain:.3g}, so this fit is not at its "
            "highest maximum. Refit it with start_params from the restricted fit."
        )
    dropped = [name for name in fit.names if name not in restricted.names]
    if fit.clustered and (
        restricted.spec.constraints or not set(restricted.names) < set(fit.names)
    ):
        raise ValueError(
            "With clusters, the restricted model's parameters must be some of the full "
            "model's. Write the hypothesis for wald_test() instead."
        )
    if _has_free_theta(restricted):
        gain /= _bartlett_factor(fit, df)
    tests_frailty = "log_theta" in dropped or SUBJECT in dropped
    return test_restriction(fit, gain, df, names=dropped, tests_frailty=tests_frailty)


def _why_constraints_differ(fit: Fit, restricted: Fit) -> str | None:
    """A reason, if the restricted model does not obey the full one's constraints.

    The coefficients that it leaves out count as 0.
    """
    of_full, of_restricted = fit.spec.constraints, restricted.spec.constraints
    if of_full is None:
        return None
    shared = [name for name in restricted.names if name in fit.names]
    coefficients = {name for _, _, names in fit.spec.terms() for name in names}
    rows = fit.picking(sorted(coefficients - set(shared)))
    values = np.zeros(len(rows))
    if of_restricted is not None and shared == restricted.names:
        rows = np.vstack([rows, of_restricted.rows @ fit.picking(shared)])
        values = np.append(values, of_restricted.values)
    implied = UserConstraints(rows, values).implies(of_full)
    return None if implied else "the restricted one lacks the full one's constraints"


def test_frailty(fit: Fit) -> LikelihoodRatioTest:
    if fit.is_fixed("log_theta"):
        raise ValueError("The frailty variance is fixed in this fit, so it cannot be tested.")
    if fit.estimate.null_llf is None:
        raise ValueError("This model has no frailty to test. Fit it with frailty='gamma'.")
    if _has_free_loadings(fit):
        fit.check_allows(Feature.TEST_FRAILTY)
    check_likelihood(fit)
    if np.isnan(fit.estimate.null_llf):
        raise ValueError("The fit without frailty did not converge. Raise maxiter.")
    names = [name for name in ("log_frailty_mean", "log_theta") if name in fit.names]
    gain = fit.estimate.objective - fit.estimate.null_llf
    return test_restriction(fit, gain, df=len(names), names=names, tests_frailty=True)


def _has_free_loadings(fit: Fit) -> bool:
    return not all(map(fit.is_fixed, fit.spec.coordinates.loadings))


def frailty_test_if_valid(fit: Fit) -> LikelihoodRatioTest | None:
    valid = fit.estimate.converged and not fit.spec.weighted and not fit.clustered
    known = fit.estimate.null_llf is not None and np.isfinite(fit.estimate.null_llf)
    return test_frailty(fit) if valid and known and not _has_free_loadings(fit) else None


def critical_deviance(fit: Fit, name: str, alpha: float) -> float:
    """The deviance at which the profile interval of this parameter ends."""
    check_alpha(alpha)
    if not isinstance(name, str):
        raise TypeError(f"A profile is of one parameter, so give one name; got {name!r}.")
    if name == "log_theta" and name not in fit.names:
        raise ValueError("This model has no frailty, so name another parameter.")
    if name not in fit.names:
        raise ValueError(f"There is no parameter {name!r}.{suggest(str(name), fit.names)}")
    if fit.is_fixed(name):
        raise ValueError(f"{name} is fixed by a constraint, so it has no profile.")
    check_likelihood(fit, Feature.PROFILE)
    critical = _reference(fit).critical(alpha) ** 2
    if name != "log_theta":
        critical *= _bartlett_factor(fit, df=1)
    effects = _design_effects(fit, [name])
    return critical if effects is None else critical * effects[0]


def profile_of(fit: Fit, problem: Problem, name: str) -> Profile | ThetaProfile:
    if name == "log_theta":
        return ThetaProfile(problem, fit.estimate)
    return Profile(problem, fit.estimate, name)


def profile_limits(fit: Fit, problem: Problem, name: str, critical: float) -> tuple[float, float]:
    """The profile interval, which spans those about every peak that the test keeps."""
    if name == "log_frailty_mean" and keeps_null(fit.estimate, critical):
        return -np.inf, np.inf  # at any mean, the frailty vanishes as theta grows
    limits = [profile_of(fit, problem, name).interval(critical)]
    if name != "log_theta" and _has_free_theta(fit):
        for peak in ThetaProfile(problem, fit.estimate).rivals(critical):
            limits.append(Profile(problem, fit.estimate, name, peak).interval(critical))
    for params, deviance in fit.estimate.peaks:
        if deviance <= critical:
            working = problem.coordinates.to_working(params)
            peak = ProfilePoint(value=np.nan, deviance=deviance, working=working, converged=True)
            limits.append(Profile(problem, fit.estimate, name, peak).interval(critical))
    return float(np.min(limits)), float(np.max(limits))


def theta_interval(fit: Fit, problem: Callable[[], Problem], alpha: float) -> ThetaInterval:
    """What tables show: the profile interval, unless Wald's is the same or there is none."""
    wald = fit.table(alpha).loc["log_theta"]
    limits = wald["ci_lower"], wald["ci_upper"]
    method = "Wald"
    possible = fit.estimate.converged and fit.spec.has_data and not fit.spec.weighted
    if fit.is_fixed("log_theta"):
        method = "fixed"
    elif possible and not wald["se"] < _SHARP:
        with quietly():
            critical = critical_deviance(fit, "log_theta", alpha)
        limits = profile_limits(fit, problem(), "log_theta", critical)
        method = "profile"
    loadings = _profiles_of_loadings(fit, problem, alpha) if possible else []
    with np.errstate(over="ignore"):
        lower, upper = np.exp(limits).tolist()
    return ThetaInterval(lower, upper, method, loadings=loadings)


def _profiles_of_loadings(
    fit: Fit, problem: Callable[[], Problem], alpha: float
) -> list[tuple[str, float, float]]:
    """The limits of lone subjects' loadings, if any of them is weakly determined.

    Their likelihood is then so far from quadratic that Wald's intervals can exclude values, four
    errors away, which fit almost as well as the estimate.
    """
    coordinates = fit.spec.coordinates
    if not fit.estimate.weakly_determined(coordinates) or fit.spec.rows.has_groups:
        return []
    intervals = []
    for name in coordinates.loadings:
        if not fit.is_fixed(name):
            with quietly():
                critical = critical_deviance(fit, name, alpha)
            intervals.append((name, *profile_limits(fit, problem(), name, critical)))
    return intervals
