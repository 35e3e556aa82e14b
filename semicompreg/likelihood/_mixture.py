"""Summing over the courses that an unseen illness may have taken, for blocks of any kind."""

import numpy as np

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.likelihood._engine import Block, Likelihood
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood._terms import Siblings


class MixtureBlock:
    """A sum over each unit's possible courses, whose likelihoods come from the inner blocks.

    Those blocks take each course for a unit, numbered from 0. ``unit`` says whose course it is.
    """

    def __init__(self, blocks: list[Block], unit: Ints, log_weight: Floats) -> None:
        self._courses = Likelihood(lambda keep: [(1.0, block) for block in blocks])
        self._siblings = Siblings(unit)
        self._log_weight = log_weight
        self._ones = np.ones(len(unit))
        self.units = Link(self._siblings.units)

    def _mix(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Each unit's log-likelihood, and each course's share of it and score."""
        values, scores = self._courses.by_unit(params, self._ones)
        values, share = self._siblings.mix(values + self._log_weight)
        return values, share, scores.T

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, share, scores = self._mix(params)
        return values, self._siblings.sum(scores * share)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        values, share, scores = self._mix(params)
        course_weights = share * self._siblings.spread(weights)
        _, gradient, hessian, _ = self._courses.total(params, course_weights)
        hessian += self._siblings.scatter(scores, share, course_weights)
        return Quadratic(float(values @ weights), gradient, hessian)

    def frailty_moments(self, params: Floats) -> Floats:
        mean, variance = self._courses.posterior_frailty(params, len(self._ones))
        return self._siblings.sum(self._mix(params)[1] * np.array([mean, variance + mean**2]))


class ExpectedMixture(MixtureBlock):
    """For EM: the mean over the courses, with the shares that ``observed`` has at ``current``."""

    def __init__(
        self, blocks: list[Block], unit: Ints, observed: MixtureBlock, current: Floats
    ) -> None:
        super().__init__(blocks, unit, observed._log_weight)
        self._share = observed._mix(current)[1]

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        return self._courses.total(params, self._share * self._siblings.spread(weights))
