"""The periods in which each subject's covariates stay as they are."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints

#: When each subject's first period begins. No time is negative.
ALWAYS = -1.0


class Pieces(NamedTuple):
    """Intervals that were cut where a period ends."""

    #: Which interval each is a part of.
    owner: Ints
    period: Ints
    start: Floats
    stop: Floats


@dataclass(frozen=True)
class Periods:
    """Periods (a, b], in order of subject and time, with at least one for each subject."""

    subject: Ints
    begins: Floats

    @classmethod
    def one_each(cls, subjects: int) -> Self:
        return cls(np.arange(subjects), np.full(subjects, ALWAYS))

    @cached_property
    def ends(self) -> Floats:
        return np.append(np.where(np.diff(self.subject) == 0, self.begins[1:], np.inf), np.inf)

    @cached_property
    def _keys(self) -> np.ndarray:
        """Subject and time as one number, since complex numbers sort by their real part first."""
        return self.subject + 1j * self.begins

    def after(self, subject: Ints, time: Floats) -> Ints:
        """The period that holds just after each time."""
        return np.searchsorted(self._keys, subject + 1j * time, side="right") - 1

    def at(self, subject: Ints, time: Floats) -> Ints:
        """The period of an event at each time. A value recorded then does not bear on it."""
        return np.searchsorted(self._keys, subject + 1j * time) - 1

    def cut(self, subject: Ints, start: Floats, stop: Floats, zero: Floats | None = None) -> Pieces:
        """The intervals, cut where a period ends.

        Their times count from ``zero``, and their own ends are kept to the last digit.
        """
        zero = np.zeros(len(start)) if zero is None else zero
        first = self.after(subject, start + zero)
        last = np.maximum(self.at(subject, stop + zero), first)
        owner, period = ranges(first, last + 1)
        low = np.where(period == first[owner], start[owner], self.begins[period] - zero[owner])
        high = np.where(period == last[owner], stop[owner], self.ends[period] - zero[owner])
        kept = high > low
        return Pieces(owner=owner[kept], period=period[kept], start=low[kept], stop=high[kept])

    def later_ends(self, period: Ints, until: Floats) -> Floats:
        """Rows: the end of each period and of its subject's later ones, none beyond ``until``."""
        last = np.maximum(self.at(self.subject[period], until), period)
        ahead = period[:, None] + np.arange((last - period).max(initial=0) + 1)
        return np.minimum(self.ends[np.minimum(ahead, last[:, None])], until[:, None])

    def take(self, subjects: Ints) -> tuple[Self, Ints]:
        """The periods of these subjects, who are numbered afresh, and their positions in these."""
        owner, period = ranges(*np.searchsorted(self.subject, [subjects, subjects + 1]))
        return type(self)(owner, self.begins[period]), period
