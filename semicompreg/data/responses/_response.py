"""What every response does with its arguments."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import ArrayLike, Floats, Mask
from semicompreg.data.frames._cells import to_number
from semicompreg.data.frames._columns import holds_time_differences
from semicompreg.data.frames._rows import align, as_series, counted
from semicompreg.data.frames._status import is_blank, warn_if_backwards

#: Two times this close, relative to their size, differ by rounding alone.
DOUBLE_PRECISION_NOISE = 1e-10
#: Times may have been stored in single precision before they reached us.
SINGLE_PRECISION_NOISE = 3e-7
_NOT_TIMES = ("d1", "d2", "event", "death", "state", "from_state", "to_state")


def _name_of(column: object, default: str) -> str:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else default


class Response(ABC):
    """Columns that have been read and checked, but may still have missing values."""

    _usage: ClassVar[str]
    #: The arguments' names. The first may be a time of entry that can be left out.
    _arguments: ClassVar[tuple[str, ...]]
    _optional_entry = True
    _histories: Any
    #: The labels that the last argument has in the rows that ``subset=`` did not choose.
    _outside_subset: Sequence[Hashable] = ()
    _is_from_formula = False

    def __init__(self, *columns: ArrayLike) -> None:
        self._check_count(len(columns))
        arguments = self._arguments[-len(columns) :]
        names = list(map(_name_of, columns, arguments))
        labelled = next((c for c in columns if isinstance(c, pd.Series)), None)
        self._labelled = labelled is not None
        index = as_series(columns[-1], names[-1]).index if labelled is None else labelled.index
        aligned = [
            pd.Series(column, index=index) if np.isscalar(column) else align(column, index, name)
            for column, name in zip(columns, names, strict=True)
        ]
        self._check_units(aligned, names, is_literal=np.isscalar(columns[0]))
        self._set(aligned, names, [])

    @classmethod
    def _from_columns(
        cls, columns: list[pd.Series], names: list[str], notes: list[Message]
    ) -> Self:
        cls._check_count(len(columns))
        response = cls.__new__(cls)
        response._labelled = True
        response._is_from_formula = True
        cls._check_units(columns, names, is_literal=not np.isnan(to_number(names[0])))
        response._set(columns, names, notes)
        return response

    @classmethod
    def _check_count(cls, count: int) -> None:
        most = len(cls._arguments)
        counts = [most - 1, most] if cls._optional_entry else [most]
        if count not in counts:
            allowed = " or ".join(map(str, counts))
            raise DataError(f"{cls._usage} takes {allowed} arguments; got {count}.")

    @classmethod
    def _check_units(cls, columns: list[pd.Series], names: list[str], is_literal: bool) -> None:
        """Refuse time differences beside numbers, unless those are a literal time of entry."""
        arguments = cls._arguments[-len(columns) :]
        times = [j for j, argument in enumerate(arguments) if argument not in _NOT_TIMES]
        differences = [j for j in times if holds_time_differences(columns[j])]
        if not differences:
            return
        for j in times:
            if j in differences or (j == 0 and is_literal):
                continue
            values = map(str, columns[j].dropna().unique())
            if any(to_number(value) != 0 and not is_blank(value) for value in values):
                raise DataError(
                    f"{names[differences[0]]} holds time differences, but {names[j]} does not, so "
                    "its unit is not known. Give all the times as numbers in one unit, as with "
                    ".dt.days for days, or all as time differences."
                )

    def _warn_if_backwards(self, column: pd.Series, name: str) -> None:
        # Outside a formula, a comparison such as data.CNSR == 0 keeps the column's name.
        if self._is_from_formula or not pd.api.types.is_bool_dtype(column.dtype):
            warn_if_backwards(column, name)

    def _set(self, columns: list[pd.Series], names: list[str], notes: list[Message]) -> None:
        self._text = f"{type(self).__name__}({', '.join(names)})"
        self._index = columns[0].index
        self._notes = notes
        #: For each argument, the rows that cannot be used without it.
        self._missing: dict[str, Mask] = {}
        single = any(str(column.dtype).lower().startswith("float32") for column in columns)
        self._noise = SINGLE_PRECISION_NOISE if single else DOUBLE_PRECISION_NOISE
        #: "days" if the response's own times were time differences. Numbers have no known unit.
        self._time_unit = "days" if any(map(holds_time_differences, columns)) else None
        if len(columns) < len(self._arguments):
            columns = [pd.Series(0.0, index=self._index), *columns]
            names = ["0", *names]
        #: The text of each argument.
        self._names = names
        #: The arguments as they were given, with their text.
        self._given, self._given_names = columns, names
        self._read(columns, names)

    @abstractmethod
    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        """Set ``_histories`` and ``_missing``."""

    def _check_all_rows(self) -> None:  # noqa: B027 (most responses have nothing to check)
        """Refuse what is wrong only of the whole data, and not of a part of them."""

    def _warn_of_undated(self, partial: bool) -> list[Message]:
        """Warn if many illnesses have no time, once the rows with missing values are left out.

        A ``partial`` response cannot judge their share, so it warns of any, and returns the note.
        """
        return []

    def _with(self, **changes: object) -> Self:
        """A copy in which these attributes have other values."""
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    def _relabelled(self, index: pd.Index) -> Self:
        return self._with(_index=index)

    def _snap(self, times: Floats, to: Floats) -> Floats:
        """The times, with those that differ from ``to`` by rounding alone set equal to it."""
        gap = times - to
        np.abs(gap, out=gap)
        gap /= self._noise
        near = (gap <= to) & (gap > 0)
        return np.where(near, to, times) if near.any() else times

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return f"<{self._text}, {counted(len(self), 'row')}>"
