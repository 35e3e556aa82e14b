"""Deciding whether and how to allow for rounding, and saying what was assumed."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from semicompreg._util._exceptions import DataError, DataWarning, check_choice, warn
from semicompreg._util._types import Floats, Ints, Mask, Rounding, Saved
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._recording import Unit
from semicompreg.data.rounding._cells import cells_of, units_followed
from semicompreg.data.rounding._courses import RecordedStays
from semicompreg.data.rounding._direction import BEFORE, LifeTable, odds_of_down
from semicompreg.data.rounding._grid import TimeGrid, find_grid, is_coarse, may_be_coarse
from semicompreg.data.rounding._order import rank_subjects
from semicompreg.data.rounding._placement import place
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
        self._tie_shift, self._freq_weights = options["tie_shift"], options["freq_weights"]

    def _counts(self, table: Table) -> Floats | None:
        counts = read_weights(self._freq_weights, "freq_weights", table, [])
        return None if counts is None or not (counts > 1).any() else np.nan_to_num(counts)

    def choose_grid(
        self, table: Table, *, rows: Ints, times: Floats, entry: Floats, stays: Floats, noise: float
    ) -> TimeGrid | None:
        """The grid to allow for, from the ``times`` of the events in these ``rows`` of the table.

        ``entry`` is that of each row's subject. ``stays`` are the times from one event to the next.
        """
        entry, counts = entry[rows], self._counts(table)
        if counts is not None:
            copies = np.ceil(counts[rows] / max(counts[rows].sum() / _MOST_COPIES, 1)).astype(int)
            times, entry = np.repeat(times, copies), np.repeat(entry, copies)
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
        if self._tie_shift is not None:
            return Obstacle("tie_shift=", "Leave that out")
        if table.partial:
            return _DASK
        return None if self._counts(table) is None else _FREQUENCIES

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

    def allow_for(self, grid: TimeGrid, courses: RecordedStays, table: Table, rows: Ints) -> Placed:
        """``rows`` has each subject's first row of the table, which also learns the unit."""
        zero = grid.zero(courses.entry)
        time, whole = grid.in_units(courses.time, courses.entry)
        entry, whole_entry = grid.in_units(courses.entry, courses.entry)
        counted = replace(
            courses,
            entry=entry,
            since=(courses.since - zero) / grid.unit,
            time=time,
            fixed=courses.fixed | ~whole,
            earliest=(courses.earliest - zero) / grid.unit,
            latest=(courses.latest - zero) / grid.unit,
        )
        late = courses.entry > 0
        # Entry can have been rounded as the events were only if their grid is its own.
        on_grid = late & whole_entry & (not grid.from_entry)
        if on_grid.sum() < 0.9 * late.sum() or np.gcd.reduce(entry[on_grid].astype(int)) != 1:
            on_grid = np.zeros_like(late)
        direction, reason, settled = _direction(self.rounding, counted, late, bool(on_grid.any()))
        if late.all() and units_followed(counted)[counted.first].mean() > _LONG_FOLLOW_UP:
            settled = True
        entered = entry
        if on_grid.any() and _entry_was_rounded(direction, counted, on_grid):
            entered = entry + on_grid * (0.5 - BEFORE[direction])
        at_entry = counted.moves & (time <= entered)
        if direction == "up" and at_entry.any():
            raise DataError(
                f"rounding='up' leaves no event at time 0 or at an exact entry, but there are "
                f"{at_entry.sum():,}. Use 'down' or 'nearest'."
            )
        rank = rank_subjects(counted, table, rows)
        cells = cells_of(counted, BEFORE[direction], entered, -zero / grid.unit, rank)
        placed = place(cells)

        notes = [
            f"Times {'since entry ' * grid.from_entry}are in whole units of {grid.unit:.4g}, "
            f"taken as rounded {_WORDS[direction]} ({reason}), and were spread within their units. "
            + "So was each time between two events, as none is 0. " * bool(cells.length.any())
            + "Entry was put in the middle of its unit. " * (entered is not entry)
            + "rounding= changes this."
        ]
        doubts = _doubts(counted, settled)
        if doubts:
            warn(" ".join(doubts), DataWarning)
        left = Unit(grid.unit, 1e-9 * grid.unit, "half the unit in which times were recorded")
        table.find_unit, table.rounded = partial(_known_unit, left), True
        return Placed(
            entry=np.where(entered == entry, courses.entry, zero + entered * grid.unit),
            time=np.where(placed == time, courses.time, zero + placed * grid.unit),
            rest_of_unit=(1 - BEFORE[direction]) * grid.unit,
            notes=notes + doubts,
        )


def _known_unit(unit: Unit, recorded: object, tied: bool) -> Unit:
    """For separating any times that stay tied, such as those of visits."""
    return unit


def _first_stays(courses: RecordedStays, among: Mask) -> LifeTable:
    rows = courses.first & among
    return LifeTable.of(units_followed(courses)[rows], courses.moves[rows])


def _direction(
    rounding: Rounding, courses: RecordedStays, late: Mask, entry_on_grid: bool
) -> tuple[str, str, bool]:
    """The direction, the reason for it, and whether that is beyond reasonable doubt."""
    if rounding != "auto":
        return rounding, "as given", True
    events = courses.first & courses.moves
    at_entry = events & (courses.time <= courses.entry)
    from_origin = bool((events & ~late).sum() >= _ENOUGH or not (events & late).any())
    if not (at_entry & ~late).any() and (not at_entry.any() or (from_origin and entry_on_grid)):
        return "up", f"no event is at {'time 0' if from_origin else 'entry'}", True
    from_origin = from_origin and bool((at_entry & ~late).any())
    among = ~late if from_origin else np.ones_like(late)
    where = "time 0" if from_origin else "entry"
    odds = odds_of_down(_first_stays(courses, among), from_origin)
    if odds > 0:
        return "down", f"the events at {where} fit a whole unit", odds > _DECISIVE
    reason = f"the events at {where} fit half a unit"
    if entry_on_grid and late.all():
        return "down", f"as ages are; {reason}", odds < -_DECISIVE
    return "nearest", reason, odds < -_DECISIVE


def _entry_was_rounded(direction: str, courses: RecordedStays, late: Mask) -> bool:
    """If so, subjects were at risk for half of the unit of their entry, on average."""
    table = _first_stays(courses, late)
    if direction == "nearest" or not table.events[0]:
        return False
    return direction == "up" or odds_of_down(table, from_origin=False) <= 0


def _doubts(courses: RecordedStays, settled: bool) -> list[str]:
    doubts = []
    if not settled:
        doubts.append(
            "The data do not settle whether the times were rounded down or to the nearest unit. "
            "Say which with rounding='down' or rounding='nearest'."
        )
    later = courses.moves & ~courses.first
    within = later & (courses.time == np.roll(courses.time, 1))
    if within.sum() > max(_MOSTLY_UNSEEN * later.sum(), _ENOUGH):
        doubts.append(
            f"{within.sum() / later.sum():.0%} of the later events are in the same unit as the one "
            "before, so their hazards and theta rest on how times are spread within a unit, and "
            "the errors are too small. Use finer times, or the model in discrete time."
        )
    return doubts
