"""The descriptive tables beside counts in whole lives, and beside sums by hand."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

import semicompreg as sc

from .cohorts import is_late
from .ledger import LIMIT, MISS
from .risks import EFFECT, EFFECT_ON_THE_ILL

TIMES = [2.0, 6.0]
CUTS = [3.0, 6.0]
#: A true null hypothesis has a smaller p-value 7 times in a million.
LEAST_P = 7e-6


def _call(study, function, right, **asked):
    formula, data, options = study.arguments(right)
    return function(formula, data, **options, cluster=study.cluster, **asked)


def _is_alive(study, lives, time):
    """One spell for each person ends at the first event."""
    return np.isin(lives.at(time), [0] if study.case["response"] == "Surv" else [0, 1])


def _is_honest(study):
    """Frequency weights here claim copies as new subjects, which makes every test too ready."""
    return study.case["weights"] != "frequency" or study.case["clusters"]


def curves(study, ledger):
    lives = study.lives(x=1)
    for which, column, values in (
        ("survival", 0, lambda time: _is_alive(study, lives, time)),
        ("event_free_survival", 0, lambda time: lives.at(time) == 0),
        ("cumulative_incidence", study.illness, lambda time: lives.reached([1], 0, time)),
    ):
        got = _call(study, sc.aalen_johansen, "x", which=which, times=TIMES)
        column = column or got.predicted.columns[0]
        for time in TIMES:
            estimate, se = (part.loc[(1, time), column] for part in (got.predicted, got.se))
            study.compare(ledger, f"{which} at {time}", estimate, se, values(time))
        contrast = _call(study, sc.compare_groups, "x", which=which, times=TIMES)
        difference = got.predicted.loc[1, column] - got.predicted.loc[0, column]
        ledger.same("a difference", contrast.xs(column, level=-1).difference, difference)
        band, pointwise = got.conf_band(), got.conf_int()
        is_wider = (band[0] < pointwise[0]) & (band[1] > pointwise[1])
        ledger.require(is_wider[column].all(), f"the band of {which} is not the wider")


def medians(study, ledger):
    alpha = 2 * stats.norm.sf(study.limit)
    curve = _call(study, sc.aalen_johansen, "x", which="event_free_survival")
    found = curve.quantiles(0.4, alpha=alpha).loc[1].iloc[0]
    lives = study.lives(x=1)
    right = np.quantile(lives.stop[lives.state == 0], 0.4)
    shift = LIMIT * np.sqrt(0.4 * 0.6 / lives.size)
    counted = np.ptp(np.quantile(lives.stop[lives.state == 0], [0.4 - shift, 0.4 + shift]))
    half = np.hypot(found.ci_upper - found.ci_lower, counted) / 2
    ledger.near("a quantile", found.estimate, right, half)
    if study.case["weights"]:  # the sampling turns on the follow-up, so the sample's is no truth
        return
    found = _call(study, sc.median_follow_up, "x", q=0.25, alpha=alpha).loc[1].iloc[0]
    subjects = study.cohort.subjects.query("x == 1")
    if not is_late(study.case) or study.case["censoring"] == "by follow-up":
        right = (subjects.end - subjects.L).quantile(0.25)
        ledger.near("the follow-up", found.estimate, right, (found.ci_upper - found.ci_lower) / 2)


def tests(study, ledger):
    """``dose`` has no effect, and x has."""
    for test in (sc.logrank_test, sc.gray_test):
        case = study.case
        is_plain = not (is_late(case) or case["clusters"] or case["weights"] == "sampling")
        if test is sc.gray_test and not is_plain:
            ledger.refuses(lambda: _call(study, sc.gray_test, "x"), ["Gray"])
            continue
        ledger.require(_call(study, test, "x").pvalue.iloc[0] < LEAST_P, "x has no effect", MISS)
        for asked in ({}, {"rho": 1}, {"gamma": 1}, {"trend": True}):
            found = _call(study, test, "dose + strata(x, z)", **asked)
            if _is_honest(study):
                ledger.require((found.pvalue > LEAST_P).all(), f"dose matters with {asked}", MISS)
    counts = _call(study, sc.logrank_test, "dose + strata(x)").counts.groupby(level=0).sum()
    ledger.same("the expected events", counts.expected, counts.observed)


def subgroups(study, ledger):
    """The illness has one subdistribution hazard ratio, and the ill have one hazard ratio."""
    asked = {"model_class": sc.FineGray, "event": study.illness}
    found = _call(study, sc.subgroup_effects, "x + strata(z)", by=["dose", "z"], **asked)
    tables = [(found, EFFECT)]
    if study.case["response"] != "Surv":
        found = _call(study, sc.subgroup_effects, "x", by="dose", clock="markov")
        tables.append((found.loc[found.index[-1][0]], EFFECT_ON_THE_ILL))
    for table, right in tables:
        se = np.log(table.ci_upper / table.ci_lower) / 3.92
        ledger.near("an effect", np.log(table.estimate), 0 * se + right, study.limit * se)
        if _is_honest(study):
            ledger.require((table.p_interaction.dropna() > LEAST_P).all(), "an interaction", MISS)


def rates(study, ledger):
    wide, edges = study.wide, [0, *CUTS, np.inf]
    rows = [
        {
            "x": x,
            "start": start,
            "stop": stop,
            "events": part.weight @ (part.d1 * part.Y1.between(start, stop, "right")),
            "exposure": part.weight @ (part.Y1.clip(start, stop) - part.L.clip(start, stop)),
        }
        for x, part in wide.groupby("x")
        for start, stop in pairwise(edges)
    ]
    by_hand = pd.DataFrame(rows).assign(from_state="healthy", to_state="ill")
    right = (by_hand.events / by_hand.exposure).to_numpy()

    def of_illness(table):
        return table.loc[
            {"Surv3": "h1", "Surv": "ill"}.get(study.case["response"], "healthy_to_ill")
        ]

    ledger.same("a rate", of_illness(_call(study, sc.rates, "x", cuts=CUTS)).rate, right)
    standard = of_illness(_call(study, sc.rates, "x", cuts=CUTS, standard=[5, 3, 2]))
    ledger.same("a standardised rate", standard.rate, right.reshape(2, 3) @ [0.5, 0.3, 0.2])
    formula, data, options = study.arguments("x")
    if study.case["response"] == "Spell":
        options |= {"baseline": sc.Piecewise(CUTS), "frailty": None, "clock": "markov"}
        fit = sc.MultiState.from_formula(formula, data, **options).fit()
        counted = sc.MultiState.from_counts(by_hand, "x").fit()
        ledger.same("a fit to counts", counted.params, fit.params[counted.params.index], 1e-5)


def numbers_at_risk(study, ledger):
    wide = study.wide.query("x == 1")
    counts = wide.weight if study.case["weights"] == "frequency" else 1 + 0 * wide.weight
    curve = _call(study, sc.aalen_johansen, "x", which="event_free_survival", times=TIMES)
    found, has_event = curve.risk_table().loc[1], (wide.d1 + wide.d2) > 0
    for column, counted in (
        ("at_risk", lambda time: (time > wide.L) & (time <= wide.Y1)),
        ("events", lambda time: has_event & (time >= wide.Y1)),
        ("censored", lambda time: ~has_event & (time >= wide.Y1)),
    ):
        ledger.same(column, found[column], [counts @ counted(time) for time in TIMES])


def trial_rows(study, ledger):
    if is_late(study.case):
        return
    wide = study.wide.rename(columns={"id": "USUBJID"})
    pfs = wide[["USUBJID"]].assign(PARAMCD="PFS", AVAL=wide.Y1, CNSR=1 - (wide.d1 | wide.d2))
    os = wide[["USUBJID"]].assign(PARAMCD="OS", AVAL=wide.Y2, CNSR=2 - 2 * wide.d2)
    found = sc.surv3_from_adtte(pd.concat([os, pfs]))
    ledger.same("the response", found[["Y1", "d1", "Y2", "d2"]], wide[["Y1", "d1", "Y2", "d2"]])


LARGE_CHECKS = [curves, medians, tests, subgroups]
SMALL_CHECKS = [rates, numbers_at_risk, trial_rows]
