"""Fine-Gray and pseudo-value regressions beside the truth, and beside other routes to a number."""

import io
from dataclasses import replace

import numpy as np

import semicompreg as sc

from .cohorts import is_late, repeated
from .risks import EFFECT

TIME = 6.0
PERSON = {"x": 1, "z": 1}
TERMS = {"s": "s(L)", "offset": "offset(dose)", "tv": "tv(dose)"}


def _start(case):
    return 2.0 if case["start"] == "later" else 0.0


def _right_side(case):
    """A model that is true. From a later start only one that assumes nothing is."""
    if case["term"]:
        return f"x + {TERMS[case['term']]}"
    if case.model == "PseudoRegression":
        return "x * z"
    return "strata(x, z)" if _start(case) else "x + dose + strata(z)"


def fit_of(study, right=None):
    case = study.case
    formula, data, options = study.arguments(right or _right_side(case))
    options["start"] = _start(case)
    if case.model == "FineGray":
        options["event"] = study.illness
    else:
        which = case["which"]
        event = {"cumulative_incidence": study.illness, "survival": None}.get(which, "ill")
        options |= {"times": TIME, "which": which, "event": event, "link": case["link"]}
        if _start(case) and case["response"] == "Spell":
            options["state"] = "healthy"
    return getattr(sc, case.model).from_formula(formula, data, **options).fit(cluster=study.cluster)


def _values(case, lives):
    """Each life's own value of the quantity, and whether it is healthy at the start."""
    start, which = _start(case), case["which"]
    # One spell for each person ends at the first event.
    is_ill = lives.at(TIME) == 1
    values = {
        "survival": np.isin(lives.at(TIME), [0] if case["response"] == "Surv" else [0, 1]),
        "state_probabilities": is_ill,
        "time_in_state": lives.time_in([1], start, TIME),
    }
    if case["response"] == "Surv":
        onset = np.full(lives.size, np.inf)
        onset[lives.who[lives.to == 1]] = lives.stop[lives.to == 1]
        values["state_probabilities"] = onset <= TIME
        values["time_in_state"] = (TIME - onset).clip(0)
    return values.get(which, lives.reached([1], start, TIME)), lives.at(start) == 0


def against_the_truth(study, ledger):
    case, fit = study.case, fit_of(study)
    ledger.require(fit.converged, "the fit did not converge")
    if case.model == "FineGray" and not _start(case):
        ledger.near("the estimate", fit.params, [EFFECT, 0], study.limit * fit.bse)
    for person in ({"x": 1, "z": 1}, {"x": 0, "z": 1}, {"x": 1, "z": 0}):
        got = fit.get_prediction(person | {"dose": 0}, [TIME])
        values, among = _values(case, study.lives(**person))
        study.compare(ledger, f"the prediction for {person}", got.predicted, got.se, values, among)
    if not (_start(case) or is_late(case)):  # else the fit's subjects are not the population
        got = fit.get_prediction(times=[TIME], average=True)
        study.compare(ledger, "the mean", got.predicted, got.se, _values(case, study.lives())[0])
    drawn = [twin.predict(PERSON | {"dose": 0}, [TIME]) for twin in fit.draw(200, study.rng)]
    se = fit.get_prediction(PERSON | {"dose": 0}, [TIME]).se.to_numpy().item()
    ledger.near("the log of the draws' spread", np.log(np.std(drawn) / se), 0, 4.5 / 20)


def _numbers(fit):
    got = fit.get_prediction(PERSON | {"dose": 0}, [TIME])
    return (
        np.append(fit.params, got.predicted),
        np.append(fit.bse, got.se),
    )


def other_routes(study, ledger):
    case, fit = study.case, fit_of(study)
    estimates, errors = _numbers(fit)

    def agrees(what, other, with_errors=True, relative=1e-6):
        ledger.same(f"an estimate {what}", _numbers(other)[0], estimates, relative)
        if with_errors:
            ledger.same(f"an error {what}", _numbers(other)[1], errors, relative)

    file = io.BytesIO()
    fit.save(file)
    agrees("from a file", sc.load(io.BytesIO(file.getvalue())))
    agrees("pooled with itself", sc.pool([fit, fit]))
    subjects = study.cohort.subjects
    shuffled = replace(study.cohort, subjects=subjects.sample(frac=1, random_state=1))
    agrees("from shuffled rows", fit_of(study.with_options(shuffled)))
    if case["response"] == "Spell":
        agrees("from Surv3", fit_of(study.with_options(response="Surv3")))
    if case["weights"] == "sampling":
        scaled = replace(study.cohort, subjects=subjects.assign(weight=7 * subjects.weight))
        agrees("with scaled weights", fit_of(study.with_options(scaled)))
    if case["weights"] == "frequency":
        copies = repeated(study.cohort, subjects.weight)
        agrees("from repeated rows", fit_of(study.with_options(copies, weights=None)))
    function = fit.estimate(lambda twin: twin.predict(PERSON | {"dose": 0}, [TIME]))
    ledger.same("the error of a function", function.se, errors[-1:], 1e-3)


def table_of_effects(study, ledger):
    if study.case.model != "FineGray" or _start(study.case):
        return
    fit, wide = fit_of(study), study.wide
    row = fit.effects_table(counts=True, crude=True, digits=6).to_frame().loc["x"].iloc[0]
    row = row.droplevel(0)
    # Where censoring depends on the covariates, the weights depend on the formula too.
    if study.case["censoring"] != "by covariate":
        crude = np.exp(fit_of(study, "x + strata(z)").params)
        ledger.same("the crude ratio", float(row["Crude SHR (95% CI)"].split()[0]), crude, 1e-5)
    counts = wide.weight if study.case["weights"] == "frequency" else 1
    events = (counts * wide.d1).groupby(wide.x).sum()
    ledger.require(row["Events"] == f"{events[1]:,} vs {events[0]:,}", "the events differ")


LARGE_CHECKS = [against_the_truth]
SMALL_CHECKS = [other_routes, table_of_effects]
