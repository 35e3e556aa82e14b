"""Joining a long table of covariates to subjects with an illness-death history.

A value holds from just after its time until the next. It is needed only where it enters the
likelihood, so one that belongs to death after illness may first be recorded at the diagnosis.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, IncompleteDataError, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Message,
    Note,
)
from semicompreg._util._types import Column, Floats, Frame, Ints, Mask, Rounding
from semicompreg.data.formula._covariates import Covariates, lacking_in_all
from semicompreg.data.frames._rows import count_rows, first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._histories import Histories
from semicompreg.data.rounding._allowance import Rounder
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._inputs import Formula, Inputs
from semicompreg.data.samples._measurements import (
    Measurements,
    Repeated,
    Side,
    read_ids,
    read_measurements,
    varying_names,
)
from semicompreg.data.samples._period_sample import PeriodSample
from semicompreg.data.samples._periods import ALWAYS, Periods
from semicompreg.data.samples._record_times import (
    describe_late_values,
    describe_mismatches,
    snapped,
)
from semicompreg.data.samples._rounded_histories import unround_histories
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._subject_sample import prepare_sample, supply_illness_onsets

#: The transition out of illness.
_ILL = 2


class LongTable(NamedTuple):
    """The options ``id``, ``time_varying`` and ``time``."""

    id: Column | None = None
    table: Frame = None
    time: str = "time"

    def reader(self, endog: object) -> type[Covariates] | type[Side]:
        """What reads each right-hand side."""
        if self.table is not None and not isinstance(endog, Formula):
            raise TypeError("time_varying needs from_formula, to say where its columns enter.")
        return Covariates if self.table is None else Side


@blockwise()
def prepare_varying(
    inputs: Inputs,
    long: LongTable,
    *,
    impute: float | None,
    from_origin: bool,
    remembers: bool,
    rounding: Rounding,
    **options: Any,
) -> Sample:
    """The sample of subjects, with a row for each period if there is a long table.

    With one, the covariates of ``inputs`` are ``Side`` and wait for their rows. The time before
    entry counts ``from_origin``, or where h3 ``remembers`` an unseen onset.
    """
    response, table = inputs.response, inputs.table
    notes: list[Message] = []
    ids = None if long.id is None else read_ids(table.option(long.id, "id"))
    past = from_origin | (response._histories.vague & remembers)
    rounder = Rounder(rounding, options)
    if long.table is None:
        left_out = lacking_in_all(inputs.covariates, len(table.index))
        response = unround_histories(rounder, response, table, left_out=left_out).response
        response._refuse_loss_at_death()
        return prepare_sample(
            response,
            inputs.covariates,
            table,
            inputs.additive,
            impute=impute,
            past_enters=past,
            **options,
        )
    rows = Table(long.table)
    multiplying = cast(list[Side], inputs.covariates)
    added = cast(list[Side], inputs.additive)
    sides = list({id(side): side for side in multiplying + added}.values())
    names = varying_names(sides, rows, long.id)
    if not names:
        raise DataError(
            f"The formula uses no column of time_varying, which has {first_few(rows.columns, 8)}. "
            "Check the spelling, or leave time_varying out."
        )
    assert ids is not None
    measured = read_measurements(
        rows,
        names,
        ids,
        keys=(str(long.id), long.time),
        notes=notes,
        sides=sides,
        time_unit=response._time_unit,
    )
    recorded = snapped(measured, response._histories, response._noise)
    response, moved = unround_histories(rounder, response, table, recorded)
    if moved is not None and moved is not recorded:
        measured = moved
    seen = response._histories
    if impute is not None:
        seen = seen.imputed(impute, seen.ill & ~seen.prevalent)
    measured = snapped(measured, seen, response._noise)
    notes += describe_mismatches(measured, seen)
    while_healthy = multiplying[:_ILL] + added[:_ILL]
    while_ill = multiplying[_ILL : _ILL + 1] + added[_ILL : _ILL + 1]
    known_if_healthy = _known_from(measured, _used_by(while_healthy, names), len(ids))
    known_if_ill = _known_from(measured, _used_by(while_ill, names), len(ids))
    known = np.where(
        seen.prevalent,
        np.maximum(known_if_ill, np.where(past, known_if_healthy, 0.0)),
        known_if_healthy,
    )
    seen, never = _delayed(seen, known, table.index, options["missing"], notes)
    past = from_origin | (seen.prevalent & seen.vague & remembers)
    refuse_rows(
        seen.vague & ~never & (known_if_ill > np.maximum(seen.entry, seen.last_healthy)),
        table.index,
        "A time-varying covariate of h3 is not yet known when the illness may have begun unseen",
        "Give it a value from the last healthy visit on, such as 0 for a treatment not yet begun.",
    )

    notes += describe_late_values(seen, known_if_ill, table.index)
    periods, values = _periods(measured, seen, past, table.index, notes)
    columns = {name: column.array for name, column in values.items()}
    ill_from = np.maximum(seen.entry, np.where(seen.ill | seen.vague, seen.last_healthy, np.inf))
    first_ill = periods.after(np.arange(len(ids)), np.fmin(ill_from, np.finfo(float).max))
    when_ill = np.arange(len(values)) >= first_ill[periods.subject]
    early = set(map(id, while_healthy))
    repeated = {
        id(side): Repeated(side, periods.subject, columns, needed=when_ill | (id(side) in early))
        for side in sides
    }
    covariates = cast(list[Covariates], [repeated[id(side)] for side in multiplying])
    additive = cast(list[Covariates], [repeated[id(side)] for side in added])
    supply_illness_onsets(covariates, seen)
    for on_records in repeated.values():
        _refuse_later_gaps(on_records.record_gaps(), periods, table.index)
    missing = {**response._missing, str(long.id): ids.isna().to_numpy()}
    people = prepare_sample(
        response._with(_histories=seen, _notes=[*response._notes, *notes], _missing=missing),
        covariates,
        table,
        additive,
        past_enters=past,
        exclude=[(never, "no known value of a time-varying covariate during follow-up")],
        when_ill=lambda keep: (np.cumsum(keep[periods.subject]) - 1)[first_ill[keep]],
        **options,
    )
    kept = _after_ties(periods.take(people.rows)[0], people, seen.onset[people.rows])
    people.notes.append(
        f"{', '.join(names)} may change in time, with {len(kept.begins):,} periods in all."
    )
    return PeriodSample.of(
        people,
        people.parts,
        kept,
        later=_after_exit(measured, seen, people.rows),
        varying=tuple(names),
        ids=pd.Index(np.asarray(ids)[people.rows], name=long.id),
    )


def _used_by(sides: Sequence[Side], names: list[str]) -> list[str]:
    """Those of the time-varying ``names`` that any of these right-hand sides uses."""
    used = {name for side in sides for name in side.names(names)}
    return [name for name in names if name in used]


def _after_ties(periods: Periods, people: Sample, onset: Floats) -> Periods:
    """The periods, adjusted where a tie has put a diagnosis earlier.

    A record of that time then comes just after the death. But one that gives h3 its first values
    moves with the diagnosis.
    """
    moved, onset = people.histories.onset[periods.subject], onset[periods.subject]
    tied = (moved < onset) & (periods.begins == onset)
    first = np.roll(lacking(people.parts[_ILL].matrix), 1)
    begins = np.where(tied, np.where(first, moved, onset * (1 + 1e-9)), periods.begins)
    return replace(periods, begins=begins)


def _after_exit(measured: Measurements, seen: Histories, kept: Ints) -> Measurements:
    """The records that a longer life of these subjects would meet."""
    who, time, values = measured
    history = seen.take(who)
    later = np.isin(who, kept) & (time >= history.exit) & ~(history.ill & (time <= history.onset))
    later &= time < seen.exit[kept].max()
    subject = np.searchsorted(kept, who[later])
    return Measurements(subject, time[later], values[later].reset_index(drop=True))


def _known_from(measured: Measurements, names: Sequence[str], subjects: int) -> Floats:
    """When each subject first has a value of all these."""
    first = np.full(subjects, np.inf if names else 0.0)
    known = measured.values[list(names)].notna().all(axis=1).to_numpy()
    np.minimum.at(first, measured.subject[known], measured.time[known])
    return first


def _delayed(
    seen: Histories, known: Floats, index: pd.Index, missing: str, notes: list[Message]
) -> tuple[Histories, Mask]:
    """The histories with entry put off until the covariates are known, and who never enters."""
    early = known > seen.entry
    never = early & (known >= seen.exit)
    problem = "A time-varying covariate is not yet known at entry"
    cure = "Give each subject a record at or before entry, if the value then is known."
    if missing != "drop":
        refuse_rows(early, index, problem, cure, IncompleteDataError)
    waits = early & ~never
    refuse_rows(
        waits & (seen.last_healthy < known) & ((known < seen.onset) | ~seen.ill),
        index,
        f"{problem}, and once it is, the illness status is not",
        f"{cure} Or else leave these rows out.",
    )
    if waits.any():
        notes.append(
            Note(f"{problem} in ", count_rows(waits, index), f". They enter when it is. {cure}")
        )
        warn(notes[-1], DataWarning)
    # Someone first measured at their diagnosis was never at risk of it, and enters ill.
    entry = np.where(seen.ill & (known == seen.onset), np.nextafter(known, np.inf), known)
    return replace(seen, entry=np.where(waits, entry, seen.entry)), never


def _periods(
    measured: Measurements, seen: Histories, past: Mask, index: pd.Index, notes: list[Message]
) -> tuple[Periods, pd.DataFrame]:
    """The records that bear on follow-up, or on a ``past`` that counts, less any that repeat."""
    size = len(index)
    who, time, _ = measured
    # Everyone begins with a record that has no values, which the first real one may replace.
    first = np.searchsorted(who, np.arange(size))
    source = np.insert(np.arange(len(who)), first, -1)
    who, time = np.insert(who, first, np.arange(size)), np.insert(time, first, -np.inf)
    ends = Periods(who, time).ends
    history = seen.take(who)
    keep = (ends > np.where(past[who], 0.0, np.nan_to_num(history.entry))) & (ends > time)
    keep &= (
        (time < history.exit) | (history.ill & (time <= history.onset)) | ~(time > history.entry)
    )
    who, time, entry = who[keep], time[keep], history.entry[keep]
    values = pd.DataFrame(
        {n: c.array.take(source[keep], allow_fill=True) for n, c in measured.values.items()}
    )
    if (ends[keep] <= entry).any():
        upto = np.flatnonzero(time <= entry)
        filled = values.iloc[upto].groupby(who[upto]).bfill()
        carried = (filled.notna() & values.iloc[upto].isna()).any(axis=1).to_numpy()
        values.iloc[upto] = filled
        if carried.any():
            rows = count_rows(np.isin(np.arange(size), who[upto][carried]), index)
            notes.append(
                Note(
                    "The time before entry enters the likelihood. In ",
                    rows,
                    " the first values of time_varying were carried back to the origin.",
                )
            )
    opens = np.diff(who, prepend=-1) > 0
    codes = np.column_stack([pd.factorize(column)[0] for _, column in values.items()])
    new = opens | (np.diff(codes, axis=0, prepend=-2) != 0).any(axis=1)
    periods = Periods(who[new], np.where(opens, ALWAYS, time)[new])
    return periods, values[new].reset_index(drop=True)


def _refuse_later_gaps(gaps: Mask, periods: Periods, index: pd.Index) -> None:
    """Refuse a transform that has no value in a later record of a subject.

    Those who live longest have most records, so leaving them out would depend on the outcome.
    """
    refuse_rows(
        (np.bincount(periods.subject, gaps) > 0) & ~gaps[periods.begins == ALWAYS],
        index,
        "A transform of a time-varying covariate has no value during follow-up",
        "Correct that value, or empty its cell so that the one before still holds.",
    )
