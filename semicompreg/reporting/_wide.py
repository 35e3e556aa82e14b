"""Predictions with a row for each subject."""

import numpy as np
import pandas as pd


def widen(frame: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    """Predictions by (row, time), reshaped to have a column for each (quantity, time).

    It goes by position, since labels may repeat or be unsorted.
    """
    times = frame.index.get_level_values("time")[: len(frame) // len(rows)]
    values = frame.to_numpy().reshape(len(rows), len(times), -1).transpose(0, 2, 1)
    time_codes, distinct_times = times.factorize()
    quantities = frame.columns.to_flat_index()
    codes = [np.arange(len(quantities)).repeat(len(times)), np.tile(time_codes, len(quantities))]
    columns = pd.MultiIndex([quantities, distinct_times], codes, names=["quantity", "time"])
    return pd.DataFrame(values.reshape(len(rows), -1), rows, columns)
