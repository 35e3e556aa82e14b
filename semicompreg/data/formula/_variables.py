"""Gathering what some expressions need from the data and from the caller."""

import builtins
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import Floats, Mask
from semicompreg.data.formula._context import Context
from semicompreg.data.formula._engines import builtin_name
from semicompreg.data.formula._expression import AS_NUMBER, Expression, Use
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._arrow import is_foreign_column
from semicompreg.data.frames._columns import ReadAs, tidy, to_numpy_dtype
from semicompreg.data.frames._precision import has_long_tails, widened_constant
from semicompreg.data.frames._table import Table, is_frame, no_column
from semicompreg.data.frames._text import clean_label

#: What to write for functions that a user of R may call.
_R_HABITS = {
    "factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "ns": "cr(x, df=3, constraints='center')",
    "pspline": "s(x)",
    "tt": "tv(x)",
    "cluster": "fit(cluster='x'), or for one subject's rows id='x'",
    "frailty": "the options frailty= and groups=",
    "log": "np.log(x)",
    "sqrt": "np.sqrt(x)",
    "exp": "np.exp(x)",
}


def _as_number(value: pd.Series | Floats | float) -> pd.Series | Floats | float:
    """True and false as 1 and 0, and anything else as it is."""
    return value * 1 if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)) else value


def gather(
    expressions: Iterable[Expression],
    table: Table,
    namespace: Mapping[str, object],
    provided: Mapping[str, object],
) -> tuple[dict[str, pd.Series], Context]:
    """The columns that the expressions use, and the caller's other objects.

    A column wins over the caller's variable of that name, which wins over what is ``provided``.
    The engines' own functions are the exception: whichever was imported, the provided one is used.
    """
    columns = {}
    context = Context()

    def keep(name: str) -> None:
        builtin = builtin_name(namespace[name], name)
        if builtin is None or builtin not in provided:
            context.add(name, namespace[name])
        elif builtin != name:
            context.add(name, provided[builtin])

    for expression in expressions:
        constants = set()
        for name in sorted(expression.functions - {"C"}):
            if name in namespace and callable(namespace[name]):
                keep(name)
            elif name not in provided and not hasattr(builtins, name):
                hint = f" Write {_R_HABITS[name]}." if name in _R_HABITS else ""
                raise DataError(f"The formula calls {name}(), which is not defined.{hint}")
        for use in expression.uses:
            name = use.name
            if name == ONSET:
                continue
            if name in table.columns:
                columns[name] = table[name]
            elif not table.partial and _is_column(namespace.get(name), name, table):
                columns[name] = table.option(namespace[name], name)
            elif expression.is_name and not np.isscalar(namespace.get(name)):
                raise no_column(name, table.columns)
            elif name in namespace:
                keep(name)
                constants.add(name)
        # A constant of single precision is widened as the columns will be, unless the user has
        # widened those already. Either way, equal values stay equal.
        used_columns = [columns[name] for name in expression.names & columns.keys()]
        for name in constants:
            value = widened_constant(namespace[name])
            if value is not namespace[name] and not any(map(has_long_tails, used_columns)):
                context.add(name, value)
    return columns, context


def _is_column(value: Any, name: str, table: Table) -> bool:
    """Whether a variable of the caller's has one value for each row. A table is refused."""
    lengths = (len(table.index), len(table.full_index))
    is_matrix = isinstance(value, np.ndarray) and value.ndim > 1 and len(value) in lengths
    if is_frame(value) or is_matrix:
        raise DataError(
            f"The formula uses {name}, a table from outside the data, whose rows cannot be kept in "
            "line with them. Put its columns in the data and use their names."
        )
    listed = isinstance(value, list | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray)
    is_vector = is_foreign_column(value) or (listed and np.ndim(value) == 1)
    return is_vector and len(value) in lengths


def reading_of(name: str, uses: Iterable[Use]) -> ReadAs:
    """One reading for a column that several expressions use."""
    readings = {use.reading for use in uses if use.name == name}
    if "text" in readings:
        return "text"
    return "computed" if "computed" in readings else "either"


def tidy_all(
    columns: Mapping[str, pd.Series], uses: list[Use], notes: list[Message]
) -> dict[str, pd.Series]:
    return {
        name: tidy(column, name, reading_of(name, uses), notes) for name, column in columns.items()
    }


def missing_by_column(columns: Mapping[str, pd.Series], uses: Iterable[Use]) -> dict[str, Mask]:
    """The missing rows of each column whose missing values make a row missing."""
    required = {use.name for use in uses if use.required}
    return {name: column.isna().to_numpy() for name, column in columns.items() if name in required}


def scope_of(
    expression: Expression, objects: Mapping[str, object], columns: Mapping[str, pd.Series]
) -> dict[str, object]:
    """All that the expression's code needs, beside what the engine provides."""
    labels = {name: _clean_labels(objects[name]) for name in expression.compared & objects.keys()}
    bound: dict[str, pd.Series] = {}
    for use in expression.uses:
        if use.name in columns:
            column = bound.get(use.identifier, to_numpy_dtype(columns[use.name]))
            # 64-bit integers overflow in silence, as in income**3.
            overflows = use.multiplied and column.dtype.kind == "i"
            bound[use.identifier] = column.astype(float) if overflows else column
    return {AS_NUMBER: _as_number, **objects, **labels, **bound}


def _clean_labels(value: object) -> object:
    """A label, a collection of labels or a dict's keys, cleaned as a column's labels are."""
    if type(value) is dict:
        return {clean_label(key): mapped for key, mapped in value.items()}
    if isinstance(value, list | tuple | set | frozenset | np.ndarray | pd.Index):
        is_flat = getattr(value, "ndim", 1) == 1
        if is_flat and any(isinstance(label, str | bytes) for label in value):
            return [clean_label(label) for label in value]
        return value
    return clean_label(value) if isinstance(value, Hashable) else value


def explain_failure(
    expression: Expression, error: Exception, known: Iterable[Hashable]
) -> DataError:
    cause = error.__cause__ or error
    if isinstance(cause, NameError) and cause.name:
        names = [use.name for use in expression.uses if use.identifier == cause.name]
        return no_column(names[0] if names else cause.name, known)
    return DataError(f"Cannot evaluate {expression.text}: {type(cause).__name__}: {cause}")
