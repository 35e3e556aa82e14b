"""The length of follow-up, by the Kaplan-Meier estimate with censoring as the event."""

from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._types import ArrayLike
from semicompreg.nonparametric._by_group import States
from semicompreg.nonparametric._observed import Observed, Stays


def follow_up_quantiles(seen: Observed, q: ArrayLike, alpha: float) -> pd.DataFrame:
    stays, person = seen.stays, seen.person[seen.stays.subject]
    order = np.lexsort((stays.start, person))
    first = order[np.diff(person[order], prepend=-1) != 0]
    last = order[np.diff(person[order], append=-1) != 0]
    has_ended = np.append(seen.graph.final, False)[stays.target[last]]
    followed = Stays(
        subject=stays.subject[first],
        start=np.zeros(len(first)),
        stop=stays.stop[last] - stays.start[first],
        source=np.zeros(len(first), dtype=int),
        target=np.where(has_ended, -1, 1),
    )
    reverse = replace(
        seen,
        stays=followed,
        since=followed.start,
        graph=StateGraph.of(["followed", "censored"], [(0, 1)]),
        histories=None,
    )
    curves = States(reverse, times=0, start=0, initial=None, which="survival").estimates()
    return curves.quantiles(q, alpha).droplevel("quantity")
