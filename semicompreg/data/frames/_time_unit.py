"""Arguments that are time differences, which mean something only if the data's unit is known."""

from typing import Any

import numpy as np
import pandas as pd


def in_time_unit(given: Any, name: str, time_unit: str | None) -> Any:
    """Time differences as numbers in that unit. Anything else is returned as it is."""
    if isinstance(given, np.ndarray | pd.Series | pd.Index) and given.dtype.kind in "iuf":
        return given
    values = pd.Series(list(given) if np.ndim(given) == 1 else [given])
    if values.dtype.kind != "m":
        return given
    if time_unit is None:
        raise TypeError(f"{name} must be a number in the data's unit, not a time difference.")
    numbers = (values / pd.Timedelta(1, time_unit)).to_numpy(dtype=float)
    return numbers if np.ndim(given) else numbers[0]
