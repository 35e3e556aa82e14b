"""The R peers on the hard cases whose model they have."""

import warnings

import numpy as np
import pandas as pd

import semicompreg as scr
from benchmarks.common import has_r_package, run_r
from tests.hard_cases import Case, make


def _for_peer(case: Case) -> tuple[str, dict[str, object]] | None:
    """The package that fits this very model, and what its script needs to know."""
    data, options = case.data, case.options
    if options["baseline"] == "smooth":
        return None
    if case.name == "discrete":
        forms = list(options["baseline"].values())
        same = len(set(forms)) == 1 and options["link"] == "logit"
        # A time on an interval's end or middle can fall on the other side in the peer.
        marks = np.linspace(*options["partition"][[0, -1]], 13)[1:-1]
        same &= not np.isclose(data[["L", "Y1", "Y2"]].to_numpy()[..., None], marks, 1e-9).any()
        if same and data.eval("Y1 > L and (d1 == 1 or Y1 == Y2)").all():
            settings = {
                "penalty": options["penalty"],
                "spline": int(isinstance(forms[0], scr.PSpline)),
            }
            if settings["spline"] or not options["penalty"]:
                return "LongitSemiComp", settings | {"origin": options["partition"][0]}
        return None
    if options["baseline"] != "weibull" or options.keys() & {"groups", "additive", "expected"}:
        return None
    markov, frailty = options.get("clock") == "markov", options["frailty"]
    if case.name == "visits" and markov and frailty is None:
        return "SmoothHazard", {}
    same = frailty is None or (frailty == "gamma" and options.get("frailty_at") == "origin")
    if case.name == "exact" and same and not data.eval("Y1 == L or (d1 == 1 and Y1 == Y2)").any():
        return "SemiCompRisksFreq", {"markov": int(markov), "frailty": int(bool(frailty))}
    return None


def compare(values: pd.Series) -> pd.DataFrame:
    """How often each side converges, and to the higher value. Ours are given by seed."""
    frames: dict[str, dict[int, pd.DataFrame]] = {}
    for seed in values.index:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scr.DataWarning)
            case = make(seed)
        if chosen := _for_peer(case):
            frames.setdefault(chosen[0], {})[seed] = case.data.assign(case=seed, **chosen[1])
    rows = {}
    for peer, cases in frames.items():
        if has_r_package(peer):
            theirs = pd.Series(
                run_r("studies/battery.R", pd.concat(cases.values()), peer), list(cases)
            )
            sides = {"ours": values[list(cases)], "theirs": theirs}
            top = np.fmax(*sides.values())
            rows[peer] = {"cases": len(cases)}
            for side, maxima in sides.items():
                rows[peer][f"{side} converged"] = maxima.notna().sum()
            for side, maxima in sides.items():
                rows[peer][f"{side} at the top"] = (maxima > top - 0.01).sum()
            for seed in theirs.index[theirs > sides["ours"] + 0.01]:
                print(f"{peer} is higher in case {seed}: {theirs[seed]:.3f} to {values[seed]:.3f}")
    return pd.DataFrame(rows)
