"""How far the data reach for the rows of one prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.hazards._follow_up import NEVER
from semicompreg.likelihood._transition import Transition


class Reach(NamedTuple):
    """The times between which a parametric baseline is no extrapolation, on its own clock."""

    #: The transition, and any stratum, in words.
    name: str
    first: float
    last: float


def strata_in_use(transitions: Sequence[Transition], matrices: Sequence[Floats]) -> list[list[int]]:
    """For each transition, the rows' strata. There are ``matrices`` for each period in turn."""
    in_use = []
    for k, transition in enumerate(transitions):
        strata = [transition.strata_of_rows(matrix) for matrix in matrices[k :: len(transitions)]]
        in_use.append(np.flatnonzero(np.bincount(np.concatenate(strata))).tolist())
    return in_use


def reach_of(transition: Transition, strata: Sequence[int]) -> Reach:
    """The reach common to these strata. A Cox baseline has no limit, since it gives NaN instead."""
    if transition.has_jumps:
        return Reach(transition.name, 0.0, np.inf)
    if not transition.strata:
        return Reach(transition.name, transition.window.first, transition.window.last)
    followed = [transition.follow_up.get(stratum, NEVER) for stratum in strata]
    first = max(times.starts.min(initial=transition.window.last) for times in followed)
    last = min(times.stops.max(initial=0.0) for times in followed)
    if len(strata) == 1:
        return Reach(transition.describe_stratum(strata[0]), float(first), float(last))
    return Reach(f"{transition.name} in some strata", float(first), float(last))
