"""Predictions with a row for each subject."""

import numpy as np
import pandas as pd


def widen(frame: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    """From (row, time) by quantity. It goes by position, since labels may repeat or be unsorted."""
    times = frame.index.get_level_values("time")[: len(frame) // len(rows)]
    values = frame.to_numpy().reshape(len(rows), len(times), -1).transpose(0, 2, 1)
    (places, distinct), names = times.factorize(), frame.columns.to_flat_index()
    codes = [np.arange(len(names)).repeat(len(times)), np.tile(places, len(names))]
    columns = pd.MultiIndex([names, distinct], codes, names=["quantity", "time"])
    return pd.DataFrame(values.reshape(len(rows), -1), rows, columns)
