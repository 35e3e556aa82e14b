"""Separable effects: the treatment's effect on illness and its effects on death, one at a time.

Three risks make two steps, from the reference arm through a mixed one to the treated arm. For each
event, the step in its own hazards is the direct effect, and the other step is the indirect one.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from semicompreg._states import INCIDENCES
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.counterfactual._jobs import split_job
from semicompreg.counterfactual._means import FunctionOfMeans, tabulate_means
from semicompreg.counterfactual._plots import EstimandPanel
from semicompreg.counterfactual._setting import ComparedArms, EstimandSetting
from semicompreg.counterfactual._stated import (
    EstimandStatement,
    SideTable,
    StatedEstimates,
    rows_of,
)
from semicompreg.counterfactual._wording import EstimandWords
from semicompreg.reporting._noted import notes_of, with_notes

_EVENTS = ["death", "illness"]
_EFFECTS = ["direct", "indirect", "total"]
_TREATED, _MIXED, _REFERENCE = range(3)


def separable_effects(
    setting: EstimandSetting, arms: ComparedArms, event: str, deaths: str
) -> StatedEstimates:
    """``deaths`` is the arm whose hazards of death hold while that of illness changes."""
    check_choice("event", event, _EVENTS)
    check_choice("deaths", deaths, ["treated", "reference"])
    treated, reference = arms.settings
    if deaths == "treated":
        mixed = reference, treated
        by_illness, by_death = (_TREATED, _MIXED), (_MIXED, _REFERENCE)
    else:
        mixed = treated, reference
        by_illness, by_death = (_MIXED, _REFERENCE), (_TREATED, _MIXED)
    total = _TREATED, _REFERENCE
    steps = {"death": [by_death, by_illness, total], "illness": [by_illness, by_death, total]}

    def risks(means: Sequence[Floats]) -> tuple[Floats, Floats]:
        first, second = (
            np.stack(
                [
                    means[step[side]][..., list(INCIDENCES).index(name)]
                    for name in _EVENTS
                    for step in steps[name]
                ],
                axis=-1,
            )
            for side in (0, 1)
        )
        return first, second

    request = setting.request("cumulative_incidence")
    jobs = [
        split_job(of_illness, of_death, setting.exog, request)
        for of_illness, of_death in ((treated, treated), mixed, (reference, reference))
    ]
    labels = pd.MultiIndex.from_product([_EVENTS, _EFFECTS], names=["event", "effect"])
    function = FunctionOfMeans(jobs, setting.weights, risks)
    both = tabulate_means([function], setting.uncertainty, labels, setting.alpha)
    (other,) = set(_EVENTS) - {event}
    tables = {name: rows_of(both, "event", name) for name in (event, other)}

    words = EstimandWords(setting)
    held = setting.captions.labels.setting(
        arms.variable, arms.treated if deaths == "treated" else arms.reference
    )
    of_illness, of_death = f"the hazard of {words.illness}", f"the hazards of {words.death}"
    parts = {
        "death": f"directly (through {of_death}) and indirectly (through {of_illness})",
        "illness": f"directly (through {of_illness}) and indirectly (through {of_death})",
    }
    order = f"The part through {of_illness} is taken with {of_death} as for {held}."
    name = setting.captions.name
    title = f"The effect on the risk of {name(other)}, {parts[other]}"
    statement = EstimandStatement(
        estimand=f"The effect of {words.compared(arms)} on the risk of {name(event)} by each time "
        f"among {words.people}, {parts[event]}.",
        assumptions=[*words.of_a_treatment(arms), *words.of_a_split()],
        beside={other: SideTable(title, tables[other])},
    )
    panels = [EstimandPanel(name(shown), table) for shown, table in tables.items()]
    table = with_notes(tables[event], [order, *notes_of(both)])
    return StatedEstimates._of(table, statement, panels, setting.captions, setting.alpha)
