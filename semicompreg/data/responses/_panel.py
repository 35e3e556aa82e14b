"""The response of a multi-state model whose states are seen only at visits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._columns import read_times, tidy_states
from semicompreg.data.frames._status import state_label
from semicompreg.data.responses._arrays import RowArrays
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._spell import MAX_STATES


@dataclass(frozen=True)
class VisitRows(RowArrays):
    """Pairs of visits. What was seen at each is a state's number or, beyond those, a set's."""

    entry: Floats
    exit: Floats
    source: Ints
    target: Ints
    #: Whether ``target`` was entered at exactly ``exit``.
    enters: Mask

    def as_array(self) -> Floats:
        return np.array(list(self.state().values()), dtype=float).T

    @property
    def uninformative(self) -> Mask:
        return np.zeros(len(self.entry), dtype=bool)


class Panel(Response):
    """``Panel(time, state)``: the state that a subject was found in at a visit.

    Parameters
    ----------
    time : array_like
        The time of the visit, since the origin.
    state : array_like
        Labels may be of any type. For a state in the model's ``exact=``, such as death, the row
        gives the time at which it was entered. A code in ``censored=`` stands for several states.
    """

    _usage = "Panel(time, state)"
    _arguments = ("time", "state")
    _optional_entry = False

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        self._times = read_times(columns[0], names[0], self._notes)
        column = tidy_states(columns[1:], names[1:], self._notes)[0]
        self._codes, distinct = pd.factorize(column, sort=True)
        self._labels = [state_label(value) for value in distinct]
        if len(self._labels) > MAX_STATES:
            raise DataError(
                f"{names[1]} has {len(self._labels):,} values, and the limit is {MAX_STATES} "
                f"states. Check that the order is {self._usage}."
            )
        self._missing = {names[0]: np.isnan(self._times), names[1]: self._codes < 0}
