"""The subjects of a replica whose rows are spells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._periods import Periods
from semicompreg.data.samples._sample import Sample
from semicompreg.simulation._moves import DrawnMoves
from semicompreg.simulation._observation import potential_ends, spells_between
from semicompreg.simulation._replicas import repeated


@dataclass(frozen=True)
class SpellSubjects:
    """Covariates change when they did in the data, and the last values are carried forward."""

    sample: Sample
    #: The stretches in which a subject's covariates are constant, and the sample's row for each.
    periods: Periods
    rows: Ints
    #: For each subject: their first row, their entry, and when they would have been censored.
    first: Ints
    entry: Floats
    end: Floats

    @classmethod
    def of(cls, sample: Sample, is_final: Mask, rng: np.random.Generator) -> Self:
        """``is_final`` says of each ``target`` whether it ends the follow-up."""
        if sample.dependent:
            raise ValueError(
                "The weights change along a subject's rows, and new histories would have none. "
                "Use bootstrap(kind='resample')."
            )
        seen, codes = sample.histories, sample.unit_of_row
        order = np.lexsort((seen.entry, codes))
        opens = np.diff(codes[order], prepend=-1) > 0
        design = np.hstack(sample.matrices)[order]
        changes = opens | np.append(True, (design[1:] != design[:-1]).any(axis=1))
        subject = repeated(sample.unit_counts)
        segments = order[changes]
        periods, taken = Periods(codes[segments], seen.entry[segments]).take(subject)
        first, last = order[opens][subject], order[np.roll(opens, -1)][subject]
        ended = (seen.target[last] >= 0) & is_final[seen.target[last]]
        return cls(
            sample=sample,
            periods=periods,
            rows=segments[taken],
            first=first,
            entry=seen.entry[first],
            end=potential_ends(seen.entry[first], seen.exit[last], ended, rng),
        )

    def sample_of(self, moves: DrawnMoves, is_final: Mask) -> Sample:
        """The sample in which the subjects make these moves."""
        sample = self.sample
        who, stays = spells_between(
            moves,
            state=sample.histories.source[self.first],
            since=sample.histories.since[self.first],
            start=self.entry,
            end=self.end,
            final=is_final,
        )
        stay, period, start, stop = self.periods.cut(who, stays.entry, stays.exit)
        who, stays = who[stay], stays.take(stay)
        target = np.where(stop == stays.exit, stays.target, -1)
        spells = replace(stays, entry=start, exit=stop, target=target)
        labels = sample.unit_labels if sample.freq_weights is None else pd.RangeIndex(len(self.end))
        return sample.take(self.rows[period], spells, groups=Groups(who, labels))
