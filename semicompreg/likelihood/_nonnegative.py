"""Keeping an additive-multiplicative hazard from going below 0."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from semicompreg._types import Evaluator, Floats, Ints
from semicompreg.likelihood._intensity import Additive

#: For each kind of time, the number of rows nearest to their limit that the optimiser is shown.
_SHOWN = 12
_GRID = 200
#: Ranges start this share of the longest above 0, where a Weibull hazard is 0 or infinite.
_NEAR_ZERO = 1e-9


class NonNegative:
    """The hazard of each row must be at least 0 throughout its range of time.

    For one row, the least hazard is where the baseline is least: at an end of the range, at a
    cut, or at one of the baseline's dips. So those are the only times to check.
    """

    def __init__(self, intensity: Additive, matrix: Floats, lower: Floats, upper: Floats) -> None:
        self._intensity = intensity
        lower = np.maximum(lower * (1 + 2e-9), _NEAR_ZERO * upper.max())  # ranges are (a, b]
        spans = pd.DataFrame({"lower": lower, "upper": upper, "row": np.arange(len(lower))})
        spans["pattern"] = np.unique(matrix, axis=0, return_inverse=True)[1].ravel()
        spans = spans[lower <= upper].sort_values(["pattern", "lower"])
        # Rows with equal covariates and overlapping ranges make one constraint.
        reach = spans.groupby("pattern")["upper"].cummax().groupby(spans["pattern"]).shift()
        merged = spans.groupby((~(spans["lower"] <= reach)).cumsum()).agg(
            {"row": "first", "lower": "min", "upper": "max"}
        )
        self._rows, self._lower, self._upper = (merged[name].to_numpy() for name in merged)
        baseline = intensity.baseline
        self._at_ends = [baseline.at(ends) for ends in (self._lower, self._upper)]
        grid = np.linspace(self._lower.min(), self._upper.max(), _GRID)
        self._grid = np.union1d(grid, np.geomspace(grid[0], grid[-1], _GRID // 4))
        self._on_grid = baseline.at(self._grid)

    def _inner_times(self, params: Floats) -> Floats:
        baseline, values = self._intensity.baseline, self._on_grid(params).value
        if not len(baseline.breaks) and len(params) <= 2:  # the hazard is monotone
            return np.empty(0)
        falls, rises = np.diff(values)[:-1] < -1e-12, np.diff(values)[1:] > 1e-12
        dips = [
            minimize_scalar(
                lambda t: baseline.at(np.array([t]))(params).value[0],
                bounds=self._grid[[j, j + 2]],
                options={"xatol": 1e-6 * (self._grid[j + 2] - self._grid[j])},
            ).x
            for j in np.flatnonzero(falls & rises)
        ]
        return np.append(baseline.breaks, dips)

    def tightest(self, params: Floats) -> Evaluator:
        """The hazards that are nearest to 0 at these parameters, as functions of the parameters."""
        own, risk, excess = self._intensity.parts(params, self._rows)
        candidates: list[tuple[Ints, Floats, Floats]] = [
            (np.arange(len(ends)), ends, at(own).value)
            for ends, at in zip((self._lower, self._upper), self._at_ends, strict=True)
        ]
        inner = self._inner_times(own)
        for time, value in zip(inner, self._intensity.baseline.at(inner)(own).value, strict=True):
            within = np.flatnonzero((self._lower < time) & (time < self._upper))
            candidates.append((within, np.full(len(within), time), np.full(len(within), value)))
        rows, times = [], []
        for which, when, log_baseline in candidates:
            hazard = np.exp(log_baseline + risk[which]) + excess[which]
            lowest = np.argsort(hazard)[:_SHOWN]
            rows.append(self._rows[which[lowest]])
            times.append(when[lowest])
        return self._intensity.hazard(np.concatenate(rows), np.concatenate(times))
