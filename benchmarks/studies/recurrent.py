"""How often the 95% intervals of the joint model of recurrent events and death cover.

The lives come from the generator of the agreement test, which does not call the package, and the
true predictions are counts in many of them. Each finished cohort is kept, so the same command
resumes a run that was stopped.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import semicompreg as sc
from tests.agreement import joint_model
from tests.agreement.cover import Case

_USUAL = {"baseline": "smooth", "frailty": "gamma", "loadings": False, "engine": "formulaic"}
_USUAL |= {"clock": "markov", "auto_clock": True}
DESIGNS = {
    "default": {},
    "default, gap time": {"clock": "semi-markov"},
    "default, late entry": {"late": True},
    "loading": {"loadings": True, "baseline": "weibull", "auto_clock": False},
    "Cox": {"baseline": "cox", "auto_clock": False},
    "Cox, no frailty": {"baseline": "cox"},
}
HORIZON = 5.0
PERSON = joint_model.PERSON


def case_of(design: str) -> Case:
    return Case("RecurrentEvents", _USUAL | DESIGNS[design])


def true_values(design: str, size: int = 2_000_000) -> dict[str, float]:
    case = case_of(design)

    def counted(**values: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each life's events by time 2 and by the horizon, and its time of death."""
        rng = np.random.default_rng(0)
        people = joint_model.draw_people(case, size, rng).assign(**values)
        death, events = joint_model.live(case, people.assign(later_x=people.x), rng)
        ids = [events.id[events.stop <= time] for time in (2, HORIZON)]
        return np.bincount(ids[0], minlength=size), np.bincount(ids[1], minlength=size), death

    if design == "Cox, no frailty":  # it leaves out the frailty and x, which the lives have
        _, events, _ = counted(z=1)
        return {"events": events.mean()}
    params = joint_model.true_params(case)
    truth = {name: params[name] for name in ("event.z", "death.z")}
    truth["theta"] = joint_model.THETA
    if case["loadings"]:
        truth["death.loading"] = params["death.loading"]
    early, events, death = counted(**PERSON)
    truth |= {"events": events.mean(), "alive": np.mean(death > HORIZON)}
    truth["rate while alive"] = events.mean() / death.clip(max=HORIZON).mean()
    truth["events after none"] = events[(early == 0) & (death > 2)].mean()
    if not case["late"]:
        truth["difference"] = counted(z=1)[1].mean() - counted(z=0)[1].mean()
    return truth


def intervals(design: str, size: int, rng: np.random.Generator) -> dict[str, list[float]]:
    case = case_of(design)
    rows = joint_model.recruit(case, size, rng)

    def limits(fit: sc.RecurrentEventsResults, person: dict, which: str, **past: float) -> list:
        table = fit.get_prediction(person, [HORIZON], which, **past).summary_frame()
        return list(table[["ci_lower", "ci_upper"]].iloc[0])

    if design == "Cox, no frailty":
        formula = f"{joint_model.RECURRENT} ~ strata(z)"
        rates = {"baseline": "cox", "frailty": None}
        model = sc.RecurrentEvents.from_formula(formula, rows, id="id", **rates)
        return {"events": limits(model.fit(), {"z": 1}, "events")}
    fit = joint_model.fit_to(case, rows)
    found = {name: list(row) for name, row in fit.conf_int().iterrows()}
    theta = fit.tidy().loc["log_theta"]
    found["theta"] = list(np.exp([theta.ci_lower, theta.ci_upper]))
    found["events"] = limits(fit, PERSON, "events")
    found["alive"] = limits(fit, PERSON, "survival")
    found["rate while alive"] = limits(fit, PERSON, "while_alive_rate")
    found["events after none"] = limits(fit, PERSON, "events", start=2, past_events=0)
    if not case["late"]:
        contrast = fit.compare_scenarios({"z": 1}, {"z": 0}, times=[HORIZON]).iloc[0]
        found["difference"] = [contrast.difference_lower, contrast.difference_upper]
    return found


def coverage(design: str, options: argparse.Namespace, deadline: float) -> pd.Series:
    """Percentages, over the cohorts done by the deadline. A missing interval does not cover."""
    number = list(DESIGNS).index(design)
    path = options.folder / f"design{number}-n{options.n}.jsonl"
    path.touch()
    done = [json.loads(line) for line in path.read_text().splitlines()][: options.repeats]
    while len(done) < options.repeats and time.monotonic() < deadline:
        done.append(intervals(design, options.n, np.random.default_rng([number, len(done)])))
        with path.open("a") as file:
            print(json.dumps(done[-1]), file=file)
    shares = {
        name: 100 * np.mean([found[name][0] <= value <= found[name][1] for found in done])
        for name, value in true_values(design).items()
    }
    return pd.Series({"cohorts": len(done)} | shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--only", choices=list(DESIGNS), nargs="+", default=list(DESIGNS))
    parser.add_argument("--minutes", type=float, default=np.inf, help="start no cohort after this")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path(__file__).parent / ".checkpoints" / "recurrent",
        help="where the cohorts' intervals are kept; empty it after a change to the code",
    )
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", sc.BoundaryWarning)
    warnings.simplefilter("ignore", sc.ExtrapolationWarning)
    deadline = time.monotonic() + 60 * options.minutes
    columns = {design: coverage(design, options, deadline) for design in options.only}
    print(pd.DataFrame(columns).round(1).to_string())


if __name__ == "__main__":
    main()
