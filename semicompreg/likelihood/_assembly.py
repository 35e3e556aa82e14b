"""From transitions and their designs to the intensities that the likelihood sums over."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._specials import ONSET
from semicompreg.hazards._cox import Unspecified
from semicompreg.likelihood._intensity import (
    Additive,
    Common,
    Intensity,
    Jumps,
    Proportional,
    RelativeRisk,
    RowBaseline,
)
from semicompreg.likelihood._paths import Paths, PathSets, Rows
from semicompreg.likelihood._special import ByStratum, Timed
from semicompreg.likelihood._transition import Transition

#: When the source of a transition was entered, on some paths with these rows of the design.
Entered = Callable[[int, Paths, Ints, Ints], Floats]


class Places(NamedTuple):
    """Where a transition's parameters are among all the working ones."""

    baseline: Ints
    timed: Ints
    #: The coefficients of ``working_covariates``.
    static: Ints


def places_of(transitions: Sequence[Transition]) -> list[Places]:
    firsts, found = np.cumsum([0, *(own.size for own in transitions)]), []
    for k, own in enumerate(transitions):
        source, size = k if own.source is None else own.source[0], len(own.hazard.names)
        timed = firsts[k] + size + np.array(own.timing.columns, dtype=int)
        static = np.arange(firsts[k] + size * (source == k), firsts[k + 1])
        static = np.setdiff1d(static, timed) if len(timed) else static
        baseline = firsts[source] + np.arange(len(transitions[source].hazard.names))
        found.append(Places(baseline, timed, static))
    return found


def working_covariates(transition: Transition, matrix: Floats) -> Floats:
    """Columns x rows: those that stay as they are, after a constant for any ``log_ratio``."""
    working = transition.whitened(matrix)
    if transition.timing.terms:
        working = np.delete(working, transition.timing.columns, axis=0)
    return working if transition.source is None else np.vstack([np.ones(len(matrix)), working])


def intensities_of(
    transitions: Sequence[Transition], matrices: Sequence[Floats]
) -> list[Intensity]:
    """Transitions out of one state often have the same working covariates, and then share them."""
    shared: dict[Hashable, Floats] = {}
    intensities = []
    for transition, matrix, places in zip(
        transitions, matrices, places_of(transitions), strict=True
    ):
        key = id(matrix), transition.source, *(own.tobytes() for own in transition.whitening[:2])
        if key not in shared:
            shared[key] = working_covariates(transition, matrix)
        intensity = _intensity(transition, matrix, shared[key])
        intensity.places = as_run(np.concatenate(places))
        intensities.append(intensity)
    return intensities


def _intensity(transition: Transition, matrix: Floats, covariates: Floats) -> Intensity:
    form, timing = transition.form, transition.timing
    if transition.design.n_added:
        product, added = np.split(covariates, [len(transition.ratio_names)])
        return Additive(form, product, added, transition.rate)
    timed, stratum = timing.covariates(matrix), transition.stratum_of(matrix)
    baseline: RowBaseline = (
        Timed(form, transition.window, timing, timed) if timing.terms else Common(form)
    )
    if isinstance(form, Unspecified):
        source = transition.source and transition.source[0]
        jumps = Jumps(form.efron, source, stratum, timed, timing)  # type: ignore[arg-type]
        return RelativeRisk(baseline, covariates, transition.offset_of(matrix), jumps)
    if stratum is not None:
        baseline = ByStratum(baseline, len(form.names), stratum, len(transition.strata))
    return Proportional(baseline, covariates, transition.offset_of(matrix))


def at_onsets(transition: Transition, frame: pd.DataFrame, rows: Ints, onsets: Floats) -> Floats:
    """The design of these rows of its variables, with each one's value of ``onset()``."""
    return transition.design.apply(frame.iloc[rows].assign(**{ONSET: onsets}))


class Expanded(NamedTuple):
    """Designs and paths in which each spell that depends on ``onset()`` has a row of its own."""

    matrices: list[Floats]
    paths: PathSets
    entered: Entered


def with_onsets(
    transitions: Sequence[Transition],
    matrices: Sequence[Floats],
    frames: Sequence[pd.DataFrame],
    paths: PathSets,
    entered: Entered,
) -> Expanded:
    """An unseen onset differs between a subject's paths. The new rows follow the sample's own."""
    matrices, sets = list(matrices), list(paths)
    origins = [np.arange(len(matrix)) for matrix in matrices]
    for k in (k for k, transition in enumerate(transitions) if transition.design.onsets):
        blocks = [matrices[k]]

        def renumbered(own: Paths, table: Rows, k: int = k, blocks: list[Floats] = blocks) -> Rows:
            if not len(table.row):
                return table
            onsets, first = entered(k, own, table.path, table.row), len(origins[k])
            blocks.append(at_onsets(transitions[k], frames[k], table.row, onsets))
            origins[k] = np.append(origins[k], table.row)
            return table._replace(row=np.arange(first, len(origins[k])))

        for j, own in enumerate(sets):
            if own is not None:
                spells, events = list(own.spells), list(own.events)
                spells[k], events[k] = renumbered(own, spells[k]), renumbered(own, events[k])
                sets[j] = replace(own, spells=tuple(spells), events=tuple(events))
        matrices[k] = np.vstack(blocks)
    return Expanded(
        matrices,
        PathSets._make(sets),
        lambda k, own, path, row: entered(k, own, path, origins[k][row]),
    )


def compact(
    transitions: Sequence[Transition],
    matrices: Sequence[Floats],
    frames: Sequence[pd.DataFrame],
    paths: PathSets,
    entered: Entered,
) -> tuple[list[Floats], PathSets]:
    """Designs of only the rows that some paths use, and the paths with those numbered afresh."""
    sets = {j: own for j, own in enumerate(paths) if own is not None}
    tables: dict[int, list[list[Any]]] = {
        j: [[*own.spells], [*own.events]] for j, own in sets.items()
    }
    found, shared = [], {}
    for k, (transition, matrix) in enumerate(zip(transitions, matrices, strict=True)):
        users = [(sets[j], own) for j, pair in tables.items() for own in pair if len(own[k].row)]
        rows = [own[k].row for _, own in users]
        if not rows:
            found.append(np.zeros((1, matrix.shape[1])))
            continue
        if transition.design.onsets:
            onsets = [entered(k, whose, *own[k][:2]) for whose, own in users]
            found.append(at_onsets(transition, frames[k], *map(np.concatenate, (rows, onsets))))
            ends = np.cumsum([0, *map(len, rows)])
            numbers = list(map(np.arange, ends[:-1], ends[1:]))
        else:
            used, numbers = _distinct(rows)
            key = id(matrix), (used.start, used.stop) if isinstance(used, slice) else used.tobytes()
            if key not in shared:  # the same object, so that its working covariates are shared too
                shared[key] = matrix[used]
            found.append(shared[key])
        for (_, own), new in zip(users, numbers, strict=True):
            own[k] = own[k]._replace(row=new)
    changed = {
        j: replace(sets[j], spells=tuple(a), events=tuple(b)) for j, (a, b) in tables.items()
    }
    return found, PathSets._make(changed.get(j) for j in range(len(paths)))


def _distinct(parts: list[Ints]) -> tuple[Ints | slice, list[Ints]]:
    """The numbers that occur, in order, and the places of each part's among them."""
    first, last = min(own.min() for own in parts), max(own.max() for own in parts)
    parts = [own - first for own in parts] if first else parts
    if len(parts[0]) > last - first and isinstance(as_run(parts[0]), slice):
        return slice(first, last + 1), parts
    present, place = np.zeros(last - first + 1, dtype=bool), np.empty(last - first + 1, dtype=int)
    for own in parts:
        present[own] = True
    used = np.flatnonzero(present)
    place[used] = np.arange(len(used))
    return as_run(used + first), [place[own] for own in parts]
