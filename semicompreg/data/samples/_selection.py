"""Settling which rows are used, and recording all that was left out or changed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    DataError,
    DataWarning,
    IncompleteDataError,
    NoRowsError,
    check_choice,
    warn,
)
from semicompreg._util._notes import (
    Message,
    Note,
    RowsByColumn,
)
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.formula._covariates import Covariates, Part
from semicompreg.data.formula._joined_design import join
from semicompreg.data.frames._columns import read_numbers
from semicompreg.data.frames._rows import count_rows, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._response import Response
from semicompreg.data.samples._gaps import Cost
from semicompreg.data.samples._notes import left_out, naming_losses

#: Losing more than this share of the subjects warns.
TOLERATED = 0.1
ENDS_AT_GAP = "an earlier gap, at which a subject's follow-up ends if there is a frailty"
#: For each column or factor, the rows in which it is missing.
Gaps = dict[str, Mask]
#: Gaps are sought in the columns, then in the factors, and then in those once more.
_LAST = 2


class ChosenRows(NamedTuple):
    keep: Mask
    parts: list[Part]
    weights: Floats | None
    freq_weights: Floats | None
    notes: list[Message]


def select_rows(
    response: Response,
    covariates: Sequence[Any],
    table: Table,
    additive: Sequence[Covariates],
    *,
    labels: tuple[str, pd.Series | None],
    weights: Any,
    freq_weights: Any,
    missing: str,
    costs: Sequence[Ints] | None = None,
    exclude: Sequence[tuple[Mask, str]] = (),
    after_gap: Callable[[Mask], Mask] | None = None,
    gap_reason: str = ENDS_AT_GAP,
    subjects: Ints | None = None,
    idle: Mask | None = None,
    uninformative: Mask | None = None,
    tolerated: float = TOLERATED,
) -> ChosenRows:
    """The rows that can be used, with their designs and weights, and notes on the rest.

    ``labels`` are those of groups or subjects, with the name of their option.
    ``costs`` says what it costs each row to lack each transition's covariates; by default the
    row. ``exclude`` has further rows to leave out, each with its reason, and ``after_gap`` gives
    the rows that go with some that have gaps. Losing more than the ``tolerated`` share of the
    rows, or of their ``subjects``, warns. ``idle`` rows were never needed, and so are no loss.
    ``uninformative`` rows are left out; by default all with no time at risk and no event.
    """
    check_choice("missing", missing, ["drop", "raise", "none"])
    if not table.partial:
        response._check_all_rows()
    notes = list(response._notes)
    given = {"weights": weights, "freq_weights": freq_weights}
    read = {name: read_weights(option, name, table, notes) for name, option in given.items()}
    weighted = {name: values for name, values in read.items() if values is not None}
    table.losses = {"subjects" if subjects is None else "rows": (len(table.index), 0)}
    rows = _Selection(table.index, missing != "drop", after_gap, gap_reason)
    idle = ~rows.keep if idle is None else idle
    rows.keep &= ~idle

    sides: dict[int, _Side] = {}
    for by_transition in (covariates, additive):
        for k, part in enumerate(by_transition):
            cost = np.full(len(table.index), Cost.ROW, np.int8) if costs is None else costs[k]
            side = sides.setdefault(id(part), _Side(part, cost))
            side.cost = np.maximum(side.cost, cost)
    name, column = labels
    gaps = dict(response._missing)
    if column is not None:
        gaps[name] = column.isna().to_numpy()
    gaps |= {name: np.isnan(values) & ~idle for name, values in weighted.items()}
    gaps_by_side = {side: side.covariates.missing for side in sides.values()}
    rows.drop_missing(_costly(gaps, gaps_by_side, rows, table, stage=0))
    unwanted = np.any([values == 0 for values in weighted.values()], axis=0) & rows.keep
    rows.drop(unwanted, "a weight of 0")
    if uninformative is None:
        uninformative = response._histories.uninformative
    rows.drop(uninformative, "no time at risk and no event")
    for mask, reason in exclude:
        rows.drop(mask, reason)

    with naming_losses(rows.notes):
        # A transform such as a logarithm can leave further gaps. It learns again without them.
        for stage in (1, _LAST):
            gaps_by_side = {side: side.evaluate(rows.keep) for side in sides.values()}
            if not any(
                mask.any() for side_gaps in gaps_by_side.values() for mask in side_gaps.values()
            ):
                break
            rows.drop_missing(_costly({}, gaps_by_side, rows, table, stage), refuse=stage == _LAST)
        parts = {key: side.covariates.finish() for key, side in sides.items()}
    chosen = [parts[id(part)] for part in covariates]
    if additive:
        pairs = [(id(one), id(other)) for one, other in zip(covariates, additive, strict=True)]
        joined = {pair: join(parts[pair[0]], parts[pair[1]]) for pair in set(pairs)}
        chosen = [joined[pair] for pair in pairs]
    table.losses = _losses(rows.keep, unwanted | idle, subjects)
    if not table.partial:
        warn_of_losses(rows.notes, table.losses, tolerated)
    notes += response._warn_of_undated(table.partial)
    if table.positions is not None:
        notes.append(f"subset chose {len(table.index):,} of {len(table.full_index):,} rows.")
    notes += [note for side in sides.values() for note in side.covariates.notes] + rows.notes
    sampling, counts = (None if values is None else values[rows.keep] for values in read.values())
    return ChosenRows(
        keep=rows.keep,
        parts=chosen,
        weights=sampling,
        freq_weights=counts,
        notes=list(dict.fromkeys(notes)),
    )


class _Side:
    """A right-hand side, with what it costs each row to lack it, and the rows that do."""

    def __init__(self, covariates: Covariates, cost: Ints) -> None:
        self.covariates, self.cost = covariates, cost
        self.lacking = np.zeros(len(cost), dtype=bool)

    def evaluate(self, keep: Mask) -> Gaps:
        """Where each factor is missing, among all the rows."""
        try:
            among_known = self.covariates.evaluate(keep, keep & ~self.lacking)
        except DataError:  # such as log(0), which may be only where it is not needed
            idle = keep & (self.cost == Cost.NOTHING)
            if self.lacking[idle].all():
                raise
            self.lacking |= idle
            among_known = self.covariates.evaluate(keep, keep & ~self.lacking)
        gaps = {name: np.zeros(len(keep), dtype=bool) for name in among_known}
        for name, mask in among_known.items():
            gaps[name][keep & ~self.lacking] = mask
        return gaps


def _costly(
    gaps: Gaps, gaps_by_side: Mapping[_Side, Gaps], rows: "_Selection", table: Table, stage: int
) -> Gaps:
    """The ``gaps``, and those of each side that cost their rows or have to be refused."""
    for j, (side, side_gaps) in enumerate(gaps_by_side.items()):
        for mask in side_gaps.values():
            side.lacking |= mask
        if (side.lacking & rows.keep & (side.cost == Cost.ALL_ALIKE)).any():
            table.all_alike |= {(stage, j)}
        least = Cost.LATER_TIME if rows.refuses_missing else Cost.ROW
        if stage == _LAST or ((stage, j) in table.all_alike and not rows.refuses_missing):
            least = Cost.NOTHING
        for name, mask in side_gaps.items():
            gaps[name] = gaps.get(name, False) | (mask & (side.cost >= least))
    return gaps


def _losses(keep: Mask, unwanted: Mask, subjects: Ints | None) -> dict[str, tuple[int, int]]:
    """How many subjects, and any rows of theirs, were wanted; and how many are kept."""
    wanted = keep | ~unwanted
    counts = int(wanted.sum()), int(keep.sum())
    if subjects is None:
        return {"subjects": counts}
    before, after = (np.count_nonzero(np.bincount(subjects[mask] + 1)) for mask in (wanted, keep))
    return {"subjects": (int(before), int(after)), "rows": counts}


def warn_of_losses(
    notes: Sequence[Message], losses: Mapping[str, tuple[int, int]], tolerated: float = TOLERATED
) -> None:
    """Warn with the notes if more than the ``tolerated`` share of subjects or rows is lost."""
    for what, (before, after) in losses.items():
        if (share := 1 - after / before) > tolerated + 1e-12:
            lost = "under 1%" if share < 0.01 else f"{share:.0%}"
            warn(
                f"{Note.joined(notes)} That is {lost} of the {what}, and the results are "
                "for those that remain. If that is as meant, choose the rows with subset=.",
                DataWarning,
            )
            return


def read_weights(option: Any, name: str, table: Table, notes: list[Message]) -> Floats | None:
    if option is None:
        return None
    title = f"{name} ({option})" if isinstance(option, str) else name
    values = read_numbers(table.option(option, name), title, notes)
    wrong = (values < 0) | np.isinf(values)
    refuse_rows(wrong, table.index, f"{title} is negative or infinite", "Correct these values.")
    if name == "freq_weights":
        cure = "They count identical subjects. For sampling weights, use weights=."
        fractional = np.abs(values - np.round(values)) > 1e-9 * np.maximum(values, 1)
        refuse_rows(fractional, table.index, f"{title} is not a whole number", cure)
        return np.round(values)
    return values


@dataclass
class _Selection:
    """The rows still kept, and a note for each reason that removed some."""

    index: pd.Index
    refuses_missing: bool
    after_gap: Callable[[Mask], Mask] | None
    gap_reason: str

    def __post_init__(self) -> None:
        if not len(self.index):
            raise DataError("The data have no rows, or subset chose none.")
        self.keep = np.ones(len(self.index), dtype=bool)
        self.notes: list[Message] = []

    def drop(self, mask: Mask, reason: Message) -> None:
        mask = mask & self.keep
        if mask.any():
            self.notes.append(left_out(count_rows(mask, self.index), " with ", reason, "."))
            self.keep = self.keep & ~mask
        if not self.keep.any():
            raise NoRowsError(f"No rows remain. {Note.joined(self.notes)}", self.notes)

    def drop_missing(self, gaps: Gaps, refuse: bool = False) -> None:
        gaps = {name: mask for name, mask in gaps.items() if mask.any()}
        if refuse or self.refuses_missing:
            other = "" if refuse else ", or use missing='drop' to leave them out"
            cure = f"Fill them in{other}."
            for name, mask in gaps.items():
                refuse_rows(mask, self.index, f"{name} is missing", cure, IncompleteDataError)
        if gaps:
            where = RowsByColumn(tuple((name, int(mask.sum())) for name, mask in gaps.items()))
            mask = np.any(list(gaps.values()), axis=0)
            self.drop(mask, Note("missing values: ", where))
            if self.after_gap is not None:
                self.drop(self.after_gap(mask), self.gap_reason)
