"""The mean number of events and the win ratio, from a formula."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import TieWarning, check_alpha, collecting, warn
from semicompreg._util._times import just_after
from semicompreg._util._types import Column, EngineName, Frame, Ints, Missing, Subset, Times
from semicompreg.data.frames._rows import counted, refuse_rows
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.responses._recurrent import Recurrent, ends_in_death, ends_in_event
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._followed_counts import EVENT_FREE_GAPS, GapMeaning, in_order
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.nonparametric._from_formula import observe_inputs, read_formula
from semicompreg.nonparametric._group_contrasts import choose_reference, index_of_groups
from semicompreg.nonparametric._rank_tests import ComparedGroups
from semicompreg.nonparametric.recurrent._mean_events import Counts, ObservedCounts
from semicompreg.nonparametric.recurrent._pair_counts import PairCounts, RankedOutcomes
from semicompreg.nonparametric.recurrent._win_ratio import WinRatio, compare_arms, up_to
from semicompreg.prediction._request import read_time

_FROM_ORIGIN = (
    "The win ratio compares two people over the time from 0 that both were followed. Count time "
    "from entry, or leave these subjects out."
)


def mean_events(
    formula: str | Recurrent,
    data: Frame = None,
    *,
    id: Column | None = None,
    times: Times | None = None,
    start: float = 0,
    gaps: GapMeaning = None,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
) -> ObservedCounts:
    """The mean number of events by each time, where death ends them, with survival beside it.

    Parameters
    ----------
    formula : str or Recurrent
        Such as ``"Recurrent(start, stop, event, death) ~ arm"``, for an estimate in each
        combination of the variables on the right.
    data : data frame
        With a response in place of a formula, the optional grouping columns.
    id : str or array_like
        Whose each row is.
    times : array_like, optional
        By default the times of events and deaths, thinned to at most 500, and the ends of
        follow-up. Past the end of follow-up the estimates are NaN, unless all have died.
    start : float
        Count from this time, for someone who is alive then. With late entry, choose one by which
        a few dozen have entered.
    gaps : {"event_free", "unobserved"}, optional
        What a gap between a subject's rows is: time alive with no new event, such as a hospital
        stay; or time that was not seen, for a reason that has nothing to do with the events. By
        default it is the second, and gaps that tend to begin at events are refused.
    subset, weights, freq_weights, cluster, missing, tie_shift, engine
        As in ``aalen_johansen``.

    Returns
    -------
    ObservedCounts
        Its quantities are ``events``; ``alive``, the Kaplan-Meier estimate; ``time_alive``, the
        restricted mean; and ``while_alive_rate``, which is ``events`` over ``time_alive``.
        ``compare_groups`` gives their differences and ratios between arms.

    Notes
    -----
    The mean is the sum of S(s-) dN(s) / Y(s), so an event at the time of death counts. Standard
    errors are by the infinitesimal jackknife, and assume nothing of how a subject's events depend
    on each other or on death. Censoring and entry must be unrelated to both within a group.
    """
    options = locals()
    _, seen = observe_inputs(read_formula(formula, data, options, (Recurrent,)), options)
    return Counts(seen, times, start).estimates()


def win_ratio(
    formula: str | Surv3 | Recurrent,
    data: Frame = None,
    *,
    id: Column | None = None,
    horizon: float | None = None,
    reference: Hashable = None,
    alpha: float = 0.05,
    gaps: GapMeaning = None,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    missing: Missing = "drop",
    engine: EngineName = "formulaic",
) -> WinRatio:
    """The pairs that an arm wins over those that it loses, on death first and then on illness.

    Each subject meets each of the reference arm, up to and including the time at which the first
    of them leaves. Whoever alone has died by then loses, so a death loses to a censoring at the
    same time. Otherwise the one with fewer events wins, and then the one whose last event is later.

    Parameters
    ----------
    formula : str, Surv3 or Recurrent
        With the arm on the right. With ``strata(a, b)`` there too, pairs are formed within strata,
        and each counts for one over the size of its stratum, as in Mantel and Haenszel's method.
    data : data frame
    id : str or array_like
        For ``Recurrent``, whose each row is.
    horizon : float, optional
        Ignore what happens after this time. Without one, the answer depends on how long the
        subjects were followed.
    reference : label, optional
        The arm to compare with; by default the first.
    alpha : float
        One minus the intervals' coverage.
    gaps : {"event_free"}, optional
        As in ``mean_events``. Any other gap is refused, as is late entry.
    subset, weights, freq_weights, cluster, missing, engine
        As in ``aalen_johansen``. A pair has the product of its two weights.

    Returns
    -------
    WinRatio
        A frame with the rows ``win_ratio``, ``net_benefit`` (the share won less the share lost)
        and ``win_odds`` (with half of the ties on each side), and the columns ``estimate``,
        ``se``, ``ci_lower``, ``ci_upper`` and ``pvalue``. The ``se`` of a ratio is that of its
        logarithm. With more than two arms, the rows are by arm too. Its ``levels`` has the share
        of the pairs that each level decides.

    Notes
    -----
    The errors are those of a two-sample U-statistic. Where an arm has under 10 subjects in a
    stratum, as in matched sets, they come from the scatter between such strata.
    """
    options = locals()
    check_alpha(alpha)
    inputs = read_formula(formula, data, options, (Surv3, Recurrent))
    with collecting() as warnings:
        sample, seen = observe_inputs(inputs, options)
    # The comparison has its own rules for ties, and reads the times as they were recorded.
    for message, category in warnings:
        if category is not TieWarning:
            warn(message, category)
    seen.require_fixed_groups()
    compared = ComparedGroups.of(seen, rho=0, gamma=0, trend=False)
    firsts = sample.first_rows
    group, stratum = compared.group[firsts], compared.stratum[firsts]
    if isinstance(sample, SpellSample):
        outcomes = _of_recurrences(sample, inputs.response, stratum)
        levels = ["death", "number_of_events", "time_of_last_event"]
    else:
        outcomes = _of_illness(sample, inputs.response, stratum)
        levels = ["death", "illness", "time_of_illness"]
    span = "over the follow-up that each pair shares"
    if horizon is not None:
        horizon = read_time(in_time_unit(horizon, "horizon", sample.time_unit), "horizon")
        _check_horizon(horizon, last=outcomes.end.max())
        outcomes = up_to(outcomes, horizon)
        span += f", up to {horizon:g}"

    keys = [key if len(key) > 1 else key[0] for key in compared.keys]
    base = choose_reference(keys, reference)
    pairs, units = PairCounts(outcomes), seen.units.take(firsts)
    controls = np.flatnonzero(group == keys.index(base))
    comparisons = {
        key: compare_arms(
            pairs,
            (np.flatnonzero(group == code), controls),
            stratum,
            units,
            levels=levels,
            alpha=alpha,
        )
        for code, key in enumerate(keys)
        if key != base
    }
    tables, shares, unmatched = zip(*comparisons.values(), strict=True)
    variable = ", ".join(compared.seen.by)
    if len(tables) == 1:
        result = WinRatio(tables[0])
        result.levels = shares[0]
        winner = f"{variable} = {next(iter(comparisons))}"
    else:
        arms = index_of_groups(compared.seen, list(comparisons))
        result = WinRatio(pd.concat(tables, keys=list(arms), names=arms.names))
        result.levels = pd.concat(shares, keys=list(arms), names=arms.names)
        winner = "each arm"
    result.notes = [
        f"Wins are those of {winner} against {variable} = {base}, {span}.",
        "The se of a ratio is that of its logarithm.",
    ]
    if any(unmatched):
        who = counted(max(unmatched), "subject")
        result.notes.append(f"No one of the other arm is in the stratum of {who}.")
    return result


def _check_horizon(horizon: float, last: float) -> None:
    if horizon == 0:
        raise ValueError("horizon must be above 0.")
    if horizon > just_after(last):
        raise ValueError(
            f"No one is followed to horizon={horizon:g}. Give {last:g} or less, or leave it out."
        )


def _of_illness(sample: Sample, response: Surv3, stratum: Ints) -> RankedOutcomes:
    seen = response._histories.take(sample.rows)
    refuse_rows(seen.entry > 0, sample.index, "Entry is late", _FROM_ORIGIN)
    refuse_rows(
        seen.vague,
        sample.index,
        "Follow-up for the illness ends before that for death",
        "The win ratio needs both over the same time. If they had no illness in between, set the "
        "first time to the second. Otherwise censor both at the first.",
    )
    return RankedOutcomes(
        seen.exit, seen.dead, stratum, np.flatnonzero(seen.ill), seen.onset[seen.ill]
    )


def _of_recurrences(sample: SpellSample, response: Recurrent, stratum: Ints) -> RankedOutcomes:
    sample.unit_weights  # noqa: B018 (refuses weights that change)
    sequence = in_order(sample)
    rows, subject = sequence.rows, sequence.subject
    sequence.refuse(~sequence.follows & (rows.entry > 0), "Entry is late", _FROM_ORIGIN)
    sequence.refuse(
        sequence.gaps,
        "Follow-up has a gap",
        f"The win ratio needs every event. {EVENT_FREE_GAPS} Otherwise end follow-up at the first.",
    )
    stop = response._histories.exit[sample.rows][sequence.order]
    is_last, event = ~np.append(sequence.follows[1:], False), ends_in_event(rows)
    return RankedOutcomes(
        stop[is_last], ends_in_death(rows)[is_last], stratum, subject[event], stop[event]
    )
