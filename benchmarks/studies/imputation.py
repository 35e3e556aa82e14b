"""Coverage with 40% of a covariate missing, beside complete cases and MICE.

The cohort has late entry and a frailty. x is missing for 75% of those who die, and for 10% of
the rest.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.imputation import mice

import semicompreg as sc
from benchmarks.common import WEIBULL_MODEL, machine

FORMULA = "Surv3(L, Y1, d1, Y2, d2) ~ x + z"
TRUTH = {"h1.x": 0.7, "h2.x": 0.4, "h3.x": -0.4, "h1.z": -0.5, "h2.z": 0.3, "h3.z": 0.0}
TRUTH |= {"log_theta": np.log(0.6)}
BASELINES = {"h1.log_kappa": -2.6, "h2.log_kappa": -3.2, "h3.log_kappa": -1.4}
BASELINES |= {"h1.log_alpha": 0.3, "h2.log_alpha": 0.4, "h3.log_alpha": 0.0}


def covariates(rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
    z = rng.binomial(1, 0.5, size)
    return {"z": z, "x": rng.normal(0.6 * z)}


def one_cohort(seed: int, n: int, m: int) -> pd.DataFrame:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    design = {"entry": lambda rng, size: rng.uniform(0, 3, size), "follow_up": 5, "rng": rng}
    whole = sc.simulate_illness_death(n, TRUTH | BASELINES, covariates, **design)
    whole = whole[["L", "Y1", "d1", "Y2", "d2", "x", "z"]]
    data = whole.assign(x=whole.x.mask(rng.random(n) < 0.1 + 0.65 * whole.d2))
    np.random.seed(seed)  # noqa: NPY002 (MICE uses this generator)
    fits = {
        "before the gaps": lambda: sc.IllnessDeath.from_formula(
            FORMULA, whole, **WEIBULL_MODEL
        ).fit(),
        "complete cases": lambda: sc.IllnessDeath.from_formula(
            FORMULA, data, **WEIBULL_MODEL
        ).fit(),
        "MICE": lambda: sc.pool(
            mice.MICE(FORMULA, sc.IllnessDeath, mice.MICEData(data), 0, WEIBULL_MODEL).fit(1, m)
        ),
        "fit_imputed": lambda: sc.fit_imputed(
            sc.IllnessDeath, FORMULA, data, m, rng=rng, iterations=6, **WEIBULL_MODEL
        ),
    }
    truth, rows = pd.Series(TRUTH), {}
    for name, fit in fits.items():
        try:
            table = fit().tidy().loc[truth.index]
        except ValueError:  # which counts as a miss
            table = pd.DataFrame(np.nan, truth.index, ["estimate", "ci_lower", "ci_upper"])
        error = (table.estimate - truth).where(np.isfinite(table.estimate))
        covered = (table.ci_lower <= truth) & (truth <= table.ci_upper)
        rows[name] = pd.DataFrame({"bias": error, "coverage": 100.0 * covered})
    return pd.concat(rows, names=["method", "parameter"]).assign(missing=data.x.isna().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--m", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print(machine())
    calls = (delayed(one_cohort)(seed, options.n, options.m) for seed in range(options.cohorts))
    means = pd.concat(Parallel(options.jobs)(calls)).groupby(level=[0, 1], sort=False).mean()
    print(f"{means.pop('missing').mean():.0%} missing")
    print(means.unstack(0, sort=False).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
