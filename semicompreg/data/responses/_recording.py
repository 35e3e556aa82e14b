"""The unit in which durations were recorded, such as days or months.

Ages at entry may be exact while the time since entry is in whole months. The unit is then the
longest period in the durations, found among the peaks of their Fourier transform.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats
from semicompreg.data.responses._response import SINGLE_PRECISION_NOISE

#: The share of durations that may miss the unit's multiples.
_ODD = 0.1
#: The most weight that durations at one multiple have, so that a common end decides nothing.
_HEAP = 0.05
#: The greatest probability of finding a unit by chance.
_CHANCE = 1e-3
MOST_DURATIONS = 5000
_MONTH = 365.25 / 12


class Unit(NamedTuple):
    """The unit in which times were recorded. Tied times are by default moved by half of it."""

    length: float
    #: The smallest gap between any two times. Half of it keeps every order.
    finest: float
    #: What half the length is, in words.
    source: str

    def shifts(self, room: Floats) -> Floats:
        """Half the unit, or half of the ``room`` to a subject's next time where that is less."""
        return np.clip(room, self.finest, self.length) / 2


#: The times, the sets of durations and the noise, as ``recording_unit`` takes them.
Recorded = tuple[Floats, list[Floats], float]
#: From a function that gives the ``Recorded`` times, and whether there are ties, to the unit.
#: None means that any ties are left as they are.
FindUnit = Callable[[Callable[[], Recorded], bool], Unit | None]


def unit_of_these_rows(recorded: Callable[[], Recorded], tied: bool) -> Unit | None:
    """The unit that these rows show by themselves, or None if there are no ties to separate."""
    return recording_unit(*recorded()) if tied else None


def recording_unit(times: Floats, durations: Iterable[Floats], noise: float) -> Unit:
    """The unit, from all ``times`` and the first of the sets of ``durations`` that shows one."""
    times = np.unique(np.append(times, 0.0))
    error = noise * times[-1]
    gaps = np.diff(times)
    if not (gaps > 4 * error).any():
        raise DataError("Every time is 0, so there is nothing to fit.")
    finest = float(gaps[gaps > 4 * error].min())
    grid = _grid(times, finest)
    sets = [np.sort(values[values > 4 * error]) for values in durations]
    sets = [values for values in sets if len(values)]
    searched = sets[:1] if grid else sets
    for values in searched:
        thinned = values[:: -(-len(values) // MOST_DURATIONS)]
        length = _period(thinned, grid, error, SINGLE_PRECISION_NOISE * times[-1])
        if length:
            # Months that were saved as 0.083, 0.167 and so on have a gap just short of their unit.
            is_gap_rounded = 0 < grid < finest / 1.5
            if length < finest or (length < 1.01 * finest and not is_gap_rounded):
                length = finest
            return Unit(length, finest, "half the unit in which durations were recorded")
    if grid or not sets:
        return Unit(finest, finest, "half the smallest gap between recorded times")
    source = "half the shortest duration, as the times show no unit of recording"
    return Unit(max(float(sets[0][0]), finest), finest, source)


def _misses(values: Floats, step: float) -> Floats:
    """How far each value is from the nearest multiple of the step."""
    return np.abs(values - step * np.round(values / step))


def _grid(times: Floats, finest: float) -> float:
    """A step of which every time is a multiple, or 0. Few times may have no gap of one step."""
    for step in (*(finest / np.arange(1, 51)), *(10.0 ** -np.arange(7))):
        step = times[-1] / max(np.round(times[-1] / step), 1)
        some = times[:: len(times) // 100 + 1]
        if all((_misses(values, step) < 1e-4 * step).all() for values in (some, times)):
            return float(step)
    return 0.0


def _period(durations: Floats, grid: float, error: float, single: float) -> float:
    """The longest step of which nearly all durations are multiples, or 0."""
    decimals = 10.0 ** -np.arange(7)
    slack = max(error, single)
    kept = [d for d in decimals if np.mean(_misses(durations, d) <= slack) >= 1 - _ODD]
    rounding = kept[0] if kept and kept[0] < 1 else 0.0
    for guess in _peaks(durations, grid):
        exact = max(error, min(single, guess / 20))
        step = _refine(durations, guess, exact)
        if _fits(durations, step, exact, grid, repeats=True):
            return step
        loose = exact + rounding + _calendar_slack(guess)
        step = _refine(durations, guess, loose)
        # Rounding does not move a multiple of its own step.
        if rounding and abs(step / rounding - round(step / rounding)) < 1e-2:
            loose -= rounding
        if _fits(durations, step, loose, grid, repeats=False):
            return step
    return 0.0


def _peaks(durations: Floats, grid: float) -> Iterator[float]:
    """Periods at which the mean of cos(2 pi duration / period) is high, longest first."""
    span = durations[int(0.99 * (len(durations) - 1))]
    values, counts = np.unique(durations[durations <= span], return_counts=True)
    weights = np.minimum(counts, max(_HEAP * len(durations), 1))
    done = 1
    for size in (2**12, 2**15, 2**18, 2**21):
        # Four frequencies to each cycle over the span, and at least eight bins to a period.
        bins = np.round(values / (4 * span) * size).astype(np.intp)
        height = np.fft.rfft(np.bincount(bins, weights, size)).real[: size // 8] / weights.sum()
        top = (height[1:-1] > np.maximum(height[:-2], 0.35)) & (height[1:-1] >= height[2:])
        peaks = np.flatnonzero(top) + 1
        peaks = peaks[(peaks >= done) & (4 * span / peaks > 0.9 * grid)]
        yield from 4 * span / np.union1d(peaks[:10], peaks[np.argsort(-height[peaks])[:30]])
        done = size // 8 - 1
        if 4 * span / done < grid:
            return


def _refine(durations: Floats, step: float, slack: float) -> float:
    """The step by least squares, on durations that lie ever closer to a multiple of it."""
    for share in (0.25, 0.1, 0.02, 0.002, 0):
        near = durations[_misses(durations, step) <= max(share * step, slack)]
        multiples = np.round(near / step)
        if multiples.any():
            step = float(multiples @ near / (multiples @ multiples))
    return float(f"{step:.13g}")


def _calendar_slack(step: float) -> float:
    """How far durations may miss this step: 2.5 days for months, quarters and years, or else 0."""
    for day in (1 / 365.25, 1 / _MONTH, 1 / 7, 1):
        if any(abs(step / (months * _MONTH * day) - 1) < 0.02 for months in (1, 3, 6, 12)):
            return 2.5 * day
    return 0.0


def _fits(durations: Floats, step: float, slack: float, grid: float, repeats: bool) -> bool:
    """Whether nearly all durations are near multiples of the step, and not by chance.

    With ``repeats``, equal durations count as separate evidence.
    """
    chance = max(2 * slack, grid) / step
    if chance > 0.8:
        return False
    multiples = np.round(durations / step)
    near = (_misses(durations, step) <= slack) & (multiples > 0)
    _, cell, counts = np.unique(multiples[near], return_inverse=True, return_counts=True)
    weights = np.ones(len(durations))
    weights[near] = np.minimum(max(_HEAP * len(durations), 1) / counts, 1)[cell]
    # A few multiples may be planned ends of follow-up, so they excuse fewer misses.
    odd = _ODD * (1 - 2 * slack / step) * min(len(counts) / 10, 1)
    if len(counts) < 3 or weights[~near].sum() > odd * weights.sum():
        return False
    if not repeats:
        weights = np.append(True, np.diff(durations) > 1e-6 * step) * 1.0
    hits, trials = round(weights[near].sum()), round(weights.sum())
    # The step was fitted to the durations, which accounts for one hit.
    return bool(hits > 1 and bdtrc(hits - 2, trials - 1, chance) * multiples[near][-1] < _CHANCE)
