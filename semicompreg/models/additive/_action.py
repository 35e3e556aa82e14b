"""How the covariates and the frailty act where they add to the hazards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import Frailty
from semicompreg.inference._lives import FrailtyGiven
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.additive._marginal import marginal_layout
from semicompreg.models.additive._parameters import (
    AdditiveCoordinates,
    AdditiveTransition,
    Mixing,
    floors,
)
from semicompreg.models.additive._prediction import AdditivePredictor
from semicompreg.models.additive._search import AdditiveProblem, AdditiveSearch
from semicompreg.models.additive._subjects import Subjects
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Predictor

_VANISHES = (
    "The frailty vanishes ({}): no additive frailty fits better than none, and the other estimates "
    "are those of the model without it."
)
_DEPENDS_ON_UNIT = (
    " frailty_mean={:g} is that many events per unit of time, so this depends on the unit, and a "
    "mean far above the hazards is fitted only by making nearly everyone's frailty 0. "
    "frailty_mean=None estimates the mean, and does not depend on the unit."
)
_UNBOUNDED = (
    "The data do not bound the frailty's mean or variance at the origin, so the "
    "results describe a limit of the model. Try frailty_at='entry', or a later origin."
)


class Adding(NamedTuple):
    """An additive frailty given a subject's past, in which the exposure is the time at risk."""

    distribution: Mixing | None

    def exposure(self, cumulative: Floats, time: Floats) -> Floats:
        return time

    def expected(self, cumulative: Floats, time: Floats, frailty: Floats) -> Floats:
        return cumulative + time * frailty

    def mean(self, moves: Ints, exposure: Floats, hazard: Floats) -> Floats:
        if self.distribution is None:
            return np.zeros(len(moves))
        mean = self.distribution.mean_after(exposure)
        return mean + (moves > 0) * self.distribution.theta * mean**2 / (hazard + mean)

    def draw(
        self, moves: Floats, exposure: Floats, hazard: Floats, rng: np.random.Generator
    ) -> Floats:
        """After an onset, the frailty is a mixture of two gammas."""
        if self.distribution is None:
            return np.zeros_like(exposure)
        mean, theta = self.distribution
        scale = 1 / (1 / (theta * mean) + exposure)
        by_frailty = rng.random(len(exposure)) * (hazard + scale / theta) > hazard
        return rng.gamma(1 / theta + moves * by_frailty, scale)

    @staticmethod
    def coefficients(curves: Sequence[Curve], frailty: Floats) -> list[Floats]:
        return [curve.coefficients + np.outer(frailty, [0, 1]) for curve in curves]


@dataclass(frozen=True)
class AdditiveAction(FrailtyAction):
    #: None where it is estimated.
    frailty_mean: float | None

    transition_type = AdditiveTransition
    predictor_type = AdditivePredictor
    search_type = AdditiveSearch
    optimizers = ("newton", "em")

    @property
    def options(self) -> Saved:
        return {"frailty_mean": self.frailty_mean}

    def coordinates(
        self, transitions: Sequence[Transition], distribution: Frailty | None
    ) -> AdditiveCoordinates:
        additive = cast(Sequence[AdditiveTransition], transitions)
        return AdditiveCoordinates(additive, distribution, self.frailty_mean)

    def problem(
        self, spec: Specification[Transition], structure: Structure, level: Level, kept: float = 0
    ) -> Problem:
        sample = spec.rows
        full = cast(AdditiveCoordinates, spec.coordinates)
        families = floors(full, sample.matrices)
        everyone = np.arange(len(sample.rows))
        paths = structure.paths(spec, everyone, with_frailty=False, level=level).observed

        def build(coordinates: AdditiveCoordinates, without_frailty: Problem | None) -> Problem:
            subjects = Subjects.sort(sample, paths, coordinates, structure.from_origin)
            return AdditiveProblem(
                coordinates=coordinates,
                likelihood=Likelihood(marginal_layout(subjects, coordinates)),
                weights=sample.unit_weights,
                families=families,
                without_frailty=without_frailty,
                subjects=subjects,
            )

        null = build(self.coordinates(spec.transitions, distribution=None), without_frailty=None)
        return null if spec.distribution is None else build(full, without_frailty=null)

    def likelihood(
        self,
        sample: Sample,
        structure: Structure,
        distribution: Frailty | None,
        transitions: Sequence[Transition],
        matrices: list[Floats],
        paths: PathSets,
    ) -> Likelihood:
        parts = [
            part._replace(matrix=matrix)
            for part, matrix in zip(sample.parts, matrices, strict=True)
        ]
        sample = replace(sample, parts=parts)
        coordinates = self.coordinates(transitions, distribution)
        subjects = Subjects.sort(sample, paths.observed, coordinates, structure.from_origin)
        return Likelihood(marginal_layout(subjects, coordinates))

    def within(self, problem: Problem, working: Floats) -> tuple[Problem, Floats]:
        null = problem.without_frailty
        if null is None or not _has_vanished(problem.coordinates, working):
            return problem, working
        return null, working[: len(null.coordinates.names)]

    def is_valid_start(self, coordinates: Coordinates, working: Floats) -> bool:
        return not _has_vanished(coordinates, working)

    def estimate(self, problem: Problem, found: SearchResult) -> Estimate:
        estimate = super().estimate(problem, found)
        if not _has_vanished(problem.coordinates, found.best.x):
            return estimate
        if self.frailty_mean is None:
            limits = {"log_frailty_mean": -np.inf, "log_theta": np.nan}
        else:
            limits = {"log_theta": np.inf}
        return replace(estimate, limits=estimate.limits | limits)

    def frailty_boundaries(
        self, spec: Specification[Transition], estimate: Estimate
    ) -> tuple[list[str], list[str]]:
        if _has_vanished(spec.coordinates, spec.working(estimate.params)):
            if self.frailty_mean is None:
                return [_VANISHES.format("its mean runs to 0")], []
            cause = _VANISHES.format("theta runs to infinity")
            return [cause + _DEPENDS_ON_UNIT.format(self.frailty_mean)], []
        if estimate.limits.keys() & {"log_frailty_mean", "log_theta"}:
            return [_UNBOUNDED], []
        return [], []

    def frailty_given(self, distribution: Frailty | None, predictor: Predictor) -> FrailtyGiven:
        return Adding(predictor.theta)

    def typical_frailty(self, coordinates: Coordinates, working: Floats) -> float:
        distribution = cast(AdditiveCoordinates, coordinates).mixing(working)
        return 0.0 if distribution is None else float(distribution.mean)

    def why_not_nested(self, restricted: Self) -> str | None:
        same = self.frailty_mean in (None, restricted.frailty_mean)
        return None if same else "they differ in frailty_mean"


def _has_vanished(coordinates: Coordinates, working: Floats) -> bool:
    additive = cast(AdditiveCoordinates, coordinates)
    return additive.frailty is not None and additive.mixing(working) is None
