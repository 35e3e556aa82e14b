"""What was seen of each subject, as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._arrays import RowArrays

#: For each method that imputes an onset, the share of the way through its interval.
IMPUTED = {"right": 1.0, "midpoint": 0.5}


@dataclass(frozen=True)
class Histories(RowArrays):
    """An illness began in (last_healthy, onset], or exactly then if the two are equal.

    For those never seen ill, ``onset`` is the exit, and nothing is known after ``last_healthy``.
    """

    entry: Floats
    last_healthy: Floats
    onset: Floats
    ill: Mask
    exit: Floats
    dead: Mask
    #: Dropped out at ``last_healthy``, in the model that has such a state.
    lost: Mask

    def as_array(self) -> Floats:
        """The columns in order, less ``last_healthy`` and ``lost`` where they add nothing."""
        redundant = {"last_healthy": not self.vague.any(), "lost": not self.lost.any()}
        columns = [values for name, values in self.state().items() if not redundant.get(name)]
        return np.array(columns, dtype=float).T

    @cached_property
    def vague(self) -> Mask:
        """Who has a stretch of time in which they may have fallen ill."""
        return self.last_healthy < self.onset

    @cached_property
    def prevalent(self) -> Mask:
        """Who was already ill at entry."""
        return self.ill & (self.last_healthy < self.entry)

    @property
    def uninformative(self) -> Mask:
        """Who has no time at risk and no event."""
        return (self.exit == self.entry) & ~self.dead & ~self.lost & ~(self.ill & ~self.prevalent)

    @property
    def event_at_entry(self) -> Mask:
        """Who has an illness, a death or a loss with no time at risk of it."""
        ill = self.ill & ~self.vague & (self.onset == self.entry)
        dead = self.dead & (self.exit == self.entry)
        return ill | dead | (self.lost & (self.last_healthy == 0))

    def imputed(self, share: float, among: Mask) -> Self:
        """The histories with each chosen onset put this share of the way through its interval."""
        moved = np.where(
            among, self.onset - (1 - share) * (self.onset - self.last_healthy), self.onset
        )
        return replace(self, onset=moved, last_healthy=np.where(among, moved, self.last_healthy))

    def as_if_exact(self) -> Self:
        """Onsets at their midpoints, and those never seen ill taken to have stayed healthy."""
        if not self.vague.any():
            return self
        known = self.imputed(0.5, self.ill)
        return replace(known, last_healthy=np.where(self.lost, self.last_healthy, known.onset))
