"""The scores of some predictions, and the same under random weights for their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from semicompreg._replicates import check_nrep
from semicompreg._types import Floats, Ints, Mask, Seed
from semicompreg.base.assessment._outcomes import Outcomes
from semicompreg.nonparametric._discrimination import Ranking
from semicompreg.nonparametric._horizons import Horizons

SCORES = [
    "observed",
    "predicted",
    "brier",
    "scaled_brier",
    "integrated_brier",
    "auc",
    "concordance",
]


@dataclass(frozen=True)
class Scorer:
    outcomes: Outcomes
    #: Increasing times since the start, and the places among them of those that were asked for.
    grid: Floats
    asked: Ints
    #: Times x subjects.
    risks: Floats

    @cached_property
    def horizons(self) -> Horizons:
        return Horizons(self.outcomes.followed, self.grid)

    @cached_property
    def _events(self) -> list[Mask]:
        return [self.outcomes.at(time) for time in self.grid]

    @cached_property
    def _losses(self) -> Floats:
        return (self.risks - self._events) ** 2

    @cached_property
    def _rankings(self) -> dict[int, Ranking]:
        times = None if self.outcomes.reversible else self.outcomes.followed.settles
        return {j: Ranking(self.risks[j], self._events[j], times) for j in self.asked.tolist()}

    def _mean(self, risks: Floats, weights: Floats, shares: Floats) -> float:
        """Late entrants have lower risks than the cohort had, which only the shares allow for."""
        late = self.outcomes.followed.has_late_entry
        return np.average(risks, weights=shares if late else weights)

    def scores(self, weights: Floats) -> Floats:
        """Times x ``SCORES``."""
        table = np.zeros((len(self.grid), len(SCORES)))
        for j, shares in enumerate(self.horizons.shares(weights)):
            table[j, 2] = brier = shares @ self._losses[j]
            if j in self._rankings:
                observed = shares @ self._events[j]
                table[j, :2] = observed, self._mean(self.risks[j], weights, shares)
                variance = observed * (1 - observed)
                table[j, 3] = 1 - brier / variance if variance > 0 else np.nan
                table[j, 5:] = self._rankings[j].scores(shares)
        areas = cumulative_trapezoid(np.append(0.0, table[:, 2]), np.append(0.0, self.grid))
        table[:, 4] = areas / self.grid
        return table[self.asked]

    def resamples(self, nrep: int, seed: Seed) -> Iterator[Floats]:
        """The weights of the Bayesian bootstrap, in which no one is left out."""
        check_nrep(nrep)
        units, rng = self.outcomes.units, np.random.default_rng(seed)
        _, first, unit = np.unique(units.unit, return_index=True, return_inverse=True)
        for _ in range(nrep):
            yield units.weights * (rng.gamma(units.copies[first]) / units.copies[first])[unit]

    def groups(self, j: int, count: int) -> Ints:
        """By the quantiles of the risk at one time. Equal risks stay together."""
        rank = np.unique(self.risks[j].round(12), return_inverse=True)[1]
        mass = np.bincount(rank, self.outcomes.units.weights) / self.outcomes.units.weights.sum()
        group = (count * (np.cumsum(mass) - mass / 2)).astype(int)
        return np.unique(group, return_inverse=True)[1][rank]

    def calibration(self, j: int, group: Ints, weights: list[Floats]) -> Floats:
        """Weights x groups x (predicted, observed). Each group's censoring is estimated apart."""
        followed, found = self.outcomes.followed, []
        for code in range(group.max() + 1):
            rows = np.flatnonzero(group == code)
            own = Horizons(followed.take(rows), self.grid[[j]])
            risks, events = self.risks[j, rows], self._events[j][rows]
            each = [(w[rows], next(own.shares(w[rows]))) for w in weights]
            found.append([(self._mean(risks, w, shares), shares @ events) for w, shares in each])
        return np.array(found).swapaxes(0, 1)
