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
    """With a long table, the covariates of ``inputs`` are ``Side`` and wait for their rows.

    The time before entry counts ``from_origin``, or where h3 ``remembers`` an unseen onset.
    """
    response, table, notes = inputs.response, inputs.table, cast(list[Message], [])
    ids = None if long.id is None else read_ids(table.option(long.id, "id"))
    past = from_origin | (response._histories.vague & remembers)
    rounder = Rounder(rounding, options)
    if long.table is None:
        left_out = lacking_in_all(inputs[1], len(table.index))
        response = unround_histories(rounder, response, table, left_out=left_out).response
        response._refuse_loss_at_death()
        return prepare_sample(response, *inputs[1:4], impute=impute, past_enters=past, **options)
    rows, groups = Table(long.table), [cast(list[Side], own) for own in inputs[1:4:2]]
    sides = list({id(side): side for own in groups for side in own}.values())
    names = varying_names(sides, rows, long.id)
    if not names:
        raise DataError(
            f"The formula uses no column of time_varying, which has {first_few(rows.columns, 8)}. "
            "Check the spelling, or leave time_varying out."
        )
    assert ids is not None
    measured = read_measurements(
        rows, names, ids, (str(long.id), long.time), notes, sides, time_unit=response._time_unit
    )
    recorded = snapped(measured, response._histories, response._noise)
    response, moved = unround_histories(rounder, response, table, recorded)
    if moved is not None and moved is not recorded:
        measured = moved
    seen = response._histories
    seen = seen if impute is None else seen.imputed(impute, seen.ill & ~seen.prevalent)
    measured = snapped(measured, seen, response._noise)
    notes += describe_mismatches(measured, seen)
    used = [
        [n for n in names if any(n in own[k].names(names) for own in groups if own)]
        for k in range(3)
    ]
    healthy, ill = (_known_from(measured, own, len(ids)) for own in (used[0] + used[1], used[2]))
    known = np.where(seen.prevalent, np.maximum(ill, np.where(past, healthy, 0.0)), healthy)
    seen, never = _delayed(seen, known, table.index, options["missing"], notes)
    past = from_origin | (seen.prevalent & seen.vague & remembers)
    refuse_rows(
        seen.vague & ~never & (ill > np.maximum(seen.entry, seen.last_healthy)),
        table.index,
        "A time-varying covariate of h3 is not yet known when the illness may have begun unseen",
        "Give it a value from the last healthy visit on, such as 0 for a treatment not yet begun.",
    )

    notes += describe_late_values(seen, ill, table.index)
    periods, values = _periods(measured, seen, past, table.index, notes)
    columns = {name: column.array for name, column in values.items()}
    ill_from = np.maximum(seen.entry, np.where(seen.ill | seen.vague, seen.last_healthy, np.inf))
    first_ill = periods.after(np.arange(len(ids)), np.fmin(ill_from, np.finfo(float).max))
    when_ill = np.arange(len(values)) >= first_ill[periods.subject]
    early = {id(side) for own in groups for side in own[:_ILL]}
    made = {
        id(s): Repeated(s, periods.subject, columns, when_ill | (id(s) in early)) for s in sides
    }
    covariates, additive = (cast(list[Covariates], [made[id(s)] for s in own]) for own in groups)
    supply_illness_onsets(covariates, seen)
    for own in made.values():
        _refuse_later_gaps(own.record_gaps(), periods, table.index)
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
    rest = {"varying": tuple(names), "ids": pd.Index(np.asarray(ids)[people.rows], name=long.id)}
    later = _after_exit(measured, seen, people.rows)
    return PeriodSample.of(people, people.parts, kept, later=later, **rest)


def _after_ties(periods: Periods, people: Sample, onset: Floats) -> Periods:
    """Where a tie has put a diagnosis earlier, a record of that time comes just after the death.

    But one that gives h3 its first values moves with the diagnosis.
    """
    moved, onset = people.histories.onset[periods.subject], onset[periods.subject]
    tied = (moved < onset) & (periods.begins == onset)
    first = np.roll(lacking(people.parts[_ILL].matrix), 1)
    begins = np.where(tied, np.where(first, moved, onset * (1 + 1e-9)), periods.begins)
    return replace(periods, begins=begins)


def _after_exit(measured: Measurements, seen: Histories, kept: Ints) -> Measurements:
    """The records that a longer life of these subjects would meet."""
    who, time, values = measured
    own = seen.take(who)
    later = np.isin(who, kept) & (time >= own.exit) & ~(own.ill & (time <= own.onset))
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
    """Each subject enters once their covariates are known; and who then has no follow-up."""
    early, never = known > seen.entry, (known >= seen.exit) & (known > seen.entry)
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
    size, (who, time, _) = len(index), measured
    # Everyone begins with a record that has no values, which the first real one may replace.
    first = np.searchsorted(who, np.arange(size))
    source = np.insert(np.arange(len(who)), first, -1)
    who, time = np.insert(who, first, np.arange(size)), np.insert(time, first, -np.inf)
    ends, own = Periods(who, time).ends, seen.take(who)
    keep = (ends > np.where(past[who], 0.0, np.nan_to_num(own.entry))) & (ends > time)
    keep &= (time < own.exit) | (own.ill & (time <= own.onset)) | ~(time > own.entry)
    who, time, entry = who[keep], time[keep], own.entry[keep]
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
    """Those who live longest have most records, so leaving them out would depend on that."""
    refuse_rows(
        (np.bincount(periods.subject, gaps) > 0) & ~gaps[periods.begins == ALWAYS],
        index,
        "A transform of a time-varying covariate has no value during follow-up",
        "Correct that value, or empty its cell so that the one before still holds.",
    )
