"""The response of an illness and a death, and its checks."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._notes import (
    Message,
    Note,
)
from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._columns import read_times
from semicompreg.data.frames._rows import count_rows, refuse_rows
from semicompreg.data.frames._status import read_events, refuse_blanks_for_no
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import Response

#: Losing more than this share of the illnesses, for want of their times, warns.
_UNDATED = 0.02


class HistoryResponse(Response):
    _lost_name = "lost"

    def _read_histories(self, columns: list[pd.Series], names: list[str]) -> None:
        """Read the columns L, last_healthy, first_ill, d1, Y2 and d2, in that order."""
        entry_column, healthy_column, onset_column, ill_column, exit_column, dead_column = columns
        entry_name, healthy_name, onset_name, ill_name, exit_name, dead_name = names
        ill = read_events(ill_column, ill_name)
        dead = read_events(dead_column, dead_name)
        self._warn_if_backwards(ill_column, ill_name)
        self._warn_if_backwards(dead_column, dead_name)
        entry = read_times(entry_column, entry_name, self._notes)
        healthy = read_times(healthy_column, healthy_name, self._notes)
        exit_ = read_times(exit_column, exit_name, self._notes)
        is_one_column = onset_column is healthy_column
        onset = healthy if is_one_column else read_times(onset_column, onset_name, self._notes)
        entry = self._snap(entry, exit_)
        if is_one_column:
            healthy = self._no_later_than_exit(healthy, exit_, ill == 0, (healthy_name, exit_name))
        #: For each indicator that is never 0: how often it is empty, and how often 1.
        self._never_zero = {
            name: (int(np.isnan(events).sum()), int((events == 1).sum()))
            for name, events in ((ill_name, ill), (dead_name, dead))
            if not (events == 0).any()
        }
        onset = np.where(ill == 0, exit_, self._snap(self._snap(onset, exit_), entry))
        healthy = self._snap(self._snap(healthy, entry), onset)
        empty = np.isnan(healthy) & (healthy_name != onset_name or ill == 0)
        if empty.any():
            blank = np.where(ill == 0, exit_, np.where(onset <= entry, 0.0, entry))
            healthy = np.where(empty, blank, healthy)
        first_visit = empty & (ill == 1) & (onset > entry)
        if first_visit.any():
            self._notes.append(
                Note(
                    f"{healthy_name} is empty for someone diagnosed in ",
                    count_rows(first_visit, self._index),
                    ", who count as healthy at entry.",
                )
            )
        self._missing = {
            healthy_name: np.isnan(healthy) & (ill == 1),
            onset_name: np.isnan(onset) & (ill == 1),
            entry_name: np.isnan(entry),
            ill_name: np.isnan(ill),
            exit_name: np.isnan(exit_),
            dead_name: np.isnan(dead),
        }

        order = f"Check their origin and unit, and that the order is {self._usage}."

        def refuse_later(wrong: Mask, one: str, other: str, cure: str) -> None:
            refuse_rows(wrong, self._index, f"{one} is later than {other}", cure)

        beyond = (onset > exit_) | ((healthy > exit_) & (onset_name == healthy_name))
        refuse_later(beyond, onset_name, exit_name, f"Illness cannot follow the exit. {order}")
        refuse_later(
            healthy > exit_, healthy_name, exit_name, f"A visit cannot follow the exit. {order}"
        )
        refuse_later(
            entry > exit_, entry_name, exit_name, f"On the age scale both are ages. {order}"
        )
        refuse_later(healthy > onset, healthy_name, onset_name, "These visits are out of order.")
        refuse_rows(
            (healthy < entry) & ((onset > entry) | (ill == 0)),
            self._index,
            f"{healthy_name} is earlier than {entry_name}, with no diagnosis by then,",
            "So it is not known whether they entered healthy or ill, and no valid likelihood "
            f"conditions on that. If they were healthy at entry, set {healthy_name} to "
            f"{entry_name}.",
        )
        nobody = np.zeros(len(ill), dtype=bool)
        self._histories = Histories(
            entry=entry,
            last_healthy=healthy,
            onset=onset,
            ill=ill == 1,
            exit=exit_,
            dead=dead == 1,
            lost=nobody,
        )

    def _no_later_than_exit(
        self, healthy: Floats, exit_: Floats, never_ill: Mask, names: tuple[str, str]
    ) -> Floats:
        """The last healthy times, with the exit for those free of the illness until after it."""
        beyond = never_ill & (self._snap(healthy, exit_) > exit_)
        if beyond.any():
            self._notes.append(
                Note(
                    f"{names[0]} is later than {names[1]} in ",
                    count_rows(beyond, self._index),
                    f" without the illness. It was read as {names[1]}.",
                )
            )
        return np.where(beyond, exit_, healthy)

    def _check_all_rows(self) -> None:
        for name, (blanks, events) in self._never_zero.items():
            refuse_blanks_for_no(name, blanks=blanks, events=events)

    def _warn_of_undated(self, partial: bool) -> list[Message]:
        seen = self._histories
        undated = seen.ill & np.isnan(seen.onset)
        tolerated = 0 if partial else _UNDATED * seen.ill.sum()
        if undated.sum() <= tolerated:
            return []
        message = Note(
            "The illness has no time in ",
            count_rows(undated, self._index),
            ". Leaving out only the ill understates illness. To keep them, use a model that takes "
            "Surv3Interval, with an interval from entry to exit.",
        )
        warn(message, DataWarning)
        return [message] if partial else []

    def _with_losses(self, lost: Floats, name: str, unseen_illness: bool) -> Self:
        """The response with those who were ``lost`` marked.

        Without ``unseen_illness``, those neither ill nor lost are healthy to the end.
        """
        seen = self._histories
        gone = lost == 1
        cure = "Lost means lost while healthy. Make it false for the diagnosed."
        refuse_rows(gone & seen.ill, self._index, f"{name} is true for someone diagnosed", cure)
        healthy = np.where(seen.ill | gone | unseen_illness, seen.last_healthy, seen.exit)
        seen = replace(seen, last_healthy=healthy, lost=gone)
        missing = {**self._missing, name: np.isnan(lost)}
        return self._with(_histories=seen, _missing=missing, _lost_name=name)

    def _refuse_loss_at_death(self) -> None:
        """Refuse a loss at the time of death, once any rounded times have been placed."""
        seen = self._histories
        refuse_rows(
            seen.lost & seen.dead & (seen.last_healthy == seen.exit),
            self._index,
            f"{self._lost_name} is true for someone seen healthy at their death",
            "The lost leave at their last healthy visit, which must be earlier.",
        )


class Surv3(HistoryResponse):
    """``Surv3([L,] Y1, d1, Y2, d2)``: an illness and a death, each with its time.

    Parameters
    ----------
    L : array_like, optional
        Time of entry, where the data are left-truncated.
    Y1 : array_like
        Time of illness. For someone who was never ill it equals `Y2`, or is left empty. If `d1` is
        0 and it is earlier than `Y2`, the illness may have begun unseen after it. If `d1` is 0
        and it is later, it is read as `Y2`.
    d1 : array_like
        Whether the illness was seen: 0/1, true/false or yes/no.
    Y2 : array_like
        Time of death or censoring.
    d2 : array_like
        Whether the death was seen.

    Notes
    -----
    All times count from one origin. Series are paired by their index, and arrays by position.
    """

    _usage = "Surv3([L,] Y1, d1, Y2, d2)"
    _arguments = ("L", "Y1", "d1", "Y2", "d2")

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        # The one time of illness is both the last healthy time and the first ill one.
        self._read_histories(columns[:2] + columns[1:], names[:2] + names[1:])


class Surv3Interval(HistoryResponse):
    """``Surv3Interval([L,] last_healthy, first_ill, d1, Y2, d2)``: an illness seen at visits.

    Parameters
    ----------
    L : array_like, optional
        Time of entry, where the data are left-truncated.
    last_healthy : array_like
        The last time at which the subject was known to be free of the illness. Left empty, it is
        `Y2` for someone never diagnosed, `L` for someone diagnosed after entry, and the origin for
        someone diagnosed by then.
    first_ill : array_like
        The time of diagnosis. The onset is in (`last_healthy`, `first_ill`], or exactly then if
        the two are equal. It is ignored where `d1` is 0.
    d1 : array_like
        Whether the illness was diagnosed. If not, it may still have begun after `last_healthy`.
    Y2 : array_like
        Time of death or censoring.
    d2 : array_like
        Whether the death was seen.
    """

    _usage = "Surv3Interval([L,] last_healthy, first_ill, d1, Y2, d2)"
    _arguments = ("L", "last_healthy", "first_ill", "d1", "Y2", "d2")

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        diagnosed = read_events(columns[3], names[3]) == 1
        self._read_histories([*columns[:2], columns[2].where(diagnosed), *columns[3:]], names)
