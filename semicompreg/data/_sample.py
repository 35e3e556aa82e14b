"""Settling which rows are used, and recording all that was left out or changed."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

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
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data._columns import read_numbers, tidy
from semicompreg.data._covariates import Covariates, Part
from semicompreg.data._design import Design
from semicompreg.data._histories import Histories
from semicompreg.data._response import Response
from semicompreg.data._rows import as_series, counted, describe_rows, refuse_rows
from semicompreg.data._table import Table
from semicompreg.data._ties import check_tie_shift, separate_ties


@dataclass(frozen=True)
class Sample:
    """The rows that a model uses."""

    histories: Histories
    #: One for each transition. Transitions with the same right-hand side share one.
    parts: list[Part]
    weights: Floats | None
    freq_weights: Floats | None
    table: Table
    #: The positions of these rows in ``table``.
    rows: Ints
    notes: list[str] = field(default_factory=list)

    @property
    def index(self) -> pd.Index:
        return self.table.index[self.rows]

    @property
    def counts(self) -> Floats:
        """The number of subjects that each row stands for."""
        return np.ones(len(self.rows)) if self.freq_weights is None else self.freq_weights

    @property
    def total_weights(self) -> Floats:
        return self.counts if self.weights is None else self.counts * self.weights

    def group_codes(self, groups: Any, name: str) -> Ints:
        """Labels for the original rows, the subset or the rows used, as 0, 1, ... on the last."""
        only_used = not isinstance(groups, str) and (
            len(as_series(groups, name)) == len(self.rows) != len(self.table.index)
        )
        if only_used:
            column = Table.without_columns(self.index).option(groups, name)
        else:
            column = self.table.option(groups, name).iloc[self.rows]
        codes, _ = pd.factorize(tidy(column, name, "text", []))
        cure = "Fill them in, or drop these rows before building the model."
        refuse_rows(codes < 0, self.index, f"{name} is missing", cure, IncompleteDataError)
        return codes

    def state(self) -> dict[str, Any]:
        distinct = list({id(part): part for part in self.parts}.values())
        return {
            "histories": self.histories.state(),
            "parts": [{"frame": part.frame, "matrix": part.matrix} for part in distinct],
            "part_of": [[id(d) for d in distinct].index(id(part)) for part in self.parts],
            "weights": self.weights,
            "freq_weights": self.freq_weights,
            "index": self.table.full_index,
            "subset": self.table.positions,
            "rows": self.rows,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], designs: list[Design]) -> Self:
        parts = {
            j: Part(design, **state["parts"][j])
            for j, design in zip(state["part_of"], designs, strict=True)
        }
        return cls(
            Histories(**state["histories"]),
            [parts[j] for j in state["part_of"]],
            state["weights"],
            state["freq_weights"],
            Table.without_columns(state["index"], state["subset"]),
            state["rows"],
        )


@blockwise()
def prepare_sample(
    response: Response,
    covariates: list[Covariates],
    table: Table,
    *,
    weights: Any,
    freq_weights: Any,
    missing: str,
    tie_shift: float | None,
) -> Sample:
    check_choice("missing", missing, ["drop", "raise"])
    check_tie_shift(tie_shift)
    distinct = list({id(part): part for part in covariates}.values())
    notes = list(response._notes)
    sampling = _read_weights(weights, "weights", table, notes)
    counts = _read_weights(freq_weights, "freq_weights", table, notes)
    given = {"weights": sampling, "freq_weights": counts}
    weighted = {name: values for name, values in given.items() if values is not None}

    rows = _Selection(table.index, refuse_missing=missing == "raise")
    gaps = dict(response._missing)
    for part in distinct:
        gaps.update({name: gaps.get(name, False) | mask for name, mask in part.missing.items()})
    rows.drop_missing({**gaps, **{name: np.isnan(v) for name, v in weighted.items()}})
    for values in weighted.values():
        rows.drop(values == 0, "a weight of 0")
    rows.drop(response._histories.uninformative, "no time at risk and no event")
    _evaluate(distinct, rows)
    parts = {id(part): part.finish() for part in distinct}

    keep = rows.keep
    sample = Sample(
        response._histories.take(keep),
        [parts[id(part)] for part in covariates],
        None if sampling is None else sampling[keep],
        None if counts is None else counts[keep],
        table,
        np.flatnonzero(keep),
    )
    histories, moved = separate_ties(sample.histories, sample.index, tie_shift, response._noise)
    if table.positions is not None:
        notes.append(f"subset chose {len(table.index):,} of {len(table.full_index):,} rows.")
    notes += [note for part in distinct for note in part.notes] + rows.notes
    if moved:
        notes.append(moved)
        warn(moved, TieWarning)
    if histories.prevalent.any():
        notes.append(
            f"Illness came before entry in {describe_rows(histories.prevalent, sample.index)}. "
            "These prevalent cases are kept, conditional on their history up to entry."
        )
        warn(notes[-1], DataWarning)
    return replace(sample, histories=histories, notes=list(dict.fromkeys(notes)))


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

    def __init__(self, index: pd.Index, refuse_missing: bool) -> None:
        if not len(index):
            raise DataError("The data have no rows, or subset chose none.")
        self.keep = np.ones(len(index), dtype=bool)
        self.notes: list[str] = []
        self._index = index
        self._refuse_missing = refuse_missing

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
            self.drop(np.any(list(gaps.values()), axis=0), f"missing values: {where}")
