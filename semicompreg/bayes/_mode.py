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
from semicompreg.fitting._search import Found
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
    share, units = 1 / float(problem.weights.sum()), len(problem.weights)
    likelihood = with_term(problem.likelihood, lambda x: priors.at(x).times(share), units)
    return replace(problem, likelihood=likelihood, without_frailty=None)


def _best(found: list[Maximum]) -> Maximum:
    return max(found, key=lambda own: (own.converged, np.nan_to_num(own.at.value, nan=-np.inf)))


def find_mode(fitter: Fitter[Equation], priors: Priors, maxiter: int) -> Mode:
    coordinates = fitter.spec.coordinates

    def run(start: Floats | None, earlier: Found | None) -> Found:
        problem = _with_priors(fitter.problem, priors)
        starts = [priors.centre if start is None else start]
        if start is None and "log_theta" in coordinates.names:
            last = np.log1p(_THETAS) if coordinates.can_hold_theta else np.log(_THETAS)
            starts = [np.append(priors.centre[:-1], own) for own in last]
        each = [problem.climb(own, maxiter) for own in starts]
        if maxiter > 1 and not any(own.converged for own in each):
            usual = fitter.search_type(fitter.problem, maxiter).run().best.x
            usual = np.append(usual, 0.0)[: len(priors.centre)]
            usual[coordinates.variances] = usual[coordinates.variances].clip(0.05, 3)
            each.append(problem.climb(usual, maxiter))
        if _best(each).converged and coordinates.can_hold_theta:
            for k in range(len(coordinates.transitions)):
                rivals = coordinates.rivals(_best(each).x, k)
                each += [problem.climb(own, maxiter) for own in rivals]
        best = _best(each)
        return Found(best, None, best.iterations, best.evaluations, None, None, each)

    found, doubts = fitter.maximize(run, None)
    problem, best = _with_priors(fitter.problem, priors), found.best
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
    """With the curvature in every direction. Across a limit it need not be that of a peak."""
    free = free_directions(
        np.empty((0, len(best.x))) if problem.held is None else problem.held.rows
    )
    at = problem.objective(best.x)
    curvatures, axes = np.linalg.eigh(-free.T @ at.hessian @ free)
    if not np.abs(curvatures).min() > 0:
        return None
    axes = free @ axes
    at = at._replace(hessian=-(axes * np.abs(curvatures)) @ axes.T)
    return replace(best, at=at, binding=[], curved=free, flat=free[:, :0])
