"""The events and the time at risk that each row of a design accounts for."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask, Rows


class Totals(NamedTuple):
    """Counts have the frequencies, and the rate has any sampling weights too."""

    subjects: float
    events: float
    time: float
    rate: float


class RowCounts(NamedTuple):
    """One transition's, with an entry for each row of its design."""

    #: Where they are in the sample.
    rows: Rows
    matrix: Floats
    events: Floats
    time: Floats
    counts: Floats
    weights: Floats
    person: Ints

    def among(self, rows: Mask) -> Totals:
        chosen = np.flatnonzero(rows & (self.time + self.events > 0))
        events, time = self.events[chosen], self.time[chosen]
        counts, weights = self.counts[chosen], self.weights[chosen]
        once = np.unique(self.person[chosen], return_index=True)[1]
        return Totals(
            subjects=float(counts[once].sum()),
            events=float(counts @ events),
            time=float(counts @ time),
            rate=float(weights @ events / (weights @ time)) if time.any() else np.nan,
        )
