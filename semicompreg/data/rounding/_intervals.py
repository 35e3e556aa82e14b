"""From recorded times and a direction of rounding to the interval in which each time lies."""

from dataclasses import replace

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.rounding._direction import ExitTable
from semicompreg.data.rounding._placement import RoundedStays
from semicompreg.data.rounding._stays import RecordedStays

#: If this many stays last one unit and none is shorter, that is not by chance.
_SURELY_SOME = 15


def units_followed(stays: RecordedStays) -> Ints:
    """The whole number of units from entry to the end of each stay. Times must be in units."""
    return np.maximum(np.round(stays.time - stays.entry), 0).astype(int)


def _rounded_lengths(stays: RecordedStays) -> Floats:
    """The lengths of the stays between two moves, if those were rounded up; and otherwise zeros.

    Were the times of the moves rounded, about half as many would last no unit as last one.
    """
    between = stays.moves & ~stays.first
    length = stays.time - np.roll(stays.time, 1)
    if (length[between] < 1).any() or (length[between] == 1).sum() < _SURELY_SOME:
        return np.zeros(len(length))
    return np.where(between & np.roll(stays.moves, 1), length, 0.0)


def with_intervals(
    stays: RecordedStays, *, before: float, entry: Floats, origin: Floats, rank: Ints
) -> RoundedStays:
    """The stays, each with the interval in which it truly ended.

    Times are in units, and each unit begins this far ``before`` its recorded value. ``entry`` is
    the time of entry, with any allowance for its own rounding.
    """
    low = np.maximum(stays.time - before, np.maximum(stays.earliest, entry))
    high = np.minimum(stays.time - before + 1, stays.latest)
    time = stays.time
    planned = np.zeros(len(low), dtype=bool)
    # Follow-up may be planned to end after a time, or at an age.
    for units in (units_followed(stays), np.round(stays.time).astype(int)):
        table = ExitTable.of(units[stays.last], stays.target[stays.last] >= 0)
        ends = table.planned_ends[units] & (stays.target < 0) & ~stays.fixed & ~planned
        in_last_unit = units == units.max()
        if table.planned_ends[-1] and (ends & in_last_unit).any():
            end = stays.time - before + _share_of_last_unit(stays, units, table, before)
            high = np.where(in_last_unit, np.minimum(high, end), high)
            time = np.where(in_last_unit & ends, end, time)
        planned |= ends & (time > np.where(stays.first, entry, np.roll(low, 1)))

    fixed = stays.fixed | planned
    time = np.maximum(time, entry)
    low, high = _in_order(stays, np.where(fixed, time, low), np.where(fixed, time, high))
    fixed = high <= low
    time = np.where(fixed, low, time)

    rounded_up = before == 1
    length = _rounded_lengths(stays) * ~fixed if rounded_up else np.zeros(len(low))
    bounded = replace(
        stays,
        entry=entry,
        since=np.minimum(stays.since, entry),
        time=time,
        fixed=fixed,
        earliest=np.where(length > 0, stays.earliest, low),
        latest=high,
    )
    return RoundedStays(
        **bounded.state(),
        origin=origin,
        transition=_number_transitions(stays),
        censored_share=np.where(length > 0, 0.0, _censored_shares(stays, planned)),
        length=length,
        rank=rank,
    )


def _in_order(stays: RecordedStays, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The limits, narrowed so that neither is below that of the subject's stay before."""
    later = [np.flatnonzero(stays.position == j + 1) for j in range(stays.position.max())]
    for rows in later:
        low[rows] = np.maximum(low[rows], low[rows - 1])
    high = np.maximum(high, low)
    for rows in reversed(later):
        high[rows - 1] = np.minimum(high[rows - 1], high[rows])
    return low, high


def _number_transitions(stays: RecordedStays) -> Ints:
    """A number from 0 for each pair of states that someone moves between, and -1 for censoring."""
    moved = stays.target >= 0
    pairs = stays.source * (stays.target.max() + 1) + stays.target
    transition = np.full(len(moved), -1)
    transition[moved] = np.unique(pairs[moved], return_inverse=True)[1]
    return transition


def _share_of_last_unit(
    stays: RecordedStays, units: Ints, table: ExitTable, before: float
) -> float:
    """How much of the last unit was followed, where follow-up has a planned end.

    That is the part up to its recorded value, unless the number of events in it says otherwise.
    """
    in_last = np.count_nonzero(stays.moves & (units == units.max()))
    in_previous = np.count_nonzero(stays.moves & (units == units.max() - 1))
    expected_in_whole = max(in_previous * table.last_ratio_at_risk, 1)
    tolerance = max(3 * np.sqrt(2 * expected_in_whole), 0.3 * expected_in_whole)
    if abs(in_last - before * expected_in_whole) > tolerance or (in_last and not before):
        return float(np.clip(in_last / expected_in_whole, 0.05, 1))
    return before


def _censored_shares(stays: RecordedStays, planned: Mask) -> Floats:
    """For a last stay that ends in a move, the share of subjects censored in its unit; else 0.

    Censoring at a ``planned`` end does not count.
    """
    units = units_followed(stays)
    last = stays.last
    moved = stays.target >= 0
    table = ExitTable.of(units[last], (moved | planned)[last])
    deaths = np.bincount(units[last], moved[last])
    share = table.censored / np.maximum(table.at_risk - deaths, 1)
    return np.where(last & moved, share[units], 0.0)
