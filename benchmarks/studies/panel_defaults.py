"""Coverage of several baselines for states seen at visits, which is how Panel's default is chosen.

The cohorts are those of defaults_study.py without a frailty and on the Markov clock, as Panel's
default model is. They are seen about once a year, and deaths are dated.
A run can be stopped and taken up again.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import semicompreg as scr
from benchmarks.studies.defaults_study import EFFECTS, PERSON, UNITS, Cell, draw, true_risks

CELLS = [
    Cell("Weibull", "markov", 0, 6, "days", 300),
    Cell("Gompertz", "markov", 0, 16, "days", 300),
    Cell("hump", "markov", 0, 0, "days", 300),
    Cell("Gompertz", "markov", 0, 16, "days", 3000),
    Cell("hump", "markov", 0, 0, "days", 3000),
]
MOVES = {"h1": "healthy_to_ill", "h2": "healthy_to_dead", "h3": "ill_to_dead"}


def at_visits(cohort: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """In years. The last row is a death, or a visit at the end of follow-up."""
    cohort = cohort.assign(**{c: cohort[c] / UNITS["days"] for c in ("L", "Y1", "Y2")})
    cohort = cohort.assign(id=np.arange(len(cohort))).reset_index(drop=True)
    rows = cohort.loc[cohort.index.repeat(11)]
    number = np.tile(np.arange(11), len(cohort))
    rows["time"] = rows.L + number + rng.uniform(-0.25, 0.25, len(rows)) * (number > 0)
    rows = pd.concat([rows[rows.time < rows.Y2], cohort.assign(time=cohort.Y2)], ignore_index=True)
    dead, ill = rows.d2 & (rows.time == rows.Y2), rows.d1 & (rows.time >= rows.Y1)
    return rows.assign(state=np.select([dead, ill], ["dead", "ill"], "healthy"))


def judge(cell: Cell, rows: pd.DataFrame, baseline: str) -> dict[str, float]:
    began = time.process_time()
    fit = scr.MultiState.from_formula(
        "Panel(time, state) ~ x + z",
        rows,
        id="id",
        transitions={"healthy": ["ill", "dead"], "ill": "dead"},
        exact="dead",
        baseline=None if baseline == "default" else baseline,
    ).fit()
    found = {"converged": fit.converged, "seconds": time.process_time() - began}
    if fit.converged:
        limits = fit.conf_int()
        covered = [
            limits.loc[f"{MOVES[name]}.{term}", 0]
            <= truth
            <= limits.loc[f"{MOVES[name]}.{term}", 1]
            for name, effects in EFFECTS.items()
            for term, truth in zip("xz", effects, strict=True)
        ]
        found["coefficients"] = np.mean(covered)
        risks = fit.get_prediction(PERSON, [cell.start + 5], start=cell.start, state="healthy")
        table, truth = risks.summary_frame().droplevel(["row", "time"]), true_risks(cell)
        found["dead"] = table.ci_lower["dead"] <= truth["death"] <= table.ci_upper["dead"]
        found["bias"] = table.predicted["dead"] - truth["death"]
    return {name: float(value) for name, value in found.items()}


def replicate(folder: Path, number: int, seed: int, baseline: str) -> dict[str, Any]:
    path = folder / f"{number}-{seed}-{baseline}.json"
    if not path.exists():
        warnings.simplefilter("ignore")
        rng = np.random.default_rng([number, seed, 1])
        rows = at_visits(draw(CELLS[number], rng), rng)
        path.write_text(json.dumps(judge(CELLS[number], rows, baseline)))
    return {"cell": number, "baseline": baseline, **json.loads(path.read_text())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=300)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    parser.add_argument("--baselines", nargs="+", default=["exponential", "default"])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / ".checkpoints")
    options = parser.parse_args()
    folder = options.folder / "panel_defaults"
    folder.mkdir(parents=True, exist_ok=True)
    found = Parallel(options.jobs)(
        delayed(replicate)(folder, number, seed, baseline)
        for seed in range(options.nrep)
        for number in options.cells
        for baseline in options.baselines
    )
    for number in options.cells:
        print(number, CELLS[number])
    print(pd.DataFrame(found).groupby(["cell", "baseline"]).mean().round(3).to_string())


if __name__ == "__main__":
    main()
