"""The default baselines at visits: constant in as many bands of time as the moves can support.

The cuts are multiples of the usual gap between visits, since visits cannot tell when, between two
of them, a rate changed. The transitions take theirs from one set, because each distinct cut costs
the likelihood a step. A move that has a date may also have short bands just after time 0, where
rates often change fastest, as deaths do after an operation.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._base import Baseline
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._knots import NOISE
from semicompreg.hazards._piecewise import Piecewise

#: In a band, in each stratum.
_FEWEST_MOVES = 15
_MOST_BANDS = 12
#: The narrowest first or last band, in usual gaps.
_NARROWEST = 0.7
#: The early cuts, in usual gaps.
_EARLY = np.array([1 / 16, 1 / 4, 1])


class Cuts(NamedTuple):
    """Those from which a transition takes its own, by whether its moves have dates."""

    undated: Floats
    dated: Floats


def common_cuts(entry: Floats, exit: Floats, moved: Floats, counts: Floats) -> Cuts:
    """From pairs of visits. ``moved`` is the count of each pair whose states differ, or 0."""
    apart = exit > entry
    if not moved.any() or not apart.any():
        return Cuts(np.zeros(0), np.zeros(0))
    gap = _quantiles((exit - entry)[apart], counts[apart], np.array([0.5]))[0]
    bands = int(np.clip(np.cbrt(moved.sum()) / 1.25, 1, _MOST_BANDS))
    times = _quantiles(exit, moved, np.arange(1, bands) / bands)
    cuts = gap * np.unique(np.floor(times / gap + 0.5 + NOISE))
    cuts = cuts[np.minimum(cuts - entry.min(), exit.max() - cuts) > _NARROWEST * gap]
    return Cuts(undated=cuts, dated=np.union1d(cuts, gap * _EARLY))


def _quantiles(values: Floats, counts: Floats, shares: Floats) -> Floats:
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    return values[order][np.searchsorted(reached, shares * reached[-1])]


def banded(cuts: Floats, seen_at: Floats, counts: Floats, codes: Ints, strata: int) -> Baseline:
    """With those of the cuts that leave enough of a transition's moves on both sides."""
    total, kept = np.bincount(codes, counts, strata), []
    used = np.zeros_like(total)
    for cut in cuts:
        before = np.bincount(codes, counts * (seen_at <= cut * (1 + NOISE)), strata)
        if min((before - used).min(), (total - before).min()) >= _FEWEST_MOVES:
            kept.append(float(cut))
            used = before
    return Piecewise(tuple(kept)) if kept else Exponential()
