"""Frames that are only a plan to read some data, of which just the formula's columns are read."""

import re
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal

import narwhals as nw
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Frame
from semicompreg.data.frames._arrow import library_of
from semicompreg.data.frames._text import clean_label, even_spaces

#: A sample of rows would break up the subjects of a table of spells.
IN_MEMORY = "a sample of whole subjects or groups, such as data[data.id % 100 == 0].compute()."


def is_dask(data: object) -> bool:
    return library_of(data) in ("dask", "dask_expr") and hasattr(type(data), "columns")


def is_query(data: object) -> bool:
    """Whether the data are a polars LazyFrame or a DuckDB relation."""
    known = library_of(data) in ("polars", "duckdb")
    return known and isinstance(nw.from_native(data, pass_through=True), nw.LazyFrame)


def mentioned(columns: Iterable[Hashable], texts: Iterable[object]) -> list[Hashable]:
    """The columns whose names stand in any of the texts. A few too many do no harm."""
    whole = even_spaces("\n".join(text for text in texts if isinstance(text, str)))

    def is_mentioned(name: Hashable) -> bool:
        return bool(re.search(rf"(?<!\w){re.escape(str(clean_label(name)))}(?!\w)", whole))

    return [name for name in dict.fromkeys(columns) if is_mentioned(name)]


def joined_categories(parts: Sequence[pd.Index]) -> pd.Index:
    """The categories of a column, from those of its partitions.

    If each has sorted its own, as ``astype("category")`` does, so would the whole column have. Any
    other order was chosen, and is kept.
    """
    levels = pd.Index(list(dict.fromkeys(level for part in parts for level in part)))
    if all(part.is_monotonic_increasing for part in parts):
        return pd.factorize(levels, sort=True)[1]
    return levels


class Query:
    """Some columns of a query, which are read together since its rows may come in any order."""

    def __init__(self, data: Frame, texts: Sequence[object]) -> None:
        self._query = nw.from_native(data)
        self.columns = self._query.collect_schema().names()
        self._frame = self._read(mentioned(self.columns, texts) or self.columns[:1])

    def _read(self, names: Sequence[Hashable]) -> Frame:
        chosen = self._query.select([nw.nth(self.columns.index(name)) for name in names])
        if not chosen.implementation.is_duckdb():
            return chosen.collect()
        # On the way to pandas DuckDB makes floats of these, which would merge long identifiers.
        schema = chosen.collect_schema()
        wide = [name for name in names if schema[name] in (nw.Decimal, nw.Int128, nw.UInt128)]
        as_text = [nw.nth(j).cast(nw.String) for j, name in enumerate(names) if name in wide]
        frame = chosen.with_columns(*as_text) if wide else chosen
        read = frame.collect(backend="pandas").to_native()
        for name in wide:
            read[name] = read[name].astype(object).map(Decimal, na_action="ignore")
        return nw.from_native(read, eager_only=True)

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, name: Hashable) -> object:
        if name not in self._frame.columns:
            known = self._frame.columns
            wider = self._read([*known, name])
            if not wider.select(known).to_native().equals(self._frame.to_native()):
                raise DataError(
                    f"{name} had to be read after the other columns, and the query then gave its "
                    "rows in another order. Sort the query, or load it into a data frame first."
                )
            self._frame = wider
        column = self._frame[name]
        return column.to_native() if column.implementation.is_pandas() else column
