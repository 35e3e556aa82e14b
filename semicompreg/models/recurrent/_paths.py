"""The paths of recurrent events: one for each subject, with a spell of each hazard in each row."""

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._recurrent import ends_in_death, ends_in_event
from semicompreg.data.responses._spell import SpellRows
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells


def recurrent_paths(
    seen: SpellRows, rows: Ints, subject: Ints, *, gap_time: bool, from_origin: bool
) -> PathSets:
    """The observed paths, and with late entry ``from_origin`` the paths that are conditioned on.

    All that is known from before entry is that the subject lived, so only death has a spell there.
    ``rows`` are in the order of their ``subject``, numbered from 0 without gaps.
    """
    stays = seen.take(rows)
    units = np.arange(int(subject[-1]) + 1)
    event, death = ends_in_event(stays), ends_in_death(stays)
    zero = stays.since if gap_time else 0.0
    late = np.zeros(len(rows), dtype=bool)
    if from_origin:
        entry = np.full(len(units), np.inf)
        np.minimum.at(entry, subject, stays.entry)
        late = (stays.entry == entry[subject]) & (stays.entry > 0)

    def events_in(chosen: Mask, times: Floats) -> Events:
        return Events(subject[chosen], rows[chosen], times[chosen])

    of_events = Spells(subject, rows, stays.entry - zero, stays.exit - zero)
    observed = Paths(
        unit=units,
        count=np.bincount(subject, 1 * event + death).astype(int),
        spells=(of_events, Spells(subject, rows, np.where(late, 0.0, stays.entry), stays.exit)),
        events=(events_in(event, of_events.stop), events_in(death, stays.exit)),
    )
    if not late.any():
        return PathSets(observed, None)
    nowhere = np.zeros(len(rows), dtype=bool)
    survived = Spells(subject[late], rows[late], np.zeros(late.sum()), stays.entry[late])
    given = Paths(
        unit=units,
        count=np.zeros(len(units), dtype=int),
        spells=(Spells(*(column[nowhere] for column in of_events)), survived),
        events=(events_in(nowhere, stays.exit), events_in(nowhere, stays.exit)),
    )
    return PathSets(observed, given)
