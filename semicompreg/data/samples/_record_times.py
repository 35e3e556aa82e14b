"""Setting the times of a long table beside those of the response, and the signs of a mismatch."""

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._notes import (
    Message,
    Note,
)
from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._precision import as_written
from semicompreg.data.frames._rows import count_rows, counted
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import SINGLE_PRECISION_NOISE
from semicompreg.data.samples._measurements import Measurements

#: A record this share of the longest follow-up before an event may have been meant to be at it.
_HAIR = 2e-5
#: The share of the events, or of the changes, that counts as next to none.
_FEW = 0.02


def snapped(measured: Measurements, seen: Histories, noise: float) -> Measurements:
    """The records, with times that differ from their subject's by rounding alone made equal."""
    times = measured.time
    single = times.astype(np.float32)
    if np.array_equal(times, single) or np.array_equal(times, as_written(single)):
        noise = max(noise, SINGLE_PRECISION_NOISE)
    for subject_times in (seen.exit, seen.onset, seen.last_healthy, seen.entry):
        by_record = subject_times[measured.subject]
        times = np.where(np.abs(times - by_record) <= noise * by_record, by_record, times)
    return measured._replace(time=times)


def describe_mismatches(measured: Measurements, seen: Histories) -> list[str]:
    """Warn of changes a hair before events, and of changes that all miss follow-up."""
    who, time, values = measured
    notes = []
    codes = np.column_stack([pd.factorize(column)[0] for _, column in values.items()])
    changes = np.append(False, (np.diff(who) == 0) & (np.diff(codes, axis=0) != 0).any(axis=1))
    history = seen.take(who)
    hair = _HAIR * np.nanmax(seen.exit)

    def just_before(happened: Mask, when: Floats) -> Mask:
        return changes & happened & (time < when) & (when - time < hair)

    close = (
        just_before(history.ill, history.onset) | just_before(history.dead, history.exit)
    ).sum()
    if close > max(_FEW * (seen.ill.sum() + seen.dead.sum()), 4):
        notes.append(
            f"In {counted(close, 'row')} of time_varying a value changes less than {hair:.1g} "
            "before an event, and so is taken to explain it. If it was recorded at the event, "
            "compute and round the times of both tables in the same way."
        )
    within = (changes & (history.entry < time) & (time < history.exit)).sum()
    if changes.sum() >= 20 and within < _FEW * changes.sum():
        notes.append(
            f"Only {within:,} of the {changes.sum():,} changes in time_varying fall within "
            "follow-up. Check that its times have the origin and the unit of the response."
        )
    for note in notes:
        warn(note, DataWarning)
    return notes


def describe_late_values(seen: Histories, known: Floats, index: pd.Index) -> list[Message]:
    """Warn where the covariates of h3 are ``known`` only some time into the illness."""
    late = seen.ill & ~seen.prevalent & (seen.onset < known) & (known <= seen.exit)
    if not late.any():
        return []
    note = Note(
        "A time-varying covariate of h3 is first recorded after the onset in ",
        count_rows(late, index),
        ", so their time after it is not used. If the value held from the onset, give it that "
        "time.",
    )
    warn(note, DataWarning)
    return [note]
