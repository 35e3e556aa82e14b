"""Arrays and pandas objects as built-in Python values, which every future version can read."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._types import Saved

_TAG = "@"
#: Whether what is being made plain goes only to a copy or to a worker, and never to a file.
IN_MEMORY_ONLY = ContextVar("in memory only", default=False)


@contextmanager
def staying_in_memory() -> Iterator[None]:
    """Within it, a model's state has all the user's functions, even those that read the data."""
    token = IN_MEMORY_ONLY.set(True)
    try:
        yield
    finally:
        IN_MEMORY_ONLY.reset(token)


def to_plain(value: Any) -> Any:
    """A copy made of None, numbers, text, bytes, lists, tuples and dicts. Else a TypeError."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return float(value) if value.dtype.kind == "f" else value.item()  # type: ignore[arg-type]
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) in (list, tuple):
        return type(value)(to_plain(element) for element in value)
    if type(value) is dict:
        items = {to_plain(key): to_plain(element) for key, element in value.items()}
        return {_TAG: "dict", "items": list(items.items())} if _TAG in items else items
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, pd.RangeIndex):
        steps = value.start, value.stop, value.step
        return {_TAG: "range", "range": steps, "name": label(value.name)}
    if isinstance(value, pd.MultiIndex):
        levels = [to_plain(value.get_level_values(j)) for j in range(value.nlevels)]
        return {_TAG: "levels", "levels": levels}
    if isinstance(value, pd.Index):
        return {_TAG: "index", "values": _values(value), "name": label(value.name)}
    if isinstance(value, pd.DataFrame):
        columns = {label(name): _values(column) for name, column in value.items()}
        return {_TAG: "frame", "columns": list(columns.items()), "index": to_plain(value.index)}
    raise TypeError(f"{type(value).__name__} has no plain form")


def label(value: object) -> Hashable:
    """A level or an index label as a plain value: itself where possible, or else its text."""
    try:
        return to_plain(value)
    except TypeError:
        return str(value)


def _array(array: np.ndarray) -> Saved:
    """The plain form of a NumPy array."""
    if array.dtype.kind not in "biufmM":
        items = [None if cell is pd.NA else label(cell) for cell in array.ravel()]
        return {_TAG: "objects", "items": items, "shape": array.shape}
    # Extended precision differs between processors.
    dtype = np.dtype("<f8") if array.dtype.kind == "f" else array.dtype.newbyteorder("<")
    data = array.astype(dtype, copy=False).tobytes()
    return {_TAG: "array", "dtype": dtype.str, "shape": array.shape, "bytes": data}


def _values(values: pd.Series | pd.Index) -> Saved:
    """The plain form of the values of a column or an index."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return {
            _TAG: "categorical",
            "codes": _array(values.array.codes),
            "levels": [label(level) for level in values.dtype.categories],
            "ordered": bool(values.dtype.ordered),
        }
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        utc = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return {_TAG: "instants", "utc": _array(utc), "zone": _zone_name(values.dtype)}
    return _array(values.to_numpy())


def _zone_name(dtype: pd.DatetimeTZDtype) -> str:
    """A name that pandas reads anywhere. A zone without one becomes UTC, at equal instants."""
    # A zone of dateutil knows only the path of its file.
    name = str(getattr(dtype.tz, "_filename", dtype.tz)).rpartition("zoneinfo/")[2]
    return name if _is_zone(name) else "UTC"


def _is_zone(name: str) -> bool:
    try:
        pd.DatetimeTZDtype(tz=name)
    except (KeyError, TypeError, ValueError):
        return False
    return True


def from_plain(value: object) -> Any:
    """The inverse of ``to_plain``."""
    if isinstance(value, list | tuple):
        return type(value)(from_plain(element) for element in value)
    if not isinstance(value, dict):
        return value
    fields = {key: from_plain(element) for key, element in value.items()}
    match fields.get(_TAG):
        case "dict":
            return dict(fields["items"])
        case "array":
            return np.frombuffer(fields["bytes"], fields["dtype"]).reshape(fields["shape"]).copy()
        case "objects":
            return np.fromiter(fields["items"], object).reshape(fields["shape"])
        case "categorical":
            return pd.Categorical.from_codes(fields["codes"], fields["levels"], fields["ordered"])
        case "instants":
            zone = fields["zone"] if _is_zone(fields["zone"]) else "UTC"
            return pd.DatetimeIndex(fields["utc"], tz="UTC").tz_convert(zone)
        case "range":
            return pd.RangeIndex(*fields["range"], name=fields["name"])
        case "levels":
            return pd.MultiIndex.from_arrays(fields["levels"])
        case "index":
            return pd.Index(fields["values"], name=fields["name"], tupleize_cols=False)
        case "frame":
            return pd.DataFrame(dict(fields["columns"]), index=fields["index"])
    return fields
