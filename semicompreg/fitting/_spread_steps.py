"""The Cox baseline of a fit without its rows: each run of jumps, pooled and then spread out.

A run is the events of at least five people. All that is used of it is its total, its mean time, and
roughly its width. The total is spread over that width in equal parts, which are no one's times.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._cox import Steps, count_reached

#: Each run is cut into tenths. They outnumber its events, so a short stretch has its share.
PARTS = 10
#: The middle of each part, where the run reaches from -1 to 1.
_PLACES = (2 * np.arange(PARTS) + 1) / PARTS - 1


class SpreadSteps(NamedTuple):
    steps: Steps
    #: The position of each run's first part, and then the number of parts.
    edges: Ints
    #: How many tenths of its run each part is. It is 1, unless parts have met at one time.
    tenths: Ints
    #: For each run, about how far the cumulative hazard within it is from that with the rows.
    misplaced: Floats


def spread_steps(steps: Steps, runs: Ints, first: float, last: float) -> SpreadSteps:
    """The baseline with each of these runs spread out, between the times ``first`` and ``last``.

    A run of one jump is the tied events of enough people, and stays as it is.
    """
    starts, lengths = runs[:-1], np.diff(runs)
    totals = np.add.reduceat(steps.sizes, starts)
    means = np.add.reduceat(steps.sizes * steps.times, starts) / totals
    means = means.clip(steps.times[starts], steps.times[runs[1:] - 1])
    squares = steps.sizes * (steps.times - np.repeat(means, lengths)) ** 2
    # An even spread reaches sqrt(3) standard deviations to each side.
    reach = _roughly(np.sqrt(3 * np.add.reduceat(squares, starts) / totals))
    reach = _without_overlap(means, reach, first, last)
    times = means[:, None] + reach[:, None] * _PLACES
    if unit := _unit_of(steps.times):
        times = unit * _on_whole_numbers(times / unit, means / unit)

    # Parts of a run that are at one time become one.
    is_new = np.diff(times, prepend=-np.inf) > 0
    tenths = np.diff(np.flatnonzero(is_new), append=is_new.size)
    spread = Steps(times[is_new], totals[np.nonzero(is_new)[0]] * (tenths / PARTS))
    edges = np.append(0, np.cumsum(is_new.sum(axis=1)))
    squared_gaps = sum(
        np.add.reduceat((_cumulative(steps, at) - _cumulative(spread, at)) ** 2, firsts)
        for at, firsts in ((steps.times, starts), (spread.times, edges[:-1]))
    )
    misplaced = _roughly(np.sqrt(squared_gaps / (lengths + np.diff(edges))))
    return SpreadSteps(spread, edges, tenths.astype(np.int8), misplaced)


def _roughly(values: Floats) -> Floats:
    """The nearest powers of the square root of 2, which are too coarse to solve for a time."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 ** (np.round(2 * np.log2(values)) / 2))


def _without_overlap(means: Floats, reach: Floats, first: float, last: float) -> Floats:
    """How far each run may reach to both sides, so as not to pass its neighbours or the ends."""
    room = np.diff(means, prepend=first, append=last).clip(0)
    wanted = np.append(0.0, reach) + np.append(reach, 0.0)
    factors = np.divide(room, wanted, out=np.ones(len(room)), where=wanted > room)
    return reach * np.minimum(factors[:-1], factors[1:])


def _unit_of(times: Floats) -> float | None:
    """The unit, such as a month, of which all the times are multiples, if there is one."""
    unit = float(np.diff(times, prepend=0.0).min())
    if unit <= 1e-5 * times[-1]:
        return None
    counts = times / unit
    return unit if np.allclose(counts, counts.round(), rtol=1e-10, atol=0) else None


def _on_whole_numbers(times: Floats, means: Floats) -> Floats:
    """Runs x parts: the times rounded, so that no two runs share one and none is at 0."""
    between = np.floor((times[:-1, -1] + times[1:, 0]) / 2)
    ends = between.clip(np.ceil(means[:-1] - 1e-6), np.floor(means[1:] + 1e-6) - 1)
    return times.round().clip(np.append(0, ends)[:, None] + 1, np.append(ends, np.inf)[:, None])


def _cumulative(steps: Steps, times: Floats) -> Floats:
    return np.append(0.0, np.cumsum(steps.sizes))[count_reached(steps.times, times)]
