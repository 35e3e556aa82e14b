"""Discounted years on the colon trial, in CPU seconds and against the time of one Weibull fit."""

import argparse
import warnings
from collections.abc import Callable

import pandas as pd

import semicompreg as sc
from benchmarks.common import WEIBULL_MODEL, cpu_seconds, machine

FORMULA = "Surv3(rtime / 365.25, recur, dtime / 365.25, death) ~ rx + sex + node4"
ARMS = {"rx": "Lev+5FU"}, {"rx": "Obs"}
VALUED = {"which": "life_expectancy", "discount": 0.035, "utilities": {"healthy": 0.8, "ill": 0.5}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore")
    colon = sc.datasets.load_colon()
    colon["gender"] = colon.sex.map({0: "F", 1: "M"})
    table = sc.LifeTable(sc.datasets.load_us_life_table(), year=1985, sex="gender")

    def fitted(**options: object) -> sc.IllnessDeathResults:
        return sc.IllnessDeath.from_formula(FORMULA, colon, **options).fit()

    weibull, smooth = fitted(**WEIBULL_MODEL), fitted()
    excess = fitted(**WEIBULL_MODEL, expected=table)
    unit = cpu_seconds(lambda: fitted(**WEIBULL_MODEL).bse, 5 * repeats)[0]
    jobs: dict[str, Callable[[], object]] = {
        "1,000 draws, to 10 years": lambda: weibull.draw(1000, rng=0).compare_scenarios(
            *ARMS, times=10, **VALUED
        ),
        "1,000 draws, for life": lambda: weibull.draw(1000, rng=0).compare_scenarios(
            *ARMS, **VALUED
        ),
        "intervals": lambda: weibull.compare_scenarios(*ARMS, **VALUED),
        "intervals, excess hazards": lambda: excess.compare_scenarios(*ARMS, **VALUED),
        "intervals, floor": lambda: weibull.compare_scenarios(*ARMS, expected=table, **VALUED),
        "intervals, floor, smooth baselines": lambda: smooth.compare_scenarios(
            *ARMS, expected=table, **VALUED
        ),
    }
    seconds = pd.Series(
        {name: cpu_seconds(job, repeats, warm_up=False)[0] for name, job in jobs.items()}
    )
    print(machine())
    print(f"A contrast of two arms over {len(colon)} patients. One fit takes {unit:.3f} s.")
    print(pd.DataFrame({"seconds": seconds, "fits": seconds / unit}).round(2).to_string())


if __name__ == "__main__":
    main()
