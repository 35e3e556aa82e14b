"""A partition of time, and the rules for the intervals that were seen only in part."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._columns import read_increasing
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import DOUBLE_PRECISION_NOISE

MAX_INTERVALS = 500
MAX_PERSON_INTERVALS = 50_000_000
#: The outcomes of a person-interval: four for those who begin it healthy, and two for the ill.
CELLS = ("neither", "illness_only", "death_only", "both", "ill_survived", "ill_died")


def _nearest(times: Floats) -> Floats:
    """Rounded to whole numbers, with halves going up."""
    return np.floor(times + 0.5)


#: How each rule rounds a time of entry, in intervals.
_ENTRY_ROUNDING: dict[str, Callable[[Floats], Floats]] = {
    "weighted": np.ceil,
    "conservative": np.ceil,
    "nearest": _nearest,
    "anticonservative": np.floor,
}
#: How each rule rounds a time of censoring. "weighted" keeps that interval, with no weight.
_CENSORING_ROUNDING: dict[str, Callable[[Floats], Floats]] = {
    "weighted": np.ceil,
    "conservative": np.floor,
    "nearest": _nearest,
    "anticonservative": np.ceil,
}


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
        entry_rule, censoring_rule = rules
        first = _ENTRY_ROUNDING[entry_rule](entry)
        stop_if_censored = _CENSORING_ROUNDING[censoring_rule](end)
        # An event at entry is just after it, and so in the interval that may begin there.
        illness = np.maximum(np.ceil(onset) - 1, np.floor(entry))
        death = np.maximum(np.ceil(end) - 1, np.floor(entry))
        illness = np.where(seen.ill, illness, count)
        return cls(
            first=first.clip(0, count).astype(np.intp),
            stop=np.where(seen.dead, death + 1, stop_if_censored).clip(0, count).astype(np.intp),
            illness=np.where(seen.prevalent, -1, illness).astype(np.intp),
            death=np.where(seen.dead, death, count).astype(np.intp),
        )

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
    #: The weight for censoring inside the interval. Only person-intervals with a weight count.
    weight: Floats

    @property
    def counted(self) -> Self:
        """The person-intervals whose weight is above 0."""
        return self if self.weight.all() else self.take(self.weight > 0)

    @property
    def has_weights(self) -> bool:
        """Whether those that count do so unequally, which makes a pseudo-likelihood."""
        return bool(((self.weight != 0) & (self.weight != 1)).any())

    @property
    def opens(self) -> Ints:
        """The row of each subject's first interval."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    def take(self, rows: Ints | Mask) -> Self:
        return type(self)(*(column[rows] for column in self))

    def unseen(self, seen: Histories, edges: Floats) -> Floats:
        """The share of each person-interval's follow-up in which an illness would go unseen."""
        shares = np.zeros(len(self.subject))
        vague = np.flatnonzero(seen.vague[self.subject])
        entry, healthy, end = (
            (
                position(edges, times[self.subject[vague]], DOUBLE_PRECISION_NOISE)
                - self.interval[vague]
            ).clip(0, 1)
            for times in (seen.entry, seen.last_healthy, seen.exit)
        )
        shares[vague] = (end - healthy) / np.maximum(end - entry, DOUBLE_PRECISION_NOISE)
        return shares

    def courses(self, shares: Floats) -> tuple[Ints, Floats, Self]:
        """Every possible course of each subject: an onset in one of their intervals, or in none.

        The result has each course's subject, its weight, and the person-intervals of all courses.
        The weight is the unseen share of the interval of onset, or 1 where there is no onset.
        """
        subjects, first, length = np.unique(self.subject, return_index=True, return_counts=True)
        owner, onset = ranges(np.zeros_like(length), length + 1)
        weight = np.ones(len(owner))
        weight[onset < length[owner]] = shares
        course, step = ranges(np.zeros_like(owner), length[owner])
        rows = self.take(first[owner[course]] + step)
        onset = onset[course]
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
        beginning, row = ranges(first, last + 1)
        return self.subject[last], factor[last], beginning, row

    def design_rows(self, records: int) -> Ints:
        """Each person-interval's row in the design for death.

        That design has all the records for the healthy, and then all of them again for the ill.
        """
        return self.record + self.ill * records

    def cells(self, counts: Floats, size: int) -> Floats:
        """For each interval, the subjects in each of ``CELLS``."""
        cell = np.where(self.ill, 4 + self.death, self.illness + 2 * self.death)
        counts = counts[self.subject] * (self.weight > 0)
        return np.bincount(6 * self.interval + cell, counts, 6 * size).reshape(-1, 6)
