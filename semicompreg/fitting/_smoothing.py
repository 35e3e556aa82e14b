"""Choosing penalties by the Laplace approximation to the marginal likelihood.

A penalty is a normal prior on the roughness. At the maximum for some penalties, the log-likelihood
is replaced by its quadratic there, whose marginal likelihood is cheap to maximise over all of them.
The model is refitted at the new values, until they settle. This ignores how the Hessian moves with
the penalties, as Wood and Fasiolo (2017) do, and needs no derivatives beyond the second.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats
from semicompreg.fitting._problem import ROUGH, Problem
from semicompreg.fitting._search import PILOT, Search, SearchResult
from semicompreg.fitting._specification import Census
from semicompreg.likelihood._blocks import with_theta
from semicompreg.likelihood._penalty import Penalty, share_of
from semicompreg.optimize._newton import Maximum

_ROUNDS = 30
#: The penalties have settled once no effective number of parameters moves by more than this.
#: That last move is still made, and leaves an error many times smaller.
_SETTLED = 0.01
_TOLERANCE = 1e-5
#: The gain in the log marginal likelihood that a larger log penalty is credited with. Where the
#: data cannot tell penalties apart, this takes the smoother curve, and rounding does not decide.
_TIE_BREAK = 1e-5


class Smoothing(NamedTuple):
    """The value of each penalty, and working parameters near the maximum with them."""

    values: Floats
    start: Floats | None = None


class _MarginalPoint(NamedTuple):
    #: The log marginal likelihood, and its gradient in the log penalties.
    value: float
    gradient: Floats
    #: What each penalty takes from the number of parameters.
    shrinkage: Floats
    #: The working parameters that maximise the quadratic under these penalties.
    maximum: Floats


class _Marginal:
    """The marginal likelihood of the quadratic at one maximum, as a function of log penalties."""

    def __init__(
        self,
        maximum: Maximum,
        rows: list[Floats],
        values: Floats,
        worth: float,
        prior_powers: Floats,
    ) -> None:
        """The prior's precision is the sum of each value times its ``rows`` squared."""
        self._ranks = np.array([len(root) for root in rows]) - prior_powers
        self._residuals = [root @ maximum.x for root in rows]
        # The free directions are turned so that the penalties act only on the first few.
        stacked = np.vstack(rows) @ maximum.curved
        free = maximum.curved @ np.linalg.qr(stacked.T, mode="complete")[0]
        count = min(stacked.shape)
        self._rows = [root @ free[:, :count] for root in rows]
        self._squares = np.array([root.T @ root for root in self._rows])
        self._pulls = np.array(
            [residual @ root for residual, root in zip(self._residuals, self._rows, strict=True)]
        )
        gradient = worth * maximum.at.gradient @ free
        gradient[:count] += values @ self._pulls
        information = -worth * free.T @ maximum.at.hessian @ free
        information[:count, :count] -= np.tensordot(values, self._squares, 1)
        # Only the penalised information need be positive at a maximum.
        curvatures, axes = np.linalg.eigh(information)
        information = axes * np.maximum(curvatures, 1e-7) @ axes.T

        # The others are at their best for each value of those few, so their number costs nothing.
        between = information[count:, :count]
        pulls = np.column_stack([gradient[count:], between])
        shift, following = np.split(
            np.linalg.solve(information[count:, count:], pulls), [1], axis=1
        )
        self._gradient = gradient[:count] - gradient[count:] @ following
        self._information = information[:count, :count] - between.T @ following
        self._origin = maximum.x + free[:, count:] @ shift[:, 0]
        self._directions = free[:, :count] - free[:, count:] @ following

    def at(self, values: Floats) -> _MarginalPoint:
        factor = cho_factor(self._information + np.tensordot(values, self._squares, 1))
        step = cho_solve(factor, self._gradient - values @ self._pulls)
        inverse = cho_solve(factor, np.eye(len(step)))
        roughness = values * [
            np.sum((residual + root @ step) ** 2)
            for residual, root in zip(self._residuals, self._rows, strict=True)
        ]
        shrinkage = values * np.tensordot(self._squares, inverse, 2)
        value = step @ (self._gradient - self._information @ step / 2) - roughness.sum() / 2
        value += self._ranks @ np.log(values) / 2 - np.log(np.diag(factor[0])).sum()
        return _MarginalPoint(
            value=value,
            gradient=(self._ranks - shrinkage - roughness) / 2,
            shrinkage=shrinkage,
            maximum=self._origin + self._directions @ step,
        )

    def best(self, logs: Floats, lower: Floats, upper: Floats) -> Floats:
        """The log penalties that maximise it within these bounds, starting from ``logs``."""

        def objective(trial: Floats) -> tuple[float, Floats]:
            point = self.at(np.exp(trial))
            return -point.value - _TIE_BREAK * trial.sum(), -point.gradient - _TIE_BREAK

        return minimize(
            objective,
            logs,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([lower, upper]),
            options={"gtol": 1e-7, "ftol": 1e-15},
        ).x


def choose_penalties(problem: Problem, penalties: Sequence[Penalty], census: Census) -> Smoothing:
    """The best values of the penalties not given, or the last tried if no maximum is found."""
    return survey_penalties(problem, penalties, census)[0]


@blockwise()
def survey_penalties(
    problem: Problem, penalties: Sequence[Penalty], census: Census
) -> tuple[Smoothing, SearchResult | None]:
    """The choice, and any search that found a maximum on the way, for the fit to go on from."""
    given = np.array([np.nan if penalty.given is None else penalty.given for penalty in penalties])
    if not np.isnan(given).any():
        return Smoothing(given), None
    used = [penalty for penalty in penalties if penalty.given != 0]
    worth = census.worth * problem.scale
    rows = [penalty.rows * np.sqrt(2 * worth * problem.size / census.units) for penalty in used]
    prior_powers = np.array([penalty.prior_power for penalty in used])
    # A value of this size gives each working parameter of its curve a precision of about 1.
    unit = np.array([len(root) / np.sum(root**2) for root in rows])
    fixed = given[given != 0]
    lowest = np.log(np.where(np.isnan(fixed), unit * 1e-2, fixed))
    highest = np.log(np.where(np.isnan(fixed), unit * (1e4 * census.nobs), fixed))
    # The subsample on which a search of large data begins has only its share of the penalties.
    logs = np.clip(np.log(10 * unit * max(problem.size / PILOT, 1.0)), lowest, highest)

    def values_of(logs: Floats) -> Floats:
        values = given.copy()
        values[given != 0] = np.exp(logs)
        return values

    def problem_at(logs: Floats) -> Problem:
        return problem.penalised(share_of(penalties, values_of(logs), census.units))

    def refit(start: Floats, maxiter: int) -> Maximum:
        """The maximum at the present penalties. Each round refines it, so it can be rough."""
        return problem_at(logs).maximize_from(
            start, maxiter, tolerance=_TOLERANCE, polish=False, trust=ROUGH
        )

    start = None
    survey = Search(problem_at(logs), maxiter=200, tolerance=_TOLERANCE, is_survey=True).run()
    maximum = survey.best
    if len(maximum.x) < len(problem.coordinates.names):  # theta = 0 for now
        maximum = refit(with_theta(maximum.x, 0.0), maxiter=50)
    fitted = logs
    for round_ in range(_ROUNDS):
        if not maximum.converged:
            break
        marginal = _Marginal(
            maximum, rows, values=np.exp(logs), worth=worth, prior_powers=prior_powers
        )
        reach = 5 * 0.7 ** max(round_ - 5, 0)  # shrinking, in case they cycle
        before = marginal.at(np.exp(logs))
        logs = marginal.best(
            logs, lower=np.maximum(logs - reach, lowest), upper=np.minimum(logs + reach, highest)
        )
        after = marginal.at(np.exp(logs))
        start = after.maximum
        if np.abs(after.shrinkage - before.shrinkage).max() < _SETTLED:
            break
        last = maximum.x
        maximum = refit(start, maxiter=50)
        if not maximum.converged:
            maximum = refit(last, maxiter=200)
        fitted = logs
    start = problem.constraints.restore(start) if start is not None and maximum.converged else None
    smoothing = Smoothing(np.where(np.isnan(given), values_of(logs), given), start)
    if start is None:
        return smoothing, None
    # The last change of the penalties was so small that the quadratic gives the maximum after it.
    maximum = problem_at(logs).with_penalty(problem_at(fitted).with_penalty(maximum, sign=-1))
    maximum = replace(maximum, x=start, at=maximum.at.moved(start - maximum.x))
    return smoothing, survey._replace(best=maximum)
