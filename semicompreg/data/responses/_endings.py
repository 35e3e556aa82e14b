"""Follow-up for an illness that ends before that for death, and whether it ends by chance."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._histories import Histories

#: Follow-up for the illness depends on the outcome if it ends shortly before death more than this
#: many times as often as by chance, with a p-value below this, and if the excess is more than this
#: share of all first events.
_RATIO = 1.5
_PVALUE = 5e-4
_SHARE = 0.02


def ends_early(histories: Histories) -> Mask:
    """Who was never seen ill, and was last known to be healthy before their exit."""
    return histories.vague & ~histories.ill


def until_unknown(histories: Histories) -> Histories:
    """The histories in which those whose follow-up for the illness ends early are censored then."""
    early = ends_early(histories)
    return replace(
        histories,
        onset=np.where(early, histories.last_healthy, histories.onset),
        exit=np.where(early, histories.last_healthy, histories.exit),
        dead=histories.dead & ~early,
        lost=histories.lost & ~early,
    )


def total_up_to(times: Floats, values: Floats, weights: Floats, strict: bool = False) -> Floats:
    """For each time, the weight of the values at or before it, or if ``strict`` before it."""
    order = np.argsort(values)
    running = np.append(0.0, np.cumsum(weights[order]))
    return running[np.searchsorted(values[order], times, side="left" if strict else "right")]


class _Endings(NamedTuple):
    """How often follow-up for the illness ends shortly before death."""

    observed: float
    expected: float


def depends_on_death(histories: Histories, counts: Floats, groups: Iterable[Mask]) -> bool:
    """Whether follow-up for the illness ends because the subject is about to die.

    Deaths are known for everyone. So at each time at which it ends for someone, they can be
    compared with all who are then healthy, in whether they die soon: a log-rank comparison.
    """
    unseen_deaths = ends_early(histories) & histories.dead
    if not unseen_deaths.any():
        return False
    known = until_unknown(histories)
    first_events = counts @ (known.ill | known.dead)
    groups = [rows & ~histories.prevalent for rows in groups]
    waits = (histories.exit - histories.last_healthy)[unseen_deaths]
    for soon in np.quantile(waits, [0.5, 0.9]) * (1 + 1e-6):
        by_group = [_endings(histories.take(rows), counts[rows], soon) for rows in groups]
        observed, expected = np.sum(by_group, axis=0)
        large = observed > _RATIO * expected and observed - expected > _SHARE * first_events
        if large and stats.poisson.sf(observed - 1, expected) < _PVALUE:
            return True
    return False


def _endings(histories: Histories, counts: Floats, soon: float) -> _Endings:
    early = ends_early(histories)
    healthy_until = histories.last_healthy
    times = healthy_until[early]

    def healthy(since: Floats, weights: Floats) -> Floats:
        left = total_up_to(times, healthy_until, weights, strict=True)
        return total_up_to(times, since, weights) - left

    dying_from = np.maximum(histories.entry, histories.exit - soon)
    dying = histories.dead & (dying_from <= healthy_until)
    share = healthy(dying_from, counts * dying) / healthy(histories.entry, counts)
    return _Endings(observed=float(counts @ (early & dying)), expected=float(counts[early] @ share))
