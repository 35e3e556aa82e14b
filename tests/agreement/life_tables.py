"""Excess hazards and the estimates under a life table, beside lives that are drawn here.

The population's deaths are drawn by thinning, from a formula that the package sees only as a table.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

import semicompreg as sc

from .cover import Case
from .ledger import LIMIT, MISS

END, VISIT, THETA = 10.0, 1.0, 0.6
TIMES = [2.0, 6.0]
#: For h1, and for the excess in h2 and h3: kappa, alpha, and the log hazard ratio of x.
WEIBULLS = {"h1": (0.1, 1.2, 0.5), "h2": (0.06, 0.9, 0.4), "h3": (0.25, 1.1, -0.3)}
#: Where some are cured, the others fall ill early, so that the risk has a plateau.
EARLY = {"h1": (0.5, 1.2, 0.5)}
CURE = {"cure.Intercept": -0.6, "cure.x": 0.7}
SPELL_NAMES = {"h1": "healthy_to_ill", "h2": "healthy_to_dead", "h3": "ill_to_dead"}
PER_YEAR = {"years": 1.0, "days": 365.25, "differences": 365.25}


def population_rate(age, year, male):
    return np.exp(-10 + 0.09 * np.floor(age) - 0.02 * (np.floor(year) - 2000) + 0.4 * male)


def life_table():
    index = pd.MultiIndex.from_product([range(111), range(1980, 2031), [0, 1]])
    table = index.to_frame(index=False, name=["age", "year", "male"])
    return table.assign(rate=population_rate(table.age, table.year, table.male))


def population_deaths(people, rng):
    age, year, male = (people[name].to_numpy() for name in ("age", "year", "male"))
    highest = population_rate(age + END + 1, year, male)
    time, death = np.zeros(len(age)), np.full(len(age), np.inf)
    while (time < np.minimum(death, END)).any():
        time = time + rng.exponential(1 / highest)
        rate = population_rate(age + time.clip(max=END), year + time.clip(max=END), male)
        death = np.where(rng.random(len(age)) * highest < rate, np.minimum(death, time), death)
    return death


def weibulls(case):
    return WEIBULLS | EARLY if case["cure"] else WEIBULLS


def live(case, size, rng):
    """Whole lives: the onset, the death by the excess alone, and that by the table alone."""
    people = pd.DataFrame(
        {
            "age": rng.uniform(50, 85, size),
            "year": rng.uniform(1990, 2010, size),
            "male": rng.integers(0, 2, size),
            "x": rng.integers(0, 2, size),
        }
    )
    frailty = rng.gamma(1 / THETA, THETA, size) if case["frailty"] else 1.0

    def wait(name, since=0.0):
        kappa, alpha, effect = weibulls(case)[name]
        risk = frailty * kappa * np.exp(effect * people.x.to_numpy())
        return (since**alpha + rng.exponential(size=size) / risk) ** (1 / alpha)

    onset, direct = wait("h1"), wait("h2")
    if case["response"] == "Surv":
        onset = np.full(size, np.inf)
    if case["cure"]:
        log_odds = CURE["cure.Intercept"] + CURE["cure.x"] * people.x
        onset[rng.logistic(size=size) < log_odds] = np.inf
    later = wait("h3", onset) if case["clock"] == "markov" else onset + wait("h3")
    people["onset"] = np.where(onset < direct, onset, np.inf)
    people["net"] = np.where(onset < direct, later, direct)
    people["by_table"] = population_deaths(people, rng)
    return people.assign(death=np.minimum(people.net, people.by_table))


def recruit(case, size, rng, takes_the_ill=False):
    """A curve of death alone needs entry to be open to all the living, and not just the healthy."""
    people = live(case, size, rng)
    people["L"] = rng.uniform(-1, 2, size).clip(0) if case["entry"] else 0.0
    end = rng.uniform(4, 14, size).clip(max=END)
    people["Y2"], people["d2"] = np.minimum(people.death, end), 1 * (people.death <= end)
    people["Y1"], people["d1"] = np.minimum(people.onset, people.Y2), 1 * (people.onset < people.Y2)
    people = people[(people.Y2 if takes_the_ill else people.Y1) > people.L]
    if case["weights"] == "sampling":  # those who die are all kept, and half of the others
        people = people.assign(weight=2.0 - people.d2)
        people = people[rng.random(len(people)) * people.weight < 1]
    if case["clusters"]:
        people = people.assign(family=np.arange(len(people))).iloc[np.arange(len(people)).repeat(2)]
    return people.reset_index(drop=True).rename_axis("id").reset_index()


def at_visits(people):
    before = people.L + VISIT * np.floor((people.Y1 - people.L) / VISIT)
    is_found = (people.d1 == 1) & (before + VISIT <= people.Y2)
    return people.assign(well=before, found=(before + VISIT).where(is_found), d1=1 * is_found)


def as_spells(people):
    ending = np.where(people.d2 == 1, "dead", "censored")
    target = np.where(people.d1 == 1, "ill", ending)
    healthy = people.assign(source="healthy", target=target, Y2=people.Y1)
    ill = people.assign(source="ill", target=ending, L=people.Y1)[people.d1 == 1]
    return pd.concat([healthy, ill], ignore_index=True)


@dataclass
class TableStudy:
    case: Case
    people: pd.DataFrame
    #: Lives of the same kind, none of them censored or truncated.
    lives: pd.DataFrame

    @classmethod
    def of(cls, case, size, scale=1):
        rng = np.random.default_rng([case.seed, size])
        size = scale * (size // 4 if case["response"] == "visits" else size)
        return cls(case, recruit(case, size, rng), live(case, 10 * size, rng))

    @property
    def per_year(self):
        return PER_YEAR[self.case["unit"]]

    def arguments(self, right):
        """The formula, the data and the options, for a model or for an estimate without one."""
        case, data = self.case, self.people
        unit = "days" if case["unit"] == "days" else None
        options = {"expected": sc.LifeTable(life_table(), year="year", male="male", unit=unit)}
        if case["weights"]:
            options["weights"] = "weight"
        left = {"Surv": "Surv(L, Y2, d2)", "Surv3": "Surv3(L, Y1, d1, Y2, d2)"}.get(
            case["response"]
        )
        if case["response"] == "visits":
            left, data = "Surv3Interval(L, well, found, d1, Y2, d2)", at_visits(data)
        if case["response"] == "Spell":
            left, data = "Spell(L, Y2, source, target)", as_spells(data)
            options["id"] = "id"
        times = data.filter(["L", "Y1", "Y2", "well", "found"]) * self.per_year
        if case["unit"] == "differences":
            times = times.apply(pd.to_timedelta, unit="D")
        return f"{left} ~ {right}", data.assign(**times), options

    @cached_property
    def fit(self):
        case = self.case
        formula, data, options = self.arguments("x")
        options |= {"baseline": case["baseline"], "frailty": case["frailty"]}
        if case["response"] != "Surv":
            options["clock"] = case["clock"]
        if case["cure"]:
            options["cure"] = "x"
        model = sc.MultiState if case["response"] in ("Surv", "Spell") else sc.IllnessDeath
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": "family"}}
        return model.from_formula(formula, data, **options).fit(
            **errors if case["clusters"] else {}
        )

    def estimate(self, function, **asked):
        formula, data, options = self.arguments("x")
        cluster = "family" if self.case["clusters"] else None
        return function(formula, data, **options, cluster=cluster, **asked)

    @property
    def truth(self):
        names = {name: name for name in WEIBULLS}
        if self.case["response"] == "Spell":
            names = SPELL_NAMES
        if self.case["response"] == "Surv":
            names = {"h2": "event_free_to_event"}
        truth = {"log_theta": np.log(THETA)} if self.case["frailty"] else {}
        for key, name in names.items():
            kappa, alpha, truth[f"{name}.x"] = weibulls(self.case)[key]
            if self.case["baseline"] == "weibull":
                truth[f"{name}.log_kappa"] = np.log(kappa / self.per_year**alpha)
                truth[f"{name}.log_alpha"] = np.log(alpha)
        return pd.Series(truth | CURE if self.case["cure"] else truth)


def parameters(study, ledger):
    fit, truth = study.fit, study.truth
    ledger.require(fit.converged, "the fit did not converge")
    if fit.at_boundary:
        return ledger.fail(MISS, f"{fit.at_boundary} are at a boundary")
    ledger.near("a parameter", fit.params[truth.index], truth, LIMIT * fit.bse[truth.index])


def _compare(ledger, what, got, column, counted):
    """Set a curve for x = 1 at each time beside the mean of each life's value."""
    rows = got.summary_frame().loc[1].xs(column, level=-1)
    for row, values in zip(rows.itertuples(), counted, strict=True):
        error = np.hypot(row.se, values.std() / np.sqrt(len(values)))
        ledger.near(what, row.predicted, values.mean(), LIMIT * error)


def curves(study, ledger):
    lives, times = study.lives.query("x == 1"), np.array(TIMES) * study.per_year
    if study.case["entry"]:
        rng = np.random.default_rng(study.case.seed)
        people = recruit(study.case, len(study.lives) // 10, rng, takes_the_ill=True)
        of_death = replace(study.case, chosen=study.case.chosen | {"response": "Surv"})
        study = TableStudy(of_death, people, study.lives)
    got = study.estimate(sc.net_survival, times=times)
    _compare(ledger, "net survival", got, "net_survival", [lives.net > t for t in TIMES])
    if study.case["entry"]:
        for function in (sc.expected_survival, sc.years_lost):
            ledger.refuses(lambda f=function: study.estimate(f, times=times), ["start="])
        return
    got = study.estimate(sc.expected_survival, times=times)
    counted = [lives.by_table > t for t in TIMES]
    _compare(ledger, "expected survival", got, "expected_survival", counted)
    got = study.estimate(sc.years_lost, times=times)
    counted = [lives.by_table.clip(upper=t) - lives.death.clip(upper=t) for t in TIMES]
    _compare(ledger, "the years lost", got, "lost", counted)


def mortality_ratio(study, ledger):
    """The deaths that are expected stand for those that the table really caused."""
    people = study.people.query("x == 1")
    weight = people.weight if study.case["weights"] else np.ones(len(people))
    by_table = weight @ (people.by_table == people.Y2)
    right = weight @ people.d2 / by_table
    error = np.sqrt((2 if study.case["clusters"] else 1) / by_table)
    ledger.near("the SMR", study.estimate(sc.smr).smr[1], right, 1.2 * LIMIT * right * error)


def replica(study, ledger):
    """A model refitted to its own replica finds its own parameters again."""
    case, fit = study.case, study.fit
    if case["response"] == "visits" or case["weights"] == "sampling" or case["clusters"]:
        return
    if case["cure"]:
        return ledger.refuses(fit.simulate, ["cure="])
    names = study.truth.index
    drawn = fit.bootstrap(2, kind="parametric", rng=case.seed).draws[names].iloc[0]
    ledger.near("a replica's parameter", drawn, fit.params[names], LIMIT * fit.bse[names])


CHECKS = [parameters, curves, mortality_ratio, replica]
