"""The spells that meet one unspecified baseline, and their relative risks at each of its jumps."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._timing import Patterns
from semicompreg.likelihood._engine import BLOCK
from semicompreg.likelihood._intensity import RelativeRisk
from semicompreg.likelihood._paths import Paths, Rows
from semicompreg.likelihood._special import row_products
from semicompreg.likelihood.cox._risk_sets import CoxRiskSets


class RiskRows(NamedTuple):
    """Spells or events. Their coefficients are those that change with time, and then the others."""

    path: Ints
    #: Rows x columns, for the effects that change with time; and columns x rows for the others.
    timed: Floats
    covariates: Floats
    offset: Floats | float = 0.0
    #: Where ``covariates`` is a whole design, which saves a copy: the place of each row in it.
    design_row: Ints | None = None

    def covariates_of(self, rows: slice) -> Floats:
        if self.design_row is None:
            return self.covariates[:, rows]
        run = as_run(self.design_row[rows])
        if isinstance(run, slice):
            return self.covariates[:, run]
        return self.covariates.take(run, axis=1)

    def linear(self, slopes: Floats) -> Floats:
        """Each row's covariates times the slopes."""
        if self.design_row is None:
            return slopes @ self.covariates
        if 4 * len(self.design_row) < self.covariates.shape[1]:
            return slopes @ self.covariates_of(slice(None))
        return (slopes @ self.covariates).take(self.design_row)


class Pool:
    """One transition's spells and events, or those of several whose baselines are proportional."""

    def __init__(
        self, sets: CoxRiskSets, spells: RiskRows, events: RiskRows, functions: Floats
    ) -> None:
        """``functions`` are columns x jumps: what each timed covariate is multiplied by."""
        self.sets = sets
        self.spells = spells
        self.events = events
        self.functions = functions
        if len(functions):
            self.patterns, mix = Patterns.of(spells.timed)
            self.ends = row_products(mix, sets.ends.T)

    @cached_property
    def at_spells(self) -> Floats:
        """The columns that do not change with time x spells."""
        return self.spells.covariates_of(slice(None))

    @property
    def at_events(self) -> Floats:
        """All the coefficients' columns x events."""
        static = self.events.covariates_of(slice(None))
        if not len(self.functions):
            return static
        return np.vstack([self.events.timed.T * self.functions[:, self.sets.slot], static])

    def risks(self, beta: Floats, shift: float = 0.0) -> "Risks":
        """The spells' relative risks at these coefficients, divided by exp(shift)."""
        if len(self.functions):
            return TimedRisks(self, beta, shift)
        return Risks(self, beta, shift)


def pool_of(paths: Paths, group: dict[int, RelativeRisk]) -> tuple[Pool, Ints]:
    """The pool of these transitions, and its coefficients' places among the working parameters."""
    spells, at_risk, strata_of_spells = _pooled(paths.spells, group)
    events, at_events, strata_of_events = _pooled(paths.events, group)
    strata = None
    if strata_of_spells is not None and strata_of_events is not None:
        strata = strata_of_spells, strata_of_events
    sets = CoxRiskSets(spells, events, strata)
    functions = np.vstack([risk.jumps.timing.functions(sets.times) for risk in group.values()])
    timed, static = [], []
    for risk in group.values():
        places = np.r_[risk.places]
        n_timed = risk.jumps.timed.shape[1]
        timed.append(places[:n_timed])
        static.append(places[n_timed:])
    return Pool(sets, at_risk, at_events, functions), np.concatenate(timed + static).astype(int)


def _pooled(
    tables: Sequence[Rows], group: dict[int, RelativeRisk]
) -> tuple[Rows, RiskRows, Ints | None]:
    """The group's spells or events as one table in the order of the paths, with covariates.

    The last result is their strata, which only a transition that is alone can have.
    """
    members = [(risk, tables[k]) for k, risk in group.items()]
    if len(members) == 1:
        risk, table = members[0]
        rows = RiskRows(
            path=table.path,
            timed=risk.jumps.timed[table.row],
            covariates=risk.covariates_of(np.arange(len(risk.jumps.timed))),
            offset=risk.offset_of(table.row),
            design_row=table.row,
        )
        return table, rows, None if risk.jumps.stratum is None else risk.jumps.stratum[table.row]

    order = np.argsort(np.concatenate([table.path for _, table in members]), kind="stable")
    columns = zip(*(table for _, table in members), strict=True)
    merged = type(tables[0])(*(np.concatenate(column)[order] for column in columns))
    timed = _diagonal([risk.jumps.timed[table.row] for risk, table in members])
    covariates = _diagonal([risk.covariates_of(table.row).T for risk, table in members])
    offset = np.concatenate(
        [risk.offset_of(table.row) + np.zeros(len(table.row)) for risk, table in members]
    )
    rows = RiskRows(
        path=merged.path, timed=timed[order], covariates=covariates[order].T, offset=offset[order]
    )
    return merged, rows, None


def _diagonal(blocks: Sequence[Floats]) -> Floats:
    """The block diagonal matrix, in which a block may have no rows or no columns."""
    # Some versions of SciPy take a block without columns for one without rows too.
    padded = block_diag(*(np.pad(block, ((0, 1), (0, 1))) for block in blocks))
    added_rows = np.cumsum([block.shape[0] + 1 for block in blocks]) - 1
    added_columns = np.cumsum([block.shape[1] + 1 for block in blocks]) - 1
    return np.delete(np.delete(padded, added_rows, axis=0), added_columns, axis=1)


class Risks:
    """Sums in which each spell counts for its relative risk at each jump that it meets."""

    def __init__(self, pool: Pool, beta: Floats, shift: float) -> None:
        self._sets = pool.sets
        self._pool = pool
        #: The part that does not change with time, over exp(shift).
        self.fixed = pool.spells.linear(beta[len(pool.functions) :])
        self.fixed += pool.spells.offset - shift
        np.exp(self.fixed, out=self.fixed)

    @property
    def _x(self) -> Floats:
        return self._pool.at_spells

    def over(self, values: Floats) -> Floats:
        """Each spell's sum over its jumps, of values that have the jumps on their first axis."""
        return (self._sets.over_spells(values).T * self.fixed).T

    def at_risk(self, weights: Floats) -> Floats:
        """The sum over each risk set, of weights that have the spells on their first axis."""
        return self._sets.at_risk((weights.T * self.fixed).T)

    def slopes_over(self, values: Floats) -> Floats:
        """Coefficients x spells: the derivatives of ``over`` for one vector."""
        return self._x * self.over(values)

    def slopes_at_risk(self, weights: Floats) -> Floats:
        """Jumps x coefficients: the derivatives of ``at_risk`` for one vector."""
        slopes = np.empty((len(self._sets.times), len(self._x)))
        for j, column in enumerate(self._x):
            slopes[:, j] = self.at_risk(column * weights)
        return slopes

    def curvature(self, weights: Floats, values: Floats) -> Floats:
        """The second derivatives of ``weights @ over(values)``."""
        return weighted_square(self._x, weights * self.over(values))


class TimedRisks(Risks):
    """Relative risks that change with time, with running sums for each covariate pattern."""

    def __init__(self, pool: Pool, beta: Floats, shift: float) -> None:
        super().__init__(pool, beta, shift)
        self._ends = pool.ends
        #: The covariates z of each pattern, and the functions g of time that multiply them.
        self._z = pool.patterns
        self._g = pool.functions
        #: Patterns x jumps: the part of the relative risk that changes with time.
        self._factors = np.exp((self._z * beta[: len(self._g)]) @ self._g)

    def _over_patterns(self, values: Floats) -> Floats:
        """Each spell's sum over its jumps, of values that are patterns x jumps."""
        running = np.zeros((values.shape[0], values.shape[1] + 1, *values.shape[2:]))
        np.cumsum(values, axis=1, out=running[:, 1:])
        return ((self._ends @ running.reshape(-1, *values.shape[2:])).T * self.fixed).T

    def _by_pattern(self, weights: Floats) -> Floats:
        """Patterns x jumps: the weights at risk, times the part of the risk that is fixed."""
        change = self._ends.T @ (weights.T * self.fixed).T
        change = change.reshape(len(self._z), -1, *weights.shape[1:])
        return np.cumsum(change[:, :0:-1], axis=1)[:, ::-1]

    def over(self, values: Floats) -> Floats:
        return self._over_patterns(np.einsum("lj,j...->lj...", self._factors, values))

    def at_risk(self, weights: Floats) -> Floats:
        return np.einsum("lj,lj...->j...", self._factors, self._by_pattern(weights))

    def slopes_over(self, values: Floats) -> Floats:
        pairs = zip(self._z.T, self._g, strict=True)
        timed = [self._over_patterns(self._factors * np.outer(z, g * values)) for z, g in pairs]
        return np.vstack([timed, super().slopes_over(values)])

    def slopes_at_risk(self, weights: Floats) -> Floats:
        timed = self._z.T @ (self._factors * self._by_pattern(weights)) * self._g
        return np.hstack([timed.T, super().slopes_at_risk(weights)])

    def curvature(self, weights: Floats, values: Floats) -> Floats:
        mass = self._factors * self._by_pattern(weights) * values
        count = len(self._g)
        mixed = (self._x * weights) @ self.slopes_over(values).T
        timed = [
            ((z * self._z.T) @ mass * self._g) @ g for z, g in zip(self._z.T, self._g, strict=True)
        ]
        return np.vstack([np.hstack([timed, mixed[:, :count].T]), mixed])


def weighted_square(columns: Floats, weights: Floats) -> Floats:
    """``columns @ diag(weights) @ columns.T``, in blocks so that the columns are not copied."""
    blocks = (slice(first, first + BLOCK) for first in range(0, len(weights) + 1, BLOCK))
    return np.sum(
        [(columns[:, block] * weights[block]) @ columns[:, block].T for block in blocks], axis=0
    )
