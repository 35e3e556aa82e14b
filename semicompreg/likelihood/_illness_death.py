"""The paths of illness-death histories with exact times."""

import numpy as np

from semicompreg._types import Floats, Ints, Mask
from semicompreg.data._histories import Histories
from semicompreg.likelihood._paths import Events, Paths, Spells


def illness_death_paths(
    seen: Histories, markov: bool, from_origin: bool
) -> tuple[Paths, Paths | None]:
    """The observed paths, and those of the histories up to entry if time counts from the origin.

    A prevalent case's h1(Y1) is a factor of both, so it is left out and only counted in m.
    """
    everyone = np.arange(len(seen.entry))
    prevalent = seen.prevalent
    start = np.zeros(len(everyone)) if from_origin else seen.entry
    reset = np.zeros(len(everyone)) if markov else seen.onset
    incident, healthy = seen.ill & ~prevalent, _spells(everyone, start, seen.onset)
    observed = Paths(
        everyone,
        (seen.ill if from_origin else incident).astype(int) + seen.dead,
        (
            healthy,
            healthy,
            _spells(everyone, np.maximum(seen.onset, start) - reset, seen.exit - reset),
        ),
        (
            _events(incident, seen.onset),
            _events(seen.dead & ~seen.ill, seen.exit),
            _events(seen.dead & seen.ill, seen.exit - reset),
        ),
    )
    late = np.flatnonzero(seen.entry > 0)
    if not from_origin or not len(late):
        return observed, None
    entry, onset, reset = seen.entry[late], seen.onset[late], reset[late]
    healthy = _spells(late, start[late], np.minimum(onset, entry))
    none = _events(np.zeros(0, dtype=bool), np.zeros(0))
    ill = _spells(late, onset - reset, entry - reset)
    return observed, Paths(late, prevalent[late].astype(int), (healthy, healthy, ill), (none,) * 3)


def _spells(rows: Ints, start: Floats, stop: Floats) -> Spells:
    """One for each path whose stop is after its start."""
    paths = np.flatnonzero(stop > start)
    return Spells(paths, rows[paths], start[paths], stop[paths])


def _events(occurred: Mask, times: Floats) -> Events:
    rows = np.flatnonzero(occurred)
    return Events(rows, rows, times[rows])
