"""Small cohorts of recurrent events, for the tests of the methods that count them."""

import numpy as np
from agreement.recurrences import RESPONSE, Watching, recruit

import semicompreg as sc

__all__ = ["BLADDER", "RESPONSE", "UNTIED", "in_whole_units", "lives"]

BLADDER = sc.datasets.load_bladder()
#: No convention for ties matters in these.
UNTIED = BLADDER.assign(
    start=BLADDER.start + (BLADDER.start > 0) * BLADDER.id / 1e4,
    stop=BLADDER.stop + BLADDER.id / 1e4,
)


def lives(size, seed=0, **watching):
    return recruit(np.random.default_rng(seed), size, Watching(**watching))


def in_whole_units(rows):
    """Times rounded up, with at most one event in a unit. Many share the time of a death."""
    rows = rows.assign(stop=np.ceil(rows.stop)).groupby(["id", "stop"], as_index=False).max()
    return rows.assign(start=rows.groupby("id").stop.shift(fill_value=0))
