"""Expanding ranges of whole numbers without a loop."""

import numpy as np

from semicompreg._util._types import Floats, Ints


def ranges(first: Ints | int, stop: Ints) -> tuple[Ints, Ints]:
    """All the whole numbers from each ``first`` up to its ``stop``.

    Returns the position of the range that each number belongs to, and the numbers.
    """
    lengths = np.maximum(stop - first, 0)
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) + (first - (np.cumsum(lengths) - lengths))[owner]


def as_run(rows: Ints) -> Ints | slice:
    """A slice for positions that follow each other, so that picking them copies nothing."""
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all():
        return slice(int(rows[0]), int(rows[-1]) + 1)
    return rows


def runs_of_equals(values: Floats) -> tuple[Floats, Ints]:
    """The value of each run of equal neighbours, and its length."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))[: len(values)]
    return values[starts], np.diff(starts, append=len(values))
