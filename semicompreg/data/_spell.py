"""The response of a multi-state model: rows of time spent in a state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError
from semicompreg._plain import label
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data._arrays import RowArrays
from semicompreg.data._columns import read_times, tidy
from semicompreg.data._response import Response
from semicompreg.data._rows import refuse_rows

MAX_STATES = 50


@dataclass(frozen=True)
class SpellRows(RowArrays):
    """Time in the state ``source``, ending in a move to ``target``, or censored if that is -1."""

    entry: Floats
    exit: Floats
    source: Ints
    target: Ints
    #: When the subject came into the state; NaN where that is not known.
    since: Floats

    def as_array(self) -> Floats:
        return np.array([self.entry, self.exit, self.source, self.target], dtype=float).T

    @property
    def uninformative(self) -> Mask:
        return (self.exit == self.entry) & (self.target < 0)


def state_label(value: Any) -> Any:
    """A column with gaps holds 2 as 2.0, which must name the same state."""
    value = label(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


class Spell(Response):
    """``Spell(start, stop, from_state, to_state)``: time spent in one state.

    Parameters
    ----------
    start, stop : array_like
        The spell is (start, stop], in time since the origin.
    from_state : array_like
        The state throughout the spell. Labels may be of any type.
    to_state : array_like
        The state entered at `stop`. A value that is missing, or equal to `from_state`, means that
        the spell ended without a move: by censoring, or to let a covariate change.
    """

    _usage = "Spell(start, stop, from_state, to_state)"
    _arguments = ("start", "stop", "from_state", "to_state")
    _optional_entry = False

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        start, stop = (read_times(columns[j], names[j], self._notes) for j in (0, 1))
        start = self._snap(start, stop)
        cure = f"Check their origin and unit, and that the order is {self._usage}."
        refuse_rows(start > stop, self._index, f"{names[0]} is later than {names[1]}", cure)
        coded = [
            pd.factorize(tidy(columns[j], names[j], "text", self._notes), sort=True) for j in (2, 3)
        ]
        labels = [[state_label(value) for value in distinct] for _, distinct in coded]
        self._states = list(dict.fromkeys(labels[0] + labels[1]))
        if len(self._states) > MAX_STATES:
            raise DataError(
                f"There are {len(self._states):,} states; the limit is {MAX_STATES}. {cure}"
            )
        if len(set(map(str, self._states))) < len(self._states):
            raise DataError(
                f"Some of the states {self._states} differ only in type. Convert the columns."
            )
        source, target = (
            np.array([*map(self._states.index, own), -1])[codes]
            for (codes, _), own in zip(coded, labels, strict=True)
        )
        self._missing = {names[0]: np.isnan(start), names[1]: np.isnan(stop), names[2]: source < 0}
        target[target == source] = -1
        self._histories = SpellRows(start, stop, source, target, np.full(len(start), np.nan))
