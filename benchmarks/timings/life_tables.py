"""Excess hazards beside flexsurv, and net survival beside relsurv, in CPU seconds."""

import argparse

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import cpu_seconds, has_r_package, machine, run_r

TIMES = [1.0, 5.0, 10.0, 15.0]
US = sc.datasets.load_us_life_table()


def cohort(n: int) -> pd.DataFrame:
    """A resample of mgus2, in which hardly any two have the same age, date or time."""
    rng = np.random.default_rng(0)
    data = sc.datasets.load_mgus2().sample(n, replace=True, random_state=rng, ignore_index=True)
    data["time"] = (data.futime - rng.random(n)) / 12
    data["age"] += rng.random(n)
    data["year"] = data.dxyr + rng.random(n)
    data = data.assign(male=1 * (data.sex == "M"), age10=(data.age - 70) / 10)
    return data[["time", "death", "age", "year", "sex", "male", "age10"]]


def report(peer: str, seconds: float, ours: float, gap: float) -> None:
    print(f"  {peer}: {seconds:.1f} s, or {seconds / ours:.0f} times as long; the gap is {gap:.1g}")


def time_excess_hazard(n: int, table: sc.LifeTable) -> None:
    data, formula = cohort(n), "Surv(time, death) ~ male + age10"
    ours, fit = cpu_seconds(
        lambda: sc.MultiState.from_formula(formula, data, baseline="weibull", expected=table).fit(),
        5,
    )
    print(f"Excess hazard, {n:,} subjects: {ours:.3f} s")
    if has_r_package("flexsurv"):
        # flexsurv needs each rate looked up for it, which is not counted in its time.
        age, year = (data.age + data.time).clip(upper=109), (data.year + data.time).clip(upper=2014)
        cells = pd.DataFrame({"age": age.astype(int), "year": year.astype(int), "sex": data.sex})
        data = data.assign(rate=cells.merge(US, how="left").rate)
        seconds, *effects = run_r("timings/life_tables.R", data, "excess")
        report("flexsurv", seconds, ours, np.abs(fit.params.iloc[-2:] - effects).max())


def time_net_survival(n: int, table: sc.LifeTable) -> None:
    data = cohort(n)
    ours, curve = cpu_seconds(
        lambda: sc.net_survival("Surv(time, death) ~ 1", data, expected=table), 5
    )
    print(f"Net survival over all follow-up, {n:,} subjects: {ours:.3f} s")
    if has_r_package("relsurv"):
        curve = sc.net_survival("Surv(time, death) ~ 1", data, expected=table, times=TIMES)
        seconds, *values = run_r("timings/life_tables.R", data, "net", *TIMES)
        report("relsurv", seconds, ours, np.abs(curve.predicted.net_survival - values).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=138_400, help="a tenth of it for net survival")
    options = parser.parse_args()
    print(machine())
    table = sc.LifeTable(US, age="age", year="year", sex="sex")
    time_excess_hazard(options.n, table)
    time_net_survival(options.n // 10, table)


if __name__ == "__main__":
    main()
