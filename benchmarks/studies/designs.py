"""The five papers' simulation studies: for each setting, a generator, its fits and the truth."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, linalg, special

import semicompreg as scr
from benchmarks.common import WEIBULL_MODEL
from tests.lee_design import FORMULA, LOG_THETA, TRUTH

COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]
RISKS = ["healthy", "ill", "dead_without_illness", "dead_after_illness"]


class Setting(NamedTuple):
    generate: Any
    fits: dict[str, Any]
    truth: dict[str, float]
    nrep: int


def uniform(low: float, high: float) -> Any:
    return lambda rng, size: rng.uniform(low, high, size)


def cohort(simulate: Any, *arguments: Any, **options: Any) -> Any:
    return lambda rng: simulate(*arguments, **options, rng=rng)


def wald(fit: Any) -> pd.DataFrame:
    """Wald intervals for all the parameters. One on a boundary has none."""
    margin = special.ndtri(0.975) * fit.bse
    columns = [fit.params, fit.bse, fit.params - margin, fit.params + margin]
    return pd.concat(columns, axis=1).set_axis(COLUMNS, axis=1)


def risks(fit: Any, who: dict[str, float], time: float) -> pd.DataFrame:
    """The predicted probability of each state, with its interval."""
    table = fit.get_prediction(who, time).summary_frame()
    return table.set_axis(RISKS).set_axis(COLUMNS, axis=1)


def markov_states(rates: dict[tuple[int, int], float], time: float) -> Any:
    """The probability of each state, from the first, under constant rates."""
    generator = np.zeros((np.max(list(rates)) + 1,) * 2)
    for (source, target), rate in rates.items():
        generator[source, target] += rate
        generator[source, source] -= rate
    return linalg.expm(generator * time)[0]


def lee_risks(theta: float, time: float) -> dict[str, float]:
    """The true probabilities at x = 1, by integrating over the time of leaving the first state."""
    kappa, alpha = np.exp([[a + b for a, _, b in TRUTH], [a for _, a, _ in TRUTH]])

    def leaving(s: float, k: int, afterwards: float) -> float:
        total = kappa[:2] @ s ** alpha[:2] + afterwards * kappa[2] * (time - s) ** alpha[2]
        return kappa[k] * alpha[k] * s ** (alpha[k] - 1) * (1 + theta * total) ** (-1 / theta - 1)

    def chance(k: int, afterwards: float) -> float:
        return integrate.quad(leaving, 0, time, (k, afterwards))[0]

    ill = chance(0, afterwards=1)
    ever = chance(0, afterwards=0)
    dead = chance(1, afterwards=0)
    return dict(zip(RISKS, [1 - ever - dead, ill, dead, ever - ill], strict=True))


LEE = {
    f"h{k + 1}.{name}": value
    for k, row in enumerate(TRUTH)
    for name, value in zip(("log_kappa", "log_alpha", "x"), row, strict=True)
} | {"log_theta": LOG_THETA}
EFFECTS = {name: LEE[name] for name in ("h1.x", "h2.x", "h3.x")}
HAZARDS = {f"{kind} h{k}": 0.0 for kind in ("model", "smoothed") for k in (1, 2, 3)}


def _lee_fit(baseline: Any, data: pd.DataFrame) -> pd.DataFrame | None:
    """With theta's profile interval, and the integrated squared errors of the baselines."""
    fit = scr.IllnessDeath.from_formula(FORMULA, data, baseline=baseline, clock="semi-markov").fit()
    if not fit.converged:
        return None
    table, hazards = pd.concat([wald(fit), risks(fit, {"x": 1}, 20)]), HAZARDS.copy()
    table.loc["theta"] = [fit.theta, 0.0, *fit.profile_conf_int("theta")]
    events = [
        data.Y1[data.d1 == 1],
        data.Y2[data.d2 > data.d1],
        (data.Y2 - data.Y1)[data.d1 * data.d2 == 1],
    ]
    grid = np.linspace(0.1, 29.9, 150)
    model = fit.predict({"x": 0}, grid, "hazard", frailty=1.0, onset=0).to_numpy().T
    smoothed = fit.smoothed_hazards(grid, by="x").predicted.loc[0].to_numpy().T
    for k, (times, (log_kappa, log_alpha, _)) in enumerate(zip(events, TRUTH, strict=True)):
        true = np.exp(log_kappa + log_alpha) * grid ** np.expm1(log_alpha)
        seen = (grid >= times.min()) & (grid <= times.max())
        for kind, estimate in (("model", model[k]), ("smoothed", smoothed[k])):
            hazards[f"{kind} h{k + 1}"] = np.nansum((estimate - true)[seen] ** 2) * (
                grid[1] - grid[0]
            )
    return pd.concat([table, pd.DataFrame({"estimate": hazards, "se": 0.0})])


def _exposed(rng: np.random.Generator, size: int) -> dict[str, Any]:
    return {"x": rng.binomial(1, 0.57, size)}


def lee() -> dict[str, Setting]:
    truth = EFFECTS | {"log_theta": LOG_THETA, "theta": np.exp(LOG_THETA)} | HAZARDS
    truth |= lee_risks(np.exp(LOG_THETA), 20)
    fits = {"Weibull": partial(_lee_fit, "weibull"), "B-spline": partial(_lee_fit, scr.BSpline(1))}
    generate = cohort(scr.simulate_illness_death, 5000, LEE, _exposed, entry=uniform(0, 13), end=30)
    heavy = LEE | {"log_theta": 0.0}
    late = cohort(scr.simulate_illness_death, 5000, heavy, _exposed, entry=uniform(0, 30), end=40)

    def fit(at: str, data: pd.DataFrame) -> pd.DataFrame | None:
        result = scr.IllnessDeath.from_formula(FORMULA, data, frailty_at=at, **WEIBULL_MODEL).fit()
        return pd.concat([wald(result), risks(result, {"x": 1}, 20)]) if result.converged else None

    conventions = {at: partial(fit, at) for at in ("origin", "entry")}
    return {
        "lee": Setting(generate, fits, truth, 1000),
        "lee-truncated": Setting(
            late, conventions, EFFECTS | {"log_theta": 0.0} | lee_risks(1, 20), 1000
        ),
    }


#: Laws of the log frailty with the mean 0 and the variance 0.01 of the normal one.
LOG_FRAILTIES = {
    "uniform": lambda rng, size: rng.uniform(-0.1732, 0.1732, size),
    "Laplace": lambda rng, size: rng.laplace(0, 0.0707, size),
    "log-gamma": lambda rng, size: np.log(rng.gamma(100.5, 0.01, size)),
}


KIM_METHODS = {
    "unseen illness": {"unseen_illness": True},
    "exact": {},
    "weighted": {"interval_method": "weighted"},
    "right": {"interval_method": "right"},
}


def _kim(dropout: float, changes: dict[str, float], law: Any, methods: list[str]) -> Setting:
    truth = {f"h{k}.{name}": b for name, b in (("w", 0.01), ("add.z", 0.004)) for k in range(1, 6)}
    truth |= changes
    rates = {
        f"h{k + 1}.log_rate": np.log(r) for k, r in enumerate([2e-3, 1e-3, 2e-3, dropout, 2e-3])
    }
    generate = cohort(
        scr.simulate_dropout,
        200,
        truth | rates,
        lambda rng, size: {"z": rng.binomial(1, 0.5, size), "w": rng.normal(size=size)},
        baseline="exponential",
        frailty=lambda rng, size: np.exp(law(rng, size)),
        end=365,
        unseen_illness=True,
        visits=lambda rng, size: np.abs(rng.normal(np.arange(1, 24) * 365 / 24, 3, (size, 23))),
    )
    formula = "Surv3Interval(last_healthy, first_ill, d1, Y2, d2) ~ w"
    options = {"lost": "lost", "additive": "z", "baseline": "exponential", "unseen_illness": False}

    def fit(method: str, data: pd.DataFrame) -> pd.DataFrame | None:
        arguments = options | KIM_METHODS[method]
        result = scr.DropoutIllnessDeath.from_formula(formula, data, **arguments).fit()
        if not result.converged:
            return None
        table = wald(result)
        table.loc["theta"] = [result.theta, 0.0, np.nan, np.nan]
        return pd.concat([table, risks(result, {"z": 1, "w": 0}, 120)])

    # With constant hazards, the forward equations have an exact solution at each frailty.
    h = {k: np.exp(rates[f"h{k}.log_rate"]) + truth[f"h{k}.add.z"] for k in range(1, 6)}
    moves = {(0, 1): h[1], (0, 2): h[2], (1, 3): h[3], (0, 4): h[4], (4, 1): h[1], (4, 2): h[5]}
    nodes, weights = special.roots_hermitenorm(20)
    states = np.average(
        [markov_states(moves, 120 * np.exp(0.1 * node)) for node in nodes], 0, weights
    )
    known = dict(zip(RISKS, [states[0] + states[4], *states[1:4]], strict=True))
    fits = {method: partial(fit, method) for method in methods}
    return Setting(generate, fits, truth | {"theta": 0.01} | known, 500)


def kim() -> dict[str, Setting]:
    def normal(rng: np.random.Generator, size: int) -> Any:
        return rng.normal(0, 0.1, size)

    methods = ["unseen illness", "weighted", "right"]
    levels = {"low": 7.5e-4, "moderate": 2e-3, "high": 4e-3}
    sets = {
        "accelerated": {"h3.w": 0.0125, "h3.add.z": 0.005},
        "decelerated": {"h2.w": 0.02, "h2.add.z": 0.008},
    }
    settings = {name: _kim(rate, {}, normal, methods) for name, rate in levels.items()}
    settings["moderate"] = _kim(2e-3, {}, normal, list(KIM_METHODS))
    settings |= {name: _kim(2e-3, changes, normal, methods[1:]) for name, changes in sets.items()}
    settings |= {name: _kim(2e-3, {}, law, ["weighted"]) for name, law in LOG_FRAILTIES.items()}
    return {f"kim-{name}": setting for name, setting in settings.items()}


def _nevo(dependence: dict[str, float], local: Any, rules: list[str], **design: Any) -> Setting:
    edges, k = np.arange(11.0), np.arange(10)
    truth = {"p1.x": -0.4, "p1.w": 0.5, "p2.x": -0.5, "p2.w": 0.3}
    truth |= {"p2.ill": 0.0, "p2.ill:x": 0.0, "local.x": 0.0} | dependence
    trends = {"p1": special.logit(0.06 + 0.01 * k), "p2": -2.8 + 0.15 * k, "local": local + 0 * k}
    levels = {f"{part}.interval_{j + 1}": trend[j] for part, trend in trends.items() for j in k}
    generate = cohort(
        scr.simulate_longitudinal,
        2000,
        truth | levels,
        _exposed,
        partition=edges,
        time_varying=lambda rng, size: {"w": rng.binomial(1, 0.4, (size, 10))},
        **design,
    )

    # At x = 0 and w = 0, up to time 6. Both events have the root of the odds ratio's quadratic.
    states = np.eye(4)[0]
    for a1, a2, a3 in np.transpose(list(trends.values()))[:6]:
        p1, p2, dies = special.expit([a1, a2, a2 + truth["p2.ill"]])
        odds = np.exp(a3)
        s = 1 + (p1 + p2) * (odds - 1)
        both = 2 * odds * p1 * p2 / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * p1 * p2))
        healthy = [1 - p1 - p2 + both, p1 - both, p2 - both, both]
        states = states @ [healthy, [0, 1 - dies, 0, dies], *np.eye(4)[2:]]
    truth = truth | dict(zip(RISKS, states, strict=True))

    def fit(rule: str, frames: Any) -> pd.DataFrame | None:
        result = scr.LongitudinalBivariate.from_formula(
            f"{FORMULA} + w | ill * x + w | x",
            frames[0],
            partition=edges,
            baseline=scr.PSpline(5),
            penalty=1.0,
            rule=rule,
            id="id",
            time_varying=frames[1],
        ).fit()
        table = pd.concat([wald(result), risks(result, {"x": 0, "w": 0}, 6)])
        return table if result.converged else None

    return Setting(
        generate, {rule: partial(fit, rule) for rule in rules}, truth, 1000 // min(len(rules), 2)
    )


def nevo() -> dict[str, Setting]:
    whole = {
        "entry": lambda rng, size: rng.integers(0, 3, size),
        "end": lambda rng, size: rng.integers(4, 25, size),
    }
    involved = {"p2.ill": 0.4, "p2.ill:x": 0.3, "local.x": 0.4}, 1 - 0.02 * (np.arange(10) - 3) ** 2
    rules = ["conservative", "nearest", "anticonservative"]
    return {
        "nevo-null": _nevo({}, 0.0, ["nearest"], **whole),
        "nevo-simple": _nevo({"p2.ill": 0.4}, 0.7, ["nearest"], **whole),
        "nevo-complex": _nevo(*involved, ["nearest"], **whole),
        "nevo-partial": _nevo(*involved, rules, entry=uniform(0, 3), end=uniform(4, 25)),
    }


def additive() -> dict[str, Setting]:
    effects = {f"h{k}.x": 1.0 for k in (1, 2, 3)}
    rates, settings = {f"h{k}.rate_1": 1.0 for k in (1, 2, 3)}, {}

    def fit(data: pd.DataFrame) -> pd.DataFrame | None:
        result = scr.AdditiveIllnessDeath.from_formula(
            FORMULA, data, baseline="exponential", frailty_mean=1
        ).fit()
        if not result.converged:
            return None
        table = pd.concat([wald(result), risks(result, {"x": 1}, 0.3)])
        table.loc["theta"] = [result.theta, 0.0, *result.profile_conf_int("theta")]
        return table

    for theta in (0.3, 0.8):
        truth = effects | {"log_theta": np.log(theta)}
        generate = cohort(scr.simulate_additive, 300, truth | rates, _exposed, end=uniform(0, 3))
        nodes, weights = special.roots_genlaguerre(40, 1 / theta - 1)
        hazards = [dict.fromkeys([(0, 1), (0, 2), (1, 3)], 2 + theta * node) for node in nodes]
        states = np.average([markov_states(rates, 0.3) for rates in hazards], 0, weights)
        truth = truth | {"theta": theta} | dict(zip(RISKS, states, strict=True))
        settings[f"additive-{theta}"] = Setting(generate, {"Newton": fit}, truth, 1000)
    return settings


def weissbach() -> dict[str, Setting]:
    """At each age a stroke doubles the rate of dementia."""
    at_70 = {
        "healthy": {"stroke": 0.015, "dementia": 0.01, "dead": 0.02},
        "stroke": {"dementia": 0.02, "dead": 0.05},
    }
    at_70["dementia"] = {"dead": 0.1}
    rates = {
        f"{source}_to_{target}.log_rate_{j + 1}": np.log(rate * 2.5 ** (j - 2))
        for source, targets in at_70.items()
        for target, rate in targets.items()
        for j in range(4)
    }
    bands = scr.Piecewise([10, 20, 30])
    graph = {source: list(targets) for source, targets in at_70.items()}
    generate = cohort(
        scr.simulate_multistate,
        20_000,
        rates,
        graph,
        baseline=bands,
        entry=uniform(0, 40),
        follow_up=9,
    )

    def fit(spells: pd.DataFrame) -> pd.DataFrame:
        formula = "Spell(start, stop, from_state, to_state) ~ 1"
        options = {"id": "id", "baseline": bands, "clock": "markov"}
        result = scr.MultiState.from_formula(formula, spells, **options).fit()
        ratios = result.contrast("stroke_to_dementia", "healthy_to_dementia").assign(se=0.0)
        ratios = ratios[["ratio", "se", "ratio_lower", "ratio_upper"]].set_axis(COLUMNS, axis=1)
        at_30 = result.get_prediction(times=30, start=20).summary_frame().droplevel([0, 1])
        return pd.concat(
            [wald(result), ratios.loc[["overall", "adjusted"]], at_30.set_axis(COLUMNS, axis=1)]
        )

    states = [*at_70, "dead"]
    moves = {
        (states.index(source), states.index(target)): rate
        for source, targets in at_70.items()
        for target, rate in targets.items()
    }
    known = dict(zip(states, markov_states(moves, 10), strict=True))

    return {
        "weissbach": Setting(
            generate, {"closed form": fit}, rates | known | {"overall": 2, "adjusted": 2}, 1000
        )
    }


SETTINGS = lee() | nevo() | additive() | weissbach() | kim()
