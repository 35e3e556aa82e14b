"""What each estimand is, and what it assumes, in the labels of the fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._states import H1, H2, H3
from semicompreg.counterfactual._setting import ComparedArms, EstimandSetting
from semicompreg.reporting._labels import value_text


class EstimandWords(NamedTuple):
    setting: EstimandSetting

    @property
    def illness(self) -> str:
        return self.setting.captions.name("illness")

    @property
    def death(self) -> str:
        return self.setting.captions.name("death")

    @property
    def people(self) -> str:
        start = self.setting.start
        people = "the fit's subjects" if self.setting.exog is None else "the people in exog"
        return f"{people} (all free of {self.illness} at {self.moment(start)})" if start else people

    def moment(self, time: float) -> str:
        unit = self.setting.captions.labels.unit
        return f"{value_text(time)} {unit}" if unit else f"time {value_text(time)}"

    def by(self, horizon: float) -> str:
        return "in their lifetime" if np.isinf(horizon) else f"by {self.moment(horizon)}"

    def compared(self, arms: ComparedArms) -> str:
        labels = self.setting.captions.labels
        reference = labels.level(arms.variable, arms.reference)
        return f"{labels.setting(arms.variable, arms.treated)} against {reference}"

    def of_the_model(self) -> list[str]:
        return ["The model is right, and censoring is independent given its covariates."]

    def of_a_treatment(self, arms: ComparedArms) -> list[str]:
        captions = self.setting.captions
        treatment = captions.labels.term(arms.variable)
        assumed = [
            f"The arms of {treatment} were assigned at random, or as if so given the other "
            "covariates. Anyone could have had either, and neither changes those covariates.",
            *self.of_the_model(),
        ]
        transitions = [self.setting.fitter.spec.transitions[k] for k in (H1, H2, H3)]
        if without := [t.name for t in transitions if arms.variable not in t.design.variables]:
            routes = " or ".join(captions.name(name) for name in without)
            assumed.append(f"There is no effect on {routes}, where the formula omits {treatment}.")
        return assumed

    @property
    def _has_frailty(self) -> bool:
        return self.setting.fitter.spec.distribution is not None

    def of_both_arms(self, correlations: Sequence[float], is_given: bool) -> list[str]:
        if not self._has_frailty:
            return [
                "Nothing but the covariates links a person's lives in the two arms. The model has "
                "no frailty, so the correlation changes nothing."
            ]
        if not is_given:
            value = "between 0 and 1"
        else:
            value = " or ".join(value_text(correlation) for correlation in correlations)
        return [
            "Nothing but the covariates and the model's frailty links a person's lives in the two "
            "arms.",
            f"The frailties in the two arms have a correlation of {value}. No data can show it.",
        ]

    def of_a_split(self) -> list[str]:
        common = "the covariates and the model's frailty" if self._has_frailty else "the covariates"
        return [
            f"The treatment could be split into a part that acts only on the hazard of "
            f"{self.illness}, and a part that acts only on the hazards of {self.death}.",
            f"Nothing but {common} is a common cause of {self.illness} and {self.death}.",
        ]
