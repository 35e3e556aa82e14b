"""Who a prediction is for: the user's rows, or the subjects of the fit."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import NoRowsError
from semicompreg._util._types import Column, Floats, Frame, Rows
from semicompreg.data.formula._new_data import as_table, changed
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._columns import read_numbers
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table, is_frame
from semicompreg.data.frames._text import Names
from semicompreg.data.samples._roles import refuse_fitted_rows
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._equation import Equation

#: Columns to set for everyone.
Changes = Mapping[str, object]
#: From rows, whether to read them as a formula does, and changes, to each design and the labels.
Coder = Callable[[Frame, bool, Changes], tuple[list[Floats], pd.Index]]


class Population(NamedTuple):
    matrices: list[Floats]
    index: pd.Index
    #: The user's rows; or else the fit's sample, and the rows chosen from it.
    exog: Frame = None
    sample: Sample | None = None
    rows: Rows = slice(None)
    #: In a resample of the fit's subjects, what the weight of each of its units is multiplied by.
    resampled: Floats | None = None

    def has_column(self, name: str) -> bool:
        if self.sample is not None:
            in_designs = any(name in part.frame for part in self.sample.parts)
            return name in self.sample.table.columns or in_designs
        if isinstance(self.exog, Mapping | pd.Series):
            return name in self.exog
        return is_frame(self.exog) and name in Table(self.exog).columns

    def column(self, given: Column, name: str) -> pd.Series:
        """A value for each of its rows, by the name of a column or as an array."""
        if self.sample is not None:
            return self.sample.column(given, name).iloc[self.rows]
        by_name = isinstance(self.exog, Mapping | pd.Series)
        if by_name and isinstance(given, str) and given in self.exog:
            values = self.exog[given]
            given = values if np.ndim(values) else [values] * len(self.index)
        if is_frame(self.exog) or isinstance(given, str):
            return Table(self.exog).option(given, name)
        return Table.without_columns(self.index, None, False).option(given, name)

    def weights(self, given: Column | None) -> Floats | None:
        """The rows' weights in a mean: those ``given``, or else any that the fit has."""
        weights = self._weights(given)
        if self.sample is None or self.resampled is None:
            return weights
        return weights * self.resampled[self.sample.unit_of_row[self.rows]]

    def _weights(self, given: Column | None) -> Floats | None:
        if given is None:
            return None if self.sample is None else self.sample.total_weights[self.rows]
        column = self.column(given, "agg_weights")
        values = read_numbers(column, "agg_weights", [])
        wrong = ~((values >= 0) & (values < np.inf))
        refuse_rows(
            wrong, column.index, "agg_weights is missing, negative or infinite", "Correct it."
        )
        if not values.any():
            raise NoRowsError("agg_weights is 0 in every row.")
        return values


def choose_population(
    spec: Specification[Equation], exog: Frame, changes: Changes, code: Coder, all_alike: bool
) -> Population:
    """The user's rows, or else the fit's subjects.

    If the subjects are ``all_alike``, one row without covariates stands for them.
    """
    if exog is None and all_alike:
        exog = {}
    if exog is not None:
        matrices, index = code(exog, spec.source.formula is not None, changes)
        return Population(matrices, index, exog=exog)
    if (sample := spec.sample) is None:
        raise ValueError(f"{spec.without_rows()} Give the rows to predict for, as exog=.")
    rows = sample.first_rows
    records = sample.design_rows(rows)
    refuse_fitted_rows(spec.roles, changes)
    if changes or any(transition.design.onsets for transition in spec.transitions):
        matrices = code(_fitted_frames(spec), True, changes)[0]
    else:
        spec.refuse_lacking("Give exog= rows that have them.", rows)
        # Transitions that share a design share one matrix.
        pairs = list(zip(sample.parts, records, strict=True))
        taken = {
            (id(part), id(design_rows)): part.matrix[design_rows] for part, design_rows in pairs
        }
        matrices = [taken[id(part), id(design_rows)] for part, design_rows in pairs]
    return Population(matrices, sample.index[rows], sample=sample, rows=rows)


def _fitted_frames(spec: Specification[Equation]) -> dict[str, pd.DataFrame]:
    """Each transition's variables, at the first row of each of the fit's subjects."""
    sample = spec.rows
    records = sample.design_rows(sample.first_rows)[0]
    pairs = zip(spec.routes, sample.recorded, strict=True)
    return {name: frame.iloc[records] for name, frame in pairs}


def as_exog(spec: Specification[Equation], frames: list[pd.DataFrame]) -> Frame:
    """Each transition's variables for the same rows, as a user would give them."""
    if spec.source.formula is None and any(t.design.variables for t in spec.transitions):
        return dict(zip(spec.routes, frames, strict=True))
    columns = {name: column.array for frame in frames for name, column in frame.items()}
    return pd.DataFrame(columns, frames[0].index)


def onset_frames(
    spec: Specification[Equation], exog: Frame, changes: Changes
) -> list[pd.DataFrame | None]:
    """The variables of the same rows, for each transition that has ``onset()``."""

    def frame_of(equation: Equation) -> pd.DataFrame:
        given = _fitted_frames(spec)[equation.name] if exog is None else exog
        if isinstance(exog, Mapping) and equation.name in exog.keys() - equation.design.variables:
            given = exog[equation.name]
        table = as_table(given, equation.design, True)
        names = Names(equation.design.variables)
        if ONSET in table.columns or ONSET in changes:
            raise ValueError("onset() is no column to set. Give onset= with the state.")
        variables = changed(
            table, equation.design, {names.as_given(k): v for k, v in changes.items()}
        )
        return pd.DataFrame({name: variables[name].array for name in variables.columns})

    return [frame_of(t) if t.design.onsets else None for t in spec.transitions]


def one_row(spec: Specification[Equation], exog: Frame, code: Coder) -> list[Floats]:
    """The designs of one person; by default with every covariate at 0."""
    if exog is None:
        return [np.zeros((1, t.design.width)) for t in spec.transitions]
    matrices, index = code(exog, spec.source.formula is not None, {})
    if len(index) != 1:
        raise ValueError(f"exog must be one row; got {len(index)}.")
    return matrices
