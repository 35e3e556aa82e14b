"""Cox and smooth baselines beside R's survival, frailtyEM and survPen, to standard errors.

Without R or a package, only our side of that row runs.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.common import WEIBULL_MODEL, has_r_package, machine, run_r, timed
from semicompreg import IllnessDeath
from tests.lee_design import lee_cohort

RESPONSE = ["L", "Y1", "d1", "Y2", "d2"]


class Row(NamedTuple):
    n: int | None  # None is the colon trial
    options: dict[str, Any]
    #: The job in baselines.R, its package, and how often that side is timed.
    job: str | None = None
    package: str = "survival"
    repeats: int = 1


PLAIN, FRAIL = {"baseline": "cox", "frailty": None}, {"baseline": "cox", "frailty_at": "entry"}
ROWS = {
    "Cox": Row(33_117, PLAIN, "coxph", repeats=5),
    "Cox, large": Row(250_000, PLAIN, "coxph", repeats=3),
    # coxph has the frailty at entry.
    "Cox, gamma": Row(5_000, FRAIL, "frailty"),
    "Cox, gamma, colon": Row(None, FRAIL, "frailtyEM", "frailtyEM", repeats=3),
    "Cox, gamma at the origin": Row(33_117, {"baseline": "cox"}),
    "Smooth": Row(33_117, {"baseline": "smooth", "frailty": None}, "survPen", "survPen"),
    "Smooth, gamma": Row(33_117, {"baseline": "smooth"}),
}


def cohort_of(n: int | None) -> pd.DataFrame:
    if n is not None:
        return lee_cohort(n, 1)
    colon = pd.read_csv(Path(__file__).parents[2] / "tests" / "data" / "colon_years.csv")
    return colon.assign(L=0)[[*RESPONSE, "lev5fu", "node4"]]


def fit(cohort: pd.DataFrame, options: dict[str, Any]) -> tuple[float, float]:
    terms = cohort.columns.drop(RESPONSE)
    formula = f"Surv3({', '.join(RESPONSE)}) ~ {' + '.join(terms)}"
    results = IllnessDeath.from_formula(formula, cohort, **WEIBULL_MODEL | options).fit()
    if not results.converged:
        raise SystemExit("A fit did not converge.")
    return results.params[f"h1.{terms[0]}"], results.bse[f"h1.{terms[0]}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--alone", action="store_true", help="do not run the R packages")
    options, table = parser.parse_args(), {}
    for name in options.rows:
        setting, cohort = ROWS[name], cohort_of(ROWS[name].n)
        seconds, (estimate, error) = timed(partial(fit, cohort, setting.options), options.repeats)
        row = {"n": len(cohort), "seconds": seconds, "estimate": estimate, "se": error}
        row["Weibull fits"] = seconds / timed(partial(fit, cohort, {}), options.repeats)[0]
        if setting.job and not options.alone and has_r_package(setting.package):
            theirs = run_r("timings/baselines.R", cohort, setting.repeats, setting.job)
            row |= dict(zip(["peer seconds", "peer estimate", "peer se"], theirs, strict=True))
            row["times as fast"] = theirs[0] / seconds
        table[name] = row
    print(f"Medians; {machine()}")
    print(pd.DataFrame(table).T.to_string(float_format="{:.4f}".format, na_rep=""))


if __name__ == "__main__":
    main()
