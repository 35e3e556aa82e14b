"""fit_constrained, in every model."""

import io

import numpy as np
import pytest
from helpers import (
    LY,
    SPELL,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    text,
    weibull_dropout,
)
from scipy import optimize, stats

import semicompreg as sc

DATA = cohort(400).assign(lost=lambda d: 1 * ((d.index % 5 == 0) & (d.d1 == 0)))
LOST = DATA.assign(Y1=DATA.Y1.where(DATA.lost == 0, (DATA.L + DATA.Y1) / 2))
MODELS = {
    "illness-death": (lambda: model(DATA, "x"), "h2.x", "h3.x"),
    "cox": (lambda: model(DATA, "x", baseline="cox"), "h2.x", "h3.x"),
    "drop-out": (
        lambda: weibull_dropout(
            f"{LY} ~ x", LOST, lost="lost", baseline="exponential", frailty=None
        ),
        "h2.x",
        "h5.x",
    ),
    "additive": (
        lambda: sc.AdditiveIllnessDeath.from_formula(f"{LY} ~ z", DATA, frailty=None),
        "h2.z",
        "h3.z",
    ),
    "multi-state": (
        lambda: constant_rates(f"{SPELL} ~ x", as_spells(DATA), id="id"),
        "healthy_to_dead.x",
        "ill_to_dead.x",
    ),
    "discrete": (
        lambda: sc.LongitudinalBivariate.from_formula(
            f"{LY} ~ x", DATA, partition=[0, 3, 6, 18], baseline="constant", rule="nearest"
        ),
        "p1.x",
        "p2.x",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_maximum_along_the_constraint(name):
    build, first, second = MODELS[name]
    with expected_warnings():
        built = build()
        free, held = built.fit(), built.fit_constrained(f"{first} = {second}")
    names = list(free.params.index)
    basis = np.eye(len(names))
    basis[names.index(second), names.index(first)] = 1
    basis = np.delete(basis, names.index(second), axis=1)
    scaled = basis * free.bse.drop(second).to_numpy()
    start = free.params.mask(free.params.index == second, free.params[first]).to_numpy()
    best = optimize.minimize(
        lambda v: -built.loglike(start + scaled @ v),
        np.zeros(len(names) - 1),
        jac=lambda v: -built.score(start + scaled @ v) @ scaled,
    )
    assert held.llf == pytest.approx(-best.fun, abs=1e-6)
    information = -basis.T @ np.asarray(built.hessian(held.params)) @ basis
    covariance = basis @ np.linalg.solve(information, basis.T)
    np.testing.assert_allclose(held.bse, np.sqrt(np.diag(covariance)), rtol=1e-4)
    statistic, pvalue, df = free.compare_lr_test(held)
    assert (statistic, df) == pytest.approx((2 * (free.llf - held.llf), 1))
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    assert held.aic == pytest.approx(free.aic + statistic - 2)
    assert built.fit().llf == pytest.approx(free.llf, abs=1e-9)


def test_a_fixed_coefficient_is_an_offset():
    held = model(DATA, "x + z").fit_constrained("h1.z = 0.5")
    offset = fit(DATA, "x + offset(z / 2) | x + z | x + z")
    np.testing.assert_allclose(held.params.drop("h1.z"), offset.params, atol=1e-6)
    np.testing.assert_allclose(held.bse.drop("h1.z"), offset.bse, rtol=1e-5)
    assert held.bse["h1.z"] == 0
    assert "1.65 (fixed)" in str(held.effects_table())
    assert "h1.z = 0.5" in text(held)
    np.testing.assert_allclose(
        held.get_prediction(DATA[:2], 4).se, offset.get_prediction(DATA[:2], 4).se, rtol=1e-4
    )


def test_the_constraints_outlive_saving_and_reach_the_bootstrap():
    held = model(DATA, "g", frailty=None).fit_constrained(shared={"g": ["h2", "h3"]})
    file = io.BytesIO()
    held.save(file)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert text(loaded) == text(held)
    for kind in ("resample", "parametric"):
        draws = loaded.bootstrap(4, kind=kind, rng=0).draws
        np.testing.assert_allclose(draws["h2.g[T.c]"], draws["h3.g[T.c]"])
        assert draws["h2.g[T.c]"].std() > 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "Give constraints"),
        ({"constraints": "h1.x = 0, h1.x = 1"}, ValueError, "contradict"),
        ({"constraints": "h1.w = 0"}, ValueError, "h1.w"),
        ({"constraints": "h2.log_kappa = h3.log_kappa"}, ValueError, "proportional"),
        ({"constraints": "log_theta = h1.x"}, ValueError, "log_theta"),
        ({"shared": "w"}, ValueError, "no term 'w'"),
    ],
)
def test_bad_constraints(arguments, error, message):
    with pytest.raises(error, match=message):
        model(DATA, "x").fit_constrained(**arguments)


@pytest.mark.parametrize("key", ["x", "tv(x)"])
def test_a_shared_effect_is_the_same_at_every_time(key):
    held = model(DATA, "tv(x, knots=[2])", frailty=None)
    with pytest.raises(ValueError, match="same cuts or knots"):
        held.fit_constrained(shared={key: ["h2", "h3"]})
    held = model(DATA, "tv(x)", frailty=None).fit_constrained(shared={key: ["h2", "h3"]})
    ratios = held.effects_over_time(times=[0.5, 3])
    np.testing.assert_allclose(ratios.loc["h2"], ratios.loc["h3"])


def test_the_correction_for_clusters_counts_free_parameters():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.index % 20}}
    held = model(DATA, "x + z").fit_constrained("h1.z = 0", **options)
    smaller = model(DATA, "x | x + z | x + z").fit(**options)
    np.testing.assert_allclose(held.bse.drop("h1.z"), smaller.bse, rtol=1e-5)


def test_a_penalised_curve_cannot_be_constrained():
    with pytest.raises(ValueError, match=r"h1\.s\(x\) is penalised"):
        model(DATA, "s(x)").fit_constrained(shared="s(x)")
