"""The user's data frame, whichever library made it."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, suggest
from semicompreg._types import Ints
from semicompreg.data._rows import align, as_series, counted, first_few


class Table:
    """Some rows of a frame. Columns are fetched when needed, and the frame is never changed."""

    def __init__(self, data: Any, subset: Any = None) -> None:
        self._frame = _open(data)
        self.columns = list(self._frame.columns)
        pandas = isinstance(self._frame, pd.DataFrame)
        #: Whether the index is the user's, so that a Series can be paired with it by label.
        self.labelled = pandas
        self.full_index = self._frame.index if pandas else pd.RangeIndex(len(self._frame))
        self.positions = None if subset is None else _select(self.full_index, self._own(subset))
        self.index = self.full_index if subset is None else self.full_index[self.positions]

    @classmethod
    def without_columns(
        cls, index: pd.Index, positions: Ints | None = None, labelled: bool = True
    ) -> "Table":
        """Rows alone, for a model that was built from arrays or loaded from a file."""
        table = cls(pd.DataFrame(index=index))
        table.positions, table.labelled = positions, labelled
        table.index = index if positions is None else index[positions]
        return table

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self.columns:
            raise no_column(name, self.columns)
        if self.columns.count(name) > 1:
            raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
        column = self._frame[name]
        return self._subset(column if isinstance(column, pd.Series) else _to_pandas(column))

    def _own(self, value: Any) -> Any:
        return value.array if isinstance(value, pd.Series) and not self.labelled else value

    def _subset(self, column: pd.Series) -> pd.Series:
        return column if self.positions is None else column.iloc[self.positions]

    def option(self, value: Any, name: str) -> pd.Series:
        """A column given by its name, or as an array for the whole frame or for the subset."""
        if isinstance(value, str):
            return self[value]
        value = self._own(value)
        series = as_series(value, name)
        if isinstance(value, pd.Series) and not series.index.equals(self.full_index):
            return align(series, self.index, name)
        if len(series) == len(self.full_index):
            return self._subset(series.set_axis(self.full_index))
        return align(series.array, self.index, name)


def no_column(name: Any, columns: list[Any]) -> DataError:
    hint = suggest(str(name), columns) or f" They have {first_few(columns, 8)}."
    if not columns:
        hint = " Pass an array instead."
    elif len(columns) == 1 or any(str(column).startswith("Unnamed: ") for column in columns[1:]):
        hint += " If they came from a file, check its separator and which row is the header."
    return DataError(f"The data have no column {name!r}.{hint}")


def is_frame(data: Any) -> bool:
    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame)


def _open(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # so that sorting the original later does not reach us
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    cure = "Call its collect() first." if is_frame(data) else "Read files with pandas.read_csv."
    raise TypeError(
        f"data must be a pandas, polars or Arrow data frame; got {type(data).__name__}. {cure}"
    )


def _to_pandas(column: Any) -> pd.Series:
    if column.implementation.is_pyarrow():
        return column.to_native().to_pandas()
    # By way of NumPy, since polars' own conversion needs pyarrow.
    values = pd.Series(column.to_numpy())
    if column.dtype == nw.Enum:
        return values.astype(pd.CategoricalDtype(list(column.dtype.categories)))
    return values


def _select(index: pd.Index, subset: Any) -> Ints:
    """Positions of the rows that a boolean mask or a list of labels picks."""
    if not isinstance(subset, slice):
        series = as_series(subset, "subset")
        if pd.api.types.infer_dtype(series) == "boolean":
            mask = align(subset if isinstance(subset, pd.Series) else series.array, index, "subset")
            if mask.isna().any():
                raise DataError(
                    f"subset is missing in {counted(mask.isna().sum(), 'row')}. "
                    "Use .fillna(False) to leave them out."
                )
            return np.flatnonzero(mask.to_numpy(dtype=bool))
        if len(series) == len(index) > 2 and series.isin([0, 1]).all():
            raise DataError("subset holds 0 and 1, which would be read as labels. Add == 1 to it.")
        subset = series.to_list() if index.is_unique else series.unique()
    try:
        return pd.Series(np.arange(len(index)), index=index).loc[subset].to_numpy()
    except KeyError as error:
        raise DataError(f"subset must be a boolean mask or labels of the index: {error}") from None
