"""The likelihood of pairs of visits, in chunks of subjects."""

from functools import partial
from typing import cast

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._chunks import KEPT, even_chunks
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.responses._panel import VisitRows
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._assembly import intensities_of
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Block, Chunk, Likelihood
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.panel._blocks import ChainBlock
from semicompreg.likelihood.panel._chains import Chains
from semicompreg.likelihood.panel._frail import FrailChainBlock
from semicompreg.models.multistate.visits._search import VisitSearch
from semicompreg.models.multistate.visits._steps import Mesh, first_alike, moves_of, steps_of
from semicompreg.models.multistate.visits._structure import VisitStructure

#: The second derivatives in a chunk, of which each step has one for every two transitions.
_SECONDS = 600_000
#: The least and the most steps in a chunk.
_STEPS = 500, 24_000
#: How often the rough mesh is halved in a pair that ends in an exact entry.
_BEFORE_AN_ENTRY = 2
#: A refinement aims at this share of the error that is allowed, by at most so many halvings.
_AIM, _MOST_AT_ONCE = 0.7, 2


class VisitAction(FrailtyAction):
    """The frailty multiplies the hazards, but the likelihood has matrices in place of paths."""

    search_type = VisitSearch

    def problem(
        self,
        spec: Specification[Transition],
        structure: Structure,
        level: Level,
        kept: float = KEPT,
    ) -> Problem:
        return _problem(spec, structure, Mesh.of(spec.transitions), level, kept)


def rough_problem(spec: Specification[Transition], structure: Structure) -> Problem:
    """The problem with several times fewer steps, whose maximum is close to that of the model."""
    # On long steps before an exact entry, a hazard that rose steeply would gain a false density.
    level = _BEFORE_AN_ENTRY * spec.rows.histories.enters
    return _problem(spec, structure, Mesh.rough(spec.transitions), level=level, kept=KEPT)


def finer_levels(errors: Floats, allowed: float) -> Ints:
    """How often to halve each subject's steps, to bring the sum of the errors within bounds.

    A halving doubles the work, and leaves a sixteenth of the error. So each in turn goes to the
    subject who then gains the most for the work.
    """
    halvings = np.arange(1, _MOST_AT_ONCE + 1)[:, None]
    gains = errors * 15 / 16.0**halvings
    order = np.argsort(-gains / 2.0**halvings, axis=None)
    left = errors.sum() - np.cumsum(gains.ravel()[order])
    chosen = order[: np.count_nonzero(left > _AIM * allowed) + 1]
    return np.bincount(chosen % len(errors), minlength=len(errors))


def _problem(
    spec: Specification[Transition], structure: Structure, mesh: Mesh, level: Level, kept: float
) -> Problem:
    likelihood = partial(
        _likelihood,
        spec=spec,
        structure=cast(VisitStructure, structure),
        mesh=mesh,
        level=level,
        kept=kept,
    )
    weights = spec.rows.unit_weights
    null = Problem(Coordinates(spec.transitions, None), likelihood(None), weights)
    if spec.distribution is None:
        return null
    return Problem(spec.coordinates, likelihood(spec.distribution), weights, without_frailty=null)


def _likelihood(
    distribution: Frailty | None,
    spec: Specification[Transition],
    structure: VisitStructure,
    mesh: Mesh,
    level: Level,
    kept: float,
) -> Likelihood:
    sample, transitions, graph = spec.rows, spec.transitions, structure.visit_graph
    moves, targets = moves_of(graph)
    levels = np.broadcast_to(level, len(sample.rows))

    def build(rows: Ints) -> Likelihood:
        distinct = {id(matrix): matrix for matrix in sample.matrices}
        taken = {key: matrix[rows] for key, matrix in distinct.items()}
        intensities = intensities_of(transitions, [taken[id(m)] for m in sample.matrices])
        subject = np.unique(sample.unit_of_row[rows], return_inverse=True)[1]
        seen = sample.histories.take(rows)
        positions = np.arange(len(rows))
        chains = partial(Chains, moves=moves, targets=targets, intensities=intensities)

        if distribution is None:
            # Pairs that have the same likelihood are computed only once.
            opens = seen.source < len(graph.states)
            twin = first_alike(seen, opens, mesh, [*taken.values(), levels[rows, None]])
            new = twin == positions
            steps = steps_of(graph, mesh, seen.take(new), positions[new], levels[rows[new]])
            chain = (np.cumsum(opens & new) - 1)[twin[opens]]
            plain = ChainBlock(chains(steps), subject[opens], chain)
            return Likelihood(lambda keep: [(1.0, plain)])

        def block(pairs: VisitRows, positions: Ints) -> Block:
            """The likelihood of these pairs, whose covariates are at these rows of the chunk."""
            steps = steps_of(graph, mesh, pairs, positions, levels[rows[positions]])
            opening = positions[pairs.source < len(graph.states)]
            return FrailChainBlock(steps, subject[opening], chains, distribution)

        late = np.flatnonzero((np.diff(subject, prepend=-1) > 0) & (seen.entry > 0))
        if not structure.from_origin or not len(late):
            return Likelihood(lambda keep: [(1.0, block(seen, positions))])
        # The stay from the origin to entry tells of the frailty, and is then conditioned on.
        entry, state = seen.entry[late], seen.source[late]
        past = VisitRows(0 * entry, entry, state, state, np.zeros(len(late), dtype=bool))
        columns = zip(seen.state().values(), past.state().values(), strict=True)
        whole = VisitRows(*(np.insert(mine, late, added) for mine, added in columns))
        blocks = [(1.0, block(whole, np.insert(positions, late, late))), (-1.0, block(past, late))]
        return Likelihood(lambda keep: blocks)

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        rows = sample.members[0]
        rows = rows if keep is None else rows[keep[sample.unit_of_row[rows]]]
        units = sample.unit_of_row[rows]
        total = np.cumsum(mesh.count_steps(sample.histories.take(rows), levels[rows]))
        size = int(np.clip(_SECONDS // len(transitions) ** 2, *_STEPS))
        # The bytes of a step. A spline's integral has a dozen weights.
        step_bytes = 100 + sum(190 if len(t.breaks) else 40 for t in transitions)
        most = kept / step_bytes
        return [
            (
                1.0,
                Chunk(units[first:last], partial(build, rows[first:last]), total[last - 1] <= most),
            )
            for first, last in even_chunks(units, total, size)
        ]

    return Likelihood(layout)
