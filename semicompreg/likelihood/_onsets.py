"""Quadrature over an onset that is known only to lie in an interval."""

from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import expit

from semicompreg._util._types import Floats, Ints

#: The nodes in a panel, at first.
ORDER = 10
#: The level of a rule that only serves to make choices. It has about a third of the nodes.
COARSE = -1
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


def _rule_of_panel(doublings: int, is_singular: bool) -> tuple[Floats, Floats, Floats]:
    """The ``unit_rule`` whose nodes are doubled this many times, or halved if that is negative."""
    if not is_singular:
        return unit_rule(ceil(ORDER * 2.0**doublings))
    doublings = max(doublings, -1)
    return unit_rule(4 + min(doublings, 2), step=0.25 / 2.0**doublings)


def cut_into_panels(lower: Floats, upper: Floats, breaks: Floats) -> tuple[Ints, Floats, Floats]:
    """Cut each interval at the breaks, and return each panel's interval, left end and right end.

    The breaks either serve all the intervals, or have a row for each.
    """
    inside = np.sort(np.clip(breaks, lower[:, None], upper[:, None]), axis=1)
    edges = np.column_stack([lower, inside, upper])
    owner, piece = np.nonzero(np.diff(edges, axis=1) > 0)
    return owner, edges[owner, piece], edges[owner, piece + 1]


def onset_rule(
    lower: Floats, upper: Floats, breaks: Floats, poles: tuple[Floats, Floats], level: Ints
) -> Onsets:
    """The nodes and weights for an integral over each interval from ``lower`` to ``upper``.

    ``poles`` are the singular points below and above each interval; infinite where none is.
    Each interval has its own ``level``, and each level doubles the nodes.
    """
    owner, left, right = cut_into_panels(lower, upper, breaks)
    room = np.minimum(left - poles[0][owner], poles[1][owner] - right)
    singular = room < _CLEARANCE * (right - left)
    is_one_of_many = (np.bincount(owner)[owner] > 2) & (level[owner] == COARSE)
    # Panels of one kind have the same rule. With no panels, kind 0 gives the empty arrays.
    kinds = 2 * (level[owner] - is_one_of_many) + singular
    parts = []
    for kind in (np.flatnonzero(np.bincount(kinds + 4)) - 4).tolist() or [0]:
        doublings, is_singular = divmod(kind, 2)
        nodes, to_one, weights = _rule_of_panel(doublings, bool(is_singular))
        chosen = kinds == kind
        subject = owner[chosen]
        width = (right - left)[chosen, None]
        parts.append(
            Onsets(
                subject=np.repeat(subject, len(nodes)),
                time=np.minimum(left[chosen, None] + width * nodes, right[chosen, None]).ravel(),
                to_end=((upper[subject] - right[chosen])[:, None] + width * to_one).ravel(),
                log_weight=(np.log(width) + np.log(weights)).ravel(),
            )
        )
    merged = Onsets._make(np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(merged.subject, kind="stable")
    return Onsets._make(column[order] for column in merged)
