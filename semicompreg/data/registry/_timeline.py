"""Lining up dated records with people's spells, without a loop over the people."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints


class Dated(NamedTuple):
    who: Ints
    time: Floats


def _keys(*parts: Dated) -> list[Ints]:
    """Whole numbers that sort as the person and then the time."""
    distinct, rank = np.unique(np.concatenate([part.time for part in parts]), return_inverse=True)
    keys = np.concatenate([part.who for part in parts]).astype(np.int64) * len(distinct) + rank
    return np.split(keys, np.cumsum([len(part.who) for part in parts])[:-1])


class Timeline:
    """Spells in the order of person and time, cut at every record that falls inside one."""

    def __init__(self, who: Ints, start: Floats, stop: Floats, records: list[Dated]) -> None:
        opens, closes, *self._records = _keys(Dated(who, start), Dated(who, stop), *records)
        cuts, first = np.unique(np.concatenate([opens[:0], *self._records]), return_index=True)
        times = np.concatenate([start[:0], *(own.time for own in records)])[first]
        holder = np.searchsorted(opens, cuts) - 1
        inside = (holder >= 0) & (cuts < np.append(closes, 0)[holder])
        order = np.argsort(np.append(opens, cuts[inside]), kind="stable")
        #: For each piece: the spell that it is of, and whether it ends that spell.
        self.spell: Ints = np.append(np.arange(len(who)), holder[inside])[order]
        self.is_last = np.diff(self.spell, append=-1) != 0
        self.start: Floats = np.append(start, times[inside])[order]
        self.stop: Floats = np.where(self.is_last, stop[self.spell], np.roll(self.start, -1))
        self._opens, self._who = np.append(opens, cuts[inside])[order], who[self.spell]
        self._owners = [own.who for own in records]

    def latest(self, k: int) -> tuple[Ints, Ints]:
        """For each piece, of the person's records of kind k by its start: the last, and how many.

        The last is -1 where there is none.
        """
        order = np.argsort(self._records[k], kind="stable")
        reached = np.searchsorted(self._records[k][order], self._opens, side="right")
        counts = np.bincount(self._owners[k], minlength=self._who.max(initial=0) + 1)
        so_far = reached - (np.cumsum(counts) - counts)[self._who]
        return np.where(so_far > 0, np.append(order, -1)[reached - 1], -1), so_far
