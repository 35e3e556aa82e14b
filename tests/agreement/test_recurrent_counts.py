"""The counts of recurrent events beside the truth, under each pair of options."""

from itertools import combinations

import numpy as np
import pytest

import semicompreg as sc

from .ledger import LIMIT, Ledger
from .recurrences import (
    EFFECTS,
    RESPONSE,
    Watching,
    recruit,
    true_mean,
    true_quantities,
    won_and_lost,
)

SIZE, TIME = 12_000, 4.0
OPTIONS = ["censoring_by_arm", "late_entry", "gaps", "sampled", "sites", "start"]
PAIRS = [pytest.param(pair, marks=pytest.mark.slow) for pair in combinations(OPTIONS, 2)]


def mean_events(ledger, rows, options, start):
    options = options | {"times": TIME, "start": start}
    truth = np.array([true_quantities(TIME, x, start) for x in (0, 1)])
    found = sc.mean_events(f"{RESPONSE} ~ x", rows, **options)
    ledger.near("the estimate", found.predicted, truth, LIMIT * found.se)
    table = sc.compare_groups(f"{RESPONSE} ~ x", rows, **options)
    ledger.near(
        "the difference", table.difference, truth[1] - truth[0], LIMIT * table.difference_se
    )
    ledger.same("the compared estimate", table.estimate, found.predicted.loc[1])


def ghosh_lin(ledger, rows, options, start):
    options = options | {"start": start}
    cluster = options.pop("cluster")
    fit = sc.GhoshLin.from_formula(f"{RESPONSE} ~ x + z", rows, **options).fit(cluster=cluster)
    # Among those alive at a later start, the arm that dies faster has the smaller share of dead.
    ratio = true_mean(TIME, 1, 0, start) / true_mean(TIME, 0, 0, start)
    ledger.near("the estimate", fit.params, [np.log(ratio), EFFECTS["z"]], LIMIT * fit.bse)
    found = fit.get_prediction({"x": 1, "z": 1}, TIME)
    ledger.near("the mean", found.predicted, true_mean(TIME, 1, 1, start), LIMIT * found.se)
    table = fit.compare_scenarios({"x": 1}, {"x": 0}, times=TIME)
    right = true_mean(TIME, 1, start=start) - true_mean(TIME, 0, start=start)
    ledger.near("the standardised difference", table.difference, right, LIMIT * table.difference_se)


def win_ratio(ledger, rows, options, watching):
    found = sc.win_ratio(f"{RESPONSE} ~ x + strata(z)", rows, horizon=TIME, **options)
    size = 10 * SIZE
    everyone = watching._replace(sampled=False, sites=size * bool(watching.sites))
    others = recruit(np.random.default_rng(1), size, everyone)
    z = others.groupby("id").z.first().to_numpy().reshape(-1, 2)
    alike = others[(z[:, 0] == z[:, 1])[others.id // 2]]
    won, lost = won_and_lost(alike.assign(id=np.unique(alike.id, return_inverse=True)[1]), TIME)
    error = np.hypot(found.se["net_benefit"], np.sqrt(4 / size))
    ledger.near("the net benefit", found.estimate["net_benefit"], won - lost, LIMIT * error)
    ledger.near("the share decided", found.levels.decided["total"], won + lost, LIMIT * error)


@pytest.mark.parametrize("chosen", [(), *PAIRS], ids=lambda chosen: "+".join(chosen) or "plain")
def test_each_output_is_right_or_refused(chosen):
    given = {name: 40 if name == "sites" else True for name in chosen}
    start, watching = float(given.pop("start", 0)), Watching(**given)
    rows = recruit(
        np.random.default_rng([OPTIONS.index(name) + 1 for name in chosen]), SIZE, watching
    )
    options = {"id": "id", "weights": "weight" if watching.sampled else None}
    options["cluster"] = "site" if watching.sites else None
    ledger = Ledger()
    with ledger.check("mean_events"):
        mean_events(ledger, rows, options, start)
    with ledger.check("GhoshLin"):
        if watching.gaps:
            ledger.refuses(lambda: ghosh_lin(ledger, rows, options, start), ["gap", "GhoshLin"])
        else:
            ghosh_lin(ledger, rows, options, start)
    with ledger.check("win_ratio"):
        if watching.late_entry or watching.gaps:
            words = ["late" if watching.late_entry else "gap", "win ratio"]
            ledger.refuses(lambda: win_ratio(ledger, rows, options, watching), words)
        else:
            win_ratio(ledger, rows, options, watching)
    assert ledger.comparisons >= 16
    assert not list(map(str, ledger.failures))
