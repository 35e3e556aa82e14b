"""Cohorts with known truths, for the study of the first tables. They use nothing of the package.

A life is drawn by inverting uniform numbers. In a cluster those are joined by a normal copula, so
that clusters change no truth, and nor do late entry, censoring or sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special

#: The mean of the exponential time from entry to censoring, in each model's own unit.
ILLNESS_FOLLOW_UP, RISKS_FOLLOW_UP = 8.0, 2.0
#: The log subdistribution hazard ratios.
EFFECTS = {"x": 0.5, "z": -0.4}
_CLUSTER_SIZE, _CORRELATION = 5, 0.4


@dataclass(frozen=True)
class Observation:
    """How a population comes to be seen."""

    #: About so many subjects are seen.
    size: int = 400
    #: The log hazard ratios of censoring, for x and for z.
    censoring: tuple[float, float] = (0.0, 0.0)
    #: Some enter at 0, and the rest if they are free of events at a later time: a third of
    #: everyone; or a share that falls with x and z.
    entry: Literal["none", "late", "by covariates"] = "none"
    #: All with the event of interest are kept, and 40% of the rest, with the weight w.
    sampled: bool = False
    #: Clusters of five share x, and have related lives.
    clustered: bool = False

    def people(self, rng: np.random.Generator) -> pd.DataFrame:
        """The covariates: x is 0 or 1, z is normal, and the stratum s, 0 to 2, is related to x."""
        size = self.size * (1.5 if self.sampled else 1) * (1 if self.entry == "none" else 1.3)
        members = _CLUSTER_SIZE if self.clustered else 1
        cluster = np.arange(int(size)) // members
        x = rng.integers(2, size=cluster[-1] + 1)[cluster]
        columns = {"x": x, "z": rng.normal(size=len(x)), "s": rng.binomial(2, 0.35 + 0.3 * x)}
        return pd.DataFrame({"cluster": cluster, **columns})

    def uniforms(self, rng: np.random.Generator, people: pd.DataFrame) -> np.ndarray:
        cluster = people.cluster.to_numpy()
        shared = rng.normal(size=cluster[-1] + 1)[cluster]
        own = rng.normal(size=len(cluster))
        return special.ndtr(np.sqrt(_CORRELATION) * shared + np.sqrt(1 - _CORRELATION) * own)

    def window(
        self, rng: np.random.Generator, people: pd.DataFrame, follow_up: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times of entry and of censoring."""
        x, z = people.x.to_numpy(), people.z.to_numpy()
        shares = {
            "none": 1.0,
            "late": 1 / 3,
            "by covariates": special.expit(0.3 - 1.2 * x - 0.5 * z),
        }
        is_late = rng.random(len(x)) >= shares[self.entry]
        entry = is_late * rng.uniform(0, 0.4 * follow_up, len(x))
        rate = np.exp(self.censoring[0] * (x - 0.5) + self.censoring[1] * z) / follow_up
        return entry, entry + rng.exponential(1 / rate)

    def sample(self, rng: np.random.Generator, data: pd.DataFrame, case: pd.Series) -> pd.DataFrame:
        chance = np.where(case | (not self.sampled), 1.0, 0.4)
        return data.assign(w=1 / chance)[rng.random(len(data)) < chance]


@dataclass(frozen=True)
class Hazards:
    """Constant hazards of illness, of death without it, and of death after it."""

    h1: float
    h2: float
    h3: float

    def event_free(self, time: float) -> float:
        return np.exp(-(self.h1 + self.h2) * time)

    def illness(self, time: float) -> float:
        return self.h1 / (self.h1 + self.h2) * (1 - self.event_free(time))

    def ill(self, time: float) -> float:
        gap = self.h1 + self.h2 - self.h3
        return self.h1 / gap * (np.exp(-self.h3 * time) - self.event_free(time))

    def alive(self, time: float) -> float:
        return self.event_free(time) + self.ill(time)


#: Where x is 0, and where it is 1.
ARMS = Hazards(0.14, 0.10, 0.40), Hazards(0.24, 0.08, 0.25)


def median_of(survival: Callable[[float], float]) -> float:
    return optimize.brentq(lambda time: survival(time) - 0.5, 0, 100)


def area_under(curve: Callable[[float], float], end: float) -> float:
    return integrate.quad(curve, 0, end)[0]


def illness_cohort(
    rng: np.random.Generator,
    seen: Observation,
    arms: tuple[Hazards, Hazards] = ARMS,
    by_stratum: tuple[float, float, float] = (1.0, 1.0, 1.0),
) -> pd.DataFrame:
    """Lives with each arm's hazards, all three of which are multiplied ``by_stratum``."""
    people = seen.people(rng)
    rates = np.array([[arm.h1, arm.h2, arm.h3] for arm in arms])[people.x]
    rates *= np.array(by_stratum)[people.s, None]
    onset, death, stay = (-np.log(seen.uniforms(rng, people)) / rate for rate in rates.T)
    first = np.minimum(onset, death)
    last = np.where(onset < death, onset + stay, death)
    entry, end = seen.window(rng, people, ILLNESS_FOLLOW_UP)
    data = people.assign(
        L=entry,
        Y1=np.minimum(first, end),
        d1=1 * (onset < np.minimum(death, end)),
        Y2=np.minimum(last, end),
        d2=1 * (last < end),
    )[first > entry]
    return seen.sample(rng, data, data.d1 == 1)


def incidence(time: float, linear: float, ceiling: float = 0.45) -> float:
    """Fine and Gray's own example: the risk of event 1, which tends to ``ceiling`` at baseline."""
    return 1 - (1 + ceiling * np.expm1(-time)) ** np.exp(linear)


def risks_cohort(
    rng: np.random.Generator,
    seen: Observation,
    effects: tuple[float, float] = (EFFECTS["x"], EFFECTS["z"]),
    ceilings: tuple[float, float, float] = (0.45, 0.45, 0.45),
) -> pd.DataFrame:
    """Event 1 has that ``incidence``, with each stratum's ceiling. Event 2 depends on x and z."""
    people = seen.people(rng)
    x, z = people.x.to_numpy(), people.z.to_numpy()
    ratio, ceiling = np.exp(effects[0] * x + effects[1] * z), np.array(ceilings)[people.s]
    share = (1 - seen.uniforms(rng, people) ** (1 / ratio)) / ceiling
    has_first = share < 1
    competing = rng.exponential(np.exp(0.2 - 0.5 * x - 0.3 * z))
    time = np.where(has_first, -np.log1p(-share * has_first), competing)
    entry, end = seen.window(rng, people, RISKS_FOLLOW_UP)
    event = np.where(time < end, np.where(has_first, 1, 2), 0)
    data = people.assign(L=entry, time=np.minimum(time, end), event=event)[time > entry]
    return seen.sample(rng, data, data.event == 1)


def counts_of(data: pd.DataFrame, cut: float) -> pd.DataFrame:
    """Events and exposure of an illness cohort, by transition, x and the bands around ``cut``."""
    stays = [
        ("healthy", "ill", data.L, data.Y1, data.d1),
        ("healthy", "dead", data.L, data.Y1, data.d2 * (1 - data.d1)),
        ("ill", "dead", data.Y1, data.Y2, data.d2 * data.d1),
    ]
    rows = []
    for source, target, *columns in stays:
        start, stop, moves = (column.to_numpy() for column in columns)
        for low, high in (0, cut), (cut, np.inf):
            events = np.bincount(data.x, moves * (low < stop) * (stop <= high))
            exposure = np.bincount(data.x, stop.clip(low, high) - start.clip(low, high))
            rows += [(source, target, low, high, x, events[x], exposure[x]) for x in (0, 1)]
    names = ["from_state", "to_state", "start", "stop", "x", "events", "exposure"]
    return pd.DataFrame(rows, columns=names)
