"""The model of recurrent events beside counts in simulated lives, and beside other routes."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd

import semicompreg as sc

from .cover import Case
from .ledger import LIMIT, MISS

RECURRENT = "Recurrent(start, stop, event, death)"
END, CHANGE, THETA = 6.0, 2.5, 0.5
TRUTH = {
    "event.log_kappa": -0.2,
    "event.log_alpha": -0.3,
    "event.z": -0.5,
    "event.x": 0.3,
    "death.log_kappa": -2.9,
    "death.log_alpha": 0.3,
    "death.z": 0.4,
    "death.x": 0.2,
    "log_theta": np.log(THETA),
}
FRAILTIES = {
    None: lambda rng, size: np.ones(size),
    "gamma": lambda rng, size: rng.gamma(1 / THETA, THETA, size),
    "lognormal": lambda rng, size: rng.lognormal(0, np.sqrt(THETA), size),
    "inverse-gaussian": lambda rng, size: rng.wald(1, 1 / THETA, size),
}
#: The lives that are counted for one prediction.
POPULATION = 100_000
FEW_CLUSTERS = 30
PERSON = {"z": 1, "x": 0.5, "dose": 0.0}
BASELINES = {"aft": sc.AFT("weibull"), "piecewise": sc.Piecewise(12)}
TERMS = {
    None: "z + x",
    "s": "z + s(x)",
    "strata": "strata(z) + x",
    "offset": "z + x + offset(dose)",
    "tv": "tv(z) + x",
}


def true_params(case):
    """Bands can only follow a constant hazard."""
    params = dict(TRUTH)
    if case["baseline"] in ("exponential", "piecewise"):
        params |= {"event.log_alpha": 0.0, "death.log_alpha": 0.0}
    return params | {"death.loading": 0.4 if case["loadings"] else 1.0}


def live(case, people, rng):
    """Each person's time of death, and the person and time of every event until the end.

    Each hazard's time is drawn afresh after every event, and at the change of x.
    """
    params, size = true_params(case), len(people)
    u = FRAILTIES[case["frailty"]](rng, size)
    z, dose = people.z.to_numpy(), people.dose.to_numpy()
    now, last_event, death = np.zeros(size), np.zeros(size), np.full(size, np.inf)
    who, events = np.arange(size), []
    while len(who):
        is_early = now[who] < CHANGE
        x = np.where(is_early, people.x.to_numpy()[who], people.later_x.to_numpy()[who])
        times = [np.where(is_early, CHANGE, END)]
        for name, power in ("event", 1.0), ("death", params["death.loading"]):
            shape = np.exp(params[f"{name}.log_alpha"])
            offset = dose[who] * (-shape if case["baseline"] == "aft" else 1)  # there, of log time
            linear = params[f"{name}.z"] * z[who] + params[f"{name}.x"] * x + offset
            risk = u[who] ** power * np.exp(params[f"{name}.log_kappa"] + linear)
            zero = last_event[who] * (name == "event" and case["clock"] == "semi-markov")
            cumulative = (now[who] - zero) ** shape + rng.exponential(size=len(who)) / risk
            times.append(zero + cumulative ** (1 / shape))
        first, now[who] = np.argmin(times, axis=0), np.min(times, axis=0)
        had, died = who[first == 1], who[first == 2]
        last_event[had], death[died] = now[had], now[died]
        events.append(pd.DataFrame({"id": had, "stop": now[had]}))
        who = who[(first < 2) & (now[who] < END)]
    return death, pd.concat(events, ignore_index=True)


def draw_people(case, size, rng):
    people = pd.DataFrame({"z": rng.integers(2, size=size), "x": rng.uniform(-1.5, 1.5, size)})
    changed = rng.uniform(-1.5, 1.5, size) if case["covariates"] == "changing" else people.x
    dose = rng.uniform(-0.5, 0.5, size) * (case["term"] == "offset")
    return people.assign(later_x=changed, dose=dose)


def recruit(case, size, rng):
    """The rows of follow-up. Under sampling weights, half of those without events are left out."""
    people = draw_people(case, size, rng)
    death, events = live(case, people, rng)
    entry = rng.uniform(-1, 3, size).clip(0) * bool(case["late"])
    leaves = np.minimum(np.minimum(entry + rng.uniform(1, 9, size), END), death)
    ids = np.arange(size)
    pieces = [events.assign(event=1), pd.DataFrame({"id": ids, "stop": CHANGE})]
    if case["gaps"]:  # short beside the chance of death, and at a time that is fixed
        pieces.append(pd.DataFrame({"id": ids[::2], "stop": CHANGE + 0.1}))
    rows = pd.concat(pieces)
    rows = rows[(rows.stop > entry[rows.id]) & (rows.stop < leaves[rows.id])]
    last = pd.DataFrame({"id": ids, "stop": leaves, "death": 1 * (leaves == death)})
    rows = pd.concat([rows, last[leaves > entry]]).fillna(0)
    rows = rows.sort_values(["id", "stop"], ignore_index=True).join(people, on="id")
    rows["start"] = rows.groupby("id").stop.shift().fillna(pd.Series(entry[rows.id]))
    rows["x"] = rows.x.where(rows.stop <= CHANGE, rows.later_x)
    if case["gaps"]:
        rows = rows[~((rows.id % 2 == 0) & (rows.start >= CHANGE) & (rows.stop <= CHANGE + 0.1))]
    weight = np.ones(size)
    if case["weights"] == "sampling":
        has_events = np.bincount(rows.id, rows.event, size) > 0
        weight = np.where(has_events, 1.0, 2.0 * (rng.random(size) < 0.5))
    elif case["weights"] == "frequency":
        weight = 1.0 + (ids % 10 == 0)
    rows = rows.assign(weight=weight[rows.id], site=rows.id % FEW_CLUSTERS)
    return rows[rows.weight > 0].reset_index(drop=True)


def fit_to(case, rows, **changes):
    options = {
        "id": "id",
        "baseline": BASELINES.get(case["baseline"], case["baseline"]),
        "frailty": case["frailty"],
        "loadings": case["loadings"],
        "clock": "auto" if case["auto_clock"] and not case.refusal else case["clock"],
        "engine": case["engine"],
        "weights": "weight" if case["weights"] == "sampling" else None,
        "freq_weights": "weight" if case["weights"] == "frequency" else None,
    }
    formula = f"{RECURRENT} ~ {TERMS[case['term']]}"
    model = sc.RecurrentEvents.from_formula(formula, rows, **options | changes)
    return model.fit(cluster="site" if case["clusters"] else None)


@dataclass
class JointStudy:
    case: Case
    rows: pd.DataFrame
    fit: object
    rng: np.random.Generator
    population: int

    @classmethod
    def of(cls, case, size, scale=1):
        rng = np.random.default_rng(case.seed)
        rows = recruit(case, scale * size, rng)
        return cls(case, rows, fit_to(case, rows), rng, scale * POPULATION)

    @property
    def limit(self):
        """Rows with frequencies vary more than true copies, and few clusters give rough errors."""
        return LIMIT * (1.1 if self.case["weights"] == "frequency" else 1) + bool(
            self.case["clusters"]
        )

    def lives_of(self, **values):
        """The lives of people who have these values, or else those of the population."""
        people = draw_people(self.case, self.population, self.rng).assign(**values)
        if "later_x" not in values:
            people["later_x"] = people.x
        return live(self.case, people, self.rng)

    def compare(self, ledger, what, got, values):
        error = np.hypot(got.se.to_numpy().item(), values.std() / np.sqrt(len(values)))
        ledger.near(what, got.predicted, values.mean(), self.limit * error)


def parameters(study, ledger):
    case, fit = study.case, study.fit
    ledger.require(fit.converged and not fit.at_boundary, "the fit has no regular maximum")
    is_constant = case["baseline"] in ("exponential", "piecewise")
    ledger.require(is_constant or fit.model.clock == case["clock"], "another clock", MISS)
    truth = pd.Series(true_params(case))
    if case["baseline"] == "aft":
        for name in ("event", "death"):
            truth[[f"{name}.z", f"{name}.x"]] /= -np.exp(truth[f"{name}.log_alpha"])
    names = truth.index.intersection(fit.params.index)
    if case["term"] == "s":  # a centred term moves the baseline
        names = names[~names.str.contains("log_kappa")]
    ledger.near("a parameter", fit.params[names], truth[names], study.limit * fit.bse[names])


def _counts(events, size, start, stop):
    return np.bincount(events.id[(events.stop > start) & (events.stop <= stop)], minlength=size)


def predictions(study, ledger):
    fit, size = study.fit, study.population
    death, events = study.lives_of(**PERSON)
    for stop in (1.0, 5.0):
        counts, lived = _counts(events, size, 0, stop), death.clip(max=stop)
        rate = counts.mean() / lived.mean()
        values = {
            "events": counts,
            "survival": 1.0 * (death > stop),
            "life_expectancy": lived,
            "while_alive_rate": rate + (counts - rate * lived) / lived.mean(),
        }
        for which, counted in values.items():
            got = fit.get_prediction(PERSON, [stop], which)
            study.compare(ledger, f"{which} at {stop}", got, counted)


def given_the_past(study, ledger):
    case, fit, size = study.case, study.fit, study.population
    if not case["frailty"] and case["clock"] == "markov":
        asked = {"start": 2, "past_events": 0}
        return ledger.refuses(lambda: fit.predict(PERSON, [5], **asked), ["without a frailty"])
    death, events = study.lives_of(**PERSON)
    before, after = _counts(events, size, 0, 2), _counts(events, size, 2, 5)
    pasts = {0: (death > 2) & (before == 0)}
    if fit.model.clock == "markov":
        pasts[2] = (death > 2) & (before == 2)
    for count, among in pasts.items():
        free = 1.0 * (after == 0) * (death > 5)
        for which, counted in ("events", after), ("event_free_survival", free):
            got = fit.get_prediction(PERSON, [5], which, start=2, past_events=count)
            study.compare(ledger, f"{which} after {count}", got, counted[among])


def standardised(study, ledger):
    case, fit, size = study.case, study.fit, study.population
    if case["covariates"] == "changing":
        path = {"x": {0: -1.0, CHANGE: 1.0}}
        if fit.model.clock == "semi-markov" or case["loadings"]:
            return ledger.refuses(lambda: fit.predict(PERSON, [5], path=path), ["path= does not"])
        _, events = study.lives_of(z=1, x=-1.0, later_x=1.0, dose=0.0)
        got = fit.get_prediction(PERSON, [5], path=path)
        return study.compare(ledger, "events on a path", got, _counts(events, size, 0, 5))
    if case["late"]:  # the fit's subjects are not the population at the origin
        return
    treated, untreated = (_counts(study.lives_of(z=z)[1], size, 0, 5) for z in (1, 0))
    got = fit.compare_scenarios({"z": 1}, {"z": 0}, times=[5])
    error = np.sqrt(got.difference_se**2 + (treated.var() + untreated.var()) / size)
    right = treated.mean() - untreated.mean()
    ledger.near("the difference", got.difference, right, study.limit * error)


def _numbers(fit):
    past = {"start": 1, "past_events": [0.4]} if fit.model.frailty else {}
    got = fit.get_prediction(PERSON, [4], "while_alive_rate", **past)
    return np.append(fit.params, got.predicted), np.append(fit.bse, got.se)


def other_routes(study, ledger):
    case, fit, rows = study.case, study.fit, study.rows
    estimates, errors = _numbers(fit)

    def agrees(what, other, relative=1e-4):
        found, its_errors = _numbers(other)
        ledger.within(f"an estimate {what}", found, estimates, relative * errors)
        ledger.same(f"an error {what}", its_errors, errors, 10 * relative)

    file = io.BytesIO()
    fit.save(file)
    agrees("from a file", sc.load(io.BytesIO(file.getvalue())))
    agrees("from shuffled rows", fit_to(case, rows.sample(frac=1, random_state=0)))
    if case["weights"] == "sampling":
        agrees("with scaled weights", fit_to(case, rows.assign(weight=7 * rows.weight)))
    if case["weights"] == "frequency":
        copies = pd.concat([rows, rows[rows.weight == 2].assign(id=lambda d: -1 - d.id)])
        agrees("from repeated subjects", fit_to(case, copies, freq_weights=None))
    asked = {"times": [4], "which": "while_alive_rate"}
    function = fit.estimate(lambda twin: twin.predict(PERSON, **asked), method="delta")
    right = fit.get_prediction(PERSON, **asked)
    ledger.same("the error of a function", function.se, right.se, 0.01)


def sandwich(study, ledger):
    """Without a frailty, or with sampling weights, the errors are summed by subject."""
    case, fit = study.case, study.fit
    if case["baseline"] in ("cox", "smooth") or case["term"] == "s" or case["clusters"]:
        return
    bread = np.linalg.inv(-fit.model.hessian(fit.params))
    right = bread
    if not case["frailty"] or case["weights"] == "sampling":
        influence = fit.model.score_obs(fit.params) @ bread
        if case["weights"] == "frequency":
            influence /= np.sqrt(study.rows.groupby("id").weight.first().to_numpy())[:, None]
        right = influence.T @ influence
    ledger.same("the standard error", fit.bse, np.sqrt(np.diag(right)), 1e-4)


LARGE_CHECKS = [parameters, predictions, given_the_past, standardised]
SMALL_CHECKS = [other_routes, sandwich]
