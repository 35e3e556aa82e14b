"""Risk sets that keep those who have had a competing event, as linear maps that cost O(n) each.

Such a subject counts at a later time t with the weight b(t) / b(T), where b is the chance of being
followed and T is their exit. So a sum over them is b(t) times a running sum. Those who share b and
a stratum form a *lane*, which has a place for each of that stratum's later event times.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._arrays import RowArrays
from semicompreg.direct.subdistribution._followed import ChanceFollowed, sums_before
from semicompreg.nonparametric._risk_sets import RiskSets


@dataclass(frozen=True)
class CompetingRows(RowArrays):
    """Follow-up (entry, exit], which ends in the event, in a competing one or in censoring."""

    entry: Floats
    exit: Floats
    has_event: Mask
    has_competing: Mask
    stratum: Ints
    #: Its group among those that are censored alike.
    group: Ints

    @property
    def leaves(self) -> Mask:
        return self.has_event | self.has_competing

    def risk_sets(self) -> RiskSets:
        return RiskSets(self.entry, self.exit, self.has_event, strata=self.stratum)


class SubjectRows(Protocol):
    """What the risk sets need of the subjects. An event may end their follow-up, or recur."""

    @property
    def entry(self) -> Floats: ...

    @property
    def exit(self) -> Floats: ...

    @property
    def has_competing(self) -> Mask: ...

    @property
    def leaves(self) -> Mask: ...

    @property
    def stratum(self) -> Ints: ...

    @property
    def group(self) -> Ints: ...

    def take(self, rows: Ints | slice) -> Self: ...

    def risk_sets(self) -> RiskSets: ...


class SubdistributionSets:
    def __init__(self, rows: SubjectRows, weights: Floats) -> None:
        self.plain = plain = rows.risk_sets()
        self.followed = ChanceFollowed(plain.ranks, rows.leaves, rows.group, weights)
        strata = np.arange(rows.stratum.max() + 1)
        stops = np.searchsorted(plain.stratum, strata, side="right")
        #: The subjects who have a competing event before some event of their stratum.
        self._stayers = stayers = np.flatnonzero(
            rows.has_competing & (plain.last < stops[rows.stratum])
        )
        lanes, lane = np.unique(
            rows.group[stayers] * len(strata) + rows.stratum[stayers], return_inverse=True
        )
        group, stratum = np.divmod(lanes, len(strata))
        begins = stops[stratum]
        np.minimum.at(begins, lane, plain.last[stayers])
        self._lengths = stops[stratum] - begins
        self._openings = np.cumsum(self._lengths) - self._lengths
        shifts = self._openings - begins
        #: For each place in a lane: its event time, and the cell and the value of b there.
        self._slot = np.arange(self._lengths.sum()) - shifts.repeat(self._lengths)
        self._cell = self.followed.cell_at(
            group.repeat(self._lengths), plain.ranks.events[self._slot]
        )
        self._chance = self.followed.values[self._cell]
        #: For each stayer: the places from which and until which they count, and b at their exit.
        self._joins = plain.last[stayers] + shifts[lane]
        self._ends = (self._openings + self._lengths)[lane]
        self._exit_cell = self.followed.cell_of_exit(stayers, rows.group[stayers])
        self._exit_chance = self.followed.values[self._exit_cell]

    def _in_lanes(self, of_stayers: Floats) -> Floats:
        """At each place, the weighted sum of the values of those who have joined its lane."""
        running = sums_before(
            np.bincount(self._joins, of_stayers / self._exit_chance, len(self._slot))
        )
        return (running[1:] - running[self._openings].repeat(self._lengths)) * self._chance

    def _by_time(self, of_places: Floats) -> Floats:
        return np.bincount(self._slot, of_places, len(self.plain.times))

    def _after_exit(self, of_times: Floats) -> Floats:
        """For each stayer, the weighted sum of the values of the later times."""
        running = sums_before(of_times[self._slot] * self._chance)
        return (running[self._ends] - running[self._joins]) / self._exit_chance

    def at_risk(self, values: Floats) -> Floats:
        """The weighted sum of the subjects' values over each risk set."""
        return self.plain.at_risk(values) + self._by_time(self._in_lanes(values[self._stayers]))

    def over_subjects(self, values: Floats) -> Floats:
        """The transpose: for each subject, the weighted sum of the event times' values."""
        sums = self.plain.over_spells(values)
        sums[self._stayers] += self._after_exit(values)
        return sums

    def through_censoring(self, of_subjects: Floats, of_times: Floats) -> Floats:
        """How ``of_times @ at_risk(of_subjects)`` moves with each subject's weight, through b."""
        values, size = of_subjects[self._stayers], len(self.followed.values)
        rising = np.bincount(self._cell, self._in_lanes(values) * of_times[self._slot], size)
        falling = np.bincount(self._exit_cell, values * self._after_exit(of_times), size)
        return self.followed.by_spell(1.0 * rising - falling)

    def moved_by_censoring(self, of_subjects: Floats, changes: Floats) -> Floats:
        """The transpose: how ``at_risk(of_subjects)`` moves through b, as the weights change."""
        values, moves = of_subjects[self._stayers], self.followed.by_cell(changes)
        rising = self._in_lanes(values) * moves[self._cell]
        return self._by_time(rising - self._in_lanes(values * moves[self._exit_cell]))
