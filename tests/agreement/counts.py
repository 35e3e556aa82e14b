"""Compare a fit to a large cohort with the truth, and with counts in simulated lives.

A prediction is compared twice. At the true parameters only the count's own error is allowed,
which is about 0.01 in a probability. At the estimates, the fit's standard error is allowed too.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import special, stats

from .cohorts import (
    THINNING,
    VISIT,
    Cohort,
    codes,
    exact_record,
    frailty_is_at_entry,
    is_late,
    visit_record,
)
from .cover import Case
from .ledger import LIMIT, MISS
from .lives import (
    CHANGE,
    END,
    NO_MOVE,
    POINTS,
    Process,
    draw_frailty,
    draw_subject_frailty,
    hazard,
    live,
    take,
)
from .truth import BASELINES, CUTS, covariates_of, true_params, uses_z

#: How many lives each count is of.
POPULATION = 40_000
FEW_CLUSTERS = 100
PERSON = {"x": 1, "z": 1, "dose": 1}
#: What the package promises of its numerical integration.
ACCURACY = 1e-4


@dataclass(frozen=True)
class Study:
    case: Case
    process: Process
    cohort: Cohort
    fit: object
    rng: np.random.Generator
    population: int = POPULATION
    #: The fit's own outputs, which several twins are compared with.
    tables: dict = field(default_factory=dict, init=False)

    @property
    def truth(self):
        return true_params(self.case, self.process, self.fit.params.index)

    @property
    def limit(self):
        """How many of the fit's standard errors an estimate may be off."""
        if self.case["clusters"] == "few":
            return stats.t.isf(stats.norm.sf(LIMIT), FEW_CLUSTERS - 1)
        # Frequency weights claim as new subjects what here are copies of one.
        copied = self.case["weights"] == "frequency" and not self.case["clusters"]
        return LIMIT * np.sqrt(self.cohort.subjects.weight.max() if copied else 1)


def person_for(case):
    names = covariates_of(case)
    if uses_z(case):
        names.append("z")
    return {name: PERSON[name] for name in names or ["x"]}


def fixed_dose(case):
    """The scenario without which the fit's own rows cannot be predicted for."""
    return {"dose": 1} if case["covariates"] == "changing" else {}


def onsets_are_seen(case):
    hidden = case["lost"] or case["visits"] or case["prevalent"] == "undated"
    return case["onset"] in (None, "exact") and not hidden


def is_at_visits(case):
    """Whether an illness is dated only to the interval between two visits."""
    return case["onset"] in ("visits", "all found")


def has_intensities(case):
    plain = case["term"] not in ("strata", "proportional", "tv", "steps", "onset")
    return case["baseline"] in ("exponential", "piecewise") and plain


def histories(case):
    """What can be known of someone at the start of a prediction."""
    healthy = [{}, {"start": 2.0}, {"start": 6.0}]
    if case["states"] == "recovery" and case["clock"] == "semi-markov":
        healthy = [history | {"onset": 0.0} for history in healthy]
    if case.model == "LongitudinalBivariate":
        return [*healthy, {"start": 2.0, "state": "ill"}, {"start": 6.0, "state": "ill"}]
    ill = {"start": 4.0, "state": "ill", "onset": 2.5}
    later = [ill]
    if not frailty_is_at_entry(case):
        later.append({"start": 2.0, "state": "ill"})
    if case["states"] == "four":
        later.append({"start": 4.0, "state": "frail", "onset": 3.0})
    if case["frailty"]:
        given = {"frailty": 0.1 if case["frailty_mean"] else 1.4}
        later += [{"start": 2.0} | given, ill | given]
    if frailty_is_at_entry(case):
        later += [{"start": 4.0, "entry": 1.0}, ill | {"entry": 1.0}, ill | {"entry": 3.0}]
    return healthy + later


def way_is_open(case, history):
    """With recovery, nothing says which state someone entered in, so a refusal is right."""
    arrives = history.get("state") == "frail" or (
        case["states"] == "recovery" and (case["clock"] != "markov" or "onset" in history)
    )
    # Nor has a step function a hazard at the instant of an arrival.
    stepped = case["baseline"] == "cox" and case["frailty"] and "frailty" not in history
    return (case["states"] == "recovery" and "entry" in history) or bool(stepped and arrives)


def lives_given(study, people, history):
    """Lives that fit a history, with weights: only an onset at a given instant needs any."""
    case, process, rng = study.case, study.process, study.rng
    start, state = history.get("start", 0.0), process.states.index(history.get("state", "healthy"))
    # The stay begins at the start, unless it can only have begun at the origin.
    onset = history.get("onset", start if state or case["states"] == "recovery" else 0.0)
    people = people | {
        "u": draw_frailty(process, study.population, rng),
        "first_dose": people["dose"],
    }
    people |= draw_subject_frailty(process, study.population, rng)
    since = history.get("entry", start) if frailty_is_at_entry(case) else 0.0
    if "frailty" in history:
        people["u"] = np.full(study.population, history["frailty"])
    is_known = ("frailty" in history and not process.theta_subject) or not case["frailty"]
    if is_known and not process.has_cure:
        since = start
    weight = np.ones(study.population)
    if since < onset:
        before = live(process, people, rng, 0, since)
        # With recovery and no clock that needs an onset, all that is known is the state at start.
        timed = case["baseline"] != "exponential" and case["clock"] in ("semi-markov", "mixed")
        timed = timed and (state or case["clock"] == "semi-markov")
        if case["states"] == "recovery" and "onset" not in history and not timed:
            people = take(people, before.at(onset) == state)
            weight = np.ones(len(people["u"]))
        else:
            move = next(move for move in process.moves if move.target == state)
            there = before.at(onset) == move.source
            entered = before.at(onset, "start")[there]
            people = take(people, there)
            weight = hazard(process, move, people, onset, entered * (entered > since))
        since = onset
    lives = live(process, people, rng, state, since, onset)
    return lives, weight * (lives.at(since, "stop") > start), people


def everyone_like(study, values):
    return {name: np.full(study.population, value) for name, value in values.items()}


def outcomes(process, lives, which, column, start, time):
    """Each life's own value of what a prediction gives the mean of."""
    if which == "survival":
        return ~np.isin(lives.at(time), codes(process, "dead"))
    label = {"illness": "ill", "total": ("healthy", "ill", "frail")}.get(column)
    states = codes(process, label or column.replace("death", "dead"))
    if which == "state_probabilities":
        return np.isin(lives.at(time), states)
    if which == "cumulative_incidence":
        return lives.reached(states, start, time)
    return lives.time_in(states, start, time)


def mean_and_error(values, weight):
    mean = weight @ values / weight.sum()
    return mean, np.linalg.norm(weight * (values - mean)) / weight.sum()


def counted(process, lives, weight, which, start, times, columns):
    means = [
        mean_and_error(outcomes(process, lives, which, column, start, time), weight)
        for time in times
        for column in columns
    ]
    return np.transpose(means)


def kinds_of(case):
    kinds = ["state_probabilities", "cumulative_incidence"]
    if case.model != "LongitudinalBivariate":
        kinds += ["time_in_state", "survival", "life_expectancy"]
    return kinds


def _unanchored_splines(study):
    """The names of each Royston-Parmar curve whose state no one is in at the zero of its clock.

    Its cumulative hazard is then known only up to a constant, on which all its coefficients depend.
    """
    if study.case["baseline"] != "royston-parmar":
        return []
    later = {move.name for move in study.process.moves if move.source and not move.since_entered}
    later -= {move.name for move in study.process.moves if not move.source}
    firsts = [name for name in study.fit.params.index if ".spline_1" in name]
    return [
        [first.replace("spline_1", f"spline_{j}") for j in (1, 2, 3)]
        for first in firsts
        if first.partition(".")[0] in later
    ]


def _log_rise(coefficients):
    """The log of a Royston-Parmar cumulative hazard from time 3 to 8, and its gradient."""
    form = BASELINES["royston-parmar"]
    (knot,), (low, high) = np.log(form.knots), np.log(form.bounds)
    x, share = np.log([3.0, 8.0]), (high - knot) / (high - low)
    bend = (x - knot).clip(0) ** 3 - share * (x - low).clip(0) ** 3
    basis = np.array([np.ones(2), x, bend])
    terms = np.exp(coefficients.to_numpy() @ basis) * [-1, 1]
    return np.log(terms.sum()), basis @ terms / terms.sum()


def errors_of(fit):
    """``bse``, and from the covariance those of a Royston-Parmar curve that it withholds."""
    errors = pd.Series(np.sqrt(np.diag(fit.cov_params())), fit.params.index)
    return fit.bse.where(~errors.index.str.contains(".spline_", regex=False), errors)


def parameters(study, ledger):
    fit = study.fit
    ledger.require(fit.converged, "the fit did not converge")
    if study.case["baseline"] != "default":  # whose names depend on the data
        ledger.require(set(fit.params.index) == set(study.process.params), "the names differ")
    unanchored = _unanchored_splines(study)
    for names in unanchored:
        got, slopes = _log_rise(fit.params[names])
        error = np.sqrt(slopes @ fit.cov_params().loc[names, names].to_numpy() @ slopes)
        right = _log_rise(study.truth[names])[0]
        ledger.near(f"the log rise of {names[0]}'s curve", got, right, study.limit * error)
        ledger.require(fit.bse[names].isna().all(), f"{names[0]} has a misleading error")
    others = fit.params.index.difference([n for names in unanchored for n in names], sort=False)
    if len(others):
        spread = study.limit * errors_of(fit)[others]
        ledger.near("the estimate", fit.params[others], study.truth[others], spread)


def reach_towards(study, prediction, right):
    """From each predicted chance to the end of its interval, on the side where ``right`` lies.

    The error of a chance near 0 shrinks with the estimate, so a multiple of it is no interval.
    """
    quantile = LIMIT if study.case["clusters"] == "few" else study.limit  # Student's t widens it.
    lower, upper = prediction.conf_int(alpha=2 * stats.norm.sf(quantile))
    estimate = prediction.predicted
    above = np.reshape(right, estimate.shape) > estimate
    return (upper - estimate).where(above, estimate - lower).to_numpy().ravel()


def predictions(study, ledger):
    case, fit, person = study.case, study.fit, person_for(study.case)
    for history in histories(case):
        start = history.get("start", 0.0)
        times = [start + 2, END]
        with ledger.check(f"predictions given {history}"):
            if way_is_open(case, history):
                try:
                    fit.predict(person, times, **history)
                except ValueError:
                    ledger.refuses(lambda h=history: fit.predict(person, END, **h), ["frailty="])
                    continue
            lives, weight, _ = lives_given(study, everyone_like(study, PERSON), history)
            kinds = kinds_of(case)
            if history not in histories(case)[1:4:2]:
                # Survival and life expectancy are sums of the others, so two histories will do.
                kinds = kinds[:3]
            for which in kinds:
                request = {"times": times, "which": which, **history}
                exact = fit.model.predict(study.truth, person, **request)
                if which == "cumulative_incidence" and "illness" in exact and "state" in history:
                    exact = exact.drop(columns="illness")  # The ill cannot be counted falling ill.
                right, error = counted(
                    study.process, lives, weight, which, start, times, exact.columns
                )
                spread = LIMIT * error
                if case["baseline"] == "cox" or which == "state_probabilities":
                    got = fit.get_prediction(person, **request)
                if case["baseline"] == "cox":  # whose jumps are estimates at any parameters
                    se = got.se[exact.columns]
                    spread = np.hypot(spread, study.limit * se.to_numpy().ravel())
                ledger.near(f"{which} at the truth", exact, right, spread + ACCURACY)
                if which == "state_probabilities":
                    spread = np.hypot(LIMIT * error, reach_towards(study, got, right))
                    ledger.near(which, got.predicted, right, spread + ACCURACY)


def hazards(study, ledger):
    """The hazard of the population is the mean hazard of those still at risk."""
    case, process = study.case, study.process
    given = {"frailty": 1.4} if case.model == "MultiState" and case["frailty"] else {}
    for history in [histories(case)[1], {"start": 4.0, "state": "ill", "onset": 2.5}]:
        # By time 6 a cure can leave no simulated life that may still fall ill.
        time = history["start"] + 1 if process.has_cure and "state" not in history else 6.0
        request = {"times": [time], "which": "hazard", **history, **given}
        got = study.fit.model.predict(study.truth, person_for(case), **request).iloc[0]
        lives, weight, people = lives_given(study, everyone_like(study, PERSON), history | given)
        weight = weight * (lives.at(history["start"], "stop") > time)
        for move in process.moves:
            if move.source == ("state" in history):
                rates = hazard(process, move, people, time, history.get("onset", 0.0))
                right, error = mean_and_error(rates, weight)
                ledger.near(
                    f"{move.name} given {history}", got[move.name], right, LIMIT * error + 1e-8
                )


def cumulative_hazards(study, ledger):
    """Those of Cox baselines, which have no hazards, at a frailty of 1."""
    case, process, fit = study.case, study.process, study.fit
    request = {"times": [6.0], "start": 2.0, "onset": 2.0, "frailty": 1.0}
    ledger.refuses(lambda: fit.predict(person_for(case), which="hazard", **request), ["smooth"])
    got = fit.get_prediction(person_for(case), which="cumulative_hazard", **request)
    times = np.linspace(2, 6, 801)[1::2]
    people = {
        name: np.full(len(times), v) for name, v in (PERSON | {"first_dose": 1, "u": 1}).items()
    }
    for move in process.moves:
        entered = 2.0 if move.source > 0 or case.model == "MultiState" else 0.0
        right = 4 * hazard(process, move, people, times, entered).mean()
        ledger.near(move.name, got.predicted[move.name], right, study.limit * got.se[move.name])


def _population(study, scenario, history, which="state_probabilities", among=None):
    """The mean over the cohort's covariates of the chance of each state, each given the history.

    ``among`` picks some of the lives.
    """
    subjects, process = study.cohort.subjects, study.process
    chance = subjects.weight / subjects.weight.sum()
    rows = study.rng.choice(len(subjects), study.population, p=chance)
    people = {name: subjects[name].to_numpy()[rows] for name in PERSON} | everyone_like(
        study, scenario
    )
    lives, weight, people = lives_given(study, people, history)
    # Survival to the start must not change the mix of covariates.
    kind = np.round(10 * people["x"] + 5 * people["z"]).astype(int)
    weight = weight * (np.bincount(kind) / np.maximum(np.bincount(kind, weight), 1))[kind]
    if among:
        weight = weight * among(lives)
    states = list(dict.fromkeys(process.states))
    means = counted(process, lives, weight, which, 0, [8.0], states)
    return pd.DataFrame(means.T, states, ["mean", "error"])


def averages(study, ledger):
    case, fit = study.case, study.fit
    if fixed_dose(case):
        ledger.refuses(lambda: fit.predict(times=[8.0], average=True), ["dose"])
        ledger.refuses(lambda: fit.predict(times=[8.0]), ["dose"])
        return
    for history in [{}] if case["states"] == "recovery" else [{}, {"start": 2.0}]:
        got = fit.get_prediction(times=[8.0], average=True, **history)
        right = _population(study, {}, history).loc[got.predicted.columns]
        spread = np.hypot(LIMIT * right.error, study.limit * got.se.iloc[0])
        ledger.near(f"the mean given {history}", got.predicted, right["mean"], spread)
        kinds = study.cohort.subjects.groupby(["x", "z"], as_index=False).weight.sum()
        by_kind = fit.predict(kinds, [8.0], **history)
        ledger.same(
            "the mean of the rows", got.predicted, np.average(by_kind, 0, kinds.weight), 0, ACCURACY
        )


def scenarios(study, ledger):
    case, fit = study.case, study.fit
    first, second = ({"x": x} | fixed_dose(case) for x in (1, 0))
    got = fit.compare_scenarios(first, second, times=[8.0]).droplevel("time")
    a, b = (_population(study, scenario, {}).loc[got.index] for scenario in (first, second))
    spread = np.hypot(LIMIT * np.hypot(a.error, b.error), study.limit * got.difference_se)
    ledger.near("the difference", got.difference, a["mean"] - b["mean"], spread)
    ledger.same("the ratio", got.ratio, got.scenario / got.reference)
    if fixed_dose(case):
        ledger.refuses(lambda: fit.compare_scenarios({"x": 1}, {"x": 0}, times=[8.0]), ["dose"])


def transition_matrix(study, ledger):
    """Each row is for someone who has just come into that state, or is still in the first."""
    case, process = study.case, study.process
    given = {"frailty": 1.4} if case["frailty"] else {}
    got = study.fit.transition_matrix(person_for(case), start=2, stop=8, **given)
    ledger.same("the rows' sums", got.sum(axis=1), np.ones(len(got)), ACCURACY)
    for state in got.index.drop("dead"):
        history = {"start": 2.0, "state": state, **given}
        lives, weight, _ = lives_given(study, everyone_like(study, PERSON), history)
        prediction = study.fit.get_prediction(person_for(case), [8.0], **history)
        states = prediction.predicted.columns
        right, error = counted(process, lives, weight, "state_probabilities", 2, [8.0], states)
        spread = np.hypot(LIMIT * error, reach_towards(study, prediction, right)) + ACCURACY
        ledger.near(f"from {state}", got.loc[state, states], right, spread)


def intensities(study, ledger):
    case, process = study.case, study.process
    whose = {}
    if case["term"] == "s":  # which is centred, so that the baseline is not the rate at z = 0
        whose = {"exog": {"x": 0, "z": 0, "dose": 0}}
    table = study.fit.intensities(**whose)
    stays = study.cohort.stays.merge(study.cohort.subjects[["id", "weight"]])
    edges = np.array([0, *CUTS, END] if case["baseline"] == "piecewise" else [0, END])
    rates, overall = {}, {}
    for move in process.moves:
        got = table.loc[move.name]
        at_risk = stays[stays.state == move.source]
        zero = at_risk.entered if move.since_entered else 0.0
        start, stop = at_risk.start - zero, at_risk.stop - zero
        events = np.histogram(stop, edges, weights=at_risk.weight * (at_risk.to == move.target))[0]
        exposure = np.diff([at_risk.weight @ np.clip(edge, start, stop) for edge in edges])
        rates[move.name] = move.baseline(edges[1:])
        overall[move.name] = events.sum() / exposure.sum()
        spread = study.limit * got.se / got.rate
        ledger.near(f"{move.name}'s log rate", np.log(got.rate), np.log(rates[move.name]), spread)
        if case["visits"] or "events" not in got or got.events.isna().all():
            continue
        if case["weights"] != "sampling":  # Those have no scale.
            ledger.same(f"{move.name}'s events", got.events, events)
            ledger.same(f"{move.name}'s exposure", got.exposure, exposure)
        ledger.same(f"{move.name}'s events over exposure", got.rate, events / exposure, 1e-5)
    first, second = "healthy_to_ill", "healthy_to_dead"
    got = study.fit.contrast(first, second, **whose)
    bands = got.drop(["overall", "adjusted"], errors="ignore") if len(edges) > 2 else got.head(1)
    right = rates[first] - rates[second]
    ledger.near("the contrast", bands.difference, right, study.limit * bands.difference_se)
    if not (case["frailty"] or case["covariates"] or case["term"] or case["visits"]):
        ledger.same(
            "the overall ratio", got.ratio["overall"], overall[first] / overall[second], 1e-5
        )


def baseline_trends(study, ledger):
    got = study.fit.baseline_trends(person_for(study.case), alpha=2 * stats.norm.sf(study.limit))
    right = np.transpose([study.process.chances(k, PERSON, 0) for k in range(len(POINTS) - 1)])
    for part, values in zip(got.index.unique(0), right, strict=False):
        rows = got.loc[part]
        side = np.where(values > rows.estimate, rows.ci_upper, rows.ci_lower)
        ledger.near(part, rows.estimate, values, np.abs(side - rows.estimate))


def aalen_johansen(study, ledger):
    """Where all are followed from time 0, it estimates the share in each state, Markov or not."""
    landmark = {"start": 3.0, "state": "ill", "landmark": True}
    for asked, known in (
        ({}, {}),
        ({"which": "time_in_state"},) * 2,
        (landmark, {"among": lambda lives: lives.at(3.0) == 1}),
    ):
        got = study.fit.aalen_johansen([8.0], **asked)
        right = _population(study, {}, {}, **known).loc[got.predicted.columns]
        spread = np.hypot(LIMIT * right.error, study.limit * got.se.iloc[0])
        ledger.near(f"the estimate with {asked}", got.predicted.iloc[0], right["mean"], spread)


def plot_fit(study, ledger):
    if study.case["richer"]:
        return ledger.refuses(study.fit.plot_fit, ["plot_fit", "check()"])
    if is_at_visits(study.case):
        ledger.refuses(study.fit.aalen_johansen, ["interval", "predict(average=True)"])
        ledger.refuses(study.fit.plot_fit, ["interval", "visits="])
    if is_at_visits(study.case) or study.case["lost"]:
        return plot_of_diagnoses(study, ledger)
    times = np.array([3.0, 5.0, 8.0])
    for start in (0.0, 2.0):
        one_for_each = Figure().subplots(1, len(set(study.process.states)))
        figure = study.fit.plot_fit(np.arange(start, 8.5, 0.5), start=start, ax=one_for_each)
        observed = study.fit.aalen_johansen(times, start=start)
        for axes, state in zip(figure.axes, observed.predicted, strict=True):
            steps, fitted = (np.interp(times, *line.get_data()) for line in axes.lines[:2])
            se = observed.se[state].to_numpy()
            right = observed.predicted[state]
            ledger.within(f"the steps of {state} from {start}", steps, right, se / 2)
            ledger.near(f"the curve of {state} from {start}", fitted, steps, study.limit * se)


def plot_of_diagnoses(study, ledger):
    """The diagnoses and deaths that the model expects lie near the band of those recorded."""
    if study.case["lost"] == "gap":  # then the records do not say who was truly lost
        return
    visits = VISIT if is_at_visits(study.case) else None
    figure = study.fit.plot_fit([3.1, 5.1, 7.9], start=2.0, visits=visits)
    pyplot.close(figure)
    for axes in figure.axes:
        recorded, expected = (line.get_ydata() for line in axes.lines[:2])
        band = axes.collections[0].get_paths()[0].vertices[:, 1]
        se = max(band.max() - recorded.max(), recorded.min() - band.min()) / 2
        ledger.near(f"the curve {axes.get_title()}", expected, recorded, study.limit * se)


def _tallies(case, data, until):
    """For each subject, their moves of each kind and their time alive, up to a time."""
    if case.model == "MultiState":
        moved = (data.stop <= until) & data.target.isin(["healthy", "ill", "dead", "frail"])
        kinds = (data.source + " to " + data.target.astype(str)).where(
            moved & (data.source != data.target)
        )
        table = pd.get_dummies(kinds, dtype=float)
        table["time"] = data.stop.clip(upper=until) - data.start.clip(upper=until)
        return table
    ill, died = data.d1 == 1, (data.d2 == 1) & (until >= data.Y2)
    table = {"illness": ill & (until >= data.Y1), "death": died & ~ill, "both": died & ill}
    table |= {"lost": data.lost == 1} if case["lost"] else {}
    table |= {} if case["rule"] else {"time": data.Y2.clip(upper=until)}
    return pd.DataFrame(table).astype(float)


def simulate(study, ledger):
    """A replica sees every onset, so it is set against the lives as they truly were."""
    case, subjects = study.case, study.cohort.subjects
    replica = study.fit.simulate(rng=study.rng).reset_index(drop=True)
    if case.model == "MultiState":
        labels, data = np.array(study.process.states), study.cohort.stays.merge(subjects, on="id")
        data = data.assign(
            source=labels[data.state], target=np.where(data.to == NO_MOVE, "", labels[data.to])
        )
    else:
        data = exact_record(study.cohort)
        if "Y1" not in replica:
            replica = replica.assign(Y1=replica.first_ill.fillna(replica.last_healthy))
        replica = replica.assign(Y1=replica.Y1.fillna(0))
    size = len(subjects) if case["weights"] == "sampling" else subjects.weight.sum()
    drawn = replica.drop_duplicates("id") if case.model == "MultiState" else replica
    ledger.require(len(drawn) == size, f"the replica has {len(drawn)} subjects for {size}")
    # A replica cannot know how a covariate would have changed after a subject's death.
    until = CHANGE if fixed_dose(case) else END
    weights = replica.get("weights", pd.Series(1.0, replica.index))
    for x in (0, 1) if case["covariates"] else (None,):
        new, old = (frame if x is None else frame[frame.x == x] for frame in (replica, data))
        got = _tallies(case, new, until).mul(weights[new.index], axis=0).sum()
        got *= subjects.weight.sum() / weights[drawn.index].sum()
        tallies = _tallies(case, old, until).mul(old.weight, axis=0)
        totals, shares = (
            tallies.groupby(old.cluster).sum(),
            old.drop_duplicates("id").groupby("cluster").weight.sum(),
        )
        spread = totals - np.outer(shares, totals.sum() / shares.sum())
        # A replica's outcomes meet weights that were set by other outcomes.
        copies = np.sqrt(THINNING if case["weights"] == "sampling" else 1)
        error = np.sqrt((1 + copies) * (spread**2).sum())
        ledger.near(
            f"with x = {x}, the total", got.reindex(error.index), totals.sum(), LIMIT * error
        )


def prevalence(study, ledger):
    """What is observed is a count of the record, and a true model's range holds it."""
    case, times = study.case, [2.0, 3.7] if fixed_dose(study.case) else [2.0, 4.7]
    got = study.fit.prevalence(times, alpha=2 * stats.norm.sf(1), nrep=20)
    rows = visit_record(case, study.process, study.cohort).sort_values("time")
    followed = rows.groupby("id").time.transform("max")
    for time in times:
        known = rows[(rows.time <= time) & (rows.state != "alive")].drop_duplicates(
            "id", keep="last"
        )
        known = known[(known.state == "dead") | (followed[known.index] >= time)]
        row = got.loc[time]
        ledger.same("the count", row.observed, known.groupby("state").weight.sum()[row.index])
        copies = np.sqrt(2 if case["clusters"] == "copies" else 1)
        spread = 1.2 * study.limit * copies * (row.upper - row.expected_share)
        ledger.near(f"the share at {time}", row.observed_share, row.expected_share, spread)
    ledger.refuses(lambda: study.fit.aalen_johansen([8.0]), ["Panel"])
    ledger.refuses(study.fit.check, ["Panel"])


def draws(study, ledger):
    """Drawn fits spread as the standard errors say, and predict from their drawn parameters."""
    case, fit, person = study.case, study.fit, person_for(study.case)
    count = study.population // 200
    drawn = fit.draw(count, study.rng)
    ledger.require(len(drawn) == count, f"there are {len(drawn)} draws for {count}")
    if len(fit.params):
        z = (pd.DataFrame([twin.params for twin in drawn]) - fit.params) / errors_of(fit)
        # Some parameters are drawn on another scale, which skews them and spares their median.
        ledger.near(
            "the share above",
            (z > 0).mean(),
            np.full(z.shape[1], 0.5),
            LIMIT * 0.5 / np.sqrt(count),
        )
        effects = z.filter(regex=r"\.(x|z|dose)$")
        if effects.size:
            zeros = np.zeros(effects.shape[1])
            ledger.near(
                "the log of the spread", np.log(effects.std()), zeros, LIMIT / np.sqrt(2 * count)
            )
    if case["baseline"] != "cox":  # whose jumps are drawn too
        right = fit.model.predict(drawn[0].params, person, times=[8.0])
        ledger.same("a prediction", drawn[0].predict(person, [8.0]), right, 0, ACCURACY)


def cured_share(study, ledger):
    fit, truth = study.fit, study.truth
    got = fit.cured_share(PERSON, alpha=2 * stats.norm.sf(study.limit)).iloc[0]
    right = special.expit(truth["cure.Intercept"] + truth.get("cure.x", 0.0))
    ledger.require(got.ci_lower < right < got.ci_upper, "the share is not in its interval", MISS)
    for call in (fit.simulate, fit.plot_fit, fit.test_proportional_hazards):
        if study.case["covariates"]:
            ledger.refuses(call, ["cure="])


def checks_of(case):
    """The checks of this file that apply to a case."""
    checks = [parameters, predictions, averages, draws]
    if case["covariates"]:
        checks.append(scenarios)
    if case.model == "LongitudinalBivariate":
        return [*checks, simulate, baseline_trends]
    checks.append(cumulative_hazards if case["baseline"] == "cox" else hazards)
    if case["cure"]:
        checks.append(cured_share)
    else:
        checks += [prevalence] if case["visits"] else [simulate, plot_fit]
    dated = onsets_are_seen(case) or case["onset"] == "unknown"
    if dated and not is_late(case) and not fixed_dose(case):
        checks.append(aalen_johansen)
    if case.model == "MultiState":
        checks.append(transition_matrix)
        if has_intensities(case):
            checks.append(intensities)
    return checks
