"""Which record of the time-varying covariates each interval uses."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.samples._measurements import Measurements
from semicompreg.models.longitudinal._partition import position


class Updates(NamedTuple):
    """Time-varying covariates as last known, in order of subject and time."""

    subject: Ints
    #: The first interval at whose start the row is known.
    interval: Ints
    values: pd.DataFrame

    @classmethod
    def of(cls, measured: Measurements, edges: Floats, noise: float) -> Self:
        subject, times, values = measured
        known = values.notna().all(axis=1).to_numpy()
        interval = np.ceil(position(edges, times, noise)).clip(0, len(edges) - 1).astype(np.intp)
        return cls(subject[known], interval[known], values[known])

    def known_from(self, subjects: int, never: int) -> Ints:
        """The first interval at whose start each subject's covariates are known, or ``never``."""
        first = np.full(subjects, never)
        np.minimum.at(first, self.subject, self.interval)
        return first

    def records(self, subject: Ints, interval: Ints) -> tuple[Ints, Ints, Saved]:
        """The last record known as each person-interval starts; each record's owner and values."""
        width = max(self.interval.max(initial=0), interval.max(initial=0)) + 1
        keys = self.subject * width + self.interval
        latest = np.searchsorted(keys, subject * width + interval, side="right") - 1
        used, record = np.unique(latest, return_inverse=True)
        values = {name: column.array[used] for name, column in self.values.items()}
        return record, self.subject[used], values
