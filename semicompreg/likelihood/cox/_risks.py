"""The spells that meet one unspecified baseline, and their relative risks at each of its jumps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._timing import Patterns
from semicompreg.likelihood._engine import BLOCK
from semicompreg.likelihood._intensity import RelativeRisk
from semicompreg.likelihood._paths import Events, Paths, Spells
from semicompreg.likelihood._special import row_products
from semicompreg.likelihood.cox._risk_sets import CoxRiskSets


class RiskRows(NamedTuple):
    """Spells or events. Their coefficients are those that change with time, and then the others."""

    path: Ints
    #: Rows x columns, for the effects that change with time; and columns x rows for the others.
    timed: Floats
    covariates: Floats
    offset: Floats | float = 0.0


class Pool:
    """One transition's spells and events, or those of several whose baselines are proportional."""

    def __init__(
        self, sets: CoxRiskSets, spells: RiskRows, events: RiskRows, functions: Floats
    ) -> None:
        """``functions`` are columns x jumps: what each timed covariate is multiplied by."""
        self.sets, self.spells, self.events, self.functions = sets, spells, events, functions
        at_events = events.timed.T * functions[:, sets.slot]
        #: All the coefficients' columns x events.
        self.at_events = (
            np.vstack([at_events, events.covariates]) if len(functions) else events.covariates
        )
        if len(functions):
            self.patterns, mix = Patterns.of(spells.timed)
            self.ends = row_products(mix, sets.ends.T)

    def risks(self, beta: Floats, shift: float = 0.0) -> "Risks":
        return (TimedRisks if len(self.functions) else Risks)(self, beta, shift)


def pool_of(paths: Paths, group: dict[int, RelativeRisk]) -> tuple[Pool, Ints]:
    """It also gives the places of the pool's coefficients among the working parameters."""

    def read(
        tables: Sequence[Spells] | Sequence[Events],
    ) -> tuple[list[Floats], RiskRows, Ints | None]:
        own = [(risk, tables[k]) for k, risk in group.items()]
        (risk, table), *others = own
        if not others:
            stratum = None if risk.jumps.stratum is None else risk.jumps.stratum[table.row]
            columns = risk.jumps.timed[table.row], risk.covariates_of(table.row)
            return list(table), RiskRows(table.path, *columns, risk.offset_of(table.row)), stratum
        order = np.argsort(np.concatenate([table.path for _, table in own]), kind="stable")
        merged = [np.concatenate(c)[order] for c in zip(*(table for _, table in own), strict=True)]
        timed = _diagonal([risk.jumps.timed[table.row] for risk, table in own])
        covariates = _diagonal([risk.covariates_of(table.row).T for risk, table in own])
        offset = np.concatenate(
            [risk.offset_of(table.row) + 0.0 * table.row for risk, table in own]
        )
        return merged, RiskRows(merged[0], timed[order], covariates[order].T, offset[order]), None

    spells, at_risk, of_spells = read(paths.spells)
    events, at_events, of_events = read(paths.events)
    strata = None if of_spells is None or of_events is None else (of_spells, of_events)
    sets = CoxRiskSets(Spells(*spells), Events(*events), strata)
    functions = np.vstack([risk.jumps.timing.functions(sets.times) for risk in group.values()])
    places = [(np.r_[risk.places], risk.jumps.timed.shape[1]) for risk in group.values()]
    where = [own[:count] for own, count in places] + [own[count:] for own, count in places]
    return Pool(sets, at_risk, at_events, functions), np.concatenate(where).astype(int)


def _diagonal(blocks: Sequence[Floats]) -> Floats:
    """SciPy's would take a block without columns for one without rows too, in some versions."""
    padded = block_diag(*(np.pad(own, ((0, 1), (0, 1))) for own in blocks))
    rows, columns = (np.cumsum([own.shape[j] + 1 for own in blocks]) - 1 for j in (0, 1))
    return np.delete(np.delete(padded, rows, axis=0), columns, axis=1)


class Risks:
    """Sums in which each spell counts for its relative risk at each jump that it meets."""

    def __init__(self, pool: Pool, beta: Floats, shift: float) -> None:
        self._sets, self._x = pool.sets, pool.spells.covariates
        #: The part that does not change with time, over exp(shift).
        self.fixed = np.exp(beta[len(pool.functions) :] @ self._x + (pool.spells.offset - shift))

    def over(self, values: Floats) -> Floats:
        """For each spell, from values that have the jumps on their first axis."""
        return (self._sets.over_spells(values).T * self.fixed).T

    def at_risk(self, weights: Floats) -> Floats:
        """For each jump, from weights that have the spells on their first axis."""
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
    """Each lane has its own running sums."""

    def __init__(self, pool: Pool, beta: Floats, shift: float) -> None:
        super().__init__(pool, beta, shift)
        self._ends, self._z, self._g = pool.ends, pool.patterns, pool.functions
        #: Lanes x jumps.
        self._factors = np.exp((self._z * beta[: len(self._g)]) @ self._g)

    def _over_patterns(self, values: Floats) -> Floats:
        running = np.zeros((values.shape[0], values.shape[1] + 1, *values.shape[2:]))
        np.cumsum(values, axis=1, out=running[:, 1:])
        return ((self._ends @ running.reshape(-1, *values.shape[2:])).T * self.fixed).T

    def _by_pattern(self, weights: Floats) -> Floats:
        """Lanes x jumps, before their factors."""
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
        mass, count = self._factors * self._by_pattern(weights) * values, len(self._g)
        mixed = (self._x * weights) @ self.slopes_over(values).T
        timed = [
            ((z * self._z.T) @ mass * self._g) @ g for z, g in zip(self._z.T, self._g, strict=True)
        ]
        return np.vstack([np.hstack([timed, mixed[:, :count].T]), mixed])


def weighted_square(columns: Floats, weights: Floats) -> Floats:
    """In blocks, so that no copy of the columns is made."""
    blocks = (slice(first, first + BLOCK) for first in range(0, len(weights) + 1, BLOCK))
    return np.sum([(columns[:, own] * weights[own]) @ columns[:, own].T for own in blocks], axis=0)
