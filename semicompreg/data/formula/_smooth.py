"""``s(x)``: the basis of a covariate's penalised effect."""

import ast
from numbers import Integral

import numpy as np

from semicompreg._util._splines import extended_basis, second_differences, straight_line
from semicompreg._util._types import ArrayLike, Floats, Saved

#: The key of a factor's memory under which its knots are kept.
SMOOTH = "smooth"
MAX_DF = 50


def is_call_of(name: str, code: str) -> bool:
    """Whether the code's outermost operation is a call of this function."""
    call = ast.parse(code, mode="eval").body
    return isinstance(call, ast.Call) and getattr(call.func, "id", None) == name


def misplaced_smooth(*_: object, **__: object) -> None:
    raise ValueError("s() must be outermost, as in s(np.log(x)) or s(x):sex")


def smooth_basis(memory: Saved, x: ArrayLike, df: int = 9, **others: object) -> Floats:
    """The columns of ``s(x)``: a straight line, and then curves.

    The penalty is the sum of the squares of the curves' coefficients.
    Knots follow the distinct values, so repeating a row does not move them.
    """
    if others or np.ndim(df):
        raise ValueError(
            "s() takes one column and df=, which is k - 1 in mgcv. For its by=, write "
            "sex + s(x):sex"
        )
    if not isinstance(df, Integral) or not 3 <= df <= MAX_DF:
        raise ValueError(f"df must be a whole number from 3 to {MAX_DF}; got {df!r}")
    try:
        values = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("s() takes one column of numbers") from None
    if values.ndim != 1:
        raise ValueError("s() takes one column of numbers")
    known = np.isfinite(values)
    if SMOOTH not in memory:
        memory[SMOOTH] = _place_basis(np.unique(values[known]), df)
    knots = memory[SMOOTH]["knots"]
    basis = extended_basis(knots, np.where(known, values, knots[0])) @ memory[SMOOTH]["matrix"]
    return np.where(known[:, None], basis, values[:, None])


def _place_basis(distinct: Floats, df: int) -> Saved:
    """The knots, and the matrix that turns their B-splines into the line and the curves."""
    if len(distinct) < 5:
        raise ValueError(
            f"a smooth effect needs 5 distinct values or more, and there are {len(distinct)}. Use "
            "the column as it is, or C()"
        )
    n_knots = min(df, len(distinct) - 2) - 1
    knots = np.quantile(distinct, np.linspace(0, 1, n_knots))
    basis = extended_basis(knots, distinct)
    line = straight_line(knots) - distinct.mean()
    curves = np.linalg.pinv(second_differences(knots), 1e-14)
    # Taking its mean and trend from each curve leaves its penalty as it is.
    unpenalised = np.column_stack([np.ones(len(line)), line / np.ptp(knots)])
    curves -= unpenalised @ np.linalg.lstsq(basis @ unpenalised, basis @ curves, rcond=None)[0]
    return {"knots": knots, "matrix": np.column_stack([line, curves])}
