"""The paths of start/stop rows: one for each subject, with a spell for each row at risk."""

from collections.abc import Sequence

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.data.responses._spell import SpellRows
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells


def spell_paths(
    seen: SpellRows,
    rows: Ints,
    subject: Ints,
    pairs: Sequence[tuple[int, int]],
    resets: Sequence[bool],
    from_origin: bool,
) -> PathSets:
    """The observed paths, and with late entry ``from_origin`` the paths that are conditioned on.

    ``rows`` are in the order of their ``subject``, numbered from 0 without gaps.
    """
    stays = seen.take(rows)
    size = int(subject[-1]) + 1
    start = stays.entry
    if from_origin:
        begins = np.full(size, np.inf)
        np.minimum.at(begins, subject, stays.entry)
        start = np.where(stays.entry == begins[subject], 0.0, stays.entry)

    def paths(stop: Floats, target: Ints) -> Paths:
        spells, events = [], []
        for (source, destination), reset in zip(pairs, resets, strict=True):
            at = np.flatnonzero((stays.source == source) & (stop > start))
            zero = stays.since[at] if reset else 0.0
            begins = np.maximum(start[at] - zero, 0.0)
            at_risk = Spells(subject[at], rows[at], begins, stop[at] - zero)
            spells.append(at_risk)
            # Positions are several times as fast as a mask that has no pattern.
            moved = np.flatnonzero(target[at] == destination)
            events.append(Events(subject[at[moved]], at_risk.row[moved], at_risk.stop[moved]))
        count = np.bincount(subject[np.flatnonzero(target >= 0)], minlength=size)
        return Paths(np.arange(size), count, tuple(spells), tuple(events))

    given = None
    if (start < stays.entry).any():
        given = paths(stays.entry, np.full_like(stays.target, -1))
    return PathSets(paths(stays.exit, stays.target), given)
