"""The scores of some predictions, and the same under random weights for their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Self

import numpy as np
from scipy.integrate import cumulative_trapezoid

from semicompreg._util._progress import step_done
from semicompreg._util._replicates import check_nrep
from semicompreg._util._types import Floats, Ints, Mask, Seed
from semicompreg.assessment._censoring import Weighting, weighting
from semicompreg.assessment._outcomes import Outcomes
from semicompreg.nonparametric._discrimination import Ranking

SCORES = [
    "observed",
    "predicted",
    "brier",
    "scaled_brier",
    "integrated_brier",
    "auc",
    "concordance",
]
#: The most times that have groups of their own for censoring. Any others use the next one's.
_GROUPINGS = 6


@dataclass(frozen=True)
class Scorer:
    outcomes: Outcomes
    #: Increasing times since the start, and the places among them of those that were asked for.
    grid: Floats
    asked: Ints
    #: Times x subjects.
    risks: Floats
    #: What censoring may depend on: values by subject, and the ``risks`` of any models.
    covariates: tuple[Floats, ...] = ()
    predictions: tuple[Floats, ...] = ()

    def _weighting(self, first: int, last: int, rows: Ints | slice = slice(None)) -> Weighting:
        """The censoring weights of these subjects, from one place in the grid to another."""
        covariates = [*self.covariates, *(risks[last] for risks in self.predictions)]
        return weighting(
            self.outcomes.followed.take(rows),
            self.outcomes.units.take(rows),
            [values[rows] for values in covariates],
            self.grid[first : last + 1],
        )

    @cached_property
    def weightings(self) -> list[Weighting]:
        """The censoring weights for successive stretches of the grid."""
        asked = np.sort(self.asked)
        count = min(len(asked), _GROUPINGS if self.predictions else 1)
        ends = asked[np.arange(1, count + 1) * len(asked) // count - 1]
        ends[-1] = len(self.grid) - 1
        return [self._weighting(before + 1, last) for before, last in pairwise([-1, *ends])]

    def beside(self, other: Self) -> tuple[Self, Self]:
        """Both scorers with the same weights, which depend on the covariates of either."""
        covariates = self.covariates + other.covariates
        predictions = self.predictions + other.predictions
        return (
            replace(self, covariates=covariates, predictions=predictions),
            replace(other, covariates=covariates, predictions=predictions),
        )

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
        """The cohort's mean risk.

        Late entrants have lower risks than the cohort had, which only the shares allow for.
        """
        late = self.outcomes.followed.has_late_entry
        return np.average(risks, weights=shares if late else weights)

    def scores(self, weights: Floats) -> Floats:
        """Times x ``SCORES``."""
        table = np.zeros((len(self.grid), len(SCORES)))
        column = dict(zip(SCORES, table.T, strict=True))  # views, which fill the table
        by_time = chain.from_iterable(part.horizons.shares(weights) for part in self.weightings)
        for j, shares in enumerate(by_time):
            column["brier"][j] = brier = shares @ self._losses[j]
            if j in self._rankings:
                column["observed"][j] = observed = shares @ self._events[j]
                column["predicted"][j] = self._mean(self.risks[j], weights, shares)
                variance = observed * (1 - observed)
                column["scaled_brier"][j] = 1 - brier / variance if variance > 0 else np.nan
                column["auc"][j], column["concordance"][j] = self._rankings[j].scores(shares)
        areas = cumulative_trapezoid(np.append(0.0, column["brier"]), np.append(0.0, self.grid))
        column["integrated_brier"][:] = areas / self.grid
        step_done()
        return table[self.asked]

    def resamples(self, nrep: int, seed: Seed) -> Iterator[Floats]:
        """The weights of the Bayesian bootstrap, in which no one is left out."""
        check_nrep(nrep)
        units = self.outcomes.units
        rng = np.random.default_rng(seed)
        _, first, unit = np.unique(units.unit, return_index=True, return_inverse=True)
        for _ in range(nrep):
            yield units.weights * (rng.gamma(units.copies[first]) / units.copies[first])[unit]

    def groups(self, j: int, count: int) -> Ints:
        """Each subject's group, by the quantiles of the risk at one time. Ties stay together."""
        rank = np.unique(self.risks[j].round(12), return_inverse=True)[1]
        mass = np.bincount(rank, self.outcomes.units.weights) / self.outcomes.units.weights.sum()
        group = (count * (np.cumsum(mass) - mass / 2)).astype(int)
        return np.unique(group, return_inverse=True)[1][rank]

    def calibration(self, j: int, group: Ints, weights: list[Floats]) -> Floats:
        """Weights x groups x (predicted, observed). Each group's censoring is estimated apart."""
        by_group = []
        for code in range(group.max() + 1):
            rows = np.flatnonzero(group == code)
            horizons = self._weighting(j, j, rows).horizons
            risks, events = self.risks[j, rows], self._events[j][rows]
            means = []
            for replicate in weights:
                shares = next(horizons.shares(replicate[rows]))
                means.append((self._mean(risks, replicate[rows], shares), shares @ events))
            by_group.append(means)
        return np.array(by_group).swapaxes(0, 1)
