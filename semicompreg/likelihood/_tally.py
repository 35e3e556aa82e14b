"""What placing a transition needs to know of its rows, in a form that adds up over partitions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._rank import Moments
from semicompreg.hazards._base import EventTimes, Window
from semicompreg.hazards._follow_up import FollowUpByStratum, follow_up_by_stratum, joined_follow_up
from semicompreg.likelihood._paths import Events, Spells


class Tally(NamedTuple):
    #: Of the events, with the number of subjects that each stands for.
    times: Floats
    counts: Floats
    #: The first and the last time at risk.
    first: float
    last: float
    exposure: float
    at_risk: float
    #: Of the design's rows that may be at risk, and the logarithm of their sum of exp(offset).
    moments: Moments
    offset: float
    followed: FollowUpByStratum
    in_strata: Floats

    @classmethod
    def of(
        cls,
        part: Part,
        spells: Spells,
        events: Events,
        counts: Floats,
        person: Ints,
        unseen: Mask | bool,
    ) -> "Tally":
        """From what was observed after entry. ``unseen`` marks more rows that may be at risk.

        Rows of one ``person`` count once among those at risk.
        """
        at_risk = np.zeros(len(counts), dtype=bool)
        rows = as_run(spells.row)
        at_risk[rows] = at_risk[events.row] = True
        once = at_risk
        if person[-1] + 1 < len(person):
            once = np.flatnonzero(at_risk)
            once = once[np.diff(person[once], prepend=-1) > 0]
        possible, width, offset = at_risk | unseen, len(part.design.names), -np.inf
        if "offset" in part.design.specials and possible.any():
            offset = float(logsumexp(part.matrix[possible, width], b=counts[possible]))
        strata, in_strata = None, counts[events.row].sum(keepdims=True)
        if part.design.strata:
            codes = np.nan_to_num(part.matrix[:, -1]).astype(int)
            strata = codes[spells.row]
            in_strata = np.bincount(codes[events.row], counts[events.row], len(part.design.strata))
        return cls(
            events.time,
            counts[events.row],
            float(spells.start.min(initial=np.inf)),
            float(spells.stop.max(initial=0.0)),
            float(counts[rows] @ (spells.stop - spells.start)),
            float(counts[once].sum()),
            Moments.of(part.matrix[:, :width], None if possible.all() else possible, counts),
            offset,
            follow_up_by_stratum(spells.start, spells.stop, strata),
            in_strata,
        )

    @classmethod
    def merged(cls, parts: Sequence["Tally"]) -> "Tally":
        times, counts, first, last, exposure, at_risk, moments, offset, followed, in_strata = zip(
            *parts, strict=True
        )
        return cls(
            np.concatenate(times),
            np.concatenate(counts),
            min(first),
            max(last),
            sum(exposure),
            sum(at_risk),
            Moments.merged(moments, len(moments[0].centre)),
            float(np.logaddexp.reduce(offset)),
            joined_follow_up(followed),
            np.sum(in_strata, axis=0),
        )

    def in_brief(self, with_times: bool) -> "Tally":
        """With each distinct time once; or, without the times, with their geometric mean."""
        if with_times or not len(self.times):
            times, position = np.unique(self.times, return_inverse=True)
            return self._replace(times=times, counts=np.bincount(position, self.counts, len(times)))
        typical = observed("", [self])[1].typical
        return self._replace(times=np.array([typical]), counts=self.counts.sum(keepdims=True))


def observed(name: str, tallies: Sequence[Tally]) -> tuple[EventTimes, Window]:
    """Of the transitions that share one baseline."""
    times, counts, first, last = list(zip(*tallies, strict=True))[:4]
    in_strata = tallies[0].in_strata + sum(other.in_strata.sum() for other in tallies[1:])
    events = EventTimes(name, np.concatenate(times), np.concatenate(counts), in_strata)
    typical = np.exp(np.log(events.times) @ events.counts / max(events.counts.sum(), 1))
    return events, Window(min(*first, max(last)), max(last), float(typical))
