"""What the study of the first tables asks of each cohort, and the true answers."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

import semicompreg as scr
from benchmarks.studies.first_tables_cohorts import (
    ARMS,
    EFFECTS,
    ILLNESS_FOLLOW_UP,
    Hazards,
    Observation,
    area_under,
    counts_of,
    illness_cohort,
    incidence,
    median_of,
    risks_cohort,
)

ILLNESS, RISKS = "Surv3(L, Y1, d1, Y2, d2)", "Surv(L, time, event)"
#: The time at which the illness cohorts' risks are taken.
HORIZON = 4.0


class Answer(NamedTuple):
    """An interval holds the truth, a band the whole curve, and a test its null hypothesis."""

    quantity: str
    holds: bool
    truth: float = np.nan
    estimate: float = np.nan


Answers = Iterator[Answer]


def interval(quantity: str, truth: float, row: pd.Series, estimate: str = "estimate") -> Answer:
    """A missing interval is a miss."""
    return Answer(quantity, bool(row.ci_lower <= truth <= row.ci_upper), truth, row[estimate])


def quantile(quantity: str, truth: float, row: pd.Series) -> Answer:
    """An upper limit that is not reached is infinite."""
    return interval(quantity, truth, row.fillna({"ci_upper": np.inf}))


def size_of(quantity: str, pvalue: float) -> Answer:
    return Answer(f"size: {quantity}", bool(pvalue >= 0.05))


def options_of(seen: Observation) -> dict[str, Any]:
    return {
        "weights": "w" if seen.sampled else None,
        "cluster": "cluster" if seen.clustered else None,
    }


def rates(rng: np.random.Generator, seen: Observation) -> Answers:
    data, options = illness_cohort(rng, seen), options_of(seen)
    table = scr.rates(f"{ILLNESS} ~ x", data, cuts=[3], **options)
    yield interval("h1, x = 1, to time 3", ARMS[1].h1, table.loc["h1", 1, "(0, 3]"], "rate")
    yield interval("h2, x = 0, after 3", ARMS[0].h2, table.loc["h2", 0, "(3, inf)"], "rate")
    table = scr.rates(f"{ILLNESS} ~ x", data, standard={0: 3, 1: 1}, **options)
    truth = 0.75 * ARMS[0].h3 + 0.25 * ARMS[1].h3
    yield interval("h3, standardised", truth, table.loc["h3"], "rate")


def curves(rng: np.random.Generator, seen: Observation) -> Answers:
    data, options, arm = illness_cohort(rng, seen), options_of(seen), ARMS[1]
    for which, label, curve in [
        ("survival", "alive", arm.alive),
        ("event_free_survival", "event_free", arm.event_free),
        ("cumulative_incidence", "illness", arm.illness),
    ]:
        found = scr.aalen_johansen(
            ILLNESS, data[data.x == 1], times=HORIZON, which=which, **options
        )
        row = found.summary_frame().loc[HORIZON, label]
        yield interval(which.replace("_", " "), curve(HORIZON), row, "predicted")
        if which == "survival":
            yield quantile("median survival", median_of(curve), found.quantiles().iloc[0])


def comparisons(rng: np.random.Generator, seen: Observation) -> Answers:
    data, options = illness_cohort(rng, seen), options_of(seen)
    table = scr.compare_groups(
        f"{ILLNESS} ~ x", data, times=HORIZON, which="cumulative_incidence", **options
    )
    row = table.loc[1, HORIZON, "illness"]
    reference, treated = (arm.illness(HORIZON) for arm in ARMS)
    for name, truth in ("difference", treated - reference), ("ratio", treated / reference):
        limits = {f"{name}_lower": "ci_lower", f"{name}_upper": "ci_upper"}
        yield interval(f"{name} in incidence", truth, row.rename(limits), name)


def follow_up(rng: np.random.Generator, seen: Observation) -> Answers:
    table = scr.median_follow_up(ILLNESS, illness_cohort(rng, seen), **options_of(seen))
    yield quantile("median", ILLNESS_FOLLOW_UP * np.log(2), table.iloc[0])


def bands(rng: np.random.Generator, seen: Observation) -> Answers:
    """That of survival is at every step, and that of the incidence at 20 times."""
    data = illness_cohort(rng, seen, arms=(ARMS[0], ARMS[0]))
    for which, label, curve, times in [
        ("survival", "alive", ARMS[0].alive, None),
        ("cumulative_incidence", "illness", ARMS[0].illness, np.linspace(0.4, 8, 20)),
    ]:
        found = scr.aalen_johansen(ILLNESS, data, times=times, which=which, **options_of(seen))
        lower, upper = (limit[label].dropna() for limit in found.conf_band())
        truth = curve(lower.index.to_numpy())
        holds = len(truth) > 0 and bool(((lower <= truth) & (truth <= upper)).all())
        yield Answer(which.replace("_", " "), holds)


def logrank(rng: np.random.Generator, seen: Observation) -> Answers:
    """The strata differ in their hazards and in x, so a test that ignored them would reject."""
    data = illness_cohort(rng, seen, arms=(ARMS[0], ARMS[0]), by_stratum=(0.5, 1.0, 2.0))
    data["dose"] = data.x + (data.z > 0)
    tests: dict[str, tuple[str, dict[str, Any]]] = {
        "stratified": ("x", {}),
        "rho = 1, gamma = 1": ("x", {"rho": 1, "gamma": 1}),
        "trend": ("dose", {"trend": True}),
    }
    for name, (group, options) in tests.items():
        formula = f"{ILLNESS} ~ {group} + strata(s)"
        table = scr.logrank_test(formula, data, **options, **options_of(seen))
        yield size_of(f"{name}, h1", table.pvalue["h1"])
        yield size_of(f"{name}, h3", table.pvalue["h3"])


def gray(rng: np.random.Generator, seen: Observation) -> Answers:
    """The groups have one incidence of event 1, though they differ in that of event 2."""
    data = risks_cohort(rng, seen, effects=(0, 0), ceilings=(0.25, 0.45, 0.65))
    yield size_of("stratified", scr.gray_test(f"{RISKS} ~ x + strata(s)", data).pvalue.iloc[0])


def subgroups(rng: np.random.Generator, seen: Observation) -> Answers:
    arms = Hazards(0.2, 0.1, 0.1), Hazards(0.14, 0.07, 0.1)
    data = illness_cohort(rng, seen, arms, by_stratum=(0.5, 1.0, 2.0))
    data["left"] = np.maximum(data.d1, data.d2)
    table = scr.subgroup_effects("Surv(Y1, left) ~ x + strata(s)", data, "s", **options_of(seen))
    yield interval("hazard ratio, overall", 0.7, table.iloc[0])
    yield interval("hazard ratio, s = 0", 0.7, table.iloc[1])
    yield size_of("interaction", table.p_interaction.iloc[1])


def from_counts(rng: np.random.Generator, seen: Observation) -> Answers:
    table = counts_of(illness_cohort(rng, seen), cut=3)
    found = scr.MultiState.from_counts(table, "x").fit().tidy()
    found = found[found.term == "x"]
    yield interval("x on illness", np.log(ARMS[1].h1 / ARMS[0].h1), found.iloc[0])
    yield interval("x on death when ill", np.log(ARMS[1].h3 / ARMS[0].h3), found.iloc[2])


def _regress(model: Any, formula: str, data: pd.DataFrame, seen: Observation, **more: Any) -> Any:
    options = options_of(seen)
    cluster = options.pop("cluster")
    return model.from_formula(formula, data, **options, **more).fit(cluster=cluster)


def _coefficient(fit: Any, term: str) -> pd.Series:
    lower, upper = fit.conf_int().loc[term]
    return pd.Series({"estimate": fit.params[term], "ci_lower": lower, "ci_upper": upper})


def _effects(fit: Any) -> Answers:
    for term, truth in EFFECTS.items():
        yield interval(term, truth, _coefficient(fit, term))


def _effects_and_risk(fit: Any, ceiling: float = 0.45) -> Answers:
    yield from _effects(fit)
    row = fit.get_prediction({"x": 1, "z": 0.5, "s": 2}, times=1).summary_frame().iloc[0]
    truth = incidence(1, EFFECTS["x"] + 0.5 * EFFECTS["z"], ceiling)
    yield interval("predicted risk", truth, row, "predicted")


def fine_gray(rng: np.random.Generator, seen: Observation) -> Answers:
    fit = _regress(scr.FineGray, f"{RISKS} ~ x + z", risks_cohort(rng, seen), seen, event=1)
    return _effects_and_risk(fit)


def fine_gray_in_strata(rng: np.random.Generator, seen: Observation) -> Answers:
    data = risks_cohort(rng, seen, ceilings=(0.25, 0.45, 0.65))
    fit = _regress(scr.FineGray, f"{RISKS} ~ x + z + strata(s)", data, seen, event=1)
    return _effects_and_risk(fit, ceiling=0.65)


def matched_pairs(rng: np.random.Generator, seen: Observation) -> Answers:
    """Each stratum is a pair, whatever the size of the cohort."""
    data = risks_cohort(rng, seen)
    data["pair"] = np.arange(len(data)) // 2
    fit = _regress(scr.FineGray, f"{RISKS} ~ x + z + strata(pair)", data, seen, event=1)
    yield from _effects(fit)


def pseudo_incidence(rng: np.random.Generator, seen: Observation) -> Answers:
    options = {"event": 1, "times": [0.5, 1], "link": "cloglog"}
    data = risks_cohort(rng, seen)
    return _effects_and_risk(
        _regress(scr.PseudoRegression, f"{RISKS} ~ x + z", data, seen, **options)
    )


def pseudo_states(rng: np.random.Generator, seen: Observation, start: float = 0) -> Answers:
    """The hazards are constant, so the truths from a later start are those from 0."""
    data = illness_cohort(rng, seen)
    regress = partial(_regress, scr.PseudoRegression, f"{ILLNESS} ~ x", data, seen, start=start)
    fit = regress(times=start + HORIZON, event="ill", which="state_probabilities")
    truth = logit(ARMS[1].ill(HORIZON)) - logit(ARMS[0].ill(HORIZON))
    yield interval("alive and ill, log odds ratio", truth, _coefficient(fit, "x"))
    fit = regress(times=start + HORIZON, event="ill", which="time_in_state")
    truth = area_under(ARMS[1].ill, HORIZON) - area_under(ARMS[0].ill, HORIZON)
    yield interval("mean time ill, difference", truth, _coefficient(fit, "x"))


class Design(NamedTuple):
    analysis: Callable[[np.random.Generator, Observation], Answers]
    seen: Observation
    replicates: int = 1000


PLAIN, LATE = Observation(), Observation(entry="late")
SAMPLED, CLUSTERED = Observation(sampled=True), Observation(clustered=True)
SAMPLED_CLUSTERS = Observation(sampled=True, clustered=True)
ALL_THREE = Observation(entry="late", sampled=True, clustered=True)
BY_X, BY_BOTH = Observation(censoring=(1.2, 0.0)), Observation(censoring=(1.0, 0.5))

DESIGNS = {
    "rates: late entry": Design(rates, LATE),
    "rates: weights, clusters": Design(rates, SAMPLED_CLUSTERS),
    "curves: plain": Design(curves, PLAIN),
    "curves: late entry": Design(curves, LATE),
    "curves: weights, clusters": Design(curves, SAMPLED_CLUSTERS),
    "compare_groups: late entry, weights, clusters": Design(comparisons, ALL_THREE),
    "follow-up: plain": Design(follow_up, Observation(size=200), 2000),
    "bands: plain": Design(bands, Observation(size=200)),
    "log-rank: censoring by x": Design(logrank, BY_X),
    "log-rank: late entry, weights, clusters": Design(logrank, ALL_THREE),
    "Gray: censoring by x": Design(gray, BY_X, 2000),
    "subgroups: plain": Design(subgroups, PLAIN),
    "from_counts: late entry": Design(from_counts, LATE),
    "FineGray: plain": Design(fine_gray, PLAIN),
    "FineGray: censoring by x and z": Design(fine_gray, BY_BOTH),
    "FineGray: late entry": Design(fine_gray, LATE),
    "FineGray: entry by x and z": Design(fine_gray, Observation(entry="by covariates")),
    "FineGray: strata": Design(fine_gray_in_strata, PLAIN),
    "FineGray: strata that are pairs": Design(matched_pairs, PLAIN),
    "FineGray: weights": Design(fine_gray, SAMPLED),
    "FineGray: clusters": Design(fine_gray, CLUSTERED),
    "pseudo-values: plain": Design(pseudo_states, PLAIN),
    "pseudo-values: censoring by x and z": Design(pseudo_incidence, BY_BOTH),
    "pseudo-values: weights": Design(pseudo_incidence, SAMPLED),
    "pseudo-values: clusters, censoring by x": Design(
        pseudo_states, Observation(censoring=(1.2, 0.0), clustered=True)
    ),
    "pseudo-values: late entry, start=2": Design(partial(pseudo_states, start=2), LATE),
}
