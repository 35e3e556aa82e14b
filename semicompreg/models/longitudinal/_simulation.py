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
    illness_link, death_link = LINKS[links[0]], LINKS[links[1]]
    illness = illness_link.chance(predictors[0])
    healthy_death = death_link.chance(predictors[1])
    ill_death = death_link.chance(predictors[3])
    always = np.ones(len(subject), dtype=bool)
    both = np.nan_to_num(
        np.exp(pair(illness, healthy_death, predictors[2], fell_ill=always, died=always).value)
    )
    # One uniform number picks the cell: both events, illness only, death only, or neither.
    uniform = rng.random(len(subject))
    falls_ill = uniform < illness.yes
    dies = (uniform < both) | (~falls_ill & (uniform < illness.yes + healthy_death.yes - both))

    def first_interval(happens: Mask) -> Floats:
        first = np.full(len(ill), np.inf)
        np.minimum.at(first, subject[happens], interval[happens])
        return first

    onset = np.where(ill, -1, first_interval(falls_ill))
    death = np.where(ill, np.inf, first_interval(dies))
    onset[death < onset] = np.inf
    begins_ill = interval > onset[subject]
    death = np.where(death <= onset, death, first_interval(begins_ill & (uniform < ill_death.yes)))
    # The log link gives NaN for a probability above 1.
    used = np.where(begins_ill, ill_death.yes, illness.yes + healthy_death.yes)
    if np.isnan(used[interval <= death[subject]]).any():
        raise ValueError("The log link gives a probability above 1, so nothing can be drawn.")
    return onset, death


def within(
    edges: Floats, entry: Floats, onset: Floats, death: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the times of illness and of death, given the intervals ``onset`` and ``death``.

    They are uniform over the part of the interval after entry, but illness comes before death.
    """
    shares = rng.uniform(1e-6, 1 - 1e-6, (2, len(entry)))
    shares = np.where(onset == death, np.sort(shares, axis=0), shares)
    intervals = np.array([onset, death])
    index = intervals.clip(0, len(edges) - 2).astype(int)
    start = np.maximum(edges[index], entry)
    times = np.where(np.isinf(intervals), np.inf, start + shares * (edges[index + 1] - start))
    return times[0], times[1]
