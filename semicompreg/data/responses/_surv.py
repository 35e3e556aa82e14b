"""The response of plain survival and of competing risks: one spell, from one state."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataWarning, warn
from semicompreg.data.frames._rows import first_few, listed
from semicompreg.data.responses._spell import Spell

EVENT_FREE = "event_free"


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
        0 or false for censoring, and 1 or true for the state ``"event"``. With more codes or with
        labels, each is a state of its own. A word such as "censored" means censoring, and so do the
        codes in ``censored=``, by default 0. A value that is missing is an unknown outcome.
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

    def _censored(self, codes: object, named: Collection[Hashable]) -> Self:
        zero = codes is None and "0" in map(str, self._states) and "0" not in map(str, named)
        twin = super()._censored(0 if zero else codes, named)
        rows = twin._histories
        uncensored = (rows.target[rows.source == 0] >= 0).all()
        if codes is None and not named and twin._states[2:] and uncensored:
            twin._notes.append(
                f"No one is censored, and each of {first_few(twin._states[1:])} was read as an "
                f"event in {self._names[3]}. If one means censoring, name it with censored=. If "
                "none does, give censored=[]."
            )
            warn(twin._notes[-1], DataWarning)
        unnamed = {*map(str, twin._states)} - {*map(str, named)}
        if listed(codes) and twin._states[2:] and "0" in unnamed:
            twin._notes.append(
                f"0 in {self._names[3]} was read as an event, since censored= does not list it. If "
                "it means censoring, add it. If it is an event, list the moves in transitions=."
            )
            warn(twin._notes[-1], DataWarning)
        binary = len(twin._states) == 2 and str(twin._states[1]).isdigit()
        if binary and str(twin._states[1]) not in map(str, named):
            twin._states = [EVENT_FREE, "event"]
        return twin

    def _just_after_0(self) -> Self:
        """Without a model, an event at time 0 needs no time at risk, but only those at risk."""
        rows = self._histories
        instant = 1e-6 * rows.exit[rows.exit > 0].min(initial=1.0)
        exit_ = np.where(rows.exit == 0, instant, rows.exit)
        return self._with(_histories=replace(rows, exit=exit_))
