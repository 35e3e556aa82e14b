"""The additive model's subjects, sorted by their events into blocks."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from semicompreg._states import H1
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._sample import Sample
from semicompreg.likelihood._engine import BLOCK, Block, Layout
from semicompreg.likelihood._mixture import MixtureBlock
from semicompreg.likelihood._paths import Link, Paths
from semicompreg.models.additive._parameters import AdditiveCoordinates
from semicompreg.models.illness_death._transitions import ROUTES

#: A transition's parameters, and what multiplies them for each subject.
Feature = tuple[slice, Floats]


class SameEvents(NamedTuple):
    """Subjects, or possible paths of subjects, that have events of the same transitions."""

    rows: Ints
    #: S, the time at risk summed over the transitions.
    time: Floats
    #: For each event, what gives g, its hazard without the frailty.
    events: list[Feature]
    #: For each transition, what gives its part of the cumulative hazard A.
    exposure: list[Feature]
    #: Whether the events are only possible ones, whose hazards may be 0.
    unseen: bool = False

    def take(self, which: Mask | slice) -> Self:
        return self._replace(
            rows=self.rows[which],
            time=self.time[which],
            events=[(where, design[which]) for where, design in self.events],
            exposure=[(where, design[which]) for where, design in self.exposure],
        )


MakeBlock = Callable[[SameEvents], Block]


class UnseenPaths(NamedTuple):
    """What may have become of some subjects after they were last seen healthy."""

    unit: Ints
    log_weight: Floats
    kinds: list[SameEvents]

    def of_units(self, keep: Mask) -> Self:
        kept = keep[self.unit]
        new_number = np.cumsum(kept) - 1
        kinds = []
        for kind in self.kinds:
            remaining = kind.take(kept[kind.rows])
            if len(remaining.rows):
                kinds.append(remaining._replace(rows=new_number[remaining.rows]))
        return type(self)(unit=self.unit[kept], log_weight=self.log_weight[kept], kinds=kinds)

    def mixture(self, make: MakeBlock) -> MixtureBlock:
        return MixtureBlock(list(map(make, self.kinds)), self.unit, self.log_weight)


class Subjects(NamedTuple):
    """Those seen throughout, the others, and the histories up to entry."""

    known: list[SameEvents]
    unseen: list[UnseenPaths]
    given: list[SameEvents]

    @classmethod
    def sort(
        cls, sample: Sample, paths: Paths, coordinates: AdditiveCoordinates, from_origin: bool
    ) -> Self:
        """``paths`` run from entry, with a unit for each row of the sample."""
        seen = sample.histories
        if from_origin and coordinates.frailty is not None:
            # The healthy are at risk of two transitions, and the ill of one.
            time_before = seen.entry + np.minimum(seen.entry, seen.onset)
            onset_before = np.where(seen.prevalent, seen.onset, np.nan)
        else:
            time_before = np.zeros(len(seen.entry))
            onset_before = np.full(len(seen.entry), np.nan)

        def kinds_of(some: Paths) -> Iterator[SameEvents]:
            return _by_events(
                sample,
                some,
                coordinates,
                time_before=time_before[some.unit],
                onset_before=onset_before[some.unit],
            )

        exact = paths
        unseen = []
        if seen.vague.any():
            exact = paths.of_units(~seen.vague)
            for possible in paths.of_units(seen.vague).split(BLOCK):
                assert possible.log_weight is not None
                kinds = [kind._replace(unseen=True) for kind in kinds_of(possible)]
                unseen.append(UnseenPaths(possible.unit, possible.log_weight, kinds))
        known = [kind._replace(rows=exact.unit[kind.rows]) for kind in kinds_of(exact)]

        given = []
        for ill in (False, True):
            rows = np.flatnonzero((time_before > 0) & (np.isfinite(onset_before) == ill))
            if not len(rows):
                continue
            events = []
            if ill:
                events.append(_hazard(sample, coordinates, H1, rows=rows, times=onset_before[rows]))
            given.append(SameEvents(rows=rows, time=time_before[rows], events=events, exposure=[]))
        return cls(known=known, unseen=unseen, given=given)

    @property
    def typical_time(self) -> float:
        """The mean of S, over those seen throughout and one kind of path of the others."""
        others = [paths.kinds[0] for paths in self.unseen]
        return float(np.concatenate([kind.time for kind in self.known + others]).mean())

    def layout(
        self,
        observed: MakeBlock,
        given: MakeBlock,
        mix: Callable[[UnseenPaths], Block] | None = None,
    ) -> Layout:
        """The blocks of the likelihood, each with its sign. The histories up to entry divide it."""
        mix = mix or (lambda paths: paths.mixture(observed))

        def blocks(keep: Mask | None) -> list[tuple[float, Block]]:
            signed = [(1.0, observed(part)) for part in _in_blocks(self.known, keep)]
            signed += [(-1.0, given(part)) for part in _in_blocks(self.given, keep)]
            for paths in self.unseen:
                kept = paths if keep is None else paths.of_units(keep)
                if len(kept.unit):
                    signed.append((1.0, mix(kept)))
            return signed

        return blocks


def _in_blocks(kinds: list[SameEvents], keep: Mask | None) -> Iterator[SameEvents]:
    """The subjects to keep of each kind, at most ``BLOCK`` at a time."""
    for kind in kinds:
        kept = kind if keep is None else kind.take(keep[kind.rows])
        for first in range(0, len(kept.rows), BLOCK):
            yield kept.take(slice(first, first + BLOCK))


def _hazard(
    sample: Sample, coordinates: AdditiveCoordinates, k: int, *, rows: Ints, times: Floats
) -> Feature:
    matrix = sample.parts[k].matrix[rows]
    return coordinates.slices[k], coordinates.transitions[k].features(matrix, times)


def _by_events(
    sample: Sample,
    paths: Paths,
    coordinates: AdditiveCoordinates,
    *,
    time_before: Floats,
    onset_before: Floats,
) -> Iterator[SameEvents]:
    """The paths, grouped by the transitions in which they have events.

    For each path, ``time_before`` is the part of S before entry, and ``onset_before`` is the time
    of any onset before entry, or else NaN.
    """
    size = len(paths.unit)
    time = time_before.copy()
    integrals = []
    # Both are transitions x paths. The time is NaN where there is no event.
    event_time = np.full((len(ROUTES), size), np.nan)
    event_time[H1] = onset_before
    event_row = np.tile(paths.unit, (len(ROUTES), 1))
    for k, (spells, events) in enumerate(zip(paths.spells, paths.events, strict=True)):
        where = coordinates.slices[k]
        matrix = sample.parts[k].matrix[spells.row]
        by_spell = coordinates.transitions[k].integrals(matrix, spells.start, spells.stop)
        by_path = np.zeros((size, where.stop - where.start))
        Link(spells.path).add(by_path.T, by_spell.T)
        integrals.append((where, by_path))
        time += np.bincount(spells.path, spells.stop - spells.start, size)
        event_time[k, events.path] = events.time
        event_row[k, events.path] = events.row
    for pattern in product([False, True], repeat=len(ROUTES)):
        rows = np.flatnonzero((pattern == np.isfinite(event_time).T).all(axis=1))
        if not len(rows):
            continue
        hazards = [
            _hazard(sample, coordinates, k, rows=event_row[k, rows], times=event_time[k, rows])
            for k in np.flatnonzero(pattern).tolist()
        ]
        exposure = [(where, by_path[rows]) for where, by_path in integrals]
        exposure = [(where, design) for where, design in exposure if design.any()]
        yield SameEvents(rows=rows, time=time[rows], events=hazards, exposure=exposure)
