"""Discounts, utilities and life tables in predictions, beside lives that are drawn here.

The lives follow the fit's own estimates, so that only their number limits the comparison. Under a
floor, death comes by the model's hazard, or else by the table's surplus over it, which is drawn by
thinning. Everyone starts healthy at time 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import semicompreg as sc

from .cover import Case
from .ledger import LIMIT
from .life_tables import PER_YEAR, SPELL_NAMES, TableStudy, life_table, population_rate

SUBJECTS, LIVES = 1_200, 150_000
#: A whole lifetime is over by then, under a table or a discount.
LONGEST = 600.0
UTILITIES = {"healthy": 0.8, "ill": 0.5}
PEOPLE = pd.DataFrame({"age": [58.3, 81.0], "year": [1995.6, 2008.0], "male": [0, 1], "x": [1, 0]})


def table_rate(people, time):
    age, year = np.minimum(people.age + time, 110), np.minimum(people.year + time, 2030)
    return population_rate(age, year, people.male)


@dataclass
class LifetimeStudy:
    case: Case
    cohort: TableStudy
    rng: np.random.Generator
    size: int

    @classmethod
    def of(cls, case, size, scale=1):
        return cls(
            case=case,
            cohort=TableStudy.of(case, SUBJECTS),
            rng=np.random.default_rng([case.seed, scale]),
            size=scale * LIVES,
        )

    @cached_property
    def fit(self):
        case = self.case
        formula, data, options = self.cohort.arguments("x")
        if case["table"] != "in the fit":
            del options["expected"]
        model = sc.MultiState if case["response"] == "Spell" else sc.IllnessDeath
        options |= {"baseline": "weibull", "frailty": case["frailty"], "clock": case["clock"]}
        return model.from_formula(formula, data, **options).fit()

    @property
    def asked(self):
        asked = {"unit": "days"} if self.case["unit"] == "days" else {}
        if self.case["table"] == "floor":
            asked["expected"] = sc.LifeTable(life_table(), year="year", male="male")
        return asked

    def weibull(self, name, people, frailty):
        """Each person's kappa, by the year, and alpha."""
        name = SPELL_NAMES[name] if self.case["response"] == "Spell" else name
        log_kappa, log_alpha, effect = self.fit.params[
            [f"{name}.{part}" for part in ("log_kappa", "log_alpha", "x")]
        ]
        alpha = np.exp(log_alpha)
        by_year = PER_YEAR[self.case["unit"]] ** alpha
        return frailty * np.exp(log_kappa + effect * people.x.to_numpy()) * by_year, alpha

    def move(self, hazard, since, zero):
        kappa, alpha = hazard
        more = self.rng.exponential(size=len(kappa)) / kappa.clip(1e-100)
        return zero + ((since - zero) ** alpha + more) ** (1 / alpha)

    def death(self, people, hazard, since, zero):
        """The first of the model's own death, and any that the table adds to it."""
        death = self.move(hazard, since, zero).clip(max=LONGEST)
        kappa, alpha = hazard
        time, zero = since + np.zeros(len(death)), zero + np.zeros(len(death))
        alive = np.flatnonzero(time < death) if self.case["table"] else []
        while len(alive):
            who = people.iloc[alive]
            # The rate at most doubles within five years, so a longer wait starts afresh there.
            highest = 2 * table_rate(who, time[alive]).to_numpy()
            wait = self.rng.exponential(1 / highest)
            time[alive] += wait.clip(max=5)
            surplus = table_rate(who, time[alive]).to_numpy()
            if self.case["table"] == "floor":
                surplus = surplus - kappa[alive] * alpha * (time - zero)[alive] ** (alpha - 1)
            dies = alive[(wait < 5) & (self.rng.random(len(alive)) * highest < surplus)]
            death[dies] = np.minimum(death[dies], time[dies])
            alive = alive[time[alive] < death[alive]]
        return death

    @cached_property
    def lives(self):
        """For an even mix of ``PEOPLE``: when each ceases to be healthy, and when each dies."""
        people = PEOPLE.iloc[np.arange(self.size) % len(PEOPLE)]
        theta = self.fit.theta if self.case["frailty"] else 0.0
        frailty = self.rng.gamma(1 / theta, theta, self.size) if theta else 1.0
        h1, h2, h3 = (self.weibull(name, people, frailty) for name in ("h1", "h2", "h3"))
        onset, direct = self.move(h1, 0.0, 0.0), self.death(people, h2, 0.0, 0.0)
        left = np.minimum(onset, direct)
        later = self.death(people, h3, left, 0.0 if self.case["clock"] == "markov" else left)
        return left, np.where(onset < direct, later, direct), onset < direct


def _compare(ledger, what, got, values):
    values = np.array(values, dtype=float)
    error = values.std(axis=1) / np.sqrt(values.shape[1])
    ledger.near(what, got, values.mean(axis=1), LIMIT * error + 1e-4)


def probabilities(study, ledger):
    year, (left, death, fell_ill) = study.cohort.per_year, study.lives
    for time in (4.0, 22.0):
        asked = {"exog": PEOPLE, "times": time * year, "average": True, **study.asked}
        got = study.fit.predict(**asked)[["healthy", "ill"]]
        _compare(ledger, "a probability", got, [left > time, (left <= time) & (death > time)])
        got = study.fit.predict(which="cumulative_incidence", **asked).filter(["ill", "illness"])
        _compare(ledger, "the incidence of illness", got, [fell_ill & (left <= time)])


def valued_years(study, ledger):
    case, year, (left, death, _) = study.case, study.cohort.per_year, study.lives
    end = LONGEST if case["horizon"] == "lifetime" else 12.0

    def worth(times):
        force, times = np.log1p(case["discount"] or 0.0), times.clip(max=end)
        return -np.expm1(-force * times) / force if force else times

    asked = {"which": "life_expectancy", "discount": case["discount"], "utilities": UTILITIES}
    asked |= {"times": None if end == LONGEST else end * year, "average": True, **study.asked}
    got = study.fit.get_prediction(PEOPLE, **asked)
    healthy, ill = worth(left), worth(death) - worth(left)
    counted = [healthy, ill, healthy + ill, 0.8 * healthy + 0.5 * ill]
    _compare(ledger, "the years", got.predicted / year, counted)
    drawn = study.fit.draw(100, study.rng).predict(PEOPLE, **asked).qaly
    spread = np.log(drawn.std() / got.se.qaly.item())
    ledger.near("the log of the draws' spread", spread, 0, LIMIT / np.sqrt(2 * 100))


CHECKS = [probabilities, valued_years]
