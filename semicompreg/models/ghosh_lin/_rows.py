"""Each subject's follow-up, and the events within it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._recurrent import ends_in_death, ends_in_event
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.direct.subdistribution._risk_sets import CompetingRows
from semicompreg.nonparametric._risk_sets import RiskSets


@dataclass(frozen=True)
class RecurringRows:
    """Follow-up (entry, exit], which death or censoring ends and an event does not."""

    entry: Floats
    exit: Floats
    #: Whether it ends in death.
    has_competing: Mask
    stratum: Ints
    #: Its group among those that are censored alike.
    group: Ints
    #: The subject and the time of each event.
    who: Ints
    times: Floats

    @classmethod
    def after(cls, start: float, sample: SpellSample) -> Self:
        """The follow-up after the start, in one stratum and group. It is empty for some."""
        rows, person, size = sample.histories, sample.subject_of_row, len(sample.unit_labels)
        entry, exit_ = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(entry, person, rows.entry)
        np.maximum.at(exit_, person, rows.exit)
        counts = ends_in_event(rows) & (rows.exit > start)
        return cls(
            entry=np.maximum(entry, start),
            exit=exit_,
            has_competing=np.bincount(person, ends_in_death(rows), size) > 0,
            stratum=np.zeros(size, dtype=np.intp),
            group=np.zeros(size, dtype=np.intp),
            who=person[counts],
            times=rows.exit[counts],
        )

    @property
    def leaves(self) -> Mask:
        return self.has_competing

    def take(self, rows: Ints | Mask | slice) -> Self:
        """These subjects, of whom none is listed twice, with their events."""
        chosen = np.arange(len(self.entry))[rows]
        place = np.full(len(self.entry), -1)
        place[chosen] = np.arange(len(chosen))
        kept = place[self.who] >= 0
        return type(self)(
            entry=self.entry[rows],
            exit=self.exit[rows],
            has_competing=self.has_competing[rows],
            stratum=self.stratum[rows],
            group=self.group[rows],
            who=place[self.who[kept]],
            times=self.times[kept],
        )

    def risk_sets(self) -> RiskSets:
        return RiskSets.of_recurring(
            self.entry, self.exit, who=self.who, times=self.times, strata=self.stratum
        )

    def of_deaths(self) -> CompetingRows:
        """The same follow-up with death as the event, and nothing to compete with it."""
        return CompetingRows(
            entry=self.entry,
            exit=self.exit,
            has_event=self.has_competing,
            has_competing=np.zeros(len(self.exit), dtype=bool),
            stratum=self.stratum,
            group=self.group,
        )
