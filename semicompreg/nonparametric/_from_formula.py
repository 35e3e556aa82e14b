"""Descriptions of the data that need no model."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TypedDict, Unpack, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import Default, suggest
from semicompreg._util._types import (
    ArrayLike,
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
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.samples._followed_counts import GapMeaning
from semicompreg.data.samples._inputs import Formula, Inputs, read_inputs
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._sequence import Transitions
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._subject_sample import prepare_sample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._by_group import States, hazards_of
from semicompreg.nonparametric._follow_up import follow_up_quantiles
from semicompreg.nonparametric._gray import gray
from semicompreg.nonparametric._logrank import logrank
from semicompreg.nonparametric._observed import Observed, StartingState
from semicompreg.nonparametric._observed_curves import ObservedCurves
from semicompreg.nonparametric._outcomes import outcome_table_of
from semicompreg.nonparametric._quantities import Occupied
from semicompreg.nonparametric._rank_tests import ComparedGroups, RankTest, Trend
from semicompreg.nonparametric._rates import Standard, rate_table
from semicompreg.nonparametric._reading import observed_in, row_options, sample_of
from semicompreg.nonparametric.recurrent._mean_events import Counts
from semicompreg.nonparametric.recurrent._observed import ObservedRecurrences
from semicompreg.prediction._prediction import Prediction

AnyResponse = Surv3 | Surv3Interval | Spell
#: There is no summary to count the losses in.
_ANY_LOSS_WARNS = {"tolerated": 0.0}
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


def read_formula(
    formula: str | Response, data: Frame, options: Saved, kinds: tuple[type[Response], ...]
) -> Inputs:
    subset = options.get("subset")
    endog = cast(Formula | Response, formula)
    if isinstance(formula, str):
        text = formula if "~" in formula else f"{formula} ~ 1"
        endog = Formula(text, Table(data, subset), caller_namespace(None))
    elif subset is not None:
        raise TypeError("subset= needs a formula.")
    engine = options.get("engine", "formulaic")
    return read_inputs(endog, data, kinds, ["all"], engine, reader=Grouping)


def _observe(arguments: Saved, also: tuple[type[Response], ...] = ()) -> Observed:
    return observe_sample(arguments, also)[1]


def observe_sample(
    arguments: Saved, also: tuple[type[Response], ...] = ()
) -> tuple[Sample, Observed]:
    """The sample and its stays, from the ``locals()`` of a public function.

    Among those arguments, ``options`` holds any further keywords. ``also`` has any kinds of
    response that it takes beside the usual ones.
    """
    known = list(RowOptions.__annotations__)
    for name in arguments["options"]:
        if name not in known:
            raise TypeError(f"There is no argument {name!r}.{suggest(name, known)}")
    options = arguments | arguments["options"]
    kinds: tuple[type[Response], ...] = Surv3, Surv3Interval, Spell, Surv, *also
    inputs = read_formula(options["formula"], options["data"], options, kinds)
    return observe_inputs(inputs, options)


def observe_inputs(inputs: Inputs, options: Saved) -> tuple[Sample, Observed]:
    sample, graph = sample_of(inputs, options | _ANY_LOSS_WARNS)
    clusters = None
    if options.get("cluster") is not None:
        clusters = sample.group_codes(options["cluster"], "cluster")
        if isinstance(sample, SpellSample):
            clusters = sample.per_subject(clusters, "cluster")
    units = Units.of_rows(sample, clusters).corrected_if_few()
    return sample, observed_in(sample, graph, units, sample.parts[0].frame)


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
) -> ObservedCurves:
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
    which : str
        "state_probabilities"; "time_in_state", the restricted mean time in each from `start`;
        "survival"; "event_free_survival", the chance of not yet having left `state`; or
        "cumulative_incidence", that of each event or of having reached each state.
    landmark : bool
        Use only those who are seen in `state` at `start`.
    subset, weights, freq_weights, missing, tie_shift, engine
        As for a model's ``from_formula``.
    cluster : str or array_like, optional
        The labels of subjects who are not independent.
    id, censored, transitions, entered
        For ``Spell`` and ``Surv``, as in the multi-state model. `weights` may change along a
        subject's rows.

    Returns
    -------
    ObservedCurves
        It also gives quantiles, simultaneous bands, the numbers at risk and a plot.

    Notes
    -----
    Where everyone at risk is followed from `start` in `state`, "survival" is the Kaplan-Meier
    estimate for death. Otherwise it is the sum of the living states' probabilities.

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
    ).compared_estimates()


def compare_groups(
    formula: str | AnyResponse | Recurrent,
    data: Frame = None,
    *,
    times: Times,
    which: Occupied = "state_probabilities",
    reference: Hashable = None,
    start: float = 0,
    state: StartingState = _HEALTHY,
    landmark: bool = False,
    alpha: float = 0.05,
    gaps: GapMeaning = None,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """Differences and ratios between groups, of Aalen-Johansen risks or of restricted mean times.

    Each group on the right of the formula is compared with `reference`, by default the first. The
    other arguments are those of ``aalen_johansen``. For ``Recurrent`` they are those of
    ``mean_events``, and all four of its quantities are compared.

    Returns
    -------
    DataFrame
        Indexed by (group, time, quantity), with ``estimate``, ``reference``, and the columns for
        the difference and the ratio that ``compare_scenarios`` has.
    """
    seen = _observe(locals(), also=(Recurrent,))
    if any(name.startswith("strata(") for name in map(str, seen.by)):
        raise ValueError(
            "strata() does not go with compare_groups, which would compare across the strata. "
            "Compare within each with subset=, or adjust by regression on pseudo-values."
        )
    if isinstance(seen, ObservedRecurrences):
        if which != "state_probabilities" or state is not _HEALTHY or landmark:
            raise TypeError(
                "which=, state= and landmark= do not go with Recurrent. Leave them out, and the "
                "table has the mean number of events, survival, the time alive and the rate."
            )
        return Counts(seen, times, start).contrasts(reference, alpha)
    states = States(seen, times, start, initial=seen.initial(state), which=which, landmark=landmark)
    return states.contrasts(reference, alpha)


def median_follow_up(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    q: ArrayLike = 0.5,
    alpha: float = 0.05,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """How long the subjects would have been followed from their entry, had they lived.

    It is the Kaplan-Meier estimate with censoring as the event. ``q=[0.25, 0.5, 0.75]`` gives the
    quartiles. The other arguments are those of ``aalen_johansen``.

    Returns
    -------
    DataFrame
        By any groups and q, with ``estimate``, ``ci_lower`` and ``ci_upper``.
    """
    return follow_up_quantiles(_observe(locals()), q, alpha)


def rates(
    formula: str | AnyResponse | Recurrent,
    data: Frame = None,
    *,
    cuts: ArrayLike | None = None,
    per: float = 1,
    standard: Standard = None,
    clock: Clock = "markov",
    alpha: float = 0.05,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """Each transition's events, time at risk and rate, by the groups on the right and by time.

    Parameters
    ----------
    formula, data, **options
        As in ``aalen_johansen``. A subject's group may change from one spell to the next.
        ``Recurrent`` gives the rates of ``event`` and of ``death``, with errors by subject.
    cuts : list of float, optional
        The times that divide the bands, such as ages. A band includes its end.
    per : float
        The time at risk that a rate is given for, such as 1000.
    standard : list, dict or Series, optional
        A population to standardise to. A list has its size in each band. A dict or a Series has
        that at each level of a variable in the formula, or of several that its index names.
    clock : {"markov", "semi-markov"}
        With the second, the bands of a state that people enter are of the time since then.
    alpha : float
        One minus the intervals' coverage.

    Returns
    -------
    DataFrame
        By any several transitions, groups and bands, with ``events``, ``exposure``, ``rate``,
        ``ci_lower`` and ``ci_upper``. Crude rates have no row where no one was at risk.

    Notes
    -----
    Intervals are exact for a Poisson count, and Fay and Feuer's for a standardised rate. With
    `weights`, `cluster` or moves that can recur, they are robust ones on the log scale. Sampling
    weights add ``weighted_events`` and ``weighted_exposure``, from which the rates then come.
    """
    # A rate is of the time at risk, whatever the gaps are.
    seen = _observe(locals() | {"usual_gaps": "unobserved"}, also=(Recurrent,))
    return rate_table(
        seen, seen.resetting(clock), cuts=cuts, per=per, standard=standard, alpha=alpha
    )


def logrank_test(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    clock: Clock = _RESETS,
    rho: float = 0,
    gamma: float = 0,
    trend: Trend = False,
    **options: Unpack[RowOptions],
) -> RankTest:
    """For each transition, the log-rank test that the groups on the right have equal hazards.

    With ``strata(a, b)`` in the formula, groups are compared within strata. With `weights`,
    `cluster` or moves that can recur, it is the robust score test, with a variance that allows for
    small strata. A subject's group may change from one of their spells to the next (Mantel and
    Byar's test). The other arguments are those of ``nelson_aalen``.

    Parameters
    ----------
    rho, gamma : float
        Fleming and Harrington's weights, S^rho (1 - S)^gamma, where S is the stratum's
        Kaplan-Meier curve just before each time. `rho` stresses early events, and `gamma` late.
    trend : bool, list or dict
        Test for a trend along groups that are numbers, or along these scores of the groups.

    Returns
    -------
    RankTest
        A frame with ``statistic``, ``df`` and ``pvalue``. Its ``counts`` has the events that were
        observed and expected in each group.
    """
    seen = _observe(locals())
    return logrank(ComparedGroups.of(seen, rho, gamma, trend), seen.resetting(clock))


def gray_test(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    rho: float = 0,
    gamma: float = 0,
    trend: Trend = False,
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """For each first event, Gray's test that the groups have equal cumulative incidences.

    Everyone must be followed from time 0 in one state, without `weights` or `cluster`. The strata,
    arguments and columns are those of ``logrank_test``, with one minus the incidence for S.
    """
    return gray(ComparedGroups.of(_observe(locals()), rho, gamma, trend))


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
    options = locals() | _ANY_LOSS_WARNS
    inputs = read_formula(formula, data, options, (Surv3, Surv3Interval))
    sample = prepare_sample(
        inputs.response, inputs.covariates, inputs.table, **row_options(options)
    )
    if cluster is not None:  # it changes no count, but a wrong name is an error
        sample.group_codes(cluster, "cluster")
    seen = sample.histories
    if lost is not None:
        gone = read_events(sample.column(lost, "lost"), "lost")
        refuse_rows(np.isnan(gone), sample.index, "lost is missing", "Fill it in.")
        seen = replace(seen, lost=gone == 1)
    return outcome_table_of(sample, seen, sample.parts[0].frame, ages)
