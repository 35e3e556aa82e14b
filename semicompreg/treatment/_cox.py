"""A Cox model of one kind of exit, and each subject's influence on anything computed from it."""

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.likelihood.cox._partial import PartialLikelihood
from semicompreg.likelihood.cox._risk_sets import CoxRiskSets
from semicompreg.likelihood.cox._risks import Pool, RiskRows
from semicompreg.treatment._maximum import working_estimate

#: A larger log relative risk makes an exit no more certain, and its square would overflow.
_LARGEST = 100.0


class WorkingCox:
    """Breslow's estimates, in which a jump times a relative risk is the chance of the exit."""

    def __init__(
        self, *, rank: Floats, exits: Mask, x: Floats, stratum: Ints, weights: Floats, name: str
    ) -> None:
        """``x`` is orthonormal, and ``exits`` marks those who leave in this way."""
        self.weights = weights
        self._events = events = np.flatnonzero(exits)
        everyone = np.arange(len(rank))
        self.sets = CoxRiskSets(
            Spells(everyone, everyone, np.zeros(len(rank)), rank),
            Events(events, events, rank[events]),
            (stratum, stratum[events]) if stratum.any() else None,
        )
        self.coefficients = np.zeros(x.shape[1])
        self._shift = 0.0
        self._inverse = np.zeros((x.shape[1], x.shape[1]))
        self._scores = np.zeros_like(x)
        self._means = np.zeros((len(self.sets.times), x.shape[1]))
        if len(events) and x.shape[1]:
            self._fit(x, name)
        self.risk = self.risk_at(x)
        self.events = self.sets.at_events(weights[events])
        self.at_risk = self.sets.at_risk(weights * self.risk)
        self.jumps = self._numerators() / self.at_risk

    def _fit(self, x: Floats, name: str) -> None:
        events = self._events
        columns = np.ascontiguousarray(x.T)
        pool = Pool(
            self.sets,
            spells=RiskRows(np.arange(len(x)), np.empty((len(x), 0)), columns),
            events=RiskRows(events, np.empty((len(events), 0)), columns[:, events]),
            functions=np.empty((0, len(self.sets.times))),
        )
        likelihood = PartialLikelihood(pool, self.weights, self.weights[events], tied=None)
        self.coefficients, self._inverse = working_estimate(likelihood.objective, x.shape[1], name)
        sums = likelihood.sums(self.coefficients)
        self._shift = sums.shift
        self._means = sums.at_risk[:, 1:] / sums.at_risk[:, :1]
        self._scores, of_events = likelihood.residuals(sums)
        self._scores[events] += of_events

    def risk_at(self, x: Floats) -> Floats:
        return np.exp(np.minimum(x @ self.coefficients - self._shift, _LARGEST))

    def _numerators(self) -> Floats:
        """Each jump times the sum of the risks in its risk set."""
        return self.events

    def _influence_of_numerators(self, by_numerator: Floats) -> Floats:
        influence = np.zeros((len(self.risk), by_numerator.shape[1]))
        influence[self._events] = by_numerator[self.sets.slot]
        return influence

    def influence(self, by_jump: Floats, by_coefficient: Floats) -> Floats:
        """Subjects x functions: the derivatives in the weights, from those in the estimates."""
        by_log_jump = by_jump * self.jumps[:, None]
        influence = self._influence_of_numerators(by_jump / self.at_risk[:, None])
        influence -= self.risk[:, None] * self.sets.over_spells(by_log_jump / self.at_risk[:, None])
        return influence + self._scores @ (
            self._inverse @ (by_coefficient - self._means.T @ by_log_jump)
        )


class CensoringCox(WorkingCox):
    """Jumps for exp(-risk x their sum), which without covariates is Kaplan and Meier's estimate."""

    def _numerators(self) -> Floats:
        there = self.sets.at_risk(self.weights)
        share = self.events / there
        # No one's follow-up passes a time at which all leave, so its jump is never used.
        self._share = np.where(share < 1 - 1e-12, share, 0.0)
        return -there * np.log1p(-self._share)

    def _influence_of_numerators(self, by_numerator: Floats) -> Floats:
        share = self._share[:, None]
        by_size = -np.log1p(-share) - share / (1 - share)
        of_events = super()._influence_of_numerators(by_numerator / (1 - share))
        return of_events + self.sets.over_spells(by_numerator * by_size)
