"""Illness-death histories as moves between states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semicompreg._states import (
    DEAD_AFTER_ILLNESS,
    DEAD_WITHOUT_ILLNESS,
    H1,
    H2,
    H3,
    HEALTHY,
    ILL,
    STATES,
)
from semicompreg._util._types import ArrayLike, Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.inference._lives import Arrow, Lives, in_order
from semicompreg.models.illness_death._transitions import H4, H5

#: The states of a simulation, besides ``HEALTHY`` and ``ILL``. It has one state for all the dead.
DEAD, LOST, ILL_UNSEEN = 2, 3, 4
#: Where a fit is compared with its data, the lost follow the four states of a prediction.
_LOST_IN_DATA = len(STATES)
#: The target of a stay that ends in no move.
_CENSORED = -1
_BISECTIONS = 5


def illness_death_arrows(markov: bool, dropout: bool) -> list[Arrow]:
    """The moves of a simulation, each with the transition that gives its hazard."""
    arrows = [
        Arrow(HEALTHY, ILL, H1),
        Arrow(HEALTHY, DEAD, H2),
        Arrow(ILL, DEAD, H3, resets=not markov),
    ]
    if dropout:
        arrows += [
            Arrow(HEALTHY, LOST, H4),
            Arrow(LOST, DEAD, H5),
            Arrow(LOST, ILL_UNSEEN, H1),
            Arrow(ILL_UNSEEN, DEAD, H3),
        ]
    return arrows


def illness_death_lives(
    seen: Histories, *, markov: bool, dropout: bool, from_origin: bool
) -> Lives:
    """Each subject's stays in the states. The lost are a fifth state, shown as healthy.

    The onsets after entry must be exact.
    """
    seen = seen.imputed(0.5, seen.prevalent)
    rows = np.arange(len(seen.entry))

    def stay(
        *,
        state: int,
        start: ArrayLike,
        stop: Floats,
        target: ArrayLike,
        since: ArrayLike,
        observed: bool = True,
    ) -> tuple[ArrayLike, ...]:
        return rows, rows, observed, start, stop, state, target, since

    leaves_healthy = np.where(seen.lost, seen.last_healthy, seen.onset)
    first_event = np.select(
        [seen.ill & ~seen.prevalent, seen.dead & ~seen.ill], [ILL, DEAD_WITHOUT_ILLNESS], _CENSORED
    )
    stays = [
        stay(
            state=HEALTHY,
            start=seen.entry,
            stop=leaves_healthy,
            target=np.where(seen.lost, _LOST_IN_DATA, first_event),
            since=0.0,
        ),
        stay(
            state=_LOST_IN_DATA,
            start=leaves_healthy,
            stop=seen.onset,
            target=np.where(seen.lost, first_event, _CENSORED),
            since=leaves_healthy,
        ),
        stay(
            state=ILL,
            start=np.maximum(seen.entry, seen.onset),
            stop=seen.exit,
            target=np.where(seen.ill & seen.dead, DEAD_AFTER_ILLNESS, _CENSORED),
            since=seen.onset,
        ),
    ]
    if from_origin:
        healthy_until = np.minimum(seen.entry, seen.onset)
        stays += [
            stay(
                state=HEALTHY,
                start=0.0,
                stop=healthy_until,
                target=np.where(seen.prevalent, ILL, _CENSORED),
                since=0.0,
                observed=False,
            ),
            stay(
                state=ILL,
                start=healthy_until,
                stop=seen.entry,
                target=_CENSORED,
                since=seen.onset,
                observed=False,
            ),
        ]
    arrows = [
        Arrow(HEALTHY, ILL, H1),
        Arrow(HEALTHY, DEAD_WITHOUT_ILLNESS, H2),
        Arrow(ILL, DEAD_AFTER_ILLNESS, H3, resets=not markov),
    ]
    if dropout:
        arrows += [
            Arrow(HEALTHY, _LOST_IN_DATA, H4),
            Arrow(_LOST_IN_DATA, DEAD_WITHOUT_ILLNESS, H5),
            Arrow(_LOST_IN_DATA, ILL, H1),
        ]
    subject, row, spells, observed = in_order(stays)
    return Lives(
        subject=subject,
        row=row,
        spells=spells,
        observed=observed,
        arrows=arrows,
        names=STATES,
        shown=np.array([*range(len(STATES)), HEALTHY]),
    )


def with_drawn_onsets(
    seen: Histories, rows: Ints, loglike: Callable[[Histories], Floats]
) -> Histories:
    """The histories with an onset, or none, drawn for each of these rows given what was seen.

    The chance of an onset by some time is the likelihood of a diagnosis then, over that of the
    data. It is inverted by bisection, with a fixed seed.
    """
    vague = seen.take(rows)
    rng = np.random.default_rng(0)
    level = loglike(vague) + np.log(rng.random(len(rows)))

    def is_ill_by(time: Floats) -> Mask:
        return loglike(replace(vague, onset=time, ill=np.ones(len(rows), dtype=bool))) >= level

    falls_ill = vague.ill | is_ill_by(vague.onset)
    low, high = vague.last_healthy, vague.onset
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        before = is_ill_by(middle)
        low = np.where(before, low, middle)
        high = np.where(before, middle, high)

    onset = seen.onset.copy()
    onset[rows] = np.where(falls_ill, rng.uniform(low, high), vague.exit)
    ill = seen.ill.copy()
    ill[rows] = falls_ill
    last_healthy = seen.last_healthy.copy()
    last_healthy[rows] = np.where(vague.lost, vague.last_healthy, onset[rows])
    return replace(seen, last_healthy=last_healthy, onset=onset, ill=ill)
