"""Pseudo-values. R's values are from pseudo 1.4.3 and geepack 1.3.9."""

import numpy as np
import pytest
from helpers import LY, Y, cohort, differences
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semicompreg as sc
from semicompreg.nonparametric._censoring_groups import _edges_reached
from semicompreg.nonparametric._observed import Stays
from semicompreg.nonparametric._pseudo_values import _from_any_states, _from_one_state

QUANTITIES = [
    ("cumulative_incidence", "illness"),
    ("state_probabilities", "ill"),
    ("time_in_state", "ill"),
    ("survival", "alive"),
]


@pytest.mark.parametrize(("which", "event"), QUANTITIES)
def test_they_are_those_of_leaving_each_subject_out(which, event):
    data = cohort(30, late=False)
    # Whole numbers bring ties, and an illness is still before its death.
    data = data.assign(Y1=np.ceil(data.Y1), Y2=np.ceil(data.Y2) + data.d1)
    asked = {"which": which, "times": [2.0, 4.5]}

    def estimate(rows):
        return sc.aalen_johansen(Y, rows, **asked).predicted[event].to_numpy()

    right = [30 * estimate(data) - 29 * estimate(data.drop(row)) for row in data.index]
    assert_allclose(sc.pseudo_values(Y, data, event=event, **asked), right, atol=1e-10)


@given(st.integers(0, 999))
def test_without_censoring_they_are_each_subjects_own_outcome(seed):
    data = cohort(40, seed, late=False).assign(d2=1)
    time = data.Y2.median()
    found = sc.pseudo_values(Y, data, times=time, which="time_in_state", event="ill")
    assert_allclose(found[time], data.Y2.clip(upper=time) - data.Y1.clip(upper=time), atol=1e-9)


@given(st.integers(0, 9999), st.booleans(), st.booleans())
def test_the_sums_for_one_state_are_the_products_for_any(seed, durations, is_weighted):
    """So few subjects have ties, and often a last risk set in which everyone moves."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 12)
    stays = Stays(
        subject=rng.permutation(size),
        start=np.full(size, 0.5),
        stop=1.0 * rng.integers(1, 6, size),
        source=np.ones(size, dtype=int),
        target=rng.choice([-1, 0, 2], size),
    )
    weights = rng.uniform(1, 3, size) if is_weighted else np.ones(size)
    asked = (
        stays,
        weights,
        weights.min(),
        rng.random(3) < 0.5,
        np.array([0.7, 2, 3.5, 7]),
        durations,
    )
    for found, right in zip(_from_one_state(*asked), _from_any_states(*asked), strict=True):
        assert_allclose(found, right, atol=1e-11)


def test_the_bins_of_a_skewed_covariate_are_those_of_a_search():
    keys = np.append(np.random.default_rng(0).uniform(-1, 1, 2000) ** 7, [-2, -1, 0, 1])
    edges = np.unique(keys)[::31]
    assert np.array_equal(_edges_reached(edges, keys), np.searchsorted(edges, keys, side="right"))


def test_the_regression_has_the_estimates_and_errors_of_r():
    data = sc.datasets.load_mgus2()
    data = data.assign(
        cause=np.select([data.pstat == 1, data.death == 1], ["cancer", "death"], "censored"),
        age10=(data.age - 70) / 10,
        male=1 * (data.sex == "M"),
    )
    options = {"times": [60, 120, 240], "event": "cancer", "censoring": "marginal"}
    formula = "Surv(ptime, cause) ~ age10 + male"
    fit = sc.PseudoRegression.from_formula(formula, data, link="cloglog", **options).fit()
    params = [-3.289405886, -2.630510923, -2.150019623, -0.07466417338, -0.1816625283]
    bse = [0.179550426, 0.1532232932, 0.1416758982, 0.06115591044, 0.1949439639]
    assert_allclose([fit.params, fit.bse], [params, bse], atol=1e-6)


@pytest.mark.parametrize(
    ("link", "measure"),
    [
        ("logit", "odds ratio"),
        ("log", "risk ratio"),
        ("cloglog", "subdistribution hazard ratio"),
        ("identity", "risk difference"),
    ],
)
def test_each_link_has_its_derivatives_and_its_own_name_for_an_effect(link, measure):
    data = cohort(200, late=False)
    model = sc.PseudoRegression.from_formula(f"{Y} ~ z", data, times=[3, 6], link=link)
    fit = model.fit()
    point = fit.params.to_numpy() + 0.05
    assert_allclose(model.score(point), differences(model.loglike, point), 1e-6)
    assert fit.effects().measure.item() == measure
    assert measure in str(fit.effects_table())


def test_late_entry_is_refused_from_the_origin_and_left_out_from_a_landmark():
    data = cohort(300)
    with pytest.raises(ValueError, match="start"):
        sc.pseudo_values(LY, data, times=6)
    followed = data[(data.L <= 2) & (data.Y1 > 2)]
    shifted = followed.assign(Y1=followed.Y1 - 2, Y2=followed.Y2 - 2)
    found = sc.pseudo_values(LY, data, times=6, start=2)
    assert found.index.equals(followed.index)
    assert_allclose(found, sc.pseudo_values(Y, shifted, times=4), atol=1e-10)


def test_censoring_that_depends_on_a_covariate_does_not_bias_the_default():
    rng, size = np.random.default_rng(1), 20_000
    z = rng.binomial(1, 0.5, size)
    time, end = rng.exponential(np.where(z, 0.5, 3.0)), rng.exponential(np.where(z, 0.4, 20.0))
    data = {"t": np.minimum(time, end), "e": 1 * (time < end), "z": z}
    truth = np.exp(-1 / 0.5) - np.exp(-1 / 3.0)
    options = {"times": 1, "which": "survival", "link": "identity"}
    found, careless = (
        sc.PseudoRegression.from_formula("Surv(t, e) ~ z", data, **options, **more).fit()
        for more in ({}, {"censoring": "marginal"})
    )
    assert abs(found.params["z"] - truth) < 3 * found.bse["z"] < abs(careless.params["z"] - truth)
