"""From a response and its rows to a sample, and to the stays in it."""

import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._types import Saved
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.rounding._allowance import Rounder
from semicompreg.data.samples._followed_counts import prepare_counts
from semicompreg.data.samples._inputs import Inputs
from semicompreg.data.samples._rounded_histories import unround_histories
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._selection import TOLERATED
from semicompreg.data.samples._sequence import read_graph
from semicompreg.data.samples._spell_sample import SpellSample, prepare_spells
from semicompreg.data.samples._subject_sample import prepare_sample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Observed
from semicompreg.nonparametric.recurrent._observed import RECURRING, ObservedRecurrences


def row_options(options: Saved) -> Saved:
    """Those of a call's keywords that choose and weight its rows."""
    chosen = {name: options.get(name) for name in ("weights", "freq_weights", "tie_shift")}
    defaults = {"missing": "drop", "tolerated": TOLERATED}
    return chosen | {name: options.get(name, default) for name, default in defaults.items()}


def sample_of(inputs: Inputs, options: Saved) -> tuple[Sample, StateGraph]:
    """The rows that have the one right-hand side, and their states."""
    if isinstance(inputs.response, Recurrent):
        return _sample_of_recurrences(inputs, options), RECURRING
    if options.get("gaps") is not None:
        raise TypeError("gaps= goes only with Recurrent.")
    if isinstance(inputs.response, Spell):
        return _sample_of_spells(inputs, options)
    for name in ("id", "censored", "transitions", "entered"):
        if options.get(name) is not None:
            hint = " For subjects who are not independent, give cluster=." if name == "id" else ""
            raise TypeError(f"{name}= goes with Spell and Surv, and not with Surv3.{hint}")
    rounder = Rounder(options.get("rounding", "exact"), row_options(options))
    response = unround_histories(rounder, inputs.response, inputs.table).response
    graph = StateGraph.of_illness_and_death()
    sides = inputs.covariates * len(graph.pairs)
    return prepare_sample(response, sides, inputs.table, **row_options(options)), graph


def _sample_of_recurrences(inputs: Inputs, options: Saved) -> Sample:
    for name in ("censored", "transitions", "entered"):
        if options.get(name) is not None:
            raise TypeError(f"{name}= goes with Spell and Surv, and not with Recurrent.")
    if options.get("rounding", "exact") != "exact":
        raise TypeError("rounding= does not go with a count of events, which takes ties as given.")
    gaps = options.get("gaps") or options.get("usual_gaps")
    return prepare_counts(inputs, id=options.get("id"), gaps=gaps, **row_options(options))


def _sample_of_spells(inputs: Inputs, options: Saved) -> tuple[Sample, StateGraph]:
    spells, states, pairs = read_graph(
        inputs.response, options.get("transitions"), options.get("censored")
    )
    rounding = options.get("rounding", "exact")
    # Where times may be rounded, an exit at 0 must stay there, to show the unit and the direction.
    is_as_recorded = rounding == "exact" and options.get("tie_shift") is None
    if isinstance(spells, Surv) and options.get("id") is None and is_as_recorded:
        spells = spells._just_after_0()
    sample = prepare_spells(
        spells._relabelled(inputs.table.index),
        inputs.covariates * len(pairs),
        inputs.table,
        states,
        pairs,
        id=options.get("id"),
        entered=options.get("entered"),
        resets=[False] * len(pairs),
        has_frailty=False,
        rounding=rounding,
        **row_options(options),
    )
    return sample, StateGraph.of(states, pairs)


def observed_in(sample: Sample, graph: StateGraph, units: Units, by: pd.DataFrame) -> Observed:
    if isinstance(sample, SpellSample) and graph is RECURRING:
        return ObservedRecurrences.of_rows(sample, units, by)
    if isinstance(sample, SpellSample):
        return Observed.of_spells(sample, units, by, graph.states, graph.pairs)
    return Observed.of_histories(sample, units, by)
