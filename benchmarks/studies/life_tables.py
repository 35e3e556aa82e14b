"""How often the 95% intervals under a life table cover, in the agreement test's own lives."""

import argparse
import warnings

import numpy as np
import pandas as pd

import semicompreg as sc
from tests.agreement.cover import Case
from tests.agreement.life_tables import THETA, WEIBULLS, life_table, live, recruit

TIMES = [2.0, 8.0]
DESIGNS = {
    "plain": {},
    "late entry": {"entry": "origin"},
    "sampled by outcome": {"weights": "sampling"},
    "pairs of copies": {"clusters": "copies"},
}
TABLE = sc.LifeTable(life_table(), year="year", male="male")
DEATH = "Surv(L, Y2, d2) ~ 1"


def true_values(case: Case, rng: np.random.Generator) -> dict[str, float]:
    """Counts in many lives. The deaths that the table caused stand for those that it expects."""
    lives, seen = live(case, 400_000, rng), recruit(case, 400_000, rng, takes_the_ill=True)
    weight = seen.get("weight", pd.Series(1.0, seen.index))
    truth = {"smr": weight @ seen.d2 / (weight @ (seen.by_table == seen.Y2))}
    truth["widened smr"] = truth["smr"]
    for time in TIMES:
        truth[f"net_survival at {time:g}"] = np.mean(lives.net > time)
        lost = lives.by_table.clip(upper=time) - lives.death.clip(upper=time)
        truth[f"lost at {time:g}"] = lost.mean()
    truth |= {f"{name}.x": WEIBULLS[name][2] for name in ("h2", "h3")}
    return truth | {"log_theta": np.log(THETA)}


def intervals(case: Case, data: pd.DataFrame) -> dict[str, tuple[float, float]]:
    options = {"expected": TABLE, "weights": "weight" if case["weights"] else None}
    cluster = "family" if case["clusters"] else None
    ratio = sc.smr(DEATH, data, cluster=cluster, **options).loc["all"]
    found = {"smr": (ratio.ci_lower, ratio.ci_upper)}
    ratio = sc.smr(DEATH, data, cluster=cluster, interval="widened", **options).loc["all"]
    found["widened smr"] = ratio.ci_lower, ratio.ci_upper
    functions = {"net_survival": sc.net_survival}
    if not case["entry"]:
        functions["lost"] = sc.years_lost
    for name, function in functions.items():
        lower, upper = function(DEATH, data, times=TIMES, cluster=cluster, **options).conf_int()
        found |= {f"{name} at {t:g}": (lower[name][t], upper[name][t]) for t in TIMES}
    data = data[data.Y1 > data.L]
    model = sc.IllnessDeath.from_formula(
        "Surv3(L, Y1, d1, Y2, d2) ~ x", data, baseline="weibull", clock="semi-markov", **options
    )
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    limits = model.fit(**errors).conf_int()
    return found | {name: tuple(limits.loc[name]) for name in ("h2.x", "h3.x", "log_theta")}


def coverage(chosen: dict, size: int, repeats: int) -> pd.Series:
    case = Case("LifeTables", {"frailty": "gamma", "clock": "semi-markov"} | chosen)
    rng = np.random.default_rng(case.seed)
    truth = true_values(case, rng)
    covers = []
    for _ in range(repeats):
        found = intervals(case, recruit(case, size, rng, takes_the_ill=True))
        covers.append({name: low <= truth[name] <= high for name, (low, high) in found.items()})
    return pd.DataFrame(covers).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("--only", choices=list(DESIGNS), nargs="+", default=list(DESIGNS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", sc.BoundaryWarning)
    columns = {name: coverage(DESIGNS[name], options.n, options.repeats) for name in options.only}
    print((100 * pd.DataFrame(columns)).round(1).to_string())


if __name__ == "__main__":
    main()
