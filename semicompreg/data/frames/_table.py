"""The user's data frame, whichever library made it."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence

import narwhals as nw
import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, public_caller, suggest
from semicompreg._util._types import Frame, Ints, Subset
from semicompreg.data.frames._arrow import from_foreign, is_foreign_column, library_of
from semicompreg.data.frames._lazy import IN_MEMORY, Query, is_dask, is_query, mentioned
from semicompreg.data.frames._rows import align, as_series, counted, first_few
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._recording import FindUnit, unit_of_these_rows

#: For each library, the methods that turn its queries and streams into frames.
_LOADERS = {
    "dask": ["compute"],
    "dask_expr": ["compute"],
    "duckdb": ["df"],
    "ibis": ["to_pandas"],
    "narwhals": ["collect"],
    "polars": ["collect"],
    "pyarrow": ["read_all", "to_table", "read"],
    "pyspark": ["toPandas"],
}


class Table:
    """Some rows of a frame. Columns are fetched when needed, and the frame is never changed."""

    #: Whether these rows are one partition of many. What must be that of the whole data is then
    #: set from outside: the unit that separates ties, and the counts that decide a warning.
    partial = False
    find_unit: FindUnit = staticmethod(unit_of_these_rows)
    #: The (stage, right-hand side) at which a gap costs its row whether or not that row needs it.
    #: One row can decide that for all, so it too is set from outside.
    all_alike: frozenset[tuple[int, int]] = frozenset()
    #: Whether any row has an event at its time of entry, which decides the fate of those who are
    #: censored at entry. One partition can decide that for all.
    events_at_entry = False
    #: Whether the rounded times of these rows were placed within their units.
    rounded = False

    def __init__(
        self,
        data: Frame,
        subset: Subset | None = None,
        texts: Sequence[object] = (),
        partial: bool = False,
    ) -> None:
        """If the data are a query, the columns that the ``texts`` name are read at once."""
        frame = _open(data, texts)
        self._frame = frame
        self.partial = partial
        #: For "subjects" and "rows": how many were wanted, and how many are kept.
        self.losses: dict[str, tuple[int, int]] = {}
        self.columns = Names(frame.columns)
        #: Whether the index is the user's, so that a Series can be paired with it by label.
        self.labelled = isinstance(frame, pd.DataFrame)
        self.full_index = frame.index if self.labelled else pd.RangeIndex(len(frame))
        self.positions = (
            None if subset is None else _select(self.full_index, self._as_pairable(subset))
        )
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

    def in_frame(self, rows: Ints) -> Ints:
        """From positions in the subset to those in the whole frame."""
        return rows if self.positions is None else self.positions[rows]

    def of_same_rows(self, frame: pd.DataFrame) -> "Table":
        """The same choice of rows, from a frame with other values."""
        twin = copy.copy(self)
        twin._frame = frame
        return twin

    def __getitem__(self, name: Hashable) -> pd.Series:
        if not isinstance(name, Hashable):
            raise TypeError(
                f"The name of a column is needed here, but its values were given, as a "
                f"{type(name).__name__}. Put them in the data, and give that column's name."
            )
        matches = [self.columns.given[j] for j in self.columns.positions(name)]
        if not matches:
            raise no_column(name, self.columns)
        if len(matches) > 1:
            raise DataError(
                f"The data have several columns named {name!r} ({first_few(matches)}). "
                "Rename all but one."
            )
        shown = self.columns.spelling(name) if isinstance(name, str) else name
        return self._subset(as_series(self._frame[matches[0]], str(name))).rename(shown)

    def outside_subset(self, name: Hashable) -> pd.Series:
        """The column in the rows that were not chosen."""
        twin = copy.copy(self)
        twin.positions = np.delete(
            np.arange(len(self.full_index)), self.in_frame(np.arange(len(self.index)))
        )
        return twin[name]

    def _as_pairable(self, value: object) -> object:
        """The value, less its index if it is a Series and the frame has no labels to pair it by."""
        return value.array if isinstance(value, pd.Series) and not self.labelled else value

    def _subset(self, column: pd.Series) -> pd.Series:
        return column if self.positions is None else column.iloc[self.positions]

    def option(self, value: object, name: str) -> pd.Series:
        """A column given by its name, or as an array for the whole frame or for the subset."""
        if isinstance(value, str | bytes):
            return self[value]
        value = self._as_pairable(value)
        series = as_series(value, name)
        if isinstance(value, pd.Series) and not series.index.equals(self.full_index):
            return align(series, self.index, name)
        if len(series) == len(self.full_index):
            return self._subset(series.set_axis(self.full_index))
        return align(series.array, self.index, name)


def in_pandas(data: Frame, texts: Sequence[object]) -> pd.DataFrame:
    """A pandas frame as it is. Of any other, the columns that the ``texts`` name."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise TypeError(f"{public_caller()} does not take a Dask frame. Give it {IN_MEMORY}")
    table = Table(data, None, texts)
    names = mentioned(table.columns.given, texts)
    return pd.DataFrame({name: table[name] for name in names}, table.index)


def no_column(name: Hashable, known: Iterable[Hashable]) -> DataError:
    """The error for a column that is not among the ``known`` ones, with a hint."""
    columns = list(known)
    hint = suggest(str(name), columns) or f" They have {first_few(columns, 8)}."
    if not columns:
        hint = " Pass an array instead."
    elif any(isinstance(column, bytes) for column in columns):
        hint += " Decode names that are not UTF-8, as in data.columns.str.decode('latin-1')."
    elif len(columns) == 1 or any(str(column).startswith("Unnamed: ") for column in columns[1:]):
        hint += " If they came from a file, check its separator and which row is the header."
    error = DataError(f"The data have no column {name!r}.{hint}")
    error._absent_column = name
    return error


def _loader(data: object) -> str | None:
    methods = _LOADERS.get(library_of(data), [])
    return next((method for method in methods if hasattr(type(data), method)), None)


def is_frame(data: Frame) -> bool:
    if _loader(data):
        return getattr(data, "ndim", 2) == 2 and not type(data).__name__.endswith("Array")
    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame | nw.LazyFrame)


def _open(data: Frame, texts: Sequence[object]) -> Frame:
    """The data as a pandas frame, a narwhals frame or a ``Query``."""
    if texts and is_query(data):
        return Query(data, texts)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)  # so that sorting the original later does not reach us
    if isinstance(data, Mapping):
        return pd.DataFrame(
            {name: from_foreign(c).array if is_foreign_column(c) else c for name, c in data.items()}
        )
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    loader = _loader(data)
    frame = None if loader else nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    cure = "Read files with pandas.read_csv, and convert anything else with pandas.DataFrame."
    kind = "a Dask frame" if is_dask(data) else type(data).__name__
    raise TypeError(
        f"data must be a pandas, polars or Arrow data frame in memory; got {kind}. "
        + (f"Call its {loader}() first." if loader else cure)
    )


def _select(index: pd.Index, subset: object) -> Ints:
    """Positions of the rows that a boolean mask or a list of labels picks."""
    if not isinstance(subset, slice):
        series = as_series(subset, "subset")
        if pd.api.types.infer_dtype(series) == "boolean":
            mask = align(subset if isinstance(subset, pd.Series) else series.array, index, "subset")
            if mask.isna().any():
                raise DataError(
                    f"subset is missing in {counted(mask.isna().sum(), 'row')}. "
                    "Use .fillna(False), or .fill_null(False) outside pandas, to leave them out."
                )
            return np.flatnonzero(mask.to_numpy(dtype=bool))
        if len(series) == len(index) > 2 and series.isin([0, 1]).all():
            raise DataError("subset holds 0 and 1, which would be read as labels. Add == 1 to it.")
        subset = series.to_list() if index.is_unique else series.unique()
    try:
        return pd.Series(np.arange(len(index)), index=index).loc[subset].to_numpy()
    except KeyError as error:
        raise DataError(f"subset must be a boolean mask or labels of the index: {error}") from None
