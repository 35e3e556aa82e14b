"""The designs of rows to predict for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, suggest
from semicompreg._util._types import ArrayLike, Floats, Frame
from semicompreg.data.formula._covariates import frame_of
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._table import Table, is_frame
from semicompreg.data.frames._text import Names, clean_label


def as_table(exog: Frame, design: AnyDesign, formula: bool) -> Table:
    """New rows from a frame, a dict of columns or of single values, a Series, or an array."""
    names = [name for name in design.variables if name != ONSET]
    if isinstance(exog, Mapping):
        _refuse_paths(exog, names)
    if _is_one_named_row(exog, names):
        exog = pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    elif isinstance(exog, Mapping) and not any(np.ndim(value) for value in exog.values()):
        exog = pd.DataFrame(dict(exog), index=[0])
    elif is_frame(exog):
        if not formula:
            exog = frame_of(_with_text_names(exog))
    elif not isinstance(exog, Mapping):
        if formula and not isinstance(exog, pd.Series):
            raise DataError(f"exog must be a data frame or a dict, with the columns {names}.")
        exog = _frame_of_array(exog, names)
    table = Table(exog)
    if not len(table.index):
        raise DataError("exog has no rows.")
    return table


def _refuse_paths(exog: Mapping[Any, Any], names: list[str]) -> None:
    """Refuse a covariate that is given as a dict, as if from times to its values."""
    for name, value in exog.items():
        if isinstance(value, Mapping) and name in names and len(value) > 1:
            raise DataError(
                f"{name} is a dict in exog. For a covariate that changes, give path="
                f"{{{name!r}: ...}}. For several rows, give a list."
            )


def _is_one_named_row(exog: Frame, names: list[str]) -> bool:
    """Whether it is a Series that is labelled by covariates, and is not itself one of them."""
    if not isinstance(exog, pd.Series):
        return False
    return exog.index.inferred_type in ("string", "bytes") and exog.name not in Names(names)


def _with_text_names(frame: Frame) -> Frame:
    """The frame with any column names that are bytes decoded."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    return frame.rename(columns=lambda name: clean_label(name) if isinstance(name, bytes) else name)


def _frame_of_array(exog: Any, names: list[str]) -> pd.DataFrame:
    """The array with these columns. A vector is one row, unless there is just one covariate."""
    if np.ndim(exog) < 2 and len(names) != 1:
        exog = np.atleast_2d(exog)
    elif np.ndim(exog) == 0:
        exog = [exog]
    frame = frame_of(exog)
    if not names:
        return frame
    if frame.shape[1] != len(names):
        raise DataError(f"exog must have {len(names)} columns, for {names}.")
    return frame.set_axis(names, axis=1)


def code_rows(
    exog: Frame, designs: Mapping[str, AnyDesign], formula: bool, changes: Mapping[str, Any]
) -> tuple[list[Floats], pd.Index]:
    """Each design's matrix and the rows' labels, with some columns set as in ``changes``.

    ``exog`` serves all the designs, or is a dict with an entry for each.
    """
    used = {name for design in designs.values() for name in design.variables}
    changes = {str(Names(used).as_given(name)): value for name, value in changes.items()}
    for name in changes:
        if name not in used:
            raise DataError(f"The model does not use {name!r}.{suggest(str(name), used)}")
    by_design = isinstance(exog, Mapping) and bool(exog) and exog.keys() <= designs.keys() - used
    unnamed = {design.source for design in designs.values() if "x1" in design.variables}
    if not by_design and len(unnamed) > 1:
        raise DataError("The model has an array for each transition, so exog must be such a dict.")

    tables = {}
    for name, design in designs.items():
        if design.variables or not by_design:
            source = exog.get(name) if by_design else exog
            if source is None:
                raise DataError(f"exog has no entry for {name}.")
            tables[name] = as_table(source, design, formula)
    index = next(iter(tables.values())).index if tables else pd.RangeIndex(1)
    if any(len(table.index) != len(index) for table in tables.values()):
        raise DataError("The entries of exog differ in their number of rows.")

    matrices = []
    coded: dict[str | int, Floats] = {}  # Designs with one key have one matrix.
    for name, design in designs.items():
        key: str | int
        if by_design:
            key = name
        elif formula:
            key = design.right
        else:  # Two arrays may have the same column names and code them differently.
            key = id(design)
        if key not in coded:
            table = tables.get(name) or Table.without_columns(index)
            coded[key] = design.apply(changed(table, design, changes) if changes else table)
        matrices.append(coded[key])
    return matrices, index


def changed(table: Table, design: AnyDesign, changes: Mapping[Any, Any]) -> Table:
    """The design's variables from the table, with some set to the values in ``changes``."""

    def column(name: str) -> ArrayLike:
        if name not in changes:
            return design.column(table, name).array
        value = changes[name]
        return table.option(value, name).array if np.ndim(value) else value

    return Table(pd.DataFrame({name: column(name) for name in design.variables}, table.index))
