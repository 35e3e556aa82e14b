"""The true process of a case, with its parameters under the names that a fit gives them."""

import re

import numpy as np
import pandas as pd
from scipy import interpolate, special

import semicompreg as sc

from .accelerated import DISTRIBUTIONS, Z_SHIFT, accelerated_moves
from .lives import END, POINTS, Move, Process

CUTS = [2.5, 5.5]
LAST_DEATH = "frail_to_dead"
THETA, THETA_SUBJECT = 0.7, 0.8
LOADINGS = {"h2": -0.4, "h3": 1.4}
#: An added frailty is told from the baseline only by its skewness, so it has much of that.
ADDED_MEAN, ADDED_THETA = 0.15, 3.0
FOUR_STATES = ["healthy", "ill", "dead_without_illness", "dead_after_illness"]
#: The two states of the drop-out model that follow those four.
LOST, LOST_AND_ILL = 4, 5

#: For each move in turn: a typical hazard, its trend, and the effects of x, dose and z.
SIZES = [
    (0.11, 1.0, 0.5, 0.4, 0.05),
    (0.07, 1.4, -0.3, 0.6, 0.03),
    (0.22, 0.7, 0.3, -0.4, 0.08),
    (0.08, 0.5, 0.6, 0.3, 0.04),
    (0.18, 1.2, -0.4, 0.2, 0.06),
]
#: What each model is told, so that its family holds the true baseline.
BASELINES = {
    "piecewise": sc.Piecewise(CUTS),
    "bspline": sc.BSpline([5.0], degree=2, bounds=(0, END)),
    "royston-parmar": sc.RoystonParmar([3.0], bounds=(0.5, 9)),
    "pspline": sc.PSpline(df=4),
    "aft-weibull": sc.AFT("weibull"),
}
SMOOTH_KNOTS = np.array([0.3, 1.5, 4.0, END])
#: The effect of z in a term of its own. Under s() it is a straight line, which no penalty biases.
Z_EFFECT = 0.6
#: For each term in z: how it is written, its parameters, and what multiplies exp(Z_EFFECT z).
TERMS = {
    "s": ("s(z)", {}, None),
    "shared": ("z", {"z": Z_EFFECT}, None),
    "strata": ("strata(z)", {}, None),
    "offset": (f"offset({Z_EFFECT} * z)", {}, None),
    "tv": (
        "tv(z)",
        {"z": Z_EFFECT - 0.3 * np.log(END), "z:log(t)": 0.3},
        lambda people, clock, entered: (clock / END) ** (0.3 * people["z"]),
    ),
    "steps": (
        "tv(z, cuts=[3])",
        {"z": Z_EFFECT, "z:[t > 3]": -0.5},
        lambda people, clock, entered: np.exp(-0.5 * people["z"] * (clock > 3)),
    ),
}
ONSET_EFFECT, LOG_RATIO, SHARED_EXCESS = -0.1, 0.9, 0.04
#: The death of the ill, and that of the healthy whose baseline it may borrow.
DEATHS = {"h3": "h2", "ill_to_dead": "healthy_to_dead"}
INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "log": np.exp,
    "cloglog": lambda value: 1 - np.exp(-np.exp(value)),
}


def numbered(name, values):
    return {f"{name}_{j + 1}": value for j, value in enumerate(values)}


def covariates_of(case):
    return {None: [], "fixed": ["x"], "changing": ["x", "dose"]}[case["covariates"]]


def right_side(case):
    terms = covariates_of(case)
    if case["term"] == "offset" and case["baseline"] in DISTRIBUTIONS:
        terms.append(f"offset({Z_SHIFT} * z)")
    elif case["term"] in TERMS:
        terms.append(TERMS[case["term"]][0])
    common = " + ".join(terms) or "1"
    if case["term"] != "onset":
        return common
    return " | ".join(
        f"{common} + onset()" if name in DEATHS else common for name in _graph(case)[1]
    )


def routes_of(case):
    states, graph = _graph(case)
    return [(states[a], states[b]) for (a, b), *_ in graph.values()]


def uses_z(case):
    return bool(case["additive"] or case["term"] in TERMS)


def _has_blind_band(case):
    """Whether the visits say next to nothing of the last state's deaths in the first band.

    That band has one visit, and a death without a date is not known to have passed through the
    state. Its rate is then often estimated as 0, so this hazard is made constant.
    """
    design = case["baseline"], case["visits"], case["states"]
    return design == ("piecewise", "no dates", "four") and case["term"] != "proportional"


def baseline_given(case):
    """None if the model is left to its default."""
    if case["baseline"] == "default":
        return {"ill_to_dead": DEATHS["ill_to_dead"]} if case["term"] == "proportional" else None
    form = _form_given(case)
    if case["baseline"] == "cox" and case["term"] != "proportional":
        # A dict keeps Cox's baseline also after an illness, with a frailty on the Markov clock.
        return dict.fromkeys(_graph(case)[1], form)
    if case["term"] != "proportional":
        return form
    return {name: DEATHS.get(name, form) for name in _graph(case)[1]}


def _form_given(case):
    """What the model is told. Efron's rule would take a copy in a cluster for a tie."""
    if case["baseline"] == "smooth" and case.model != "LongitudinalBivariate":
        return sc.Smooth(knots=SMOOTH_KNOTS)
    if case["baseline"] == "cox" and case["clusters"]:
        return sc.Cox("breslow")
    if _has_blind_band(case):
        bands = dict.fromkeys(_graph(case)[1], BASELINES["piecewise"])
        return bands | {LAST_DEATH: "exponential"}
    return BASELINES.get(case["baseline"], case["baseline"])


def _smooth_effect(slope):
    """z has six values, which give s(z) four columns."""
    return {f"s(z)[{j}]": slope if j == 0 else 0.0 for j in range(4)}


def _scaled(baseline, factor):
    return lambda t: factor * baseline(t)


def baseline_of(form, rate, trend):
    """A hazard as a function of time, and its parameters."""
    if form in ("exponential", "default"):
        return lambda t: rate + 0 * t, {"log_rate": np.log(rate)}
    if form == "gompertz":
        level, slope = np.log(0.7 * rate), 0.1 * trend
        return lambda t: np.exp(level + slope * t), {"log_rate": level, "slope": slope}
    if form == "piecewise":
        rates = rate * np.array([0.75, 1.5, 1.1]) ** trend
        return lambda t: rates[np.searchsorted(CUTS, t)], numbered("log_rate", np.log(rates))
    if form == "bspline":
        heights = np.log(rate) + trend * np.array([-0.4, 0.2, 0.5, 0.1])
        spline = interpolate.BSpline([0, 0, 0, 5, END, END, END], heights, 2)
        return lambda t: np.exp(spline(t)), numbered("spline", heights)
    if form == "cox":
        return lambda t: rate * (1 + 0.5 * np.sin(trend * t)), {}
    alpha = 1 + 0.35 * trend
    kappa = rate * 5 ** (1 - alpha)
    # A cubic B-spline is a line if each height lies on it at the mean of three knots.
    centres = np.convolve(np.pad(np.log(SMOOTH_KNOTS), 2, "edge"), np.ones(3) / 3, "valid")
    params = {
        "weibull": {"log_kappa": np.log(kappa), "log_alpha": np.log(alpha)},
        "royston-parmar": numbered("spline", [np.log(kappa), alpha, 0.0]),
        "smooth": numbered("spline", np.log(alpha * kappa) + (alpha - 1) * centres),
    }
    return lambda t: alpha * kappa * t ** (alpha - 1), params[form]


def _graph(case):
    """The states, and each transition's name with the moves that follow its hazard."""
    if case.model == "MultiState":
        states, pairs = ["healthy", "ill", "dead"], [(0, 1), (0, 2), (1, 2)]
        pairs += {"three": [], "recovery": [(1, 0)], "four": [(1, 3), (3, 2)]}[case["states"]]
        if case["states"] == "four":
            states.append("frail")
        return states, {f"{states[a]}_to_{states[b]}": [(a, b)] for a, b in pairs}
    graph = {"h1": [(0, 1)], "h2": [(0, 2)], "h3": [(1, 3)]}
    if case.model != "DropoutIllnessDeath":
        return FOUR_STATES, graph
    graph["h1"].append((LOST, LOST_AND_ILL))
    graph["h3"].append((LOST_AND_ILL, 3))
    return [*FOUR_STATES, "healthy", "ill"], graph | {"h4": [(0, LOST)], "h5": [(LOST, 2)]}


def _special_baseline(case, name, rate, trend):
    form = "exponential" if name == LAST_DEATH and _has_blind_band(case) else case["baseline"]
    if case["term"] == "proportional" and name in DEATHS:
        borrowed, _ = baseline_of(form, *SIZES[1][:2])
        return _scaled(borrowed, np.exp(LOG_RATIO)), {"log_ratio": LOG_RATIO}
    baseline, params = baseline_of(form, rate, trend)
    if case["term"] == "strata":
        both = params, baseline_of(form, rate * np.exp(Z_EFFECT), trend)[1]
        params = {f"{key}[{z}]": value for z in (0, 1) for key, value in both[z].items()}
    return baseline, params


def _hazards(case):
    states, graph = _graph(case)
    moves, params, adds = [], {}, case.model == "AdditiveIllnessDeath"
    loadings = LOADINGS if case["richer"] == "loadings" else {}
    params |= {f"{name}.loading": value for name, value in loadings.items()}
    for (name, pairs), (rate, trend, x, dose, z) in zip(graph.items(), SIZES, strict=False):
        baseline, by_term = _special_baseline(case, name, rate, trend)
        effects = {"x": z if adds else x, "dose": dose}
        effects = {column: effects[column] for column in covariates_of(case)}
        excesses = {"z": z} if case["additive"] else {}
        if adds:
            by_term = numbered("rate", np.exp(list(by_term.values())))
        by_term = by_term | effects | {f"add.{column}": a for column, a in excesses.items()}
        if case["term"] == "s":  # which is centred
            by_term |= _smooth_effect(Z_EFFECT)
            effects["z"] = Z_EFFECT
            baseline = _scaled(baseline, np.exp(-Z_EFFECT / 2))
        fading = {}
        if case["term"] in TERMS.keys() - {"s"}:
            _, more, factor = TERMS[case["term"]]
            more = {"z": SHARED_EXCESS} if adds else more
            by_term |= more
            effects["z"] = SHARED_EXCESS if adds else Z_EFFECT
            fading = {"fading": factor} if factor else {}
        if case["term"] == "onset" and name in DEATHS:
            by_term = by_term | {"onset()": ONSET_EFFECT}
            fading = {"fading": lambda people, clock, entered: np.exp(ONSET_EFFECT * entered)}
        params |= {f"{name}.{term}": value for term, value in by_term.items()}
        since = case["clock"] == "semi-markov" or (case["clock"], name) == ("mixed", "ill_to_dead")
        terms = ({}, effects) if adds else (effects, excesses)
        moves += [
            Move(name, a, b, baseline, since, *terms, **fading, loading=loadings.get(name, 1.0))
            for a, b in pairs
        ]
    theta = ADDED_THETA if adds else THETA
    if case["frailty"]:
        params["log_theta"] = np.log(theta)
        if case["frailty_mean"] == "estimated":
            params["log_frailty_mean"] = np.log(ADDED_MEAN)
    theta_subject = 0.0
    if case["richer"] == "nested":
        theta_subject = THETA_SUBJECT
        params["log_theta_subject"] = np.log(THETA_SUBJECT)
    mean = ADDED_MEAN if adds else None
    return Process(
        states,
        moves,
        params,
        frailty=case["frailty"],
        theta=theta,
        added_mean=mean,
        theta_subject=theta_subject,
    )


def _intervals(case):
    """The baselines are straight lines, which no penalty on second differences biases."""
    form, ends = case["baseline"], POINTS[1:]
    scale = 0.6 if case["link"] == "probit" else 1.0
    parts = {
        "p1": (-1.9 * scale, 0.04 * scale, {"x": 0.4 * scale, "dose": 0.3 * scale}),
        "p2": (-2.4 * scale, 0.05 * scale, {"x": -0.3 * scale, "dose": 0.4 * scale}),
        "local": (0.9, -0.06, {"x": -0.5, "dose": 0.3}),
    }
    if not case["local_dependence"]:
        del parts["local"]
    params = {"p2.ill": 0.8 * scale}
    for name, (level, slope, effects) in parts.items():
        # Four cubic B-splines on one span give a line if their heights lie on it at these centres.
        centres = ends.mean() + 1.002 * np.ptp(ends) * np.array([-1.5, -0.5, 0.5, 1.5])
        of_six = ends.mean() + 1.002 * np.ptp(ends) * (np.arange(6) - 2.5) / 3
        by_term = {
            "constant": {"constant": level},
            "unstructured": numbered("interval", level + slope * ends),
            "pspline": numbered("spline", level + slope * centres),
            "smooth": numbered("spline", level + slope * of_six),
        }[form] | {column: effects[column] for column in covariates_of(case)}
        by_term |= {"s": _smooth_effect(0.0), "shared": {"z": 0.0}}.get(case["term"], {})
        params |= {f"{name}.{term}": value for term, value in by_term.items()}

    def chances(k, people, ill):
        def predictor(name):
            level, slope, effects = parts.get(name, (0, 0, {"x": 0, "dose": 0}))
            terms = sum(effects[column] * people[column] for column in covariates_of(case))
            trend = 0.0 if form == "constant" else slope * ends[k]
            return level + trend + terms + np.zeros(np.shape(people["x"]))

        inverse = INVERSE_LINKS[case["link"]]
        death = inverse(predictor("p2") + ill * params["p2.ill"])
        return inverse(predictor("p1")), death, np.exp(predictor("local"))

    return Process(FOUR_STATES, [], params, chances=chances)


def _accelerated(case):
    states, graph = _graph(case)
    moves, params = accelerated_moves(case, graph)
    params |= {"log_theta": np.log(THETA)} if case["frailty"] else {}
    return Process(states, moves, params, case["frailty"], THETA, has_cure=bool(case["cure"]))


def process_of(case):
    if case["baseline"] in DISTRIBUTIONS:
        return _accelerated(case)
    return _intervals(case) if case.model == "LongitudinalBivariate" else _hazards(case)


def true_params(case, process, names):
    """The true values of a model's parameters, in its order."""
    params = process.params
    if case["baseline"] == "default":
        # It chooses bands or a Gompertz slope from the data, and either holds a constant rate.
        rates = {name: params.get(re.sub(r"log_rate_\d+", "log_rate", name)) for name in names}
        params = {name: 0.0 if ".slope" in name else rate for name, rate in rates.items()}
    return pd.Series([params[name] for name in names], names, float)
