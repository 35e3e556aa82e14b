"""A sample's likelihood in chunks of units, each of which builds its own paths and bases."""

from collections.abc import Callable
from functools import partial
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
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._jumps import JumpMembers
from semicompreg.likelihood.cox._layout import with_jumps

#: The bytes of chunks that are kept between passes. The others are built again for each.
KEPT = 50e6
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
    sample, transitions = spec.rows, spec.transitions
    rows, groups = sample.members
    unit = sample.people.unit_of_row[rows]
    frames = [part.frame for part in sample.parts]
    entered = partial(structure.entered, sample)
    # Threads need long arrays, and many parameters need short ones.
    size = int(_engine.BLOCK * np.clip(160 / max(len(spec.coordinates.names), 1), 0.5, 4))

    def build(chunk: Ints | slice) -> Likelihood:
        paths = structure.paths(spec, rows[chunk], frail, level)
        matrices, paths = compact(transitions, sample.matrices, frames, paths, entered)
        members = None
        if groups is not None:
            members = np.unique(unit[chunk], return_inverse=True)[1], groups[1][chunk]
        return summed(intensities_of(transitions, matrices), paths, members, 2 * size)

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        chosen = None if keep is None else np.flatnonzero(keep[unit])
        units = unit if chosen is None else unit[chosen]
        people = rows if chosen is None else rows[chosen]
        total = np.cumsum(1 + structure.nodes_of(spec, people, level))
        blocks = []
        for first, last in even_chunks(units, total, size):
            chunk = slice(first, last) if chosen is None else chosen[first:last]
            so_far = total[last - 1] * _bytes_of_a_path(spec) + last * _bytes_of_a_row(spec)
            blocks.append(Chunk(units[first:last], partial(build, chunk), so_far <= kept))
        return [(1.0, block) for block in blocks]

    return Likelihood(layout)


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
