"""How wide pointwise intervals must be made, to hold a whole curve together.

The estimates at the times of a curve are jointly normal, with the covariance of the units'
influences. The band takes the quantile of the largest of their absolute z-values.
"""

import numpy as np
from scipy import stats

from semicompreg._util._types import Floats, Mask
from semicompreg.nonparametric._group_curves import GroupCurves
from semicompreg.optimize._algebra import principal_axes

#: The most times that the largest is taken over. Neighbours among more are nearly alike.
_TIMES = 500
#: More units than this are added up at random, with random signs, which keeps their covariance.
_POOLS = 4000
_DRAWS = 10_000
#: A time is in the band if the estimate is worth this many subjects with the event, and without.
_FEWEST = 5


def is_steady(values: Floats, errors: Floats, ceiling: Floats) -> Mask:
    """Where an estimate rests on enough subjects to be about normal."""
    with np.errstate(all="ignore"):
        share, error = values / ceiling, errors / ceiling
        size = share * (1 - share) / error**2
        return (size * np.minimum(share, 1 - share) >= _FEWEST) & (error > 0)


def arcsine_limits(shares: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Limits on the scale of arcsin(sqrt(p)), on which the error does not move with the estimate.

    A band reaches far into the tails of the errors, where log-log limits miss mostly on one side.
    """
    with np.errstate(all="ignore"):
        angle, spread = np.arcsin(np.sqrt(shares)), margin / (2 * np.sqrt(shares * (1 - shares)))
        lower, upper = np.sin(np.clip([angle - spread, angle + spread], 0, np.pi / 2)) ** 2
    return lower, upper


def pointwise_levels(curves: GroupCurves, times: Floats, steady: Mask, alpha: float) -> Floats:
    """For each column, the alpha at which its intervals hold together at the ``steady`` times."""
    rng = np.random.default_rng(0)
    kept = np.unique(np.linspace(0, len(times) - 1, _TIMES).round().astype(int))
    count = max(len(curves.units), 1)
    pool, signs = rng.permutation(count) % _POOLS, rng.choice([-1.0, 1.0], count)
    influences = np.array(
        [[np.bincount(pool, signs * row) for row in at.influence] for at in curves.at(times[kept])]
    )
    levels = np.full(len(curves.labels), alpha)
    for column in range(len(levels)):
        terms = influences[steady[kept, column], column]
        if len(terms) > 1:
            terms /= np.linalg.norm(terms, axis=1, keepdims=True)
            variances, axes = principal_axes(terms @ terms.T)
            root = axes * np.sqrt(variances.clip(0))
            largest = np.abs(root @ rng.standard_normal((len(root), _DRAWS))).max(axis=0)
            levels[column] = min(2 * stats.norm.sf(np.quantile(largest, 1 - alpha)), alpha)
    return levels
