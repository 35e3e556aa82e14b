"""Reading one column as numbers, times, events or labels."""

import re
from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from semicompreg._util._exceptions import DataError, DataWarning, data_error, warn
from semicompreg._util._notes import (
    Aside,
    Message,
    Note,
)
from semicompreg._util._types import Floats, Ints
from semicompreg.data.frames._arrow import without_arrow
from semicompreg.data.frames._cells import clean_cells, to_number
from semicompreg.data.frames._ids import as_word, refuse_two_paddings
from semicompreg.data.frames._precision import is_single, widened
from semicompreg.data.frames._rows import as_series, count_rows, first_few, refuse_rows
from semicompreg.data.frames._status import is_blank, state_label

#: How to treat text: keep it, insist on numbers, take numbers if any value is one, or take
#: numbers if the column looks more like a measurement than a factor.
ReadAs = Literal["text", "number", "computed", "either"]

_COMMAS = re.compile(r"[-+]?[\d. ]*,[\d.,]+([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}([ T].*)?")
_DATE_CURE = "Subtract the origin, as in (diagnosis - birth), after pandas.to_datetime."
#: Text with this many distinct numbers, and fewer words, is a measurement with mistakes in it.
_MEASUREMENT = 10
#: From here on, a floating-point number cannot tell neighbouring whole numbers apart.
_EXACT = 2**53
_EXACT_IN_SINGLE = 2**24


def tidy(column: pd.Series, name: str, reading: ReadAs, notes: list[Message]) -> pd.Series:
    """The column with a plain dtype, clean text, and numbers held as text read."""
    column = clean_cells(column, name, notes)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return tidy(column.astype(object), name, reading, notes) if reading == "number" else column
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        # Narrow types overflow in silence, and unsigned ones wrap around below 0.
        return column.astype({"i": np.int64, "u": np.int64, "f": float}.get(dtype.kind, dtype))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column
    if types.is_bool_dtype(dtype):
        return column.astype("boolean")
    if types.is_integer_dtype(dtype):
        return column.astype("Int64")
    if types.is_float_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    codes, distinct = pd.factorize(column)
    values = _tidy_distinct(
        np.asarray(distinct, object),
        codes=codes,
        index=column.index,
        name=name,
        reading=reading,
        notes=notes,
    )
    cells = pd.api.extensions.take(values, codes, allow_fill=True)
    return pd.Series(cells, column.index, dtype=values.dtype)


def _tidy_distinct(
    cells: np.ndarray,
    codes: Ints,
    index: pd.Index,
    name: str,
    reading: ReadAs,
    notes: list[Message],
) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Tidy each distinct value of a column of objects once."""
    kind = types.infer_dtype(cells)
    if kind == "boolean" or (kind == "integer" and np.abs(cells).max() < 2**63):
        return pd.array(cells, dtype="boolean" if kind == "boolean" else "Int64")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        rounded = cells.astype(float)
        if reading == "text" and kind != "floating" and (np.abs(rounded) >= _EXACT).any():
            return np.array([as_word(value) for value in cells], dtype=object)
        return rounded
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(cells).array
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(cells).array
    words = np.array([as_word(value) for value in cells], dtype=object)
    numbers = None if reading == "text" else _parse_numbers(words, codes, index, name, reading)
    if numbers is None:
        return words
    notes.append(f"{name} holds numbers as text, which were read as numbers.")
    return numbers


def read_labels(column: pd.Series, name: str) -> pd.Series:
    """The labels of subjects, groups or clusters, in which 7 and "7" are the same."""
    if is_single(column):
        refuse_rows(
            np.abs(column.to_numpy(dtype=float, na_value=np.nan)) >= _EXACT_IN_SINGLE,
            column.index,
            f"{name} is held in single precision, which rounds labels from 16,777,216 on,",
            "Different ones may have become equal. Read it again as text or as integers.",
        )
    labels = tidy(column, name, "text", [])
    if labels.dtype.kind == "f" and (labels.abs() >= _EXACT).any():
        warn(
            f"{name} has labels of 16 digits or more that are held as floating-point numbers, so "
            "different ones may have become equal. Read that column as text or as integers.",
            DataWarning,
        )
    if labels.dtype.kind == "O":
        refuse_two_paddings(labels, name)
    return labels


def count_labels(column: pd.Series, name: str) -> tuple[Ints, dict[Hashable, int]]:
    """Each row's label by its position, or -1 if it is empty; and how many rows have each."""
    codes, distinct = pd.factorize(tidy(column, name, "text", []), sort=True)
    written = np.array([not is_blank(str(label)) for label in distinct], dtype=bool)
    codes = np.append(np.where(written, np.cumsum(written) - 1, -1), -1)[codes]
    labels = [state_label(label) for label in distinct[written]]
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    return codes, dict(zip(labels, counts.tolist(), strict=True))


def declared_labels(column: pd.Series) -> list[Hashable]:
    """The categories of a categorical column, whether or not any row has them."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    return [state_label(label) for label in column.cat.categories]


def tidy_states(
    columns: list[pd.Series], names: list[str], notes: list[Message]
) -> list[pd.Series]:
    """Tidied columns of states.

    If one holds numbers, so does any that is text only because of a code such as "." for missing.
    """
    tidied = [tidy(c, name, "text", notes) for c, name in zip(columns, names, strict=True)]
    has_codes = [new.count() < given.count() for new, given in zip(tidied, columns, strict=True)]
    if not any(has_codes):
        return tidied
    kinds = [types.infer_dtype(c.dropna().unique().tolist()) for c in tidied]
    if not {"integer", "floating"} & set(kinds):
        return tidied
    for j, column in enumerate(tidied):
        coded = kinds[j] == "string" and has_codes[j]
        if coded and not any(np.isnan(to_number(word)) for word in column.dropna().unique()):
            tidied[j] = tidy(column, names[j], "number", notes)
    return tidied


def _is_blank(word: str) -> bool:
    """Whether a word among numbers is an empty cell, as Python's None is too."""
    return is_blank(word) or word.lower() == "none"


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _parse_numbers(
    words: np.ndarray, codes: Ints, index: pd.Index, name: str, reading: ReadAs
) -> Floats | None:
    """The words as numbers, or None if they are labels."""
    numbers = np.array([to_number(word) for word in words])
    read = ~np.isnan(numbers)
    unread = ~read & np.array([not _is_blank(word) for word in words])
    if not unread.any():
        return numbers if read.any() or reading == "number" else None

    def refuse(problem: str, cure: str) -> None:
        rows = np.append(unread, False)[codes]
        examples = Aside(first_few(words[unread], 3))
        refuse_rows(rows, index, Note(f"{name} has {problem} ", examples), cure)

    if all(_COMMAS.fullmatch(word) for word in words[unread]):
        refuse(
            "numbers with decimal commas or thousands separators",
            "Read the file with pandas.read_csv(..., decimal=',') or thousands=','.",
        )
    if reading == "number" and _DATE.fullmatch(words[unread][0]):
        refuse("dates where numbers are needed", _DATE_CURE)
    measurement = read.sum() >= max(_MEASUREMENT, unread.sum())
    if reading == "number" or measurement or (reading == "computed" and read.any()):
        factor = f" For a factor, write C({_quoted(name)})." if reading == "either" else ""
        refuse("text that is not a number", f"Correct these values or make them missing.{factor}")
    return None


def to_numpy_dtype(column: pd.Series) -> pd.Series:
    """Nullable integers and booleans as NumPy's own, with NaN where any is missing."""
    if not isinstance(column.dtype, pd.BooleanDtype | pd.Int64Dtype):
        return column
    return column.astype(float if column.hasnans else column.dtype.numpy_dtype)


def read_numbers(column: pd.Series, name: str, notes: list[Message]) -> Floats:
    """Floats, with NaN where missing. Time differences are read as days."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return widened(column).to_numpy().astype(float)
    column = tidy(column, name, "number", notes)
    if types.is_datetime64_any_dtype(column.dtype):
        problem = f"{name} has dates where numbers are needed"
        rows = count_rows(column.notna().to_numpy(), column.index)
        raise data_error(Note(f"{problem} in ", rows, f". {_DATE_CURE}"))
    if types.is_timedelta64_dtype(column.dtype):
        notes.append(f"{name} is a time difference, which was read as days.")
        column = column / pd.Timedelta(days=1)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def holds_time_differences(column: pd.Series) -> bool:
    """Whether ``read_numbers`` reads the column as days."""
    column = without_arrow(column)
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return types.infer_dtype(values) in ("timedelta", "timedelta64")


def refuse_days_among_numbers(column: pd.Series, name: str, time_unit: str | None) -> None:
    """Refuse time differences beside a response whose ``time_unit`` is not known."""
    if time_unit is None and holds_time_differences(column):
        raise DataError(
            f"{name} holds time differences, but the times of the response are numbers of an "
            "unknown unit. Give it in that unit, as with .dt.days for days."
        )


def read_times(column: pd.Series, name: str, notes: list[Message]) -> Floats:
    column = without_arrow(column)
    if types.infer_dtype(column) == "boolean":
        raise DataError(f"{name} is true or false, but a time is needed. Check the order.")
    times = read_numbers(column, name, notes)
    cure = "Give the time of censoring for an event that was not seen."
    refuse_rows(np.isinf(times), column.index, f"{name} is infinite", cure)
    cure = "Times count from the origin. Correct them, or make codes such as -99 missing."
    refuse_rows(times < 0, column.index, f"{name} is negative", cure)
    return times


def read_increasing(values: Sequence[float] | Floats, name: str) -> Floats:
    times = read_times(as_series(values, name), name, [])
    wrong = np.flatnonzero(~(np.diff(times) > 1e-9 * times[1:]))
    if len(wrong):
        before, after = times[wrong[0] : wrong[0] + 2]
        raise ValueError(f"{name} must be increasing, but {after:g} follows {before:g}.")
    return times
