"""Who is at risk at each event time, for the methods that assume no baseline."""

import copy
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._strata_sums import sums_by_stratum
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Mask


class Ranks(NamedTuple):
    """Positions among the distinct times: of each start, each stop and each event time."""

    start: Ints
    stop: Ints
    events: Ints
    size: int


def _ranked(start: Floats, stop: Floats, scale: float) -> tuple[Floats, Ints, Ints]:
    """The distinct times, and the position among them of each start and of each stop."""
    starts = start if start.any() else start[:1]
    values, position = np.unique(np.concatenate([starts, stop]), return_inverse=True)
    noise = 1e-13 * max(scale, values[-1] if len(values) else 0.0)
    new = (np.diff(values, prepend=-1.0) > noise) | (np.roll(values, 1) == 0)
    low, high = np.split((np.cumsum(new) - 1)[position], [len(starts)])
    return values[new], np.broadcast_to(low, len(start)), high


class RiskSets:
    """Spells (start, stop], some of which end in an event, set against the distinct event times."""

    def __init__(
        self,
        start: Floats,
        stop: Floats,
        event: Mask,
        scale: float = 0.0,
        strata: Ints | None = None,
    ) -> None:
        """Times within rounding of each other, at the given ``scale`` or their own, are tied.

        With ``strata``, each has its own event times, and they follow one another.
        """
        values, starts, stops = _ranked(start, stop, scale)
        size = max(len(values), 1)
        if strata is None or not strata.any():
            is_event_time = np.bincount(stops[event], minlength=size) > 0
            keys, reached = np.flatnonzero(is_event_time), np.cumsum(is_event_time)
            first, last = reached[starts], reached[stops]
        else:
            low, high = starts + strata * size, stops + strata * size
            keys = np.unique(high[event])
            first, last = (np.searchsorted(keys, ends, side="right") for ends in (low, high))
        #: The stratum of each event time.
        self.stratum, position = np.divmod(keys, size)
        self.times = values[position]
        self.ranks = Ranks(starts, stops, position, size)
        self.event = event
        #: A spell is at risk at the event times ``first <= j < last``.
        self.first, self.last = np.minimum(first, last - event), last
        #: The event time of each spell that ends in one.
        self.slot: Ints = self.last[event] - 1
        self._by_stratum = sums_by_stratum(self.first, self.last, self.stratum)
        self._has_late_spells = bool(self.first.any())

    @classmethod
    def of_recurring(
        cls, start: Floats, stop: Floats, *, who: Ints, times: Floats, strata: Ints
    ) -> Self:
        """Spells that events do not end. ``who`` has the spell of the event at each of the times.

        Its ``event`` has those positions in place of a mask, so it cannot be asked for ``among``.
        """
        count = len(start)
        both = cls(
            start=np.append(start, start[who]),
            stop=np.append(stop, times),
            event=np.arange(count + len(who)) >= count,
            strata=np.append(strata, strata[who]),
        )
        # An event within rounding of the start is at risk, and so its spell must be.
        np.minimum.at(both.first, who, both.first[count:].copy())
        sets = both.among(np.arange(count))
        sets.event, sets.slot = who, both.slot
        sets.ranks = both.ranks._replace(
            start=both.ranks.start[:count], stop=both.ranks.stop[:count]
        )
        return sets

    @property
    def with_event(self) -> Ints:
        """The spell of each event."""
        return np.arange(len(self.last))[self.event]

    def over_events(self, values: Floats) -> Floats:
        """For each spell, the sum of the values of its events."""
        return np.bincount(self.with_event, values, len(self.last))

    def among(self, rows: Ints) -> Self:
        """Some of the spells, against the same times. No one may be at risk at some of those."""
        some = copy.copy(self)
        some.event, some.first, some.last = self.event[rows], self.first[rows], self.last[rows]
        some.slot = some.last[some.event] - 1
        some._by_stratum = sums_by_stratum(some.first, some.last, self.stratum)
        return some

    def at_risk(self, values: Floats) -> Floats:
        """The sum of the spells' values over each risk set."""
        if self._by_stratum:
            return self._by_stratum.at_risk(values)
        size = len(self.times) + 1
        change = np.bincount(self.last, values, size)
        if self._has_late_spells:
            change -= np.bincount(self.first, values, size)
        # From the end, so that the small late risk sets are not differences of large sums.
        return np.cumsum(change[:0:-1])[::-1]

    def at_events(self, values: Floats) -> Floats:
        """The sum of the values of the spells that end in an event at each time."""
        return np.bincount(self.slot, values[self.event], len(self.times))

    def over_spells(self, values: Floats) -> Floats:
        """For each spell, the sum of the values (on the first axis) of the times it is at risk."""
        if self._by_stratum:
            return self._by_stratum.over_spells(values)
        running = np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
        if self._has_late_spells:
            return running[self.last] - running[self.first]
        return running[self.last]

    def reached(self, times: Floats) -> Ints:
        """How many event times are at or before each of the times."""
        return np.searchsorted(self.times, just_after(times), side="right")
