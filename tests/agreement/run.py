"""Run every check that applies to a case."""

import warnings
from dataclasses import replace

import numpy as np

from . import counts, routes
from .cohorts import fit_options, in_few_clusters, model_of, recruit, repeated
from .ledger import Ledger
from .truth import process_of

SMALL = 600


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


def large_study(case, ledger, size=None):
    rng, process = np.random.default_rng(case.seed), process_of(case)
    cohort = recruit(case, process, size or size_of(case), rng)
    if case["clusters"] == "few":
        cohort = in_few_clusters(cohort, counts.FEW_CLUSTERS)
    if case["clusters"] == "copies":
        cohort = repeated(cohort, 2)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = model_of(case, process, cohort).fit(**fit_options(case))
    said = [
        str(w.message) for w in seen if not (case["prevalent"] and "prevalent" in str(w.message))
    ]
    ledger.require(not said, f"the true model warns: {said}")
    return counts.Study(case, process, cohort, fit, rng)


def small_study(case):
    rng, process = np.random.default_rng(case.seed + 1), process_of(case)
    cohort = recruit(case, process, SMALL, rng)
    if case["clusters"] == "few":
        cohort = in_few_clusters(cohort, routes.SMALL_CLUSTERS)
    if case["weights"] == "frequency":
        weight = rng.choice([1, 2, 3], len(cohort.subjects), p=[0.7, 0.2, 0.1])
        cohort = replace(cohort, subjects=cohort.subjects.assign(weight=weight))
    model = model_of(case, process, cohort)
    fit = model.fit([process.params[name] for name in model.exog_names], **fit_options(case))
    return counts.Study(case, process, cohort, fit, rng)


def run_case(case, size=None):
    ledger = Ledger(case)
    if case.refusal:
        with ledger.check("refusal"):
            ledger.refuses(lambda: small_study(case), case.refusal.words)
        return ledger
    stages = [
        (
            "large",
            lambda: large_study(case, ledger, size),
            counts.checks_of(case) + routes.large_checks_of(case),
        ),
        ("small", lambda: small_study(case), routes.small_checks_of(case)),
    ]
    for name, make, checks in stages:
        study = None
        with ledger.check(f"the {name} cohort"):
            study = make()
        for check in checks if study else []:
            with ledger.check(check.__name__):
                check(study, ledger)
    return ledger
