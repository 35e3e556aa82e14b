"""The time of 20 imputations of body mass in NAFLD, against that of one fit."""

import argparse
import warnings
from functools import partial

import semicompreg as sc
from benchmarks.common import machine, timed

FORMULA = "Surv3(L, Y1, d1, Y2, d2) ~ nafld + male + bmi"
OPTIONS = {"baseline": "weibull", "clock": "markov", "frailty_at": "entry"}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(machine())
    people, diagnoses = sc.datasets.load_nafld()
    times = {"time": "days", "end": "futime", "age": "age", "unit": 365.25}
    data = sc.surv3_from_tables(
        people, diagnoses, illness="diabetes", death="status", ever="nafld", **times
    )
    filled = data.assign(bmi=data.bmi.fillna(data.bmi.median()))
    with warnings.catch_warnings(action="ignore", category=sc.DataWarning):
        single, _ = timed(
            lambda: sc.IllnessDeath.from_formula(FORMULA, filled, **OPTIONS).fit().bse, 9
        )
        whole, _ = timed(
            partial(sc.fit_imputed, sc.IllnessDeath, FORMULA, data, rng=1, **OPTIONS), 1
        )
    print(
        f"20 imputations of NAFLD take {whole:.1f} s in one process, or {whole / single:.0f} fits"
    )


if __name__ == "__main__":
    main()
