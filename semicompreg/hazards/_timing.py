"""Effects that change with time: their functions of time, and the patterns of their covariates.

Rows with the same values of the covariates in ``tv()``, which are a *covariate pattern*, have
hazards of the same shape. An integral over time is needed once for each pattern, and not for each
row. Where a covariate has many values, the patterns are a grid of them, and a row is interpolated
between its eight nearest. The hazard is an exponential in that covariate, so the error is small,
unless the effect is extreme. ``Timing.error`` measures it.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.formula._rank import Moments, whiten
from semicompreg.hazards._base import EventTimes, Window
from semicompreg.hazards._knots import NOISE, check_inside, event_quantiles

#: The points of the grid over the bulk of a measurement's values.
_GRID = 32
#: The points between which each value is interpolated.
_STENCIL = 8
_MOST_PATTERNS = 2100
#: The most points for each measurement, by the number of measurements.
_MOST_POINTS = {1: 400, 2: 45}


class TimeTerm(NamedTuple):
    """One ``tv()``, placed on a transition's events."""

    #: "log", "steps" or "spline", with its cuts or all its knots.
    kind: str
    points: Floats
    #: The design's columns of the main effect, and those that multiply the functions of time.
    main: list[int]
    columns: list[int]
    #: The working functions are ``(g - centre) @ rotation``, and working covariates are z / scale.
    centre: Floats
    rotation: Floats
    scale: Floats
    #: The quartiles of the event times, rounded, at which tables show a smooth effect.
    quartiles: Floats
    #: The first event and the last.
    ends: Floats

    @classmethod
    def place(
        cls,
        timing: Saved,
        main: list[int],
        columns: list[int],
        z: Moments,
        events: EventTimes,
        window: Window,
    ) -> Self:
        ends = float(events.times.min()), float(events.times.max())
        if "cuts" in timing:
            check_inside("the cuts of tv()", timing["cuts"], window[:2])
            kind = "steps"
            points = np.array(timing["cuts"])
        elif "knots" in timing:
            knots = timing["knots"]
            check_inside("the knots of tv()", knots, ends)
            if isinstance(knots, int):
                knots = event_quantiles(events, np.arange(1, knots + 1) / (knots + 1))
            kind = "spline"
            points = np.concatenate([ends[:1], knots, ends[1:]])
            if not (np.diff(points) > NOISE * points[1:]).all():
                raise DataError("the events have too few distinct times for the knots of tv().")
        else:
            kind = "log"
            points = np.empty(0)
        at_events = Moments.of(
            _functions_of_time(kind, points, events.times).T, counts=events.counts
        )
        centre, rotation = whiten(at_events)[:2]
        scale = np.hypot(z.centre, z.deviations)
        quartiles = event_quantiles(events, np.arange(1, 4) / 4)
        digits = 2 + int(np.log10(quartiles[-1] / (np.ptp(quartiles) or quartiles[-1])))
        return cls(
            kind=kind,
            points=points,
            main=main,
            columns=columns,
            centre=centre,
            rotation=rotation,
            scale=np.where(scale > 0, scale, 1.0),
            quartiles=np.array([float(f"{time:.{digits}g}") for time in quartiles]),
            ends=np.array(ends),
        )

    def moments(self, ranked: bool) -> dict[str, float]:
        """The times at which a table shows the effect, by their labels.

        With ``ranked``, the labels do not depend on the event times.
        """
        if self.kind != "steps" and ranked:
            return dict(zip(["early", "midway", "late"], self.quartiles, strict=True))
        if self.kind != "steps":
            return {f"at t = {time:.10g}": time for time in self.quartiles}
        cuts = [f"{cut:.10g}" for cut in self.points]
        words = [f"t up to {cuts[0]}", *(f"t from {a} to {b}" for a, b in pairwise(cuts))]
        return dict(zip([*words, f"t after {cuts[-1]}"], [*self.points, np.inf], strict=True))

    def weights(self, main: Floats, times: Floats) -> Floats:
        """The contrast ``main`` of the main effects, as it stands at each time.

        The result is times x coefficients: those of the main effect, and then the term's.
        """
        return np.kron(np.vstack([np.ones(len(times)), self.functions(times)]).T, main)

    def functions(self, times: Floats) -> Floats:
        """The functions g of time, as functions x times."""
        return _functions_of_time(self.kind, self.points, times)


def _functions_of_time(kind: str, points: Floats, times: Floats) -> Floats:
    """Functions x times. A spline is natural and cubic in log time, and begins with log t."""
    if kind == "steps":
        return (times > points[:, None] * (1 + NOISE)).astype(float)
    logs = np.log(np.maximum(times, 1e-300))
    if kind == "log":
        return logs[None]
    knots = np.log(points)[:, None]
    inside = np.minimum(logs, knots[-1])
    share = (knots[-1] - knots[1:-1]) / np.ptp(knots)
    reach = np.maximum(inside - knots[:-1], 0.0)
    cubics = reach**3 + 3 * reach**2 * (logs - inside)
    return np.vstack([logs, (cubics[1:] - share * cubics[:1]) / np.ptp(knots) ** 2])


class Timing(NamedTuple):
    """All the ``tv()`` of a transition."""

    terms: Sequence[TimeTerm] = ()

    @classmethod
    def from_state(cls, state: Sequence[Sequence[object]]) -> Self:
        return cls([TimeTerm._make(term) for term in state])

    @property
    def columns(self) -> list[int]:
        return [j for term in self.terms for j in term.columns]

    @property
    def breaks(self) -> Floats:
        return np.concatenate([np.empty(0), *(term.points for term in self.terms)])

    def functions(self, times: Floats) -> Floats:
        """Columns x times: the working function of time that each multiplies."""
        parts = [np.empty((0, len(times)))]
        for term in self.terms:
            working = term.rotation.T @ (term.functions(times) - term.centre[:, None])
            parts.append(np.repeat(working, len(term.main), axis=0))
        return np.vstack(parts)

    def covariates(self, matrix: Floats) -> Floats:
        """Rows x columns: the working covariate that each multiplies."""
        scales = [np.tile(term.scale, len(term.centre)) for term in self.terms]
        return matrix[:, self.columns] / np.concatenate([np.empty(0), *scales])

    def error(self, matrix: Floats, coefficients: Floats) -> float:
        """The mean relative error of the rows' hazards, at the worst quartile of the events."""
        covariates = np.nan_to_num(self.covariates(matrix))
        patterns, mix = Patterns.of(covariates)
        times = np.concatenate([term.quartiles for term in self.terms])
        slopes = coefficients[:, None] * self.functions(times)
        with np.errstate(all="ignore"):
            ratios = mix @ np.exp(patterns @ slopes) / np.exp(covariates @ slopes)
        return float(np.abs(np.nan_to_num(ratios, nan=1.0) - 1).mean(axis=0).max())

    def steepness(self, matrix: Floats, coefficients: Floats) -> float:
        """The highest power of time in any row's hazard ratio, at the quartiles of the events."""
        times = np.concatenate([term.quartiles for term in self.terms])
        smooth = np.concatenate(
            [np.full(len(term.columns), term.kind != "steps") for term in self.terms]
        )
        slopes = (self.functions(times * np.exp(0.01)) - self.functions(times)) / 0.01
        return float(np.nanmax(np.abs(self.covariates(matrix) * (coefficients * smooth) @ slopes)))

    def complete(self, rotation: Floats) -> None:
        """Fill in how the user's coefficients follow from the working ones of these columns."""
        for term in self.terms:
            inverse = np.diag(1 / term.scale)
            centre = term.centre @ term.rotation
            rotation[np.ix_(term.columns, term.columns)] = np.kron(term.rotation, inverse)
            rotation[np.ix_(term.main, term.columns)] = -np.kron(centre, inverse)


def place_timing(
    timed: Mapping[str, Saved],
    terms: Mapping[str, list[int]],
    moments: Moments,
    events: EventTimes,
    window: Window,
) -> Timing:
    placed = []
    for name, timing in timed.items():
        main = terms[name]
        term = TimeTerm.place(
            timing,
            main=main,
            columns=terms[f"tv({name})"],
            z=moments.take(main),
            events=events,
            window=window,
        )
        placed.append(term)
    return Timing(placed)


class _Interpolation(NamedTuple):
    """One covariate, with each row's value as a weighted sum over some points."""

    points: Floats
    #: Rows x entries: positions among the points, and their weights.
    positions: Ints
    weights: Floats


class Patterns(NamedTuple):
    """The covariate patterns at which a hazard is integrated, and how they make up the rows."""

    #: Patterns x columns.
    covariates: Floats
    #: Rows x patterns: each row's hazard as a combination of the patterns'.
    mix: sparse.csr_array

    @classmethod
    def of(cls, covariates: Floats) -> Self:
        """The exact patterns of these rows, or a grid of them if that has fewer."""
        # A row with a missing value is never at risk, so it may have any pattern.
        covariates = np.nan_to_num(covariates)
        size = len(covariates)
        originals = _first_equal_columns(covariates)
        distinct = sorted(set(originals))
        exact = [_exact(covariates[:, j]) for j in distinct]

        candidates = []
        if all(len(column.points) <= _MOST_PATTERNS for column in exact):
            candidates.append(cls._combined(exact, size))
        measurements = [i for i, column in enumerate(exact) if len(column.points) > 2 * _GRID]
        if 0 < len(measurements) <= 2:
            gridded = list(exact)
            for i in measurements:
                gridded[i] = _stencil(covariates[:, distinct[i]], _MOST_POINTS[len(measurements)])
            candidates.append(cls._combined(gridded, size))

        best = min(candidates, key=lambda patterns: len(patterns.covariates), default=None)
        if best is None or len(best.covariates) > _MOST_PATTERNS:
            raise DataError(
                f"The covariates in tv() take more than {_MOST_PATTERNS:,} combinations of values. "
                "At most two of them can be measurements. Round the others, or group them."
            )
        return cls(best.covariates[:, [distinct.index(j) for j in originals]], best.mix)

    @classmethod
    def _combined(cls, columns: Sequence[_Interpolation], size: int) -> Self:
        """The combinations of the columns' points that any of the ``size`` rows uses."""
        patterns = np.empty((1, 0))
        pattern = np.zeros((size, 1), dtype=int)
        weights = np.ones((size, 1))
        for column in columns:
            count = len(column.points)
            keys = (pattern[:, :, None] * count + column.positions[:, None]).reshape(size, -1)
            weights = (weights[:, :, None] * column.weights[:, None]).reshape(size, -1)
            pattern, used = pd.factorize(keys.ravel(), sort=True)
            pattern = pattern.reshape(size, -1)
            patterns = np.column_stack([patterns[used // count], column.points[used % count]])
        row_starts = pattern.shape[1] * np.arange(size + 1)
        mix = sparse.csr_array(
            (weights.ravel(), pattern.ravel(), row_starts), shape=(size, len(patterns))
        )
        return cls(patterns, mix)


def _first_equal_columns(matrix: Floats) -> list[int]:
    """For each column, the number of the first one that equals it."""
    return [
        next(i for i in range(j + 1) if np.array_equal(matrix[:, i], column))
        for j, column in enumerate(matrix.T)
    ]


def _exact(values: Floats) -> _Interpolation:
    """A point at each distinct value, so that nothing is approximated."""
    points, positions = np.unique(values, return_inverse=True)
    return _Interpolation(points, positions[:, None], np.ones((len(values), 1)))


def _stencil(values: Floats, most: int) -> _Interpolation:
    """At most so many points, and for each value its nearest ones with Lagrange's weights.

    An even grid covers the bulk. In a long tail, where that would take more, each value is a point.
    """
    distinct = np.unique(values)
    spread = np.ptp(np.quantile(values, [0.25, 0.75]))
    width = min(np.ptp(distinct), 6 * (spread or values.std())) / (_GRID - 1)
    middle = np.searchsorted(distinct, np.median(values)).clip(1, len(distinct) - 1)
    while True:
        saving = distinct / width - np.arange(len(distinct))
        low = saving[:middle].argmax()
        high = middle + saving[middle:].argmin()
        count = max(int(np.ceil((distinct[high] - distinct[low]) / width)) + 1, _STENCIL)
        tails = np.append(distinct[:low], distinct[high + 1 :])
        if count + len(tails) <= most:
            break
        width *= 1.2

    grid = np.linspace(distinct[low], distinct[high], count)
    on_grid = (values.clip(grid[0], grid[-1]) - grid[0]) / (grid[1] - grid[0])
    first = np.clip(on_grid.astype(int) - _STENCIL // 2 + 1, 0, count - _STENCIL)
    offsets = np.arange(_STENCIL)
    positions = first[:, None] + offsets
    gaps = on_grid - first - offsets[:, None]
    spacing = offsets[:, None] - offsets + np.eye(_STENCIL)
    products = [np.delete(gaps, j, axis=0).prod(axis=0) for j in offsets]
    weights = np.column_stack(products) / spacing.prod(axis=1)

    outside = (values < grid[0]) | (values > grid[-1])
    positions[outside] = count + np.searchsorted(tails, values[outside])[:, None]
    weights[outside] = offsets == 0
    return _Interpolation(np.append(grid, tails), positions, weights)
