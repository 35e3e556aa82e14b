"""The bias and coverage of treatment_effect, with right and with wrong working models.

The cohorts are those of the agreement test: confounded, and censored according to a covariate and
the arm. The truth is a count in 4 million lives under both arms. A wrong model lacks the stronger
confounder.
"""

import argparse

import numpy as np
import pandas as pd

import semicompreg as sc
from tests.agreement.treatment import own_values, people, record

TIME = 5.0
DESIGNS = {
    "aipw": {},
    "aipw, outcome wrong": {"right": "z", "treatment_model": "x + z"},
    "aipw, treatment and censoring wrong": {"treatment_model": "z", "censoring": "marginal"},
    "ipw": {"method": "ipw"},
    "g-formula": {"method": "g-formula"},
    "aipw, time in state": {"which": "time_in_state"},
    "aipw, both wrong": {"right": "z"},
}
#: Of the illness and of death.
QUANTITIES = {"cumulative_incidence": ["illness", "death"], "time_in_state": ["ill", "healthy"]}


def truth(which: str) -> pd.DataFrame:
    who = people(4_000_000, np.random.default_rng(0))
    means = []
    for arm in (1, 0, who.arm):
        values = own_values(who, arm, TIME, which)
        means.append(pd.Series({name: values[name].mean() for name in QUANTITIES[which]}))
    treated, untreated, observed = means
    columns = [treated - untreated, treated / untreated, 1 - untreated / observed]
    return pd.concat(columns, axis=1, keys=["difference", "ratio", "fraction"])


def replicate(data: pd.DataFrame, true: pd.DataFrame, right: str = "x + z", **options) -> dict:
    formula = f"Surv3(Y1, d1, Y2, d2) ~ {right}"
    effect = sc.treatment_effect(formula, data, treatment="arm", times=TIME, **options)
    found = effect.loc[TIME].loc[true.index]
    columns = {
        "bias": found.difference - true.difference,
        "se": found.difference_se,
        "difference": true.difference.between(found.difference_lower, found.difference_upper),
        "ratio": true.ratio.between(found.ratio_lower, found.ratio_upper),
    }
    if "which" not in options:
        fraction = effect.attributable_fraction.loc[TIME].loc[true.index]
        columns["fraction"] = true.fraction.between(fraction.ci_lower, fraction.ci_upper)
    return columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    truths = {which: truth(which) for which in QUANTITIES}
    print(*truths.values(), sep="\n")
    for name in options.only:
        true = truths[DESIGNS[name].get("which", "cumulative_incidence")]
        rows = []
        for seed in range(1, options.replicates + 1):
            rng = np.random.default_rng(seed)
            data = record(people(options.n, rng), rng)
            rows.append(pd.DataFrame(replicate(data, true, **DESIGNS[name])).astype(float))
        by_quantity = pd.concat(rows).groupby(level=0, sort=False)
        table = by_quantity.mean()
        table.insert(1, "sd", by_quantity.bias.std())
        print(f"\n{name}\n{table.round(4)}", flush=True)


if __name__ == "__main__":
    main()
