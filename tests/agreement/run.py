"""Run every check that applies to a case."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import semicompreg as sc

from . import (
    counterfactual,
    counts,
    direct,
    joint_model,
    life_tables,
    lifetimes,
    routes,
    tables,
    treatment,
)
from .cohorts import fit_options, in_few_clusters, model_of, recruit, repeated
from .ledger import IDENTITY, MISS, Ledger
from .risks import RiskStudy
from .truth import process_of, true_params

SMALL = 600
#: A repeat has this many times the subjects and the counted lives, which halves every limit.
LARGER = 4
#: The checks of each table whose methods model no hazard.
WITHOUT_HAZARDS = {"FirstTables": tables, "FineGray": direct, "PseudoRegression": direct}


def size_of(case):
    """An unseen onset costs an integral for each subject, so those cohorts are smaller."""
    if case["visits"]:
        return 1_500 if case["frailty"] else 5_000
    if case["richer"]:
        return 6_000 if case["onset"] == "exact" else 1_800
    unseen = case["onset"] in ("visits", "all found", "unknown") or case["lost"]
    if case.model == "LongitudinalBivariate" or case["frailty_mean"] or not unseen:
        return 20_000
    return 2_400 if case["groups"] else 5_000


def chose_another_clock(case, process, model):
    """Whether clock="auto" differs from the truth in a move for which the clock matters."""
    if not case["auto_clock"]:
        return False
    for move in process.moves:
        clock = model.clocks[move.name] if case.model == "MultiState" else model.clock
        if move.source > 0 and move.since_entered != (clock == "semi-markov"):
            return True
    return False


def large_study(case, ledger, size=None, scale=1):
    """None, with a miss, if chance has led to a fit that the checks cannot set beside the truth."""
    rng, process = np.random.default_rng(case.seed), process_of(case)
    cohort = recruit(case, process, scale * (size or size_of(case)), rng)
    if case["clusters"] == "few":
        cohort = in_few_clusters(cohort, counts.FEW_CLUSTERS)
    if case["clusters"] == "copies":
        cohort = repeated(cohort, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = model_of(case, process, cohort)
        fit = model.fit(**fit_options(case))
    for warning in caught:
        if not (case["prevalent"] and "prevalent" in str(warning.message)):
            # Chance can bring an estimate to a boundary, or raise a second peak.
            kind = MISS if issubclass(warning.category, sc.BoundaryWarning) else IDENTITY
            ledger.fail(kind, f"the true model warns: {warning.message}")
    if fit.at_boundary:
        return ledger.fail(MISS, f"{fit.at_boundary} are at a boundary")
    if chose_another_clock(case, process, model):
        return ledger.fail(MISS, "the AIC chose another clock")
    return counts.Study(case, process, cohort, fit, rng, scale * counts.POPULATION)


def small_study(case, scale=1):
    """Where the fit reports that so few subjects give no maximum, more are drawn, once."""
    rng, process = np.random.default_rng(case.seed + 1), process_of(case)
    # A frailty at visits costs fifty times as much for each subject as the model without one.
    size = SMALL // 2 if case["visits"] and case["frailty"] else SMALL
    cohort = recruit(case, process, scale * size, rng)
    if case["clusters"] == "few":
        cohort = in_few_clusters(cohort, routes.SMALL_CLUSTERS)
    if case["weights"] == "frequency":
        weight = rng.choice([1, 2, 3], len(cohort.subjects), p=[0.7, 0.2, 0.1])
        cohort = replace(cohort, subjects=cohort.subjects.assign(weight=weight))
    model = model_of(case, process, cohort)
    if chose_another_clock(case, process, model):  # The sums by hand are on the true clock.
        case = routes.without(case, "auto_clock")
        model = model_of(case, process, cohort)
    fit = model.fit(true_params(case, process, model.exog_names), **fit_options(case))
    if not fit.converged and scale == 1:
        return small_study(case, LARGER)
    return counts.Study(case, process, cohort, fit, rng)


def _run_checks(ledger, name, make_study, checks):
    study = None
    with ledger.check(name):
        study = make_study()
    if study is None:
        return
    for check in checks:
        with ledger.check(check.__name__):
            check(study, ledger)


def _run_large(case, ledger, size=None, scale=1):
    if case.model == "LifeTables":
        make_study = partial(life_tables.TableStudy.of, case, size or size_of(case), scale)
        checks = life_tables.CHECKS
    elif case.model == "Lifetimes":
        make_study = partial(lifetimes.LifetimeStudy.of, case, size, scale)
        checks = lifetimes.CHECKS
    elif case.model == "RecurrentEvents":
        make_study = partial(joint_model.JointStudy.of, case, size or 8_000, scale)
        checks = joint_model.LARGE_CHECKS
    elif case.model == "TreatmentEffect":
        make_study = partial(treatment.TreatmentStudy.of, case, size or size_of(case), scale)
        checks = treatment.LARGE_CHECKS
    elif case["counterfactual"]:
        make_study = partial(large_study, case, ledger, size or counterfactual.SUBJECTS, scale)
        checks = counterfactual.CHECKS
    elif case.model in WITHOUT_HAZARDS:
        make_study = partial(RiskStudy.of, case, size or size_of(case), scale)
        checks = WITHOUT_HAZARDS[case.model].LARGE_CHECKS
    else:
        make_study = partial(large_study, case, ledger, size, scale)
        checks = counts.checks_of(case) + routes.large_checks_of(case)
    _run_checks(ledger, "the large cohort", make_study, checks)


def _run_small(case, ledger):
    if case.model in ("LifeTables", "Lifetimes"):  # their sums by hand are among the tests
        return
    if case["counterfactual"]:  # and so is their quadrature
        return
    if case.model == "RecurrentEvents":
        make_study = partial(joint_model.JointStudy.of, case, SMALL)
        checks = joint_model.SMALL_CHECKS
    elif case.model in WITHOUT_HAZARDS:
        make_study = partial(RiskStudy.of, case, SMALL)
        checks = WITHOUT_HAZARDS[case.model].SMALL_CHECKS
    elif case.model == "TreatmentEffect":
        make_study = partial(treatment.TreatmentStudy.of, case, SMALL)
        checks = treatment.SMALL_CHECKS
    else:
        make_study, checks = partial(small_study, case), routes.small_checks_of(case)
    _run_checks(ledger, "the small cohort", make_study, checks)


def _fit_small(case):
    if case.model == "RecurrentEvents":
        return joint_model.JointStudy.of(case, SMALL).fit
    if case.model == "TreatmentEffect":
        return treatment.TreatmentStudy.of(case, SMALL).effect()
    if case.model in WITHOUT_HAZARDS:
        return direct.fit_of(RiskStudy.of(case, SMALL))
    return small_study(case).fit


def run_case(case, size=None):
    ledger = Ledger()
    if case.refusal:
        with ledger.check("refusal"):
            ledger.refuses(lambda: _fit_small(case), case.refusal.words)
        return ledger
    _run_large(case, ledger, size)
    _run_small(case, ledger)
    return ledger


def repeat_case(case):
    """The checks on the large cohort, which are the only ones that can miss, on a larger one."""
    ledger = Ledger()
    _run_large(case, ledger, scale=LARGER)
    return ledger
