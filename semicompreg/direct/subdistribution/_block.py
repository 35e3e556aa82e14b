"""Breslow's partial likelihood on the subdistribution's risk sets, and each subject's influence.

An influence is the exact derivative in the subject's weight, which also moves the censoring
weights. So the sandwich, the jackknife and the bootstrap all allow for those being estimates.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.direct.subdistribution._risk_sets import SubdistributionSets, SubjectRows
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood.cox._jumps import JumpBlock, JumpInfluence, JumpTally


class SubdistributionBlock(JumpBlock):
    def __init__(
        self, rows: SubjectRows, covariates: Floats, weights: Floats, keep: Mask | None = None
    ) -> None:
        """``covariates`` is working parameters x subjects. Only those to ``keep`` count."""
        super().__init__(weights)
        self._all_rows, self._all_covariates = rows, covariates
        self._used = slice(None) if keep is None or keep.all() else np.flatnonzero(keep)
        self.rows, self.covariates = rows.take(self._used), covariates[:, self._used]
        self.used_weights = weights[self._used]
        self.sets = SubdistributionSets(self.rows, self.used_weights)
        #: The weight of the events at each time.
        self.events = self.sets.plain.at_events(self.used_weights)
        #: The number of each subject's events.
        self.observed = self.sets.plain.over_events(np.ones(len(self.sets.plain.slot)))

    def under(self, weights: Floats) -> "SubdistributionBlock":
        return type(self)(self._all_rows, self._all_covariates, weights, keep=weights > 0)

    def among(self, keep: Mask) -> "SubdistributionBlock":
        """The block of some subjects, as a search on a subsample needs."""
        return type(self)(self._all_rows, self._all_covariates, self.weights, keep)

    @property
    def ties(self) -> Ints:
        return self._all_rows.group

    def _for_all(self, values: Floats) -> Floats:
        """Values of the subjects who count, along the last axis, with 0 for the rest."""
        if isinstance(self._used, slice):
            return values
        whole = np.zeros((*values.shape[:-1], len(self.weights)))
        whole[..., self._used] = values
        return whole

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        sums = RiskSums(self, params)
        gradient = self.covariates @ (self.used_weights * (self.observed - sums.expected))
        return Quadratic(float(self.used_weights @ sums.values), gradient, -sums.information())

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        sums = RiskSums(self, params)
        return self._for_all(sums.values), self._for_all(sums.scores())

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        sums, plain = RiskSums(self, params), self.sets.plain
        strata, firsts = np.unique(plain.stratum, return_index=True)
        sizes = sums.jumps * np.exp(-sums.highest)
        steps = map(Steps, np.split(plain.times, firsts[1:]), np.split(sizes, firsts[1:]))
        return dict(zip([(0, code) for code in strata.tolist()], steps, strict=False))

    def influence(self, params: Floats) -> JumpInfluence:
        sums, sets, plain = RiskSums(self, params), self.sets, self.sets.plain

        def by_unit(combination: Floats) -> Floats:
            shares = combination / sums.totals
            moves = -sums.risks * sets.over_subjects(shares)
            moves -= sets.through_censoring(sums.weighted_risks, shares)
            moves += plain.over_events((combination / self.events)[plain.slot])
            return self._for_all(moves)

        def by_jump(all_changes: Floats) -> Floats:
            changes = all_changes[self._used]
            totals = sets.at_risk(changes * sums.risks)
            totals += sets.moved_by_censoring(sums.weighted_risks, changes)
            return plain.at_events(changes) / self.events - totals / sums.totals

        with_event = np.arange(len(self.weights))[self._used][plain.event]
        return JumpInfluence(
            slopes=-sums.means.T,
            variances=1 / self.events,
            events=JumpTally(with_event, np.ones(len(with_event)), plain.slot),
            covariance=lambda combinations: combinations / self.events[:, None],
            by_unit=lambda combinations, _: _by_column(by_unit, combinations),
            by_jump=lambda changes: _by_column(by_jump, changes),
        )


def _by_column(function: Callable[[Floats], Floats], columns: Floats) -> Floats:
    return np.column_stack([function(np.ascontiguousarray(column)) for column in columns.T])


class RiskSums:
    """The sums over the risk sets at one value of the parameters.

    An ``emphasis`` is a function of time that multiplies the covariates, as a test needs.
    """

    def __init__(self, block: SubdistributionBlock, params: Floats) -> None:
        self._block, self._sets = block, block.sets
        self._linear = params @ block.covariates
        #: The risks are relative to the highest, so that none overflows.
        self.highest = self._linear.max()
        self.risks = np.exp(self._linear - self.highest)
        self.weighted_risks = block.used_weights * self.risks
        self.totals = self._sets.at_risk(self.weighted_risks)
        self.jumps = block.events / self.totals

    @cached_property
    def values(self) -> Floats:
        """Each subject's term in the partial likelihood."""
        plain = self._sets.plain
        return plain.over_events(
            self._linear[plain.event] - self.highest - np.log(self.totals)[plain.slot]
        )

    @cached_property
    def expected(self) -> Floats:
        return self.risks * self._sets.over_subjects(self.jumps)

    @cached_property
    def means(self) -> Floats:
        """Covariates x event times: their mean in each risk set."""
        sums = [self._sets.at_risk(self.weighted_risks * x) for x in self._block.covariates]
        return np.reshape(sums, (-1, len(self.totals))) / self.totals

    def _expected(self, emphasis: Floats | None) -> Floats:
        if emphasis is None:
            return self.expected
        return self.risks * self._sets.over_subjects(self.jumps * emphasis)

    def information(self, emphasis: Floats | None = None) -> Floats:
        block = self._block
        events = block.events if emphasis is None else block.events * emphasis
        squares = block.covariates * (block.used_weights * self._expected(emphasis))
        return squares @ block.covariates.T - (self.means * events) @ self.means.T

    def scores(self, emphasis: Floats | None = None) -> Floats:
        """Covariates x subjects: the derivative of the score in each subject's weight."""
        sets, plain = self._sets, self._sets.plain
        jumps = self.jumps if emphasis is None else self.jumps * emphasis
        at_events = 1.0 if emphasis is None else emphasis[plain.slot]
        expected = self._expected(emphasis)
        scores = np.empty(self._block.covariates.shape)
        for score, x, mean in zip(scores, self._block.covariates, self.means, strict=True):
            score[:] = self.risks * sets.over_subjects(mean * jumps) - x * expected
            score += plain.over_events(at_events * (x[plain.event] - mean[plain.slot]))
            score += sets.through_censoring(self.weighted_risks, mean * jumps)
            score -= sets.through_censoring(self.weighted_risks * x, jumps)
        return scores
