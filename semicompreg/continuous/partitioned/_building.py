"""Placing a model on a Dask frame, from a summary of each partition."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together
from semicompreg._util._exceptions import CollectedWarning, DataError, collecting
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Message,
)
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._placement import place_transitions, read_forms, tally
from semicompreg.continuous._structure import Structure
from semicompreg.continuous.partitioned._interfaces import Prepared
from semicompreg.continuous.partitioned._remote import Kept, Remote, draw_pilot
from semicompreg.data.formula._rank import Moments, refuse_dependent
from semicompreg.data.partitions._reading import DaskSource, Reading, announce, learn
from semicompreg.data.partitions._store import Store
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._inputs import Formula
from semicompreg.data.samples._notes import naming_losses
from semicompreg.fitting._specification import Census, Specification
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baseline, Baselines
from semicompreg.likelihood._tally import Tally

M = TypeVar("M", bound=HazardFitter)
#: About so many rows are drawn, and brought to this process. They give the starting values, the
#: tests behind the summary's advice, and the usual values that plots take.
PILOT_ROWS = 60_000


class _PartitionSummary(NamedTuple):
    """What placing the model needs to know of one partition."""

    structure: Structure
    tallies: list[Tally]
    #: The moments of each design, less its special columns.
    moments: list[Moments]
    #: Its subjects, units of the likelihood, and those counted by their frequencies.
    sizes: tuple[int, int, float]
    #: The sum of the units' weights, and of their squares.
    weights: tuple[float, float]
    digest: int
    has_unseen: bool
    varying: list[str]
    notes: list[Message]
    warnings: list[CollectedWarning]


def _summarise(baseline: Baselines, kept: Kept) -> _PartitionSummary:
    sample, structure = kept.sample, kept.structure
    baselines = read_forms(structure, baseline).values()
    tallies = tally(sample, structure, structure.plain_paths(sample))
    brief_tallies = []
    moments: dict[int, Moments] = {}
    for part, form, full_tally in zip(sample.parts, baselines, tallies, strict=True):
        needs_times = bool(part.design.timed) or type(form)._place is not Baseline._place
        brief_tallies.append(full_tally.in_brief(needs_times))
        if id(part) not in moments:
            width = len(part.design.names) - len(part.design.time_columns)
            moments[id(part)] = Moments.of(part.matrix[:, :width], ~lacking(part.matrix))
    weights, counts = sample.unit_weights, sample.unit_counts
    responses = pd.DataFrame({**sample.histories.state(), "weight": sample.total_weights})
    return _PartitionSummary(
        structure=structure,
        tallies=brief_tallies,
        moments=[moments[id(part)] for part in sample.parts],
        sizes=(sample.nobs, len(weights), float(counts.sum())),
        weights=(float(weights.sum()), float(weights**2 @ (1 / counts))),
        digest=int(pd.util.hash_pandas_object(responses, index=False).to_numpy().sum()),
        has_unseen=structure.has_unseen(sample),
        varying=kept.varying,
        notes=sample.notes,
        warnings=kept.warnings,
    )


def _keep(reading: Reading[Prepared], frame: pd.DataFrame) -> Kept | None:
    with collecting() as warnings:
        prepared = reading.read(frame)
    return prepared and Kept(prepared, warnings)


@blockwise()
def place_on_partitions(
    kind: type[M],
    source: DaskSource,
    frames: Store[pd.DataFrame],
    prepare: Callable[[Formula], Prepared],
    engine: str,
    baseline: Baselines,
    notes: Sequence[Message] = (),
) -> tuple[M, Sequence[str]]:
    """The fitter, and the text of the response's arguments. ``prepare`` runs on the workers."""
    with source.naming_columns():
        reading, rows, reading_notes, losses = learn(
            frames, Reading(source.text, source.namespace, engine, prepare)
        )
    kept = frames.then(partial(_keep, reading)).kept()
    summaries = kept.values(partial(_summarise, baseline), "Placing")
    warnings = [warning for summary in summaries for warning in summary.warnings]
    sample_notes = [note for summary in summaries for note in summary.notes]
    notes = announce([*notes, *sample_notes, *reading_notes], warnings, losses)
    pilot = draw_pilot(source, frames, reading, PILOT_ROWS / rows)
    structure = pilot.structure.merged([summary.structure for summary in summaries])
    designs = [part.design for part in pilot.sample.parts]
    nobs, units, counted = np.sum([summary.sizes for summary in summaries], axis=0)
    with naming_losses(notes):
        if pilot.sample.has_groups and units < 2:
            raise DataError("groups has only one group, and their variation needs many.")
        for k, design in enumerate(designs):
            moments = Moments.merged(
                [summary.moments[k] for summary in summaries], len(summaries[0].moments[k].centre)
            )
            refuse_dependent(moments, design.names[: len(moments.centre)], design.smooth_terms)
        by_transition = zip(*(summary.tallies for summary in summaries), strict=True)
        tallies = [Tally.merged(pieces) for pieces in by_transition]
        transitions = place_transitions(structure, FrailtyAction(), baseline, designs, tallies)
        if any(transition.is_accelerated for transition in transitions):
            check_together({Feature.ACCELERATED, Feature.DASK})
    coordinates = FrailtyAction().coordinates(transitions, make_frailty(structure.frailty))
    weights, squares = np.array([summary.weights for summary in summaries]).T
    spec = replace(
        Specification.of(transitions, coordinates, pilot.sample, pilot.source),
        sample=None,
        pilot=pilot.sample,
        nobs=int(nobs),
        notes=notes,
        whole=Census(counted, weights.sum() / squares.sum(), int(nobs)),
    )
    if spec.n_coefficients:
        varying = list(dict.fromkeys(name for summary in summaries for name in summary.varying))
        roles = structure.roles(pilot.sample, pilot.arguments)._replace(varying=varying)
        spec = replace(spec, roles=roles)
    fitter = kind(spec, structure, FrailtyAction())
    has_unseen = any(summary.has_unseen for summary in summaries)
    fitter.remote = Remote(source, reading, kept, weights, int(units), has_unseen, pilot)
    fitter.fingerprint = str(sum(summary.digest for summary in summaries) % 2**64)
    shares = pilot.sample.groups is not None and (pilot.sample.has_groups or spec.distribution)
    fitter.grouping = (int(units), str(source.together)) if shares else None
    fitter.read_what_is_saved()
    return fitter, pilot.arguments
