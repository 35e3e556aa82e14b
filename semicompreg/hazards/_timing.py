"""Effects that change with time: their functions of time, and the rows that stand for all.

Rows with the same values of the covariates in ``tv()`` have hazards of the same shape, which is
called a *lane*. An integral over time is needed once for each lane, and not for each row. Where a
covariate has many values, the lanes are a grid of them, and a row is interpolated between its
eight nearest. The hazard is an exponential in that covariate, so the error is small, unless the
effect is extreme. ``Timing.error`` measures it.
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

_GRID, _STENCIL, _MOST_SHAPES = 32, 8, 2100
#: For each measurement, by their number.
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
        kind, points = "log", np.empty(0)
        ends = float(events.times.min()), float(events.times.max())
        if "cuts" in timing:
            check_inside("the cuts of tv()", timing["cuts"], window[:2])
            kind, points = "steps", np.array(timing["cuts"])
        elif "knots" in timing:
            knots = timing["knots"]
            check_inside("the knots of tv()", knots, ends)
            if isinstance(knots, int):
                knots = event_quantiles(events, np.arange(1, knots + 1) / (knots + 1))
            kind, points = "spline", np.concatenate([ends[:1], knots, ends[1:]])
            if not (np.diff(points) > NOISE * points[1:]).all():
                raise DataError("the events have too few distinct times for the knots of tv().")
        bare = cls(kind, points, main, columns, *[np.empty(0)] * 5)
        at_events = Moments.of(bare.functions(events.times).T, counts=events.counts)
        centre, rotation = whiten(at_events)[:2]
        scale = np.hypot(z.centre, z.deviations)
        quartiles = event_quantiles(events, np.arange(1, 4) / 4)
        digits = 2 + int(np.log10(quartiles[-1] / (np.ptp(quartiles) or quartiles[-1])))
        return bare._replace(
            centre=centre,
            rotation=rotation,
            scale=np.where(scale > 0, scale, 1.0),
            ends=np.array(ends),
            quartiles=np.array([float(f"{time:.{digits}g}") for time in quartiles]),
        )

    def moments(self, ranked: bool) -> dict[str, float]:
        """Times that stand for the whole effect. ``ranked`` names them alike for any events."""
        if self.kind != "steps" and ranked:
            return dict(zip(["early", "midway", "late"], self.quartiles, strict=True))
        if self.kind != "steps":
            return {f"at t = {time:.10g}": time for time in self.quartiles}
        cuts = [f"{cut:.10g}" for cut in self.points]
        words = [f"t up to {cuts[0]}", *(f"t from {a} to {b}" for a, b in pairwise(cuts))]
        return dict(zip([*words, f"t after {cuts[-1]}"], [*self.points, np.inf], strict=True))

    def weights(self, main: Floats, times: Floats) -> Floats:
        """Times x its main and other columns: a combination of the main ones, as it is then."""
        return np.kron(np.vstack([np.ones(len(times)), self.functions(times)]).T, main)

    def functions(self, times: Floats) -> Floats:
        """Functions x times. A spline is natural and cubic in log time, and begins with log t."""
        if self.kind == "steps":
            return 1.0 * (times > self.points[:, None] * (1 + NOISE))
        logs = np.log(np.maximum(times, 1e-300))
        if self.kind == "log":
            return logs[None]
        knots = np.log(self.points)[:, None]
        inside, share = np.minimum(logs, knots[-1]), (knots[-1] - knots[1:-1]) / np.ptp(knots)
        reach = np.maximum(inside - knots[:-1], 0.0)
        cubics = reach**3 + 3 * reach**2 * (logs - inside)
        return np.vstack([logs, (cubics[1:] - share * cubics[:1]) / np.ptp(knots) ** 2])


class Timing(NamedTuple):
    """All the ``tv()`` of a transition."""

    terms: Sequence[TimeTerm] = ()

    @classmethod
    def from_state(cls, state: Sequence[Sequence[object]]) -> Self:
        return cls([TimeTerm._make(own) for own in state])

    @property
    def columns(self) -> list[int]:
        return [j for term in self.terms for j in term.columns]

    @property
    def breaks(self) -> Floats:
        return np.concatenate([np.empty(0), *(term.points for term in self.terms)])

    def functions(self, times: Floats) -> Floats:
        """Columns x times: the working function of time that each multiplies."""
        parts = [
            np.repeat(t.rotation.T @ (t.functions(times) - t.centre[:, None]), len(t.main), axis=0)
            for t in self.terms
        ]
        return np.vstack([np.empty((0, len(times))), *parts])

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
        """The highest power of time in any row's hazard ratio, at those quartiles."""
        times = np.concatenate([term.quartiles for term in self.terms])
        smooth = np.concatenate([[t.kind != "steps"] * len(t.columns) for t in self.terms])
        slopes = (self.functions(times * np.exp(0.01)) - self.functions(times)) / 0.01
        return float(np.nanmax(np.abs(self.covariates(matrix) * (coefficients * smooth) @ slopes)))

    def complete(self, rotation: Floats) -> None:
        """Fill in how the user's coefficients follow from the working ones of these columns."""
        for term in self.terms:
            inverse, centre = np.diag(1 / term.scale), term.centre @ term.rotation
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
    for name, own in timed.items():
        main, columns = terms[name], terms[f"tv({name})"]
        placed.append(TimeTerm.place(own, main, columns, moments.take(main), events, window))
    return Timing(placed)


class Patterns(NamedTuple):
    #: Lanes x columns.
    covariates: Floats
    #: Rows x lanes: each row's hazard as a combination of the lanes'.
    mix: sparse.csr_array

    @classmethod
    def of(cls, covariates: Floats) -> Self:
        """A row with a gap is never at risk, so it may go in any lane."""
        covariates, size = np.nan_to_num(covariates), len(covariates)
        first = [
            next(i for i in range(j + 1) if np.array_equal(covariates[:, i], column))
            for j, column in enumerate(covariates.T)
        ]
        distinct = sorted(set(first))
        columns = [np.unique(covariates[:, j], return_inverse=True) for j in distinct]
        exact = [(values, place[:, None], np.ones((size, 1))) for values, place in columns]
        many = [len(values) > 2 * _GRID for values, _ in columns]
        choices = [exact] * all(len(values) <= _MOST_SHAPES for values, _ in columns)
        if 0 < sum(many) <= 2:
            most = _MOST_POINTS[sum(many)]
            pairs = zip(distinct, many, exact, strict=True)
            choices.append(
                [_stencil(covariates[:, j], most) if wide else own for j, wide, own in pairs]
            )
        found = [cls._combined(own, size) for own in choices]
        best = min(found, key=lambda own: len(own.covariates), default=None)
        if best is None or len(best.covariates) > _MOST_SHAPES:
            raise DataError(
                f"The covariates in tv() take more than {_MOST_SHAPES:,} combinations of values. "
                "At most two of them can be measurements. Round the others, or group them."
            )
        return cls(best.covariates[:, [distinct.index(j) for j in first]], best.mix)

    @classmethod
    def _combined(cls, columns: Sequence[tuple[Floats, Floats, Floats]], size: int) -> Self:
        """From each column's values, and for each row some positions among them with weights."""
        patterns, pattern, weights = (
            np.empty((1, 0)),
            np.zeros((size, 1), dtype=int),
            np.ones((size, 1)),
        )
        for values, places, own in columns:
            keys = (pattern[:, :, None] * len(values) + places[:, None]).reshape(size, -1)
            weights = (weights[:, :, None] * own[:, None]).reshape(size, -1)
            pattern, used = pd.factorize(keys.ravel(), sort=True)
            pattern = pattern.reshape(size, -1)
            patterns = np.column_stack([patterns[used // len(values)], values[used % len(values)]])
        entries = weights.ravel(), pattern.ravel(), pattern.shape[1] * np.arange(size + 1)
        return cls(patterns, sparse.csr_array(entries, shape=(size, len(patterns))))


def _stencil(values: Floats, most: int) -> tuple[Floats, Ints, Floats]:
    """At most so many points, and for each value its nearest ones with Lagrange's weights.

    An even grid covers the bulk. In a long tail, where that would take more, each value is a point.
    """
    distinct, spread = np.unique(values), np.ptp(np.quantile(values, [0.25, 0.75]))
    width = min(np.ptp(distinct), 6 * (spread or values.std())) / (_GRID - 1)
    middle = np.searchsorted(distinct, np.median(values)).clip(1, len(distinct) - 1)
    while True:
        saving = distinct / width - np.arange(len(distinct))
        low, high = saving[:middle].argmax(), middle + saving[middle:].argmin()
        count = max(int(np.ceil((distinct[high] - distinct[low]) / width)) + 1, _STENCIL)
        tails = np.append(distinct[:low], distinct[high + 1 :])
        if count + len(tails) <= most:
            break
        width *= 1.2
    grid = np.linspace(distinct[low], distinct[high], count)
    place = (values.clip(grid[0], grid[-1]) - grid[0]) / (grid[1] - grid[0])
    first = np.clip(place.astype(int) - _STENCIL // 2 + 1, 0, count - _STENCIL)
    offsets = np.arange(_STENCIL)
    gaps, spacing = place - first - offsets[:, None], offsets[:, None] - offsets + np.eye(_STENCIL)
    products = [np.delete(gaps, j, axis=0).prod(axis=0) for j in offsets]
    places, weights = first[:, None] + offsets, np.column_stack(products) / spacing.prod(axis=1)
    outside = (values < grid[0]) | (values > grid[-1])
    places[outside] = count + np.searchsorted(tails, values[outside])[:, None]
    weights[outside] = offsets == 0
    return np.append(grid, tails), places, weights
