"""How often the 95% intervals of accelerated failure times and of a cured share cover.

The lives come from SciPy's distributions, and the true predictions are counts in many of them.
Each finished cohort is kept, so the same command resumes a run that was stopped.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import semicompreg as sc
from benchmarks.studies._coverage import print_coverage


class Design(NamedTuple):
    #: The distributions of h1, h2 and h3.
    forms: tuple[str, str, str]
    latest_entry: float = 0.0
    has_cure: bool = False


DESIGNS = {
    "log-normal": Design(("lognormal", "lognormal", "lognormal")),
    "log-logistic, late entry": Design(("loglogistic",) * 3, latest_entry=2.0),
    "generalised gamma": Design(("gengamma", "weibull", "gamma")),
    "cure": Design(("lognormal", "weibull", "weibull"), has_cure=True),
    "cure, late entry": Design(("weibull",) * 3, latest_entry=2.0, has_cure=True),
}
#: Each transition's intercept, sigma, and coefficients of arm and x.
TIMES = {"h1": (1.0, 0.8, 0.4, -0.3), "h2": (2.3, 0.7, 0.0, -0.2), "h3": (1.1, 0.9, -0.2, -0.3)}
Q, THETA = -0.5, 0.6
#: The log odds of cure, in arms 0 and 1.
CURE = np.array([-0.5, 0.3])
RISK_AT, HORIZON, DISCOUNT = 5.0, 20.0, 0.035


def distribution(form: str, sigma: float) -> Any:
    """That of exp(sigma W)."""
    if form in ("gamma", "gengamma"):
        q = sigma if form == "gamma" else Q
        return stats.gengamma(a=q**-2, c=q / sigma, scale=abs(q) ** (2 * sigma / q))
    if form == "lognormal":
        return stats.lognorm(sigma)
    return {"weibull": stats.weibull_min, "loglogistic": stats.fisk}[form](1 / sigma)


def live(
    design: Design, arm: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The times of illness, which is infinite if it never comes, and of death."""
    frailty = rng.gamma(1 / THETA, THETA, len(x))
    latent = []
    for form, (intercept, sigma, of_arm, of_x) in zip(design.forms, TIMES.values(), strict=True):
        survival = np.exp(-rng.exponential(size=len(x)) / frailty)
        with np.errstate(all="ignore"):  # a tiny frailty can give an infinite time
            scale = np.exp(intercept + of_arm * arm + of_x * x)
            latent.append(scale * distribution(form, sigma).isf(survival))
    illness, death, stay = latent
    falls_ill = illness < death
    if design.has_cure:
        falls_ill &= rng.random(len(x)) > special.expit(CURE[arm])
    return np.where(falls_ill, illness, np.inf), np.where(falls_ill, illness + stay, death)


def recruit(design: Design, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Those of ``size`` people who are healthy at entry, followed for 6 to 12 years."""
    arm, x = rng.integers(2, size=size), rng.normal(size=size)
    illness, death = live(design, arm, x, rng)
    entry = rng.uniform(0, design.latest_entry, size)
    end = np.minimum(death, entry + rng.uniform(6, 12, size))
    data = pd.DataFrame({"arm": arm, "x": x, "L": entry, "Y1": np.minimum(illness, end), "Y2": end})
    return data.assign(d1=illness < end, d2=death == end).query("Y1 > L")


def true_values(design: Design, size: int = 1_000_000) -> dict[str, float]:
    truth = {"h1.arm": TIMES["h1"][2], "h3.arm": TIMES["h3"][2], "log_theta": np.log(THETA)}
    truth |= {f"{name}.log_sigma": np.log(TIMES[name][1]) for name in ("h1", "h3")}
    if "gengamma" in design.forms:
        truth["h1.Q"] = Q
    if design.has_cure:
        truth |= {"cure.arm": CURE[1] - CURE[0], "cured": special.expit(CURE[0])}
    (illness, untreated), (_, treated) = (
        live(design, np.full(size, arm), np.zeros(size), np.random.default_rng(0)) for arm in (0, 1)
    )
    rate = np.log1p(DISCOUNT)
    gain = np.exp(-rate * untreated.clip(max=HORIZON)) - np.exp(-rate * treated.clip(max=HORIZON))
    return truth | {"risk": np.mean(illness <= RISK_AT), "years gained": gain.mean() / rate}


def intervals(design: Design, data: pd.DataFrame) -> dict[str, list[float]]:
    fit = sc.IllnessDeath.from_formula(
        "Surv3(L, Y1, d1, Y2, d2) ~ arm + x",
        data,
        baseline={name: sc.AFT(form) for name, form in zip(TIMES, design.forms, strict=True)},
        clock="semi-markov",
        cure="arm" if design.has_cure else None,
    ).fit()
    found = {name: list(limits) for name, limits in fit.conf_int().iterrows()}
    person, limits = {"arm": 0, "x": 0.0}, ["ci_lower", "ci_upper"]
    if design.has_cure:
        found["cured"] = list(fit.cured_share(person)[limits].iloc[0])
    risk = fit.get_prediction(person, [RISK_AT], "cumulative_incidence").summary_frame()
    gain = fit.compare_scenarios(
        {"arm": 1}, {"arm": 0}, person, times=[HORIZON], which="life_expectancy", discount=DISCOUNT
    ).loc[HORIZON, "total"]
    return found | {
        "risk": list(risk[limits].iloc[0]),
        "years gained": [gain.difference_lower, gain.difference_upper],
    }


def intervals_of_cohort(name: str, size: int, number: int) -> dict[str, list[float]]:
    rng = np.random.default_rng([list(DESIGNS).index(name), number, 1])
    return intervals(DESIGNS[name], recruit(DESIGNS[name], size, rng))


def main() -> None:
    print_coverage(
        "distributions",
        __doc__,
        designs=list(DESIGNS),
        intervals=intervals_of_cohort,
        true_values=lambda name: true_values(DESIGNS[name]),
        size=800,
        repeats=200,
    )


if __name__ == "__main__":
    main()
