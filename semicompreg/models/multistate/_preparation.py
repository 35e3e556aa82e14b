"""From the inputs of a multi-state model to its fitter."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import Pair, StateGraph
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, FrailtyAt, FrailtyName, Frame, Ints, Saved
from semicompreg.continuous.partitioned._building import place_on_partitions
from semicompreg.continuous.partitioned._interfaces import Prepared
from semicompreg.data.formula._parsing import evaluate_response, split_formula
from semicompreg.data.frames._table import Table
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.partitions._reading import DaskSource
from semicompreg.data.partitions._states import PartitionLabels, WholeGraph
from semicompreg.data.responses._panel import Panel
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.samples._inputs import Formula, Partitioned, read_inputs
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._population import with_life_table
from semicompreg.data.samples._sequence import Transitions, read_graph
from semicompreg.data.samples._spell_sample import prepare_spells
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.hazards._base import Baselines
from semicompreg.hazards._cox import asks_for_cox
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate._structure import (
    SpellStructure,
    name_of,
    name_routes,
    read_resets,
)
from semicompreg.models.multistate.visits._fitter import VisitFitter
from semicompreg.models.multistate.visits._preparation import prepare_panel


class MultiStateOptions(NamedTuple):
    """The model's options."""

    transitions: Transitions | None
    censored: object
    exact: object
    frailty: FrailtyName | None
    frailty_at: FrailtyAt
    clock: Clock | Mapping[Any, Clock]
    engine: str
    #: Those that choose, join and weight the rows.
    rows: Saved
    expected: LifeTable | None = None


def prepare_fitter(
    endog: Spell | Panel | Formula | Partitioned,
    exog: Frame,
    options: MultiStateOptions,
    baseline: Baselines,
) -> MultiStateFitter:
    features = {
        Feature.EXCESS_HAZARD: options.expected is not None,
        Feature.COX: asks_for_cox(baseline),
        Feature.DASK: isinstance(endog, Partitioned),
    }
    check_together(in_use(features))
    if isinstance(endog, Partitioned):
        return _on_partitions(endog, options, baseline)
    sample, structure, source, arguments = _prepare_rows(options, None, endog, exog)
    kind = MultiStateFitter if structure.has_paths else VisitFitter
    baseline = _by_name(baseline, structure.transitions)
    assert isinstance(structure, SpellStructure)
    baseline = structure.with_defaults(sample, baseline)
    fitter = kind.place(sample, source, structure, kind.action_type(), baseline)
    fitter.note_roles(arguments)
    return fitter


def _by_name(baseline: Baselines, routes: Mapping[str, str]) -> Baselines:
    """The baselines, with each pair of states replaced by its transition's name."""
    if not isinstance(baseline, Mapping):
        return baseline
    return {
        name_of(key, routes): name_of(value, routes) if isinstance(value, tuple) else value
        for key, value in baseline.items()
    }


def _on_partitions(
    given: Partitioned, options: MultiStateOptions, baseline: Baselines
) -> MultiStateFitter:
    columns = {name: options.rows[name] for name in ("id", "entered", "weights", "freq_weights")}
    source = DaskSource(given, columns, options.rows["id"])
    frames = source.frames()
    with source.naming_columns():
        labels = frames.values(partial(_labels, given.text, source.namespace), "Finding the states")
    graph = WholeGraph.of(labels, options.transitions, options.censored)
    baseline = _by_name(baseline, name_routes(graph.states, graph.pairs))
    prepare = partial(_prepare_rows, options, graph)
    fitter, arguments = place_on_partitions(
        MultiStateFitter,
        source,
        frames,
        prepare=prepare,
        engine=options.engine,
        baseline=baseline,
        notes=graph.notes,
    )
    fitter.note_roles(arguments)
    return fitter


def _labels(text: str, namespace: Saved, frame: pd.DataFrame) -> PartitionLabels:
    """The labels of the states in one partition."""
    left = split_formula(text, Spell)[0]
    table = Table(frame, partial=True)
    response = evaluate_response(left, (Spell, Surv, Panel), table, namespace)
    check_together(in_use({Feature.DASK: True, Feature.PANEL: isinstance(response, Panel)}))
    assert isinstance(response, Spell)
    return PartitionLabels.of(response)


@blockwise()
def _prepare_rows(
    options: MultiStateOptions,
    whole: WholeGraph | None,
    endog: Spell | Panel | Formula,
    exog: Frame = None,
) -> Prepared:
    graphs: list[tuple[Spell, list[Hashable], list[Pair]]] = []
    panels: list[tuple[VisitGraph, Ints]] = []
    routes: dict[str, str] = {}

    def names(response: Spell | Panel) -> list[str]:
        """The transitions' names, which the covariates need. What was read for them is kept."""
        if isinstance(response, Panel):
            check_together(in_use({Feature.PANEL: True, Feature.EXCESS_HAZARD: options.expected}))
            graph, codes = VisitGraph.read(
                response, options.transitions, options.exact, options.censored
            )
            panels.append((graph, codes))
            routes.update(name_routes(graph.states, graph.pairs))
            return list(routes)
        if options.exact is not None or isinstance(options.censored, Mapping):
            raise ValueError(
                "exact=, and a dict in censored=, go with Panel(time, state). In a spell every "
                "state and every time is known."
            )
        if whole:
            spells, states, pairs = whole.read(response)
        else:
            spells, states, pairs = read_graph(response, options.transitions, options.censored)
        graphs.append((spells, states, pairs))
        routes.update(name_routes(states, pairs))
        return list(routes)

    inputs = read_inputs(endog, exog, (Spell, Surv, Panel), names, options.engine)
    _, covariates, table, _, source = inputs
    several = len({side._right for side in covariates}) > 1
    if several and options.transitions is None and not isinstance(exog, Mapping):
        raise ValueError(
            "A right-hand side for each transition needs transitions=, to fix their order."
        )
    resets = read_resets(options.clock, routes)
    frail = bool(options.frailty)
    if panels:
        graph, codes = panels[0]
        visits, of_visits = prepare_panel(
            inputs,
            graph,
            codes,
            frailty=options.frailty,
            frailty_at=options.frailty_at,
            resets=resets,
            rows=options.rows,
        )
        visits = replace(visits, time_unit=inputs.response._time_unit)
        return Prepared(visits, of_visits, source, inputs.response._names)
    spells, states, pairs = graphs[0]
    if frail and options.rows["id"] is None:
        _refuse_frailty_of_rows(states, pairs)
    response = spells._relabelled(table.index)
    sample = prepare_spells(
        response, covariates, table, states, pairs, resets=resets, has_frailty=frail, **options.rows
    ).for_likelihood(frail)
    sample = with_life_table(sample, options.expected, StateGraph.of(states, pairs))
    structure = SpellStructure(
        frailty=options.frailty,
        frailty_at=options.frailty_at,
        late_entries=int(sample.counts @ sample.enters_late),
        last_time=float(sample.histories.exit.max()),
        rounded=table.rounded,
        states=states,
        pairs=pairs,
        routes=routes,
        resets=resets,
        size=len(sample.rows),
    )
    with naming_losses(sample.notes):
        needs_onset = [resets[k] or "onset" in side.specials for k, side in enumerate(covariates)]
        sample.check_entry(pairs, needs_onset, structure.from_origin)
    return Prepared(sample, structure, source, response._names)


def _refuse_frailty_of_rows(states: list[Hashable], pairs: list[Pair]) -> None:
    """Without ``id=`` each row is a subject, which is unlikely if a state is entered and left."""
    passed = sorted({source for source, _ in pairs} & {target for _, target in pairs})
    if passed:
        raise ValueError(
            f"frailty= needs id=, since a subject who passes through {states[passed[0]]!r} has "
            "several rows, which share one frailty. If each row really is another subject, give "
            "id= a column that numbers the rows."
        )
