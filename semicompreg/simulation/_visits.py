"""What visits show of whole lives in any set of states."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Draw, Floats, Ints, Mask
from semicompreg.simulation._moves import DrawnMoves

#: The most visits that are laid out at once.
MAX_VISITS = 20_000_000


class SeenStates(NamedTuple):
    """Visits and exact entries, by subject and time."""

    who: Ints
    time: Floats
    state: Ints
    #: The visit's place in the schedule; -1 for an exact entry.
    visit: Ints

    def take(self, rows: Mask) -> Self:
        return type(self)(*(column[rows] for column in self))


def times_since_entry(visits: Draw, longest: float, size: int, rng: np.random.Generator) -> Floats:
    """The times of visits since entry, in a sorted row for each subject."""
    if callable(visits):
        times = np.sort(np.asarray(visits(rng, size), dtype=float), axis=-1)
        if times.ndim != 2 or len(times) != size or not (times > 0).all():
            raise ValueError("visits(rng, size) must give size rows of times after entry, above 0.")
        return times
    if not (isinstance(visits, Real) and 0 < float(visits) < np.inf):
        raise ValueError(f"visits must be a gap above 0, or a function; got {visits!r}.")
    most = longest / float(visits)
    if size * most > MAX_VISITS:
        raise ValueError(
            f"visits={visits:g} gives each of {size:,} subjects up to {most:.3g} visits, and the "
            f"limit is {MAX_VISITS:,} in all. It is the gap between visits, in the times' unit."
        )
    count = int(most)
    return np.broadcast_to(float(visits) * np.arange(1, count + 1), (size, count))


def schedule(
    visits: Draw, entry: Floats, end: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Whose each visit is, and its time. There is one at entry and one at the end."""
    longest = (end - entry).max()
    between = entry[:, None] + times_since_entry(visits, longest, len(entry), rng)
    times = np.column_stack([entry, between, end])
    kept = (times < end[:, None] * (1 - 1e-9)) & (np.diff(times, prepend=-1.0) > 0)
    kept[:, -1] = True
    return np.nonzero(kept)[0], times[kept]


def at_visits(
    moves: DrawnMoves, first: Ints, who: Ints, times: Floats, exact: Mask, final: Mask
) -> SeenStates:
    """The states that are seen at the visits, and the moves into the ``exact`` states.

    ``first`` has each subject's state at their first visit, and ``moves`` their moves after it.
    ``who`` and ``times`` list the visits. Nothing is seen after a ``final`` state.
    """
    visit = np.append(np.full(len(moves.who), -1), np.arange(len(who)))
    who = np.append(moves.who, who)
    times = np.append(moves.time, times)
    order = np.lexsort((visit, times, who))
    who, times, visit = who[order], times[order], visit[order]
    state = np.where(visit < 0, np.append(moves.target, 0)[order.clip(max=len(moves.who))], -1)
    is_first = np.diff(who, prepend=-1) != 0
    state[is_first] = first[who[is_first]]
    # A visit finds the state of the latest move.
    state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(who)), 0))]
    seen = SeenStates(who=who, time=times, state=state, visit=visit)
    seen = seen.take((visit >= 0) | exact[state])
    same_subject = np.diff(seen.who, prepend=-1) == 0
    after_final = np.roll(final[seen.state], 1)
    same_time = seen.time == np.roll(seen.time, 1)
    return seen.take(~(same_subject & (after_final | same_time)))


def visit_frame(
    who: Ints | pd.Index, times: Floats, codes: Ints, labels: Sequence[Hashable]
) -> pd.DataFrame:
    states = pd.Series(labels, dtype=object).iloc[codes].infer_objects().to_numpy()
    return pd.DataFrame({"id": who, "time": times, "state": states})
