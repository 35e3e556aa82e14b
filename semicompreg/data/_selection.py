"""Settling which rows are used, and recording all that was left out or changed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._exceptions import (
    DataError,
    DataWarning,
    IncompleteDataError,
    TieWarning,
    check_choice,
    warn,
)
from semicompreg._machine import blockwise
from semicompreg._types import Floats, Mask
from semicompreg.data._additive import join
from semicompreg.data._columns import read_numbers, tidy
from semicompreg.data._covariates import Covariates, Part
from semicompreg.data._response import Response
from semicompreg.data._rows import counted, describe_rows, refuse_rows
from semicompreg.data._sample import Sample
from semicompreg.data._table import Table
from semicompreg.data._ties import check_tie_shift, separate_ties
from semicompreg.data._units import Groups


class Chosen(NamedTuple):
    keep: Mask
    parts: list[Part]
    weights: Floats | None
    freq_weights: Floats | None
    notes: list[str]


def select_rows(
    response: Response,
    covariates: Sequence[Any],
    table: Table,
    additive: Sequence[Covariates],
    *,
    labels: tuple[str, pd.Series | None],
    whole: bool,
    weights: Any,
    freq_weights: Any,
    missing: str,
    exclude: Sequence[tuple[Mask, str]] = (),
) -> Chosen:
    """``labels`` are those of groups or subjects. If ``whole``, one with a gap goes altogether.

    ``exclude`` has further rows to leave out, each with its reason.
    """
    check_choice("missing", missing, ["drop", "raise", "none"])
    distinct = list({id(part): part for part in (*covariates, *additive)}.values())
    notes = list(response._notes)
    given = {"weights": weights, "freq_weights": freq_weights}
    read = {name: _read_weights(option, name, table, notes) for name, option in given.items()}
    weighted = {name: values for name, values in read.items() if values is not None}

    name, column = labels
    gaps = dict(response._missing) | ({} if column is None else {name: column.isna().to_numpy()})
    together = pd.factorize(column)[0] if whole and column is not None else None
    rows = _Selection(table.index, missing != "drop", together)
    for part in distinct:
        gaps.update({name: gaps.get(name, False) | mask for name, mask in part.missing.items()})
    rows.drop_missing({**gaps, **{name: np.isnan(v) for name, v in weighted.items()}})
    for values in weighted.values():
        rows.drop(values == 0, "a weight of 0")
    rows.drop(response._histories.uninformative, "no time at risk and no event")
    for mask, reason in exclude:
        rows.drop(mask, reason)
    _evaluate(distinct, rows)
    parts = {id(part): part.finish() for part in distinct}

    chosen = [parts[id(part)] for part in covariates]
    if additive:
        pairs = [(id(one), id(other)) for one, other in zip(covariates, additive, strict=True)]
        joined = {pair: join(parts[pair[0]], parts[pair[1]]) for pair in set(pairs)}
        chosen = [joined[pair] for pair in pairs]
    if table.positions is not None:
        notes.append(f"subset chose {len(table.index):,} of {len(table.full_index):,} rows.")
    notes += [note for part in distinct for note in part.notes] + rows.notes
    sampling, counts = (None if values is None else values[rows.keep] for values in read.values())
    return Chosen(rows.keep, chosen, sampling, counts, list(dict.fromkeys(notes)))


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
    **options: Any,
) -> Sample:
    """``impute`` puts each onset after entry that share of the way through its interval."""
    check_tie_shift(tie_shift)
    if groups is not None:
        groups = tidy(table.option(groups, "groups"), "groups", "text", [])
    keep, parts, weights, counts, notes = select_rows(
        response, covariates, table, additive, labels=("groups", groups), whole=False, **options
    )
    seen = response._histories.take(keep)
    seen = seen if impute is None else seen.imputed(impute, seen.ill & ~seen.prevalent)
    grouping = None if groups is None else Groups.of(groups[keep])
    sample = Sample(seen, parts, weights, counts, table, np.flatnonzero(keep), grouping)
    sample.unit_weights  # noqa: B018 (checks them against the groups)
    histories, moved = separate_ties(
        seen, sample.index, tie_shift, response._noise, ends_are_onsets
    )
    if moved:
        notes.append(moved)
        warn(moved, TieWarning)
    if histories.prevalent.any():
        notes.append(
            f"Illness came before entry in {describe_rows(histories.prevalent, sample.index)}. "
            "These prevalent cases are kept, conditional on their history up to entry."
        )
        warn(notes[-1], DataWarning)
    return replace(sample, histories=histories, notes=notes)


def _evaluate(covariates: list[Covariates], rows: "_Selection") -> None:
    """Evaluate the factors, and again if a transform such as a logarithm leaves gaps."""
    for last in (False, True):
        gaps: dict[str, Mask] = {}
        for part in covariates:
            for name, mask in part.evaluate(rows.keep).items():
                gaps.setdefault(name, np.zeros(len(rows.keep), dtype=bool))[rows.keep] |= mask
        if not any(mask.any() for mask in gaps.values()):
            return
        rows.drop_missing(gaps, refuse=last)


def _read_weights(option: Any, name: str, table: Table, notes: list[str]) -> Floats | None:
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


class _Selection:
    """The rows still kept, and a sentence for each reason that removed some."""

    def __init__(self, index: pd.Index, refuse_missing: bool, together: Any) -> None:
        if not len(index):
            raise DataError("The data have no rows, or subset chose none.")
        self.keep = np.ones(len(index), dtype=bool)
        self.notes: list[str] = []
        self._index = index
        self._refuse_missing, self._together = refuse_missing, together

    def drop(self, mask: Mask, reason: str) -> None:
        mask = mask & self.keep
        if mask.any():
            self.notes.append(f"Left out {describe_rows(mask, self._index)} with {reason}.")
            self.keep = self.keep & ~mask
        if not self.keep.any():
            raise DataError(f"No rows remain. {' '.join(self.notes)}")

    def drop_missing(self, gaps: dict[str, Mask], refuse: bool = False) -> None:
        gaps = {name: mask for name, mask in gaps.items() if mask.any()}
        if refuse or self._refuse_missing:
            cure = "Fill them in" + (
                "." if refuse else ", or use missing='drop' to leave them out."
            )
            for name, mask in gaps.items():
                refuse_rows(mask, self._index, f"{name} is missing", cure, IncompleteDataError)
        if gaps:
            where = ", ".join(f"{name} in {counted(m.sum(), 'row')}" for name, m in gaps.items())
            mask = np.any(list(gaps.values()), axis=0)
            if self._together is not None:
                mask = np.isin(self._together, self._together[mask])
                where += "; a subject's other rows go too"
            self.drop(mask, f"missing values: {where}")
