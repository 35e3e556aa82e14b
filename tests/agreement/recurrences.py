"""Lives with recurrent events whose means are proportional, and what is true of them.

A gamma frailty of variance 1 multiplies both hazards. The arm x lowers the mean and raises the
hazard of death, and the rate among the living makes up for those deaths. The marker z raises the
mean.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

RESPONSE = "Recurrent(start, stop, event, death)"
RATE, DEATH_RATE, LONGEST = 0.8, 0.15, 6.0
EFFECTS = {"x": -0.4, "z": 0.3}
ON_DEATH = 0.5


class Watching(NamedTuple):
    """How a cohort is observed."""

    censoring_by_arm: bool = False
    late_entry: bool = False
    gaps: bool = False
    #: Whether only half of those who live are sampled, with a weight of 2.
    sampled: bool = False
    #: The number of sites, each with one arm and its own rate of events.
    sites: int = 0


def death_rate(x):
    return DEATH_RATE * np.exp(ON_DEATH * x)


def true_mean(time, x, z=None, start=0.0):
    """The mean number of events in those alive at the start; by default over both values of z."""
    of_z = (1 + np.exp(EFFECTS["z"])) / 2 if z is None else np.exp(EFFECTS["z"] * z)
    baseline = time / (1 + DEATH_RATE * time) - start / (1 + DEATH_RATE * start)
    return RATE * baseline * np.exp(EFFECTS["x"] * x) * of_z * (1 + death_rate(x) * start)


def true_quantities(time, x, start=0.0):
    """The mean number of events, survival, the time alive and the rate while alive."""
    before, after = (1 + death_rate(x) * t for t in (start, time))
    mean, lived = true_mean(time, x, start=start), before * np.log(after / before) / death_rate(x)
    return np.array([mean, before / after, lived, mean / lived])


def _lives(rng, x, z, of_site):
    """The times of death; and the subject and time of each event before it, by thinning."""
    frailty = rng.exponential(size=len(x))
    death = rng.exponential(size=len(x)) / (frailty * death_rate(x))

    def making_up(time, x):
        return ((1 + death_rate(x) * time) / (1 + DEATH_RATE * time)) ** 2

    length = np.minimum(death, LONGEST)
    rate = RATE * frailty * of_site * np.exp(EFFECTS["x"] * x + EFFECTS["z"] * z)
    who = np.repeat(np.arange(len(x)), rng.poisson(rate * making_up(length, x) * length))
    times = rng.uniform(0, length[who])
    kept = rng.random(len(who)) * making_up(length, x)[who] < making_up(times, x[who])
    return death, who[kept], times[kept]


def recruit(rng, size, watching=Watching()):  # noqa: B008
    """The rows of about so many subjects, less any who are not sampled or die before entry."""
    x, z = np.arange(size) % 2, rng.binomial(1, 0.5, size)
    site = np.arange(size) % (watching.sites or size)
    of_site = rng.gamma(10, 0.1, watching.sites)[site] if watching.sites else 1.0
    death, who, times = _lives(rng, x, z, of_site)
    leaves = rng.uniform(1, 9, size)
    if watching.censoring_by_arm:
        leaves = np.where(x == 1, rng.exponential(2.0, size), leaves + 2)
    entry = rng.uniform(-1, 2, size).clip(0) * watching.late_entry
    end = np.minimum(death, np.minimum(leaves, LONGEST))
    weight = np.where(watching.sampled & (end < death), 2.0, 1.0)
    is_in = (rng.random(size) < 1 / weight) & (entry < end)

    # Someone who dies in a gap is last seen at its start.
    away = np.where(watching.gaps & (rng.random(size) < 0.5), entry + rng.uniform(0, 3, size), 99)
    back = away + 0.7
    stretches = []
    for begins, ends in ((entry, np.minimum(end, away)), (back, end)):
        seen = np.flatnonzero(is_in & (begins < ends))
        inside = is_in[who] & (begins[who] < times) & (times < ends[who])
        events = pd.DataFrame({"id": who[inside], "stop": times[inside], "event": 1, "death": 0})
        died = 1 * (ends == death)[seen]
        lasts = pd.DataFrame({"id": seen, "stop": ends[seen], "event": 0, "death": died})
        rows = pd.concat([events, lasts], ignore_index=True).sort_values(["id", "stop"])
        is_first = rows.id.diff() != 0
        stretches.append(rows.assign(start=np.where(is_first, begins[rows.id], rows.stop.shift())))
    rows = pd.concat(stretches, ignore_index=True)
    return rows.assign(x=x[rows.id], z=z[rows.id], site=site[rows.id], weight=weight[rows.id])


def won_and_lost(rows, horizon=np.inf):
    """The shares that the arm x = 1 wins and loses, where subject 2j + 1 meets only subject 2j."""
    people = rows.groupby("id").agg(end=("stop", "max"), dead=("death", "max"))
    end, dead = people.end.to_numpy(), people.dead.to_numpy() == 1
    shared = np.minimum(end.reshape(-1, 2).min(axis=1), horizon).repeat(2)
    events = rows[(rows.event == 1) & (rows.stop <= shared[rows.id])]
    last = np.zeros(len(end))
    np.maximum.at(last, events.id, events.stop)
    result = np.zeros(len(end) // 2)
    for harm in (1 * (dead & (end <= shared)), np.bincount(events.id, minlength=len(end)), -last):
        result = np.where(result == 0, np.sign(harm[::2] - harm[1::2]), result)
    return np.mean(result > 0), np.mean(result < 0)
