"""Coverage of the call with no options, beside that of a Weibull fit on the semi-Markov clock.

The cohorts and the true risks come from this file alone. Each cohort's result is kept in
benchmarks/studies/.checkpoints, so a run can be stopped and taken up again. The exit status is 1 if
a figure of the default call is outside its range by more than chance explains.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import integrate

import semicompreg as scr

RESPONSE = "Surv3(L, Y1, d1, Y2, d2)"
#: Of x, which is 0 or 1, and of z, which is normal. A third covariate, noise, has none.
EFFECTS = {"h1": (0.5, -0.3), "h2": (-0.4, 0.3), "h3": (0.3, 0.2)}
PERSON = {"x": 1, "z": 0, "noise": 0}
YEARS = np.linspace(0, 40, 40_001)
UNITS = {"days": 365.25, "months": 12.0}
#: Per year. That of h3 is on the cell's clock.
SHAPES: dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]] = {
    "Weibull": {
        "h1": lambda t: 0.05 * t**0.4,
        "h2": lambda t: 0.025 * t**0.6,
        "h3": lambda t: 0.15 * t**0.5,
    },
    "Gompertz": {
        "h1": lambda t: 0.02 * np.exp(0.11 * t),
        "h2": lambda t: 0.02 * np.exp(0.10 * t),
        "h3": lambda t: 0.10 * np.exp(0.10 * t),
    },
    "hump": {
        "h1": lambda t: 0.02 + 0.3 * (t / 1.5) ** 2 * np.exp(2 - 2 * t / 1.5),
        "h2": lambda t: 0.15 * np.exp(-t / 0.7) + 0.025 * np.exp(t / 4),
        "h3": lambda t: 0.15 + 0.5 * t * np.exp(1 - t),
    },
}
CALLS: dict[str, dict[str, Any]] = {
    "default": {},
    "Weibull": {"baseline": "weibull", "clock": "semi-markov", "rounding": "exact"},
}
#: In percent.
RANGES = {"coefficients": (93, 97), "risks": (93, 97), "theta": (92, 100), "LR rejects": (3, 7)}


class Cell(NamedTuple):
    shape: str
    clock: str
    theta: float
    #: Entry is uniform up to this many years.
    entry: float
    unit: str
    n: int

    @property
    def start(self) -> float:
        """The five-year risks are of someone who is healthy at this time."""
        return self.entry / 2


CELLS = [
    Cell("Weibull", "semi-markov", 1, 0, "days", 300),
    Cell("Gompertz", "markov", 1, 16, "days", 3000),
    Cell("hump", "semi-markov", 0, 0, "days", 3000),
    Cell("Weibull", "markov", 0, 6, "months", 3000),
    Cell("Gompertz", "semi-markov", 0, 16, "months", 300),
    Cell("hump", "markov", 1, 0, "months", 300),
]


def cumulative_hazards(cell: Cell) -> dict[str, np.ndarray]:
    return {
        name: integrate.cumulative_trapezoid(hazard(YEARS), YEARS, initial=0)
        for name, hazard in SHAPES[cell.shape].items()
    }


def draw(cell: Cell, rng: np.random.Generator) -> pd.DataFrame:
    """Each time is recorded as the day or the month in which it fell."""
    size, per_year, cumulative = 5 * cell.n, UNITS[cell.unit], cumulative_hazards(cell)
    x, z = rng.binomial(1, 0.5, size), rng.normal(size=size)
    frailty = rng.gamma(1 / cell.theta, cell.theta, size) if cell.theta else 1.0

    def time_of(name: str, after: Any = 0.0) -> np.ndarray:
        risk = frailty * np.exp(EFFECTS[name][0] * x + EFFECTS[name][1] * z)
        reached = np.interp(after, YEARS, cumulative[name]) + rng.exponential(size=size) / risk
        return np.interp(reached, cumulative[name], YEARS, right=np.inf)

    illness, death = time_of("h1"), time_of("h2")
    later = time_of("h3", illness) if cell.clock == "markov" else illness + time_of("h3")
    death = np.where(illness < death, later, death)
    entry = np.floor(rng.uniform(0, cell.entry, size) * per_year) / per_year
    end = np.minimum(death, entry + rng.uniform(4, 10, size))
    first = np.minimum(illness, end)
    cohort = pd.DataFrame(
        {
            "L": np.round(entry * per_year),
            "Y1": np.ceil(first * per_year),
            "d1": illness < end,
            "Y2": np.ceil(end * per_year),
            "d2": death == end,
            "x": x,
            "z": z,
            "noise": rng.normal(size=size),
        }
    )
    return cohort[first > entry].head(cell.n)


def true_risks(cell: Cell) -> dict[str, float]:
    """Of illness and of death within five years, with the frailty integrated out."""
    within = (cell.start <= YEARS) & (cell.start + 5 >= YEARS)
    times, ratio = YEARS[within], {name: np.exp(effect[0]) for name, effect in EFFECTS.items()}
    total = {name: ratio[name] * values for name, values in cumulative_hazards(cell).items()}
    healthy = (total["h1"] + total["h2"])[within]
    if cell.clock == "markov":
        ill = total["h3"][within][-1] - total["h3"][within]
    else:
        ill = total["h3"][: len(times)][::-1]

    def moment(power: int, hazard: Any) -> Any:
        if not cell.theta:
            return np.exp(-hazard)
        return (1 + cell.theta * hazard) ** (-1 / cell.theta - power)

    def risk(name: str, more: Any = 0.0) -> float:
        density = ratio[name] * SHAPES[cell.shape][name](times) * moment(1, healthy + more)
        return integrate.trapezoid(density, times) / moment(0, healthy[0])

    return {"illness": risk("h1"), "death": risk("h2") + risk("h1") - risk("h1", ill)}


def judge(cell: Cell, data: pd.DataFrame, options: dict[str, Any]) -> dict[str, float]:
    full, small = (
        scr.IllnessDeath.from_formula(f"{RESPONSE} ~ {terms}", data, **options).fit()
        for terms in ("x + z + noise", "x + z")
    )
    if not (full.converged and small.converged):
        return {"converged": 0}
    limits, per_year = full.conf_int(), UNITS[cell.unit]
    found = {"converged": 1, "right clock": full.model.clock == cell.clock, "estimate": full.theta}
    for name, effects in EFFECTS.items():
        for term, truth in zip("xz", effects, strict=True):
            lower, upper = limits.loc[f"{name}.{term}"]
            found[f"coefficients: {name}.{term}"] = lower <= truth <= upper
    risks = full.get_prediction(
        PERSON, (cell.start + 5) * per_year, "cumulative_incidence", start=cell.start * per_year
    )
    table = risks.summary_frame().droplevel(["row", "time"])
    for name, truth in true_risks(cell).items():
        found[f"risks: {name}"] = table.ci_lower[name] <= truth <= table.ci_upper[name]
    lower, upper = np.exp(limits.loc["log_theta"])
    found["theta"] = lower <= cell.theta <= upper
    found["LR rejects"] = full.compare_lr_test(small).pvalue < 0.05
    return {name: float(value) for name, value in found.items()}


def replicate(folder: Path, number: int, seed: int) -> list[dict[str, Any]]:
    path = folder / f"{number}-{seed}.json"
    if not path.exists():
        warnings.simplefilter("ignore")
        cell = CELLS[number]
        data = draw(cell, np.random.default_rng([number, seed, 1]))
        rows = [{"call": name, **judge(cell, data, options)} for name, options in CALLS.items()]
        path.write_text(json.dumps(rows))
    return [{"cell": number, **row} for row in json.loads(path.read_text())]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=300)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / ".checkpoints")
    options = parser.parse_args()
    folder = options.folder / "defaults"
    folder.mkdir(parents=True, exist_ok=True)
    found = Parallel(options.jobs)(
        delayed(replicate)(folder, number, seed)
        for seed in range(options.nrep)
        for number in options.cells
    )
    means = pd.DataFrame([row for rows in found for row in rows]).groupby(["call", "cell"]).mean()
    table = 100 * means[["converged", "right clock"]]
    for name in RANGES:
        table[name] = 100 * means.filter(regex=f"^{name}").mean(axis=1)
    table["lowest single"] = 100 * means.filter(regex="^(coefficients|risks)").min(axis=1)
    table["mean theta"] = means.estimate
    for number in options.cells:
        print(number, CELLS[number])
    print(f"{options.nrep} cohorts in each cell, in percent\n{table.round(2).to_string()}")
    chance, default = 200 * np.sqrt(0.0475 / options.nrep), table.loc["default"]
    inside = [
        default[name].between(lower - chance, upper + chance).all()
        for name, (lower, upper) in RANGES.items()
    ]
    return int(not all(inside))


if __name__ == "__main__":
    raise SystemExit(main())
