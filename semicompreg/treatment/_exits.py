"""Each subject's exit from one state, by one of some causes or by censoring."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._util._times import just_after, just_before
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric._risk_sets import RiskSets


@dataclass(frozen=True)
class Exits:
    time: Floats
    #: From 0, or -1 for censoring.
    cause: Ints
    causes: int
    #: The exits in order, as whole numbers. At one time, events come before censoring.
    rank: Floats

    @classmethod
    def of(cls, time: Floats, cause: Ints, causes: int) -> Self:
        position = RiskSets(np.zeros(len(time)), time, cause >= 0).ranks.stop
        return cls(time, cause, causes, rank=2.0 * position + 1 + (cause < 0))

    @cached_property
    def has_event(self) -> Mask:
        return self.cause >= 0

    def event_by(self, time: float) -> Mask:
        return self.has_event & (self.time <= just_after(time))

    def censored_before(self, time: float) -> Mask:
        return ~self.has_event & (self.time < just_before(time))

    def outcomes(self, time: float, as_duration: bool) -> Floats:
        """Subjects x causes: whether the exit was seen by this time, or else how long before."""
        value = self.event_by(time) * (np.maximum(time - self.time, 0) if as_duration else 1.0)
        return value[:, None] * (self.cause[:, None] == np.arange(self.causes))

    def unfollowed(self, time: float, stratum: Ints, weights: Floats) -> Floats:
        """By stratum: if its follow-up ends before this time, the share who have yet to leave."""
        size = int(stratum.max()) + 1
        has_ended = np.bincount(stratum, self.time >= just_before(time), size) == 0
        rows = has_ended[stratum]
        if not rows.any():
            return np.zeros(size)
        rank = self.rank[rows]
        sets = RiskSets(0 * rank, rank, self.has_event[rows], strata=stratum[rows])
        staying = np.maximum(1 - sets.at_events(weights[rows]) / sets.at_risk(weights[rows]), 0)
        remaining = 1.0 * has_ended
        np.multiply.at(remaining, sets.stratum, staying)
        return np.where(remaining > 1e-9, remaining, 0.0)
