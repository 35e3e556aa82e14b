"""What an effect estimates, how, and what it assumes."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg.data.formula._covariates import Part
from semicompreg.data.frames._rows import counted
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._numbers import number, percent
from semicompreg.treatment._cohort import TreatedCohort

#: For each ``which=``: its words in a sentence, and on an axis.
_MEASURES = {
    "cumulative_incidence": ("the risk by each time", "Cumulative incidence"),
    "state_probabilities": ("the chance of being in the state at each time", "Probability"),
    "time_in_state": ("the mean time in the state up to each time", "Expected time"),
    "survival": ("the chance of surviving to each time", "Probability"),
    "event_free_survival": ("the chance of having had no event by each time", "Probability"),
}
_METHODS = {"aipw": "Doubly robust", "ipw": "Weighted", "g-formula": "By the g-formula"}
_RIGHT_MODELS = {
    "aipw": "either the model of the outcome is right, or those of treatment and censoring are",
    "ipw": "the models of treatment and censoring are right",
    "g-formula": "the model of the outcome is right",
}
#: The most times at which a competing effect is spelt out.
_SPELT_OUT = 4


def _setting(cohort: TreatedCohort, arm: int) -> str:
    return f"{cohort.treatment} = {cohort.arms[arm]}"


def _variables(cohort: TreatedCohort, parts: Sequence[Part | None]) -> str:
    names = [name for part in parts if part is not None for name in part.design.variables]
    return ", ".join(name for name in dict.fromkeys(names) if name != cohort.treatment)


def estimand(cohort: TreatedCohort, which: str) -> str:
    competes = len(cohort.graph.pairs) > 1 and which not in ("survival", "event_free_survival")
    other = "death" if cohort.graph.is_illness_and_death else "the competing events"
    through = f", including what the treatment does by way of {other}" if competes else ""
    return (
        f"The total effect: {_MEASURES[which][0]} had all these subjects had "
        f"{_setting(cohort, 1)} (scenario), against {_setting(cohort, 0)} (reference){through}."
    )


def attributable_estimand(cohort: TreatedCohort) -> str:
    return (
        "The attributable fraction: the share of these subjects' events by each time that would "
        f"not have happened had they all had {_setting(cohort, 0)}. It is negative where there "
        "would have been more."
    )


def assumptions(cohort: TreatedCohort, method: str, censoring: str) -> list[str]:
    sides = cohort.sides
    used = {"aipw": [sides.outcome, sides.treatment], "ipw": [sides.treatment]}
    confounders = _variables(cohort, used.get(method, [sides.outcome]))
    if confounders:
        exchangeable = f"nothing but {confounders} affects both the treatment and the outcome"
    else:
        exchangeable = "nothing affects both the treatment and the outcome, as in a trial"
    independent = "censoring says nothing of the outcome"
    if method == "g-formula" or censoring != "marginal":
        independent += ", given the arm and the covariates" if confounders else ", given the arm"
    return [
        "each arm is one well-defined treatment, given at time 0, that affects no one else",
        exchangeable,
        "everyone could have had either arm",
        independent,
        _RIGHT_MODELS[method],
    ]


def models(cohort: TreatedCohort, method: str, censoring: str, groups: int) -> str:
    """The method, its working models and its errors."""
    sides, units = cohort.sides, cohort.units
    used = []
    if method != "ipw":
        used.append(f"outcome, Cox on {_terms(sides.outcome)}")
    if method != "g-formula":
        used.append(f"treatment, logistic on {_terms(sides.treatment)}")
        if censoring == "marginal":
            used.append("censoring, alike for everyone")
        elif sides.censoring is not None:
            used.append(f"censoring, Cox on {_terms(sides.censoring)}")
        elif groups > 2:
            used.append(f"censoring, Kaplan-Meier in up to {groups} groups within the arms")
        else:
            used.append("censoring, Kaplan-Meier in each arm")
    size = counted(cohort.sample.nobs, "subject")
    if units.clusters:
        size += f" in {counted(units.clusters, 'cluster')}"
    if cohort.sample.weights is not None:
        size += " with sampling weights"
    return f"{_METHODS[method]}, from {size}. Models: {'; '.join(used)}."


def _terms(part: Part) -> str:
    right = part.design.right.replace("`", "").removesuffix(" + 1")
    return "no covariates" if right.strip() == "1" else right


def out_of_range(table: pd.DataFrame, as_duration: bool) -> list[str]:
    means = table[["scenario", "reference"]].to_numpy()
    ceiling = table.index.get_level_values("time").to_numpy()[:, None] if as_duration else 1.0
    if not ((means < 0) | (means > ceiling * (1 + 1e-8))).any():
        return []
    return [
        "Some estimates are beyond what is possible, as they can be with few events or large "
        "weights. They are left there, since moving them would bias the difference."
    ]


def beside(table: pd.DataFrame, quantity: Hashable, captions: Captions, alpha: float) -> str:
    """The effect on a quantity that was not asked for."""
    rows = table[[name == quantity for name in table.index.get_level_values("quantity")]]
    rows = rows.droplevel("quantity").sort_index()
    known = rows[rows.difference.notna()]
    if known.empty:
        return f"The effect on {captions.name(quantity)} cannot be estimated at these times."
    chosen = np.unique(np.linspace(len(known) - 1, 0, _SPELT_OUT).round().astype(int))
    differences = [
        f"{number(row.difference)} ({percent(alpha)} CI {number(row.difference_lower)} to "
        f"{number(row.difference_upper)}) at {time:g}"
        for time, row in known.iloc[chosen].iterrows()
    ]
    return f"Beside it, the difference in '{captions.name(quantity)}' is {'; '.join(differences)}."


def effect_captions(cohort: TreatedCohort, which: str) -> Captions:
    captions = Captions.of(cohort.graph)
    return replace(
        captions,
        labels=captions.labels.updated(time=cohort.sample.time_unit and "time, days"),
        measure=_MEASURES[which][1],
        dimension="time" if which == "time_in_state" else None,
        note=estimand(cohort, which),
    )
