"""The odds of being cured, in the form of a constant hazard."""

from dataclasses import dataclass

import numpy as np

from semicompreg.hazards._base import Baseline, Hazard, Window
from semicompreg.hazards._piecewise import StepHazard


@dataclass(frozen=True)
class CureOdds(Baseline):
    """It multiplies the likelihood of a cured path as a hazard does that of a move."""

    _name = "odds of cure"
    _is_of_a_hazard = False
    _advice_on_a_boundary = (
        "Only a plateau in the risk of the illness shows that some are cured. Use fewer terms in "
        "cure=, or leave it out."
    )

    @classmethod
    def _by_name(cls) -> dict[str, dict[str, object]]:
        return {}

    def _hazard(self, window: Window) -> Hazard:
        return StepHazard(np.empty(0), ["Intercept"])

    def _describe(self) -> str:
        return "the log odds"

    def _contains(self, other: Baseline) -> bool:
        return other == self
