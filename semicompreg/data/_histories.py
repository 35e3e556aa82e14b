"""What was seen of each subject, as arrays."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from semicompreg._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Histories:
    """Illness-death histories: L, Y1, d1, Y2 and d2."""

    entry: Floats
    onset: Floats  # of illness; for those never ill, the exit
    ill: Mask
    exit: Floats
    dead: Mask

    def take(self, rows: Ints | Mask) -> Self:
        return type(self)(*(column[rows] for column in self.state().values()))

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def as_array(self) -> Floats:
        return np.array(list(self.state().values()), dtype=float).T

    @property
    def prevalent(self) -> Mask:
        """Already ill at entry."""
        return self.ill & (self.onset < self.entry)

    @property
    def uninformative(self) -> Mask:
        """No time at risk and no event."""
        return (self.exit == self.entry) & ~self.dead & ~(self.ill & ~self.prevalent)
