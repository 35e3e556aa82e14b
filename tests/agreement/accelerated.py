"""True processes with accelerated failure times and a cured share. SciPy gives the hazards."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from .lives import END, Move

DISTRIBUTIONS = ["aft-weibull", "lognormal", "loglogistic", "gamma", "gengamma"]
Q, Z_SHIFT = 0.6, -0.4
#: For each move in turn: the intercept, sigma, and the log time ratio of x.
SIZES = [(2.0, 0.7, -0.4), (2.5, 0.6, 0.3), (1.5, 0.8, -0.3), (2.3, 0.7, -0.3), (1.7, 0.6, 0.3)]
#: Those who are not cured fall ill early, so that the risk has a plateau.
EARLY = (1.0, 0.5, -0.3)
CURE = {"cure.Intercept": -0.6, "cure.x": 0.7}


def _standard_time(form, sigma):
    """The distribution of exp(sigma W)."""
    if form in ("gamma", "gengamma"):
        q = sigma if form == "gamma" else Q
        return stats.gengamma(a=q**-2, c=q / sigma, scale=q ** (2 * sigma / q))
    return {
        "aft-weibull": stats.weibull_min(1 / sigma),
        "lognormal": stats.lognorm(sigma),
        "loglogistic": stats.fisk(1 / sigma),
    }[form]


def _move(case, name, pair, sizes):
    """A move by thinning from a ceiling, and its parameters."""
    (intercept, sigma, slope), term = sizes, case["term"]
    time = _standard_time(case["baseline"], sigma)
    slope = slope if case["covariates"] else 0.0

    def hazard(x, z, clock):
        shift = Z_SHIFT * (z - 0.5 * (term == "s")) if term else 0.0
        scale = np.exp(intercept + slope * x + shift)
        return np.exp(time.logpdf(clock / scale) - time.logsf(clock / scale)) / scale

    grid = np.linspace(0, END, 500)[1:]
    ceiling = 1.01 * max(hazard(x, z, grid).max() for x in (0, 1) for z in (0, 1))

    def share(people, clock, entered):
        return hazard(people["x"], people["z"], clock) / ceiling

    params = {"Intercept": intercept, "log_sigma": np.log(sigma)}
    params |= {"Q": Q} if case["baseline"] == "gengamma" else {}
    if term == "strata":
        params = {f"{key}[{z}]": value for z in (0, 1) for key, value in params.items()}
        params["Intercept[1]"] += Z_SHIFT
    params |= {"x": slope} if case["covariates"] else {}
    params |= {"z": Z_SHIFT} if term == "shared" else {}
    params |= {f"s(z)[{j}]": Z_SHIFT * (j == 0) for j in range(4)} if term == "s" else {}
    since = case["clock"] == "semi-markov"
    move = Move(name, *pair, lambda t: ceiling + 0 * t, since, {}, {}, share)
    return move, {f"{name}.{key}": value for key, value in params.items()}


def _unless_cured(move, slope):
    """Each person has a uniform ``lot``, and is cured if that is below their chance."""

    def share(people, clock, entered):
        chance = special.expit(CURE["cure.Intercept"] + slope * people["x"])
        return move.fading(people, clock, entered) * (people["lot"] > chance)

    return replace(move, fading=share)


def accelerated_moves(case, graph):
    """The moves of a graph, and their parameters."""
    moves, params = [], {}
    for (name, (pair,)), sizes in zip(graph.items(), SIZES, strict=False):
        move, of_move = _move(case, name, pair, EARLY if case["cure"] and not moves else sizes)
        moves.append(move)
        params |= of_move
    if case["cure"]:
        moves[0] = _unless_cured(moves[0], CURE["cure.x"] if case["covariates"] else 0.0)
        params |= CURE if case["covariates"] else {"cure.Intercept": CURE["cure.Intercept"]}
    return moves, params
