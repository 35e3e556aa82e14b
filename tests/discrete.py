"""The model in discrete time, written plainly: a simulator, and each subject's likelihood."""

import numpy as np
import pandas as pd
from helpers import LY, expected_warnings
from scipy import optimize, special, stats

from semicompreg import LongitudinalBivariate

EDGES = [0, 1.5, 3, 4.5, 6, 9]
INVERSE = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "log": np.exp,
}
TRUTH = {"p1.x": 0.4, "p1.w": -0.5, "p2.x": 0.3, "p2.w": 0.4, "p2.ill": 0.7, "p2.ill:w": -0.3}
TRUTH |= {"local.x": 0.5, "local.constant": 0.8}


def build(data, right="x | ill * x | z", partition=EDGES, rule="nearest", **options):
    """Under the paper's rule, unless another is named."""
    with expected_warnings():
        return LongitudinalBivariate.from_formula(
            f"{LY} ~ {right}", data, partition=partition, rule=rule, eval_env=1, **options
        )


def table(p1, p2, odds):
    """By (fell ill, died), from the definition of the odds ratio."""
    both = optimize.brentq(
        lambda c: c * (1 - p1 - p2 + c) - odds * (p1 - c) * (p2 - c),
        max(0, p1 + p2 - 1),
        min(p1, p2),
        xtol=1e-18,
    )
    return np.array([[1 - p1 - p2 + both, p2 - both], [p1 - both, both]])


def chances(params, link, k, row):
    """For the default formula of ``build``: the table of the healthy, and death for the ill."""
    b = {name: params[f"{name}.interval_{k + 1}"] for name in ("p1", "p2", "local")}
    death = b["p2"] + params["p2.x"] * row.x
    p1, p2 = INVERSE[link](np.array([b["p1"] + params["p1.x"] * row.x, death]))
    after = INVERSE[link](death + params["p2.ill"] + params["p2.ill:x"] * row.x)
    return table(p1, p2, np.exp(b["local"] + params["local.z"] * row.z)), after


def loglike(params, link, rules, row):
    total = 0.0
    for k in range(len(EDGES) - 1):
        start, stop = EDGES[k : k + 2]
        middle = (start + stop) / 2
        entered = {"conservative": start >= row.L, "nearest": middle > row.L}
        stayed = {"conservative": stop <= row.Y2, "nearest": middle <= row.Y2}
        died = bool(row.d2 and stop >= row.Y2)
        if start >= row.Y2 or not entered.get(rules[0], stop > row.L):
            continue
        if died or stayed.get(rules[1], True):
            healthy, after = chances(params, link, k, row)
            if row.d1 and (start >= row.Y1 or row.Y1 < row.L):
                total += np.log(after if died else 1 - after)
            else:
                total += np.log(healthy[int(row.d1 and stop >= row.Y1), int(died)])
    return total


def simulate(n, seed, truth=TRUTH, intervals=6):
    """Subjects, and a covariate w that is measured a little before each interval of length 1."""
    rng = np.random.default_rng(seed)
    x, w = rng.binomial(1, 0.5, n), rng.normal(size=(intervals, n))
    onset, death = np.full((2, n), np.inf)
    for k in range(intervals):
        ill = onset <= k
        p1 = special.expit(-2 + 0.1 * k + truth["p1.x"] * x + truth["p1.w"] * w[k])
        effect = ill * (truth["p2.ill"] + truth["p2.ill:w"] * w[k])
        p2 = special.expit(-2.4 + 0.15 * k + truth["p2.x"] * x + truth["p2.w"] * w[k] + effect)
        odds = np.exp(truth["local.constant"] + truth["local.x"] * x)
        s = 1 + (p1 + p2) * (odds - 1)
        both = 2 * odds * p1 * p2 / (s + np.sqrt(s**2 - 4 * odds * (odds - 1) * p1 * p2))
        sickens = ~ill & (rng.random(n) < p1)
        dies = rng.random(n) < np.where(
            ill, p2, np.where(sickens, both / p1, (p2 - both) / (1 - p1))
        )
        onset[sickens & np.isinf(death)] = k + 0.4
        death[dies & np.isinf(death)] = k + 0.8
    entry, end = rng.integers(0, 3, n), np.minimum(death, intervals)
    times = {"L": entry, "Y1": np.minimum(onset, end), "d1": onset < end, "Y2": end}
    data = pd.DataFrame({"id": range(n), **times, "d2": np.isfinite(death), "x": x})
    long = {"id": np.tile(range(n), intervals), "time": np.repeat(range(intervals), n) - 0.1}
    return data.query("Y2 > L"), pd.DataFrame({**long, "w": w.ravel()})
