"""Deciding whether and how to allow for rounding, and saying what was assumed."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from semicompreg._util._exceptions import DataError, DataWarning, check_choice, warn
from semicompreg._util._types import Floats, Ints, Mask, Rounding, Saved
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._recording import Unit
from semicompreg.data.rounding._direction import BEFORE, ExitTable, log_odds_of_down
from semicompreg.data.rounding._grid import TimeGrid, find_grid, is_coarse, may_be_coarse
from semicompreg.data.rounding._intervals import units_followed, with_intervals
from semicompreg.data.rounding._order import rank_subjects
from semicompreg.data.rounding._placement import place
from semicompreg.data.rounding._stays import RecordedStays
from semicompreg.data.samples._selection import read_weights

#: Log odds beyond this settle the direction.
_DECISIVE = 1.5
#: With fewer first events among those who enter at time 0, the late entrants give the direction.
_ENOUGH = 20
#: If more than this share of the stays that end in a move last no whole unit, much is assumed.
_MOSTLY_UNSEEN = 0.4
#: Half a unit at a late entry is of no weight beside a mean follow-up of this many units.
_LONG_FOLLOW_UP = 50
#: Rows with frequencies are repeated to about this many events, to find their unit.
_MOST_COPIES = 50_000
_WORDS = {"up": "up", "down": "down", "nearest": "to the nearest"}


class Obstacle(NamedTuple):
    """What keeps the times from being placed."""

    name: str
    cure: str


_DASK = Obstacle("a Dask frame", "Call its compute() first")
_FREQUENCIES = Obstacle(
    "freq_weights", "Give each subject their own rows, as with data.loc[data.index.repeat(counts)]"
)


class Placed(NamedTuple):
    """The times after they have been spread within their units."""

    #: For each stay: when the subject's follow-up began, and the end of the stay.
    entry: Floats
    time: Floats
    #: From a recorded time to the end of its unit.
    rest_of_unit: float
    notes: list[str]


def check_rounding(rounding: Rounding, tie_shift: float | None) -> None:
    check_choice("rounding", rounding, get_args(Rounding))
    if tie_shift is not None and rounding in BEFORE:
        raise ValueError(
            f"rounding={rounding!r} does not go with tie_shift=, which is for times that are taken "
            "as exact. Leave one of them out."
        )


class Rounder:
    """The option ``rounding``, with the others that bear on it."""

    def __init__(self, rounding: Rounding, options: Saved) -> None:
        check_rounding(rounding, options["tie_shift"])
        self.rounding = rounding
        self._tie_shift = options["tie_shift"]
        self._freq_weights = options["freq_weights"]
        self._weights = options["weights"]

    def weightless(self, table: Table) -> Mask:
        """The rows that a weight or a frequency of 0 will leave out."""
        is_zero = np.zeros(len(table.index), dtype=bool)
        for name, option in ("weights", self._weights), ("freq_weights", self._freq_weights):
            if (values := read_weights(option, name, table, [])) is not None:
                is_zero |= values == 0
        return is_zero

    def _frequencies(self, table: Table) -> Floats | None:
        """The frequency of each row, or None if no row stands for several subjects."""
        counts = read_weights(self._freq_weights, "freq_weights", table, [])
        if counts is None or not (counts > 1).any():
            return None
        return np.nan_to_num(counts)

    def choose_grid(
        self, table: Table, *, rows: Ints, times: Floats, entry: Floats, stays: Floats, noise: float
    ) -> TimeGrid | None:
        """The grid to allow for, from the ``times`` of the events in these ``rows`` of the table.

        ``entry`` is that of each row's subject. ``stays`` are the times from one event to the next.
        """
        entry = entry[rows]
        counts = self._frequencies(table)
        if counts is not None:
            copies = np.ceil(counts[rows] / max(counts[rows].sum() / _MOST_COPIES, 1)).astype(int)
            times = np.repeat(times, copies)
            entry = np.repeat(entry, copies)
        if self.rounding == "auto":
            grid = find_grid(times, entry, noise) if may_be_coarse(times, entry) else None
            return grid if grid and is_coarse(grid, times, entry, stays) else None
        if table.partial:
            self.give_up(_DASK)
        grid = find_grid(times, entry, noise)
        if grid is None:
            raise DataError(
                f"rounding={self.rounding!r} needs times of events in whole units, from time 0 or "
                "from entry, and these show none. Use rounding='exact'."
            )
        return grid

    def obstacle(self, table: Table) -> Obstacle | None:
        """What keeps the times from being placed within their units, if anything does."""
        if self._tie_shift is not None:
            return Obstacle("tie_shift=", "Leave that out")
        if table.partial:
            return _DASK
        return None if self._frequencies(table) is None else _FREQUENCIES

    def give_up(self, obstacle: Obstacle) -> list[str]:
        """Refuse a direction that was asked for. Otherwise warn, and return the note."""
        if self.rounding != "auto":
            raise ValueError(
                f"rounding={self.rounding!r} does not go with {obstacle.name}. {obstacle.cure}, or "
                "use rounding='exact'."
            )
        note = (
            "The times are in coarse units but were taken as exact, which can bias theta and the "
            f"hazards. rounding='auto' cannot allow for the unit with {obstacle.name}. "
            f"{obstacle.cure}, or accept this with rounding='exact'."
        )
        warn(note, DataWarning)
        return [note]

    def allow_for(self, grid: TimeGrid, stays: RecordedStays, table: Table, rows: Ints) -> Placed:
        """Spread the recorded times within their units, and tell the table the unit.

        ``rows`` has each subject's first row of the table.
        """
        zero = grid.zero(stays.entry)
        time, whole_time = grid.in_units(stays.time, stays.entry)
        entry, whole_entry = grid.in_units(stays.entry, stays.entry)
        in_units = replace(
            stays,
            entry=entry,
            since=(stays.since - zero) / grid.unit,
            time=time,
            fixed=stays.fixed | ~whole_time,
            earliest=(stays.earliest - zero) / grid.unit,
            latest=(stays.latest - zero) / grid.unit,
        )
        late = stays.entry > 0
        on_grid = _entries_on_grid(grid, entry, late=late, whole=whole_entry)
        direction, reason, settled = _choose_direction(
            self.rounding, in_units, late, entry_on_grid=bool(on_grid.any())
        )
        if late.all() and units_followed(in_units)[in_units.first].mean() > _LONG_FOLLOW_UP:
            settled = True
        entered = entry
        if on_grid.any() and _entry_was_rounded(direction, in_units, on_grid):
            entered = entry + on_grid * (0.5 - BEFORE[direction])
        at_entry = in_units.moves & (time <= entered)
        if direction == "up" and at_entry.any():
            raise DataError(
                f"rounding='up' leaves no event at time 0 or at an exact entry, but there are "
                f"{at_entry.sum():,}. Use 'down' or 'nearest'."
            )
        bounded = with_intervals(
            in_units,
            before=BEFORE[direction],
            entry=entered,
            origin=-zero / grid.unit,
            rank=rank_subjects(in_units, table, rows),
        )
        placed = place(bounded)

        times = "Times since entry" if grid.from_entry else "Times"
        sentences = [
            f"{times} are in whole units of {grid.unit:.4g}, taken as rounded {_WORDS[direction]} "
            f"({reason}), and were spread within their units."
        ]
        if bounded.length.any():
            sentences.append("So was each time between two events, as none is 0.")
        if entered is not entry:
            sentences.append("Entry was put in the middle of its unit.")
        sentences.append("rounding= changes this.")
        doubts = _doubts(in_units, settled)
        if doubts:
            warn(" ".join(doubts), DataWarning)
        unit = Unit(grid.unit, 1e-9 * grid.unit, "half the unit in which times were recorded")
        table.find_unit = partial(_known_unit, unit)
        table.rounded = True
        return Placed(
            entry=np.where(entered == entry, stays.entry, zero + entered * grid.unit),
            time=np.where(placed == time, stays.time, zero + placed * grid.unit),
            rest_of_unit=(1 - BEFORE[direction]) * grid.unit,
            notes=[" ".join(sentences), *doubts],
        )


def _known_unit(unit: Unit, recorded: object, tied: bool) -> Unit:
    """The unit whatever the times, by which any that stay tied, as at visits, are separated."""
    return unit


def _entries_on_grid(grid: TimeGrid, entry: Floats, *, late: Mask, whole: Mask) -> Mask:
    """The late entries that are in whole units, or none unless that unit is clearly theirs too.

    Only then can entry have been rounded as the events were.
    """
    on_grid = late & whole
    if grid.from_entry or on_grid.sum() < 0.9 * late.sum():
        return np.zeros_like(late)
    if np.gcd.reduce(entry[on_grid].astype(int)) != 1:
        return np.zeros_like(late)
    return on_grid


def _table_of_first_stays(stays: RecordedStays, among: Mask) -> ExitTable:
    rows = stays.first & among
    return ExitTable.of(units_followed(stays)[rows], stays.moves[rows])


def _choose_direction(
    rounding: Rounding, stays: RecordedStays, late: Mask, entry_on_grid: bool
) -> tuple[str, str, bool]:
    """The direction, the reason for it, and whether that is beyond reasonable doubt."""
    if rounding != "auto":
        return rounding, "as given", True
    events = stays.first & stays.moves
    at_entry = events & (stays.time <= stays.entry)
    from_origin = bool((events & ~late).sum() >= _ENOUGH or not (events & late).any())
    any_at_time_zero = bool((at_entry & ~late).any())
    if not any_at_time_zero and (not at_entry.any() or (from_origin and entry_on_grid)):
        return "up", f"no event is at {'time 0' if from_origin else 'entry'}", True
    from_origin = from_origin and any_at_time_zero
    among = ~late if from_origin else np.ones_like(late)
    where = "time 0" if from_origin else "entry"
    log_odds = log_odds_of_down(_table_of_first_stays(stays, among), from_origin)
    if log_odds > 0:
        return "down", f"the events at {where} fit a whole unit", log_odds > _DECISIVE
    reason = f"the events at {where} fit half a unit"
    if entry_on_grid and late.all():
        return "down", f"as ages are; {reason}", log_odds < -_DECISIVE
    return "nearest", reason, log_odds < -_DECISIVE


def _entry_was_rounded(direction: str, stays: RecordedStays, late: Mask) -> bool:
    """Whether late entrants were at risk for only half the unit of their entry, on average."""
    table = _table_of_first_stays(stays, late)
    if direction == "nearest" or not table.events[0]:
        return False
    return direction == "up" or log_odds_of_down(table, from_origin=False) <= 0


def _doubts(stays: RecordedStays, settled: bool) -> list[str]:
    doubts = []
    if not settled:
        doubts.append(
            "The data do not settle whether the times were rounded down or to the nearest unit. "
            "Say which with rounding='down' or rounding='nearest'."
        )
    later = stays.moves & ~stays.first
    within = later & (stays.time == np.roll(stays.time, 1))
    if within.sum() > max(_MOSTLY_UNSEEN * later.sum(), _ENOUGH):
        doubts.append(
            f"{within.sum() / later.sum():.0%} of the later events are in the same unit as the one "
            "before, so their hazards and theta rest on how times are spread within a unit, and "
            "the errors are too small. Use finer times, or the model in discrete time."
        )
    return doubts
