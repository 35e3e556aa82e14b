"""The sample of a multi-state model, whose units are subjects with several rows."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from semicompreg._exceptions import DataWarning, TieWarning, warn
from semicompreg._machine import blockwise
from semicompreg._types import Floats
from semicompreg.data._columns import read_times, tidy
from semicompreg.data._covariates import Covariates
from semicompreg.data._rows import refuse_rows
from semicompreg.data._sample import Sample
from semicompreg.data._selection import select_rows
from semicompreg.data._spell import Spell, SpellRows
from semicompreg.data._spell_checks import Pair, Sequence, subjects_of
from semicompreg.data._table import Table
from semicompreg.data._ties import check_tie_shift

_PER_SUBJECT = "It belongs to the subject."


@dataclass(frozen=True)
class SpellSample(Sample):
    rows_type: ClassVar[type] = SpellRows

    @property
    def nobs(self) -> int:
        return int(self.unit_counts.sum())

    def per_subject(self, values: Any, name: str) -> Any:
        assert self.groups is not None
        return self.groups.collapse(values, name, _PER_SUBJECT)

    @property
    def unit_counts(self) -> Floats:
        return self.per_subject(self.counts, "freq_weights")

    @property
    def unit_weights(self) -> Floats:
        return self.per_subject(self.total_weights, "weights")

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
            assert self.groups is not None
            begins = np.full(len(self.groups.labels), np.inf)
            np.minimum.at(begins, self.groups.codes, seen.entry)
            late = (seen.entry == begins[self.groups.codes]) & (seen.entry > 0)
            refuse_rows(
                late & np.isin(seen.source, [target for _, target in pairs]),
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
    states: list[Any],
    pairs: list[Pair],
    *,
    id: Any,
    entered: Any,
    tie_shift: float | None,
    **options: Any,
) -> SpellSample:
    check_tie_shift(tie_shift)
    ids = None if id is None else tidy(table.option(id, "id"), "id", "text", [])
    chosen = select_rows(response, covariates, table, (), labels=("id", ids), whole=True, **options)
    keep, notes = chosen.keep, chosen.notes
    subjects = subjects_of(None if ids is None else ids[keep], table.index[keep])
    sequence = Sequence(response._histories.take(keep), subjects, states, response._noise)
    sequence.check(pairs)
    if sequence.gaps.any():
        notes.append(
            f"Follow-up has a gap for {sequence.describe(sequence.gaps)}. They are not at risk "
            "during it, and are taken to have stayed in their state."
        )
        warn(notes[-1], DataWarning)
    moved = sequence.separate_ties(tie_shift)
    if moved:
        notes.append(moved)
        warn(moved, TieWarning)
    since = np.full(keep.sum(), np.nan)
    if entered is not None:
        since = read_times(table.option(entered, "entered"), "entered", notes)[keep]
    original = ~np.isin(range(len(states)), [target for _, target in pairs])
    sample = SpellSample(
        sequence.finished(since, original),
        chosen.parts,
        chosen.weights,
        chosen.freq_weights,
        table,
        np.flatnonzero(keep),
        subjects,
        notes,
    )
    sample.unit_weights  # noqa: B018 (checks that they are constant within each subject)
    return sample
