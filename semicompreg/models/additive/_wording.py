"""What the tables of the additive model call things."""

import numpy as np

from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.frames._rows import band_labels
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._wording import IllnessDeathWording


class AdditiveWording(IllnessDeathWording):
    flexible_baseline = "Piecewise(6)"

    def __init__(self, fitter: HazardFitter) -> None:
        super().__init__(fitter)
        self._mean = fitter.attributes["frailty_mean"]

    def ratio_label(self, name: str) -> str:
        return "excess"

    def measure(self, transition: Transition) -> None:
        return None

    def row_suffixes(self, transition: Transition) -> list[str]:
        cuts = transition.hazard.breaks
        return band_labels([0, *cuts, np.inf]) if len(cuts) else []

    def frailty_heading(self) -> str:
        mean = "estimated" if self._mean is None else f"fixed at {self._mean:g}"
        return f"Frailty: additive gamma, with its mean {mean}. theta is its variance over mean^2"

    def legend(self, level: str, theta: float) -> list[str]:
        at_zero = "every covariate and the frailty" if self.spec.distribution else "every covariate"
        return [
            f"Excess is the extra events per 1,000 {self.labels.person_time}, 1,000 * coef. "
            f"{self.interval_columns} are its {level} {self.interval_kind} interval.",
            f"A transition's last rows give its hazard with {at_zero} at 0.",
        ]
