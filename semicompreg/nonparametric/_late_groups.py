"""Groups whose curves cannot be compared, since one was first seen after another had begun to fall.

A curve stays level until its first subject enters. So it is of those who reached that time, and a
group that enters late seems to do better for that reason alone.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from semicompreg.nonparametric._group_curves import GroupCurves
from semicompreg.nonparametric._risk_sets import RiskSets

#: A head start matters if it holds so many events, and so much cumulative hazard.
_EVENTS, _HAZARD = 3, 0.02


def describe_head_start(groups: Mapping[Hashable, GroupCurves]) -> str | None:
    """What is wrong and its cure, or None if the groups begin at much the same time."""
    first_seen = {
        key: float(curves.stays.start.min())
        for key, curves in groups.items()
        if len(curves.stays.start)
    }
    if len(first_seen) < 2:
        return None
    latest = max(first_seen, key=first_seen.__getitem__)
    for key, time in first_seen.items():
        if time < first_seen[latest] and _has_fallen(groups[key], first_seen[latest]):
            return (
                f"No one of the group {latest!r} is followed before {first_seen[latest]:g}, by "
                f"when others have had events. Their curves would start at different times, so "
                f"they cannot be compared. Set start= beyond {first_seen[latest]:g}."
            )
    return None


def _has_fallen(curves: GroupCurves, time: float) -> bool:
    stays = curves.stays
    is_early_event = (stays.target >= 0) & (stays.stop <= time)
    if not np.any(is_early_event):
        return False
    sets = RiskSets(stays.start, stays.stop, is_early_event)
    events = sets.at_events(curves.counts)
    return bool(events.sum() >= _EVENTS and (events / sets.at_risk(curves.counts)).sum() > _HAZARD)
