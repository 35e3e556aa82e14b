"""Fits the hard cases, and checks how each fit ends. The exit status is 1 if any ends badly.

The cases from --first 10000 on have Cox or smooth baselines, and those from 20000 on are states
seen at visits. With R, the peers that are installed get the cases that they support.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from battery_peers import compare
from hard_cases import make, name_of
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from tqdm import tqdm

import semicompreg as scr

#: Estimates at infinity can have several limits. The fit has warned that it ended at one.
OTHER_LIMIT = "a reported boundary, below another start's"
SOUND = [
    "a maximum",
    "a reported boundary",
    OTHER_LIMIT,
    "no maximum, with the cause",
    "refused, with the cause",
]
#: How far the other starts lie from the usual one, in units of a log hazard or log odds.
SPREADS = (0.2, 0.5, 1.0)


class Verdict(NamedTuple):
    end: str
    #: What was maximised, with any penalty; NaN unless the fit converged.
    value: float = np.nan


def judge(seed: int, **changes: Any) -> Verdict:
    """``changes`` replace the case's own options."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            case = make(seed)
            fit = case._replace(options=case.options | changes).model().fit()
            str(fit.summary())
        except scr.DataError:
            return Verdict("refused, with the cause")
        except Exception as error:
            return Verdict(f"FAULT: {type(error).__name__}")
    warned = {warning.category for warning in caught}
    if not fit.converged:
        said = ConvergenceWarning in warned
        return Verdict("no maximum, with the cause" if said else "FAULT: silent failure")
    if not np.isfinite([fit.llf, *fit.bse.drop(fit.at_boundary, errors="ignore")]).all():
        return Verdict("FAULT: unexplained NaN")
    return _against_other_starts(fit, scr.BoundaryWarning in warned, np.random.default_rng(seed))


def _against_other_starts(fit: Any, warned: bool, rng: np.random.Generator) -> Verdict:
    """Each start gets one plain climb, so this does not repeat the fit's own search."""
    model, problem = fit.model, fit.model._fitter.problem
    if not abs(model.loglike(fit.params) - fit.llf) < 1e-3:
        return Verdict("FAULT: llf is not that of params")
    own, top = model._fitter.problem_at(model._fitter.working(fit.params))
    own = own.penalised(problem.share)
    value = own.objective(top).value
    if own.climb(top + rng.normal(0, 0.01, len(top)), 5).at.value > value + 0.01:
        return Verdict("FAULT: false convergence", value)
    for spread in SPREADS:
        start = np.append(problem.coordinates.start(), 0.0)[: model.k_params]
        start += rng.normal(0, spread, len(start))
        start[-1] += rng.uniform(0, 3) * (model.frailty is not None)
        rival = problem.climb(start, 60)
        if rival.converged and rival.at.value > value + 0.01:
            return Verdict(OTHER_LIMIT if warned else "FAULT: a higher maximum", value)
    return Verdict("a reported boundary" if fit.at_boundary else "a maximum", value)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--cases", type=int, default=2600)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.cases)
    verdicts = Parallel(options.jobs, return_as="generator")(map(delayed(judge), seeds))
    ends = pd.DataFrame(list(tqdm(verdicts, total=len(seeds), disable=None)), seeds)
    ends["model"] = list(map(name_of, seeds))
    print(pd.crosstab(ends.end, ends.model, margins=True).to_string())
    faults = ends[~ends.end.isin(SOUND)]
    print(f"Faults, by seed:\n{faults.to_string()}" if len(faults) else "No faults.", flush=True)
    print(compare(ends[~ends.end.str.startswith("refused")].value).to_string())
    return int(len(faults) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
