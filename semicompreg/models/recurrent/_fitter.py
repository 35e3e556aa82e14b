"""The fitter of recurrent events and death."""

from dataclasses import replace
from typing import Self

from semicompreg._compatibility import Feature, in_use
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.models.recurrent._structure import RecurrentStructure


class RecurrentFitter(HazardFitter):
    structure: RecurrentStructure

    def __init__(
        self, spec: Specification[Transition], structure: RecurrentStructure, action: FrailtyAction
    ) -> None:
        features = {
            Feature.RECURRENT: True,
            Feature.RATE_MODEL: structure.frailty is None,
            Feature.GAP_TIME: structure.gap_time,
        }
        spec = replace(spec, features_of_model=frozenset(in_use(features)))
        super().__init__(spec, structure, action)
        if structure.frailty is None:
            self.default_cov_type = "HC0"  # its units are the subjects

    def check_determined(self) -> None:
        """Each subject's several events determine the loading, whatever the baselines."""

    def why_not_nested(self, restricted: Self) -> str | None:
        self.check_allows(Feature.COMPARE_LR_TEST)
        return super().why_not_nested(restricted)
