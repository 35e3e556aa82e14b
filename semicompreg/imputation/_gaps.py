"""Finding the values to impute, and filling them crudely so that the model can be built."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Frame, Mask, Saved
from semicompreg.data.formula._parsing import split_outside
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._lazy import mentioned
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table, in_pandas
from semicompreg.data.samples._sample import Sample

_COLUMN_OPTIONS = "id", "groups", "weights", "freq_weights", "lost", "entered"


class Filled(NamedTuple):
    frame: pd.DataFrame
    #: For each column that had gaps, the rows of the frame where they were.
    gaps: Mapping[Hashable, Mask]
    #: For each column that differs between a subject's rows, the rows whose gaps are still there.
    unfilled: Mapping[Hashable, Mask]


def fill_gaps(
    formula: str,
    data: Frame,
    auxiliary: Sequence[str],
    options: Saved,
    more: Iterable[object],
    rng: np.random.Generator,
) -> Filled:
    """Each gap takes the value of a subject drawn at random.

    A column that the response or an option needs is left as it is, so its gaps cost their rows.
    ``more`` may name further such columns.
    """
    frame = in_pandas(data, [formula, *auxiliary, *options.values(), *more])
    frame = frame.copy(deep=False) if frame.index.is_unique else frame.reset_index(drop=True)
    table = Table(frame, options.get("subset"))
    whole = Table(frame)
    rows = np.arange(len(frame)) if table.positions is None else table.positions
    response, *right_sides = split_outside(formula, "~")
    needed = mentioned(table.columns.given, [response, *more, *map(options.get, _COLUMN_OPTIONS)])
    wanted = mentioned(table.columns.given, [*right_sides, options.get("additive")])
    ids = options.get("id")
    subject = np.arange(len(rows))
    if ids is not None:
        # A missing id has the code -1, which must not index from the end.
        subject = pd.factorize(table.option(ids, "id"))[0] + 1
    auxiliary_names = [table.columns.as_given(name) for name in auxiliary]
    gaps, unfilled = {}, {}
    for name in dict.fromkeys([*wanted, *auxiliary_names]):
        column = tidy(table[name], str(name), "either", [])
        missing = column.isna().to_numpy()
        if name in needed or not missing.any():
            continue
        if column.nunique() < 2:
            raise DataError(f"{name} has fewer than two different values, so it cannot be imputed.")
        values_by_subject = pd.Series(pd.factorize(column)[0]).groupby(subject).nunique()
        if values_by_subject.max() > 1:
            unfilled[name] = np.isin(np.arange(len(frame)), rows[missing])
            continue
        donors = rng.choice(rows[~missing], subject.max() + 1)
        source = np.arange(len(frame))
        source[rows[missing]] = donors[subject[missing]]
        frame[name] = whole[name].array.take(source)
        gaps[name] = source != np.arange(len(frame))
    return Filled(frame, gaps, unfilled)


def refuse_needed_gaps(filled: Filled, sample: Sample) -> None:
    """Raise an error if the model left out a row with a gap that could not be filled."""
    left_out = np.ones(len(filled.frame), dtype=bool)
    left_out[sample.table.in_frame(sample.rows)] = False
    for name, gaps in filled.unfilled.items():
        refuse_rows(
            gaps & left_out,
            filled.frame.index,
            f"{name} is not the same in all of a subject's rows, and has gaps",
            "Only a covariate that is fixed for each subject can be imputed. Where some of a "
            "subject's rows have it, copy it to the others.",
        )
