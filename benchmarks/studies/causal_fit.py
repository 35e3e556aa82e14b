"""How often the 95% intervals of the estimands that come from a fit cover.

Each trial has Weibull hazards, a gamma frailty, and a strong risk score that changes the
treatment's effect, so that the sampling of the subjects matters. The true values are counts in
lives that are drawn under both arms.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import semicompreg as sc

THETA, CORRELATION = 0.8, 0.5
TIME, HORIZON = 3.0, 5.0
#: For each transition: the scale, the shape, and the effects of the arm, of x and of their product.
HAZARDS = [(5.0, 1.2, -0.5, 0.7, -0.4), (9.0, 1.4, -0.2, 0.4, 0.0), (3.5, 0.9, 0.2, 0.3, 0.0)]
FORMULA = "Surv3(Y1, d1, Y2, d2) ~ arm * x | arm + x | arm + x"
DESIGNS = {
    "default": {},
    "cox": {"baseline": "cox", "clock": "semi-markov"},
}


def scores(size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.binomial(4, 0.5, size) - 2.0


def live(x, frailty, of_illness, of_death, rng):
    """The times of illness, which may be infinite, and of death, with an arm for each."""
    waits = []
    for arm, (scale, shape, *effects) in zip(
        (of_illness, of_death, of_death), HAZARDS, strict=True
    ):
        risk = frailty * np.exp(effects[0] * arm + effects[1] * x + effects[2] * arm * x)
        waits.append(scale * (rng.exponential(size=len(x)) / risk) ** (1 / shape))
    onset, death, stay = waits
    ill = onset < death
    return np.where(ill, onset, np.inf), np.where(ill, onset + stay, death)


def trial(size: int, rng: np.random.Generator) -> pd.DataFrame:
    x, arm = scores(size, rng), rng.binomial(1, 0.5, size)
    onset, death = live(x, rng.gamma(1 / THETA, THETA, size), arm, arm, rng)
    end = np.minimum(death, rng.uniform(4, 10, size))
    columns = {"Y1": np.minimum(onset, end), "d1": 1 * (onset < end), "Y2": end}
    return pd.DataFrame(columns | {"d2": 1 * (death == end), "arm": arm, "x": x})


def counts(size: int, rng: np.random.Generator) -> dict[str, float]:
    x = scores(size, rng)
    shared = rng.gamma(CORRELATION / THETA, THETA, size)
    first, second = shared + rng.gamma((1 - CORRELATION) / THETA, THETA, (2, size))
    (onset1, death1), (onset0, death0) = live(x, first, 1, 1, rng), live(x, second, 0, 0, rng)
    onset_mixed, death_mixed = live(x, first, 0, 1, rng)

    def effect(treated, untreated, stratum=slice(None)):
        return np.mean(treated[stratum] <= TIME) - np.mean(untreated[stratum] <= TIME)

    alive = (death1 > TIME) & (death0 > TIME)
    always = (onset1 <= HORIZON) & (onset0 <= HORIZON)
    never = (onset1 > HORIZON) & (onset0 > HORIZON)
    is_treated = rng.random(size) < 0.5
    death = np.where(is_treated, death1, death0)
    free = np.minimum(np.where(is_treated, onset1, onset0), death)
    return {
        "survivor effect": effect(onset1, onset0, alive),
        "survivor ratio": np.mean(onset1[alive] <= TIME) / np.mean(onset0[alive] <= TIME),
        "share of survivors": alive.mean(),
        "always ill: illness": effect(onset1, onset0, always),
        "always ill: death": effect(death1, death0, always),
        "never ill: death": effect(death1, death0, never),
        "share always ill": always.mean(),
        "death: direct": effect(death_mixed, death0),
        "death: indirect": effect(death1, death_mixed),
        "illness: direct": effect(onset1, onset_mixed),
        "illness: indirect": effect(onset_mixed, onset0),
        "correlation": np.corrcoef(free.clip(max=HORIZON), death.clip(max=HORIZON))[0, 1],
        "median progression-free": np.median(free),
        "median overall": np.median(death),
    }


def intervals(fit) -> np.ndarray:
    """The limits, in the order of ``counts``."""
    asked = {"times": TIME, "correlation": CORRELATION}
    survivors = fit.survivor_effect("arm", **asked)
    strata = fit.principal_strata("arm", horizon=HORIZON, **asked)
    separable = fit.separable_effects("arm", times=TIME)
    association = fit.correlation(times=HORIZON)
    of_difference, plain = ["difference_lower", "difference_upper"], ["ci_lower", "ci_upper"]
    tables = [
        survivors[of_difference],
        survivors[["ratio_lower", "ratio_upper"]],
        survivors.beside["shares"][plain],
        strata[of_difference],
        strata.beside["shares"][plain].head(1),
        separable[of_difference].head(2),
        separable.beside["illness"][of_difference].head(2),
        association[plain],
        association.beside["medians"][plain],
    ]
    return np.vstack(tables)


def coverage(options: dict, truth: pd.Series, size: int, repeats: int) -> pd.Series:
    covers = []
    for seed in range(repeats):
        data = trial(size, np.random.default_rng([size, seed]))
        lower, upper = intervals(sc.IllnessDeath.from_formula(FORMULA, data, **options).fit()).T
        # A median's upper limit is missing where the band does not fall to a half.
        covers.append((lower <= truth) & ~(truth > upper))
    return pd.DataFrame(covers).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--only", choices=list(DESIGNS), nargs="+", default=list(DESIGNS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", sc.ExtrapolationWarning)
    rng = np.random.default_rng(0)
    truth = pd.DataFrame([counts(1_000_000, rng) for _ in range(8)]).mean()
    columns = {"truth": truth.round(4)}
    for name in options.only:
        columns[name] = (100 * coverage(DESIGNS[name], truth, options.n, options.repeats)).round(1)
    print(pd.DataFrame(columns).to_string())


if __name__ == "__main__":
    main()
