"""The two ways to give a model its data: a formula with a frame, or arrays."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, check_choice
from semicompreg._util._types import Frame, Saved
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.formula._covariates import Covariates, frame_of, right_side_of
from semicompreg.data.formula._engines import ENGINES
from semicompreg.data.formula._parsing import evaluate_response, split_formula, split_parts
from semicompreg.data.frames._lazy import is_dask
from semicompreg.data.frames._rows import align
from semicompreg.data.frames._table import Table, is_frame
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.responses._response import Response

#: Where a formula finds names: so many frames above the caller's, or in a dict.
Environment = int | Mapping[str, object] | None


class Formula(NamedTuple):
    """What ``from_formula`` hands to the constructor in place of the response."""

    text: str
    table: Table
    namespace: Mapping[str, object]
    #: For one partition of many: what reads each right-hand side.
    reader: Callable[..., Covariates] | None = None


class Partitioned(NamedTuple):
    """What ``from_formula`` hands to the constructor for a Dask frame."""

    text: str
    frame: Frame
    namespace: Mapping[str, object]


def with_formula(arguments: Mapping[str, Any]) -> Saved:
    """The arguments of a ``from_formula``, as those of its constructor."""
    options = {name: value for name, value in arguments.items() if name != "cls"}
    text, data, subset = (options.pop(name) for name in ("formula", "data", "subset"))
    namespace = caller_namespace(options.pop("eval_env"))
    if not is_dask(data):
        table = Table(data, subset, [text, *texts_of(options)])
        return {"endog": Formula(text, table, namespace), **options}
    if subset is not None:
        raise TypeError(
            "subset= does not go with a Dask frame. Filter it, as in data[data.age > 65]."
        )
    return {"endog": Partitioned(text, data, namespace), **options}


def texts_of(options: Mapping[str, Any]) -> list[object]:
    """All of a model's options that may name columns of the data."""
    table = options.get("expected")
    return [*options.values(), *(table.columns if isinstance(table, LifeTable) else [])]


class Source(NamedTuple):
    """How the data were given. ``formula`` is None for arrays."""

    formula: str | None
    engine: str
    response: str


class Inputs(NamedTuple):
    response: Any
    covariates: list[Covariates]
    table: Table
    additive: list[Covariates]
    source: Source


def read_inputs(
    endog: Response | Formula | Partitioned,
    exog: Frame,
    kinds: tuple[type[Response], ...],
    naming: list[str] | Callable[[Any], list[str]],
    engine: str,
    additive: Frame = None,
    reader: Callable[..., Any] = Covariates,
) -> Inputs:
    """The response, and the covariates of each transition.

    ``naming`` has the names of the transitions, or finds them from the response.
    """
    check_choice("engine", engine, ENGINES)
    if isinstance(endog, Partitioned):
        raise TypeError(
            "This model does not take a Dask frame, as the illness-death and multi-state models "
            "do. Call its compute() first."
        )
    if isinstance(endog, Formula):
        table, namespace = endog.table, endog.namespace
        reader = endog.reader or reader

        def read(right: object) -> list[Covariates]:
            if not isinstance(right, str):
                raise TypeError("With a formula, additive must be a right-hand side such as 'sex'.")
            sides = split_parts(right.strip().removeprefix("~"), names)
            made = {side: reader(side, table, engine, namespace) for side in dict.fromkeys(sides)}
            return [made[side] for side in sides]

        left, right = split_formula(endog.text, kinds[0])
        response = evaluate_response(left, kinds, table, namespace)
        names = naming(response) if callable(naming) else naming
        sides = read(right)
        added = [] if additive is None else read(additive)
        return Inputs(response, sides, table, added, Source(endog.text, engine, response._text))
    if not isinstance(endog, kinds):
        usage = " or ".join(kind._usage for kind in kinds)
        raise TypeError(f"endog must be {usage}; got {type(endog).__name__}.")
    if isinstance(additive, str):
        raise TypeError("Without a formula, additive must be covariates in the form of exog.")
    names = naming(endog) if callable(naming) else naming
    parts = _by_transition(exog, names)
    labelled = [part for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    if labelled and not endog._labelled and len(labelled[0]) == len(endog):
        endog = endog._relabelled(labelled[0].index)
    index = endog._index
    extra = [] if additive is None else _by_transition(additive, names)
    added = _from_arrays(extra, index, reader, letter="z")
    sides = _from_arrays(parts, index, reader, letter="x")
    table = Table.without_columns(index, labelled=endog._labelled or bool(labelled))
    return Inputs(endog, sides, table, added, Source(None, engine, endog._text))


def _by_transition(exog: Frame, names: list[str]) -> list[Frame]:
    if isinstance(exog, Mapping):
        for name in exog:
            check_choice("A key of exog", name, names)
        return [exog.get(name) for name in names]
    listed = isinstance(exog, list | tuple) and len(exog) == len(names)
    if listed and any(part is None or is_frame(part) or np.ndim(part) == 2 for part in exog):
        return list(exog)
    return [exog] * len(names)


def _from_arrays(
    parts: list[Frame], index: pd.Index, reader: Callable[..., Any], letter: str
) -> list[Covariates]:
    made = {}
    for part in parts:
        if id(part) in made:
            continue
        frame = pd.DataFrame(index=index) if part is None else frame_of(part, letter)
        if isinstance(part, pd.Series | pd.DataFrame):
            frame = align(frame, index, "exog")
        elif len(frame) != len(index):
            raise DataError(
                f"exog has {len(frame):,} rows, but the response has {len(index):,}. To give each "
                "transition its own covariates, use a dict such as {'h1': X1, 'h3': X3}."
            )
        # Columns are used as they are, so the engine makes no difference but to their names.
        made[id(part)] = reader(right_side_of(frame), Table(frame.set_axis(index)), "formulaic", {})
        made[id(part)].source = len(made)
    return [made[id(part)] for part in parts]
