"""How many columns a right-hand side asks for, found before any of them is built."""

import ast
import math
from collections.abc import Mapping
from numbers import Real
from operator import length_hint

from semicompreg._util._exceptions import DataError
from semicompreg.data.formula._engines import builtin_name

MAX_COLUMNS = 1000
MAX_DEGREE = 20
#: The engines' transforms that make as many columns as they are asked for, with the arguments
#: after the first that say how many, in order.
_SIZE_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    "cr": ("df", "knots"),
    "cs": ("df", "knots"),
    "cc": ("df", "knots"),
    "poly": ("degree",),
    "hashed": ("levels",),
}


def function_of(node: ast.expr, scope: Mapping[str, object]) -> object:
    """The object that a plain or dotted name stands for, or None."""
    if isinstance(node, ast.Attribute):
        return getattr(function_of(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None


def planned_width(text: str, code: str, scope: Mapping[str, object]) -> int:
    """About how many columns the splines of one factor have; 1 if it has none."""
    return _width(ast.parse(code, mode="eval").body, text, scope)


def _width(node: ast.AST, text: str, scope: Mapping[str, object]) -> int:
    inner_widths = [_width(child, text, scope) for child in ast.iter_child_nodes(node)]
    if not isinstance(node, ast.Call):
        return max(inner_widths, default=1)
    name = builtin_name(function_of(node.func, scope), "")
    if name == "te":
        return math.prod(inner_widths)
    if name not in _SIZE_ARGUMENTS:
        return max(inner_widths)
    given = dict(zip(_SIZE_ARGUMENTS[name], node.args[1:], strict=False))
    for keyword in node.keywords:
        if keyword.arg in _SIZE_ARGUMENTS[name]:
            given[keyword.arg] = keyword.value
    sizes = {argument: _size(value, scope) for argument, value in given.items()}
    if name == "bs" and sizes.get("degree", 0) > MAX_DEGREE:
        raise DataError(f"The degree of {text} is over the limit of {MAX_DEGREE}. 3 is usual.")
    return max(*inner_widths, *sizes.values(), 1)


def _size(node: ast.expr, scope: Mapping[str, object]) -> int:
    """The value of a count, or the length of a list of knots."""
    try:
        value = eval(compile(ast.Expression(node), "formula", "eval"), dict(scope))
        return int(float(value)) if isinstance(value, Real) else length_hint(value)
    except Exception:  # the engine meets the same fault, and it is explained there
        return 0


def refuse_wide_plan(terms: list[list[str]], widths: Mapping[str, int]) -> None:
    """Refuse splines that would, alone or in their terms, pass the limit of columns."""
    planned = {":".join(term): math.prod(widths[name] for name in term) for term in terms}
    total = sum(max(width - 1, 0) for width in planned.values())
    planned |= widths
    widest = max(planned, key=lambda term: planned[term], default="")
    if max(total, planned.get(widest, 0)) > MAX_COLUMNS:
        raise DataError(
            f"The design is too wide for the limit of {MAX_COLUMNS:,} columns: {widest} alone asks "
            f"for {planned[widest]:,}. Give fewer degrees of freedom or knots, or use s(), which "
            "chooses how smooth to be."
        )
