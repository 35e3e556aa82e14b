"""The additive model's subjects, sorted by their events into blocks."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._sample import Sample
from semicompreg.likelihood._engine import BLOCK, Block, Layout
from semicompreg.likelihood._mixture import MixtureBlock
from semicompreg.likelihood._paths import Link, Paths
from semicompreg.models.additive._parameters import AdditiveCoordinates

#: A transition's parameters, and what multiplies them for each subject.
Feature = tuple[slice, Floats]


class Alike(NamedTuple):
    """Subjects, or courses, with the same events."""

    rows: Ints
    #: S.
    time: Floats
    #: g for each event, and the parts of A.
    events: list[Feature]
    exposure: list[Feature]
    #: Whether the events are only possible ones, whose hazards may be 0.
    unseen: bool = False

    def take(self, which: Mask | slice) -> Self:
        events, exposure = ([(w, x[which]) for w, x in own] for own in (self.events, self.exposure))
        return type(self)(self.rows[which], self.time[which], events, exposure, self.unseen)


Make = Callable[[Alike], Block]


class UnseenCourses(NamedTuple):
    """What may have become of some subjects after they were last seen healthy."""

    unit: Ints
    log_weight: Floats
    kinds: list[Alike]

    def of_units(self, keep: Mask) -> Self:
        kept = keep[self.unit]
        number, kinds = np.cumsum(kept) - 1, [own.take(kept[own.rows]) for own in self.kinds]
        kinds = [own._replace(rows=number[own.rows]) for own in kinds if len(own.rows)]
        return type(self)(self.unit[kept], self.log_weight[kept], kinds)

    def mixture(self, make: Make) -> MixtureBlock:
        return MixtureBlock(list(map(make, self.kinds)), self.unit, self.log_weight)


class Subjects(NamedTuple):
    """Those seen throughout, the others, and the histories up to entry."""

    known: list[Alike]
    unseen: list[UnseenCourses]
    given: list[Alike]

    @classmethod
    def sort(
        cls, sample: Sample, paths: Paths, coordinates: AdditiveCoordinates, from_origin: bool
    ) -> Self:
        """``paths`` run from entry, with a unit for each row of the sample."""
        seen, from_origin = sample.histories, from_origin and coordinates.frailty is not None
        before = from_origin * (seen.entry + np.minimum(seen.entry, seen.onset))
        earlier = np.where(seen.prevalent & from_origin, seen.onset, np.nan)

        def kinds(own: Paths) -> Iterator[Alike]:
            return _by_events(sample, own, coordinates, before[own.unit], earlier[own.unit])

        exact, unseen = paths.of_units(~seen.vague) if seen.vague.any() else paths, []
        for own in paths.of_units(seen.vague).split(BLOCK) if seen.vague.any() else []:
            assert own.log_weight is not None
            possible = [kind._replace(unseen=True) for kind in kinds(own)]
            unseen.append(UnseenCourses(own.unit, own.log_weight, possible))
        given = []
        for ill in (False, True):
            rows = np.flatnonzero((before > 0) & (np.isfinite(earlier) == ill))
            onset = [_hazard(sample, coordinates, 0, rows, earlier[rows])] if ill else []
            given += [Alike(rows, before[rows], onset, [])] if len(rows) else []
        return cls([own._replace(rows=exact.unit[own.rows]) for own in kinds(exact)], unseen, given)

    @property
    def typical_time(self) -> float:
        """The mean of S, over those seen throughout and one kind of course of the others."""
        others = [courses.kinds[0] for courses in self.unseen]
        return float(np.concatenate([own.time for own in self.known + others]).mean())

    def layout(
        self, observed: Make, given: Make, mix: Callable[[UnseenCourses], Block] | None = None
    ) -> Layout:
        mix = mix or (lambda courses: courses.mixture(observed))

        def blocks(keep: Mask | None) -> list[tuple[float, Block]]:
            made = []
            for sign, kinds, make in ((1.0, self.known, observed), (-1.0, self.given, given)):
                for own in kinds if keep is None else [k.take(keep[k.rows]) for k in kinds]:
                    firsts = range(0, len(own.rows), BLOCK)
                    made += [(sign, make(own.take(slice(j, j + BLOCK)))) for j in firsts]
            unseen = self.unseen if keep is None else [own.of_units(keep) for own in self.unseen]
            return made + [(1.0, mix(own)) for own in unseen if len(own.unit)]

        return blocks


def _hazard(
    sample: Sample, coordinates: AdditiveCoordinates, k: int, rows: Ints, times: Floats
) -> Feature:
    matrix = sample.parts[k].matrix[rows]
    return coordinates.slices[k], coordinates.transitions[k].features(matrix, times)


def _by_events(
    sample: Sample, paths: Paths, coordinates: AdditiveCoordinates, before: Floats, earlier: Floats
) -> Iterator[Alike]:
    """For each path, ``before`` is the part of S before entry, and ``earlier`` any onset then."""
    size, time, integrals = len(paths.unit), before.copy(), []
    when = np.array([earlier, np.nan * earlier, np.nan * earlier])
    row = np.tile(paths.unit, (3, 1))
    for k, (spells, events) in enumerate(zip(paths.spells, paths.events, strict=True)):
        where, matrix = coordinates.slices[k], sample.parts[k].matrix[spells.row]
        own = np.zeros((size, where.stop - where.start))
        parts = coordinates.transitions[k].integrals(matrix, spells.start, spells.stop)
        Link(spells.path).add(own.T, parts.T)
        integrals.append((where, own))
        time += np.bincount(spells.path, spells.stop - spells.start, size)
        when[k, events.path], row[k, events.path] = events.time, events.row
    for pattern in product([False, True], repeat=3):
        rows = np.flatnonzero((pattern == np.isfinite(when).T).all(axis=1))
        if len(rows):
            hazards = [
                _hazard(sample, coordinates, k, row[k, rows], when[k, rows])
                for k in np.flatnonzero(pattern).tolist()
            ]
            exposure = [(where, own[rows]) for where, own in integrals]
            yield Alike(rows, time[rows], hazards, [(w, x) for w, x in exposure if x.any()])
