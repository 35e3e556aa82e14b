"""A seeded battery of hard data sets, over all five models.

Each fit should end at a maximum that no other start beats, at a reported boundary, or with a
message that names the cause. With R, SemiCompRisksFreq gets the Weibull cases that it supports.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import FORMULA, has_r_package, run_r
from joblib import Parallel, delayed

import semicompreg as scr

MODELS = ["illness-death", "visits", "dropout", "additive", "multistate", "longitudinal"]
FAULTS = ["a better maximum exists", "unexplained NaN", "crash"]


class Case(NamedTuple):
    model: str
    kind: Any
    formula: str
    data: pd.DataFrame
    options: dict[str, Any]


def _covariates(rng: np.random.Generator, size: int) -> dict[str, Any]:
    return {"x": rng.normal(size=size), "z": rng.binomial(1, 0.4, size)}


def make(seed: int) -> Case:
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    model = [*MODELS, "illness-death", "illness-death"][seed % 8]
    exact = model not in ("visits", "dropout")
    n = pick(30, 60, 150, 150, 400, 400, 1500, 5000) if exact else pick(30, 60, 150, 300)
    theta, end, rare = pick(0, 0.3, 1, 3, 10), pick(0.7, 4, 10, 10), pick(0, 0, -3)
    truth = {"h1.x": 0.4, "h2.z": -0.4, "h3.x": 0.2} | (
        {"log_theta": np.log(theta)} if theta else {}
    )
    for k in range(1, 6 if model == "dropout" else 4):
        truth |= {
            f"h{k}.log_kappa": -2.3 + rare * (k == 1),
            f"h{k}.log_alpha": rng.uniform(-0.3, 0.6),
        }
    design = {"frailty": "gamma" if theta else None, "follow_up": end, "rng": rng}
    design |= {"entry": pick(0, lambda rng, size: rng.uniform(0, 3, size))}
    generate = scr.simulate_dropout if model == "dropout" else scr.simulate_illness_death
    data = generate(n, truth, _covariates, visits=None if exact else end / 5, **design)

    times = data.columns.intersection(["L", "Y1", "Y2", "last_healthy", "first_ill"])
    if exact and pick(0, 0, 1):  # to the month
        data[times] = np.ceil(data[times] * 12) / 12
    age, unit = pick(0, 0, 0, 65), pick(1, 1, 365.25, 3.156e7)
    data[times] = (data[times] + age) * unit
    data["x"] = pick(data.x, data.x, 1e6 * data.x + 1e7, data.z + 1e-4 * data.x)
    data["z"] = pick(data.z, data.z, data.z, data.z * (1 - data.d1))  # separation

    response = (
        FORMULA.split(" ~")[0] if exact else "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2)"
    )
    options = {"frailty": pick(None, "gamma", "gamma", "inverse-gaussian", "lognormal")}
    kind: Any = scr.IllnessDeath
    if model == "illness-death":
        options["baseline"] = pick(
            "weibull", "weibull", "gompertz", "piecewise", "bspline", "royston-parmar"
        )
        options["clock"] = pick("markov", "semi-markov")
    elif model == "visits":
        options = {
            "frailty": pick(None, "gamma"),
            "baseline": pick("weibull", "exponential"),
            "clock": "markov",
        }
    elif model == "dropout":
        kind = scr.DropoutIllnessDeath
        options = {"frailty": pick(None, "gamma"), "baseline": "exponential", "lost": "lost"}
    elif model == "additive":
        kind = scr.AdditiveIllnessDeath
        options = {"frailty_mean": pick(1.0, None), "baseline": scr.Piecewise(pick(0, 1, 3))}
    elif model == "multistate":
        kind, response = scr.MultiState, "Spell(start, stop, from_state, to_state)"
        options |= {"baseline": pick("exponential", "weibull", "gompertz"), "id": "id"}
        data = scr.spells_from_wide(
            data, {"ill": "Y1", "dead": "Y2"}, {"ill": "d1", "dead": "d2"}, entry="L", id="id"
        )
    else:
        kind, edges = scr.LongitudinalBivariate, np.linspace(age * unit, data.Y2.max(), 7)
        options = {
            "partition": edges,
            "baseline": pick("unstructured", scr.PSpline(5)),
            "penalty": pick(0, 1),
        }
    return Case(model, kind, f"{response} ~ x + z", data, options)


def judge(seed: int, starts: int = 3) -> tuple[str, float]:
    """How the fit ended, and its log-likelihood."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = make(seed)
        try:
            model = case.kind.from_formula(case.formula, case.data, **case.options)
            fit = model.fit()
            str(fit.summary())
        except scr.DataError:
            return "refused, with the cause", np.nan
        except Exception:
            return "crash", np.nan
        if not fit.converged:
            return "not converged, with the cause", np.nan
        if not np.isfinite([fit.llf, *fit.bse.drop(fit.at_boundary, errors="ignore")]).all():
            return "unexplained NaN", fit.llf
        problem, rng = model._problem, np.random.default_rng(seed)
        best = (
            problem.objective(model._working(fit._estimate.params)).value
            if case.options.get("penalty")
            else fit.llf
        )
        for _ in range(starts):
            start = np.append(problem.coordinates.start(), 0.0)[: model.k_params]
            start += rng.normal(0, 0.2, len(start))
            start[-1] += rng.uniform(0, 3) * (model.frailty is not None)
            rival = problem.climb(start, 60)
            if rival.converged and rival.at.value > best + 0.01:
                return "a better maximum exists", fit.llf
    return "boundary" if fit.at_boundary else "maximum", fit.llf


def peer(seeds: list[int], llf: pd.Series) -> None:
    """On the Weibull cases with gamma frailty."""
    frames = [
        make(seed).data.assign(case=seed, markov=int(make(seed).options["clock"] == "markov"))
        for seed in seeds
    ]
    theirs = pd.Series(run_r("battery.R", pd.concat(frames)), seeds)
    top = np.fmax(theirs, llf[seeds])
    ours, others = ((own > top - 0.01).sum() for own in (llf[seeds], theirs))
    print(f"Of {len(seeds)} Weibull cases without ties, those within 0.01 of the higher fit:")
    print(f"  semicompreg {ours}, SemiCompRisksFreq {others}")


def supported(seed: int) -> bool:
    case = make(seed)
    if case.model != "illness-death" or (case.options["baseline"], case.options["frailty"]) != (
        "weibull",
        "gamma",
    ):
        return False
    return not case.data.eval("Y1 == L or (d1 == 1 and Y1 == Y2)").any()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--fits", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.fits)
    ends = pd.DataFrame(Parallel(options.jobs)(map(delayed(judge), seeds)), seeds, ["end", "llf"])
    ends["model"] = [[*MODELS, MODELS[0], MODELS[0]][seed % 8] for seed in seeds]
    print(pd.crosstab(ends.end, ends.model, margins=True).to_string())
    faults = ends[ends.end.isin(FAULTS)]
    print(f"Faults, by seed:\n{faults.to_string()}" if len(faults) else "No faults.")
    weibull = [
        s
        for s in ends.index[(ends.model == MODELS[0]) & ~ends.end.str.startswith("refused")]
        if supported(s)
    ]
    if weibull and has_r_package("SemiCompRisksFreq"):
        peer(weibull, ends.llf)
    return int(len(faults) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
