"""The unit to which the times of events were rounded, and whether it is coarse enough to matter."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._recording import recording_unit

#: With fewer events, rounding is small beside their noise, and a unit may be there by chance.
_FEWEST_EVENTS = 30
#: A unit is coarse if two events fall in the same one with this chance.
_COARSE = 0.01
#: A lower chance is enough if a share ``_SHORT_STAYS`` of the stays end in the unit they began in.
_FAIRLY_COARSE = 0.004
_SHORT_STAYS = 0.03
#: Many events have small errors, so a chance of this over the root of their number is enough too.
_BESIDE_ERRORS = 0.5
#: Fifty years in months. Follow-up of more units than this is in days or the like.
_MOST_COARSE_UNITS = 600
_MOST_UNITS = 100_000
#: Calendar months and short decimals miss their multiples by up to this share of the unit.
_WIDEST_MISS = 0.12


class TimeGrid(NamedTuple):
    """The whole multiples of a unit, at which times were recorded."""

    unit: float
    #: Whether whole units count from each subject's entry, and not from time 0.
    from_entry: bool
    #: How far a time may be from a multiple, in units.
    slack: float

    def zero(self, entry: Floats) -> Floats:
        """The time from which each subject's units count."""
        return entry if self.from_entry else np.zeros(len(entry))

    def in_units(self, times: Floats, entry: Floats) -> tuple[Floats, Mask]:
        """The times in units from their zero, and which of them are whole."""
        units = (times - self.zero(entry)) / self.unit
        whole = np.abs(units - np.round(units)) <= self.slack
        return np.where(whole, np.round(units), units), whole


def _chance_of_tie(values: Floats) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / max(len(values) * (len(values) - 1), 1)


def may_be_coarse(times: Floats, entry: Floats) -> bool:
    """Whether a sample of the times has enough ties to be worth the search for their unit.

    Continuous times, and most times in days, have not.
    """
    if len(times) < _FEWEST_EVENTS:
        return False
    stride = len(times) // 2000 + 1
    times = times[::stride]
    entry = entry[::stride]
    resolution = 1e-4 * (times - entry).max()
    if not resolution > 0:
        return False
    ties = max(_chance_of_tie(np.round(values / resolution)) for values in (times, times - entry))
    return ties > _FAIRLY_COARSE / 2


def find_grid(times: Floats, entry: Floats, noise: float) -> TimeGrid | None:
    """The longest unit of which nine in ten of these times of events are multiples."""
    from_zero = _grid_of(times, entry, noise, from_entry=False)
    from_entry = _grid_of(times, entry, noise, from_entry=True) if entry.any() else None
    if from_zero and from_entry and from_entry.unit < 1.01 * from_zero.unit:
        return from_zero
    return from_entry or from_zero


def _grid_of(times: Floats, entry: Floats, noise: float, *, from_entry: bool) -> TimeGrid | None:
    """The grid of the times since entry, or since time 0, if they have one."""
    values = times - entry if from_entry else times
    if not (values > 4 * noise * times.max(initial=0)).any():
        return None
    # A difference carries the rounding error of the times that it was taken from.
    largest = times.max() if from_entry else 0.0
    unit = recording_unit(np.append(values, largest), [values], noise).length
    misses = np.abs(values / unit - np.round(values / unit))
    usual_miss = float(np.quantile(misses, 0.9))
    if not (usual_miss < _WIDEST_MISS and values.max() < _MOST_UNITS * unit):
        return None
    return TimeGrid(unit, from_entry, slack=min(2 * usual_miss + 1e-3, 2 * _WIDEST_MISS))


def is_coarse(grid: TimeGrid, times: Floats, entry: Floats, stays: Floats) -> bool:
    """Whether the unit is long enough to matter.

    ``stays`` are the lengths of those that began and ended with an event.
    """
    if np.quantile(times - entry, 0.99) > _MOST_COARSE_UNITS * grid.unit:
        return False
    ties = _chance_of_tie(np.round((times - entry) / grid.unit))
    if not grid.from_entry:
        ties = max(ties, _chance_of_tie(np.round(times / grid.unit)))
    many_short = np.count_nonzero(stays < grid.unit / 2) > _SHORT_STAYS * len(stays)
    threshold = _FAIRLY_COARSE if many_short else _COARSE
    return ties > min(threshold, _BESIDE_ERRORS / np.sqrt(len(times)))
