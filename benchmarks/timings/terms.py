"""What each special term adds to the time of a fit, from the formula to the standard errors."""

import argparse
from functools import partial

import pandas as pd

from benchmarks.common import WEIBULL_MODEL, machine, timed
from semicompreg import IllnessDeath
from tests.lee_design import lee_cohort

RESPONSE = ["L", "Y1", "d1", "Y2", "d2"]
#: {0} is a binary covariate, and {1} a measurement.
TERMS = {
    "tv(), binary, in h1": "tv({0}) + {1} | {0} + {1} | {0} + {1}",
    "tv(), binary": "tv({0}) + {1}",
    "tv(), binary, steps": "tv({0}, cuts=[{2}]) + {1} | {0} + {1} | {0} + {1}",
    "tv(), measurement, in h1": "{0} + tv({1}) | {0} + {1} | {0} + {1}",
    "tv(), measurement": "{0} + tv({1})",
    "strata()": "strata({0}) + {1}",
    "onset()": "{0} + {1} | {0} + {1} | {0} + {1} + onset()",
}
MODELS = {
    "Weibull, gamma": {},
    "Cox": {"baseline": "cox", "frailty": None},
    "Cox, gamma": {"baseline": "cox"},
}


def fit(cohort: pd.DataFrame, right: str, options: dict[str, str | None]) -> pd.Series:
    formula = f"Surv3({', '.join(RESPONSE)}) ~ {right}"
    results = IllnessDeath.from_formula(formula, cohort, **WEIBULL_MODEL | options).fit()
    if not results.converged:
        raise SystemExit("A fit did not converge.")
    return results.bse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=33_117)
    parser.add_argument("--repeats", type=int, default=3)
    options, table = parser.parse_args(), {}
    cohort = lee_cohort(options.n, 1)
    cohort["w"] = pd.Series(range(len(cohort))).sample(frac=1, random_state=0).to_numpy() / 1e4
    names = cohort.columns.drop(RESPONSE)[0], "w", cohort.Y1[cohort.d1 == 1].median()
    for name, model_options in MODELS.items():
        seconds = {
            term: timed(partial(fit, cohort, right.format(*names), model_options), options.repeats)[
                0
            ]
            for term, right in {"plain": "{0} + {1}", **TERMS}.items()
        }
        plain = seconds.pop("plain")
        table[name] = {"a plain fit, seconds": plain} | {k: v / plain for k, v in seconds.items()}
    print(f"{options.n:,} subjects. Medians, as multiples of the plain fit; {machine()}")
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main()
