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
from semicompreg.likelihood._engine import Layout
from semicompreg.likelihood._paths import Link
from semicompreg.models.additive._parameters import AdditiveCoordinates, Mixing
from semicompreg.models.additive._posterior import FrailtyPosterior
from semicompreg.models.additive._subjects import Alike, Feature, Subjects


def marginal_layout(subjects: Subjects, coordinates: AdditiveCoordinates) -> Layout:
    make = partial(MarginalBlock, coordinates=coordinates)
    return subjects.layout(make, make)


def marginal(hazards: list[Floats], time: Floats, distribution: Mixing | None) -> LogTerm:
    """Without A. The variables are each g and then, with a frailty, its log mean and log theta."""
    count = len(hazards)
    if distribution is None:
        own = [1 / g for g in hazards]
        value = sum((np.log(g) for g in hazards), np.zeros(len(time)))
        return LogTerm(value, own, {(j, j): -(s**2) for j, s in enumerate(own)})
    shape, x = 1 / distribution.theta, distribution.theta * distribution.mean * time
    q = 1 / (1 + x)
    r, m, value = x * q, distribution.mean * q, -shape * np.log1p(x)
    rq, kr, a, b = r * q, shape * r, count, count + 1
    first = [*([np.zeros(1)] * count), -kr, -value - kr]
    second = {(a, a): -kr * q, (a, b): kr * r, (b, b): value + kr + kr * r}
    if not count:
        return LogTerm(value, first, second)

    # The polynomial, and its derivatives over its value.
    factors, relative = [g + m for g in hazards], {a: q, b: -r}
    spread = distribution.theta * m * m if count == 2 else 0.0
    inverse = 1 / (factors[0] * factors[1] + spread if count == 2 else factors[0])
    slopes = {0: factors[1] * inverse, 1: factors[0] * inverse} if count == 2 else {0: inverse}
    by_m, share = m * sum(slopes.values()), spread * inverse
    of_spread = {a: 2 * q, b: 1 - 2 * r}
    slopes |= {i: by_m * relative[i] + share * of_spread[i] for i in (a, b)}
    for i, j in combinations_with_replacement(range(count + 2), 2):
        bend = -slopes[i] * slopes[j]
        if i >= a:
            bend += second[i, j] + by_m * (relative[i] * relative[j] - rq)
        if count == 2 and i >= a:
            bend += 2 * m * m * inverse * relative[i] * relative[j]
            bend += share * (of_spread[i] * of_spread[j] - 2 * rq)
        elif count == 2 and i != j:
            bend += inverse * m * relative[j] if j >= a else inverse
        second[i, j] = bend
    return LogTerm(value - np.log(inverse), [first[i] + slopes[i] for i in slopes], second)


class MarginalBlock:
    def __init__(self, subjects: Alike, coordinates: AdditiveCoordinates) -> None:
        self.units, self._subjects, self._coordinates = Link(subjects.rows), subjects, coordinates
        count, size = len(subjects.events), len(coordinates.names)
        #: What each variable of the term is linear in. A mean that is fixed has no entry.
        self._features = dict(enumerate(subjects.events))
        for back in range(1, coordinates.extra + 1):
            ones = np.ones((len(subjects.rows), 1))
            self._features[count + 2 - back] = slice(size - back, size - back + 1), ones

    def _hazards(self, params: Floats) -> list[Floats]:
        hazards = [x @ params[where] for where, x in self._subjects.events]
        if not self._subjects.unseen:
            return hazards
        # A course through a rate of 0 has no weight, but that weight still has a slope.
        unit = self._coordinates.unit
        return [np.where(g > -1e-7 * unit, np.maximum(g, 1e-10 * unit), g) for g in hazards]

    def _posterior(self, params: Floats) -> FrailtyPosterior:
        distribution = self._coordinates.mixing(params)
        assert distribution is not None
        return FrailtyPosterior.of(self._hazards(params), self._subjects.time, distribution)

    def _term(self, params: Floats) -> LogTerm:
        distribution = self._coordinates.mixing(params)
        return marginal(self._hazards(params), self._subjects.time, distribution)

    def _features_of(self, term: LogTerm) -> dict[int, Feature]:
        """Where the frailty has vanished, its parameters have no bearing."""
        return {i: own for i, own in self._features.items() if i < len(term.first)}

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        term = self._term(params)
        features = self._features_of(term)
        gradient, hessian = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for where, x in self._subjects.exposure:
            gradient[where] -= weights @ x
        value = float(weights @ term.value + gradient @ params)
        for i, (where, x) in features.items():
            gradient[where] += (weights * term.first[i]) @ x
        for (i, j), second in term.second.items():
            if i in features and j in features:
                (left, x), (right, z) = features[i], features[j]
                hessian[left, right] = block = x.T @ (z * (weights * second)[:, None])
                hessian[right, left] = block.T
        return Quadratic(value, gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        term = self._term(params)
        scores = np.zeros((len(params), len(term.value)))
        for where, x in self._subjects.exposure:
            scores[where] -= x.T
        value = term.value + params @ scores
        for i, (where, x) in self._features_of(term).items():
            scores[where] += x.T * term.first[i]
        return value, scores

    def frailty_moments(self, params: Floats) -> Floats:
        posterior = self._posterior(params)
        return np.array([posterior.mean(posterior.nodes**power) for power in (1, 2)])
