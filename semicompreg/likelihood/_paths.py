"""Paths: the histories that fit what was seen. Models differ only in the paths they build.

A *unit* is what shares a frailty and is independent of the rest: a subject, or a group. Its
likelihood is a sum over its paths of w * M(m, A), where w is a weight times the hazards at the
path's events, m counts its transitions and A is the cumulative hazard over its spells.

- Exact times give a unit one path.
- An unseen onset gives it a path for each quadrature node.
- Start/stop rows, or members of a group, give a path several spells of one transition.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Floats, Ints, Mask


class Spells(NamedTuple):
    """Time at risk of one transition, in the order of the paths."""

    path: Ints
    row: Ints  # the row of the design that holds the covariates
    start: Floats
    stop: Floats


class Events(NamedTuple):
    """Occurrences of one transition, in the order of the paths."""

    path: Ints
    row: Ints
    time: Floats


Rows = TypeVar("Rows", Spells, Events)


def _empty_like(table: Rows) -> Rows:
    # A copy, since a view would keep the whole table in memory.
    return type(table)(*(column[:0].copy() for column in table))


@dataclass(frozen=True)
class Paths:
    """Paths in the order of their units, with spells and events for each transition."""

    unit: Ints
    #: m. It includes transitions before entry, whose hazards cancel and so have no event here.
    count: Ints
    spells: tuple[Spells, ...]
    events: tuple[Events, ...]
    log_weight: Floats | None = None

    def split(self, size: int) -> list[Self]:
        """Blocks of about ``size`` paths, cut between units."""
        total = len(self.unit)
        if 0 < total <= 1.25 * size:
            return [self]
        even = np.linspace(0, total, -(-total // size) + 1).astype(int)[:-1]
        cuts = np.append(np.unique(np.searchsorted(self.unit, self.unit[even])), total)
        return [self._between(cuts[j], cuts[j + 1]) for j in range(len(cuts) - 1)]

    def of_units(self, keep: Mask) -> Self:
        """The paths of the units that the mask keeps."""
        kept = keep[self.unit]
        number = np.cumsum(kept) - 1

        def cut(path: Ints, *others: Floats) -> list[Floats]:
            rows = np.flatnonzero(kept[path])
            return [number[path[rows]], *(values[rows] for values in others)]

        return self._part(kept, cut)

    def of_unit_range(self, first: int, last: int) -> Self:
        """The paths of the units from ``first`` up to, but not including, ``last``."""
        return self._between(*np.searchsorted(self.unit, [first, last]))

    def without(self, transitions: Collection[int], events: bool) -> Self:
        """The same paths without these transitions' spells and, if asked, without their events."""

        def emptied(tables: tuple[Rows, ...]) -> tuple[Rows, ...]:
            return tuple(
                _empty_like(table) if k in transitions else table for k, table in enumerate(tables)
            )

        kept = emptied(self.events) if events else self.events
        return replace(self, spells=emptied(self.spells), events=kept)

    def by_row(self, size: int) -> Self:
        """The same spells and events, with a path for each row of the design.

        The rows must come in order.
        """
        rows_of_events = np.concatenate([events.row for events in self.events])
        return type(self)(
            unit=np.arange(size),
            count=np.bincount(rows_of_events, minlength=size),
            spells=tuple(spells._replace(path=spells.row) for spells in self.spells),
            events=tuple(events._replace(path=events.row) for events in self.events),
        )

    def joined(self, other: "Paths") -> Self:
        """The same paths, with the other's spells and events as well."""

        def merge(mine: Rows, theirs: Rows) -> Rows:
            columns = [np.concatenate(pair) for pair in zip(mine, theirs, strict=True)]
            order = np.argsort(columns[0], kind="stable")
            return type(mine)(*(column[order] for column in columns))

        spells = map(merge, self.spells, other.spells)
        events = map(merge, self.events, other.events)
        return replace(
            self, count=self.count + other.count, spells=tuple(spells), events=tuple(events)
        )

    def _between(self, first: int, last: int) -> Self:
        """The paths from number ``first`` up to, but not including, ``last``."""

        def cut(path: Ints, *others: Floats) -> list[Floats]:
            rows = slice(*np.searchsorted(path, [first, last]))
            return [path[rows] - first, *(values[rows] for values in others)]

        return self._part(slice(first, last), cut)

    def _part(self, paths: Mask | slice, cut: Callable[..., list[Floats]]) -> Self:
        """Some of the paths. ``cut`` takes the columns of spells or events, and keeps theirs."""
        return type(self)(
            unit=self.unit[paths],
            count=self.count[paths],
            spells=tuple(Spells(*cut(*spells)) for spells in self.spells),
            events=tuple(Events(*cut(*events)) for events in self.events),
            log_weight=None if self.log_weight is None else self.log_weight[paths],
        )


class PathSets(NamedTuple):
    """A likelihood is E[observed / divisor] / E[given], with the expectations over the frailty."""

    observed: Paths
    given: Paths | None = None
    divisor: Paths | None = None


class Link:
    """A sorted map from items to their owners, at the lowest cost that its shape allows."""

    def __init__(self, owner: Ints) -> None:
        new = np.ones(len(owner), dtype=bool)
        np.greater(owner[1:], owner[:-1], out=new[1:])
        #: Where each owner's items start; None where no owner has two.
        self.starts = None if new.all() else np.flatnonzero(new)
        self._owner = as_run(owner) if self.starts is None else owner
        self._distinct = self._owner if self.starts is None else as_run(owner[new])

    def spread(self, values: Floats) -> Floats:
        """Each item's copy of its owner's value, along the last axis."""
        if isinstance(self._owner, slice):
            return values[..., self._owner]
        return values.take(self._owner, axis=-1)

    def totals(self, values: Floats, owners: int) -> Floats:
        """Each owner's sum. Where each has one item, that is the same array."""
        if self.starts is None and values.shape[-1] == owners:
            return values
        totals = np.zeros((*values.shape[:-1], owners))
        if self.starts is None and values.ndim == 2:  # assigning is twice as fast as adding
            for total, row in zip(totals, values, strict=True):
                total[self._distinct] = row
        else:
            self.add(totals, values)
        return totals

    def add(self, totals: Floats, values: Floats) -> None:
        """Add the items' values to their owners' totals, along the last axis."""
        if self.starts is not None:
            values = np.add.reduceat(values, self.starts, axis=-1)
        if isinstance(self._distinct, slice):
            totals[..., self._distinct] += values
        else:  # one row at a time is several times faster than a two-dimensional index
            for total, row in zip(np.atleast_2d(totals), np.atleast_2d(values), strict=True):
                total[self._distinct] += row
