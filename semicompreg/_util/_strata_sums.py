"""Sums over the risk sets of several strata, whose event times follow one another.

Each stratum's running sums start afresh. Otherwise the rounding of one whose risks are huge, as on
the way to an infinite estimate, would swamp the others.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from semicompreg._util._types import Floats, Ints

#: With more strata than this, a loop over them is the slower way.
_FEW = 200


class StrataSums:
    def __init__(self, first: Ints, last: Ints, stratum: Ints) -> None:
        """A spell is at risk at the times ``first <= j < last``. ``stratum`` is by time."""
        opens = np.append(np.diff(stratum, prepend=-1) != 0, True)
        self._stratum, self._edges = stratum, np.flatnonzero(opens)
        #: Places in running sums that have a 0 in front, which stands for each stratum's start.
        self._last = np.where(first < last, last, 0)
        self._first = np.where((first < last) & ~opens[first], first, 0)

    def _running(self, values: Floats, step: int) -> Floats:
        """Along the first axis within each stratum: forwards, or with a step of -1 backwards."""
        if len(self._edges) > _FEW:
            columns = pd.DataFrame(values[::step].reshape(len(values), -1))
            sums = columns.groupby(self._stratum[::step]).cumsum(skipna=False).to_numpy(copy=True)
            return sums.reshape(values.shape)[::step]
        sums = np.empty(values.shape)
        for low, high in pairwise(self._edges.tolist()):
            np.cumsum(values[low:high][::step], axis=0, out=sums[low:high][::step])
        return sums

    @cached_property
    def _ends(self) -> sparse.csc_array:
        count = len(self._last)
        rows = np.column_stack([self._last, self._first]).ravel()
        entries = np.tile([1.0, -1.0], count), rows, np.arange(0, 2 * count + 1, 2)
        return sparse.csc_array(entries, shape=(len(self._stratum) + 1, count))

    def at_risk(self, values: Floats) -> Floats:
        return self._running((self._ends @ values)[1:], step=-1)

    def over_spells(self, values: Floats) -> Floats:
        running = np.concatenate([np.zeros((1, *values.shape[1:])), self._running(values, step=1)])
        return running.take(self._last, axis=0) - running.take(self._first, axis=0)


def sums_by_stratum(first: Ints, last: Ints, stratum: Ints) -> StrataSums | None:
    """None if there is only one."""
    return StrataSums(first, last, stratum) if len(stratum) and stratum[0] < stratum[-1] else None
