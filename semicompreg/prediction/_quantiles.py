"""The times at which a survival curve and its limits fall to given levels."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from semicompreg._util._types import ArrayLike, Floats, Ints, Mask

#: From increasing times to curves x times.
SurvivalCurves = Callable[[Floats], Floats]

#: The times of the first pass, and the most in a later one: for smooth curves, and for steps.
_FIRST, _SMOOTH, _STEPS = 12, 48, 1000
#: How many times the span of the data a curve is followed for.
_FURTHEST = 64
_MOST_SHARES = 200


def read_shares(q: ArrayLike) -> Floats:
    shares = np.atleast_1d(q)
    if shares.size > _MOST_SHARES:
        raise ValueError(f"q has {shares.size:,} values, and the limit is {_MOST_SHARES}.")
    if shares.ndim > 1 or shares.dtype.kind != "f" or not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must be one or more numbers between 0 and 1; got {q!r}.")
    return shares


class _Search:
    """The curves at all the times that have been asked for."""

    def __init__(self, curves: SurvivalCurves, levels: Floats, span: float) -> None:
        self._curves, self._levels = curves, levels
        self.times = np.unique(span * np.linspace(0, 1, _FIRST) ** 2)
        self.values = curves(self.times)

    def include(self, times: Floats, most: int) -> None:
        """Evaluate the curves at the times that are new, thinned to ``most`` of them."""
        times = np.setdiff1d(times, self.times)
        if len(times):
            times = times[np.linspace(0, len(times) - 1, min(len(times), most)).round().astype(int)]
            self.times, order = np.unique(np.append(self.times, times), return_index=True)
            self.values = np.hstack([self.values, self._curves(times)])[:, order]

    def brackets(self) -> tuple[Ints, Mask]:
        """Curves x levels: the first time at or below the level, and whether there is one."""
        below = self.values[:, None] <= self._levels[:, None]
        return below.argmax(axis=2), np.asarray(below.any(axis=2))

    def interpolated(self) -> Floats:
        """Curves x levels: where a monotone cubic through the values falls to each, or NaN."""
        after, reached = self.brackets()
        before = np.maximum(after - 1, 0)
        rows = np.arange(len(after))[:, None]
        spline = PchipInterpolator(self.times, np.nan_to_num(self.values, nan=1.0), axis=1)
        cubics = spline.c[:, before, rows]
        low = np.zeros(after.shape)
        high = np.diff(self.times)[before]
        for _ in range(50):
            middle = (low + high) / 2
            above = np.polyval(cubics, middle) > self._levels
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return np.where(reached, self.times[before] + low, np.nan)


def smooth_crossings(curves: SurvivalCurves, levels: Floats, span: float) -> Floats:
    """Curves x levels: the time at which each falls to each, or NaN."""
    search = _Search(curves, levels, span)
    while not search.brackets()[1].all() and search.times[-1] < _FURTHEST * span:
        search.include(search.times[-1] * np.geomspace(1, 4, 5), _SMOOTH)
    crossings = search.interpolated()
    for _ in range(6):
        guesses = np.unique(crossings[~np.isnan(crossings)])
        search.include(guesses, _SMOOTH)
        earlier = crossings
        crossings = search.interpolated()
        # Many guesses make a grid that is fine enough at once.
        if len(guesses) > _SMOOTH or np.allclose(
            crossings, earlier, rtol=1e-5, atol=0, equal_nan=True
        ):
            break
    return crossings


def step_crossings(curves: SurvivalCurves, levels: Floats, span: float, jumps: Floats) -> Floats:
    """Curves x levels: the time within the ``span`` at which each falls to each, or NaN.

    The curves fall at the ``jumps``, and maybe between them.
    """
    # A curve ends where its follow-up does. That is sought as a fall, and then ruled out.
    search = _Search(lambda times: np.nan_to_num(curves(times), nan=-1.0), levels, span)
    for _ in range(6):
        after = np.setdiff1d(search.brackets()[0], 0)
        parts = np.linspace(search.times[after - 1], search.times[after], 4)
        search.include(parts.ravel(), _STEPS // 4)
    after = np.setdiff1d(search.brackets()[0], 0)
    search.include(jumps[np.isin(np.searchsorted(search.times, jumps), after)], _STEPS)
    after, reached = search.brackets()
    known = np.take_along_axis(search.values, after, axis=1) >= 0
    return np.where(reached & known, search.times[after], np.nan)
