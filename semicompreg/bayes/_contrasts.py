"""Contrasts of predictions, from the posterior's draws."""

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats


def contrast_table(first: Floats, second: Floats, labels: pd.Index, alpha: float) -> pd.DataFrame:
    """From draws x cells."""
    levels = [0.5, alpha / 2, 1 - alpha / 2]
    with np.errstate(all="ignore"):
        difference, ratio = first - second, first / second
        columns = {"scenario": np.median(first, axis=0), "reference": np.median(second, axis=0)}
        for name, own in (("difference", difference), ("ratio", ratio)):
            columns[name], lower, upper = np.quantile(own, levels, axis=0)
            columns |= {"difference_se": own.std(axis=0, ddof=1)} if own is difference else {}
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns | {"p_positive": (difference > 0).mean(axis=0)}, labels)
