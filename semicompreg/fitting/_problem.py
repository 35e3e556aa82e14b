"""A likelihood made ready for the optimiser."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Mask, Objective, Quadratic
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.likelihood._blocks import with_theta
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._penalty import penalty_term, with_penalty
from semicompreg.optimize._algebra import solve_information, within
from semicompreg.optimize._constraints import Constraints, Family
from semicompreg.optimize._newton import Maximum, maximize

#: The gain in log-likelihood that counts as none.
TOLERANCE = 1e-9
#: The gain at which a maximisation that only serves as a start may stop.
ROUGH = 0.05


class PartitionedData(NamedTuple):
    """The data of a problem that sees only the totals of partitions."""

    units: int
    #: The same problem on a random sample that is in memory, without a penalty or constraints.
    sample: "Problem"


@dataclass(frozen=True)
class Problem:
    coordinates: Coordinates
    likelihood: Likelihood
    weights: Floats
    #: Constraints beyond the linear ones of the coordinates.
    families: Sequence[Family] = ()
    #: The same model at theta = 0. None if the model has no frailty.
    without_frailty: "Problem | None" = None
    #: The rows of the share of a penalty that the likelihood has for each unit of weight.
    share: Floats | None = None
    #: The user's constraints, in working parameters.
    user_constraints: UserConstraints | None = None
    #: Where each of the ``weights`` is that of a whole partition, what lies behind them.
    partitioned: "PartitionedData | None" = None
    #: A much cheaper problem without frailty, whose maximum is a good start.
    sketch: "Callable[[], Problem] | None" = None

    @property
    def size(self) -> int:
        """The number of units."""
        return len(self.weights) if self.partitioned is None else self.partitioned.units

    @cached_property
    def scale(self) -> float:
        """The objective is the log-likelihood over this, so the size of weights is immaterial."""
        return float(self.weights.sum() / self.size)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(*self.coordinates.constraints(), self.families, self.user_constraints)

    @cached_property
    def _scaled_weights(self) -> Floats:
        return self.weights / self.scale

    def objective(self, working: Floats, rough: bool = False) -> Quadratic:
        return self.likelihood.total(working, self._scaled_weights, rough)

    def reweighted(self, weights: Floats) -> "Problem":
        null = self.without_frailty and self.without_frailty.reweighted(weights)
        likelihood = self.likelihood.reweighted(weights)
        return replace(self, likelihood=likelihood, weights=weights, without_frailty=null)

    def under_constraints(self, constraints: UserConstraints | None) -> "Problem":
        """The problem under these constraints. If they fix theta, it has no model at theta = 0."""
        if constraints is None:
            return self
        null = self.without_frailty
        if null is not None:
            size = len(null.coordinates.names)
            if constraints.rows[:, size:].any():
                null = None
            else:
                null = null.under_constraints(constraints._replace(rows=constraints.rows[:, :size]))
        return replace(self, without_frailty=null, user_constraints=constraints, sketch=None)

    def penalised(self, share: Floats | None) -> "Problem":
        if share is None:
            return self
        likelihood = with_penalty(self.likelihood, share, len(self.weights))
        null = self.without_frailty and self.without_frailty.penalised(share)
        return replace(self, likelihood=likelihood, without_frailty=null, share=share, sketch=None)

    def penalty_at(self, working: Floats) -> float:
        """What the penalty takes from the log-likelihood."""
        if self.share is None:
            return 0.0
        return float(self.weights.sum() * np.sum((self.share[:, : len(working)] @ working) ** 2))

    def with_penalty(self, point: Maximum, sign: float = 1.0) -> Maximum:
        """The point with this problem's penalty added to its objective, or for -1 taken out."""
        if self.share is None:
            return point
        at = point.at
        term = penalty_term(self.share, point.x).times(sign * self.size)
        total = at.value + term.value, at.gradient + term.gradient, at.hessian + term.hessian
        return replace(point, at=Quadratic(*total, noise=at.noise))

    def shrinkage(self, maximum: Maximum, share: Floats | None = None) -> float:
        """What the penalty, or this part of it, takes from the number of parameters.

        The effective number is the trace of the unpenalised Hessian over the penalised one.
        """
        share = self.share if share is None else share
        if share is None:
            return 0
        if not maximum.converged:
            return np.nan
        rows = share[:, : len(maximum.x)] @ maximum.curved
        # A maximum that was not polished has not set its flat directions apart.
        information = -within(maximum.curved, maximum.at.hessian)
        taken = solve_information(information, rows.T, negligible=1e-15)
        return 2 * self.size * float(np.sum(rows.T * taken))

    def subsample(self, size: int) -> "Problem":
        """The same problem on about this many units, drawn at random but always the same."""
        if self.partitioned is not None:
            return (
                self.partitioned.sample.under_constraints(self.user_constraints)
                .penalised(self.share)
                .subsample(size)
            )
        keep = np.random.default_rng(0).random(len(self.weights)) < size / len(self.weights)
        return self._of_units(keep)

    def _of_units(self, keep: Mask) -> "Problem":
        null = self.without_frailty and self.without_frailty._of_units(keep)
        return replace(self, likelihood=self.likelihood.restricted(keep), without_frailty=null)

    def maximize_from(
        self,
        start: Floats,
        maxiter: int,
        *,
        objective: Objective | None = None,
        tolerance: float | None = None,
        fixed: Floats | None = None,
        callback: Callable[[Floats], None] | None = None,
        polish: bool = True,
        settled: float = 0.0,
        trust: float = 0.0,
        top: float = -np.inf,
    ) -> Maximum:
        """The local maximum from this start, with ``fixed @ x`` and the user's constraints kept."""
        if self.user_constraints is not None:
            start = with_theta(start, 0.0)[: self.user_constraints.rows.shape[1]]
            fixed = (
                self.user_constraints.rows
                if fixed is None
                else np.vstack([self.user_constraints.rows, fixed])
            )
        with blockwise():
            return maximize(
                objective or partial(self.objective, rough=(tolerance or 0.0) >= ROUGH),
                start,
                self.constraints,
                maxiter=maxiter,
                tolerance=tolerance or TOLERANCE,
                fixed=fixed,
                callback=callback,
                polish=polish,
                settled=settled,
                trust=trust,
                top=top,
            )
