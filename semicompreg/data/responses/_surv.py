"""The response of plain survival and of competing risks: one spell, from one state."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._states import EVENT_FREE
from semicompreg.data.frames._status import Status, refuse_blanks_for_no
from semicompreg.data.responses._spell import Spell


class Surv(Spell):
    """``Surv([entry,] exit, event)``: plain survival, or competing risks.

    Everyone begins in the state ``"event_free"``.

    Parameters
    ----------
    entry : array_like, optional
        When follow-up begins; by default at 0.
    exit : array_like
        When it ends.
    event : array_like
        0, false or no for censoring, and 1, true or yes for the state ``"event"``. With more codes
        or with labels, each is a state of its own. A word such as "censored" or "alive" means
        censoring, and so do the codes in ``censored=``. A label whose meaning is not certain is
        refused. A value that is missing is an unknown outcome.
    """

    _usage = "Surv([entry,] exit, event)"
    _arguments = ("entry", "exit", "event")
    _optional_entry = True

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        entry, exit_, event = columns
        if pd.api.types.infer_dtype(event) == "boolean":
            event = event.astype("Int8")
        self._names = [*names[:2], repr(EVENT_FREE), names[2]]
        source = pd.Series(pd.Categorical.from_codes(np.zeros(len(event), int), [EVENT_FREE]))
        super()._read([entry, exit_, source.set_axis(self._index), event], self._names)
        self._missing[names[2]] = self._blank
        self._histories = replace(self._histories, source=np.where(self._blank, -1, 0))
        self._blank = np.zeros(len(event), dtype=bool)

    def _read_status(self, codes: object, named: Collection[Hashable]) -> Status:
        # An empty cell is an unknown outcome here, and no sign of censoring.
        column = replace(
            self._status_column(codes, named),
            has_unlabelled_censoring=bool(self._stays.any()),
            are_states=False,
        )
        status = column.read()
        if codes is None:
            self._warn_if_backwards(self._given[-1], self._names[3])
        if codes is None and not status.no_event and not self._stays.any():
            refuse_blanks_for_no(
                self._names[3],
                blanks=self._count(self._histories.source < 0),
                events=sum(column.counts.values()),
            )
        return status

    def _censored(self, codes: object, named: Collection[Hashable]) -> Self:
        status = self._read_status(codes, named)
        twin = self._without(status, codes)
        one_code = len(status.events) == 1 and str(status.events[0]).isdigit()
        is_named = not set(map(str, status.events)).isdisjoint(map(str, named))
        if not status.events or is_named or not (status.is_indicator or one_code):
            return twin
        rows = twin._histories
        return twin._recoded([EVENT_FREE, "event"], rows.source, np.minimum(rows.target, 1))

    def _just_after_0(self) -> Self:
        """The response with any exit at time 0 put just after it.

        An estimate without a model needs no time at risk of such an event, but only those at risk.
        """
        rows = self._histories
        instant = 1e-6 * rows.exit[rows.exit > 0].min(initial=1.0)
        exit_ = np.where(rows.exit == 0, instant, rows.exit)
        return self._with(_histories=replace(rows, exit=exit_))
