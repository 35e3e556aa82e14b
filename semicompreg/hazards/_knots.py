"""Checking and placing the knots and cuts of flexible baselines."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Floats
from semicompreg.hazards._base import EventTimes

Knots = int | Sequence[float]
Bounds = tuple[float, float] | None

MAX_KNOTS = 200
#: Times within this relative distance differ by rounding alone. Time since illness is a
#: difference, so events recorded on one day do not give exactly equal values.
NOISE = 1e-9


def read_knots(option: str, knots: object) -> int | tuple[float, ...]:
    """A count, or a tuple of increasing positive times."""
    if isinstance(knots, Integral) and not isinstance(knots, bool):
        if not 0 <= int(knots) <= MAX_KNOTS:
            raise ValueError(f"A count of {option} must be from 0 to {MAX_KNOTS}; got {knots}.")
        return int(knots)
    points = _numbers(knots)
    if points is None:
        raise ValueError(f"{option} must be a whole number or a list of numbers; got {knots!r}.")
    if len(points) > MAX_KNOTS:
        raise ValueError(f"At most {MAX_KNOTS} {option} are allowed; got {len(points)}.")
    if not (np.isfinite(points).all() and (np.diff(points, prepend=0) > 0).all()):
        raise ValueError(
            f"{option} must be finite, above 0 and strictly increasing; got {points.tolist()}. "
            "Give the interior points only, without 0 or the end of follow-up."
        )
    return tuple(points.tolist())


def read_bounds(bounds: object) -> Bounds:
    if bounds is None:
        return None
    pair = _numbers(bounds)
    if pair is None or len(pair) != 2 or not 0 <= pair[0] < pair[1] < np.inf:
        raise ValueError(
            f"bounds must be two finite times with 0 <= lower < upper; got {bounds!r}."
        )
    return float(pair[0]), float(pair[1])


def _numbers(values: object) -> Floats | None:
    """The values as a vector of floats, or None if they are not a list of numbers."""
    try:
        if np.asarray(values).dtype.kind in "mM":
            return None
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array if array.ndim == 1 else None


def place_knots(
    option: str, knots: Knots, events: EventTimes, bounds: tuple[float, float]
) -> tuple[float, ...]:
    """Interior points: those given, or that many equally spaced quantiles of the event times."""
    if not isinstance(knots, int):
        check_inside(option, knots, bounds)
        return tuple(knots)
    points = event_quantiles(events, np.arange(1, knots + 1) / (knots + 1))
    lower = bounds[0]
    upper = min(bounds[1], events.times.max())
    points = points[points < upper * (1 - NOISE)]
    points = points[np.diff(np.maximum(points, lower), prepend=lower) > NOISE * points]
    if len(points) < knots:
        warn(
            f"{events.transition} has {len(points)} {option} instead of {knots}, because the other "
            "quantiles of its event times coincide with these or with an end of the range.",
            DataWarning,
        )
    return tuple(points.tolist())


def check_inside(option: str, knots: Knots, bounds: Bounds) -> None:
    if bounds is None or isinstance(knots, int):
        return
    outside = [knot for knot in knots if not bounds[0] < knot < bounds[1]]
    if outside:
        remedy = "part of the formula" if "tv()" in option else "baseline with a dict"
        raise DataError(
            f"{option} must lie strictly between {bounds[0]:.6g} and {bounds[1]:.6g}, but "
            f"{listing(outside)} do not. Check the unit of time, and give each transition its own "
            f"{remedy} if their clocks differ."
        )


def event_quantiles(events: EventTimes, shares: Floats) -> Floats:
    """``np.quantile`` of the times repeated by their counts, without repeating them."""
    order = np.argsort(events.times)
    times = events.times[order]
    ends = np.cumsum(events.counts[order])
    rank = shares * (ends[-1] - 1)
    below = np.floor(rank)

    def order_statistic(position: Floats) -> Floats:
        return times[np.searchsorted(ends, position, side="right").clip(max=len(times) - 1)]

    low, high = order_statistic(below), order_statistic(below + 1)
    return low + (rank - below) * (high - low)


def points_of(knots: Knots | None) -> Floats:
    """The knots or bounds of a baseline that has been placed."""
    return np.asarray(knots, dtype=float)


def among(points: Knots | None, others: Knots | None) -> bool:
    """Whether each of the points is one of the others."""
    close = np.isclose(points_of(points)[:, None], points_of(others), rtol=NOISE, atol=0)
    return bool(close.any(axis=1).all())


def listing(points: Knots | None) -> str:
    return ", ".join(f"{point:.5g}" for point in points_of(points)) or "none"
