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
    """``rows`` are in the order of their ``subject``, numbered from 0 without gaps."""
    own, size = seen.take(rows), int(subject[-1]) + 1
    start = own.entry
    if from_origin:
        begins = np.full(size, np.inf)
        np.minimum.at(begins, subject, own.entry)
        start = np.where(own.entry == begins[subject], 0.0, own.entry)

    def paths(stop: Floats, target: Ints) -> Paths:
        spells, events = [], []
        for (source, destination), reset in zip(pairs, resets, strict=True):
            at = np.flatnonzero((own.source == source) & (stop > start))
            zero = own.since[at] if reset else 0.0
            begins = np.maximum(start[at] - zero, 0.0)
            spells.append(Spells(subject[at], rows[at], begins, stop[at] - zero))
            moved = target[at] == destination
            events.append(Events(subject[at][moved], rows[at][moved], spells[-1].stop[moved]))
        count = np.bincount(subject[target >= 0], minlength=size)
        return Paths(np.arange(size), count, tuple(spells), tuple(events))

    given = paths(own.entry, 0 * own.target - 1) if (start < own.entry).any() else None
    return PathSets(paths(own.exit, own.target), given)
