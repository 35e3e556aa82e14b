"""A wide factor is summed in chunks of a few levels, and gives what the dense sums give."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    VISITS,
    as_spells,
    at_visits,
    cohort,
    expected_warnings,
    model,
)

import semicompreg as sc
from semicompreg.likelihood import _sparse


def with_sites(n, sites):
    data = cohort(n)
    rng = np.random.default_rng(1)
    return data.assign(
        site=rng.permutation(n) % sites,
        family=np.arange(n) // 3,
        w=rng.uniform(0.5, 2, n),
        id=range(n),
    )


DATA = with_sites(500, 60)
WIDE = "x + I(1e6 + 1e3 * z) + C(site)"
LONG = pd.DataFrame({"id": np.repeat(DATA.id, 2), "time": np.tile([0.0, 4.0], len(DATA))}).assign(
    dose=np.random.default_rng(2).normal(size=2 * len(DATA))
)
MODELS = {
    "plain": lambda: model(DATA, WIDE, weights="w"),
    "no dense column": lambda: model(DATA, "C(site)", frailty=None),
    "one wide part": lambda: model(DATA, "x | x + C(site) | tv(z)"),
    "slopes": lambda: model(DATA, "C(site):x + strata(g)", baseline="smooth", clock="markov"),
    "visits": lambda: model(at_visits(DATA), WIDE, VISITS),
    "groups": lambda: model(DATA, WIDE, groups="family"),
    "loadings": lambda: model(DATA, WIDE, loadings=True),
    "periods": lambda: model(DATA, "dose + C(site)", id="id", time_varying=LONG),
    "spells": lambda: sc.MultiState.from_formula(
        f"{SPELL} ~ {WIDE}",
        as_spells(DATA.drop(columns="id")),
        id="id",
        frailty="gamma",
        baseline="weibull",
        clock="markov",
    ),
}


def sums(built):
    problem = built._fitter.unpenalised
    likelihood, weights = problem.likelihood, problem.weights
    point = np.append(problem.coordinates.start(), 0.6)[: len(problem.coordinates.names)]
    point += np.random.default_rng(0).uniform(-0.05, 0.05, len(point))
    results = [
        *likelihood.total(point, weights)[:3],
        *likelihood.slope(point, weights),
        *likelihood.by_unit(point, weights),
        likelihood.values(point, len(weights)),
        *problem.subsample(len(weights) // 3).objective(point)[:3],
    ]
    if built.frailty:
        results += likelihood.posterior_frailty(point, len(weights))
    return results, any(isinstance(b, _sparse.SparseBlock) for _, b in likelihood._blocks)


@pytest.mark.parametrize("name", MODELS)
def test_every_sum_is_that_of_the_dense_design(name, monkeypatch):
    with expected_warnings():
        sparse, is_sparse = sums(MODELS[name]())
        monkeypatch.setattr(_sparse, "_FEWEST", 10**6)
        dense, is_still_sparse = sums(MODELS[name]())
    assert is_sparse and not is_still_sparse
    for found, expected in zip(sparse, dense, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def test_a_level_without_events_is_infinite_and_counts_as_if_it_were_left_out():
    data = with_sites(3000, 45)
    data.loc[data.site == 7, ["d1", "d2"]] = 0
    data.loc[data.site == 7, "Y2"] = data.Y1
    formula = f"{LY} ~ x + C(site) | x + C(site) | x"
    options = {"baseline": "weibull", "clock": "markov"}
    with pytest.warns(sc.BoundaryWarning, match="has no events where C.site. is 7"):
        fit = sc.IllnessDeath.from_formula(formula, data, **options).fit()
    rest = sc.IllnessDeath.from_formula(formula, data[data.site != 7], **options).fit()
    assert fit.converged and fit.llf == pytest.approx(rest.llf, abs=1e-6)
    assert set(fit.bse.index[fit.bse.isna()]) == {"h1.C(site)[T.7]", "h2.C(site)[T.7]"}
    np.testing.assert_allclose(fit.params[rest.params.index], rest.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse[rest.params.index], rest.bse, rtol=1e-4)
