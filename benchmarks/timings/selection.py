"""A lasso path of 50 penalties with 100 covariates a transition, beside SemiCompRisksFreq's."""

import argparse

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import WEIBULL_MODEL, has_r_package, machine, run_r, timed


def cohort(n: int, count: int) -> pd.DataFrame:
    """Each covariate has a correlation of 0.5 with the next, and four matter in each transition."""
    truth = {"h1.log_kappa": -2.5, "h2.log_kappa": -3, "h3.log_kappa": -1.5, "log_theta": -0.7}
    truth |= {"h1.log_alpha": 0.1, "h2.log_alpha": 0.2, "h3.log_alpha": 0.0}
    for j in range(4):
        truth |= {f"h1.x{j}": 0.4, f"h2.x{j + 2}": -0.3, f"h3.x{j + 2}": -0.3}
    correlation = 0.5 ** np.abs(np.subtract.outer(range(count), range(count)))

    def covariates(rng: np.random.Generator, size: int) -> pd.DataFrame:
        return pd.DataFrame(
            rng.normal(size=(size, count)) @ np.linalg.cholesky(correlation).T
        ).add_prefix("x")

    return sc.simulate_illness_death(n, truth, covariates, follow_up=5, rng=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=5000)
    parser.add_argument("--covariates", type=int, default=100)
    options = parser.parse_args()
    data, terms = (
        cohort(options.n, options.covariates),
        [f"x{j}" for j in range(options.covariates)],
    )
    formula = f"Surv3(Y1, d1, Y2, d2) ~ {' + '.join(terms)}"
    seconds, fit = timed(
        lambda: sc.IllnessDeath.from_formula(formula, data, **WEIBULL_MODEL).fit_regularized(), 3
    )
    print(f"{machine()}\nsemicompreg: {seconds:.2f} s for {fit.path.converged.sum()} penalties")
    if not has_r_package("SemiCompRisksFreq"):
        return print("SemiCompRisksFreq is not installed in R, so there is no comparison.")
    peer, *values = run_r("timings/selection.R", data, *fit.path.alpha)
    names = [f"h{k}.log_{name}" for k in "123" for name in ("kappa", "alpha")] + ["log_theta"]
    effects = [f"h{k}.{term}" for k in "123" for term in terms]
    theirs = pd.DataFrame(np.reshape(values, (len(fit.path), -1)), columns=names + effects)

    def objective(params: pd.Series, alpha: float) -> float:
        size = np.abs(params[effects]) @ np.tile(data[terms].std(ddof=0), 3)
        return alpha * size - fit.model.loglike(params) / len(data)

    gaps = [
        objective(theirs.iloc[j], a) - objective(fit.path_params.iloc[j], a)
        for j, a in fit.path.alpha.items()
    ]
    print(f"SemiCompRisksFreq: {peer:.1f} s, or {peer / seconds:.1f} times as long")
    print(f"Its objective is above ours by {min(gaps):.1g} to {max(gaps):.1g}")


if __name__ == "__main__":
    main()
