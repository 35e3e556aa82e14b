"""Allowing for rounding in spells."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._states import Pair
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._spell import SpellRows
from semicompreg.data.rounding._allowance import Obstacle, Rounder
from semicompreg.data.rounding._grid import TimeGrid
from semicompreg.data.rounding._stays import RecordedStays
from semicompreg.data.samples._sequence import Sequence

_CUTS = Obstacle("rows that are cut inside a unit", "Cut them at whole units only")
#: More cuts inside a unit than this, for each move, would crowd the moves into what is left of it.
_FEW_CUTS = 0.1


class UnroundedSpells(NamedTuple):
    rows: SpellRows
    #: When each row's state was entered, where that was given.
    entered: Floats
    notes: list[str]


def unround_spells(
    rounder: Rounder,
    rows: SpellRows,
    table: Table,
    in_order: Callable[[Mask], Sequence],
    *,
    subject: Ints,
    timed: Mask,
    entered: Floats,
    pairs: list[Pair],
    noise: float,
) -> UnroundedSpells:
    """The rows with rounded times placed in their units. ``in_order`` joins and checks some."""
    if rounder.rounding == "exact" or not timed.any():
        return UnroundedSpells(rows, entered, [])
    entry = np.full(subject.max() + 2, np.inf)
    np.minimum.at(entry, subject[timed], rows.entry[timed])
    entry = entry[subject]
    moves = np.flatnonzero(timed & (rows.target >= 0))
    later = moves[rows.entry[moves] > entry[moves]]
    stays = rows.exit[later] - rows.entry[later]
    grid = rounder.choose_grid(
        table, rows=moves, times=rows.exit[moves], entry=entry, stays=stays, noise=noise
    )
    if grid is None:
        return UnroundedSpells(rows, entered, [])
    obstacle = rounder.obstacle(table)
    inside = ~grid.in_units(rows.entry[later], entry[later])[1] & (stays < grid.unit)
    if obstacle is None and inside.sum() > _FEW_CUTS * len(moves):
        obstacle = _CUTS
    if obstacle:
        return UnroundedSpells(rows, entered, rounder.give_up(obstacle))

    used = timed & (~rows.uninformative | _censored_at_once(rows, subject, timed, pairs))
    sequence = in_order(used)
    positions = np.flatnonzero(used)[sequence.order]
    placed = _place(rounder, grid, sequence, table, rows=positions, entered=entered[positions])
    start, stop, entered = rows.entry.copy(), rows.exit.copy(), entered.copy()
    start[positions], stop[positions] = placed.rows.entry, placed.rows.exit
    entered[positions] = placed.entered
    return UnroundedSpells(replace(rows, entry=start, exit=stop), entered, placed.notes)


def _censored_at_once(rows: SpellRows, subject: Ints, timed: Mask, pairs: list[Pair]) -> Mask:
    """The empty rows of those who were censored in the unit of their entry or last move.

    They were at risk for a part of it, as were those who moved in it.
    """
    end = np.full(subject.max() + 2, -np.inf)
    np.maximum.at(end, subject[timed], rows.exit[timed])
    final = timed & (rows.exit == end[subject])
    empty = final & rows.uninformative & np.isin(rows.source, [source for source, _ in pairs])
    states = max(rows.source.max(), rows.target.max()) + 1
    stay, reached = subject * states + rows.source, subject * states + rows.target
    alone = np.bincount(subject[timed], minlength=len(end))[subject] == 1
    follows_move = np.isin(stay, reached[final & (rows.target >= 0)])
    return empty & (alone | follows_move) & ~np.isin(stay, stay[final & ~empty])


def _place(
    rounder: Rounder, grid: TimeGrid, sequence: Sequence, table: Table, rows: Ints, entered: Floats
) -> UnroundedSpells:
    """The placed spells in the order of the ``sequence``, which has these ``rows`` of the table."""
    spells = sequence.rows
    opens = ~sequence.follows
    closes = np.append(opens[1:], True)
    joined = sequence.follows & ~sequence.gaps
    ends = (spells.target >= 0) | closes
    owner = np.cumsum(opens) - 1
    after_cut = sequence.follows & ~(joined & np.roll(ends, 1))
    # The subject's next cut, or their return after a gap.
    next_cut = np.where(np.roll(ends, -1), np.inf, np.roll(spells.exit, -1))
    next_cut = np.where(np.roll(joined, -1), next_cut, np.roll(spells.entry, -1))
    entry = spells.entry[opens][owner]
    stays = RecordedStays(
        subject=owner,
        entry=entry,
        since=np.nan_to_num(entered[opens][owner]),
        time=spells.exit,
        source=spells.source,
        target=spells.target,
        fixed=np.zeros(len(owner), dtype=bool),
        earliest=np.where(after_cut, spells.entry, 0.0),
        latest=np.where(closes, np.inf, next_cut),
    ).take(ends)
    placed = rounder.allow_for(grid, stays, table, rows[opens])

    # A move in the unit of a cut is in the row before it, so that row lasts to the unit's end.
    # But moves in empty rows after cuts show that it is in the row after.
    delay = 0.0 if (after_cut & (spells.entry == spells.exit)).any() else placed.rest_of_unit
    start = spells.entry + delay * grid.in_units(spells.entry, entry)[1]
    stop = spells.exit + delay * grid.in_units(spells.exit, entry)[1]
    stop[ends] = placed.time
    start[opens] = placed.entry[stays.first]
    # Follow-up may end within the delay.
    stop = np.minimum(stop, placed.time[np.cumsum(ends) - ends])
    start = np.minimum(np.where(joined, np.roll(stop, 1), start), stop)
    entered = np.where(opens & (entered == spells.entry), start, entered)
    return UnroundedSpells(replace(spells, entry=start, exit=stop), entered, placed.notes)
