"""The chance of staying uncensored up to one time."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.assessment._censoring import Censoring, weighting
from semicompreg.data.formula._rank import whiten
from semicompreg.nonparametric._horizons import Followed
from semicompreg.treatment._cohort import TreatedCohort, split_strata
from semicompreg.treatment._cox import CensoringCox
from semicompreg.treatment._exits import Exits


class CensoringPlan(NamedTuple):
    """Each subject's stratum, and their orthonormal covariates."""

    stratum: Ints
    x: Floats
    #: The share of the cohort whose outcome is unknown, with too few like them still followed.
    unrepresented: float


def plan_censoring(
    cohort: TreatedCohort, exits: Exits, time: float, censoring: Censoring
) -> CensoringPlan:
    size = len(exits.time)
    if censoring == "marginal":
        return CensoringPlan(np.zeros(size, dtype=np.intp), np.empty((size, 0)), 0.0)
    groups, unrepresented = _censored_alike(cohort, exits, time)
    part = cohort.sides.censoring
    if part is None:
        return CensoringPlan(groups, np.empty((size, 0)), unrepresented)
    x, stratum = split_strata(part)
    if cohort.treatment not in part.design.variables:
        stratum = 2 * stratum + cohort.arm
    if x.shape[1]:
        scaling = whiten(x)
        x = (x - scaling.centre) @ scaling.rotation
    return CensoringPlan(stratum, x, unrepresented)


def _censored_alike(cohort: TreatedCohort, exits: Exits, time: float) -> tuple[Ints, float]:
    """Groups within the arms, by the covariates on which the data show censoring to depend."""
    if not cohort.variables or not exits.censored_before(time).any():
        return cohort.arm, 0.0
    settles = np.where(exits.has_event, exits.time, np.inf)
    followed = Followed(
        entry=np.zeros(len(settles)),
        leaves=settles,
        settles=settles,
        end=exits.time,
        censored=~exits.has_event,
        stratum=cohort.arm,
        watched=exits.time,
    )
    horizons, unrepresented = weighting(followed, cohort.units, cohort.variables, np.array([time]))
    return horizons.seen.stratum, unrepresented


class CensoringModel:
    def __init__(self, plan: CensoringPlan, exits: Exits, time: float, weights: Floats) -> None:
        """Later censoring weights no one, and would only distort the coefficients."""
        self.stratum, self.x = plan.stratum, plan.x
        self._cox = cox = CensoringCox(
            rank=exits.rank,
            exits=exits.censored_before(time),
            x=plan.x,
            stratum=plan.stratum,
            weights=weights,
            name="censoring",
        )
        self.risk = cox.risk
        #: The baseline's cumulative hazard at each subject's exit.
        self.at_exit = cox.sets.over_spells(cox.jumps)
        self.strata = int(plan.stratum.max()) + 1

    def _slots(self, ranks: Floats) -> Ints:
        """For each jump, one code for its stratum and the first of these ranks after it."""
        sets = self._cox.sets
        return sets.stratum * (len(ranks) + 1) + np.searchsorted(ranks, sets.times)

    def at_ranks(self, ranks: Floats) -> Floats:
        """Strata x ranks: the baseline's cumulative hazard."""
        sums = np.bincount(self._slots(ranks), self._cox.jumps, self.strata * (len(ranks) + 1))
        return np.cumsum(sums.reshape(self.strata, -1)[:, :-1], axis=1)

    def jump_slopes(self, ranks: Floats, by_value: Floats) -> Floats:
        """From derivatives in ``at_ranks`` to those in the jumps. Functions are on a last axis."""
        padded = np.pad(by_value, ((0, 0), (0, 1), (0, 0)))
        later = np.cumsum(padded[:, ::-1], axis=1)[:, ::-1]
        return later.reshape(-1, by_value.shape[2])[self._slots(ranks)]

    def influence(
        self, by_exit: Floats, by_jump: Floats | float = 0.0, by_coefficient: Floats | float = 0.0
    ) -> Floats:
        """``by_exit`` has derivatives in each subject's own cumulative hazard at their exit.

        The other two have any further derivatives.
        """
        by_baseline = by_exit * self.risk[:, None]
        return self._cox.influence(
            by_jump + self._cox.sets.at_risk(by_baseline),
            by_coefficient + self.x.T @ (by_baseline * self.at_exit[:, None]),
        )
