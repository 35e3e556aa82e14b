"""From transitions and their designs to the intensities that the likelihood sums over."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._ranges import as_run
from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._specials import ONSET
from semicompreg.hazards._cox import Unspecified
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard
from semicompreg.likelihood._accelerated import Accelerated, AcceleratedByStratum
from semicompreg.likelihood._intensity import (
    Additive,
    Common,
    Intensity,
    Jumps,
    Proportional,
    RelativeRisk,
    RowBaseline,
)
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells
from semicompreg.likelihood._special import ByStratum, Timed
from semicompreg.likelihood._transition import Transition

#: From a transition's number, a set of paths, and some of its paths with their rows of the design,
#: to the times at which those entered the state that the transition leaves.
Entered = Callable[[int, Paths, Ints, Ints], Floats]


class Places(NamedTuple):
    """Where a transition's parameters are among all the working ones."""

    baseline: Ints
    timed: Ints
    #: The coefficients of ``working_covariates``.
    static: Ints


def places_of(transitions: Sequence[Transition]) -> list[Places]:
    firsts = np.cumsum([0, *(transition.size for transition in transitions)])
    places = []
    for k, transition in enumerate(transitions):
        owner = transition.owner(k)
        baseline = firsts[owner] + np.arange(len(transitions[owner].hazard.names))
        first_coefficient = firsts[k] + len(transition.hazard.names)
        timed = first_coefficient + np.array(transition.timing.columns, dtype=int)
        # The log_ratio of a borrowed baseline counts as the coefficient of a constant.
        static = np.arange(first_coefficient if owner == k else firsts[k], firsts[k + 1])
        if len(timed):
            static = np.setdiff1d(static, timed)
        places.append(Places(baseline, timed, static))
    return places


def working_covariates(transition: Transition, matrix: Floats) -> Floats:
    """The working covariates outside ``tv()``, as columns x rows.

    Where the baseline is another transition's, the first is a constant for ``log_ratio``.
    """
    working = transition.whitened(matrix)
    if transition.timing.terms:
        working = np.delete(working, transition.timing.columns, axis=0)
    return working if transition.source is None else np.vstack([np.ones(len(matrix)), working])


def intensities_of(
    transitions: Sequence[Transition], matrices: Sequence[Floats]
) -> list[Intensity]:
    """The intensity of each transition, with its places among the working parameters."""
    # Transitions out of one state often have the same working covariates, and then share them.
    shared: dict[Hashable, Floats] = {}
    intensities = []
    for transition, matrix, places in zip(
        transitions, matrices, places_of(transitions), strict=True
    ):
        centre, rotation = transition.whitening[:2]
        key = id(matrix), transition.source, centre.tobytes(), rotation.tobytes()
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
    timed = timing.covariates(matrix)
    stratum = transition.stratum_of(matrix)
    if isinstance(form, AcceleratedHazard):
        accelerated = Accelerated(form, covariates, transition.offset_of(matrix))
        if stratum is None:
            return accelerated
        return AcceleratedByStratum(accelerated, len(form.names), stratum, len(transition.strata))
    baseline: RowBaseline = (
        Timed(form, transition.window, timing, timed) if timing.terms else Common(form)
    )
    if isinstance(form, Unspecified):
        source = None if transition.source is None else transition.source[0]
        jumps = Jumps(efron=form.efron, source=source, stratum=stratum, timed=timed, timing=timing)
        return RelativeRisk(baseline, covariates, transition.offset_of(matrix), jumps)
    if stratum is not None:
        baseline = ByStratum(
            baseline, size=len(form.names), stratum=stratum, count=len(transition.strata)
        )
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
    """Add a row to the design for each spell and event of a transition that uses ``onset()``.

    An unseen onset differs between a subject's paths. The new rows follow those of the sample.
    """
    matrices = list(matrices)
    tables = _editable_tables(paths)
    # For each transition, the row of the sample that each row of its design comes from.
    origins = [np.arange(len(matrix)) for matrix in matrices]
    for k, transition in enumerate(transitions):
        if not transition.design.onsets:
            continue
        blocks = [matrices[k]]
        for path_set, by_transition in _tables_in_use(paths, tables, k):
            table = by_transition[k]
            onsets = entered(k, path_set, table.path, table.row)
            blocks.append(at_onsets(transition, frames[k], table.row, onsets))
            first = len(origins[k])
            origins[k] = np.append(origins[k], table.row)
            by_transition[k] = table._replace(row=np.arange(first, len(origins[k])))
        matrices[k] = np.vstack(blocks)

    def entered_on_new_rows(k: int, path_set: Paths, path: Ints, row: Ints) -> Floats:
        return entered(k, path_set, path, origins[k][row])

    return Expanded(matrices, _with_tables(paths, tables), entered_on_new_rows)


def compact(
    transitions: Sequence[Transition],
    matrices: Sequence[Floats],
    frames: Sequence[pd.DataFrame],
    paths: PathSets,
    entered: Entered,
) -> tuple[list[Floats], PathSets]:
    """Designs of only the rows that some paths use, and the paths with those numbered afresh."""
    tables = _editable_tables(paths)
    designs = []
    shared = {}
    for k, (transition, matrix) in enumerate(zip(transitions, matrices, strict=True)):
        in_use = _tables_in_use(paths, tables, k)
        if not in_use:
            designs.append(np.zeros((1, matrix.shape[1])))
            continue
        rows = [by_transition[k].row for _, by_transition in in_use]
        if transition.design.onsets:
            onsets = [
                entered(k, path_set, by_transition[k].path, by_transition[k].row)
                for path_set, by_transition in in_use
            ]
            designs.append(
                at_onsets(transition, frames[k], np.concatenate(rows), np.concatenate(onsets))
            )
            ends = np.cumsum([0, *map(len, rows)])
            new_rows = [np.arange(first, last) for first, last in pairwise(ends)]
        else:
            used, new_rows = _distinct(rows)
            key = id(matrix), (used.start, used.stop) if isinstance(used, slice) else used.tobytes()
            if key not in shared:  # the same object, so that its working covariates are shared too
                shared[key] = matrix[used]
            designs.append(shared[key])
        for (_, by_transition), row in zip(in_use, new_rows, strict=True):
            by_transition[k] = by_transition[k]._replace(row=row)
    return designs, _with_tables(paths, tables)


class _Tables(NamedTuple):
    """The spells and the events of one set of paths, in lists by transition that may be edited."""

    spells: list[Spells]
    events: list[Events]


def _editable_tables(paths: PathSets) -> list[_Tables | None]:
    return [
        None if path_set is None else _Tables(list(path_set.spells), list(path_set.events))
        for path_set in paths
    ]


def _tables_in_use(
    paths: PathSets, tables: list[_Tables | None], k: int
) -> list[tuple[Paths, list[Any]]]:
    """The lists of spells or of events in which transition k has any, each with its paths."""
    in_use: list[tuple[Paths, list[Any]]] = []
    for path_set, of_set in zip(paths, tables, strict=True):
        if path_set is None or of_set is None:
            continue
        if len(of_set.spells[k].row):
            in_use.append((path_set, of_set.spells))
        if len(of_set.events[k].row):
            in_use.append((path_set, of_set.events))
    return in_use


def _with_tables(paths: PathSets, tables: list[_Tables | None]) -> PathSets:
    """The same paths, with these spells and events in place of theirs."""
    sets = []
    for path_set, of_set in zip(paths, tables, strict=True):
        if path_set is not None and of_set is not None:
            path_set = replace(path_set, spells=tuple(of_set.spells), events=tuple(of_set.events))
        sets.append(path_set)
    return PathSets._make(sets)


def _distinct(parts: list[Ints]) -> tuple[Ints | slice, list[Ints]]:
    """The numbers that occur, in order, and the places of each part's among them."""
    first = min(part.min() for part in parts)
    last = max(part.max() for part in parts)
    if first:
        parts = [part - first for part in parts]
    if len(parts[0]) > last - first and isinstance(as_run(parts[0]), slice):
        return slice(first, last + 1), parts
    present = np.zeros(last - first + 1, dtype=bool)
    for part in parts:
        present[part] = True
    used = np.flatnonzero(present)
    place = np.empty(len(present), dtype=int)
    place[used] = np.arange(len(used))
    return as_run(used + first), [place[part] for part in parts]
