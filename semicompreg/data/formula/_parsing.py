"""Splitting a formula, and evaluating its response."""

import ast
import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import (
    Message,
)
from semicompreg.data.formula._expression import (
    STRINGS_AND_BACKTICKS,
    Expression,
    parse_python,
    split_outside,
    top_level,
)
from semicompreg.data.formula._variables import (
    explain_failure,
    gather,
    missing_by_column,
    scope_of,
    tidy_all,
)
from semicompreg.data.frames._status import state_label
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names, even_spaces
from semicompreg.data.responses._response import Response

#: What may be a space that Python does not accept, as in text copied from a page.
_UNUSUAL = re.compile(r"[^\w\x00-\x7f]")
_PROVIDED = {"np": np, "pd": pd, "I": lambda x: x, "log": np.log, "exp": np.exp}
_TAKEN_BY = {
    "Spell": "the multi-state model",
    "Surv": "the multi-state model",
    "Panel": "the multi-state model",
    "Recurrent": "the models of recurrent events, mean_events() or win_ratio()",
}


def split_formula(formula: object, response: type[Response]) -> tuple[str, str]:
    """The left-hand side and the right-hand side."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text; got {type(formula).__name__}.")
    pieces = STRINGS_AND_BACKTICKS.split(formula)
    # Every other piece is outside quotes.
    pieces[::2] = [_UNUSUAL.sub(lambda match: even_spaces(match[0]), code) for code in pieces[::2]]
    sides = split_outside("".join(pieces), "~")
    if len(sides) != 2 or not sides[0]:
        raise DataError(
            f"A formula has the form '{response._usage} ~ covariates', with one ~ and balanced "
            f"brackets; got {formula!r}."
        )
    return sides[0], sides[1]


def split_parts(right: str, names: list[str]) -> list[str]:
    """A right-hand side for each of the names."""
    parts = [part.replace("\n", " ") for part in split_outside(right, "|")]
    if len(parts) not in (1, len(names)) or not all(parts):
        raise DataError(
            f"Give one right-hand side for all transitions, or {len(names)} separated by | for "
            f"{', '.join(names)}, with 1 for no covariates; got {right!r}."
        )
    power = re.search(r"[\w.]*\w *(\^|\*\*) *\d+", top_level(right))
    if power:
        written = right[power.start() : power.end()]
        raise DataError(
            f"In a formula, {written} is not a power. Write I({written.replace('^', '**')})."
        )
    return parts * len(names) if len(parts) == 1 else parts


def evaluate_response(
    left: str, kinds: tuple[type[Response], ...], table: Table, namespace: Mapping[str, object]
) -> Response:
    """Evaluate each argument of the response on its own, so that an error can name it."""
    call = parse_python(left)
    name = ast.unparse(call.func).rpartition(".")[2] if isinstance(call, ast.Call) else None
    kind = next((kind for kind in kinds if kind.__name__ == name), None)
    if kind is None or not isinstance(call, ast.Call) or call.keywords:
        hint = f" {name} goes to {_TAKEN_BY[name]}." if kind is None and name in _TAKEN_BY else ""
        raise DataError(
            f"The left-hand side must be {' or '.join(kind._usage for kind in kinds)}, with its "
            f"arguments in that order and not named; got {left!r}.{hint}"
        )
    notes: list[Message] = []
    arguments = [Expression.parse(ast.unparse(node), table.columns) for node in call.args]
    values = [_evaluate(argument, table, namespace, notes) for argument in arguments]
    response = kind._from_columns(values, [argument.text for argument in arguments], notes)
    status = arguments[-1]
    if table.positions is not None and status.is_name and status.text in table.columns:
        labels = table.outside_subset(status.text).dropna().unique()
        response._outside_subset = [state_label(label) for label in labels]
    return response


def _evaluate(
    expression: Expression, table: Table, namespace: Mapping[str, object], notes: list[Message]
) -> pd.Series:
    """One argument of a response, which is missing wherever a column that it needs is."""
    columns, context = gather([expression], table, namespace, _PROVIDED)
    if expression.is_name and columns:
        return columns[expression.text]
    columns = tidy_all(columns, expression.uses, notes)
    scope = {**_PROVIDED, **scope_of(expression, context.objects(), columns)}
    try:
        with np.errstate(all="ignore"):
            value = eval(expression.code, scope)
    except Exception as error:
        raise explain_failure(expression, error, table.columns) from error
    if np.ndim(value) == 0:
        return pd.Series(value, index=table.index)
    result = table.option(value, expression.text)
    unknown = np.any(list(missing_by_column(columns, expression.uses).values()), axis=0)
    return (result.mask(unknown) if unknown.any() else result).rename(None)


def refuse_entangled_response(
    formula: str, frame: pd.DataFrame, namespace: Mapping[str, object]
) -> pd.DataFrame:
    """Refuse an argument such as ``t - t.min()``, which has another meaning in each partition.

    Return the rows that were tried, to be tried again beside those of other partitions.
    """
    left = split_outside(formula, "~")[0]
    call = parse_python(left)
    nodes = call.args if isinstance(call, ast.Call) else []
    tried = set()
    for node in nodes:
        argument = Expression.parse(ast.unparse(node), Names(frame.columns))
        if argument.is_name:
            continue
        together = _evaluate(argument, Table(frame, partial=True), namespace, [])
        evenly_spaced = np.linspace(0, len(frame) - 1, 6).astype(int)
        first_gaps = frame.isna().to_numpy().argmax(axis=0)
        first_change = np.argmax(pd.factorize(together)[0] > 0)
        rows = {*evenly_spaced, *first_gaps, first_change}
        tried |= rows
        for row in rows:
            alone = _evaluate(argument, Table(frame.iloc[[row]], partial=True), namespace, [])
            if not _same(alone.iloc[0], together.iloc[row]):
                raise DataError(
                    f"{argument.text} does not go with a Dask frame, because its value in one row "
                    "depends on the other rows. Store it as a column first."
                )
    return frame.iloc[sorted(tried)]


def _same(first: object, second: object) -> bool:
    if pd.isna(first) or pd.isna(second):
        return pd.isna(first) and pd.isna(second)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second)
    return first == second
