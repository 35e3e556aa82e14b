"""The scale on which the frailty has loadings, or a subject's own frailty beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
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
from semicompreg.likelihood._blocks import (
    FRAILTY_BLOCK,
    SUBJECT,
    FreeParameter,
)
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood, independent
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death.frailties._prediction import CompoundPredictor
from semicompreg.prediction._predictor import Predictor

#: A loading is weakly determined if its standard error is above this share of its size, or of 1.
_WEAK = 0.25


@dataclass(frozen=True)
class CompoundAction(FrailtyAction):
    """It has loadings unless it has a ``subject_frailty``."""

    subject_frailty: FrailtyName | None

    predictor_type = CompoundPredictor

    @property
    def options(self) -> Saved:
        return {"loadings": not self.subject_frailty, "subject_frailty": self.subject_frailty}

    def coordinates(
        self, transitions: Sequence[Transition], distribution: Frailty | None
    ) -> Coordinates:
        if own := make_frailty(self.subject_frailty):
            return Coordinates(transitions, distribution, [FreeParameter.of_subjects(own)])
        return Coordinates(
            transitions, distribution, [FreeParameter.loading(t.name) for t in transitions[1:]]
        )

    def is_frail(self, distribution: Frailty | None) -> bool:
        return bool(distribution or self.subject_frailty)

    def summed(self, distribution: Frailty | None) -> Sum:
        own = make_frailty(self.subject_frailty)
        if distribution is not None:
            return partial(
                sum_of_paths, distribution, action=beside_subjects(own) if own else with_loadings
            )
        return lambda intensities, paths, groups, size: Likelihood(
            independent(intensities, own, *paths, groups=groups, size=size)
        )

    def frailty_boundaries(
        self, spec: Specification[Transition], estimate: Estimate
    ) -> tuple[list[str], list[str]]:
        alarming, ordinary = describe_theta(estimate)
        alarming += describe_peaks(estimate, spec.coordinates)
        if self.subject_frailty:
            own = estimate.limits.get(SUBJECT, 0.0)
            ordinary = [
                f"The variance of the {whose} frailty is 0, its lower limit, and the other "
                "estimates are those of the model without that frailty."
                for whose, vanishes in (("groups'", ordinary), ("subjects'", own == -np.inf))
                if vanishes
            ]
            if not own <= 0:
                alarming.append(f"{SUBJECT} {fate(own)}. Try a more flexible baseline.")
            return alarming, ordinary
        if ordinary:
            return alarming, [f"{ordinary[0]} Without a frailty the loadings have no meaning."]
        names = spec.coordinates.loadings
        for name in (name for name in names if name in estimate.limits):
            alarming.append(
                f"{name} {fate(estimate.limits[name])}: the data suggest a frailty that hardly "
                "acts on h1, against which the loadings are measured. Do not report it or theta."
            )
        shares = np.sqrt(np.diag(estimate.covariance)) / np.abs(estimate.params).clip(1)
        weak = [
            n
            for n in compress(names, shares[spec.coordinates.blocks[FRAILTY_BLOCK]] > _WEAK)
            if n not in estimate.limits
        ]
        note = (
            f"Weakly determined: {' and '.join(weak)}. The data then say little about how the "
            "dependence differs by transition, and much rests on the shapes of the baselines. Use "
            "profile_conf_int() for intervals, and test_loadings() to see if they are needed."
        )
        return alarming, [note] * bool(weak)

    def frailty_given(self, distribution: Frailty | None, predictor: Predictor) -> Compound:
        return predictor.theta

    def why_not_nested(self, restricted: Self) -> str | None:
        return (
            None
            if type(restricted) is FrailtyAction or restricted == self
            else "their frailties differ"
        )


def choose_action(loadings: bool, subject_frailty: FrailtyName | None) -> FrailtyAction:
    make_frailty(subject_frailty, "subject_frailty")
    return CompoundAction(subject_frailty) if loadings or subject_frailty else FrailtyAction()


def saved_action(options: Saved) -> FrailtyAction:
    return choose_action(options.get("loadings", False), options.get("subject_frailty"))
