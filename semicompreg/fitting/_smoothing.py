"""Choosing penalties by the Laplace approximation to the marginal likelihood.

A penalty is a normal prior on the roughness. At the maximum for some penalties, the log-likelihood
is replaced by its quadratic there, whose marginal likelihood is cheap to maximise over all of them.
The model is refitted at the new values, until they settle. This ignores how the Hessian moves with
the penalties, as Wood and Fasiolo (2017) do, and needs no derivatives beyond the second.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search
from semicompreg.fitting._specification import Census
from semicompreg.likelihood._penalty import Penalty, share_of
from semicompreg.optimize._newton import Maximum

_ROUNDS = 30
#: The penalties have settled once no effective number of parameters moves by more than this.
_SETTLED = 5e-4
_TOLERANCE = 1e-5


class Smoothing(NamedTuple):
    """The value of each penalty, and working parameters near the maximum with them."""

    values: Floats
    start: Floats | None = None


class _Marginal:
    """The marginal likelihood of the quadratic at one maximum, as a function of log penalties."""

    def __init__(
        self, found: Maximum, rows: list[Floats], values: Floats, worth: float, leanings: Floats
    ) -> None:
        """The prior's precision is the sum of each value times its ``rows`` squared."""
        self._ranks = np.array([len(own) for own in rows]) - leanings
        free = found.curved
        self._found, self._rows = found, [own @ free for own in rows]
        self._rough = [own @ found.x for own in rows]
        self._squares = np.array([own.T @ own for own in self._rows])
        self._pulls = np.array([r @ own for r, own in zip(self._rough, self._rows, strict=True)])
        self._gradient = worth * found.at.gradient @ free + values @ self._pulls
        penalised = -worth * free.T @ found.at.hessian @ free
        information = penalised - np.tensordot(values, self._squares, 1)
        # Only the penalised information need be positive at a maximum.
        curvatures, axes = np.linalg.eigh(information)
        self._information = axes * np.maximum(curvatures, 1e-7) @ axes.T

    def at(self, values: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Its value and gradient, what each penalty takes in parameters, and the new maximum."""
        factor = cho_factor(self._information + np.tensordot(values, self._squares, 1))
        step = cho_solve(factor, self._gradient - values @ self._pulls)
        inverse = cho_solve(factor, np.eye(len(step)))
        pairs = list(zip(self._rough, self._rows, strict=True))
        rough = values * [np.sum((now + rows @ step) ** 2) for now, rows in pairs]
        ranks, taken = self._ranks, values * np.tensordot(self._squares, inverse, 2)
        value = step @ (self._gradient - self._information @ step / 2) - rough.sum() / 2
        value += ranks @ np.log(values) / 2 - np.log(np.diag(factor[0])).sum()
        return value, (ranks - taken - rough) / 2, taken, self._found.x + self._found.curved @ step

    def best(self, logs: Floats, lower: Floats, upper: Floats) -> Floats:
        def objective(point: Floats) -> tuple[float, Floats]:
            value, gradient = self.at(np.exp(point))[:2]
            return -value, -gradient

        bounds, options = np.column_stack([lower, upper]), {"gtol": 1e-7, "ftol": 1e-15}
        return minimize(
            objective, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x


@blockwise()
def choose_penalties(problem: Problem, penalties: Sequence[Penalty], census: Census) -> Smoothing:
    """Those that are given stay as they are. Where no maximum is found, so do the last tried."""
    units, size = census.units, len(problem.coordinates.names)
    given = np.array([np.nan if own.given is None else own.given for own in penalties])
    if not np.isnan(given).any():
        return Smoothing(given)
    used = [own for own in penalties if own.given != 0]
    worth = census.worth * problem.scale
    rows = [own.rows * np.sqrt(2 * worth * problem.size / units) for own in used]
    # A value of this size gives each working parameter of its curve a precision of about 1.
    unit = np.array([len(own) / np.sum(own**2) for own in rows])
    fixed, leanings = given[given != 0], np.array([own.prior_power for own in used])
    lowest, highest = (
        np.log(np.where(np.isnan(fixed), unit * end, fixed)) for end in (1e-2, 1e4 * census.nobs)
    )
    logs, values = np.clip(np.log(10 * unit), lowest, highest), given.copy()

    def at(logs: Floats) -> Problem:
        values[given != 0] = np.exp(logs)
        return problem.penalised(share_of(penalties, values, units))

    start = None
    found = Search(at(logs), 200, _TOLERANCE).run().best
    if len(found.x) < size:  # theta = 0 for now
        found = at(logs).climb(np.append(found.x, 0.0), 50, tolerance=_TOLERANCE, polish=False)
    for round_ in range(_ROUNDS):
        if not found.converged:
            break
        marginal = _Marginal(found, rows, np.exp(logs), worth, leanings)
        reach = 5 * 0.7 ** max(round_ - 5, 0)  # shrinking, in case they cycle
        better = marginal.best(
            logs, np.maximum(logs - reach, lowest), np.minimum(logs + reach, highest)
        )
        before, (_, _, taken, start) = marginal.at(np.exp(logs))[2], marginal.at(np.exp(better))
        penalised, logs = at(better), better
        if np.abs(taken - before).max() < _SETTLED:
            break
        last = found.x
        found = penalised.climb(start, 50, tolerance=_TOLERANCE, polish=False)
        if not found.converged:
            found = penalised.climb(last, 200, tolerance=_TOLERANCE, polish=False)
    start = problem.constraints.restore(start) if start is not None and found.converged else None
    return Smoothing(np.where(np.isnan(given), values, given), start)
