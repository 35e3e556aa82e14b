"""From recorded times and a direction of rounding to the stretch in which each time lies."""

from dataclasses import replace

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.rounding._courses import RecordedStays
from semicompreg.data.rounding._direction import LifeTable
from semicompreg.data.rounding._placement import RoundedStays

#: With so many stays of one unit, that none is shorter is no chance.
_SURELY_SOME = 15


def units_followed(courses: RecordedStays) -> Ints:
    """For courses in units: the whole number of them from entry to each time."""
    return np.maximum(np.round(courses.time - courses.entry), 0).astype(int)


def rounded_lengths(courses: RecordedStays) -> Floats:
    """The lengths of the stays between two moves, if those were rounded up; and otherwise zeros.

    Were the times of the moves rounded, about half as many would last no unit as last one.
    """
    between = courses.moves & ~courses.first
    length = courses.time - np.roll(courses.time, 1)
    if (length[between] < 1).any() or (length[between] == 1).sum() < _SURELY_SOME:
        return np.zeros(len(length))
    return np.where(between & np.roll(courses.moves, 1), length, 0.0)


def cells_of(
    courses: RecordedStays, before: float, entry: Floats, origin: Floats, rank: Ints
) -> RoundedStays:
    """``courses`` are in units, and each unit begins this far ``before`` its recorded value.

    ``entry`` is the time of entry, with any allowance for its own rounding.
    """
    low = np.maximum(courses.time - before, np.maximum(courses.earliest, entry))
    high = np.minimum(courses.time - before + 1, courses.latest)
    time, planned = courses.time, np.zeros(len(low), dtype=bool)
    # Follow-up may be planned to end after a time, or at an age.
    for units in (units_followed(courses), np.round(courses.time).astype(int)):
        table = LifeTable.of(units[courses.last], courses.target[courses.last] >= 0)
        ends = table.planned_ends[units] & (courses.target < 0) & ~courses.fixed & ~planned
        if table.planned_ends[-1] and (ends & (units == units.max())).any():
            final = units == units.max()
            end = courses.time - before + _share_followed(courses, units, table, before)
            high = np.where(final, np.minimum(high, end), high)
            time = np.where(final & ends, end, time)
        planned |= ends & (time > np.where(courses.first, entry, np.roll(low, 1)))

    fixed = courses.fixed | planned
    time = np.maximum(time, entry)
    low, high = np.where(fixed, time, low), np.where(fixed, time, high)
    later = [np.flatnonzero(courses.position == j + 1) for j in range(courses.position.max())]
    for rows in later:
        low[rows] = np.maximum(low[rows], low[rows - 1])
    high = np.maximum(high, low)
    for rows in reversed(later):
        high[rows - 1] = np.minimum(high[rows - 1], high[rows])
    fixed = high <= low
    time = np.where(fixed, low, time)

    length = rounded_lengths(courses) * (before == 1) * ~fixed
    low = np.where(length > 0, courses.earliest, low)
    fading = np.where(length > 0, 0.0, _fading(courses, planned))

    moved = courses.target >= 0
    pairs = courses.source * (courses.target.max() + 1) + courses.target
    kind = np.full(len(low), -1)
    kind[moved] = np.unique(pairs[moved], return_inverse=True)[1]
    bounded = replace(
        courses,
        entry=entry,
        since=np.minimum(courses.since, entry),
        time=time,
        fixed=fixed,
        earliest=low,
        latest=high,
    )
    return RoundedStays(
        **bounded.state(), origin=origin, kind=kind, fading=fading, length=length, rank=rank
    )


def _share_followed(courses: RecordedStays, units: Ints, table: LifeTable, before: float) -> float:
    """Of the last unit, at a planned end: up to its recorded value, unless the events deny that."""
    last, previous = (np.count_nonzero(courses.moves & (units == units.max() - j)) for j in (0, 1))
    whole = max(previous * table.last_two[2], 1)
    surprise = abs(last - before * whole) > max(3 * np.sqrt(2 * whole), 0.3 * whole)
    if surprise or (last and not before):
        return float(np.clip(last / whole, 0.05, 1))
    return before


def _fading(courses: RecordedStays, planned: Mask) -> Floats:
    units, last = units_followed(courses), courses.last
    table = LifeTable.of(units[last], ((courses.target >= 0) | planned)[last])
    deaths = np.bincount(units[last], courses.target[last] >= 0)
    share = table.censored / np.maximum(table.at_risk - deaths, 1)
    return np.where(last & (courses.target >= 0), share[units], 0.0)
