"""Some columns of the Aalen-Johansen estimate in one group, and who is behind them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from semicompreg._util._reference import Reference
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.nonparametric._occupation import AtTime, Occupation, is_one_cluster
from semicompreg.nonparametric._quantities import SummedStates, is_continued
from semicompreg.reporting._captions import RiskSet


class GroupCurves:
    def __init__(self, whole: SummedStates, rows: Mask, start: float, durations: bool) -> None:
        """``rows`` marks the group's rows of the sample. ``durations`` asks for expected times."""
        chosen = rows[whole.seen.stays.subject]
        self._seen = whole.seen.take(chosen)
        self._is_at_risk = whole.is_at_risk[chosen]
        self._moves, self._durations = whole.moves, durations
        self.start = start
        self.labels = list(whole.columns)
        #: Columns x states.
        self.members = whole.members
        self.stays = self._seen.stays
        size = len(whole.moves)
        self._occupation = Occupation(self.stays, size, whole.initial, start, self._seen.units)
        self._has_errors = not is_one_cluster(self._seen.units, self.stays.subject)

    @property
    def reference(self) -> Reference:
        return self._seen.units.among(self.stays.subject).reference

    @property
    def counts(self) -> Floats:
        """How many subjects each stay stands for."""
        return self._seen.units.counts[self.stays.subject]

    @property
    def units(self) -> Ints:
        """The independent units, in the order of the influences."""
        return self._occupation.units

    def at(self, times: Floats) -> Iterator[AtTime]:
        """The columns and their influences, at each of some increasing times."""
        is_each_state = np.array_equal(self.members, np.eye(len(self._moves)))
        sums = 1.0 * self.members
        for at in self._occupation.at(times, self._durations, self._moves):
            if not self._has_errors:
                at = at._replace(influence=np.full_like(at.influence, np.nan))
            if is_each_state:
                yield at
            else:
                values = sums @ at.values
                yield AtTime(values if self._durations else values.clip(0, 1), sums @ at.influence)

    def with_errors(self, times: Floats) -> tuple[Floats, Floats]:
        """The estimates and their errors, as times x columns."""
        both = np.array([(at.values, np.sqrt(squares(at.influence))) for at in self.at(times)])
        return both[:, 0], both[:, 1]

    def can_rise(self, column: int) -> bool:
        inside = self.members[column]
        return bool(self._moves[~inside][:, inside].any())

    def can_fall(self, column: int) -> bool:
        inside = self.members[column]
        return bool(self._moves[inside][:, ~inside].any())

    def is_event(self, column: int) -> Mask:
        """The stays that end by entering a column's states, or by leaving those that none enter."""
        inside = self.members[column]
        source, target = inside[self.stays.source], inside[self.stays.target]
        crosses = target & ~source if self.can_rise(column) else source & ~target
        return crosses & (self.stays.target >= 0) & self._is_at_risk

    @cached_property
    def is_censored(self) -> Mask:
        return (self.stays.target < 0) & ~is_continued(self._seen) & self._is_at_risk

    def count_until(self, marked: Mask, times: Floats) -> Floats:
        """How many of the marked stays have ended by each time."""
        order = np.argsort(self.stays.stop[marked])
        counts = self.counts[marked][order]
        ended = np.searchsorted(self.stays.stop[marked][order], just_after(times), side="right")
        return np.append(0.0, np.cumsum(counts))[ended]

    @cached_property
    def risk_set(self) -> RiskSet:
        stays = self.stays.take(self._is_at_risk)
        return RiskSet(stays.start, stays.stop, self._seen.units.counts[stays.subject], self.start)


def squares(influence: Floats) -> Floats:
    """Each row's sum of squares, which is a variance."""
    return np.array([row @ row for row in influence])
