"""Numbers in single precision, as Stata and some databases store them.

The nearest such number to 7.1 is 7.0999999. Widened as it is, it would fail ``x >= 7.1`` and be a
level that no one can type. So it is read as the short decimal that it stands for.
"""

from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats

#: The largest power of ten that a double holds exactly.
_EXACT_POWER = 22


def as_written(values: Floats) -> Floats:
    """Doubles, in which each number of single precision is a decimal of 6 or 7 digits if it can be.

    That decimal has the same value in single precision, so the order of the values is kept.
    """
    exact = np.asarray(values, dtype=float)
    written = exact
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(exact)))
        for digits in (7, 6):
            scale = 10.0 ** np.clip(digits - 1 - magnitude, 0, _EXACT_POWER)
            decimal = np.round(exact * scale) / scale
            written = np.where(decimal.astype(np.float32) == exact, decimal, written)
    return written


def is_single(column: pd.Series) -> bool:
    return str(column.dtype).lower() in ("float32", "float[pyarrow]")


def snapped(times: Floats, to: Floats, noise: float) -> Floats:
    """The times, with those that differ from ``to`` by at most this share of it set equal to it."""
    return np.where(np.abs(times - to) <= noise * np.abs(to), to, times)


def widened(column: pd.Series) -> pd.Series:
    """A column of single precision ``as_written``, and any other as it is."""
    if str(column.dtype).lower() != "float32":
        return column
    values = as_written(column.to_numpy(dtype=float, na_value=np.nan))
    return pd.Series(values, column.index, name=column.name)


def has_long_tails(column: pd.Series) -> bool:
    """Whether a column of doubles was widened from single precision, with 7.0999999 for 7.1."""
    return column.dtype == float and widened_constant(column) is not column


def widened_constant(value: Any) -> Any:
    """A constant from single precision, such as a column's median, ``as_written``.

    If that changes nothing, the very same object is returned.
    """
    if type(value) in (list, tuple):
        items = [widened_constant(element) for element in value]
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else type(value)(items)
    is_array = isinstance(value, np.ndarray | pd.Series) and value.dtype in (np.float32, float)
    if not (is_array or isinstance(value, float | np.floating)):
        return value
    written = as_written(value)
    if np.array_equal(written, np.asarray(value, dtype=float), equal_nan=True):
        return value
    if isinstance(value, pd.Series):
        return pd.Series(written, value.index, name=value.name)
    return written if is_array else float(written)
