"""How often the checks of a model raise a false alarm, and how often they find a real fault.

Each cohort is fitted by its true model, or by one that is wrong in one way. The script exits with
status 1 if a test of proportional hazards rejects outside 3 to 7% of true models, or if advice
appears on more than 1% of them.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import semicompreg as scr
from benchmarks.common import WEIBULL_MODEL

EXACT = "Surv3(L, Y1, d1, Y2, d2) ~ x + z"
VISITS = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2) ~ x + z"
EFFECTS = {f"h{k}.{name}": b for k in (1, 2, 3) for name, b in (("x", 0.7), ("z", -0.3))}
WEIBULL = EFFECTS | {
    f"h{k}.{name}": np.log(value)
    for k, pair in enumerate([(0.02, 1.3), (0.015, 1.5), (0.15, 1.2)], start=1)
    for name, value in zip(("log_kappa", "log_alpha"), pair, strict=True)
}


class Setting(NamedTuple):
    fit: Callable[[np.random.Generator], Any]
    #: As a share of the replicates asked for.
    share: float = 1.0
    is_true: bool = True


def covariates(rng: np.random.Generator, size: int) -> dict[str, Any]:
    return {"x": rng.binomial(1, 0.5, size), "z": rng.normal(size=size)}


def illness_death(n: int, theta: float, fitted: dict[str, Any], **design: Any) -> Any:
    def fit(rng: np.random.Generator) -> Any:
        truth = WEIBULL | ({"log_theta": np.log(theta)} if theta else {})
        law = "gamma" if theta else None
        data = scr.simulate_illness_death(
            n, truth, covariates, frailty=law, end=20, rng=rng, **design
        )
        formula = VISITS if "visits" in design else EXACT
        return scr.IllnessDeath.from_formula(formula, data, **WEIBULL_MODEL | fitted).fit()

    return fit


def clustered(theta: float) -> Any:
    """50 clusters of unequal size, each of families whose members have the same history."""

    def fit(rng: np.random.Generator) -> Any:
        truth = WEIBULL | ({"log_theta": np.log(theta)} if theta else {})
        law = "gamma" if theta else None
        data = scr.simulate_illness_death(1000, truth, covariates, frailty=law, end=20, rng=rng)
        data["site"] = rng.choice(50, len(data), p=np.linspace(1, 3, 50) / 100)
        data = data.loc[data.index.repeat(rng.integers(1, 4, len(data)))]
        model = scr.IllnessDeath.from_formula(EXACT, data, frailty=law, **WEIBULL_MODEL)
        return model.fit(cov_type="cluster", cov_kwds={"groups": "site"})

    return fit


def hospitals(rng: np.random.Generator) -> Any:
    def patients(rng: np.random.Generator, size: int) -> dict[str, Any]:
        return covariates(rng, size) | {"site": rng.choice(25, size, p=np.linspace(1, 3, 25) / 50)}

    truth = WEIBULL | {"log_theta": np.log(0.3)}
    data = scr.simulate_illness_death(1000, truth, patients, groups="site", end=20, rng=rng)
    return scr.IllnessDeath.from_formula(EXACT, data, groups="site", **WEIBULL_MODEL).fit()


def weighted(rng: np.random.Generator) -> Any:
    data = scr.simulate_illness_death(4000, WEIBULL, covariates, frailty=None, end=20, rng=rng)
    data["w"] = np.where(data.d1, 1.0, 4.0)
    data = data[rng.random(len(data)) < 1 / data.w]
    model = scr.IllnessDeath.from_formula(EXACT, data, frailty=None, weights="w", **WEIBULL_MODEL)
    return model.fit()


def additive(rng: np.random.Generator) -> Any:
    truth = {f"h{k}.{name}": 1.0 for k in (1, 2, 3) for name in ("rate_1", "x")}
    data = scr.simulate_additive(2000, truth | {"log_theta": 0.0}, covariates, end=1.5, rng=rng)
    return scr.AdditiveIllnessDeath.from_formula(
        EXACT, data, baseline="exponential", frailty_mean=1
    ).fit()


def recurrent(rng: np.random.Generator) -> Any:
    rates = {"well_to_ill": 0.2, "ill_to_well": 1.0, "well_to_dead": 0.03, "ill_to_dead": 0.2}
    truth = {f"{name}.log_rate": np.log(rate) for name, rate in rates.items()}
    truth |= {"well_to_ill.x": 0.5, "log_theta": np.log(0.5)}
    graph = {"well": ["ill", "dead"], "ill": ["well", "dead"]}
    data = scr.simulate_multistate(1000, truth, graph, covariates, frailty="gamma", end=10, rng=rng)
    formula = "Spell(start, stop, from_state, to_state) ~ x"
    options = {"baseline": "exponential", "clock": "markov", "frailty": "gamma"}
    return scr.MultiState.from_formula(formula, data, id="id", **options).fit()


LATE = {"entry": lambda rng, size: rng.uniform(0, 8, size)}
SETTINGS = {
    "theta = 1, n = 5,000": Setting(illness_death(5000, 1.0, {})),
    "theta = 0.25, n = 500": Setting(illness_death(500, 0.25, {})),
    "theta = 0, fitted with a frailty": Setting(illness_death(1000, 0.0, {})),
    "late entry, Markov": Setting(
        illness_death(2000, 1.0, {"clock": "markov"}, clock="markov", **LATE)
    ),
    "seen at visits": Setting(
        illness_death(1000, 1.0, {"clock": "markov"}, clock="markov", visits=2), 0.3
    ),
    "50 clusters": Setting(clustered(0.0)),
    "50 clusters, theta = 1": Setting(clustered(1.0)),
    "a frailty shared by 25 groups": Setting(hospitals, 0.5),
    "sampling weights": Setting(weighted),
    "additive": Setting(additive, 0.5),
    "recurrent illness": Setting(recurrent, 0.5),
    "wrong clock": Setting(
        illness_death(2000, 0.0, {"frailty": None, "clock": "markov"}), 0.1, False
    ),
    "rigid baseline": Setting(
        illness_death(
            2000, 1.0, {"baseline": {"h1": "weibull", "h2": "exponential", "h3": "weibull"}}
        ),
        0.1,
        False,
    ),
}


def one(name: str, number: int) -> list[float]:
    with warnings.catch_warnings(action="ignore"):
        fit = SETTINGS[name].fit(np.random.default_rng([zlib.crc32(name.encode()), number]))
        if not fit.converged:
            return [np.nan] * 4
        check = fit.check()
        pvalues = fit.test_proportional_hazards().table.pvalue
    whole = pvalues[~pvalues.index.str.contains(".", regex=False)]
    summary = check.table.drop(
        ["proportional hazards", "constant effect"], level="check", errors="ignore"
    )
    terms = pvalues.drop(whole.index)
    return [
        (terms.dropna() < 0.05).mean(),
        (whole.dropna() < 0.05).mean(),
        (summary.adjusted < 0.001).any(),
        bool(check.table.adjusted.min() < 0.001),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=1000)
    parser.add_argument("--only", nargs="*", default=[""], help="the settings that begin so")
    parser.add_argument("--jobs", type=int, default=-1)
    options, failed = parser.parse_args(), False
    print("setting, cohorts, and the % with: a term rejected, a transition rejected, advice in the")
    print("summary, any advice from check()")
    for name, setting in SETTINGS.items():
        if not name.startswith(tuple(options.only)):
            continue
        count = max(round(setting.share * options.nrep), 1)
        rows = Parallel(options.jobs)(delayed(one)(name, number) for number in range(count))
        table = pd.DataFrame(rows, dtype=float).dropna(how="all")
        shares = terms, whole, advised, _ = 100 * table.mean()
        print(
            " | ".join(["", name, f"{len(table):,}", *map("{:.1f}".format, shares), ""]).strip(),
            flush=True,
        )
        failed |= setting.is_true and not (3 <= terms <= 7 and 3 <= whole <= 7 and advised <= 1)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
