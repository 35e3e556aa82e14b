"""Recruit people, record their lives as a study would, and fit the true model to the record."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import semicompreg as sc

from .lives import CHANGE, END, NO_MOVE, POINTS, draw_frailty, draw_subject_frailty, live
from .options import PASSED_ON
from .truth import ADDED_MEAN, LOST, baseline_given, right_side, routes_of

VISIT, MONTH = 1.5, 1 / 12
#: One in so many of the units without illness is sampled, and has this weight.
THINNING = 3


@dataclass(frozen=True)
class Cohort:
    """``subjects`` has a row for each subject, and ``stays`` one for each stay, as it truly was.

    A subject's ``unit`` is their group, or else themselves.
    """

    subjects: pd.DataFrame
    stays: pd.DataFrame


def is_late(case):
    return case["entry"] in ("origin", "entry")


def frailty_is_at_entry(case):
    return case["entry"] == "entry" and case["frailty"] is not None


def _follow_up(case, size, rng):
    late_entry = np.maximum(rng.uniform(-0.8, 3.5, size), 0)
    entry = late_entry if is_late(case) else np.zeros(size)
    end = rng.uniform(5, 15, size)
    if case["censoring"] == "by follow-up":
        end = entry + rng.uniform(4, 12, size)
    if case.model == "LongitudinalBivariate":
        entry, end = 2 * np.round(entry / 2), 2 * np.ceil(end / 2)
    return entry, np.minimum(end, END)


def recruit(case, process, size, rng):
    """About ``size`` subjects, before any are copied."""
    members = case["groups"] or 1
    # More are drawn than are wanted, since some die before entry or are not sampled.
    surplus = 2 + 2 * members if is_late(case) else 2
    size = members * (size * surplus // members)
    unit = np.arange(size) // members
    people = {name: rng.binomial(1, 0.5, size) for name in ("x", "z", "dose")}
    people |= {"z": rng.integers(6, size=size) / 5} if case["term"] == "s" else {}
    people |= {"first_dose": rng.binomial(1, 0.2, size)}
    people["u"] = draw_frailty(process, size, rng)[unit]
    people |= draw_subject_frailty(process, size, rng)
    entry, end = _follow_up(case, size, rng)
    if frailty_is_at_entry(case):
        share_ill = 0.2 if case["prevalent"] else 0.0
        state = 1 * ((rng.random(size) < share_ill) & (entry > 0))
        entered = state * entry * rng.random(size)
        lives = live(process, people, rng, state, entry, entered)
    else:
        lives = live(process, people, rng)
        state, entered = lives.at(entry), lives.at(entry, "start")
    # A group is seen only if all its members are, as a frailty at the origin assumes.
    absent = ~np.isin(state, [0, 1] if case["prevalent"] else [0])
    subjects = pd.DataFrame(people | {"L": entry, "end": end, "unit": unit, "id": np.arange(size)})
    subjects = subjects.assign(first_state=state, first_entered=entered, weight=1)
    subjects = subjects[np.bincount(unit, absent)[unit] == 0]

    who = lives.who
    stays = pd.DataFrame({"id": who, "state": lives.state})
    stays["start"], stays["stop"] = (
        np.maximum(lives.start, entry[who]),
        np.minimum(lives.stop, end[who]),
    )
    stays["to"] = np.where(lives.stop <= end[who], lives.to, NO_MOVE)
    stays["entered"] = np.where(lives.start <= entry[who], entered[who], lives.start)
    alive = ~np.isin(lives.state, codes(process, "dead"))
    stays = stays[alive & (stays.start < stays.stop)].sort_values(["id", "start"])

    if case["weights"] and not (case["weights"] == "frequency" and case["groups"]):
        fell_ill = np.bincount(unit[stays.id], stays.to == 1, size)[subjects.unit] > 0
        subjects = subjects.assign(weight=np.where(fell_ill, 1, THINNING))
        subjects = subjects[rng.random(size)[subjects.unit] * subjects.weight < 1]
    wanted = size // surplus
    subjects = subjects.head(wanted - wanted % members)
    subjects = subjects.assign(cluster=subjects.unit, luck=rng.random(len(subjects)))
    return Cohort(subjects.reset_index(drop=True), stays[stays.id.isin(subjects.id)])


def codes(process, label):
    """The states whose label begins so."""
    return [code for code, name in enumerate(process.states) if name.startswith(label)]


def repeated(cohort, times, same_unit=False):
    """Copies of each subject under new ids. They keep their cluster."""
    subjects = cohort.subjects.loc[cohort.subjects.index.repeat(times)]
    copy = subjects.groupby("id").cumcount().to_numpy()
    stays = cohort.stays.merge(pd.DataFrame({"id": subjects.id.to_numpy(), "copy": copy}))
    stays = stays.assign(id=10 * stays.id + stays["copy"]).drop(columns="copy")
    unit = subjects.unit.to_numpy() if same_unit else 10 * subjects.unit.to_numpy() + copy
    subjects = subjects.assign(id=10 * subjects.id.to_numpy() + copy, unit=unit)
    subjects = subjects.sort_values(["unit", "id"]).reset_index(drop=True)
    return Cohort(subjects, stays.sort_values(["id", "start"]))


def in_few_clusters(cohort, count):
    cluster = pd.factorize(cohort.subjects.unit)[0] % count
    return replace(cohort, subjects=cohort.subjects.assign(cluster=cluster))


def exact_record(cohort):
    """A row for each subject, in which only the lost have an illness that is not seen."""
    subjects, stays = cohort.subjects, cohort.stays

    def of(rows, column):
        last = rows.drop_duplicates("id", keep="last").set_index("id")
        return last[column].reindex(subjects.id).to_numpy(float)

    onset, lost_at = of(stays[stays.state == 1], "entered"), of(stays[stays.to == LOST], "stop")
    end, ill, lost = of(stays, "stop"), ~np.isnan(onset), ~np.isnan(lost_at)
    healthy = np.where(ill, onset, np.where(lost, lost_at, end))
    died = of(stays, "to") != NO_MOVE
    return subjects.assign(Y1=healthy, d1=1 * ill, Y2=end, d2=1 * died, lost=1 * lost)


def wide_record(case, cohort):
    data = exact_record(cohort)
    incident = data.first_state == 0
    data["first_ill"] = data.Y1.where(data.d1 == 1)
    if case["onset"] == "unknown":
        last_seen = data.L + 0.5 + 12 * data.luck
        if case.model == "LongitudinalBivariate":
            last_seen = 2 * np.ceil(last_seen / 2)
        hidden = incident & (last_seen < data.Y1)
        data = data.assign(Y1=data.Y1.mask(hidden, last_seen), d1=data.d1.mask(hidden, 0))
    if case["onset"] in ("visits", "all found"):
        before = data.L + VISIT * np.floor((data.Y1 - data.L) / VISIT)
        after, followed = before + VISIT, incident & (data.lost == 0)
        if case["onset"] == "all found":
            after = np.minimum(after, data.Y2)
        data["d1"] = data.d1.mask(followed & (after > data.Y2), 0)
        data["Y1"] = data.Y1.mask(followed & ((case["lost"] != "gap") | (data.d1 == 1)), before)
        data["first_ill"] = data.first_ill.mask(followed, after)
    data["first_ill"] = data.first_ill.where(data.d1 == 1)
    if case["prevalent"] == "undated":
        data = data.assign(
            Y1=data.Y1.where(incident), first_ill=data.first_ill.where(incident, data.L)
        )
    if case["rounded"]:
        data[["L", "Y1", "Y2"]] = MONTH * np.ceil(data[["L", "Y1", "Y2"]] / MONTH)
    return _off_the_points(case, data) if case["rule"] else data


def _off_the_points(case, data):
    """Move entry and censoring inside an interval, in a way that the case's rule rounds back."""
    inward = {"weighted": -1.9, "conservative": -1.9, "anticonservative": 0.7}.get(case["rule"])
    shift = data.luck * inward if inward else 1.4 * (data.luck - 0.5)
    if case["rule"] in ("weighted", "conservative"):
        # The interval before entry does not count, but a prevalent case is ill by its entry.
        entry = np.where(
            data.first_state == 1, np.maximum(data.L + shift, data.Y1 + 0.01), data.L + shift
        )
    else:
        entry = data.L + shift
    if case["rule"] == "weighted":
        shift = 0.0  # time in which no one could die is not censoring that weights can undo
    end = data.Y2.where(data.d2 == 1, data.Y2 - shift)
    healthy = data.Y1.mask(data.Y1 == data.Y2, end)
    return data.assign(L=np.where(data.L > 0, entry, 0.0), Y1=np.minimum(healthy, end), Y2=end)


def long_record(case, process, cohort):
    data = cohort.stays.merge(cohort.subjects, on="id")
    if case["covariates"] == "changing":
        split = (data.start < CHANGE) & (data.stop > CHANGE)
        before, after = (
            data[split].assign(stop=CHANGE, to=NO_MOVE),
            data[split].assign(start=CHANGE),
        )
        data = pd.concat([data[~split], before, after], ignore_index=True)
        data["dose"] = data.dose.where(data.start >= CHANGE, data.first_dose)
    labels = np.array(process.states, object)
    source = labels[data.state]
    no_move = source if case["no_move"] == "same" else case["no_move"]
    return data.assign(source=source, target=np.where(data.to == NO_MOVE, no_move, labels[data.to]))


def dated_states(case):
    return {"no dates": [], "both dated": ["ill", "dead"]}.get(case["visits"], ["dead"])


def visit_record(case, process, cohort):
    """A row for each visit, which one at CHANGE is among, and for each move that has a date."""
    subjects, stays, labels = cohort.subjects, cohort.stays, np.array(process.states, object)
    times = np.add.outer(subjects.L.to_numpy(), np.arange(0, END, VISIT))
    times = np.column_stack([times, np.maximum(subjects.L, CHANGE), subjects.end])
    visits = pd.DataFrame({"id": subjects.id.repeat(times.shape[1]), "time": times.ravel()})
    visits = visits[(times <= subjects.end.to_numpy()[:, None]).ravel()].drop_duplicates()
    moves = stays[stays.to != NO_MOVE]
    moves = pd.DataFrame({"id": moves.id, "time": moves.stop, "state": labels[moves.to]})
    first = pd.DataFrame(
        {"id": subjects.id, "time": subjects.L, "state": labels[subjects.first_state]}
    )
    changes = pd.concat([first, moves]).sort_values("time")
    rows = pd.merge_asof(visits.sort_values("time"), changes, on="time", by="id")
    rows = pd.concat([rows, moves[moves.state.isin(dated_states(case))]]).sort_values("time")
    rows = rows[(rows.state != "dead") | ~rows.duplicated(["id", "state"])].merge(subjects, on="id")
    if case["visits"] == "alive":
        rows.loc[(rows.time == rows.end) & (rows.state != "dead"), "state"] = "alive"
    return rows.assign(dose=rows.dose.where(rows.time >= CHANGE, rows.first_dose))


def model_of(case, process, cohort, **changes):
    options = {name: case[name] for name in PASSED_ON if name in case.chosen}
    if baseline := baseline_given(case):
        options["baseline"] = baseline
    if case["weights"]:
        options["weights" if case["weights"] == "sampling" else "freq_weights"] = "weight"
    if case["entry"] and not process.chances:
        options["frailty_at"] = "origin" if case["entry"] == "origin" else "entry"
    if case["clock"]:
        options["clock"] = {"mixed": {"ill_to_dead": "semi-markov"}}.get(
            case["clock"], case["clock"]
        )
    if case["auto_clock"]:
        options["clock"] = "auto"
    if case["rounded"]:
        options["rounding"] = "up"
    if case["groups"]:
        options["groups"] = "unit"
    options |= {"loadings": {"loadings": True}, "nested": {"subject_frailty": "gamma"}}.get(
        case["richer"], {}
    )
    if case["cure"]:
        options["cure"] = "x" if case["covariates"] else "1"
    if case["additive"]:
        options["additive"] = case["additive"]
    if case["frailty_mean"]:
        options["frailty_mean"] = ADDED_MEAN if case["frailty_mean"] == "given" else None
    if case["lost"]:
        options |= {"lost": "lost"} if case["lost"] == "column" else {"lost_after": 1e-7}
        options |= {"unseen_illness": case["onset"] == "visits"}
    if case["no_move"] == "code":
        options["censored"] = "code"

    if case["visits"]:
        data, response = visit_record(case, process, cohort), "Panel(time, state)"
        options |= {"id": "id", "transitions": routes_of(case), "exact": dated_states(case)}
        options |= {"censored": "alive"} if case["visits"] == "alive" else {}
    elif case.model == "MultiState":
        data, response = long_record(case, process, cohort), "Spell(start, stop, source, target)"
        options |= {"id": "id"} | ({"entered": "entered"} if case["clock"] != "markov" else {})
        if case["term"] == "onset":
            options |= {"entered": "entered", "transitions": routes_of(case)}
    else:
        data = wide_record(case, cohort)
        entry = "L, " if is_late(case) else ""
        response = f"Surv3({entry}Y1, d1, Y2, d2)"
        if case["onset"] in ("visits", "all found") or case["prevalent"] == "undated":
            response = f"Surv3Interval({entry}Y1, first_ill, d1, Y2, d2)"
    if process.chances:
        options["partition"] = POINTS
    if case["covariates"] == "changing" and case.model != "MultiState":
        first = data[["id"]].assign(time=0.0, dose=data.first_dose)
        doses = pd.concat([first, first.assign(time=CHANGE, dose=data.dose)], ignore_index=True)
        data, options = data.drop(columns="dose"), options | {"id": "id", "time_varying": doses}
    formula = f"{response} ~ {right_side(case)}"
    model = getattr(sc, case.model).from_formula(formula, data, **options | changes)
    if case["term"] != "shared":
        return model
    # Only the constrained model is wanted, but a smooth baseline's penalty is chosen in this fit.
    steps = {} if case["baseline"] == "smooth" else {"maxiter": 0, "warn_convergence": False}
    return model.fit_constrained(shared={"z": None}, **steps).model


def fit_options(case):
    options = {"method": case["method"]} if case["method"] else {}
    if case["clusters"]:
        options["cov_type"] = "cluster"
        options["cov_kwds"] = {"groups": "cluster", "use_correction": False}
        options["use_t"] = case["clusters"] == "few"
    return options
