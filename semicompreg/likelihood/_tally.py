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
    #: The times of the events, and the number of subjects that each stands for.
    times: Floats
    counts: Floats
    #: The first and the last time at risk.
    first: float
    last: float
    exposure: float
    at_risk: float
    #: The moments of the rows that may be at risk, and the logarithm of their sum of exp(offset).
    moments: Moments
    offset: float
    followed: FollowUpByStratum
    #: The number of events in each stratum.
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
        """The tally of the spells and events after entry.

        ``unseen`` marks more rows that may be at risk. Rows of one ``person`` count once among
        those at risk.
        """
        at_risk = np.zeros(len(counts), dtype=bool)
        rows = as_run(spells.row)
        at_risk[rows] = at_risk[events.row] = True
        once = at_risk
        if person[-1] + 1 < len(person):
            once = np.flatnonzero(at_risk)
            once = once[np.diff(person[once], prepend=-1) > 0]
        possible = at_risk | unseen
        width = len(part.design.names)
        offset = -np.inf
        if "offset" in part.design.specials and possible.any():
            offset = float(logsumexp(part.matrix[possible, width], b=counts[possible]))
        if part.design.strata:
            codes = np.nan_to_num(part.matrix[:, -1]).astype(int)
            strata = codes[spells.row]
            in_strata = np.bincount(codes[events.row], counts[events.row], len(part.design.strata))
        else:
            strata = None
            in_strata = counts[events.row].sum(keepdims=True)
        return cls(
            times=events.time,
            counts=counts[events.row],
            first=float(spells.start.min(initial=np.inf)),
            last=float(spells.stop.max(initial=0.0)),
            exposure=float(counts[rows] @ (spells.stop - spells.start)),
            at_risk=float(counts[once].sum()),
            moments=Moments.of(
                part.matrix[:, :width], None if possible.all() else possible, counts
            ),
            offset=offset,
            followed=follow_up_by_stratum(spells.start, spells.stop, strata),
            in_strata=in_strata,
        )

    @classmethod
    def merged(cls, parts: Sequence["Tally"]) -> "Tally":
        return cls(
            times=np.concatenate([part.times for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
            first=min(part.first for part in parts),
            last=max(part.last for part in parts),
            exposure=sum(part.exposure for part in parts),
            at_risk=sum(part.at_risk for part in parts),
            moments=Moments.merged([part.moments for part in parts], len(parts[0].moments.centre)),
            offset=float(np.logaddexp.reduce([part.offset for part in parts])),
            followed=joined_follow_up([part.followed for part in parts]),
            in_strata=np.sum([part.in_strata for part in parts], axis=0),
        )

    def in_brief(self, with_times: bool) -> "Tally":
        """A smaller tally, which has each distinct time once, or else only their geometric mean."""
        if with_times or not len(self.times):
            times, position = np.unique(self.times, return_inverse=True)
            return self._replace(times=times, counts=np.bincount(position, self.counts, len(times)))
        _, window = events_and_window("", [self])
        return self._replace(
            times=np.array([window.typical]), counts=self.counts.sum(keepdims=True)
        )


def events_and_window(name: str, tallies: Sequence[Tally]) -> tuple[EventTimes, Window]:
    """The pooled events and time at risk of the transitions that share one baseline."""
    events = EventTimes(
        transition=name,
        times=np.concatenate([tally.times for tally in tallies]),
        counts=np.concatenate([tally.counts for tally in tallies]),
        in_strata=tallies[0].in_strata + sum(other.in_strata.sum() for other in tallies[1:]),
    )
    last = max(tally.last for tally in tallies)
    # Where no one was at risk, a tally's first time is infinite.
    first = min(*(tally.first for tally in tallies), last)
    typical = np.exp(np.log(events.times) @ events.counts / max(events.counts.sum(), 1))
    return events, Window(first, last, float(typical))
