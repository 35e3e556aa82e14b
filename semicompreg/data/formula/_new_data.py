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
    """A frame, a dict of columns or of single values, one row as a Series, or an array."""
    names = [name for name in design.variables if name != ONSET]
    for name, value in exog.items() if isinstance(exog, Mapping) else ():
        if isinstance(value, Mapping) and name in names and len(value) > 1:
            raise DataError(
                f"{name} is a dict in exog. For a covariate that changes, give path="
                f"{{{name!r}: ...}}. For several rows, give a list."
            )
    by_name = isinstance(exog, pd.Series) and exog.index.inferred_type in ("string", "bytes")
    if by_name and exog.name not in Names(names):
        exog = pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    elif isinstance(exog, Mapping) and not any(np.ndim(value) for value in exog.values()):
        exog = pd.DataFrame(dict(exog), index=[0])
    elif is_frame(exog):
        if not formula and isinstance(exog, pd.DataFrame):
            exog = exog.rename(columns=lambda c: clean_label(c) if isinstance(c, bytes) else c)
        exog = exog if formula else frame_of(exog)
    elif not isinstance(exog, Mapping):
        if formula and not isinstance(exog, pd.Series):
            raise DataError(f"exog must be a data frame or a dict, with the columns {names}.")
        one_row = np.ndim(exog) < 2 and len(names) != 1
        exog = frame_of(np.atleast_2d(exog) if one_row else exog if np.ndim(exog) else [exog])
        if names and exog.shape[1] != len(names):
            raise DataError(f"exog must have {len(names)} columns, for {names}.")
        exog = exog.set_axis(names, axis=1) if names else exog
    table = Table(exog)
    if not len(table.index):
        raise DataError("exog has no rows.")
    return table


def code_rows(
    exog: Frame, designs: Mapping[str, AnyDesign], formula: bool, changes: Mapping[str, Any]
) -> tuple[list[Floats], pd.Index]:
    """Each design's matrix and the rows' labels, with some columns set as in ``changes``.

    ``exog`` serves all the designs, or is a dict with an entry for each.
    """
    used = {name for design in designs.values() for name in design.variables}
    changes = {str(Names(used).as_given(name)): value for name, value in changes.items()}
    for name in changes.keys() - used:
        raise DataError(f"The model does not use {name!r}.{suggest(str(name), used)}")
    apart = isinstance(exog, Mapping) and bool(exog) and exog.keys() <= designs.keys() - used
    unnamed = {design.source for design in designs.values() if "x1" in design.variables}
    if not apart and len(unnamed) > 1:
        raise DataError("The model has an array for each transition, so exog must be such a dict.")
    tables, made = {}, {}
    for name, design in designs.items():
        if design.variables or not apart:
            source = exog.get(name) if apart else exog
            if source is None:
                raise DataError(f"exog has no entry for {name}.")
            tables[name] = as_table(source, design, formula)
    index = next(iter(tables.values())).index if tables else pd.RangeIndex(1)
    if any(len(table.index) != len(index) for table in tables.values()):
        raise DataError("The entries of exog differ in their number of rows.")
    matrices = []
    for name, design in designs.items():
        # Two arrays may have the same column names and code them differently.
        key = name if apart else design.right if formula else id(design)
        if key not in made:
            table = tables.get(name) or Table.without_columns(index)
            made[key] = design.apply(changed(table, design, changes) if changes else table)
        matrices.append(made[key])
    return matrices, index


def changed(table: Table, design: AnyDesign, changes: Mapping[Any, Any]) -> Table:
    def column(name: str) -> ArrayLike:
        if name not in changes:
            return design.column(table, name).array
        value = changes[name]
        return table.option(value, name).array if np.ndim(value) else value

    return Table(pd.DataFrame({name: column(name) for name in design.variables}, table.index))
