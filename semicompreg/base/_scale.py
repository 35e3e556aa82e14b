"""The part of a model of hazards that says how the frailty and the covariates act on them."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from semicompreg._types import Floats, Saved
from semicompreg.base._structure import Structure
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._boundaries import describe_theta
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Found, Search
from semicompreg.fitting._setup import Setup
from semicompreg.frailties._base import Frailty
from semicompreg.inference._lives import FrailtyGiven, Multiplying
from semicompreg.likelihood._assembly import intensities_of
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood, independent
from semicompreg.likelihood._intensity import Intensity, RelativeRisk
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._shared import shared
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._jumps import Members
from semicompreg.likelihood.cox._layout import with_jumps
from semicompreg.prediction._predictor import Predictor


class Scale:
    """Here the frailty multiplies the hazard. Another scale replaces these methods."""

    transition_type: type[Transition] = Transition
    predictor_type: type[Predictor] = Predictor
    search_type: type[Search] = Search
    optimizers: tuple[str, ...] = ("newton",)

    @property
    def options(self) -> Saved:
        return {}

    def coordinates(self, transitions: Sequence[Transition], law: Frailty | None) -> Coordinates:
        return Coordinates(transitions, law)

    def problem(self, setup: Setup[Transition], structure: Structure, level: int) -> Problem:
        """``level`` is how many times the quadrature has been made finer."""
        sample, law = setup.rows, setup.law
        matrices, paths, _ = structure.expanded(setup, False, level)
        intensities = intensities_of(setup.transitions, matrices)
        families, likelihood = (
            structure.floors(setup, intensities),
            _sum_over(sample, intensities, paths, None),
        )
        null = Problem(
            Coordinates(setup.transitions, None), likelihood, sample.unit_weights, families
        )
        if law is None:
            return null
        (matrices, paths, _), size = (
            structure.expanded(setup, True, level),
            len(null.coordinates.names),
        )
        if any(transition.design.onsets for transition in setup.transitions):
            intensities = intensities_of(setup.transitions, matrices)
        if families and paths.given is not None:
            families = [*families, *structure.floors_before_entry(paths.given, intensities, size)]
        likelihood = _sum_over(sample, intensities, paths, law)
        return Problem(setup.coordinates, likelihood, null.weights, families, null)

    def likelihood(
        self,
        sample: Sample,
        structure: Structure,
        law: Frailty | None,
        transitions: Sequence[Transition],
        matrices: list[Floats],
        paths: PathSets,
    ) -> Likelihood:
        """With other designs than the model's own, for score tests."""
        return _sum_over(sample, intensities_of(transitions, matrices), paths, law)

    def within(self, problem: Problem, working: Floats) -> tuple[Problem, Floats]:
        """At theta = 0 the model without frailty has the same likelihood, with no cancellation."""
        if problem.without_frailty is not None and working[-1] < 1e-20:
            return problem.without_frailty, working[:-1]
        return problem, working

    def is_valid_start(self, coordinates: Coordinates, working: Floats) -> bool:
        return True

    def estimate(self, problem: Problem, found: Found) -> Estimate:
        return Estimate.from_search(problem, found)

    def frailty_boundaries(
        self, setup: Setup[Transition], estimate: Estimate
    ) -> tuple[list[str], list[str]]:
        """Sentences to warn with, and those for the summary alone."""
        return describe_theta(estimate)

    def frailty_given(self, law: Frailty | None, predictor: Predictor) -> FrailtyGiven:
        return Multiplying(law, predictor.theta)

    def typical_frailty(self, coordinates: Coordinates, working: Floats) -> float:
        return 1.0

    def why_not_nested(self, restricted: Self) -> str | None:
        """For two models that both have a frailty."""
        return None


def _sum_over(
    sample: Sample, intensities: list[Intensity], paths: PathSets, law: Frailty | None
) -> Likelihood:
    rows, groups = sample.members
    if any(isinstance(own, RelativeRisk) for own in intensities):
        subjects = groups or (np.arange(len(sample.unit_counts)), np.ones(len(sample.unit_counts)))
        units = sample.unit_weights, sample.unit_counts
        unit, copies = subjects
        members = Members(paths.observed, paths.given, intensities, law, unit, copies, *units)
        return Likelihood(with_jumps(members, groups))
    if law is None or (groups is None and paths.divisor is None):
        return Likelihood(independent(intensities, law, *paths, groups=groups))
    return Likelihood(shared(intensities, law, *paths, groups or (rows, np.ones(len(rows)))))
