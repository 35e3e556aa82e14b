"""Rates in age bands for an insurance cohort, beside R's survival::pyears and msm.

The design follows Weissbach et al.: four states, six transitions and ten years of follow-up from
an age between 50 and 100. Without R or a peer, only our side runs.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import WEIBULL_MODEL, has_r_package, machine, run_r, timed
from semicompreg import IllnessDeath, MultiState, Piecewise
from tests.lee_design import FORMULA, lee_cohort

CUTS = list(range(55, 111, 5))
#: Each transition's intensity at age 75. All double every eight years.
RATES = np.array([[0, 0.02, 0.015, 0.02], [0, 0, 0.04, 0.06], [0, 0, 0, 0.12]])
SLOPE = np.log(2) / 8


def insured(n: int, seed: int) -> pd.DataFrame:
    """Spells in the states 1 (healthy), 2 (stroke) and 3 (dementia); 4 is death."""
    rng = np.random.default_rng(seed)
    who, age = np.arange(n), 50 + 52 * rng.beta(1, 2.5, n)
    end, state, spells = age + 10, rng.choice(3, n, p=[0.92, 0.05, 0.03]), []
    while len(who):
        total = RATES[state].sum(axis=1)
        dose = rng.exponential(size=len(who)) * SLOPE / total
        leaves = 75 + np.log(np.exp(SLOPE * (age - 75)) + dose) / SLOPE
        target = (rng.uniform(0, total)[:, None] > RATES[state].cumsum(axis=1)).sum(axis=1)
        moves = leaves < end
        times = {"id": who, "start": age, "stop": np.minimum(leaves, end)}
        states = {"from_state": state + 1, "to_state": np.where(moves, target + 1, np.nan)}
        spells.append(pd.DataFrame(times | states))
        alive = moves & (target < 3)
        who, age, end, state = who[alive], leaves[alive], end[alive], target[alive]
    return pd.concat(spells).sort_values(["id", "start"], ignore_index=True)


def rates(data: pd.DataFrame, baseline: Any) -> pd.DataFrame:
    formula = "Spell(start, stop, from_state, to_state) ~ 1"
    model = MultiState.from_formula(formula, data, id="id", baseline=baseline, clock="markov")
    return model.fit().intensities()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=250_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    data, lee = insured(options.n, seed=1), lee_cohort(options.n, seed=1)
    weibull, _ = timed(
        lambda: IllnessDeath.from_formula(FORMULA, lee, **WEIBULL_MODEL).fit().bse, options.repeats
    )
    print(f"n = {options.n:,} in {len(data):,} rows; median of {options.repeats} runs; {machine()}")
    print(f"Weibull illness-death fit: {weibull:.2f} s")
    differ = False
    for label, baseline, package in (
        ("13 bands", Piecewise(CUTS), "survival"),
        ("constant", "exponential", "msm"),
    ):
        seconds, table = timed(lambda baseline=baseline: rates(data, baseline), options.repeats)
        print(f"{label}: {seconds:.2f} s, or {seconds / weibull:.2f} Weibull fits")
        if not has_r_package(package):
            print(f"  {package} is not installed in R, so there is no comparison.")
            continue
        theirs, *values = run_r("timings/multistate.R", data, package, options.repeats)
        ours = table.rate.sort_index(level=0, sort_remaining=False).to_numpy()
        gap = np.nanmax(np.abs(ours - values) / np.where(ours > 0, ours, 1))
        print(f"  {package}: {theirs:.2f} s, {theirs / seconds:.1f} times ours; rates to {gap:.0e}")
        differ |= bool(gap > 1e-3)
    return int(differ)


if __name__ == "__main__":
    raise SystemExit(main())
