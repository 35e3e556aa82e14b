"""``treatment_effect`` beside counts in lives that are lived under both arms.

The first events have proportional hazards, and so has death from any cause. The ill die at a fixed
multiple of their age at onset, unless something else kills them first, so neither clock holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import semicompreg as sc

from .cover import Case
from .ledger import LIMIT

TIMES = [2.0, 5.0]
END = 8.0
POPULATION = 200_000
FEW_CLUSTERS = 12


def people(size, rng):
    """Confounders, the arm that they lead to, and the luck that a person has under either arm."""
    x, z = rng.uniform(-1.7, 1.7, size), rng.binomial(1, 0.5, size)
    arm = rng.binomial(1, expit(-0.3 + 0.7 * x + 0.5 * z))
    luck, other_luck = rng.exponential(size=(2, size))
    return pd.DataFrame({"x": x, "z": z, "arm": arm, "luck": luck, "other_luck": other_luck})


def lives(who, arm):
    """The times of illness, which may never come, and of death. The treatment spares and kills."""
    onset = who.luck / (0.12 * np.exp(0.5 * who.x + 0.4 * who.z - 0.5 * arm))
    rate = 0.04 * np.exp(0.4 * who.x + 0.3 * who.z + 0.25 * arm)
    death = np.minimum(who.luck, who.other_luck) / rate
    return np.where(onset < death, onset, np.inf), death.to_numpy()


def own_values(who, arm, time, which, first_only=False):
    """Each life's value of each quantity. With ``first_only``, a life ends at its first event."""
    onset, death = lives(who, arm)
    is_ill = np.isfinite(onset)

    def after(moment):
        return (time - moment).clip(0) if which == "time_in_state" else 1.0 * (moment <= time)

    ill, dead = after(onset), after(death)
    free = after(0 * death) - ill - dead * ~is_ill
    if first_only:
        return {"event_free": free, "alive": free, "ill": ill, "dead": dead * ~is_ill}
    values = {"healthy": free, "event_free": free, "illness": ill, "ill": ill - dead * is_ill}
    for word in ("death", "dead"):
        values[word] = dead
        values[f"{word}_without_illness"] = dead * ~is_ill
        values[f"{word}_after_illness"] = dead * is_ill
    return values | {"alive": 1 - dead}


def record(who, rng, by_covariate=True, illness_ends_early=False):
    """What a study sees of these people."""
    onset, death = lives(who, who.arm)
    rate = 0.07 * np.exp(by_covariate * (0.4 * who.x + 0.3 * who.arm).to_numpy())
    end = np.minimum(rng.exponential(size=len(who)) / rate, END)
    watched = np.minimum(end, rng.exponential(20, len(who))) if illness_ends_early else end
    data = who[["x", "z", "arm"]].assign(
        Y1=np.minimum(np.minimum(onset, death), watched),
        d1=1 * (onset <= watched),
        Y2=np.minimum(death, end),
        d2=1 * (death <= end),
    )
    return data.assign(
        first=np.select([data.d1 == 1, death <= watched], ["ill", "dead"], "censored")
    )


@dataclass(frozen=True)
class TreatmentStudy:
    case: Case
    data: pd.DataFrame
    rng: np.random.Generator
    scale: int

    @classmethod
    def of(cls, case, size, scale=1):
        rng = np.random.default_rng(case.seed + size)
        data = record(
            people(scale * size, rng),
            rng,
            by_covariate=case["censoring"] != "marginal",
            illness_ends_early=case["onset"] == "unknown",
        )
        data["weight"] = 1
        if case["weights"] == "sampling":  # Half of those who are not seen ill are sampled.
            data["weight"] = 2 - data.d1
            data = data[rng.random(len(data)) < 1 / data.weight]
        if case["weights"] == "frequency":
            data["weight"] = rng.choice([1, 2], len(data))
        data = data.assign(cluster=np.arange(len(data)), entry=0.2 * data.Y1 * data.z)
        if case["clusters"] == "few":
            data["cluster"] %= FEW_CLUSTERS
        if case["clusters"] == "copies":
            data = pd.concat([data, data], ignore_index=True)
        if case["arms"] == "three":
            data["arm"] += data.arm * data.z
        return cls(case, data, rng, scale)

    @property
    def limit(self):
        """How many standard errors an estimate may be off. Frequencies here claim copies as new."""
        if self.case["clusters"] == "few":
            return stats.t.isf(stats.norm.sf(LIMIT), FEW_CLUSTERS - 1)
        return LIMIT * np.sqrt(2 if self.case["weights"] == "frequency" else 1)

    @cached_property
    def population(self):
        return people(self.scale * POPULATION, self.rng)

    def effect(self, data=None, **changes):
        case, entry = self.case, "entry, " if self.case["entry"] else ""
        left = f"Surv({entry}Y1, first)"
        if case["response"] == "Surv3":
            left = f"Surv3({entry}Y1, d1, Y2, d2)"
        right = {
            None: "x + z",
            "interaction": "arm * x + z",
            "strata": "x + strata(arm, z)",
            "tv": "tv(x) + z",
            "s": "s(x) + z",
        }[case["term"]]
        options = {name: case[name] for name in ("method", "which", "engine", "baseline")}
        options |= {"treatment": "arm", "times": TIMES, "treatment_model": "x + z"}
        if case["wrong"] == "outcome":
            right = "z"
        if case["wrong"] == "treatment":
            options["treatment_model"] = "z"
        if case["censoring"] == "Cox":
            options["censoring_model"] = "x"
        else:
            options["censoring"] = case["censoring"]
        if case["weights"]:
            options["weights" if case["weights"] == "sampling" else "freq_weights"] = "weight"
        if case["clusters"]:
            options["cluster"] = "cluster"
        data = self.data if data is None else data
        return sc.treatment_effect(f"{left} ~ {right}", data, **options | changes)

    def counted(self, arm, time):
        first_only = self.case["response"] == "Surv"
        return own_values(self.population, arm, time, self.case["which"], first_only)


def against_the_lives(study, ledger):
    effect, root = study.effect(), np.sqrt(len(study.population))
    for time in TIMES:
        treated, untreated = study.counted(1, time), study.counted(0, time)
        for name, row in effect.loc[time].iterrows():
            change = treated[name] - untreated[name]
            error = np.hypot(study.limit * row.difference_se, LIMIT * change.std() / root)
            ledger.near(f"the difference in {name} at {time}", row.difference, change.mean(), error)
            # Neither mean is much less certain than their difference.
            for column, values in (("scenario", treated[name]), ("reference", untreated[name])):
                error = np.hypot(1.5 * study.limit * row.difference_se, LIMIT * values.std() / root)
                ledger.near(f"the {column} {name} at {time}", row[column], values.mean(), error)
        if study.case["which"] != "cumulative_incidence":
            continue
        observed = study.counted(study.population.arm, time)
        for name, row in effect.attributable_fraction.loc[time].iterrows():
            ratio = untreated[name].mean() / observed[name].mean()
            spread = np.std(untreated[name] - ratio * observed[name]) / observed[name].mean()
            error = np.hypot(study.limit * row.se, LIMIT * spread / root)
            ledger.near(f"the fraction of {name} at {time}", row.estimate, 1 - ratio, error)


def other_routes(study, ledger):
    case, data, effect = study.case, study.data, study.effect()
    ledger.same(
        "an effect from shuffled rows", study.effect(data.sample(frac=1, random_state=1)), effect
    )
    ledger.same("an effect at one time", study.effect(times=TIMES[0]), effect.loc[TIMES[:1]])
    swapped = study.effect(reference=1)
    ledger.same("the reversed difference", swapped.difference, -effect.difference)
    ledger.same("the reversed interval", swapped.ratio_lower, 1 / effect.ratio_upper)
    if case["which"] in ("state_probabilities", "time_in_state"):
        total = TIMES if case["which"] == "time_in_state" else [1, 1]
        ledger.same("the sum of the states", effect.scenario.groupby("time").sum(), total)
    if case["weights"] == "sampling":
        ledger.same(
            "an effect with scaled weights",
            study.effect(data.assign(weight=7 * data.weight)),
            effect,
        )
    if case["weights"] == "frequency":
        unweighted = replace(study, case=replace(case, chosen=case.chosen | {"weights": None}))
        repeated = unweighted.effect(data.loc[data.index.repeat(data.weight)])
        ledger.same("an effect from repeated rows", repeated, effect)


LARGE_CHECKS = [against_the_lives]
SMALL_CHECKS = [other_routes]
