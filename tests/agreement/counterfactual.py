"""The estimands of a treatment that come from a fit, beside counts of lives in both arms.

The treatment is x. Each of many people, who are drawn from the fit's subjects, lives once in each
arm, and once more with only their hazard of illness untreated. As in ``counts``, each estimand is
compared at the true parameters and at the estimates.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from semicompreg.inference._functions import Position

from .cohorts import frailty_is_at_entry, is_late
from .counts import ACCURACY
from .ledger import LIMIT
from .lives import draw_frailty, draw_subject_frailty, live

SUBJECTS = 6_000
TIMES, HORIZON = [3.5, 7.0], 8.0
HEALTHY, ILL, DEAD, DEAD_AFTER_ILLNESS = range(4)


def start_of(case):
    """A later start needs the frailty to have its distribution then."""
    is_unselected = frailty_is_at_entry(case) or not (case["frailty"] or case["cure"])
    return 1.5 if is_late(case) and is_unselected else 0.0


def people_of(study):
    subjects = study.cohort.subjects
    shares = subjects.weight / subjects.weight.sum()
    rows = study.rng.choice(len(subjects), study.population, p=shares)
    people = {name: subjects[name].to_numpy()[rows] for name in ("x", "z", "dose", "first_dose")}
    people |= {"u": draw_frailty(study.process, study.population, study.rng)}
    return people | draw_subject_frailty(study.process, study.population, study.rng)


def correlations_of(case):
    """No plain recipe splits a log-normal frailty into a sum."""
    return [0.0, 1.0] if case["frailty"] == "lognormal" else [0.0, 0.5, 1.0]


def pair_of_frailties(process, correlation, size, rng):
    def part(share):
        if not share:
            return 0.0
        if share == 1:
            return draw_frailty(process, size, rng)
        if process.frailty == "gamma":
            return rng.gamma(share / process.theta, process.theta, size)
        return rng.wald(share, share**2 / process.theta, size)

    if process.frailty is None:
        return np.ones(size), np.ones(size)
    shared = part(correlation)
    return shared + part(1 - correlation), shared + part(1 - correlation)


def in_arm(study, people, arm, process=None):
    people = people | {"x": np.full(study.population, arm)}
    return live(process or study.process, people, study.rng, start=start_of(study.case))


def in_both_arms(study):
    """For each correlation, the same people's lives if treated and if not."""
    if "both arms" not in study.tables:
        people, pairs = people_of(study), []
        for correlation in correlations_of(study.case):
            first, second = pair_of_frailties(
                study.process, correlation, study.population, study.rng
            )
            treated = in_arm(study, people | {"u": first}, 1)
            pairs.append((treated, in_arm(study, people | {"u": second}, 0)))
        study.tables["both arms"] = pairs
    return study.tables["both arms"]


def has_had(lives, event, time):
    states = {"illness": [ILL, DEAD_AFTER_ILLNESS], "death": [DEAD, DEAD_AFTER_ILLNESS]}[event]
    return np.isin(lives.at(time), states)


def mean_of(values):
    """With its error. One more life either way keeps that above 0 where all are alike."""
    return values.mean(), np.sqrt((values.var() + 1 / len(values)) / len(values))


def difference_within(stratum, if_treated, if_not):
    return mean_of(1.0 * if_treated[stratum] - if_not[stratum])


def compare(study, ledger, what, estimand, counted):
    """``estimand`` takes a fit to its tables, and ``counted`` has the rows' values of each."""
    fit = study.fit
    at_estimates = estimand(fit)
    at_truth = [None] * len(counted)
    if study.case["baseline"] != "cox":
        at_truth = estimand(fit._at(Position(study.truth.to_numpy(), {})))
    for rows, table, true_table in zip(counted, at_estimates, at_truth, strict=True):
        value, error = np.transpose(rows)
        column, se = ("estimate", "se") if "se" in table else ("difference", "difference_se")
        allowed = np.hypot(LIMIT * error, study.limit * table[se].to_numpy())
        ledger.near(f"{what} at the estimates", table[column], value, allowed)
        if true_table is not None:
            ledger.near(f"{what} at the truth", true_table[column], value, LIMIT * error + ACCURACY)


def asked_of(study):
    return {"times": TIMES, "start": start_of(study.case)}


def survivors(study, ledger):
    asked = asked_of(study) | {"correlation": correlations_of(study.case)}
    if study.case["cure"]:
        ledger.refuses(partial(study.fit.survivor_effect, "x", **asked), ("survivor_", "cure="))
        return
    effects, shares, deaths = [], [], []
    for time in TIMES:
        for treated, untreated in in_both_arms(study):
            dead = has_had(treated, "death", time), has_had(untreated, "death", time)
            alive = ~dead[0] & ~dead[1]
            ill = has_had(treated, "illness", time), has_had(untreated, "illness", time)
            effects.append(difference_within(alive, *ill))
            shares.append(mean_of(alive))
        deaths.append(difference_within(slice(None), *dead))

    def tables(fit):
        result = fit.survivor_effect("x", **asked)
        return result, result.beside["shares"], result.beside["death"]

    compare(study, ledger, "the survivors' effect", tables, [effects, shares, deaths])


def strata(study, ledger):
    asked = asked_of(study) | {"correlation": correlations_of(study.case), "horizon": HORIZON}
    if study.case["cure"]:
        ledger.refuses(partial(study.fit.principal_strata, "x", **asked), ("principal_", "cure="))
        return
    pairs = in_both_arms(study)
    fall_ill = [[has_had(lives, "illness", HORIZON) for lives in pair] for pair in pairs]
    effects = [
        difference_within(
            (if_treated == ill) & (if_not == ill), *(has_had(lives, event, time) for lives in pair)
        )
        for time in TIMES
        for ill, event in ((True, "illness"), (True, "death"), (False, "death"))
        for pair, (if_treated, if_not) in zip(pairs, fall_ill, strict=True)
    ]
    shares = [
        mean_of((if_treated == first) & (if_not == second))
        for first, second in ((True, True), (False, False), (True, False), (False, True))
        for if_treated, if_not in fall_ill
    ]

    def tables(fit):
        result = fit.principal_strata("x", **asked)
        return result, result.beside["shares"]

    compare(study, ledger, "a stratum's effect", tables, [effects, shares])


def with_illness_untreated(process):
    h1, *others = process.moves
    untreated = replace(
        h1,
        log_ratios={name: ratio for name, ratio in h1.log_ratios.items() if name != "x"},
        fading=lambda people, *clocks: h1.fading(people | {"x": 0 * people["x"]}, *clocks),
    )
    return replace(process, moves=[untreated, *others])


def separable(study, ledger):
    people = people_of(study)
    treated, untreated = in_arm(study, people, 1), in_arm(study, people, 0)
    mixed = in_arm(study, people, 1, with_illness_untreated(study.process))
    by_illness, by_death, total = (treated, mixed), (mixed, untreated), (treated, untreated)
    steps = {"death": [by_death, by_illness, total], "illness": [by_illness, by_death, total]}
    counted = [
        [
            difference_within(slice(None), *(has_had(lives, event, time) for lives in pair))
            for time in TIMES
            for pair in pairs
        ]
        for event, pairs in steps.items()
    ]

    def tables(fit):
        result = fit.separable_effects("x", **asked_of(study))
        return result, result.beside["illness"]

    compare(study, ledger, "a separable effect", tables, counted)
    if not start_of(study.case) and (study.case["frailty"] or study.case["cure"]):
        later = partial(study.fit.separable_effects, "x", times=TIMES, start=1.0)
        ledger.refuses(later, ("separable_effects", "start="))


def correlation_of(first, second):
    """With its error, from each person's influence."""
    first, second = ((times - times.mean()) / times.std() for times in (first, second))
    value = np.mean(first * second)
    influence = first * second - value * (first**2 + second**2) / 2
    return value, influence.std() / np.sqrt(len(first))


def association(study, ledger):
    people, start = people_of(study), start_of(study.case)
    arms = [in_arm(study, people, arm) for arm in (0, 1)]
    spans = [HEALTHY], [HEALTHY, ILL]
    counted = [
        correlation_of(*(lives.time_in(states, start, time) for states in spans))
        for time in TIMES
        for lives in arms
    ]
    results = []

    def tables(fit):
        results.append(fit.correlation("x", **asked_of(study)))
        return [results[-1]]

    compare(study, ledger, "the correlation", tables, [counted])
    if len(results) == 1:
        return
    # At the true parameters, half of the lives outlast each median.
    medians = start + results[1].beside["medians"]["median"].to_numpy()
    stays = [(lives, states) for lives in arms for states in spans]
    for median, (lives, states) in zip(medians, stays, strict=True):
        if median < HORIZON:
            share, error = mean_of(np.isin(lives.at(median), states))
            ledger.near("the share beyond a median", share, 0.5, LIMIT * error + ACCURACY)


CHECKS = [survivors, strata, separable, association]
