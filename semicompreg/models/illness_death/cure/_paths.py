"""Each path without an illness has a twin, on which the subject is cured.

The twin has no time at risk of the illness, and the odds of cure as a factor. Dividing by the same
sum for the time up to entry turns the odds into chances, and allows for the cured being more often
still healthy by then. So everyone has such a divisor, even if they enter at time 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from semicompreg._states import H1
from semicompreg._util._types import Floats, Ints
from semicompreg.data.responses._histories import Histories
from semicompreg.likelihood._paths import Events, Paths, Spells
from semicompreg.models.illness_death._paths import IllnessDeathPaths, Outlines


@dataclass(frozen=True, kw_only=True)
class CurePaths(IllnessDeathPaths):
    def _with_a_divisor(self, start: Floats) -> Ints:
        return np.flatnonzero((start < self.seen.entry) | ~self.seen.prevalent)

    def _assemble(
        self, seen: Histories, outlines: Outlines, *, start: Floats, end: Floats, complete: bool
    ) -> Paths:
        original = np.repeat(np.arange(len(outlines.ill)), np.where(outlines.ill, 1, 2))
        is_cured = np.diff(original, prepend=-1) == 0
        doubled = Outlines._make(None if part is None else part[original] for part in outlines)
        paths = super()._assemble(seen, doubled, start=start, end=end, complete=complete)
        of_illness, *others = paths.spells
        at_risk = ~is_cured[paths.spells[H1].path]
        cured = np.flatnonzero(is_cured)
        no_spells = Spells._make(column[:0] for column in of_illness)
        odds = Events(cured, self.rows[doubled.subject[cured]], np.ones(len(cured)))
        return replace(
            paths,
            spells=(Spells._make(column[at_risk] for column in of_illness), *others, no_spells),
            events=(*paths.events, odds),
        )


def with_crude_cure(paths: Paths, seen: Histories) -> Paths:
    """Plain paths that count whoever was not seen ill. They give the first guess at the odds."""
    everyone, never_ill = np.arange(len(seen.ill)), np.flatnonzero(~seen.ill)
    spells = Spells(everyone, everyone, np.zeros(len(everyone)), np.ones(len(everyone)))
    events = Events(never_ill, never_ill, np.ones(len(never_ill)))
    return replace(paths, spells=(*paths.spells, spells), events=(*paths.events, events))
