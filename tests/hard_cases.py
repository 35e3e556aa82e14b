"""Seeded data sets that are hard to fit, each with a model, and a verdict on how its fit ends."""

import warnings
from typing import Any, ClassVar, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as scr
from semicompreg.simulation._truth import Cohort

#: Cases take these in turn.
MODELS = ["exact", "visits", "drop-out", "additive", "multi-state", "discrete", "exact", "exact"]
#: Cases from this seed on have Cox or smooth baselines, and some have a smooth effect.
FLEXIBLE = 10_000
#: From this seed on they are states seen at visits.
PANEL = 20_000
#: From this seed on they take these options in turn.
LIFETIME = 30_000
#: From this seed on they are recurrent events.
RECURRENT = 40_000
LIFETIME_OPTIONS = ["AFT", "excess", "cure", "AFT", "excess", "custom"]
ACCELERATED = [scr.AFT("weibull"), "lognormal", "loglogistic", "gamma", "gengamma"]
GRAPHS = [
    {1: [2, 4], 2: [4]},
    {1: [2, 4], 2: [1, 4]},
    {1: [2, 4], 2: [1, 3, 4], 3: [2, 4]},
    {1: [2], 2: [3], 3: [4]},
    {1: [2], 2: [3], 3: [1]},
]
TIMES = ["L", "Y1", "Y2", "last_healthy", "first_ill"]
EXACT = "Surv3(L, Y1, d1, Y2, d2)"
VISITS = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2)"
SPELLS = "Spell(start, stop, from_state, to_state)"
FRAILTIES = [None, "gamma", "gamma", "inverse-gaussian", "lognormal"]


class Case(NamedTuple):
    name: str
    kind: Any
    formula: str
    data: pd.DataFrame
    options: dict[str, Any]

    def model(self) -> Any:
        return self.kind.from_formula(self.formula, self.data, **self.options)


class _Draws:
    def __init__(self, seed: int, name: str | None = None) -> None:
        self.name, self.rng = name or MODELS[seed % len(MODELS)], np.random.default_rng(seed)
        self.exact = self.name not in ("visits", "drop-out")
        self.origin, self.unit = self.pick(0, 0, 0, 65), self.pick(1, 1, 365.25, 3.156e7)

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def cohort(self, further_truth: dict[str, float] | None = None) -> pd.DataFrame:
        """In years. A follow-up of 0.7 censors about 90%, and a rare illness is 20 times rarer."""
        pick, rng = self.pick, self.rng
        n = pick(30, 60, 150, 150, 400, 400, *((1500, 5000) if self.exact else (1000,)))
        theta, end, rare = pick(0, 0.3, 1, 3, 10), pick(0.7, 4, 10, 10), pick(0, 0, 0, -3)
        truth = {"log_theta": np.log(theta)} if theta else {}
        design = {"frailty": "gamma" if theta else None, "follow_up": end, "rng": rng}
        design["entry"] = pick(0, lambda rng, size: rng.uniform(0, 3, size))

        def covariates(rng: np.random.Generator, size: int) -> dict[str, Any]:
            return {"x": rng.normal(size=size), "z": rng.binomial(1, 0.4, size)}

        if self.name == "additive" and pick(0, 1):
            truth |= {"h1.rate_1": 0.1 * np.exp(rare), "h2.rate_1": 0.05, "h3.rate_1": 0.2}
            return scr.simulate_additive(
                n, truth | {"h2.z": 0.05}, covariates, **design, frailty_mean=0.1
            )
        truth |= {"h1.x": 0.4, "h2.z": -0.4, "h3.x": 0.2} | (further_truth or {})
        for k in range(1, 6 if self.name == "drop-out" else 4):
            truth[f"h{k}.log_kappa"] = -2.3 + rare * (k == 1)
            truth[f"h{k}.log_alpha"] = rng.uniform(-0.3, 0.6)
        generate = scr.simulate_dropout if self.name == "drop-out" else scr.simulate_illness_death
        return generate(n, truth, covariates, visits=None if self.exact else end / 5, **design)

    def spoil(self, data: pd.DataFrame) -> pd.DataFrame:
        pick, times = self.pick, data.columns.intersection(TIMES)
        if self.name in ("additive", "discrete") and pick(0, 0, 0, 1):  # the status goes unknown
            early = (data.d1 == 0) & (data.id % 3 == 0)
            data["Y1"] = data.Y1.mask(early, (data.L + data.Y1) / 2)
        if self.exact and pick(0, 0, 1):  # to the month
            data[times] = np.ceil(data[times] * 12) / 12
        data[times] = (data[times] + self.origin) * self.unit
        data["x"] = pick(data.x, data.x, 1e6 * data.x + 1e7, data.z + 1e-4 * data.x)
        data["z"] = pick(data.z, data.z, data.z, data.z * (1 - data.d1))  # separation
        return data

    def options(self, data: pd.DataFrame) -> dict[str, Any]:
        pick = self.pick
        if self.name == "discrete":
            form = pick("unstructured", scr.PSpline(5))
            return {
                "partition": np.linspace(self.origin * self.unit, data.Y2.max(), 7),
                "baseline": {"p1": form, "p2": form, "local": pick(form, "constant")},
                "rule": "nearest",
                "penalty": pick(0, 1),
                "link": pick("logit", "logit", "logit", "cloglog", "probit", "log"),
            }
        if self.name == "multi-state":
            return {
                "frailty": pick(*FRAILTIES),
                "baseline": pick("exponential", "weibull", "gompertz"),
                "clock": "markov",
                "id": "id",
                "transitions": {"healthy": ["ill", "dead"], "ill": "dead"},
            }
        shared = {
            "clock": pick("markov", "semi-markov"),
            "frailty_at": pick("origin", "origin", "entry"),
        }
        if self.name == "additive":
            mean = pick(1.0, 0.1 / self.unit, None)
            return shared | {"frailty_mean": mean, "baseline": scr.Piecewise(pick(0, 1, 3))}
        if self.exact:
            splines = "piecewise", "bspline", "royston-parmar"
            more = pick(*[{}] * 8, {"groups": data.id // 5}, {"additive": "z"})
            baseline = pick("weibull", "weibull", "weibull", "gompertz", *splines)
            return shared | more | {"frailty": pick(*FRAILTIES), "baseline": baseline}
        options = shared | {"frailty": pick(None, "gamma")}
        if self.name == "visits":
            return options | {"baseline": pick("weibull", "weibull", "exponential", "piecewise")}
        baseline = pick("exponential", "exponential", "weibull")
        losses = {"lost": "lost", "unseen_illness": False}
        return options | losses | {"baseline": baseline, "clock": "markov"}


def with_flexible_baseline(name: str, options: dict[str, Any], seed: int) -> dict[str, Any]:
    """Cox baselines wherever they apply, in two rounds of the models out of three; else smooth."""
    exact = name in ("exact", "multi-state") and "additive" not in options
    baseline = "cox" if exact and seed // len(MODELS) % 3 else "smooth"
    if name == "additive":
        return options
    return options | {"baseline": baseline} | ({"penalty": 0} if name == "discrete" else {})


def _panel(seed: int) -> Case:
    """Some rates are 20 times as low or 10 times as high, and some models have a move too many."""
    draws, truth = _Draws(seed), {}
    pick, rng = draws.pick, draws.rng
    graph, theta = pick(*GRAPHS), pick(0, 0, 0.5, 2)
    moves = [(a, b) for a, targets in graph.items() for b in targets]
    deaths_are_dated = pick(1, 1, 0) and any(b == 4 for _, b in moves)
    exact = [4] if deaths_are_dated else []
    for a, b in moves:
        truth[f"{a}_to_{b}.log_rate"] = np.log(pick(0.1, 0.2, 0.2, 0.2, 0.4, 0.4, 0.01, 2))
        truth[f"{a}_to_{b}.x"] = pick(0, 0.4)
    n, end = pick(30, 60, 150, 150, 400), pick(2, 6, 6)
    data = scr.simulate_multistate(
        n,
        truth | ({"log_theta": np.log(theta)} if theta else {}),
        moves,
        lambda rng, size: {"x": rng.normal(size=size), "z": rng.binomial(1, 0.2, size)},
        frailty="gamma" if theta else None,
        entry=pick(0, lambda rng, size: rng.uniform(0, 3, size)),
        follow_up=end,
        visits=pick(end / 4, end, lambda rng, size: rng.uniform(0, end, (size, 4))),
        exact=exact,
        rng=rng,
    )
    options = {
        "id": "id",
        "transitions": moves + pick([], [], [(1, 3)] if 3 in graph else []),
        "exact": exact,
    }
    if pick(0, 0, 1):
        data.loc[
            data.duplicated("id") & (data.state != 4) & (rng.random(len(data)) < 0.3), "state"
        ] = 99
        options["censored"] = 99
    data["time"] = (data.time + draws.origin) * draws.unit
    data["x"] = pick(data.x, data.x, 1e6 * data.x + 1e7)
    baseline = pick(*["exponential"] * 5, "gompertz", "weibull", scr.Piecewise(1))
    frailty = pick(None, None, None, *FRAILTIES) if baseline == "exponential" else None
    formula = f"Panel(time, state) ~ {pick('1', '1', 'x', 'x + z')}"
    return Case(
        "panel", scr.MultiState, formula, data, options | {"baseline": baseline, "frailty": frailty}
    )


class Hump(scr.CustomBaseline):
    """Its starting value suits times in years, and is far off for those in days or seconds."""

    parameters: ClassVar = {"log_peak": 0.0}

    def log_shape(self, t, log_peak):
        return np.log(t) - t / np.exp(log_peak)


class Bend(scr.CustomBaseline):
    """The log hazard is quadratic in log time."""

    parameters: ClassVar = {"slope": 0.0, "bend": 0.0}

    def log_shape(self, t, slope, bend):
        return slope * np.log(t) - np.exp(bend) * np.log(t) ** 2 / 20


def _with_population_deaths(draws: _Draws, data: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    """The cohort and its life table. Some cohorts are healthier than the table, or outlive it."""
    pick, rng, n = draws.pick, draws.rng, len(data)
    age = np.full(n, 65.0) if draws.origin else rng.uniform(*pick((20, 50), (50, 85), (80, 98)), n)
    level = pick(1, 1, 0.3) * np.exp(-10.3 + 0.09 * (age + data.L))
    death = data.L + np.log1p(0.09 * rng.exponential(size=n) / level) / 0.09
    data = data.assign(d2=data.d2.mask(death < data.Y2, 1), Y2=data.Y2.clip(upper=death))
    if draws.exact:
        data = data.assign(d1=data.d1.mask(death < data.Y1, 0), Y1=data.Y1.clip(upper=death))
    else:
        data["d1"] = data.d1.mask(death < data.first_ill, 0)
        data["first_ill"] = data.first_ill.where(data.d1 == 1)
        data["last_healthy"] = data.last_healthy.mask(death < data.last_healthy, data.L)
    data["age"], data["year"] = age - draws.origin, rng.uniform(1970, 2012, n) - draws.origin
    data["sex"] = rng.choice(["F", "M"], n)
    unit = "years" if draws.unit == 1 else "days"
    return data, scr.LifeTable(scr.datasets.load_us_life_table(), year="year", sex="sex", unit=unit)


def _lifetime(seed: int) -> Case:
    """A third of the models with a cured share are of a cohort in which no one is cured."""
    option = name_of(seed)
    names = ["exact", "exact", "visits", "exact", "exact" if option == "cure" else "multi-state"]
    draws = _Draws(seed, names[seed % len(names)])
    pick = draws.pick
    has_cure = option == "cure" or (option == "excess" and seed % len(names) == 0)
    data = draws.cohort(
        pick({}, {"cure.Intercept": -1}, {"cure.Intercept": 0.5}) if has_cure else {}
    )
    options = {"frailty": pick(None, *FRAILTIES), "rounding": "exact", "clock": "markov"}
    if option == "excess":
        draws.unit = min(draws.unit, 365.25)
        data, options["expected"] = _with_population_deaths(draws, data)
    data = draws.spoil(data)
    options["baseline"] = {
        "AFT": pick(*ACCELERATED),
        "excess": pick("smooth", "weibull", "weibull", "gompertz", "piecewise", *ACCELERATED[1:3]),
        "cure": "weibull",
        "custom": pick(Hump(), Bend()),
    }[option]
    if has_cure:
        illness = pick("weibull", "weibull", "exponential", *ACCELERATED)
        options["baseline"] = {"h1": illness, "h2": "weibull", "h3": "weibull"}
        options["cure"] = pick("1", "z", "x + z")
    if draws.name == "multi-state":
        options |= {"id": "id", "transitions": {"healthy": ["ill", "dead"], "ill": "dead"}}
        return Case(option, scr.MultiState, f"{SPELLS} ~ x + z", _as_spells(data), options)
    options["clock"] = pick("markov", "semi-markov")
    if not has_cure:
        options["frailty_at"] = pick("origin", "origin", "entry")
    response = EXACT if draws.exact else VISITS
    return Case(option, scr.IllnessDeath, f"{response} ~ x + z", data, options)


def _recurrent(seed: int) -> Case:
    """From a tenth of an event to dozens for each subject, and from few deaths to nearly all."""
    draws = _Draws(seed, "exact")
    pick, rng = draws.pick, draws.rng
    theta, clock = pick(0, 0.3, 1, 3, 10), pick("markov", "semi-markov")
    truth = {"event.log_kappa": pick(-3, -1, -1, 0.5), "death.log_kappa": pick(-4.5, -2.3, -1)}
    truth |= {"event.log_alpha": rng.uniform(-0.3, 0.3), "death.log_alpha": rng.uniform(-0.3, 0.6)}
    truth |= {"event.x": 0.4, "death.z": -0.4, "death.loading": pick(1, 1, 0, -0.5, 2)}
    late = pick(0, 0, lambda rng, size: rng.uniform(0, 3, size))
    data = scr.simulate_recurrent(
        pick(30, 60, 150, 150, 400, 1500),
        truth | ({"log_theta": np.log(theta)} if theta else {}),
        lambda rng, size: {"x": rng.normal(size=size), "z": rng.binomial(1, 0.4, size)},
        frailty="gamma" if theta else None,
        clock=clock,
        entry=late,
        follow_up=pick(0.7, 4, 4),
        rng=rng,
    )
    times = ["start", "stop"]
    if pick(0, 0, 1):  # to the day
        data[times] = np.ceil(data[times] * 365) / 365
    data[times] = (data[times] + draws.origin) * draws.unit
    data["x"] = pick(data.x, data.x, 1e6 * data.x + 1e7, data.z + 1e-4 * data.x)
    survives = 1 - data.groupby("id").death.transform("max")
    data["z"] = pick(data.z, data.z, data.z, data.z * survives)  # separation
    frailty = pick(*FRAILTIES)
    baseline = pick("smooth", "smooth", "weibull", "weibull", "cox", "gompertz", "piecewise")
    options = {
        "id": "id",
        "baseline": baseline,
        "frailty": frailty,
        "loadings": bool(frailty and baseline != "cox" and pick(0, 1)),
        "clock": "auto" if late or draws.origin else pick("auto", clock),
        "frailty_at": pick("origin", "origin", "entry"),
    }
    formula = "Recurrent(start, stop, event, death) ~ x + z"
    return Case("recurrent", scr.RecurrentEvents, formula, data, options)


def _as_spells(data: pd.DataFrame) -> pd.DataFrame:
    times, status = {"ill": "Y1", "dead": "Y2"}, {"ill": "d1", "dead": "d2"}
    return scr.spells_from_wide(data, times, status, entry="L", id="id")


def name_of(seed: int) -> str:
    if seed >= RECURRENT:
        return "recurrent"
    if seed >= LIFETIME:
        return LIFETIME_OPTIONS[seed % len(LIFETIME_OPTIONS)]
    return "panel" if seed >= PANEL else MODELS[seed % len(MODELS)]


#: A decorator for data that were picked by seed. It fixes the batches in which they are drawn.
fixed_batches = patch.multiple(
    Cohort,
    _batch_size=lambda _, wanted, drawn, entered: (
        int(1.1 * wanted * (drawn + 1) / (entered + 1)) + 20
    ),
    _some_of=lambda _, entrants, wanted: np.sort(entrants)[:wanted],
)


@fixed_batches
def make(seed: int) -> Case:
    if seed >= RECURRENT:
        return _recurrent(seed)
    if seed >= LIFETIME:
        return _lifetime(seed)
    if seed >= PANEL:
        return _panel(seed)
    draws = _Draws(seed)
    data = draws.spoil(draws.cohort())
    options, response = draws.options(data), EXACT if draws.exact else VISITS
    if seed >= FLEXIBLE:
        options = with_flexible_baseline(draws.name, options, seed)
    if draws.name != "discrete":
        options["rounding"] = "exact"
    if draws.name == "multi-state":
        data, response = _as_spells(data), SPELLS
    kinds = {
        "drop-out": scr.DropoutIllnessDeath,
        "additive": scr.AdditiveIllnessDeath,
        "multi-state": scr.MultiState,
        "discrete": scr.LongitudinalBivariate,
    }
    x = "s(x)" if seed >= FLEXIBLE and seed % 5 == 0 and draws.name != "additive" else "x"
    right = x if "additive" in options else f"{x} + z"
    return Case(
        draws.name, kinds.get(draws.name, scr.IllnessDeath), f"{response} ~ {right}", data, options
    )


#: Estimates at infinity can have several limits. The fit has warned that it ended at one.
OTHER_LIMIT = "a reported boundary, below another start's"
SOUND = [
    "a maximum",
    "a reported boundary",
    OTHER_LIMIT,
    "no maximum, with the cause",
    "refused, with the cause",
]
#: How far the other starts lie from the usual one, in units of a log hazard or log odds.
SPREADS = (0.2, 0.5, 1.0)


class Verdict(NamedTuple):
    end: str
    #: What was maximised, with any penalty; NaN unless the fit converged.
    value: float = np.nan


def judge(seed: int, **changes: Any) -> Verdict:
    """``changes`` replace the case's own options."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            case = make(seed)
            fit = case._replace(options=case.options | changes).model().fit()
            summary = " ".join(str(fit.summary()).split())
        except scr.DataError:
            return Verdict("refused, with the cause")
        except Exception as error:
            return Verdict(f"FAULT: {type(error).__name__}")
    warned = {warning.category for warning in caught}
    if not fit.converged:
        if ConvergenceWarning in warned:
            return Verdict("no maximum, with the cause")
        return Verdict("FAULT: silent failure")
    errors = fit.bse.drop(fit.at_boundary, errors="ignore")
    if "Its spline's coefficients have no standard error" in summary:
        variances = pd.Series(np.diag(fit.cov_params()), fit.params.index)
        errors = errors.fillna(variances.filter(like=".spline_"))
    if not np.isfinite([fit.llf, *errors]).all():
        return Verdict("FAULT: unexplained NaN")
    return _against_other_starts(fit, scr.BoundaryWarning in warned, np.random.default_rng(seed))


def _against_other_starts(fit: Any, warned: bool, rng: np.random.Generator) -> Verdict:
    """Each start gets one local maximisation, so this does not repeat the fit's own search."""
    model, problem = fit.model, fit.model._fitter.problem
    if not abs(model.loglike(fit.params) - fit.llf) < 1e-3:
        return Verdict("FAULT: llf is not that of params")
    penalised, top = model._fitter.problem_at(model._fitter.working(fit.params))
    penalised = penalised.penalised(problem.share)
    value = penalised.objective(top).value
    if penalised.maximize_from(top + rng.normal(0, 0.01, len(top)), 5).at.value > value + 0.01:
        return Verdict("FAULT: false convergence", value)
    for spread in SPREADS:
        start = np.append(problem.coordinates.start(), 0.0)[: model.k_params]
        start += rng.normal(0, spread, len(start))
        higher_theta = rng.uniform(0, 3)
        if model.frailty is not None:
            start[-1] += higher_theta
        rival = problem.maximize_from(start, 60)
        if rival.converged and rival.at.value > value + 0.01:
            return Verdict(OTHER_LIMIT if warned else "FAULT: a higher maximum", value)
    return Verdict("a reported boundary" if fit.at_boundary else "a maximum", value)
