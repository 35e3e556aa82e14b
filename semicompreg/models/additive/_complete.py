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
from semicompreg.models.additive._subjects import SameEvents, Subjects, UnseenPaths


def expected_layout(
    subjects: Subjects, coordinates: AdditiveCoordinates, current: Floats
) -> Layout:
    """What the M step maximises, after an E step at ``current``. The past stays marginal."""
    marginal = partial(MarginalBlock, coordinates=coordinates)
    expected = partial(ExpectedBlock, coordinates=coordinates, current=current)

    def mix(paths: UnseenPaths) -> Block:
        blocks: list[Block] = list(map(expected, paths.kinds))
        return ExpectedMixture(blocks, paths.unit, paths.mixture(marginal), current)

    return subjects.layout(observed=expected, given=marginal, mix=mix)


def louis_layout(subjects: Subjects, coordinates: AdditiveCoordinates) -> Layout:
    """The observed likelihood, with its derivatives by Louis' formula."""
    return subjects.layout(
        observed=partial(LouisBlock, coordinates=coordinates),
        given=partial(MarginalBlock, coordinates=coordinates),
    )


def _expected(
    hazards: list[Floats], distribution: Mixing | None, posterior: FrailtyPosterior
) -> LogTerm:
    """The mean over the posterior of the complete log-likelihood, less its constant terms."""
    assert distribution is not None
    shape = 1 / distribution.theta
    # The numbers of the variables that follow the hazards.
    log_mean, log_theta = len(hazards), len(hazards) + 1
    ratio = posterior.mean(posterior.nodes) / distribution.mean
    excess = posterior.mean(posterior.log) - np.log(distribution.mean) - ratio
    by_shape = np.log(shape) + 1 - special.digamma(shape) + excess
    value = shape * (np.log(shape) + excess) - special.gammaln(shape)
    second = {
        (log_mean, log_mean): -shape * ratio,
        (log_mean, log_theta): -shape * (ratio - 1),
        (log_theta, log_theta): shape * (by_shape + 1 - shape * special.polygamma(1, shape)),
    }
    first = []
    for j, hazard in enumerate(hazards):
        inverse = 1 / (hazard + posterior.nodes)
        value = value - posterior.mean(np.log(inverse))
        first.append(posterior.mean(inverse))
        second[j, j] = -posterior.mean(inverse**2)
    return LogTerm(value, [*first, shape * (ratio - 1), -shape * by_shape], second)


class ExpectedBlock(MarginalBlock):
    """The complete log-likelihood, averaged over the frailties' posterior at ``current``."""

    def __init__(
        self, subjects: SameEvents, coordinates: AdditiveCoordinates, current: Floats
    ) -> None:
        super().__init__(subjects, coordinates)
        self._current_posterior = self._posterior(current)

    def _term(self, params: Floats) -> LogTerm:
        return _expected(
            self._hazards(params), self._coordinates.mixing(params), self._current_posterior
        )


class LouisBlock(MarginalBlock):
    """The observed Hessian is the mean of the complete one plus the variance of its score."""

    def _term(self, params: Floats) -> LogTerm:
        hazards = self._hazards(params)
        distribution = self._coordinates.mixing(params)
        assert distribution is not None
        posterior = self._posterior(params)
        _, first, second = _expected(hazards, distribution, posterior)
        shape = 1 / distribution.theta
        ratio = posterior.nodes / distribution.mean
        scores = [1 / (hazard + posterior.nodes) for hazard in hazards]
        scores += [shape * ratio, shape * (ratio - posterior.log)]
        scores = [score - posterior.mean(score) for score in scores]
        for j, right in enumerate(scores):
            for i, left in enumerate(scores[: j + 1]):
                second[i, j] = second.get((i, j), 0.0) + posterior.mean(left * right)
        # The stand-in for the square of log u is not the square of the stand-in for log u.
        log_theta = len(scores) - 1
        second[log_theta, log_theta] += shape**2 * posterior.mean(
            posterior.log_squared - posterior.log**2
        )
        return LogTerm(posterior.log_total, first, second)
