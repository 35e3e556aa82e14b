"""Descriptions of the data that need no model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TypedDict, Unpack, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import Default, suggest
from semicompreg._util._types import (
    Clock,
    Column,
    EngineName,
    Frame,
    Missing,
    Rounding,
    Saved,
    Subset,
    Times,
)
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.formula._covariates import Grouping
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._status import read_events
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.rounding._allowance import Rounder
from semicompreg.data.samples._inputs import Formula, Inputs, read_inputs
from semicompreg.data.samples._rounded_histories import unround_histories
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._sequence import Transitions, read_graph
from semicompreg.data.samples._spell_sample import prepare_spells
from semicompreg.data.samples._subject_sample import prepare_sample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._by_group import Occupied, States, hazards_of
from semicompreg.nonparametric._observed import Observed, StartingState
from semicompreg.nonparametric._outcomes import outcome_table_of
from semicompreg.nonparametric._rank_tests import gray, logrank
from semicompreg.prediction._prediction import Prediction

AnyResponse = Surv3 | Surv3Interval | Spell
_HEALTHY = Default("healthy")
_RESETS = cast(Clock, Default("semi-markov"))


class SpellOptions(TypedDict, total=False):
    """For ``Spell`` and ``Surv``, as in the multi-state model."""

    id: Column | None
    censored: Hashable | Sequence[Hashable]
    transitions: Transitions | None
    entered: Column | None


class RowOptions(SpellOptions, total=False):
    subset: Subset | None
    weights: Column | None
    freq_weights: Column | None
    cluster: Column | None
    missing: Missing
    rounding: Rounding
    tie_shift: float | None
    engine: EngineName


def _read(
    formula: str | AnyResponse, data: Frame, options: Saved, kinds: tuple[type[Response], ...]
) -> tuple[Inputs, Saved]:
    """The inputs, and the options that choose and weight their rows."""
    subset = options.get("subset")
    endog = cast(Formula | Response, formula)
    if isinstance(formula, str):
        text = formula if "~" in formula else f"{formula} ~ 1"
        endog = Formula(text, Table(data, subset), caller_namespace(None))
    elif subset is not None:
        raise TypeError("subset= needs a formula.")
    engine = options.get("engine", "formulaic")
    row_options = {name: options.get(name) for name in ("weights", "freq_weights", "tie_shift")}
    # There is no summary to count the losses in, so any loss warns.
    row_options |= {"missing": options.get("missing", "drop"), "tolerated": 0.0}
    return read_inputs(endog, data, kinds, ["all"], engine, reader=Grouping), row_options


def _observe(arguments: Saved) -> Observed:
    return observe_sample(arguments)[1]


def observe_sample(arguments: Saved) -> tuple[Sample, Observed]:
    """The sample and its stays, from the ``locals()`` of a public function.

    Among those arguments, ``options`` holds any further keywords.
    """
    known = list(RowOptions.__annotations__)
    for name in arguments["options"]:
        if name not in known:
            raise TypeError(f"There is no argument {name!r}.{suggest(name, known)}")
    options = arguments | arguments["options"]
    kinds = Surv3, Surv3Interval, Spell, Surv
    inputs, row_options = _read(options["formula"], options["data"], options, kinds)
    if isinstance(inputs.response, Spell):
        return _observe_spells(inputs, options, row_options)
    return _observe_histories(inputs, options, row_options)


def _observe_spells(inputs: Inputs, options: Saved, row_options: Saved) -> tuple[Sample, Observed]:
    spells, states, pairs = read_graph(
        inputs.response, options.get("transitions"), options.get("censored")
    )
    if isinstance(spells, Surv) and options.get("id") is None and row_options["tie_shift"] is None:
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
        rounding=options.get("rounding", "exact"),
        **row_options,
    )
    clusters = None
    if options.get("cluster") is not None:
        clusters = sample.per_subject(sample.group_codes(options["cluster"], "cluster"), "cluster")
    units = Units.of_rows(sample, clusters).corrected_if_few()
    return sample, Observed.of_spells(sample, units, sample.parts[0].frame, states, pairs)


def _observe_histories(
    inputs: Inputs, options: Saved, row_options: Saved
) -> tuple[Sample, Observed]:
    for name in SpellOptions.__annotations__:
        if options.get(name) is not None:
            hint = " For subjects who are not independent, give cluster=." if name == "id" else ""
            raise TypeError(f"{name}= goes with Spell and Surv, and not with Surv3.{hint}")
    rounder = Rounder(options.get("rounding", "exact"), row_options)
    response = unround_histories(rounder, inputs.response, inputs.table).response
    sample = prepare_sample(
        response, inputs.covariates, inputs.table, inputs.additive, **row_options
    )
    clusters = None
    if options.get("cluster") is not None:
        clusters = sample.group_codes(options["cluster"], "cluster")
    units = Units.of_rows(sample, clusters).corrected_if_few()
    return sample, Observed.of_histories(sample, units, sample.parts[0].frame)


def aalen_johansen(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    times: Times | None = None,
    start: float = 0,
    state: StartingState = _HEALTHY,
    which: Occupied = "state_probabilities",
    landmark: bool = False,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
    **options: Unpack[SpellOptions],
) -> Prediction:
    """The Aalen-Johansen estimate of the probability of each state, allowing for late entry.

    Parameters
    ----------
    formula : str, Surv3, Surv or Spell
        Such as ``"Surv(time, event) ~ 1"``, or with variables on the right for an estimate in each
        of their combinations.
    data : data frame
        With a response in place of a formula, the optional grouping columns.
    times : array_like, optional
        By default the event times, thinned to at most 500, and the ends of follow-up. Past the
        end of follow-up, or that of the healthy, the estimate is NaN.
    start : float
        Estimate for someone in `state` at this time.
    state : label, optional
        "mix" starts from each state in the share that is observed at `start`. That is the default,
        but for ``Surv3``, whose default is "healthy". The errors allow for that mix being an
        estimate. A dict gives each state's probability, which is then taken as known.
    which : {"state_probabilities", "time_in_state"}
        The second is the restricted mean time in each state, from `start` to each time.
    landmark : bool
        Use only those who are seen in `state` at `start`.
    subset, weights, freq_weights, missing, tie_shift, engine
        As for a model's ``from_formula``.
    cluster : str or array_like, optional
        The labels of subjects who are not independent.
    id, censored, transitions, entered
        For ``Spell`` and ``Surv``, as in the multi-state model. `weights` may change along a
        subject's rows.

    Notes
    -----
    Standard errors are by the infinitesimal jackknife. The estimate is valid for any process from
    the mix at time 0 without late entry, and in the `landmark` form. Otherwise it assumes a Markov
    process.

    Someone whose follow-up for the illness ends before their exit is censored then, even if they
    are known to have died later. The ill are then weighted for that censoring, and the errors take
    the weights as known. An illness that is seen only at visits is refused.
    """
    seen = _observe(locals())
    return States(
        seen, times, start, initial=seen.initial(state), which=which, landmark=landmark
    ).estimates()


def compare_groups(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    times: Times,
    which: Occupied = "state_probabilities",
    reference: Hashable = None,
    start: float = 0,
    state: StartingState = _HEALTHY,
    landmark: bool = False,
    alpha: float = 0.05,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """Differences and ratios between groups, of Aalen-Johansen risks or of restricted mean times.

    Each group on the right of the formula is compared with `reference`, by default the first. The
    other arguments are those of ``aalen_johansen``.

    Returns
    -------
    DataFrame
        Indexed by (group, time, quantity), with ``estimate``, ``reference``, and the columns for
        the difference and the ratio that ``compare_scenarios`` has.
    """
    seen = _observe(locals())
    states = States(seen, times, start, initial=seen.initial(state), which=which, landmark=landmark)
    return states.contrasts(reference, alpha)


def logrank_test(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    clock: Clock = _RESETS,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """For each transition, the log-rank test that the groups on the right have equal hazards.

    With `weights`, `cluster` or moves that can recur, it is the robust score test. A subject's
    group may change from one of their spells to the next (Mantel and Byar's test). The arguments
    are those of ``nelson_aalen``, and the columns are ``statistic``, ``df`` and ``pvalue``.
    """
    seen = _observe(locals())
    return logrank(seen, seen.resetting(clock))


def gray_test(
    formula: str | AnyResponse, data: Frame = None, **options: Unpack[RowOptions]
) -> pd.DataFrame:
    """For each first event, Gray's test that the groups have equal cumulative incidences.

    Everyone must be followed from time 0 in one state, without `weights` or `cluster`. The
    arguments are those of ``aalen_johansen``, and the columns are those of ``logrank_test``.
    """
    return gray(_observe(locals()))


def nelson_aalen(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    times: Times | None = None,
    start: float = 0,
    clock: Clock = _RESETS,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
    **options: Unpack[SpellOptions],
) -> Prediction:
    """The Nelson-Aalen estimate of each transition's cumulative hazard, allowing for late entry.

    With the semi-Markov `clock`, the ways out of a state that people enter are at `times` since
    entering it, and `start` does not apply to them. That is the default for ``Surv3`` alone. The
    other arguments are those of ``aalen_johansen``.

    The errors are Aalen's, or the infinitesimal jackknife's with `weights`, `cluster` or moves that
    can recur.
    """
    seen = _observe(locals())
    return hazards_of(seen, times, seen.resetting(clock), start=start)


def smoothed_hazards(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    times: Times | None = None,
    bandwidth: float | None = None,
    clock: Clock = _RESETS,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
    **options: Unpack[SpellOptions],
) -> Prediction:
    """Each transition's hazard, by smoothing the Nelson-Aalen jumps with Epanechnikov's kernel.

    `bandwidth` is the kernel's half-width. By default it is 2.34 s D^(-1/5) for a transition with
    D events whose times have standard deviation s. The standard errors ignore the bias of
    smoothing. The other arguments are those of ``nelson_aalen``.
    """
    seen = _observe(locals())
    return hazards_of(seen, times, seen.resetting(clock), smooth=True, bandwidth=bandwidth)


def outcome_table(
    formula: str | Surv3 | Surv3Interval,
    data: Frame = None,
    *,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
    lost: Column | None = None,
    ages: bool = False,
) -> pd.DataFrame:
    """The four outcomes by each variable on the right of the formula, as in Lee et al.'s Table 2.

    The outcomes' percentages are of their row, and the total's are of all subjects. Sampling
    weights enter the percentages only. Those never seen ill whose follow-up for the illness ended
    before their exit are counted apart, as ``alive_illness_unknown`` or ``dead_illness_unknown``.

    `lost` says who was lost to follow-up while healthy, and they are then counted apart. `ages`
    adds the mean time and its standard deviation, as in Kim et al.'s Table 5: at entry for the
    total, at diagnosis for the illness, and at the end of follow-up for each outcome. The other
    arguments are those of ``aalen_johansen``.
    """
    inputs, row_options = _read(formula, data, locals(), (Surv3, Surv3Interval))
    sample = prepare_sample(
        inputs.response, inputs.covariates, inputs.table, inputs.additive, **row_options
    )
    if cluster is not None:  # it changes no count, but a wrong name is an error
        sample.group_codes(cluster, "cluster")
    seen = sample.histories
    if lost is not None:
        gone = read_events(sample.column(lost, "lost"), "lost")
        refuse_rows(np.isnan(gone), sample.index, "lost is missing", "Fill it in.")
        seen = replace(seen, lost=gone == 1)
    return outcome_table_of(sample, seen, sample.parts[0].frame, ages)
