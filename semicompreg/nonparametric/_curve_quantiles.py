"""The times at which an estimated curve and its two limits reach some levels.

An error costs a pass over the subjects at each time. So a long curve is first found at some of its
steps, and then at more within each stretch in which a level is reached.
"""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.nonparametric._group_curves import GroupCurves

#: Subjects times steps in one pass, and the least and the most steps.
_CELLS, _FEWEST, _MOST = 20_000_000, 30, 1000
_ROUNDING = 1e-9


def log_log_limits(survival: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Limits that are formed on the scale of log(-log S)."""
    with np.errstate(all="ignore"):
        is_inside = (survival > 0) & (survival < 1 - 1e-12)
        spread = np.where(is_inside, margin / (survival * -np.log(survival)), 0 * margin)
        power = np.exp(spread.clip(max=700))
        return survival**power, survival ** (1 / power)


def quantiles_of(curves: GroupCurves, column: int, shares: Floats, critical: float) -> Floats:
    """Shares x (estimate, lower, upper), for a column that only rises or only falls."""
    steps = np.unique(np.append(curves.start, curves.stays.stop[curves.is_event(column)]))
    at_once = int(np.clip(_CELLS // max(len(curves.units), 1), _FEWEST, _MOST))
    #: Steps x the three curves, as the share who have yet to have the event.
    heights = np.full((len(steps), 3), np.nan)
    is_known = np.zeros(len(steps), dtype=bool)
    gaps = {(0, len(steps) - 1)}
    while gaps:
        spaced = [np.linspace(*gap, max(at_once // len(gaps), _FEWEST)) for gap in gaps]
        wanted = np.unique(np.round(spaced).astype(int))
        values, errors = (part[:, column] for part in curves.with_errors(steps[wanted]))
        survival = 1 - values if curves.can_rise(column) else values
        lower, upper = log_log_limits(survival, critical * errors)
        # A curve that has fallen to 0 has no error, which is no sign that it is certain.
        heights[wanted] = np.column_stack([survival, lower, np.where(survival > 0, upper, np.nan)])
        is_known[wanted] = True
        has_reached = heights[None] <= (1 - shares + _ROUNDING)[:, None, None]
        first, is_reached = has_reached.argmax(axis=1), has_reached.any(axis=1)
        known = np.flatnonzero(is_known)
        before = known[np.maximum(np.searchsorted(known, first) - 1, 0)]
        is_open = is_reached & (first - before > 1)
        gaps = set(zip(before[is_open].tolist(), first[is_open].tolist(), strict=True))
    # Where a curve lies on the level, the quantile is the middle of that stretch.
    is_level = heights[first, np.arange(3)] > (1 - shares - _ROUNDING)[:, None]
    following = np.append(steps[1:], curves.stays.stop.max(initial=curves.start))
    times = np.where(is_level, (steps[first] + following[first]) / 2, steps[first])
    return np.where(is_reached, times, np.nan)
