"""What to do where the rows of a fit lack something that the held-out rows have."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Mask
from semicompreg.data.formula._expression import Expression
from semicompreg.data.formula._joined_design import plain_designs
from semicompreg.data.formula._parsing import split_outside
from semicompreg.data.frames._rows import counted, first_few
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._sample import Sample


def constant_terms(sample: Sample, train: Mask) -> list[str]:
    """The terms with one value in all these rows, such as a rare flag, as a formula has them."""
    terms: dict[str, None] = {}
    for design, frame, matrix in sample.parts:
        # In discrete time, the designs have several rows for each subject.
        rows = train if len(matrix) == len(train) else frame.index.isin(sample.index[train])
        used = matrix[rows & ~lacking(matrix)]
        constant = (used == used[:1]).all(axis=0)
        plain = plain_designs(design)[0]
        factors = plain.parsed().factors
        for term in plain.parsed().terms:
            columns = plain.terms.get(":".join(term))
            if columns and constant[columns].all() and ":".join(term) not in plain.timed:
                written = [_quoted(name, factors[name], plain.engine) for name in term]
                terms[":".join(written)] = None
    return list(terms)


def _quoted(text: str, factor: Expression, engine: str) -> str:
    if factor.is_name and engine == "formulaic" and not text.isidentifier():
        return f"`{text}`"
    return text


def without_terms(formula: str, terms: list[str]) -> str:
    """The formula with these terms taken from each right-hand side."""
    if not terms:
        return formula
    response, right = split_outside(formula, "~")
    removed = "".join(f" - {term}" for term in terms)
    return f"{response} ~ {' | '.join(part + removed for part in split_outside(right, '|'))}"


def within_reach(exog: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """The held-out rows, with values that a fit to the ``sample`` can predict for.

    A B-spline stays level beyond the range that it was learnt on. A level of a factor that the
    fit has not met has no effect of its own, and counts as the most common one.
    """
    exog = exog.copy()
    for factor, has_levels, known in _factors_of_one_variable(sample):
        name = str(known.name)
        if has_levels and (factor.is_name or set(factor.functions) <= {"C", "Treatment"}):
            unknown = ~exog[name].isin(known)
            if unknown.any():
                usual = known.mode().iloc[0]
                warn(
                    f"{name} is {first_few(exog[name][unknown].unique())} only in "
                    f"{counted(unknown.sum(), 'held-out subject')}, who got the prediction for "
                    f"{first_few([usual])}. To avoid that, merge rare levels.",
                    DataWarning,
                )
                exog[name] = exog[name].mask(unknown, usual)
        elif "bs" in factor.functions:
            lowest = -np.inf if "lower_bound" in factor.code else known.min()
            highest = np.inf if "upper_bound" in factor.code else known.max()
            exog[name] = exog[name].astype(float).clip(lowest, highest)
    return exog


def _factors_of_one_variable(sample: Sample) -> Iterator[tuple[Expression, bool, pd.Series]]:
    """Each factor, whether it is categorical, and its variable in the rows of the fit."""
    for part, frame in zip(sample.parts, sample.recorded, strict=True):
        for design in plain_designs(part.design):
            for text, factor in design.parsed().factors.items():
                names = frame.columns.intersection(list(factor.names))
                if len(names) == 1:
                    yield factor, text in design.levels, frame[names[0]].dropna()
