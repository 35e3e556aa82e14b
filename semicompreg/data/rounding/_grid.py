"""The unit to which the times of events were rounded, and whether it is coarse enough to matter."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._recording import recording_unit

#: With fewer events, rounding is small beside their noise, and a unit may be there by chance.
_FEWEST_EVENTS = 30
#: A unit is coarse if two events fall in the same one with this chance.
_COARSE = 0.01
#: Or with this chance, if ``_SHORT_STAYS`` of the later events share a unit with the one before.
_FAIRLY_COARSE, _SHORT_STAYS = 0.004, 0.03
#: Or if that chance times the root of the events is above this, as the errors are then small.
_BESIDE_ERRORS = 0.5
#: Fifty years in months. Follow-up of more units than this is in days or the like.
_MOST_COARSE_UNITS = 600
_MOST_UNITS = 100_000
#: Calendar months and short decimals miss their multiples by up to this share of the unit.
_WIDEST_MISS = 0.12


class TimeGrid(NamedTuple):
    unit: float
    #: Whether whole units count from each subject's entry, and not from time 0.
    from_entry: bool
    #: How far a time may be from a multiple, in units.
    slack: float

    def zero(self, entry: Floats) -> Floats:
        return entry * self.from_entry

    def in_units(self, times: Floats, entry: Floats) -> tuple[Floats, Mask]:
        """The times in units from their zero, and which of them are whole."""
        units = (times - self.zero(entry)) / self.unit
        whole = np.abs(units - np.round(units)) <= self.slack
        return np.where(whole, np.round(units), units), whole


def _chance_of_tie(values: Floats) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / max(len(values) * (len(values) - 1), 1)


def may_be_coarse(times: Floats, entry: Floats) -> bool:
    """A glance at some times of events, which spares continuous times and most days the search."""
    if len(times) < _FEWEST_EVENTS:
        return False
    some = slice(None, None, len(times) // 2000 + 1)
    times, entry = times[some], entry[some]
    fine = 1e-4 * (times - entry).max()
    if not fine > 0:
        return False
    ties = max(_chance_of_tie(np.round(values / fine)) for values in (times, times - entry))
    return ties > _FAIRLY_COARSE / 2


def find_grid(times: Floats, entry: Floats, noise: float) -> TimeGrid | None:
    """The longest unit of which nine in ten of these times of events are multiples."""
    found = []
    for from_entry in (False, True) if entry.any() else (False,):
        values = times - entry * from_entry
        if not (values > 4 * noise * times.max(initial=0)).any():
            continue
        unit = recording_unit(np.append(values, times.max() * from_entry), [values], noise).length
        misses = np.abs(values / unit - np.round(values / unit))
        usual = float(np.quantile(misses, 0.9))
        if usual < _WIDEST_MISS and values.max() < _MOST_UNITS * unit:
            found.append(TimeGrid(unit, from_entry, min(2 * usual + 1e-3, 2 * _WIDEST_MISS)))
    if len(found) == 2 and found[1].unit < 1.01 * found[0].unit:
        return found[0]
    return found[-1] if found else None


def is_coarse(grid: TimeGrid, times: Floats, entry: Floats, stays: Floats) -> bool:
    """``stays`` are the lengths of those that began and ended with an event."""
    if np.quantile(times - entry, 0.99) > _MOST_COARSE_UNITS * grid.unit:
        return False
    ties = _chance_of_tie(np.round((times - entry) / grid.unit))
    if not grid.from_entry:
        ties = max(ties, _chance_of_tie(np.round(times / grid.unit)))
    short = np.count_nonzero(stays < grid.unit / 2) > _SHORT_STAYS * len(stays)
    return ties > min(_FAIRLY_COARSE if short else _COARSE, _BESIDE_ERRORS / np.sqrt(len(times)))
