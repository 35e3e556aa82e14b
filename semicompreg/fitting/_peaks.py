"""Following the profile likelihood of theta, and finding its peaks from a few of its points.

A point is the maximum over the other parameters at one value of log(1 + theta).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._blocks import THETA, with_theta, without_theta
from semicompreg.optimize._algebra import solve_information, within
from semicompreg.optimize._newton import Maximum

#: The longest move of any working parameter that is taken on trust, where the profile is new.
_TANGENT = 2.0


class Peak(NamedTuple):
    """A point of the scan, and the range of log(1 + theta) that holds the maximum near it."""

    point: Maximum
    lower: float
    upper: float
    #: The best guess at that maximum.
    start: Floats


def _solve(point: Maximum, pull: Floats) -> Floats:
    """The inverse of the information, within the free directions, times ``pull``."""
    free = point.curved
    information = -within(free, point.at.hessian)
    return free @ solve_information(information, free.T @ pull, negligible=1e-10)


def along_profile(point: Maximum, value: float, other: Maximum | None = None) -> Floats | None:
    """A start at another log(1 + theta), on the profile's tangent. None where that runs off.

    With an ``other`` point nearby, the start is on the parabola that passes through it too.
    """
    if not point.converged:
        return None
    shift = value - point.x[THETA]
    pulls = np.column_stack([point.at.gradient, point.at.hessian[THETA]])
    correction, tangent = _solve(point, pulls).T
    move = correction + shift * tangent
    apart = 0.0 if other is None else other.x[THETA] - point.x[THETA]
    if other is not None and not (other.converged and abs(apart) > abs(shift) / 3):
        other = None
    travelled = 0.0 if other is None else np.abs(other.x - point.x).max()
    if not np.abs(move).max() < _TANGENT + 3 * travelled:
        return None
    if other is not None:
        bend = without_theta(other.x - point.x - correction - apart * tangent)
        bend *= (shift / apart) ** 2
        if np.linalg.norm(bend) < np.linalg.norm(move):
            move += with_theta(bend, 0.0)
    return with_theta(without_theta(point.x + move), value)


def profile_slope(point: Maximum) -> float:
    """The slope of theta's profile, allowing for the other parameters not being at their best."""
    gradient = point.at.gradient
    return float(gradient[THETA] + point.at.hessian[THETA] @ _solve(point, gradient))


def error_of_theta(maximum: Maximum) -> float:
    """The standard error of log(1 + theta) at a maximum over all the parameters, or else NaN."""
    variance = _solve(maximum, with_theta(np.zeros(len(maximum.x) - 1), 1.0))[THETA]
    return float(np.sqrt(variance)) if variance >= 0 else np.nan


def find_peaks(points: list[Maximum]) -> list[Peak]:
    """The peaks of a scan: where neighbours' slopes or values show a maximum between them."""
    if not points:
        return []
    slopes = [profile_slope(point) for point in points]
    first, last = points[0], points[-1]
    peaks = [] if slopes[0] > 0 else [Peak(first, lower=0.0, upper=0.0, start=first.x)]
    for (left, right), (before, after) in zip(pairwise(points), pairwise(slopes), strict=True):
        higher = right.at.value > left.at.value
        if (before > 0 or higher) and not (after > 0 and higher):
            point, other = (right, left) if higher else (left, right)
            lower, upper = left.x[THETA], right.x[THETA]
            start = None
            if before > 0 > after:
                level = lower + (upper - lower) * before / (before - after)
                start = along_profile(point, level, other)
            peaks.append(Peak(point, lower, upper, start=point.x if start is None else start))
    if slopes[-1] > 0:
        peaks.append(Peak(last, lower=last.x[THETA], upper=np.inf, start=last.x))
    return peaks
