"""From a cohort to the means of some quantities under each regime, one time after another.

Each time has its own cells and its own weights for censoring, so its estimates do not depend on
which other times are asked for.
"""

from typing import Literal, NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.assessment._censoring import Censoring
from semicompreg.treatment._censoring import CensoringModel, plan_censoring
from semicompreg.treatment._cohort import TreatedCohort
from semicompreg.treatment._exits import Exits
from semicompreg.treatment._means import MeanOutcomes, Regime, doubly_robust, g_formula, weighted
from semicompreg.treatment._outcome import OutcomeDesigns, OutcomeModel
from semicompreg.treatment._propensity import Propensity

EffectMethod = Literal["aipw", "ipw", "g-formula"]

#: The share of a cohort that others may stand for, though no one like them is still followed.
_UNREPRESENTED = 0.05
#: The like share whose baseline may be held flat, since nothing stands in for them.
_HELD_FLAT = 0.01


class Standardised(NamedTuple):
    """The regimes are the reference arm, the treated arm, and perhaps the treatment as it was."""

    #: Regimes x quantities, and regimes x regimes x quantities.
    means: Floats
    covariance: Floats


class EffectEstimator:
    def __init__(
        self,
        cohort: TreatedCohort,
        propensity: Propensity,
        sums: Floats,
        *,
        method: EffectMethod,
        censoring: Censoring,
        as_duration: bool,
        with_observed: bool,
    ) -> None:
        """``sums`` has a row for each quantity: the multiples of 1 and of each exit."""
        self._cohort, self._sums = cohort, sums
        self._method, self._censoring, self._as_duration = method, censoring, as_duration
        self._designs = designs = OutcomeDesigns.of(cohort)
        self._regimes = [
            Regime(designs.in_arm[arm], propensity.inverse_chance(arm), propensity)
            for arm in (0, 1)
        ]
        if with_observed:
            self._regimes.append(Regime(designs.observed, np.ones(len(cohort.weights)), None))
        self._totals = cohort.units._replace(weights=cohort.weights).totals(
            np.arange(len(cohort.weights))
        )
        #: The exits that are needed, each with its columns of the sums.
        self._parts: list[tuple[Exits, Floats]] = []
        of_first, of_deaths = sums[:, 1:], sums[:, :0]
        if cohort.graph.is_illness_and_death:
            of_first, of_deaths = sums[:, 1:3], sums[:, 3:]
        if of_first.any():
            self._parts.append((cohort.first_events, of_first))
        if of_deaths.any():
            self._parts.append((cohort.deaths, of_deaths))
        self._models = [
            None
            if method == "ipw"
            else OutcomeModel.fit(exits, designs.observed, cohort.weights, cohort.units.counts)
            for exits, _ in self._parts
        ]
        #: For each reason that some estimates are missing, the times at which they are.
        self.unknown: dict[str, list[float]] = {}
        #: The most groups that were censored alike, at any time.
        self.censoring_groups = 0

    def at(self, time: float) -> Standardised:
        means = np.tile(
            self._sums[:, 0] * (time if self._as_duration else 1), (len(self._regimes), 1)
        )
        terms = np.zeros((len(means), self._totals.shape[0], means.shape[1]))
        for (exits, multiples), model in zip(self._parts, self._models, strict=True):
            found = self._means(exits, model, time)
            if isinstance(found, str):
                self.unknown.setdefault(found, []).append(time)
                means[:, multiples.any(axis=1)] = np.nan
                continue
            for j, (values, influence) in enumerate(found):
                means[j] += multiples @ values
                terms[j] += self._totals @ influence @ multiples.T
        covariance = np.einsum("auq,buq->abq", terms, terms)
        return Standardised(means, np.where(np.isnan(means), np.nan, covariance))

    def _means(
        self, exits: Exits, model: OutcomeModel | None, time: float
    ) -> list[MeanOutcomes] | str:
        """The means under each regime, or else the reason that the data give none."""
        cohort, regimes, weights = self._cohort, self._regimes, self._cohort.weights
        if reason := self._beyond_follow_up(exits, model, time):
            return reason
        if model is not None and self._method == "g-formula":
            cells = model.cells(time, self._as_duration)
            return [g_formula(regime, model, cells, weights) for regime in regimes]
        plan = plan_censoring(cohort, exits, time, self._censoring)
        if plan.unrepresented > _UNREPRESENTED:
            return "for some values of the covariates hardly anyone is still followed"
        waiting = exits.unfollowed(time, plan.stratum, weights)
        if np.average(waiting[plan.stratum], weights=weights) > _HELD_FLAT:
            return "follow-up has ended in some strata of censoring_model"
        censoring = CensoringModel(plan, exits, time, weights)
        self.censoring_groups = max(self.censoring_groups, censoring.strata)
        outcomes = exits.outcomes(time, self._as_duration)
        if model is None:
            return [weighted(regime, exits, outcomes, censoring, weights) for regime in regimes]
        cells = model.cells(time, self._as_duration)
        return [
            doubly_robust(regime, model, cells, outcomes, censoring, weights) for regime in regimes
        ]

    def _beyond_follow_up(self, exits: Exits, model: OutcomeModel | None, time: float) -> str:
        cohort, weights = self._cohort, self._cohort.weights
        for arm in np.flatnonzero(exits.unfollowed(time, cohort.arm, weights)):
            end = exits.time[cohort.arm == arm].max()
            return f"follow-up with {cohort.treatment} = {cohort.arms[arm]} ends at {end:g}"
        if model is not None and model.strata > 1:
            waiting = exits.unfollowed(time, model.stratum, weights)
            for rows in self._designs.in_arm:
                if np.average(waiting[rows.stratum], weights=weights) > _HELD_FLAT:
                    return "follow-up has ended in some strata"
        return ""
