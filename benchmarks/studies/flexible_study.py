"""Coverage under hazards that no Weibull fits: a hump for illness, and a bathtub for death.

The cohorts and the true risks come from this file alone. The script also counts false alarms of
the tests that go with smooth curves. Its exit status is 1 if a Cox or smooth interval covers less
often than it should, by more than chance explains, or if the smooth hazards' error is the larger.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import integrate

import semicompreg as scr

FORMULA = "Surv3(Y1, d1, Y2, d2) ~ x + z"
THETA, END, HORIZON = 0.8, 10.0, 5.0
EFFECTS = {"h1": (0.5, -0.3), "h2": (-0.4, 0.3), "h3": (0.3, 0.2)}
HAZARDS = {
    "h1": lambda t: 0.02 + 0.3 * (t / 1.5) ** 2 * np.exp(2 - 2 * t / 1.5),
    "h2": lambda t: 0.15 * np.exp(-t / 0.7) + 0.025 * np.exp(t / 4),
    "h3": lambda t: 0.15 + 0.5 * t * np.exp(1 - t),
}
GRID = np.linspace(0, END, 10_001)
CUMULATIVE = {
    k: integrate.cumulative_trapezoid(h(GRID), GRID, initial=0) for k, h in HAZARDS.items()
}
PERSON = {"x": 1, "z": 0}
#: The hazards' squared error is integrated over these times, for someone with both covariates at 0.
TIMES = np.linspace(0.05, 7, 140)


def draw(n: int, rng: np.random.Generator, theta: float = THETA) -> pd.DataFrame:
    x, z = rng.binomial(1, 0.5, n), rng.normal(size=n)
    u = rng.gamma(1 / theta, theta, n) if theta else 1.0
    illness, death, stay = (
        np.interp(
            rng.exponential(size=n) / (u * np.exp(a * x + b * z)), CUMULATIVE[k], GRID, right=np.inf
        )
        for k, (a, b) in EFFECTS.items()
    )
    death = np.where(illness < death, illness + stay, death)
    end = np.minimum(death, rng.uniform(4, END, n))
    times = {"Y1": np.minimum(illness, end), "d1": illness < end, "Y2": end, "d2": death == end}
    return pd.DataFrame(times | {"x": x, "z": z, "noise": rng.uniform(size=n)})


def true_values() -> dict[str, float]:
    t = GRID[GRID <= HORIZON]
    rate, dose = (
        {k: np.exp(EFFECTS[k][0]) * values[k][: len(t)] for k in HAZARDS}
        for values in ({k: h(GRID) for k, h in HAZARDS.items()}, CUMULATIVE)
    )

    def risk(k: str, more: Any = 0.0) -> float:
        frailty = (1 + THETA * (dose["h1"] + dose["h2"] + more)) ** (-1 / THETA - 1)
        return integrate.trapezoid(rate[k] * frailty, t)

    death = risk("h2") + risk("h1") - risk("h1", dose["h3"][::-1])
    effects = {
        f"{k}.{c}": b for k, pair in EFFECTS.items() for c, b in zip("xz", pair, strict=True)
    }
    return effects | {"theta": THETA, "illness by 5": risk("h1"), "death by 5": death}


def intervals(fit: Any) -> dict[str, Any]:
    table = fit.tidy()[["estimate", "ci_lower", "ci_upper"]]
    found = {name: row.to_numpy() for name, row in table.iterrows()}
    risks = fit.get_prediction(PERSON, HORIZON, "cumulative_incidence").summary_frame()
    risks = risks.droplevel(["row", "time"])
    found |= {
        f"{name} by 5": risks.loc[name].drop("se").to_numpy() for name in ("illness", "death")
    }
    return found | {"theta": np.exp(found["log_theta"])}


def squared_error(fit: Any) -> float:
    fitted = fit.predict({"x": 0, "z": 0}, TIMES, "hazard", frailty=1.0, onset=0)
    return sum(integrate.trapezoid((fitted[k] - h(TIMES)) ** 2, TIMES) for k, h in HAZARDS.items())


def replicate(seed: int, n: int, search: bool) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    data, truth, rows = draw(n, np.random.default_rng(seed)), true_values(), []
    fits = {
        name: scr.IllnessDeath.from_formula(FORMULA, data, baseline=name, clock="semi-markov").fit()
        for name in ("weibull", "cox", "smooth")
    }
    for name, fit in fits.items():
        found = intervals(fit)
        for key, value in truth.items():
            estimate, lower, upper = found[key]
            covered = fit.converged and lower <= value <= upper
            rows.append(
                {"fit": name, "of": key, "bias": estimate - value, "covered": 100 * covered}
            )
    if search:
        fits["search_splines"] = fits["weibull"].model.search_splines().fit
        rows += [{"fit": k, "error": squared_error(f)} for k, f in fits.items() if k != "cox"]
    return rows


def false_alarms(seed: int, n: int) -> dict[str, float]:
    """There is no frailty, z acts in a straight line, and the noise has no effect."""
    warnings.simplefilter("ignore")
    data = draw(n, np.random.default_rng([1, seed]), 0.0)
    fit = scr.IllnessDeath.from_formula(FORMULA, data, baseline="smooth", clock="semi-markov").fit()
    terms = (
        scr.IllnessDeath.from_formula(
            "Surv3(Y1, d1, Y2, d2) ~ x + s(z) + s(noise)",
            data,
            baseline="cox",
            frailty=None,
            clock="semi-markov",
        )
        .fit()
        .smooth_terms()
    )
    return {
        "no frailty": fit.test_frailty().pvalue < 0.05,
        "no effect": (terms.pvalue.filter(like="noise") < 0.05).mean(),
        "a straight line": (terms.pvalue_linear < 0.05).mean(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2000)
    parser.add_argument("--nrep", type=int, default=1000)
    parser.add_argument("--searches", type=int, default=100, help="replicates with search_splines")
    parser.add_argument("--alarms", type=int, default=500, help="replicates for false alarms")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run = Parallel(options.jobs)
    replicates = run(
        delayed(replicate)(j, options.n, j < options.searches) for j in range(options.nrep)
    )
    rows = pd.DataFrame([row for cohort_rows in replicates for row in cohort_rows])
    table = rows.pivot_table(["bias", "covered"], "of", "fit", sort=False)
    print(f"{options.nrep} cohorts of {options.n:,}\n{table.round(3).to_string()}")
    least = pd.Series(93.0, table.index).mask(table.index == "theta", 92.0)
    short = table.covered[["cox", "smooth"]].lt(
        least - 200 * np.sqrt(0.0475 / options.nrep), axis=0
    )
    worse = False
    if options.searches:
        errors = rows.dropna(subset="error").groupby("fit").error.agg(["mean", "median", "sem"])
        print(f"Integrated squared error of the three hazards\n{errors.to_string()}")
        worse = errors["mean"]["smooth"] > errors["mean"]["search_splines"]
    if options.alarms:
        alarms = pd.DataFrame(
            run(delayed(false_alarms)(j, options.n) for j in range(options.alarms))
        )
        print(f"True hypotheses rejected at 5%, in percent\n{(100 * alarms.mean()).to_string()}")
    return int(short.any(axis=None) or worse)


if __name__ == "__main__":
    raise SystemExit(main())
