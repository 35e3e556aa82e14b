"""Each subject's wins and losses against another arm, by sorting and not by forming the pairs.

A pair is compared when the first of the two leaves. If that is by death, it decides. If it is by
censoring, the leaver's final record meets the record that the other had then. A record is the
number of events and the time of the last, and it holds over an interval of time. So every count is
of the points in a range of time whose records lie below a bound, which takes O(log n) each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask

#: What decides a pair: death, the number of events, or the time of the last.
LEVELS = 3


@dataclass(frozen=True)
class RankedOutcomes:
    """Subjects who are followed from time 0, and their events."""

    end: Floats
    dead: Mask
    stratum: Ints
    #: The subject and the time of each event.
    who: Ints
    times: Floats


def _running(values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(values))


def sums_below(keys: Ints, weights: Floats, low: Ints, high: Ints, bounds: Ints) -> Floats:
    """For each query, the sum of the weights at ``low <= place < high`` whose key is below a bound.

    The points are divided by each bit of their keys in turn, and the ranges follow their bounds.
    """
    sums = np.zeros(len(bounds))
    for bit in reversed(range(int(max(keys.max(initial=0), bounds.max(initial=0))).bit_length())):
        is_clear = (keys & (1 << bit)) == 0
        is_set = (bounds & (1 << bit)) != 0
        mass = _running(weights * is_clear)
        sums += (mass[high] - mass[low]) * is_set
        clear = np.append(0, np.cumsum(is_clear))
        moved = np.append(clear, clear[-1] + np.arange(len(clear)) - clear)
        shift = len(clear) * is_set
        low, high = moved[low + shift], moved[high + shift]
        order = np.append(np.flatnonzero(is_clear), np.flatnonzero(~is_clear))
        keys, weights = keys[order], weights[order]
    return sums


class _Records(NamedTuple):
    """Numbers of events, and ranks among all records, from the best to the worst."""

    events: Ints
    rank: Ints

    def take(self, rows: Ints | Mask) -> "_Records":
        return _Records(self.events[rows], self.rank[rows])


def _against(
    own: _Records, first: Ints, until: Ints, others: _Records, places: Ints, weights: Floats
) -> Floats:
    """(Wins, losses) x the last two levels x own records, among the others in a range of places."""
    order = np.argsort(places, kind="stable")
    others, places, weights = others.take(order), places[order], weights[order]
    low, high = np.searchsorted(places, first), np.searchsorted(places, until)
    results = np.zeros((2, LEVELS - 1, len(low)))
    asked = np.flatnonzero(high > low)
    own, low, high = own.take(asked), low[asked], high[asked]

    def below_and_up_to(keys: Ints, bounds: Ints) -> Floats:
        distinct, keys = np.unique(keys, return_inverse=True)
        both = np.searchsorted(distinct, np.append(bounds, bounds + 1))
        return sums_below(keys, weights, np.tile(low, 2), np.tile(high, 2), both).reshape(2, -1)

    fewer, no_more = below_and_up_to(others.events, own.events)
    better, no_worse = below_and_up_to(others.rank, own.rank)
    mass = _running(weights)
    results[0][:, asked] = mass[high] - mass[low] - no_more, no_more - no_worse
    results[1][:, asked] = fewer, better - fewer
    return results


class PairCounts:
    def __init__(self, outcomes: RankedOutcomes) -> None:
        count = len(outcomes.end)
        distinct, rank = np.unique(np.append(outcomes.end, outcomes.times), return_inverse=True)
        is_new = np.diff(distinct, prepend=-np.inf) > 1e-13 * distinct[-1]
        rank = np.cumsum(is_new)[rank]
        # Each stratum has its own places. At one time, events and deaths come before censoring.
        width = 2 * (len(distinct) + 1)
        self._origin = outcomes.stratum * width
        self._close = self._origin + width
        self._end = self._origin + 2 * rank[:count] + ~outcomes.dead
        self._dead = outcomes.dead

        # Everyone has a record from the origin, and a new one from each event.
        who = np.append(np.arange(count), outcomes.who)
        last = np.append(np.zeros(count, dtype=np.intp), rank[count:])
        order = np.argsort(who * width + last, kind="stable")
        self._who, last = who[order], last[order]
        firsts = np.searchsorted(self._who, np.arange(count))
        events = np.arange(len(last)) - firsts[self._who]
        self._records = _Records(events, events * width - last)
        self._final = np.append(firsts[1:], len(last)) - 1
        self._from = self._origin[self._who] + 2 * last
        self._until = np.roll(self._from, -1)
        self._until[self._final] = self._end

    def of(self, own: Ints, others: Ints, weights: Floats) -> Floats:
        """(Wins, losses) x levels x ``own`` subjects: the weight of the ``others`` so met."""
        results = np.zeros((2, LEVELS, len(own)))
        end, dead = self._end[own], self._dead[own]
        final = self._records.take(self._final[own])

        others = others[np.argsort(self._end[others], kind="stable")]
        ends = self._end[others]
        everyone, deaths = _running(weights[others]), _running((weights * self._dead)[others])
        opening, before, after, closing = (
            np.searchsorted(ends, places)
            for places in (self._origin[own], end, end + 1, self._close[own])
        )
        results[0, 0] = deaths[before] - deaths[opening]
        results[1, 0] = dead * (everyone[closing] - everyone[after])

        # The two leave together, and in the same way.
        theirs = self._records.take(self._final[others])
        results[:, 1:] = _against(final, end, end + 1, theirs, ends, weights[others])

        # The other is censored first, and meets the record that holds then.
        held = self._held_by(own)
        alive = ~self._dead[others]
        met = _against(
            self._records.take(held),
            first=self._from[held],
            until=self._until[held],
            others=theirs.take(alive),
            places=ends[alive],
            weights=weights[others][alive],
        )
        for total, part in zip([*results[0, 1:], *results[1, 1:]], met.reshape(4, -1), strict=True):
            total += np.bincount(self._who[held], part, len(weights))[own]

        # The subject is censored first. A record counts from its start, and is then taken back.
        held = self._held_by(others)
        weight = weights[self._who[held]]
        results[:, 1:, ~dead] += _against(
            final.take(~dead),
            first=self._origin[own][~dead],
            until=end[~dead] + 1,
            others=self._records.take(np.tile(held, 2)),
            places=np.append(self._from[held], self._until[held]),
            weights=np.append(weight, -weight),
        )
        # Differences of running sums leave rounding errors where there should be nothing.
        return np.where(results > 1e-6 * weights[others].min(), results, 0.0)

    def _held_by(self, subjects: Ints) -> Ints:
        """Their records that hold for some time."""
        is_chosen = np.zeros(len(self._end), dtype=bool)
        is_chosen[subjects] = True
        return np.flatnonzero(is_chosen[self._who] & (self._until > self._from))
