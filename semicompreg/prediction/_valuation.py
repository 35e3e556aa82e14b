"""Checking the arguments that value the years of a life: ``discount=`` and ``utilities=``."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg.data.frames._text import Names
from semicompreg.data.registry._dates import OLDEST

#: Few cohorts are followed from their origin for more years than this.
_LONGEST_STUDY = 45


class Utilities(NamedTuple):
    #: By the name of a state, or by its label.
    weights: Mapping[Hashable, float]
    #: From ``set_labels``.
    labels: Mapping[Any, str]

    def by_state(self, living: Sequence[Hashable]) -> dict[Hashable, float]:
        """A state's own name comes before another's label."""
        names = Names(living)
        labels = [self.labels.get(state) for state in living]
        weights = {}
        for key, weight in self.weights.items():
            matches = names.positions(key) or [j for j, text in enumerate(labels) if text == key]
            if len(matches) != 1:
                raise ValueError(f"utilities are for the living states, {living}; got {key!r}.")
            state = living[matches[0]]
            if state in weights:
                raise ValueError(f"utilities has two weights for the state {state!r}.")
            weights[state] = weight
        if lacking := [state for state in living if state not in weights]:
            raise ValueError(
                f"utilities needs a weight for each living state, and lacks {lacking}."
            )
        return weights


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.bool_)


def read_discount(discount: object) -> float | None:
    if discount is None:
        return None
    if not (_is_number(discount) and 0 <= discount < 1):  # type: ignore[operator]
        raise ValueError(
            f"discount must be a yearly rate from 0 to below 1, such as 0.035 for 3.5%; got "
            f"{discount!r}."
        )
    return float(discount)  # type: ignore[arg-type]


def read_utilities(utilities: object) -> Utilities | None:
    if utilities is None:
        return None
    if not isinstance(utilities, Mapping | pd.Series):
        raise TypeError(
            "utilities must give a weight for each living state, as in "
            f"{{'healthy': 0.8, 'ill': 0.5}}; got {utilities!r}."
        )
    for state, weight in utilities.items():
        if not (_is_number(weight) and 0 <= weight <= 1):
            raise ValueError(
                f"Each of the utilities must be from 0 to 1, and that of {state!r} is {weight!r}. "
                "For costs or other weights, combine the states' columns within estimate()."
            )
    return Utilities({state: float(weight) for state, weight in utilities.items()}, labels={})


def common_unit(units: Mapping[str, str | None]) -> str | None:
    """The unit of time, from all that state one. Each is keyed by how a message names it."""
    stated = [(source, unit) for source, unit in units.items() if unit is not None]
    for source, unit in stated[1:]:
        if unit != stated[0][1]:
            raise ValueError(
                f"The times are in {stated[0][1]} by {stated[0][0]}, but in {unit} by {source}. "
                "Make them agree."
            )
    return stated[0][1] if stated else None


def refuse_unless_years(first: float, last: float) -> None:
    """Refuse to take follow-up between these times as years, if it may well be in another unit."""
    if last > OLDEST or (last > _LONGEST_STUDY and first < 1):
        raise ValueError(
            f"discount= and expected= go by the year, and follow-up runs to {last:g}, which may "
            "not be in years. Give the times' unit: unit='years', 'months', 'weeks' or 'days'."
        )
