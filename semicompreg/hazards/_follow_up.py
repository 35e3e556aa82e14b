"""The stretches of time in which anyone was at risk of a transition, on its own clock."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._knots import NOISE

#: More spells than this are slow to sort, so one in ``_STRIDE`` of them is taken first.
_MANY = 2000
_STRIDE = 32


class FollowUp(NamedTuple):
    """Intervals (start, stop] that are in order and do not touch."""

    starts: Floats
    stops: Floats

    @classmethod
    def covering(cls, starts: Floats, stops: Floats) -> "FollowUp":
        """The union of these spells."""
        if not len(starts):
            return NEVER
        if starts.max() <= stops.min():
            return cls(starts.min(keepdims=True), stops.max(keepdims=True))
        if len(starts) > _MANY:
            # The longest stretch that a few of them cover stands for all the spells within it.
            few = cls.covering(starts[::_STRIDE], stops[::_STRIDE])
            longest = np.argmax(few.stops - few.starts)
            first, last = few.starts[longest], few.stops[longest]
            outside = np.flatnonzero((starts < first) | (stops > last))
            starts, stops = np.append(starts[outside], first), np.append(stops[outside], last)
        # No one is at risk wherever the (j + 1)-th start comes after the j-th stop.
        starts, stops = np.sort(starts), np.sort(stops)
        gap = starts[1:] > stops[:-1] * (1 + NOISE)
        return cls(starts[np.append(True, gap)], stops[np.append(gap, True)])

    @property
    def length(self) -> float:
        return float((self.stops - self.starts).sum())

    def gaps(self, lower: float, upper: float) -> list[tuple[float, float]]:
        """The parts of (lower, upper] in which no one was at risk."""
        starts = np.maximum(np.append(0.0, self.stops), lower)
        stops = np.minimum(np.append(self.starts, np.inf), upper)
        wide = stops > starts * (1 + NOISE)
        return list(zip(starts[wide].tolist(), stops[wide].tolist(), strict=True))


NEVER = FollowUp(np.empty(0), np.empty(0))
#: By the number of the stratum, which is 0 without strata. One that was never at risk is absent.
FollowUpByStratum = Mapping[int, FollowUp]


def follow_up_by_stratum(starts: Floats, stops: Floats, strata: Ints | None) -> dict[int, FollowUp]:
    if strata is None:
        return {0: FollowUp.covering(starts, stops)}
    order = np.argsort(strata, kind="stable")
    codes, firsts = np.unique(strata[order], return_index=True)
    return {
        code: FollowUp.covering(starts[spells], stops[spells])
        for code, spells in zip(codes.tolist(), np.split(order, firsts[1:]), strict=False)
    }


def joined_follow_up(parts: Sequence[FollowUpByStratum]) -> dict[int, FollowUp]:
    """The follow-up of several partitions together, or of transitions that share a baseline."""
    joined = {}
    for stratum in sorted({stratum for part in parts for stratum in part}):
        starts, stops = zip(*(part.get(stratum, NEVER) for part in parts), strict=True)
        joined[stratum] = FollowUp.covering(np.concatenate(starts), np.concatenate(stops))
    return joined
