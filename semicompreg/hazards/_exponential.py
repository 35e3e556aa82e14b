"""The constant baseline."""

from dataclasses import dataclass

import numpy as np

from semicompreg.hazards._base import Baseline, Hazard, Window
from semicompreg.hazards._piecewise import StepHazard


@dataclass(frozen=True)
class Exponential(Baseline):
    """A constant hazard, with the parameter ``log_rate``."""

    _name = "exponential"

    def _hazard(self, window: Window) -> Hazard:
        return StepHazard(np.empty(0), ["log_rate"])

    def _describe(self) -> str:
        return "exponential"
