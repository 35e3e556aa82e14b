"""Arrow and polars columns as their twins in pandas and NumPy."""

from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pyarrow import ChunkedArray


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0].lstrip("_")


def is_foreign_column(values: object) -> bool:
    return library_of(values) in ("polars", "pyarrow", "narwhals") and isinstance(
        nw.from_native(_chunked(values), allow_series=True, pass_through=True), nw.Series
    )


def from_foreign(values: object) -> pd.Series:
    """A polars Series or an Arrow array as a pandas Series."""
    column = nw.from_native(_chunked(values), series_only=True)
    if column.implementation.is_pyarrow():
        return _from_arrow(column.to_native())
    if column.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type
        if not column.drop_nulls().is_between(-(2**63), 2**63 - 1).all():
            return pd.Series(column.to_list(), dtype=object)
        column = column.cast(nw.Int64)
    # By way of NumPy, since polars' own conversion needs pyarrow.
    if column.dtype.is_integer() and column.null_count():  # floats would round long identifiers
        missing = column.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), missing))
    series = pd.Series(column.to_numpy())
    if isinstance(column.dtype, nw.Enum):
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    if column.dtype == nw.Categorical:  # its own order is that of first use in the process
        return series.astype("category")
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    return series


def without_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


def _chunked(values: object) -> Any:
    """An Arrow array as a chunked one, which narwhals reads. Anything else stays as it is."""
    if library_of(values) != "pyarrow":
        return values
    import pyarrow as pa

    return pa.chunked_array([values]) if isinstance(values, pa.Array) else values


def _from_arrow(array: "ChunkedArray") -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        return _from_dictionary(array)
    if pa.types.is_integer(array.type) and array.null_count:
        missing = np.asarray(array.is_null())
        return pd.Series(pd.arrays.IntegerArray(np.asarray(array.fill_null(0)), missing))
    return array.to_pandas(date_as_object=False).rename(None)


def _from_dictionary(array: "ChunkedArray") -> pd.Series:
    """A dictionary-encoded array as a categorical column.

    Each chunk has its own dictionary, which may hold a null or a value twice.
    """
    if not any(len(chunk.dictionary) for chunk in array.chunks):
        return pd.Series([None] * len(array), dtype="category")
    dictionaries = [_from_arrow(chunk.dictionary) for chunk in array.chunks]
    # The longest comes first, since it knows most about the order.
    values = pd.concat(sorted(filter(len, dictionaries), key=len, reverse=True))
    levels = pd.Index(values.dropna().drop_duplicates().tolist())
    codes = []
    for dictionary, chunk in zip(dictionaries, array.chunks, strict=True):
        indices = np.asarray(chunk.indices.cast("int64").fill_null(-1))
        codes.append(np.append(levels.get_indexer(dictionary), -1)[indices])
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, array.type.ordered))
