"""A sample's likelihood in chunks of units, each of which builds its own paths and bases."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from math import ceil

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood import _engine
from semicompreg.likelihood._assembly import compact, intensities_of
from semicompreg.likelihood._engine import Block, Chunk, Likelihood, independent
from semicompreg.likelihood._intensity import Intensity, RelativeRisk
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._shared import Action, multiplying, shared
from semicompreg.likelihood._sparse import LocalChunk, LocalDesign, SparseBlock, local_designs
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._jumps import JumpMembers
from semicompreg.likelihood.cox._layout import with_jumps

#: The bytes of chunks that are kept between passes. The others are built again for each.
KEPT = 50e6
#: With more paths times parameters than this, a second chunk pays if it gets a thread.
_TWO_THREADS = 1e6
#: The most levels of a wide factor in a chunk.
_LEVELS = 24
#: ``sum_of_paths`` for one frailty.
Sum = Callable[[list[Intensity], PathSets, tuple[Ints, Floats] | None, int | None], Likelihood]


def in_chunks(
    spec: Specification[Transition],
    structure: Structure,
    frail: bool,
    summed: Sum,
    level: Level,
    kept: float,
) -> Likelihood:
    return Likelihood(_Chunker(spec, structure, frail, summed, level, kept).layout)


class _Chunker:
    """Cuts the members, who are the people in the order of their units, into chunks."""

    def __init__(
        self,
        spec: Specification[Transition],
        structure: Structure,
        frail: bool,
        summed: Sum,
        level: Level,
        kept: float,
    ) -> None:
        self._spec = spec
        self._structure = structure
        self._frail = frail
        self._summed = summed
        self._level = level
        self._kept = kept
        self._sample = spec.rows
        self._rows, self._groups = self._sample.members
        self._unit = self._sample.people.unit_of_row[self._rows]
        # Threads need long arrays, and many parameters need short ones.
        parameters = max(len(spec.coordinates.names), 1)
        self._size = int(_engine.BLOCK * np.clip(160 / parameters, 0.5, 4))

    @cached_property
    def _local_designs(self) -> list[LocalDesign] | None:
        return local_designs(self._spec.transitions, self._sample.matrices)

    def layout(self, keep: Mask | None) -> list[tuple[float, Block]]:
        chosen = None if keep is None else np.flatnonzero(keep[self._unit])
        if self._local_designs is not None:
            everyone = np.arange(len(self._unit)) if chosen is None else chosen
            return [(1.0, self._sparse_block(everyone, self._local_designs))]
        spec = self._spec
        units = self._unit if chosen is None else self._unit[chosen]
        people = self._rows if chosen is None else self._rows[chosen]
        total = np.cumsum(1 + self._structure.nodes_of(spec, people, self._level))
        size = self._size
        if total[-1] * len(spec.coordinates.names) > _TWO_THREADS:
            size = min(size, ceil(total[-1] / 2))
        blocks = []
        for first, last in even_chunks(units, total, size):
            members = slice(first, last) if chosen is None else chosen[first:last]
            so_far = total[last - 1] * _bytes_of_a_path(spec) + last * _bytes_of_a_row(spec)
            build = partial(self._build, members, spec.transitions)
            blocks.append(Chunk(units[first:last], build, kept=so_far <= self._kept))
        return [(1.0, block) for block in blocks]

    def _build(self, members: Ints | slice, transitions: Sequence[Transition]) -> Likelihood:
        sample, structure = self._sample, self._structure
        paths = structure.paths(self._spec, self._rows[members], self._frail, self._level)
        frames = [part.frame for part in sample.parts]
        entered = partial(structure.entered, sample)
        matrices, paths = compact(transitions, sample.matrices, frames, paths, entered)
        groups = None
        if self._groups is not None:
            group = np.unique(self._unit[members], return_inverse=True)[1]
            groups = group, self._groups[1][members]
        return self._summed(intensities_of(transitions, matrices), paths, groups, 2 * self._size)

    def _sparse_block(self, members: Ints, designs: list[LocalDesign]) -> SparseBlock:
        """These members, in chunks that each have a few levels of the widest factor."""
        unit_of_row = self._sample.unit_of_row
        widest = max(designs, key=lambda design: design.columns.max(initial=-1))
        level_of_unit = np.full(self._unit[-1] + 1, -1)
        level_of_unit[unit_of_row[widest.rows]] = widest.columns
        units = np.unique(self._unit[members])
        members = members[np.argsort(level_of_unit[self._unit[members]], kind="stable")]
        unit = self._unit[members]
        paths = np.cumsum(
            1 + self._structure.nodes_of(self._spec, self._rows[members], self._level)
        )
        costs = paths + self._size // _LEVELS * _count_changes(level_of_unit[unit])

        chunks = []
        for first, last in even_chunks(_count_changes(unit), costs, self._size):
            of_chunk = np.sort(members[first:last])
            is_inside = np.zeros(len(level_of_unit), dtype=bool)
            is_inside[unit[first:last]] = True
            used = [np.unique(d.columns[is_inside[unit_of_row[d.rows]]]) for d in designs]
            transitions = list(map(LocalDesign.transition, designs, used))
            of_a_row = 8 * sum(transition.size for transition in transitions)
            so_far = paths[last - 1] * _bytes_of_a_path(self._spec) + last * of_a_row
            chunk = Chunk(
                np.searchsorted(units, self._unit[of_chunk]),
                partial(self._build, of_chunk, transitions),
                kept=so_far <= self._kept,
            )
            chunks.append(LocalChunk(chunk, used))
        return SparseBlock(units, designs, chunks)


def _count_changes(values: Ints) -> Ints:
    """For each value, how many times they have changed up to it."""
    return np.cumsum(np.diff(values, prepend=values[0]) != 0)


def even_chunks(units: Ints, total: Ints, size: int) -> list[tuple[int, int]]:
    """The first and the stop of runs of rows that each cost about ``size``, and split no unit.

    ``units`` has each row's unit, in order, and ``total`` has the cumulative cost of the rows.
    """
    count = ceil(int(total[-1]) / size)
    even = np.linspace(0, total[-1], count + 1)[:-1]
    cuts = np.unique(np.searchsorted(units, units[np.searchsorted(total, even, "right")]))
    return list(pairwise([*cuts, len(units)]))


def _bytes_of_a_path(spec: Specification[Transition]) -> float:
    """Roughly the memory that one path takes, with its spells and events."""
    size = 0
    for transition in spec.transitions:
        size += 50
        if len(transition.breaks):  # a spline's integral has a dozen weights
            size += 150
        if transition.design.onsets:
            size += 8 * len(transition.design.names)
    return size


def _bytes_of_a_row(spec: Specification[Transition]) -> float:
    """Roughly the memory of a row's covariates, which the moves out of one state often share."""
    return 4 * sum(len(t.design.names) for t in spec.transitions)


def sum_of_paths(
    distribution: Frailty | None,
    intensities: list[Intensity],
    paths: PathSets,
    groups: tuple[Ints, Floats] | None,
    size: int | None = None,
    action: Action | None = None,
) -> Likelihood:
    """The likelihood of the paths. ``groups`` has each subject's group, in order, and frequency."""
    if distribution is None or (groups is None and paths.divisor is None and action is None):
        return Likelihood(independent(intensities, distribution, *paths, groups=groups, size=size))
    subjects = np.arange(paths.observed.unit[-1] + 1)
    groups = groups or (subjects, np.ones(len(subjects)))
    return Likelihood(shared(intensities, distribution, *paths, groups, action or multiplying))


def whole(
    sample: Sample,
    intensities: list[Intensity],
    paths: PathSets,
    distribution: Frailty | None,
    summed: Sum,
) -> Likelihood:
    """The likelihood of paths that were all built at once, as a Cox baseline needs them."""
    groups = sample.members[1]
    if not any(isinstance(intensity, RelativeRisk) for intensity in intensities):
        return summed(intensities, paths, groups, None)
    weights, counts = sample.unit_weights, sample.unit_counts
    unit, copies = groups or (np.arange(len(counts)), np.ones(len(counts)))
    members = JumpMembers(
        observed=paths.observed,
        given=paths.given,
        intensities=intensities,
        frailty=distribution,
        unit=unit,
        copies=copies,
        weights=weights,
        counts=counts,
    )
    return Likelihood(with_jumps(members, groups))
