"""Placing a model on a Dask frame, from what each partition tells of itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, Said, collecting
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Message,
)
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._placement import place_transitions, read_forms, tally
from semicompreg.continuous._scale import Scale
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
from semicompreg.hazards._cox import Cox
from semicompreg.likelihood._tally import Tally

M = TypeVar("M", bound=HazardFitter)
#: About so many rows are drawn, and brought to this process. They give the starting values, the
#: tests behind the summary's advice, and the usual values that plots take.
PILOT_ROWS = 60_000


class _Told(NamedTuple):
    """What one partition tells of itself."""

    structure: Structure
    tallies: list[Tally]
    #: Of each design, less its special columns.
    moments: list[Moments]
    #: Its subjects, units of the likelihood, and those counted by their frequencies.
    sizes: tuple[int, int, float]
    #: The sum of the units' weights, and of their squares.
    weights: tuple[float, float]
    digest: int
    has_unseen: bool
    varying: list[str]
    notes: list[Message]
    warnings: list[Said]


def _tell(baseline: Baselines, kept: Kept) -> _Told:
    sample, structure = kept.sample, kept.structure
    forms = read_forms(structure, baseline).values()
    designs = [part.design for part in sample.parts]
    tallies = tally(sample, structure, structure.plain_paths(sample))
    timed = [
        own.timed or type(form)._place is not Baseline._place
        for own, form in zip(designs, forms, strict=True)
    ]
    widths = [len(own.names) - len(own.time_columns) for own in designs]
    parts = {id(p): (p.matrix, width) for p, width in zip(sample.parts, widths, strict=True)}
    moments = {key: Moments.of(m[:, :width], ~lacking(m)) for key, (m, width) in parts.items()}
    weights, counts, seen = sample.unit_weights, sample.unit_counts, sample.histories
    responses = pd.DataFrame({**seen.state(), "weight": sample.total_weights})
    return _Told(
        structure,
        [own.in_brief(bool(with_times)) for own, with_times in zip(tallies, timed, strict=True)],
        [moments[id(part)] for part in sample.parts],
        (sample.nobs, len(weights), float(counts.sum())),
        (float(weights.sum()), float(weights**2 @ (1 / counts))),
        int(pd.util.hash_pandas_object(responses, index=False).to_numpy().sum()),
        structure.has_unseen(sample),
        kept.varying,
        sample.notes,
        kept.warnings,
    )


def _keep(reading: Reading[Prepared], frame: pd.DataFrame) -> Kept | None:
    with collecting() as said:
        prepared = reading.read(frame)
    return prepared and Kept(prepared, said)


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
    """The method, and the text of the response's arguments. ``prepare`` runs on the workers."""
    with source.naming_columns():
        reading, rows, lost, losses = learn(
            frames, Reading(source.text, source.namespace, engine, prepare)
        )
    kept = frames.then(partial(_keep, reading)).kept()
    told = kept.values(partial(_tell, baseline), "Placing")
    said = [warning for own in told for warning in own.warnings]
    notes = announce([*notes, *(note for own in told for note in own.notes), *lost], said, losses)
    pilot = draw_pilot(source, frames, reading, PILOT_ROWS / rows)
    structure = pilot.structure.merged([own.structure for own in told])
    designs = [p.design for p in pilot.sample.parts]
    nobs, units, counted = np.sum([own.sizes for own in told], axis=0)
    with naming_losses(notes):
        if pilot.sample.has_groups and units < 2:
            raise DataError("groups has only one group, and their variation needs many.")
        for k, design in enumerate(designs):
            moments = Moments.merged(
                [own.moments[k] for own in told], len(told[0].moments[k].centre)
            )
            refuse_dependent(moments, design.names[: len(moments.centre)], design.smooth_terms)
        tallies = [Tally.merged(own) for own in zip(*(own.tallies for own in told), strict=True)]
        transitions = place_transitions(structure, Scale(), baseline, designs, tallies)
    coordinates = Scale().coordinates(transitions, make_frailty(structure.frailty))
    weights, squares = np.array([own.weights for own in told]).T
    spec = replace(
        Specification.of(transitions, coordinates, pilot.sample, pilot.source),
        sample=None,
        pilot=pilot.sample,
        nobs=int(nobs),
        notes=notes,
        whole=Census(counted, weights.sum() / squares.sum(), int(nobs)),
    )
    if spec.n_coefficients:
        varying = list(dict.fromkeys(name for own in told for name in own.varying))
        roles = structure.roles(pilot.sample, pilot.arguments)._replace(varying=varying)
        spec = replace(spec, roles=roles)
    fitter = kind(spec, structure, Scale())
    fitter.remote = Remote(
        source, reading, kept, weights, int(units), any(own.has_unseen for own in told), pilot
    )
    fitter.fingerprint = str(sum(own.digest for own in told) % 2**64)
    shares = pilot.sample.groups is not None and (pilot.sample.has_groups or spec.distribution)
    fitter.grouping = (int(units), str(source.together)) if shares else None
    fitter.read_what_is_saved()
    return fitter, pilot.arguments


def refuse_cox(baseline: Baselines) -> None:
    given = baseline.values() if isinstance(baseline, Mapping) else [baseline]
    if any(own == "cox" or isinstance(own, Cox) for own in given):
        raise ValueError(
            "baseline='cox' does not go with a Dask frame, since its risk sets span the "
            "partitions. Use baseline='smooth', which also has no shape to guess."
        )
