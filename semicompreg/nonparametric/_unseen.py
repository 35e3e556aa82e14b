"""Time in which an illness could have begun unseen, and what estimates without a model make of it.

Someone who was last known to be healthy before their exit is censored then, whether or not they
died later. To count their later death would make the censoring depend on the outcome. That is
right if the illness is watched for without a break until some time that is unrelated to the
subject's future. It is wrong for an illness that is looked for at visits, which is refused.
"""

from dataclasses import replace

import numpy as np

from semicompreg._states import ILL
from semicompreg._util._exceptions import DataError, public_caller
from semicompreg._util._types import Floats
from semicompreg.data.frames._rows import describe_rows, refuse_rows
from semicompreg.data.responses._endings import (
    depends_on_death,
    ends_early,
    total_up_to,
    until_unknown,
)
from semicompreg.data.responses._histories import Histories
from semicompreg.nonparametric._observed import Observed, groups_of, stays_of

AT_VISITS = (
    "For the risks, use predict(average=True) of an illness-death model. "
    "To check a model, give its plot_fit the schedule, as visits=. For survival alone, the "
    "response Surv(time, death) uses every death."
)


def while_known(seen: Observed) -> Observed:
    """The stays in which each subject's state is known. It raises where those would mislead."""
    histories = seen.histories
    if histories is None or not histories.vague.any():
        return seen
    refuse_rows(
        histories.ill & histories.vague & ~histories.prevalent,
        seen.index,
        f"{public_caller()} needs the time of each onset, but it is known only to an interval",
        AT_VISITS,
    )
    if ends_with_death(seen, histories):
        rows = describe_rows(ends_early(histories) & histories.dead, seen.index)
        raise DataError(
            f"Death follows the last time known to be healthy in {rows}, and much sooner than by "
            "chance, as it does if that time is the last visit. This method would lose "
            "those deaths, and overstate survival. If they count as deaths without the illness, "
            f"set that time to the time of death. {AT_VISITS}"
        )
    stays, since = stays_of(until_unknown(histories))
    return replace(seen, stays=stays, since=since)


def refuse_unknown_mix(seen: Observed, start: float) -> None:
    """Refuse to start from the observed mix where some subjects' states are unknown.

    The ill stay in view for longer than the healthy, so a later mix has too many of them.
    """
    histories = seen.histories
    if histories is None or start == 0:
        return
    refuse_rows(
        ends_early(histories) & (histories.last_healthy <= start) & (start < histories.exit),
        seen.index,
        f"state='mix' needs everyone's state at start={start:g}, which is not known",
        "Give state='healthy' or state='ill'.",
    )


def with_onset_weights(seen: Observed) -> Observed:
    """The same stays, with those of the ill in rows of their own, weighted by ``onset_weights``."""
    if seen.histories is None or not ends_early(seen.histories).any():
        return seen
    size = len(seen.person)
    twice = np.tile(np.arange(size), 2)
    weights = seen.units.weights[twice] * np.append(np.ones(size), onset_weights(seen))
    subject = seen.stays.subject + size * (seen.stays.source == ILL)
    return replace(
        seen,
        stays=seen.stays._replace(subject=subject),
        by=seen.by.iloc[twice],
        units=seen.units.take(twice)._replace(weights=weights),
        person=seen.person[twice],
        histories=None,
    )


def onset_weights(seen: Observed) -> Floats:
    """For each subject, one over the chance that their illness was still watched for at its onset.

    Where that follow-up ends early, the ill who are seen have too few late onsets. The weights
    restore those, so that the states' probabilities need no Markov assumption. The chance is that
    of being followed for the illness, over that of being followed for death, by Kaplan-Meier in
    each group. So the weights are 1 if the two end together.
    """
    assert seen.histories is not None
    onset_weight = np.ones(len(seen.person))
    for _, rows in groups_of(seen.by):
        rows = rows & ~seen.histories.prevalent
        whole = seen.histories.take(rows)
        weights = seen.units.weights[rows]
        for_illness = _censoring_hazard(until_unknown(whole), weights)
        for_death = _censoring_hazard(whole, weights)
        onset_weight[rows] = np.where(whole.ill, np.exp(for_illness - for_death), 1.0)
    return onset_weight


def _censoring_hazard(histories: Histories, weights: Floats) -> Floats:
    """For each subject, minus the log chance of staying uncensored from entry to their onset."""
    censored = ~histories.ill & ~histories.dead
    times, slot = np.unique(histories.onset[censored], return_inverse=True)
    leaving = np.bincount(slot, weights[censored], len(times))
    entered = total_up_to(times, histories.entry, weights)
    staying = entered - total_up_to(times, histories.onset, weights)
    # No one's follow-up passes a time at which all leave, so its step is never used.
    anyone = staying > 1e-9 * weights.sum()
    steps = np.log1p(leaving / np.where(anyone, staying, np.inf))
    cumulative = np.append(0.0, np.cumsum(steps))
    at_onset = cumulative[np.searchsorted(times, histories.onset)]
    return at_onset - cumulative[np.searchsorted(times, histories.entry)]


def ends_with_death(seen: Observed, histories: Histories) -> bool:
    """Whether follow-up for the illness ends because the subject is about to die."""
    groups = (rows for _, rows in groups_of(seen.by))
    return depends_on_death(histories, seen.units.counts, groups)
