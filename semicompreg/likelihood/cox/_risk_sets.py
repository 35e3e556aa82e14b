"""Which spells are at risk at each event time, as two linear maps that cost O(n) each."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from semicompreg._util._strata_sums import sums_by_stratum
from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._cox import Steps, StepsKey, count_reached, with_rounding
from semicompreg.likelihood._paths import Events, Spells

#: The times that are sorted at once, which fit the cache.
_SORTED = 65_000


class CoxRiskSets:
    """A spell is at risk at the distinct event times ``first <= j < last``.

    With strata, each has its own event times, and they follow one another.
    """

    def __init__(
        self, spells: Spells, events: Events, strata: tuple[Ints, Ints] | None = None
    ) -> None:
        """``strata`` has the stratum of each spell, and that of each event."""
        order = np.argsort(events.time)
        ordered = events.time[order]
        new = np.append(True, ordered[1:] > with_rounding(ordered[:-1], ordered))[: len(order)]
        self.times = ordered[new]
        #: The position of each event's time.
        self.slot: Ints = np.empty(len(order), dtype=np.intp)
        self.slot[order] = np.cumsum(new) - 1
        self.last = self._reached(spells.stop)
        self.first = np.zeros_like(self.last)
        late = np.flatnonzero(spells.start)
        self.first[late] = self._reached(spells.start[late])
        # A spell that rounding could hide is still at risk of the event that ends it.
        brief = late[spells.stop[late] - spells.start[late] < 1e-8 * self.times[-1:].sum()]
        brief = brief[
            np.isin(spells.stop[brief], ordered) & np.isin(spells.path[brief], events.path)
        ]
        self.first[brief] = np.minimum(self.first[brief], self.last[brief] - 1)

        #: The stratum of each event time.
        self.stratum: Ints = np.zeros(len(self.times), dtype=int)
        if strata is not None:
            of_spells, of_events = strata
            width = len(self.times) + 1
            keys, self.slot = np.unique(of_events * width + self.slot, return_inverse=True)
            self.first = np.searchsorted(keys, of_spells * width + self.first)
            self.last = np.searchsorted(keys, of_spells * width + self.last)
            self.stratum = keys // width
            self.times = self.times[keys % width]
        self._by_stratum = sums_by_stratum(self.first, self.last, self.stratum)

    def _reached(self, times: Floats) -> Ints:
        """The number of event times up to each of these."""
        blocks = np.array_split(times, len(times) // _SORTED + 1)
        counts = in_threads(partial(count_reached, self.times), blocks)
        return np.concatenate(list(counts), dtype=np.int32)

    def steps(self, transition: int, sizes: Floats) -> dict[StepsKey, Steps]:
        """The jumps of these sizes, by transition and stratum. One without events has none."""
        codes, starts = np.unique(self.stratum, return_index=True)
        steps = map(Steps, np.split(self.times, starts[1:]), np.split(sizes, starts[1:]))
        return {
            (transition, code): of_stratum
            for code, of_stratum in zip(codes.tolist(), steps, strict=True)
        }

    @cached_property
    def ends(self) -> sparse.csc_array:
        """Times x spells: 1 at each spell's last event time, and -1 at the last before it began.

        A first row stands for the time before any event.
        """
        if self.first.any():
            rows = np.column_stack([self.last, self.first]).ravel()
            signs = [1.0, -1.0]
        else:
            rows = self.last.copy()
            signs = [1.0]
        count = len(self.last)
        starts = np.arange(0, len(rows) + 1, len(signs), dtype=np.int32)
        return sparse.csc_array(
            (np.tile(signs, count), rows, starts), shape=(len(self.times) + 1, count)
        )

    def at_risk(self, values: Floats) -> Floats:
        """The sum over each risk set, of values that have the spells on their first axis."""
        if self._by_stratum:
            return self._by_stratum.at_risk(values)
        if values.ndim == 1:  # which needs no matrix to be kept
            size = len(self.times) + 1
            change = np.bincount(self.last, values, size) - np.bincount(self.first, values, size)
        else:
            change = self.ends @ values
        # From the end, so that the small late risk sets are not differences of large sums.
        return np.cumsum(change[:0:-1], axis=0)[::-1]

    def over_spells(self, values: Floats) -> Floats:
        """The sum over each spell, of values that have the times on their first axis."""
        if self._by_stratum:
            return self._by_stratum.over_spells(values)
        running = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=running[1:])
        return running.take(self.last, axis=0) - running.take(self.first, axis=0)

    def at_events(self, values: Floats) -> Floats:
        """The sum at each time, of values that have the events on their first axis."""
        return sum_by(self.slot, values, len(self.times))


def sum_by(owner: Ints, values: Floats, size: int) -> Floats:
    """The total of the values for each of ``size`` owners, along the first axis."""
    if values.ndim == 1:
        return np.bincount(owner, values, size)
    count = len(owner)
    return (
        sparse.csc_array((np.ones(count), owner, np.arange(count + 1)), shape=(size, count))
        @ values
    )
