"""The sample of a model that has one row for each subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from semicompreg._util._exceptions import DataError, DataWarning, TieWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Note,
    NoteKind,
)
from semicompreg._util._types import Mask, Rows
from semicompreg.data.formula._covariates import Covariates, supply_onsets
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import count_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.responses._ties import check_tie_shift, separate_ties
from semicompreg.data.samples._gaps import cut_short, illness_death_costs
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._selection import select_rows


def supply_illness_onsets(covariates: Sequence[Covariates], seen: Histories) -> None:
    if any("onset" in side.specials for side in covariates):
        onsets = np.where(seen.ill, seen.as_if_exact().onset, np.nan)
        supply_onsets(covariates, [onsets if k == 2 else None for k in range(len(covariates))])


def _censored_at_entry(
    response: Response, seen: Histories, table: Table, tie_shift: float | None
) -> Mask:
    """Those whose follow-up ends at entry, if others have an event then.

    They were at risk of such an event, so leaving out only them would depend on the outcome.
    """
    table.events_at_entry |= bool(seen.event_at_entry.any())
    if not table.events_at_entry or tie_shift == 0:
        return np.zeros(len(seen.entry), dtype=bool)
    # Where the illness is seen only at visits, a look at entry is no end of follow-up for it.
    for_illness = isinstance(response, Surv3) & ~seen.ill & ~seen.lost & seen.vague
    return seen.uninformative | (for_illness & (seen.last_healthy == seen.entry))


@blockwise()
def prepare_sample(
    response: Response,
    covariates: list[Covariates],
    table: Table,
    additive: Sequence[Covariates] = (),
    *,
    tie_shift: float | None,
    groups: Any = None,
    impute: float | None = None,
    ends_are_onsets: bool = False,
    past_enters: Mask | bool = True,
    when_ill: Callable[[Mask], Rows] = lambda keep: slice(None),
    as_modelled: Callable[[Histories], Histories] = lambda seen: seen,
    **options: Any,
) -> Sample:
    """The sample of the rows that can be used, with their ties separated.

    ``impute`` puts each onset after entry that share of the way through its interval.
    ``past_enters`` is where the healthy time of a prevalent case bears on the likelihood. If
    the designs have several rows for a subject, ``when_ill`` picks each kept one's first when ill.
    ``as_modelled`` gives the part of the histories that the likelihood uses.
    """
    check_tie_shift(tie_shift)
    if groups is not None:
        groups = read_labels(table.option(groups, "groups"), "groups")
    seen = response._histories
    if impute is not None:
        seen = seen.imputed(impute, seen.ill & ~seen.prevalent)
    supply_illness_onsets(covariates, seen)
    costs = illness_death_costs(as_modelled(seen), len(covariates), past_enters)
    censored_at_entry = _censored_at_entry(response, seen, table, tie_shift)
    keep, parts, weights, counts, notes = select_rows(
        response,
        covariates,
        table,
        additive,
        labels=("groups", groups),
        costs=costs,
        uninformative=seen.uninformative & ~censored_at_entry,
        **options,
    )
    index = table.index if keep.all() else table.index[keep]
    matrices = [part.matrix[when_ill(keep)] for part in parts]
    if not keep.all():
        seen = seen.take(keep)
        costs = [cost[keep] for cost in costs]
    seen, shortened = cut_short(seen, costs, matrices, index)
    notes += shortened
    with naming_losses(notes):
        grouping = None if groups is None else Groups.of(groups[keep], "group")
        if grouping and len(grouping.labels) < 2 and not table.partial:
            raise DataError("groups has only one group, and their variation needs many.")
    sample = Sample(
        histories=seen,
        parts=parts,
        weights=weights,
        freq_weights=counts,
        table=table,
        rows=np.flatnonzero(keep),
        groups=grouping,
    )
    sample.unit_weights  # noqa: B018 (checks them against the groups)
    histories, moved = separate_ties(
        seen,
        index,
        shift=tie_shift,
        noise=response._noise,
        ends_too=ends_are_onsets,
        find_unit=table.find_unit,
        censored_at_entry=censored_at_entry[keep],
    )
    if moved:
        notes += moved
        warn(Note.joined(moved), TieWarning)
    if histories.prevalent.any():
        notes.append(
            Note(
                "Illness came before entry in ",
                count_rows(histories.prevalent, index),
                ". These prevalent cases are kept, conditional on their history up to entry.",
                kind=NoteKind.PREVALENT_KEPT,
            )
        )
        warn(notes[-1], DataWarning)
    return replace(sample, histories=histories, notes=notes, time_unit=response._time_unit)
