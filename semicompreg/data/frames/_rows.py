"""Naming rows in messages, and lining arrays up with rows."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, data_error
from semicompreg._util._notes import (
    Count,
    Message,
    Note,
)
from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._arrow import from_foreign, is_foreign_column, without_arrow


def counted(count: float, noun: str) -> str:
    return str(Count(count, noun))


def listed(given: Any) -> list[Hashable]:
    """The labels in an option that takes one label, several or None."""
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) else [given]


def first_few(values: Iterable[object], limit: int = 5) -> str:
    head = pd.Index(values, tupleize_cols=False)[: limit + 1].tolist()
    shown = [repr(value) if isinstance(value, str) else str(value) for value in head[:limit]]
    if len(head) > limit:
        shown.append("...")
    return ", ".join(shown)


def count_rows(mask: Mask, index: pd.Index) -> Count:
    """The marked rows as a part of a ``Note``, which shows "3 rows (index 4, 17, 22)"."""
    return Count(int(mask.sum()), "row", f"index {first_few(index[mask])}")


def describe_rows(mask: Mask, index: pd.Index) -> str:
    """Such as "3 rows (index 4, 17, 22)", for the text of an error or a warning.

    A note needs ``count_rows``, since labels in its text would stay in a fit saved without rows.
    """
    return str(Note(count_rows(mask, index)))


def refuse_rows(
    mask: Mask, index: pd.Index, problem: Message, cure: Message, error: type[DataError] = DataError
) -> None:
    """Raise if the mask marks any row."""
    if mask.any():
        raise data_error(Note(problem, " in ", count_rows(mask, index), ". ", cure), error)


def as_series(values: object, name: str) -> pd.Series:
    """One column as a Series, from pandas, NumPy, polars, Arrow or a list."""
    if isinstance(values, pd.Series):
        return without_arrow(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return without_arrow(values.iloc[:, 0])
    if is_foreign_column(values):
        return from_foreign(values)
    if isinstance(values, pd.Index) and values.nlevels == 1:
        values = values.array
    kept = np.ma.MaskedArray | list | tuple | pd.api.extensions.ExtensionArray
    array: Any = values if isinstance(values, kept) else np.asarray(values)
    shape = np.shape(array)
    if len(shape) == 2 and shape[1] == 1:
        return pd.Series(np.asarray(array)[:, 0])
    if len(shape) != 1:
        raise DataError(f"{name} must have one value for each row, but its shape is {shape}.")
    return without_arrow(pd.Series(array))


def align(values: Any, index: pd.Index, name: str) -> pd.Series | pd.DataFrame:
    """The values in the order of ``index``: pandas objects by label, and the rest by position."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if isinstance(values, pd.Series):
        values = without_arrow(values)
    if labelled and not values.index.equals(index):
        if values.index.is_unique and index.isin(values.index).all():
            return values.loc[index].set_axis(index)
        if len(values) == len(index):
            raise DataError(
                f"The index of {name} does not match that of the other data, so their rows cannot "
                "be paired. Give both the same index, or pass its .to_numpy() to pair by position."
            )
    if len(values) != len(index):
        raise DataError(f"{name} has {counted(len(values), 'row')}, not {len(index):,}.")
    return values if labelled else as_series(values, name).set_axis(index)


def band_labels(edges: Floats | Sequence[float]) -> list[str]:
    return [f"({low:g}, {high:g}]".replace("inf]", "inf)") for low, high in pairwise(edges)]
