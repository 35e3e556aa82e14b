"""Illness-death histories as moves between states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from semicompreg._states import STATES
from semicompreg._util._types import ArrayLike, Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.inference._lives import Arrow, Lives, in_order


def illness_death_arrows(markov: bool, dropout: bool) -> list[Arrow]:
    """Between healthy (0), ill (1), dead (2), lost (3), and ill unseen after being lost (4)."""
    arrows = [Arrow(0, 1, 0), Arrow(0, 2, 1), Arrow(1, 2, 2, not markov)]
    return arrows + [Arrow(0, 3, 3), Arrow(3, 2, 4), Arrow(3, 4, 0), Arrow(4, 2, 2)] * dropout


def illness_death_lives(seen: Histories, markov: bool, dropout: bool, from_origin: bool) -> Lives:
    """The onsets after entry must be exact. The lost are a fifth state, shown as healthy."""
    seen = seen.imputed(0.5, seen.prevalent)
    rows, early = np.arange(len(seen.entry)), seen.prevalent
    leaves = np.where(seen.lost, seen.last_healthy, seen.onset)
    fate = np.where(seen.ill & ~early, 1, np.where(seen.dead & ~seen.ill, 2, -1))
    ill_from = np.maximum(seen.entry, seen.onset)
    stays: list[tuple[ArrayLike, ...]] = [
        (True, seen.entry, leaves, 0, np.where(seen.lost, 4, fate), 0.0),
        (True, leaves, seen.onset, 4, np.where(seen.lost, fate, -1), leaves),
        (True, ill_from, seen.exit, 1, np.where(seen.ill & seen.dead, 3, -1), seen.onset),
    ]
    if from_origin:
        healthy_until = np.minimum(seen.entry, seen.onset)
        stays.append((False, 0.0, healthy_until, 0, np.where(early, 1, -1), 0.0))
        stays.append((False, healthy_until, seen.entry, 1, -1, seen.onset))
    arrows = [Arrow(0, 1, 0), Arrow(0, 2, 1), Arrow(1, 3, 2, not markov)]
    arrows += [Arrow(0, 4, 3), Arrow(4, 2, 4), Arrow(4, 1, 0)] * dropout
    pieces = [(rows, rows, *stay) for stay in stays]
    return Lives(*in_order(pieces), arrows, STATES, np.array([0, 1, 2, 3, 0]))


def with_drawn_onsets(
    seen: Histories, rows: Ints, loglike: Callable[[Histories], Floats]
) -> Histories:
    """With an onset, or none, drawn for each of these rows given what was seen of them.

    The chance of an onset by some time is the likelihood of a diagnosis then, over that of the
    data. It is inverted by bisection, with a fixed seed.
    """
    own, rng = seen.take(rows), np.random.default_rng(0)
    level = loglike(own) + np.log(rng.random(len(rows)))

    def reaches(time: Floats) -> Mask:
        return loglike(replace(own, onset=time, ill=np.ones(len(rows), dtype=bool))) >= level

    low, high, falls_ill = own.last_healthy, own.onset, own.ill | reaches(own.onset)
    for _ in range(5):
        middle = (low + high) / 2
        before = reaches(middle)
        low, high = np.where(before, low, middle), np.where(before, middle, high)
    onset, ill, healthy = seen.onset.copy(), seen.ill.copy(), seen.last_healthy.copy()
    onset[rows], ill[rows] = np.where(falls_ill, rng.uniform(low, high), own.exit), falls_ill
    healthy[rows] = np.where(own.lost, own.last_healthy, onset[rows])
    return replace(seen, last_healthy=healthy, onset=onset, ill=ill)
