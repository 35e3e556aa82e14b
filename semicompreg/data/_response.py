"""The response of an illness-death model, and its checks."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError
from semicompreg._types import Floats, Mask
from semicompreg.data._columns import read_events, read_times
from semicompreg.data._histories import Histories
from semicompreg.data._rows import align, as_series, counted, refuse_rows

#: Two times this close, relative to their size, differ by rounding alone.
NOISE = 1e-10
_SINGLE_PRECISION_NOISE = 3e-7


class Response(ABC):
    """Columns that have been read and checked, but may still have missing values."""

    _usage: ClassVar[str]
    #: The arguments' names. The first, the time of entry, may be left out.
    _arguments: ClassVar[tuple[str, ...]]
    _histories: Histories

    def __init__(self, *columns: Any) -> None:
        self._check_count(len(columns))
        names = [
            column.name if isinstance(getattr(column, "name", None), str) and column.name else name
            for column, name in zip(columns, self._arguments[-len(columns) :], strict=True)
        ]
        labelled = next((c for c in columns if isinstance(c, pd.Series)), None)
        self._labelled = labelled is not None
        index = as_series(columns[-1], names[-1]).index if labelled is None else labelled.index
        aligned = [
            pd.Series(column, index=index) if np.isscalar(column) else align(column, index, name)
            for column, name in zip(columns, names, strict=True)
        ]
        self._set(aligned, names, [])

    @classmethod
    def _from_columns(cls, columns: list[pd.Series], names: list[str], notes: list[str]) -> Self:
        cls._check_count(len(columns))
        response = cls.__new__(cls)
        response._labelled = True
        response._set(columns, names, notes)
        return response

    @classmethod
    def _check_count(cls, count: int) -> None:
        most = len(cls._arguments)
        if count not in (most - 1, most):
            raise DataError(f"{cls._usage} takes {most - 1} or {most} arguments; got {count}.")

    def _set(self, columns: list[pd.Series], names: list[str], notes: list[str]) -> None:
        self._text = f"{type(self).__name__}({', '.join(names)})"
        self._index = columns[0].index
        self._notes = notes
        #: For each argument, the rows that cannot be used without it.
        self._missing: dict[str, Mask] = {}
        single = any(str(column.dtype).lower().startswith("float32") for column in columns)
        self._noise = _SINGLE_PRECISION_NOISE if single else NOISE
        if len(columns) < len(self._arguments):
            columns, names = [pd.Series(0.0, index=self._index), *columns], ["0", *names]
        self._read(columns, names)

    @abstractmethod
    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        """Set ``_histories`` and ``_missing``."""

    def _relabelled(self, index: pd.Index) -> Self:
        twin = copy.copy(self)
        twin._index = index
        return twin

    def _snap(self, times: Floats, to: Floats) -> Floats:
        return np.where(np.abs(times - to) <= self._noise * to, to, times)

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return f"<{self._text}, {counted(len(self), 'row')}>"


class Surv3(Response):
    """``Surv3([L,] Y1, d1, Y2, d2)``: an illness and a death, each with its time.

    Parameters
    ----------
    L : array_like, optional
        Time of entry, where the data are left-truncated.
    Y1 : array_like
        Time of illness. For someone who was never ill it equals `Y2`, or is left empty.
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
        ill, dead = (read_events(columns[j], names[j]) for j in (2, 4))
        entry, onset, exit_ = (read_times(columns[j], names[j], self._notes) for j in (0, 1, 3))
        self._missing = {
            names[1]: np.isnan(onset) & (ill == 1),
            **{names[j]: np.isnan(v) for j, v in ((0, entry), (2, ill), (3, exit_), (4, dead))},
        }
        entry = self._snap(entry, exit_)
        onset = np.where(np.isnan(onset) & (ill == 0), exit_, self._snap(onset, exit_))
        onset = self._snap(onset, entry)
        late, y1, d1, y2, _ = names
        refuse_rows(
            onset > exit_,
            self._index,
            f"{y1} is later than {y2}",
            "Illness cannot follow death or the end of follow-up. Check that both count from the "
            f"same origin in the same unit, and that the order is {self._usage}.",
        )
        refuse_rows(
            entry > exit_,
            self._index,
            f"{late} is later than {y2}",
            "Entry cannot follow the end of follow-up. Check that both count from the same origin: "
            "on the age scale both are ages.",
        )
        refuse_rows(
            (ill == 0) & (onset < exit_),
            self._index,
            f"{d1} is 0 while {y1} is earlier than {y2}",
            f"That leaves the illness status unknown after {y1}, which this model does not "
            f"support. If these subjects were never ill, set {y1} to {y2} or leave it empty.",
        )
        self._histories = Histories(entry, onset, ill == 1, exit_, dead == 1)
