"""Keeping an additive-multiplicative hazard from going below 0."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.data.samples._gaps import lacking
from semicompreg.hazards._base import no_curvature
from semicompreg.likelihood._intensity import Additive, Intensity
from semicompreg.likelihood._paths import Events, Paths
from semicompreg.likelihood._terms import Evaluated, Terms
from semicompreg.optimize._constraints import lowest

#: Up to this many rows that are near their limit are all shown to the optimiser.
_SHOWN = 12
_GRID = 200
#: Additive terms that all exceed this share of the crude rate keep every hazard far from 0.
_SAFE = 0.1
#: Ranges start this share of the longest above 0, where a Weibull hazard is 0 or infinite.
_NEAR_ZERO = 1e-40
#: A dip is followed through the hazard at this relative distance on each side.
_SPREAD = 1e-4


class _Candidates(NamedTuple):
    """For some rows, a time at which the hazard may be least."""

    #: Places among the rows that are constrained.
    which: Ints
    times: Floats
    log_baseline: Floats
    #: The relative distance on each side through which a dip is followed; 0 for a fixed time.
    spread: float


class NonNegative:
    """The hazard of each row must be at least 0 throughout its range of time.

    For one row, the least hazard is where the baseline is least: at an end of the range, at a
    cut, or at one of the baseline's dips. So those are the only times to check.
    """

    def __init__(self, intensity: Additive, matrix: Floats, lower: Floats, upper: Floats) -> None:
        self._intensity = intensity
        lower = np.maximum(lower * (1 + 2e-9), _NEAR_ZERO * upper.max())  # ranges are (a, b]
        # Without an additive term the hazard is positive, however near 0 it comes.
        rows = np.flatnonzero((lower <= upper) & intensity.added.any(axis=0) & ~lacking(matrix))
        self._rows, self._lower, self._upper = _merged(rows, matrix, lower, upper)
        self._covariates = intensity.covariates[:, self._rows]
        self._added = intensity.added[:, self._rows] / intensity.rate
        baseline = intensity.baseline
        self._at_ends = [baseline.at(ends) for ends in (self._lower, self._upper)]
        grid = np.linspace(lower.min(), upper.max(), _GRID)
        early = np.geomspace(max(grid[0], 1e-6 * grid[-1]), grid[-1], _GRID // 4)
        self._grid = np.union1d(grid, early)
        self._on_grid = baseline.at(self._grid)

    def _dips(self, params: Floats) -> Floats:
        """The smooth local minima of the baseline."""
        baseline = self._intensity.baseline
        if not len(baseline.breaks):  # the hazard is monotone
            return np.empty(0)
        change = np.diff(self._on_grid(params).value)
        cells = np.flatnonzero((change[:-1] < -1e-12) & (change[1:] > 1e-12))
        if not len(cells):
            return np.empty(0)
        low, high = self._grid[cells], self._grid[cells + 2]
        for _ in range(3):
            times = np.linspace(low, high, 41)
            best = baseline.at(times.ravel())(params).value.reshape(times.shape).argmin(axis=0)
            centre = times[best, np.arange(len(cells))]
            width = (high - low) / 40
            low, high = centre - width, centre + width
        dips = (low + high) / 2
        to_break = np.abs(dips[:, None] / baseline.breaks.clip(1e-300) - 1).min(axis=1)
        return dips[to_break > 2 * _SPREAD]

    def _candidates(self, baseline_params: Floats) -> list[_Candidates]:
        """The ends of each row's range, and the cuts and the dips within it."""
        baseline = self._intensity.baseline
        everyone = np.arange(len(self._rows))
        candidates = [
            _Candidates(everyone, ends, baseline_at(baseline_params).value, spread=0.0)
            for ends, baseline_at in zip((self._lower, self._upper), self._at_ends, strict=True)
        ]
        cuts = baseline.breaks[baseline.breaks > 0]
        for times, spread in ((cuts, 0.0), (self._dips(baseline_params), _SPREAD)):
            for time, value in zip(times, baseline.at(times)(baseline_params).value, strict=True):
                within = everyone[(self._lower < time) & (time < self._upper)]
                ones = np.ones(len(within))
                candidates.append(_Candidates(within, time * ones, value * ones, spread))
        return candidates

    def _lowest(self, candidates: _Candidates, product: Floats, hazard: Floats) -> Ints:
        """The places of the candidates with the least hazard, here and at some nearby parameters.

        ``product`` is the multiplicative part of the ``hazard``. Both are over the crude rate.
        """
        near = np.flatnonzero(~(hazard > min(hazard.min(initial=np.inf) + 0.5, 1e3)))
        if len(near) <= _SHOWN:
            return near
        rows, product, hazard = candidates.which[near], product[near], hazard[near]
        relative_times = candidates.times[near] / self._grid[-1]
        scaled = np.vstack([self._covariates[:, rows], relative_times]) * product
        features = np.vstack([scaled, self._added[:, rows]])
        return near[np.union1d(lowest(hazard, features), np.argpartition(hazard, 4)[:4])]

    def tightest(self, params: Floats) -> Evaluator:
        """The hazards that are nearest to 0 at these parameters, as functions of the parameters."""
        baseline_params, risk, excess = self._intensity.parts(params, self._rows)
        rate = self._intensity.rate
        if excess.min(initial=np.inf) > _SAFE * rate:
            none = Derivatives(np.empty(0), np.empty((len(params), 0)), no_curvature(len(params)))
            return lambda params: none
        shown = []
        for candidates in self._candidates(baseline_params):
            which = candidates.which
            product = np.exp(candidates.log_baseline + risk[which])
            least = self._lowest(candidates, product / rate, (product + excess[which]) / rate)
            when = candidates.times[least]
            shown.append((self._rows[which[least]], when, candidates.spread * when))
        rows, times, spreads = (np.concatenate(column) for column in zip(*shown, strict=True))
        around = np.concatenate([times - spreads, times, times + spreads])
        hazards = self._intensity.hazard(np.tile(rows, 3), around)
        return lambda params: _vertices(hazards(params))


def _merged(
    rows: Ints, matrix: Floats, lower: Floats, upper: Floats
) -> tuple[Ints, Floats, Floats]:
    """One row and one range for each set of rows with equal covariates and overlapping ranges."""
    pattern = np.unique(matrix[rows], axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((lower[rows], pattern))
    rows, pattern = rows[order], pattern[order]
    reach = pd.Series(upper[rows]).groupby(pattern).cummax().to_numpy()
    opens = (np.diff(pattern, prepend=-1) > 0) | (lower[rows] > np.roll(reach, 1))
    return rows[opens], lower[rows[opens]], reach[np.roll(opens, -1)]


def _vertices(triples: Derivatives) -> Derivatives:
    """The least value of the parabola through each three values; the middle one if they are equal.

    A dip moves with the parameters, and this follows it.
    """
    left, middle, right = triples.value.reshape(3, -1)
    slope = (right - left) / 2
    bend = left - 2 * middle + right
    curved = (bend > 0) & (np.abs(slope) < 100 * bend)
    inverse = np.where(curved, 1 / np.where(curved, bend, 1.0), 0.0)
    r = slope * inverse  # the vertex is at -r, where the three points are at -1, 0 and 1
    jacobian = triples.jacobian.reshape(len(triples.jacobian), 3, -1)
    shares = np.array([r * (r + 1) / 2, 1 - r**2, r * (r - 1) / 2])
    drift = np.einsum("kin,in->kn", jacobian, np.array([-0.5 - r, 2 * r, 0.5 - r]))

    def curvature(weights: Floats) -> Floats:
        return triples.curvature((shares * weights).ravel()) - (drift * weights * inverse) @ drift.T

    return Derivatives(middle - r * slope / 2, np.einsum("kin,in->kn", jacobian, shares), curvature)


class NonNegativePast:
    """The cumulative hazard of each history up to entry must be at least 0.

    Additive hazards are kept non-negative only where subjects are followed. The frailty's
    distribution at the origin is tilted by exp(-u A) at entry, which has no meaning if A < 0.
    """

    def __init__(self, given: Paths, intensities: Sequence[Intensity]) -> None:
        no_events = tuple(Events(*(column[:0] for column in events)) for events in given.events)
        self._paths = replace(given, unit=np.arange(len(given.unit)), events=no_events)
        self._intensities = intensities
        self._terms = Terms(self._paths, intensities)

    def tightest(self, params: Floats) -> Evaluator:
        cumulative = Evaluated(self._terms, params).cumulative
        keep = np.zeros(len(cumulative), dtype=bool)
        keep[np.unique(cumulative, return_index=True)[1][:_SHOWN]] = True
        terms = Terms(self._paths.of_units(keep), self._intensities)

        def evaluate(params: Floats) -> Derivatives:
            evaluated = Evaluated(terms, params)
            return Derivatives(
                evaluated.cumulative,
                evaluated.cumulative_slopes(),
                lambda weights: evaluated.combine(0 * weights, weights).hessian,
            )

        return evaluate
