"""The likelihood with the frailty taken as data: EM's expectation, and Louis' formula."""

from functools import partial

import numpy as np
from scipy import special

from semicompreg._util._types import Floats, LogTerm
from semicompreg.likelihood._engine import Block, Layout
from semicompreg.likelihood._mixture import ExpectedMixture
from semicompreg.models.additive._marginal import MarginalBlock
from semicompreg.models.additive._parameters import AdditiveCoordinates, Mixing
from semicompreg.models.additive._posterior import FrailtyPosterior
from semicompreg.models.additive._subjects import Alike, Subjects, UnseenCourses


def expected_layout(
    subjects: Subjects, coordinates: AdditiveCoordinates, current: Floats
) -> Layout:
    """What the M step maximises. Histories up to entry stay marginal."""
    marginal = partial(MarginalBlock, coordinates=coordinates)
    expected = partial(ExpectedBlock, coordinates=coordinates, current=current)

    def mix(courses: UnseenCourses) -> Block:
        blocks: list[Block] = list(map(expected, courses.kinds))
        return ExpectedMixture(blocks, courses.unit, courses.mixture(marginal), current)

    return subjects.layout(expected, marginal, mix)


def louis_layout(subjects: Subjects, coordinates: AdditiveCoordinates) -> Layout:
    marginal = partial(MarginalBlock, coordinates=coordinates)
    return subjects.layout(partial(LouisBlock, coordinates=coordinates), marginal)


def _expected(
    hazards: list[Floats], distribution: Mixing | None, posterior: FrailtyPosterior
) -> LogTerm:
    """The mean over the posterior of the complete log-likelihood, less its constant terms."""
    assert distribution is not None
    k, a = 1 / distribution.theta, len(hazards)
    ratio = posterior.mean(posterior.nodes) / distribution.mean
    excess = posterior.mean(posterior.log) - np.log(distribution.mean) - ratio
    by_shape = np.log(k) + 1 - special.digamma(k) + excess
    value = k * (np.log(k) + excess) - special.gammaln(k)
    second = {
        (a, a): -k * ratio,
        (a, a + 1): -k * (ratio - 1),
        (a + 1, a + 1): k * (by_shape + 1 - k * special.polygamma(1, k)),
    }
    first = []
    for j, hazard in enumerate(hazards):
        inverse = 1 / (hazard + posterior.nodes)
        value = value - posterior.mean(np.log(inverse))
        first.append(posterior.mean(inverse))
        second[j, j] = -posterior.mean(inverse**2)
    return LogTerm(value, [*first, k * (ratio - 1), -k * by_shape], second)


class ExpectedBlock(MarginalBlock):
    """With the E step taken at ``current``."""

    def __init__(self, subjects: Alike, coordinates: AdditiveCoordinates, current: Floats) -> None:
        super().__init__(subjects, coordinates)
        self._fixed = self._posterior(current)

    def _term(self, params: Floats) -> LogTerm:
        return _expected(self._hazards(params), self._coordinates.mixing(params), self._fixed)


class LouisBlock(MarginalBlock):
    """The observed Hessian is the mean of the complete one plus the variance of its score."""

    def _term(self, params: Floats) -> LogTerm:
        hazards, distribution = self._hazards(params), self._coordinates.mixing(params)
        assert distribution is not None
        posterior = self._posterior(params)
        _, first, second = _expected(hazards, distribution, posterior)
        k, ratio = 1 / distribution.theta, posterior.nodes / distribution.mean
        scores = [1 / (g + posterior.nodes) for g in hazards]
        scores += [k * ratio, k * (ratio - posterior.log)]
        scores = [score - posterior.mean(score) for score in scores]
        for j, right in enumerate(scores):
            for i, left in enumerate(scores[: j + 1]):
                second[i, j] = second.get((i, j), 0.0) + posterior.mean(left * right)
        second[j, j] += k**2 * posterior.mean(posterior.log_squared - posterior.log**2)
        return LogTerm(posterior.log_total, first, second)
