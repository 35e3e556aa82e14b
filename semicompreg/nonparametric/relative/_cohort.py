"""Follow-up until death, with the rates that a life table gives it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.life_tables._matching import death_states
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Observed, groups_of

#: In years: the longest step over which a life table's survival is interpolated.
_STEP = 0.25


@dataclass(frozen=True)
class FollowedRows:
    """Stretches (entry, exit] of being alive and observed. A subject may have several."""

    entry: Floats
    exit: Floats
    dead: Mask
    #: Each one's row of the sample.
    row: Ints
    rates: PopulationRates
    #: Those of the whole sample.
    units: Units

    @classmethod
    def by_group(cls, seen: Observed, rates: PopulationRates) -> Iterator[tuple[Hashable, Self]]:
        stays = seen.stays
        everyone = cls(
            entry=stays.start,
            exit=stays.stop,
            dead=np.isin(stays.target, death_states(seen.graph)),
            row=stays.subject,
            rates=rates.take(stays.subject),
            units=seen.units,
        )
        for key, rows in groups_of(seen.by):
            yield key, everyone.take(np.flatnonzero(rows[stays.subject]))

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            entry=self.entry[rows],
            exit=self.exit[rows],
            dead=self.dead[rows],
            row=self.row[rows],
            rates=self.rates.take(rows),
        )

    def since(self, start: float) -> Self:
        """The time after ``start``, in the order of the exits."""
        later = np.flatnonzero(self.exit > start)
        kept = self.take(later[np.argsort(self.exit[later], kind="stable")])
        return replace(kept, entry=np.maximum(kept.entry, start))

    @property
    def weights(self) -> Floats:
        return self.units.weights[self.row]

    @property
    def counts(self) -> Floats:
        return self.units.counts[self.row]

    def nodes(self, start: float, times: Floats) -> Floats:
        """The start and the times, with points between them that keep each step short."""
        ends = np.union1d(start, times)
        gaps = np.diff(ends)
        steps = np.maximum(np.ceil(gaps * self.rates.unit / _STEP - 1e-9), 1).astype(int)
        gap, step = ranges(0, steps)
        return np.append(ends[gap] + gaps[gap] * step / steps[gap], ends[-1])
