"""Separating times that coincide, which a model in continuous time gives no probability."""

from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from semicompreg._util._notes import (
    Aside,
    Count,
    Message,
    Note,
)
from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._rows import count_rows, refuse_rows
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._recording import FindUnit, Recorded


def check_tie_shift(shift: object) -> None:
    valid = isinstance(shift, Real) and not isinstance(shift, bool) and 0 <= float(shift) < np.inf
    if shift is not None and not valid:
        raise ValueError(f"tie_shift must be None, or a time of 0 or more; got {shift!r}.")


def _steps(seen: Histories) -> tuple[Floats, Floats]:
    """Each subject's four times, and the three durations between them from entry on."""
    times = np.array([seen.entry, seen.last_healthy, seen.onset, seen.exit])
    return times, np.diff(np.maximum(times, seen.entry), axis=0)


def _recorded(seen: Histories, noise: float) -> Recorded:
    times, steps = _steps(seen)
    return times.ravel(), [steps.ravel(), times[1:][steps > 0], steps[2]], noise


def describe_shift(source: str, shifts: Floats, usual: float) -> str:
    """Where the default shift of tied times comes from, in words."""
    less = ", or less to keep a subject's times in order" if (shifts < 0.99 * usual).any() else ""
    return f"{source}{less}; set tie_shift= to change it"


def describe_censored_at_entry(preposition: str, who: Count) -> Note:
    return Note(
        f"Follow-up ends at entry {preposition} ",
        who,
        ". It was moved later as the events at entry were, since they were at risk of those.",
    )


def separate_ties(
    seen: Histories,
    index: pd.Index,
    shift: float | None,
    noise: float,
    ends_too: bool,
    find_unit: FindUnit,
    censored_at_entry: Mask,
) -> tuple[Histories, list[Message]]:
    """The histories without ties, and notes that say what was moved.

    The end of an interval of onset is no tie, unless ``ends_too`` because it serves as an onset.
    Follow-up that is ``censored_at_entry``, for the illness or altogether, moves with the events.
    """
    exact = ~seen.vague
    ill_at_entry = seen.ill & exact & (seen.onset == seen.entry)
    dead_at_entry = seen.dead & (seen.exit == seen.entry)
    lost_at_zero = seen.lost & (seen.last_healthy == 0)
    at_entry = seen.event_at_entry
    together = seen.ill & seen.dead & (seen.onset == seen.exit) & ~at_entry & (exact | ends_too)
    tied = bool(at_entry.any() or together.any() or censored_at_entry.any())
    unit = find_unit(partial(_recorded, seen, noise), tied) if shift is None else None
    if not tied or (shift is None and unit is None):
        return seen, []
    if shift == 0:
        cure = "tie_shift=0 refuses ties. Correct the times, or leave tie_shift out."
        refuse_rows(together, index, "Illness and death are at the same time", cure)
        refuse_rows(at_entry, index, "An event is at entry or at time 0", cure)
    if unit is not None:
        steps = _steps(seen)[1]
        shifts = unit.shifts(np.where(steps > 0, steps, np.inf).min(axis=0))
        shift = unit.length / 2
        source = describe_shift(unit.source, shifts[at_entry | together], shift)
    else:
        shifts = np.full(len(index), shift)
        source = "tie_shift"

    onset = seen.onset + shifts * ill_at_entry - shifts * together
    # Where follow-up also ends at entry, its end moves with the event, and a death beyond it.
    exit_ = seen.exit + shifts * ((ill_at_entry | lost_at_zero) & (seen.exit == seen.entry))
    exit_ = exit_ + shifts * (dead_at_entry | (censored_at_entry & seen.uninformative))
    onset = np.where(seen.ill, onset, exit_)
    healthy = np.where(exact, onset, seen.last_healthy + shifts * lost_at_zero)
    healthy = np.where(
        censored_at_entry & ~exact & ~seen.ill, np.minimum(healthy + shifts, exit_), healthy
    )
    disordered = (onset > exit_) | (seen.ill & seen.dead & (onset == exit_))
    disordered |= (~seen.prevalent & (onset <= seen.entry)) | (~exact & (healthy >= onset))
    refuse_rows(
        disordered & (at_entry | together),
        index,
        f"A shift of {shift:g} cannot separate the tied times and keep their order",
        "Give a smaller tie_shift, or leave it out.",
    )
    moves: list[Message] = []
    how_far = Note(f" by {shift:g} ", Aside(source), ".")
    if together.any():
        rows = count_rows(together, index)
        moves.append(
            Note("Illness and death coincide in ", rows, ": the illness was moved earlier", how_far)
        )
    if at_entry.any():
        rows = count_rows(at_entry, index)
        moves.append(
            Note("An event is at entry or at time 0 in ", rows, ": it was moved later", how_far)
        )
    if censored_at_entry.any():
        moves.append(describe_censored_at_entry("in", count_rows(censored_at_entry, index)))
    return replace(seen, last_healthy=healthy, onset=onset, exit=exit_), moves
