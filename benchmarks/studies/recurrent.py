"""How often the 95% intervals of the joint model of recurrent events and death cover.

The lives come from the generator of the agreement test, which does not call the package, and the
true predictions are counts in many of them. Each finished cohort is kept, so the same command
resumes a run that was stopped.
"""

import numpy as np

import semicompreg as sc
from benchmarks.studies._coverage import print_coverage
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


def intervals_of_cohort(design: str, size: int, number: int) -> dict[str, list[float]]:
    return intervals(design, size, np.random.default_rng([list(DESIGNS).index(design), number]))


def main() -> None:
    print_coverage(
        "recurrent",
        __doc__,
        designs=list(DESIGNS),
        intervals=intervals_of_cohort,
        true_values=true_values,
        size=400,
        repeats=1000,
    )


if __name__ == "__main__":
    main()
