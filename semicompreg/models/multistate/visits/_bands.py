"""The default baselines at visits: constant in as many bands of time as the moves can support.

The cuts are multiples of the usual gap between visits, since visits cannot tell when, between two
of them, a rate changed. The transitions take theirs from one set, because each distinct cut costs
the likelihood a step. A move that has a date may also have short bands just after time 0, where
rates often change fastest, as deaths do after an operation.

Where people enter at very different times, as on the age scale, a few wide bands would leave the
effects confounded by age. A transition then has a Gompertz baseline, unless its bands fit better.
That is judged without covariates, from crude times of the moves, so it needs no fit of the model
and is the same for nested models.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import exprel

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.hazards._base import Baseline
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._gompertz import Gompertz
from semicompreg.hazards._knots import NOISE
from semicompreg.hazards._piecewise import Piecewise

#: In a band, in each stratum.
_FEWEST_MOVES = 15
_FEWEST_TO_SLOPE = 5
_MOST_BANDS = 12
#: The narrowest first or last band, in usual gaps.
_NARROWEST = 0.7
#: The early cuts, in usual gaps.
_EARLY = np.array([1 / 16, 1 / 4, 1])


class Cuts(NamedTuple):
    """The cuts from which a transition takes its own, by whether its moves have dates."""

    undated: Floats
    dated: Floats
    #: Whether the entries of the subjects are spread over more than a gap.
    staggered: bool = False


class PairsAtRisk(NamedTuple):
    """The pairs of visits that begin in a transition's first state."""

    start: Floats
    #: The end of the pair, and that of the stay: halfway, if an undated move ended it.
    seen_at: Floats
    stop: Floats
    counts: Floats
    #: The counts of the pairs that end in the transition's second state, and 0 for the rest.
    moves: Floats
    #: Each pair's stratum.
    codes: Ints


def common_cuts(entry: Floats, exit: Floats, *, moved: Floats, counts: Floats, first: Mask) -> Cuts:
    """The cuts that all transitions choose from, given the pairs of visits.

    ``moved`` is the count of each pair whose states differ, or 0. ``first`` marks each subject's
    first pair.
    """
    apart = exit > entry
    if not moved.any() or not apart.any():
        return Cuts(np.zeros(0), np.zeros(0))
    gap = _quantiles((exit - entry)[apart], counts[apart], np.array([0.5]))[0]
    bands = int(np.clip(np.cbrt(moved.sum()) / 1.25, 1, _MOST_BANDS))
    shares = np.arange(1, bands) / bands
    times = _quantiles(exit, moved, shares)
    staggered = bool(np.ptp(_quantiles(entry[first], counts[first], np.array([0.1, 0.9]))) > gap)
    if staggered:
        # The quantiles of the moves would leave one wide band where the rates are low.
        times = np.append(times, entry.min() + shares * (exit.max() - entry.min()))
    cuts = gap * np.unique(np.floor(times / gap + 0.5 + NOISE))
    cuts = cuts[np.minimum(cuts - entry.min(), exit.max() - cuts) > _NARROWEST * gap]
    return Cuts(undated=cuts, dated=np.union1d(cuts, gap * _EARLY), staggered=staggered)


def _quantiles(values: Floats, counts: Floats, shares: Floats) -> Floats:
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    return values[order][np.searchsorted(reached, shares * reached[-1])]


def default_baseline(cuts: Cuts, exposure: PairsAtRisk, *, dated: bool, final: bool) -> Baseline:
    """The baseline of a move that is ``dated`` or not, into a state that is ``final`` or not."""
    kept = _supported(cuts.dated if dated else cuts.undated, exposure)
    if cuts.staggered and np.bincount(exposure.codes, exposure.moves, 1).min() >= _FEWEST_TO_SLOPE:
        slope, llf = _crude_gompertz(exposure)
        lower_aic = not kept or llf - 1 > _crude_bands(kept, exposure) - len(kept)
        # A falling Gompertz hazard of death would let some people live for ever.
        if lower_aic and (slope > 0 or not final):
            return Gompertz()
    return Piecewise(tuple(kept)) if kept else Exponential()


def _supported(cuts: Floats, exposure: PairsAtRisk) -> list[float]:
    """The cuts that leave enough moves on both sides, in each stratum."""
    total = np.bincount(exposure.codes, exposure.moves, 1)
    kept = []
    used = np.zeros_like(total)
    for cut in cuts:
        earlier = exposure.moves * (exposure.seen_at <= cut * (1 + NOISE))
        before = np.bincount(exposure.codes, earlier, 1)
        if min((before - used).min(), (total - before).min()) >= _FEWEST_MOVES:
            kept.append(float(cut))
            used = before
    return kept


def _crude_bands(cuts: list[float], exposure: PairsAtRisk) -> float:
    """The log-likelihood of a rate for each band, plus the number of moves."""
    llf = 0.0
    for lower, upper in pairwise([0.0, *cuts, np.inf]):
        time = exposure.stop.clip(lower, upper) - exposure.start.clip(lower, upper)
        moves = exposure.moves @ ((exposure.stop > lower) & (exposure.stop <= upper))
        if moves and time.any():
            llf += moves * np.log(moves / (exposure.counts @ time))
    return float(llf)


def _crude_gompertz(exposure: PairsAtRisk) -> tuple[float, float]:
    """The rise in the log rate over all the time, and the log-likelihood plus the moves."""
    origin, span = exposure.start.min(), exposure.seen_at.max() - exposure.start.min()
    start, stop = (exposure.start - origin) / span, (exposure.stop - origin) / span
    moves = exposure.moves.sum()
    width = stop - start

    def loss(slope: float) -> float:
        time = span * exposure.counts @ (np.exp(slope * start) * width * exprel(slope * width))
        return float(-slope * exposure.moves @ stop - moves * np.log(moves / time))

    best = minimize_scalar(loss, bounds=(-20, 20), method="bounded")
    return float(best.x), float(-best.fun)
