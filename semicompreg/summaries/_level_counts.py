"""The events, time at risk and rate at each level of a term, for a table of effects."""

import numpy as np

from semicompreg.fitter._row_counts import RowCounts
from semicompreg.likelihood._equation import Equation
from semicompreg.reporting._effects import LevelCounts
from semicompreg.reporting._numbers import number
from semicompreg.summaries._effects import Linear


def level_counts(linear: Linear, equation: Equation, rows: RowCounts, per: float) -> LevelCounts:
    """A factor has the counts of each level, and an indicator those at 1 against those at 0."""

    def cells(*groups: np.ndarray) -> list[str]:
        totals = [rows.among(group) for group in groups]
        return [
            " vs ".join(f"{total.events:,.0f}" for total in totals),
            " vs ".join(_three_digits(total.time) for total in totals),
            " vs ".join(_three_digits(per * total.rate) for total in totals),
        ]

    first = equation.coefficient_names.index(linear.names[0]) if linear.names else 0
    by_level = {}
    for term in linear.terms:
        values = rows.matrix[:, [first + j for j in linear.design.terms[term.text]]]
        levels = term.factors[0].levels
        if term.coding is not None and levels is not None:
            for level, code in zip(levels, term.coding, strict=True):
                by_level[term.name, str(level)] = cells((values == code).all(axis=1))
        elif values.shape[1] == 1 and set(np.unique(values[np.isfinite(values)])) == {0, 1}:
            by_level[term.name, ""] = cells(values[:, 0] == 1, values[:, 0] == 0)
    return LevelCounts(by_level, total=cells(np.ones(len(rows.time), dtype=bool)), per=per)


def _three_digits(value: float) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:,.0f}" if value >= 1000 else number(value, 1 if value >= 10 else 2)
