"""The response of events that recur until death: rows of time alive."""

from typing import ClassVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Ints, Mask
from semicompreg.data.frames._columns import read_times
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._status import read_events, refuse_blanks_for_no
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._spell import SpellRows

#: How a row ends, as the ``target`` of a spell whose ``source`` is always 0.
NEITHER, EVENT, DEATH, EVENT_AND_DEATH = -1, 0, 1, 2


def ends_in_event(rows: SpellRows) -> Mask:
    return np.isin(rows.target, [EVENT, EVENT_AND_DEATH])


def ends_in_death(rows: SpellRows) -> Mask:
    return rows.target >= DEATH


def ending(event: Mask, death: Mask) -> Ints:
    """The ``target`` of rows that end so."""
    return event + 2 * death - 1


class Recurrent(Response):
    """``Recurrent(start, stop, event, death)``: events that can recur, until death.

    A subject has a row for each stretch of follow-up, in any order, and ``id=`` joins them.

    Parameters
    ----------
    start, stop : array_like
        The row is the time (start, stop] since the origin. A subject whose first row starts after
        0 enters late. In a gap between two rows, they are at risk of neither events nor death.
    event : array_like
        1, true or yes if there is an event at `stop`.
    death : array_like
        1, true or yes if the subject dies at `stop`. An event at that time counts too. Where no
        one dies, write 0.
    """

    _usage = "Recurrent(start, stop, event, death)"
    _arguments: ClassVar[tuple[str, ...]] = ("start", "stop", "event", "death")
    _optional_entry = False
    _histories: SpellRows

    @classmethod
    def _check_count(cls, count: int) -> None:
        if count != len(cls._arguments):
            raise DataError(
                f"{cls._usage} takes 4 arguments; got {count}. From one column of codes, write "
                "Recurrent(start, stop, status == 1, status == 2), with the codes of an event and "
                "of a death. Where no one dies, write 0 for death. From a table of events with no "
                "start, make the rows with recurrent_from_tables."
            )

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        start, stop = (read_times(columns[j], names[j], self._notes) for j in (0, 1))
        event, death = (read_events(columns[j], names[j]) for j in (2, 3))
        for j in (2, 3):
            self._warn_if_backwards(columns[j], names[j])
        start = self._snap(start, stop)
        cure = f"Check their origin and unit, and that the order is {self._usage}."
        refuse_rows(start > stop, self._index, f"{names[0]} is later than {names[1]}", cure)
        self._missing = {}
        for name, values in zip(names, (start, stop, event, death), strict=True):
            self._missing[name] = np.isnan(values)
        self._indicators = {names[2]: event, names[3]: death}
        self._histories = SpellRows(
            entry=start,
            exit=stop,
            source=np.zeros(len(start), dtype=int),
            target=ending(event == 1, death == 1),
            since=np.full(len(start), np.nan),
        )

    def _check_all_rows(self) -> None:
        for name, values in self._indicators.items():
            if not (values == 0).any():
                blanks, events = int(np.isnan(values).sum()), int((values == 1).sum())
                refuse_blanks_for_no(name, blanks=blanks, events=events)
