"""The likelihood with the additive frailty integrated out, in closed form.

Given u, a subject contributes (g1 + u)(g2 + u) exp(-A - u S), with a factor for each event, where
g is the hazard without u, A its integral and S the time at risk summed over transitions. Tilted
by exp(-u S), u is gamma with the mean m = mean / (1 + theta mean S). So the expectation is
(1 + theta mean S)**(-1 / theta) exp(-A) times 1, g + m, or (g1 + m)(g2 + m) + theta m**2.
"""

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from semicompreg._util._types import Floats, LogTerm, Quadratic
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._engine import Layout
from semicompreg.likelihood._paths import Link
from semicompreg.models.additive._parameters import LOG_MEAN, AdditiveCoordinates, Mixing
from semicompreg.models.additive._posterior import FrailtyPosterior
from semicompreg.models.additive._subjects import Feature, SameEvents, Subjects


def marginal_layout(subjects: Subjects, coordinates: AdditiveCoordinates) -> Layout:
    make = partial(MarginalBlock, coordinates=coordinates)
    return subjects.layout(observed=make, given=make)


def marginal(hazards: list[Floats], time: Floats, distribution: Mixing | None) -> LogTerm:
    """Each subject's log-likelihood without its term -A, and the derivatives of that.

    The variables are each g and then, with a frailty, its log mean and log theta.
    """
    if distribution is None:
        inverses = [1 / hazard for hazard in hazards]
        value = sum((np.log(hazard) for hazard in hazards), np.zeros(len(time)))
        return LogTerm(
            value, inverses, {(j, j): -(inverse**2) for j, inverse in enumerate(inverses)}
        )
    events = len(hazards)
    log_mean, log_theta = events, events + 1

    # The factor (1 + x)**(-1 / theta), in which x = theta mean S.
    shape = 1 / distribution.theta
    x = distribution.theta * distribution.mean * time
    q = 1 / (1 + x)
    r = x * q
    value = -shape * np.log1p(x)
    shape_r = shape * r
    first = [np.zeros(1)] * events + [-shape_r, -value - shape_r]
    second = {
        (log_mean, log_mean): -shape_r * q,
        (log_mean, log_theta): shape_r * r,
        (log_theta, log_theta): value + shape_r + shape_r * r,
    }
    if not events:
        return LogTerm(value, first, second)

    # The polynomial, and the derivatives of its logarithm.
    m = distribution.mean * q
    factors = [hazard + m for hazard in hazards]
    variance: Floats | float
    if events == 2:
        variance = distribution.theta * m * m
        inverse = 1 / (factors[0] * factors[1] + variance)
        slopes = {0: factors[1] * inverse, 1: factors[0] * inverse}
    else:
        variance = 0.0
        inverse = 1 / factors[0]
        slopes = {0: inverse}
    by_log_m = m * sum(slopes.values())
    by_log_variance = variance * inverse
    # The first derivatives of log m and of log(theta m**2). Their second ones are -rq and -2 rq.
    of_log_m = {log_mean: q, log_theta: -r}
    of_log_variance = {log_mean: 2 * q, log_theta: 1 - 2 * r}
    rq = r * q
    for i in (log_mean, log_theta):
        slopes[i] = by_log_m * of_log_m[i] + by_log_variance * of_log_variance[i]
    for i, j in combinations_with_replacement(range(events + 2), 2):
        curvature = -slopes[i] * slopes[j]
        if i >= log_mean:  # both are the frailty's
            curvature += second[i, j] + by_log_m * (of_log_m[i] * of_log_m[j] - rq)
            if events == 2:
                curvature += 2 * m * m * inverse * of_log_m[i] * of_log_m[j]
                curvature += by_log_variance * (of_log_variance[i] * of_log_variance[j] - 2 * rq)
        elif events == 2 and j >= log_mean:  # a hazard, and one of the frailty's
            curvature += inverse * m * of_log_m[j]
        elif events == 2 and i != j:  # the two hazards
            curvature += inverse
        second[i, j] = curvature
    return LogTerm(value - np.log(inverse), [first[i] + slopes[i] for i in slopes], second)


class MarginalBlock:
    """The log-likelihood of some subjects who have the same events."""

    def __init__(self, subjects: SameEvents, coordinates: AdditiveCoordinates) -> None:
        self.units = Link(subjects.rows)
        self._subjects = subjects
        self._coordinates = coordinates
        #: What each variable of the term is linear in. A mean that is fixed has no entry.
        self._features = dict(enumerate(subjects.events))
        events = len(subjects.events)
        ones = np.ones((len(subjects.rows), 1))
        if coordinates.frailty is not None:
            self._features[events + 1] = slice(THETA, None), ones
        if coordinates.estimates_mean:
            self._features[events] = slice(LOG_MEAN, LOG_MEAN + 1), ones

    def _hazards(self, params: Floats) -> list[Floats]:
        """The hazard of each event, without the frailty."""
        hazards = [design @ params[where] for where, design in self._subjects.events]
        if not self._subjects.unseen:
            return hazards
        # A path through a rate of 0 has no weight, but that weight still has a slope.
        unit = self._coordinates.unit
        return [
            np.where(hazard > -1e-7 * unit, np.maximum(hazard, 1e-10 * unit), hazard)
            for hazard in hazards
        ]

    def _posterior(self, params: Floats) -> FrailtyPosterior:
        distribution = self._coordinates.mixing(params)
        assert distribution is not None
        return FrailtyPosterior.of(self._hazards(params), self._subjects.time, distribution)

    def _term(self, params: Floats) -> LogTerm:
        distribution = self._coordinates.mixing(params)
        return marginal(self._hazards(params), self._subjects.time, distribution)

    def _features_of(self, term: LogTerm) -> dict[int, Feature]:
        """The features of the term's variables, which omit a frailty that has vanished."""
        return {i: feature for i, feature in self._features.items() if i < len(term.first)}

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        term = self._term(params)
        features = self._features_of(term)
        gradient = np.zeros(len(params))
        hessian = np.zeros((len(params), len(params)))
        for where, design in self._subjects.exposure:
            gradient[where] -= weights @ design
        value = float(weights @ term.value + gradient @ params)
        for i, (where, design) in features.items():
            gradient[where] += (weights * term.first[i]) @ design
        for (i, j), second in term.second.items():
            if i in features and j in features:
                left, left_design = features[i]
                right, right_design = features[j]
                block = left_design.T @ (right_design * (weights * second)[:, None])
                hessian[left, right] = block
                hessian[right, left] = block.T
        return Quadratic(value, gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        term = self._term(params)
        scores = np.zeros((len(params), len(term.value)))
        for where, design in self._subjects.exposure:
            scores[where] -= design.T
        value = term.value + params @ scores
        for i, (where, design) in self._features_of(term).items():
            scores[where] += design.T * term.first[i]
        return value, scores

    def frailty_moments(self, params: Floats) -> Floats:
        posterior = self._posterior(params)
        return np.array([posterior.mean(posterior.nodes**power) for power in (1, 2)])
