"""The terms that are not plain covariates: ``strata()``, ``offset()``, ``tv()`` and ``onset()``."""

import ast
import re
import reprlib
from collections.abc import Collection, Mapping
from numbers import Integral
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Saved
from semicompreg.data.formula._expression import split_outside, top_level

SPECIALS = ("strata", "offset", "tv", "onset")
#: The column that stands for ``onset()``.
ONSET = "onset()"
_MAX_TIME_TERMS = 50


def specials_in(right: str, namespace: Mapping[str, object]) -> tuple[str, ...]:
    """The special terms that a right-hand side calls, less any that the user has a function for."""
    called = (name for name in SPECIALS if re.search(rf"\b{name}\s*\(", right))
    return tuple(name for name in called if not callable(namespace.get(name)))


def as_strata(*columns: pd.Series) -> pd.Series:
    """One label for each combination, and none where any is missing."""
    if len(columns) == 1:
        return columns[0]
    frame = pd.DataFrame({j: np.asarray(column, dtype=object) for j, column in enumerate(columns)})
    labels = frame[0].map(str).str.cat([frame[j].map(str) for j in frame.columns[1:]], sep=", ")
    labels = labels.mask(frame.isna().any(axis=1))
    if labels.nunique() < len(frame.dropna().drop_duplicates()):
        raise ValueError("two combinations would have one label. Remove the commas from the values")
    return labels


def as_offset(values: pd.Series) -> Floats:
    try:
        return np.asarray(values, dtype=float).reshape(len(values))
    except (TypeError, ValueError):
        raise ValueError("offset() takes one column of numbers") from None


def misplaced_tv(*_: object, **__: object) -> None:
    raise ValueError("tv() must be a term of its own, as in 'age + tv(sex)' or 'tv(age:sex)'")


def misplaced_onset(*_: object) -> None:
    raise ValueError(
        "onset() takes no argument, and needs a model whose frailty and covariates multiply hazards"
    )


def unwrap_tv(right: str) -> tuple[str, list[tuple[str, str]]]:
    """The right-hand side with each ``tv(x, ...)`` as plain ``x``; and each x with its options."""
    plain = ""
    timed = []
    copied_to = 0
    # At the top level the brackets of a call, with all that is inside them, show as hash signs.
    for call in re.finditer(r"(?:^|(?<=\+))\s*tv\s*(#+)(?=\s*(?:$|[+-]))", top_level(right)):
        arguments = right[call.start(1) + 1 : call.end(1) - 1]
        term, *options = split_outside(arguments, ",")
        plain += f"{right[copied_to : call.start()]} {term}"
        copied_to = call.end()
        timed.append((term, ", ".join(options)))
    return plain + right[copied_to:], timed


def read_timing(term: str, options: str, namespace: Mapping[str, object]) -> Saved:
    """The options of ``tv()``: a tuple of ``cuts`` or ``knots``, a number of knots, or none."""
    usage = f"Write tv({term}), tv({term}, cuts=[1, 3]) or tv({term}, knots=2)."
    try:
        call = ast.parse(f"_options({options})", mode="eval")
        given = eval(compile(call, "tv", "eval"), {"np": np, **namespace, "_options": dict})
        timing: Saved = {}
        for option, value in given.items():
            is_count = option == "knots" and isinstance(value, Integral)
            timing[option] = int(value) if is_count else _first_times(value)
    except Exception as error:
        raise DataError(f"Cannot read the options of tv({term}): {error}. {usage}") from None
    if len(timing) > 1 or timing.keys() - {"cuts", "knots"}:
        raise DataError(f"tv() takes a list of cuts, or knots, or neither. {usage}")
    for option, value in timing.items():
        if not _is_valid_timing(value):
            raise DataError(
                f"The {option} of tv({term}) must be from 1 to {_MAX_TIME_TERMS} increasing times "
                f"above 0; got {reprlib.repr(given[option])}."
            )
    return timing


def _is_valid_timing(value: tuple[float, ...] | int) -> bool:
    """Whether these times, or this number of them, are within the limit, and increase from 0."""
    if isinstance(value, int):
        return 0 < value <= _MAX_TIME_TERMS
    steps = np.diff(value, prepend=0)
    return 0 < len(steps) <= _MAX_TIME_TERMS and bool(np.all((steps > 0) & np.isfinite(steps)))


def _first_times(given: Any) -> tuple[float, ...]:
    """The times as floats. Of too many, only enough are read to show that."""
    few = given[: _MAX_TIME_TERMS + 1] if length_hint(given) > _MAX_TIME_TERMS else given
    return tuple(np.atleast_1d(np.asarray(few, float)).tolist())


def time_names(timing: Saved) -> list[str]:
    """The names of the functions of time that a term in ``tv()`` is multiplied by."""
    if "cuts" in timing:
        return [f"[t > {cut:.10g}]" for cut in timing["cuts"]]
    if "knots" in timing:
        knots = timing["knots"]
        count = knots if np.ndim(knots) == 0 else len(knots)
        return [f"spline(t)[{j}]" for j in range(count + 1)]
    return ["log(t)"]


def refuse_specials(specials: Collection[str], where: str) -> None:
    if specials:
        name = next(iter(specials))
        raise DataError(
            f"{name}() does not go with {where}. It is for the covariates that multiply a hazard "
            "in continuous time, in a transition that has no others."
        )
