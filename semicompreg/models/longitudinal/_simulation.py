"""Drawing the two events of each interval, for the model in discrete time."""

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.models.longitudinal.likelihood._cell import pair
from semicompreg.models.longitudinal.likelihood._links import LINKS


def draw_intervals(
    subject: Ints,
    interval: Ints,
    predictors: list[Floats],
    links: list[str],
    ill: Mask,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Each subject's intervals of illness and of death: infinite for none, and -1 if ``ill``.

    The person-intervals are all in which the subject could be alive. ``predictors`` are those of
    illness, death, the odds ratio, and death for the ill.
    """
    one, two, after = (LINKS[links[k]].chance(predictors[j]) for k, j in ((0, 0), (1, 1), (1, 3)))
    yes = np.ones(len(subject), dtype=bool)
    both = np.nan_to_num(np.exp(pair(one, two, predictors[2], yes, yes).value))
    draw = rng.random(len(subject))
    sickens = draw < one.yes
    dies = (draw < both) | (~sickens & (draw < one.yes + two.yes - both))

    def first(happens: Mask) -> Floats:
        result = np.full(len(ill), np.inf)
        np.minimum.at(result, subject[happens], interval[happens])
        return result

    onset, death = np.where(ill, -1, first(sickens)), np.where(ill, np.inf, first(dies))
    onset[death < onset] = np.inf
    later = (interval > onset[subject]) & (draw < after.yes)
    death = np.where(death <= onset, death, first(later))
    used = np.where(interval > onset[subject], after.yes, one.yes + two.yes)
    if np.isnan(used[interval <= death[subject]]).any():
        raise ValueError("The log link gives a probability above 1, so nothing can be drawn.")
    return onset, death


def within(
    edges: Floats, entry: Floats, onset: Floats, death: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Times within those intervals and after entry, uniform but for illness coming first."""
    shares = rng.uniform(1e-6, 1 - 1e-6, (2, len(entry)))
    shares = np.where(onset == death, np.sort(shares, axis=0), shares)
    intervals = np.array([onset, death])
    index = intervals.clip(0, len(edges) - 2).astype(int)
    start = np.maximum(edges[index], entry)
    times = np.where(np.isinf(intervals), np.inf, start + shares * (edges[index + 1] - start))
    return times[0], times[1]
