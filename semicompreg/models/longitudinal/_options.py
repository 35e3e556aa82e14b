"""The options in discrete time. Most take one value, or one for each part."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal

import numpy as np

from semicompreg._types import Floats
from semicompreg.models.longitudinal.likelihood._trends import PSpline

Partition = Sequence[float] | Floats
TrendForm = Literal["unstructured", "constant", "smooth"] | PSpline
Trends = TrendForm | Sequence[TrendForm] | Mapping[str, TrendForm]
Penalties = float | Literal["aic"] | Sequence[float] | Mapping[str, float]
Rule = Literal["nearest", "conservative", "anticonservative"]
Rules = Rule | Mapping[str, Rule]
LinkName = Literal["logit", "cloglog", "probit", "log"]
Links = LinkName | Sequence[LinkName] | Mapping[str, LinkName]


def read_penalties(values: Sequence[object], option: str = "penalty") -> Floats:
    for own in values:
        if not (isinstance(own, Real) and not isinstance(own, bool) and 0 <= float(own) < 1e100):
            either = "'aic', or " * (option == "penalty")
            raise ValueError(f"{option} must be {either}finite numbers of 0 or more; got {own!r}.")
    return np.array(values, dtype=float)


def read_grid(grid: Sequence[float] | Floats | None, by_aic: bool) -> Floats | None:
    if grid is None:
        return None
    if not by_aic:
        raise ValueError("penalty_grid is what penalty='aic' chooses from, so give that too.")
    if np.ndim(grid) != 1 or not len(grid):
        raise ValueError(f"penalty_grid must list at least one penalty; got {grid!r}.")
    return np.unique(read_penalties(list(grid), "penalty_grid"))
