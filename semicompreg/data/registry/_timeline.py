"""Lining up dated records with people's spells, without a loop over the people."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints


class TimedRecords(NamedTuple):
    """Whose each record is, as a row of the table of people, and its time."""

    person: Ints
    time: Floats


def _sort_keys(*parts: TimedRecords) -> list[Ints]:
    """For each part, whole numbers that sort as the person and then the time, across all parts."""
    distinct, rank = np.unique(np.concatenate([part.time for part in parts]), return_inverse=True)
    keys = np.concatenate([part.person for part in parts]).astype(np.int64) * len(distinct) + rank
    return np.split(keys, np.cumsum([len(part.person) for part in parts])[:-1])


class Timeline:
    """Spells in the order of person and time, cut at every record that falls inside one."""

    def __init__(
        self, person: Ints, start: Floats, stop: Floats, records: list[TimedRecords]
    ) -> None:
        """``records`` has those of each kind, of which there must be at least one."""
        start_keys, stop_keys, *self._record_keys = _sort_keys(
            TimedRecords(person, start), TimedRecords(person, stop), *records
        )
        self._record_people = [kind.person for kind in records]
        cut_keys, first = np.unique(np.concatenate(self._record_keys), return_index=True)
        cut_times = np.concatenate([kind.time for kind in records])[first]
        spell_of_cut = np.searchsorted(start_keys, cut_keys) - 1
        inside = (spell_of_cut >= 0) & (cut_keys < np.append(stop_keys, 0)[spell_of_cut])

        start_keys = np.append(start_keys, cut_keys[inside])
        order = np.argsort(start_keys, kind="stable")
        self._start_keys = start_keys[order]
        #: For each piece: the spell that it is of, and whether it ends that spell.
        self.spell: Ints = np.append(np.arange(len(person)), spell_of_cut[inside])[order]
        self.is_last = np.diff(self.spell, append=-1) != 0
        self.start: Floats = np.append(start, cut_times[inside])[order]
        self.stop: Floats = np.where(self.is_last, stop[self.spell], np.roll(self.start, -1))
        self._person = person[self.spell]

    def latest(self, kind: int) -> tuple[Ints, Ints]:
        """The person's last record of this kind by the start of each piece, and their number.

        The last is -1 where there is none.
        """
        keys = self._record_keys[kind]
        order = np.argsort(keys, kind="stable")
        reached = np.searchsorted(keys[order], self._start_keys, side="right")
        counts = np.bincount(self._record_people[kind], minlength=self._person.max(initial=0) + 1)
        of_earlier_people = np.cumsum(counts) - counts
        so_far = reached - of_earlier_people[self._person]
        return np.where(so_far > 0, np.append(order, -1)[reached - 1], -1), so_far
