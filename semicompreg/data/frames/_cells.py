"""Cells as other programs leave them: bytes, stray spaces, float32 and Stata's missing values."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from semicompreg._util._notes import (
    Aside,
    Count,
    Message,
    Note,
)
from semicompreg._util._types import Mask
from semicompreg.data.frames._arrow import without_arrow
from semicompreg.data.frames._precision import widened
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._text import clean_label

#: Stata's missing values as text. SAS writes them in capitals.
MISSING_CODE = re.compile(r"\.[a-zA-Z]?")


def to_number(word: str) -> float:
    try:
        return np.nan if "_" in word else float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan


def clean_cells(column: pd.Series, name: str, notes: list[Message]) -> pd.Series:
    """The column with its text clean, and with blanks and Stata's missing values missing."""
    column = widened(without_arrow(column))
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    elif column.dtype.kind in "OSU":
        codes, distinct = pd.factorize(_hashable(column))
    else:
        return column

    def rows_of(marks: Iterable[bool]) -> Mask:
        return np.array([*marks, False])[codes]

    given = distinct.tolist()
    values = [clean_label(value) for value in given]
    unread = [value for value in values if isinstance(value, bytes)]
    refuse_rows(
        rows_of(isinstance(value, bytes) for value in values),
        column.index,
        Note(f"{name} has bytes that are not UTF-8 text ", Aside(first_few(unread, 3))),
        "Name their encoding, as in pandas.read_sas(..., encoding='latin-1'), or convert the "
        "column with .str.decode('latin-1').",
    )
    coded = _missing_codes(values)
    tidied = [
        new != (old.decode(errors="replace") if isinstance(old, bytes) else old)
        for new, old in zip(values, given, strict=True)
    ]
    if rows_of(tidied).any():
        rows = Count(int(rows_of(tidied).sum()), "row")
        notes.append(
            Note(f"Spaces around {name} or within it, or its accents, were tidied in ", rows, ".")
        )
    coded_rows = rows_of(coded) | ((codes < 0) & column.notna().to_numpy())
    if coded_rows.any():
        rows = Count(int(coded_rows.sum()), "row")
        notes.append(Note(f"{name} has codes such as . or .a for missing in ", rows, "."))
    values = [None if code or v == "" else v for v, code in zip(values, coded, strict=True)]
    if values == given and not coded_rows.any():
        return column
    cells = pd.Series([*values, None], dtype=object)
    if not categorical:
        return cells.iloc[codes].set_axis(column.index).rename(column.name)
    recoded, levels = pd.factorize(cells)
    merged = pd.Categorical.from_codes(recoded[codes], levels.tolist(), column.cat.ordered)
    return pd.Series(merged, column.index, name=column.name)


def _hashable(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "S":
        return column.astype(object)
    if column.dtype != object or not types.infer_dtype(column).startswith(("mixed", "unknown")):
        return column
    return pd.Series([_hashable_cell(cell) for cell in column], dtype=object)


def _hashable_cell(cell: object) -> object:
    if isinstance(cell, StataMissingValue):
        return None
    return bytes(cell) if isinstance(cell, bytearray) else cell


def _missing_codes(values: list[object]) -> list[bool]:
    """Which values are codes for missing. Text such as .a is one among numbers, not among words."""
    coded = [isinstance(v, str) and bool(MISSING_CODE.fullmatch(v)) for v in values]
    if any(coded):
        words = [v for v, code in zip(values, coded, strict=True) if not code and v != ""]
        if not words or any(isinstance(v, str) and np.isnan(to_number(v)) for v in words):
            coded = [False] * len(values)
    return [code or isinstance(v, StataMissingValue) for v, code in zip(values, coded, strict=True)]
