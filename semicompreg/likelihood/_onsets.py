"""Quadrature over an onset that is known only to lie in an interval."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import expit

from semicompreg._util._types import Floats, Ints

#: The nodes in a panel, at first.
ORDER = 10
#: Gauss' rule needs a singularity to be at least this share of a panel's length away.
_CLEARANCE = 0.25


class Onsets(NamedTuple):
    """Nodes, in the order of their subjects."""

    subject: Ints
    time: Floats
    #: The distance to the interval's end, without the rounding of a subtraction.
    to_end: Floats
    log_weight: Floats


@cache
def unit_rule(order: int, step: float = 0.0) -> tuple[Floats, Floats, Floats]:
    """Nodes on (0, 1), their distances to 1, and weights: Gauss' or, with a step, tanh-sinh.

    A tanh-sinh rule runs ``order / step`` steps each way. It crowds both ends, where a Weibull
    hazard is singular and where a high risk puts all the mass.
    """
    if not step:
        nodes, weights = leggauss(order)
        return (1 + nodes) / 2, (1 - nodes) / 2, weights / 2
    x = step * np.arange(-round(order / step), round(order / step) + 1)
    left, right = expit(np.pi * np.sinh(x)), expit(-np.pi * np.sinh(x))
    return left, right, step * np.pi * np.cosh(x) * left * right


def cut_into_panels(lower: Floats, upper: Floats, breaks: Floats) -> tuple[Ints, Floats, Floats]:
    """Each interval cut at the breaks, which serve all or are given for each: owner and ends."""
    inside = np.sort(np.clip(breaks, lower[:, None], upper[:, None]), axis=1)
    edges = np.column_stack([lower, inside, upper])
    owner, piece = np.nonzero(np.diff(edges, axis=1) > 0)
    return owner, edges[owner, piece], edges[owner, piece + 1]


def onset_rule(
    lower: Floats, upper: Floats, breaks: Floats, poles: tuple[Floats, Floats], level: Ints
) -> Onsets:
    """``poles`` are the singular points below and above each interval; infinite where none is.

    Each interval has its own ``level``, and each level doubles the nodes.
    """
    owner, left, right = cut_into_panels(lower, upper, breaks)
    room = np.minimum(left - poles[0][owner], poles[1][owner] - right)
    singular = room < _CLEARANCE * (right - left)
    kinds, parts = 2 * level[owner] + singular, []
    for kind in np.flatnonzero(np.bincount(kinds)).tolist() or [0]:
        chosen, (finer, crowded) = kinds == kind, divmod(kind, 2)
        rule = (4 + min(finer, 2), 0.25 / 2**finer) if crowded else (ORDER * 2**finer,)
        x, rest, weights = unit_rule(*rule)
        subject, width = owner[chosen], (right - left)[chosen, None]
        time = np.minimum(left[chosen, None] + width * x, right[chosen, None])
        to_end = (upper[subject] - right[chosen])[:, None] + width * rest
        parts.append([np.repeat(subject, len(x)), time, to_end, np.log(width) + np.log(weights)])
    merged = [np.concatenate([part.ravel() for part in pair]) for pair in zip(*parts, strict=True)]
    order = np.argsort(merged[0], kind="stable")
    return Onsets(*(values[order] for values in merged))
