"""How the frailty acts where it has loadings, or a subject's own frailty beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from semicompreg._util._types import FrailtyName, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._chunks import Sum, sum_of_paths
from semicompreg.fitting._boundaries import describe_peaks, describe_theta, fate
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import Frailty, make_frailty
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._actions import beside_subjects, with_loadings
from semicompreg.likelihood._blocks import SUBJECT, FreeParameter
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood, independent
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._compound_predictor import CompoundPredictor
from semicompreg.prediction._predictor import Predictor


@dataclass(frozen=True)
class CompoundAction(FrailtyAction):
    """A frailty with a ``subject_frailty`` beside it or, if that is None, with loadings."""

    subject_frailty: FrailtyName | None

    predictor_type = CompoundPredictor

    @property
    def options(self) -> Saved:
        return {"loadings": not self.subject_frailty, "subject_frailty": self.subject_frailty}

    def coordinates(
        self, transitions: Sequence[Transition], distribution: Frailty | None
    ) -> Coordinates:
        if of_subjects := make_frailty(self.subject_frailty):
            parameters = [FreeParameter.of_subjects(of_subjects)]
        else:
            parameters = [FreeParameter.loading(transition.name) for transition in transitions[1:]]
        return Coordinates(transitions, distribution, parameters)

    def is_frail(self, distribution: Frailty | None) -> bool:
        return bool(distribution or self.subject_frailty)

    def summed(self, distribution: Frailty | None) -> Sum:
        of_subjects = make_frailty(self.subject_frailty)
        if distribution is None:
            return lambda intensities, paths, groups, size: Likelihood(
                independent(intensities, of_subjects, *paths, groups=groups, size=size)
            )
        action = beside_subjects(of_subjects) if of_subjects else with_loadings
        return partial(sum_of_paths, distribution, action=action)

    def frailty_boundaries(
        self, spec: Specification[Transition], estimate: Estimate
    ) -> tuple[list[str], list[str]]:
        alarming, theta_vanishes = describe_theta(estimate)
        alarming += describe_peaks(estimate, spec.coordinates)
        if self.subject_frailty:
            ordinary = []
            if theta_vanishes:
                ordinary.append(_vanishing_variance("groups'"))
            limit = estimate.limits.get(SUBJECT, 0.0)
            if limit == -np.inf:
                ordinary.append(_vanishing_variance("subjects'"))
            elif limit > 0 or np.isnan(limit):
                alarming.append(f"{SUBJECT} {fate(limit)}. Try a more flexible baseline.")
            return alarming, ordinary
        if theta_vanishes:
            return alarming, [
                f"{theta_vanishes[0]} Without a frailty the loadings have no meaning."
            ]
        for name in spec.coordinates.loadings:
            if name in estimate.limits:
                alarming.append(
                    f"{name} {fate(estimate.limits[name])}: the data suggest a frailty that hardly "
                    f"acts on {spec.transitions[0].name}, against which the loadings are measured. "
                    "Do not report it or theta."
                )
        return alarming, _notes_on_weak_loadings(spec.coordinates, estimate)

    def frailty_given(self, distribution: Frailty | None, predictor: Predictor) -> Compound:
        return predictor.theta

    def why_not_nested(self, restricted: Self) -> str | None:
        if type(restricted) is FrailtyAction or restricted == self:
            return None
        return "their frailties differ"


def _vanishing_variance(whose: str) -> str:
    return (
        f"The variance of the {whose} frailty is 0, its lower limit, and the other "
        "estimates are those of the model without that frailty."
    )


def _notes_on_weak_loadings(coordinates: Coordinates, estimate: Estimate) -> list[str]:
    weak = estimate.weakly_determined(coordinates)
    if not weak:
        return []
    return [
        f"Weakly determined: {' and '.join(weak)}. The data then say little about how the "
        "dependence differs by transition, and much rests on the shapes of the baselines. Go "
        "by profile intervals and not by standard errors, and use test_loadings() to see if they "
        "are needed."
    ]


def choose_action(loadings: bool, subject_frailty: FrailtyName | None) -> FrailtyAction:
    make_frailty(subject_frailty, "subject_frailty")
    return CompoundAction(subject_frailty) if loadings or subject_frailty else FrailtyAction()


def saved_action(options: Saved) -> FrailtyAction:
    return choose_action(options.get("loadings", False), options.get("subject_frailty"))
