"""Allowing for rounding in the histories of an illness and a death."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._surv3 import Surv3Interval
from semicompreg.data.rounding._allowance import Obstacle, Placed, Rounder
from semicompreg.data.rounding._grid import TimeGrid
from semicompreg.data.rounding._stays import RecordedStays
from semicompreg.data.samples._measurements import Measurements

#: States. Someone is ``_UNSEEN`` once lost, or once no longer followed for the illness.
_HEALTHY, _ILL, _DEAD, _UNSEEN = range(4)
_RECORDS = Obstacle("records of time_varying inside a unit", "Round their times likewise")
#: More than this share of such records would often come after an event that they came before.
_FEW_RECORDS = 0.1
_FEWEST_UNITS = 6
_VISITS = Obstacle(f"visits that are under {_FEWEST_UNITS} units apart", "Give finer times")


class UnroundedHistories(NamedTuple):
    response: Any
    measured: Measurements | None


def unround_histories(
    rounder: Rounder,
    response: Any,
    table: Table,
    measured: Measurements | None = None,
    *,
    left_out: Mask | None = None,
) -> UnroundedHistories:
    """The response, and any records of covariates, with rounded times placed in their units.

    Rows that will be ``left_out`` take no part, so the fit is that of the data without them.
    """
    seen: Histories = response._histories
    if rounder.rounding == "exact":
        return UnroundedHistories(response, measured)
    usable = ~np.any(list(response._missing.values()), axis=0) & ~rounder.weightless(table)
    if left_out is not None:
        usable &= ~left_out
    ill = np.flatnonzero(usable & seen.ill & ~seen.vague & ~seen.prevalent)
    dead = np.flatnonzero(usable & seen.dead)
    both = ill[seen.dead[ill]]
    grid = rounder.choose_grid(
        table,
        rows=np.append(ill, dead),
        times=np.append(seen.onset[ill], seen.exit[dead]),
        entry=seen.entry,
        stays=seen.exit[both] - seen.onset[both],
        noise=response._noise,
    )
    if grid is None:
        return UnroundedHistories(response, measured)
    obstacle = rounder.obstacle(table) or _close_visits(grid, seen.take(usable))
    if measured is not None:
        obstacle = obstacle or _records_inside_units(grid, seen, measured)
    if obstacle:
        notes = [*response._notes, *rounder.give_up(obstacle)]
        return UnroundedHistories(response._with(_notes=notes), measured)

    rows = np.flatnonzero(usable)
    recorded = seen.take(rows)
    at_visits = isinstance(response, Surv3Interval) & _at_visits(recorded, grid.unit)
    stays = _recorded_stays(recorded, at_visits, grid.unit)
    placed = rounder.allow_for(grid, stays, table, rows)
    columns = {name: values.copy() for name, values in seen.state().items()}
    for name, values in _histories(recorded, at_visits, stays, placed).state().items():
        columns[name][rows] = values
    moved = Histories(**columns)
    if measured is not None:
        measured = _with_events(measured, seen, moved, placed)
    notes = [*response._notes, *placed.notes]
    return UnroundedHistories(response._with(_histories=moved, _notes=notes), measured)


def _close_visits(grid: TimeGrid, seen: Histories) -> Obstacle | None:
    """An obstacle if most visits are close, as the data do not say whether they were rounded."""
    diagnosed = seen.take(seen.ill & seen.vague & ~seen.prevalent)
    close = diagnosed.onset - diagnosed.last_healthy < (_FEWEST_UNITS - 0.5) * grid.unit
    close &= grid.in_units(diagnosed.last_healthy, diagnosed.entry)[1]
    return _VISITS if close.sum() > seen.ill.sum() / 2 else None


def _records_inside_units(
    grid: TimeGrid, seen: Histories, measured: Measurements
) -> Obstacle | None:
    history = seen.take(measured.subject)
    during = (history.entry < measured.time) & (measured.time < history.exit)
    whole = grid.in_units(measured.time, history.entry)[1]
    return _RECORDS if (during & ~whole).sum() > _FEW_RECORDS * during.sum() else None


def _seen_at_death(seen: Histories, visit: Floats, among: Mask, unit: float) -> Mask:
    """Visits in the unit of a death, if they are too many to be ordinary ones that came before."""
    died = among & seen.dead & ~seen.prevalent
    after = seen.exit - visit
    together = died & (after == 0)
    next_unit = died & (np.round(after / unit) == 1)
    return together & (together.sum() > 2 * next_unit.sum() + 5)


def _at_visits(seen: Histories, unit: float) -> Mask:
    """Whose state is known only from visits, in a response with intervals."""
    if not seen.vague.any():
        return seen.lost
    well = ~seen.ill & seen.dead & ~_seen_at_death(seen, seen.last_healthy, ~seen.ill, unit)
    return seen.vague | seen.lost | well


def _recorded_stays(seen: Histories, at_visits: Mask, unit: float) -> RecordedStays:
    """Each subject's one or two stays. For those seen only ``at_visits``, the visits are fixed."""
    subject: Ints = np.arange(len(seen.entry))
    with_exit = _seen_at_death(seen, seen.onset, seen.ill & at_visits, unit)
    falls_ill = seen.ill & ~seen.prevalent & ~with_exit
    leaves = seen.lost | (~seen.ill & seen.vague & ~at_visits)
    state = np.select([seen.ill & ~with_exit, leaves], [_ILL, _UNSEEN], _HEALTHY)
    stays = np.column_stack([falls_ill | leaves, np.ones(len(subject), dtype=bool)])

    def by_stay(first: Any, second: Any) -> Any:
        return np.column_stack(np.broadcast_arrays(first, second, subject)[:2])[stays]

    since = np.where(seen.prevalent, np.minimum(seen.onset, seen.entry), 0.0)
    visit = np.where(at_visits & ~seen.prevalent, seen.last_healthy, 0.0)
    return RecordedStays(
        subject=by_stay(subject, subject),
        entry=by_stay(seen.entry, seen.entry),
        since=by_stay(since, since),
        time=by_stay(np.where(falls_ill, seen.onset, seen.last_healthy), seen.exit),
        source=by_stay(_HEALTHY, state),
        target=by_stay(state, np.where(seen.dead, _DEAD, -1)),
        fixed=by_stay(at_visits, False),
        earliest=by_stay(0.0, visit),
        latest=by_stay(np.inf, np.inf),
    )


def _histories(seen: Histories, at_visits: Mask, stays: RecordedStays, placed: Placed) -> Histories:
    """The histories with the times at which their stays were placed."""
    change, exit_ = placed.time[stays.first], placed.time[stays.last]
    entry = placed.entry[stays.first]
    changes = ~stays.last[stays.first]
    onset = np.where(changes & seen.ill, change, exit_)
    visit = np.where(seen.last_healthy == seen.entry, entry, np.maximum(seen.last_healthy, entry))
    healthy = np.where(at_visits, visit, onset)
    healthy = np.where(changes & ~seen.ill, change, healthy)
    # What came before entry stays where it is.
    before = np.where(seen.onset == seen.entry, entry, seen.onset)
    return replace(
        seen,
        entry=entry,
        last_healthy=np.where(seen.prevalent, seen.last_healthy, healthy),
        onset=np.where(seen.prevalent, before, onset),
        exit=exit_,
    )


def _with_events(
    measured: Measurements, seen: Histories, moved: Histories, placed: Placed
) -> Measurements:
    """The records, moved to keep their order with the events that were placed.

    A value holds from the end of the unit of its record, so no event of that unit follows it. One
    that was recorded at entry or at the diagnosis moves with that.
    """
    who, time, values = measured
    old, new = seen.take(who), moved.take(who)
    times: Floats = np.where(time > old.entry, time + placed.rest_of_unit, time)
    times = np.where(time <= old.entry, np.minimum(times, new.entry), times)
    times = np.where(old.ill & (time == old.onset) & (time > old.entry), new.onset, times)
    order = np.lexsort((times, who))
    return Measurements(who[order], times[order], values.iloc[order].reset_index(drop=True))
