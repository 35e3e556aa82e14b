"""Reach each standard error, interval and test by a second route.

Nearly all are identities, so those that do not need a regular maximum run on a small cohort.
"""

import io
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import semicompreg as sc
from semicompreg.nonparametric import _small_strata
from semicompreg.prediction._cells import divide

from .accelerated import DISTRIBUTIONS
from .cohorts import codes, fit_options, long_record, model_of, recruit, repeated, wide_record
from .counts import (
    errors_of,
    fixed_dose,
    has_intensities,
    histories,
    is_at_visits,
    kinds_of,
    onsets_are_seen,
    person_for,
    way_is_open,
)
from .ledger import MISS
from .lives import END
from .truth import process_of

SMALL_CLUSTERS = 40
#: How many subjects are assessed, where all of them would take long.
ASSESSED = 3_000


def covariance(study, ledger):
    """From the public score and Hessian, which a difference of log-likelihoods confirms."""
    case, fit, subjects = study.case, study.fit, study.cohort.subjects
    model, params = fit.model, fit.params.to_numpy()
    # The directions in which the parameters may move.
    shared = np.array([name.split(".")[1:] == ["z"] for name in fit.params.index], dtype=bool)
    free = np.eye(len(params))
    free = np.column_stack([free[:, ~shared], shared]) if case["term"] == "shared" else free
    scores, information = np.asarray(model.score_obs(params)), -np.asarray(model.hessian(params))
    inverse = np.linalg.inv(free.T @ information @ free)
    bread = free @ inverse @ free.T
    # Loadings lie on a curved ridge, where a longer step measures the fourth derivative too.
    length = 0.01 if case["richer"] == "loadings" else 0.1
    step = length * free @ np.linalg.cholesky(inverse) @ study.rng.normal(size=len(inverse))
    centre = model.loglike(params)
    whole, half = (
        model.loglike(params + move) + model.loglike(params - move) - 2 * centre
        for move in (step, step / 2)
    )
    bend = (16 * half - whole) / 3  # without the fourth derivative, which a vague theta makes large
    ledger.same("the curvature", -step @ information @ step, bend, 0.02)
    right = bread
    if case["clusters"] or case["weights"] == "sampling":
        sums = (
            pd.DataFrame(scores).groupby(subjects.drop_duplicates("unit").cluster.to_numpy()).sum()
        )
        right = bread @ sums.T.to_numpy() @ sums.to_numpy() @ bread
    ledger.same("the standard error", errors_of(fit), np.sqrt(np.diag(right)), 2e-3)


def delta_method(study, ledger):
    """Move the parameters along each axis of their covariance, and predict again."""
    case, fit, person = study.case, study.fit, person_for(study.case)
    allowed = [history for history in histories(case) if not way_is_open(case, history)]
    history, which = allowed[study.rng.integers(len(allowed))], study.rng.choice(kinds_of(case))
    values, vectors = np.linalg.eigh(fit.cov_params().to_numpy(float))
    steps = (vectors * np.sqrt(np.maximum(values, 0))).T

    def error_of(quantity):
        if case["baseline"] == "cox":  # whose cells move with the jumps, which swamps a short step
            moves = [quantity(fit.params + s / 10) - quantity(fit.params - s / 10) for s in steps]
            return 5 * np.sqrt(sum(move**2 for move in moves))
        centre = quantity(fit.params)
        variance = 0.0
        for step in steps:
            # The log of a theta near 0 has an error of 10 or more, and needs a shorter step.
            length = 1e-3 / max(1.0, np.abs(step).max())
            variance += ((quantity(fit.params + length * step) - centre) / length) ** 2
        return np.sqrt(variance)

    request = {"times": [END], "which": str(which), **history}
    got = fit.get_prediction(person, **request)
    ledger.same("the prediction", got.predicted, fit.model.predict(fit.params, person, **request))
    if case["baseline"] == "cox" and (case["clusters"] or case["weights"] == "sampling"):
        return  # The jumps can lower a robust error too, which nudged_weights checks.
    right = error_of(lambda params: fit.model.predict(params, person, **request))
    if case["baseline"] == "cox":  # whose jumps add to it
        return ledger.require(np.all(got.se >= 0.99 * right - 1e-6), "the error is low")
    ledger.same(f"the error of {request}", got.se, right, 0.01, 1e-6)
    if case["covariates"]:
        shares = (
            study.cohort.subjects.groupby("z").weight.sum() / study.cohort.subjects.weight.sum()
        )
        rows = pd.concat([pd.DataFrame({"x": x, "z": shares.index, "dose": 1}) for x in (1, 0)])

        def difference(params):
            return np.r_[shares, -shares] @ fit.model.predict(params, rows, times=[4.0]).to_numpy()

        scenarios = {"x": 1} | fixed_dose(case), {"x": 0} | fixed_dose(case)
        got = fit.compare_scenarios(*scenarios, times=[4.0])
        estimate = difference(fit.params)
        ledger.same("the difference", got.difference, estimate, 1e-4, 1e-6)
        people = rows.iloc[: len(shares)].assign(share=shares.to_numpy())
        fixed = fit.compare_scenarios(*scenarios, people, times=[4.0], agg_weights="share")
        ledger.same("its error", fixed.difference_se, error_of(difference), 0.01, 1e-6)
        if not (case["clusters"] or case["weights"] or case["groups"]):
            one, other = np.split(fit.predict(rows, times=[4.0]).to_numpy(), 2)
            spread = shares.to_numpy() @ (one - other - estimate) ** 2
            right = np.sqrt(fixed.difference_se**2 + spread / len(study.cohort.subjects))
            ledger.same("its error over the cohort", got.difference_se, right, 1e-3, 1e-6)


def function_of_the_fit(study, ledger):
    """``estimate`` gives the errors that the fit has by other routes."""
    case, fit = study.case, study.fit
    if case["baseline"] == "cox":
        person = person_for(case)
        request = {"times": [6.0], "which": "cumulative_hazard"}
        request |= {"start": 2.0, "onset": 2.0, "frailty": 1.0}
        got = fit.estimate(lambda twin: twin.predict(person, **request), method="delta")
        right = fit.get_prediction(person, **request)
        ledger.same("the cumulative hazard", got.estimate, right.predicted)
        ledger.same("its error", got.se, right.se, 0.01)
        return
    got = fit.estimate(lambda twin: twin.params)
    ledger.same("the estimate", got.estimate, fit.params)
    ledger.same("the standard error", got.se, errors_of(fit), 2e-3)
    reach = fit.t_test(np.eye(len(fit.params))[0]).conf_int()[0, 1] - fit.params.iloc[0]
    ledger.same("the interval", got.ci_upper.iloc[0] - got.estimate.iloc[0], reach, 2e-3)


def nudged_weights(study, ledger):
    """A prediction's cluster-robust error, from refits with each cluster's weight changed.

    The change is large beside the rounding that comes of pooling the jumps. A graph's cells of
    time are held still, since they follow the jumps and their moves would be taken for a slope.
    """
    case, subjects, person = study.case, study.cohort.subjects, person_for(study.case)
    weighted = replace(case, chosen=case.chosen | {"weights": "sampling"})

    def predict(cluster, change):
        weight = subjects.weight * (1 + change * (subjects.cluster == cluster))
        cohort = replace(study.cohort, subjects=subjects.assign(weight=weight))
        fit = model_of(weighted, study.process, cohort).fit(study.fit.params)
        return fit.predict(person, [8.0]).to_numpy()

    first = {}

    def held_still(start, marks, clocks, size, **options):
        cells = divide(start, marks, clocks, size, **options)
        return first.setdefault((start, *marks, size), cells)

    with mock.patch("semicompreg.prediction.graph._stepped.divide", held_still):
        got = study.fit.get_prediction(person, [8.0]).se
        changes = [predict(j, 0.1) - predict(j, -0.1) for j in range(SMALL_CLUSTERS)]
    ledger.same("the error", got, np.linalg.norm(changes, axis=0) / 0.2, 0.02, 1e-6)


def has_priors(case):
    return case["baseline"] == "smooth" or case["term"] == "s"


def has_unknown_durations(case):
    """Whether the clock starts at an onset, which some had at an unknown time before entry."""
    return case["prevalent"] == "undated" and case["clock"] == "semi-markov"


def unknown_durations(study, ledger):
    ledger.refuses(lambda: study.fit.nelson_aalen([4.0]), ["is not known"])
    ledger.refuses(lambda: study.fit.smoothed_hazards([4.0], bandwidth=2), ["is not known"])


def outputs(case):
    """Every table with an error, an interval or a test, as a function of a fit and alpha."""
    person, scenario = person_for(case), fixed_dose(case)
    tables = {
        "tidy": lambda fit, a: fit.tidy(a).query("kind != 'frailty'"),
        "conf_int": lambda fit, a: fit.conf_int(a).set_axis(["lower", "upper"], axis=1).head(3),
        "t_test": lambda fit, a: _test(fit.t_test(np.eye(len(fit.params))[1])),
        "wald_test": lambda fit, a: _test(fit.wald_test(np.eye(len(fit.params))[1:2])),
        "get_prediction": lambda fit, a: fit.get_prediction(person, [8.0]).summary_frame(a),
    }
    n_coefficients = len(process_of(case).params.keys() - {"log_theta"})
    if case["baseline"] == "cox" and n_coefficients < 2:
        tables = {"get_prediction": tables["get_prediction"]}
    if case["term"] == "s" or (has_priors(case) and not case["penalty"]):
        tables["smooth_terms"] = lambda fit, a: fit.smooth_terms()[["edf"]]
    if case["term"] in ("tv", "steps"):
        tables["effects_over_time"] = lambda fit, a: fit.effects_over_time(times=[2, 5], alpha=a)
    if not scenario:
        tables["average"] = lambda fit, a: fit.get_prediction(
            times=[8.0], average=True
        ).summary_frame(a)
    if case["covariates"]:
        both = {"x": 1} | scenario, {"x": 0} | scenario
        tables["compare_scenarios"] = lambda fit, a: fit.compare_scenarios(
            *both, times=[8.0], alpha=a
        )
    if case.model == "LongitudinalBivariate":
        tables["ratios"] = lambda fit, a: fit.ratios(a)
        tables["baseline_trends"] = lambda fit, a: fit.baseline_trends(person, a)
        tables["test_global_dependence"] = lambda fit, a: _test(fit.test_global_dependence())
        return tables
    if not (case["visits"] or is_at_visits(case) or case["lost"]):
        tables["aalen_johansen"] = lambda fit, a: fit.aalen_johansen([4.0, 8.0]).summary_frame(a)
    if case["additive"] or (case["frailty_mean"] and case["covariates"]):
        tables["excess_risks"] = lambda fit, a: fit.excess_risks(alpha=a)
    is_accelerated = case["baseline"] in DISTRIBUTIONS
    if case["covariates"] and is_accelerated:
        tables["time_ratios"] = lambda fit, a: fit.time_ratios(a)
    elif case["covariates"] and not case["frailty_mean"]:
        tables["hazard_ratios"] = lambda fit, a: fit.hazard_ratios(a)
    if case["covariates"] and case.model == "IllnessDeath" and not is_accelerated:
        tables["test_proportional_hazards"] = lambda fit, a: (
            fit.test_proportional_hazards().table.loc[["h1.x"], ["pvalue"]]
        )
    unseen = is_at_visits(case) or case["lost"] or has_unknown_durations(case)
    if case.model != "MultiState" and not unseen:
        tables["nelson_aalen"] = lambda fit, a: fit.nelson_aalen([4.0]).summary_frame(a)
        tables["smoothed_hazards"] = lambda fit, a: fit.smoothed_hazards(
            [4.0], bandwidth=2
        ).summary_frame(a)
    if case.model == "MultiState" and has_intensities(case):
        tables["intensities"] = lambda fit, a: fit.intensities(a).drop(
            columns=["events", "exposure"], errors="ignore"
        )
        tables["contrast"] = lambda fit, a: fit.contrast("healthy_to_ill", "healthy_to_dead", a)
    return tables


def twin_outputs(case):
    """``outputs``, but where theta's profile is slow, without the two tables that need it.

    Its limits are not compared, so the tables' other numbers are taken from ``t_test``.
    """
    tables = outputs(case)
    if case["richer"] or (case["visits"] and case["frailty"]):
        del tables["tidy"], tables["conf_int"]
        tables["parameters"] = _wald_table
    return tables


def _wald_table(fit, alpha):
    rows = fit.params.index.str.contains(".", regex=False) & ~fit.params.index.isin(fit.at_boundary)
    test = fit.t_test(np.eye(len(fit.params))[rows])
    lower, upper = test.conf_int(alpha).T
    columns = {"estimate": test.effect, "se": test.sd, "pvalue": test.pvalue}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, fit.params.index[rows])


def _test(result):
    return pd.DataFrame({"pvalue": np.ravel(result.pvalue)})


def _as_centre_and_reach(table):
    """A limit near 0 is a difference of two larger numbers, so those are compared in its place."""
    lower, upper = table["lower"], table["upper"]
    finite = np.isfinite(lower) & np.isfinite(upper)
    return table.assign(
        lower=lower.mask(finite, (lower + upper) / 2), upper=upper.mask(finite, (upper - lower) / 2)
    )


def _compare(
    study,
    ledger,
    name,
    twin,
    accuracy=2e-3,
    alpha=0.05,
    pvalue=lambda p, output: p,
    tables=None,
    same_quartiles=True,
):
    """Tables show a tv() at the quartiles of the events, which copies can move by a little."""
    for output, table in (tables or twin_outputs(study.case)).items():
        with ledger.check(f"{name}, {output}"):
            if output not in study.tables:
                study.tables[output] = table(study.fit, 0.05)
            got, right = study.tables[output], table(twin, alpha)
            got, right = (frame.select_dtypes("number").astype(float) for frame in (got, right))
            if not same_quartiles:
                at_other_times = [
                    mine != theirs and all(", at t = " in str(label) for label in (mine, theirs))
                    for mine, theirs in zip(got.index, right.index, strict=True)
                ]
                got, right = (
                    frame[~np.array(at_other_times, bool)].copy() for frame in (got, right)
                )
            for column in right.filter(like="pvalue"):
                # A p-value is compared as its normal deviate, which small changes move little.
                got[column], right[column] = (
                    stats.norm.isf(np.maximum(p, 1e-12) / 2)
                    for p in (got[column], pvalue(right[column], output))
                )
            if {"lower", "upper"} <= set(right):
                got, right = _as_centre_and_reach(got), _as_centre_and_reach(right)
            ledger.same("the value", got, right, accuracy, accuracy / 20)


def refit(study, cohort, case=None, changes=None, **options):
    case = case or study.case
    model = model_of(case, study.process, cohort, **changes or {})
    # The estimates are the nearer start, but a fit would not come back from a boundary.
    start = study.truth if study.fit.at_boundary else study.fit.params
    return model.fit(start, **fit_options(case) | options)


def without(case, option):
    return replace(case, chosen=case.chosen | {option: None})


def _saved(fit, remove_data):
    file = io.BytesIO()
    fit.save(file, remove_data=remove_data)
    return sc.load(io.BytesIO(file.getvalue()))


def affords_profile(case):
    """Whether to ask for theta's profile interval, as removing a fit's data does.

    At visits it can take ten times as long as the fit, so only the simplest frail models have it.
    """
    simplest = case["frailty"] == "gamma" and case["baseline"] == "exponential"
    return simplest or not (case["visits"] and case["frailty"])


def saving(study, ledger):
    case, fit = study.case, study.fit
    if not affords_profile(case):
        return _compare(study, ledger, "saving", _saved(fit, False), 1e-6)
    fit.conf_int()  # A saved fit keeps theta's profile interval, which is then found only once.
    _compare(study, ledger, "saving", _saved(fit, False), 1e-6, tables=outputs(case))
    history = [history for history in histories(case) if not way_is_open(case, history)][-1]
    right = fit.get_prediction(person_for(case), [8.0], **history).summary_frame()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sc.ExtrapolationWarning)
        got = _saved(fit, True).get_prediction(person_for(case), [8.0], **history).summary_frame()
    what = f"without the data, given {history}"
    if case["baseline"] == "cox":
        # Its events are then pooled in fives, which moves a prediction by less than its error.
        # One that rests on too few events is withheld, with a warning.
        if any("Without its rows" in str(warning.message) for warning in caught):
            got, right = got[got.predicted.notna()], right[got.predicted.notna()]
        if len(got):
            ledger.within(what, got.predicted, right.predicted, right.se + 1e-9)
            ledger.within(f"{what}: the error", got.se, right.se, 0.25 * right.se + 1e-9)
    else:
        ledger.same(what, got, right)


def _expanded(study):
    cohort = repeated(study.cohort, study.cohort.subjects.weight, bool(study.case["groups"]))
    subjects = cohort.subjects.assign(weight=1)
    return replace(
        cohort,
        subjects=subjects if study.case["clusters"] else subjects.assign(cluster=subjects.unit),
    )


def repeated_rows(study, ledger):
    twin = refit(study, _expanded(study), without(study.case, "weights"))
    ledger.same("llf and nobs", [study.fit.llf, study.fit.nobs], [twin.llf, twin.nobs])
    _compare(study, ledger, "repeated_rows", twin)


def scaled_weights(study, ledger):
    subjects = study.cohort.subjects
    cohort = replace(study.cohort, subjects=subjects.assign(weight=subjects.weight / 7))
    _compare(study, ledger, "scaled_weights", refit(study, cohort))


def copies_in_clusters(study, ledger):
    """A copy in the same cluster adds no information, though the choice of a penalty counts it."""
    changes = {"penalty": 2 * study.case["penalty"]} if study.case["penalty"] else {}
    # The allowance for small Cox strata counts those at risk too, so both fits go without it.
    with mock.patch.object(_small_strata, "_LARGE", 0):
        if study.case["term"] == "strata":
            study = replace(study, fit=refit(study, study.cohort))
        twin = refit(study, repeated(study.cohort, 2), changes=changes)
        _compare(study, ledger, "copies_in_clusters", twin, same_quartiles=False)


def student(study, ledger):
    """An interval by Student's t is the normal one at the level that has the same quantile."""
    t = stats.t(SMALL_CLUSTERS - 1)
    alpha = 2 * stats.norm.sf(t.isf(0.025))
    twin = _saved(study.fit, False)
    twin.use_t = False

    def pvalue(normal, output):
        z = stats.norm.isf(normal / 2)
        if output == "test_proportional_hazards":
            # A score test is the one-sample t test of the clusters' scores, which centres them.
            z = z * np.sqrt((SMALL_CLUSTERS - 1) / (SMALL_CLUSTERS - z**2))
        return 2 * t.sf(z)

    _compare(study, ledger, "student", twin, 1e-6, alpha, pvalue)


def left_out(study, ledger):
    """The default for few clusters, from the public score and Hessian without each in turn."""
    case, subjects, params = study.case, study.cohort.subjects, study.fit.params
    moves = []
    for cluster in subjects.cluster.unique():
        rest = replace(study.cohort, subjects=subjects[subjects.cluster != cluster])
        model = model_of(without(case, "auto_clock"), study.process, rest)
        moves.append(np.linalg.solve(model.hessian(params), model.score(params)))
    got = refit(study, study.cohort, cov_kwds={"groups": "cluster"}, use_t=None)
    ledger.require(got.use_t, "few clusters do not bring Student's t")
    right = np.sqrt((1 - 1 / len(moves)) * np.square(moves).sum(axis=0))
    of_x = params.index.str.endswith(".x")
    ledger.same("the standard error", got.bse[of_x], right[of_x], 0.03)


def _jumps(stays, source, target, start, stop, since_entered=False):
    """Times, moves and those at risk: first as they are, then with each cluster's weight raised."""
    in_source = stays[stays.state == source]
    zero = in_source.entered if since_entered else 0.0
    left = (in_source.start - zero).to_numpy()[:, None]
    right = (in_source.stop - zero).to_numpy()[:, None]
    moved = (in_source.to == target).to_numpy()[:, None]
    times = np.unique(right[moved & (start < right) & (right <= stop)])
    sums = []
    for marks in (moved & (right == times), (left < times) & (times <= right)):
        by_cluster = np.zeros((stays.cluster.max() + 2, len(times)))
        np.add.at(by_cluster, in_source.cluster + 1, marks * in_source.weight.to_numpy()[:, None])
        sums.append(by_cluster.sum(axis=0) + NUDGE * by_cluster)
    return times, *sums


NUDGE = 1e-6


def _with_error(estimates):
    return estimates[0], np.linalg.norm(estimates[1:] - estimates[0], axis=0) / NUDGE


def jackknife(study, ledger):
    """Aalen-Johansen and Nelson-Aalen by hand, with errors from nudging each cluster's weight."""
    case, process, fit = study.case, study.process, study.fit
    cohort = _expanded(study) if case["weights"] == "frequency" else study.cohort
    subjects = cohort.subjects.assign(cluster=pd.factorize(cohort.subjects.cluster)[0])
    stays = cohort.stays.merge(subjects[["id", "weight", "cluster"]])
    for start, state in [(0.0, "healthy"), (3.0, "healthy"), (3.0, "ill")]:
        shares = np.zeros((subjects.cluster.max() + 2, len(process.states)))
        shares[:, process.states.index(state)] = 1
        jumps = [
            (time, move.source, move.target, sizes)
            for move in process.moves
            for times, moved, at_risk in [_jumps(stays, move.source, move.target, start, 7.0)]
            for time, sizes in zip(times, (moved / at_risk).T, strict=True)
        ]
        for _, source, target, sizes in sorted(jumps, key=lambda jump: jump[0]):
            shares[:, [source, target]] += np.outer(shares[:, source] * sizes, [-1, 1])
        got = fit.aalen_johansen([7.0], start=start, state=state)
        right, error = _with_error(shares[:, [codes(process, label)[0] for label in got.se]])
        ledger.same(f"Aalen-Johansen from {state} at {start}", got.predicted, right)
        ledger.same(f"its error from {state} at {start}", got.se, error, 0.02, 1e-6)
    if case.model != "MultiState":
        got = fit.nelson_aalen([5.0])
        tallies = [
            _jumps(stays, m.source, m.target, 0, 5.0, m.since_entered) for m in process.moves
        ]
        right, error = _with_error(np.transpose([(d / y).sum(axis=1) for _, d, y in tallies]))
        ledger.same("Nelson-Aalen", got.predicted, right)
        if not (case["clusters"] or case["groups"] or case["weights"] == "sampling"):
            error = np.sqrt([(d[0] / y[0] ** 2).sum() for _, d, y in tallies])  # Aalen's
        ledger.same("its error", got.se, error, 1e-4)


def assessment(study, ledger):
    """A true model is calibrated, and its Brier score is what its own risks foretell."""
    case, fit = study.case, study.fit
    asked = {"times": [6.0], "event": "death", "start": 4.0 if fixed_dose(case) else 2.0}
    if case["visits"]:
        return ledger.refuses(lambda: fit.assess(**asked), ["Panel"])
    if case["onset"] not in (None, "exact", "unknown") or case["lost"]:
        return ledger.refuses(lambda: fit.assess(**asked), ["exact times"])
    # With a frailty, those at a landmark differ by the way that they came, which is not asked.
    alike = not (case["frailty"] and case["states"] == "recovery")
    if case.model == "MultiState" and not alike:
        # Each of them needs a solution of the graph, and only the Brier score is judged.
        some = replace(study.cohort, subjects=study.cohort.subjects.head(ASSESSED))
        asked |= {"data": long_record(case, study.process, some), "id": "id", "entered": "entered"}
        if case["no_move"] == "code":
            asked["censored"] = "code"
        if case["weights"]:
            asked["weights" if case["weights"] == "sampling" else "freq_weights"] = "weight"
    table = fit.assess(**asked).summary_frame(nrep=30).loc[6.0]
    spread = 1.3 * study.limit * np.hypot(table.se["observed"], table.se["predicted"])
    if case["groups"] and case["frailty"] and case["entry"] == "origin":
        # A group is seen only if all its members live to enter, so its members are less frail than
        # the people whom a prediction is for. The fit is scored on people who entered one by one.
        alone = without(without(case, "groups"), "weights")
        people = recruit(alone, study.process, len(study.cohort.subjects), study.rng)
        scores = fit.assess(wide_record(alone, people), weights=None, **asked)
        table = scores.summary_frame(nrep=30).loc[6.0]
        spread = np.hypot(spread, study.limit * table.se["observed"])
    if alike:
        ledger.near(
            "the mean risk", table.estimate["predicted"], table.estimate["observed"], spread
        )
    brier = table.estimate["scaled_brier"]
    ledger.require(np.isfinite(brier), "there is no Brier score")
    ledger.require(brier > -spread, "the risks do worse than none", MISS)


def penalty_of_nothing(study, ledger):
    """At alpha = 0 the regularised fit is the usual one, with the same predictions."""
    case, fit = study.case, study.fit
    exempt = {"s": "z", "tv": "z", "steps": "z", "onset": "onset()"}.get(case["term"], [])
    refused = {"additive": case["additive"] or case["frailty_mean"], "link": case["link"] == "log"}
    refused = {"constraints": case["term"] == "shared"} | refused
    for word, applies in refused.items():
        if applies:
            return ledger.refuses(lambda: fit.model.fit_regularized(0, exempt=exempt), [word])
    regularized = fit.model.fit_regularized(0, exempt=exempt)
    if not (has_priors(case) or set(fit.at_boundary) - {"log_theta"}):
        got, right = (twin.predict(person_for(case), [8.0]) for twin in (regularized, fit))
        ledger.same("the prediction", got, right, 0, 1e-3)


def pooled_copies(study, ledger):
    """Fits that do not differ pool to the fit itself."""
    fit, person = study.fit, person_for(study.case)
    remove_data = study.case["baseline"] != "cox" and affords_profile(study.case)
    pooled = sc.pool([fit, _saved(fit, remove_data)])
    interior = fit.params.index.difference(fit.at_boundary)
    if len(interior):
        ledger.same("the standard error", errors_of(pooled)[interior], errors_of(fit)[interior])
    ledger.same(
        "a prediction's", *(twin.get_prediction(person, [8.0]).se for twin in (pooled, fit))
    )


def large_checks_of(case):
    checks = [delta_method, function_of_the_fit, assessment]
    has_params = case["baseline"] != "cox" or case["covariates"] or case["term"] or case["frailty"]
    if has_params and not (case["penalty"] or has_priors(case)):
        checks.append(covariance)
    return checks


def small_checks_of(case):
    checks = [saving, pooled_copies]
    # With a frailty at visits, a regularised fit takes as long as all the other checks together.
    if case["covariates"] and affords_profile(case):
        checks.append(penalty_of_nothing)
    if has_unknown_durations(case) and not (is_at_visits(case) or case["lost"]):
        checks.append(unknown_durations)
    # Copies bring a default baseline more bands, and are spread apart within a rounded time.
    counts_rows = has_priors(case) or case["baseline"] == "default" or case["rounded"]
    if case["clusters"] and not counts_rows:
        checks.append(copies_in_clusters)
    if case["clusters"] == "few":
        checks.append(student)
        copied_in_groups = case["groups"] and case["weights"] == "frequency"
        if case["baseline"] == "cox" and not (has_priors(case) or copied_in_groups):
            checks.append(nudged_weights)
        # A model of fewer rows must have the same parameters and times: no knots and no bounds.
        knotless = case["baseline"] in ("exponential", "weibull", "gompertz", "cox")
        plain = not any(case[option] for option in ("term", "frailty", "additive", "rounded"))
        if knotless and plain and case["covariates"]:
            checks.append(left_out)
    if case["weights"]:
        checks.append(repeated_rows if case["weights"] == "frequency" else scaled_weights)
    # Its sums are over the true times, which a model of rounded ones never saw.
    if onsets_are_seen(case) and not case["rounded"] and case.model != "LongitudinalBivariate":
        checks.append(jackknife)
    return checks
