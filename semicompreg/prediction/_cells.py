"""Dividing time into cells, for predictions in which some cumulative hazards have jumps.

Where the jumps are few, each has a cell to itself and the prediction is exact. Otherwise a cell
holds a small share of the hazard, and the error is of the order of that share squared.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.fitting._jump_errors import bands_of
from semicompreg.hazards._cox import Steps, count_reached
from semicompreg.prediction._curves import Curve

#: A jump's own cell begins this share of its time before it.
_INSTANT = 1e-7
#: A run of jumps is long if it spans this share of the time that a prediction covers.
_LONG = 1 / 16


class TimeCells(NamedTuple):
    edges: Floats
    #: Whether all that can happen in a cell happens at its end.
    instant: Mask

    @classmethod
    def of_instants(cls, fixed: Floats, jumps: Floats) -> "TimeCells":
        edges = np.union1d(fixed, jumps)
        return cls(edges, np.ones(len(edges) - 1, dtype=bool))

    @property
    def times(self) -> Floats:
        """When a move within each cell is taken to occur."""
        return np.where(self.instant, self.edges[1:], (self.edges[1:] + self.edges[:-1]) / 2)

    def durations(self, times: Floats) -> Floats:
        """Times x edges: from the probabilities at the edges to their integrals up to each time."""
        inside = np.arange(len(self.instant)) < np.searchsorted(self.edges, times)[:, None]
        before = inside * (self.times - self.edges[:-1])
        after = inside * (self.edges[1:] - self.times)
        return np.pad(before, ((0, 0), (0, 1))) + np.pad(after, ((0, 0), (1, 0)))


def jump_times(curve: Curve) -> Floats:
    steps = curve.steps
    return np.empty(0) if steps is None else steps.times


def fixed_edges(start: float, marks: Floats, curves: Iterable[Curve]) -> Floats:
    """The start, the marks, and the times between at which the covariates change."""
    changes = []
    for curve in curves:
        if curve.period is not None:
            changes += [time for time in curve.period[:2] if start < time < marks.max()]
    return np.concatenate([[start], marks, changes])


def divide(
    start: float,
    marks: Floats,
    clocks: Sequence[tuple[Curve, float]],
    size: int,
    anywhere: bool = False,
) -> TimeCells:
    """About ``size`` cells from the start to the last of the marks, each of which ends one.

    ``clocks`` has the hazards to resolve, with the time at which each one's clock is 0. Moves may
    occur ``anywhere`` if a hazard is continuous, or if others are at work as well.
    """
    end = float(marks.max())
    # Times, and the shares of the hazard at them: for the jumps, and for the continuous hazards.
    jumps, masses = [np.empty(0)], [np.empty(0)]
    grid_times, grid_masses = [np.empty(0)], [np.empty(0)]
    for curve, zero in clocks:
        if (steps := curve.steps) is not None:
            times, sizes = steps
            within = slice(*count_reached(times, np.array([start, end]) - zero))
            jumps.append(np.minimum(times[within] + zero, end))
            masses.append(_shares(sizes[within]))
        else:
            shares = np.union1d(np.linspace(0, 1, 4 * size), np.geomspace(1e-9, 1, size))
            grid = start + (end - start) * shares
            anywhere = True
            grid_times.append(grid[1:])
            entered = zero if curve.period else None
            increments = curve.cumulative(grid[:-1] - zero, grid[1:] - zero, entered)
            grid_masses.append(_shares(increments.mean(axis=0)))
    atoms, position = np.unique(np.concatenate(jumps), return_inverse=True)
    mass = np.bincount(position, np.concatenate(masses))
    fixed = fixed_edges(start, marks, (curve for curve, _ in clocks))
    if len(atoms) <= size and not anywhere:
        return TimeCells.of_instants(fixed, atoms)
    times, weights = np.concatenate([atoms, *grid_times]), np.concatenate([mass, *grid_masses])
    order = np.argsort(times)
    total = weights.sum()
    cuts = np.interp(
        np.linspace(0, total, size), np.append(0, np.cumsum(weights[order])), [start, *times[order]]
    )
    heavy = atoms[mass > total / size]
    even = np.linspace(start, end, size // 4 + 1)
    edges = np.concatenate([fixed, cuts, even, heavy, heavy * (1 - _INSTANT)])
    edges = np.unique(edges.clip(start, end))
    return TimeCells(edges, np.diff(edges) < 2 * _INSTANT * edges[1:])


def _shares(increments: Floats) -> Floats:
    """Weights for increments of a cumulative hazard, which fall as fewer are left at risk."""
    return np.diff(np.log1p(np.cumsum(increments)), prepend=0.0)


def sums_of_jumps(
    first: Floats, stays: Floats, end: float, most: int, moves: int = 10_000
) -> Floats | None:
    """The times up to ``end`` that so many further stays can reach; None if they are too many.

    They are few where time was recorded in coarse units.
    """
    reached = newest = np.unique(first[first <= end * (1 + 1e-9)])
    stays = np.unique(stays[stays <= end])
    for _ in range(moves):
        if max(len(reached), len(stays)) > most:
            return None
        if not len(newest):
            break
        later = np.sort(np.add.outer(newest, stays).ravel())
        later = later[(later <= end * (1 + 1e-9)) & (np.diff(later, prepend=-1.0) > 1e-9 * later)]
        known = count_reached(reached, later) > count_reached(reached, later * (1 - 3e-9))
        newest = later[~known]
        reached = np.union1d(reached, newest)
    return np.minimum(reached, end) if len(reached) <= most else None


def runs_for(steps: Steps, marks: Floats) -> Ints:
    """Runs of jumps on each of which a prediction depends about evenly.

    They divide the bands, and end at the ``marks``, where that dependence changes abruptly. They
    are short just after the first mark, for the sake of short horizons. Where events are so sparse
    that a run would span much of the time, it is divided too.
    """
    count, reached = len(steps.times), count_reached(steps.times, marks)
    growing = reached[0] + np.floor(1.25 ** np.arange(np.log(count / 4 + 1) / np.log(1.25)))
    edges = np.unique(np.concatenate([bands_of(count), reached, growing]).clip(0, count)).astype(
        int
    )
    first, last = steps.times[edges[:-1]], steps.times[edges[1:] - 1]
    is_long = (last - first > _LONG * np.ptp(marks)) & (first < marks.max()) & (last > marks.min())
    cuts = np.linspace(first[is_long], last[is_long], 6)[1:-1].ravel()
    return np.union1d(edges, count_reached(steps.times, cuts))
