"""Coverage of the mean number of events, of Ghosh and Lin's model and of the win ratio."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import semicompreg as sc
from benchmarks.common import machine
from tests.agreement.recurrences import (
    EFFECTS,
    RESPONSE,
    Watching,
    recruit,
    true_mean,
    true_quantities,
    won_and_lost,
)

TIME = 4.0
#: A quantity, its true value, its estimate and its limits.
Answer = tuple[str, float, float, float, float]
Analysis = Callable[[pd.DataFrame, Watching], Iterator[Answer]]


def options_for(watching: Watching) -> dict[str, str | None]:
    weights = "weight" if watching.sampled else None
    return {"id": "id", "weights": weights, "cluster": "site" if watching.sites else None}


def means(rows: pd.DataFrame, watching: Watching) -> Iterator[Answer]:
    options = options_for(watching) | {"times": TIME}
    found = sc.mean_events(f"{RESPONSE} ~ x", rows, **options).summary_frame().loc[1, TIME]
    treated, control = true_quantities(TIME, 1), true_quantities(TIME, 0)
    for j, name in enumerate(found.index):
        yield name, treated[j], *found.loc[name, ["predicted", "ci_lower", "ci_upper"]]
    table = sc.compare_groups(f"{RESPONSE} ~ x", rows, **options).loc[1, TIME]
    for j, kind, truth in ((0, "difference", treated - control), (3, "ratio", treated / control)):
        row = table.iloc[j]
        yield f"{kind} of {row.name}", truth[j], *row[[kind, f"{kind}_lower", f"{kind}_upper"]]


def regression(
    rows: pd.DataFrame, watching: Watching, right: str = "x + z", **given: str
) -> Iterator[Answer]:
    options = options_for(watching) | given
    cluster = options.pop("cluster")
    rows = rows.assign(pair=rows.id // 2)
    fit = sc.GhoshLin.from_formula(f"{RESPONSE} ~ {right}", rows, **options).fit(cluster=cluster)
    yield "coefficient of x", EFFECTS["x"], fit.params["x"], *fit.conf_int().loc["x"]
    if "strata" not in right:
        mean = fit.get_prediction({"x": 1, "z": 1}, TIME).summary_frame().iloc[0]
        yield "mean", true_mean(TIME, 1, 1), *mean[["predicted", "ci_lower", "ci_upper"]]


@cache
def true_shares(watching: Watching) -> tuple[float, float]:
    """Of half a million independent pairs. With a site for each, the sites' spread stays."""
    size = 1_000_000
    watching = watching._replace(sampled=False, sites=size * bool(watching.sites))
    return won_and_lost(recruit(np.random.default_rng(1), size, watching), TIME)


def wins(rows: pd.DataFrame, watching: Watching, right: str = "x") -> Iterator[Answer]:
    rows = rows.assign(pair=rows.id // 2, block=rows.id // 20)
    table = sc.win_ratio(f"{RESPONSE} ~ {right}", rows, horizon=TIME, **options_for(watching))
    won, lost = true_shares(watching._replace(sampled=False))
    for name, truth in (("win_ratio", won / lost), ("net_benefit", won - lost)):
        yield name, truth, *table.loc[name, ["estimate", "ci_lower", "ci_upper"]]


PLAIN, BY_ARM = Watching(), Watching(censoring_by_arm=True)
SAMPLED, SITES = Watching(sampled=True), Watching(sites=20)
DESIGNS: dict[str, tuple[Analysis, Watching]] = {
    "mean_events: plain": (means, PLAIN),
    "mean_events: late entry and gaps": (means, Watching(late_entry=True, gaps=True)),
    "mean_events: weights": (means, SAMPLED),
    "mean_events: 20 clusters": (means, SITES),
    "GhoshLin: plain": (regression, PLAIN),
    "GhoshLin: late entry": (regression, Watching(late_entry=True)),
    "GhoshLin: weights": (regression, SAMPLED),
    "GhoshLin: 20 clusters": (regression, SITES),
    "GhoshLin: strata that are pairs": (partial(regression, right="x + z + strata(pair)"), PLAIN),
    "GhoshLin: censoring by arm, default": (regression, BY_ARM),
    "GhoshLin: censoring by arm, ignored": (partial(regression, censoring="marginal"), BY_ARM),
    "win_ratio: plain": (wins, PLAIN),
    "win_ratio: weights": (wins, SAMPLED),
    "win_ratio: 20 clusters": (wins, SITES),
    "win_ratio: strata of 20": (partial(wins, right="x + strata(block)"), PLAIN),
    "win_ratio: strata that are pairs": (partial(wins, right="x + strata(pair)"), PLAIN),
}


def run(name: str, size: int, replicates: int) -> None:
    analysis, watching = DESIGNS[name]
    answers = []
    for number in range(replicates):
        rng = np.random.default_rng([zlib.crc32(name.encode()), number])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            answers += analysis(recruit(rng, size, watching), watching)
    frame = pd.DataFrame(answers, columns=["quantity", "truth", "estimate", "lower", "upper"])
    for quantity, found in frame.groupby("quantity", sort=False):
        truth = found.truth.iloc[0]
        covered = np.mean((found.lower <= truth) & (truth <= found.upper))
        bias = np.mean(found.estimate.to_numpy()) - truth
        print(f"| {name} | {quantity} | {truth:.3f} | {bias:.3f} | {covered:.1%} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=600, help="the subjects, before any sampling")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", default="", help="a part of the designs' names")
    options = parser.parse_args()
    print(machine())
    print("| design | quantity | truth | bias | coverage |\n| --- | --- | --- | --- | --- |")
    for name in DESIGNS:
        if options.only in name:
            run(name, options.n, options.replicates)


if __name__ == "__main__":
    main()
