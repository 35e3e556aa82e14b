"""The best jumps of Cox baselines with a frailty, at one value of the other parameters.

The notation is that of ``_frail.py``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty, LogMoment
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._engine import BLOCK
from semicompreg.likelihood._terms import Evaluated, Terms
from semicompreg.likelihood.cox._stack import Stack
from semicompreg.optimize._conjugate import column_products, solve_conjugate

#: Jumps times columns in one solve.
_CELLS = 1_000_000
_MAXITER = 100


class Trial(NamedTuple):
    """The likelihood at some jumps."""

    logs: Floats
    sizes: Floats
    value: float
    score: Floats
    #: The root of K's diagonal part, and the sum of the squared scores over that part.
    root: Floats
    distance: float
    #: The derivatives of each term's log M in A, and of that in A and in theta.
    by_a: Floats
    by_a_a: Floats
    by_a_theta: Floats
    #: The derivatives in theta of the weighted sum of them all.
    by_theta: float
    by_theta_theta: float


class JumpProblem:
    """The problem of the jumps alone, at one value of the other parameters."""

    def __init__(self, stack: Stack, others: Terms, frailty: Frailty, params: Floats) -> None:
        """``others`` are the terms of the transitions whose baselines have parameters."""
        self.stack = stack
        self.params = params
        self._frailty = frailty
        self._scale = stack.scale
        self.state = Evaluated(others, params)
        self.risks = [baseline.pool.risks(params[baseline.where]) for baseline in stack.baselines]
        self.exposure = stack.exposure(self.risks)
        self._others: Floats | float = 0.0
        if others.spells:
            self._others = np.bincount(stack.term, stack.copies * self.state.cumulative)

    def cumulative(self, sizes: Floats) -> Floats:
        """Each term's A, where the jumps have these sizes."""
        cumulative = self.exposure.of_terms(sizes)
        cumulative += self._others
        return cumulative

    def moment(self, cumulative: Floats, terms: slice) -> LogMoment:
        """log M of these terms, from the A of all."""
        return self._frailty.log_moment(
            self.stack.count[terms].astype(int),
            np.maximum(cumulative[terms], 0.0),
            np.expm1(self.params[THETA]),
        )

    def at(self, logs: Floats) -> Trial:
        """The likelihood where the jumps have these logarithms."""
        stack = self.stack
        sizes = np.exp(logs)
        cumulative = self.cumulative(sizes)
        by_a, by_a_a, by_a_theta = (np.empty(len(cumulative)) for _ in range(3))

        def fill(part: slice) -> Floats:
            """Fill in these terms' derivatives, and return their sums."""
            sums = np.zeros(3)
            for first in range(part.start, part.stop, BLOCK):
                terms = slice(first, min(first + BLOCK, part.stop))
                moment = self.moment(cumulative, terms)
                by_a[terms], by_a_a[terms] = moment.by_a, moment.by_a_a
                by_a_theta[terms] = moment.by_a_theta
                summed = moment.value, moment.by_theta, moment.by_theta_theta
                sums += [values @ stack.weights[terms] for values in summed]
            return sums

        value, by_theta, by_theta_theta = np.sum(list(in_threads(fill, stack.parts)), axis=0)
        weighted = np.multiply(stack.weights, by_a, out=cumulative)
        expected = -sizes * self.exposure.at_jumps(weighted)
        score = stack.mass - expected
        # The two are equal at the maximum. Away from it, the larger keeps K positive.
        root = np.sqrt(np.maximum(expected, stack.mass, out=expected), out=expected)
        return Trial(
            logs=logs,
            sizes=sizes,
            value=float(stack.mass @ logs + value),
            score=score,
            root=root,
            distance=float(np.sum((score / root) ** 2)) / self._scale,
            by_a=by_a,
            by_a_a=by_a_a,
            by_a_theta=by_a_theta,
            by_theta=by_theta,
            by_theta_theta=by_theta_theta,
        )

    def breslow(self) -> Floats:
        """The log jumps of Breslow's estimate, which is the best at theta = 0."""
        return np.log(self.stack.mass / self.exposure.at_jumps(self.stack.weights))

    def solve(
        self,
        here: Trial,
        known: Floats,
        share: float,
        start: Callable[[slice], Floats] | None = None,
        largest: float = 1e3,
    ) -> tuple[Floats, Floats]:
        """K^-1 times the columns of ``known``, and the residuals.

        A column's residual may keep that ``share`` of its squared size, which counts up to
        ``largest``. ``start`` gives a first guess at some columns.
        """
        root = here.root[:, None]
        exposure = self.exposure
        factor = here.sizes[:, None] / root

        def variances(terms: slice) -> Floats:
            return (self.stack.weights[terms] * here.by_a_a[terms])[:, None]

        def product(x: Floats) -> Floats:
            coupled = exposure.through_terms(x * factor, variances)
            coupled *= factor
            return np.subtract(x, coupled, out=coupled)

        solution, residual = np.empty_like(known), np.empty_like(known)
        width = max(_CELLS // max(len(known), len(here.by_a)), 1)

        def fill(first: int) -> None:
            columns = slice(first, first + width)
            scaled = known[:, columns] / root
            allowed = share * np.minimum(column_products(scaled, scaled), largest * self._scale)
            scaled_start = None if start is None else start(columns) * root
            x, scaled_residual = solve_conjugate(
                product, scaled, allowed + 1e-22 * self._scale, scaled_start
            )
            solution[:, columns] = x / root
            residual[:, columns] = scaled_residual * root

        list(in_threads(fill, range(0, known.shape[1], width)))
        return solution, residual

    def newton_step(self, here: Trial, share: float) -> Floats:
        """Newton's step in the log jumps, whose residual keeps at most that ``share``."""
        if share >= 1:
            return np.zeros(len(here.score))
        solution, _ = self.solve(here, here.score[:, None], share)
        return solution[:, 0]

    def maximize(self, start: Floats, settled: float) -> Trial | None:
        """The best jumps, by Newton's method from the logs in ``start``; None if that fails."""
        here = self.at(start)
        for _ in range(_MAXITER):
            distance = here.distance
            if not distance > settled:
                return here if np.isfinite(here.value + distance) else None
            share = max(min(distance / 1e3, 1e-3), 0.01 * settled / distance)
            step = self.newton_step(here, share)
            step *= min(1.0, 5 / np.abs(step).max())
            logs, least = here.logs, here.value - 1e-13 * abs(here.value)
            for _ in range(20):
                del here  # to make room for the next
                here = self.at(logs + step)
                if here.value >= least:
                    break
                step /= 3
            else:
                return None
        return None
