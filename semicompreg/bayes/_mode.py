"""The posterior's mode, and the normal distribution that approximates it there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.bayes._priors import Priors
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._boundaries import describe_peaks
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.likelihood._blocks import with_theta, without_theta
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._penalty import with_term
from semicompreg.optimize._constraints import free_directions
from semicompreg.optimize._newton import Maximum

#: The likelihood can have several peaks along theta, so the search starts from each of these.
_THETAS = (0.5, 4.0)


class Mode(NamedTuple):
    estimate: Estimate
    #: Sentences on its accuracy, and on any limit that Laplace's method ignores.
    doubts: list[str]
    limits: list[str]


def _with_priors(problem: Problem, priors: Priors) -> Problem:
    share = 1 / float(problem.weights.sum())
    units = len(problem.weights)
    likelihood = with_term(problem.likelihood, lambda x: priors.at(x).times(share), units)
    return replace(problem, likelihood=likelihood, without_frailty=None)


def _best(maxima: list[Maximum]) -> Maximum:
    return max(
        maxima,
        key=lambda maximum: (maximum.converged, np.nan_to_num(maximum.at.value, nan=-np.inf)),
    )


def find_mode(fitter: Fitter[Equation], priors: Priors, maxiter: int) -> Mode:
    coordinates = fitter.spec.coordinates

    def run(start: Floats | None, earlier: SearchResult | None) -> SearchResult:
        problem = _with_priors(fitter.problem, priors)
        starts = [priors.centre if start is None else start]
        if start is None and "log_theta" in coordinates.names:
            thetas = np.log1p(_THETAS) if coordinates.can_hold_theta else np.log(_THETAS)
            starts = [with_theta(without_theta(priors.centre), theta) for theta in thetas]
        maxima = [problem.maximize_from(point, maxiter) for point in starts]
        if maxiter > 1 and not any(maximum.converged for maximum in maxima):
            usual = fitter.search_type(fitter.problem, maxiter).run().best.x
            usual = with_theta(usual, 0.0)[: len(priors.centre)]
            usual[coordinates.variances] = usual[coordinates.variances].clip(0.05, 3)
            maxima.append(problem.maximize_from(usual, maxiter))
        if _best(maxima).converged and coordinates.can_hold_theta:
            for k in range(len(coordinates.transitions)):
                rivals = coordinates.rivals(_best(maxima).x, k)
                maxima += [problem.maximize_from(rival, maxiter) for rival in rivals]
        best = _best(maxima)
        return SearchResult(
            best=best,
            null=None,
            iterations=best.iterations,
            evaluations=best.evaluations,
            external=None,
            others=maxima,
        )

    found, doubts = fitter.maximize(run, None)
    problem = _with_priors(fitter.problem, priors)
    best = found.best
    limits = []
    of_hazards = best.binding and set(best.binding).isdisjoint(coordinates.names)
    if best.converged and of_hazards and (released := _released(problem, best)):
        limits.append(
            f"The mode lies where {' and '.join(best.binding)} only just holds. The intervals "
            "ignore that limit, so they are too wide on one side."
        )
        best = released
    estimate = Estimate.from_search(problem, found._replace(best=best))
    llf = estimate.llf - priors.at(best.x).value
    estimate = replace(estimate, llf=llf, posterior="mode")
    return Mode(estimate, doubts + describe_peaks(estimate, coordinates), limits)


def _released(problem: Problem, best: Maximum) -> Maximum | None:
    """The maximum as if no limit bound it, or None if it is then flat in some direction.

    Across a limit the curvature need not be that of a peak, so its absolute value is taken.
    """
    constraints = (
        np.empty((0, len(best.x)))
        if problem.user_constraints is None
        else problem.user_constraints.rows
    )
    free = free_directions(constraints)
    at = problem.objective(best.x)
    curvatures, axes = np.linalg.eigh(-free.T @ at.hessian @ free)
    if not np.abs(curvatures).min() > 0:
        return None
    axes = free @ axes
    at = at._replace(hessian=-(axes * np.abs(curvatures)) @ axes.T)
    return replace(best, at=at, binding=[], curved=free, flat=free[:, :0])
