"""The options in discrete time. Most take one value, or one for each part."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.models.longitudinal.likelihood._links import LINKS
from semicompreg.models.longitudinal.likelihood._submodel import ROUTES
from semicompreg.models.longitudinal.likelihood._trends import PSpline

Partition = Sequence[float] | Floats
TrendForm = Literal["unstructured", "constant", "smooth"] | PSpline
Trends = TrendForm | Sequence[TrendForm] | Mapping[str, TrendForm]
PenaltyOption = float | Literal["aic"] | Sequence[float] | Mapping[str, float]
Rule = Literal["weighted", "nearest", "conservative", "anticonservative"]
Rules = Rule | Mapping[str, Rule]
LinkName = Literal["logit", "cloglog", "probit", "log"]
Links = LinkName | Sequence[LinkName] | Mapping[str, LinkName]

RULES = get_args(Rule)


def for_each(option: str, value: Any, default: object, names: Sequence[str] = (*ROUTES,)) -> list:
    """An option's value for each of ``names``, from one value, a sequence or a dict."""
    if isinstance(value, Mapping):
        for key in value:
            check_choice(f"A key of {option}", key, names)
        return [value.get(name, default) for name in names]
    if isinstance(value, pd.Series) and set(value.index) == set(names):
        return [value[name] for name in names]
    values = list(value) if np.ndim(value) else [value] * len(names)
    if len(values) != len(names):
        raise ValueError(f"{option} must be one value, or one each for {', '.join(names)}.")
    return values


def read_links(link: Links) -> list[str]:
    links = for_each("link", link, "logit", ["p1", "p2"])
    for name in links:
        check_choice("link", name, LINKS)
    return links


def read_rules(rule: Rules) -> tuple[str, str]:
    entry, censoring = for_each("rule", rule, "weighted", ["entry", "censoring"])
    for name in (entry, censoring):
        check_choice("rule", name, RULES)
    return entry, censoring


def read_penalties(values: Sequence[object], option: str = "penalty") -> Floats:
    for value in values:
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) < 1e100):
            allowed = "'aic', or finite numbers" if option == "penalty" else "finite numbers"
            raise ValueError(f"{option} must be {allowed} of 0 or more; got {value!r}.")
    return np.array(values, dtype=float)


def read_grid(grid: Sequence[float] | Floats | None, by_aic: bool) -> Floats | None:
    if grid is None:
        return None
    if not by_aic:
        raise ValueError("penalty_grid is what penalty='aic' chooses from, so give that too.")
    if np.ndim(grid) != 1 or not len(grid):
        raise ValueError(f"penalty_grid must list at least one penalty; got {grid!r}.")
    return np.unique(read_penalties(list(grid), "penalty_grid"))
