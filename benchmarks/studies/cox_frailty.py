"""Where theta is unreliable under Cox baselines: times in coarse units, and the Markov clock.

The frailty is gamma with theta = 1. The hazards are constant, with time in years, so both clocks
are right. That h3 equals h1 + h2 makes the Markov clock hard: the time of onset then says nothing
about the risk of death, so under Cox baselines only the covariate tells of theta.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import semicompreg as scr

RATES = {"h1": 1.0, "h2": 0.5, "h3": 1.5}
TRUTH = {f"{name}.log_rate": np.log(rate) for name, rate in RATES.items()}
TRUTH |= {"h1.x": 0.5, "h2.x": -0.3, "h3.x": 0.3, "log_theta": 0.0}
#: The number of subjects, the clock, the baseline, and the units of recorded time in a year.
SETTINGS = {
    "exact times": (3000, "semi-markov", "cox", None),
    "whole weeks": (3000, "semi-markov", "cox", 52),
    "whole months": (3000, "semi-markov", "cox", 12),
    "small": (300, "semi-markov", "cox", None),
    "Markov": (3000, "markov", "cox", None),
    "Markov, small": (300, "markov", "cox", None),
}


def replicate(seed: int, n: int, clock: str, baseline: str, units: int | None) -> dict[str, float]:
    data = scr.simulate_illness_death(
        n,
        TRUTH,
        lambda rng, size: {"x": rng.binomial(1, 0.5, size)},
        baseline="exponential",
        end=3,
        rng=seed,
    )
    if units:
        data[["Y1", "Y2"]] = np.ceil(data[["Y1", "Y2"]] * units)
    formula = "Surv3(Y1, d1, Y2, d2) ~ x"
    # These turn off the two cures. A dict keeps Cox's baseline in h3 on the Markov clock.
    options = {"baseline": dict.fromkeys(RATES, baseline), "rounding": "exact", "clock": clock}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = scr.IllnessDeath.from_formula(formula, data, **options).fit()
        lower, upper = fit.profile_conf_int("theta")
    return {
        "mean theta": fit.theta,
        "coverage, %": 100.0 * (lower <= 1 <= upper),
        "mean h3.x": fit.params["h3.x"],
        "summary tells of bias, %": 100.0
        * ("biased towards" in " ".join(str(fit.summary()).split())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run = Parallel(options.jobs)
    means = {
        name: pd.DataFrame(run(delayed(replicate)(j, *setting) for j in range(options.nrep))).mean()
        for name, setting in SETTINGS.items()
    }
    print(pd.DataFrame(means).T.round(2).to_string())


if __name__ == "__main__":
    main()
