"""The limit of a prediction over a whole lifetime."""

import numpy as np

from semicompreg._util._types import Floats


def limit_of(first: Floats, second: Floats, third: Floats) -> Floats:
    """The limit of values at times in geometric progression.

    A frailty gives survival a tail like a power of time, so the steps form a geometric series.
    If they do not shrink, as for a life expectancy under a large frailty, the limit is infinite.
    """
    step = third - second
    ratio = step / (second - first)
    remainder = np.where(ratio < 1 - 1e-6, step * ratio / (1 - ratio), np.sign(step) * np.inf)
    moving = (np.abs(step) > 1e-7 * np.maximum(np.abs(third), 1e-6)) & (ratio > 0)
    return third + np.where(moving, remainder, 0.0)
