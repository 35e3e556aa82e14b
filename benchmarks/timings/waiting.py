"""Calls that could keep an analyst waiting, each as a multiple of a plain fit of the same data.

With --growth each is timed again on ten times the subjects, and its peak memory is traced.
"""

import argparse
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import WEIBULL_MODEL, machine, timed

Call = Callable[[], Any]
SPELL = "Spell(start, stop, from_state, to_state)"
TERMS = "x + treated + age"


class Case(NamedTuple):
    #: From a number of subjects to the plain fit and the call.
    prepare: Callable[[int], tuple[Call, Call]]
    subjects: int
    #: The most plain fits that the call should take.
    target: int


def cohort(n: int, late: bool = False, hospitals: int = 30) -> pd.DataFrame:
    """Weibull hazards, with a frailty for each patient and a smaller one for each hospital."""
    rng = np.random.default_rng(7)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "treated": rng.integers(2, size=n),
            "age": rng.normal(60, 10, n),
            "hospital": rng.integers(hospitals, size=n),
            "L": rng.uniform(0, 5, n) if late else 0.0,
        }
    )
    frailty = rng.gamma(2, 1 / 2, n) * rng.gamma(8, 1 / 8, hospitals)[data.hospital]

    def wait(rate: float, shape: float, effect: float) -> np.ndarray:
        hazard = rate * frailty * np.exp(effect * data.x.to_numpy())
        return (rng.exponential(size=n) / hazard) ** (1 / shape)

    onset, death = wait(0.02, 1.3, 0.5), wait(0.015, 1.5, -0.3)
    onset[death < onset] = np.inf
    death = np.where(np.isfinite(onset), onset + wait(0.15, 1.0, 0.3), death)
    data["Y2"] = np.minimum(death, rng.uniform(10, 20, n))
    data["Y1"] = np.minimum(onset, data.Y2)
    data["d1"], data["d2"] = 1 * (onset < data.Y2), 1 * (death == data.Y2)
    return data[data.L < data.Y1].reset_index(drop=True)


def illness_death(data: pd.DataFrame, terms: str = TERMS, **options: Any) -> Any:
    entry = "L, " if data.L.any() else ""
    return sc.IllnessDeath.from_formula(f"Surv3({entry}Y1, d1, Y2, d2) ~ {terms}", data, **options)


def beside_weibull(
    make: Callable[[pd.DataFrame], Call], **design: Any
) -> Callable[[int], tuple[Call, Call]]:
    def prepare(n: int) -> tuple[Call, Call]:
        data = cohort(n, **design)
        return lambda: illness_death(data, **WEIBULL_MODEL).fit(), make(data)

    return prepare


def as_multistate(data: pd.DataFrame, terms: str = TERMS, **options: Any) -> Any:
    spells = sc.spells_from_wide(data, {"ill": "Y1", "dead": "Y2"}, {"ill": "d1", "dead": "d2"})
    return sc.MultiState.from_formula(f"{SPELL} ~ {terms}", spells, id="id", **options).fit()


def standardised(fit: Any) -> Call:
    return lambda: fit.get_prediction(times=[5, 10], average=True).summary_frame()


def for_one_person(fit: Any) -> Call:
    return lambda: fit.get_prediction({"x": 0}, [5, 10]).summary_frame()


def frail_three_states(baseline: str, data: pd.DataFrame) -> Call:
    fit = as_multistate(data, baseline=baseline, clock="semi-markov", frailty="gamma")
    return standardised(fit)


def life_expectancy_contrast(data: pd.DataFrame) -> Call:
    fit = illness_death(data, "treated", clock="semi-markov").fit()
    arms = {"treated": 1}, {"treated": 0}
    return partial(fit.compare_scenarios, *arms, times=10, which="life_expectancy")


def hazards_on_a_path(data: pd.DataFrame) -> Call:
    fit = as_multistate(data, "x", clock="markov")
    path = {"x": {quarter / 4: quarter / 80 for quarter in range(40)}}
    times = np.arange(1, 101) / 10
    return lambda: fit.get_prediction({"x": 0}, times, which="hazard", path=path).summary_frame()


def assessment(data: pd.DataFrame) -> Call:
    fit = illness_death(data, **WEIBULL_MODEL).fit()
    return partial(fit.assess, times=5, event="illness", start="entry")


def cox_median(data: pd.DataFrame) -> Call:
    fit = illness_death(data, baseline="cox", clock="semi-markov").fit()
    return partial(fit.survival_quantiles, average=True)


def posterior_contrast(data: pd.DataFrame) -> Call:
    fit = illness_death(data, **WEIBULL_MODEL).fit_mcmc(chains=1, draws=400, n_jobs=1, rng=1)
    return partial(fit.compare_scenarios, {"treated": 1}, {"treated": 0}, times=5)


def wide_factor(data: pd.DataFrame) -> Call:
    return illness_death(data, f"{TERMS} + C(hospital)", **WEIBULL_MODEL).fit


def loadings(data: pd.DataFrame) -> Call:
    options = WEIBULL_MODEL | {"frailty": "lognormal", "loadings": True}
    return lambda: illness_death(data, **options).fit().summary()


def covariates(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return {"x": rng.normal(size=n), "treated": rng.integers(2, size=n)}


def stages(states: int, clock: str, ask: Callable[[Any], Call], n: int) -> tuple[Call, Call]:
    """A chain of stages, from each of which one can die. ``x`` speeds the first move."""
    living = [f"stage {j + 1}" for j in range(states - 1)]
    moves = [*pairwise(living), *((stage, "dead") for stage in living)]
    truth = {f"{a}_to_{b}.log_rate": -3.0 if b == "dead" else 0.3 for a, b in moves}
    truth["stage 1_to_stage 2.x"] = 0.3
    spells = sc.simulate_multistate(n, truth, moves, covariates, end=20, rng=1)
    options = {"id": "id", "baseline": "weibull", "clock": clock}

    def plain() -> Any:
        return sc.MultiState.from_formula(f"{SPELL} ~ x", spells, **options).fit()

    return plain, ask(plain())


def panel(n: int, summarise: bool = False, **options: Any) -> tuple[Call, Call]:
    """Three grades that are seen at visits, and a date of death. The plain rates are constant."""
    moves = {"a": ["b", "dead"], "b": ["a", "c", "dead"], "c": ["b", "dead"]}
    truth = {f"{a}_to_{b}.log_rate": -3.0 if b == "dead" else -1.3 for a in moves for b in moves[a]}
    rows = sc.simulate_multistate(
        n,
        truth | {"log_theta": -1.0},
        moves,
        covariates,
        frailty="gamma",
        end=8,
        visits=lambda rng, size: rng.uniform(1, 2.5, (size, 8)).cumsum(axis=1),
        exact="dead",
        rng=1,
    )
    constant = {"id": "id", "transitions": moves, "exact": "dead", "baseline": "exponential"}

    def fit(**changes: Any) -> Any:
        formula = "Panel(time, state) ~ x + treated"
        return sc.MultiState.from_formula(formula, rows, **constant | changes).fit()

    return fit, lambda: fit(**options).summary() if summarise else fit(**options)


CASES = {
    "default fit": Case(
        beside_weibull(lambda data: lambda: illness_death(data).fit().bse, late=True), 40_000, 8
    ),
    "default fit and summary of a trial": Case(
        beside_weibull(lambda data: lambda: str(illness_death(data).fit().summary())), 600, 30
    ),
    "smooth contrast of life expectancy": Case(beside_weibull(life_expectancy_contrast), 600, 30),
    "three states, Cox, frailty, mean": Case(
        beside_weibull(partial(frail_three_states, "cox")), 5000, 250
    ),
    "three states, Weibull, frailty, mean": Case(
        beside_weibull(partial(frail_three_states, "weibull")), 5000, 100
    ),
    "six states, Markov, mean": Case(partial(stages, 6, "markov", standardised), 2000, 50),
    "six states, semi-Markov, mean": Case(
        partial(stages, 6, "semi-markov", standardised), 2000, 100
    ),
    "sixteen states, one person": Case(
        partial(stages, 16, "semi-markov", for_one_person), 2000, 10
    ),
    "hazards on a path": Case(beside_weibull(hazards_on_a_path), 2000, 20),
    "assess from entry": Case(beside_weibull(assessment, late=True), 5000, 50),
    "Cox, frailty, median": Case(beside_weibull(cox_median), 5000, 50),
    "posterior contrast": Case(beside_weibull(posterior_contrast), 5000, 100),
    "panel, Weibull": Case(partial(panel, baseline="weibull"), 1000, 10),
    "panel, smooth": Case(partial(panel, baseline="smooth"), 1000, 50),
    "panel, frailty, summary": Case(partial(panel, summarise=True, frailty="gamma"), 1000, 40),
    "300 hospitals": Case(beside_weibull(wide_factor, hospitals=300), 5000, 200),
    "loadings, summary": Case(beside_weibull(loadings), 5000, 100),
}


def peak_memory(call: Call) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure(case: Case, growth: bool) -> dict[str, float]:
    plain, call = case.prepare(case.subjects)
    unit, seconds = timed(plain, 5)[0], timed(call, 1)[0]
    row = {"subjects": case.subjects, "seconds": seconds, "fits": seconds / unit}
    row["target"] = case.target
    if growth:
        _, larger = case.prepare(10 * case.subjects)
        row["growth in memory"] = peak_memory(larger) / peak_memory(call)
        row["growth in time"] = timed(larger, 1, warm_up=False)[0] / seconds
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the names of cases")
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    chosen = [name for name in CASES if any(part in name for part in options.only)]
    table = {name: measure(CASES[name], options.growth) for name in chosen}
    print(machine())
    print(pd.DataFrame(table).T.round(2).to_string())


if __name__ == "__main__":
    main()
