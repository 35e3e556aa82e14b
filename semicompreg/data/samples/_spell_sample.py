"""The sample of a multi-state model, whose units are subjects with several rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from semicompreg._states import Pair
from semicompreg._util._exceptions import DataError, DataWarning, NoRowsError, TieWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Count,
    Message,
    Note,
)
from semicompreg._util._types import Column, Floats, Ints, Mask, Rounding, Saved
from semicompreg.data.formula._covariates import Covariates, lacking_in_all, supply_onsets
from semicompreg.data.frames._columns import read_labels, read_times, refuse_days_among_numbers
from semicompreg.data.frames._rows import count_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._spell import Spell, SpellRows
from semicompreg.data.responses._ties import check_tie_shift
from semicompreg.data.rounding._allowance import Rounder
from semicompreg.data.samples._gaps import Cost
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._notes import left_out, naming_losses
from semicompreg.data.samples._rounded_spells import unround_spells
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._selection import select_rows
from semicompreg.data.samples._sequence import Sequence, in_time_order, subjects_of

_PER_SUBJECT = "It belongs to the subject."


@dataclass(frozen=True)
class SpellSample(Sample):
    rows_type: ClassVar[type] = SpellRows

    #: Where the weights change along a subject's rows, each row is a unit, and these are subjects.
    subjects: Groups | None = None

    @property
    def dependent(self) -> Groups | None:
        return self.subjects

    @property
    def _subjects(self) -> Groups:
        assert self.groups is not None
        return self.subjects or self.groups

    @property
    def nobs(self) -> int:
        return int(self.per_subject(self.counts, "freq_weights").sum())

    @property
    def has_groups(self) -> bool:
        return False

    @property
    def first_rows(self) -> Ints:
        order = np.argsort(self.histories.entry, kind="stable")
        return order[np.unique(self.subject_of_row[order], return_index=True)[1]]

    def per_subject(self, values: Floats, name: str) -> Floats:
        return self._subjects.collapse(values, name, _PER_SUBJECT)

    @property
    def unit_counts(self) -> Floats:
        return self.counts if self.subjects else self.per_subject(self.counts, "freq_weights")

    @property
    def unit_weights(self) -> Floats:
        weights = self.total_weights
        return weights if self.subjects else self.per_subject(weights, "weights")

    @property
    def enters_late(self) -> Mask:
        """The rows that open a subject's follow-up after time 0."""
        entry = self.histories.entry
        codes, labels = self._subjects
        begins = np.full(len(labels), np.inf)
        np.minimum.at(begins, codes, entry)
        return (entry == begins[codes]) & (entry > 0)

    def for_likelihood(self, has_frailty: bool) -> Self:
        """The sample with units that each have one weight: subjects, or else rows."""
        weights = self.weights
        if weights is None or np.array_equal(weights, weights[self.first_rows][self.unit_of_row]):
            return self
        if has_frailty or self.freq_weights is not None:
            raise DataError(
                "weights must be constant within each subject, if there is a frailty or there are "
                "freq_weights. Leave those out, for weights that change in time."
            )
        note = "The weights change along a subject's rows, and are taken as known."
        rows = Groups(np.arange(len(self.rows)), self.index)
        return replace(self, groups=rows, subjects=self.groups, notes=[*self.notes, note])

    def state(self) -> Saved:
        return super().state() | ({"subjects": tuple(self.subjects)} if self.subjects else {})

    @classmethod
    def added_fields(cls, state: Saved) -> Saved:
        return {"subjects": Groups(*state["subjects"])} if "subjects" in state else {}

    def check_entry(self, pairs: list[Pair], resets: list[bool], from_origin: bool) -> None:
        """Refuse late entry where a clock that resets, or the frailty, needs the way there."""
        seen = self.histories
        timed = [source for (source, _), reset in zip(pairs, resets, strict=True) if reset]
        refuse_rows(
            np.isnan(seen.since) & np.isin(seen.source, timed),
            self.index,
            "The time since entering the state is not known",
            "These subjects were already in it when follow-up began. Give the time with entered=, "
            "or use the Markov clock.",
        )
        if from_origin:
            refuse_rows(
                self.enters_late & np.isin(seen.source, [target for _, target in pairs]),
                self.index,
                "Late entry is in a state that is reached from others",
                "The way there is unknown, so the frailty cannot be traced from the origin. "
                "Use frailty_at='entry'.",
            )


@blockwise()
def prepare_spells(
    response: Spell,
    covariates: list[Covariates],
    table: Table,
    states: list[Hashable],
    pairs: list[Pair],
    *,
    id: Column | None,
    entered: Column | None,
    rounding: Rounding,
    tie_shift: float | None,
    resets: list[bool],
    has_frailty: bool,
    **options: Any,
) -> SpellSample:
    """The sample of spells, with each subject's in order and their ties separated.

    A missing covariate costs the spell that it is in. With a frailty, follow-up ends there: getting
    through a gap is evidence on the frailty, and what the subject was exposed to is not known.
    """
    check_tie_shift(tie_shift)
    ids = None if id is None else read_labels(table.option(id, "id"), "id")
    rows = response._histories
    notes: list[Message] = []
    everyone = subjects_of(ids, table.index)
    subject = everyone.codes
    timed = ~np.isnan(rows.entry + rows.exit) & (rows.source >= 0) & (subject >= 0)
    since = np.full(len(timed), np.nan)
    if entered is not None:
        column = table.option(entered, "entered")
        refuse_days_among_numbers(column, "entered", response._time_unit)
        since = read_times(column, "entered", notes)
    # After a row that cannot be placed, the subject may be in any state, since an unknown time.
    broken = np.isin(subject, subject[~timed]) if not timed.all() else ~timed
    unplaced: list[Message] = []
    if not timed.all():
        unplaced.append(left_out(count_rows(~timed, table.index), " with no time, state or id."))

    def in_order(rows: SpellRows, placed: Mask) -> Sequence:
        codes, labels = subject[placed], everyone.labels
        if broken.any():
            breaks = (_stretches(rows, subject, placed, response._noise) * broken)[placed]
            pieces, codes = np.unique([codes, breaks], axis=1, return_inverse=True)
            codes, labels = codes.ravel(), labels[pieces[0]]
        with naming_losses(unplaced):
            sequence = Sequence(rows.take(placed), Groups(codes, labels), states, response._noise)
            sequence.check(pairs)
        return sequence

    # Subjects who will be left out take no part, so the fit is that of the data without them.
    rounder = Rounder(rounding, options | {"tie_shift": tie_shift})
    of_use = ~lacking_in_all(covariates, len(subject)) & ~rounder.weightless(table)
    if not of_use.all():
        of_use = np.isin(subject, subject[of_use])
    rows, since, rounding_notes = unround_spells(
        rounder,
        rows,
        table,
        partial(in_order, rows),
        subject=subject,
        timed=timed & of_use,
        entered=since,
        pairs=pairs,
        noise=response._noise,
    )
    notes += rounding_notes
    uninformative = rows.uninformative
    if tie_shift != 0:
        uninformative &= ~censored_at_entry(rows, subject, timed, pairs, table)
    placed = timed & ~uninformative
    if table.rounded:
        placed &= of_use  # The others' times are still tied, which is of no consequence.
    stretch = _stretches(rows, subject, placed, response._noise)
    if not placed.any():
        table.losses = {"rows": (len(placed), 0)}
        lost = [left_out(Count(len(placed), "row"), " with no time at risk and no event.")]
        raise NoRowsError(f"No row has a time at risk or a move. {Note.joined(unplaced)}", lost)
    sequence = in_order(rows, placed)
    exclude = []
    if sequence.gaps.any():
        if has_frailty:
            fate = "With a frailty, their follow-up ends there."
        else:
            fate = "They are not at risk during it, and are taken to have stayed in their state."
        notes.append(
            Note("Follow-up has a gap for ", sequence.count_subjects(sequence.gaps), f". {fate}")
        )
        warn(notes[-1], DataWarning)
    if has_frailty:
        exclude.append((stretch > 0, "an earlier gap in follow-up"))
    moved = sequence.separate_ties(tie_shift, table.find_unit)
    if moved:
        notes += moved
        warn(Note.joined(moved), TieWarning)
    original = ~np.isin(range(len(states)), [target for _, target in pairs])
    finished = sequence.finished(since[placed], original)
    if not placed.all():
        finished = finished.take(np.maximum(np.cumsum(placed) - 1, 0))
    clocked = np.zeros(len(states) + 1, dtype=bool)
    for (source, _), reset, side in zip(pairs, resets, covariates, strict=True):
        clocked[source] |= reset or "onset" in side.specials
    unknown = broken & clocked[rows.source] & np.isnan(finished.since)
    exclude.append((unknown, "a time in the state that an earlier gap leaves unknown"))

    def after_gap(gaps: Mask) -> Mask:
        first = np.full(len(everyone.labels) + 1, np.inf)
        np.fmin.at(first, subject[gaps], np.fmin(rows.entry, rows.exit)[gaps])
        return rows.exit > first[subject] * (1 + response._noise)

    onsets = [
        None if original[source] else np.where(rows.source == source, finished.since, np.nan)
        for source, _ in pairs
    ]
    supply_onsets(covariates, onsets)
    keep, parts, weights, counts, losses = select_rows(
        response,
        covariates,
        table,
        (),
        labels=("id", ids),
        costs=[Cost.ROW * (rows.source == source) for source, _ in pairs],
        exclude=exclude,
        uninformative=uninformative,
        after_gap=after_gap if has_frailty else None,
        subjects=None if ids is None else subject,
        **options,
    )
    subjects = everyone
    if not keep.all():
        subjects = subjects_of(None if ids is None else ids[keep], table.index[keep])
    sample = SpellSample(
        histories=finished if keep.all() else finished.take(keep),
        parts=parts,
        weights=weights,
        freq_weights=counts,
        table=table,
        rows=np.flatnonzero(keep),
        groups=subjects,
        notes=losses + notes,
    )
    sample.unit_counts  # noqa: B018 (checks that they are constant within each subject)
    return replace(sample, time_unit=response._time_unit)


def censored_at_entry(
    rows: SpellRows, subject: Ints, timed: Mask, pairs: list[Pair], table: Table
) -> Mask:
    """The rows of subjects whose follow-up ends at entry, if others have a move at entry.

    They were at risk of such a move, so leaving out only them would depend on the outcome.
    """
    instant = timed & (rows.exit == rows.entry)
    if not instant.any():
        return instant
    entry = np.full(subject.max() + 1, np.inf)
    np.minimum.at(entry, subject[timed], rows.entry[timed])
    table.events_at_entry |= bool(
        (instant & (rows.target >= 0) & (rows.entry == entry[subject])).any()
    )
    only_row = np.bincount(subject[timed], minlength=len(entry))[subject] == 1
    at_risk = np.isin(rows.source, [source for source, _ in pairs])
    return instant & (rows.target < 0) & only_row & at_risk & table.events_at_entry


def _stretches(rows: SpellRows, subject: Ints, placed: Mask, noise: float) -> Ints:
    """For each row, how many breaks there have been in its subject's follow-up."""
    order = np.flatnonzero(placed)
    if (np.diff(subject[order]) > 0).all():  # no one has two rows
        return np.zeros(len(placed), dtype=int)
    order = order[in_time_order(subject[order], rows.entry[order], rows.exit[order])]
    opens = np.diff(subject[order], prepend=-1) != 0
    breaks = np.cumsum(~opens & (rows.entry[order] > np.roll(rows.exit[order], 1) * (1 + noise)))
    counts = np.zeros(len(placed), dtype=int)
    counts[order] = breaks - breaks[opens][np.cumsum(opens) - 1]
    return counts
