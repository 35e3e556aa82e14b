"""Bayesian fits: the sampler's calibration, and the mode on the battery's hard data."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import semicompreg as sc
from benchmarks.common import machine
from tests.hard_cases import make, name_of

PRIOR = {
    "h1.log_kappa": (-1.5, 0.4),
    "h1.log_alpha": (0.0, 0.25),
    "h1.x": (0.0, 0.6),
    "h2.log_rate": (-2.0, 0.4),
    "h3.log_rate": (-1.0, 0.4),
    "h3.x": (0.0, 0.6),
    "log_theta": (-0.5, 0.8),
}
BASELINE = {"h1": "weibull", "h2": "exponential", "h3": "exponential"}


def _ranks(seed: int) -> pd.Series:
    """Of the true values among 99 draws, and of their log-likelihood among the draws'."""
    rng = np.random.default_rng(seed)
    truth = pd.Series({name: rng.normal(*prior) for name, prior in PRIOR.items()})
    people = {"covariates": lambda rng, size: {"x": rng.binomial(1, 0.5, size)}, "end": 6}
    data = sc.simulate_illness_death(60, truth, baseline=BASELINE, rng=rng, **people)
    with warnings.catch_warnings(action="ignore"):
        try:
            formula = "Surv3(Y1, d1, Y2, d2) ~ x | 1 | x"
            model = sc.IllnessDeath.from_formula(
                formula, data, baseline=BASELINE, clock="semi-markov"
            )
        except sc.DataError:  # which depends on the data alone, and so leaves the ranks uniform
            return pd.Series()
        fit = model.fit_mcmc(PRIOR, rng=rng, chains=1, draws=297, tune=150, n_jobs=1)
    draws = fit.draws.iloc[::3]
    ranks = (draws < truth[draws.columns]).sum()
    ranks["log-likelihood"] = (draws.apply(model.loglike, axis=1) < model.loglike(truth)).sum()
    return ranks


def calibration(options: argparse.Namespace) -> None:
    """Simulation-based calibration (Talts et al. 2018): the ranks are uniform if all is right."""
    by_cohort = Parallel(options.jobs)(map(delayed(_ranks), range(options.cases)))
    ranks = pd.DataFrame(by_cohort).dropna().astype(int)
    table = pd.DataFrame(
        {name: np.bincount(column // 10, minlength=10) for name, column in ranks.items()}
    )
    inside = ranks.apply(lambda column: column.between(5, 94).mean())
    print(f"{len(ranks)} cohorts. Counts by tenth of the ranks, and the coverage of 90% intervals:")
    print(table.T.assign(p=stats.chisquare(table).pvalue, coverage=inside).round(3).to_string())


def _end(seed: int) -> str:
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = make(seed).model().fit_map()
        except ValueError as error:
            if isinstance(error, sc.DataError) or "does not go with" in str(error):
                return "refused"
            raise
        finite = np.isfinite(fit.conf_int().assign(estimate=fit.params)).all(axis=None)
    return "finite" if fit.converged and finite else "NOT finite"


def battery(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.cases)
    ends = pd.Series(Parallel(options.jobs)(map(delayed(_end), seeds)), seeds)
    print(pd.crosstab(ends, ends.index.map(name_of), margins=True).to_string())
    print("Not finite:", *ends.index[ends == "NOT finite"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {"calibration": calibration, "battery": battery}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the battery's first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(machine())
    studies[arguments.study](arguments)
