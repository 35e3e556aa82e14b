"""The recorded moves of every subject, in the one form that the allowance for rounding reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._arrays import RowArrays


@dataclass(frozen=True)
class RecordedStays(RowArrays):
    """A row for each stay in a state, by subject and then in order of time."""

    subject: Ints
    #: When the subject's follow-up began, and when they came into the state they were then in.
    entry: Floats
    since: Floats
    #: The end of the stay: a move from ``source`` to ``target``, or a censoring if that is -1.
    time: Floats
    source: Ints
    target: Ints
    #: Whether that time stays as it is, as that of a visit does.
    fixed: Mask
    #: Limits on that time, from the visits or the cuts between rows on either side.
    earliest: Floats
    latest: Floats

    @cached_property
    def first(self) -> Mask:
        return np.diff(self.subject, prepend=-1) != 0

    @cached_property
    def last(self) -> Mask:
        return np.diff(self.subject, append=-1) != 0

    @cached_property
    def position(self) -> Ints:
        """How many stays of the subject come before each."""
        rows = np.arange(len(self.subject))
        return rows - np.maximum.accumulate(np.where(self.first, rows, 0))

    @cached_property
    def moves(self) -> Mask:
        """The moves whose times may have been rounded."""
        return (self.target >= 0) & ~self.fixed
