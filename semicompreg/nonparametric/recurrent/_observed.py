"""Rows of recurrent events, as the estimates without a model read them."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Mask
from semicompreg.data.responses._recurrent import DEATH, EVENT, EVENT_AND_DEATH
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Observed, Stays

#: An event leads from being alive to being alive.
RECURRING = StateGraph(
    states=["alive", "dead"], pairs=[(0, 0), (0, 1)], names=["event", "death"], resets=[False] * 2
)


def has_event(stays: Stays) -> Mask:
    return np.isin(stays.target, [EVENT, EVENT_AND_DEATH])


def has_death(stays: Stays) -> Mask:
    return stays.target >= DEATH


class ObservedRecurrences(Observed):
    """A stay's ``target`` is how its row ends, which may be in both an event and death."""

    for_changing_groups = "compare their rates()"

    @classmethod
    def of_rows(cls, sample: SpellSample, units: Units, by: pd.DataFrame) -> Self:
        seen = cls.of_spells(sample, units, by, RECURRING.states, RECURRING.pairs)
        return replace(seen, graph=RECURRING)

    def at_risk_of(self, transition: str, stays: Stays) -> Stays:
        ends = has_event(stays) if transition == "event" else has_death(stays)
        return stays._replace(target=np.where(ends, self.transitions[transition][1], -1))

    def resetting(self, clock: str) -> list[str]:
        resetting = super().resetting(clock)
        if resetting and np.isnan(self.since).any():
            raise DataError(
                "The time since the last event is not known for those who enter late. Use "
                "clock='markov'."
            )
        return resetting
