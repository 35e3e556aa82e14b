"""The simulation design of Lee et al., which tests and benchmarks share."""

import numpy as np
import pandas as pd

FORMULA = "Surv3(L, Y1, d1, Y2, d2) ~ x"
#: log kappa, log alpha and the coefficient of x for h1, h2 and h3, from the paper's simulation.
TRUTH = [(-9.98, 1.05, -0.03), (-10.01, 1.15, -0.33), (-5.92, 0.92, -0.11)]
LOG_THETA = -1.39


def lee_cohort(n: int, seed: int) -> pd.DataFrame:
    """Time is years since age 65. Entry is uniform up to 78, and follow-up ends at 95."""
    rng = np.random.default_rng(seed)
    pool = int(1.2 * n) + 100
    theta = np.exp(LOG_THETA)
    frailty, x = rng.gamma(1 / theta, theta, pool), rng.binomial(1, 0.57, pool)
    illness, death, sojourn = (
        (rng.exponential(size=pool) / (frailty * np.exp(log_kappa + beta * x)))
        ** np.exp(-log_alpha)
        for log_kappa, log_alpha, beta in TRUTH
    )
    ill = illness < np.minimum(death, 30)
    death = np.where(ill, illness + sojourn, death)
    end = np.minimum(death, 30)
    columns = {"L": rng.uniform(0, 13, pool), "Y1": np.where(ill, illness, end), "d1": ill * 1}
    cohort = pd.DataFrame({**columns, "Y2": end, "d2": (death < 30) * 1, "x": x})
    return cohort.query("L < Y1").head(n).reset_index(drop=True)
