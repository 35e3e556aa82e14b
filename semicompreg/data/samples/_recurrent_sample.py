"""The sample of recurrent events, whose rows are spells of being alive."""

from dataclasses import replace
from typing import Any

import numpy as np

from semicompreg._states import Pair
from semicompreg._util._exceptions import DataError, NoRowsError, TieWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import Count, Message, Note
from semicompreg._util._types import Column, Floats, Ints, Mask, Rounding
from semicompreg.data.formula._covariates import Covariates, lacking_in_all
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._recurrent import (
    DEATH,
    EVENT,
    Recurrent,
    ending,
    ends_in_death,
    ends_in_event,
)
from semicompreg.data.responses._spell import SpellRows
from semicompreg.data.responses._ties import check_tie_shift
from semicompreg.data.rounding._allowance import Rounder
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._notes import left_out
from semicompreg.data.samples._rounded_spells import unround_spells
from semicompreg.data.samples._selection import select_rows
from semicompreg.data.samples._sequence import Sequence, subjects_of
from semicompreg.data.samples._spell_sample import SpellSample, censored_at_entry

#: An event leads back to being alive.
_PAIRS: list[Pair] = [(0, EVENT), (0, DEATH)]
_AFTER_INCOMPLETE = "an earlier incomplete row, at which a subject's follow-up ends"
#: Among fewer survivors with events, it may be by chance that follow-up ends at the last of them.
_FEWEST_SURVIVORS = 20


class RecurrentSample(SpellSample):
    """Its rows' ``target`` says whether they end in an event, a death or both."""


class Recurrences(Sequence):
    """The rows of all subjects, each subject's in order of time."""

    def __init__(self, rows: SpellRows, subjects: Groups, noise: float) -> None:
        super().__init__(rows, subjects, ["alive", "dead"], noise)

    def _chain_instants(self) -> None:
        """Of several empty rows at one time, put that of the death last."""
        rows = self.rows
        if (rows.exit == rows.entry).any():
            shuffle = np.lexsort((ends_in_death(rows), rows.exit, rows.entry, self.subject))
            self.order, self.rows = self.order[shuffle], rows.take(shuffle)

    def check_histories(self, death: str) -> None:
        """Refuse rows that do not form one life. ``death`` is the name of that column."""
        rows = self.rows
        self.refuse(
            self.follows & (rows.entry < np.roll(rows.exit, 1)),
            "Rows overlap",
            "Each must start at or after the stop of the one before. Check for repeated rows, and "
            "that the times count from the origin and not from the last event.",
        )
        self.refuse(
            self.follows & np.roll(ends_in_death(rows), 1),
            "There is a row after death",
            f"{death} must be 1 only in the row that ends with the death. Remove any later rows.",
        )
        self.refuse(
            self.gaps & (rows.exit == rows.entry),
            "An event or a death follows a gap with no time at risk",
            "In a gap, nothing is seen. If they were followed in it, as in a hospital stay, start "
            "each row where the one before stops.",
        )

    def joined_endings(self) -> tuple[Ints, Mask]:
        """Each row's ending once it has that of any empty row after it, and those empty rows.

        A second event at one time keeps its own row. Both are in the order the rows came in.
        """
        rows = self.rows
        event, death = ends_in_event(rows), ends_in_death(rows)
        is_joined = self.follows & (rows.exit == rows.entry) & ~(event & np.roll(event, 1))
        owner = np.flatnonzero(~is_joined)[np.cumsum(~is_joined) - 1]
        event, death = (np.bincount(owner, had, len(owner)) > 0 for had in (event, death))
        back = np.argsort(self.order)
        return ending(event, death)[back], is_joined[back]

    def with_gap_times(self) -> SpellRows:
        """The rows in the order they came in, with the time from which each one's gap time counts.

        That is the start of the first row after an event, or the origin. It is NaN from a late
        entry until the first event.
        """
        rows = self.rows
        restarts = ~self.follows | np.roll(ends_in_event(rows), 1)
        since = np.where(self.follows | (rows.entry == 0), rows.entry, np.nan)
        since = since[restarts][np.cumsum(restarts) - 1]
        return replace(rows, since=since).take(np.argsort(self.order))


def _check_last_rows(rows: SpellRows, subject: Ints) -> None:
    """Refuse a list of events that lacks the follow-up after each subject's last one."""
    events = np.bincount(subject, ends_in_event(rows))
    ends = np.zeros(len(events))
    np.maximum.at(ends, subject, rows.exit)
    goes_on = (rows.exit == ends[subject]) & ~ends_in_event(rows)
    is_survivor = (events > 0) & (np.bincount(subject, ends_in_death(rows)) == 0)
    stopped = is_survivor & (np.bincount(subject, goes_on) == 0)
    survivors = np.count_nonzero(is_survivor)
    if survivors < _FEWEST_SURVIVORS or stopped.sum() < 0.95 * survivors:
        return
    if np.ptp(events[stopped]) > 0:  # Some studies follow each subject up to so many events.
        raise DataError(
            f"Follow-up ends at an event for {stopped.sum():,} of the {survivors:,} survivors who "
            "had any, so the time after their last event seems to be missing. That would make "
            "every rate too high. Add those rows, as recurrent_from_tables does. If follow-up "
            "really ended there, give each a last row with start = stop and no event."
        )


@blockwise()
def prepare_recurrences(
    response: Recurrent,
    covariates: list[Covariates],
    table: Table,
    *,
    id: Column | None,
    rounding: Rounding,
    tie_shift: float | None,
    needs_history: bool,
    **options: Any,
) -> RecurrentSample:
    """The sample, with each subject's rows checked and any two events at one time separated.

    An incomplete row is left out. Where the method ``needs_history``, so are the subject's later
    rows, since the events in it would bear on them. ``options`` are the weights and ``missing``.
    """
    check_tie_shift(tie_shift)
    if id is None:
        raise DataError(
            f"{response._usage} needs id=, the column that says whose each row is. If each row "
            "really is another subject, give a column that numbers the rows."
        )
    ids = read_labels(table.option(id, "id"), "id")
    everyone = subjects_of(ids, table.index)
    subject, rows = everyone.codes, response._histories
    timed = ~np.isnan(rows.entry + rows.exit) & (subject >= 0)

    def in_order(placed: Mask) -> Recurrences:
        groups = Groups(subject[placed], everyone.labels)
        return Recurrences(rows.take(placed), groups, response._noise)

    placed = timed & ~rows.uninformative
    if not placed.any():
        lost = [left_out(Count(len(placed), "row"), " with no time at risk and no event.")]
        raise NoRowsError("No row has an id, and a time at risk or an event.", lost)
    sequence = in_order(placed)
    sequence.check_histories(death=response._names[3])
    _check_last_rows(rows.take(timed), subject[timed])
    target, joined = rows.target.copy(), np.zeros(len(placed), dtype=bool)
    target[placed], joined[placed] = sequence.joined_endings()
    rows = replace(rows, target=target)

    # Subjects who will be left out take no part, so the fit is that of the data without them.
    rounder = Rounder(rounding, options | {"tie_shift": tie_shift})
    of_use = ~lacking_in_all(covariates, len(subject)) & ~rounder.weightless(table)
    of_use = np.isin(subject, subject[of_use])
    rows, _, rounding_notes = unround_spells(
        rounder,
        rows,
        table,
        in_order,
        subject=subject,
        timed=timed & of_use & ~joined,
        entered=rows.since,
        pairs=_PAIRS,
        noise=response._noise,
    )
    notes: list[Message] = [*rounding_notes]
    uninformative = rows.uninformative
    if tie_shift != 0:
        uninformative &= ~censored_at_entry(rows, subject, timed, _PAIRS, table)
    placed = timed & ~uninformative & ~joined
    if table.rounded:
        placed &= of_use  # The others' times are still tied, which is of no consequence.
    sequence = in_order(placed)
    if sequence.gaps.any():
        gaps = sequence.count_subjects(sequence.gaps)
        fate = "They are at risk of neither events nor death during it."
        notes.append(Note("Follow-up has a gap for ", gaps, f". {fate}"))
    if moved := sequence.separate_ties(tie_shift, table.find_unit):
        notes += moved
        warn(Note.joined(moved), TieWarning)
    finished = sequence.with_gap_times().take(np.maximum(np.cumsum(placed) - 1, 0))

    def after_incomplete(incomplete: Mask) -> Mask:
        first: Floats = np.full(len(everyone.labels) + 1, np.inf)
        np.fmin.at(first, subject[incomplete], np.fmin(rows.entry, rows.exit)[incomplete])
        return rows.exit > first[subject] * (1 + response._noise)

    keep, parts, weights, counts, losses = select_rows(
        response,
        covariates,
        table,
        (),
        labels=("id", ids),
        idle=joined,
        uninformative=uninformative,
        after_gap=after_incomplete if needs_history else None,
        gap_reason=_AFTER_INCOMPLETE,
        subjects=subject,
        **options,
    )
    sample = RecurrentSample(
        histories=finished.take(keep),
        parts=parts,
        weights=weights,
        freq_weights=counts,
        table=table,
        rows=np.flatnonzero(keep),
        groups=everyone if keep.all() else subjects_of(ids[keep], table.index[keep]),
        notes=losses + notes,
        time_unit=response._time_unit,
    )
    sample.unit_counts  # noqa: B018 (checks that they are constant within each subject)
    return sample
