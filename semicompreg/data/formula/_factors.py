"""Evaluating the factors of a right-hand side."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._notes import (
    Aside,
    Message,
    Note,
)
from semicompreg._util._plain import label
from semicompreg._util._types import Floats, Mask, Saved
from semicompreg.data.formula._engines import Engine, Marked
from semicompreg.data.formula._smooth import is_call_of, smooth_basis
from semicompreg.data.formula._variables import explain_failure, scope_of
from semicompreg.data.frames._columns import read_numbers
from semicompreg.data.frames._precision import widened_constant
from semicompreg.data.frames._rows import as_series, first_few, refuse_rows
from semicompreg.data.frames._status import read_events
from semicompreg.data.frames._text import clean_label

#: The key of a factor's memory for the columns whose type it depends on: levels, or a dtype's name.
_TYPES = "column types"
#: The code of a value that is none of the levels.
_UNKNOWN = -2
#: Code that compares by order.
_COMPARES = re.compile(r"[<>]|\.(between|clip|[gl][et])\(")


class Value(NamedTuple):
    """One factor on some rows."""

    for_engine: Any
    #: Rows x columns. For categories, one column of codes. NaN is missing.
    numbers: Floats
    levels: list[Hashable] | None

    @property
    def missing(self) -> Mask:
        numbers = self.numbers
        return np.isnan(numbers[:, 0] if numbers.shape[1] == 1 else numbers.sum(axis=1))

    @property
    def width(self) -> int:
        return self.numbers.shape[1] if self.levels is None else len(self.levels)


class Factors(NamedTuple):
    """The factors of one right-hand side, with the objects that they need."""

    engine: Engine
    objects: Mapping[str, object]
    #: The data's columns, from which an error suggests one.
    known: Iterable[Hashable]

    def new_memory(self, name: str, columns: Mapping[str, pd.Series]) -> Saved:
        """A factor's first memory, which has the types of the columns that it depends on.

        What ``stage > 'mild'`` and ``~smoker`` mean depends on those types, and new data may hold
        the same values as plain text or as 0 and 1.
        """
        expression = self.engine.factors[name]
        code = expression.code
        column_types: Saved = {}
        for key in sorted(expression.names & columns.keys()):
            dtype = columns[key].dtype
            if isinstance(dtype, pd.CategoricalDtype):
                if ".cat." in code or (dtype.ordered and _COMPARES.search(code)):
                    column_types[key] = [label(level) for level in dtype.categories]
            elif "~" in code and dtype.kind in "bi":
                column_types[key] = "boolean" if dtype.kind == "b" else "Int64"
        return {_TYPES: column_types} if column_types else {}

    def evaluate(
        self,
        name: str,
        columns: Mapping[str, pd.Series],
        index: pd.Index,
        memory: Saved,
        notes: list[Message],
        levels: list[Hashable] | None = None,
    ) -> Value:
        """The factor on these rows. With ``levels``, it has those categories and no others."""
        value = self._run(name, columns, memory)
        marked = value if isinstance(value, Marked) else Marked(value)
        is_matrix = isinstance(value, dict) or np.ndim(marked.data) == 2
        data = self.engine.as_matrix(value) if is_matrix else marked.data
        if np.ndim(data) == 0 or len(data) != len(index):
            raise DataError(f"{name} must have one value for each row of the data.")
        if is_matrix:
            return Value(value, _finite(data, name, index), None)
        series = as_series(data, name).set_axis(index)
        if levels is not None or isinstance(value, Marked) or self._is_categorical(series):
            return _categorical(marked._replace(data=series), name, levels)
        numbers = series.to_numpy() if series.dtype == float else read_numbers(series, name, notes)
        numbers = _finite(numbers[:, None], name, index)
        return Value(numbers[:, 0], numbers, None)

    def _run(self, name: str, columns: Mapping[str, pd.Series], memory: Saved) -> object:
        expression = self.engine.factors[name]
        typed = {
            column: _as_in_fit(columns[column], column, kind)
            for column, kind in memory.get(_TYPES, {}).items()
        }
        scope = scope_of(expression, self.objects, {**columns, **typed})
        if expression.is_name:
            return scope.get(expression.code, np.nan)
        code = expression.code
        if "s" not in self.objects and is_call_of("s", code):
            # Under another name, since a column may be called s too.
            code = "_smooth" + code.removeprefix("s")
            scope["_smooth"] = partial(smooth_basis, memory)
        try:
            with np.errstate(all="ignore"):
                return self.engine.evaluate(code, scope, memory)
        except Exception as error:
            raise explain_failure(expression, error, self.known) from error

    def _is_categorical(self, series: pd.Series) -> bool:
        if isinstance(series.dtype, pd.CategoricalDtype):
            return True
        kind = types.infer_dtype(series)
        if kind == "boolean":
            return self.engine.codes_booleans
        return kind in ("string", "mixed", "mixed-integer", "interval")


def _as_in_fit(column: pd.Series, name: str, kind: list[Hashable] | str) -> pd.Series:
    """The column with the type that it had in the fit: a dtype's name, or ordered levels."""
    if kind == "boolean" and column.dtype.kind != "b":
        return pd.Series(read_events(column, name), column.index).astype(kind)
    if isinstance(kind, str):
        return column.astype(kind) if column.dtype.kind == "b" else column
    if column.dtype != "category" or list(map(label, column.cat.categories)) != kind:
        recoded = _categorical(Marked(column), name, levels=kind)
        column = pd.Series(recoded.for_engine.data, column.index)
    return column.cat.as_ordered()


def _finite(numbers: Floats, name: str, index: pd.Index) -> Floats:
    cure = "Correct these values, or choose a transform that is finite for them."
    if (infinite := np.isinf(numbers)).any():
        refuse_rows(infinite.sum(axis=1) > 0, index, f"{name} is infinite", cure)
    return numbers


def _positions(levels: list[Hashable], seen: list[Hashable], name: str) -> dict[Hashable, int]:
    """Where each level is, under its clean label too, which a saved fit may not have used."""
    exact = {level: j for j, level in enumerate(levels)}
    position = {clean_label(level): j for level, j in exact.items()} | exact
    for level, j in exact.items():
        used = position[clean_label(level)]
        if used != j and level not in seen and clean_label(level) in seen:
            warn(
                f"This fit has both {level!r} and {levels[used]!r} as levels of {name}. They "
                f"differ only in spaces, so both are read as {levels[used]!r}. Refit the model.",
                DataWarning,
            )
    # A fit that was saved by release 0.1.0 names a level of bytes by its representation.
    for level in seen:
        if isinstance(level, str) and level not in position and repr(level.encode()) in exact:
            position[level] = exact[repr(level.encode())]
    # A level of single precision is the same one, whether or not it has been widened as written.
    widened = {widened_constant(level): j for level, j in exact.items() if isinstance(level, float)}
    if widened:
        for level in seen:
            if level not in position and widened_constant(level) in widened:
                position[level] = widened[widened_constant(level)]
    return position


def _categorical(marked: Marked, name: str, levels: list[Hashable] | None) -> Value:
    """The values as categories: the fit's ``levels``, or else those that they have."""
    series = marked.data
    codes, distinct = pd.factorize(series, sort=True)
    seen = [label(level) for level in distinct]
    if levels is None:
        present = set(seen)
        order = seen if marked.levels is None else [label(level) for level in marked.levels]
        cleaned = [level if level in present else clean_label(level) for level in order]
        allowed = list(dict.fromkeys(cleaned))
        levels = [level for level in allowed if level in present]
        cure = f"Add it to levels=, which lists {first_few(allowed, 10)}."
    else:
        cure = f"The fit knows only {first_few(levels, 10)}."
    position = _positions(levels, seen, name)
    unknown = [level for level in seen if level not in position]
    # The last entry serves the code -1 of a missing value.
    recoded = np.array([position.get(level, _UNKNOWN) for level in seen] + [-1])[codes]
    problem = Note(f"{name} has an unknown level ", Aside(first_few(unknown)))
    refuse_rows(recoded == _UNKNOWN, series.index, problem, cure)
    categories = pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object))
    numbers = np.where(recoded < 0, np.nan, recoded)[:, None]
    return Value(Marked(categories, marked.contrast), numbers, levels)
