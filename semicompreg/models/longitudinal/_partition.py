"""A partition of time, and the rules for the intervals that were seen only in part."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._columns import read_increasing
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import NOISE

MAX_INTERVALS = 500
MAX_PERSON_INTERVALS = 50_000_000


def read_partition(partition: Sequence[float] | Floats) -> Floats:
    if np.ndim(partition) != 1 or len(partition) < 2:
        raise ValueError(
            "partition must list the ends of the intervals, such as [0, 2.5, 5, 7.5], in the unit "
            f"of the times; got {partition!r}."
        )
    edges = read_increasing(partition, "partition")
    if len(edges) > MAX_INTERVALS + 1:
        raise ValueError(
            f"partition has {len(edges) - 1:,} intervals, and the limit is {MAX_INTERVALS}. With "
            "such fine ones, use IllnessDeath in continuous time."
        )
    return edges


def position(edges: Floats, times: Floats, noise: float) -> Floats:
    """Times in intervals since the partition began, with ends and midpoints free of rounding."""
    interval = np.clip(np.searchsorted(edges, times) - 1, 0, len(edges) - 2)
    width = np.diff(edges)[interval]
    exact = interval + (times - edges[interval]) / width
    half = np.round(2 * exact) / 2
    return np.where(np.abs(exact - half) * width <= noise * times, half, exact)


def check_size(person_intervals: int) -> None:
    if person_intervals > MAX_PERSON_INTERVALS:
        raise DataError(
            f"The partition gives {person_intervals:,} person-intervals, and the limit is "
            f"{MAX_PERSON_INTERVALS:,}. Use a coarser one, or freq_weights=."
        )


class Spans(NamedTuple):
    """Each subject's intervals, from ``first`` up to but not including ``stop``."""

    first: Ints
    stop: Ints
    #: The interval of each event: -1 for an illness before entry, and beyond the last for none.
    illness: Ints
    death: Ints

    @classmethod
    def of(cls, seen: Histories, edges: Floats, rules: tuple[str, str], noise: float) -> Self:
        count = len(edges) - 1
        entry, onset, end = (
            np.nan_to_num(position(edges, times, noise)).clip(-1, count + 1)
            for times in (seen.entry, seen.onset, seen.exit)
        )
        # How each rule rounds an entry, and a time of censoring.
        rounding: dict[str, tuple[Callable[[Floats], Floats], ...]] = {
            # An interval of censoring is kept, and gets no weight.
            "weighted": (np.ceil, np.ceil),
            "conservative": (np.ceil, np.floor),
            "nearest": (lambda times: np.floor(times + 0.5),) * 2,
            "anticonservative": (np.floor, np.ceil),
        }
        first, stop = rounding[rules[0]][0](entry), rounding[rules[1]][1](end)
        # An event at entry is just after it, and so in the interval that may begin there.
        illness, death = (np.maximum(np.ceil(t) - 1, np.floor(entry)) for t in (onset, end))
        columns = (
            first.clip(0, count),
            np.where(seen.dead, death + 1, stop).clip(0, count),
            np.where(seen.prevalent, -1, np.where(seen.ill, illness, count)),
            np.where(seen.dead, death, count),
        )
        return cls(*(column.astype(np.intp) for column in columns))

    def expanded(self) -> tuple[Ints, Ints]:
        """The subject and the interval of each person-interval."""
        check_size(np.maximum(self.stop - self.first, 0).sum())
        return ranges(self.first, self.stop)


class PersonIntervals(NamedTuple):
    subject: Ints
    interval: Ints
    #: The row of the designs that holds its covariates.
    record: Ints
    #: Ill at the interval's start; falls ill within it; dies within it.
    ill: Mask
    illness: Mask
    death: Mask
    #: For censoring inside the interval. Only those above 0 count.
    weight: Floats

    @property
    def counted(self) -> Self:
        return self if self.weight.all() else self.take(self.weight > 0)

    @property
    def has_weights(self) -> bool:
        """Whether those that count do so unequally, which makes a pseudo-likelihood."""
        return bool(((self.weight != 0) & (self.weight != 1)).any())

    @property
    def opens(self) -> Ints:
        """Each subject's first."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def take(self, rows: Ints | Mask) -> Self:
        return type(self)(*(column[rows] for column in self))

    def unseen(self, seen: Histories, edges: Floats) -> Floats:
        """The share of each one's follow-up in which an illness would have gone unseen."""
        shares = np.zeros(len(self.subject))
        own = np.flatnonzero(seen.vague[self.subject])
        entry, healthy, end = (
            (position(edges, times[self.subject[own]], NOISE) - self.interval[own]).clip(0, 1)
            for times in (seen.entry, seen.last_healthy, seen.exit)
        )
        shares[own] = (end - healthy) / np.maximum(end - entry, NOISE)
        return shares

    def courses(self, shares: Floats) -> tuple[Ints, Floats, Self]:
        """An onset in each of a subject's intervals, or in none.

        The result has whose each course is, its share of such onsets, and its person-intervals.
        """
        subjects, first, length = np.unique(self.subject, return_index=True, return_counts=True)
        owner, onset = ranges(0 * length, length + 1)
        weight = np.ones(len(owner))
        weight[onset < length[owner]] = shares
        course, step = ranges(0 * owner, length[owner])
        rows, onset = self.take(first[owner[course]] + step), onset[course]
        rows = rows._replace(subject=course, ill=onset < step, illness=onset == step)
        return subjects[owner], weight, rows

    def beginnings(self) -> tuple[Ints, Floats, Ints, Ints]:
        """Each subject's intervals up to each point at which their weight changes.

        An interval's term is the log-likelihood up to its end less that up to its start. So the
        weighted terms sum to the log-likelihoods of these beginnings, each times that change.

        The result has whose each beginning is and its factor; and for each person-interval of the
        beginnings, which one it belongs to and its row here.
        """
        continues = np.append(np.diff(self.subject) == 0, False)
        factor = self.weight - np.where(continues, np.roll(self.weight, -1), 0.0)
        last = np.flatnonzero(factor)
        first = np.searchsorted(self.subject, self.subject[last])
        check_size(int((last + 1 - first) @ (last + 2 - first)))
        return self.subject[last], factor[last], *ranges(first, last + 1)

    def design_rows(self, records: int) -> Ints:
        """Each one's row in the design for death, which has all the records again for the ill."""
        return self.record + self.ill * records

    def cells(self, counts: Floats, size: int) -> Floats:
        """For each interval, the subjects in each of ``CELLS``."""
        cell = np.where(self.ill, 4 + self.death, self.illness + 2 * self.death)
        counts = counts[self.subject] * (self.weight > 0)
        return np.bincount(6 * self.interval + cell, counts, 6 * size).reshape(-1, 6)


CELLS = ("neither", "illness_only", "death_only", "both", "ill_survived", "ill_died")
