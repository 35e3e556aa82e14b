"""The unit in which the times of all the partitions were recorded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.data.responses._recording import MOST_DURATIONS, Recorded, Unit, recording_unit


class DistinctTimes(NamedTuple):
    """The distinct times, and for each set of durations its distinct values and their counts."""

    times: Floats
    durations: list[tuple[Floats, Floats]]
    noise: float

    @classmethod
    def of(cls, recorded: Recorded) -> "DistinctTimes":
        times, durations, noise = recorded
        counted = [np.unique(values, return_counts=True) for values in durations]
        return cls(np.unique(times), counted, noise)


def whole_unit(parts: Sequence[DistinctTimes]) -> Unit:
    """The unit of the whole data, from durations thinned just as they would be in memory."""
    times = np.unique(np.concatenate([part.times for part in parts]))
    noise = max(part.noise for part in parts)
    sets = []
    for pieces in zip(*(part.durations for part in parts), strict=True):
        values, counts = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(values)
        order = order[values[order] > 4 * noise * times[-1]]
        ends = np.cumsum(counts[order])
        total = int(ends[-1]) if len(ends) else 0
        ranks = np.arange(0, total, max(-(-total // MOST_DURATIONS), 1))
        sets.append(values[order][np.searchsorted(ends, ranks, side="right")])
    return recording_unit(times, sets, noise)
