"""The limit of a prediction over a whole lifetime."""

from collections.abc import Callable, Iterator

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction._answers import AnswerBlock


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


def finite_blocks(
    blocks: Callable[[bool], Iterator[AnswerBlock]], gradient: bool
) -> Iterator[AnswerBlock]:
    """The blocks of a mean over a whole lifetime, which is refused if it is infinite."""
    for block in blocks(gradient):
        if np.isinf(block.values).any():
            raise ValueError(
                "This mean over a whole lifetime is infinite, because the fitted hazards fall too "
                "fast or the frailty leaves some people with almost none. Give a horizon in "
                "times=, a life table as the floor of mortality in expected=, or a discount=."
            )
        yield block
