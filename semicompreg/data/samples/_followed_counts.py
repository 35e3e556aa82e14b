"""Rows of recurrent events for the methods that count them on the time since the origin.

Those take time that is not followed to be like time that is. That fails where follow-up stops
because of an event, as it does if hospital stays are left out, or rows that lack a value.
"""

import copy
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Column, Ints, Mask
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._recurrent import Recurrent, ends_in_event
from semicompreg.data.samples._inputs import Inputs
from semicompreg.data.samples._recurrent_sample import Recurrences, prepare_recurrences
from semicompreg.data.samples._selection import read_weights
from semicompreg.data.samples._sequence import in_time_order, subjects_of
from semicompreg.data.samples._spell_sample import SpellSample

#: What a gap between a subject's rows is: time alive with no event, or time that was not seen.
GapMeaning = Literal["event_free", "unobserved"] | None
#: If more than this share of the gaps begin at an event, they are not there by chance.
_AFTER_EVENTS = 0.25
EVENT_FREE_GAPS = (
    "If the subjects were alive and had no new event in them, as in a hospital stay, give "
    "gaps='event_free'."
)


def prepare_counts(
    inputs: Inputs, *, id: Column | None, gaps: GapMeaning, **options: Any
) -> SpellSample:
    """The sample at the times as recorded. ``options`` are those of ``prepare_recurrences``."""
    table = inputs.table
    subject = _subject_of_rows(table, id)
    response = with_gaps_read(inputs.response, table, id=id, gaps=gaps)
    sample = prepare_recurrences(
        response, inputs.covariates, table, id=id, rounding="exact", needs_history=False, **options
    )
    rows = response._histories
    is_lost: Mask = np.isin(subject, subject[sample.rows]) & (rows.exit != rows.entry)
    is_lost[sample.rows] = False
    if (weights := read_weights(options["weights"], "weights", table, [])) is not None:
        is_lost &= weights != 0
    refuse_rows(
        is_lost,
        table.index,
        "A value is missing, for subjects who also have complete rows,",
        "To use only those would stop follow-up at an event. Fill it in, or drop the subjects.",
    )
    if gaps is None:
        sequence = in_order(sample)
        sequence.refuse(
            gaps_at_events(sequence),
            "A gap in follow-up begins at an event",
            f"The count depends on what the gaps are. {EVENT_FREE_GAPS} If they have nothing to "
            "do with the events, give gaps='unobserved' to mean_events().",
        )
    return sample


def _subject_of_rows(table: Table, id: Column | None) -> Ints:
    if id is None:  # The sample refuses that.
        return np.arange(len(table.index))
    return subjects_of(read_labels(table.option(id, "id"), "id"), table.index).codes


def with_gaps_read(
    response: Recurrent, table: Table, *, id: Column | None, gaps: GapMeaning
) -> Recurrent:
    """The response, with any gaps that were time alive with no event closed."""
    check_choice("gaps", gaps, [None, "event_free", "unobserved"])
    if gaps == "event_free":
        return _without_gaps(response, _subject_of_rows(table, id))
    return response


def gaps_at_events(sequence: Recurrences) -> Mask:
    """The rows after gaps that begin at an event, if those are too many to be there by chance."""
    follows_event = sequence.gaps & np.roll(ends_in_event(sequence.rows), 1)
    return follows_event & (follows_event.sum() > _AFTER_EVENTS * sequence.gaps.sum())


def in_order(sample: SpellSample) -> Recurrences:
    assert sample.groups is not None
    return Recurrences(sample.histories, sample.groups, noise=0.0)


def _without_gaps(response: Recurrent, subject: Ints) -> Recurrent:
    """The response with each row starting where the subject's last one stopped."""
    rows = response._histories
    timed = np.flatnonzero(~np.isnan(rows.entry + rows.exit) & (subject >= 0))
    order = timed[in_time_order(subject[timed], rows.entry[timed], rows.exit[timed])]
    later, earlier = order[1:], order[:-1]
    has_gap = (subject[later] == subject[earlier]) & (rows.entry[later] > rows.exit[earlier])
    entry = rows.entry.copy()
    entry[later[has_gap]] = rows.exit[earlier[has_gap]]
    closed = copy.copy(response)
    closed._histories = replace(rows, entry=entry)
    return closed
